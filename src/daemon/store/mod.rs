//! The SQLite database. One [`Store`] writes it, and any number of [`Database`]s read.

mod failure;
mod history;
mod location;
mod prefetch;
mod read;
pub(super) mod recovery_source;
mod retention;
mod tables;
mod write;

#[cfg(feature = "nats")]
pub(super) use failure::StorageFailure;
pub(super) use history::{EventTable, PageRequest};
pub(super) use location::DatabaseLocation;
pub(super) use read::Database;
pub(super) use recovery_source::RecoverySource;
pub(super) use retention::RetentionLimits;
pub(super) use tables::{
    CommitBatch, HistoryEntry, HistorySegment, IdCounter, MatchedSegment, StoreCounters, StreamCheckpoint,
    StreamHeader, StreamStep,
};
pub(super) use write::DatabaseWriter;
