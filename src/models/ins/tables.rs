//! The TOML tables of an inertial model's file, before their values are checked.
//!
//! The module `settings` checks these values, fills in the defaults and converts the units. Every key is
//! documented in `docs/navigation.md`.

use serde::Deserialize;
use toml::{Spanned, Value};

use super::imu::{AccelUnit, GyroUnit};
use crate::models::file::numbers::{Number, Seconds};
use crate::models::receiver::settings::{FixesTable, RangesTable};

/// An optional value that may take several forms: a number, a list of three, or a table `{ start, sd }`.
pub(super) type UncheckedValue = Option<Spanned<Value>>;

/// The whole file of `kind = "ins"`.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct InsFile {
    #[serde(default)]
    pub platform: Platform,
    pub lever_arm: UncheckedValue,
    pub lever_arm_sd: UncheckedValue,
    pub latitude: Number,
    pub start_heading: UncheckedValue,
    pub covariance_step: Option<Spanned<Seconds>>,
    #[serde(default)]
    pub imu: ImuTable,
    pub car: Option<Spanned<CarTable>>,
    #[serde(default)]
    pub fixes: FixesTable,
    #[serde(default)]
    pub ranges: RangesTable,
    #[serde(default)]
    pub wheel: WheelTable,
    #[serde(default)]
    pub heading: HeadingTable,
    #[serde(default)]
    pub delays: DelaysTable,
    #[serde(default)]
    pub barometer: BarometerTable,
    #[serde(default)]
    pub magnetometer: MagnetometerTable,
}

/// The kind of vehicle. A car adds non-holonomic constraints and zero-velocity updates.
#[derive(Clone, Copy, Default, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum Platform {
    #[default]
    Any,
    Car,
}

/// The table `[imu]`: the noise, units and axes of the IMU.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table of settings for the IMU")]
pub(super) struct ImuTable {
    pub angle_random_walk: UncheckedValue,
    pub velocity_random_walk: UncheckedValue,
    pub gyro_bias: UncheckedValue,
    pub accel_bias: UncheckedValue,
    pub bias_time: UncheckedValue,
    pub gyro_bias_at_start: UncheckedValue,
    pub accel_bias_at_start: UncheckedValue,
    pub gyro_scale_error: Number,
    pub accel_scale_error: Number,
    pub adapt: Option<bool>,
    pub gyro_unit: GyroUnit,
    pub accel_unit: AccelUnit,
    pub axes: Option<Spanned<String>>,
}

/// The table `[car]`: how the IMU is mounted, and how firmly the motion constraints hold.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table of settings for a car")]
pub(super) struct CarTable {
    pub mounting: UncheckedValue,
    pub mounting_sd: Number,
    pub axle: UncheckedValue,
    pub sideslip_sd: Number,
    pub bounce_sd: Number,
    pub stop_sd: Number,
}

/// The table `[wheel]`: the noise and scale factor of the wheel speed.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table of settings for the wheel speed")]
pub(super) struct WheelTable {
    pub sd: Number,
    pub scale: UncheckedValue,
    pub signed: Option<bool>,
}

/// The table `[heading]`: the noise and offset of a heading from two antennas.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table of settings for the heading")]
pub(super) struct HeadingTable {
    pub sd: Number,
    pub offset: UncheckedValue,
}

/// The table `[delays]`: the seconds by which each sensor's values are stamped too late.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table of delays in seconds")]
pub(super) struct DelaysTable {
    pub position: UncheckedValue,
    pub velocity: UncheckedValue,
    pub wheel: UncheckedValue,
    pub heading: UncheckedValue,
    pub check: Option<bool>,
}

/// The table `[barometer]`: the noise of the barometric height, and the drift of its bias.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table of settings for the barometer")]
pub(super) struct BarometerTable {
    pub sd: Number,
    pub drift: Number,
}

/// The table `[magnetometer]`: its axes, noise and offset, and the declination.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table of settings for the magnetometer")]
pub(super) struct MagnetometerTable {
    pub axes: Option<Spanned<String>>,
    pub sd: Number,
    pub offset: UncheckedValue,
    pub offset_sd: Number,
    pub declination: UncheckedValue,
}
