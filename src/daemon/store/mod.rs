//! The SQLite database. One [`Store`] writes it, and any number of [`Database`]s read.

mod failure;
mod history;
mod location;
mod prune;
mod read;
mod rows;
mod scout;
mod write;

pub(super) use history::{Notes, Page};
pub(super) use location::Location;
pub(super) use prune::Retention;
pub(super) use read::Database;
pub(super) use rows::{Batch, Checkpoint, Entry, Found, Id, Segment, Step, Tally};
pub(super) use write::Store;
