//! A connection to the database, with query helpers and the queries for recovery and duplicate detection.
//!
//! The queries of the history are in the module `history`.

use std::fmt::{self, Display};

use rusqlite::types::FromSql;
use rusqlite::{Connection, Params, params};

use super::tables::{
    HistoryEntry, HistorySegment, MatchedSegment, SegmentKey, StreamCheckpoint, StreamHeader,
};
use super::{DatabaseLocation, RecoverySource};
use crate::base::error::Error;
use crate::base::time::Time;
use crate::persist::envelope::BlobKind;

/// The number of segments that are searched for a duplicate row, among those that end at or after its time.
const MAX_SEARCHED_SEGMENTS: usize = 64;

/// An open connection to a daemon's database.
#[derive(Debug)]
pub(in crate::daemon) struct Database {
    pub(super) connection: Connection,
    pub(super) location: DatabaseLocation,
}

impl Database {
    /// Runs a query and calls `consume` with each result row, as a tuple, until it returns a value.
    pub(super) fn find<Columns, T>(
        &self,
        sql: &str,
        params: impl Params,
        mut consume: impl FnMut(Columns) -> Result<Option<T>, Error>,
    ) -> Result<Option<T>, Error>
    where
        Columns: for<'a> TryFrom<&'a rusqlite::Row<'a>, Error = rusqlite::Error>,
    {
        let failed = |error| self.location.error(error);
        let mut statement = self.connection.prepare_cached(sql).map_err(failed)?;
        let mut rows = statement.query_map(params, |row| row.try_into()).map_err(failed)?;
        rows.find_map(|columns| columns.map_err(failed).and_then(&mut consume).transpose()).transpose()
    }

    /// Returns the first result row of a query, as a tuple.
    pub(super) fn first<Columns>(&self, sql: &str, params: impl Params) -> Result<Option<Columns>, Error>
    where
        Columns: for<'a> TryFrom<&'a rusqlite::Row<'a>, Error = rusqlite::Error>,
    {
        self.find(sql, params, |columns| Ok(Some(columns)))
    }

    /// Calls `consume` with every result row of a query, as a tuple.
    pub(super) fn for_each_row<Columns>(
        &self,
        sql: &str,
        params: impl Params,
        mut consume: impl FnMut(Columns) -> Result<(), Error>,
    ) -> Result<(), Error>
    where
        Columns: for<'a> TryFrom<&'a rusqlite::Row<'a>, Error = rusqlite::Error>,
    {
        self.find(sql, params, |columns| consume(columns).map(|()| None::<()>)).map(drop)
    }

    /// Returns the first column of every result row of a query.
    pub(super) fn list<T: FromSql>(&self, sql: &str, params: impl Params) -> Result<Vec<T>, Error> {
        let list = || self.connection.prepare_cached(sql)?.query_map(params, |row| row.get(0))?.collect();
        let list: rusqlite::Result<_> = list();
        list.map_err(|error| self.location.error(error))
    }

    /// Returns the entry with this id, or `None` if it has expired.
    pub(in crate::daemon) fn entry(&self, id: u64) -> Result<Option<HistoryEntry>, Error> {
        let columns = self
            .first("SELECT stream, model, stored, count, input, records FROM entries WHERE id = ?", [id])?;
        Ok(columns.map(|(stream, model, stored, count, input, records)| HistoryEntry {
            id,
            stream,
            model,
            stored,
            count,
            input,
            records,
        }))
    }

    /// Returns a stream's next segment after the given key, with its own key.
    pub(super) fn segment_after(
        &self,
        stream: u64,
        SegmentKey { records, id }: SegmentKey,
    ) -> Result<Option<(SegmentKey, HistorySegment)>, Error> {
        let sql = "SELECT records, id, earliest, latest, data FROM segments
            WHERE stream = ?1 AND records >= ?2 AND (records > ?2 OR id > ?3) ORDER BY records, id LIMIT 1";
        self.find(
            sql,
            [stream, records, id],
            |(records, id, earliest, latest, data): (_, _, Option<f64>, _, Vec<u8>)| {
                let span = earliest.zip(latest).map(<[f64; 2]>::from);
                let segment =
                    HistorySegment { records, span, ..self.unseal(BlobKind::Segment, "a segment", &data)? };
                Ok(Some((SegmentKey { records, id }, segment)))
            },
        )
    }

    /// Finds the stored segment that contains a row with this timestamp and fingerprint.
    ///
    /// Rows are usually resent in order, so the segment after `last`, the previous match, is tried first. The
    /// search by time ignores segments from before the stream's last change of model.
    pub(in crate::daemon) fn segment_with(
        &self,
        header: &StreamHeader,
        timestamp: Time,
        fingerprint: u64,
        last: Option<&MatchedSegment>,
    ) -> Result<Option<MatchedSegment>, Error> {
        let matching = |key, HistorySegment { fingerprints, .. }| {
            fingerprints.contains(&fingerprint).then_some(MatchedSegment { key, fingerprints })
        };
        if let Some(last) = last
            && let Some((key, segment)) = self.segment_after(header.id, last.key)?
            && let Some(found) = matching(key, segment)
        {
            return Ok(Some(found));
        }
        // Segments that cannot match give NULL and are not filtered out, so that LIMIT bounds the scan.
        let sql = "SELECT records, id, iif(earliest <= ?2 AND last_entry > ?3, data, NULL) FROM segments
            WHERE stream = ?1 AND latest >= ?2 ORDER BY latest LIMIT ?4";
        let params = params![header.id, timestamp.seconds(), header.began, MAX_SEARCHED_SEGMENTS];
        self.find(sql, params, |(records, id, data): (_, _, Option<Vec<u8>>)| {
            let segment = data.map(|data| self.unseal(BlobKind::Segment, "a segment", &data)).transpose()?;
            Ok(segment.and_then(|segment| matching(SegmentKey { records, id }, segment)))
        })
    }
}

impl RecoverySource for Database {
    fn for_each_checkpoint(
        &self,
        mut consume: impl FnMut(&StreamCheckpoint) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let sql = "SELECT id, name, records, began, covers, watch, engine FROM streams ORDER BY id";
        self.for_each_row(sql, [], |(id, name, records, began, covers, alarm_state, engine)| {
            consume(&StreamCheckpoint {
                header: StreamHeader { id, name, records, began },
                covers,
                alarm_state,
                engine,
            })
        })
    }

    fn for_each_uncovered_entry(
        &self,
        wanted: impl Fn(u64, u64) -> bool,
        mut consume: impl FnMut(&HistoryEntry) -> Result<(), Error>,
    ) -> Result<(), Error> {
        self.for_each_row(
            "SELECT stream, id FROM entries WHERE id >= (SELECT unsaved FROM counters) ORDER BY stream, id",
            [],
            |(stream, id)| {
                if wanted(stream, id)
                    && let Some(entry) = self.entry(id)?
                {
                    consume(&entry)?;
                }
                Ok(())
            },
        )
    }

    fn layout(&self, id: u64) -> Result<Vec<u8>, Error> {
        Ok(self.first("SELECT layout FROM models WHERE id = ?", [id])?.map_or(Vec::new(), |(layout,)| layout))
    }

    fn corruption_error(&self, what: impl Display, error: &Error) -> Error {
        self.location.corruption_error(format!("{what}: {error}"))
    }
}

impl Display for Database {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.location.fmt(out)
    }
}
