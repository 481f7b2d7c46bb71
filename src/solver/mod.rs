//! Solvers for linearised equations: the recursive filter with its smoother, and the batch solver that
//! verifies them. The two share no algebra, so that an error in one cannot hide in the other.

pub(crate) mod batch;
pub(crate) mod filter;
mod step;

pub(crate) use step::LinearizedStep;
