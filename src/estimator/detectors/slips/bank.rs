//! The bank of generalised likelihood ratio (GLR) tests: one for every hypothesis and every onset in the window.
//!
//! The bank runs beside the filter and does not change it. Each onset has a *slot* in a ring, which a new onset
//! takes over from the oldest. The [`search`](super::search) follows what a unit slip would do to the residuals, and
//! matches the actual residuals against that.
//!
//! A *slip* is a lasting jump of variables or bias of a sensor, and its *onset* is the epoch in which it began.
//! Each *major* epoch (one that counts in the window of recent epochs) is a possible onset, and the latest has
//! *age* 1. A *target* is one dimension of a hypothesis: one variable that jumps, or one series of values that is
//! biased. A target's *signature* is the effect of its unit slip on the residuals. A test's *evidence* is its
//! statistic, with a bound on what the rejected values of each epoch contribute.

use std::sync::Arc;

use super::MIN_EVIDENCE_EPOCHS;
use super::catalog::SlipHypothesis;
use super::rejected::RejectedValues;
use super::search::{FilterStep, MAX_REJECTED_SHARE, Search, SearchedTest};
use super::trial::Trials;
use crate::estimator::context::{EpochContext, RunSettings};
use crate::estimator::log::{EpochLog, LoggedEpoch};
use crate::estimator::timeline::Timeline;
use crate::math::stats::SlipTestFamily;
use crate::model::{Equation, Row, SlipTarget, VariableTable};
use crate::record::{Cause, Detectable, LazyWindow};

/// Two χ² statistics that differ by less than this count as equal: their likelihoods are within 0.5% of each other.
pub(super) const TIE: f64 = 0.01;

