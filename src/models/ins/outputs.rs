//! The outputs of the inertial model: position, velocity, attitude, and the calibration of its equipment.
//!
//! At an epoch, each output comes with its gradient, from which the estimator derives its standard
//! deviation. Between epochs, only the values of the first nine outputs are updated. A value of NaN means
//! that the output is undetermined.

use nalgebra::{Matrix2, Matrix3, Vector2, Vector3};

use super::InertialModel;
use super::alignment::{AttitudeAlignmentOptions, can_level};
use super::local_frame::local_coordinates;
use super::state::InsState;
use super::strapdown::{GeographicPosition, Strapdown};
use super::variables::{
    ACCEL_BIAS, ATTITUDE, CORE_KEYS, Calibration, GYRO_BIAS, POSITION, VELOCITY, gradient_of, terms,
};
use crate::model::Outputs;
use crate::models::receiver::fixes::{report_known_position, report_local_position};
use crate::models::receiver::frame::LevelFrame;
use crate::models::receiver::ranges::WideGradient;

/// Before alignment, roll and pitch are reported only after the IMU has been steady for this long. A constant
/// acceleration looks like a tilt until the fixes show the speed that it causes. The value is empirical.
const MIN_LEVELLING_SECONDS: f64 = 3.0;

/// The position of `vn` among the outputs.
pub(super) const VELOCITY_OUTPUT: usize = 3;

/// Roll, pitch and yaw in degrees, with their gradients.
struct AngleOutputs {
    degrees: [f64; 3],
    gradients: [WideGradient; 3],
}

/// Returns the angle from the x axis to the point (`x`, `y`) in degrees, from −180 to 180.
///
/// This is `atan2`. In glibc that function takes twice as long as `atan`, because it divides in extended precision.
#[inline(always)]
fn direction_degrees(y: f64, x: f64) -> f64 {
    if x > 0.0 {
        (y / x).atan().to_degrees()
    } else if x < 0.0 {
        (y / x).atan().to_degrees() + 180_f64.copysign(y)
    } else {
        y.atan2(x).to_degrees()
    }
}

/// Returns roll, pitch and yaw in degrees. `to_north_east` rotates the level axes of the strapdown's frame.
#[inline(always)]
fn euler_angles(strapdown: &Strapdown, to_north_east: &Matrix2<f64>) -> [f64; 3] {
    let attitude = strapdown.attitude_matrix();
    let forward = to_north_east * Vector2::new(attitude.m11, attitude.m21);
    // Adding zero turns −0 into 0.
    let roll = direction_degrees(attitude.m32 + 0.0, attitude.m33);
    let pitch = -attitude.m31.clamp(-1.0, 1.0).asin().to_degrees() + 0.0;
    let yaw = direction_degrees(forward.y + 0.0, forward.x);
    [roll, pitch, if yaw < 0.0 { yaw + 360.0 } else { yaw }]
}

/// Passes the values of the leading outputs to `push`: none without a position, else the position,
/// `vn`, `ve` and `vd`, and after alignment also `roll`, `pitch` and `yaw`. This runs for every IMU row.
#[inline]
pub(super) fn navigation_values(model: &InertialModel, state: &InsState, mut push: impl FnMut(f64)) {
    let strapdown = &state.strapdown;
    let position = match &model.settings.origin {
        None => strapdown.geographic_position().map(|it: GeographicPosition| (it.lat_lon, it.to_north_east)),
        Some(origin) => strapdown.moved_frame().map(|frame| {
            (local_coordinates(origin, &frame).yx(), model.to_north_east(&frame, frame.horizon()))
        }),
    };
    let Some((horizontal, to_north_east)) = position else { return };
    let velocity = to_north_east * strapdown.velocity.xy();
    for value in [horizontal.x, horizontal.y, strapdown.height, velocity.x, velocity.y, strapdown.velocity.z]
    {
        push(value);
    }
    if state.is_aligned {
        for angle in euler_angles(strapdown, &to_north_east) {
            push(angle);
        }
    }
}

