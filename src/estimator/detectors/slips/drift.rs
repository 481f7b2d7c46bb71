//! The drift alarm: the overall χ² test of all residuals in the window. It reports, and corrects nothing.

use crate::estimator::EstimatorConfig;
use crate::estimator::log::EpochLog;
use crate::quality::Test;

/// The overall test over the window, with the state of its alarm.
#[derive(Debug, Clone, Default)]
pub(crate) struct DriftMonitor {
    pub test: Test,
    /// While the alarm is raised, the epochs since the test last failed.
    pub epochs_since_failure: Option<usize>,
    pub consecutive_failures: u32,
}

impl DriftMonitor {
    /// Tests the window. Returns whether the alarm is raised, if that has changed.
    pub(super) fn update(
        &mut self,
        config: &EstimatorConfig,
        log: &EpochLog,
        is_slip_suspected: bool,
    ) -> Option<bool> {
        let (statistic, dof) =
            log.iter().fold((0.0, 0), |(sum, dof), it| (sum + it.fit.statistic, dof + it.fit.dof));
        if dof != self.test.dof {
            self.test.critical = (dof > 0).then(|| config.levels.overall(dof));
        }
        self.test.statistic = (dof > 0).then_some(statistic);
        self.test.dof = dof;
        let patience = if is_slip_suspected { config.reset_after } else { 0 };
        self.update_alarm(patience, config.window)
    }

    /// Raises the alarm once the test has failed more than `patience` times in a row. Clears it once the test has
    /// passed for a whole `window`, and the statistic is down to its mean plus one standard deviation.
    fn update_alarm(&mut self, patience: u32, window: usize) -> Option<bool> {
        let dof = self.test.dof as f64;
        let is_ordinary = self.test.statistic.is_some_and(|statistic| statistic <= dof + (2.0 * dof).sqrt());
        self.consecutive_failures =
            if self.test.failed() { self.consecutive_failures.saturating_add(1) } else { 0 };
        let was_raised = self.epochs_since_failure.is_some();
        self.epochs_since_failure = match self.epochs_since_failure {
            _ if self.test.failed() && (was_raised || self.consecutive_failures > patience) => Some(0),
            Some(epochs) if epochs < window || !is_ordinary => Some(epochs.saturating_add(1)),
            _ => None,
        };
        Some(self.epochs_since_failure.is_some()).filter(|&is_raised| is_raised != was_raised)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Returns the positions at which the alarm changes, for a test with 8 degrees of freedom and a window of 2.
    fn changes(statistics: &[f64], patience: u32) -> Vec<(usize, bool)> {
        let mut monitor = DriftMonitor::default();
        let mut update = |statistic: f64| {
            monitor.test = Test { statistic: Some(statistic), dof: 8, critical: Some(30.0) };
            monitor.update_alarm(patience, 2)
        };
        statistics.iter().enumerate().filter_map(|(k, &statistic)| Some((k, update(statistic)?))).collect()
    }

    #[test]
    fn the_alarm_clears_only_after_a_whole_window_has_passed() {
        assert_eq!(changes(&[8.0, 40.0, 8.0, 8.0, 8.0], 0), [(1, true), (4, false)]);
    }

    #[test]
    fn the_alarm_stays_while_the_statistic_is_high_though_passing() {
        assert_eq!(changes(&[40.0, 20.0, 20.0, 20.0, 20.0, 11.0], 0), [(0, true), (5, false)]);
    }

    #[test]
    fn the_alarm_waits_for_a_suspected_slip() {
        assert_eq!(changes(&[40.0, 40.0, 40.0], 2), [(2, true)]);
    }
}
