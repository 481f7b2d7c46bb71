//! Writes to the database: one transaction for each [`CommitBatch`].
//!
//! A stream's input, its results, its checkpoint and the counters are all in the same transaction. After a
//! crash the database therefore holds each cycle completely or not at all.

use std::fmt;
use std::fs::File;
use std::ops::Deref;

use rusqlite::config::DbConfig;
use rusqlite::{Connection, params};

use super::failure::StorageFailure;
use super::prefetch::Prefetcher;
use super::recovery_source::layout;
use super::retention::size;
use super::tables::{CommitBatch, HistoryEntry, SinkProgress, StoreCounters, StreamCheckpoint, StreamHeader};
use super::{Database, DatabaseLocation, RetentionLimits};
use crate::base::error::Error;
use crate::daemon::notification::NotificationPayload;
use crate::daemon::profile::Profile;
use crate::persist::codec::sealed;
use crate::persist::envelope::BlobKind;

/// The bytes of new entries after which a checkpoint of SQLite's write-ahead log (WAL) is worthwhile.
const MAX_WAL_ENTRY_BYTES: usize = 500_000;

/// The only writer of a database. It dereferences to a [`Database`] for reading.
#[derive(Debug)]
pub(in crate::daemon) struct DatabaseWriter {
    database: Database,
    retention: RetentionLimits,
    /// The counters of the last commit, kept so that unchanged ones are not written again.
    counters: StoreCounters,
    /// The sinks' progress as of the last commit, kept for the same purpose.
    delivered: Vec<SinkProgress>,
    /// The bytes in use in the database after the last commit.
    size: u64,
    /// The bytes of the entries that were written since the last call of `checkpoint_wal`.
    wal_entry_bytes: usize,
    prefetcher: Option<Prefetcher>,
    /// The lock file that keeps other daemons out of the folder.
    _lock: Option<File>,
}

impl DatabaseWriter {
    /// Opens or creates the database, and takes the folder's lock.
    pub(in crate::daemon) fn open(
        location: &DatabaseLocation,
        retention: RetentionLimits,
    ) -> Result<Self, Error> {
        let (database, _lock) = location.write()?;
        let counters = database.first("SELECT entry, stream, alarm, unsaved FROM counters", [])?;
        let (entry, stream, alarm, first_uncovered_entry) =
            counters.ok_or_else(|| location.corruption_error("its counters are gone"))?;
        let prefetcher =
            matches!(location, DatabaseLocation::Folder(_)).then(|| Prefetcher::start(location.clone()));
        let counters = StoreCounters { entry, stream, alarm, first_uncovered_entry };
        Ok(Self {
            database,
            retention,
            counters,
            delivered: Vec::new(),
            size: 0,
            wal_entry_bytes: 0,
            prefetcher,
            _lock,
        })
    }

    /// Returns whether the database is on disk, and so outlasts the process.
    pub(in crate::daemon) fn is_persistent(&self) -> bool {
        matches!(self.location, DatabaseLocation::Folder(_))
    }

    pub(in crate::daemon) fn counters(&self) -> StoreCounters {
        self.counters
    }

    /// Returns the bytes in use in the database after the last commit.
    pub(in crate::daemon) fn size(&self) -> u64 {
        self.size
    }

    /// Returns the id of the last alarm that the named sink has received. A new sink gets only future alarms.
    pub(in crate::daemon) fn delivered_to(&self, name: &str) -> Result<u64, Error> {
        Ok(self
            .first("SELECT alarm FROM takers WHERE name = ?", [name])?
            .map_or(self.counters.alarm, |(alarm,)| alarm))
    }

    /// Returns the id of a profile's layout (its columns and ordering rules). A new layout is added to
    /// `batch`.
    pub(in crate::daemon) fn model_id(
        &self,
        profile: &Profile,
        batch: &mut CommitBatch,
    ) -> Result<u64, Error> {
        let layout = layout(profile);
        let known = self.first("SELECT id FROM models WHERE layout = ?", [&layout])?.map(|(id,)| id);
        let pending = batch.models.iter().find_map(|(id, pending)| (*pending == layout).then_some(*id));
        if let Some(id) = known.or(pending) {
            return Ok(id);
        }
        let (last,): (Option<u64>,) = self.first("SELECT max(id) FROM models", [])?.unwrap_or_default();
        let id = last.unwrap_or(0) + batch.models.len() as u64 + 1;
        batch.models.push((id, layout));
        Ok(id)
    }

    /// Returns whether enough has been written to make [`checkpoint_wal`](Self::checkpoint_wal) worthwhile.
    pub(in crate::daemon) fn is_wal_large(&self) -> bool {
        self.wal_entry_bytes > MAX_WAL_ENTRY_BYTES
    }

    /// Copies SQLite's write-ahead log into the database file. Otherwise a commit would do this itself, and
    /// be delayed. An error is ignored here, because that commit will then meet and report it.
    pub(in crate::daemon) fn checkpoint_wal(&mut self) {
        self.wal_entry_bytes = 0;
        let _ = self.connection.query_row("PRAGMA wal_checkpoint(PASSIVE)", [], |_| Ok(()));
    }

