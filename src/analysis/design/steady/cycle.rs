//! The sequence of epochs that a steady-state study feeds to the filter again and again.
//!
//! Usually these are the epochs of the plan. What a model with a high-rate control input, such as an IMU, can
//! observe depends on its manoeuvres, so its cycle is one lap of the course that the simulator drives.
//!
//! A *plan* lists the observations that are intended, and need not have their values.

use super::figures::CycleFigures;
use crate::analysis::design::values::fit_values;
use crate::analysis::simulate::{Scenario, Simulator};
use crate::base::error::Error;
use crate::base::time::Time;
use crate::estimator::Estimator;
use crate::model::{DynSystem, Dynamics, Epoch, Equations, Motion, NominalState, Row};
use crate::record::Event;
use crate::setup::Setup;

/// The length of one lap. The simulated course has one stop in this time.
const LAP_SECONDS: f64 = 120.0;
/// The longest time between two simulated rows of the control input.
const MAX_CONTROL_STEP_SECONDS: f64 = 0.02;
/// The highest rate of fixes that is accepted for a simulated course.
const MAX_FIX_RATE_HZ: f64 = 100.0;

/// One period of the plan.
pub(super) struct PlanCycle {
    source: CycleSource,
    pub epoch_count: usize,
    /// The duration of the cycle.
    pub seconds: f64,
    /// The rate of the epochs that hold observations.
    pub rate_hz: f64,
}

/// Where the rows of a cycle come from.
enum CycleSource {
    /// The epochs of the plan. Their values stay the same, unless they follow a trajectory.
    Planned(Vec<PlannedEpoch>, Option<Box<Trajectory>>),
    Simulated(Box<Simulator>),
}

/// The rows of a plan that have one time stamp.
struct PlannedEpoch {
    /// The time from the start of the cycle.
    offset_seconds: f64,
    rows: Vec<Row>,
}

/// The motion without noise of a nonlinear model that has its own equations of motion. Such a model does not stay at its
/// start values, and values that did would pull the filter to a wrong point of linearisation.
struct Trajectory {
    state: NominalState,
    /// The time of `state`, in seconds.
    seconds: f64,
    equations: Equations,
}

impl Trajectory {
    /// Returns the trajectory from the `first` epoch of the plan on, if the model needs one.
    fn of(system: &dyn DynSystem, first: &[Row]) -> Option<Box<Self>> {
        let state = system.initialize(&Epoch::new(first, 0.0));
        let has_own_motion =
            state.variables.table().iter().any(|(_, info)| info.dynamics == Dynamics::Custom);
        (has_own_motion && !system.is_linear(&state))
            .then(|| Box::new(Self { state, seconds: 0.0, equations: Equations::default() }))
    }

    /// Moves on to the epoch of `rows` at `seconds`, and gives them the values that fit the state there.
    fn follow(&mut self, system: &dyn DynSystem, rows: &mut [Row], seconds: f64) {
        let dt = seconds - std::mem::replace(&mut self.seconds, seconds);
        system.propagate(&mut self.state, &Epoch::new(rows, dt), &mut Motion::default());
        fit_values(system, &self.state, rows, &mut self.equations);
    }
}

