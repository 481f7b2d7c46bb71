//! The pseudo-observations of `platform = "car"`: non-holonomic constraints and zero-velocity updates.
//!
//! While a car rolls, its rear axle neither slides sideways nor leaves the road. When it stands, its
//! velocity and its rate of turn are zero. `System::select_mode` decides which of the two holds in an epoch,
//! and `System::linearize` adds the equations after those of the real observations.

use nalgebra::{Rotation3, Vector3};

use super::columns::{BOUNCE, SIDESLIP, STOP_TURN, STOP_VELOCITY};
use super::kinematics::{AxisVelocity, Kinematics};
use super::settings::CarSettings;
use super::state::InsState;
use super::variables::{Calibration, GYRO_BIAS, VELOCITY, add_terms, gradient_of, imu_biases};
use crate::model::{Equations, Schema, Term};

/// The thresholds of stop detection and of the motion constraints. All were chosen by experiment, and all
/// are positive.
struct CarOptions {
    /// A steady IMU cannot tell rest from a smooth ride. So a stop also needs an estimated horizontal speed
    /// below this many m/s, plus `stop_speed_sds` standard deviations.
    max_stop_speed: f64,
    stop_speed_sds: f64,
    /// A stop needs a horizontal velocity whose standard deviation is below this many m/s.
    max_stop_velocity_sd: f64,
    /// A stop needs a horizontal acceleration below this many m/s².
    max_stop_acceleration: f64,
    /// The rate at which a standing car rocks about the vertical, in rad/s.
    rocking_rate: f64,
    /// Below this many m/s the direction of the estimated velocity is noise, so the constraints must not
    /// inform any angle.
    min_directed_speed: f64,
    /// The factor on the product of the velocity and attitude errors, which the linearisation leaves out.
    /// It is above 1 because that product persists for several seconds, unlike white noise.
    error_product_factor: f64,
}

impl CarOptions {
    const DEFAULT: Self = Self {
        max_stop_speed: 0.15,
        stop_speed_sds: 3.0,
        max_stop_velocity_sd: 3.0,
        max_stop_acceleration: 0.3,
        rocking_rate: 5e-4,
        min_directed_speed: 0.3,
        error_product_factor: 2.0,
    };
}

const OPTIONS: CarOptions = CarOptions::DEFAULT;

/// The index of the car's right axis, and of its down axis.
const RIGHT: usize = 1;
const DOWN: usize = 2;

/// The settings of a car, and the calibration of the IMU's place in it.
#[derive(Debug)]
pub(super) struct CarModel {
    settings: CarSettings,
    /// The IMU's roll, pitch and yaw against the car, in rad.
    pub mounting_angles: [Calibration; 3],
    /// The distance by which the IMU is ahead of the rear axle, in metres.
    pub axle: Calibration,
}

/// The orientation of the IMU in its platform at one epoch. It is evaluated once, for all of the epoch's equations.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct MountingAxes {
    /// The rotation from the IMU's axes to the car's. On any other platform it is the identity.
    to_car: Rotation3<f64>,
    /// The axis about which the mounting's pitch turns, in the car's axes.
    pitch_axis: Vector3<f64>,
}

impl MountingAxes {
    /// Returns the platform's axis `k` (forward, right or down) in the IMU's axes.
    pub(super) fn axis(&self, k: usize) -> Vector3<f64> {
        self.to_car.matrix().row(k).transpose()
    }
}

/// Returns whether a car seems to stand still. `values` are those of the variables.
pub(super) fn has_stopped(state: &InsState, values: &[f64]) -> bool {
    let strapdown = &state.strapdown;
    let mean_force = || strapdown.attitude * (state.imu.mean.accel - imu_biases(values).accel);
    let sd = state.error_sds.velocity;
    state.imu.is_steady()
        && sd < OPTIONS.max_stop_velocity_sd
        && strapdown.velocity.xy().norm() < OPTIONS.max_stop_speed + OPTIONS.stop_speed_sds * sd
        && mean_force().xy().norm() < OPTIONS.max_stop_acceleration
}

impl CarModel {
    /// Declares the variables of those calibrations that are estimated.
    pub(super) fn new(settings: CarSettings, schema: &mut Schema) -> Self {
        let keys = ["mounting_roll", "mounting_pitch", "mounting_yaw"];
        let mounting_angles = [0, 1, 2].map(|k| Calibration::declare(keys[k], settings.mounting[k], schema));
        Self { settings, mounting_angles, axle: Calibration::declare("axle", settings.axle, schema) }
    }

