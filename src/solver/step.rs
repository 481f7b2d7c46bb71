//! The linear least-squares problem of a whole log.

use std::sync::Arc;

use crate::model::{Equations, Motion};

/// One epoch of the problem. Its unknown xₖ is the error of the state at which the epoch arrived.
#[derive(Debug, Clone)]
pub(crate) struct LinearizedStep {
    /// xₖ = Φ (xₖ₋₁ − shiftₖ₋₁) + noise + jumps. Epochs with equal steps share it.
    pub motion: Arc<Motion>,
    /// The parameters that jump by an unknown amount.
    pub released: Box<[usize]>,
    /// The observations that were used: residual = H xₖ + noise.
    pub equations: Equations,
    /// How far the linearisation point was then moved. Any value gives the same solution.
    /// It ends before the parameters that a later step adds, by releasing them.
    pub shift: Box<[f64]>,
}

impl LinearizedStep {
    /// The model's `priors`, and none for each parameter that some step adds.
    pub(crate) fn all_priors(priors: &[Option<f64>], steps: &[&Self]) -> Vec<Option<f64>> {
        let parameters = steps.iter().map(|step| step.shift.len()).fold(priors.len(), usize::max);
        (0..parameters).map(|i| priors.get(i).copied().flatten()).collect()
    }

    /// Whether its state is the one before it.
    pub(crate) fn is_still(&self) -> bool {
        self.motion.is_empty() && self.released.is_empty()
    }

    /// The shift of each of `parameters`.
    pub(crate) fn shifts(&self, parameters: usize) -> Vec<f64> {
        (0..parameters).map(|i| self.shift.get(i).copied().unwrap_or(0.0)).collect()
    }
}
