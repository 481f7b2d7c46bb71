//! The counts of a run.

use super::Diagnosis;
use crate::record::{Event, EventKind, Observation};

/// What one stream has seen so far.
#[derive(Debug, Clone, Default, PartialEq)]
#[non_exhaustive]
pub struct Summary {
    /// Epochs estimated.
    pub epochs: u64,
    /// Values tested.
    pub observations: u64,
    /// Of those, the ones that were left out.
    pub rejected: u64,
    /// Outlier events.
    pub outliers: u64,
    /// Slip events.
    pub slips: u64,
    /// The times that the overall test over the window was raised.
    pub drifts: u64,
    /// The times that a limit was.
    pub limits: u64,
    /// Reset events.
    pub resets: u64,
    /// Values that could not be used, and epochs that did not converge.
    pub refused: u64,
    /// Rows that were skipped for a wild time stamp.
    pub wild: u64,
    /// Rows that came after their epoch had closed.
    pub late: u64,
    /// Rows that came again, and were used once.
    pub repeated: u64,
    /// Rows of an IMU that had the values of the one before under a new time. They are used.
    pub stale: u64,
    /// Jumps of time, and pauses of an IMU or its fixes.
    pub gaps: u64,
    /// The weighted sum of squares of what was used, without what a model assumes of a car.
    pub sum_of_squares: f64,
    /// Its degrees of freedom.
    pub redundancy: u64,
    /// The observations whose stated noise does not fit the data.
    pub diagnoses: Vec<Diagnosis>,
}

impl Summary {
    /// Adds an epoch.
    pub(super) fn count(&mut self, observations: &[Observation], events: &[Event]) {
        self.epochs += 1;
        self.observations += observations.len() as u64;
        self.rejected += observations.iter().filter(|observation| observation.rejected).count() as u64;
        for event in events.iter().filter(|event| event.raised != Some(false)) {
            *match event.kind {
                EventKind::Outlier => &mut self.outliers,
                EventKind::Reset => &mut self.resets,
                EventKind::Slip => &mut self.slips,
                EventKind::Drift => &mut self.drifts,
                EventKind::Limit => &mut self.limits,
                EventKind::Gap => &mut self.gaps,
                EventKind::Aligned => continue,
                _ => &mut self.refused,
            } += 1;
        }
    }

    /// The sum of squares over the redundancy: near 1 if the stated noise fits.
    pub fn variance_factor(&self) -> Option<f64> {
        (self.redundancy > 0).then(|| self.sum_of_squares / self.redundancy as f64)
    }
}
