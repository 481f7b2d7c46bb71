//! The columns of an inertial model, after those of a fix and a pseudorange.

use crate::model::{Column, ColumnRole, IMU_NAMES, Layout, fix, range};
use crate::models::receiver::ranges::PseudorangeModel;
use crate::models::receiver::settings::RangeSettings;

/// The first of three rates and three specific forces.
pub(super) const IMU: usize = range::END;
/// Each is followed by its sd.
pub(super) const WHEEL: usize = IMU + 6;
pub(super) const HEADING: usize = WHEEL + 2;
/// What is assumed: no velocity to the side and down; at a stop, none at all and no turn; a height.
pub(super) const SIDESLIP: usize = HEADING + 2;
pub(super) const STOP: usize = SIDESLIP + 2;
pub(super) const SEA_LEVEL: usize = STOP + 4;

pub(super) fn declare(ranges: &RangeSettings, imu_units: [&str; 2], layout: &mut Layout) {
    fix::columns().for_each(|column| _ = layout.column(column));
    PseudorangeModel::declare_columns(ranges, layout);
    let imu = [0, 1, 2, 3, 4, 5].map(|k| {
        (IMU..WHEEL)
            .fold(Column::new(IMU_NAMES[k], ColumnRole::Driving).unit(imu_units[k / 3]), Column::needs)
    });
    let aids = [
        Column::observed("wheel_speed").unit("m/s").auxiliary(),
        Column::exact("sd_wheel_speed").unit("m/s"),
        Column::observed("heading").degrees().auxiliary(),
        Column::exact("sd_heading").unit("deg"),
    ];
    let assumed = |name: &str| Column::new(name, ColumnRole::Assumed);
    let stop = ["stop_vn", "stop_ve", "stop_vd", "stop_turn"].map(|name| assumed(name).group("stop"));
    let assumptions =
        ["sideslip", "bounce"].map(assumed).into_iter().chain(stop).chain([assumed("sea_level")]);
    imu.into_iter().chain(aids).chain(assumptions).for_each(|column| _ = layout.column(column));
}
