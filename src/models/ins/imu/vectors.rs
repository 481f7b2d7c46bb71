//! Values that exist once for the gyros and once for the accelerometers.
//!
//! Most IMU processing treats the two sensors alike, so these pairs have the arithmetic that it needs.

use std::ops::{Add, AddAssign, Div, Mul, Sub};

use nalgebra::Vector3;
use serde::{Deserialize, Serialize};

/// One vector for the gyros and one for the accelerometers, in the IMU's axes.
///
/// As a *sample* it holds an angular rate in rad/s and a specific force in m/s². As an *increment* it
/// holds their integrals, in rad and m/s. It also holds biases and variances for each axis.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct ImuVectors {
    pub gyro: Vector3<f64>,
    pub accel: Vector3<f64>,
}

/// One number for the gyros and one for the accelerometers.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct ImuScalars {
    pub gyro: f64,
    pub accel: f64,
}

impl ImuScalars {
    /// Returns the number of the sensor that owns `axis`: 0 to 2 are the gyros, 3 to 5 the accelerometers.
    pub(super) fn of_axis(&self, axis: usize) -> f64 {
        if axis < 3 { self.gyro } else { self.accel }
    }
}

impl ImuVectors {
    /// Applies `f` to the gyros' vector and then to the accelerometers'.
    #[inline]
    pub(crate) fn map(self, mut f: impl FnMut(Vector3<f64>) -> Vector3<f64>) -> Self {
        Self { gyro: f(self.gyro), accel: f(self.accel) }
    }

    /// Returns the square of every element.
    pub(crate) fn squared(self) -> Self {
        self.map(|vector| vector.component_mul(&vector))
    }
}

impl Add for ImuVectors {
    type Output = Self;

    #[inline]
    fn add(self, other: Self) -> Self {
        Self { gyro: self.gyro + other.gyro, accel: self.accel + other.accel }
    }
}

impl AddAssign for ImuVectors {
    #[inline]
    fn add_assign(&mut self, other: Self) {
        *self = *self + other;
    }
}

impl Sub for ImuVectors {
    type Output = Self;

    #[inline]
    fn sub(self, other: Self) -> Self {
        Self { gyro: self.gyro - other.gyro, accel: self.accel - other.accel }
    }
}

impl Mul<f64> for ImuVectors {
    type Output = Self;

    #[inline]
    fn mul(self, factor: f64) -> Self {
        self.map(|vector| vector * factor)
    }
}

impl Div<f64> for ImuVectors {
    type Output = Self;

    #[inline]
    fn div(self, divisor: f64) -> Self {
        self.map(|vector| vector / divisor)
    }
}
