//! Fixes, pseudoranges, wheel speed and heading as observations.
//!
//! A value that is stamped τ late is that of τ ago: p − τ v + τ² a/2 for a position, v − τ a for a velocity.
//! The acceleration a is that of τ/3 and of τ/2 ago, which is exact while it changes evenly.

use nalgebra::{Matrix2, Matrix3, Vector3};

use super::Ins;
use super::columns::{HEADING, WHEEL};
use super::guesses::azimuth;
use super::imu::LAGS;
use super::state::{
    ACCEL_BIAS, ATTITUDE, Calibration, GYRO_BIAS, Kept, POSITION, VELOCITY, add_terms, biases, flag,
    gradient_of, terms,
};
use super::strapdown::rotation;
use crate::base::angle::wrap_signed;
use crate::model::fix::{self, GLOBAL, SD, VELOCITY_SD};
use crate::model::{Equations, Row};
use crate::models::receiver::fixes::{AxisObservation, fix_horizon, has_triple, observe_triple};
use crate::models::receiver::frame::LevelFrame;
use crate::models::receiver::ranges::WideGradient;
use crate::models::receiver::systems::ObservedSystems;

/// A heading is of no use when the baseline stands steeper than this cosine.
const STEEP: f64 = 0.1;

/// A wheel's unit is judged above this many m/s, and after the first so many seconds.
const ROLLING: f64 = 5.0;
const SETTLED: f64 = 5.0;

/// The motion at an epoch, as all observations need it.
pub(super) struct Now<'a> {
    pub parameters: &'a [f64],
    pub kept: &'a Kept,
    pub attitude: Matrix3<f64>,
    /// In the IMU's axes.
    pub rate: Vector3<f64>,
    /// In the IMU's. Without an attitude it is zero.
    arm: Vector3<f64>,
    /// Whether the rate and the force are sensed, and more than noise. Otherwise they count as zero.
    is_moving: bool,
}

/// Turns the frame's components into north, east and down.
pub(super) fn to_compass(turn: Matrix2<f64>) -> Matrix3<f64> {
    turn.to_homogeneous()
}

impl Now<'_> {
    /// The specific force of `lag` seconds ago, in the frame's axes.
    fn force(&self, lag: f64) -> Vector3<f64> {
        let ([_, now], [_, earlier], biases) =
            (self.kept.lately.now, self.kept.lately.earlier, biases(self.parameters));
        // These were turned into the axes of now by the gyros' rates, bias and all.
        let force =
            now + (earlier - now) * ((lag - LAGS[0]) / (LAGS[1] - LAGS[0])) + biases[0].cross(&now) * lag;
        self.attitude * (force - biases[1]) * f64::from(self.is_moving)
    }

    fn acceleration(&self, lag: f64) -> Vector3<f64> {
        self.force(lag) + Vector3::z() * self.kept.strapdown.gravity * f64::from(self.is_moving)
    }

    /// The slopes to the biases of that acceleration along an axis of the IMU.
    fn add_acceleration_slopes(&self, gradient: &mut WideGradient, axis: Vector3<f64>, lag: f64) {
        let axis = axis * f64::from(self.is_moving);
        add_terms(gradient, GYRO_BIAS, self.kept.lately.now[1].cross(&axis) * lag);
        add_terms(gradient, ACCEL_BIAS, -axis);
    }

    /// That of `delay` ago, if the mean acceleration since then is that of `lag` ago.
    fn antenna_velocity(&self, delay: f64, lag: f64) -> Vector3<f64> {
        self.kept.strapdown.velocity + self.attitude * self.rate.cross(&self.arm)
            - self.acceleration(lag) * delay
    }
}

impl Ins {
    pub(super) fn now<'a>(&self, parameters: &'a [f64], kept: &'a Kept) -> Now<'a> {
        let (attitude, is_aligned) =
            (kept.strapdown.attitude.to_rotation_matrix().into_inner(), kept.has(flag::ALIGNED));
        let is_moving = is_aligned && kept.lately.sensing > 0.0 && !kept.is_still();
        let rate = if is_moving { kept.lately.now[0] - biases(parameters)[0] } else { Vector3::zeros() };
        let arm = if is_aligned { self.lever_arm(parameters) } else { Vector3::zeros() };
        Now { parameters, kept, attitude, rate, arm, is_moving }
    }

    /// From the IMU to where the antenna was when it gave its position.
    pub(super) fn antenna(&self, now: &Now<'_>) -> Vector3<f64> {
        let delay = self.delays[0].value(now.parameters);
        now.attitude * now.arm - now.antenna_velocity(delay / 2.0, delay / 3.0) * delay
    }