impl PlanCycle {
    /// Builds a cycle from the plan's epochs. They are evenly spaced at `rate_hz` if that is given, or else keep
    /// their own times. Without either, they come once a second.
    pub(super) fn of_rows(setup: &Setup, rows: &[Row], rate_hz: Option<f64>) -> Result<Self, Error> {
        let has_rounds = setup.schema().has_rounds();
        let epochs =
            Vec::from_iter(rows.chunk_by(|a, b| a.time == b.time && (a.time.is_some() || has_rounds)));
        let count = epochs.len();
        let stated_offsets: Option<Vec<f64>> =
            epochs.iter().map(|epoch| epoch[0].time?.since(rows[0].time?)).collect();
        let (rate_hz, offsets) = match stated_offsets {
            // The interval from the last epoch to the next cycle is taken to equal the plan's first interval.
            // Sensors that began together then meet again.
            Some(offsets) if count > 1 && rate_hz.is_none() => {
                (count as f64 / (offsets[count - 1] + offsets[1]), offsets)
            }
            _ => {
                let rate_hz = rate_hz.unwrap_or(1.0);
                (rate_hz, (0..count).map(|k| k as f64 / rate_hz).collect())
            }
        };
        if let Some(k) = (1..count).find(|&k| offsets[k] <= offsets[k - 1]) {
            return Err(Event::row_error(&epochs[k][0], "the times of a plan must rise"));
        }
        let trajectory = Trajectory::of(setup.system(), epochs[0]);
        let planned = offsets.into_iter().zip(epochs);
        let planned =
            planned.map(|(offset_seconds, rows)| PlannedEpoch { offset_seconds, rows: rows.to_vec() });
        let source = CycleSource::Planned(planned.collect(), trajectory);
        Ok(Self { source, epoch_count: count, seconds: count as f64 / rate_hz, rate_hz })
    }

    /// Builds a cycle from the simulator's course, with fixes at `rate_hz`. The plan's `row` gives the standard
    /// deviations of the fixes, and selects any further sensors.
    pub(super) fn on_simulated_course(setup: &Setup, row: &Row, rate_hz: f64) -> Result<Self, Error> {
        if !(1.0 / LAP_SECONDS..=MAX_FIX_RATE_HZ).contains(&rate_hz) {
            return Err(Error::input(format!(
                "an IMU takes from one fix in {LAP_SECONDS} s to {MAX_FIX_RATE_HZ} a second"
            )));
        }
        // The 1e-9 keeps rounding error from adding a step when the quotient is a whole number.
        let steps_per_fix = (1.0 / (rate_hz * MAX_CONTROL_STEP_SECONDS) - 1e-9).ceil();
        let step = 1.0 / (rate_hz * steps_per_fix);
        let mut scenario = Scenario::new(Time::from_seconds(0.0), step).fix_step(1.0 / rate_hz);
        let example = setup.schema().example_cells();
        for (j, column) in setup.columns().iter().enumerate() {
            // The measurements of the example row are simulated anyway, and from better first guesses.
            let is_simulated = column.is_measured() && example.iter().any(|&(other, _)| other == j);
            if let Some(value) = row.get(j).filter(|_| !is_simulated) {
                scenario = scenario.column(column.name(), [value]);
            }
        }
        Ok(Self {
            source: CycleSource::Simulated(Box::new(scenario.simulate(setup)?)),
            epoch_count: (LAP_SECONDS / step).round() as usize,
            seconds: LAP_SECONDS,
            rate_hz,
        })
    }

    /// Feeds repetition `number` of the cycle to `estimator`, and adds its records to `figures` if those are given.
    pub(super) fn run(
        &mut self,
        number: u64,
        setup: &Setup,
        estimator: &mut Estimator,
        mut figures: Option<&mut CycleFigures>,
    ) -> Result<(), Error> {
        for k in 0..self.epoch_count {
            let simulated;
            // On a course, all epochs share the index 0, so each observation gets its worst figures of the lap.
            let (epoch_index, rows) = match &mut self.source {
                CycleSource::Planned(epochs, trajectory) => {
                    let PlannedEpoch { offset_seconds, rows } = &mut epochs[k];
                    let time = Time::from_seconds(number as f64 * self.seconds + *offset_seconds);
                    for row in rows.iter_mut() {
                        row.time = Some(time);
                    }
                    if let Some(trajectory) = trajectory {
                        trajectory.follow(setup.system(), rows, time.seconds());
                    }
                    (k, rows.as_slice())
                }
                CycleSource::Simulated(simulator) => {
                    simulated = simulator.next(|| 0.0)?.row;
                    (0, simulated.as_slice())
                }
            };
            let record = estimator.update(rows)?;
            if let Some(figures) = &mut figures {
                figures.add(setup, record, epoch_index, rows);
            }
        }
        Ok(())
    }
}
