//! How the errors grow from one epoch to the next.
//!
//! δṗ = δv
//! δv̇ = φ × f − C δb_accel − 2 ω_ie × δv + (2g/R) δp_down
//! φ̇  = −C δb_gyro − (ω_ie + ω_en) × φ − δω_en
//!
//! The terms in f and C are integrated along the IMU's rows. The Earth's, which take minutes to show,
//! are taken to first order.

use nalgebra::{Matrix3, Vector3};

use super::Ins;
use super::state::{
    ACCEL_BIAS, ATTITUDE, GYRO_BIAS, Kept, POSITION, Spread, VELOCITY, add_terms, gradient_of,
};
use super::strapdown::{Sums, rotation};
use crate::model::Motion;
use crate::models::receiver::ranges::WideGradient;

/// Metres.
const MEAN_RADIUS: f64 = 6.371e6;
/// The velocity's random walk without an attitude, in m/s/√s, before the IMU's own signs of more.
const MANOEUVRES: f64 = 2.0;
/// The same without an IMU, on a platform that may be an aircraft.
const AEROBATICS: f64 = 5.0;
/// An error of scale keeps its sign for about so many seconds of a manoeuvre.
const MANOEUVRE_TIME: f64 = 2.0;
/// A level force below this many m/s², plus three sds of its noise, is taken for none.
const FAINT: f64 = 0.03;

/// The shares of the products of errors that are allowed for: in the rate, and in the force. In simulations
/// with fixes of 3 m, less leaves a young attitude overconfident, and much more keeps it from being found.
const PRODUCTS: [f64; 2] = [0.15, 0.2];

type Slopes = (usize, Vector3<f64>);

/// Sets the three rows from `first` on, from blocks that each have their first column, and from single columns.
fn set_rows(motion: &mut Motion, first: usize, blocks: &[(usize, Matrix3<f64>)], columns: &[Slopes]) {
    let mut row = WideGradient::new();
    for k in 0..3 {
        row.clear();
        for (column, block) in blocks {
            add_terms(&mut row, *column, block.row(k).transpose());
        }
        columns.iter().for_each(|(column, slopes)| row.push((*column, slopes[k])));
        motion.transition(first + k, &row);
    }
}

/// White noise that adds this variance to the velocity along `axis`, within `dt`.
fn shake(motion: &mut Motion, variance: f64, axis: Vector3<f64>, dt: f64) {
    let mut direction = gradient_of(POSITION, axis * (dt / 2.0));
    add_terms(&mut direction, VELOCITY, axis);
    motion.noise(variance, &direction);
    motion.noise(variance * dt * dt / 12.0, &gradient_of(POSITION, axis));
}

/// Without an attitude.
pub(super) fn wander(kept: &Kept, is_car: bool, dt: f64, motion: &mut Motion) {
    let ([_, now], [_, mean]) = (kept.lately.now, kept.lately.mean);
    let sensed = (mean.norm_squared() - kept.strapdown.gravity.max(9.78).powi(2)).max(0.0)
        + (now - mean).norm_squared();
    let usual = if is_car || kept.lately.sensing > 0.0 { MANOEUVRES } else { AEROBATICS };
    set_rows(motion, POSITION, &[(POSITION, Matrix3::identity()), (VELOCITY, Matrix3::identity() * dt)], &[]);
    (0..3).for_each(|k| shake(motion, (usual * usual + 2.0 * sensed) * dt, Vector3::ith(k, 1.0), dt));
}

impl Ins {
    /// A fix sees p + C l − τ v, whose slopes to l and τ change with each correction of C and v. That
    /// change is no motion, and would seem to tell l and τ from p. So the position's error takes it up.
    fn relinearised(&self, kept: &Kept) -> Vec<Slopes> {
        let [velocity, turn] = kept.corrected;
        let arm = |k: usize| {
            Some((self.lever_arm[k].index?, (kept.strapdown.attitude * Vector3::ith(k, 1.0)).cross(&turn)))
        };
        (0..3).filter_map(arm).chain(self.delays[0].index.map(|i| (i, velocity))).collect()
    }

