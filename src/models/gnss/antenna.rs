//! The model of an antenna with simple kinematics, such as constant velocity.
//!
//! The variables are two horizontal coordinates and the height, in metres, each followed by its rates. With
//! local fixes, the horizontal axes are north and east. Otherwise they are the axes of a [`LevelFrame`], which
//! is moved to the antenna after every change, so that the horizontal coordinates stay zero and the same
//! dynamics hold anywhere on Earth. A stream of pseudoranges adds the receiver's clock variables after these, and
//! the first fix adds its time-correlated errors ([`FixErrors`]).

use nalgebra::{Matrix2, Vector2, Vector3};
use serde::{Deserialize, Serialize};

use super::screening::screen_rows;
use super::{GLOBAL_POSITION_NAMES, GnssInput, LOCAL_POSITION_NAMES, declare_columns, report_local_position};
use crate::base::columns::fix::{GLOBAL, VELOCITY, VELOCITY_SD};
use crate::base::columns::range::RANGE;
use crate::base::sparse::dot;
use crate::model::{
    Dynamics, Epoch, Equations, Motion, NoPreprocessor, NoisePurpose, Outputs, Parameter, Row, Schema,
    Screening, System, Term, Update, VariableEditor, Variables,
};
use crate::models::has_declared_variables;
use crate::models::receiver::fix_errors::FixErrors;
use crate::models::receiver::fixes::{
    AXES, AxisObservation, GLOBAL_COLUMNS, LOCAL_COLUMNS, fix_horizon, frame_at_first_fix, has_triple,
    observe_triple, report_known_position,
};
use crate::models::receiver::frame::LevelFrame;
use crate::models::receiver::ranges::{PseudorangeModel, WideGradient};
use crate::models::receiver::satellites::single_point_position;
use crate::models::receiver::screening::ReceiverScreen;
use crate::models::receiver::settings::{FixErrorSettings, FixWeighting, RangeSettings};
use crate::models::receiver::systems::ObservedSystems;
use crate::models::units::navigation_unit;

/// The offset from the index of a coordinate to that of its position or its rate.
const POSITION: usize = 0;
const RATE: usize = 1;

/// A global position is forgotten if one step would move it by more than this many metres. That far away, the level
/// frame at the prediction is no place to linearise a fix. The value is a judgement, a sixth of the Earth's radius.
const MAX_EXTRAPOLATION_METRES: f64 = 1e6;
/// A global position is also forgotten if one step's process noise exceeds this many metres. The value is a judgement.
/// It lies well above the noise that the default settings give to a week, so that sparse fixes still give a velocity.
const MAX_STEP_NOISE_METRES: f64 = 1e9;

/// The settings of an antenna, from its model file.
#[derive(Debug, Clone, Copy)]
pub(super) struct AntennaSettings {
    /// The dynamics of both horizontal axes.
    pub horizontal: Dynamics,
    /// The dynamics of the height, which have the same number of rates as `horizontal`.
    pub vertical: Dynamics,
    pub position: FixErrorSettings,
    /// The weighting of observed velocities, or `None` if they are not used.
    pub velocity: Option<FixWeighting>,
    pub ranges: RangeSettings,
}

/// What an antenna carries from epoch to epoch beside its variables.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(crate) struct AntennaState {
    pub input: GnssInput,
    /// The frame at the antenna. It is `None` with local fixes, and while no position is known.
    pub frame: Option<LevelFrame>,
    /// The satellite systems from which pseudoranges have arrived.
    pub satellite_systems: ObservedSystems,
    #[serde(default = "FixErrors::after_white_fixes")]
    pub fix_errors: FixErrors,
}

impl AntennaState {
    fn has_clocks(&self) -> bool {
        self.input == GnssInput::Pseudoranges
    }
}

/// The model of a moving or static antenna.
#[derive(Debug)]
pub(crate) struct AntennaSystem {
    schema: Schema,
    settings: AntennaSettings,
    /// The model of the pseudoranges. It is used only in streams that have clock variables.
    ranges: PseudorangeModel,
    /// The indices of the two horizontal coordinates and of the height.
    axes: [usize; 3],
}

/// Adds the receiver's clock variables directly after the declared variables. Returns false if that fails.
pub(crate) fn add_clocks(variables: &mut VariableEditor<'_>) -> bool {
    PseudorangeModel::clock_parameters().all(|clock| variables.add(&clock).is_ok())
}

