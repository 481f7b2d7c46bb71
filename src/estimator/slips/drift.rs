//! The overall test over the window.

use super::history::History;
use crate::estimator::epoch::Epoch;
use crate::persist::codec::stored;
use crate::quality::Test;
use crate::record::{Event, EventKind};

#[derive(Debug, Default)]
pub(super) struct Drift {
    pub test: Test,
    /// While it is raised, the epochs since the test last failed.
    calm: Option<usize>,
    /// The epochs in a row in which it has failed.
    failures: u32,
}
stored!(Drift { test, calm, failures });

impl Drift {
    /// It is raised when the test fails, unless a slip is `suspected`, for which it waits a while. It is
    /// cleared when the test has passed for a whole window, and the statistic is down to its mean plus one sd.
    pub(super) fn judge(&mut self, epoch: &Epoch<'_>, history: &History, suspected: bool) -> Option<Event> {
        let outcomes = history.epochs.iter().map(|kept| &kept.outcome);
        let (statistic, dof) =
            outcomes.fold((0.0, 0), |(sum, dof), outcome| (sum + outcome.statistic, dof + outcome.dof));
        if dof != self.test.dof {
            self.test.critical = (dof > 0).then(|| epoch.setup.levels.overall(dof));
        }
        (self.test.statistic, self.test.dof) = ((dof > 0).then_some(statistic), dof);
        let is_usual = dof > 0 && statistic <= dof as f64 + (2.0 * dof as f64).sqrt();
        self.failures = if self.test.failed() { self.failures.saturating_add(1) } else { 0 };
        let waits = suspected && self.failures <= epoch.setup.reset_after;
        let was_raised = self.calm.is_some();
        self.calm = match self.calm {
            _ if self.test.failed() && (was_raised || !waits) => Some(0),
            Some(calm) if calm < epoch.setup.window || !is_usual => Some(calm.saturating_add(1)),
            _ => None,
        };
        let raised = Some(self.calm.is_some()).filter(|&raised| raised != was_raised)?;
        let message = if raised {
            format!(
                "drift: the residuals of the last {} epochs are {:.1} times as large as expected; something drifts, or the stated noise is too small",
                history.majors,
                (statistic / dof as f64).sqrt()
            )
        } else {
            "drift cleared: the residuals are of the expected size again".into()
        };
        let mut event = Event::at(&epoch.rows[0], EventKind::Drift, "window".into(), message);
        (event.raised, event.statistic, event.critical) =
            (Some(raised), self.test.statistic, self.test.critical);
        Some(event)
    }
}
