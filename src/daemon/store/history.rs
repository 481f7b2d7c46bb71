//! Queries of the stored history, for the HTTP routes and for [`Archive`](crate::Archive), and the backup.
//!
//! Records are stored in *entries*, which have no index by stream. They are found through the stream's
//! *segments*, each of which lists the entries between two checkpoints. A stream's records are numbered from
//! 1.
//!
//! History is read in many short queries, because SQLite cannot checkpoint its write-ahead log past an open
//! read.

use std::path::Path;

use rusqlite::params;

use super::tables::{HistoryEntry, HistorySegment};
use super::{Database, RecoverySource};
use crate::base::error::{Error, hint, quoted};
use crate::base::time::Time;
use crate::persist::codec::{Reader, Stored};
use crate::record::Record;

/// The stored size at which a page of records ends, even if it has fewer records than requested.
const MAX_PAGE_BYTES: usize = 2 << 20;
/// The number of records that one request may skip while it searches for a start time.
const MAX_SKIPPED_RECORDS: u64 = 20_000;

/// Selects up to `limit` numbered items: the first ones above `after` if that is given, or else the last ones
/// below `before`, or else the latest ones.
#[derive(Debug, Clone, Copy)]
pub(in crate::daemon) struct PageRequest {
    pub after: Option<u64>,
    pub before: Option<u64>,
    pub limit: usize,
}

/// One of the two tables that hold one event or alarm per row.
#[derive(Debug, Clone, Copy)]
pub(in crate::daemon) enum EventTable {
    Events,
    Alarms,
}

impl EventTable {
    /// Returns the table's name in SQL, which is also its key in JSON responses.
    pub(in crate::daemon) fn name(self) -> &'static str {
        if let Self::Events = self { "events" } else { "alarms" }
    }
}

/// Converts a number to SQLite's signed integer type, saturating on overflow.
fn number(number: u64) -> i64 {
    number.try_into().unwrap_or(i64::MAX)
}

impl Database {
    /// Returns a page of events or alarms with their ids, oldest first, of one stream or of all.
    pub(in crate::daemon) fn read_page<T: Stored>(
        &self,
        table: EventTable,
        stream: Option<&str>,
        page: PageRequest,
    ) -> Result<Vec<(u64, T)>, Error> {
        let table = table.name();
        let which = if stream.is_some() { "stream = ?1" } else { "?1 IS NULL" };
        let order = if page.after.is_some() { "ASC" } else { "DESC" };
        let sql = format!(
            "SELECT id, data FROM {table} WHERE {which} AND id > ?2 AND id < ?3 ORDER BY id {order} LIMIT ?4"
        );
        let (after, before) = (number(page.after.unwrap_or(0)), number(page.before.unwrap_or(u64::MAX)));
        let mut found = Vec::new();
        self.for_each_row(&sql, params![stream, after, before, page.limit], |(id, data): (u64, Vec<u8>)| {
            self.unseal(table, &data).map(|item| found.push((id, item)))
        })?;
        found.sort_by_key(|item| item.0);
        Ok(found)
    }

    /// Decodes the records of an entry.
    pub(in crate::daemon) fn records(&self, entry: &HistoryEntry) -> Result<Vec<Record>, Error> {
        let records = Reader::unseal(&entry.records).and_then(Reader::each);
        records.map_err(|error| self.corruption_error(format!("entry {}", entry.id), &error))
    }

    /// Returns a page of a stream's records with their numbers, oldest first. With `from`, the page starts at
    /// that time. `open` is the stream's current segment, which is not in the database yet.
    pub(in crate::daemon) fn history(
        &self,
        (stream, open): (u64, HistorySegment),
        page: PageRequest,
        from: Option<Time>,
    ) -> Result<Vec<(u64, Record)>, Error> {
        let total = open.records + open.entries.iter().map(|entry| entry.1 as u64).sum::<u64>();
        let last = page.before.map_or(total, |before| total.min(before.saturating_sub(1)));
        let is_backward = page.after.is_none() && from.is_none();
        let mut after =
            page.after.unwrap_or(if is_backward { last.saturating_sub(page.limit as u64) } else { 0 });
        if let Some(from) = from {
            let sql = "SELECT records FROM segments WHERE stream = ? AND latest >= ? ORDER BY latest LIMIT 1";
            after = after.max(
                self.first(sql, params![stream, from.seconds()])?.map_or(open.records, |(records,)| records),
            );
        }
        let wanted = page.limit as u64 + if from.is_some() { MAX_SKIPPED_RECORDS } else { 0 };
        let mut entries = self.entries_between((stream, open), after.min(last), last, wanted)?;
        if is_backward {
            entries.reverse();
        }
        let is_wanted = |(number, record): &(u64, Record)| {
            (after.saturating_add(1)..=last).contains(number)
                && from.is_none_or(|from| record.time().since(from) >= Some(0.0))
        };
        let (mut found, mut bytes) = (Vec::new(), 0);
        for (id, before) in entries {
            let Some(entry) = self.entry(id)? else { continue };
            found.extend((before + 1..).zip(self.records(&entry)?).filter(is_wanted));
            bytes += if found.is_empty() { 0 } else { entry.records.len() };
            if found.len() >= page.limit || bytes >= MAX_PAGE_BYTES {
                break;
            }
        }
        found.sort_by_key(|record| record.0);
        found.truncate(page.limit);
        Ok(found)
    }

