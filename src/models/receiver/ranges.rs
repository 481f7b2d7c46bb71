//! Pseudoranges as observations, and the receiver's clocks.
//!
//! The parameters are the clock against the first system that was heard, its drift, and each other
//! system's offset from that, all in metres. They lie still until they are heard.

use nalgebra::Vector3;
use smallvec::SmallVec;

pub(in crate::models) use super::satellites::locate;
use super::satellites::{LIGHT, SYSTEMS, Satellite};
use super::settings::RangeSettings;
use crate::base::sparse::Term;
use crate::model::range::{self, RANGE, SD};
use crate::model::{Dynamics, Equations, Layout, Motion, Parameter, Report, Row};

/// The entries that it keeps in a state, for what has been heard of each system.
pub(in crate::models) const SLOTS: usize = SYSTEMS.len();
const UNHEARD: f64 = 0.0;
const FIRST: f64 = 1.0;
const OTHER: f64 = 2.0;

const CLOCKS: [&str; SLOTS] = ["clock_G", "clock_R", "clock_E", "clock_C", "clock_J", "clock_I", "clock_S"];
/// A clock starts at what its first ranges say, and this prior in metres adds nothing to those.
const CLOCK_SD: f64 = 1e5;
/// 100 ppm, in m/s.
const DRIFT_SD: f64 = 3e4;
/// m/√s
const OFFSET_NOISE: f64 = 0.01;
const MILLISECOND: f64 = LIGHT / 1000.0;
/// A jump within this share of a millisecond of a whole number of them is taken for that.
const NEARLY_WHOLE: f64 = 0.05;

/// Metres. Left to the tests, a jump of all ranges by more would pass for reflections.
const LARGE: f64 = 10.0;

pub(in crate::models) type Gradient = SmallVec<[Term; 16]>;

#[derive(Debug, Clone, Copy)]
pub(in crate::models) struct Ranges {
    settings: RangeSettings,
    /// The clock's index. Its drift and the offsets follow.
    clock: usize,
}

impl Ranges {
    /// Declares its parameters, which must be the layout's last.
    pub(in crate::models) fn new(settings: RangeSettings, layout: &mut Layout) -> Self {
        let clock = layout.parameter(Parameter::new("clock").group("clock").sd(CLOCK_SD).of_equipment());
        layout.parameter(Parameter::new("clock_drift").group("clock_drift").sd(DRIFT_SD).of_equipment());
        for name in CLOCKS {
            layout.parameter(Parameter::new(format!("{name}_offset")).sd(CLOCK_SD).steady().of_equipment());
        }
        Self { settings, clock }
    }

    pub(in crate::models) fn declare_columns(settings: &RangeSettings, layout: &mut Layout) {
        range::columns(settings.one_sided).for_each(|column| _ = layout.column(column));
    }

    fn offset(&self, system: usize) -> usize {
        self.clock + 2 + system
    }

    /// The gradient of one system's clock.
    fn terms(&self, heard: &[f64], system: usize) -> impl Iterator<Item = Term> + use<> {
        [(self.clock, 1.0)].into_iter().chain((heard[system] == OTHER).then_some((self.offset(system), 1.0)))
    }

    fn value(&self, parameters: &[f64], heard: &[f64], system: usize) -> f64 {
        self.terms(heard, system).map(|(i, _)| parameters[i]).sum()
    }

    pub(in crate::models) fn advance(
        &self,
        parameters: &mut [f64],
        heard: &[f64],
        dt: f64,
        motion: &mut Motion,
    ) {
        if heard.contains(&FIRST) {
            Dynamics::ConstantVelocity { noise: self.settings.drift_noise }
                .advance(self.clock, parameters, dt, motion);
            motion.noise(self.settings.clock_noise.powi(2) * dt, &[(self.clock, 1.0)]);
            for system in (0..SLOTS).filter(|&system| heard[system] == OTHER) {
                motion.noise(OFFSET_NOISE * OFFSET_NOISE * dt, &[(self.offset(system), 1.0)]);
            }
        }
    }

