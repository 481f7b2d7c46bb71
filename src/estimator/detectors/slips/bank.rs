//! The bank of generalised likelihood ratio (GLR) tests: one for every hypothesis and every onset in the window.
//!
//! The bank runs beside the filter and does not change it. Each onset has a *slot* in a ring, which a new onset
//! takes over from the oldest. The [`matched_filters`](super::matched_filters) follow what a unit slip would do to
//! the residuals, and match the actual residuals against that.
//!
//! A *slip* is a lasting jump of variables or bias of a sensor, and its *onset* is the epoch in which it began.
//! Each *major* epoch (one that counts in the window of recent epochs) is a possible onset, and the latest has
//! *age* 1. A *target* is one dimension of a hypothesis: one variable that jumps, or one series of values that is
//! biased. A target's *signature* is the effect of its unit slip on the residuals. A test's *evidence* is its
//! statistic, with a bound on what the rejected values of each epoch contribute.

use std::sync::Arc;

use super::MIN_EVIDENCE_EPOCHS;
use super::catalog::SlipHypothesis;
use super::matched_filters::{FilterStep, MatchedFilters, RejectedValue};
use crate::estimator::branch::Branch;
use crate::estimator::context::{EpochContext, RunSettings};
use crate::estimator::log::{EpochLog, LoggedEpoch};
use crate::estimator::timeline::Timeline;
use crate::math::simd::vectorised;
use crate::math::stats::SlipTestFamily;
use crate::model::{Equation, Equations, SlipTarget, VariableTable};
use crate::quality::ALTERNATIVE_MARGIN;
use crate::record::Detectable;

/// The share of a critical value that the rejected values of one epoch may contribute. One epoch fewer than
/// [`MIN_EVIDENCE_EPOCHS`] then reaches only 90% of the critical value, so a short burst of outliers is no slip.
const MAX_REJECTED_SHARE: f64 = 0.9 / (MIN_EVIDENCE_EPOCHS - 1) as f64;

/// Two χ² statistics that differ by less than this count as equal: their likelihoods are within 0.5% of each other.
pub(super) const TIE: f64 = 0.01;

/// The test of one hypothesis, for all onsets.
#[derive(Debug, Clone)]
pub(super) struct GlrTest {
    pub hypothesis: SlipHypothesis,
    /// The critical value, which allows for the number of hypotheses and onsets that are tested.
    pub critical: f64,
    /// The non-centrality at which the test has the configured power.
    noncentrality: f64,
}

impl GlrTest {
    /// Returns the most that the rejected values of one epoch count for.
    pub(super) fn max_rejected_evidence(&self) -> f64 {
        MAX_REJECTED_SHARE * self.critical
    }
}

/// A hypothesis with a likely onset.
#[derive(Debug, Clone, Copy)]
pub(super) struct SlipCandidate {
    /// The position of the hypothesis among the bank's tests.
    pub test: usize,
    /// The age of the onset's epoch in the log.
    pub age: usize,
    /// The evidence minus the critical value.
    pub margin: f64,
    /// The margin with rejected values counted in full.
    pub full_margin: f64,
}

impl SlipCandidate {
    /// Returns the score by which candidates are ranked for confirmation.
    pub(super) fn priority(&self) -> f64 {
        if self.margin > 0.0 { self.full_margin } else { self.margin }
    }
}

/// One dimension that some hypothesis has. Hypotheses that overlap share its signature.
#[derive(Debug, Clone)]
struct BankTarget {
    target: SlipTarget,
    id: Arc<str>,
    /// The first test that has the target, and the target's position in that test.
    test: usize,
    position: usize,
}

/// The GLR tests of one stream.
#[derive(Debug, Clone, Default)]
pub(crate) struct GlrBank {
    pub(super) tests: Vec<GlrTest>,
    targets: Vec<BankTarget>,
    /// The column and the position among `targets` of each bias target, sorted.
    bias_targets: Vec<(usize, usize)>,
    /// The variable table in which the variables that jump were last looked up.
    resolved_for: Option<Arc<VariableTable>>,
    /// The signatures of the targets, and the sums of each of the tests.
    filters: MatchedFilters,
    /// The number of slots in the ring, which is the length of the window.
    slots: usize,
    /// The slot of the latest onset.
    latest_slot: usize,
    /// The number of slots in use.
    onsets: usize,
}

impl GlrBank {
    /// Returns the number of latest major epochs that are tested as onsets.
    pub(crate) fn onsets(&self) -> usize {
        self.onsets
    }

    /// Forgets all onsets.
    pub(in crate::estimator) fn clear(&mut self) {
        self.onsets = 0;
    }

    /// Exchanges the working memory with another bank's.
    pub(in crate::estimator) fn swap_workspace(&mut self, other: &mut Self) {
        std::mem::swap(&mut self.filters.workspace, &mut other.filters.workspace);
    }

