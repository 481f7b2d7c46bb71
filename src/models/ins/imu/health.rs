//! Detects an IMU that has frozen, and axes that clip at the end of their measuring range.
//!
//! The preprocessor shows every IMU row to this monitor before it integrates the row. A frozen IMU is
//! treated as a gap, and a clipping axis gets extra variance. Both checks apply only to an IMU that has
//! shown noise, because a noise-free simulation legitimately repeats values and has plateaus.

use serde::{Deserialize, Serialize};

use super::ImuScalars;
use super::format::RawImuValues;
use crate::base::columns::IMU_NAMES;

/// The thresholds of the health checks. All are empirical.
struct ImuHealthOptions {
    /// An axis clips at an extreme value that has recurred exactly this many times. This setting must be at least 2.
    min_clip_hits: u32,
    /// A recurrence counts only if the value is more than this many quantisation steps from the axis's
    /// mean, because coarsely quantised values near the mean recur by chance. This setting must be positive.
    min_clip_steps: f64,
    /// A recurrence also counts only if the value is this far from the mean, in rad/s and m/s². This setting must be
    /// positive.
    min_clip_distance: ImuScalars,
    /// The error that clipping may hide, as a fraction of the span between an axis's extremes. This setting must lie
    /// between 0 and 1.
    clipped_fraction: f64,
    /// The number of rows over which an axis's mean is taken. This setting must be at least 1.
    mean_rows: f64,
    /// A noisy IMU has frozen when it has repeated one row this many times. This setting must be at least 1.
    min_frozen_rows: u32,
    /// The repeats must also have lasted this many seconds. Not negative.
    min_frozen_seconds: f64,
    /// An IMU is noisy once this fraction of its changes reverse the previous change. White noise gives
    /// 2/3, and a smooth simulation 0.
    min_reversal_rate: f64,
    /// The number of rows over which that fraction is averaged. This setting must be at least 1.
    reversal_rows: f64,
}

impl ImuHealthOptions {
    const DEFAULT: Self = Self {
        min_clip_hits: 5,
        min_clip_steps: 25.0,
        min_clip_distance: ImuScalars { gyro: 0.05, accel: 0.5 },
        clipped_fraction: 0.2,
        mean_rows: 2000.0,
        min_frozen_rows: 10,
        min_frozen_seconds: 0.25,
        min_reversal_rate: 0.2,
        reversal_rows: 32.0,
    };
}

const OPTIONS: ImuHealthOptions = ImuHealthOptions::DEFAULT;

/// The state of the health checks of one IMU. All values are raw, in the IMU's own units and axes.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(crate) struct ImuHealth {
    pub last_values: Option<RawImuValues>,
    pub axes: [AxisHistory; 6],
    /// The number of consecutive rows that have repeated `last_values`.
    pub repeated_rows: u32,
    /// The time that those repeats have lasted.
    pub repeated_seconds: f64,
    /// The recent fraction of the x accelerometer's changes that reversed the previous change.
    pub reversal_rate: f64,
    /// Whether `reversal_rate` has ever been high enough to show noise.
    pub is_noisy: bool,
    /// The last non-zero change of the x accelerometer.
    pub last_change: f64,
    /// The number of rows in the axes' means.
    pub rows_in_mean: f64,
}

/// What the clipping check remembers of one axis.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub(crate) struct AxisHistory {
    pub lowest: AxisExtreme,
    pub highest: AxisExtreme,
    pub mean: f64,
    /// The smallest non-zero change between two rows, which estimates the quantisation step.
    pub smallest_step: f64,
    /// Whether the user has been told that the axis clips.
    pub is_reported: bool,
}

/// The lowest or the highest value of an axis so far.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub(crate) struct AxisExtreme {
    pub value: f64,
    /// The number of times that exactly this value has occurred.
    pub hits: u32,
}

/// Says whether an IMU row differs from the previous one.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum RowFreshness {
    New,
    /// The row repeats the previous one, but is still used.
    Repeated,
    /// With this row, the repeats have lasted long enough to call the IMU frozen.
    JustFrozen,
    StillFrozen,
}

impl AxisHistory {
    fn starting_at(value: f64) -> Self {
        let extreme = AxisExtreme { value, hits: 0 };
        Self {
            lowest: extreme,
            highest: extreme,
            mean: value,
            smallest_step: f64::INFINITY,
            is_reported: false,
        }
    }

