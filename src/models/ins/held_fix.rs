//! Tells a receiver that holds its position at rest from one that has frozen.
//!
//! The preprocessor leaves out a fix that repeats the previous one, but offers it again every few seconds
//! (`imu::aid_selection`). A platform at rest needs such a fix, or its position would drift as in an outage. Once the IMU
//! has carried the platform away from the fix, the receiver is stuck, and is left out until its position changes.

use nalgebra::Vector3;
use serde::{Deserialize, Serialize};

use super::imu::FixNovelty;
use super::state::MAX_STATIONARY_METRES_PER_SECOND;
use crate::model::Advice;

/// A speed or a distance shows motion if it exceeds this many of its standard deviations.
const MOTION_SDS: f64 = 3.0;

/// The platform's motion since the last fix that was used.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub(crate) struct HeldFix {
    seconds: f64,
    /// The distance travelled, in metres along the navigation frame's axes.
    travel: Vector3<f64>,
    /// The horizontal standard deviation that the latest fix states, in metres.
    pub fix_sd: f64,
    /// Whether the platform has certainly left the place of the fix.
    has_moved_on: bool,
    /// Whether the receiver has held its fix although the platform has moved on.
    is_stuck: bool,
    /// Whether the position of the current epoch is left out.
    pub skips_position: bool,
}

impl HeldFix {
    /// Lets `dt` seconds pass at a `velocity` in m/s.
    pub(super) fn advance(&mut self, velocity: &Vector3<f64>, dt: f64) {
        self.seconds += dt;
        self.travel += velocity * dt;
    }

    /// Decides whether the epoch's position is used. `velocity_sd` is `None` while the `velocity` is undetermined.
    pub(super) fn decide(
        &mut self,
        novelty: FixNovelty,
        velocity: &Vector3<f64>,
        velocity_sd: impl FnOnce() -> Option<f64>,
    ) {
        let is_used = match novelty {
            FixNovelty::New => true,
            FixNovelty::Absent => false,
            FixNovelty::Repeated | FixNovelty::Held => {
                let sd = velocity_sd().unwrap_or(f64::INFINITY);
                self.has_moved_on |= self.travel.norm() > MOTION_SDS * (self.fix_sd + sd * self.seconds);
                self.is_stuck |= self.has_moved_on && novelty == FixNovelty::Held;
                let may_rest = velocity.norm() < MAX_STATIONARY_METRES_PER_SECOND + MOTION_SDS * sd;
                novelty == FixNovelty::Held && may_rest && !self.has_moved_on
            }
        };
        if is_used {
            *self = Self { fix_sd: self.fix_sd, ..Self::default() };
        }
        self.skips_position = !is_used;
    }

    pub(super) fn advise(&self, advice: &mut Advice) {
        if self.is_stuck {
            let message =
                "position is stuck: it repeats its values while the IMU moves on; left out until they change";
            advice.give("position", || message.into());
        }
    }
}
