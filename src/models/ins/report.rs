//! What an inertial model gives out.

use nalgebra::{Matrix3, Vector3};

use super::Ins;
use super::aiding::to_compass;
use super::guesses::{SDS, seems_at_rest};
use super::state::{
    ACCEL_BIAS, ATTITUDE, GYRO_BIAS, Kept, NAMES, POSITION, VELOCITY, flag, gradient_of, terms,
};
use crate::model::{CARRIED, Report};
use crate::models::receiver::fixes::report_position;
use crate::models::receiver::frame::LevelFrame;
use crate::models::receiver::ranges::WideGradient;

/// A steady acceleration looks like a tilt, until after so many seconds the fixes show its speed.
const STEADY: f64 = 3.0;
const ANGLES: [&str; 3] = ["roll", "pitch", "yaw"];

/// Roll, pitch and yaw in degrees, of the turn from the IMU's axes into north, east and down.
fn angles(attitude: &Matrix3<f64>) -> [f64; 3] {
    let yaw = attitude.m21.atan2(attitude.m11).to_degrees();
    let pitch = -attitude.m31.clamp(-1.0, 1.0).asin().to_degrees();
    [attitude.m32.atan2(attitude.m33).to_degrees(), pitch + 0.0, if yaw < 0.0 { yaw + 360.0 } else { yaw }]
}

/// The position, the velocity and, once there is one, the attitude. Returns their number.
pub(super) fn values(kept: &Kept, values: &mut [f64; CARRIED]) -> usize {
    let Some((degrees, turn)) = kept.strapdown.bearings() else { return 0 };
    let compass = to_compass(turn);
    values[..3].copy_from_slice(&[degrees.x, degrees.y, kept.strapdown.height]);
    values[3..6].copy_from_slice((compass * kept.strapdown.velocity).as_slice());
    if !kept.has(flag::ALIGNED) {
        return 6;
    }
    values[6..].copy_from_slice(&angles(&(compass * kept.strapdown.attitude.to_rotation_matrix())));
    9
}

impl Ins {
    pub(super) fn report_motion(&self, kept: &Kept, report: &mut Report) {
        let frame = kept.strapdown.frame().unwrap_or_else(LevelFrame::placeholder);
        let compass = to_compass(frame.to_north_east(frame.horizon()));
        let along = |first: usize, axis: Vector3<f64>| gradient_of(first, compass.tr_mul(&axis));
        let mut position = [Vector3::x(), Vector3::y(), -Vector3::z()].map(|axis| along(POSITION, axis));
        if !kept.has(flag::ALIGNED) {
            // The IMU is then anywhere within the arm's length of the antenna. The heading's error lies
            // idle, and lends its sd to that.
            let squares: f64 =
                self.lever_arm.iter().map(|part| part.constant.start.hypot(part.constant.sd).powi(2)).sum();
            let share = (squares / 3.0).sqrt() / SDS[2].to_radians();
            position
                .iter_mut()
                .for_each(|gradient| gradient.extend((share > 0.0).then_some((ATTITUDE + 2, share))));
        }
        let has_height = kept.has(flag::HEARD_HEIGHT);
        report_position(
            frame.horizon(),
            kept.strapdown.height,
            position.each_ref().map(|gradient| &gradient[..]),
            report,
        );
        let is_known = |k: usize| kept.strapdown.frame().is_some() && (k < 2 || has_height);
        (0..3).filter(|&k| !is_known(k)).for_each(|k| report.set_value(k, f64::NAN));
        for (k, &velocity) in (compass * kept.strapdown.velocity).iter().enumerate() {
            report.quantity(
                NAMES[VELOCITY + k],
                if is_known(k) { velocity } else { f64::NAN },
                &along(VELOCITY, Vector3::ith(k, 1.0)),
            );
        }

        let (values, gradients) = if kept.has(flag::ALIGNED) {
            let values = angles(&(compass * kept.strapdown.attitude.to_rotation_matrix()));
            let ((sin, cos), pitch) = (values[2].to_radians().sin_cos(), values[1].to_radians());
            let by_roll = Vector3::new(cos, sin, 0.0) / pitch.cos();
            let slopes = [by_roll, Vector3::new(-sin, cos, 0.0), by_roll * pitch.sin() + Vector3::z()];
            (values, slopes.map(|slopes| along(ATTITUDE, slopes.map(f64::to_degrees))))
        } else {
            levelled(kept)
        };
        for ((name, value), gradient) in ANGLES.into_iter().zip(values).zip(&gradients) {
            report.push(name, name, value, gradient).period = Some(360.0);
        }
    }

    pub(super) fn report_equipment(&self, parameters: &[f64], kept: &Kept, report: &mut Report) {
        let is_aligned = kept.has(flag::ALIGNED);
        let mut put = |name: &str, i: usize, unit: f64| {
            report.quantity(name, if is_aligned { parameters[i] * unit } else { f64::NAN }, &[(i, unit)]);
        };
        let degrees = 1_f64.to_degrees();
        (GYRO_BIAS..NAMES.len()).for_each(|i| put(NAMES[i], i, 1.0));
        let of_car = self
            .car
            .iter()
            .flat_map(|car| car.angles.map(|angle| (angle, degrees)).into_iter().chain([(car.axle, 1.0)]));
        for (part, unit) in of_car.chain(self.lever_arm.map(|part| (part, 1.0))) {
            part.index.into_iter().for_each(|i| put(part.name, i, unit));
        }
        let sensors = [
            (self.delays[0], flag::ALIGNED, 1.0),
            (self.delays[1], flag::HEARD_VELOCITY, 1.0),
            (self.delays[2], flag::HEARD_WHEEL, 1.0),
            (self.wheel_scale, flag::HEARD_WHEEL, 1.0),
            (self.delays[3], flag::HEARD_HEADING, 1.0),
            (self.heading_offset, flag::HEARD_HEADING, degrees),
        ];
        for (part, _, unit) in sensors.into_iter().filter(|sensor| is_aligned && kept.has(sensor.1)) {
            part.index.into_iter().for_each(|i| report.bias(part.name, parameters[i] * unit, &[(i, unit)]));
        }
    }
}

/// Without a heading, an IMU at rest still gives roll and pitch, as well as its biases allow.
fn levelled(kept: &Kept) -> ([f64; 3], [WideGradient; 3]) {
    if !seems_at_rest(kept) || kept.lately.quiet.min(kept.age) < STEADY {
        return ([f64::NAN; 3], Default::default());
    }
    let down = -kept.lately.mean[1];
    let (across, whole) = (down.yz().norm(), down.norm_squared());
    let by_roll = Vector3::new(0.0, down.z, -down.y) / (across * across);
    let by_pitch = Vector3::new(-across, down.x * down.y / across, down.x * down.z / across) / whole;
    let values = [down.y.atan2(down.z), (-down.x).atan2(across), f64::NAN].map(f64::to_degrees);
    // The slope of zero keeps them empty while the velocity is undetermined.
    let gradient = |slopes: Vector3<f64>| {
        terms(ACCEL_BIAS, slopes.map(f64::to_degrees)).chain([(VELOCITY, 0.0)]).collect()
    };
    (values, [by_roll, by_pitch, Vector3::zeros()].map(gradient))
}
