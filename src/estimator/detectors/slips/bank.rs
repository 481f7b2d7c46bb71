//! The bank of generalised likelihood ratio (GLR) tests: one for every hypothesis and every onset in the window.
//!
//! The bank runs beside the filter and does not change it. Each onset has a *slot* in a ring, which a new onset
//! takes over from the oldest. [`signatures`](super::signatures) follows what a unit slip would do to the
//! residuals, and [`sums`](super::sums) matches the actual residuals against that.
//!
//! A *slip* is a lasting jump of variables or bias of a sensor, and its *onset* is the epoch in which it began.
//! Each *major* epoch (one that counts in the window of recent epochs) is a possible onset, and the latest has
//! *age* 1. A *target* is one dimension of a hypothesis: one variable that jumps, or one series of values that is
//! biased. A target's *signature* is the effect of its unit slip on the residuals. A test's *evidence* is its
//! statistic, with a bound on what the rejected values of each epoch contribute.

use std::sync::Arc;

use bytemuck::cast_slice_mut;

use super::MIN_EVIDENCE_EPOCHS;
use super::catalog::SlipHypothesis;
use super::signatures::{FaultSignatures, SignatureStep};
use super::sums::{GlrSums, RejectedValue, WhitenedInnovations};
use crate::estimator::branch::Branch;
use crate::estimator::context::{EpochContext, RunSettings};
use crate::estimator::log::{EpochLog, LoggedEpoch};
use crate::estimator::timeline::Timeline;
use crate::math::simd::{LANES, Lanes};
use crate::math::stats::SlipTestFamily;
use crate::model::{Equation, Equations, SlipTarget, VariableTable};
use crate::quality::ALTERNATIVE_MARGIN;
use crate::record::Detectable;

/// The share of a critical value that the rejected values of one epoch may contribute. One epoch fewer than
/// [`MIN_EVIDENCE_EPOCHS`] then reaches only 90% of the critical value, so a short burst of outliers is no slip.
const MAX_REJECTED_SHARE: f64 = 0.9 / (MIN_EVIDENCE_EPOCHS - 1) as f64;

/// Two χ² statistics that differ by less than this count as equal: their likelihoods are within 0.5% of each other.
pub(super) const TIE: f64 = 0.01;

/// A signature below this share of the slip's direct effect is rounding error, and explains no rejected value.
const NEGLIGIBLE_SIGNATURE: f64 = 1e-12;

