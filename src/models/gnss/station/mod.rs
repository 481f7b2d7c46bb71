//! The model of a GNSS monument that is observed over years, from daily or high-rate positions.
//!
//! On each axis, a fix is a signal plus noise. The signal is a trajectory model: a position with a trend,
//! seasonal cycles, and a logarithmic decay for each declared earthquake (`basis`). The noise is white, plus two
//! Gauss-Markov components that together resemble flicker noise. The sizes of the three are estimated from the
//! data (`noise_estimator`). Their correlation times are counted in samples (`interval`), so that one model
//! suits both daily and 1 Hz positions. After a jump, the trend is allowed to change faster (`postseismic`).
//!
//! The variables form one block for each of north, east and up: the position in metres, its rate in m/s, the
//! two Gauss-Markov components, and the amplitude of each basis function.

pub(crate) mod basis;
pub(crate) mod interval;
pub(crate) mod noise_estimator;
pub(crate) mod postseismic;
pub(crate) mod state;

use nalgebra::{Vector2, Vector3};
use smallvec::SmallVec;

use super::screening::screen_rows;
use super::{GLOBAL_POSITION_NAMES, GnssInput, LOCAL_POSITION_NAMES, declare_columns, report_local_position};
use crate::base::columns::fix::{GLOBAL, SD};
use crate::base::sparse::dot;
use crate::model::{
    Dynamics, Epoch, Equations, Motion, NoPreprocessor, NoisePurpose, Outputs, Parameter, Row, Schema,
    Screening, System, Term, VariableEditor, Variables,
};
use crate::models::file::KnownStep;
use crate::models::has_declared_variables;
use crate::models::receiver::fixes::{
    AXES, AxisObservation, InvalidFix, LOCAL_COLUMNS, fix_horizon, frame_at_first_fix, observe_triple,
    report_known_position,
};
use crate::models::receiver::frame::LevelFrame;
use crate::models::receiver::screening::ReceiverScreen;
use crate::models::receiver::settings::FixWeighting;
use crate::models::units::navigation_unit;
use basis::{BasisFunction, BasisValue};
use interval::TypicalInterval;
use noise_estimator::NoiseEstimator;
use postseismic::Postseismic;
use state::{RecentStep, StationState};

const DAY_SECONDS: f64 = 86_400.0;
const YEAR_SECONDS: f64 = 365.25 * DAY_SECONDS;

/// The numbers of the axes.
const NORTH: usize = 0;
const EAST: usize = 1;
const UP: usize = 2;

/// The offsets within an axis's block of variables, which begins with the position.
const RATE: usize = 1;
const FIRST_CORRELATED: usize = 2;
const FIRST_AMPLITUDE: usize = 4;

/// The outputs for the trend, each with its axis.
const TREND_OUTPUTS: [(&str, usize); 3] =
    [("east_per_year", EAST), ("north_per_year", NORTH), ("up_per_year", UP)];

/// One Gauss-Markov component of the noise.
#[derive(Clone, Copy)]
struct CorrelatedComponent {
    /// The suffix of the key of the component's variable.
    name: &'static str,
    /// The component's correlation time, as a multiple of [`StationSettings::correlation_steps`].
    time_factor: f64,
    /// The component's share of the variance that [`StationSettings::correlated`] sets. The shares sum to one.
    variance_share: f64,
}

/// The components that approximate flicker noise. They were chosen by experiment on series of real stations.
const CORRELATED_COMPONENTS: [CorrelatedComponent; 2] = [
    CorrelatedComponent { name: "short", time_factor: 1.0, variance_share: 0.6 },
    CorrelatedComponent { name: "long", time_factor: 8.0, variance_share: 0.4 },
];

/// The values, chosen by judgement, that the station model uses and its file does not set.
struct StationOptions {
    /// The fraction (0 to 1) of the afterslip that the basis function of a declared decay may fail to explain.
    /// It was chosen by experiment.
    decay_misfit_fraction: f64,
    /// A jump is attributed to a declared step in this many epochs (at least 1), because in daily positions a
    /// step shows on its own day or on the next.
    declared_step_epochs: u8,
    /// The largest standard deviation of a simulated trend, in m/year: a typical speed of a tectonic plate. The
    /// prior of the trend is much wider on purpose, and would give unrealistic simulations.
    max_simulated_trend_sd: f64,
}

