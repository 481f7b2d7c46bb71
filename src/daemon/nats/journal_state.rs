//! What a partition's commits add up to: each stream's last checkpoint, and its entries since.

use std::collections::{BTreeMap, HashMap};
use std::fmt::{self, Display};

use super::commit::{InputPosition, JournalCommit};
use crate::base::error::Error;
use crate::daemon::store::{HistoryEntry, RecoverySource, StoreCounters, StreamCheckpoint};

#[derive(Debug, Default)]
pub(super) struct JournalState {
    /// For messages.
    pub name: String,
    pub covers: InputPosition,
    /// `None` if there is no commit.
    pub counters: Option<StoreCounters>,
    pub outbox: Vec<u8>,
    /// The streams that the last commit counts.
    count: usize,
    layouts: HashMap<u64, Vec<u8>>,
    streams: BTreeMap<u64, (StreamCheckpoint, Vec<HistoryEntry>)>,
}

impl JournalState {
    pub(super) fn add(&mut self, commit: JournalCommit) {
        (self.covers, self.counters, self.outbox) = (commit.covers, Some(commit.counters), commit.outbox);
        self.count = commit.streams;
        self.layouts.extend(commit.models);
        for entry in commit.entries {
            // Without a checkpoint before it, a later one holds it.
            if let Some((_, entries)) = self.streams.get_mut(&entry.stream) {
                entries.push(entry);
            }
        }
        self.streams.extend(commit.checkpoints.into_iter().map(|it| (it.header.id, (it, Vec::new()))));
        commit.removed_streams.iter().for_each(|id| _ = self.streams.remove(id));
    }

    /// Whether it has a commit, and the checkpoint of every stream.
    pub(super) fn is_complete(&self) -> bool {
        self.counters.is_some() && self.streams.len() == self.count
    }
}

impl RecoverySource for JournalState {
    fn for_each_checkpoint(
        &self,
        consume: impl FnMut(&StreamCheckpoint) -> Result<(), Error>,
    ) -> Result<(), Error> {
        self.streams.values().map(|stream| &stream.0).try_for_each(consume)
    }

    fn for_each_uncovered_entry(
        &self,
        wanted: impl Fn(u64, u64) -> bool,
        consume: impl FnMut(&HistoryEntry) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let entries = self.streams.values().flat_map(|stream| &stream.1);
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
