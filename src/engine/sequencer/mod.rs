//! The sequencer decides what each time stamp of a stream means, and groups the rows into epochs.
//!
//! It sits between the decoder and the estimator. `docs/time.md` states its rules for users. Each row takes one
//! of three ways:
//!
//! - A row that is *in step* with the stream enters the reordering buffer (`buffer.rs`), which holds the latest
//!   few epochs open and closes the oldest when a new one arrives.
//! - A row that lies *behind* the stream's time (`behind.rs`) is a duplicate, backfill, a late row, or the first
//!   sign of a clock that was set back.
//! - A row that jumps *ahead* while another source is live (`ahead.rs`) waits for that source to agree.
//!
//! A time stamp is *wild* if it lies far ahead of the rows that follow it. A *round* is one pass over a survey's
//! observations, which the filter takes as one epoch. A *timeline* is a run of epochs between two backward jumps
//! of the clock.

mod ahead;
mod behind;
mod buffer;

use std::collections::VecDeque;
use std::sync::Arc;

use super::clock::StreamClock;
use super::coverage::Coverage;
use super::duplicates::DuplicateFilter;
use super::held::HeldRows;
use super::rules::{JUMPS, OrderingRules};
use super::sources::{SourceClock, SourceClocks};
use crate::base::time::Time;
use crate::model::Row;
use crate::record::Event;
pub(crate) use buffer::OpenEpoch;

/// The most events that wait for the next record. Further ones are still reported, but appear in no record.
const MAX_PENDING_EVENTS: usize = 16;

/// What a sequencer passes on.
pub(crate) enum SequencerOutput<'a> {
    /// An epoch has closed.
    Epoch {
        time: Time,
        /// Seconds since the previous epoch.
        dt: f64,
        rows: &'a [Row],
        /// The events since the previous epoch. They have already been passed on one by one.
        events: &'a mut Vec<Event>,
    },
    /// A gap, a jump of the clock, a late row or a wild time stamp was found.
    Event(&'a Event),
    /// A duplicate row was dropped.
    Duplicate,
    /// A further row of backfill was dropped. The first row of the upload has had an event.
    MoreBackfill,
}

/// Where a time stamp lies relative to the epochs that a sequencer has seen.
#[cfg(feature = "daemon")]
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum TimePlacement {
    /// The time stamp is no later than the last closed epoch.
    Old,
    /// The time stamp lies among the open epochs, or follows them at a usual interval.
    Expected,
    /// The time stamp follows the open epochs after an unusually long interval.
    Ahead,
}

/// What a row's time stamp means for its stream.
enum RowVerdict {
    /// The row enters the reordering buffer. Its stamp has been continued across rollovers by this many seconds.
    InStep { rollover_offset: f64 },
    /// The row lies before the reordering buffer.
    TooOld,
    /// The row lies among the open epochs, but the clock of its source may have been set back.
    StepsBack,
    /// The row has jumped ahead of another source.
    Ahead,
    /// An open epoch already has the row.
    Duplicate,
}

/// The receiver of a sequencer's output.
pub(crate) type SequencerSink<'s> = dyn FnMut(SequencerOutput<'_>) + 's;

/// Sorts the rows of one stream into epochs.
#[derive(Debug)]
pub(crate) struct Sequencer {
    pub rules: OrderingRules,
    /// The open epochs, in order of time.
    pub open: VecDeque<OpenEpoch>,
    pub clock: StreamClock,
    pub duplicates: DuplicateFilter,
    pub sources: SourceClocks,
    pub coverage: Coverage,
    /// Rows with an old time and new content. They are late, unless enough follow to show a jump of the clock.
    pub behind: HeldRows,
    /// Rows that have jumped ahead of another source. They are wild, unless that source follows or falls silent.
    pub ahead: HeldRows,
    /// The start of the gap whose backfill has been reported since the last silence.
    pub reported_backfill: Option<Time>,
    /// The number of pauses since the last row, up to two: one for a silence, and two for a long one.
    pub pauses: u8,
    /// Events that go into the record of the next epoch to be opened.
    pub pending_events: Vec<Event>,
    /// The number of epochs that had no time stamp. They are given the times 0, 1, 2, … seconds.
    pub untimed_epochs: u64,
    /// The emptied row buffer of the last closed epoch, which the next epoch reuses.
    pub spare_rows: Vec<Row>,
}

