//! Work on a whole log or plan: batch adjustment, design studies, noise tuning and simulation.

pub(crate) mod adjust;
pub(crate) mod design;
pub(crate) mod simulate;
pub(crate) mod tune;