impl StationOptions {
    const DEFAULT: Self =
        Self { decay_misfit_fraction: 0.2, declared_step_epochs: 2, max_simulated_trend_sd: 0.02 };
}

/// The settings of a station, from its model file.
#[derive(Debug, Clone, Copy)]
pub(super) struct StationSettings {
    /// The prior standard deviation of the trend, in m/year.
    pub trend_sd: f64,
    /// The random walk of the trend, in m/year per √year.
    pub trend_noise: f64,
    /// The prior standard deviation of the horizontal annual terms, in metres. Zero leaves the terms out.
    pub annual_sd: f64,
    /// The prior standard deviation of the horizontal semiannual terms, in metres. Zero leaves the terms out.
    pub semiannual_sd: f64,
    /// Whether the sizes of the white and the correlated noise are estimated from the data.
    pub learn: bool,
    /// The standard deviation of the correlated noise, as a multiple of that of the white noise.
    pub correlated: f64,
    /// The correlation time of the short Gauss-Markov component, in sample intervals.
    pub correlation_steps: f64,
    /// The monument's random walk in one sample interval, relative to the correlated standard deviation.
    pub wander: f64,
    /// The afterslip to allow for, as a fraction of the size of a jump.
    pub creep: f64,
    pub position: FixWeighting,
}

/// The model of a fixed station.
#[derive(Debug)]
pub(crate) struct StationSystem {
    schema: Schema,
    settings: StationSettings,
    steps: Vec<KnownStep>,
    basis: Vec<BasisFunction>,
}

/// A gradient with inline space for the terms of a typical station.
type StationGradient = SmallVec<[Term; 10]>;

/// One coordinate of a fix with its stated standard deviation, both in metres.
#[derive(Clone, Copy)]
struct AxisSample {
    metres: f64,
    sd: f64,
}

/// Returns the coordinates north, east and up of the fix in `row`, in metres. The horizontal coordinates of a
/// global fix are measured from `origin` along the ellipsoid.
fn coordinates(
    input: GnssInput,
    origin: Option<&LevelFrame>,
    row: &Row,
) -> Result<[Option<f64>; 3], InvalidFix> {
    if !input.is_global() {
        return Ok(LOCAL_COLUMNS.map(|column| row.get(column)));
    }
    let horizontal = fix_horizon(row)?
        .zip(origin)
        .map(|(fix, origin)| origin.to_north_east(&fix).transpose() * origin.offset_to(&fix, 0.0));
    Ok([horizontal.map(|offset| offset.x), horizontal.map(|offset| offset.y), row.get(GLOBAL + 2)])
}

impl StationSystem {
    pub(super) fn new(settings: StationSettings, steps: &[KnownStep]) -> Self {
        let basis = BasisFunction::all(&settings, steps);
        let mut schema = Schema::new();
        // The declared dynamics only set the variables and their priors. `propagate` supplies the actual ones.
        for (axis, name) in AXES.into_iter().enumerate() {
            let position = Parameter::new(name).dynamics(Dynamics::ConstantVelocity { noise: 0.0 });
            schema.add_variable(
                position.rate_sd(settings.trend_sd / YEAR_SECONDS).group("position").steady_rates(),
            );
            for component in CORRELATED_COMPONENTS {
                let sd = settings.position.default_sd[axis]
                    * settings.correlated
                    * component.variance_share.sqrt();
                let dynamics = Dynamics::GaussMarkov { sd, tau: DAY_SECONDS };
                schema.add_variable(Parameter::new(format!("{name}_{}", component.name)).dynamics(dynamics));
            }
            for (number, function) in (1..).zip(&basis) {
                schema.add_variable(
                    Parameter::new(format!("{name}_term{number}")).sd(function.prior_sd(axis)).steady(),
                );
            }
        }
        declare_columns(&mut schema, &settings.position, true);
        Self { schema, settings, steps: steps.to_vec(), basis }
    }