/// The time of a row that has passed through [`Sequencer::push`], which gives every row one.
pub(super) fn time_of(row: &Row) -> Time {
    row.time.unwrap_or(Time::from_seconds(0.0))
}

impl Sequencer {
    /// A sequencer that has seen no rows.
    pub(crate) fn new(rules: OrderingRules) -> Self {
        Self {
            rules,
            open: VecDeque::new(),
            clock: StreamClock::default(),
            duplicates: DuplicateFilter::default(),
            sources: SourceClocks::default(),
            coverage: Coverage::default(),
            behind: HeldRows::default(),
            ahead: HeldRows::default(),
            reported_backfill: None,
            pauses: 0,
            pending_events: Vec::new(),
            untimed_epochs: 0,
            spare_rows: Vec::new(),
        }
    }

    /// Passes an event on at once, and also keeps it for the next record.
    pub(super) fn report(&mut self, event: Event, sink: &mut SequencerSink<'_>) {
        sink(SequencerOutput::Event(&event));
        if self.pending_events.len() < MAX_PENDING_EVENTS {
            self.pending_events.push(event);
        }
    }

    /// Takes one row, and passes on any epochs that it closes.
    ///
    /// Returns whether the row ends a silence. A row that only joins those held ahead does not, because they wait
    /// for a silence of the other sources.
    pub(crate) fn push(&mut self, mut row: Row, sink: &mut SequencerSink<'_>) -> bool {
        let held = self.ahead.rows.len();
        match self.classify_row(&mut row, sink) {
            RowVerdict::InStep { rollover_offset } => self.admit(row, rollover_offset, sink),
            RowVerdict::TooOld => self.push_old(row, sink),
            RowVerdict::StepsBack => self.hold_behind(row, sink),
            RowVerdict::Ahead => self.hold_ahead(row, sink),
            RowVerdict::Duplicate => sink(SequencerOutput::Duplicate),
        }
        let ends_silence = held == 0 || self.ahead.rows.len() <= held;
        if ends_silence {
            self.pauses = 0;
        }
        ends_silence
    }

    /// Sets the time of a row, and classifies it. A row that is in step first resolves the rows that are held ahead or
    /// behind.
    #[inline(always)]
    fn classify_row(&mut self, row: &mut Row, sink: &mut SequencerSink<'_>) -> RowVerdict {
        let (time, rollover_offset) = match row.time {
            Some(stamp) => self.unwrap_rollover(stamp),
            None => (self.next_untimed(), 0.0),
        };
        row.time = Some(time);

        if self.is_too_old(time) {
            return RowVerdict::TooOld;
        }
        let lead = self.newest_time().and_then(|newest| time.since(newest)).unwrap_or(0.0);
        if lead <= 0.0 {
            if self.duplicates_open_row(row, time) {
                return RowVerdict::Duplicate;
            }
            if self.steps_back(row, time) {
                return RowVerdict::StepsBack;
            }
            self.report_repeated_stamp(row, time, sink);
        } else if self.leaves_a_source_behind(row, lead) {
            return RowVerdict::Ahead;
        }
        if !self.behind.rows.is_empty() {
            self.settle_behind(row, sink);
        }
        if !self.ahead.rows.is_empty() {
            self.settle_ahead(row, sink);
        }
        RowVerdict::InStep { rollover_offset }
    }

    /// The time for a row without a time stamp: the next whole second, or that of the open round of a survey.
    fn next_untimed(&mut self) -> Time {
        if !self.rules.has_rounds || self.open.is_empty() {
            self.untimed_epochs = self.untimed_epochs.saturating_add(1);
        }
        Time::from_seconds(self.untimed_epochs.saturating_sub(1) as f64)
    }

