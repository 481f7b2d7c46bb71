//! The points and lines of an adjusted or planned network.
//!
//! An adjustment or a design of a network carries a [`SurveySite`], from which the coordinate tables and
//! the map of the HTML report are drawn.

use std::sync::Arc;

use super::{AdjustedValue, Ellipse};
use crate::base::unit::AngleUnit;

/// The geometry of a network. Coordinates are along the internal axes east, north and up.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct SurveySite {
    pub points: Vec<SitePoint>,
    /// The user's axes in the user's order, each as its name and the index of the internal axis.
    pub axes: [(&'static str, usize); 6],
    /// For each internal axis, whether the user's axis points the opposite way.
    pub is_reversed: [bool; 6],
    /// The unit of all angles.
    pub unit: AngleUnit,
    /// The point indices of each observation, and then of each constraint. A map draws a line from the
    /// first point to each of the others; unused entries repeat the first.
    pub ends: Vec<[u32; 4]>,
}

/// One point of a [`SurveySite`]. Its arrays hold east, north, up, and a camera's omega, phi and kappa.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct SitePoint {
    pub id: Arc<str>,
    /// The coordinates. One that was not adjusted has its given value, and no standard deviation.
    pub coordinates: [AdjustedValue; 6],
    pub is_fixed: [bool; 6],
    /// The prior standard deviation of each coordinate that was weighted.
    pub weights: [Option<f64>; 6],
    /// The error ellipse, if the horizontal position was adjusted.
    pub ellipse: Option<Ellipse>,
}
