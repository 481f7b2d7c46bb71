//! Monitors watch the sensors or the estimate from epoch to epoch. Unlike detectors, they propose no corrections.

pub(crate) mod limits;
pub(crate) mod protection;
pub(crate) mod residuals;
pub(crate) mod sensors;
pub(crate) mod stuck;
