//! Enforces the limits on the age and size of the history.
//!
//! Each commit deletes a bounded amount of the oldest data, so that no commit is slow. SQLite reuses the
//! freed pages, so the file stops growing without a `VACUUM`. Entries that recovery needs are never deleted.

use std::time::Duration;

use rusqlite::{Connection, OptionalExtension, params};

use super::tables::CommitBatch;
use crate::daemon::clock::{self, UnixMillis};

/// A commit may delete twice as many rows of a table as it adds, plus this many, so that deletion catches up.
const EXTRA_DELETED_ROWS: u64 = 500;
/// The number of most recent alarms that are protected from expiry while a sink has not received them.
const MAX_UNDELIVERED_ALARMS: u64 = 100_000;

/// The maximum age and total size of the stored history.
#[derive(Debug, Clone, Copy)]
pub(in crate::daemon) struct RetentionLimits {
    pub age: Duration,
    pub bytes: u64,
}

/// What one commit has deleted from the table `entries`.
#[derive(Debug, Clone, Copy)]
pub(super) struct PrunedEntries {
    /// The id of the oldest entry that remains.
    pub oldest: u64,
    /// The number of entries that were deleted.
    pub deleted: u64,
}

/// The id and the commit time of a table's oldest row.
struct OldestRow {
    id: u64,
    stored: UnixMillis,
}

/// Returns the bytes in use in the database, not counting free pages.
pub(super) fn size(connection: &Connection) -> rusqlite::Result<u64> {
    let pragma = |sql: &str| connection.prepare_cached(sql)?.query_one([], |row| row.get::<_, u64>(0));
    Ok((pragma("PRAGMA page_count")? - pragma("PRAGMA freelist_count")?) * pragma("PRAGMA page_size")?)
}

/// Returns a table's oldest row, or `None` if the table is empty.
fn oldest(connection: &Connection, table: &str) -> rusqlite::Result<Option<OldestRow>> {
    let sql = format!("SELECT id, stored FROM {table} ORDER BY id LIMIT 1");
    connection
        .prepare_cached(&sql)?
        .query_one([], |row| Ok(OldestRow { id: row.get(0)?, stored: row.get(1)? }))
        .optional()
}

impl RetentionLimits {
    /// Deletes some of the history that exceeds the limits. Call this in the batch's transaction before
    /// writing the batch, which then reuses the freed pages. If the database `is_persistent`, the entries
    /// that no checkpoint covers are kept.
    pub(super) fn prune(
        &self,
        connection: &Connection,
        batch: &CommitBatch,
        is_persistent: bool,
    ) -> rusqlite::Result<PrunedEntries> {
        let needed =
            if is_persistent { batch.counters.first_uncovered_entry } else { batch.counters.entry + 1 };
        let max_deleted = EXTRA_DELETED_ROWS + 2 * batch.entries.len().max(batch.notifications.len()) as u64;
        let expired = batch.now.saturating_sub(clock::millis(self.age));
        // Deletes the rows with ids from `first` up to `end` (exclusive) that were stored `before` a time.
        let delete = |table: &str, first: u64, end: u64, before: UnixMillis| {
            let sql = format!("DELETE FROM {table} WHERE id < ? AND stored < ?");
            connection.prepare_cached(&sql)?.execute(params![end.min(first + max_deleted), before])
        };
        let first_entry = || {
            let next = OldestRow { id: batch.counters.entry + 1, stored: UnixMillis::MAX };
            oldest(connection, "entries").map(|row| row.unwrap_or(next))
        };
        let before = first_entry()?.id;
        let waiting = batch.delivered.iter().map(|sink| sink.last_alarm + 1).min().unwrap_or(u64::MAX);
        // Each table, with the first id that must not expire.
        let tables = [
            ("entries", needed),
            ("events", u64::MAX),
            ("alarms", waiting.max(batch.counters.alarm.saturating_sub(MAX_UNDELIVERED_ALARMS))),
        ];
        for (table, end) in tables {
            if let Some(first) = oldest(connection, table)?
                && first.stored < expired
            {
                delete(table, first.id, end, expired)?;
            }
        }
        // If the database is too large, delete the same fraction of the entries as of the bytes that are in
        // excess, and the events that are older than the remaining entries. Alarms are small, and stay.
        let size = size(connection)?;
        if size > self.bytes {
            let first = first_entry()?.id;
            let count = (batch.counters.entry + 1 - first) as f64 * (size - self.bytes) as f64 / size as f64;
            delete("entries", first, needed.min(first + count.ceil() as u64), UnixMillis::MAX)?;
            if let Some(first) = oldest(connection, "events")? {
                delete("events", first.id, u64::MAX, first_entry()?.stored)?;
            }
        }
        let first = first_entry()?.id;
        // Delete a bounded number of the segments whose entries are all gone.
        let sql = "DELETE FROM segments WHERE id < (SELECT min(id) FROM segments) + ? AND last_entry < ?";
        connection.prepare_cached(sql)?.execute([16 + 2 * batch.segments.len() as u64, first])?;
        Ok(PrunedEntries { oldest: first, deleted: first - before })
    }
}