    /// Returns an entry of [`StationState::basis`] for each basis function, with a value of zero.
    pub(crate) fn zero_basis(&self) -> Vec<BasisValue> {
        self.basis.iter().map(|function| BasisValue { function: function.id(), value: 0.0 }).collect()
    }

    /// Returns the index of an axis's position, which is the first variable of its block.
    fn position_index(&self, axis: usize) -> usize {
        axis * (FIRST_AMPLITUDE + self.basis.len())
    }

    /// Returns the gradient of the signal on one axis. The signal is linear, so this also gives its value.
    fn signal_gradient(&self, state: &StationState, axis: usize) -> StationGradient {
        let position = self.position_index(axis);
        let amplitudes = (position + FIRST_AMPLITUDE..).zip(state.basis.iter().map(|basis| basis.value));
        std::iter::once((position, 1.0)).chain(amplitudes).collect()
    }

    /// Returns the first value of each axis in `rows`. The first global fix also sets the `origin`.
    fn samples(
        &self,
        input: GnssInput,
        origin: &mut Option<LevelFrame>,
        rows: &[Row],
    ) -> [Option<AxisSample>; 3] {
        if input.is_global() && origin.is_none() {
            *origin = frame_at_first_fix(rows);
        }
        [NORTH, EAST, UP].map(|axis| {
            let sample = |row: &Row| {
                let metres = coordinates(input, origin.as_ref(), row).ok()?[axis]?;
                Some(AxisSample { metres, sd: self.settings.position.sd(row, SD, axis) })
            };
            rows.iter().find_map(sample)
        })
    }

    /// Creates the state for the first epoch of a stream, or for a restart, with the positions at the first fix.
    fn start(&self, input: GnssInput, values: &mut [f64], epoch: &Epoch<'_>) -> StationState {
        let mut origin = None;
        let samples = self.samples(input, &mut origin, epoch.rows());
        let noise = [NORTH, EAST, UP].map(|axis| {
            let default = AxisSample { metres: 0.0, sd: self.settings.position.default_sd[axis] };
            let sample = samples[axis].unwrap_or(default);
            values[self.position_index(axis)] = sample.metres;
            NoiseEstimator::new(&self.settings, sample.sd)
        });
        let mut state = StationState {
            input,
            origin,
            elapsed_seconds: 0.0,
            interval: TypicalInterval::default(),
            declared_step: None,
            position_before_jump: None,
            postseismic: Postseismic::default(),
            noise,
            sd_scales: [1.0; 3],
            basis: self.zero_basis(),
        };
        self.prepare_epoch(&mut state, values, epoch);
        state
    }

    /// Evaluates the basis functions at the epoch, sets the weights of its fixes, and hands their residuals to
    /// the noise estimators. The weights are set first, so that they depend on earlier epochs alone.
    fn prepare_epoch(&self, state: &mut StationState, values: &[f64], epoch: &Epoch<'_>) {
        for (basis, function) in state.basis.iter_mut().zip(&self.basis) {
            basis.value = function.value(state.elapsed_seconds, epoch.time());
        }
        let samples = self.samples(state.input, &mut state.origin, epoch.rows());
        for (axis, sample) in samples.into_iter().enumerate() {
            state.sd_scales[axis] = state.noise[axis].noise(&self.settings).white_scale;
            if let Some(sample) = sample {
                let signal = dot(&self.signal_gradient(state, axis), values);
                state.noise[axis].push(sample.metres - signal, sample.sd);
            }
        }
    }

    /// Returns the variance to add to the rate of each axis, in m²/s². It is zero unless the last update was a
    /// jump. `interval` is the sample interval in seconds.
    fn rate_variance_after_jump(
        &self,
        state: &mut StationState,
        values: &[f64],
        interval: f64,
    ) -> Vector3<f64> {
        let Some(before) = state.position_before_jump.take() else { return Vector3::zeros() };
        let mut offset = Vector3::from_fn(|axis, _| {
            if state.noise[axis].has_history() {
                values[self.position_index(axis)] - before[axis]
            } else {
                0.0
            }
        });
        let mut creep = self.settings.creep;
        match state.declared_step {
            Some(step) if step.has_decay => creep *= StationOptions::DEFAULT.decay_misfit_fraction,
            // A step without a decay is taken for a change of equipment, unless its horizontal part is large.
            Some(_) => offset.z = 0.0,
            None => {}
        }
        state.postseismic.record_jump(offset, creep, interval)
    }