    /// Returns the rotation from the IMU's axes to the car's.
    pub(super) fn mounting(&self, values: &[f64]) -> Rotation3<f64> {
        let [roll, pitch, yaw] = self.mounting_angles.map(|angle| angle.value(values));
        Rotation3::from_euler_angles(roll, pitch, yaw)
    }

    /// Returns the rotation from the IMU's axes to the car's that the settings give.
    pub(super) fn stated_mounting(&self) -> Rotation3<f64> {
        let [roll, pitch, yaw] = self.settings.mounting.map(|angle| angle.start);
        Rotation3::from_euler_angles(roll, pitch, yaw)
    }

    /// Evaluates the mounting for the variables' `values`.
    pub(super) fn mounting_axes(&self, values: &[f64]) -> MountingAxes {
        let (sin, cos) = self.mounting_angles[2].value(values).sin_cos();
        MountingAxes { to_car: self.mounting(values), pitch_axis: Vector3::new(-sin, cos, 0.0) }
    }

    /// Returns the derivatives with respect to the mounting's pitch and yaw of the component along the car's
    /// axis `k` of `vector`, which is given in the IMU's axes.
    pub(super) fn mounting_terms(
        &self,
        mounting: &MountingAxes,
        vector: Vector3<f64>,
        k: usize,
    ) -> impl Iterator<Item = Term> + use<> {
        let [_, pitch, yaw] = &self.mounting_angles;
        let in_car = mounting.to_car * vector;
        let by_pitch = pitch.term(mounting.pitch_axis.cross(&in_car)[k]);
        let by_yaw = yaw.term(Vector3::z().cross(&in_car)[k]);
        by_pitch.into_iter().chain(by_yaw)
    }

    /// Adds the non-holonomic constraints: the rear axle has no velocity to the right, and none downwards.
    pub(super) fn observe_rolling(&self, motion: &Kinematics<'_>, equations: &mut Equations) {
        let Kinematics { state, values, rate, .. } = *motion;
        let sds = &state.error_sds;
        let error_product = OPTIONS.error_product_factor * sds.velocity * sds.attitude();
        for (k, column, sd) in
            [(RIGHT, SIDESLIP, self.settings.sideslip_sd), (DOWN, BOUNCE, self.settings.bounce_sd)]
        {
            let AxisVelocity { value: mut velocity, mut gradient, .. } = motion.platform_velocity(k, 0.0);
            if state.strapdown.velocity.norm() < OPTIONS.min_directed_speed {
                gradient.retain(|term| (VELOCITY..VELOCITY + 3).contains(&term.0));
            } else if k == RIGHT {
                // A turn moves an IMU that is ahead of the axle to the side.
                let down = motion.mounting.axis(DOWN);
                let axle = self.axle.value(values);
                let yaw_rate = down.dot(&rate);
                velocity -= axle * yaw_rate;
                add_terms(&mut gradient, GYRO_BIAS, down * axle);
                gradient.extend(self.axle.term(-yaw_rate));
                gradient.extend(self.mounting_terms(&motion.mounting, -rate * axle, DOWN));
            }
            // The settings describe the mean over a second, so that the rate of the epochs does not matter.
            let sd = sd.hypot(error_product) / state.step_seconds.min(1.0).sqrt();
            equations.observe(column, -velocity, sd, &gradient);
        }
    }

    /// Adds a zero-velocity update, and observes that the car does not turn.
    pub(super) fn observe_stop(&self, motion: &Kinematics<'_>, equations: &mut Equations) {
        let state = motion.state;
        for k in 0..3 {
            let residual = -state.strapdown.velocity[k];
            equations.observe(STOP_VELOCITY + k, residual, self.settings.stop_sd, &[(VELOCITY + k, 1.0)]);
        }
        // About the vertical, the gyros read their bias plus the Earth's rate. The biases about the level
        // axes need no equation, because they show in the velocity.
        let down = motion.attitude.row(2).transpose();
        let residual =
            down.dot(&(state.mean_rate - imu_biases(motion.values).gyro)) - state.strapdown.earth.rate.z;
        let white_density = &motion.model.settings.noise.white_density.gyro;
        let white_variance = down.component_mul(&down).dot(white_density) / state.step_seconds;
        let sd = (white_variance + OPTIONS.rocking_rate * OPTIONS.rocking_rate).sqrt();
        equations.observe(STOP_TURN, residual, sd, &gradient_of(GYRO_BIAS, down));
    }
}
