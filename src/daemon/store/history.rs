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

use super::tables::{HistoryEntry, HistorySegment, SegmentKey};
use super::{Database, RecoverySource};
use crate::base::error::{Error, quoted, suggest_nearest};
use crate::base::time::Time;
use crate::daemon::numbered::Numbered;
use crate::persist::codec::{Reader, Stored};
use crate::persist::envelope::BlobKind;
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
fn to_sql_integer(number: u64) -> i64 {
    number.try_into().unwrap_or(i64::MAX)
}

impl Database {
    /// Returns a page of events or alarms with their ids, oldest first, of one stream or of all.
    pub(in crate::daemon) fn read_page<T: Stored>(
        &self,
        table: EventTable,
        stream: Option<&str>,
        page: PageRequest,
    ) -> Result<Vec<Numbered<T>>, Error> {
        let kind = match table {
            EventTable::Events => BlobKind::Event,
            EventTable::Alarms => BlobKind::Alarm,
        };
        let table = table.name();
        let which = if stream.is_some() { "stream = ?1" } else { "?1 IS NULL" };
        let order = if page.after.is_some() { "ASC" } else { "DESC" };
        let sql = format!(
            "SELECT id, data FROM {table} WHERE {which} AND id > ?2 AND id < ?3 ORDER BY id {order} LIMIT ?4"
        );
        let after = to_sql_integer(page.after.unwrap_or(0));
        let before = to_sql_integer(page.before.unwrap_or(u64::MAX));
        let mut found = Vec::new();
        self.for_each_row(&sql, params![stream, after, before, page.limit], |(id, data): (u64, Vec<u8>)| {
            found.push(Numbered::new(id, self.unseal(kind, table, &data)?));
            Ok(())
        })?;
        found.sort_by_key(|item| item.number);
        Ok(found)
    }

    /// Decodes the records of an entry.
    pub(in crate::daemon) fn records(&self, entry: &HistoryEntry) -> Result<Vec<Record>, Error> {
        let records = Reader::unseal(BlobKind::Records, &entry.records).and_then(Reader::each);
        records.map_err(|error| self.corruption_error(format!("entry {}", entry.id), &error))
    }

    /// Returns a page of a stream's records with their numbers, oldest first. With `from`, the page starts at
    /// that time. `open` is the stream's current segment, which is not in the database yet.
    pub(in crate::daemon) fn history(
        &self,
        stream: u64,
        open: HistorySegment,
        page: PageRequest,
        from: Option<Time>,
    ) -> Result<Vec<Numbered<Record>>, Error> {
        let total = open.records + open.entries.iter().map(|entry| entry.records as u64).sum::<u64>();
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
        let mut entries = self.entries_between(stream, open, after.min(last), last, wanted)?;
        // Read the newest entries first, so that the size limit cuts off the old end of the page.
        if is_backward {
            entries.reverse();
        }
        let is_wanted = |Numbered { number, value: record }: &Numbered<Record>| {
            (after.saturating_add(1)..=last).contains(number)
                && from.is_none_or(|from| record.time().since(from) >= Some(0.0))
        };
        let mut found = Vec::new();
        let mut bytes = 0;
        for (id, before) in entries {
            let Some(entry) = self.entry(id)? else { continue };
            found.extend(Numbered::consecutive(before + 1, self.records(&entry)?).filter(is_wanted));
            bytes += if found.is_empty() { 0 } else { entry.records.len() };
            if found.len() >= page.limit || bytes >= MAX_PAGE_BYTES {
                break;
            }
        }
        found.sort_by_key(|record| record.number);
        found.truncate(page.limit);
        Ok(found)
    }

    /// Finds the entries that hold the records numbered `after + 1` to `last`, skipping expired entries and
    /// stopping once about `wanted` records are covered. Returns each entry's id with the number of records
    /// that precede it.
    fn entries_between(
        &self,
        stream: u64,
        open: HistorySegment,
        after: u64,
        last: u64,
        wanted: u64,
    ) -> Result<Vec<(u64, u64)>, Error> {
        let (oldest_entry,): (Option<u64>,) =
            self.first("SELECT min(id) FROM entries", [])?.unwrap_or_default();
        let sql = "SELECT max(records) FROM segments WHERE stream = ? AND records <= ?";
        let (start,): (Option<u64>,) = self.first(sql, [stream, after])?.unwrap_or_default();
        let mut key = SegmentKey { records: start.unwrap_or(0), id: 0 };
        let mut entries = Vec::new();
        let mut records = 0;
        let stored_until = open.records;
        let mut open = Some(open);
        while records < wanted && open.is_some() {
            let segment = match self.segment_after(stream, key)? {
                Some((next, segment)) if next.records < stored_until => {
                    key = next;
                    segment
                }
                // The open segment comes last. Segments that were stored after it was copied are ignored.
                _ => open.take().unwrap_or_default(),
            };
            let mut before = segment.records;
            for entry in segment.entries.into_iter().filter(|entry| entry.records > 0) {
                let end = before + entry.records as u64;
                if before >= last {
                    return Ok(entries);
                } else if end > after && Some(entry.id) >= oldest_entry {
                    entries.push((entry.id, before));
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
            let hint = suggest_nearest(name, self.stream_names()?.iter().map(String::as_str));
            return Err(Error::input(format!("{self} has no stream {}{hint}", quoted(name))));
        };
        // Read the ids of the entries since the last checkpoint first. A running daemon may index them in a
        // new segment during the loop below, which therefore stops short of them, so that each is read once.
        let sql = "SELECT entries.id FROM entries, streams WHERE streams.id = ?1 AND entries.stream = ?1
            AND entries.id >= (SELECT unsaved FROM counters) AND entries.id > covers ORDER BY entries.id";
        let unindexed: Vec<u64> = self.list(sql, [stream])?;
        let mut read = |id: u64| self.entry(id)?.map_or(Ok(()), &mut consume);
        let mut key = SegmentKey::default();
        let mut was_within = false;
        while let Some((next, HistorySegment { entries, span, .. })) = self.segment_after(stream, key)? {
            let is_within = span.map_or(was_within || from.is_infinite(), |[earliest, latest]| {
                latest >= from && earliest <= to
            });
            // The segment after a matching one is read too, because it may hold the record of a matching row.
            let ids = entries.iter().map(|entry| entry.id).filter(|_| is_within || was_within);
            ids.filter(|id| unindexed.first().is_none_or(|first| id < first)).try_for_each(&mut read)?;
            key = next;
            was_within = is_within;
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
        let whole = copy.to_string();
        let part = format!("{copy}.part");
        let _ = std::fs::remove_file(&part);
        if let Err(error) = self.connection.execute("VACUUM INTO ?", [&part]) {
            let _ = std::fs::remove_file(&part);
            return Err(Error::storage(format!(
                "{self}: it cannot be copied to {}: {error}",
                folder.display()
            )));
        }
        let flush_and_rename = || {
            std::fs::File::options().append(true).open(&part)?.sync_all()?;
            std::fs::rename(&part, &whole)
        };
        flush_and_rename().map_err(|error| Error::io(&whole, error))
    }
}
