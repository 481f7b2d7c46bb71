//! A monument over years.
//!
//! On each axis, a fix is the signal plus noise. The signal is a position with a trend, the seasons,
//! and a logarithm for each declared decay. The noise is white, plus two Gauss-Markov parts that
//! together resemble flicker noise. Their times count in steps of the log, so that one model suits
//! daily and 1 Hz positions.

mod aftermath;
mod memory;
mod scatter;
mod shape;

use nalgebra::{Vector2, Vector3};
use smallvec::SmallVec;

use crate::base::geodesy::Horizon;
use crate::base::sparse::{Term, dot};
use crate::model::fix::{self, GLOBAL, SD};
use crate::model::range::{self, RANGE};
use crate::model::{
    Dynamics, Equations, Layout, MAX_MAGNITUDE, Model, Motion, Parameter, Report, Row, is_usable_sd,
};
use crate::models::receiver::fixes::{
    AXES, AxisObservation, InvalidFix, LOCAL_COLUMNS, fix_horizon, frame_at_first_fix, observe_triple,
    refuse_mixed_coordinates, report_position,
};
use crate::models::receiver::frame::LevelFrame;
use crate::models::receiver::settings::FixWeighting;
use crate::setup::file::KnownStep;
use memory::{Memory, Slopes};
use shape::Shape;

const DAY: f64 = 86_400.0;
const YEAR: f64 = 365.25 * DAY;
/// The short and the long correlated part: the multiple of the stated time, and the share of the stated variance.
const PARTS: [(f64, f64); 2] = [(1.0, 0.6), (8.0, 0.4)];
/// The share of the creep that a declared decay may leave unexplained.
const DECAY_MISFIT: f64 = 0.2;

#[derive(Debug, Clone, Copy)]
pub(super) struct Settings {
    /// In metres and years.
    pub trend_sd: f64,
    pub trend_noise: f64,
    /// The priors of the annual and the half-annual terms.
    pub seasons: [f64; 2],
    pub learn: bool,
    pub correlated: f64,
    pub correlation_steps: f64,
    pub wander: f64,
    pub creep: f64,
    pub position: FixWeighting,
}

impl Settings {
    /// With the noise as stated. The trend's prior is wide on purpose, so a plate's speed is drawn instead.
    pub(super) fn to_simulate(self) -> Self {
        Self { learn: false, trend_sd: self.trend_sd.min(0.02), ..self }
    }
}

/// Each axis has a block of parameters: position, rate, the two correlated parts, and its terms.
#[derive(Debug)]
pub(super) struct Station {
    layout: Layout,
    settings: Settings,
    steps: Vec<KnownStep>,
    terms: Vec<Shape>,
    global: bool,
}

const RATE: usize = 1;
const CORRELATED: usize = 2;
const TERMS: usize = 4;

type Gradient = SmallVec<[Term; 10]>;

impl Station {
    pub(super) fn new(settings: Settings, steps: &[KnownStep], global: bool) -> Self {
        let terms = Shape::all(settings.seasons, steps);
        let mut layout = Layout::new();
        for (k, axis) in AXES.into_iter().enumerate() {
            let position = Parameter::new(axis).dynamics(Dynamics::ConstantVelocity { noise: 0.0 });
            layout.parameter(position.rate_sd(settings.trend_sd / YEAR).group("position").steady_rates());
            // Only the priors count here: `advance` gives the dynamics as they are learnt.
            for (name, (_, share)) in ["short", "long"].into_iter().zip(PARTS) {
                let sd = settings.position.default_sd[k] * settings.correlated * share.sqrt();
                let dynamics = Dynamics::GaussMarkov { sd, tau: DAY };
                layout.parameter(Parameter::new(format!("{axis}_{name}")).dynamics(dynamics));
            }
            for (j, term) in terms.iter().enumerate() {
                layout.parameter(Parameter::new(format!("{axis}_term{}", j + 1)).sd(term.prior(k)).steady());
            }
        }
        for column in fix::columns().chain(range::columns(true)) {
            layout.column(column);
        }
        Self { layout, settings, steps: steps.to_vec(), terms, global }
    }

    fn parameters(&self) -> usize {
        3 * (TERMS + self.terms.len())
    }

    /// The index of an axis's position.
    fn block(&self, axis: usize) -> usize {
        axis * (TERMS + self.terms.len())
    }

