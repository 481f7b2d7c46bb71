//! What the estimator asks of the model because an IMU drives it.

use super::columns::SEA_LEVEL;
use super::imu::Imu;
use super::state::{
    ACCEL_BIAS, ATTITUDE, GYRO_BIAS, POSITION, Spread, VELOCITY, biases, flag, split, split_mut,
};
use super::{Ins, car, report};
use crate::model::{Attitude, CARRIED, Driven, Equations, Guess, Increment, Intake, Lately, Row, Sds};

/// While no fix has had a height, each second says that it is zero to this many metres.
const ANY_HEIGHT: f64 = 1000.0;

impl Driven for Ins {
    fn intake(&self) -> Box<dyn Intake> {
        Box::new(Imu::new(&self.settings))
    }

    fn drive(&self, state: &mut [f64], increments: &[Increment]) {
        let (parameters, kept) = split_mut(state);
        let biases = biases(parameters);
        for &Increment { dt, sensed, doubt } in increments {
            match sensed.filter(|_| kept.has(flag::ALIGNED)) {
                Some(sensed) => kept.strapdown.integrate([0, 1].map(|k| sensed[k] - biases[k] * dt), dt),
                None => kept.strapdown.coast(dt),
            }
            kept.doubt = [0, 1].map(|k| kept.doubt[k] + doubt[k]);
        }
    }

    fn arrive(&self, state: &mut [f64], lately: &Lately) {
        split_mut(state).1.lately = *lately;
    }

    fn values(&self, state: &[f64], values: &mut [f64; CARRIED]) -> usize {
        report::values(split(state).1, values)
    }

    fn survey(&self, state: &mut [f64], sds: Sds<'_>) -> bool {
        let (parameters, kept) = split_mut(state);
        if !kept.has(flag::ALIGNED) {
            return false;
        }
        let [velocity, tilt, heading, gyro_bias] =
            [VELOCITY..VELOCITY + 2, ATTITUDE..ATTITUDE + 2, ATTITUDE + 2..GYRO_BIAS, GYRO_BIAS..ACCEL_BIAS]
                .map(|axes| axes.filter_map(sds).fold(0.0, f64::max));
        let lever_arm = self.lever_arm.iter().filter_map(|part| sds(part.index?)).fold(0.0, f64::max);
        kept.spread = Spread { velocity, tilt, heading, gyro_bias, lever_arm };
        self.car.is_some() && sds(VELOCITY).is_some() && car::has_stopped(parameters, kept)
    }

    fn assume(&self, state: &[f64], has_stopped: bool, equations: &mut Equations) {
        let (parameters, kept) = split(state);
        if kept.step < 1e-6 || kept.strapdown.frame().is_none() {
            return;
        }
        if !kept.has(flag::HEARD_HEIGHT) {
            equations.observe(
                SEA_LEVEL,
                -kept.strapdown.height,
                ANY_HEIGHT / kept.step.sqrt(),
                &[(POSITION + 2, -1.0)],
            );
        }
        match self.car.as_ref().filter(|_| kept.has(flag::ALIGNED)) {
            Some(car) if has_stopped => self.assume_stop(car, &self.now(parameters, kept), equations),
            Some(car) => self.assume_rolling(car, &self.now(parameters, kept), equations),
            None => {}
        }
    }

    fn attitude(&self, state: &[f64], sds: Sds<'_>) -> Option<Attitude> {
        let kept = split(state).1;
        kept.has(flag::ALIGNED).then(|| Attitude {
            rotation: kept.strapdown.attitude,
            sd: (ATTITUDE..GYRO_BIAS).map(|i| sds(i).unwrap_or(f64::INFINITY)).fold(0.0, f64::max),
        })
    }

    fn guesses(&self, state: &[f64], sds: Sds<'_>) -> Vec<(Guess, f64)> {
        self.costs_of_guesses(split(state).1, sds)
    }

    /// The time in which the bias of switch-on turns a heading into its neighbour's.
    fn patience(&self) -> f64 {
        (45_f64.to_radians() / self.settings.noise.at_start[0].max()).clamp(20.0, 600.0)
    }

    fn guess(&self, state: &mut [f64], guess: Option<Guess>) {
        let (parameters, kept) = split_mut(state);
        match guess {
            Some(guess) => kept.set_guess(guess),
            None => {
                kept.strapdown.shift(kept.strapdown.attitude * self.lever_arm(parameters));
                kept.flags &= !flag::ALIGNED;
            }
        }
    }

    fn steer(
        &self,
        state: &mut [f64],
        since: f64,
        step: f64,
        row: &mut Row,
        normal: &mut dyn FnMut() -> f64,
    ) {
        let (parameters, kept) = split_mut(state);
        if since == 0.0 {
            self.start_course(parameters, kept, normal);
        }
        self.follow_course((parameters, kept), (since, step), row, normal);
    }
}
