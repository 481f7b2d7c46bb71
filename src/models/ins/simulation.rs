//! Generates the true trajectory and the IMU rows of a simulated log.
//!
//! The platform waits, drives a lap of bends, stops, and starts over. A feedback controller computes the rate
//! and force that keep the strapdown solution on that course, and the solution is the truth from which the
//! simulator derives the aiding observations.

use std::f64::consts::TAU;

use nalgebra::{Rotation3, UnitQuaternion, Vector3};

use super::InertialModel;
use super::imu::{FAST_LAG_SECONDS, ImuVectors, SLOW_LAG_SECONDS};
use super::state::InsState;
use super::variables::{GYRO_BIAS, imu_biases};
use crate::model::{Epoch, Motion, SimulationStep};

/// The time at rest before each lap.
const WAIT_SECONDS: f64 = 10.0;
/// The time in which the platform reaches its speed, or loses it.
const RAMP_SECONDS: f64 = 10.0;
/// The duration of a lap, its wait included. The steady-state design (`analysis/design/steady`) relies on it.
const LAP_SECONDS: f64 = 120.0;
/// The speed that scales the velocity along the course.
const CRUISE_METRES_PER_SECOND: f64 = 12.0;
/// The gain with which the controller removes a deviation from the course.
const CONTROL_GAIN_PER_SECOND: f64 = 2.0;
/// The true biases and calibrations are drawn with this fraction of their prior standard deviations,
/// because the priors are wide on purpose.
const TRUE_PRIOR_FRACTION: f64 = 0.4;

/// The motion that the course prescribes, in the platform's axes.
struct CourseMotion {
    /// The velocity, in m/s.
    velocity: Vector3<f64>,
    /// The angular rate, in rad/s.
    rate: Vector3<f64>,
}

/// Returns the motion of the platform's reference point, `elapsed` seconds after the start.
fn course(elapsed: f64, is_car: bool) -> CourseMotion {
    let in_lap = elapsed % LAP_SECONDS;
    let ramp = |seconds: f64| (1.0 - ((seconds / RAMP_SECONDS).clamp(0.0, 1.0) * TAU / 2.0).cos()) / 2.0;
    let wave = |period: f64| (TAU * elapsed / period).sin();
    let forward = ramp(in_lap - WAIT_SECONDS) * ramp(LAP_SECONDS - in_lap) * (1.0 + 0.25 * wave(23.0));
    // A platform that is not a car also drifts sideways, and rolls.
    let lateral = if is_car { 0.0 } else { forward };
    CourseMotion {
        velocity: Vector3::new(forward, 0.3 * lateral * wave(31.0), 0.0) * CRUISE_METRES_PER_SECOND,
        rate: Vector3::new(0.4 * lateral * wave(7.0), 0.0, 0.15 * forward * wave(37.0)),
    }
}

impl InertialModel {
    /// Moves the true state through one step, and writes what the IMU then reads into the step's row.
    pub(super) fn simulate_step(
        &self,
        state: &mut InsState,
        values: &mut [f64],
        step: &mut SimulationStep<'_>,
    ) {
        let is_first = step.elapsed == 0.0;
        if is_first {
            self.draw_start(state, values, step.normal);
        }
        let noise = &self.settings.noise;
        let dt = if is_first { 0.0 } else { step.dt };
        // A simulated state keeps the last true sample in the place of the mean.
        let previous = state.imu.mean;
        let sample = self.true_sample(state, values, step.elapsed, dt);
        let mean = if is_first { sample } else { (previous + sample) / 2.0 };
        state.strapdown.integrate(mean * dt, dt);
        state.strapdown.recentre();
        let densities = noise.bias_density.gyro.iter().chain(&noise.bias_density.accel);
        for (bias, density) in values[GYRO_BIAS..].iter_mut().zip(densities) {
            *bias += (density * dt).sqrt() * (step.normal)();
        }
        let biases = imu_biases(values);
        self.simulate_aid_errors(state, values, step, dt);

        // The delayed observations need the averages that the preprocessor would give: as if the force had
        // changed at a constant rate, and had been rotated with the biased gyros.
        let reading = sample + biases;
        let change = if is_first {
            Vector3::zeros()
        } else {
            (sample.accel - previous.accel) / step.dt + sample.gyro.cross(&sample.accel)
        };
        let trend = change + biases.gyro.cross(&reading.accel);
        state.imu.mean = sample;
        state.imu.fast = ImuVectors { gyro: reading.gyro, accel: reading.accel - trend * FAST_LAG_SECONDS };
        state.imu.slow.accel = reading.accel - trend * SLOW_LAG_SECONDS;
        state.imu.continuous_seconds = step.dt;

        let format = &self.settings.format;
        let mut draw = |density: f64| (density / step.dt).sqrt() * (step.normal)();
        let white = noise.white_density.map(|densities| densities.map(&mut draw));
        format.write(&(biases + white + format.select(mean, sample)), step.dt, step.row);
    }