    /// Returns the declared step that applies to `epoch`, given the one that applied to the `previous` epoch.
    fn declared_step(&self, previous: Option<RecentStep>, epoch: &Epoch<'_>) -> Option<RecentStep> {
        let has_just_passed = |step: &&KnownStep| {
            let seconds = epoch.time().and_then(|time| time.since(step.time));
            seconds.is_some_and(|seconds| (0.0..epoch.dt()).contains(&seconds))
        };
        let mut passed = self.steps.iter().filter(has_just_passed).peekable();
        if passed.peek().is_some() {
            let has_decay = passed.any(|step| step.decay.is_some());
            return Some(RecentStep { epochs_left: StationOptions::DEFAULT.declared_step_epochs, has_decay });
        }
        let step = previous.filter(|step| step.epochs_left > 1)?;
        Some(RecentStep { epochs_left: step.epochs_left - 1, ..step })
    }

    /// Adds the equations of the fix in `row`.
    fn observe_row(&self, state: &StationState, values: &[f64], row: &Row, equations: &mut Equations) {
        let is_global = state.input.is_global();
        let observed = match coordinates(state.input, state.origin.as_ref(), row) {
            Ok(observed) => observed,
            Err(invalid) => return equations.refuse(invalid.column, invalid.reason),
        };
        let gradients = [NORTH, EAST, UP].map(|axis| {
            let mut gradient = self.signal_gradient(state, axis);
            let short = self.position_index(axis) + FIRST_CORRELATED;
            gradient.extend([(short, 1.0), (short + 1, 1.0)]);
            gradient
        });
        let position = [NORTH, EAST, UP].map(|axis| {
            let column = if is_global { GLOBAL + axis } else { LOCAL_COLUMNS[axis] };
            let residual = observed[axis]? - dot(&gradients[axis], values);
            Some(AxisObservation::new(column, residual, &gradients[axis]))
        });
        observe_triple(row, position, SD, &self.settings.position.times(state.sd_scales), equations);
    }
}

impl System for StationSystem {
    type State = StationState;
    type Preprocessor = NoPreprocessor;

    fn schema(&self) -> &Schema {
        &self.schema
    }

    fn screen(
        &self,
        previous: Option<(&StationState, &Variables)>,
        epoch: &Epoch<'_>,
        screening: &mut Screening,
    ) {
        let rules = |input: Option<GnssInput>| ReceiverScreen {
            position: &self.settings.position,
            velocity: None,
            ranges: Err("a station takes positions; the presets static and vehicle take pseudoranges"),
            is_global: input.map(GnssInput::is_global),
        };
        screen_rows(previous.map(|(state, _)| state.input), rules, epoch.rows(), screening);
    }

    fn initialize(&self, variables: &mut VariableEditor<'_>, epoch: &Epoch<'_>) -> StationState {
        self.start(GnssInput::detect(epoch.rows()), variables.values_mut(), epoch)
    }

    /// Keeps the kind of input, whatever the current epoch holds.
    fn restart(&self, state: &mut StationState, variables: &mut VariableEditor<'_>, epoch: &Epoch<'_>) {
        *state = self.start(state.input, variables.values_mut(), epoch);
    }

    /// Allows basis functions to be added or removed at the end of their list. Any other change is refused,
    /// because an amplitude would be carried over to a different function.
    fn migrate(
        &self,
        state: StationState,
        _: &Variables,
        _: &mut VariableEditor<'_>,
    ) -> Option<StationState> {
        let mut basis = self.zero_basis();
        for (new, old) in basis.iter_mut().zip(&state.basis) {
            if new.function != old.function {
                return None;
            }
            new.value = old.value;
        }
        Some(StationState { basis, ..state })
    }

    fn is_consistent(&self, state: &StationState, variables: &Variables) -> bool {
        has_declared_variables(&self.schema, variables) && state.basis.len() == self.basis.len()
    }

    fn is_linear(&self, _: &StationState) -> bool {
        true
    }

