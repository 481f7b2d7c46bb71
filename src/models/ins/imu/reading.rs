//! From an IMU's own units and axes to rad/s and m/s², forward, right and down.

use nalgebra::{Matrix3, Vector3};
use serde::Deserialize;

use crate::base::measure::STANDARD_GRAVITY;

use super::Sample;
use crate::base::error::quoted;
use crate::model::{IMU_NAMES, Row};
use crate::models::ins::columns::IMU;

/// No IMU measures more rad/s or m/s² than these: 4000°/s and 400 g.
const LARGEST: [f64; 2] = [70.0, 4000.0];

#[derive(Debug, Clone, Copy, Default, PartialEq, Deserialize)]
pub(in crate::models::ins) enum GyroUnit {
    #[default]
    #[serde(rename = "rad/s")]
    RadiansPerSecond,
    #[serde(rename = "deg/s", alias = "°/s")]
    DegreesPerSecond,
    #[serde(rename = "rad")]
    Radians,
    #[serde(rename = "deg")]
    Degrees,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Deserialize)]
pub(in crate::models::ins) enum AccelUnit {
    #[default]
    #[serde(rename = "m/s2", alias = "m/s²", alias = "m/s^2")]
    MetresPerSquareSecond,
    #[serde(rename = "g")]
    G,
    #[serde(rename = "mg")]
    MilliG,
    #[serde(rename = "m/s")]
    MetresPerSecond,
}

/// Each pair is of the gyros and of the accelerometers.
#[derive(Debug, Clone, Copy)]
pub(in crate::models::ins) struct Reading {
    axes: Matrix3<f64>,
    units: [f64; 2],
    pub unit_names: [&'static str; 2],
    /// Whether a value is the integral since the row before.
    pub are_increments: [bool; 2],
}

impl Reading {
    pub(in crate::models::ins) fn new(
        gyro: GyroUnit,
        accel: AccelUnit,
        axes: &str,
    ) -> Result<Self, &'static str> {
        let direction = |letter: char| {
            let at = "fbrldu".find(letter.to_ascii_lowercase())?;
            Some(Vector3::ith(at / 2, if at % 2 == 0 { 1.0 } else { -1.0 }))
        };
        let columns: Option<Vec<Vector3<f64>>> = axes.chars().map(direction).collect();
        let axes =
            columns.filter(|columns| columns.len() == 3).map(|columns| Matrix3::from_columns(&columns));
        let axes = axes.filter(|axes| axes.determinant() != 0.0).ok_or("axes must tell where x, y and z point, by three letters out of f, b, r, l, d and u, as in \"flu\"")?;
        if axes.determinant() < 0.0 {
            return Err(
                "these axes are left-handed, which leaves the sense of the gyros open; \"frd\", \"flu\" and \"rfu\" are right-handed",
            );
        }
        let is_degrees = matches!(gyro, GyroUnit::DegreesPerSecond | GyroUnit::Degrees);
        let force = match accel {
            AccelUnit::G => STANDARD_GRAVITY,
            AccelUnit::MilliG => STANDARD_GRAVITY / 1000.0,
            _ => 1.0,
        };
        Ok(Self {
            axes,
            units: [if is_degrees { 1_f64.to_radians() } else { 1.0 }, force],
            unit_names: [
                ["rad/s", "deg/s", "rad", "deg"][gyro as usize],
                ["m/s2", "g", "mg", "m/s"][accel as usize],
            ],
            are_increments: [
                matches!(gyro, GyroUnit::Radians | GyroUnit::Degrees),
                accel == AccelUnit::MetresPerSecond,
            ],
        })
    }

    /// The six values as they stand, if the row has any. An error is why they cannot be used.
    pub(super) fn cells(&self, row: &Row) -> Option<Result<[f64; 6], String>> {
        let cells: [Option<f64>; 6] = std::array::from_fn(|k| row.get(IMU + k));
        cells.iter().any(Option::is_some).then(|| {
            let is_usable =
                |k: usize| cells[k].is_some_and(|value| (value * self.units[k / 3]).abs() <= LARGEST[k / 3]);
            let Some(k) = (0..6).find(|&k| !is_usable(k)) else {
                return Ok(cells.map(Option::unwrap_or_default));
            };
            let fault = match cells[k] {
                None => "it is empty".into(),
                Some(value) if k < 3 && value.is_finite() => {
                    format!("no gyro measures {value:?}; is the unit deg/s (`gyro_unit`)?")
                }
                Some(value) => format!("{value:?} is no usable number"),
            };
            Err(format!("column {}: {fault}; the IMU's values are skipped", quoted(IMU_NAMES[k])))
        })
    }

    /// Increments are taken to cover `step` seconds.
    pub(super) fn sample(&self, cells: &[f64; 6], step: f64) -> Sample {
        [0, 1].map(|k| self.axes * Vector3::from_column_slice(&cells[3 * k..][..3]) * self.factor(k, step))
    }

    /// The inverse of that.
    pub(in crate::models::ins) fn write(&self, sample: &Sample, step: f64, row: &mut Row) {
        for (k, vector) in sample.iter().enumerate() {
            let cells = self.axes.tr_mul(vector) / self.factor(k, step);
            (0..3).for_each(|axis| row.set(IMU + 3 * k + axis, Some(cells[axis])));
        }
    }

    /// From a cell to rad/s or m/s².
    pub(super) fn factor(&self, k: usize, step: f64) -> f64 {
        if self.are_increments[k] { self.units[k] / step } else { self.units[k] }
    }
}
