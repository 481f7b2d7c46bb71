//! The sequencer: a bounded reordering buffer that sorts one stream's rows by time and groups them into epochs.
//!
//! It sits between the decoder and the estimator. It holds the latest few epochs open, and closes the oldest
//! when a new one arrives. It also removes what the estimator must not see: duplicates, late rows, and rows
//! with a wild time stamp (one that lies far ahead of the rows that follow it). It reports gaps, and follows a
//! clock that rolls over or jumps back.
//!
//! A *round* is one pass over a survey's observations, which the filter takes as one epoch. A *timeline* is a run
//! of epochs between two backward jumps of the clock.

use std::collections::VecDeque;

use super::clock::StreamClock;
use super::duplicates::DuplicateFilter;
use super::rules::{OrderingRules, TimeJumpOptions};
use super::sources::SourceProgress;
use crate::base::time::Time;
use crate::model::Row;
use crate::record::{Event, EventKind};

/// The thresholds for gaps, wild time stamps and jumps of the clock.
const JUMPS: TimeJumpOptions = TimeJumpOptions::DEFAULT;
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
    /// A gap, a late row or a wild time stamp was found.
    Event(&'a Event),
    /// A duplicate row was dropped.
    Duplicate,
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

/// The receiver of a sequencer's output.
pub(crate) type SequencerSink<'s> = dyn FnMut(SequencerOutput<'_>) + 's;

/// An epoch that may still receive rows.
#[derive(Debug)]
pub(crate) struct OpenEpoch {
    pub time: Time,
    /// The seconds that were added to the epoch's time stamp because the stamps have rolled over.
    pub rollover_offset: f64,
    /// The epoch's rows, of which there is at least one.
    pub rows: Vec<Row>,
    /// The events that go into the epoch's record.
    pub events: Vec<Event>,
    /// The number of epochs that arrived later but were put directly before this one, each time leaving an
    /// unusually long interval. A high count shows that this epoch's time stamp is wild.
    pub overtaken: usize,
}

/// Sorts the rows of one stream into epochs.
#[derive(Debug)]
pub(crate) struct Sequencer {
    pub rules: OrderingRules,
    /// The open epochs, in order of time.
    pub open: VecDeque<OpenEpoch>,
    pub clock: StreamClock,
    pub duplicates: DuplicateFilter,
    pub sources: SourceProgress,
    /// Rows with an old time and new content. They are late, unless enough follow to show a jump of the clock.
    pub behind: Vec<Row>,
    /// Events that go into the record of the next epoch to be opened.
    pub pending_events: Vec<Event>,
    /// The number of epochs that had no time stamp. They are given the times 0, 1, 2, … seconds.
    pub untimed_epochs: u64,
    /// The emptied row buffer of the last closed epoch, which the next epoch reuses.
    pub spare_rows: Vec<Row>,
}

