//! Deletes the oldest history, a little in each commit. Its pages are used again.

use std::time::Duration;

use rusqlite::{Connection, OptionalExtension, params};

use super::rows::Batch;
use crate::daemon::clock::{self, Millis};

/// The rows of a table that a commit deletes beyond twice those that it adds.
const EXTRA: u64 = 500;
/// Alarms that wait for a taker do not expire, unless there are more.
const LONGEST_QUEUE: u64 = 100_000;

#[derive(Debug, Clone, Copy)]
pub(in crate::daemon) struct Retention {
    pub age: Duration,
    pub bytes: u64,
}

fn size(connection: &Connection) -> rusqlite::Result<u64> {
    let pragma = |sql: &str| connection.prepare_cached(sql)?.query_one([], |row| row.get::<_, u64>(0));
    Ok((pragma("PRAGMA page_count")? - pragma("PRAGMA freelist_count")?) * pragma("PRAGMA page_size")?)
}

/// The id and the time of storing of a table's first row.
fn oldest(connection: &Connection, table: &str) -> rusqlite::Result<Option<(u64, Millis)>> {
    let sql = format!("SELECT id, stored FROM {table} ORDER BY id LIMIT 1");
    connection.prepare_cached(&sql)?.query_one([], |row| row.try_into()).optional()
}

impl Retention {
    /// Returns the bytes in use. If the database `is_lasting`, what a restart needs stays.
    pub(super) fn prune(
        &self,
        connection: &Connection,
        batch: &Batch,
        is_lasting: bool,
    ) -> rusqlite::Result<u64> {
        let needed = if is_lasting { batch.counters.unsaved } else { batch.counters.entry + 1 };
        let most = EXTRA + 2 * batch.entries.len().max(batch.news.len()) as u64;
        let expired = batch.now.saturating_sub(clock::millis(self.age));
        let delete = |table: &str, first: u64, end: u64, before: Millis| {
            let sql = format!("DELETE FROM {table} WHERE id < ? AND stored < ?");
            connection.prepare_cached(&sql)?.execute(params![end.min(first + most), before])
        };
        let waiting = batch.delivered.iter().map(|taker| taker.1 + 1).min().unwrap_or(u64::MAX);
        let tables = [
            ("entries", needed),
            ("events", u64::MAX),
            ("alarms", waiting.max(batch.counters.alarm.saturating_sub(LONGEST_QUEUE))),
        ];
        for (table, end) in tables {
            if let Some((first, _)) = oldest(connection, table)?.filter(|oldest| oldest.1 < expired) {
                delete(table, first, end, expired)?;
            }
        }
        // For room, the oldest commits go whole, each with its events. Alarms are small and stay.
        let mut deleted = 0;
        while deleted < most && size(connection)? > self.bytes {
            let entry = oldest(connection, "entries")?;
            let event = oldest(connection, "events")?;
            let Some(until) = entry.iter().chain(&event).map(|oldest| oldest.1 + 1).min() else { break };
            let mut count = 0;
            for ((table, end), first) in tables.into_iter().zip([entry, event]) {
                count += first
                    .filter(|first| first.1 < until)
                    .map_or(Ok(0), |first| delete(table, first.0, end, until))?;
            }
            deleted = if count == 0 { most } else { deleted + count as u64 };
        }
        let first = oldest(connection, "entries")?.map_or(batch.counters.entry + 1, |oldest| oldest.0);
        let sql = "DELETE FROM segments WHERE id < (SELECT min(id) FROM segments) + ? AND last_entry < ?";
        connection.prepare_cached(sql)?.execute([16 + 2 * batch.segments.len() as u64, first])?;
        size(connection)
    }
}
