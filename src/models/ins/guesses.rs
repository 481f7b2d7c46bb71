//! Guesses at the attitude. The tilt follows from gravity, and the heading is tried all round.

use std::f64::consts::{PI, TAU};

use nalgebra::{UnitQuaternion, Vector3};

use super::Ins;
use super::imu::MEMORY;
use super::state::{ACCEL_BIAS, ATTITUDE, GYRO_BIAS, Kept, POSITION, VELOCITY, flag, terms};
use crate::model::{Guess, Manoeuvre, Motion, Sds};
use crate::models::receiver::ranges::WideGradient;

const HEADINGS: u8 = 8;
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
/// The sd of its tilt then, in degrees, and of what it reads as its gyros' bias, in deg/s.
const AT_REST: [f64; 2] = [3.0, 0.2];

pub(super) fn seems_at_rest(kept: &Kept) -> bool {
    kept.lately.quiet > 0.0 && kept.mean_velocity.norm() < SLOW && kept.strapdown.velocity.norm() < 2.0 * SLOW
}

/// The direction of a vector's level part, clockwise from the frame's first axis.
pub(super) fn azimuth(vector: &Vector3<f64>) -> f64 {
    vector.y.atan2(vector.x)
}

impl Ins {
    pub(super) fn costs_of_guesses(&self, kept: &Kept, sds: Sds<'_>) -> Vec<(Guess, f64)> {
        let is_ready = !kept.has(flag::ALIGNED) && kept.age >= MEMORY && kept.lately.sensing >= MEMORY;
        let sd = || Some(sds(VELOCITY)?.max(sds(VELOCITY + 1)?)).filter(|&sd| sd <= ROUGH);
        let Some(sd) = is_ready.then(sd).flatten() else { return Vec::new() };
        let velocity = kept.strapdown.velocity;
        let speed = velocity.xy().norm();
        if self.car.is_some() && speed > ROLLING + 3.0 * sd {
            let costs = [(0, 0.0), (HEADINGS / 2, (speed / REVERSE.0).powi(2).min(REVERSE.1))];
            return costs
                .map(|(heading, cost)| (Guess { manoeuvre: Manoeuvre::Cruising, heading }, cost))
                .into();
        }
        let manoeuvre = if kept.lately.quiet > 0.0 && speed < SLOW + 2.0 * sd {
            Manoeuvre::Resting
        } else if self.car.is_none() && (velocity - kept.mean_velocity).norm() > 2.0 * sd {
            Manoeuvre::Banking
        } else {
            Manoeuvre::Cruising
        };
        (0..HEADINGS).map(|heading| (Guess { manoeuvre, heading }, 0.0)).collect()
    }

    /// The attitude that turns the IMU's mean force into the platform's.
    fn attitude_of(
        &self,
        parameters: &[f64],
        kept: &Kept,
        Guess { manoeuvre, heading }: Guess,
    ) -> UnitQuaternion<f64> {
        let strapdown = &kept.strapdown;
        let mut force = -Vector3::z() * strapdown.gravity;
        if manoeuvre == Manoeuvre::Banking {
            force += ((strapdown.velocity - kept.mean_velocity) / MEMORY).cap_magnitude(strapdown.gravity);
        }
        let upside_down = UnitQuaternion::from_euler_angles(PI, 0.0, 0.0);
        let tilted = UnitQuaternion::rotation_between(&kept.lately.mean[1], &force).unwrap_or(upside_down);
        let forward =
            self.car.as_ref().map_or(Vector3::x(), |car| car.mounting(parameters).inverse() * Vector3::x());
        let turn = azimuth(&strapdown.velocity) + f64::from(heading) / f64::from(HEADINGS) * TAU
            - azimuth(&(tilted * forward));
        UnitQuaternion::from_scaled_axis(force.try_normalize(0.0).map_or(Vector3::z(), |up| -up) * turn)
            * tilted
    }

    /// Starts the attitude, the biases and the calibration afresh: their rows of Φ are zero, and their
    /// priors are the noise.
    pub(super) fn take_up(&self, parameters: &mut [f64], kept: &mut Kept, guess: Guess, motion: &mut Motion) {
        let unknowns = &self.layout.unknowns()[..self.calibrated];
        (GYRO_BIAS..self.calibrated).for_each(|i| parameters[i] = unknowns[i].start);
        let (attitude, is_resting) =
            (self.attitude_of(parameters, kept, guess), guess.manoeuvre == Manoeuvre::Resting);
        let arm = attitude * self.lever_arm(parameters);
        (kept.strapdown.attitude, kept.mean_rate, kept.flags) =
            (attitude, kept.lately.mean[0], kept.flags | flag::ALIGNED);
        kept.strapdown.shift(-arm);

        let at_rest = kept.lately.mean[0] - attitude.inverse() * kept.strapdown.earth_rate;
        let [tilt, swing] = AT_REST.map(f64::to_radians);
        for (i, unknown) in unknowns.iter().enumerate().skip(ATTITUDE) {
            let mut sd = unknown.prior_sd.unwrap_or(0.0);
            if is_resting && i < ATTITUDE + 2 {
                sd = tilt;
            } else if is_resting && (GYRO_BIAS..ACCEL_BIAS).contains(&i) && sd > swing {
                parameters[i] = at_rest[i - GYRO_BIAS];
                sd = (swing * swing + self.settings.noise.white[0][i - GYRO_BIAS] / MEMORY).sqrt();
            }
            // The position was the antenna's, so what is unknown of the arm and the delay is now unknown of it.
            let moved = match self.lever_arm.iter().position(|part| part.index == Some(i)) {
                Some(k) => attitude * Vector3::ith(k, 1.0),
                None if i < GYRO_BIAS => Vector3::ith(i - ATTITUDE, 1.0).cross(&arm),
                None if self.delays[0].index == Some(i) => -kept.strapdown.velocity,
                None => Vector3::zeros(),
            };
            motion.transition(i, &[]);
            motion.noise(sd * sd, &WideGradient::from_iter(terms(POSITION, -moved).chain([(i, 1.0)])));
        }
    }
}