    /// Updates the extremes with a value. `is_hit` says whether a recurrence counts as a sign of clipping.
    fn update_extremes(&mut self, value: f64, is_hit: bool) {
        for (extreme, sign) in [(&mut self.lowest, -1.0), (&mut self.highest, 1.0)] {
            if sign * value > sign * extreme.value {
                *extreme = AxisExtreme { value, hits: 1 };
            } else if value == extreme.value && is_hit {
                extreme.hits = extreme.hits.saturating_add(1);
            }
        }
    }

    fn clips_at(&self, value: f64) -> bool {
        let is_limit =
            |extreme: &AxisExtreme| value == extreme.value && extreme.hits >= OPTIONS.min_clip_hits;
        is_limit(&self.lowest) || is_limit(&self.highest)
    }
}

impl ImuHealth {
    fn is_frozen(&self) -> bool {
        self.repeated_rows >= OPTIONS.min_frozen_rows
            && self.repeated_seconds >= OPTIONS.min_frozen_seconds
            && self.is_noisy
    }

    /// Takes in a row's values, `dt` seconds after the previous row.
    ///
    /// `factors` convert the values to rad/s and m/s².
    #[inline]
    pub(super) fn observe(&mut self, values: &RawImuValues, dt: f64, factors: ImuScalars) -> RowFreshness {
        let Some(previous) = self.last_values.replace(*values) else {
            self.axes = values.map(AxisHistory::starting_at);
            return RowFreshness::New;
        };
        if previous == *values {
            return self.observe_repeat(dt);
        }
        self.repeated_rows = 0;
        self.repeated_seconds = 0.0;
        self.observe_change(values[3] - previous[3]);

        self.rows_in_mean = OPTIONS.mean_rows.min(self.rows_in_mean + 1.0);
        let weight = self.rows_in_mean.recip();
        for (k, axis) in self.axes.iter_mut().enumerate() {
            let value = values[k];
            let step = (value - previous[k]).abs();
            if step < axis.smallest_step && step > 0.0 {
                axis.smallest_step = step;
            }
            axis.mean += (value - axis.mean) * weight;
            if axis.lowest.value < value && value < axis.highest.value {
                continue;
            }
            let distance = (value - axis.mean).abs();
            let is_hit = self.is_noisy
                && distance > OPTIONS.min_clip_steps * axis.smallest_step
                && distance * factors.of_axis(k) > OPTIONS.min_clip_distance.of_axis(k);
            axis.update_extremes(value, is_hit);
        }
        RowFreshness::New
    }

    fn observe_repeat(&mut self, dt: f64) -> RowFreshness {
        let was_frozen = self.is_frozen();
        self.repeated_rows = self.repeated_rows.saturating_add(1);
        self.repeated_seconds += dt;
        if !self.is_frozen() {
            RowFreshness::Repeated
        } else if was_frozen {
            RowFreshness::StillFrozen
        } else {
            RowFreshness::JustFrozen
        }
    }

    /// Updates the evidence of noise with the latest change of the x accelerometer.
    fn observe_change(&mut self, change: f64) {
        self.is_noisy |= self.reversal_rate > OPTIONS.min_reversal_rate;
        let reversal = if change * self.last_change < 0.0 { 1.0 } else { 0.0 };
        self.reversal_rate += (reversal - self.reversal_rate) / OPTIONS.reversal_rows;
        if change != 0.0 {
            self.last_change = change;
        }
    }

    /// Returns the error that clipping may hide in each value of the last row, or `None` if no axis clips.
    ///
    /// `is_flagged` says whether the logger has flagged the gyros and the accelerometers as clipped. `warn` receives a
    /// message the first time that an axis clips without such a flag.
    #[inline]
    pub(super) fn clipping_error(
        &mut self,
        is_flagged: [bool; 2],
        mut warn: impl FnMut(String),
    ) -> Option<RawImuValues> {
        let mut errors = None;
        for (k, (axis, &value)) in self.axes.iter_mut().zip(self.last_values.as_ref()?).enumerate() {
            if !is_flagged[k / 3] && !axis.clips_at(value) {
                continue;
            }
            let span = axis.highest.value - axis.lowest.value;
            errors.get_or_insert([0.0; 6])[k] = OPTIONS.clipped_fraction * span;
            if !axis.is_reported && !is_flagged[k / 3] {
                axis.is_reported = true;
                let name = IMU_NAMES[k];
                warn(format!("column \"{name}\" clips at {value}; while it does, the IMU is trusted less"));
            }
        }
        errors
    }
}
