//! The daemon's SQLite database, which holds input, results, checkpoints and alarms.
//!
//! One [`DatabaseWriter`] commits a [`CommitBatch`] per cycle, in one transaction. The database is in WAL
//! (write-ahead log) mode, so any number of [`Database`] connections can read at the same time. `schema.sql`
//! defines the tables, and the module `tables` explains them.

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
    CommitBatch, HistoryEntry, HistorySegment, IdCounter, IndexedEntry, MatchedSegment, SinkProgress,
    StoreCounters, StreamCheckpoint, StreamHeader, StreamStep,
};
pub(super) use write::DatabaseWriter;