/// The test of one hypothesis, for all onsets.
#[derive(Debug, Clone)]
pub(super) struct GlrTest {
    pub hypothesis: SlipHypothesis,
    /// The critical value, which allows for the number of hypotheses and onsets that are tested.
    pub critical: f64,
    /// The non-centrality at which the test has the configured power.
    noncentrality: f64,
    sums: GlrSums,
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
    /// The positions of the bias targets among `targets`.
    bias_targets: Vec<usize>,
    /// For each target, the index of the variable that jumps, in the table `resolved_for`.
    jump_indices: Vec<Option<usize>>,
    /// The variable table in which `jump_indices` were looked up.
    resolved_for: Option<Arc<VariableTable>>,
    signatures: FaultSignatures,
    /// The number of slots in the ring, which is the length of the window.
    slots: usize,
    /// The slot of the latest onset.
    latest_slot: usize,
    /// The number of slots in use.
    onsets: usize,
    /// The whitened residuals of the current epoch.
    residuals: Vec<f64>,
    workspace: Vec<Lanes>,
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
        std::mem::swap(&mut self.workspace, &mut other.workspace);
        std::mem::swap(&mut self.signatures.workspace, &mut other.signatures.workspace);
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
            let sums = GlrSums::new(positions.into_iter(), self.slots);
            self.tests.push(GlrTest { hypothesis, critical, noncentrality, sums });
        }
        let is_bias = |&position: &usize| matches!(self.targets[position].target, SlipTarget::Bias(_));
        self.bias_targets = (0..self.targets.len()).filter(is_bias).collect();
        self.signatures = FaultSignatures::new(self.targets.len(), self.slots);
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
            self.latest_slot = (self.latest_slot + 1) % self.slots;
            self.onsets += 1;
            for test in &mut self.tests {
                test.sums.begin(self.latest_slot);
            }
        }
        self.resolve_jumps(branch.state.nominal.variables.table());
        let step = SignatureStep {
            motion: &branch.outcome.motion,
            update: &branch.outcome.update,
            new_slot: epoch.is_major.then_some(self.latest_slot),
            jump_indices: &self.jump_indices,
        };
        let width = self.signatures.width();
        let bias_of = |equation: &Equation| bias_target(&self.targets, &self.bias_targets, epoch, equation);
        let signatures = self.signatures.follow(&step, bias_of);
        self.residuals.clear();
        self.residuals.extend(branch.outcome.update.whitened.residuals());
        let innovations = WhitenedInnovations { values: &self.residuals, signatures, width };
        for test in &mut self.tests {
            test.sums.add(innovations, &mut self.workspace);
        }
        if branch.outcome.has_rejected() {
            self.count_rejected_values(epoch, branch);
        }
    }

    /// Looks up the variables that jump, unless that has been done for this table.
    fn resolve_jumps(&mut self, table: &Arc<VariableTable>) {
        if self.resolved_for.as_ref().is_none_or(|resolved| !Arc::ptr_eq(resolved, table)) {
            self.jump_indices = self.targets.iter().map(|it| it.target.jump_index(table)).collect();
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
        let floors = Vec::from_iter((0..self.targets.len()).map(|position| {
            NEGLIGIBLE_SIGNATURE
                * direct_effect(&postfit, self.jump_indices[position], |it| bias_of(it) == Some(position))
        }));
        let residual_of = branch.state.filter.residuals();
        let standardized = |index: usize| {
            let (equation, gradient) = postfit.get(index);
            let (residual, sd) = residual_of(equation, gradient)?;
            let mut signatures = self.signatures.on_residual(bias_of(equation), gradient);
            let of_targets = cast_slice_mut::<_, f64>(&mut signatures)
                .chunks_exact_mut(self.slots.next_multiple_of(LANES));
            for (of_target, floor) in of_targets.zip(&floors) {
                for signature in of_target {
                    *signature *= f64::from((*signature / sd).abs() > *floor) / sd;
                }
            }
            Some(RejectedValue { residual: residual / sd, signatures })
        };
        let is_evidence = |&index: &usize| {
            postfit.observations().contains(&index)
                && postfit.is_usable(index)
                && !epoch.is_stuck_beside_live(postfit.get(index).0.column)
        };
        let mut values = Vec::from_iter(outcome.rejected().filter(is_evidence).filter_map(standardized));
        // Sorting keeps the order of the columns from mattering.
        values.sort_by(|a, b| a.residual.abs().total_cmp(&b.residual.abs()));
        let critical = epoch.config().method.critical(1);
        for test in &mut self.tests {
            let max_evidence = test.max_rejected_evidence();
            test.sums.add_rejected(&values, critical, max_evidence, &mut self.workspace);
        }
    }

    /// Returns whether every test passes at every onset, as in most epochs.
    pub(super) fn is_quiet(&self) -> bool {
        let fails = |test: &GlrTest| test.sums.evidence().fold(false, |any, it| any | (it > test.critical));
        !self.tests.iter().any(fails)
    }

    /// Returns the likeliest onset of a test, if it comes near enough to failing to be an alternative. Rejected
    /// values that are counted in full may speak for a second onset.
    pub(super) fn candidates(&self, test: usize) -> impl Iterator<Item = SlipCandidate> + use<> {
        let GlrTest { sums, critical, .. } = &self.tests[test];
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
        // A bank without tests has no slots.
        let oldest_slot = (self.latest_slot + self.slots + 1 - self.onsets) % self.slots.max(1);
        let has_enough = |shows: &dyn Fn(&LoggedEpoch) -> bool| {
            self.onsets >= MIN_EVIDENCE_EPOCHS
                && log.iter().filter(|it| shows(it)).nth(MIN_EVIDENCE_EPOCHS - 1).is_some()
        };
        let shows_jumps = has_enough(&|logged| logged.fit.is_tested());
        for (listed, BankTarget { target, test, position, .. }) in list.iter_mut().zip(&self.targets) {
            let test = &self.tests[*test];
            let mds = (test.noncentrality / test.sums.information(*position, oldest_slot)).sqrt();
            let would_show = match target {
                SlipTarget::Jump(_) => shows_jumps,
                SlipTarget::Bias(channel) => has_enough(&|logged| {
                    logged
                        .rows
                        .iter()
                        .any(|row| row.get(channel.column).is_some() && channel.contains(row, channel.column))
                }),
            };
            listed.mds = (would_show && mds.is_finite()).then_some(mds);
        }
    }
}

/// Returns the position among `targets` of the bias that would act on an equation, if there is one.
#[inline]
fn bias_target(
    targets: &[BankTarget],
    biases: &[usize],
    epoch: &EpochContext<'_>,
    equation: &Equation,
) -> Option<usize> {
    biases.iter().copied().find(|&position| match &targets[position].target {
        SlipTarget::Bias(channel) => channel.contains(&epoch.rows[equation.row], equation.column),
        SlipTarget::Jump(_) => false,
    })
}

/// Returns the most standard deviations by which a unit slip would at once change one of the equations. The slip
/// is a jump of the variable `jump_index`, or a bias of the equations that `is_biased` accepts.
fn direct_effect(
    equations: &Equations,
    jump_index: Option<usize>,
    is_biased: impl Fn(&Equation) -> bool,
) -> f64 {
    let effects = equations.iter().map(|(equation, gradient)| match jump_index {
        Some(index) => {
            gradient.iter().filter(|term| term.0 == index).map(|term| term.1.abs()).sum::<f64>() / equation.sd
        }
        None => f64::from(is_biased(equation)) / equation.sd,
    });
    effects.filter(|effect| effect.is_finite()).fold(0.0, f64::max)
}
