//! What is usual for a stream's time stamps: its step, and their turning over.

use std::collections::VecDeque;

use crate::base::time::Time;
use crate::persist::codec::stored;

/// The steps from which the usual one is taken.
const REMEMBERED: usize = 16;

#[derive(Debug, Default)]
pub(super) struct Clock {
    /// The latest steps between closed epochs, in seconds.
    steps: VecDeque<f64>,
    /// The time of the last closed epoch.
    pub closed: Option<Time>,
    /// Seconds added to plain stamps since they turned over.
    offset: f64,
}
stored!(Clock { steps, closed, offset });

impl Clock {
    pub(super) fn close(&mut self, time: Time, step: Option<f64>, offset: f64) {
        if let Some(step) = step.filter(|&step| step > 0.0) {
            if self.steps.len() == REMEMBERED {
                self.steps.pop_front();
            }
            self.steps.push_back(step);
        }
        (self.closed, self.offset) = (Some(time), offset);
    }

    /// Begins a new timeline at the same pace.
    pub(super) fn restart(&mut self) {
        (self.closed, self.offset) = (None, 0.0);
    }

    /// The second longest of the latest steps, so that one gap does not count and a pattern does.
    /// `newer` are steps that are not closed yet, the latest first.
    pub(super) fn usual_step(&self, newer: impl Iterator<Item = f64>) -> Option<f64> {
        let steps = newer.filter(|&step| step > 0.0).chain(self.steps.iter().rev().copied()).take(REMEMBERED);
        let (longest, second) = steps.fold((0.0, 0.0), |(longest, second), step| {
            if step > longest { (step, longest) } else { (longest, f64::max(second, step)) }
        });
        [second, longest].into_iter().find(|&step| step > 0.0)
    }

    /// Whether two of the latest steps were at least this long: a quick look before `usual_step`.
    pub(super) fn has_seen(&self, step: f64) -> bool {
        self.steps.iter().rev().filter(|&&seen| seen >= step).nth(1).is_some()
    }

    /// What must be added to a stamp for time to run on from `near`, over the end of a week or a day.
    pub(super) fn offset_for(&self, stamp: Time, near: Time) -> f64 {
        let near = if self.offset == 0.0 { near } else { Time::from_seconds(near.seconds() - self.offset) };
        let step = || self.usual_step(std::iter::empty()).unwrap_or(0.0);
        let turn = stamp.turnover(near, |period| (10.0 * step()).clamp(period / 48.0, period / 4.0));
        // Before the first turnover, a stamp near the period's end is no straggler.
        if stamp.is_calendar() || self.offset + turn < 0.0 { 0.0 } else { self.offset + turn }
    }
}