    /// Moves the true errors of the aids through a step of `dt` seconds, which is 0 at the start.
    fn simulate_aid_errors(
        &self,
        state: &mut InsState,
        values: &mut [f64],
        step: &mut SimulationStep<'_>,
        dt: f64,
    ) {
        // Only the first row has the user's values, which give the true magnetic field. Later rows hold the last
        // simulated ones. Since the aids never see an interval, each value gets the noise of a mean over one second.
        let rows = if dt == 0.0 { std::slice::from_ref(&*step.row) } else { &[] };
        let mut motion = Motion::default();
        self.advance_aid_errors(state, values, &Epoch::new(rows, dt), false, &mut motion);
        // The noises at the start are the wide priors of that field, which must not move it.
        for (variance, direction) in motion.noises().filter(|_| dt > 0.0) {
            let noise = variance.sqrt() * (step.normal)();
            for &(index, part) in direction {
                values[index] += noise * part;
            }
        }
    }

    /// Draws the true biases, calibrations and heading, and the first errors of the fixes.
    fn draw_start(&self, state: &mut InsState, values: &mut [f64], normal: &mut dyn FnMut() -> f64) {
        for (index, value) in values[..self.first_clock].iter_mut().enumerate().skip(GYRO_BIAS) {
            *value += TRUE_PRIOR_FRACTION * self.prior_sd(index) * normal();
        }
        let heading = self.settings.start_heading.map_or((0.0, TAU), |stated| (stated.start, stated.sd));
        let heading = UnitQuaternion::from_euler_angles(0.0, 0.0, heading.0 + heading.1 * normal());
        for (variable, sd) in state.fix_errors.prior_sds() {
            values[variable.index()] = sd * normal();
        }
        state.strapdown.attitude = heading * UnitQuaternion::from(self.mounting(values));
        state.is_aligned = true;
    }

    /// Returns the rotation from the IMU's axes to the platform's.
    fn mounting(&self, values: &[f64]) -> Rotation3<f64> {
        self.car.as_ref().map_or(Rotation3::identity(), |car| car.mounting(values))
    }

    /// Returns what a perfect IMU senses at the time `elapsed`, which is `dt` seconds after the state's time,
    /// if the platform steers along its course.
    fn true_sample(&self, state: &InsState, values: &[f64], elapsed: f64, dt: f64) -> ImuVectors {
        /// The step of the forward difference that gives the course's acceleration.
        const DIFFERENCE_SECONDS: f64 = 1e-4;

        let strapdown = &state.strapdown;
        let mounting = self.mounting(values);
        let from_axle = Vector3::x() * self.car.as_ref().map_or(0.0, |car| car.axle.value(values));
        let imu_motion = |time: f64| {
            let CourseMotion { velocity, rate } = course(time, self.car.is_some());
            CourseMotion { velocity: velocity + rate.cross(&from_axle), rate }
        };
        let to_platform = |vector: Vector3<f64>| mounting * (strapdown.attitude.inverse() * vector);

        let CourseMotion { velocity, rate } = imu_motion(elapsed);
        let acceleration = (imu_motion(elapsed + DIFFERENCE_SECONDS).velocity - velocity)
            / DIFFERENCE_SECONDS
            + rate.cross(&velocity);
        // The gain is limited so that the control loop stays stable at low rates.
        let gain = CONTROL_GAIN_PER_SECOND.min(0.2 / dt);
        let velocity_error = imu_motion((elapsed - dt).max(0.0)).velocity - to_platform(strapdown.velocity);
        let rate = rate + Vector3::z().cross(&to_platform(Vector3::z())) * gain;
        let free_fall = to_platform(strapdown.free_fall(&strapdown.velocity));
        let force = acceleration + velocity_error * gain - (free_fall - rate.cross(&free_fall) * dt);
        let in_platform = ImuVectors { gyro: rate + to_platform(strapdown.frame_rate()), accel: force };
        in_platform.map(|vector| mounting.inverse() * vector)
    }
}
