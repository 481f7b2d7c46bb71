//! The clock of each source of a stream, as far as its rows were in step with the stream.
//!
//! A *source* is an input with a name of its own: a file, a connection, or a sender of datagrams. The sequencer
//! compares a time stamp with its own source's clock, to tell a clock that has jumped from a source that is only
//! delayed. It asks the other sources' clocks before it lets one source move the whole stream.

use std::sync::Arc;

use super::clock::TypicalInterval;
use super::rules::JUMPS;
use crate::base::buffer::push_bounded;
use crate::base::digest::Digest;
use crate::base::time::Time;
use crate::model::Row;

/// The number of sources that are tracked. Each connection is a source, so the idlest must be forgotten.
pub(crate) const MAX_SOURCES: usize = 16;
/// The highest score of regularity. A source with this score is still regular after four exceptions.
const MAX_REGULARITY: u32 = JUMPS.regular_intervals + 4 * EXCEPTION_PENALTY;
/// The score that a missed row, or a row out of order, costs.
const EXCEPTION_PENALTY: u32 = 2;

/// What is known about the time stamps of one source.
#[derive(Debug)]
pub(crate) struct SourceClock {
    pub name: Arc<str>,
    /// The latest time of the source's rows.
    pub latest: Time,
    pub interval: TypicalInterval,
    /// The interval at which the source has mostly sent, in seconds, or zero before its second time.
    pub period: f64,
    /// A score that each row at the usual `period` raises, and each exception lowers.
    pub regularity: u32,
    /// The [`shape`] of the first row at `latest`.
    pub shape: u64,
}

/// Returns a hash of which columns a row fills, and of its labels. Rows of one sensor have the same shape.
fn shape(row: &Row) -> u64 {
    let columns = row.filled_mask();
    if row.raw_labels().is_empty() { columns } else { Digest(columns).bytes(row.raw_labels().as_bytes()).0 }
}

impl SourceClock {
    /// Returns whether the source has lately sent its rows in order and at equal intervals, with few exceptions.
    pub(super) fn is_regular(&self) -> bool {
        self.regularity >= JUMPS.regular_intervals
    }

    /// Returns the period of a regular source, and otherwise its typical interval.
    pub(super) fn best_interval(&self) -> Option<f64> {
        if self.is_regular() { Some(self.period) } else { self.interval.0 }
    }

    /// Returns whether `seconds` is about one period of this source.
    pub(super) fn is_one_period(&self, seconds: f64) -> bool {
        (seconds - self.period).abs() <= JUMPS.interval_tolerance * self.period
    }

    /// Returns whether `row` comes from the same sensor as the first row at the source's latest time.
    pub(super) fn has_shape_of(&self, row: &Row) -> bool {
        self.shape == shape(row)
    }

    fn record(&mut self, row: &Row, time: Time) {
        let penalty = match time.since(self.latest) {
            Some(seconds) if seconds > 0.0 => {
                let is_on_time = self.is_one_period(seconds);
                if is_on_time || self.regularity <= EXCEPTION_PENALTY {
                    self.period = seconds;
                }
                self.interval.observe(seconds);
                (self.latest, self.shape) = (time, shape(row));
                if is_on_time {
                    self.regularity = self.regularity.saturating_add(1).min(MAX_REGULARITY);
                    return;
                }
                EXCEPTION_PENALTY
            }
            // A further sensor at the latest time is in order, but a second reading of the same sensor is not.
            Some(0.0) if self.regularity == 0 || !self.has_shape_of(row) => 0,
            Some(0.0) => MAX_REGULARITY,
            _ => EXCEPTION_PENALTY,
        };
        self.regularity = self.regularity.saturating_sub(penalty);
    }
}

/// The clocks of a stream's most recent sources.
#[derive(Debug, Default)]
pub(crate) struct SourceClocks(pub Vec<SourceClock>);

/// Returns whether two names of sources are equal. The names of one input's rows share their memory.
pub(super) fn is_same_source(a: &Arc<str>, b: &Arc<str>) -> bool {
    Arc::ptr_eq(a, b) || a == b
}

impl SourceClocks {
    fn index_of(&self, row: &Row) -> Option<usize> {
        self.0.iter().position(|clock| is_same_source(&clock.name, row.source()))
    }

    /// Returns the clock of the source of `row`, if that source has been in step with the stream.
    pub(super) fn of(&self, row: &Row) -> Option<&SourceClock> {
        self.index_of(row).map(|index| &self.0[index])
    }

    /// Records a row that is in step with the stream.
    pub(super) fn record(&mut self, row: &Row, time: Time) {
        if let Some(index) = self.index_of(row) {
            return self.0[index].record(row, time);
        }
        let clock = SourceClock {
            name: row.source().clone(),
            latest: time,
            interval: TypicalInterval::default(),
            period: 0.0,
            regularity: 0,
            shape: shape(row),
        };
        push_bounded(&mut self.0, clock, MAX_SOURCES, |clock| clock.latest.seconds());
    }

    /// Sets back the clocks that are later than `time`, because their latest rows have proved wild.
    pub(super) fn retract_to(&mut self, time: Time) {
        for clock in self.0.iter_mut().filter(|clock| clock.latest.since(time) > Some(0.0)) {
            clock.latest = time;
        }
    }
}
