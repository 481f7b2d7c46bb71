//! What the tests over the window say of an epoch.

use std::sync::Arc;

use serde::Serialize;

use super::Cause;
use crate::quality::Test;

/// The latest epochs taken together, after adaptation.
#[derive(Debug, Clone, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Window {
    /// The epochs in it. It fills up after a start or a reset.
    pub epochs: usize,
    /// The sum of their overall tests, with a size of `slip_alpha`.
    pub overall_test: Test,
    /// What a slip that began with the first of them must come to, to be found by now.
    pub detectable: Vec<Detectable>,
}

/// The minimal detectable slip of one parameter or observation.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Detectable {
    /// The parameter or observation.
    pub id: Arc<str>,
    /// Which of the two it is.
    pub cause: Cause,
    /// The size that is found with the tests' power; `None` if nothing in the window would show it.
    pub mds: Option<f64>,
}
