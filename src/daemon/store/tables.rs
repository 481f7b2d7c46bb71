//! What the tables of `schema.sql` hold.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use crate::daemon::alarm::Alarm;
use crate::daemon::clock::{self, UnixMillis};
use crate::daemon::notification::Notification;
use crate::model::Row;
use crate::persist::codec::stored;
use crate::record::Event;

/// All that moves a stream on. Its steps since a checkpoint bring it to the same bits again.
#[derive(Debug)]
pub(in crate::daemon) enum StreamStep {
    Row(Row),
    /// One of its source.
    Event(Event),
    /// A silence.
    Pause,
    End,
    Alarm(Alarm),
}
stored!(enum StreamStep { 0: Row(row), 1: Event(event), 2: Pause, 3: End, 4: Alarm(alarm) });

#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub(in crate::daemon) struct StoreCounters {
    pub entry: u64,
    pub stream: u64,
    pub alarm: u64,
    pub first_uncovered_entry: u64,
}

#[derive(Debug, Default)]
pub(in crate::daemon) struct IdCounters {
    pub entry: IdCounter,
    pub alarm: IdCounter,
}

#[derive(Debug, Default)]
pub(in crate::daemon) struct IdCounter(AtomicU64);

impl IdCounter {
    pub(in crate::daemon) fn last(&self) -> u64 {
        self.0.load(Ordering::Relaxed)
    }

    pub(in crate::daemon) fn next(&self) -> u64 {
        self.0.fetch_add(1, Ordering::Relaxed) + 1
    }
}

#[derive(Debug, Clone)]
pub(in crate::daemon) struct StreamHeader {
    pub id: u64,
    pub name: Arc<str>,
    pub records: u64,
    pub began: u64,
}

#[derive(Debug)]
pub(in crate::daemon) struct StreamCheckpoint {
    pub header: StreamHeader,
    pub covers: u64,
    pub alarm_state: Vec<u8>,
    pub engine: Vec<u8>,
}

#[derive(Debug)]
pub(in crate::daemon) struct HistoryEntry {
    pub id: u64,
    pub stream: u64,
    pub model: u64,
    pub stored: UnixMillis,
    /// Of its records.
    pub count: usize,
    pub input: Vec<u8>,
    pub records: Vec<u8>,
}

#[derive(Debug, Default)]
pub(in crate::daemon) struct HistorySegment {
    pub records: u64,
    /// Each with its number of records.
    pub entries: Vec<(u64, usize)>,
    pub fingerprints: Vec<u64>,
    /// The earliest and the latest stamp, in seconds.
    pub span: Option<[f64; 2]>,
    pub steps: usize,
    pub opened: Option<UnixMillis>,
}
stored!(HistorySegment { entries, fingerprints } except { records, span, steps, opened });

impl HistorySegment {
    pub(in crate::daemon) fn after(records: u64) -> Self {
        Self { records, ..Self::default() }
    }

    pub(in crate::daemon) fn add_row(&mut self, row: &Row) {
        if let Some(timestamp) = row.time.map(|time| time.seconds()) {
            let [earliest, latest] = self.span.unwrap_or([timestamp; 2]);
            self.span = Some([earliest.min(timestamp), latest.max(timestamp)]);
            self.fingerprints.push(row.fingerprint());
        }
    }
}

/// A segment's place in its stream's order: its `records`, and its id.
pub(in crate::daemon) type SegmentKey = (u64, u64);

/// A stored segment that had a repeated row.
#[derive(Debug)]
pub(in crate::daemon) struct MatchedSegment {
    pub key: SegmentKey,
    pub fingerprints: Vec<u64>,
}

/// What one commit writes.
#[derive(Debug, Default)]
pub(in crate::daemon) struct CommitBatch {
    pub now: UnixMillis,
    /// Of them, `entry` and `alarm` are behind the `ids` until it is complete.
    pub counters: StoreCounters,
    pub ids: Arc<IdCounters>,
    /// Each with its id.
    pub models: Vec<(u64, Vec<u8>)>,
    pub entries: Vec<HistoryEntry>,
    /// Each with its stream.
    pub segments: Vec<(u64, HistorySegment)>,
    pub checkpoints: Vec<StreamCheckpoint>,
    pub removed_streams: Vec<StreamHeader>,
    /// Its records are in the entries; its events and alarms are written from here.
    pub notifications: Vec<Arc<Notification>>,
    /// For each taker, its last alarm.
    pub delivered: Vec<(&'static str, u64)>,
}

impl CommitBatch {
    pub(in crate::daemon) fn after(counters: StoreCounters) -> Self {
        let ids = Arc::new(IdCounters {
            entry: IdCounter(counters.entry.into()),
            alarm: IdCounter(counters.alarm.into()),
        });
        Self { now: clock::now(), counters, ids, ..Self::default() }
    }

    /// For another thread to add entries and news to.
    pub(in crate::daemon) fn part(&self) -> Self {
        Self { now: self.now, ids: self.ids.clone(), ..Self::default() }
    }
}
