//! Reads the entries that retention will soon delete, to bring them into the operating system's cache.
//!
//! SQLite must read a page in order to delete it, and old pages are no longer cached. Without this read-ahead
//! on a separate thread, a commit would wait for the disk once for each such page.

use std::sync::mpsc::{SyncSender, sync_channel};

use super::DatabaseLocation;
use super::retention::PrunedEntries;

/// How far the prefetcher reads ahead, in commits at the current rate of deletion.
const LEAD_COMMITS: u64 = 32;
/// The number of entries per query. Queries are short, because an open read holds up WAL checkpoints.
const ENTRIES_PER_READ: u64 = 256;

/// The handle of the read-ahead thread, which ends when the handle is dropped.
#[derive(Debug)]
pub(super) struct Prefetcher(SyncSender<PrunedEntries>);

impl Prefetcher {
    /// Starts the thread. All failures are ignored, because they only make commits slower.
    pub(super) fn start(location: DatabaseLocation) -> Self {
        let (sender, deletions) = sync_channel::<PrunedEntries>(1);
        let read_ahead = move || {
            let mut reached = 0;
            for PrunedEntries { oldest, deleted } in deletions {
                let Ok(database) = location.read() else { continue };
                reached = oldest.max(reached);
                while reached < oldest + LEAD_COMMITS * deleted {
                    // Asking for the last byte of each blob makes SQLite read all of its pages.
                    let sql = "SELECT count(substr(records, -1)) FROM entries WHERE id >= ? AND id < ?";
                    let _ = database.first::<(u64,)>(sql, [reached, reached + ENTRIES_PER_READ]);
                    reached += ENTRIES_PER_READ;
                }
            }
        };
        let _ = std::thread::Builder::new().name("read ahead".into()).spawn(read_ahead);
        Self(sender)
    }

    /// Tells the thread what a commit has deleted, without blocking. Small deletions need no read-ahead.
    pub(super) fn prefetch_after(&self, pruned: PrunedEntries) {
        if pruned.deleted >= ENTRIES_PER_READ {
            let _ = self.0.try_send(pruned);
        }
    }
}
