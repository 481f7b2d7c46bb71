//! The transition matrix Φ and the process noise Q of the navigation errors, from one epoch to the next.
//!
//! `System::propagate` calls this module once for each epoch. The errors follow
//!
//! ```text
//! δṗ = δv
//! δv̇ = φ × f − C δb_accel − 2 ω_ie × δv + (2g/R) δp_down
//! φ̇  = −C δb_gyro − (ω_ie + ω_en) × φ − δω_en
//! ```
//!
//! where C is the attitude, f the specific force, b the biases, ω_ie the Earth's rate and ω_en the transport
//! rate. The strapdown mechanisation integrates the terms in f and C along the IMU's rows. The Earth's terms,
//! which take minutes to show, are taken to first order in the step.

use nalgebra::{Matrix3, Vector3};
use smallvec::SmallVec;

use super::InertialModel;
use super::imu::{ImuScalars, ImuVectors};
use super::state::InsState;
use super::strapdown::rotation;
use super::variables::{ACCEL_BIAS, ATTITUDE, CORE_KEYS, GYRO_BIAS, POSITION, VELOCITY};
use crate::model::{Motion, Term};

const EARTH_MEAN_RADIUS_METRES: f64 = 6.371e6;
/// Normal gravity at the equator in m/s², which stands in until the position gives the local value.
const MIN_GRAVITY: f64 = 9.78;
/// A step counts as at least this long where it is a divisor.
const MIN_STEP_SECONDS: f64 = 1e-3;

/// The process noise that no setting describes. All values were chosen by experiment, and all are positive.
struct ProcessNoiseOptions {
    /// The velocity's random walk before alignment, in m/s/√s. The IMU's own signs of manoeuvres add to it.
    unaligned_random_walk: f64,
    /// The velocity's random walk without IMU rows on a platform that may be an aircraft, in m/s/√s.
    unsensed_random_walk: f64,
    /// The seconds for which a manoeuvre, and so an error that depends on it, keeps its sign. This converts
    /// such an error into an equivalent white noise.
    manoeuvre_seconds: f64,
    /// A horizontal specific force counts as zero below this many m/s², plus `min_force_sds` standard
    /// deviations of its noise.
    min_horizontal_force: f64,
    min_force_sds: f64,
    /// The fractions of the products of two errors that are added as noise to the rate and to the force.
    /// In simulations with fixes of 3 m, less leaves a new attitude overconfident, and much more keeps it
    /// from converging.
    error_product_fraction: ImuScalars,
}

impl ProcessNoiseOptions {
    const DEFAULT: Self = Self {
        unaligned_random_walk: 2.0,
        unsensed_random_walk: 5.0,
        manoeuvre_seconds: 2.0,
        min_horizontal_force: 0.03,
        min_force_sds: 3.0,
        error_product_fraction: ImuScalars { gyro: 0.15, accel: 0.2 },
    };
}

const OPTIONS: ProcessNoiseOptions = ProcessNoiseOptions::DEFAULT;

/// A 3×3 block of Φ, after the index of its first column.
type TransitionBlock = (usize, Matrix3<f64>);
/// Three entries of one column of Φ, after the index of that column.
type TransitionColumn = (usize, Vector3<f64>);

/// The most entries in a row of Φ: one for each core variable, three for the lever arm, and one for the delay.
const MAX_ROW_TERMS: usize = CORE_KEYS.len() + 4;

/// A row of Φ or a direction of noise, with up to `N` terms. It is cheaper to fill than a general gradient, because it
/// needs no branches.
struct NonzeroTerms<const N: usize> {
    terms: [Term; N],
    len: usize,
}

impl<const N: usize> NonzeroTerms<N> {
    #[inline(always)]
    fn new() -> Self {
        Self { terms: [(0, 0.0); N], len: 0 }
    }

    /// Appends the non-zero `entries` for the three variables from `first` on.
    #[inline(always)]
    fn add(&mut self, first: usize, entries: Vector3<f64>) -> &mut Self {
        for k in 0..3 {
            self.terms[self.len] = (first + k, entries[k]);
            self.len += usize::from(entries[k] != 0.0);
        }
        self
    }

    #[inline(always)]
    fn as_slice(&self) -> &[Term] {
        &self.terms[..self.len]
    }
}

/// Sets the three rows of Φ from `first` on. Entries outside `blocks` and `columns` are zero.
fn set_rows(motion: &mut Motion, first: usize, blocks: &[TransitionBlock], columns: &[TransitionColumn]) {
    let mut row = NonzeroTerms::<MAX_ROW_TERMS>::new();
    for k in 0..3 {
        row.len = 0;
        for (column, block) in blocks {
            row.add(*column, block.row(k).transpose());
        }
        // These entries are kept even if they are zero.
        for (column, entries) in columns {
            row.terms[row.len] = (*column, entries[k]);
            row.len += 1;
        }
        motion.transition(first + k, row.as_slice());
    }
}

