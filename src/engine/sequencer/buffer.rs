//! The sequencer's reordering buffer. It sorts the rows that are in step into epochs, reports gaps, and removes
//! the epochs whose time stamps the following rows show to be wild.

use super::{Sequencer, SequencerOutput, SequencerSink, time_of};
use crate::base::time::Time;
use crate::engine::messages;
use crate::engine::rules::JUMPS;
use crate::engine::sources::is_same_source;
use crate::model::Row;
use crate::record::Event;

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

/// Returns whether a jump of `seconds` is far, in a stream with this `usual` interval.
pub(super) fn is_far(seconds: f64, usual: Option<f64>) -> bool {
    seconds > JUMPS.min_far_seconds && usual.is_some_and(|usual| seconds > JUMPS.far_factor * usual)
}

impl Sequencer {
    /// The time of the last closed epoch, or else that of the first open one.
    pub(super) fn reference_time(&self) -> Option<Time> {
        self.clock.last_closed.or(self.open.front().map(|first| first.time))
    }

    /// The time of the last open epoch, or else that of the last closed one.
    pub(super) fn newest_time(&self) -> Option<Time> {
        self.open.back().map(|last| last.time).or(self.clock.last_closed)
    }

    /// The usual interval among all recent epochs, in seconds.
    pub(super) fn usual_interval(&self) -> Option<f64> {
        self.usual_interval_before(self.open.len())
    }

    /// The shortest positive interval among all recent epochs, in seconds.
    pub(super) fn shortest_interval(&self) -> Option<f64> {
        let open = (0..self.open.len()).filter_map(|index| self.interval_before(index));
        open.chain(self.clock.intervals.iter().copied()).filter(|&seconds| seconds > 0.0).reduce(f64::min)
    }

    /// The index of the last open epoch that is no later than `time`.
    fn preceding(&self, time: Time) -> Option<usize> {
        self.open.iter().rposition(|open| time.since(open.time).is_some_and(|lead| lead >= 0.0))
    }

    /// Whether a time is too old for the buffer.
    pub(super) fn is_too_old(&self, time: Time) -> bool {
        if self.preceding(time).is_some() {
            return false;
        }
        if let Some(last_closed) = self.clock.last_closed {
            return !time.since(last_closed).is_some_and(|lead| lead > 0.0);
        }
        // No epoch has closed yet, so a time is old only if it lies a gap before the first open epoch, and further
        // back than twice the time that the buffer spans when it is full.
        let Some(first) = self.open.front() else { return false };
        let Some(lag) = first.time.since(time) else { return true };
        self.usual_interval().is_some_and(|interval| {
            lag > JUMPS.gap_factor * interval && lag > 2.0 * self.rules.depth as f64 * interval
        })
    }

    /// Whether an open epoch at `time` already has this row. Within one input, a round may repeat a reading.
    pub(super) fn duplicates_open_row(&self, row: &Row, time: Time) -> bool {
        let epochs = self.open.iter().rev().skip_while(|open| open.time.since(time) > Some(0.0));
        let may_repeat = |other: &Row| self.rules.has_rounds && other.origin.id == row.origin.id;
        (epochs.take_while(|open| open.time == time).flat_map(|open| &open.rows))
            .any(|other| other.repeats(row) && !may_repeat(other))
    }

    /// Puts a row that is in step into the buffer, and passes on any epochs that it closes.
    #[inline]
    pub(super) fn admit(&mut self, row: Row, rollover_offset: f64, sink: &mut SequencerSink<'_>) {
        let time = time_of(&row);
        self.duplicates.end_resending();
        self.sources.record(&row, time);
        let preceding = self.preceding(time);
        let has_room = |open: &OpenEpoch| open.time == time && open.rows.len() < self.rules.max_rows;
        match preceding.filter(|&index| has_room(&self.open[index])) {
            Some(index) => self.open[index].rows.push(row),
            None => self.open_epoch(preceding.map_or(0, |index| index + 1), row, rollover_offset, sink),
        }
    }

    /// Puts a row that was held into the buffer. Its time has already been continued across rollovers.
    pub(super) fn admit_held(&mut self, row: Row, sink: &mut SequencerSink<'_>) {
        if self.is_too_old(time_of(&row)) {
            return self.report_late(&row, sink);
        }
        let offset = self.open.back().map_or(self.clock.rollover_offset, |last| last.rollover_offset);
        self.admit(row, offset, sink);
    }

    /// Opens an epoch for `row` at `index`, and closes the oldest epochs if too many are then open.
    #[inline(always)]
    fn open_epoch(&mut self, index: usize, row: Row, rollover_offset: f64, sink: &mut SequencerSink<'_>) {
        let time = time_of(&row);
        let mut rows = std::mem::take(&mut self.spare_rows);
        // Most epochs have one row, and a list that grows by itself would begin with room for four.
        rows.reserve_exact(1);
        rows.push(row);
        let events = std::mem::take(&mut self.pending_events);
        self.open.insert(index, OpenEpoch { time, rollover_offset, rows, events, overtaken: 0 });
        if index + 1 < self.open.len() {
            self.overtake(index + 1, sink);
        }
        while self.open.len() > self.rules.depth {
            self.close_oldest(sink);
        }
    }

