//! Converts an IMU's own units and axes to rad/s and m/s² in the axes forward, right and down.
//!
//! This is the first step of IMU preprocessing. The simulator uses the inverse conversion to write rows.

use nalgebra::{Matrix3, Vector3};
use serde::Deserialize;

use super::{ImuScalars, ImuVectors};
use crate::base::measure::STANDARD_GRAVITY_M_PER_S2;
use crate::model::{ColumnId, Row};
use crate::models::ins::columns::IMU;

/// The largest values that are accepted, in rad/s and m/s². No IMU measures more than 4000°/s or 400 g.
const MAX_SAMPLE_SI: ImuScalars = ImuScalars { gyro: 70.0, accel: 4000.0 };

/// The six IMU values of a row in the IMU's own units and axes: three gyros, then three accelerometers.
pub(super) type RawImuValues = [f64; 6];

/// Returns the IMU values of a row, if it has all six. After the screening, a row has all or none.
#[inline(always)]
pub(super) fn raw_values(row: &Row) -> Option<RawImuValues> {
    let value = |k: usize| row.get(IMU + k);
    Some([value(0)?, value(1)?, value(2)?, value(3)?, value(4)?, value(5)?])
}

/// The setting `gyro_unit`. An angle means that each value is the increment since the previous row.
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

/// The setting `accel_unit`. A velocity means that each value is the increment since the previous row.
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

/// The unit in which the gyros or the accelerometers give their values.
#[derive(Debug, Clone, Copy)]
pub(in crate::models::ins) struct SensorUnit {
    pub name: &'static str,
    /// The size of the unit in radians, metres and seconds.
    to_si: f64,
    /// Whether a value is the integral since the previous row, rather than an instantaneous rate or force.
    pub is_increment: bool,
}

impl From<GyroUnit> for SensorUnit {
    fn from(unit: GyroUnit) -> Self {
        let degree = 1_f64.to_radians();
        match unit {
            GyroUnit::RadiansPerSecond => Self { name: "rad/s", to_si: 1.0, is_increment: false },
            GyroUnit::DegreesPerSecond => Self { name: "deg/s", to_si: degree, is_increment: false },
            GyroUnit::Radians => Self { name: "rad", to_si: 1.0, is_increment: true },
            GyroUnit::Degrees => Self { name: "deg", to_si: degree, is_increment: true },
        }
    }
}

impl From<AccelUnit> for SensorUnit {
    fn from(unit: AccelUnit) -> Self {
        match unit {
            AccelUnit::MetresPerSquareSecond => Self { name: "m/s2", to_si: 1.0, is_increment: false },
            AccelUnit::G => Self { name: "g", to_si: STANDARD_GRAVITY_M_PER_S2, is_increment: false },
            AccelUnit::MilliG => {
                Self { name: "mg", to_si: STANDARD_GRAVITY_M_PER_S2 / 1000.0, is_increment: false }
            }
            AccelUnit::MetresPerSecond => Self { name: "m/s", to_si: 1.0, is_increment: true },
        }
    }
}

impl SensorUnit {
    /// Returns the name of this unit of the gyros with radians in the place of degrees, unless it has those already.
    pub(in crate::models::ins) fn in_radians(&self) -> Option<&'static str> {
        (self.to_si < 1.0).then_some(if self.is_increment { "rad" } else { "rad/s" })
    }

    /// Returns the likely cause and the remedy if the gyros, read in this unit, give rates that are too large.
    pub(in crate::models::ins) fn advice_on_large_rates(&self) -> String {
        let unit = match self.name {
            "rad/s" | "deg" => "deg/s",
            "rad" => return "the gyros likely give rates or degrees; set gyro_unit = \"rad/s\", \"deg/s\" or \"deg\" in [imu]".into(),
            _ => return "the gyros likely give mdeg/s or raw counts, not the model's deg/s; scale them in the input".into(),
        };
        format!("the gyros' unit is likely {unit}; set gyro_unit = \"{unit}\" in [imu]")
    }

    /// Returns the factor from a raw value to rad/s or m/s². An increment covers `step` seconds.
    fn factor(&self, step: f64) -> f64 {
        if self.is_increment { self.to_si / step } else { self.to_si }
    }
}