    /// The gradient of the antenna's position along `axis`.
    fn position_slopes(&self, now: &Now<'_>, axis: Vector3<f64>) -> WideGradient {
        let delay = self.delays[0].value(now.parameters);
        let mut gradient = gradient_of(POSITION, axis);
        if delay != 0.0 {
            gradient.extend(self.velocity_slopes(now, -axis * delay, delay / 2.0, delay / 3.0));
        }
        if now.kept.has(flag::ALIGNED) {
            add_terms(&mut gradient, ATTITUDE, (now.attitude * now.arm).cross(&axis));
            gradient.extend(self.arm_slopes(now.attitude.tr_mul(&axis)));
            gradient.extend(self.delays[0].term(-axis.dot(&now.antenna_velocity(delay, delay / 2.0))));
        }
        gradient
    }

    /// Likewise of its velocity, at a given delay.
    fn velocity_slopes(&self, now: &Now<'_>, axis: Vector3<f64>, delay: f64, lag: f64) -> WideGradient {
        let mut gradient = gradient_of(VELOCITY, axis);
        if now.is_moving {
            let (turned, in_imu) = (
                now.attitude * now.rate.cross(&now.arm) - now.force(lag) * delay,
                now.attitude.tr_mul(&axis),
            );
            add_terms(&mut gradient, ATTITUDE, turned.cross(&axis));
            add_terms(&mut gradient, GYRO_BIAS, in_imu.cross(&now.arm));
            now.add_acceleration_slopes(&mut gradient, -in_imu * delay, lag);
            gradient.extend(self.arm_slopes(in_imu.cross(&now.rate)));
        }
        gradient
    }

    fn arm_slopes(&self, slopes: Vector3<f64>) -> impl Iterator<Item = (usize, f64)> {
        (0..3).filter_map(move |k| Calibration::term(&self.lever_arm[k], slopes[k]))
    }

    pub(super) fn observe_fix(&self, row: &Row, now: &Now<'_>, equations: &mut Equations) {
        let Ok(place) = fix_horizon(row).map_err(|fault| equations.refuse(fault.column, fault.reason)) else {
            return;
        };
        let (Some(frame), height) = (now.kept.strapdown.frame(), now.kept.strapdown.height) else { return };
        let compass = to_compass(frame.to_north_east(place.as_ref().unwrap_or(frame.horizon())));
        let axes = [0, 1, 2].map(|k| compass.row(k).transpose());
        if has_triple(row, GLOBAL) {
            let (antenna, way) =
                (compass * self.antenna(now), place.map(|place| frame.offset_to(&place, height)));
            let gradients = [axes[0], axes[1], -axes[2]].map(|axis| self.position_slopes(now, axis));
            let residuals = [
                way.map(|way| way.x - antenna.x),
                way.map(|way| way.y - antenna.y),
                row.get(GLOBAL + 2).map(|observed| observed - height + antenna.z),
            ];
            let position = [0, 1, 2].map(|k| {
                Some(AxisObservation { column: GLOBAL + k, residual: residuals[k]?, gradient: &gradients[k] })
            });
            observe_triple(row, position, SD, &self.settings.position, equations);
        }
        if let (Some(weighting), true) = (&self.settings.velocity, has_triple(row, fix::VELOCITY)) {
            let delay = self.delays[1].value(now.parameters);
            let computed = compass * now.antenna_velocity(delay, delay / 2.0);
            let gradients = axes.map(|axis| {
                let mut gradient = self.velocity_slopes(now, axis, delay, delay / 2.0);
                gradient.extend(self.delays[1].term(-axis.dot(&now.acceleration(delay))));
                gradient
            });
            let velocity = [0, 1, 2].map(|k| {
                Some(AxisObservation {
                    column: fix::VELOCITY + k,
                    residual: row.get(fix::VELOCITY + k)? - computed[k],
                    gradient: &gradients[k],
                })
            });
            observe_triple(row, velocity, VELOCITY_SD, weighting, equations);
        }
    }

    /// The antenna in Earth-fixed axes.
    pub(super) fn antenna_point(&self, now: &Now<'_>, frame: &LevelFrame) -> Vector3<f64> {
        frame.horizon().point(now.kept.strapdown.height) + frame.axes() * self.antenna(now)
    }

    pub(super) fn observe_range(&self, row: &Row, now: &Now<'_>, equations: &mut Equations) {
        let frame = now.kept.strapdown.frame();
        let slopes = |slope: Vector3<f64>| {
            self.position_slopes(now, frame.map_or(slope, |frame| frame.axes().tr_mul(&slope)))
        };
        let point = frame.map(|frame| self.antenna_point(now, &frame));
        self.ranges.observe(
            row,
            now.parameters,
            &ObservedSystems::load(&now.kept.systems),
            point,
            slopes,
            equations,
        );
    }

