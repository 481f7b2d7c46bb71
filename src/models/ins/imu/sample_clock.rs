//! Reconstructs when an IMU took its samples, if a computer has stamped them on arrival.
//!
//! An IMU samples evenly, but USB adapters and drivers deliver its rows in bursts, and some loggers write too few decimals.
//! Several rows then have almost or exactly the same stamp, and a long interval follows. Once that pattern shows, each
//! row is taken to cover the mean interval. A slow feedback loop keeps the sum of those intervals level with the stamps.

use serde::{Deserialize, Serialize};

/// The thresholds of the reconstruction. They are judgements, and all are positive.
struct SampleClockOptions {
    /// The time over which the intervals are averaged.
    memory_seconds: f64,
    /// An interval is short if it is below this fraction of the mean.
    short_fraction: f64,
    /// The rows come in bursts once this many bursts have been seen, and more than `min_short_share` of the intervals
    /// are short. They no longer do when a tenth of that share is.
    min_bursts: u32,
    min_short_share: f64,
    /// An interval of over ten periods is a gap, which enters the averages only up to that length or this many seconds.
    min_gap_seconds: f64,
    /// The time in which the reconstructed clock catches up with the stamps.
    steering_seconds: f64,
}

const OPTIONS: SampleClockOptions = SampleClockOptions {
    memory_seconds: 20.0,
    short_fraction: 0.25,
    min_bursts: 6,
    min_short_share: 0.2,
    min_gap_seconds: 0.25,
    steering_seconds: 3.0,
};

/// The pattern of an IMU's time stamps.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(crate) struct SampleClock {
    /// Fading sums over the intervals between rows: their number, length and squared length, and the number of short ones.
    rows: f64,
    seconds: f64,
    squares: f64,
    short_rows: f64,
    /// The number of times that a short interval has followed a long one.
    bursts: u32,
    was_short: bool,
    is_bursty: bool,
    /// The seconds by which the last row's stamp is later than its reconstructed time.
    lag_seconds: f64,
    /// Whether the user has been told of the bursts.
    is_reported: bool,
}

impl SampleClock {
    /// Takes in the interval between the stamps of two rows, in seconds.
    #[inline]
    pub(super) fn observe(&mut self, interval: f64) {
        let interval = match interval > OPTIONS.min_gap_seconds {
            true => interval.min(OPTIONS.min_gap_seconds.max(10.0 * self.period_seconds())),
            false => interval,
        };
        let kept = (1.0 - interval * OPTIONS.memory_seconds.recip()).max(0.0);
        let is_short = interval * self.rows <= OPTIONS.short_fraction * self.seconds && self.rows > 0.0;
        self.rows = self.rows * kept + 1.0;
        self.seconds = self.seconds * kept + interval;
        self.squares = self.squares * kept + interval * interval;
        self.short_rows = self.short_rows * kept + f64::from(is_short);
        self.bursts = self.bursts.saturating_add(u32::from(is_short && !self.was_short));
        self.was_short = is_short;
        let min_share = if self.is_bursty { OPTIONS.min_short_share / 10.0 } else { OPTIONS.min_short_share };
        self.is_bursty = self.bursts >= OPTIONS.min_bursts
            && self.short_rows > min_share * self.rows
            && self.seconds > 0.0;
    }

    /// Returns the typical time from one burst to the next, which is the interval at a random moment.
    fn period_seconds(&self) -> f64 {
        if self.seconds > 0.0 { self.squares / self.seconds } else { 0.0 }
    }

    /// Returns the time from one burst to the next, if the rows come in bursts.
    #[inline]
    pub(super) fn burst_seconds(&self) -> Option<f64> {
        self.is_bursty.then(|| self.period_seconds())
    }

    /// Returns whether the rows so far span so little time, or are so uneven, that a long interval need not be a gap.
    pub(super) fn may_be_bursty(&self) -> bool {
        !self.is_bursty
            && (self.bursts > 0 || self.rows < 100.0)
            && self.seconds < 2.0 * OPTIONS.min_gap_seconds
    }

    /// Returns the time that a row in a burst covers, and the time by which its stamp is later than its sample. The
    /// stamp is `interval` seconds after the previous one. `follows_gap` says that rows were lost in between.
    pub(super) fn reconstruct(&mut self, interval: f64, follows_gap: bool) -> (f64, f64) {
        let mean = self.seconds / self.rows;
        let lag = if follows_gap { mean } else { self.lag_seconds + interval };
        let step = mean * (1.0 + (lag - mean) / OPTIONS.steering_seconds).clamp(0.5, 2.0);
        self.lag_seconds = lag - step;
        (step, self.lag_seconds)
    }

    /// Returns the time by which the last row's stamp is later than its sample, and goes on without such a lag.
    #[inline]
    pub(super) fn take_lag(&mut self) -> f64 {
        std::mem::take(&mut self.lag_seconds)
    }

    /// Returns the message that tells the user of the bursts, the first time that their pattern is well known.
    pub(super) fn take_message(&mut self) -> Option<String> {
        if self.is_reported || self.bursts < 3 * OPTIONS.min_bursts {
            return None;
        }
        self.is_reported = true;
        let (rate, period) = (self.rows / self.seconds, self.period_seconds());
        Some(format!(
            "the IMU's rows are stamped in bursts, about {:.0} rows every {period:.2} s, so they are taken to be evenly sampled at {rate:.0} Hz; for full accuracy, log the IMU's own time stamps with all their decimals",
            rate * period
        ))
    }
}
