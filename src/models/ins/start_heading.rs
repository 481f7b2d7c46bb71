//! Carries the setting `start_heading` from the first IMU row to the alignment.
//!
//! The alignment needs a few seconds of IMU rows and a velocity from the fixes, and the platform may turn
//! meanwhile. So the gyros' rate about the vertical is integrated, and the heading's variance grows with
//! their unknown bias.

use serde::{Deserialize, Serialize};

use super::InertialModel;
use super::alignment::AttitudeAlignmentOptions;
use super::state::InsState;

/// The platform's turn since the first IMU row.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub(crate) struct TurnSinceStart {
    /// The turn to the right, and its standard deviation, in rad.
    angle: f64,
    sd: f64,
    /// The gyros' mean rate about the vertical while the platform was at rest, which is their bias, in rad/s.
    resting_rate: f64,
    /// The time over which that mean has been taken.
    resting_seconds: f64,
    /// The time that has been integrated.
    seconds: f64,
    /// Whether the start heading no longer applies, because the model has been aligned or the IMU has had a
    /// gap.
    pub is_spent: bool,
}

impl InertialModel {
    /// Follows the turn through an epoch before alignment.
    pub(super) fn follow_start_turn(&self, state: &mut InsState) {
        let (imu, dt) = (state.imu, state.step_seconds);
        let is_resting = super::alignment::can_level(state);
        let turn = &mut state.turn_since_start;
        turn.is_spent |= state.is_aligned || (turn.seconds > 0.0 && !imu.is_available());
        if self.settings.start_heading.is_none() || turn.is_spent || !imu.is_available() {
            return;
        }
        turn.seconds += dt;
        let down = -imu.mean.accel.normalize();
        let bias_sd = self.settings.noise.initial_bias_sd.gyro.max();
        // A steady IMU may also be in a steady turn, which its rate then shows.
        if is_resting && imu.mean.gyro.dot(&down).abs() < 2.0 * bias_sd {
            // The latest rate alone would be wrong, because a gentle turn begins like a rest.
            turn.resting_seconds += dt;
            if dt > 0.0 {
                turn.resting_rate +=
                    (imu.slow.gyro.dot(&down) - turn.resting_rate) * dt / turn.resting_seconds;
            }
            return;
        }
        let resting_sd = AttitudeAlignmentOptions::DEFAULT.resting_rate_sd.to_radians().min(bias_sd);
        turn.angle += (imu.slow.gyro.dot(&down) - turn.resting_rate) * dt;
        turn.sd += if turn.resting_seconds > 0.0 { resting_sd } else { bias_sd } * dt;
    }

    /// Returns the platform's present heading and its standard deviation in rad, if the start heading still
    /// gives one.
    pub(super) fn stated_heading(&self, state: &InsState) -> Option<(f64, f64)> {
        let (stated, turn) = (self.settings.start_heading?, &state.turn_since_start);
        let sd = stated.sd.hypot(turn.sd);
        let is_useful = !turn.is_spent && sd.to_degrees() < AttitudeAlignmentOptions::DEFAULT.heading_sd;
        is_useful.then_some((stated.start + turn.angle, sd))
    }
}
