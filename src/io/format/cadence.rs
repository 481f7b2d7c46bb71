//! Which records go out.

use std::collections::HashMap;
use std::sync::Arc;

use crate::record::{Record, Status};

/// The events that one record takes over from those before it.
const MAX_EVENTS: usize = 64;

/// Thins records to one for each row of an IMU, or to a rate.
///
/// A record that goes out speaks for those that were held back since the last. It has their events, the
/// gravest status, and the tests of the epoch that came nearest to failing.
#[derive(Debug, Default)]
pub struct Cadence {
    rate: Option<f64>,
    streams: HashMap<Option<Arc<str>>, Held>,
    /// The streams that have a `summary`.
    waiting: usize,
}

#[derive(Debug, Default)]
struct Held {
    /// The count of periods at the last record that went out.
    tick: Option<f64>,
    /// The last record that was held back with something to tell, speaking for all of them.
    summary: Option<Box<Record>>,
}

impl Cadence {
    /// Holds back only the epochs that lie between two rows of an IMU.
    pub fn new() -> Self {
        Self::default()
    }

    /// Also passes only the first record in each period of 1/`rate` seconds.
    #[must_use]
    pub fn with_rate(self, rate: f64) -> Self {
        Self { rate: Some(rate).filter(|rate| *rate > 0.0), ..self }
    }

    /// Takes the next record, and gives `out` one if it is due.
    pub fn push(&mut self, record: &Record, mut out: impl FnMut(&Record)) {
        if self.rate.is_none() && self.waiting == 0 && !record.is_between_rows {
            return out(record);
        }
        let held = self.streams.entry(record.stream.clone()).or_default();
        // A time on the tick must not round to before it.
        let tick = self.rate.map(|rate| ((record.time.seconds() + 1e-6) * rate).floor());
        let is_due = !record.is_between_rows && (tick.is_none() || tick != held.tick);
        if is_due {
            held.tick = tick;
            let merged = held.summary.take().map(|summary| merged(*summary, record));
            self.waiting -= usize::from(merged.is_some());
            out(merged.as_ref().unwrap_or(record));
        } else if !record.tests.observations.is_empty() || !record.events.is_empty() {
            let before = held.summary.take();
            self.waiting += usize::from(before.is_none());
            held.summary =
                Some(Box::new(before.map_or_else(|| record.clone(), |before| merged(*before, record))));
        }
    }

    /// Gives out what is held back, so that the tests of the last epochs are not lost.
    pub fn finish(&mut self, out: impl FnMut(&Record)) {
        let mut held: Vec<Box<Record>> = self.streams.drain().filter_map(|(_, held)| held.summary).collect();
        held.sort_by(|a, b| a.stream.cmp(&b.stream));
        held.iter().map(|record| &**record).for_each(out);
        self.waiting = 0;
    }
}

fn merged(mut earlier: Record, later: &Record) -> Record {
    let strain = |record: &Record| {
        let test = record.tests.overall;
        (
            !record.tests.observations.is_empty(),
            test.statistic.zip(test.critical).map(|(statistic, critical)| statistic / critical),
        )
    };
    let mut record = later.clone();
    if strain(&earlier) > strain(later) {
        std::mem::swap(&mut record.tests, &mut earlier.tests);
    }
    earlier.events.truncate(MAX_EVENTS);
    record.events.splice(..0, earlier.events);
    if later.status != Status::Undetermined {
        let gravest = [Status::Reset, Status::Adapted, Status::Ok]
            .into_iter()
            .find(|status| [earlier.status, later.status].contains(status));
        record.status = gravest.unwrap_or(later.status);
    }
    record
}