    pub(super) fn grow(&self, kept: &Kept, dt: f64, motion: &mut Motion) {
        let (strapdown, noise) = (&kept.strapdown, &self.settings.noise);
        let Sums { mut force, attitude, leak, .. } = strapdown.sums;
        // The noise in a level force would seem to show the heading, where nothing does.
        if kept.is_still() || force[0].xy().norm() < FAINT * dt + 3.0 * (noise.white[1].max() * dt).sqrt() {
            force = force.map(|force| Vector3::z() * force.z);
        }
        let (unit, zero) = (Matrix3::identity(), Matrix3::zeros());
        let (mut sinking, mut tipping) = (zero, zero);
        sinking.m33 = 2.0 * strapdown.gravity / MEAN_RADIUS * dt;
        tipping.fixed_view_mut::<2, 2>(0, 0).copy_from(&(-strapdown.curvature * dt));
        let coriolis = unit - strapdown.earth_rate.cross_matrix() * (2.0 * dt);
        let spin = unit - (strapdown.earth_rate + strapdown.transport_rate()).cross_matrix() * dt;
        // A correction of the attitude also turns the axes of its remaining error, by half as much.
        let turned = rotation(kept.corrected[1] / 2.0).to_rotation_matrix().into_inner();
        let by_imu = |order: usize, relinearised: Matrix3<f64>| {
            [
                (ATTITUDE, relinearised - force[order].cross_matrix() * turned),
                (GYRO_BIAS, leak[order]),
                (ACCEL_BIAS, -attitude[order]),
            ]
        };
        let [a, b, c] = by_imu(1, kept.arms[1].cross_matrix() * turned - kept.arms[0].cross_matrix());
        set_rows(
            motion,
            POSITION,
            &[(POSITION, unit), (VELOCITY, unit * dt), a, b, c],
            &self.relinearised(kept),
        );
        let [a, b, c] = by_imu(0, zero);
        set_rows(motion, VELOCITY, &[(POSITION, sinking), (VELOCITY, coriolis), a, b, c], &[]);
        set_rows(
            motion,
            ATTITUDE,
            &[(VELOCITY, tipping), (ATTITUDE, spin * turned), (GYRO_BIAS, -attitude[0])],
            &[],
        );

        self.add_noise(kept, force[0], dt, motion);
    }

    /// `push` is the integral of the specific force over the step.
    fn add_noise(&self, kept: &Kept, push: Vector3<f64>, dt: f64, motion: &mut Motion) {
        let (strapdown, noise) = (&kept.strapdown, &self.settings.noise);
        let sensed = [strapdown.sums.turn, push + Vector3::z() * (strapdown.gravity * dt)];
        // A sixth of the white noise is taken for vibration, and must not count twice.
        let doubt = [kept.doubt[0], (kept.doubt[1] - noise.white[1] * (dt / 6.0)).sup(&Vector3::zeros())];
        let Spread { tilt, heading, gyro_bias, lever_arm, .. } = kept.spread;
        let swung = (sensed[0] * lever_arm * heading.hypot(tilt)).norm_squared();
        let misdirected = strapdown.gravity * tilt + push.xy().norm() / dt.max(1e-3) * heading;
        let products = [PRODUCTS[0] * gyro_bias * heading.hypot(tilt), PRODUCTS[1] * misdirected * heading];
        let extra = [0, 1].map(|k| {
            let of_scale = (noise.scale_error[k] * sensed[k]).norm_squared() * MANOEUVRE_TIME / dt.max(1e-3);
            doubt[k].add_scalar(
                products[k].powi(2) * MANOEUVRE_TIME * dt
                    + if kept.lately.sensing > 0.0 { of_scale } else { 0.0 },
            )
        });
        let axes = strapdown.attitude.to_rotation_matrix().into_inner();
        // The filter takes four at a time, and the fewer parameters that these reach, the quicker.
        (0..3).for_each(|k| motion.noise(swung * MANOEUVRE_TIME / dt.max(1e-3), &[(POSITION + k, 1.0)]));
        (0..3).for_each(|k| shake(motion, noise.white[1][k] * dt + extra[1][k], axes.column(k).into(), dt));
        for (k, axis) in axes.column_iter().map(|axis| axis.into_owned()).enumerate() {
            // On average, the gyro's noise comes halfway through the step.
            let tipped = axis.cross(&push);
            let mut direction = gradient_of(POSITION, tipped * (dt / 6.0));
            add_terms(&mut direction, VELOCITY, tipped / 2.0);
            add_terms(&mut direction, ATTITUDE, axis);
            motion.noise(noise.white[0][k] * dt + extra[0][k], &direction);
        }
        for (first, wander) in [GYRO_BIAS, ACCEL_BIAS].into_iter().zip(noise.wander) {
            (0..3).for_each(|k| motion.noise(wander[k] * dt, &[(first + k, 1.0)]));
        }
    }
}