impl AntennaSystem {
    /// Returns whether the antenna moves so freely that fixes which lie days apart say nothing about each other.
    pub(crate) fn is_kinematic(&self) -> bool {
        const DAY_SECONDS: f64 = 86_400.0;
        // The value is a judgement: no monitored structure or slope moves this far in a day.
        const MIN_DAILY_SD_METRES: f64 = 100.0;
        let daily_sd = match self.settings.horizontal {
            Dynamics::RandomWalk { noise } => noise * DAY_SECONDS.sqrt(),
            Dynamics::ConstantVelocity { noise } => noise * (DAY_SECONDS.powi(3) / 3.0).sqrt(),
            Dynamics::ConstantAcceleration { noise } => noise * (DAY_SECONDS.powi(5) / 20.0).sqrt(),
            _ => 0.0,
        };
        daily_sd >= MIN_DAILY_SD_METRES
    }

    pub(super) fn new(settings: AntennaSettings) -> Self {
        let mut schema = Schema::new();
        let dynamics = [settings.horizontal, settings.horizontal, settings.vertical];
        let axes = std::array::from_fn(|axis| {
            schema.add_variable(Parameter::new(AXES[axis]).dynamics(dynamics[axis]).group("position")).index()
        });
        declare_columns(&mut schema, &settings.position.weighting, settings.ranges.one_sided);
        let ranges = PseudorangeModel::new(settings.ranges, schema.variable_count());
        Self { schema, settings, ranges, axes }
    }

    fn has_velocity(&self) -> bool {
        self.settings.horizontal.order() > 1
    }

    /// Creates the state for the first epoch of a stream, or for a restart.
    fn start(
        &self,
        input: GnssInput,
        values: &mut [f64],
        fix_errors: FixErrors,
        rows: &[Row],
    ) -> AntennaState {
        let mut state =
            AntennaState { input, frame: None, satellite_systems: ObservedSystems::default(), fix_errors };
        self.prepare_epoch(&mut state, values, &Epoch::new(rows, 0.0), &mut Motion::default());
        state
    }

    /// Moves the frame to the point that the horizontal coordinates give, and sets those to zero.
    fn recenter(&self, state: &mut AntennaState, values: &mut [f64]) {
        let [first, second, up] = self.axes;
        if let Some(frame) = &mut state.frame {
            *frame = frame.moved(Vector2::new(values[first], values[second]), values[up]);
            values[first] = 0.0;
            values[second] = 0.0;
        }
    }

    /// Returns whether a step from `values` loses a global position. `motion` describes the step, and
    /// `predicted` is its result.
    fn is_lost(&self, values: &[f64], predicted: &[f64], motion: &Motion) -> bool {
        let moves_too_far =
            |&index: &usize| (predicted[index] - values[index]).abs() > MAX_EXTRAPOLATION_METRES;
        let is_too_noisy = |&index: &usize| motion.variance_added_to(index) > MAX_STEP_NOISE_METRES.powi(2);
        self.has_velocity() && (self.axes.iter().any(moves_too_far) || self.axes.iter().any(is_too_noisy))
    }

    /// Applies the dynamics for `dt` seconds. If that loses a global position, the position and its rates are
    /// forgotten, and the next fix sets the frame as the first one did.
    fn advance(&self, state: &mut AntennaState, variables: &mut Variables, dt: f64, motion: &mut Motion) {
        let before =
            (dt > Motion::LONG_STEP_SECONDS && state.input.is_global()).then(|| variables.values().to_vec());
        variables.apply_dynamics(dt, motion);
        if before.is_some_and(|before| self.is_lost(&before, variables.values(), motion)) {
            state.frame = None;
            for index in 0..self.schema.variable_count() {
                variables.values_mut()[index] = 0.0;
                motion.forget(index);
            }
        }
    }

    /// Moves the errors of the fixes forward, and the position with them if their size has been revised.
    #[inline]
    fn advance_fix_errors(
        &self,
        state: &mut AntennaState,
        values: &mut [f64],
        epoch: &Epoch<'_>,
        motion: &mut Motion,
    ) {
        let frame = &state.frame;
        let direction = |axis: usize| {
            let rotation = frame.map_or(Matrix2::identity(), |frame| frame.to_north_east(frame.horizon()));
            match self.horizontal_gradients(&rotation, POSITION).get(axis) {
                Some(horizontal) => WideGradient::from_slice(horizontal),
                None => WideGradient::from_slice(&[(self.axes[2], 1.0)]),
            }
        };
        let step = (epoch.rows(), epoch.dt());
        if let Some(shift) =
            state.fix_errors.advance(&self.settings.position, step, direction, values, motion)
        {
            for (axis, metres) in shift.into_iter().enumerate() {
                for (index, part) in direction(axis) {
                    values[index] += part * metres;
                }
            }
        }
    }

