//! The reader of version-1 checkpoints.
//!
//! Version 1 is the positional encoding ([`codec`](super::codec)) of the estimator's structs as the first
//! release laid them out. The structs in [`format`] are frozen copies of those field lists. They must never
//! change, and they depend on no type of the estimator or of a model.

pub(super) mod format;
#[cfg(test)]
mod tests;
