//! The state that results from applying a partition's commits in order.
//!
//! A worker builds it from the journal when it takes over a partition, and recovery then restores the streams
//! from it. It keeps only each stream's latest checkpoint and the entries after that.

use std::collections::{BTreeMap, HashMap};
use std::fmt::{self, Display};

use super::commit::{InputPosition, JournalCommit};
use crate::base::error::Error;
use crate::daemon::store::{HistoryEntry, RecoverySource, StoreCounters, StreamCheckpoint};

/// The accumulated content of a partition's journal.
#[derive(Debug, Default)]
pub(super) struct JournalState {
    /// The journal's name, for error messages.
    pub name: String,
    /// The input position of the last commit.
    pub covers: InputPosition,
    /// The counters of the last commit, or `None` if there is no commit.
    pub counters: Option<StoreCounters>,
    /// The encoded results of the last commit, which may not all have been published.
    pub outbox: Vec<u8>,
    /// The number of streams that should exist, according to the last commit.
    count: usize,
    /// The encoded model layouts (column names and ordering rules), by id.
    layouts: HashMap<u64, Vec<u8>>,
    /// The streams, by id.
    streams: BTreeMap<u64, JournaledStream>,
}

/// One stream's latest checkpoint, and the entries that were committed after it.
#[derive(Debug)]
struct JournaledStream {
    checkpoint: StreamCheckpoint,
    entries: Vec<HistoryEntry>,
}

impl JournalState {
    /// Applies the next commit.
    pub(super) fn add(&mut self, commit: JournalCommit) {
        self.covers = commit.covers;
        self.counters = Some(commit.counters);
        self.outbox = commit.outbox;
        self.count = commit.streams;
        self.layouts.extend(commit.models);
        for entry in commit.entries {
            // An entry of an unknown stream can be skipped: its earlier checkpoint has been trimmed or the
            // stream is new, and in both cases a later checkpoint includes the entry.
            if let Some(stream) = self.streams.get_mut(&entry.stream) {
                stream.entries.push(entry);
            }
        }
        // A checkpoint includes the entries of its own commit, so it replaces those too.
        for checkpoint in commit.checkpoints {
            self.streams.insert(checkpoint.header.id, JournaledStream { checkpoint, entries: Vec::new() });
        }
        for id in &commit.removed_streams {
            self.streams.remove(id);
        }
    }

    /// Returns whether there is at least one commit, and a checkpoint for every stream.
    pub(super) fn is_complete(&self) -> bool {
        self.counters.is_some() && self.streams.len() == self.count
    }
}

impl RecoverySource for JournalState {
    fn for_each_checkpoint(
        &self,
        consume: impl FnMut(&StreamCheckpoint) -> Result<(), Error>,
    ) -> Result<(), Error> {
        self.streams.values().map(|stream| &stream.checkpoint).try_for_each(consume)
    }

    fn for_each_uncovered_entry(
        &self,
        wanted: impl Fn(u64, u64) -> bool,
        consume: impl FnMut(&HistoryEntry) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let entries = self.streams.values().flat_map(|stream| &stream.entries);
        entries.filter(|entry| wanted(entry.stream, entry.id)).try_for_each(consume)
    }

    fn layout(&self, id: u64) -> Result<Vec<u8>, Error> {
        Ok(self.layouts.get(&id).cloned().unwrap_or_default())
    }

    fn corruption_error(&self, what: impl Display, error: &Error) -> Error {
        Error::storage(format!("{self}: {what}: {error}. It is left as it is"))
    }
}

impl Display for JournalState {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.name)
    }
}
