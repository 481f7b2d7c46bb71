//! A whole log as a linear least-squares problem, one epoch at a time.
//!
//! The estimator records a [`LinearizedStep`] for each epoch. The smoother and the batch solver both take the
//! list of them as their input, so they solve exactly the problem that the filter solved.

use std::sync::Arc;

use crate::model::{Equations, Motion};

/// The linearised equations of epoch k. Their unknown xₖ is the error of the epoch's predicted state.
#[derive(Debug, Clone)]
pub(crate) struct LinearizedStep {
    /// The dynamics xₖ = Φ (xₖ₋₁ − shiftₖ₋₁) + noise + jumps. Epochs with equal dynamics share one copy.
    pub motion: Arc<Motion>,
    /// The parameters that jump by an unknown amount before this epoch (a covariance reset).
    pub released: Box<[usize]>,
    /// The observations that were used: residual = H xₖ + noise.
    pub equations: Equations,
    /// The correction that was applied to the linearisation point after the update. Any value gives the same
    /// solution. It has no entries for parameters that a later step adds; such a step lists them in `released`.
    pub shift: Box<[f64]>,
}

impl LinearizedStep {
    /// Returns the prior standard deviations of all parameters: `priors`, then `None` for each parameter that
    /// one of the `steps` adds.
    pub(crate) fn all_priors(priors: &[Option<f64>], steps: &[&Self]) -> Vec<Option<f64>> {
        let parameters = steps.iter().map(|step| step.shift.len()).fold(priors.len(), usize::max);
        (0..parameters).map(|i| priors.get(i).copied().flatten()).collect()
    }

    /// Returns whether the state is the same as in the previous epoch: there are no dynamics and no jumps.
    pub(crate) fn is_still(&self) -> bool {
        self.motion.is_empty() && self.released.is_empty()
    }

    /// Returns `shift`, padded with zeros to a length of `parameters`.
    pub(crate) fn shifts(&self, parameters: usize) -> Vec<f64> {
        (0..parameters).map(|i| self.shift.get(i).copied().unwrap_or(0.0)).collect()
    }
}
