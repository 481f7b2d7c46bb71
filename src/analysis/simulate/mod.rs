//! Simulates logs that follow a model, together with their true states.
//!
//! The simulator uses the same interface as the filter, so it works for any model with observation equations.
//! In each epoch it propagates a true state, adds process noise and the planted faults, and then solves for the
//! observed `values` whose residuals equal drawn observation errors.

mod fault;
mod scenario;
mod values;

use std::fmt;
use std::sync::Arc;

use crate::base::error::Error;
use crate::base::time::Time;
use crate::model::{
    ColumnRole, DynSystem, Epoch, Motion, NoisePurpose, NominalState, Outputs, Row, RowSource,
    SimulationStep, SlipTarget, VariableResets,
};
use crate::setup::Setup;
pub use fault::Fault;
use fault::PlantedFault;
pub use scenario::Scenario;
use scenario::SimulatedColumn;

/// The longest time between two rows of a high-rate control input.
const MAX_CONTROL_STEP_SECONDS: f64 = 0.2;

/// Draws the epochs of a simulated log, one after another. [`Scenario::simulate`] creates it.
///
/// It works for model files and for models written in Rust. Each epoch has at most one row.
///
/// ```
/// use seqadj::{Fault, Scenario, Setup, Time};
///
/// let jump = Fault::Slip { id: "east".into(), size: 5.0, time: Time::from_seconds(1.0) };
/// let mut simulator = Scenario::new(Time::from_seconds(0.0), 1.0).fault(jump).simulate(&Setup::preset("static")?)?;
/// let no_noise = || 0.0;
/// assert_eq!(simulator.next(no_noise)?.row.unwrap().value("east"), Some(0.0));
/// assert_eq!(simulator.next(no_noise)?.row.unwrap().value("east"), Some(5.0));
/// # Ok::<(), seqadj::Error>(())
/// ```
pub struct Simulator {
    /// The model, with its noise as stated.
    system: Arc<dyn DynSystem>,
    start: Time,
    step_seconds: f64,
    /// The number of epochs from one with observations to the next. It is 1 without a high-rate control input.
    epochs_per_observation: u64,
    /// Whether the model has a high-rate control input, and so chooses the true motion itself.
    has_control_input: bool,
    /// The number of epochs drawn so far.
    epochs: u64,
    /// The seconds from the previous epoch to the latest.
    dt: f64,
    /// The latest row. Its observed values are the first guesses for the next.
    row: Row,
    /// The columns of known inputs and of labels, with the cells that the epochs take in turn.
    inputs: Vec<(usize, SimulatedColumn)>,
    faults: Vec<PlantedFault>,
    /// The true state.
    state: NominalState,
    /// A buffer for the true outputs.
    outputs: Outputs,
}

/// One simulated epoch.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Sample {
    /// The time of the epoch.
    pub time: Time,
    /// The simulated row, or `None` during a gap.
    pub row: Option<Row>,
    /// The true value of each quantity that the model reports.
    pub truth: Vec<(Arc<str>, f64)>,
}

/// What the planted faults do to one epoch, apart from moving its state.
struct EpochFaults {
    /// The bias of the observation in each column.
    biases: Vec<f64>,
    is_in_gap: bool,
    is_in_outage: bool,
}