    /// Starts the clocks that are new in `rows`, and follows jumps of whole milliseconds. Those are
    /// exact, so they cost no precision. Any other large jump lets the clock loose. `point` gives the antenna's predicted place.
    pub(in crate::models) fn meet(
        &self,
        parameters: &mut [f64],
        heard: &mut [f64],
        rows: &[Row],
        point: impl FnOnce() -> Option<Vector3<f64>>,
        motion: &mut Motion,
    ) {
        let satellites = Satellite::all(rows);
        let Some(point) = (!satellites.is_empty()).then(point).flatten() else { return };
        // Each satellite's system, and its range less the distance. Only the clocks change below.
        let excesses: Vec<(usize, f64)> =
            satellites.iter().map(|one| (one.system, one.excess(&point).0)).collect();
        let median = |parameters: &[f64], heard: &[f64], is_chosen: &dyn Fn(usize) -> bool| {
            let chosen = excesses.iter().filter(|&&(system, _)| is_chosen(system));
            let mut misses: Vec<f64> =
                chosen.map(|&(system, excess)| excess - self.value(parameters, heard, system)).collect();
            // Of two, the smaller.
            misses.sort_by(|a, b| a.abs().total_cmp(&b.abs()));
            misses.get(misses.len().checked_sub(1)? / 2).copied()
        };
        let whole = |miss: f64| {
            let count = miss / MILLISECOND;
            if (count - count.round()).abs() < NEARLY_WHOLE { count.round() * MILLISECOND } else { 0.0 }
        };
        parameters[self.clock] +=
            median(parameters, heard, &|system| heard[system] != UNHEARD).map_or(0.0, whole);
        for system in 0..SLOTS {
            let Some(miss) = median(parameters, heard, &|other| other == system) else { continue };
            if !heard.contains(&FIRST) {
                (heard[system], parameters[self.clock]) = (FIRST, miss);
            } else if heard[system] == UNHEARD {
                (heard[system], parameters[self.offset(system)]) = (OTHER, miss);
            } else if heard[system] == OTHER {
                parameters[self.offset(system)] += whole(miss);
            }
        }
        let common = median(parameters, heard, &|_| true).unwrap_or(0.0);
        let shares_it = |&&(system, excess): &&(usize, f64)| {
            (excess - self.value(parameters, heard, system) - common).abs() < common.abs() / 4.0
        };
        if common.abs() > LARGE && excesses.iter().filter(shares_it).count() >= 4.max(3 * excesses.len() / 4)
        {
            motion.noise(common * common, &[(self.clock, 1.0)]);
        }
    }

    /// Adds the row's range. `slopes` turns a gradient to the antenna's Earth-fixed `point` into one to
    /// the parameters.
    pub(in crate::models) fn observe(
        &self,
        row: &Row,
        (parameters, heard): (&[f64], &[f64]),
        point: Option<Vector3<f64>>,
        slopes: impl FnOnce(Vector3<f64>) -> Gradient,
        equations: &mut Equations,
    ) {
        match (Satellite::of(row), point) {
            (Some(Err(reason)), _) => equations.refuse(RANGE, reason),
            (Some(Ok(satellite)), Some(point)) => {
                let (excess, slope) = satellite.excess(&point);
                let mut gradient = slopes(slope);
                gradient.extend(self.terms(heard, satellite.system));
                let sd = row.get(SD).map_or(self.settings.assumed, |sd| sd * self.settings.scale);
                equations.observe(
                    RANGE,
                    excess - self.value(parameters, heard, satellite.system),
                    sd,
                    &gradient,
                );
            }
            _ => {}
        }
    }

    /// Each system's clock goes with the biases. With `in_table`, the first is a quantity as well.
    pub(in crate::models) fn report(
        &self,
        parameters: &[f64],
        heard: &[f64],
        in_table: bool,
        report: &mut Report,
    ) {
        let is_heard = heard.contains(&FIRST);
        if in_table {
            for (name, i) in [("clock", self.clock), ("clock_drift", self.clock + 1)] {
                report.quantity(name, if is_heard { parameters[i] } else { f64::NAN }, &[(i, 1.0)]);
            }
        } else if is_heard {
            report.bias("clock_drift", parameters[self.clock + 1], &[(self.clock + 1, 1.0)]);
        }
        for system in (0..SLOTS).filter(|&system| heard[system] != UNHEARD) {
            let gradient: Gradient = self.terms(heard, system).collect();
            report.bias(CLOCKS[system], self.value(parameters, heard, system), &gradient);
        }
    }
}
