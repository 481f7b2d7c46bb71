//! Reads the entries that will soon be deleted. To delete a page SQLite must read it, and old ones
//! have left the system's cache: a commit that fetched them itself would wait for the disk once for each.

use std::sync::mpsc::{SyncSender, sync_channel};

use super::DatabaseLocation;

/// In commits.
const LEAD_COMMITS: u64 = 32;
/// The entries in one read, which keeps the log from being folded in for as long as it lasts.
const ENTRIES_PER_READ: u64 = 256;

/// Its thread ends when it is dropped. Without the thread, commits are only slower.
#[derive(Debug)]
pub(super) struct Prefetcher(SyncSender<(u64, u64)>);

impl Prefetcher {
    pub(super) fn start(location: DatabaseLocation) -> Self {
        let (sender, deletions) = sync_channel::<(u64, u64)>(1);
        let read_ahead = move || {
            let mut reached = 0;
            for (oldest, deleted) in deletions {
                let Ok(database) = location.read() else { continue };
                reached = oldest.max(reached);
                while reached < oldest + LEAD_COMMITS * deleted {
                    let sql = "SELECT count(substr(records, -1)) FROM entries WHERE id >= ? AND id < ?";
                    let _ = database.first::<(u64,)>(sql, [reached, reached + ENTRIES_PER_READ]);
                    reached += ENTRIES_PER_READ;
                }
            }
        };
        let _ = std::thread::Builder::new().name("read ahead".into()).spawn(read_ahead);
        Self(sender)
    }

    /// After a commit that has `deleted` so many entries before the `oldest`. A few are not worth it.
    pub(super) fn prefetch_after(&self, (oldest, deleted): (u64, u64)) {
        if deleted >= ENTRIES_PER_READ {
            let _ = self.0.try_send((oldest, deleted));
        }
    }
}