/// Returns the angles of an aligned state. `to_ned` rotates the navigation frame to north, east and down.
fn aligned_angles(state: &InsState, to_ned: &Matrix3<f64>) -> AngleOutputs {
    let degrees = euler_angles(&state.strapdown, &to_ned.fixed_view::<2, 2>(0, 0).into());
    let pitch = degrees[1].to_radians();
    let (sin_yaw, cos_yaw) = degrees[2].to_radians().sin_cos();
    // The derivatives of each angle for rotations about north, east and down.
    let of_roll = Vector3::new(cos_yaw, sin_yaw, 0.0) / pitch.cos();
    let of_pitch = Vector3::new(-sin_yaw, cos_yaw, 0.0);
    let of_yaw = of_roll * pitch.sin() + Vector3::z();
    let gradient =
        |derivatives: Vector3<f64>| gradient_of(ATTITUDE, to_ned.tr_mul(&derivatives.map(f64::to_degrees)));
    AngleOutputs { degrees, gradients: [gradient(of_roll), gradient(of_pitch), gradient(of_yaw)] }
}

/// Returns the angles before alignment. An IMU at rest gives roll and pitch, as well as its biases allow.
fn levelled_angles(state: &InsState) -> AngleOutputs {
    if !can_level(state) || state.imu.steady_seconds.min(state.seconds_since_position) < MIN_LEVELLING_SECONDS
    {
        return AngleOutputs { degrees: [f64::NAN; 3], gradients: Default::default() };
    }
    let down = -state.imu.mean.accel;
    let across = down.yz().norm();
    let degrees = [down.y.atan2(down.z), (-down.x).atan2(across), f64::NAN].map(f64::to_degrees);
    // The derivatives of each angle with respect to the accelerometers' biases.
    let of_roll = Vector3::new(0.0, down.z, -down.y) / (across * across);
    let of_pitch =
        Vector3::new(-across, down.x * down.y / across, down.x * down.z / across) / down.norm_squared();
    // The zero term keeps the angles undetermined for as long as the velocity is.
    let gradient = |derivatives: Vector3<f64>| {
        terms(ACCEL_BIAS, derivatives.map(f64::to_degrees)).chain([(VELOCITY, 0.0)]).collect()
    };
    AngleOutputs { degrees, gradients: [of_roll, of_pitch, Vector3::zeros()].map(gradient) }
}

impl InertialModel {
    /// Reports the IMU's position, velocity and attitude.
    pub(super) fn report_navigation(&self, state: &InsState, outputs: &mut Outputs) {
        let strapdown = &state.strapdown;
        let frame = strapdown.frame.unwrap_or_else(LevelFrame::placeholder);
        let to_ned = self.to_north_east(&frame, frame.horizon()).to_homogeneous();
        let has_position = strapdown.frame.is_some();
        let is_known = [has_position, has_position, has_position && state.observed.height];

        let north_east_up = [Vector3::x(), Vector3::y(), -Vector3::z()];
        let mut gradients = north_east_up.map(|axis| gradient_of(POSITION, to_ned.tr_mul(&axis)));
        if !state.is_aligned {
            self.add_unknown_lever_arm(&mut gradients);
        }
        let gradients = gradients.each_ref().map(|gradient| &gradient[..]);
        match &self.settings.origin {
            None => report_known_position(frame.horizon(), strapdown.height, is_known, gradients, outputs),
            Some(origin) => {
                let metres = local_coordinates(origin, &frame).push(strapdown.height);
                report_local_position(
                    [0, 1, 2].map(|k| if is_known[k] { metres[k] } else { f64::NAN }),
                    gradients,
                    outputs,
                );
            }
        }

        let velocity = to_ned * strapdown.velocity;
        for k in 0..3 {
            let value = if is_known[k] { velocity[k] } else { f64::NAN };
            let gradient = gradient_of(VELOCITY, to_ned.tr_mul(&Vector3::ith(k, 1.0)));
            outputs.quantity(CORE_KEYS[VELOCITY + k], value, &gradient);
        }

        let angles = if state.is_aligned { aligned_angles(state, &to_ned) } else { levelled_angles(state) };
        for (k, name) in ["roll", "pitch", "yaw"].into_iter().enumerate() {
            outputs.add(name, angles.degrees[k], &angles.gradients[k]).period(360.0);
        }
    }

