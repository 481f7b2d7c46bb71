//! The tables of an inertial model's file, as they are typed.

use serde::Deserialize;
use toml::{Spanned, Value};

use super::imu::{AccelUnit, GyroUnit};
use crate::models::receiver::settings::{FixesTable, RangesTable};
use crate::setup::numbers::Number;

/// A number or a list of three; or for a [`Constant`], a number or a table.
pub(super) type Entry = Option<Spanned<Value>>;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct InsFile {
    #[serde(default)]
    pub platform: Platform,
    pub lever_arm: Entry,
    pub lever_arm_sd: Entry,
    pub covariance_step: Number,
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
}

#[derive(Clone, Copy, Default, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum Platform {
    #[default]
    Any,
    Car,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table of settings for the IMU")]
pub(super) struct ImuTable {
    pub angle_random_walk: Entry,
    pub velocity_random_walk: Entry,
    pub gyro_bias: Entry,
    pub accel_bias: Entry,
    pub bias_time: Entry,
    pub gyro_bias_at_start: Entry,
    pub accel_bias_at_start: Entry,
    pub gyro_scale_error: Number,
    pub accel_scale_error: Number,
    pub gyro_unit: GyroUnit,
    pub accel_unit: AccelUnit,
    pub axes: Option<Spanned<String>>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table of settings for a car")]
pub(super) struct CarTable {
    pub mounting: Entry,
    pub mounting_sd: Number,
    pub axle: Entry,
    pub sideslip_sd: Number,
    pub bounce_sd: Number,
    pub stop_sd: Number,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table of settings for the wheel speed")]
pub(super) struct WheelTable {
    pub sd: Number,
    pub scale: Entry,
    pub signed: Option<bool>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table of settings for the heading")]
pub(super) struct HeadingTable {
    pub sd: Number,
    pub offset: Entry,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table of delays in seconds")]
pub(super) struct DelaysTable {
    pub position: Entry,
    pub velocity: Entry,
    pub wheel: Entry,
    pub heading: Entry,
}
