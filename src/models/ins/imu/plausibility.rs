//! Detects IMU units and axes that are plainly set wrongly, and names the setting that is likely at fault.
//!
//! The preprocessor shows every sample to this check, and does not use the IMU until the accelerometers
//! have sensed about one g.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::ImuVectors;
use crate::base::measure::STANDARD_GRAVITY_M_PER_S2;

/// The thresholds of the plausibility check. They are judgements of what platforms can do.
struct PlausibilityOptions {
    /// Each verdict rests on the means over this many seconds. A message quotes the default.
    window_seconds: f64,
    /// The mean specific force that a platform may have when it starts, in g. It must contain 1.
    force_in_g: Range<f64>,
    /// The mean angular rate that a car does not reach, in rad/s. The value must be positive.
    max_car_rate: f64,
    /// The mean angular rate that hardly any platform reaches, in rad/s. The value must be positive.
    max_rate: f64,
    /// A wrong unit is suggested if the force, divided by what gravity reads in that unit, is in this range.
    unit_match: Range<f64>,
}

impl PlausibilityOptions {
    const DEFAULT: Self = Self {
        window_seconds: 0.5,
        force_in_g: 0.4..4.0,
        max_car_rate: 1.5,
        max_rate: 8.0,
        unit_match: 0.7..1.5,
    };
}

const OPTIONS: PlausibilityOptions = PlausibilityOptions::DEFAULT;

/// The state of the plausibility check of one IMU.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(crate) struct PlausibilityCheck {
    /// Whether the accelerometers have been seen to sense gravity. Until then the IMU is not used.
    pub is_trusted: bool,
    pub window: PlausibilityWindow,
    /// Whether the user has been warned about the gyros.
    pub is_gyro_reported: bool,
    /// Whether the user has been warned about the accelerometers.
    pub is_accel_reported: bool,
}

/// Sums over the samples since the last verdict.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(crate) struct PlausibilityWindow {
    /// The sum of the angular rate's magnitude, in rad/s.
    pub rate: f64,
    /// The sum of the specific force's magnitude, in m/s².
    pub force: f64,
    /// The sum of the specific force along the z axis, in m/s². It is negative if z points down.
    pub force_z: f64,
    pub rows: f64,
    pub seconds: f64,
}

impl PlausibilityCheck {
    /// Takes in a sample that covers `step` seconds. `warn` receives at most one message for each sensor.
    pub(super) fn observe(
        &mut self,
        sample: &ImuVectors,
        step: f64,
        is_car: bool,
        mut warn: impl FnMut(String),
    ) {
        let window = &mut self.window;
        window.rate += sample.gyro.norm();
        window.force += sample.accel.norm();
        window.force_z += sample.accel.z;
        window.rows += 1.0;
        window.seconds += step;
        if window.seconds < OPTIONS.window_seconds {
            return;
        }
        let window = std::mem::take(window);

        let rate = window.rate / window.rows;
        let max_rate = if is_car { OPTIONS.max_car_rate } else { OPTIONS.max_rate };
        if rate > max_rate && !self.is_gyro_reported {
            self.is_gyro_reported = true;
            warn(format!(
                "the gyros read {rate:.1} rad/s for half a second, so their unit is likely deg/s; set gyro_unit = \"deg/s\" in [imu]"
            ));
        }

        if self.is_trusted {
            return;
        }
        let force = window.force / window.rows;
        self.is_trusted = OPTIONS.force_in_g.contains(&(force / STANDARD_GRAVITY_M_PER_S2));
        if self.is_accel_reported {
            return;
        }
        if !self.is_trusted {
            self.is_accel_reported = true;
            warn(wrong_force_message(force, window.seconds / window.rows));
        } else if window.force_z / window.rows > force / 2.0 {
            self.is_accel_reported = true;
            warn("the IMU's z axis points up, where down is expected; unless it is upside down, set axes = \"flu\" or \"rfu\" in [imu]".into());
        }
    }
}

/// Explains a mean specific force, in m/s², that is far from gravity. Rows come every `step` seconds.
fn wrong_force_message(force: f64, step: f64) -> String {
    // Each entry is what gravity reads with a certain mistake, and the advice for that mistake.
    let mistakes = [
        (1.0, "their unit is likely g; set accel_unit = \"g\" in [imu]"),
        (1000.0, "their unit is likely mg; set accel_unit = \"mg\" in [imu]"),
        (
            STANDARD_GRAVITY_M_PER_S2 * step,
            "they likely give increments; set the units in [imu] to accel_unit = \"m/s\", and perhaps gyro_unit = \"rad\"",
        ),
    ];
    let matching = mistakes.iter().filter(|(gravity, _)| OPTIONS.unit_match.contains(&(force / gravity)));
    let mut advice: Vec<&str> = matching.map(|&(_, advice)| advice).collect();
    if advice.is_empty() {
        advice.push("their unit is not the model's `accel_unit`, or gravity has been taken out");
    }
    let advice = advice.join("; or ");
    format!(
        "the accelerometers read {force:.3} m/s² where gravity gives 9.8, so {advice}. The IMU is not used"
    )
}
