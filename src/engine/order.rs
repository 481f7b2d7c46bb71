//! Puts one stream's rows in order within a bound, and forms them into epochs.

use std::collections::VecDeque;

use super::clock::Clock;
use super::seen::Seen;
use super::senders::Senders;
use crate::base::time::Time;
use crate::model::Row;
use crate::persist::codec::stored;
use crate::record::{Event, EventKind};

/// A step this many times the usual one is a gap, or a wild stamp.
const JUMP: f64 = 10.0;
/// At the end of a log no later row can tell. A last step is wild if it is this many times the
/// usual one, and longer than an hour.
const WILD_AT_THE_END: f64 = 1e4;
/// So many old epochs in a row, running forwards and with new content, are a clock that jumped back.
const CLOCK_JUMP: usize = 8;

/// What the sequencer gives out.
pub(crate) enum Ordered<'a> {
    /// An epoch, this many seconds after the last, with the events that led up to it.
    Epoch {
        time: Time,
        dt: f64,
        rows: &'a [Row],
        events: &'a mut Vec<Event>,
    },
    Event(&'a Event),
    Repeat,
}

/// Where a row's time lies.
#[cfg(feature = "daemon")]
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Placing {
    /// Among the closed epochs, or before them.
    Old,
    Expected,
    /// Beyond a jump.
    Ahead,
}

pub(crate) type Sink<'s> = dyn FnMut(Ordered<'_>) + 's;

#[derive(Debug)]
struct Open {
    time: Time,
    offset: f64,
    rows: Vec<Row>,
    events: Vec<Event>,
    /// How many epochs came later with an earlier time, while this one lay beyond a jump.
    overtaken: usize,
}
stored!(Open { time, offset, rows, events, overtaken });

/// The settings, and what depends on the model.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Rules {
    /// The epochs that are held open.
    pub depth: usize,
    /// The rows by which repeats are known, at four bytes each.
    pub memory: usize,
    /// An epoch with more rows is split, so that a clock that stands still cannot fill the memory.
    pub most_rows: usize,
    pub reports_gaps: bool,
    /// Whether an epoch is a round of a survey. That may hold one reading twice, and rows without a
    /// time belong to one round until a silence.
    pub has_rounds: bool,
}
stored!(Rules { depth, memory, most_rows, reports_gaps, has_rounds });

#[derive(Debug)]
pub(crate) struct Sequencer {
    pub rules: Rules,
    open: VecDeque<Open>,
    clock: Clock,
    seen: Seen,
    senders: Senders,
    /// Rows with an old time and new content: late, unless more follow than came in order.
    behind: Vec<Row>,
    /// Events that wait for the next epoch's record.
    carried: Vec<Event>,
    untimed: u64,
    spare: Vec<Row>,
}
stored!(Sequencer { rules, open, clock, seen, senders, behind, carried, untimed } except { spare });

fn time_of(row: &Row) -> Time {
    row.time.unwrap_or(Time::from_seconds(0.0))
}

impl Sequencer {
    pub(crate) fn new(rules: Rules) -> Self {
        Self {
            rules,
            open: VecDeque::new(),
            clock: Clock::default(),
            seen: Seen::default(),
            senders: Senders::default(),
            behind: Vec::new(),
            carried: Vec::new(),
            untimed: 0,
            spare: Vec::new(),
        }
    }

    /// Gives out an event now, and keeps it for the next record.
    pub(super) fn announce(&mut self, event: Event, sink: &mut Sink<'_>) {
        const MAX_IN_A_RECORD: usize = 16;
        sink(Ordered::Event(&event));
        if self.carried.len() < MAX_IN_A_RECORD {
            self.carried.push(event);
        }
    }

