//! The SQLite database. One [`Store`] writes it, and any number of [`Database`]s read.

mod failure;
mod history;
mod location;
pub(super) mod past;
mod prune;
mod read;
mod rows;
mod scout;
mod write;

#[cfg(feature = "nats")]
pub(super) use failure::Failure;
pub(super) use history::{Notes, Page};
pub(super) use location::Location;
pub(super) use past::Past;
pub(super) use prune::Retention;
pub(super) use read::Database;
pub(super) use rows::{Batch, Checkpoint, Counters, Entry, Found, Id, Segment, Step, Tally};
pub(super) use write::Store;