    /// Replaces the hypotheses. Returns `true` if their targets have changed, in which case the tests begin anew.
    pub(super) fn set_hypotheses(
        &mut self,
        hypotheses: Vec<SlipHypothesis>,
        settings: RunSettings<'_>,
    ) -> bool {
        let tested = self.tests.iter().map(|test| &test.hypothesis.targets);
        if tested.eq(hypotheses.iter().map(|hypothesis| &hypothesis.targets)) {
            for (test, hypothesis) in self.tests.iter_mut().zip(hypotheses) {
                test.hypothesis = hypothesis;
            }
            return false;
        }
        let (config, count) = (settings.config, hypotheses.len());
        *self = Self { slots: config.window, ..Self::default() };
        let mut targets_of_tests = Vec::new();
        for (test, hypothesis) in hypotheses.into_iter().enumerate() {
            let mut positions = Vec::new();
            for (position, target) in hypothesis.targets.iter().enumerate() {
                positions.push(self.targets.iter().position(|known| known.target == *target).unwrap_or_else(
                    || {
                        let id = target.id(&config.columns.all);
                        self.targets.push(BankTarget { target: target.clone(), id, test, position });
                        self.targets.len() - 1
                    },
                ));
            }
            let ages = config.min_slip_epochs()..=self.slots;
            let family = SlipTestFamily { hypotheses: count, ages, dof: positions.len() };
            let (critical, noncentrality) = config.levels.slip(family, config.method.power);
            targets_of_tests.push(positions);
            self.tests.push(GlrTest { hypothesis, critical, noncentrality });
        }
        for (position, BankTarget { target, .. }) in self.targets.iter().enumerate() {
            if let SlipTarget::Bias(channel) = target {
                self.bias_targets.push((channel.column, position));
            }
        }
        self.bias_targets.sort_unstable();
        self.tests.shrink_to_fit();
        self.targets.shrink_to_fit();
        self.filters = MatchedFilters::new(self.targets.len(), targets_of_tests, self.slots);
        true
    }

    /// Updates the signatures and the sums with the epoch that the main branch has just run. A major epoch is also
    /// a new onset.
    pub(in crate::estimator) fn follow(&mut self, epoch: &EpochContext<'_>, timeline: &Timeline) {
        // The log may have been emptied before or after the step.
        self.onsets =
            self.onsets.min(timeline.log.major_epochs().saturating_sub(usize::from(epoch.is_major)));
        if self.tests.is_empty() || timeline.log.is_empty() || (!epoch.is_major && self.onsets == 0) {
            return;
        }
        let branch = &timeline.branch;
        if epoch.is_major {
            self.latest_slot = if self.latest_slot + 1 < self.slots { self.latest_slot + 1 } else { 0 };
            self.onsets += 1;
        }
        self.resolve_jumps(branch.state.nominal.variables.table());
        let has_rejected = branch.outcome.has_rejected();
        let step = FilterStep {
            motion: &branch.outcome.motion,
            update: &branch.outcome.update,
            new_slot: epoch.is_major.then_some(self.latest_slot),
            // Slips are proposed only in major epochs.
            is_evaluated: epoch.is_major || has_rejected,
        };
        self.filters
            .follow(&step, |equation| bias_target(&self.targets, &self.bias_targets, epoch, equation));
        if has_rejected {
            self.count_rejected_values(epoch, branch);
        }
    }

    /// Looks up the variables that jump, unless that has been done for this table.
    fn resolve_jumps(&mut self, table: &Arc<VariableTable>) {
        if self.resolved_for.as_ref().is_none_or(|resolved| !Arc::ptr_eq(resolved, table)) {
            self.filters
                .set_jump_indices(self.targets.iter().map(|it| it.target.jump_index(table)).collect());
            self.resolved_for = Some(table.clone());
        }
    }

    /// Counts the epoch's rejected values too, because a large slip first looks like a series of outliers.
    fn count_rejected_values(&mut self, epoch: &EpochContext<'_>, branch: &Branch) {
        let outcome = &branch.outcome;
        let mut postfit = Equations::default();
        let in_mode = EpochContext { mode: Some(outcome.mode), ..*epoch };
        if !in_mode.linearize(&branch.state.nominal, &mut postfit)
            || postfit.observations() != outcome.update.prefit.observations()
        {
            return;
        }
        let bias_of = |equation: &Equation| bias_target(&self.targets, &self.bias_targets, epoch, equation);
        let residual_of = branch.state.filter.residuals();
        let value = |index: usize| {
            let (equation, gradient) = postfit.get(index);
            let (residual, sd) = residual_of(equation, gradient)?;
            Some(RejectedValue { gradient, bias: bias_of(equation), residual, sd })
        };
        let is_evidence = |&index: &usize| {
            postfit.observations().contains(&index)
                && postfit.is_usable(index)
                && !epoch.is_stuck_beside_live(postfit.get(index).0.column)
        };
        let mut values = Vec::from_iter(outcome.rejected().filter(is_evidence).filter_map(value));
        // Sorting keeps the order of the columns from mattering.
        values.sort_by(|a, b| (a.residual / a.sd).abs().total_cmp(&(b.residual / b.sd).abs()));
        let direct_effects = self.filters.direct_effects(&postfit, bias_of);
        let max_evidence = self.tests.iter().map(GlrTest::max_rejected_evidence);
        self.filters.add_rejected(&values, &direct_effects, epoch.config().method.critical(1), max_evidence);
    }