    /// Finds the entries that hold the records numbered `after + 1` to `last`, skipping expired entries and
    /// stopping once about `wanted` records are covered. Returns each entry's id with the number of records
    /// that precede it.
    fn entries_between(
        &self,
        (stream, open): (u64, HistorySegment),
        after: u64,
        last: u64,
        wanted: u64,
    ) -> Result<Vec<(u64, u64)>, Error> {
        let oldest: (Option<u64>,) = self.first("SELECT min(id) FROM entries", [])?.unwrap_or_default();
        let sql = "SELECT max(records) FROM segments WHERE stream = ? AND records <= ?";
        let start: (Option<u64>,) = self.first(sql, [stream, after])?.unwrap_or_default();
        let (mut key, mut entries, mut records) = ((start.0.unwrap_or(0), 0), Vec::new(), 0);
        let (stored_until, mut open) = (open.records, Some(open));
        while records < wanted && open.is_some() {
            let stored = self.segment_after(stream, key)?.filter(|(key, _)| key.0 < stored_until);
            key = stored.as_ref().map_or(key, |stored| stored.0);
            let segment = stored.map(|stored| stored.1).or_else(|| open.take()).unwrap_or_default();
            let mut before = segment.records;
            for (id, count) in segment.entries.into_iter().filter(|entry| entry.1 > 0) {
                let end = before + count as u64;
                if before >= last {
                    return Ok(entries);
                } else if end > after && Some(id) >= oldest.0 {
                    entries.push((id, before));
                    records += end - before.max(after);
                }
                before = end;
            }
        }
        Ok(entries)
    }

    pub(in crate::daemon) fn stream_names(&self) -> Result<Vec<String>, Error> {
        self.list("SELECT name FROM streams ORDER BY name", [])
    }

    /// Calls `consume` with the named stream's entries, in order. Segments whose rows all lie outside the
    /// times `from` to `to` (in seconds) are skipped; the caller must filter the remaining rows.
    pub(in crate::daemon) fn for_each_entry(
        &self,
        name: &str,
        [from, to]: [f64; 2],
        mut consume: impl FnMut(HistoryEntry) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let Some((stream,)) = self.first("SELECT id FROM streams WHERE name = ?", [name])? else {
            let hint = hint(name, self.stream_names()?.iter().map(String::as_str));
            return Err(Error::input(format!("{self} has no stream {}{hint}", quoted(name))));
        };
        // Read the ids of the entries since the last checkpoint first. A running daemon may index them in a
        // new segment during the loop below, which therefore stops short of them, so that each is read once.
        let sql = "SELECT entries.id FROM entries, streams WHERE streams.id = ?1 AND entries.stream = ?1
            AND entries.id >= (SELECT unsaved FROM counters) AND entries.id > covers ORDER BY entries.id";
        let unindexed: Vec<u64> = self.list(sql, [stream])?;
        let mut read = |id: u64| self.entry(id)?.map_or(Ok(()), &mut consume);
        let (mut key, mut was_within) = ((0, 0), false);
        while let Some((next, HistorySegment { entries, span, .. })) = self.segment_after(stream, key)? {
            let is_within = span.map_or(was_within || from.is_infinite(), |[earliest, latest]| {
                latest >= from && earliest <= to
            });
            // The segment after a matching one is read too, because it may hold the record of a matching row.
            let ids = entries.iter().map(|entry| entry.0).filter(|_| is_within || was_within);
            ids.filter(|id| unindexed.first().is_none_or(|first| id < first)).try_for_each(&mut read)?;
            (key, was_within) = (next, is_within);
        }
        unindexed.into_iter().try_for_each(read)
    }

    /// Writes a consistent copy of the database into `folder`, which must not contain a database yet.
    pub(in crate::daemon) fn copy_to(&self, folder: &Path) -> Result<(), Error> {
        let copy = super::DatabaseLocation::Folder(Path::new(".").join(folder));
        if Path::new(&copy.to_string()).exists() {
            return Err(copy.storage_error("it is there already; give a new folder"));
        }
        std::fs::create_dir_all(folder).map_err(|error| Error::io(folder.display(), error))?;
        // Write under a temporary name, flush, and rename, so that a partial copy is never taken for a
        // backup.
        let (whole, part) = (copy.to_string(), format!("{copy}.part"));
        let _ = std::fs::remove_file(&part);
        let written = self.connection.execute("VACUUM INTO ?", [&part]).map_err(|error| {
            let _ = std::fs::remove_file(&part);
            Error::storage(format!("{self}: it cannot be copied to {}: {error}", folder.display()))
        });
        let flushed = |_| std::fs::File::options().append(true).open(&part)?.sync_all();
        written
            .map(flushed)?
            .and_then(|()| std::fs::rename(&part, &whole))
            .map_err(|error| Error::io(whole, error))
    }
}