    fn propagate(
        &self,
        state: &mut StationState,
        variables: &mut Variables,
        epoch: &Epoch<'_>,
        motion: &mut Motion,
    ) {
        let (settings, values, dt) = (&self.settings, variables.values_mut(), epoch.dt());
        state.elapsed_seconds += dt;
        let interval = state.interval.observe(dt);
        let rate_variance = self.rate_variance_after_jump(state, values, interval);
        let trend_density =
            settings.trend_noise.powi(2) / YEAR_SECONDS.powi(3) + state.postseismic.advance(dt);
        for (axis, estimator) in state.noise.iter_mut().enumerate() {
            estimator.update();
            let sds = estimator.noise(settings).correlated_sds;
            let position = self.position_index(axis);
            Dynamics::ConstantVelocity { noise: trend_density.sqrt() }.advance(position, values, dt, motion);
            // The rate changed at the jump, which was at the start of this step.
            motion.noise(rate_variance[axis], &[(position, dt), (position + RATE, 1.0)]);
            motion
                .noise((settings.wander * sds[0].hypot(sds[1])).powi(2) * dt / interval, &[(position, 1.0)]);
            for (k, component) in CORRELATED_COMPONENTS.into_iter().enumerate() {
                let tau = component.time_factor * settings.correlation_steps * interval;
                Dynamics::GaussMarkov { sd: sds[k], tau }.advance(
                    position + FIRST_CORRELATED + k,
                    values,
                    dt,
                    motion,
                );
            }
            for (k, function) in self.basis.iter().enumerate() {
                motion.noise(function.process_variance(axis, dt), &[(position + FIRST_AMPLITUDE + k, 1.0)]);
            }
        }
        state.declared_step = self.declared_step(state.declared_step, epoch);
        self.prepare_epoch(state, values, epoch);
    }

    fn on_covariance_reset(&self, state: &mut StationState, variables: &mut Variables) {
        state.position_before_jump =
            Some([NORTH, EAST, UP].map(|axis| variables.values()[self.position_index(axis)]));
    }

    fn linearize(
        &self,
        state: &StationState,
        variables: &Variables,
        epoch: &Epoch<'_>,
        equations: &mut Equations,
    ) {
        equations.for_each_row(epoch, |row, equations| {
            self.observe_row(state, variables.values(), row, equations)
        });
    }

    fn outputs(&self, state: &StationState, variables: &Variables, outputs: &mut Outputs) {
        let values = variables.values();
        let signals = [NORTH, EAST, UP].map(|axis| self.signal_gradient(state, axis));
        let gradients = signals.each_ref().map(|signal| signal.as_slice());
        let metres = gradients.map(|gradient| dot(gradient, values));
        if state.input.is_global() {
            let origin = state.origin.unwrap_or_else(LevelFrame::placeholder);
            let frame = origin.moved(Vector2::new(metres[NORTH], metres[EAST]), 0.0);
            let is_known = [state.origin.is_some(), state.origin.is_some(), true];
            report_known_position(frame.horizon(), metres[UP], is_known, gradients, outputs);
        } else {
            report_local_position(metres, gradients, outputs);
        }
        for (name, axis) in TREND_OUTPUTS {
            let rate = self.position_index(axis) + RATE;
            outputs.quantity(name, YEAR_SECONDS * values[rate], &[(rate, YEAR_SECONDS)]);
        }
    }

    fn output_names(&self) -> Option<Vec<String>> {
        let names =
            [LOCAL_POSITION_NAMES, TREND_OUTPUTS.map(|(name, _)| name), GLOBAL_POSITION_NAMES].concat();
        Some(names.into_iter().map(String::from).collect())
    }

    fn unit(&self, name: &str) -> Option<&str> {
        Some(navigation_unit(name))
    }

    fn with_stated_noise(&self, purpose: NoisePurpose) -> Option<Self> {
        // The settings that learning overrides are not offered for tuning.
        if purpose == NoisePurpose::Tuning {
            return None;
        }
        let trend_sd = self.settings.trend_sd.min(StationOptions::DEFAULT.max_simulated_trend_sd);
        Some(Self::new(StationSettings { learn: false, trend_sd, ..self.settings }, &self.steps))
    }
}