    /// Returns a time stamp continued across rollovers, and the seconds that were added to it.
    fn unwrap_rollover(&self, stamp: Time) -> (Time, f64) {
        let offset = self.reference_time().map_or(0.0, |time| self.clock.rollover_offset_for(stamp, time));
        let time = if offset == 0.0 { stamp } else { Time::from_seconds(stamp.seconds() + offset) };
        (time, offset)
    }

    /// Classifies a time stamp without taking its row.
    #[cfg(feature = "daemon")]
    pub(crate) fn placement(&self, stamp: Time) -> TimePlacement {
        let Some(last_closed) = self.clock.last_closed else { return TimePlacement::Expected };
        let (time, _) = self.unwrap_rollover(stamp);
        if self.is_too_old(time) {
            return TimePlacement::Old;
        }
        match time.since(self.newest_time().unwrap_or(last_closed)) {
            Some(lead) if lead <= 0.0 || self.clock.has_intervals_of(lead / JUMPS.gap_factor) => {
                TimePlacement::Expected
            }
            _ => TimePlacement::Ahead,
        }
    }

    /// Returns whether a source that has no row in `held` is still live after `waited_seconds`.
    fn awaits_another_source(&self, held: &HeldRows, waited_seconds: f64) -> bool {
        self.live_sources(waited_seconds).any(|name| !held.has_source(name))
    }

    /// Returns the names of the sources that are still live `seconds` after the stream's newest time.
    fn live_sources(&self, seconds: f64) -> impl Iterator<Item = &Arc<str>> {
        let newest = self.newest_time();
        let live = self.sources.0.iter().filter(move |source| {
            let silence = newest.and_then(|newest| newest.since(source.latest));
            let interval = self.expected_interval(Some(source));
            silence.is_some_and(|silence| silence + seconds <= JUMPS.live_intervals * interval)
        });
        live.map(|source| &source.name)
    }

    /// The seconds after which the next row of a source is expected. `source` is `None` for a new one.
    fn expected_interval(&self, source: Option<&SourceClock>) -> f64 {
        let interval =
            source.and_then(SourceClock::best_interval).or_else(|| self.usual_interval()).unwrap_or(0.0);
        if source.is_some_and(SourceClock::is_regular) {
            return interval;
        }
        // An irregular interval may come from wild stamps, and must not cause an endless wait.
        interval.min(JUMPS.gap_factor * self.shortest_interval().unwrap_or(0.0))
    }

    /// The most rows that are held behind the stream, or ahead of it.
    fn max_held_rows(&self) -> usize {
        JUMPS.clock_jump_epochs * self.rules.max_rows
    }

    /// Returns whether rows wait for a later row, which a long silence may then have to do without.
    pub(super) fn is_waiting(&self) -> bool {
        !self.open.is_empty() || !self.ahead.rows.is_empty() || !self.behind.rows.is_empty()
    }

    /// Closes the open epochs because the input has fallen silent.
    ///
    /// A time stamp after a jump may be wild, so it waits for the next row. A second call without a row in between
    /// stands for a long silence, and ends that wait unless the jump is implausible.
    pub(crate) fn pause(&mut self, sink: &mut SequencerSink<'_>) {
        let is_long = self.pauses > 0;
        self.pauses = 1 + u8::from(is_long);
        self.reported_backfill = None;
        self.pause_behind(is_long, sink);
        self.judge_ahead(sink);
        self.close_trusted_epochs(is_long, sink);
    }

    /// Closes all open epochs at the end of the input, apart from those with a wild time stamp.
    pub(crate) fn finish(&mut self, sink: &mut SequencerSink<'_>) {
        self.release_behind(sink);
        if self.ahead.overtaken == 0 {
            self.accept_ahead(sink);
        } else {
            self.reject_ahead(sink);
        }
        self.close_all(sink);
    }
}