/// The time of a row that has passed through [`Sequencer::push`], which gives every row one.
fn time_of(row: &Row) -> Time {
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
            sources: SourceProgress::default(),
            behind: Vec::new(),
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
    pub(crate) fn push(&mut self, mut row: Row, sink: &mut SequencerSink<'_>) {
        let (time, rollover_offset) = match row.time {
            Some(stamp) => self.unwrap_rollover(stamp),
            None => (self.next_untimed(), 0.0),
        };
        row.time = Some(time);

        let preceding =
            self.open.iter().rposition(|open| time.since(open.time).is_some_and(|lead| lead >= 0.0));
        if preceding.is_none() && self.is_old(time) {
            return self.push_old(row, sink);
        }
        let same_time = preceding.filter(|&index| self.open[index].time == time);
        if same_time.is_some() && self.duplicates_open_row(&row, time) {
            return sink(SequencerOutput::Duplicate);
        }
        self.duplicates.end_resending();
        self.sources.record(&row.origin.name, time);
        self.report_late_rows(sink);
        match same_time.filter(|&index| self.open[index].rows.len() < self.rules.max_rows) {
            Some(index) => self.open[index].rows.push(row),
            None => self.open_epoch(preceding.map_or(0, |index| index + 1), row, rollover_offset, sink),
        }
    }

    /// The time for a row without a time stamp: the next whole second, or that of the open round of a survey.
    fn next_untimed(&mut self) -> Time {
        if !self.rules.has_rounds || self.open.is_empty() {
            self.untimed_epochs = self.untimed_epochs.saturating_add(1);
        }
        Time::from_seconds(self.untimed_epochs.saturating_sub(1) as f64)
    }

    /// Whether an open epoch at `time` already has this row. Within one input, a round may repeat a reading.
    fn duplicates_open_row(&self, row: &Row, time: Time) -> bool {
        let epochs =
            self.open.iter().rev().skip_while(|open| open.time != time).take_while(|open| open.time == time);
        let may_repeat = |other: &Row| self.rules.has_rounds && other.origin.id == row.origin.id;
        epochs.flat_map(|open| &open.rows).any(|other| other.repeats(row) && !may_repeat(other))
    }

    /// Returns a time stamp continued across rollovers, and the seconds that were added to it.
    fn unwrap_rollover(&self, stamp: Time) -> (Time, f64) {
        let offset = self.reference_time().map_or(0.0, |time| self.clock.rollover_offset_for(stamp, time));
        let time = if offset == 0.0 { stamp } else { Time::from_seconds(stamp.seconds() + offset) };
        (time, offset)
    }

    /// The time of the last closed epoch, or else that of the first open one.
    fn reference_time(&self) -> Option<Time> {
        self.clock.last_closed.or(self.open.front().map(|first| first.time))
    }

    /// Classifies a time stamp without taking its row.
    #[cfg(feature = "daemon")]
    pub(crate) fn placement(&self, stamp: Time) -> TimePlacement {
        let Some(last_closed) = self.clock.last_closed else { return TimePlacement::Expected };
        let (time, _) = self.unwrap_rollover(stamp);
        if self.is_old(time) {
            return TimePlacement::Old;
        }
        match time.since(self.open.back().map_or(last_closed, |last| last.time)) {
            Some(lead) if lead <= 0.0 || self.clock.has_intervals_of(lead / JUMPS.gap_factor) => {
                TimePlacement::Expected
            }
            _ => TimePlacement::Ahead,
        }
    }

    /// Whether a time that precedes every open epoch is too old to be put before them.
    fn is_old(&self, time: Time) -> bool {
        if let Some(last_closed) = self.clock.last_closed {
            return !time.since(last_closed).is_some_and(|lead| lead > 0.0);
        }
        // No epoch has closed yet, so a time is old only if it lies a gap before the first open epoch, and further
        // back than twice the time that the buffer spans when it is full.
        let Some(first) = self.open.front() else { return false };
        let Some(lag) = first.time.since(time) else { return true };
        self.usual_interval_before(self.open.len()).is_some_and(|interval| {
            lag > JUMPS.gap_factor * interval && lag > 2.0 * self.rules.depth as f64 * interval
        })
    }

    /// Opens an epoch for `row` at `index`, and closes the oldest epochs if too many are then open.
    #[inline(always)]
    fn open_epoch(&mut self, index: usize, row: Row, rollover_offset: f64, sink: &mut SequencerSink<'_>) {
        let time = time_of(&row);
        let mut rows = std::mem::take(&mut self.spare_rows);
        rows.push(row);
        let events = std::mem::take(&mut self.pending_events);
        self.open.insert(index, OpenEpoch { time, rollover_offset, rows, events, overtaken: 0 });

        // The epochs after a jump are wild once more epochs have arrived before the jump than lie after it.
        let next = index + 1;
        if next < self.open.len() && self.follows_jump(next, JUMPS.gap_factor) {
            self.open[next].overtaken = self.open[next].overtaken.saturating_add(1);
            if self.open[next].overtaken > self.open.len() - index {
                self.drop_wild_epochs(next, sink);
            }
        }
        while self.open.len() > self.rules.depth {
            self.close_oldest(sink);
        }
    }

    /// The seconds from the previous epoch to the open epoch at `index`.
    fn interval_before(&self, index: usize) -> Option<f64> {
        let previous = if index > 0 { self.open[index - 1].time } else { self.clock.last_closed? };
        self.open[index].time.since(previous)
    }

    /// The usual interval among the epochs before the open epoch at `index`, in seconds.
    fn usual_interval_before(&self, index: usize) -> Option<f64> {
        self.clock.usual_interval((0..index).rev().filter_map(|earlier| self.interval_before(earlier)))
    }

    /// Whether the open epoch at `index` comes more than `factor` usual intervals after the previous epoch.
    fn follows_jump(&self, index: usize, factor: f64) -> bool {
        let intervals = self.interval_before(index).zip(self.usual_interval_before(index));
        intervals.is_some_and(|(interval, usual)| interval > factor * usual)
    }

    /// Discards the open epochs from `first` on, and reports each of their rows.
    fn drop_wild_epochs(&mut self, first: usize, sink: &mut SequencerSink<'_>) {
        for mut open in self.open.split_off(first) {
            self.pending_events.append(&mut open.events);
            for row in open.rows {
                let cause = format!("time {} lies far ahead of the rows around it; row skipped", open.time);
                self.report(Event::for_row(&row, EventKind::BadInput, cause), sink);
            }
        }
    }

    /// Closes the oldest open epoch, and passes it on.
    fn close_oldest(&mut self, sink: &mut SequencerSink<'_>) {
        let interval = self.interval_before(0);
        let gap = interval.filter(|interval| {
            self.rules.reports_gaps
                && !self.clock.has_intervals_of(interval / JUMPS.gap_factor)
                && self.follows_jump(0, JUMPS.gap_factor)
        });
        // After the clock has jumped back, one usual interval is taken to have passed.
        let dt = interval.or_else(|| self.usual_interval_before(0)).unwrap_or(1.0);
        let Some(OpenEpoch { time, rollover_offset, mut rows, mut events, .. }) = self.open.pop_front()
        else {
            return;
        };
        if let Some(seconds) = gap {
            let event = Event {
                onset: self.clock.last_closed,
                source: None,
                line: None,
                ..Event::for_row(&rows[0], EventKind::Gap, gap_message(seconds))
            };
            sink(SequencerOutput::Event(&event));
            events.push(event);
        }
        self.clock.record_epoch(time, interval, rollover_offset);
        sink(SequencerOutput::Epoch { time, dt, rows: &rows, events: &mut events });
        for row in &rows {
            self.duplicates.insert(row.fingerprint(), self.rules.memory);
        }
        rows.clear();
        self.spare_rows = rows;
    }

    /// Takes a row that is too old for the open epochs. It is a duplicate, a late row, or the start of a new
    /// timeline after the sender's clock has jumped back.
    fn push_old(&mut self, row: Row, sink: &mut SequencerSink<'_>) {
        if self.duplicates.is_duplicate(row.fingerprint())
            || self.behind.iter().any(|other| other.repeats(&row))
        {
            return sink(SequencerOutput::Duplicate);
        }
        // A new timeline may itself be slightly out of order, but no row of it precedes its first row.
        let time = time_of(&row);
        let continues_timeline = self
            .behind
            .first()
            .is_none_or(|first| time.since(time_of(first)).is_some_and(|lead| lead >= 0.0));
        if !continues_timeline || self.behind.len() >= JUMPS.clock_jump_epochs * self.rules.max_rows {
            self.report_late_rows(sink);
        }
        let is_from_delayed_source = self.sources.is_progress(&row.origin.name, time);
        self.behind.push(row);
        if is_from_delayed_source {
            return self.report_late_rows(sink);
        }
        let advances =
            self.behind.windows(2).filter(|pair| time_of(&pair[1]).since(time_of(&pair[0])) > Some(0.0));
        if advances.count() + 1 >= JUMPS.clock_jump_epochs {
            self.follow_clock_jump(sink);
        }
    }

    /// Ends the current timeline, and begins a new one with the rows in `behind`.
    fn follow_clock_jump(&mut self, sink: &mut SequencerSink<'_>) {
        let rows = std::mem::take(&mut self.behind);
        self.finish(sink);
        let (from, to) = (self.clock.last_closed, time_of(&rows[0]));
        let cause = format!("the clock jumped from {} to {to}, and is followed", from.unwrap_or(to));
        self.report(Event { onset: from, ..Event::for_row(&rows[0], EventKind::Gap, cause) }, sink);
        self.clock.restart();
        self.sources = SourceProgress::default();
        for row in rows {
            self.push(row, sink);
        }
    }

    /// Discards the rows in `behind`, and reports each of them.
    fn report_late_rows(&mut self, sink: &mut SequencerSink<'_>) {
        let reference = self.reference_time();
        for row in std::mem::take(&mut self.behind) {
            let time = time_of(&row);
            let newest = reference.unwrap_or(time);
            let (kind, cause) = match time.since(newest) {
                Some(0.0) => {
                    (EventKind::Late, format!("the epoch at {time} has already closed; row skipped"))
                }
                Some(_) => {
                    (EventKind::Late, format!("time {time} comes too late, after {newest}; row skipped"))
                }
                None => (
                    EventKind::BadInput,
                    format!("time {time} cannot be compared with {newest}; row skipped"),
                ),
            };
            self.report(Event::for_row(&row, kind, cause), sink);
        }
    }

    /// Closes the open epochs because the input has fallen silent. An epoch whose time stamp may be wild stays
    /// open until the next row shows whether it is.
    pub(crate) fn pause(&mut self, sink: &mut SequencerSink<'_>) {
        while let Some(oldest) = self.open.front() {
            let is_unconfirmed = self.open.len() == 1 || oldest.overtaken > 0;
            if is_unconfirmed && self.follows_jump(0, JUMPS.gap_factor) {
                return;
            }
            self.close_oldest(sink);
        }
    }

    /// Closes all open epochs at the end of the input, apart from those with a wild time stamp.
    pub(crate) fn finish(&mut self, sink: &mut SequencerSink<'_>) {
        self.report_late_rows(sink);
        if let Some(first) = (0..self.open.len()).find(|&index| self.is_wild_at_end(index)) {
            self.drop_wild_epochs(first, sink);
        }
        while !self.open.is_empty() {
            self.close_oldest(sink);
        }
    }

    /// Whether the open epoch at `index` has a wild time stamp, given that no more rows will arrive.
    fn is_wild_at_end(&self, index: usize) -> bool {
        let remaining = self.open.len() - index;
        let is_far_and_alone = remaining == 1
            && self.interval_before(index) > Some(JUMPS.min_final_wild_seconds)
            && self.follows_jump(index, JUMPS.final_wild_factor);
        let is_outnumbered =
            self.open[index].overtaken >= remaining && self.follows_jump(index, JUMPS.gap_factor);
        is_far_and_alone || is_outnumbered
    }
}

/// Describes a gap: in days from two days on, and otherwise in seconds.
fn gap_message(seconds: f64) -> String {
    let days = seconds / 86_400.0;
    if days >= 2.0 {
        format!("no data for {} days", Time::from_seconds((days * 10.0).round() / 10.0))
    } else {
        format!("no data for {} s", Time::from_seconds((seconds * 1e6).round() / 1e6))
    }
}
