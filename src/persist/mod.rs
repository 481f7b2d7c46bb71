//! Stored formats: checkpoints, and what the daemon writes to its database and to the broker.
//!
//! The lower layers know nothing of these formats: all conversions to and from their types are in this folder.
//!
//! | Module | Job |
//! |---|---|
//! | [`envelope`] | The version byte and the checksum around every blob |
//! | [`codec`] | The positional encoding of rows, records, events and the daemon's own blobs |
//! | `checkpoint` | `save` and `restore` for estimators, engines and the daemon's streams |
//! | `fingerprint` | The hashes that tie a checkpoint to its model |
//! | `v2` | The current checkpoint format, and its conversion to and from the running estimator |
//! | `v1` | The reader of the first checkpoint format, which converts it to the current one |

mod checkpoint;
pub(crate) mod codec;
pub(crate) mod envelope;
mod fingerprint;
mod v1;
mod v2;

#[cfg(feature = "daemon")]
pub(crate) use fingerprint::ModelFingerprint;
