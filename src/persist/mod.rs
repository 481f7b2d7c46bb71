//! Stored formats.

pub(crate) mod codec;
