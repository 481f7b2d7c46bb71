//! The data that the daemon stores, in the database (see `schema.sql`) or in a journal on the broker.
//!
//! - A *step* is one thing that changes a stream, such as a row or a silence.
//! - An *entry* holds consecutive steps of one stream from one commit, and the records that they produced.
//! - A *checkpoint* is a stream's full state. Replaying the later entries on it restores the stream.
//! - A *segment* indexes a stream's entries between two checkpoints.
//! - A *batch* is everything that one commit writes, for all streams.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use crate::daemon::alarm::Alarm;
use crate::daemon::clock::{self, UnixMillis};
use crate::daemon::notification::Notification;
use crate::model::Row;
use crate::persist::codec::stored;
use crate::record::Event;

/// One change to a stream. Replaying the steps since a checkpoint reproduces the stream bit for bit.
#[derive(Debug)]
pub(in crate::daemon) enum StreamStep {
    Row(Row),
    /// An event that the stream's source reported, such as a line that could not be parsed.
    Event(Event),
    /// A silence, which closed the open epochs.
    Pause,
    /// The end of the input.
    End,
    /// An alarm was raised or cleared. Alarms depend on the wall clock, so they are stored, not recomputed.
    Alarm(Alarm),
}
stored!(enum StreamStep { 0: Row(row), 1: Event(event), 2: Pause, 3: End, 4: Alarm(alarm) });

/// The counters that are stored with every commit, so that ids are never reused after a restart.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub(in crate::daemon) struct StoreCounters {
    /// The id of the latest entry.
    pub entry: u64,
    /// The id of the latest stream.
    pub stream: u64,
    /// The id of the latest alarm.
    pub alarm: u64,
    /// The lowest id of an entry that its stream's checkpoint may not include. Recovery reads from here, and
    /// retention deletes only below it.
    pub first_uncovered_entry: u64,
}

/// The id counters that the estimating threads share during a cycle.
#[derive(Debug, Default)]
pub(in crate::daemon) struct IdCounters {
    pub entry: IdCounter,
    pub alarm: IdCounter,
}

/// A thread-safe source of increasing ids.
#[derive(Debug, Default)]
pub(in crate::daemon) struct IdCounter(AtomicU64);

impl IdCounter {
    /// Returns the id that was allocated last.
    pub(in crate::daemon) fn last(&self) -> u64 {
        self.0.load(Ordering::Relaxed)
    }

    /// Allocates a new id.
    pub(in crate::daemon) fn next(&self) -> u64 {
        self.0.fetch_add(1, Ordering::Relaxed) + 1
    }
}

/// The identity of a stream, and its position in the history.
#[derive(Debug, Clone)]
pub(in crate::daemon) struct StreamHeader {
    pub id: u64,
    pub name: Arc<str>,
    /// The number of records in the stream's finished entries.
    pub records: u64,
    /// The id of the last entry before the stream's latest change of model, or 0 if there was none.
    pub began: u64,
}

/// The saved state of one stream: a row of the table `streams`.
#[derive(Debug)]
pub(in crate::daemon) struct StreamCheckpoint {
    pub header: StreamHeader,
    /// The checkpoint includes the effect of all of the stream's entries up to this id.
    pub covers: u64,
    /// The encoded alarm state and duplicate detector (the column `watch`).
    pub alarm_state: Vec<u8>,
    /// The encoded engine. It is empty in an in-memory database.
    pub engine: Vec<u8>,
}

/// Consecutive steps of one stream and the records that they produced: a row of the table `entries`.
#[derive(Debug)]
pub(in crate::daemon) struct HistoryEntry {
    /// An id that increases over all streams.
    pub id: u64,
    pub stream: u64,
    /// The id of the layout (columns and ordering rules) that is needed to decode the rows.
    pub model: u64,
    /// The wall-clock time of the cycle that committed the entry.
    pub stored: UnixMillis,
    /// The number of records.
    pub count: usize,
    /// The encoded [`StreamStep`]s.
    pub input: Vec<u8>,
    /// The encoded records.
    pub records: Vec<u8>,
}

