//! The counts of one stream, and what its residuals say about the stated noise.

use std::sync::Arc;

use super::{Event, EventKind, Observation};

/// What one stream has seen so far. Its `Display` is a few lines for people.
#[derive(Debug, Clone, Default, PartialEq)]
#[non_exhaustive]
pub struct Summary {
    /// The number of records.
    pub epochs: u64,
    /// The number of values that were tested.
    pub observations: u64,
    /// The number of tested values that were left out.
    pub rejected: u64,
    /// The number of outlier events.
    pub outliers: u64,
    /// The number of slip events.
    pub slips: u64,
    /// The number of times that the drift alarm was raised.
    pub drifts: u64,
    /// The number of times that the alarm of a limit was raised.
    pub limits: u64,
    /// The number of reset events.
    pub resets: u64,
    /// The number of values that could not be used, plus the number of epochs that did not converge.
    pub refused: u64,
    /// The number of readings that were left out without an event of their own: pseudoranges before the first
    /// position, wheel speeds and headings before the alignment, the rows of an IMU that is frozen or implausible,
    /// and fixes that only repeat the previous one.
    pub unused: u64,
    /// The number of rows that were skipped because their time lay far ahead of the rows around them.
    pub wild: u64,
    /// The number of rows that came after their epoch had closed.
    pub late: u64,
    /// The number of rows that came again, and were used only once.
    pub repeated: u64,
    /// The number of rows of a control input that had the values of the row before under a new time. They are used.
    pub stale: u64,
    /// The number of jumps in time, and of pauses of a sensor.
    pub gaps: u64,
    /// The weighted sum of the squared residuals that were used, without those of pseudo-observations.
    pub sum_of_squares: f64,
    /// The degrees of freedom of that sum.
    pub redundancy: u64,
    /// The observations whose stated noise does not fit the data.
    pub diagnoses: Vec<Diagnosis>,
    /// What the model has learnt about its noise by the latest epoch, as phrases for people.
    pub learnt_noise: Vec<String>,
}

/// A sign that the noise stated for an observation, or the process noise, does not fit the data.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Diagnosis {
    /// The name of the observation.
    pub id: Arc<str>,
    /// The spread of its residuals divided by the spread that the model expects, if that is clearly not 1.
    pub scale: Option<f64>,
    /// The correlation of each residual with the next, if that is clearly not 0.
    pub correlation: Option<f64>,
}

impl Summary {
    /// Counts one record, with the events that its estimator raised.
    pub(crate) fn add_epoch(&mut self, observations: &[Observation], events: &[Event]) {
        let add = |count: &mut u64, more: usize| *count = count.saturating_add(more as u64);
        add(&mut self.epochs, 1);
        add(&mut self.observations, observations.len());
        add(&mut self.rejected, observations.iter().filter(|observation| observation.rejected).count());
        for event in events.iter().filter(|event| event.raised != Some(false)) {
            let count = match event.kind {
                EventKind::Outlier => &mut self.outliers,
                EventKind::Reset => &mut self.resets,
                EventKind::Slip => &mut self.slips,
                EventKind::Drift => &mut self.drifts,
                EventKind::Limit => &mut self.limits,
                EventKind::Gap => &mut self.gaps,
                EventKind::Aligned => continue,
                _ => &mut self.refused,
            };
            add(count, 1);
        }
    }

    /// Returns the sum of squares divided by the redundancy, which is near 1 if the stated noise fits.
    pub fn variance_factor(&self) -> Option<f64> {
        (self.redundancy > 0).then(|| self.sum_of_squares / self.redundancy as f64)
    }

    /// Says how the stated noise fails to fit, if it clearly does.
    pub(crate) fn misfit(&self) -> Option<&'static str> {
        let factor = self.variance_factor()?;
        // The factor must be off by more than two, and by more than four of its own standard deviations.
        let factor_sd = (2.0 / self.redundancy as f64).sqrt();
        let is_off = factor.ln().abs() > (4.0 * factor_sd).max(2.0_f64.ln());
        if !self.diagnoses.is_empty() {
            Some("the stated noise does not fit the data")
        } else if is_off && factor > 1.0 {
            Some("the residuals are too large for the stated noise, or faults were used")
        } else {
            (is_off && self.redundancy >= 10).then_some("the residuals are too small for the stated noise")
        }
    }
}