    pub(crate) fn push(&mut self, mut row: Row, sink: &mut Sink<'_>) {
        let (time, offset) = row.time.map(|stamp| self.running_time(stamp)).unwrap_or_else(|| {
            self.untimed += u64::from(!self.rules.has_rounds || self.open.is_empty());
            (Time::from_seconds(self.untimed.saturating_sub(1) as f64), 0.0)
        });
        row.time = Some(time);

        let place = self.open.iter().rposition(|open| time.since(open.time).is_some_and(|lead| lead >= 0.0));
        if place.is_none() && self.is_old(time) {
            return self.push_old(row, sink);
        }
        let same_time =
            self.open.iter().rev().skip_while(|open| open.time != time).take_while(|open| open.time == time);
        let joins = place.filter(|&at| self.open[at].time == time);
        let is_own = |other: &Row| self.rules.has_rounds && other.origin.id == row.origin.id;
        if joins.is_some()
            && same_time.flat_map(|open| &open.rows).any(|other| other.repeats(&row) && !is_own(other))
        {
            return sink(Ordered::Repeat);
        }
        self.seen.caught_up();
        self.senders.note(&row.origin.name, time);
        self.report_behind(sink);
        match joins.filter(|&at| self.open[at].rows.len() < self.rules.most_rows) {
            Some(at) => self.open[at].rows.push(row),
            None => self.insert(place.map_or(0, |at| at + 1), row, offset, sink),
        }
    }

    /// A stamp's time as it runs on over a turnover, and the seconds that were added for that.
    fn running_time(&self, stamp: Time) -> (Time, f64) {
        let near = self.clock.closed.or(self.open.front().map(|first| first.time));
        let offset = near.map_or(0.0, |near| self.clock.offset_for(stamp, near));
        (if offset == 0.0 { stamp } else { Time::from_seconds(stamp.seconds() + offset) }, offset)
    }

    #[cfg(feature = "daemon")]
    pub(crate) fn placing(&self, stamp: Time) -> Placing {
        let (time, Some(closed)) = (self.running_time(stamp).0, self.clock.closed) else {
            return Placing::Expected;
        };
        match time.since(self.open.back().map_or(closed, |last| last.time)) {
            _ if self.is_old(time) => Placing::Old,
            Some(lead) if lead <= 0.0 || self.clock.has_seen(lead / JUMP) => Placing::Expected,
            _ => Placing::Ahead,
        }
    }

    /// Whether a time that precedes every open epoch cannot be put before them.
    fn is_old(&self, time: Time) -> bool {
        match (self.clock.closed, self.open.front()) {
            (Some(closed), _) => !time.since(closed).is_some_and(|lead| lead > 0.0),
            (None, Some(first)) => first.time.since(time).is_none_or(|lag| {
                self.step_before(self.open.len())
                    .is_some_and(|step| lag > JUMP * step && lag > 2.0 * self.rules.depth as f64 * step)
            }),
            (None, None) => false,
        }
    }

    fn insert(&mut self, at: usize, row: Row, offset: f64, sink: &mut Sink<'_>) {
        let (time, mut rows) = (time_of(&row), std::mem::take(&mut self.spare));
        rows.push(row);
        self.open
            .insert(at, Open { time, offset, rows, events: std::mem::take(&mut self.carried), overtaken: 0 });
        if at + 1 < self.open.len() && self.is_beyond(at + 1, JUMP) {
            self.open[at + 1].overtaken += 1;
            if self.open[at + 1].overtaken > self.open.len() - at {
                self.drop_wild(at + 1, sink);
            }
        }
        while self.open.len() > self.rules.depth {
            self.close_first(sink);
        }
    }

    /// The seconds from the epoch before to the open one at this place.
    fn lead(&self, at: usize) -> Option<f64> {
        let before = if at > 0 { self.open[at - 1].time } else { self.clock.closed? };
        self.open[at].time.since(before)
    }

    fn step_before(&self, at: usize) -> Option<f64> {
        self.clock.usual_step((0..at).rev().filter_map(|earlier| self.lead(earlier)))
    }

    /// Whether the open epoch at this place comes more than `factor` usual steps after the one before.
    fn is_beyond(&self, at: usize, factor: f64) -> bool {
        self.lead(at).zip(self.step_before(at)).is_some_and(|(lead, step)| lead > factor * step)
    }

    fn drop_wild(&mut self, from: usize, sink: &mut Sink<'_>) {
        for mut open in self.open.split_off(from) {
            self.carried.append(&mut open.events);
            for row in open.rows {
                let cause = format!("time {} lies far ahead of the rows around it; row skipped", open.time);
                self.announce(Event::about(&row, EventKind::BadInput, cause), sink);
            }
        }
    }

