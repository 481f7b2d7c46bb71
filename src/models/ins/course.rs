//! The course of a simulated log: a wait, and then rounds of bends with a stop after each.

use std::f64::consts::TAU;

use nalgebra::{Rotation3, UnitQuaternion, Vector3};

use super::Ins;
use super::imu::{LAGS, Sample};
use super::state::{GYRO_BIAS, Kept, biases, flag};
use crate::model::Row;

/// Seconds: at rest before each round, to reach the speed or to lose it, and of a whole round.
const WAIT: f64 = 10.0;
const RAMP: f64 = 10.0;
const ROUND: f64 = 120.0;
/// m/s
const SPEED: f64 = 12.0;
/// How fast it steers back to its course, in 1/s.
const GAIN: f64 = 2.0;
/// The share of their priors that the true biases and calibration are drawn from. Those are wide on purpose.
const USUAL: f64 = 0.4;

/// The velocity in the platform's axes, and its angular rate, at this time.
fn wanted(since: f64, is_car: bool) -> [Vector3<f64>; 2] {
    let within = since % ROUND;
    let ramp = |seconds: f64| (1.0 - ((seconds / RAMP).clamp(0.0, 1.0) * TAU / 2.0).cos()) / 2.0;
    let wave = |period: f64| (TAU * since / period).sin();
    let pace = ramp(within - WAIT) * ramp(ROUND - within) * (1.0 + 0.25 * wave(23.0));
    // Any other platform drifts sideways, and rolls.
    let free = if is_car { 0.0 } else { pace };
    [
        Vector3::new(pace, 0.3 * free * wave(31.0), 0.0) * SPEED,
        Vector3::new(0.4 * free * wave(7.0), 0.0, 0.15 * pace * wave(37.0)),
    ]
}

impl Ins {
    pub(super) fn start_course(
        &self,
        parameters: &mut [f64],
        kept: &mut Kept,
        normal: &mut dyn FnMut() -> f64,
    ) {
        for (value, unknown) in
            parameters.iter_mut().zip(self.layout.unknowns()).take(self.calibrated).skip(GYRO_BIAS)
        {
            *value += USUAL * unknown.prior_sd.unwrap_or(0.0) * normal();
        }
        let heading = UnitQuaternion::from_euler_angles(0.0, 0.0, TAU * normal());
        kept.strapdown.attitude = heading * UnitQuaternion::from(self.true_mounting(parameters));
        kept.flags |= flag::ALIGNED;
    }

    fn true_mounting(&self, parameters: &[f64]) -> Rotation3<f64> {
        self.car.as_ref().map_or(Rotation3::identity(), |car| car.mounting(parameters))
    }

    /// What a perfect IMU senses `dt` after the state's time, if the platform steers along its course.
    fn steered(&self, parameters: &[f64], kept: &Kept, since: f64, dt: f64) -> Sample {
        let (strapdown, mounting) = (&kept.strapdown, self.true_mounting(parameters));
        let axle = Vector3::x() * self.car.as_ref().map_or(0.0, |car| car.axle.value(parameters));
        let at_imu = |since: f64| {
            let [velocity, rate] = wanted(since, self.car.is_some());
            [velocity + rate.cross(&axle), rate]
        };
        let ([velocity, rate], gain) = (at_imu(since), GAIN.min(0.2 / dt));
        let change = (at_imu(since + 1e-4)[0] - velocity) / 1e-4 + rate.cross(&velocity);
        let from_frame = |vector: Vector3<f64>| mounting * (strapdown.attitude.inverse() * vector);
        let astray = at_imu((since - dt).max(0.0))[0] - from_frame(strapdown.velocity);
        let rate = rate + Vector3::z().cross(&from_frame(Vector3::z())) * gain;
        let free_fall = from_frame(strapdown.free_fall(&strapdown.velocity));
        let force = change + astray * gain - (free_fall - rate.cross(&free_fall) * dt);
        [rate + from_frame(strapdown.earth_rate + strapdown.transport_rate()), force]
            .map(|vector| mounting.inverse() * vector)
    }

    /// `step` is the time since the last row, or for the first row the time to the next.
    pub(super) fn follow_course(
        &self,
        (parameters, kept): (&mut [f64], &mut Kept),
        (since, step): (f64, f64),
        row: &mut Row,
        normal: &mut dyn FnMut() -> f64,
    ) {
        let (noise, dt) = (&self.settings.noise, if since > 0.0 { step } else { 0.0 });
        let (before, sample) = (kept.lately.mean, self.steered(parameters, kept, since, dt));
        let mean = [0, 1].map(|k| if since > 0.0 { (before[k] + sample[k]) / 2.0 } else { sample[k] });
        kept.strapdown.integrate(mean.map(|mean| mean * dt), dt);
        kept.strapdown.shift(Vector3::zeros());
        (0..6).for_each(|i| parameters[GYRO_BIAS + i] += (noise.wander[i / 3][i % 3] * dt).sqrt() * normal());
        let biases = biases(parameters);
        // Here the mean holds the last true sample.
        (kept.lately.mean, kept.lately.now, kept.lately.sensing) =
            (sample, [0, 1].map(|k| sample[k] + biases[k]), step);
        // As if the force had changed evenly, and had been turned by the gyros' bias, as an intake has it.
        let (force, change) =
            (kept.lately.now[1], (sample[1] - before[1]) / step + sample[0].cross(&sample[1]));
        let trend = if since > 0.0 { change } else { Vector3::zeros() } + biases[0].cross(&force);
        [kept.lately.now[1], kept.lately.earlier[1]] = LAGS.map(|lag| force - trend * lag);
        let reading = &self.settings.reading;
        let read = |k: usize| {
            let white = noise.white[k].map(|density| (density / step).sqrt() * normal());
            biases[k] + white + if reading.are_increments[k] { mean[k] } else { sample[k] }
        };
        reading.write(&[0, 1].map(read), step, row);
    }
}
