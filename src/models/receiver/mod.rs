//! What a GNSS receiver gives, for the kinds that read one: fixes and pseudoranges.

pub(super) mod fixes;
pub(super) mod frame;
pub(super) mod ranges;
mod satellites;
pub(super) mod settings;