impl Simulator {
    fn new(setup: &Setup, scenario: &Scenario) -> Result<Self, Error> {
        let &Scenario { start, step, fix_step, .. } = scenario;
        if !(1e-6..1e12).contains(&step) {
            return Err(Error::input(format!("the step must be from 1e-6 to 1e12 seconds, not {step}")));
        }
        if setup.has_control_input() && !(step <= MAX_CONTROL_STEP_SECONDS && fix_step >= step) {
            return Err(Error::input(format!(
                "an IMU's step must be at most {MAX_CONTROL_STEP_SECONDS} s and at most that of its fixes, {fix_step} s, not {step}"
            )));
        }
        let needs_solving = setup.columns().iter().any(|column| {
            column.is_in_conditions
                || matches!(column.role, ColumnRole::Constraint | ColumnRole::ObservationType)
        });
        if needs_solving {
            return Err(Error::model(
                "only observation equations can be simulated: no conditions, constraints or networks".into(),
            ));
        }
        let columns = scenario.columns(setup)?;
        let places = columns.iter().enumerate().map(|(j, column)| column.as_ref().map(|_| j)).collect();
        let mut row = Row::empty(&RowSource::new("".into(), setup.shared_columns().clone(), places), 0);
        for (j, column) in columns.iter().enumerate() {
            if let Some(column) = column {
                column.write(0, &mut row, j);
            }
        }
        // This state only names the variables. The first epoch initialises the state again, with its time.
        let system = setup.stated_system(NoisePurpose::Simulation);
        let state = system.initialize(&Epoch::new(std::slice::from_ref(&row), 0.0));
        let plant = |fault: &Fault| fault.plant(start, state.variables.table(), setup.columns(), &columns);
        let faults = scenario.faults.iter().map(plant).collect::<Result<_, _>>()?;
        let inputs = columns.into_iter().enumerate().filter(|&(j, _)| !setup.columns()[j].is_observed());
        Ok(Self {
            system,
            start,
            step_seconds: step,
            epochs_per_observation: if setup.has_control_input() {
                (fix_step / step).round() as u64
            } else {
                1
            },
            has_control_input: setup.has_control_input(),
            epochs: 0,
            dt: 0.0,
            row,
            inputs: inputs.filter_map(|(j, column)| Some((j, column?))).collect(),
            faults,
            state,
            outputs: Outputs::default(),
        })
    }

    /// Draws the next epoch. `normal` must return independent standard normal numbers.
    ///
    /// Faults use none of these numbers, so the same numbers give the same noise with and without faults.
    pub fn next(&mut self, mut normal: impl FnMut() -> f64) -> Result<Sample, Error> {
        let time = self.start.plus(self.epochs as f64 * self.step_seconds);
        let time =
            time.ok_or_else(|| Error::input("the log would run past the last time that can be told".into()))?;
        let refuse = |cause: String| Error::input(format!("cannot simulate time {time}: {cause}"));
        let dt = self.row.time.replace(time).and_then(|last| time.since(last));
        self.dt = dt.unwrap_or(0.0);
        self.row.clear_labels();
        for (j, input) in &self.inputs {
            input.write(self.epochs, &mut self.row, *j);
        }
        let is_observed = self.epochs.is_multiple_of(self.epochs_per_observation);
        let mut change = self.advance(dt.is_none(), &mut normal).map_err(refuse)?;
        self.epochs += 1;
        let faults = self.apply_faults(time, is_observed, &mut change);
        self.system.retract(&mut self.state, &change);
        if is_observed {
            self.draw_observations(&faults.biases, normal).map_err(refuse)?;
        }
        let row = if faults.is_in_gap {
            None
        } else if is_observed && !faults.is_in_outage {
            Some(self.row.clone())
        } else {
            self.control_row()
        };

        self.system.outputs(&self.state, &mut self.outputs);
        let truth =
            self.outputs.iter().map(|(quantity, _)| (quantity.name.clone(), quantity.value)).collect();
        Ok(Sample { time, row, truth })
    }

