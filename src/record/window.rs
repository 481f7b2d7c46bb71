//! The part of a record that describes the window: the most recent epochs, in which the estimator searches
//! for slips and drift.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::Cause;
use crate::quality::Test;

/// The tests of the most recent epochs taken together, after outliers and slips have been corrected for.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Window {
    /// The number of epochs in the window. It grows to the configured length after a start or a reset.
    pub epochs: usize,
    /// The sum of the overall tests of those epochs. Its false-alarm probability is the setting `slip_alpha`.
    pub overall_test: Test,
    /// The minimal detectable slips, for a slip that began with the first epoch of the window.
    pub detectable: Vec<Detectable>,
}

/// The minimal detectable slip of one parameter or observation.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Detectable {
    /// The name of the parameter or the observation.
    pub id: Arc<str>,
    /// Whether the slip is a jump of a parameter or a bias of an observation.
    pub cause: Cause,
    /// The size of slip that the tests detect with their configured power, in the unit of the parameter or
    /// the observation. It is `None` if nothing in the window would show the slip.
    pub mds: Option<f64>,
}
