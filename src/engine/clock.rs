//! Tracks the time stamps of one stream for its sequencer: the usual interval between epochs, the recent jumps
//! ahead, and the rollover of stamps that count seconds of the week or of the day.

use std::collections::VecDeque;

use super::coverage::is_between;
use super::rules::JUMPS;
use crate::base::buffer::push_bounded;
use crate::base::time::Time;

/// The number of recent intervals from which the usual interval is taken.
pub(crate) const MAX_INTERVALS: usize = 16;
/// The number of unconfirmed jumps that are remembered. The shortest is forgotten first.
pub(crate) const MAX_UNCONFIRMED_JUMPS: usize = 4;

/// A cheap estimate of the interval of one source or column, in seconds. It is `None` before the first interval.
///
/// It follows the longest of the recent intervals, so that irregular data do not seem full of gaps. A single gap
/// raises it only a little, and for a short time.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct TypicalInterval(pub Option<f64>);

impl TypicalInterval {
    /// The factor by which one long interval can raise the estimate.
    const MAX_GROWTH: f64 = 2.0;
    /// The factor by which one short interval can lower the estimate.
    const MAX_DECAY: f64 = 0.8;

    /// Takes the next interval, which must be positive.
    pub(crate) fn observe(&mut self, seconds: f64) {
        // These comparisons are single instructions, whereas `f64::min` and `f64::max` also look for a NaN.
        let limited = |usual: f64| {
            let (shortest, longest) = (Self::MAX_DECAY * usual, Self::MAX_GROWTH * usual);
            let capped = if longest < seconds { longest } else { seconds };
            if shortest > capped { shortest } else { capped }
        };
        self.0 = Some(self.0.map_or(seconds, limited));
    }
}

/// A gap that the stream has crossed, but that may yet prove to be the error of a clock.
///
/// It is confirmed, and forgotten, once the epochs after it span a tenth of its length.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct UnconfirmedJump {
    /// The time of the last epoch before the jump.
    pub from: Time,
    /// The time of the first epoch after the jump.
    pub to: Time,
    /// The number of epochs that have closed after the jump.
    pub epochs: usize,
    /// The time that those epochs span, without further jumps.
    pub seconds_covered: f64,
}

impl UnconfirmedJump {
    pub(super) fn seconds(&self) -> f64 {
        self.to.since(self.from).unwrap_or(0.0)
    }
}

/// The recent timing of a stream's closed epochs.
#[derive(Debug, Default)]
pub(crate) struct StreamClock {
    /// The latest intervals between closed epochs, in seconds, the oldest first.
    pub intervals: VecDeque<f64>,
    /// The time of the last closed epoch.
    pub last_closed: Option<Time>,
    /// The seconds that are added to plain time stamps because they have rolled over.
    pub rollover_offset: f64,
    /// The recent jumps ahead that are not confirmed yet, the oldest first.
    pub unconfirmed: Vec<UnconfirmedJump>,
    /// The length in seconds of the last jump ahead that later rows refuted. A clock that is wrong by this much
    /// is likely to send again.
    pub refuted_seconds: Option<f64>,
    /// The true time from the previous timeline's last epoch to this timeline's first, if it is known.
    pub seconds_across_restart: Option<f64>,
    /// Epochs up to this time do not confirm a jump, because they arrived while another source was still awaited.
    pub unconfirming_until: Option<Time>,
}

impl StreamClock {
    /// Records an epoch that has closed, `interval` seconds after the previous one. `is_jump` says whether that
    /// interval was unusually long.
    pub(super) fn record_epoch(
        &mut self,
        time: Time,
        interval: Option<f64>,
        is_jump: bool,
        rollover_offset: f64,
    ) {
        if let Some(interval) = interval.filter(|&interval| interval > 0.0) {
            let confirms =
                !is_jump && self.unconfirming_until.is_none_or(|until| time.since(until) > Some(0.0));
            self.unconfirmed.retain_mut(|jump| {
                jump.epochs = jump.epochs.saturating_add(1);
                jump.seconds_covered += if confirms { interval } else { 0.0 };
                JUMPS.gap_factor * jump.seconds_covered < jump.seconds()
            });
            if let Some(from) = self.last_closed.filter(|_| is_jump) {
                self.add_jump(UnconfirmedJump { from, to: time, epochs: 1, seconds_covered: 0.0 });
            }
            if self.intervals.len() == MAX_INTERVALS {
                self.intervals.pop_front();
            }
            self.intervals.push_back(interval);
        }
        self.last_closed = Some(time);
        self.rollover_offset = rollover_offset;
    }

    fn add_jump(&mut self, jump: UnconfirmedJump) {
        push_bounded(&mut self.unconfirmed, jump, MAX_UNCONFIRMED_JUMPS, UnconfirmedJump::seconds);
        self.refuted_seconds = None;
    }

    /// Returns the unconfirmed jump that passed over `time`, if there is one.
    pub(super) fn jump_over(&self, time: Time) -> Option<UnconfirmedJump> {
        self.unconfirmed.iter().find(|jump| is_between(time, jump.from, jump.to)).copied()
    }

    /// Returns whether a jump ahead by `seconds` is about as long as the last one that was refuted.
    pub(super) fn was_refuted(&self, seconds: f64) -> bool {
        self.refuted_seconds
            .is_some_and(|refuted| (seconds - refuted).abs() <= JUMPS.interval_tolerance * refuted)
    }

    /// Begins a new timeline after the sender's clock has jumped back. The usual interval is kept. `refuted` is
    /// the jump ahead that this takes back, if any, and `seconds` the true time across the jump, if it is known.
    pub(super) fn restart(&mut self, refuted: Option<UnconfirmedJump>, seconds: Option<f64>) {
        self.seconds_across_restart = seconds;
        self.refuted_seconds = refuted.map(|jump| jump.seconds());
        self.intervals.retain(|&interval| Some(interval) != self.refuted_seconds);
        self.last_closed = None;
        self.rollover_offset = 0.0;
        self.unconfirmed.clear();
        self.unconfirming_until = None;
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