    /// Writes `batch` and deletes some expired history, atomically. On success the data has been flushed to
    /// disk. On failure the transaction is rolled back, and the same batch can be retried.
    pub(in crate::daemon) fn commit(&mut self, batch: &CommitBatch) -> Result<(), StorageFailure> {
        let write = || {
            let transaction = self.connection.unchecked_transaction()?;
            let deleted = self.retention.prune(&transaction, batch, self.is_persistent())?;
            write_streams(&transaction, batch)?;
            write_events_and_alarms(&transaction, batch)?;
            if batch.counters != self.counters {
                let StoreCounters { entry, stream, alarm, first_uncovered_entry } = batch.counters;
                let sql = "UPDATE counters SET entry = ?, stream = ?, alarm = ?, unsaved = ?";
                transaction.prepare_cached(sql)?.execute([entry, stream, alarm, first_uncovered_entry])?;
            }
            for sink in batch.delivered.iter().filter(|sink| !self.delivered.contains(sink)) {
                transaction
                    .prepare_cached("REPLACE INTO takers VALUES (?, ?)")?
                    .execute(params![sink.name, sink.last_alarm])?;
            }
            let size = size(&transaction)?;
            transaction.commit()?;
            if let Some(prefetcher) = &self.prefetcher {
                prefetcher.prefetch_after(deleted);
            }
            // The database has accepted a commit, so closing may now copy the write-ahead log into it.
            self.connection.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, false).map(|_| size)
        };
        self.size = write().map_err(|error| {
            // After a failure, closing must leave the files as they are.
            let _ = self.connection.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true);
            self.location.failure(error)
        })?;
        self.counters = batch.counters;
        self.wal_entry_bytes +=
            batch.entries.iter().map(|entry| entry.input.len() + entry.records.len()).sum::<usize>();
        self.delivered.clone_from(&batch.delivered);
        Ok(())
    }
}

/// Writes the batch's layouts, entries, segments and checkpoints, and removes its removed streams.
fn write_streams(connection: &Connection, batch: &CommitBatch) -> rusqlite::Result<()> {
    for (id, layout) in &batch.models {
        connection.execute("INSERT INTO models VALUES (?, ?)", params![id, layout])?;
    }
    let mut insert = connection.prepare_cached("INSERT INTO entries VALUES (?, ?, ?, ?, ?, ?, ?)")?;
    for HistoryEntry { id, stream, model, stored, count, input, records } in &batch.entries {
        insert.execute(params![id, stream, model, stored, count, input, records])?;
    }
    let mut insert = connection.prepare_cached("INSERT INTO segments VALUES (NULL, ?, ?, ?, ?, ?, ?)")?;
    for (stream, segment) in &batch.segments {
        if let Some(last) = segment.entries.last() {
            let earliest = segment.span.map(|[earliest, _]| earliest);
            let latest = segment.span.map(|[_, latest]| latest);
            insert.execute(params![
                stream,
                segment.records,
                last.id,
                earliest,
                latest,
                sealed(BlobKind::Segment, segment)
            ])?;
        }
    }
    let mut replace = connection.prepare_cached("REPLACE INTO streams VALUES (?, ?, ?, ?, ?, ?, ?)")?;
    for StreamCheckpoint { header: StreamHeader { id, name, records, began }, covers, alarm_state, engine } in
        &batch.checkpoints
    {
        replace.execute(params![id, name, records, began, covers, alarm_state, engine])?;
    }
    // Only the checkpoint of a removed stream is deleted. Its history expires in the normal way.
    for header in &batch.removed_streams {
        connection.execute("DELETE FROM streams WHERE id = ?", [header.id])?;
    }
    Ok(())
}

fn write_events_and_alarms(connection: &Connection, batch: &CommitBatch) -> rusqlite::Result<()> {
    let mut events = connection.prepare_cached("INSERT INTO events VALUES (NULL, ?, ?, ?)")?;
    let mut alarms = connection.prepare_cached("INSERT INTO alarms VALUES (?, ?, ?, ?)")?;
    for notification in &batch.notifications {
        match &notification.payload {
            NotificationPayload::Event(event) => {
                events.execute(params![notification.stream, batch.now, sealed(BlobKind::Event, event)])?
            }
            NotificationPayload::Alarm(alarm) => alarms.execute(params![
                alarm.id,
                notification.stream,
                batch.now,
                sealed(BlobKind::Alarm, alarm)
            ])?,
            NotificationPayload::Record(_) | NotificationPayload::Notice(_) => continue,
        };
    }
    Ok(())
}

impl Deref for DatabaseWriter {
    type Target = Database;

    fn deref(&self) -> &Database {
        &self.database
    }
}

impl fmt::Display for DatabaseWriter {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.database.fmt(out)
    }
}
