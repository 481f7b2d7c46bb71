//! High-rate control inputs, such as the rows of an inertial measurement unit.
//!
//! Such rows come far too often for each to be an epoch of the filter. A [`Preprocessor`] sees every time
//! stamp once, turns its rows into a sample, and decides whether the time is an epoch. Between epochs, only
//! the nominal state is integrated. The samples are logged with their epoch, so an epoch can be run again
//! without the preprocessor.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::{Epoch, Outputs, Row, Storable, System, Variables};

/// The work that the estimator does for the rows of one time stamp.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum StepKind {
    /// Only the nominal state is integrated. The record repeats the last standard deviations.
    Propagate,
    /// The filter runs, but the slip window (the recent epochs that are searched for lasting faults) counts this
    /// *minor* epoch together with the one before. This kind suits a covariance update, and observations of an
    /// auxiliary sensor.
    Covariance,
    /// The filter runs, and this *major* epoch counts in the slip window.
    #[default]
    Measurement,
}

/// The per-stream front end of a model with a high-rate control input.
///
/// The preprocessor knows nothing of the estimate. Its fields are stored in checkpoints and are kept when
/// the model changes, so settings belong in the system `S` and not here.
pub trait Preprocessor<S: System>: Storable {
    /// The control input from one time stamp to the next.
    type Sample: Storable;

    /// Turns the rows of one time stamp into a sample. [`Epoch::dt`] is the time since the previous stamp.
    fn process(
        &mut self,
        system: &S,
        rows: &Epoch<'_>,
        notices: &mut InputNotices,
    ) -> (Self::Sample, StepKind);

    /// Moves the nominal state through one sample. The estimator integrates all samples of an epoch, and
    /// then calls [`System::propagate`] for the transition matrix and the process noise of the whole step.
    fn integrate(system: &S, state: &mut S::State, variables: &mut Variables, sample: &Self::Sample);

    /// Called with the last sample of each epoch, to which the preprocessor may attach statistics.
    fn finish_epoch(&self, _last: &mut Self::Sample) {}

    /// Pushes the values of the leading outputs at a time between two epochs. Outputs that are not pushed
    /// keep their values. By default, all outputs are computed, which is correct but not the fastest way.
    fn predict_outputs(
        system: &S,
        state: &S::State,
        variables: &Variables,
        predicted: &mut PredictedOutputs<'_>,
    ) {
        let mut outputs = Outputs::default();
        system.outputs(state, variables, &mut outputs);
        for (quantity, _) in outputs.iter() {
            predicted.push(quantity.value);
        }
    }

    /// Returns whether the input shows that the state is changing. A sensor that repeats its values
    /// meanwhile is then known to be stuck.
    fn senses_motion(&self) -> bool {
        false
    }

    /// Returns whether the last time stamp lay between two regular rows of the control input. Writers that
    /// print at the rate of the control input skip such a time.
    fn is_between_samples(&self) -> bool {
        false
    }

    /// Moves a simulated true state forward by one step, and writes the control input that causes this
    /// motion into the step's row. Returns `false` if the model cannot be simulated, which is the default.
    fn simulate(
        _system: &S,
        _state: &mut S::State,
        _variables: &mut Variables,
        _step: &mut SimulationStep<'_>,
    ) -> bool {
        false
    }
}

/// The [`System::Preprocessor`] of a model without a high-rate input. No value of this type exists.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub enum NoPreprocessor {}

impl<S: System> Preprocessor<S> for NoPreprocessor {
    type Sample = ();

    fn process(&mut self, _: &S, _: &Epoch<'_>, _: &mut InputNotices) -> ((), StepKind) {
        match *self {}
    }

    fn integrate(_: &S, _: &mut S::State, _: &mut Variables, (): &()) {}
}

/// Collects the faults that a [`Preprocessor`] finds in its input. They become events and counts.
#[derive(Debug, Clone, Default)]
pub struct InputNotices(pub(crate) Vec<InputNotice>);

/// One entry of [`InputNotices`].
#[derive(Debug, Clone)]
pub(crate) enum InputNotice {
    BadRow { row: usize, message: String },
    Gap { sensor: String, message: String },
    Silent { sensor: String, message: String },
    RepeatedValues,
    UnusedRow,
}

impl InputNotices {
    /// Reports that the row with this index cannot be used, or is doubtful.
    pub fn bad_row(&mut self, row: usize, message: impl Into<String>) {
        self.0.push(InputNotice::BadRow { row, message: message.into() });
    }

    /// Reports that a sensor has resumed after a pause.
    pub fn gap(&mut self, sensor: &str, message: impl Into<String>) {
        self.0.push(InputNotice::Gap { sensor: sensor.into(), message: message.into() });
    }

    /// Reports that a sensor or an input has had no value for too long.
    pub fn silent(&mut self, sensor: &str, message: impl Into<String>) {
        self.0.push(InputNotice::Silent { sensor: sensor.into(), message: message.into() });
    }

    /// Counts a row of the control input that has the same values as the row before.
    pub fn repeated_values(&mut self) {
        self.0.push(InputNotice::RepeatedValues);
    }

    /// Counts a row of the control input that is left out for a cause which has already been reported.
    pub fn unused_row(&mut self) {
        self.0.push(InputNotice::UnusedRow);
    }
}

/// Receives the values of the outputs at a time between two epochs.
pub struct PredictedOutputs<'a> {
    values: &'a mut Vec<f64>,
    is_determined: &'a dyn Fn(usize) -> bool,
}

impl<'a> PredictedOutputs<'a> {
    /// Empties `values` and collects the outputs there. `is_determined` answers for an output's position.
    pub fn new(values: &'a mut Vec<f64>, is_determined: &'a dyn Fn(usize) -> bool) -> Self {
        values.clear();
        Self { values, is_determined }
    }

    /// Sets the value of the next output. NaN means that the value cannot be predicted.
    #[inline]
    pub fn push(&mut self, value: f64) {
        self.values.push(value);
    }

    /// Returns whether the output at this position was determined in the last epoch.
    pub fn was_determined(&self, position: usize) -> bool {
        (self.is_determined)(position)
    }
}

impl fmt::Debug for PredictedOutputs<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_tuple("PredictedOutputs").field(&self.values).finish()
    }
}

/// One step of a simulation, for [`Preprocessor::simulate`].
#[non_exhaustive]
pub struct SimulationStep<'a> {
    /// The seconds from the start of the simulated log to the end of this step. In the first step it is
    /// zero, and the model draws whatever the initial state leaves open.
    pub elapsed: f64,
    /// The seconds between two rows.
    pub dt: f64,
    /// The row that receives the control input.
    pub row: &'a mut Row,
    /// Draws independent standard normal numbers.
    pub normal: &'a mut dyn FnMut() -> f64,
}

impl fmt::Debug for SimulationStep<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("SimulationStep").field("elapsed", &self.elapsed).finish_non_exhaustive()
    }
}
