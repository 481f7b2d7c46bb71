//! Detects IMU units and axes that are plainly set wrongly, and names the setting that is likely at fault.
//!
//! The preprocessor shows every sample to this check, and does not use the IMU until the accelerometers
//! have sensed about one g.

use std::ops::Range;

use nalgebra::Vector3;
use serde::{Deserialize, Serialize};

use super::{ImuFormat, ImuVectors, axes_advice};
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
    /// The gyros' unit is proven after `proving_seconds` of mean rates below `max_calm_rate` in rad/s. In deg/s, the noise
    /// and the bias of most gyros alone exceed that.
    max_calm_rate: f64,
    proving_seconds: f64,
    /// An axis points down if it has this share of the specific force, which is the cosine of 37°.
    min_vertical_share: f64,
}

impl PlausibilityOptions {
    const DEFAULT: Self = Self {
        window_seconds: 0.5,
        force_in_g: 0.4..4.0,
        max_car_rate: 1.5,
        max_rate: 8.0,
        unit_match: 0.7..1.5,
        max_calm_rate: 0.1,
        proving_seconds: 120.0,
        min_vertical_share: 0.8,
    };
}

const OPTIONS: PlausibilityOptions = PlausibilityOptions::DEFAULT;

/// The state of the plausibility check of one IMU.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(crate) struct PlausibilityCheck {
    /// Whether the accelerometers have been seen to sense gravity. Until then the IMU is not used.
    pub is_trusted: bool,
    pub window: PlausibilityWindow,
    /// The first mean rate in rad/s that was too large for the platform while the gyros' unit was not proven.
    #[serde(default)]
    pub excessive_rate: Option<f64>,
    /// The time for which the rates have been calm.
    #[serde(default)]
    pub calm_seconds: f64,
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
    /// The sum of the specific force, in m/s².
    #[serde(default)]
    pub force_vector: Vector3<f64>,
    pub rows: f64,
    pub seconds: f64,
}

impl PlausibilityCheck {
    /// Takes in a sample that covers `step` seconds. `warn` receives at most one message, about the accelerometers.
    pub(super) fn observe(
        &mut self,
        sample: &ImuVectors,
        step: f64,
        (format, is_car): (&ImuFormat, bool),
        mut warn: impl FnMut(String),
    ) {
        let window = &mut self.window;
        window.rate += sample.gyro.norm();
        window.force += sample.accel.norm();
        window.force_vector += sample.accel;
        window.rows += 1.0;
        window.seconds += step;
        if window.seconds < OPTIONS.window_seconds {
            return;
        }
        let window = std::mem::take(window);

        let rate = window.rate / window.rows;
        let max_rate = if is_car { OPTIONS.max_car_rate } else { OPTIONS.max_rate };
        if rate < OPTIONS.max_calm_rate {
            self.calm_seconds += window.seconds;
        } else if rate > max_rate && self.calm_seconds < OPTIONS.proving_seconds {
            self.excessive_rate.get_or_insert(rate);
        }

        if self.is_trusted {
            return;
        }
        let force = window.force / window.rows;
        self.is_trusted = OPTIONS.force_in_g.contains(&(force / STANDARD_GRAVITY_M_PER_S2));
        if self.is_accel_reported {
            return;
        }
        let down = -window.force_vector / window.force;
        // A car's axes are checked once it drives, when its forward direction shows too.
        let is_turned_over =
            !is_car && down.amax() > OPTIONS.min_vertical_share && down.z < OPTIONS.min_vertical_share;
        self.is_accel_reported = !self.is_trusted || is_turned_over;
        if !self.is_trusted {
            warn(wrong_force_message(force, window.seconds / window.rows, format));
        } else if is_turned_over {
            warn(axes_advice(&format.axes.tr_mul(&down)));
        }
    }
}

/// Explains a mean specific force, in m/s², that is far from gravity. Rows come every `step` seconds.
fn wrong_force_message(force: f64, step: f64, format: &ImuFormat) -> String {
    const G: f64 = STANDARD_GRAVITY_M_PER_S2;
    // Each entry is what gravity reads in a unit, and the advice for that unit.
    let units = [
        (G, "their unit is likely m/s²; set accel_unit = \"m/s2\" in [imu]"),
        (1.0, "their unit is likely g; set accel_unit = \"g\" in [imu]"),
        (1000.0, "their unit is likely mg; set accel_unit = \"mg\" in [imu]"),
        (
            G * step,
            "they likely give increments; set the units in [imu] to accel_unit = \"m/s\", and perhaps gyro_unit = \"rad\"",
        ),
    ];
    let reading = force / format.factors(step).accel;
    let matching = units.iter().filter(|(gravity, _)| OPTIONS.unit_match.contains(&(reading / gravity)));
    let mut advice: Vec<&str> = matching.map(|&(_, advice)| advice).collect();
    if advice.is_empty() {
        advice.push("their unit is not the model's `accel_unit`, or gravity has been taken out");
    }
    let (advice, unit) = (advice.join("; or "), format.accel.name);
    format!(
        "read in {unit}, the accelerometers give {force:.3} m/s² where gravity gives 9.8, so {advice}. The IMU is not used"
    )
}
