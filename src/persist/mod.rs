//! Stored formats: checkpoints, and what the daemon writes to its database and to the broker.
//!
//! Every blob is wrapped in an [`envelope`], which holds a format version and a checksum. The lower layers
//! know nothing of these formats: all conversions to and from their types are in this folder.

pub(crate) mod codec;
pub(crate) mod envelope;
#[allow(
    dead_code,
    unused_imports,
    reason = "only its tests use it while checkpoints are written as version 1"
)]
mod v1;
