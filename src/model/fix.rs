//! The columns of a position fix, which the receivers' formats fill and the GNSS model reads.
//!
//! Each constant is the first of three columns. Three sds are followed by their covariances.

use crate::model::Column;

pub(crate) const GLOBAL: usize = 0;
/// East, north, up.
pub(crate) const LOCAL: usize = 3;
/// North, east, up.
pub(crate) const SD: usize = 6;
pub(crate) const COVARIANCE: usize = 9;
/// North, east, down.
pub(crate) const VELOCITY: usize = 12;
pub(crate) const VELOCITY_SD: usize = 15;

/// The two members of a triple that each of its covariances joins.
pub(crate) const PAIRS: [(usize, usize); 3] = [(0, 1), (0, 2), (1, 2)];

#[rustfmt::skip]
pub(crate) const NAMES: [&str; 21] = [
    "lat", "lon", "height",
    "east", "north", "up",
    "sd_north", "sd_east", "sd_up",
    "cov_north_east", "cov_north_up", "cov_east_up",
    "vn", "ve", "vd",
    "sd_vn", "sd_ve", "sd_vd",
    "cov_vn_ve", "cov_vn_vd", "cov_ve_vd",
];

/// The values of one fix, in the order of [`NAMES`], and then the heading of a receiver with two antennas.
pub(crate) type Fix = [Option<f64>; NAMES.len() + 1];
pub(crate) const HEADING: usize = NAMES.len();

pub(crate) fn columns() -> impl Iterator<Item = Column> {
    NAMES.iter().enumerate().map(|(i, name)| match i {
        0 => Column::observed(name).group("position").id("north").degrees().needs(1),
        1 => Column::observed(name).group("position").id("east").degrees().needs(0),
        2 => Column::observed(name).group("position").id("up").unit("m").needs(0),
        LOCAL..SD => Column::observed(name).unit("m").group("position"),
        VELOCITY..VELOCITY_SD => Column::observed(name).unit("m/s").group("velocity"),
        SD..VELOCITY => Column::exact(name).unit(if i < COVARIANCE { "m" } else { "m2" }),
        _ => Column::exact(name).unit(if i < VELOCITY_SD + 3 { "m/s" } else { "m2/s2" }),
    })
}
