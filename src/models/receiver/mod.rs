//! Observation models for the output of a GNSS receiver: position fixes, velocities and pseudoranges.
//!
//! This module is not a model of its own. The `gnss` and `ins` models call it to turn a receiver's rows
//! into observation equations, and to report a position as latitude, longitude and height.

mod error_split;
pub(crate) mod fix_errors;
pub(super) mod fixes;
pub(crate) mod frame;
pub(super) mod ranges;
pub(super) mod satellites;
pub(super) mod scatter;
pub(super) mod screening;
pub(super) mod settings;
pub(crate) mod systems;
