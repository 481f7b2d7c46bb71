//! What the inertial model carries from epoch to epoch beside its variables.
//!
//! The estimator copies this state for every branch, and checkpoints store it under these field names.

use nalgebra::Vector3;
use serde::{Deserialize, Serialize};

use super::alignment::HeadingHypothesis;
use super::barometer::Barometer;
use super::delay_probe::DelayProbe;
use super::held_fix::HeldFix;
use super::imu::{AidSelection, ImuStatistics, ImuVectors};
use super::magnetometer::Magnetometer;
use super::mounting_survey::MountingSurvey;
use super::noise::LearntImuNoise;
use super::start_heading::TurnSinceStart;
use super::strapdown::Strapdown;
use super::units_advice::UnitEvidence;
use crate::models::receiver::fix_errors::FixErrors;
use crate::models::receiver::systems::ObservedSystems;

/// A platform with a steady IMU counts as stationary below this speed. The value is empirical, and is
/// about the error of the estimated velocity at rest.
pub(super) const MAX_STATIONARY_METRES_PER_SECOND: f64 = 0.3;

/// The nominal state of the inertial model, apart from the biases, calibrations and clocks.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct InsState {
    pub strapdown: Strapdown,
    /// Whether the attitude, the biases and the calibrations have values. Until they do, the position is the
    /// antenna's, and the velocity is a random walk.
    pub is_aligned: bool,
    /// The hypothesis from which the coming propagation starts the attitude, if there is one.
    pub pending_hypothesis: Option<HeadingHypothesis>,
    /// The averages of the IMU's samples at the latest epoch.
    pub imu: ImuStatistics,
    /// The sum of the increments' extra variances since the last epoch.
    pub extra_variance: ImuVectors,
    /// The length of the step that led to the latest epoch.
    pub step_seconds: f64,
    /// The gyros' mean reading in that step, biases included, in rad/s.
    pub mean_rate: Vector3<f64>,
    /// The velocity averaged with the time constant of [`ImuStatistics::mean`], in m/s.
    pub mean_velocity: Vector3<f64>,
    /// The time since the first position.
    pub seconds_since_position: f64,
    pub correction: AppliedCorrection,
    pub lever_arm: LeverArmHistory,
    pub error_sds: ErrorSds,
    pub observed: ObservedSensors,
    pub satellite_systems: ObservedSystems,
    pub new_calibrations: NewCalibrations,
    #[serde(default = "FixErrors::after_white_fixes")]
    pub fix_errors: FixErrors,
    pub imu_noise: LearntImuNoise,
    /// Which aiding values of the latest epoch the preprocessor has left out.
    pub aids: AidSelection,
    pub held_fix: HeldFix,
    pub delay_probe: DelayProbe,
    pub mounting_survey: MountingSurvey,
    pub units: UnitEvidence,
    pub turn_since_start: TurnSinceStart,
    pub barometer: Barometer,
    pub magnetometer: Magnetometer,
}

/// The sum of the filter's corrections in the latest epoch. The next transition matrix accounts for the
/// change of the linearisation point that they caused.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub(crate) struct AppliedCorrection {
    /// The correction of the velocity, in m/s.
    pub velocity: Vector3<f64>,
    /// The correction of the attitude, as a rotation vector in rad.
    pub attitude: Vector3<f64>,
}

/// The lever arm at the latest epoch, in metres.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub(crate) struct LeverArmHistory {
    /// The lever arm in the navigation frame's axes, before the epoch's corrections.
    pub predicted: Vector3<f64>,
    /// The lever arm in the navigation frame's axes, after the epoch's corrections.
    pub corrected: Vector3<f64>,
    /// The corrected lever arm in the IMU's axes. A changed model compares its own lever arm with this.
    pub in_imu_axes: Vector3<f64>,
}

/// The standard deviations of the predicted errors at the latest epoch, each the largest of its axes.
///
/// The linear equations leave out products of two errors, and allow for them as noise of this size. That
/// matters soon after alignment, and when the fixes are imprecise.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub(crate) struct ErrorSds {
    /// The horizontal velocity's, in m/s.
    pub velocity: f64,
    /// The tilt's, in rad.
    pub tilt: f64,
    /// The heading's, in rad.
    pub heading: f64,
    /// The gyro bias's, in rad/s.
    pub gyro_bias: f64,
    /// The lever arm's, in metres.
    pub lever_arm: f64,
}

/// The kinds of observation that the stream has had. Outputs that depend on one stay empty until it occurs.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub(crate) struct ObservedSensors {
    /// Whether a fix with a height, or a pseudorange, has occurred.
    pub height: bool,
    pub velocity: bool,
    pub wheel: bool,
    pub heading: bool,
}

/// The calibrations that a change of the model has turned from fixed into estimated, and whose errors the
/// next propagation must still correlate with the position's.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub(crate) struct NewCalibrations {
    pub lever_arm: [bool; 3],
    pub position_delay: bool,
}

impl InsState {
    /// Returns whether a wheel speed can be used: the attitude is known, and no setting has been found wrong.
    pub(super) fn uses_wheel_speed(&self) -> bool {
        self.is_aligned && self.mounting_survey.admits_constraints() && !self.units.is_wheel_in_kmh
    }

    /// Returns whether the platform seems to be at rest.
    ///
    /// The IMU then senses only noise. That must not enter a Jacobian, where it would make the heading and
    /// the delays seem observable.
    pub(super) fn is_stationary(&self) -> bool {
        self.imu.is_steady() && self.strapdown.velocity.norm() < MAX_STATIONARY_METRES_PER_SECOND
    }
}

impl ErrorSds {
    /// Returns the combined standard deviation of heading and tilt, in rad.
    pub(super) fn attitude(&self) -> f64 {
        self.heading.hypot(self.tilt)
    }
}