    /// Initialises the true state, or moves it to the time of the row.
    /// Returns the drawn error of the prior or the process noise, which is still to be applied to the state.
    fn advance(&mut self, is_first: bool, mut normal: impl FnMut() -> f64) -> Result<Vec<f64>, String> {
        if is_first {
            self.state = self.system.initialize(&Epoch::new(std::slice::from_ref(&self.row), 0.0));
        }
        let mut change = vec![0.0; self.state.variables.len()];
        if let Some(control) = self.system.control().filter(|_| self.has_control_input) {
            // The model chooses the true motion itself, and writes the noisy control input into the row.
            let elapsed = self.epochs as f64 * self.step_seconds;
            let mut step =
                SimulationStep { elapsed, dt: self.step_seconds, row: &mut self.row, normal: &mut normal };
            if !control.simulate(&mut self.state, &mut step) {
                return Err("the model's preprocessor does not simulate its control input".into());
            }
        } else if is_first {
            for (variable, info) in self.state.variables.table().iter() {
                change[variable] = info.prior_sd.map_or(0.0, |sd| sd * normal());
            }
        } else {
            let mut motion = Motion::default();
            self.system.propagate(
                &mut self.state,
                &Epoch::new(std::slice::from_ref(&self.row), self.dt),
                &mut motion,
            );
            if !motion.fits(change.len()) {
                return Err(format!(
                    "the model cannot carry its state over a step of {:?} s, because the numbers overflow or its equations of motion cannot be solved there",
                    self.dt
                ));
            }
            for (variance, direction) in motion.noises() {
                let noise = variance.sqrt() * normal();
                for &(variable, coefficient) in direction {
                    change[variable] += noise * coefficient;
                }
            }
        }
        if !is_first {
            // A variable that the model adds or resets gets a true value that is drawn from its prior.
            let mut resets = VariableResets::new();
            let epoch = Epoch::new(std::slice::from_ref(&self.row), self.dt);
            self.system.restructure(&mut self.state, &epoch, &mut resets);
            change.resize(self.state.variables.len(), 0.0);
            for (variable, prior_sd) in resets {
                let exists = self.state.variables.table().get(variable).is_some();
                change[variable] = prior_sd.filter(|_| exists).map_or(0.0, |sd| sd * normal());
            }
        }
        Ok(change)
    }

    /// Adds the jumps of the faults that have begun by `time` to `change`, and returns their other effects.
    fn apply_faults(&mut self, time: Time, is_observed: bool, change: &mut [f64]) -> EpochFaults {
        let biases = vec![0.0; self.row.columns().len()];
        let mut effects = EpochFaults { biases, is_in_gap: false, is_in_outage: false };
        for PlantedFault { fault, target, last_size } in &mut self.faults {
            let Some(elapsed) = time.since(fault.time()).filter(|&elapsed| elapsed >= 0.0) else { continue };
            let size = fault.size(elapsed, last_size.is_none());
            match (&*target, &*fault) {
                (Some(SlipTarget::Jump(key)), _) => {
                    if let Some(variable) = self.state.variables.table().find(key) {
                        change[variable] += size - last_size.unwrap_or(0.0);
                        *last_size = Some(size);
                    }
                }
                // An outlier waits for the first epoch that holds its observation.
                (Some(SlipTarget::Bias(channel)), _)
                    if is_observed && channel.contains(&self.row, channel.column) =>
                {
                    effects.biases[channel.column] += size;
                    *last_size = Some(size);
                }
                (_, Fault::Gap { end, .. }) => effects.is_in_gap |= end.since(time) > Some(0.0),
                (_, Fault::Outage { end, .. }) => effects.is_in_outage |= end.since(time) > Some(0.0),
                _ => {}
            }
        }
        effects
    }

    /// Returns the latest row with only its control inputs, or `None` if it has none.
    fn control_row(&self) -> Option<Row> {
        let columns = self.row.columns();
        let present = || (0..columns.len()).filter(|&j| self.row.has_column(j));
        let is_control = |j: usize| columns[j].role == ColumnRole::ControlInput;
        if !present().any(is_control) {
            return None;
        }
        let mut row = self.row.clone();
        row.clear_labels();
        for j in present().filter(|&j| !is_control(j)) {
            row.set(j, None);
        }
        Some(row)
    }
}

impl fmt::Debug for Simulator {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Simulator").field("row", &self.row).finish_non_exhaustive()
    }
}
