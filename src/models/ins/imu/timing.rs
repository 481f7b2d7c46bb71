//! Learns the nominal interval between a sensor's rows, so that the preprocessor can recognise gaps.

use serde::{Deserialize, Serialize};

/// An interval longer than this many nominal ones is reported as a gap. The value is a judgement, and must
/// exceed 1.
const MIN_GAP_INTERVALS: f64 = 10.0;
/// The number of rows over which the nominal interval is averaged.
const AVERAGING_ROWS: f64 = 16.0;

/// The timing of one sensor's rows.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(crate) struct SensorTiming {
    /// The time since the sensor's last row, or `None` before its first.
    pub seconds_since_row: Option<f64>,
    /// The nominal time between two rows, or `None` before the second.
    pub nominal_seconds: Option<f64>,
}

impl SensorTiming {
    /// Lets `dt` seconds pass.
    pub(super) fn advance(&mut self, dt: f64) {
        if let Some(seconds) = &mut self.seconds_since_row {
            *seconds += dt;
        }
    }

    /// Returns whether the last row is at most this many nominal intervals old.
    pub(super) fn is_within(&self, intervals: f64) -> bool {
        self.seconds_since_row
            .zip(self.nominal_seconds)
            .is_some_and(|(age, nominal)| age <= intervals * nominal)
    }

    /// Notes that a row of a burst has arrived. Bursts come every `period` seconds. Returns a gap as
    /// [`observe_row`](Self::observe_row) does.
    pub(super) fn observe_burst_row(&mut self, period: f64) -> Option<f64> {
        self.nominal_seconds = Some(period);
        let gap = self.observe_row();
        self.nominal_seconds = Some(period);
        gap
    }

    /// Notes that a row has arrived. If it ends a gap, returns the gap's seconds, rounded to milliseconds.
    pub(super) fn observe_row(&mut self) -> Option<f64> {
        let interval = self.seconds_since_row.replace(0.0).filter(|&interval| interval > 0.0)?;
        let nominal = self.nominal_seconds.get_or_insert(interval);
        let longest = MIN_GAP_INTERVALS * *nominal;
        *nominal += (interval.min(longest) - *nominal) / AVERAGING_ROWS;
        (interval > longest).then(|| (interval * 1e3).round() / 1e3)
    }
}
