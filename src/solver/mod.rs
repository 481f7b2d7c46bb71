//! Solvers for linearised equations: the recursive filter with its smoother, and the batch solver that
//! verifies them. The two share no algebra, so that an error in one cannot hide in the other.
//!
//! In this module, a *parameter* is one entry of the state, which the rest of the crate calls a variable. A
//! quantity is *determined* if the priors and the observations so far give it a finite variance. To *release* a
//! parameter is to make its variance infinite (a covariance reset).

pub(crate) mod batch;
pub(crate) mod filter;
mod step;

pub(crate) use step::LinearizedStep;
