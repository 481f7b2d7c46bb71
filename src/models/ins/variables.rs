//! The variables of the inertial model: their order, and helpers that build gradients with respect to them.
//!
//! The first nine variables are the errors of the strapdown solution in position, velocity and attitude.
//! The solution absorbs every correction at once (a closed-loop error-state filter), so their nominal values
//! stay zero. The attitude error φ is in the navigation frame's axes: C = exp(φ×) Ĉ. The IMU's six biases
//! follow, then the calibration constants that are estimated, and the receiver's clocks. Variables that depend on what
//! the stream holds are added behind those as it runs: the errors of the fixes, and those of other aids.

use nalgebra::Vector3;
use serde::{Deserialize, Serialize};

use super::imu::ImuVectors;
use super::settings::CalibrationPrior;
use crate::model::{Parameter, Schema, Term};
use crate::models::receiver::ranges::WideGradient;

/// The index of the first of three position errors, in metres along the navigation frame's axes.
pub(super) const POSITION: usize = 0;
/// The index of the first of three velocity errors, in m/s.
pub(super) const VELOCITY: usize = 3;
/// The index of the first of three attitude errors, in rad: two tilts, and then the heading.
pub(super) const ATTITUDE: usize = 6;
/// The index of the first of three gyro biases, in rad/s along the IMU's axes.
pub(super) const GYRO_BIAS: usize = 9;
/// The index of the first of three accelerometer biases, in m/s² along the IMU's axes.
pub(super) const ACCEL_BIAS: usize = 12;

/// The keys of the variables that every inertial model has.
#[rustfmt::skip]
pub(super) const CORE_KEYS: [&str; 15] = [
    "north", "east", "down",
    "vn", "ve", "vd",
    "tilt_north", "tilt_east", "turn_down",
    "gyro_bias_x", "gyro_bias_y", "gyro_bias_z",
    "accel_bias_x", "accel_bias_y", "accel_bias_z",
];

/// Returns the three values from the index `first` on.
#[inline]
pub(super) fn vector_at(values: &[f64], first: usize) -> Vector3<f64> {
    Vector3::from_column_slice(&values[first..first + 3])
}

/// Returns the IMU's biases from the variables' values.
#[inline]
pub(super) fn imu_biases(values: &[f64]) -> ImuVectors {
    ImuVectors { gyro: vector_at(values, GYRO_BIAS), accel: vector_at(values, ACCEL_BIAS) }
}

/// Returns the non-zero terms for the derivatives with respect to the three variables from `first` on.
pub(super) fn terms(first: usize, derivatives: Vector3<f64>) -> impl Iterator<Item = Term> {
    (first..).zip([derivatives.x, derivatives.y, derivatives.z]).filter(|term| term.1 != 0.0)
}

/// Appends [`terms`] to a gradient. This is faster than extending the gradient with the iterator.
#[inline(always)]
pub(super) fn add_terms(gradient: &mut WideGradient, first: usize, derivatives: Vector3<f64>) {
    for k in 0..3 {
        if derivatives[k] != 0.0 {
            gradient.push((first + k, derivatives[k]));
        }
    }
}

/// Returns a gradient that consists of [`terms`].
#[inline(always)]
pub(super) fn gradient_of(first: usize, derivatives: Vector3<f64>) -> WideGradient {
    let mut gradient = WideGradient::new();
    add_terms(&mut gradient, first, derivatives);
    gradient
}

/// The time between the values of an aid whose noise is stated for the mean over one second, so that its rate does not
/// change its weight.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub(super) struct AidInterval {
    since_value: f64,
    /// The interval that ended with the latest value, up to a second, or `None` before the second value.
    before_value: Option<f64>,
}

impl AidInterval {
    /// Lets `dt` seconds pass to an epoch that may have a value.
    pub(super) fn advance(&mut self, dt: f64, has_value: bool) {
        self.since_value += dt;
        if has_value && self.since_value > 0.0 {
            self.before_value = Some(std::mem::take(&mut self.since_value).clamp(1e-3, 1.0));
        }
    }

    pub(super) fn seconds_since_value(&self) -> f64 {
        self.since_value
    }

    pub(super) fn seconds_before_value(&self) -> f64 {
        self.before_value.unwrap_or(1.0)
    }

    /// Returns the standard deviation of the latest value, given that of the mean over one second.
    pub(super) fn sd_of_value(&self, sd_of_mean: f64) -> f64 {
        sd_of_mean / self.seconds_before_value().sqrt()
    }
}

/// A constant of the equipment, such as a lever arm, which is either fixed or estimated as a variable.
#[derive(Debug, Clone, Copy)]
pub(super) struct Calibration {
    /// The key of the variable, and the name of its output.
    pub key: &'static str,
    pub prior: CalibrationPrior,
    /// The index of the variable, or `None` if the constant is fixed.
    pub index: Option<usize>,
}

impl Calibration {
    /// Creates the constant, and declares a variable for it if its prior has a standard deviation.
    pub(super) fn declare(key: &'static str, prior: CalibrationPrior, schema: &mut Schema) -> Self {
        let mut index = None;
        if prior.sd > 0.0 {
            let parameter = Parameter::new(key).start(prior.start).sd(prior.sd).steady().lasting_prior();
            index = Some(schema.add_variable(parameter).index());
        }
        Self { key, prior, index }
    }

    /// Returns the fixed value, or the estimate among the variables' `values`.
    pub(super) fn value(&self, values: &[f64]) -> f64 {
        self.index.map_or(self.prior.start, |index| values[index])
    }

    /// Returns the gradient's term for this constant, unless the constant is fixed.
    pub(super) fn term(&self, derivative: f64) -> Option<Term> {
        self.index.map(|index| (index, derivative))
    }
}
