//! What the station model carries from epoch to epoch beside its variables.
//!
//! Everything that the model learns is held here, so that the estimator can run a window of epochs again from
//! a copy. The field names are the stored format of checkpoints.

use serde::{Deserialize, Serialize};

use super::basis::BasisValue;
use super::interval::TypicalInterval;
use super::noise_estimator::NoiseEstimator;
use super::postseismic::Postseismic;
use crate::models::gnss::GnssInput;
use crate::models::receiver::frame::LevelFrame;

/// The state of one station. Arrays of three are in the order north, east, up.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct StationState {
    pub input: GnssInput,
    /// The frame at the first global fix, from which the horizontal coordinates are measured. It is `None` with
    /// local fixes, and before the first global fix.
    pub origin: Option<LevelFrame>,
    /// The time since the first epoch, which gives the phase of the seasonal terms.
    pub elapsed_seconds: f64,
    pub interval: TypicalInterval,
    /// The declared step that would explain a jump at this epoch, if there is one.
    pub declared_step: Option<RecentStep>,
    /// The position before the last update, if that update followed a covariance reset and so was a jump.
    pub position_before_jump: Option<[f64; 3]>,
    pub postseismic: Postseismic,
    pub noise: [NoiseEstimator; 3],
    /// The factors on the stated standard deviations of this epoch's fixes.
    pub sd_scales: [f64; 3],
    /// The value of each basis function at this epoch.
    pub basis: Vec<BasisValue>,
}

/// A step in the model file whose time has just passed.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(crate) struct RecentStep {
    /// The number of epochs, this one included, in which a jump is still attributed to the step.
    pub epochs_left: u8,
    /// Whether the step has a decay, and so is an earthquake whose afterslip has a basis function.
    pub has_decay: bool,
}

impl Clone for StationState {
    fn clone(&self) -> Self {
        Self { basis: self.basis.clone(), ..*self }
    }

    /// Reuses the allocation of `basis`, because the estimator copies the state several times in each epoch.
    fn clone_from(&mut self, other: &Self) {
        let mut basis = std::mem::take(&mut self.basis);
        basis.clone_from(&other.basis);
        *self = Self { basis, ..*other };
    }
}