    fn signal(&self, axis: usize, slopes: &Slopes<'_>) -> Gradient {
        let terms = (self.block(axis) + TERMS..).zip(slopes.terms.iter().copied());
        [(self.block(axis), 1.0)].into_iter().chain(terms).collect()
    }

    /// North, east and up in metres. Global fixes count from the first, along the ellipsoid.
    fn coordinates(&self, row: &Row, frame: Option<LevelFrame>) -> Result<[Option<f64>; 3], InvalidFix> {
        if !self.global {
            return Ok(LOCAL_COLUMNS.map(|column| row.get(column)));
        }
        let way = |(place, frame): (Horizon, LevelFrame)| {
            frame.to_north_east(&place).transpose() * frame.offset_to(&place, 0.0)
        };
        let level = fix_horizon(row)?.zip(frame).map(way);
        Ok([level.map(|level| level.x), level.map(|level| level.y), row.get(GLOBAL + 2)])
    }

    /// Each axis's first usable value in the epoch, with its stated sd.
    fn values(&self, rows: &[Row], memory: &mut Memory<'_>) -> [Option<(f64, f64)>; 3] {
        if self.global
            && LevelFrame::load(memory.frame).is_none()
            && let Some(frame) = frame_at_first_fix(rows)
        {
            frame.store(memory.frame);
        }
        let frame = LevelFrame::load(memory.frame);
        [0, 1, 2].map(|k| {
            let value = |row: &Row| {
                Some((self.coordinates(row, frame).ok()?[k]?, self.settings.position.sd(row, SD, k)))
            };
            rows.iter()
                .filter_map(value)
                .find(|&(value, sd)| value.abs() <= MAX_MAGNITUDE && is_usable_sd(sd))
        })
    }

    /// Brings the terms to the time of `rows`, and keeps their values for learning. The noise that
    /// they will be tested with comes from earlier epochs alone.
    fn arrive(&self, x: &[f64], memory: &mut Memory<'_>, rows: &[Row]) {
        for (slope, term) in memory.terms.iter_mut().zip(&self.terms) {
            *slope = term.at(*memory.elapsed, rows.first());
        }
        for (k, value) in self.values(rows, memory).into_iter().enumerate() {
            let signal = dot(&self.signal(k, &memory.slopes()), x);
            memory.scales[k] = memory.scatter(k).noise(&self.settings).scale;
            value.into_iter().for_each(|(value, sd)| memory.scatter(k).keep(value - signal, sd));
        }
    }

    /// The variance that the last update adds to each rate, if it was a jump.
    fn loosening(&self, x: &[f64], memory: &mut Memory<'_>, step: f64) -> Vector3<f64> {
        if std::mem::take(memory.has_jumped) == 0.0 {
            return Vector3::zeros();
        }
        let offset =
            |k: usize, _| f64::from(memory.scatter(k).has_history()) * (x[self.block(k)] - memory.before[k]);
        let (mut offset, mut creep) = (Vector3::from_fn(offset), self.settings.creep);
        match (*memory.declared > 0.0, *memory.has_decay > 0.0) {
            (true, true) => creep *= DECAY_MISFIT,
            // It is a change of equipment, unless it is large and level.
            (true, false) => offset.z = 0.0,
            (false, _) => {}
        }
        memory.aftermath.note(offset, creep, step)
    }
}

impl Model for Station {
    fn layout(&self) -> &Layout {
        &self.layout
    }

    fn is_linear(&self) -> bool {
        true
    }

    fn observe(&self, row: &Row, state: &[f64], equations: &mut Equations) {
        refuse_mixed_coordinates(row, self.global, equations);
        row.get(RANGE).inspect(|_| {
            equations
                .refuse(RANGE, "a station takes positions; the presets static and vehicle take pseudoranges")
        });
        let slopes = Slopes::in_slots(&state[self.parameters()..]);
        let values = self.coordinates(row, LevelFrame::load(slopes.frame));
        let Ok(values) = values.map_err(|fault| equations.refuse(fault.column, fault.reason)) else { return };
        let gradients = [0, 1, 2].map(|k| {
            let mut gradient = self.signal(k, &slopes);
            gradient.extend([0, 1].map(|part| (self.block(k) + CORRELATED + part, 1.0)));
            gradient
        });
        let position = [0, 1, 2].map(|k| {
            let column = if self.global { GLOBAL + k } else { LOCAL_COLUMNS[k] };
            Some(AxisObservation {
                column,
                residual: values[k]? - dot(&gradients[k], state),
                gradient: &gradients[k],
            })
        });
        let scaled = |sds: [f64; 3]| [0, 1, 2].map(|k| sds[k] * slopes.scales[k]);
        let FixWeighting { default_sd, scale } = self.settings.position;
        observe_triple(
            row,
            position,
            SD,
            &FixWeighting { default_sd: scaled(default_sd), scale: scaled(scale) },
            equations,
        );
    }

