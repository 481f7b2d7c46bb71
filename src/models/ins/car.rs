//! What is known of a car: its rear axle neither slides nor leaves the road, and at times it stands.

use nalgebra::{Rotation3, Vector3};

use super::Ins;
use super::aiding::Now;
use super::columns::{SIDESLIP, STOP};
use super::settings::CarSettings;
use super::state::{Calibration, GYRO_BIAS, Kept, VELOCITY, biases, terms};
use crate::base::sparse::Term;
use crate::model::{Equations, Layout};
use crate::models::receiver::ranges::WideGradient;

/// A steady IMU cannot tell rest from a smooth ride. So a stop also needs an estimated speed below this
/// many m/s plus three sds, an sd below this many, and an acceleration below this many m/s².
const CREEPING: f64 = 0.15;
const VAGUE: f64 = 3.0;
const GENTLE: f64 = 0.3;
/// How a standing car rocks, in rad/s.
const ROCKING: f64 = 5e-4;
/// Below this many m/s, the direction of the estimated velocity is noise, and says nothing of angles.
const AIMLESS: f64 = 0.3;

/// The product of the errors of velocity and attitude lasts for some seconds, and so counts this many times.
const PRODUCT: f64 = 2.0;

#[derive(Debug)]
pub(super) struct Car {
    settings: CarSettings,
    pub angles: [Calibration; 3],
    pub axle: Calibration,
}

impl Car {
    pub(super) fn new(settings: CarSettings, layout: &mut Layout) -> Self {
        let names = ["mounting_roll", "mounting_pitch", "mounting_yaw"];
        let angles = [0, 1, 2].map(|k| Calibration::declare(names[k], settings.mounting[k], layout));
        Self { settings, angles, axle: Calibration::declare("axle", settings.axle, layout) }
    }

    /// Turns the IMU's axes into the car's.
    pub(super) fn mounting(&self, parameters: &[f64]) -> Rotation3<f64> {
        let [roll, pitch, yaw] = self.angles.map(|angle| angle.value(parameters));
        Rotation3::from_euler_angles(roll, pitch, yaw)
    }

    /// The slopes to the mounting of component `k` in the car's axes, for a vector in the IMU's.
    pub(super) fn mounting_slopes(
        &self,
        parameters: &[f64],
        vector: Vector3<f64>,
        k: usize,
    ) -> impl Iterator<Item = Term> + use<> {
        let (in_car, (sin, cos)) =
            (self.mounting(parameters) * vector, self.angles[2].value(parameters).sin_cos());
        let by_pitch = self.angles[1].term(Vector3::new(-sin, cos, 0.0).cross(&in_car)[k]);
        by_pitch.into_iter().chain(self.angles[2].term(Vector3::z().cross(&in_car)[k]))
    }
}

pub(super) fn has_stopped(parameters: &[f64], kept: &Kept) -> bool {
    let strapdown = &kept.strapdown;
    let level_force = || (strapdown.attitude * (kept.lately.mean[1] - biases(parameters)[1])).xy().norm();
    let sd = kept.spread.velocity;
    kept.lately.quiet > 0.0
        && sd < VAGUE
        && strapdown.velocity.xy().norm() < CREEPING + 3.0 * sd
        && level_force() < GENTLE
}

impl Ins {
    /// The sds are of a second's mean, so that the rate of the epochs does not matter.
    pub(super) fn assume_rolling(&self, car: &Car, now: &Now<'_>, equations: &mut Equations) {
        for (k, sd) in [(1, car.settings.sideslip_sd), (2, car.settings.bounce_sd)] {
            let (mut velocity, mut gradient, _) = self.velocity_along(now, k, 0.0);
            if now.kept.strapdown.velocity.norm() < AIMLESS {
                gradient.retain(|term| (VELOCITY..VELOCITY + 3).contains(&term.0));
            } else if k == 1 {
                // Ahead of the axle, a turn moves the IMU to the side.
                let (down, axle) =
                    (car.mounting(now.parameters).inverse() * Vector3::z(), car.axle.value(now.parameters));
                velocity -= axle * down.dot(&now.rate);
                gradient.extend(terms(GYRO_BIAS, down * axle).chain(car.axle.term(-down.dot(&now.rate))));
                gradient.extend(car.mounting_slopes(now.parameters, -now.rate * axle, 2));
            }
            let spread = now.kept.spread;
            let sd = sd.hypot(PRODUCT * spread.velocity * spread.heading.hypot(spread.tilt));
            equations.observe(SIDESLIP + k - 1, -velocity, sd / now.kept.step.min(1.0).sqrt(), &gradient);
        }
    }

    pub(super) fn assume_stop(&self, car: &Car, now: &Now<'_>, equations: &mut Equations) {
        let strapdown = &now.kept.strapdown;
        for k in 0..3 {
            equations.observe(STOP + k, -strapdown.velocity[k], car.settings.stop_sd, &[(VELOCITY + k, 1.0)]);
        }
        // About the vertical the gyros read their bias and the Earth's rate. The velocity shows the rest.
        let down = now.attitude.row(2).transpose();
        let turn = down.dot(&(now.kept.mean_rate - biases(now.parameters)[0])) - strapdown.earth_rate.z;
        let white = down.component_mul(&down).dot(&self.settings.noise.white[0]) / now.kept.step;
        equations.observe(
            STOP + 3,
            turn,
            (white + ROCKING * ROCKING).sqrt(),
            &WideGradient::from_iter(terms(GYRO_BIAS, down)),
        );
    }
}
