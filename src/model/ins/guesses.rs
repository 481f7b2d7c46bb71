//! Guesses at the attitude. The tilt follows from gravity, and the heading is tried all round.

use std::f64::consts::{PI, TAU};

use nalgebra::{UnitQuaternion, Vector3};

use super::Ins;
use super::imu::MEMORY;
use super::state::{ACCEL_BIAS, ATTITUDE, GYRO_BIAS, Kept, POSITION, VELOCITY, flag, terms};
use crate::equation::{Motion, Sds};
use crate::model::receiver::ranges::Gradient;

const HEADINGS: usize = 8;
/// The sds of a guess's tilt and heading, in degrees.
pub(super) const SDS: [f64; 3] = [10.0, 10.0, 25.0];
/// The sd of the velocity, in m/s, from which on it is worth guessing.
const ROUGH: f64 = 4.0;
/// A car that is surely faster than this many m/s heads along its course, or against it.
const ROLLING: f64 = 2.0;
/// The sd of a car's speed in reverse, in m/s, and the most χ² that this may count against it.
const REVERSE: (f64, f64) = (1.5, 60.0);
/// Below this many m/s, a steady IMU is taken to be at rest for a guess, and for its roll and pitch.
const SLOW: f64 = 1.5;
/// The sd of what it then reads as its gyros' bias, in deg/s. The platform may be swinging round.
const AT_REST: f64 = 0.5;

pub(super) fn seems_at_rest(kept: &Kept) -> bool {
    kept.lately.quiet > 0.0 && kept.mean_velocity.norm() < SLOW
}

/// The direction of a vector's level part, clockwise from the frame's first axis.
pub(super) fn azimuth(vector: &Vector3<f64>) -> f64 {
    vector.y.atan2(vector.x)
}

impl Ins {
    pub(super) fn costs_of_guesses(&self, kept: &Kept, sds: Sds<'_>) -> Vec<f64> {
        let is_ready = !kept.has(flag::ALIGNED) && kept.age >= MEMORY && kept.lately.sensing >= MEMORY;
        let sd = || Some(sds(VELOCITY)?.max(sds(VELOCITY + 1)?)).filter(|&sd| sd <= ROUGH);
        let Some(sd) = is_ready.then(sd).flatten() else { return Vec::new() };
        let speed = kept.strapdown.velocity.xy().norm();
        if self.car.is_some() && speed > ROLLING + 3.0 * sd {
            return vec![0.0, (speed / REVERSE.0).powi(2).min(REVERSE.1)];
        }
        vec![0.0; HEADINGS]
    }

    /// The attitude that turns the IMU's mean force into the one that the fixes show. Guess 0 heads along
    /// the course, guess 1 against it, and the others in between.
    fn attitude_of(&self, parameters: &[f64], kept: &Kept, guess: usize) -> UnitQuaternion<f64> {
        let strapdown = &kept.strapdown;
        let (sensed, mut force) = (kept.lately.mean[1], -Vector3::z() * strapdown.gravity);
        if self.car.is_none() && !seems_at_rest(kept) {
            // An aircraft banks into its turn, and gravity alone would have it level.
            force += ((strapdown.velocity - kept.mean_velocity) / MEMORY).cap_magnitude(strapdown.gravity);
        }
        let upside_down = UnitQuaternion::from_euler_angles(PI, 0.0, 0.0);
        let tilted = UnitQuaternion::rotation_between(&sensed, &force).unwrap_or(upside_down);
        let forward =
            self.car.as_ref().map_or(Vector3::x(), |car| car.mounting(parameters).inverse() * Vector3::x());
        let share = (guess / 2) as f64 / HEADINGS as f64 + (guess % 2) as f64 / 2.0;
        let turn = azimuth(&strapdown.velocity) + share * TAU - azimuth(&(tilted * forward));
        UnitQuaternion::from_scaled_axis(force.try_normalize(0.0).map_or(Vector3::z(), |up| -up) * turn)
            * tilted
    }

    /// Starts the attitude, the biases and the calibration afresh: their rows of Φ are zero, and their
    /// priors are the noise.
    pub(super) fn take_up(&self, parameters: &mut [f64], kept: &mut Kept, guess: usize, motion: &mut Motion) {
        let unknowns = &self.layout.unknowns()[..self.calibrated];
        (GYRO_BIAS..self.calibrated).for_each(|i| parameters[i] = unknowns[i].start);
        kept.strapdown.attitude = self.attitude_of(parameters, kept, guess);
        kept.flags |= flag::ALIGNED;
        let (attitude, is_at_rest) = (kept.strapdown.attitude, seems_at_rest(kept));
        let arm = attitude * self.lever_arm(parameters);
        kept.strapdown.shift(-arm);

        let at_rest = kept.lately.mean[0] - attitude.inverse() * kept.strapdown.earth_rate;
        for (i, unknown) in unknowns.iter().enumerate().skip(ATTITUDE) {
            let mut sd = unknown.prior_sd.unwrap_or(0.0);
            if is_at_rest && (GYRO_BIAS..ACCEL_BIAS).contains(&i) && sd > AT_REST.to_radians() {
                (parameters[i], sd) = (at_rest[i - GYRO_BIAS], AT_REST.to_radians());
            }
            // The position was the antenna's, so what is unknown of the arm and the delay is now unknown of it.
            let moved = match self.lever_arm.iter().position(|part| part.index == Some(i)) {
                Some(k) => attitude * Vector3::ith(k, 1.0),
                None if i < GYRO_BIAS => Vector3::ith(i - ATTITUDE, 1.0).cross(&arm),
                None if self.delays[0].index == Some(i) => -kept.strapdown.velocity,
                None => Vector3::zeros(),
            };
            motion.transition(i, &[]);
            motion.noise(sd * sd, &Gradient::from_iter(terms(POSITION, -moved).chain([(i, 1.0)])));
        }
        kept.mean_rate = kept.lately.mean[0];
    }
}