/// The units and axes of an IMU's columns.
#[derive(Debug, Clone, Copy)]
pub(in crate::models::ins) struct ImuFormat {
    /// The rotation from the IMU's own axes to forward, right and down.
    pub axes: Matrix3<f64>,
    pub gyro: SensorUnit,
    pub accel: SensorUnit,
}

/// The reason for which the IMU values of a row cannot be used.
pub(in crate::models::ins) struct ImuFault {
    pub column: usize,
    pub reason: String,
    /// Whether a wrong unit is the likely cause, so that many rows will have the same fault.
    pub is_of_unit: bool,
}

impl ImuFormat {
    /// Checks the row's IMU values. Returns `None` if it has none.
    #[inline]
    pub(in crate::models::ins) fn check(&self, row: &Row) -> Option<Result<(), ImuFault>> {
        match raw_values(row) {
            Some(values) if (0..6).all(|k| self.is_usable(k, values[k])) => Some(Ok(())),
            _ => self.find_fault(row).map(Err),
        }
    }

    /// Returns whether an IMU can measure this raw value on the axis `k` of [`RawImuValues`].
    #[inline(always)]
    fn is_usable(&self, k: usize, value: f64) -> bool {
        let to_si = ImuScalars { gyro: self.gyro.to_si, accel: self.accel.to_si };
        (value * to_si.of_axis(k)).abs() <= MAX_SAMPLE_SI.of_axis(k)
    }

    /// Returns the first of the IMU's columns that is empty or unusable, and the reason, unless all are empty.
    #[inline(never)]
    fn find_fault(&self, row: &Row) -> Option<ImuFault> {
        let cells: [Option<f64>; 6] = std::array::from_fn(|k| row.get(IMU + k));
        if cells.iter().all(Option::is_none) {
            return None;
        }
        let k = (0..6).find(|&k| !cells[k].is_some_and(|value| self.is_usable(k, value)))?;
        let is_of_unit = k < 3 && cells[k].is_some_and(f64::is_finite);
        let fault = match cells[k] {
            None => "it is empty".into(),
            Some(_) if is_of_unit => format!(
                "no gyro measures so much; unless the value is damaged, {}",
                self.gyro.advice_on_large_rates()
            ),
            Some(value) => format!("{value:?} is no usable number"),
        };
        Some(ImuFault {
            column: IMU + k,
            reason: fault + "; the row's other IMU values are left out too",
            is_of_unit,
        })
    }

    /// Returns the factors from raw values to rad/s and m/s². Increments cover `step` seconds.
    pub(super) fn factors(&self, step: f64) -> ImuScalars {
        ImuScalars { gyro: self.gyro.factor(step), accel: self.accel.factor(step) }
    }

    /// Converts raw values to an angular rate and a specific force. Increments cover `step` seconds.
    #[inline(always)]
    pub(super) fn sample(&self, raw: &RawImuValues, step: f64) -> ImuVectors {
        let factors = self.factors(step);
        ImuVectors {
            gyro: self.axes * Vector3::from_column_slice(&raw[..3]) * factors.gyro,
            accel: self.axes * Vector3::from_column_slice(&raw[3..]) * factors.accel,
        }
    }

    /// Writes a sample into `row` in the IMU's own units and axes. Increments cover `step` seconds.
    pub(in crate::models::ins) fn write(&self, sample: &ImuVectors, step: f64, row: &mut Row) {
        let factors = self.factors(step);
        let gyro = self.axes.tr_mul(&sample.gyro) / factors.gyro;
        let accel = self.axes.tr_mul(&sample.accel) / factors.accel;
        for (k, &value) in gyro.iter().chain(&accel).enumerate() {
            row.set_number(ColumnId::at(IMU + k), Some(value));
        }
    }

    /// Takes each sensor's vector from `if_increment` if the sensor gives increments, else from `otherwise`.
    pub(in crate::models::ins) fn select(
        &self,
        if_increment: ImuVectors,
        otherwise: ImuVectors,
    ) -> ImuVectors {
        ImuVectors {
            gyro: if self.gyro.is_increment { if_increment.gyro } else { otherwise.gyro },
            accel: if self.accel.is_increment { if_increment.accel } else { otherwise.accel },
        }
    }
}