    /// Returns whether every test passes at every onset, as in most epochs.
    pub(super) fn is_quiet(&self) -> bool {
        vectorised!(|cpu| {
            let mut is_quiet = true;
            for (test, sums) in self.tests.iter().zip(&self.filters.sums) {
                // The evidence is never more than the statistic.
                if sums.exceeds(cpu, test.critical) {
                    is_quiet &= !sums.evidence().any(|evidence| evidence > test.critical);
                }
            }
            is_quiet
        })
    }

    /// Returns the likeliest onset of a test, if it comes near enough to failing to be an alternative. Rejected
    /// values that are counted in full may speak for a second onset.
    pub(super) fn candidates(&self, test: usize) -> impl Iterator<Item = SlipCandidate> + use<> {
        let (sums, critical) = (&self.filters.sums[test], self.tests[test].critical);
        let near_failing = || {
            let slots =
                sums.evidence().enumerate().filter(|&(_, evidence)| evidence > critical - ALTERNATIVE_MARGIN);
            let candidates = slots.map(|(slot, evidence)| SlipCandidate {
                test,
                age: (self.latest_slot + self.slots - slot) % self.slots + 1,
                margin: evidence - critical,
                full_margin: sums.statistics()[slot] - critical,
            });
            candidates.filter(|candidate| candidate.age <= self.onsets)
        };
        // Of onsets that tie, the latest is the first at which the slip shows. The term in 1e-9 allows for rounding
        // in very large statistics.
        let best_by = |score: fn(&SlipCandidate) -> f64| {
            let best = near_failing().map(|candidate| score(&candidate)).reduce(f64::max)?;
            let tied = near_failing().filter(|candidate| score(candidate) >= best - TIE - 1e-9 * best.abs());
            tied.min_by_key(|candidate| candidate.age)
        };
        let first = best_by(|candidate| candidate.margin);
        let second =
            first.and_then(|first| best_by(SlipCandidate::priority).filter(|it| it.age != first.age));
        first.into_iter().chain(second)
    }

    /// Returns whether the hypothesis with these targets has a candidate.
    pub(super) fn has_candidate(&self, targets: &[SlipTarget]) -> bool {
        let test = self.tests.iter().position(|test| test.hypothesis.targets == targets);
        test.is_some_and(|test| self.candidates(test).next().is_some())
    }

    /// Writes each target's minimal detectable slip, √(λ/N), for the oldest onset. λ is the test's non-centrality,
    /// and N is the information on the target.
    pub(super) fn write_detectable(&self, log: &EpochLog, list: &mut Vec<Detectable>) {
        let is_current = |(listed, target): (&Detectable, &BankTarget)| Arc::ptr_eq(&listed.id, &target.id);
        if list.len() != self.targets.len() || !list.iter().zip(&self.targets).all(is_current) {
            let blank = |it: &BankTarget| Detectable {
                id: it.id.clone(),
                cause: self.tests[it.test].hypothesis.cause,
                mds: None,
            };
            *list = self.targets.iter().map(blank).collect();
        }
        let oldest_slot =
            self.latest_slot + 1 + if self.onsets > self.latest_slot + 1 { self.slots } else { 0 }
                - self.onsets;
        let shows_jumps = has_enough_evidence(log, |logged| logged.fit.is_tested());
        for (listed, &BankTarget { ref target, test, position, .. }) in list.iter_mut().zip(&self.targets) {
            let would_show = self.onsets >= MIN_EVIDENCE_EPOCHS
                && match target {
                    SlipTarget::Jump(_) => shows_jumps,
                    SlipTarget::Bias(channel) => has_enough_evidence(log, |logged| {
                        let column = channel.column;
                        logged
                            .rows
                            .iter()
                            .any(|row| row.get(column).is_some() && channel.contains(row, column))
                    }),
                };
            let information = || self.filters.sums[test].information(position, oldest_slot);
            let mds = would_show.then(|| (self.tests[test].noncentrality / information()).sqrt());
            listed.mds = mds.filter(|mds| mds.is_finite());
        }
    }
}

/// Returns whether enough of the logged epochs to make a slip are ones that would show it.
#[inline]
fn has_enough_evidence(log: &EpochLog, would_show: impl Fn(&LoggedEpoch) -> bool) -> bool {
    let mut count = 0;
    log.iter().any(|logged| {
        count += usize::from(would_show(logged));
        count == MIN_EVIDENCE_EPOCHS
    })
}

/// Returns the position among `targets` of the bias that would act on an equation, if there is one.
#[inline]
fn bias_target(
    targets: &[BankTarget],
    biases: &[(usize, usize)],
    epoch: &EpochContext<'_>,
    equation: &Equation,
) -> Option<usize> {
    let first = biases.partition_point(|&(column, _)| column < equation.column);
    let of_column = biases[first..].iter().take_while(|&&(column, _)| column == equation.column);
    of_column.map(|&(_, position)| position).find(|&position| match &targets[position].target {
        SlipTarget::Bias(channel) => channel.contains(&epoch.rows[equation.row], equation.column),
        SlipTarget::Jump(_) => false,
    })
}
