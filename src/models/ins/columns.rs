//! The input columns of the inertial model, and the names of its pseudo-observations.
//!
//! They follow the standard columns of a fix and of a pseudorange. Each constant is a column's index.

use super::settings::InsSettings;
use crate::base::columns::{IMU_NAMES, range};
use crate::model::{Column, Schema, fix_columns, pseudorange_columns};

/// The first of the IMU's three angular rates, which its three specific forces follow.
pub(super) const IMU: usize = range::END;
pub(super) const WHEEL: usize = IMU + IMU_NAMES.len();
pub(super) const WHEEL_SD: usize = WHEEL + 1;
pub(super) const HEADING: usize = WHEEL + 2;
pub(super) const HEADING_SD: usize = HEADING + 1;
/// The pseudo-observation that a car does not slide sideways.
pub(super) const SIDESLIP: usize = HEADING + 2;
/// The pseudo-observation that a car does not leave the road.
pub(super) const BOUNCE: usize = SIDESLIP + 1;
/// The first of three pseudo-observations that a standing car has no velocity.
pub(super) const STOP_VELOCITY: usize = BOUNCE + 1;
/// The pseudo-observation that a standing car does not turn.
pub(super) const STOP_TURN: usize = STOP_VELOCITY + 3;
/// The pseudo-observation that the height is about zero, for fixes without a height.
pub(super) const SEA_LEVEL: usize = STOP_TURN + 1;

/// Declares all columns, in the order of their indices.
pub(super) fn declare(settings: &InsSettings, schema: &mut Schema) {
    let imu = IMU_NAMES.iter().enumerate().map(|(k, name)| {
        let unit = if k < 3 { settings.format.gyro } else { settings.format.accel };
        // An input that has one of the IMU's columns must have all six.
        (IMU..WHEEL).fold(Column::control_input(name).unit(unit.name), Column::needs)
    });
    let others = [
        Column::observed("wheel_speed").unit("m/s").auxiliary(),
        Column::exact("sd_wheel_speed").unit("m/s"),
        Column::observed("heading").degrees().auxiliary(),
        Column::exact("sd_heading").unit("deg"),
        Column::pseudo_observation("sideslip"),
        Column::pseudo_observation("bounce"),
        Column::pseudo_observation("stop_vn").group("stop"),
        Column::pseudo_observation("stop_ve").group("stop"),
        Column::pseudo_observation("stop_vd").group("stop"),
        Column::pseudo_observation("stop_turn").group("stop"),
        Column::pseudo_observation("sea_level"),
    ];
    for column in fix_columns().chain(pseudorange_columns(settings.ranges.one_sided)).chain(imu).chain(others)
    {
        schema.add_column(column);
    }
}
