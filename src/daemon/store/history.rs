//! Reads the past in pages. No read lasts long, as the log cannot be folded in while one does.

use std::path::Path;

use rusqlite::params;

use super::tables::{HistoryEntry, HistorySegment};
use super::{Database, RecoverySource};
use crate::base::error::{Error, hint, quoted};
use crate::base::time::Time;
use crate::persist::codec::{Reader, Stored};
use crate::record::Record;

/// A page ends once it has come to so many stored bytes.
const MAX_PAGE_BYTES: usize = 2 << 20;
/// The records that are passed over in search of a time.
const MAX_SKIPPED_RECORDS: u64 = 20_000;

/// The first items `after` a number, or else the last ones `before` one, or else the latest.
#[derive(Debug, Clone, Copy)]
pub(in crate::daemon) struct PageRequest {
    pub after: Option<u64>,
    pub before: Option<u64>,
    pub limit: usize,
}

#[derive(Debug, Clone, Copy)]
pub(in crate::daemon) enum EventTable {
    Events,
    Alarms,
}

impl EventTable {
    /// That of their table too.
    pub(in crate::daemon) fn name(self) -> &'static str {
        if let Self::Events = self { "events" } else { "alarms" }
    }
}

/// SQLite's integers are signed.
fn number(number: u64) -> i64 {
    number.try_into().unwrap_or(i64::MAX)
}

impl Database {
    /// Each with its id, the oldest first.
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

    pub(in crate::daemon) fn records(&self, entry: &HistoryEntry) -> Result<Vec<Record>, Error> {
        let records = Reader::unseal(&entry.records).and_then(Reader::each);
        records.map_err(|error| self.corruption_error(format!("entry {}", entry.id), &error))
    }

    /// A stream's records with their numbers, from the time `from` on. `open` is its segment that is not stored yet.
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

    /// The entries that are still there with `wanted` records between two numbers, each with the records before it.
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

    /// All of a stream's entries in order, but for those whose rows' stamps lie outside the `span`.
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
        // A running daemon may list them in a segment meanwhile.
        let sql = "SELECT entries.id FROM entries, streams WHERE streams.id = ?1 AND entries.stream = ?1
            AND entries.id >= (SELECT unsaved FROM counters) AND entries.id > covers ORDER BY entries.id";
        let unindexed: Vec<u64> = self.list(sql, [stream])?;
        let mut read = |id: u64| self.entry(id)?.map_or(Ok(()), &mut consume);
        let (mut key, mut was_within) = ((0, 0), false);
        while let Some((next, HistorySegment { entries, span, .. })) = self.segment_after(stream, key)? {
            let is_within = span.map_or(was_within || from.is_infinite(), |[earliest, latest]| {
                latest >= from && earliest <= to
            });
            // A row's record may come in the next segment.
            let ids = entries.iter().map(|entry| entry.0).filter(|_| is_within || was_within);
            ids.filter(|id| unindexed.first().is_none_or(|first| id < first)).try_for_each(&mut read)?;
            (key, was_within) = (next, is_within);
        }
        unindexed.into_iter().try_for_each(read)
    }

    pub(in crate::daemon) fn copy_to(&self, folder: &Path) -> Result<(), Error> {
        let copy = super::DatabaseLocation::Folder(Path::new(".").join(folder));
        if Path::new(&copy.to_string()).exists() {
            return Err(copy.storage_error("it is there already; give a new folder"));
        }
        std::fs::create_dir_all(folder).map_err(|error| Error::io(folder.display(), error))?;
        // Half a copy must not pass for a whole one.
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