    /// Sets the linearisation point for what the epoch observes for the first time: the frame, and the clock of
    /// each satellite system. It also follows jumps of the clock, which may add noise to `motion`.
    fn prepare_epoch(
        &self,
        state: &mut AntennaState,
        values: &mut [f64],
        epoch: &Epoch<'_>,
        motion: &mut Motion,
    ) {
        let rows = epoch.rows();
        if state.input.is_global() && state.frame.is_none() {
            state.frame = frame_at_first_fix(rows);
        }
        if !state.has_clocks() {
            return;
        }
        let up = self.axes[2];
        if state.frame.is_none()
            && let Some((horizon, height)) = single_point_position(rows)
        {
            state.frame = Some(LevelFrame::at(horizon));
            values[up] = height;
        }
        let height = values[up];
        // After a long step, the error of the predicted position could pass for a jump of the clock.
        let is_long_step = epoch.dt() > Motion::LONG_STEP_SECONDS;
        let antenna = || match is_long_step.then(|| single_point_position(rows)).flatten() {
            Some((horizon, height)) => Some(horizon.ecef_at(height)),
            None => Some(state.frame.as_ref()?.horizon().ecef_at(height)),
        };
        self.ranges.align_clocks(values, &mut state.satellite_systems, rows, antenna, motion);
    }

    /// Returns the gradients of the north and the east component of the position or of the velocity.
    /// `rotation` turns the horizontal axes into north and east, and `offset` is [`POSITION`] or [`RATE`].
    fn horizontal_gradients(&self, rotation: &Matrix2<f64>, offset: usize) -> [[Term; 2]; 2] {
        [0, 1].map(|i| [0, 1].map(|j| (self.axes[j] + offset, rotation[(i, j)])))
    }

    /// Adds the equations of the pseudorange, the position and the velocity that `row` may have.
    fn observe_row(&self, state: &AntennaState, values: &[f64], row: &Row, equations: &mut Equations) {
        if state.has_clocks() && row.get(RANGE).is_some() {
            self.observe_range(state, values, row, equations);
        }
        let rotation = if state.input.is_global() {
            self.observe_global_fix(state, values, row, equations)
        } else {
            self.observe_local_fix(state, values, row, equations);
            Some(Matrix2::identity())
        };
        if let Some(rotation) = rotation {
            self.observe_velocity(&rotation, values, row, equations);
        }
    }

    // If this were inlined, the compiler would compute the antenna's position before the loop over the rows, even
    // in a stream without pseudoranges.
    #[inline(never)]
    fn observe_range(&self, state: &AntennaState, values: &[f64], row: &Row, equations: &mut Equations) {
        let frame = state.frame.as_ref();
        let position_gradient = |earth_fixed: Vector3<f64>| {
            // The frame's third axis points down, and the variable is the height.
            let in_frame = frame.map_or(earth_fixed, |frame| frame.axes().tr_mul(&earth_fixed));
            self.axes.into_iter().zip([in_frame.x, in_frame.y, -in_frame.z]).collect()
        };
        let antenna = frame.map(|frame| frame.horizon().ecef_at(values[self.axes[2]]));
        self.ranges.observe(row, values, &state.satellite_systems, antenna, position_gradient, equations);
    }

    fn observe_local_fix(&self, state: &AntennaState, values: &[f64], row: &Row, equations: &mut Equations) {
        let gradients = self.axes.map(|index| [(index, 1.0)]);
        let position = std::array::from_fn(|axis| {
            let column = LOCAL_COLUMNS[axis];
            let residual = row.get(column)? - values[self.axes[axis]];
            Some(AxisObservation::new(column, residual, &gradients[axis]))
        });
        state.fix_errors.observe(&self.settings.position, row, position, values, equations);
    }