/// The index of one stream's entries between two checkpoints: a row of the table `segments`.
#[derive(Debug, Default)]
pub(in crate::daemon) struct HistorySegment {
    /// The number of the stream's records before this segment.
    pub records: u64,
    /// The segment's entries, in order.
    pub entries: Vec<IndexedEntry>,
    /// The fingerprints of the segment's timestamped rows and bad lines, for duplicate detection.
    pub fingerprints: Vec<u64>,
    /// The earliest and the latest timestamp of the segment's rows, in seconds.
    pub span: Option<[f64; 2]>,
    /// The number of steps. It is not stored, and serves only to decide when a checkpoint is due.
    pub steps: usize,
    /// When the first entry was committed. It is not stored, and serves only to decide when a checkpoint is
    /// due.
    pub opened: Option<UnixMillis>,
}
stored!(HistorySegment { entries, fingerprints } except { records, span, steps, opened });

/// An entry as a segment lists it.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(in crate::daemon) struct IndexedEntry {
    pub id: u64,
    /// The number of records in the entry.
    pub records: usize,
}
stored!(IndexedEntry { id, records });

impl HistorySegment {
    /// Creates an empty segment that follows `records` earlier records.
    pub(in crate::daemon) fn after(records: u64) -> Self {
        Self { records, ..Self::default() }
    }

    /// Adds a row's timestamp and fingerprint. A row without a timestamp is never treated as a duplicate.
    pub(in crate::daemon) fn add_row(&mut self, row: &Row) {
        if let Some(timestamp) = row.time.map(|time| time.seconds()) {
            let [earliest, latest] = self.span.unwrap_or([timestamp; 2]);
            self.span = Some([earliest.min(timestamp), latest.max(timestamp)]);
            self.fingerprints.push(row.fingerprint());
        }
    }
}

/// The key by which a stream's segments are ordered. The default precedes every segment.
#[derive(Debug, Clone, Copy, Default)]
pub(in crate::daemon) struct SegmentKey {
    /// The number of the stream's records before the segment.
    pub records: u64,
    /// The segment's row id, which orders segments that have no records between them.
    pub id: u64,
}

/// A stored segment in which a duplicate row was found, cached for the rows that follow.
#[derive(Debug)]
pub(in crate::daemon) struct MatchedSegment {
    pub key: SegmentKey,
    pub fingerprints: Vec<u64>,
}

/// How far the delivery of alarms to one sink has got: a row of the table `takers`.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(in crate::daemon) struct SinkProgress {
    pub name: &'static str,
    /// The id of the last alarm that the sink has accepted.
    pub last_alarm: u64,
}

/// Everything that one commit writes atomically.
#[derive(Debug, Default)]
pub(in crate::daemon) struct CommitBatch {
    /// The wall-clock time of the cycle.
    pub now: UnixMillis,
    /// The counters to store. `entry` and `alarm` lag behind `ids` until the batch is finalised.
    pub counters: StoreCounters,
    pub ids: Arc<IdCounters>,
    /// The model layouts that are not stored yet, each with its id.
    pub models: Vec<(u64, Vec<u8>)>,
    pub entries: Vec<HistoryEntry>,
    /// The segments that this batch's checkpoints have closed, each with its stream's id.
    pub segments: Vec<(u64, HistorySegment)>,
    pub checkpoints: Vec<StreamCheckpoint>,
    pub removed_streams: Vec<StreamHeader>,
    /// What to publish after the commit. Events and alarms are stored from this list; records are stored in
    /// `entries`.
    pub notifications: Vec<Arc<Notification>>,
    /// How far each alarm sink has got.
    pub delivered: Vec<SinkProgress>,
}

impl CommitBatch {
    /// Creates an empty batch whose ids continue from `counters`.
    pub(in crate::daemon) fn after(counters: StoreCounters) -> Self {
        let ids = Arc::new(IdCounters {
            entry: IdCounter(counters.entry.into()),
            alarm: IdCounter(counters.alarm.into()),
        });
        Self { now: clock::now(), counters, ids, ..Self::default() }
    }

    /// Creates an empty batch with the same time and id counters, which one thread can fill with entries and
    /// notifications.
    pub(in crate::daemon) fn part(&self) -> Self {
        Self { now: self.now, ids: self.ids.clone(), ..Self::default() }
    }
}