/// The test of one hypothesis, for all onsets.
#[derive(Debug, Clone)]
pub(super) struct GlrTest {
    pub hypothesis: SlipHypothesis,
    /// The critical value, which allows for the number of hypotheses and onsets that are tested.
    pub critical: f64,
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
    /// For each target, the index of the variable that jumps, in that table.
    jump_indices: Arc<[Option<usize>]>,
    search: Search,
    /// The reruns of recent candidates, which are forgotten together with their onsets.
    pub(super) trials: Trials,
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
        self.trials = Trials::default();
    }

    /// Exchanges the working memory with another bank's.
    pub(in crate::estimator) fn swap_workspace(&mut self, other: &mut Self) {
        if let (Search::Exhaustive(own), Search::Exhaustive(other)) = (&mut self.search, &mut other.search) {
            std::mem::swap(&mut own.workspace, &mut other.workspace);
        }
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
        let mut searched = Vec::new();
        for hypothesis in hypotheses {
            let mut positions = Vec::new();
            for target in &hypothesis.targets {
                positions.push(self.targets.iter().position(|known| known.target == *target).unwrap_or_else(
                    || {
                        let id = target.id(&config.columns.all);
                        self.targets.push(BankTarget { target: target.clone(), id });
                        self.targets.len() - 1
                    },
                ));
            }
            let ages = config.min_slip_epochs()..=self.slots;
            let family = SlipTestFamily { hypotheses: count, ages, dof: positions.len() };
            let (critical, noncentrality) = config.levels.slip(family, config.method.power);
            searched.push(SearchedTest { targets: positions, critical, noncentrality });
            self.tests.push(GlrTest { hypothesis, critical });
        }
        for (position, BankTarget { target, .. }) in self.targets.iter().enumerate() {
            if let SlipTarget::Bias(channel) = target {
                self.bias_targets.push((channel.column, position));
            }
        }
        self.bias_targets.sort_unstable();
        self.tests.shrink_to_fit();
        self.targets.shrink_to_fit();
        self.search = Search::new(self.targets.len(), searched, self.slots);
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
            self.trials.grow_older(self.onsets);
        }
        self.resolve_jumps(branch.state.nominal.variables.table());
        let bias_of = |equation: &Equation| bias_target(&self.targets, &self.bias_targets, epoch, equation);
        let rejected = match branch.outcome.has_rejected() {
            true => RejectedValues::of(epoch, branch, &self.jump_indices, bias_of),
            false => None,
        };
        let step = FilterStep {
            motion: &branch.outcome.motion,
            update: &branch.outcome.update,
            rejected: rejected.as_ref(),
            jump_indices: &self.jump_indices,
            new_slot: epoch.is_major.then_some(self.latest_slot),
            onsets: self.onsets,
        };
        self.search.follow(&step, bias_of);
    }

    /// Looks up the variables that jump, unless that has been done for this table.
    fn resolve_jumps(&mut self, table: &Arc<VariableTable>) {
        if self.resolved_for.as_ref().is_none_or(|resolved| !Arc::ptr_eq(resolved, table)) {
            self.jump_indices = self.targets.iter().map(|it| it.target.jump_index(table)).collect();
            self.resolved_for = Some(table.clone());
        }
    }

    /// Returns whether every test passes at every onset, as in most epochs.
    pub(super) fn is_quiet(&self) -> bool {
        self.search.is_quiet()
    }

    /// Returns the likeliest onset of a test, if it comes near enough to failing to be an alternative. Rejected
    /// values that are counted in full may speak for a second onset.
    pub(super) fn candidates(&self, test: usize) -> impl Iterator<Item = SlipCandidate> + use<> {
        let (outcomes, critical) = (self.search.near_failing(test), self.tests[test].critical);
        let near_failing = || {
            let candidates = outcomes.iter().map(|outcome| SlipCandidate {
                test,
                age: (self.latest_slot + self.slots - outcome.slot) % self.slots + 1,
                margin: outcome.evidence - critical,
                full_margin: outcome.statistic - critical,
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
    pub(super) fn write_detectable(&mut self, log: &EpochLog, window: &mut LazyWindow) {
        let list = &mut window.overwrite().detectable;
        let is_current = |(listed, target): (&Detectable, &BankTarget)| Arc::ptr_eq(&listed.id, &target.id);
        if list.len() != self.targets.len() || !list.iter().zip(&self.targets).all(is_current) {
            let blank = |it: &BankTarget| {
                let cause = if matches!(it.target, SlipTarget::Jump(_)) { Cause::Jump } else { Cause::Bias };
                Detectable { id: it.id.clone(), cause, mds: None }
            };
            *list = self.targets.iter().map(blank).collect();
        }
        if self.onsets < MIN_EVIDENCE_EPOCHS {
            return list.iter_mut().for_each(|listed| listed.mds = None);
        }
        match &self.search {
            Search::Exhaustive(filters) => {
                let wrapped = if self.onsets > self.latest_slot + 1 { self.slots } else { 0 };
                filters.write_detectable(self.latest_slot + 1 + wrapped - self.onsets, list);
            }
            // These figures are placeholders until the window is read.
            Search::Screened(_) => list.iter_mut().for_each(|listed| listed.mds = Some(f64::INFINITY)),
        }

        // A slip that too few epochs would show has no figure.
        if !has_enough_evidence(log, |logged| logged.fit.is_tested()) {
            list.iter_mut().filter(|listed| listed.cause == Cause::Jump).for_each(|listed| listed.mds = None);
        }
        for &(column, position) in &self.bias_targets {
            let SlipTarget::Bias(channel) = &self.targets[position].target else { continue };
            let has_value = |row: &Row| row.get(column).is_some() && channel.contains(row, column);
            if !has_enough_evidence(log, |logged| logged.rows.iter().any(has_value)) {
                list[position].mds = None;
            }
        }
        if let Search::Screened(search) = &mut self.search {
            window.defer(search.defer_detectable());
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
#[inline(always)]
fn bias_target(
    targets: &[BankTarget],
    biases: &[(usize, usize)],
    epoch: &EpochContext<'_>,
    equation: &Equation,
) -> Option<usize> {
    if biases.is_empty() {
        return None;
    }
    let first = biases.partition_point(|&(column, _)| column < equation.column);
    let of_column = biases[first..].iter().take_while(|&&(column, _)| column == equation.column);
    let acts =
        |&position: &usize| targets[position].target.is_bias_of(&epoch.rows[equation.row], equation.column);
    of_column.map(|&(_, position)| position).find(acts)
}
