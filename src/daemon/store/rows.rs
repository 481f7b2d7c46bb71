//! What the tables of `schema.sql` hold.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use crate::daemon::alarm::Alarm;
use crate::daemon::clock::{self, Millis};
use crate::daemon::news::News;
use crate::model::Row;
use crate::persist::codec::stored;
use crate::record::Event;

/// All that moves a stream on. Its steps since a checkpoint bring it to the same bits again.
#[derive(Debug)]
pub(in crate::daemon) enum Step {
    Row(Row),
    /// One of its source.
    Event(Event),
    /// A silence.
    Pause,
    End,
    Alarm(Alarm),
}
stored!(enum Step { 0: Row(row), 1: Event(event), 2: Pause, 3: End, 4: Alarm(alarm) });

#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub(in crate::daemon) struct Counters {
    pub entry: u64,
    pub stream: u64,
    pub alarm: u64,
    pub unsaved: u64,
}

#[derive(Debug, Default)]
pub(in crate::daemon) struct Ids {
    pub entry: Id,
    pub alarm: Id,
}

#[derive(Debug, Default)]
pub(in crate::daemon) struct Id(AtomicU64);

impl Id {
    pub(in crate::daemon) fn last(&self) -> u64 {
        self.0.load(Ordering::Relaxed)
    }

    pub(in crate::daemon) fn next(&self) -> u64 {
        self.0.fetch_add(1, Ordering::Relaxed) + 1
    }
}

#[derive(Debug, Clone)]
pub(in crate::daemon) struct Tally {
    pub id: u64,
    pub name: Arc<str>,
    pub records: u64,
    pub began: u64,
}

#[derive(Debug)]
pub(in crate::daemon) struct Checkpoint {
    pub tally: Tally,
    pub covers: u64,
    pub watch: Vec<u8>,
    pub engine: Vec<u8>,
}

#[derive(Debug)]
pub(in crate::daemon) struct Entry {
    pub id: u64,
    pub stream: u64,
    pub model: u64,
    pub stored: Millis,
    /// Of its records.
    pub count: usize,
    pub input: Vec<u8>,
    pub records: Vec<u8>,
}

#[derive(Debug, Default)]
pub(in crate::daemon) struct Segment {
    pub records: u64,
    /// Each with its number of records.
    pub entries: Vec<(u64, usize)>,
    pub prints: Vec<u64>,
    /// The earliest and the latest stamp, in seconds.
    pub span: Option<[f64; 2]>,
    pub steps: usize,
    pub opened: Option<Millis>,
}
stored!(Segment { entries, prints } except { records, span, steps, opened });

impl Segment {
    pub(in crate::daemon) fn after(records: u64) -> Self {
        Self { records, ..Self::default() }
    }

    pub(in crate::daemon) fn add_row(&mut self, row: &Row) {
        if let Some(stamp) = row.time.map(|time| time.seconds()) {
            let [earliest, latest] = self.span.unwrap_or([stamp; 2]);
            self.span = Some([earliest.min(stamp), latest.max(stamp)]);
            self.prints.push(row.fingerprint());
        }
    }
}

/// A segment's place in its stream's order: its `records`, and its id.
pub(in crate::daemon) type Place = (u64, u64);

/// A stored segment that had a repeated row.
#[derive(Debug)]
pub(in crate::daemon) struct Found {
    pub place: Place,
    pub prints: Vec<u64>,
}

/// What one commit writes.
#[derive(Debug, Default)]
pub(in crate::daemon) struct Batch {
    pub now: Millis,
    /// Of them, `entry` and `alarm` are behind the `ids` until it is complete.
    pub counters: Counters,
    pub ids: Arc<Ids>,
    /// Each with its id.
    pub models: Vec<(u64, Vec<u8>)>,
    pub entries: Vec<Entry>,
    /// Each with its stream.
    pub segments: Vec<(u64, Segment)>,
    pub checkpoints: Vec<Checkpoint>,
    pub forgotten: Vec<Tally>,
    /// Its records are in the entries; its events and alarms are written from here.
    pub news: Vec<Arc<News>>,
    /// For each taker, its last alarm.
    pub delivered: Vec<(&'static str, u64)>,
}

impl Batch {
    pub(in crate::daemon) fn after(counters: Counters) -> Self {
        let ids = Arc::new(Ids { entry: Id(counters.entry.into()), alarm: Id(counters.alarm.into()) });
        Self { now: clock::now(), counters, ids, ..Self::default() }
    }

    /// For another thread to add entries and news to.
    pub(in crate::daemon) fn part(&self) -> Self {
        Self { now: self.now, ids: self.ids.clone(), ..Self::default() }
    }
}