/// Adds a white acceleration along `axis`, which adds `variance` to the velocity within `dt` seconds.
#[inline]
fn add_acceleration_noise(motion: &mut Motion, variance: f64, axis: Vector3<f64>, dt: f64) {
    let (mut on_both, mut on_position) = (NonzeroTerms::<6>::new(), NonzeroTerms::<3>::new());
    motion.noise(variance, on_both.add(POSITION, axis * (dt / 2.0)).add(VELOCITY, axis).as_slice());
    motion.noise(variance * dt * dt / 12.0, on_position.add(POSITION, axis).as_slice());
}

impl InertialModel {
    /// Describes a step of `dt` seconds before alignment, as a constant-velocity model.
    ///
    /// Without an attitude the IMU cannot be integrated, but the size of its force shows manoeuvres.
    pub(super) fn unaligned_motion(&self, state: &InsState, dt: f64, motion: &mut Motion) {
        let (force, mean_force) = (state.imu.fast.accel, state.imu.mean.accel);
        let gravity = state.strapdown.earth.gravity.max(MIN_GRAVITY);
        let acceleration_squared =
            (mean_force.norm_squared() - gravity.powi(2)).max(0.0) + (force - mean_force).norm_squared();
        let random_walk = if self.car.is_some() || state.imu.is_available() {
            OPTIONS.unaligned_random_walk
        } else {
            OPTIONS.unsensed_random_walk
        };
        let identity = Matrix3::identity();
        set_rows(motion, POSITION, &[(POSITION, identity), (VELOCITY, identity * dt)], &[]);
        let variance = (random_walk * random_walk + OPTIONS.manoeuvre_seconds * acceleration_squared) * dt;
        for k in 0..3 {
            add_acceleration_noise(motion, variance, Vector3::ith(k, 1.0), dt);
        }
    }

    /// Describes a step of `dt` seconds after alignment, from the integrals that `state` has accumulated.
    pub(super) fn aligned_motion(&self, state: &InsState, dt: f64, motion: &mut Motion) {
        let (strapdown, earth) = (&state.strapdown, &state.strapdown.earth);
        let integrals = &strapdown.integrals;
        let (mut force, mut force_twice) = (integrals.force, integrals.force_twice);
        // Noise in the horizontal force would make the heading seem observable when it is not.
        let force_noise = (self.settings.noise.white_density.accel.max() * dt).sqrt();
        let min_force = OPTIONS.min_horizontal_force * dt + OPTIONS.min_force_sds * force_noise;
        if state.is_stationary() || force.xy().norm() < min_force {
            force = Vector3::z() * force.z;
            force_twice = Vector3::z() * force_twice.z;
        }

        let identity = Matrix3::identity();
        let mut gravity_gradient = Matrix3::zeros();
        gravity_gradient.m33 = 2.0 * earth.gravity / EARTH_MEAN_RADIUS_METRES * dt;
        let mut transport_error = Matrix3::zeros();
        transport_error.fixed_view_mut::<2, 2>(0, 0).copy_from(&(-earth.curvature * dt));
        let coriolis = identity - earth.rate.cross_matrix() * (2.0 * dt);
        let frame_rotation = identity - strapdown.frame_rate().cross_matrix() * dt;
        // The error reset: a correction of the attitude rotates the axes of its remaining error by half as much.
        let reset = rotation(state.correction.attitude / 2.0).to_rotation_matrix().into_inner();
        let arm_change =
            state.lever_arm.corrected.cross_matrix() * reset - state.lever_arm.predicted.cross_matrix();

        let position_blocks = [
            (POSITION, identity),
            (VELOCITY, identity * dt),
            (ATTITUDE, arm_change - force_twice.cross_matrix() * reset),
            (GYRO_BIAS, integrals.gyro_coupling_twice),
            (ACCEL_BIAS, -integrals.attitude_twice),
        ];
        set_rows(motion, POSITION, &position_blocks, &self.relinearization_columns(state));
        let velocity_blocks = [
            (POSITION, gravity_gradient),
            (VELOCITY, coriolis),
            (ATTITUDE, -(force.cross_matrix() * reset)),
            (GYRO_BIAS, integrals.gyro_coupling),
            (ACCEL_BIAS, -integrals.attitude),
        ];
        set_rows(motion, VELOCITY, &velocity_blocks, &[]);
        let attitude_blocks = [
            (VELOCITY, transport_error),
            (ATTITUDE, frame_rotation * reset),
            (GYRO_BIAS, -integrals.attitude),
        ];
        set_rows(motion, ATTITUDE, &attitude_blocks, &[]);

        self.add_process_noise(state, force, dt, motion);
    }

