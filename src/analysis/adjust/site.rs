//! A network's points and lines, for tables and maps.

use std::sync::Arc;

use super::{AdjustedValue, Ellipse};
use crate::base::unit::AngleUnit;

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct SurveySite {
    pub points: Vec<SitePoint>,
    /// For the user's axes, in the user's order: the name, and which of ours it is.
    pub axes: [(&'static str, usize); 6],
    /// Whether each of our axes points against the user's.
    pub is_reversed: [bool; 6],
    pub unit: AngleUnit,
    /// The points of each observation, and then of each constraint. Its lines run from the first to the others.
    pub ends: Vec<[u32; 4]>,
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct SitePoint {
    pub id: Arc<str>,
    /// East, north, up, and a camera's attitude. One that was not adjusted has no sd.
    pub coordinates: [AdjustedValue; 6],
    pub is_fixed: [bool; 6],
    /// The sds with which it was weighted.
    pub weights: [Option<f64>; 6],
    pub ellipse: Option<Ellipse>,
}
