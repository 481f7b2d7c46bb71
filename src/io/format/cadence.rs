//! Limits the rate of output records, between the estimator and the writers, without losing events or failed tests.

use std::collections::HashMap;
use std::sync::Arc;

use crate::record::{Record, Status};

/// The number of events that a record inherits from the records that were withheld before it.
const MAX_INHERITED_EVENTS: usize = 64;
/// Added to a time before its period is found, so that a time on a boundary cannot round to just before it.
const BOUNDARY_TOLERANCE_SECONDS: f64 = 1e-6;

/// Thins records to one for each row of an IMU, or to a given rate.
///
/// A record that is passed on summarises those that were withheld since the previous one. It has their events,
/// their most severe status, and the tests of the epoch that came nearest to failing.
#[derive(Debug, Default)]
pub struct Cadence {
    /// The maximum output rate of each stream, in Hz.
    rate: Option<f64>,
    streams: HashMap<Option<Arc<str>>, StreamCadence>,
    /// The number of streams that have a `withheld` record.
    withheld_count: usize,
    /// The summary that was passed on last, whose memory the next one reuses.
    spare: Option<Box<Record>>,
}

/// The state of a [`Cadence`] for one stream.
#[derive(Debug, Default)]
struct StreamCadence {
    /// The index of the output period in which the last record was passed on.
    period: Option<f64>,
    /// The summary of the withheld records that had observations or events.
    withheld: Option<Box<Record>>,
}

impl Cadence {
    /// Creates a cadence that withholds only the epochs that lie between two rows of an IMU.
    pub fn new() -> Self {
        Self::default()
    }

    /// Limits the rate as well: only the first record in each period of 1/`rate` seconds is passed on.
    #[must_use]
    pub fn with_rate(self, rate: f64) -> Self {
        Self { rate: Some(rate).filter(|rate| *rate > 0.0), ..self }
    }

    /// Takes the next record, and calls `out` if a record is due.
    pub fn push(&mut self, record: &Record, mut out: impl FnMut(&Record)) {
        if self.rate.is_none() && self.withheld_count == 0 && !record.is_between_samples {
            return out(record);
        }
        let stream = self.streams.entry(record.stream.clone()).or_default();
        let period =
            self.rate.map(|rate| ((record.time.seconds() + BOUNDARY_TOLERANCE_SECONDS) * rate).floor());
        let is_due = !record.is_between_samples && (period.is_none() || period != stream.period);
        if is_due {
            stream.period = period;
            match stream.withheld.take() {
                Some(mut withheld) => {
                    self.withheld_count -= 1;
                    merge(&mut withheld, record);
                    out(self.spare.insert(withheld));
                }
                None => out(record),
            }
        } else if !record.tests.observations.is_empty() || !record.events.is_empty() {
            if let Some(withheld) = &mut stream.withheld {
                return merge(withheld, record);
            }
            self.withheld_count += 1;
            let summary = self.spare.take().unwrap_or_else(|| Box::new(Record::empty()));
            stream.withheld.insert(summary).copy_from(record);
        }
    }

    /// Passes on what is still withheld, so that the tests of the last epochs are not lost.
    pub fn finish(&mut self, mut out: impl FnMut(&Record)) {
        let mut records: Vec<Box<Record>> =
            self.streams.drain().filter_map(|(_, stream)| stream.withheld).collect();
        records.sort_by(|a, b| a.stream.cmp(&b.stream));
        for record in &records {
            out(record);
        }
        self.withheld_count = 0;
    }
}

/// Replaces the `summary` of earlier records by `later`, with the events of both, the more severe status, and the
/// tests that are nearer to failing.
fn merge(summary: &mut Record, later: &Record) {
    // A record with observations ranks above one without, and then by its statistic over the critical value.
    let severity = |record: &Record| {
        let test = record.tests.overall;
        let ratio = test.statistic.zip(test.critical).map(|(statistic, critical)| statistic / critical);
        (!record.tests.observations.is_empty(), ratio)
    };
    let worse_tests = (severity(summary) > severity(later)).then(|| std::mem::take(&mut summary.tests));
    let mut earlier_events = std::mem::take(&mut summary.events);
    earlier_events.truncate(MAX_INHERITED_EVENTS);
    let statuses = [summary.status, later.status];

    summary.copy_from(later);
    if let Some(tests) = worse_tests {
        summary.tests = tests;
    }
    summary.events.splice(..0, earlier_events);
    if later.status != Status::Undetermined {
        let most_severe =
            [Status::Reset, Status::Adapted, Status::Ok].into_iter().find(|status| statuses.contains(status));
        summary.status = most_severe.unwrap_or(later.status);
    }
}
