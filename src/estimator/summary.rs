//! The counts of a run.

use std::fmt;

use super::Diagnosis;
use crate::base::number_text::counted;
use crate::persist::codec::stored;
use crate::record::{Event, EventKind, Observation};

/// What one stream has seen so far. Its `Display` is a few lines for people.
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
stored! {
    Summary { epochs, observations, rejected, outliers, slips, drifts, limits, resets, refused, wild, late,
    repeated, stale, gaps, sum_of_squares, redundancy } except { diagnoses }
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

    /// How the stated noise clearly fails to fit, if it does.
    pub(crate) fn misfit(&self) -> Option<&'static str> {
        let factor = self.variance_factor()?;
        // The factor's own sd is √(2/redundancy).
        let strays = factor.ln().abs() > (4.0 * (2.0 / self.redundancy as f64).sqrt()).max(2.0_f64.ln());
        if !self.diagnoses.is_empty() {
            Some("the stated noise does not fit the data")
        } else if strays && factor > 1.0 {
            Some("the residuals are too large for the stated noise, or faults were used")
        } else {
            (strays && self.redundancy >= 10).then_some("the residuals are too small for the stated noise")
        }
    }
}

impl fmt::Display for Summary {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(
            out,
            "{}, {}, {} rejected ({:.2} %), {}, {}, {}",
            counted(self.epochs, "epoch"),
            counted(self.observations, "observation"),
            self.rejected,
            100.0 * self.rejected as f64 / self.observations.max(1) as f64,
            counted(self.outliers, "outlier event"),
            counted(self.slips, "slip"),
            counted(self.resets, "reset"),
        )?;
        let troubles = [
            (self.limits, "limit alarm"),
            (self.drifts, "drift alarm"),
            (self.refused, "refused value"),
            (self.wild, "wild time stamp"),
            (self.late, "late row"),
            (self.repeated, "repeated row"),
            (self.stale, "repeated IMU reading"),
            (self.gaps, "time gap"),
        ];
        let troubles = Vec::from_iter(troubles.iter().filter(|it| it.0 > 0).map(|it| counted(it.0, it.1)));
        if !troubles.is_empty() {
            writeln!(out, "{}", troubles.join(", "))?;
        }
        if let Some(factor) = self.variance_factor() {
            let factor =
                if (1e-3..1e5).contains(&factor) { format!("{factor:.3}") } else { format!("{factor:.2e}") };
            let misfit = self.misfit().map(|misfit| format!("; {misfit}")).unwrap_or_default();
            let colon = if self.diagnoses.is_empty() { "" } else { ":" };
            writeln!(out, "variance factor {factor}, redundancy {}{misfit}{colon}", self.redundancy)?;
        }
        self.diagnoses.iter().take(20).try_for_each(|diagnosis| writeln!(out, "  {diagnosis}"))
    }
}