    /// Records that an epoch has been put directly before the open epoch at `index`.
    ///
    /// The epochs after a jump are wild once more epochs have arrived before the jump than lie after it. At most
    /// half the buffer counts as lying after it, so that a wrong clock cannot win by sending as often as the
    /// right one.
    fn overtake(&mut self, index: usize, sink: &mut SequencerSink<'_>) {
        let (earlier, later) = (&self.open[index - 1].rows[0], &self.open[index].rows[0]);
        let seconds = self.interval_before(index).unwrap_or(0.0);
        let is_other_source = !is_same_source(earlier.source(), later.source());
        if !self.follows_jump(index) || (is_other_source && self.may_lead_by(later, seconds, index)) {
            return;
        }
        self.open[index].overtaken = self.open[index].overtaken.saturating_add(1);
        let outnumbering = (self.open.len() - index + 1).min(self.rules.depth / 2).max(2);
        if self.open[index].overtaken > outnumbering {
            self.drop_wild_epochs(index, sink);
        }
    }

    /// Whether the source of `row` may lead the other sources by `seconds` without having jumped, because its
    /// rows are less frequent or less delayed than theirs. The first `epochs` open epochs are in step.
    pub(super) fn may_lead_by(&self, row: &Row, seconds: f64, epochs: usize) -> bool {
        let own = self.sources.of(row).and_then(|source| source.interval.0);
        let intervals = JUMPS.gap_factor.max(self.rules.depth as f64);
        seconds <= JUMPS.max_latency_seconds
            || own.is_some_and(|own| seconds <= JUMPS.gap_factor * own)
            || self.usual_interval_before(epochs).is_none_or(|usual| seconds <= intervals * usual)
    }

    /// The seconds from the previous epoch to the open epoch at `index`.
    fn interval_before(&self, index: usize) -> Option<f64> {
        self.open[index].time.since(self.time_before(index)?)
    }

    /// The time of the epoch before the open epoch at `index`.
    fn time_before(&self, index: usize) -> Option<Time> {
        if index > 0 { Some(self.open[index - 1].time) } else { self.clock.last_closed }
    }

    /// The usual interval among the epochs before the open epoch at `index`, in seconds.
    fn usual_interval_before(&self, index: usize) -> Option<f64> {
        self.clock.usual_interval((0..index).rev().filter_map(|earlier| self.interval_before(earlier)))
    }

    /// Whether the open epoch at `index` comes an unusually long time after the previous epoch.
    fn follows_jump(&self, index: usize) -> bool {
        let intervals = self.interval_before(index).zip(self.usual_interval_before(index));
        intervals.is_some_and(|(interval, usual)| interval > JUMPS.gap_factor * usual)
    }

    /// Whether the open epoch at `index` follows a far jump.
    fn follows_far_jump(&self, index: usize) -> bool {
        self.interval_before(index).is_some_and(|seconds| is_far(seconds, self.usual_interval_before(index)))
    }

    /// Discards the open epochs from `first` on, and reports each of their rows.
    fn drop_wild_epochs(&mut self, first: usize, sink: &mut SequencerSink<'_>) {
        let Some(current) = self.time_before(first).filter(|_| first < self.open.len()) else { return };
        self.clock.refuted_seconds = self.interval_before(first);
        self.sources.retract_to(current);
        for mut open in self.open.split_off(first) {
            self.pending_events.append(&mut open.events);
            for row in open.rows {
                self.report(messages::wild(&row, open.time, current), sink);
            }
        }
    }

    /// Closes the oldest open epoch, and passes it on.
    fn close_oldest(&mut self, sink: &mut SequencerSink<'_>) {
        let interval = self.interval_before(0);
        let is_gap = interval.is_some_and(|seconds| {
            !self.clock.has_intervals_of(seconds / JUMPS.gap_factor) && self.follows_jump(0)
        });
        // Nothing shows whether a stream's first interval is usual, so a long one may have to be taken back too.
        let is_jump =
            is_gap || (self.clock.intervals.is_empty() && interval > Some(JUMPS.max_upload_seconds));
        // After the clock has jumped back, one usual interval is taken to have passed unless more is known.
        let dt = interval
            .or(self.clock.seconds_across_restart)
            .or_else(|| self.usual_interval_before(0))
            .unwrap_or(1.0);
        let Some(OpenEpoch { time, rollover_offset, mut rows, mut events, .. }) = self.open.pop_front()
        else {
            return;
        };
        if let Some(from) = self.clock.last_closed.filter(|_| is_gap && self.rules.reports_gaps) {
            let event = messages::gap(&rows[0], from, time);
            sink(SequencerOutput::Event(&event));
            events.push(event);
        }
        self.clock.record_epoch(time, interval, is_jump, rollover_offset);
        sink(SequencerOutput::Epoch { time, dt, rows: &rows, events: &mut events });
        for row in &rows {
            self.duplicates.insert(row.fingerprint(), self.rules.memory);
            self.coverage.record(row, time);
        }
        rows.clear();
        self.spare_rows = rows;
    }

    /// Closes the open epochs at a silence, up to the first whose time stamp may be wild. After a long silence,
    /// a stamp is trusted unless it has been overtaken or its jump is implausible.
    pub(super) fn close_trusted_epochs(&mut self, is_long_silence: bool, sink: &mut SequencerSink<'_>) {
        while let Some(oldest) = self.open.front() {
            let is_implausible = || {
                self.follows_far_jump(0)
                    || self.interval_before(0).is_some_and(|it| self.clock.was_refuted(it))
            };
            let is_in_doubt =
                oldest.overtaken > 0 || (self.open.len() == 1 && (!is_long_silence || is_implausible()));
            if is_in_doubt && self.follows_jump(0) {
                return;
            }
            self.close_oldest(sink);
        }
    }

    /// Closes all open epochs at the end of a timeline, apart from those with a wild time stamp.
    pub(super) fn close_all(&mut self, sink: &mut SequencerSink<'_>) {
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
        (remaining == 1 && self.follows_far_jump(index))
            || (self.open[index].overtaken >= remaining && self.follows_jump(index))
    }
}