    /// Returns the columns of the position's rows that keep the lever arm and the delay unobservable at rest.
    ///
    /// A fix observes p + C l − τ v. Its derivatives with respect to the lever arm l and the delay τ change
    /// with every correction of C and v. That change is no motion, but would seem to separate l and τ from p.
    /// So the position's error absorbs it.
    fn relinearization_columns(&self, state: &InsState) -> SmallVec<[TransitionColumn; 4]> {
        let mut columns = SmallVec::new();
        for (k, component) in self.lever_arm.iter().enumerate() {
            if let Some(index) = component.index {
                let axis = state.strapdown.attitude * Vector3::ith(k, 1.0);
                columns.push((index, axis.cross(&state.correction.attitude)));
            }
        }
        if let Some(index) = self.delays.position.index.or(state.delay_probe.index()) {
            columns.push((index, state.correction.velocity));
        }
        columns
    }

    /// Returns the variance that a step adds to each axis of the IMU's increments, beyond their white noise.
    ///
    /// It covers vibration, clipping and gaps, scale errors, and the products of errors that Φ leaves out.
    /// `force` is the integral of the specific force over the step.
    fn unmodelled_variance(
        &self,
        state: &InsState,
        force: Vector3<f64>,
        white_density: &ImuVectors,
        dt: f64,
    ) -> ImuVectors {
        let (noise, sds) = (&self.settings.noise, &state.error_sds);
        let gravity = state.strapdown.earth.gravity;
        let divisor = dt.max(MIN_STEP_SECONDS);
        let variance = |error_product: f64, scale_error: f64, sensed: Vector3<f64>| {
            let of_scale = if state.imu.is_available() {
                (scale_error * sensed).norm_squared() * OPTIONS.manoeuvre_seconds / divisor
            } else {
                0.0
            };
            error_product.powi(2) * OPTIONS.manoeuvre_seconds * dt + of_scale
        };

        let rate_product = OPTIONS.error_product_fraction.gyro * sds.gyro_bias * sds.attitude();
        let gyro = variance(rate_product, noise.scale_error.gyro, state.strapdown.integrals.rotation);

        let misdirected_force = gravity * sds.tilt + force.xy().norm() / divisor * sds.heading;
        let force_product = OPTIONS.error_product_fraction.accel * misdirected_force * sds.heading;
        let accel = variance(force_product, noise.scale_error.accel, force + Vector3::z() * (gravity * dt));
        // The preprocessor takes a sixth of the white noise for vibration. That must not count twice.
        let vibration =
            (state.extra_variance.accel - white_density.accel * (dt / 6.0)).sup(&Vector3::zeros());

        ImuVectors { gyro: state.extra_variance.gyro.add_scalar(gyro), accel: vibration.add_scalar(accel) }
    }

    /// Adds Q for a step of `dt` seconds. `force` is the integral of the specific force over the step.
    ///
    /// The filter processes noise terms four at a time, and is faster the fewer variables these touch. So
    /// the terms are ordered by the last variable that they reach.
    fn add_process_noise(&self, state: &InsState, force: Vector3<f64>, dt: f64, motion: &mut Motion) {
        let (sds, [white_density, bias_density]) = (&state.error_sds, self.noise_densities(state));
        let variance = white_density * dt + self.unmodelled_variance(state, force, &white_density, dt);
        let imu_axes = state.strapdown.attitude_matrix();

        // A rotation swings the product of the lever arm's error and the attitude's.
        let swing = (state.strapdown.integrals.rotation * sds.lever_arm * sds.attitude()).norm_squared();
        for k in 0..3 {
            motion
                .noise(swing * OPTIONS.manoeuvre_seconds / dt.max(MIN_STEP_SECONDS), &[(POSITION + k, 1.0)]);
        }
        for k in 0..3 {
            add_acceleration_noise(motion, variance.accel[k], imu_axes.column(k).into(), dt);
        }
        for k in 0..3 {
            // On average, a gyro's noise tilts the force halfway through the step.
            let axis: Vector3<f64> = imu_axes.column(k).into();
            let tilted_force = axis.cross(&force);
            let mut direction = NonzeroTerms::<9>::new();
            direction.add(POSITION, tilted_force * (dt / 6.0)).add(VELOCITY, tilted_force / 2.0);
            motion.noise(variance.gyro[k], direction.add(ATTITUDE, axis).as_slice());
        }
        for (first, density) in [(GYRO_BIAS, bias_density.gyro), (ACCEL_BIAS, bias_density.accel)] {
            for k in 0..3 {
                motion.noise(density[k] * dt, &[(first + k, 1.0)]);
            }
        }
    }
}