    /// Widens the position's standard deviations before alignment, when the IMU may be in any direction from
    /// the antenna. The heading error is unused until then, so a term in it supplies the extra variance.
    fn add_unknown_lever_arm(&self, gradients: &mut [WideGradient; 3]) {
        let length_squared: f64 =
            self.lever_arm.iter().map(|part| part.prior.start.hypot(part.prior.sd).powi(2)).sum();
        let derivative =
            (length_squared / 3.0).sqrt() / AttitudeAlignmentOptions::DEFAULT.heading_sd.to_radians();
        if derivative > 0.0 {
            for gradient in gradients {
                gradient.push((ATTITUDE + 2, derivative));
            }
        }
    }

    /// Reports the IMU's biases, and the estimated calibrations of the car and the lever arm.
    pub(super) fn report_calibration(&self, state: &InsState, values: &[f64], outputs: &mut Outputs) {
        let mut report = |name: &str, index: usize, factor: f64| {
            let value = if state.is_aligned { values[index] * factor } else { f64::NAN };
            outputs.quantity(name, value, &[(index, factor)]);
        };
        for (index, key) in CORE_KEYS.iter().enumerate().skip(GYRO_BIAS) {
            report(key, index, 1.0);
        }
        let mut report_estimated = |constants: &[Calibration], factor: f64| {
            for constant in constants {
                if let Some(index) = constant.index {
                    report(constant.key, index, factor);
                }
            }
        };
        if let Some(car) = &self.car {
            report_estimated(&car.mounting_angles, 1_f64.to_degrees());
            report_estimated(&[car.axle], 1.0);
        }
        report_estimated(&self.lever_arm, 1.0);
    }

    /// Reports the estimated delays, scale factor and offset of the sensors that the stream has had.
    pub(super) fn report_sensor_errors(&self, state: &InsState, values: &[f64], outputs: &mut Outputs) {
        state.barometer.report(values, outputs);
        if !state.is_aligned {
            return;
        }
        state.magnetometer.report(values, outputs);
        if let Some(variable) = state.delay_probe.estimated() {
            let (delay, Calibration { key, .. }) = self.position_delay(state, values);
            outputs.sensor_error(key, delay, &[variable.term(1.0)]);
        }
        let mut report = |constant: &Calibration, factor: f64| {
            if let Some(index) = constant.index {
                outputs.sensor_error(constant.key, values[index] * factor, &[(index, factor)]);
            }
        };
        report(&self.delays.position, 1.0);
        if state.observed.velocity {
            report(&self.delays.velocity, 1.0);
        }
        if state.observed.wheel {
            report(&self.delays.wheel, 1.0);
            report(&self.wheel_scale, 1.0);
        }
        if state.observed.heading {
            report(&self.delays.heading, 1.0);
            report(&self.heading_offset, 1_f64.to_degrees());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::direction_degrees;

    #[test]
    fn directions_agree_with_atan2_in_every_quadrant_and_on_the_axes() {
        let coordinates = [-3.0, -1.0, -1e-9, -0.0, 0.0, 1e-300, 0.7, 1.0_f64];
        for (y, x) in coordinates.into_iter().flat_map(|y| coordinates.map(|x| (y, x))) {
            let expected = y.atan2(x).to_degrees();
            let error = (direction_degrees(y, x) - expected).abs();
            assert!(error <= 2.0 * f64::EPSILON * expected.abs(), "{y}, {x}");
        }
    }
}