    /// Adds the equations of a global fix, in metres. Returns the rotation from the horizontal axes to north
    /// and east at the fix, or `None` if the fix is invalid or there is no frame yet.
    #[inline(never)]
    fn observe_global_fix(
        &self,
        state: &AntennaState,
        values: &[f64],
        row: &Row,
        equations: &mut Equations,
    ) -> Option<Matrix2<f64>> {
        let fix = match fix_horizon(row) {
            Ok(fix) => fix,
            Err(invalid) => {
                equations.refuse(invalid.column, invalid.reason);
                return None;
            }
        };
        let frame = state.frame.as_ref()?;
        let up = self.axes[2];
        let rotation = frame.to_north_east(fix.as_ref().unwrap_or(frame.horizon()));
        let offset = fix.map(|fix| frame.offset_to(&fix, values[up]));
        let [north, east] = self.horizontal_gradients(&rotation, POSITION);
        let vertical = [(up, 1.0)];
        let position = [
            offset.map(|offset| AxisObservation::new(GLOBAL, offset.x, &north)),
            offset.map(|offset| AxisObservation::new(GLOBAL + 1, offset.y, &east)),
            row.get(GLOBAL + 2)
                .map(|height| AxisObservation::new(GLOBAL + 2, height - values[up], &vertical)),
        ];
        state.fix_errors.observe(&self.settings.position, row, position, values, equations);
        Some(rotation)
    }

    /// Adds the equations of an observed velocity north, east and down, if velocities are used.
    fn observe_velocity(
        &self,
        rotation: &Matrix2<f64>,
        values: &[f64],
        row: &Row,
        equations: &mut Equations,
    ) {
        let Some(weighting) = self.settings.velocity.as_ref().filter(|_| has_triple(row, VELOCITY)) else {
            return;
        };
        let [north, east] = self.horizontal_gradients(rotation, RATE);
        let gradients: [&[Term]; 3] = [&north, &east, &[(self.axes[2] + RATE, -1.0)]];
        let velocity = std::array::from_fn(|axis| {
            let residual = row.get(VELOCITY + axis)? - dot(gradients[axis], values);
            Some(AxisObservation::new(VELOCITY + axis, residual, gradients[axis]))
        });
        observe_triple(row, velocity, VELOCITY_SD, weighting, equations);
    }

    /// Reports the velocity north, east and down, given the gradients of the first two.
    fn report_velocity(&self, north: &[Term], east: &[Term], values: &[f64], outputs: &mut Outputs) {
        let up_rate = self.axes[2] + RATE;
        outputs.quantity("vn", dot(north, values), north);
        outputs.quantity("ve", dot(east, values), east);
        // Subtracting from zero avoids reporting a negative zero.
        outputs.quantity("vd", 0.0 - values[up_rate], &[(up_rate, -1.0)]);
    }
}

impl System for AntennaSystem {
    type State = AntennaState;
    type Preprocessor = NoPreprocessor;

    fn schema(&self) -> &Schema {
        &self.schema
    }

    fn screen(
        &self,
        previous: Option<(&AntennaState, &Variables)>,
        epoch: &Epoch<'_>,
        screening: &mut Screening,
    ) {
        let rules = |input: Option<GnssInput>| ReceiverScreen {
            position: &self.settings.position.weighting,
            velocity: self.settings.velocity.as_ref(),
            ranges: match input {
                None | Some(GnssInput::Pseudoranges) => Ok(&self.settings.ranges),
                Some(_) => Err("a stream takes pseudoranges only if it begins with them"),
            },
            is_global: input.map(GnssInput::is_global),
        };
        let input = screen_rows(previous.map(|(state, _)| state.input), rules, epoch.rows(), screening);
        if input.is_some_and(GnssInput::is_global) && previous.is_none_or(|(state, _)| state.frame.is_none())
        {
            rules(input).screen_before_first_position(epoch.rows(), screening);
        }
    }

    fn initialize(&self, variables: &mut VariableEditor<'_>, epoch: &Epoch<'_>) -> AntennaState {
        let mut input = GnssInput::detect(epoch.rows());
        if input == GnssInput::Pseudoranges && !add_clocks(variables) {
            input = GnssInput::GlobalFixes;
        }
        self.start(input, variables.values_mut(), FixErrors::default(), epoch.rows())
    }

    /// Keeps the kind of input and the clock variables, whatever the current epoch holds.
    fn restart(&self, state: &mut AntennaState, variables: &mut VariableEditor<'_>, epoch: &Epoch<'_>) {
        state.fix_errors.remove_variables(variables);
        *state = self.start(state.input, variables.values_mut(), state.fix_errors.restarted(), epoch.rows());
    }

    /// Adds the clocks and the errors of the fixes afresh, because their indices change with the number of rates.
    fn migrate(
        &self,
        mut state: AntennaState,
        _: &Variables,
        variables: &mut VariableEditor<'_>,
    ) -> Option<AntennaState> {
        if state.has_clocks() && !add_clocks(variables) {
            return None;
        }
        state.fix_errors.migrate(variables);
        Some(state)
    }

