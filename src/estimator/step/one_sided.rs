//! Observations whose faults are one-sided: they make a value too large, as a reflection does to a range
//! (non-line-of-sight reception).
//!
//! Values that are too large are suspected first. But where many fail the test marginally, many more lie just
//! below it. To leave all of these out would let a wrong estimate reject whatever contradicts it. So there the
//! update uses a one-sided robust loss, which follows the smallest values: the cost of a residual is its square
//! while it is negative, and grows only linearly once it is positive. That cost has a single minimum.

use super::MeasurementUpdate;
use crate::estimator::branch::FilterState;
use crate::estimator::context::EpochContext;
use crate::quality::{IdentifiedFault, OutlierHypothesis, Test};

/// The thresholds for one-sided faults. They were chosen by experiment on ranges that were recorded in city
/// streets and under open sky.
struct OneSidedOptions {
    /// The number of epochs over which the share of marginal failures is averaged.
    memory_epochs: u32,
    /// A failure is marginal up to this multiple, above 1, of the critical value of the w-test.
    marginal_factor: f64,
    /// The share of marginal failures, from 0 to 1, above which the robust loss is used.
    frequent_share: f64,
    /// The share of marginal failures at which the robust loss has its full effect.
    full_effect_share: f64,
    /// Below `full_effect_share`, `knee_sds` is multiplied by this power of `full_effect_share` ÷ the current
    /// share.
    fade_exponent: i32,
    /// The residual, in standard deviations, at which the loss turns linear. It is the most that a value can pull.
    knee_sds: f64,
    /// The iterations of reweighted least squares.
    reweightings: usize,
    /// A value that is too small is blamed first only if its w-statistic is this many times larger.
    small_value_factor: f64,
    /// While this many one-sided values are in use, or a third of them, those that are too large are taken for
    /// faults of their own, and not for signs of a wrong estimate.
    enough_values: usize,
}

const OPTIONS: OneSidedOptions = OneSidedOptions {
    memory_epochs: 30,
    marginal_factor: 2.5,
    frequent_share: 0.025,
    full_effect_share: 0.05,
    fade_exponent: 5,
    knee_sds: 0.1,
    reweightings: 4,
    small_value_factor: 1.5,
    enough_values: 5,
};

/// Tracks how frequent one-sided faults are.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct OneSidedMonitor {
    /// The running mean of the share of one-sided values that fail their test marginally.
    pub marginal_share: f64,
    /// The number of epochs in that mean.
    pub epochs: u32,
}

impl OneSidedMonitor {
    /// Adds an epoch in which `marginal` of `total` one-sided values failed marginally.
    pub(super) fn observe(&mut self, marginal: usize, total: usize) {
        self.epochs = OPTIONS.memory_epochs.min(self.epochs.saturating_add(1));
        self.marginal_share +=
            (marginal as f64 / total as f64 - self.marginal_share) / f64::from(self.epochs);
    }

    pub(in crate::estimator) fn are_faults_frequent(&self) -> bool {
        self.marginal_share > OPTIONS.frequent_share
    }

    /// Estimates how many of the values in use are too large all the same: as many as fail marginally.
    pub(in crate::estimator) fn undetected_faults(
        &self,
        epoch: &EpochContext<'_>,
        update: &MeasurementUpdate,
    ) -> usize {
        if !self.are_faults_frequent() {
            return 0;
        }
        (self.marginal_share * equations(epoch, update).count() as f64) as usize
    }

    /// Returns the residual, in standard deviations, at which the robust loss turns linear.
    fn knee(&self) -> f64 {
        OPTIONS.knee_sds
            * (OPTIONS.full_effect_share / self.marginal_share).max(1.0).powi(OPTIONS.fade_exponent)
    }
}

pub(super) fn is_one_sided(epoch: &EpochContext<'_>, update: &MeasurementUpdate, index: usize) -> bool {
    epoch.column(update.prefit.get(index).0.column).is_one_sided
}

/// Returns the indices of the epoch's one-sided equations.
pub(super) fn equations<'a>(
    epoch: &'a EpochContext<'_>,
    update: &'a MeasurementUpdate,
) -> impl Iterator<Item = usize> + 'a {
    let count = if epoch.config().columns.has_one_sided { update.used.len() } else { 0 };
    (0..count).filter(|&index| is_one_sided(epoch, update, index))
}

