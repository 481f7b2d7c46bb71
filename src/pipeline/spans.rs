//! Tracks the time span of each log in a replay, so that logs that cannot be merged are refused early.
//!
//! The usual cause is a wrong time scale, such as an IMU in seconds of the week beside fixes in UTC.

use std::fmt;
use std::sync::Arc;

use crate::base::time::Time;
use crate::engine::week_rollover_advice;
use crate::model::{ColumnRole, Row};
use crate::record::Input;

/// A log's place in the merge is the earliest time of this many rows, so that a single time stamp that is wrongly
/// far ahead does not hold the log back.
pub(super) const LOOKAHEAD_ROWS: usize = 4;
/// A log stops reading ahead at this many inputs, even if too few of them are rows.
pub(super) const MAX_LOOKAHEAD_INPUTS: usize = 32 * 1024;

/// What is known so far about the times of one log.
#[derive(Debug)]
pub(super) struct LogSpan {
    pub name: String,
    /// The stream of the log's first row.
    stream: Option<Arc<str>>,
    /// Whether the log has control inputs, such as an IMU's rates.
    has_control_input: bool,
    first: Option<Time>,
    last: Option<Time>,
    /// Whether the log has been read to its end, so that `last` is final.
    pub is_complete: bool,
}

/// Two logs that cannot be merged.
pub(super) struct SpanConflict {
    /// The indices of the logs, in the order in which the message names them.
    pub logs: [usize; 2],
    pub cause: &'static str,
}

/// Returns whether `a` comes before `b` in a merge.
///
/// No time comes first, then plain seconds, and then calendar times. Seconds on either side of the rollover of
/// a day or a week, within a 48th of that period, are compared across it.
#[inline]
pub(super) fn precedes(a: Option<Time>, b: Option<Time>) -> bool {
    let (Some(a), Some(b)) = (a, b) else { return a.is_none() && b.is_some() };
    seconds_since(a, b).map_or(!a.is_calendar(), |seconds| seconds < 0.0)
}

/// Returns the seconds from `earlier` to `time`, across the rollover of a day or a week as in [`precedes`].
#[inline]
pub(super) fn seconds_since(time: Time, earlier: Time) -> Option<f64> {
    Some(time.since(earlier)? + time.rollover_correction(earlier, |period| period / 48.0))
}

/// Returns the row of an input that is one.
pub(super) fn as_row(input: &Input) -> Option<&Row> {
    if let Input::Row(row) = input { Some(row) } else { None }
}

/// Returns the earliest time of `rows`, or `None` if there are no rows or one has no time.
pub(super) fn earliest<'a>(rows: impl Iterator<Item = &'a Row>) -> Option<Time> {
    rows.map(Row::time).reduce(|earliest, time| if precedes(time, earliest) { time } else { earliest })?
}

impl LogSpan {
    pub(super) fn new(name: String) -> Self {
        Self { name, stream: None, has_control_input: false, first: None, last: None, is_complete: false }
    }

    /// Forgets the times, because the log's rows are about to be read in another order.
    pub(super) fn clear_times(&mut self) {
        (self.first, self.last) = (None, None);
    }

    /// Extends the span to newly read `rows`. Each end is the extreme of the few rows at that end.
    pub(super) fn extend<'a>(&mut self, rows: impl DoubleEndedIterator<Item = &'a Row> + Clone) {
        if let (None, Some(row)) = (self.first, rows.clone().next()) {
            self.stream.clone_from(&row.stream);
            self.has_control_input = (row.columns().iter().enumerate()).any(|(index, column)| {
                column.role == ColumnRole::ControlInput && !column.is_held && row.has_column(index)
            });
            self.first = earliest(rows.clone().take(LOOKAHEAD_ROWS));
        }
        let latest =
            rows.rev().take(LOOKAHEAD_ROWS).map(Row::time).reduce(|a, b| if precedes(a, b) { b } else { a });
        self.last = latest.flatten().or(self.last);
    }

    /// Returns the remedy for this log and `other`, which cannot be merged.
    pub(super) fn advice_on_merging_with(&self, other: &Self) -> String {
        match self.first.zip(other.first).and_then(|(own, others)| week_rollover_advice(own, others)) {
            Some(advice) => format!("; {advice}"),
            None => format!(". An input can declare its time scale, as in {}@gps-week", self.name),
        }
    }

    fn has_calendar_times(&self) -> bool {
        self.first.is_some_and(Time::is_calendar)
    }

    /// Returns whether the log ends at a smaller time than it began, as seconds of the week do after a rollover.
    fn has_rolled_over(&self) -> bool {
        self.last.zip(self.first).is_some_and(|(last, first)| last.since(first) < Some(0.0))
    }

    /// Returns whether this log is known to end before `other` begins.
    fn ends_before(&self, other: &Self) -> bool {
        self.is_complete
            && precedes(self.last, other.first)
            && !self.has_rolled_over()
            && !other.has_rolled_over()
    }
}

/// Returns two logs of one stream that cannot be merged, as soon as their spans show it.
///
/// Logs of observations may follow one another. But if the stream has logs of control inputs, each log of
/// observations must overlap one of them.
pub(super) fn find_conflict(spans: &[&LogSpan]) -> Option<SpanConflict> {
    let timed = || spans.iter().enumerate().filter(|(_, span)| span.first.is_some());
    for (index, span) in timed() {
        let same_stream = || timed().filter(|(_, other)| other.stream == span.stream);
        if !span.has_calendar_times()
            && let Some((other, _)) = same_stream().find(|(_, other)| other.has_calendar_times())
        {
            let cause = "calendar times and plain seconds cannot be merged";
            return Some(SpanConflict { logs: [index, other], cause });
        }
        let controls = || same_stream().filter(|(_, other)| other.has_control_input);
        if !span.has_control_input
            && let Some((other, _)) = controls().next()
            && controls().all(|(_, control)| control.ends_before(span) || span.ends_before(control))
        {
            return Some(SpanConflict { logs: [other, index], cause: "they do not overlap in time" });
        }
    }
    None
}

impl fmt::Display for LogSpan {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.first.zip(self.last) {
            Some((first, last)) => write!(out, "{} runs from {first} to {last}", self.name),
            None => write!(out, "{} has no time", self.name),
        }
    }
}