    fn is_consistent(&self, state: &AntennaState, variables: &Variables) -> bool {
        let clocks = if state.has_clocks() { PseudorangeModel::clock_parameters().count() } else { 0 };
        has_declared_variables(&self.schema, variables)
            && variables.values().len() >= self.schema.variable_count() + clocks
            && state.fix_errors.is_consistent(variables)
    }

    fn is_linear(&self, state: &AntennaState) -> bool {
        !state.input.is_global()
    }

    fn has_protection_levels(&self, state: &AntennaState) -> bool {
        state.input.is_global()
    }

    fn propagate(
        &self,
        state: &mut AntennaState,
        variables: &mut Variables,
        epoch: &Epoch<'_>,
        motion: &mut Motion,
    ) {
        self.advance(state, variables, epoch.dt(), motion);
        let values = variables.values_mut();
        if state.has_clocks() {
            self.ranges.advance(values, &state.satellite_systems, epoch.dt(), motion);
        }
        self.advance_fix_errors(state, values, epoch, motion);
        self.recenter(state, values);
        self.prepare_epoch(state, values, epoch, motion);
    }

    fn restructure(&self, state: &mut AntennaState, variables: &mut VariableEditor<'_>, epoch: &Epoch<'_>) {
        state.fix_errors.restructure(&self.settings.position, variables, epoch.rows());
    }

    fn learn(&self, state: &mut AntennaState, variables: &Variables, epoch: &Epoch<'_>, update: &Update<'_>) {
        let columns = if state.input.is_global() { GLOBAL_COLUMNS } else { LOCAL_COLUMNS };
        state.fix_errors.learn(&self.settings.position, columns, (update, epoch.dt()), variables.values());
    }

    fn describe_learnt_noise(&self, state: &AntennaState) -> Vec<String> {
        Vec::from_iter(state.fix_errors.describe(&self.settings.position))
    }

    fn unobservable_noise(&self, state: &AntennaState) -> Vec<String> {
        state.fix_errors.unobservable_settings()
    }

    fn with_stated_noise(&self, purpose: NoisePurpose) -> Option<Self> {
        Some(Self::new(AntennaSettings { position: self.settings.position.stated(purpose), ..self.settings }))
    }

    fn linearize(
        &self,
        state: &AntennaState,
        variables: &Variables,
        epoch: &Epoch<'_>,
        equations: &mut Equations,
    ) {
        equations.for_each_row(epoch, |row, equations| {
            self.observe_row(state, variables.values(), row, equations)
        });
    }

    fn retract(&self, state: &mut AntennaState, variables: &mut Variables, correction: &[f64]) {
        variables.add_correction(correction);
        self.recenter(state, variables.values_mut());
    }

    fn outputs(&self, state: &AntennaState, variables: &Variables, outputs: &mut Outputs) {
        let values = variables.values();
        let [first, second, up] = self.axes;
        if state.input.is_global() {
            let frame = state.frame.unwrap_or_else(LevelFrame::placeholder);
            let rotation = frame.to_north_east(frame.horizon());
            let [north, east] = self.horizontal_gradients(&rotation, POSITION);
            let is_known = [state.frame.is_some(); 3];
            report_known_position(
                frame.horizon(),
                values[up],
                is_known,
                [&north, &east, &[(up, 1.0)]],
                outputs,
            );
            if self.has_velocity() {
                let [north, east] = self.horizontal_gradients(&rotation, RATE);
                self.report_velocity(&north, &east, values, outputs);
            }
        } else {
            let metres = self.axes.map(|index| values[index]);
            report_local_position(metres, [&[(first, 1.0)], &[(second, 1.0)], &[(up, 1.0)]], outputs);
            if self.has_velocity() {
                self.report_velocity(&[(first + RATE, 1.0)], &[(second + RATE, 1.0)], values, outputs);
            }
        }
        if state.has_clocks() {
            self.ranges.report(values, &state.satellite_systems, true, outputs);
        }
    }

    fn output_names(&self) -> Option<Vec<String>> {
        let velocity: &[&str] = if self.has_velocity() { &["vn", "ve", "vd"] } else { &[] };
        let names =
            [&LOCAL_POSITION_NAMES, velocity, &GLOBAL_POSITION_NAMES, &["clock", "clock_drift"]].concat();
        Some(names.into_iter().map(String::from).collect())
    }

    fn unit(&self, name: &str) -> Option<&str> {
        Some(navigation_unit(name))
    }
}
