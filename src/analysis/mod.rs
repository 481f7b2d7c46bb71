//! Work on a whole log or plan at once: batch adjustment, design studies, noise tuning and simulation.
//!
//! Each of these takes a `Setup` and returns typed results, which `render` and `report` present.

pub(crate) mod adjust;
pub(crate) mod design;
pub(crate) mod simulate;
pub(crate) mod tune;
