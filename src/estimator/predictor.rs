//! The output predictor, which gives a record to each time stamp between two epochs.
//!
//! It integrates the control samples through a copy of the last estimate. The filter does not run, so the
//! standard deviations stay those of the last epoch.

use super::scheduler::ControlInput;
use crate::model::{DynControl, NominalState, PredictedOutputs};
use crate::record::Record;

/// A copy of the estimate that follows the control input between epochs.
#[derive(Debug, Clone, Default)]
pub(super) struct OutputPredictor {
    state: NominalState,
    /// Whether the copy began as the filter's nominal state, with no correction still held in the filter.
    began_at_nominal: bool,
    /// The leading output values at the latest time stamp.
    values: Vec<f64>,
}

impl OutputPredictor {
    /// Starts from the `estimate` of an epoch.
    pub(super) fn begin(&mut self, estimate: &NominalState, is_nominal: bool) {
        self.state.clone_from(estimate);
        self.began_at_nominal = is_nominal;
    }

    /// Returns the integrated state if the next time update can use it, and so need not integrate again.
    pub(super) fn integrated(&self) -> Option<&NominalState> {
        self.began_at_nominal.then_some(&self.state)
    }

    /// Integrates the sample of `input` at this position.
    pub(super) fn integrate(&mut self, control: &dyn DynControl, input: &ControlInput, position: usize) {
        control.integrate(&mut self.state, &input.samples, position..position + 1);
    }

    /// Computes the leading outputs of the integrated state. `is_determined` answers for an output's position.
    pub(super) fn outputs(
        &mut self,
        control: &dyn DynControl,
        is_determined: &dyn Fn(usize) -> bool,
    ) -> &[f64] {
        control.predict_outputs(&self.state, &mut PredictedOutputs::new(&mut self.values, is_determined));
        &self.values
    }
}

/// Gives the leading estimates of `record` these values. Their standard deviations stay, and an estimate
/// without one stays undetermined.
pub(super) fn set_predicted_values(values: &[f64], record: &mut Record) {
    for (estimate, &value) in record.estimates.iter_mut().zip(values) {
        estimate.value = (estimate.sd.is_some() && value.is_finite()).then_some(value);
    }
}
