//! Tracks the time stamps of one stream for its sequencer: the usual interval between epochs, and the
//! rollover of stamps that count seconds of the week or of the day.

use std::collections::VecDeque;

use crate::base::time::Time;

/// The number of recent intervals from which the usual interval is taken.
pub(crate) const MAX_INTERVALS: usize = 16;

/// The recent timing of a stream's closed epochs.
#[derive(Debug, Default)]
pub(crate) struct StreamClock {
    /// The latest intervals between closed epochs, in seconds, the oldest first.
    pub intervals: VecDeque<f64>,
    /// The time of the last closed epoch.
    pub last_closed: Option<Time>,
    /// The seconds that are added to plain time stamps because they have rolled over.
    pub rollover_offset: f64,
}

impl StreamClock {
    /// Records an epoch that has closed, `interval` seconds after the previous one.
    pub(super) fn record_epoch(&mut self, time: Time, interval: Option<f64>, rollover_offset: f64) {
        if let Some(interval) = interval.filter(|&interval| interval > 0.0) {
            if self.intervals.len() == MAX_INTERVALS {
                self.intervals.pop_front();
            }
            self.intervals.push_back(interval);
        }
        self.last_closed = Some(time);
        self.rollover_offset = rollover_offset;
    }

    /// Begins a new timeline after the sender's clock has jumped back. The usual interval is kept.
    pub(super) fn restart(&mut self) {
        self.last_closed = None;
        self.rollover_offset = 0.0;
    }

    /// The usual interval between epochs, in seconds. It is the second longest of the recent intervals, so
    /// that a single gap does not count but a recurring one does.
    ///
    /// `open_intervals` are the intervals between epochs that are still open, the latest first.
    pub(super) fn usual_interval(&self, open_intervals: impl Iterator<Item = f64>) -> Option<f64> {
        let recent =
            open_intervals.filter(|&interval| interval > 0.0).chain(self.intervals.iter().rev().copied());
        let (mut longest, mut second_longest) = (0.0, 0.0);
        for interval in recent.take(MAX_INTERVALS) {
            if interval > longest {
                second_longest = longest;
                longest = interval;
            } else {
                second_longest = f64::max(second_longest, interval);
            }
        }
        [second_longest, longest].into_iter().find(|&interval| interval > 0.0)
    }

    /// Whether at least two recent intervals were `seconds` or longer. This is a quick test that the
    /// [usual interval](Self::usual_interval) is at least that long.
    pub(super) fn has_intervals_of(&self, seconds: f64) -> bool {
        self.intervals.iter().rev().filter(|&&interval| interval >= seconds).nth(1).is_some()
    }

    /// The seconds to add to `stamp` so that time continues from `reference` across the end of a week or a day.
    pub(super) fn rollover_offset_for(&self, stamp: Time, reference: Time) -> f64 {
        let reference_stamp = if self.rollover_offset == 0.0 {
            reference
        } else {
            Time::from_seconds(reference.seconds() - self.rollover_offset)
        };
        // Stamps on either side of a rollover may be ten usual intervals apart, within 1/48 to 1/4 of the period.
        let max_distance = |period: f64| {
            let interval = self.usual_interval(std::iter::empty()).unwrap_or(0.0);
            (10.0 * interval).clamp(period / 48.0, period / 4.0)
        };
        let offset = self.rollover_offset + stamp.rollover_correction(reference_stamp, max_distance);
        // Before the first rollover, a stamp near the end of the period cannot belong to an earlier period.
        if stamp.is_calendar() || offset < 0.0 { 0.0 } else { offset }
    }
}
