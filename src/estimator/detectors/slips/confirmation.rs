//! Confirms a slip candidate: a branch runs the window again from the onset, with the slip as an unknown.
//!
//! The likelihood ratio tests that named the candidate ignore that rejected values share the error of one
//! prediction, and they take the model to be linear. The rerun has neither shortcoming, and it also estimates the
//! size of the slip.

use std::sync::Arc;

use nalgebra::{DMatrix, DVector};

use super::bank::{GlrTest, SlipCandidate};
use super::trial::{Trial, Trials};
use crate::base::sparse::{Term, dot};
use crate::base::time::Time;
use crate::estimator::branch::Branch;
use crate::estimator::context::EpochContext;
use crate::estimator::log::EpochLog;
use crate::model::{Equation, Outputs, SlipTarget, VariableRole};
use crate::quality::{ALTERNATIVE_MARGIN, Test};
use crate::record::SizeEstimate;

/// A variable whose prior holds at all times cannot jump by more than this many prior standard deviations. Far
/// beyond its prior, the rerun is not even linear.
const MAX_JUMP_PRIOR_SDS: f64 = 10.0;

/// The result of running the window with one slip.
#[derive(Debug)]
pub(super) struct Confirmation {
    pub candidate: SlipCandidate,
    /// The χ² by which the epochs fit better with the slip than without it.
    pub cost_reduction: f64,
    /// The ranking score: the cost reduction minus the critical value. A jump of a reference also loses the margin
    /// within which alternatives lie, so that any other explanation comes first.
    pub score: f64,
    /// Whether the slip is significant and plausible.
    pub is_upheld: bool,
    /// Whether the latest epoch needs no rejection with the slip.
    pub explains_latest_epoch: bool,
    /// The number of values that are rejected even with the slip.
    pub rejected: usize,
    /// The test of the size s with its covariance Q: sᵀQ⁻¹s.
    pub test: Test,
    pub onset: Option<Time>,
    pub sizes: Vec<SizeEstimate>,
    /// If all values fit with the slip and yet it is not significant: the most that they may cost without it to
    /// count as sound.
    max_sound_cost: Option<f64>,
}

impl Confirmation {
    /// Runs the window from the candidate's onset. Returns `None` if the size of the slip cannot be estimated.
    /// That includes a rerun that diverges: after its restart it would fit any data, which is no explanation.
    pub(super) fn run(
        now: &EpochContext<'_>,
        log: &EpochLog,
        test: &GlrTest,
        candidate: SlipCandidate,
        trials: &mut Trials,
    ) -> Option<Self> {
        let (onset, targets) = (log.since(candidate.age).next()?, &test.hypothesis.targets);
        let Trial { branch, totals, .. } = trials.run(now, log, test, candidate)?;
        let size = SlipSize::of(branch, targets)?;
        let statistic = size.statistic()?;
        let table = branch.state.nominal.variables.table();
        let is_reference = |target: &SlipTarget| {
            target.jump_index(table).and_then(|it| table.get(it)).is_some_and(|it| it.is_reference)
        };
        let reference_penalty = if targets.iter().any(is_reference) { ALTERNATIVE_MARGIN } else { 0.0 };
        let is_failing = candidate.margin > 0.0;
        Some(Self {
            candidate,
            cost_reduction: totals.cost_reduction,
            score: totals.cost_reduction - test.critical - reference_penalty,
            is_upheld: is_failing
                && totals.evidence > test.critical
                && statistic > test.critical
                && size.is_within_priors()
                && !rests_on_stuck_sensor(now, branch, targets),
            explains_latest_epoch: !branch.outcome.has_rejected(),
            rejected: totals.rejected,
            test: Test { statistic: Some(statistic), dof: targets.len(), critical: Some(test.critical) },
            onset: onset.rows[0].time,
            sizes: size.estimates(now),
            max_sound_cost: (is_failing && statistic <= test.critical && totals.rejected == 0)
                .then_some(totals.cost + test.critical),
        })
    }

    /// Returns whether the rejected values are sound after all. That may take one more rerun, with all values
    /// and no slip. Unlike the slip's own statistic, its cost also sees parts of a slip that are not determined
    /// one by one.
    pub(super) fn shows_values_sound(&self, now: &EpochContext<'_>, log: &EpochLog) -> bool {
        let Some(max_cost) = self.max_sound_cost else { return false };
        cost_of_all_values(now, log, self.candidate.age, &[]).is_some_and(|cost| cost <= max_cost)
    }

    /// Returns an upheld confirmation for tests of the choice among several.
    #[cfg(test)]
    pub(super) fn upheld_with(cost_reduction: f64) -> Self {
        Self {
            candidate: SlipCandidate { test: 0, age: 5, margin: 1.0, full_margin: 1.0 },
            cost_reduction,
            score: cost_reduction,
            is_upheld: true,
            explains_latest_epoch: true,
            rejected: 0,
            test: Test::default(),
            onset: None,
            sizes: Vec::new(),
            max_sound_cost: None,
        }
    }
}

