//! Names a wrong unit of the gyros or of the wheel speed, once, and only while the data have not proved the unit right.
//!
//! The preprocessor (`imu::plausibility`) reports rates that a platform hardly reaches. A crash or a tumble gives such
//! rates too, so they point to the unit only if the IMU has not yet fitted the fixes for a while.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::InertialModel;
use super::columns::WHEEL;
use super::state::InsState;
use crate::model::{Advice, Row};

/// The thresholds of the checks. They are judgements.
struct UnitOptions {
    /// The gyros' unit is proven once the model has been aligned for this many seconds.
    proving_seconds: f64,
    /// A wheel speed is taken to be in km/h if its ratio to the speed is in this range around 3.6.
    kmh_ratio: Range<f64>,
    /// The wheel speed's unit is judged only above this speed in m/s, where the speed's error is relatively small.
    min_speed: f64,
    /// The wheel speed's unit is judged only this many seconds after the first position, when the velocity has settled.
    min_seconds: f64,
}

const OPTIONS: UnitOptions =
    UnitOptions { proving_seconds: 30.0, kmh_ratio: 3.2..4.0, min_speed: 5.0, min_seconds: 5.0 };

/// What the stream has shown of its units.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub(crate) struct UnitEvidence {
    /// The time for which the model has been aligned.
    aligned_seconds: f64,
    /// The implausible mean rate in rad/s that points to a wrong unit, if there has been one.
    excessive_rate: Option<f64>,
    /// Whether the wheel speed was 3.6 times the speed when that could last be judged. It is then not used.
    pub is_wheel_in_kmh: bool,
}

impl UnitEvidence {
    /// Takes in the implausible rate that the preprocessor has found, if it has found one.
    pub(super) fn observe_rate(&mut self, excessive_rate: Option<f64>) {
        if self.aligned_seconds < OPTIONS.proving_seconds {
            self.excessive_rate = self.excessive_rate.or(excessive_rate);
        }
    }
}

impl InertialModel {
    /// Gathers the evidence of the epoch of `rows`.
    pub(super) fn check_units(&self, state: &mut InsState, values: &[f64], rows: &[Row]) {
        if state.is_aligned {
            state.units.aligned_seconds += state.step_seconds;
        }
        if let Some(observed) = rows.iter().find_map(|row| row.get(WHEEL))
            && let speed = state.strapdown.velocity.norm()
            && speed > OPTIONS.min_speed
            && state.seconds_since_position > OPTIONS.min_seconds
        {
            let ratio = observed.abs() / (self.wheel_scale.value(values) * speed);
            let is_in_kmh = &mut state.units.is_wheel_in_kmh;
            *is_in_kmh = OPTIONS.kmh_ratio.contains(&ratio) || (*is_in_kmh && ratio > 2.0);
        }
    }

    pub(super) fn advise_on_units(&self, evidence: &UnitEvidence, advice: &mut Advice) {
        if let Some(rate) = evidence.excessive_rate {
            advice.give("gyro_unit", || {
                format!(
                    "the gyros read {rate:.1} rad/s for half a second, so {}",
                    self.settings.format.gyro.advice_on_large_rates()
                )
            });
        }
        if evidence.is_wheel_in_kmh {
            advice.give("wheel_speed", || {
                let scale = 3.6 * self.wheel_scale.prior.start;
                format!("the wheel speed is 3.6 times the speed, so its unit is likely km/h, and it is not used; set scale = {{ start = {scale:.1}, sd = 0.1 }} in [wheel]")
            });
        }
    }
}
