//! The input columns of the inertial model, and the names of its pseudo-observations.
//!
//! They follow the standard columns of a fix and of a pseudorange. Each constant is a column's index.

use super::settings::InsSettings;
use crate::base::columns::{IMU_NAMES, range};
use crate::model::{Column, Row, Schema, fix_columns, pseudorange_columns};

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
/// The number of columns that release 0.1.0 declared. Stored rows refer to columns by index, so new ones follow those.
pub(crate) const RELEASED_COUNT: usize = SEA_LEVEL + 1;
/// A logger's flag that the gyros have clipped, which its flag for the accelerometers follows.
pub(super) const CLIPPING: usize = RELEASED_COUNT;
pub(super) const BARO_HEIGHT: usize = CLIPPING + 2;
pub(super) const BARO_PRESSURE: usize = BARO_HEIGHT + 1;
/// The first of the magnetometer's three axes.
pub(super) const MAGNETOMETER: usize = BARO_PRESSURE + 1;
pub(super) const END: usize = MAGNETOMETER + 3;

/// Returns whether the row may have an aiding value. For the rows of an input that has only an IMU, this is quick.
#[inline]
pub(super) fn has_aid(row: &Row) -> bool {
    let columns = row.column_range();
    columns.start < IMU || (WHEEL..columns.end.min(END)).any(|column| row.get(column).is_some())
}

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
        Column::observed("heading").degrees().periodic(360.0).auxiliary(),
        Column::exact("sd_heading").unit("deg"),
        Column::pseudo_observation("sideslip"),
        Column::pseudo_observation("bounce"),
        Column::pseudo_observation("stop_vn").group("stop"),
        Column::pseudo_observation("stop_ve").group("stop"),
        Column::pseudo_observation("stop_vd").group("stop"),
        Column::pseudo_observation("stop_turn").group("stop"),
        Column::pseudo_observation("sea_level"),
        Column::exact("gyro_clipping"),
        Column::exact("accel_clipping"),
        Column::observed("baro_height").unit("m").auxiliary(),
        Column::observed("baro_pressure").auxiliary(),
    ];
    // A disturbance is left out and never learnt as a bias, because it does not stay the same while the platform moves.
    let magnetometer = ["mx", "my", "mz"].map(|name| {
        let column = Column::observed(name).group("magnetometer").auxiliary().without_bias_hypothesis();
        (MAGNETOMETER..END).fold(column, Column::needs)
    });
    for column in fix_columns()
        .chain(pseudorange_columns(settings.ranges.one_sided))
        .chain(imu)
        .chain(others)
        .chain(magnetometer)
    {
        schema.add_column(column);
    }
}
