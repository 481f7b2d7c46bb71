//! Probability distributions, and the critical values of the statistical tests.
//!
//! Throughout, `alpha` is the probability of a false alarm, `power` is the probability of detecting a fault
//! of the minimal detectable size, and `dof` is a number of degrees of freedom.

mod b_method;
pub(crate) mod chi_square;
pub(crate) mod fisher;
mod window;

pub(crate) use b_method::{BMethod, check_alpha};
pub(crate) use window::{SlipTestFamily, WindowCriticalValues};
