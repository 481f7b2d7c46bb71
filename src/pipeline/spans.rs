//! The times that each log covers, by which logs that cannot be merged are refused.

use std::fmt;
use std::sync::Arc;

use crate::base::time::Time;
use crate::model::{ColumnRole, Row};

#[derive(Debug)]
pub(super) struct Span {
    pub name: String,
    stream: Option<Arc<str>>,
    /// Whether it has an IMU's columns.
    drives: bool,
    first: Option<Time>,
    last: Option<Time>,
    /// Whether `last` is its last.
    pub is_whole: bool,
}

/// What has no time goes first.
pub(super) fn precedes(a: Option<Time>, b: Option<Time>) -> bool {
    let (Some(a), Some(b)) = (a, b) else { return a.is_none() && b.is_some() };
    a.since(b).map_or(!a.is_calendar(), |lead| lead + a.turnover(b, |period| period / 48.0) < 0.0)
}

pub(super) fn earliest<'a>(rows: impl Iterator<Item = &'a Row>) -> Option<Time> {
    rows.map(Row::time).reduce(|earliest, time| if precedes(time, earliest) { time } else { earliest })?
}

impl Span {
    pub(super) fn new(name: String) -> Self {
        Self { name, stream: None, drives: false, first: None, last: None, is_whole: false }
    }

    /// Takes rows as they are read.
    pub(super) fn extend<'a>(
        &mut self,
        rows: impl DoubleEndedIterator<Item = &'a Row> + Clone,
        lookahead: usize,
    ) {
        if let (None, Some(row)) = (self.first, rows.clone().next()) {
            self.stream.clone_from(&row.stream);
            self.drives = row
                .columns()
                .iter()
                .enumerate()
                .any(|(j, column)| column.role == ColumnRole::Driving && row.has_column(j));
            self.first = earliest(rows.clone().take(lookahead));
        }
        let latest =
            rows.rev().take(lookahead).map(Row::time).reduce(|a, b| if precedes(a, b) { b } else { a });
        self.last = latest.flatten().or(self.last);
    }

    fn ends_before(&self, other: &Self) -> bool {
        // Seconds of the week that have turned over end below their start.
        let has_turned = |span: &Self| {
            span.last.zip(span.first).is_some_and(|(last, first)| last.since(first) < Some(0.0))
        };
        self.is_whole && precedes(self.last, other.first) && !has_turned(self) && !has_turned(other)
    }
}

/// The places of two logs that cannot be merged, and why, as soon as that shows.
///
/// Logs of fixes may follow one another, but what is to aid an IMU must overlap with one.
pub(super) fn mismatch(spans: &[&Span]) -> Option<([usize; 2], &'static str)> {
    let timed = || spans.iter().enumerate().filter(|(_, span)| span.first.is_some());
    timed().find_map(|(i, span)| {
        let others = || timed().filter(|(_, other)| other.stream == span.stream);
        let is_calendar = |span: &Span| span.first.is_some_and(Time::is_calendar);
        if let Some((j, _)) = others().find(|(_, other)| is_calendar(other) && !is_calendar(span)) {
            return Some(([i, j], "calendar times and plain seconds cannot be merged"));
        }
        let imus = || others().filter(|(_, other)| other.drives && !span.drives);
        let is_apart = imus().all(|(_, imu)| imu.ends_before(span) || span.ends_before(imu));
        imus().next().filter(|_| is_apart).map(|(j, _)| ([j, i], "they do not overlap in time"))
    })
}

impl fmt::Display for Span {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.first.zip(self.last) {
            Some((first, last)) => write!(out, "{} runs from {first} to {last}", self.name),
            None => write!(out, "{} has no time", self.name),
        }
    }
}