/// Returns whether a failed χ² test with one degree of freedom failed only marginally.
pub(super) fn is_marginal(test: &Test) -> bool {
    test.statistic
        < test.critical.map(|critical| OPTIONS.marginal_factor * OPTIONS.marginal_factor * critical)
}

/// Returns whether enough one-sided values are in use for the rejected ones not to speak against the estimate.
pub(super) fn are_enough_used(epoch: &EpochContext<'_>, update: &MeasurementUpdate) -> bool {
    let used = equations(epoch, update).filter(|&index| update.used[index]).count();
    used >= OPTIONS.enough_values || 3 * used >= equations(epoch, update).count()
}

/// Returns the fault to leave out, given the one that the `two_sided` tests identified. A one-sided value that
/// is significantly too large is blamed before a value that is too small, and even if the overall test passes.
pub(super) fn prefer_too_large(
    epoch: &EpochContext<'_>,
    update: &MeasurementUpdate,
    two_sided: Option<IdentifiedFault>,
) -> Option<IdentifiedFault> {
    let critical = epoch.config().method.critical(1);
    let statistics = equations(epoch, update).filter_map(|index| Some((index, update.whitened.w(index)?)));
    let too_large = statistics.filter(|&(_, w)| w > 0.0 && w * w > critical);
    let Some((largest, w)) = too_large.max_by(|a, b| a.1.total_cmp(&b.1)) else { return two_sided };
    let stands = |fault: &IdentifiedFault| match fault.hypothesis {
        OutlierHypothesis::Single(other) if other != largest && is_one_sided(epoch, update, other) => {
            fault.test.statistic > Some((OPTIONS.small_value_factor * w).powi(2))
        }
        _ => true,
    };
    two_sided.filter(stands).or_else(|| {
        Some(IdentifiedFault {
            hypothesis: OutlierHypothesis::Single(largest),
            test: Test { statistic: Some(w * w), dof: 1, critical: Some(critical) },
            alternatives: Vec::new(),
            is_positive: true,
        })
    })
}

/// Solves the epoch with the robust loss, by reweighted least squares. The variance of a value with a positive
/// residual of r standard deviations is multiplied by √(1 + (r/knee)²). Returns `false` if there is no solution.
pub(super) fn solve_robustly(
    epoch: &EpochContext<'_>,
    predicted: &FilterState,
    update: &mut MeasurementUpdate,
) -> bool {
    let knee = predicted.one_sided.knee();
    let stated_sds = Vec::from_iter(equations(epoch, update).map(|index| (index, update.prefit.sd(index))));
    let mut is_solved = update.solve(epoch, &predicted.nominal, &predicted.filter);
    for _ in 0..OPTIONS.reweightings {
        for &(index, sd) in stated_sds.iter().filter(|&&(index, _)| is_solved && update.used[index]) {
            // The residual after the update is R S⁻¹ v.
            let excess = (update.prefit.sd(index).powi(2) * update.whitened.score(index) / sd).max(0.0);
            update.prefit.set_sd(index, sd * (excess / knee).hypot(1.0).sqrt());
        }
        is_solved = update.solve(epoch, &predicted.nominal, &predicted.filter);
    }
    is_solved
}

#[cfg(test)]
mod tests {
    use super::*;

    fn monitor_after(epochs: impl IntoIterator<Item = (usize, usize)>) -> OneSidedMonitor {
        let mut monitor = OneSidedMonitor::default();
        for (marginal, total) in epochs {
            monitor.observe(marginal, total);
        }
        monitor
    }

    #[test]
    fn one_failure_in_a_long_clean_stream_is_not_frequent() {
        assert!(!monitor_after([(0, 10); 40].into_iter().chain([(1, 10)])).are_faults_frequent());
    }

    #[test]
    fn a_failure_in_every_epoch_gives_the_loss_its_full_effect() {
        let monitor = monitor_after([(1, 10); 40]);
        assert!(monitor.are_faults_frequent());
        assert_eq!(monitor.knee(), OPTIONS.knee_sds);
    }

    #[test]
    fn a_gross_failure_is_not_marginal() {
        let test = |w: f64| Test { statistic: Some(w * w), dof: 1, critical: Some(9.0) };
        assert!(is_marginal(&test(7.0)));
        assert!(!is_marginal(&test(8.0)));
    }
}