/// Returns the χ² of the epochs from this `age` on if no value is tested, and there is a slip in `targets`, which may be
/// empty. Returns `None` if an epoch cannot be solved.
pub(super) fn cost_of_all_values(
    now: &EpochContext<'_>,
    log: &EpochLog,
    age: usize,
    targets: &[SlipTarget],
) -> Option<f64> {
    let (mut branch, mut cost) = (Branch::at(log.state_before(age, now.settings)?), 0.0);
    for (position, logged) in log.since(age).enumerate() {
        let with_slip =
            (position == 0 && !targets.is_empty()).then(|| logged.transition.with_slip(targets, false));
        let with_all_values =
            EpochContext { selection: Some(&[]), ..logged.context(now.settings.without_gains()) };
        branch.step(&with_all_values, with_slip.as_ref().unwrap_or(&logged.transition));
        if branch.outcome.has_failed {
            return None;
        }
        cost += branch.outcome.update.whitened.statistic;
    }
    Some(cost)
}

/// The size of a slip, as the variables that a rerun added for it have estimated it.
struct SlipSize<'a> {
    branch: &'a Branch,
    targets: &'a [SlipTarget],
    /// For each target, the index of the variable that holds its size.
    variables: Vec<usize>,
    /// The estimate of each of those variables, at its index.
    values: Vec<f64>,
}

impl<'a> SlipSize<'a> {
    /// Returns `None` if the branch does not have a size for each target, as after a restart.
    fn of(branch: &'a Branch, targets: &'a [SlipTarget]) -> Option<Self> {
        let nominal = &branch.state.nominal.variables;
        let sizes = nominal.table().iter().filter(|(_, info)| info.role == VariableRole::JumpSize);
        let variables = Vec::from_iter(sizes.map(|(index, _)| index));
        let mut values = branch.state.filter.pending(false).unwrap_or_else(|| vec![0.0; nominal.len()]);
        for &index in &variables {
            values[index] += nominal.values()[index];
        }
        (variables.len() == targets.len()).then_some(Self { branch, targets, variables, values })
    }

    /// Returns sᵀQ⁻¹s over the parts of the size that are determined.
    fn statistic(&self) -> Option<f64> {
        let filter = &self.branch.state.filter;
        let known = Vec::from_iter(self.variables.iter().copied().filter(|&index| filter.determines(index)));
        let covariance =
            |i: usize, j: usize| filter.covariance(&[(known[i], 1.0)], &[(known[j], 1.0)]).unwrap_or(0.0);
        let factor = DMatrix::from_fn(known.len(), known.len(), covariance).cholesky()?;
        let size = DVector::from_fn(known.len(), |i, _| self.values[known[i]]);
        Some(size.dot(&factor.solve(&size)))
    }

    fn is_within_priors(&self) -> bool {
        let table = self.branch.state.nominal.variables.table();
        !self.targets.iter().zip(&self.variables).any(|(target, &size)| {
            let lasting =
                target.jump_index(table).and_then(|index| table.get(index)).filter(|info| info.keeps_prior);
            lasting
                .and_then(|info| info.prior_sd)
                .is_some_and(|sd| self.values[size].abs() > MAX_JUMP_PRIOR_SDS * sd)
        })
    }

    /// Returns the sizes to report. A model's variables may be in axes of its own, so a jump is given in the first
    /// outputs that depend on them, if there are as many such outputs as targets.
    fn estimates(&self, epoch: &EpochContext<'_>) -> Vec<SizeEstimate> {
        let state = &self.branch.state;
        let jumps =
            Vec::from_iter(self.targets.iter().map(|it| it.jump_index(state.nominal.variables.table())));
        let size_of =
            |index: usize| Some(self.variables[jumps.iter().position(|&jump| jump == Some(index))?]);
        let mut outputs = Outputs::default();
        epoch.system().outputs(&state.nominal, &mut outputs);
        let affected = outputs.checked(state.filter.len()).filter_map(|(quantity, gradient)| {
            let terms = gradient?.iter().filter(|term| term.1 != 0.0);
            let gradient = Vec::from_iter(terms.filter_map(|&(index, slope)| Some((size_of(index)?, slope))));
            (!gradient.is_empty()).then(|| (quantity.sd_name.clone(), gradient))
        });
        let mut reported: Vec<(Arc<str>, Vec<Term>)> = affected.take(self.targets.len()).collect();
        if reported.len() < self.targets.len() {
            let own = self.targets.iter().zip(&self.variables);
            reported = own.map(|(target, &size)| (target.id(epoch.columns()), vec![(size, 1.0)])).collect();
        }
        let estimate = |(name, gradient): (Arc<str>, Vec<Term>)| {
            Some(SizeEstimate {
                name,
                value: dot(&gradient, &self.values),
                sd: state.filter.variance(&gradient)?.sqrt(),
            })
        };
        reported.into_iter().filter_map(estimate).collect()
    }
}

/// Returns whether the slip is a bias that a stuck sensor would show as well, in itself or in another sensor that
/// observes the same variables.
fn rests_on_stuck_sensor(epoch: &EpochContext<'_>, branch: &Branch, targets: &[SlipTarget]) -> bool {
    let equations = || branch.outcome.update.prefit.iter();
    let is_biased = |equation: &Equation| {
        targets.iter().any(|target| target.is_bias_of(&epoch.rows[equation.row], equation.column))
    };
    let biased = equations().filter(|(equation, _)| is_biased(equation));
    let observed = Vec::from_iter(biased.flat_map(|(_, gradient)| gradient.iter().map(|term| term.0)));
    equations().any(|(equation, gradient)| {
        gradient.iter().any(|term| observed.contains(&term.0)) && epoch.is_stuck_beside_live(equation.cell())
    })
}
