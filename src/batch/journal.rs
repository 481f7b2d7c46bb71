//! The linear least-squares problem of a whole log.

use std::sync::Arc;

use crate::equation::{Equations, Motion};

/// One epoch of the problem. Its unknown xₖ is the error of the state at which the epoch arrived.
#[derive(Debug, Clone)]
pub(crate) struct Step {
    /// xₖ = Φ (xₖ₋₁ − shiftₖ₋₁) + noise + jumps. Epochs with equal steps share it.
    pub motion: Arc<Motion>,
    /// The parameters that jump by an unknown amount.
    pub released: Box<[usize]>,
    /// The observations that were used: residual = H xₖ + noise.
    pub equations: Equations,
    /// How far the linearisation point was then moved. Any value gives the same solution.
    pub shift: Box<[f64]>,
}