    fn close_first(&mut self, sink: &mut Sink<'_>) {
        let lead = self.lead(0);
        let gap = lead.filter(|lead| {
            self.rules.reports_gaps && !self.clock.has_seen(lead / JUMP) && self.is_beyond(0, JUMP)
        });
        // After the clock jumped back, time is taken to have gone one usual step on.
        let dt = lead.or_else(|| self.step_before(0)).unwrap_or(1.0);
        let Some(Open { time, offset, mut rows, mut events, .. }) = self.open.pop_front() else { return };
        if let Some(seconds) = gap {
            let cause = match seconds / 86_400.0 {
                days if days >= 2.0 => {
                    format!("no data for {} days", Time::from_seconds((days * 10.0).round() / 10.0))
                }
                _ => format!("no data for {} s", Time::from_seconds((seconds * 1e6).round() / 1e6)),
            };
            let event = Event {
                onset: self.clock.closed,
                source: None,
                line: None,
                ..Event::about(&rows[0], EventKind::Gap, cause)
            };
            sink(Ordered::Event(&event));
            events.push(event);
        }
        self.clock.close(time, lead, offset);
        sink(Ordered::Epoch { time, dt, rows: &rows, events: &mut events });
        rows.drain(..).for_each(|row| self.seen.add(row.fingerprint(), self.rules.memory));
        self.spare = rows;
    }

    fn push_old(&mut self, row: Row, sink: &mut Sink<'_>) {
        if self.seen.is_repeat(row.fingerprint()) || self.behind.iter().any(|other| other.repeats(&row)) {
            return sink(Ordered::Repeat);
        }
        let runs_on = |last: &Row| time_of(&row).since(time_of(last)).is_some_and(|step| step >= 0.0);
        // A new timeline may itself be a little out of order, but it does not fall behind its start.
        if !self.behind.first().is_none_or(runs_on) || self.behind.len() >= CLOCK_JUMP * self.rules.most_rows
        {
            self.report_behind(sink);
        }
        let is_straggler = self.senders.runs_on(&row.origin.name, time_of(&row));
        self.behind.push(row);
        if is_straggler {
            return self.report_behind(sink);
        }
        let advances =
            self.behind.windows(2).filter(|pair| time_of(&pair[1]).since(time_of(&pair[0])) > Some(0.0));
        if advances.count() + 1 >= CLOCK_JUMP {
            self.follow_clock_back(sink);
        }
    }

    fn follow_clock_back(&mut self, sink: &mut Sink<'_>) {
        let rows = std::mem::take(&mut self.behind);
        self.finish(sink);
        let (from, to) = (self.clock.closed, time_of(&rows[0]));
        let cause = format!("the clock jumped from {} to {to}, and is followed", from.unwrap_or(to));
        self.announce(Event { onset: from, ..Event::about(&rows[0], EventKind::Gap, cause) }, sink);
        self.clock.restart();
        self.senders = Senders::default();
        rows.into_iter().for_each(|row| self.push(row, sink));
    }

    fn report_behind(&mut self, sink: &mut Sink<'_>) {
        let newest = self.clock.closed.or(self.open.front().map(|first| first.time));
        for row in std::mem::take(&mut self.behind) {
            let (time, newest) = (time_of(&row), newest.unwrap_or(time_of(&row)));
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
            self.announce(Event::about(&row, kind, cause), sink);
        }
    }

    /// Closes what is open after a silence. One epoch beyond a jump of time waits for the next row.
    pub(crate) fn pause(&mut self, sink: &mut Sink<'_>) {
        while !self.open.is_empty()
            && !((self.open.len() == 1 || self.open[0].overtaken > 0) && self.is_beyond(0, JUMP))
        {
            self.close_first(sink);
        }
    }

    /// Closes everything.
    pub(crate) fn finish(&mut self, sink: &mut Sink<'_>) {
        self.report_behind(sink);
        let is_wild = |&at: &usize| {
            let alone = at + 1 == self.open.len()
                && self.lead(at) > Some(3600.0)
                && self.is_beyond(at, WILD_AT_THE_END);
            alone || (self.open[at].overtaken >= self.open.len() - at && self.is_beyond(at, JUMP))
        };
        if let Some(from) = (0..self.open.len()).find(is_wild) {
            self.drop_wild(from, sink);
        }
        while !self.open.is_empty() {
            self.close_first(sink);
        }
    }
}
