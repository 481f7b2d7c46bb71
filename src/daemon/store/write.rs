//! Commits.

use std::fmt;
use std::fs::File;
use std::ops::Deref;

use rusqlite::config::DbConfig;
use rusqlite::{Connection, params};

use super::failure::Failure;
use super::past::layout;
use super::prune::size;
use super::rows::{Batch, Checkpoint, Counters, Entry, Tally};
use super::scout::Scout;
use super::{Database, Location, Retention};
use crate::base::error::Error;
use crate::daemon::news::Item;
use crate::daemon::profile::Profile;
use crate::persist::codec::sealed;

/// Bytes.
const LONG_LOG: usize = 500_000;

/// The one writer of a database.
#[derive(Debug)]
pub(in crate::daemon) struct Store {
    database: Database,
    retention: Retention,
    /// As they are stored.
    counters: Counters,
    delivered: Vec<(&'static str, u64)>,
    /// The bytes in use.
    size: u64,
    /// Those of the entries since the log was last folded in.
    logged: usize,
    scout: Option<Scout>,
    _lock: Option<File>,
}

impl Store {
    pub(in crate::daemon) fn open(location: &Location, retention: Retention) -> Result<Self, Error> {
        let (database, _lock) = location.write()?;
        let counters = database.first("SELECT entry, stream, alarm, unsaved FROM counters", [])?;
        let (entry, stream, alarm, unsaved) =
            counters.ok_or_else(|| location.damaged("its counters are gone"))?;
        let scout = matches!(location, Location::Folder(_)).then(|| Scout::start(location.clone()));
        let counters = Counters { entry, stream, alarm, unsaved };
        Ok(Self { database, retention, counters, delivered: Vec::new(), size: 0, logged: 0, scout, _lock })
    }

    /// Whether it outlasts the process.
    pub(in crate::daemon) fn is_lasting(&self) -> bool {
        matches!(self.location, Location::Folder(_))
    }

    pub(in crate::daemon) fn counters(&self) -> Counters {
        self.counters
    }

    pub(in crate::daemon) fn size(&self) -> u64 {
        self.size
    }

    /// The last alarm that a taker has had. A new one gets only those still to come.
    pub(in crate::daemon) fn delivered_to(&self, name: &str) -> Result<u64, Error> {
        Ok(self
            .first("SELECT alarm FROM takers WHERE name = ?", [name])?
            .map_or(self.counters.alarm, |(alarm,)| alarm))
    }

    /// The id of a profile's columns and rules, which the next commit stores if they are new.
    pub(in crate::daemon) fn model_id(&self, profile: &Profile, batch: &mut Batch) -> Result<u64, Error> {
        let layout = layout(profile);
        let known = self.first("SELECT id FROM models WHERE layout = ?", [&layout])?.map(|(id,)| id);
        if let Some(id) = known.or(batch.models.iter().find(|new| new.1 == layout).map(|new| new.0)) {
            return Ok(id);
        }
        let (last,): (Option<u64>,) = self.first("SELECT max(id) FROM models", [])?.unwrap_or_default();
        let id = last.unwrap_or(0) + batch.models.len() as u64 + 1;
        batch.models.push((id, layout));
        Ok(id)
    }

    pub(in crate::daemon) fn is_log_long(&self) -> bool {
        self.logged > LONG_LOG
    }

    /// Moves SQLite's log into the database, which a commit would otherwise do, and be late for. That
    /// commit is also left to report a failure.
    pub(in crate::daemon) fn fold_log(&mut self) {
        self.logged = 0;
        let _ = self.connection.query_row("PRAGMA wal_checkpoint(PASSIVE)", [], |_| Ok(()));
    }

    /// Writes all of it or nothing, and deletes some of what has expired.
    pub(in crate::daemon) fn commit(&mut self, batch: &Batch) -> Result<(), Failure> {
        let write = || {
            let transaction = self.connection.unchecked_transaction()?;
            let deleted = self.retention.prune(&transaction, batch, self.is_lasting())?;
            write_streams(&transaction, batch)?;
            write_notes(&transaction, batch)?;
            if batch.counters != self.counters {
                let Counters { entry, stream, alarm, unsaved } = batch.counters;
                let sql = "UPDATE counters SET entry = ?, stream = ?, alarm = ?, unsaved = ?";
                transaction.prepare_cached(sql)?.execute([entry, stream, alarm, unsaved])?;
            }
            for &taker in batch.delivered.iter().filter(|taker| !self.delivered.contains(taker)) {
                transaction.prepare_cached("REPLACE INTO takers VALUES (?, ?)")?.execute(taker)?;
            }
            let size = size(&transaction)?;
            transaction.commit()?;
            self.scout.iter().for_each(|scout| scout.follow(deleted));
            self.connection.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, false).map(|_| size)
        };
        self.size = write().map_err(|error| {
            let _ = self.connection.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true);
            self.location.failure(error)
        })?;
        self.counters = batch.counters;
        self.logged +=
            batch.entries.iter().map(|entry| entry.input.len() + entry.records.len()).sum::<usize>();
        self.delivered.clone_from(&batch.delivered);
        Ok(())
    }
}

fn write_streams(connection: &Connection, batch: &Batch) -> rusqlite::Result<()> {
    for (id, layout) in &batch.models {
        connection.execute("INSERT INTO models VALUES (?, ?)", params![id, layout])?;
    }
    let mut insert = connection.prepare_cached("INSERT INTO entries VALUES (?, ?, ?, ?, ?, ?, ?)")?;
    for Entry { id, stream, model, stored, count, input, records } in &batch.entries {
        insert.execute(params![id, stream, model, stored, count, input, records])?;
    }
    let mut insert = connection.prepare_cached("INSERT INTO segments VALUES (NULL, ?, ?, ?, ?, ?, ?)")?;
    for (stream, segment) in &batch.segments {
        if let Some((last, _)) = segment.entries.last() {
            let [earliest, latest] = [0, 1].map(|end| segment.span.map(|span| span[end]));
            insert.execute(params![stream, segment.records, last, earliest, latest, sealed(segment)])?;
        }
    }
    let mut replace = connection.prepare_cached("REPLACE INTO streams VALUES (?, ?, ?, ?, ?, ?, ?)")?;
    for Checkpoint { tally: Tally { id, name, records, began }, covers, watch, engine } in &batch.checkpoints
    {
        replace.execute(params![id, name, records, began, covers, watch, engine])?;
    }
    // Its history is left to expire.
    for tally in &batch.forgotten {
        connection.execute("DELETE FROM streams WHERE id = ?", [tally.id])?;
    }
    Ok(())
}

fn write_notes(connection: &Connection, batch: &Batch) -> rusqlite::Result<()> {
    let mut events = connection.prepare_cached("INSERT INTO events VALUES (NULL, ?, ?, ?)")?;
    let mut alarms = connection.prepare_cached("INSERT INTO alarms VALUES (?, ?, ?, ?)")?;
    for news in &batch.news {
        match &news.item {
            Item::Event(event) => events.execute(params![news.stream, batch.now, sealed(event)])?,
            Item::Alarm(alarm) => alarms.execute(params![alarm.id, news.stream, batch.now, sealed(alarm)])?,
            Item::Record(_) | Item::Notice(_) => continue,
        };
    }
    Ok(())
}

impl Deref for Store {
    type Target = Database;

    fn deref(&self) -> &Database {
        &self.database
    }
}

impl fmt::Display for Store {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.database.fmt(out)
    }
}