    pub(super) fn doubt_of_wheel(&self, row: &Row, now: &Now<'_>) -> Option<&'static str> {
        let speed = now.kept.strapdown.velocity.norm();
        let ratio = row.get(WHEEL)?.abs() / (self.wheel_scale.value(now.parameters) * speed);
        (speed > ROLLING && now.kept.age > SETTLED && (3.2..4.0).contains(&ratio))
            .then_some("it is 3.6 times the speed, so its unit is likely km/h; set scale = { start = 3.6, sd = 0.1 } in [wheel]")
    }

    pub(super) fn observe_wheel(&self, row: &Row, now: &Now<'_>, equations: &mut Equations) {
        let Some(observed) = row.get(WHEEL) else { return };
        let (scale, delay) = (self.wheel_scale.value(now.parameters), self.delays[2].value(now.parameters));
        let (speed, mut gradient, forward) = self.velocity_along(now, 0, delay);
        gradient.extend(self.delays[2].term(-forward.dot(&now.acceleration(delay))));
        let sign = if self.settings.is_wheel_signed { 1.0 } else { speed.signum() };
        gradient.iter_mut().for_each(|term| term.1 *= sign * scale);
        gradient.extend(self.wheel_scale.term(sign * speed));
        let sd = row.get(WHEEL + 1).unwrap_or(self.settings.wheel_sd);
        equations.observe(WHEEL, observed - sign * scale * speed, sd, &gradient);
    }

    /// The IMU's velocity of `delay` ago along one of the platform's axes, its gradient, and that axis.
    pub(super) fn velocity_along(
        &self,
        now: &Now<'_>,
        k: usize,
        delay: f64,
    ) -> (f64, WideGradient, Vector3<f64>) {
        let velocity = now.kept.strapdown.velocity - now.acceleration(delay / 2.0) * delay;
        let in_imu = self.car.as_ref().map_or(Vector3::ith(k, 1.0), |car| {
            car.mounting(now.parameters).inverse() * Vector3::ith(k, 1.0)
        });
        let axis = now.attitude * in_imu;
        let mut gradient = gradient_of(VELOCITY, axis);
        now.add_acceleration_slopes(&mut gradient, -in_imu * delay, delay / 2.0);
        // The force turns with the attitude, as the axis does, and so drops out.
        add_terms(&mut gradient, ATTITUDE, axis.cross(&(velocity + now.force(delay / 2.0) * delay)));
        if let Some(car) = &self.car {
            gradient.extend(car.mounting_slopes(now.parameters, now.attitude.tr_mul(&velocity), k));
        }
        (axis.dot(&velocity), gradient, axis)
    }

    /// The baseline is the IMU's x axis, turned about its z axis by the offset. All is in degrees.
    pub(super) fn observe_heading(&self, row: &Row, now: &Now<'_>, equations: &mut Equations) {
        let (Some(observed), Some(frame)) = (row.get(HEADING), now.kept.strapdown.frame()) else { return };
        let ((sin, cos), delay) =
            (self.heading_offset.value(now.parameters).sin_cos(), self.delays[3].value(now.parameters));
        let compass = to_compass(frame.to_north_east(frame.horizon()));
        let earlier = now.attitude * rotation(-now.rate * delay).to_rotation_matrix();
        let baseline = earlier * Vector3::new(cos, sin, 0.0);
        let level = baseline.xy().norm_squared();
        if level < STEEP * STEEP {
            return equations.refuse(HEADING, "the baseline is all but vertical");
        }
        // The heading's change for a turn about each of the frame's axes.
        let slopes = Vector3::new(-baseline.x * baseline.z / level, -baseline.y * baseline.z / level, 1.0)
            .map(f64::to_degrees);
        let in_imu = now.attitude.tr_mul(&slopes);
        let gradient = terms(ATTITUDE, slopes).chain(terms(GYRO_BIAS, in_imu * delay));
        let gradient = gradient
            .chain(self.heading_offset.term(earlier.tr_mul(&slopes).z))
            .chain(self.delays[3].term(-in_imu.dot(&now.rate)));
        let computed = azimuth(&(compass * baseline)).to_degrees();
        let sd = row.get(HEADING + 1).unwrap_or(self.settings.heading_sd);
        equations.observe(
            HEADING,
            wrap_signed(observed - computed, 360.0),
            sd,
            &WideGradient::from_iter(gradient),
        );
    }
}
