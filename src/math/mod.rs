//! Numerical building blocks that know nothing of models: SIMD arithmetic, sparse factorisations,
//! differential equations, probability distributions and whitened residuals.

pub(crate) mod ode;
pub(crate) mod simd;
pub(crate) mod sparse;
pub(crate) mod stats;
mod whitened;

pub(crate) use whitened::WhitenedResiduals;