    fn start(&self, rows: &[Row]) -> Vec<f64> {
        let mut state = vec![0.0; self.parameters() + memory::SLOTS + self.terms.len()];
        let (x, slots) = state.split_at_mut(self.parameters());
        let mut memory = Memory::in_slots(slots);
        for (k, value) in self.values(rows, &mut memory).into_iter().enumerate() {
            let (value, sd) = value.unwrap_or((0.0, self.settings.position.default_sd[k]));
            memory.scatter(k).start(&self.settings, sd);
            x[self.block(k)] = value;
        }
        self.arrive(x, &mut memory, rows);
        state
    }

    fn advance(&self, state: &mut [f64], dt: f64, rows: &[Row], motion: &mut Motion) {
        let (x, slots) = state.split_at_mut(self.parameters());
        let (mut memory, settings) = (Memory::in_slots(slots), &self.settings);
        let step = memory.pass(dt);
        let loosening = self.loosening(x, &mut memory, step);
        let density = settings.trend_noise.powi(2) / YEAR.powi(3) + memory.aftermath.advance(dt);
        for k in 0..3 {
            let (i, mut scatter) = (self.block(k), memory.scatter(k));
            scatter.learn();
            let sds = scatter.noise(settings).correlated;
            Dynamics::ConstantVelocity { noise: density.sqrt() }.advance(i, x, dt, motion);
            motion.noise(loosening[k], &[(i, dt), (i + RATE, 1.0)]);
            motion.noise((settings.wander * sds[0].hypot(sds[1])).powi(2) * dt / step, &[(i, 1.0)]);
            for (part, (sd, (times, _))) in sds.into_iter().zip(PARTS).enumerate() {
                let tau = times * settings.correlation_steps * step;
                Dynamics::GaussMarkov { sd, tau }.advance(i + CORRELATED + part, x, dt, motion);
            }
            for (j, term) in self.terms.iter().enumerate() {
                motion.noise(term.change(k, dt), &[(i + TERMS + j, 1.0)]);
            }
        }
        let now = rows.first().and_then(Row::time);
        let declared = self.steps.iter().filter(|step| now.is_some_and(|now| now.has_reached(step.time, dt)));
        (*memory.declared, *memory.has_decay) = match declared.map(|step| step.decay.is_some()).max() {
            Some(has_decay) => (2.0, f64::from(has_decay)),
            None => ((*memory.declared - 1.0).max(0.0), *memory.has_decay),
        };
        self.arrive(x, &mut memory, rows);
    }

    fn expect_jump(&self, state: &mut [f64]) {
        let (x, slots) = state.split_at_mut(self.parameters());
        let memory = Memory::in_slots(slots);
        (0..3).for_each(|k| memory.before[k] = x[self.block(k)]);
        *memory.has_jumped = 1.0;
    }

    fn report(&self, state: &[f64], report: &mut Report) {
        let slopes = Slopes::in_slots(&state[self.parameters()..]);
        let signals = [0, 1, 2].map(|k| self.signal(k, &slopes));
        let [north, east, up] = [0, 1, 2].map(|k| dot(&signals[k], state));
        if self.global {
            let frame = LevelFrame::load(slopes.frame).unwrap_or_else(LevelFrame::placeholder);
            let place = *frame.moved(Vector2::new(north, east), 0.0).horizon();
            report_position(&place, up, [&signals[0], &signals[1], &signals[2]], report);
        } else {
            [(1, east), (0, north), (2, up)]
                .into_iter()
                .for_each(|(k, value)| report.quantity(AXES[k], value, &signals[k]));
        }
        for (k, name) in [(1, "east_per_year"), (0, "north_per_year"), (2, "up_per_year")] {
            report.quantity(name, YEAR * state[self.block(k) + RATE], &[(self.block(k) + RATE, YEAR)]);
        }
    }
}
