//! Distributions, and the critical values that follow from alpha and power.

mod b_method;
pub(crate) mod chi_square;
pub(crate) mod fisher;
mod window;

pub(crate) use b_method::{BMethod, check_alpha};
pub(crate) use window::{SlipTests, WindowLevels};
