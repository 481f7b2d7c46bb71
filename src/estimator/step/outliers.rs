//! Detection, identification and adaptation (DIA) within one epoch, after Baarda and Teunissen.
//!
//! The overall test detects a fault. The single observation or group with the smallest p-value is identified
//! and left out, and the update is solved and tested again, until the overall test passes.

use std::sync::Arc;

use smallvec::SmallVec;

use super::{MeasurementUpdate, StepOutcome, listing, one_sided};
use crate::estimator::branch::FilterState;
use crate::estimator::context::EpochContext;
use crate::math::WhitenedResiduals;
use crate::model::ColumnRole;
use crate::quality::{self, IdentifiedFault, ObservationGroup, OutlierHypothesis};
use crate::record::{EstimatorFault, Event, GroupTest, OutlierReport, SizeEstimate};

/// What the outlier tests made of one epoch's equations.
#[derive(Debug, Default)]
pub(in crate::estimator) struct OutlierDecisions {
    /// For each equation, whether its numbers were fit for use.
    pub usable: Vec<bool>,
    /// The sum of the critical values of the faults that were left out: the least that they would have cost.
    pub penalty: f64,
    /// The equations whose rejection is no evidence against the estimate: pseudo-observations, one-sided
    /// faults, and sensors that are known to be stuck.
    pub exempt_from_reset: Vec<usize>,
    /// The one-sided equations that were rejected as too large, but take part with a small weight.
    pub downweighted: Vec<usize>,
    /// The groups that are tested as a whole.
    groups: Vec<ObservationGroup>,
    /// The row and the group number of each equation from which `groups` was formed.
    grouped_cells: Vec<(usize, Option<usize>)>,
    /// Scratch space for sorting the observations of the record.
    listing_order: Vec<(u64, usize)>,
    /// The residuals with every observation in use. They are kept once something is left out.
    with_all: WhitenedResiduals,
}

/// An identified fault, with the equations that were left out for it.
struct Rejection {
    fault: IdentifiedFault,
    equations: ObservationGroup,
}

/// Solves and tests the epoch, and leaves a solution in the outcome's update. Returns `false` if there was no
/// solution with observations, so that the whole epoch was left out.
pub(super) fn test_and_solve(
    epoch: &EpochContext<'_>,
    state: &mut FilterState,
    outcome: &mut StepOutcome,
) -> bool {
    let StepOutcome { update, outliers, .. } = outcome;
    outliers.usable.clone_from(&update.used);
    outliers.penalty = 0.0;
    outliers.exempt_from_reset.clear();
    outliers.downweighted.clear();
    let mut tester = OutlierTester { epoch, state, outcome };
    match epoch.selection {
        Some(selection) => tester.solve_untested(selection),
        None => tester.solve_tested(),
    }
}

struct OutlierTester<'a> {
    epoch: &'a EpochContext<'a>,
    /// The predicted state.
    state: &'a mut FilterState,
    outcome: &'a mut StepOutcome,
}

impl OutlierTester<'_> {
    fn solve(&mut self) -> bool {
        self.outcome.update.solve(self.epoch, &self.state.nominal, &self.state.filter)
    }

    fn set_used(&mut self, equations: &[usize], is_used: bool) {
        for &index in equations {
            self.outcome.update.used[index] = is_used;
        }
    }

    fn solve_untested(&mut self, selection: &[bool]) -> bool {
        for (used, selected) in self.outcome.update.used.iter_mut().zip(selection) {
            *used &= selected;
        }
        self.solve() || self.leave_out_epoch()
    }

    fn solve_tested(&mut self) -> bool {
        self.find_groups();
        let mut is_solved = self.solve();
        self.describe_first_solution();
        if self.leave_out_stuck_sensors() {
            is_solved = self.solve();
        } else if is_solved
            && !self.outcome.tests.overall.failed()
            && one_sided::equations(self.epoch, &self.outcome.update).next().is_none()
        {
            return true;
        }
        self.adapt(is_solved)
    }

    /// Identifies and leaves out faults. This is kept out of line because most epochs do not need it.
    #[inline(never)]
    fn adapt(&mut self, mut is_solved: bool) -> bool {
        let has_one_sided = one_sided::equations(self.epoch, &self.outcome.update).next().is_some();
        let mut rejections = Vec::new();
        while let Some(fault) = self.identify() {
            let StepOutcome { update, outliers, .. } = &mut *self.outcome;
            let members = fault.hypothesis.members(&outliers.groups).into_iter();
            let equations: ObservationGroup = members.filter(|&index| update.used[index]).collect();
            if rejections.is_empty() {
                std::mem::swap(&mut outliers.with_all, &mut update.whitened);
            }
            self.set_used(&equations, false);
            rejections.push(Rejection { fault, equations });
            is_solved = self.solve();
        }
        if is_solved && rejections.len() > 1 && (!self.epoch.is_single_step || has_one_sided) {
            is_solved = self.reconsider(&mut rejections);
        }
        let needs_robust_loss = has_one_sided && self.classify_one_sided(&mut rejections);
        self.report(&rejections);
        self.outcome.outliers.penalty = rejections.iter().filter_map(|it| it.fault.test.critical).sum();
        if !self.epoch.config().adapt && !rejections.is_empty() {
            self.outcome.update.used.clone_from(&self.outcome.outliers.usable);
            is_solved = self.solve();
        }
        is_solved = is_solved || self.leave_out_epoch();
        self.outcome.mark_rejected();
        if is_solved && needs_robust_loss {
            let StepOutcome { update, outliers, .. } = &mut *self.outcome;
            for &index in &outliers.downweighted {
                update.used[index] = true;
            }
            return one_sided::solve_robustly(self.epoch, self.state, update) || self.leave_out_epoch();
        }
        is_solved
    }

    /// Takes back each rejection that is not needed once the others are left out. A gross error drags the
    /// linearisation away, so sound values may have been identified before it. Returns whether the rest solves.
    fn reconsider(&mut self, rejections: &mut Vec<Rejection>) -> bool {
        rejections.retain(|rejection| {
            self.set_used(&rejection.equations, true);
            let fits = self.solve() && self.identify().is_none();
            self.set_used(&rejection.equations, fits);
            !fits
        });
        self.solve()
    }

    /// Handles the rejections of one-sided observations. Returns whether the epoch needs the robust loss.
    fn classify_one_sided(&mut self, rejections: &mut Vec<Rejection>) -> bool {
        let (epoch, StepOutcome { update, outliers, .. }) = (self.epoch, &mut *self.outcome);
        let is_one_sided = |update: &MeasurementUpdate, it: &Rejection| {
            one_sided::is_one_sided(epoch, update, it.equations[0])
        };
        let too_large = || rejections.iter().filter(|it| it.fault.is_positive && is_one_sided(update, it));
        let marginal = too_large().filter(|it| one_sided::is_marginal(&it.fault.test)).count();
        self.state.one_sided.observe(marginal, one_sided::equations(epoch, update).count());
        if !one_sided::are_enough_used(epoch, update) {
            return false;
        }
        outliers.exempt_from_reset.extend(too_large().map(|it| it.equations[0]));
        if !(self.state.one_sided.are_faults_frequent() && epoch.config().adapt) {
            return false;
        }
        outliers.downweighted.extend(too_large().map(|it| it.equations[0]));
        // Where many values are too large, one that is a little too small is the most likely of all to be sound.
        rejections.retain(|it| {
            let is_sound =
                !it.fault.is_positive && is_one_sided(update, it) && one_sided::is_marginal(&it.fault.test);
            update.used[it.equations[0]] |= is_sound;
            !is_sound
        });
        true
    }

    /// Leaves out the sensors that are known to be stuck, and returns whether there are any. Their equations,
    /// and those of pseudo-observations, are made exempt from causing a reset.
    fn leave_out_stuck_sensors(&mut self) -> bool {
        let (epoch, StepOutcome { update, outliers, .. }) = (self.epoch, &mut *self.outcome);
        if !epoch.config().columns.has_pseudo_observations && !epoch.sensors.has_excluded_series() {
            return false;
        }
        let mut has_left_out = false;
        for (index, equation) in
            update.prefit.headers().enumerate().filter(|(index, _)| outliers.usable[*index])
        {
            let is_excluded =
                epoch.config().adapt && epoch.sensors.is_excluded(epoch.series_of(equation.cell()));
            if is_excluded || epoch.is_pseudo_observation(equation.column) {
                outliers.exempt_from_reset.push(index);
            }
            update.used[index] &= !is_excluded;
            has_left_out |= is_excluded;
        }
        has_left_out
    }

    /// Leaves the whole epoch out, and returns `false`.
    fn leave_out_epoch(&mut self) -> bool {
        self.outcome.events.push(Event::fault(&self.epoch.rows[0], EstimatorFault::UpdateNotConverged));
        self.outcome.update.used.fill(false);
        self.solve();
        false
    }

    /// Collects the usable equations of each row whose columns share a group, where there are at least two.
    fn find_groups(&mut self) {
        let (columns, StepOutcome { update, outliers, .. }) =
            (&self.epoch.config().columns, &mut *self.outcome);
        let OutlierDecisions { groups, grouped_cells, usable, .. } = outliers;
        if !columns.has_groups {
            grouped_cells.clear();
            return groups.clear();
        }
        // Most epochs have the same equations as the last, and so the same groups.
        let cells = || {
            update
                .prefit
                .headers()
                .zip(&*usable)
                .map(|(it, &is_usable)| (it.row, columns.group_of(it.column).filter(|_| is_usable)))
        };
        if cells().eq(grouped_cells.iter().copied()) {
            return;
        }
        grouped_cells.clear();
        grouped_cells.extend(cells());
        groups.clear();
        // The groups of the current row so far, each as its number and its position in `groups`.
        let (mut current_row, mut open) = (0, SmallVec::<[(usize, usize); 4]>::new());
        for (index, &(row, number)) in grouped_cells.iter().enumerate() {
            let Some(number) = number else { continue };
            if row != current_row {
                current_row = row;
                open.clear();
            }
            match open.iter().find(|group| group.0 == number) {
                Some(&(_, position)) => groups[position].push(index),
                None => {
                    open.push((number, groups.len()));
                    groups.push(ObservationGroup::from_buf_and_len([index; 4], 1));
                }
            }
        }
        groups.retain(|group| group.len() > 1);
    }

    /// Writes the tests of the record, which show the epoch as it arrived.
    fn describe_first_solution(&mut self) {
        let (epoch, StepOutcome { update, outliers, tests, .. }) = (self.epoch, &mut *self.outcome);
        let method = &*epoch.config().method;
        tests.overall = quality::overall_test(&update.whitened, method);
        listing::list_observations(
            epoch,
            &self.state.filter,
            update,
            &outliers.usable,
            &mut outliers.listing_order,
            &mut tests.observations,
        );
        tests.groups.truncate(outliers.groups.len());
        for (position, members) in outliers.groups.iter().enumerate() {
            let (first, test) =
                (update.prefit.get(members[0]).0, quality::group_test(&update.whitened, members, method));
            let column = epoch.column(first.column);
            // The name that an earlier epoch has left is mostly right, and is then not copied.
            match tests.groups.get_mut(position) {
                Some(listed)
                    if column.role != ColumnRole::ObservationType
                        && Arc::ptr_eq(&listed.id, column.sensor()) =>
                {
                    listed.test = test
                }
                Some(listed) => *listed = GroupTest { id: epoch.group_name(first), test },
                None => tests.groups.push(GroupTest { id: epoch.group_name(first), test }),
            }
        }
    }

    /// Returns the fault to leave out next, if there is one.
    fn identify(&self) -> Option<IdentifiedFault> {
        one_sided::prefer_too_large(self.epoch, &self.outcome.update, self.identify_two_sided())
    }

    /// Returns the fault behind a failed overall test. If stuck sensors alone explain the failure, one of them
    /// is blamed.
    fn identify_two_sided(&self) -> Option<IdentifiedFault> {
        let (epoch, outcome) = (self.epoch, &*self.outcome);
        let (update, groups, method) = (&outcome.update, &outcome.outliers.groups, &*epoch.config().method);
        let whitened = &update.whitened;
        if !quality::overall_test(whitened, method).failed() {
            return None;
        }
        // Ties go to the larger prefit residual and then by name, so that the order of the input never decides.
        let tie_break = |i: usize, j: usize| {
            let (a, b) = (outcome.equation(i), outcome.equation(j));
            let by_name = epoch.column(a.column).name().cmp(epoch.column(b.column).name());
            (b.residual / b.sd).abs().total_cmp(&(a.residual / a.sd).abs()).then(by_name)
        };
        let is_stuck = |index: usize| epoch.is_stuck(outcome.equation(index).cell());
        let stuck: ObservationGroup =
            (0..update.used.len()).filter(|&i| update.used[i] && is_stuck(i)).collect();
        let explained = quality::group_test(whitened, &stuck, method);
        let rest = whitened.statistic - explained.statistic.unwrap_or(0.0);
        let rest_dof = whitened.dof.saturating_sub(explained.dof);
        if explained.dof > 0
            && (rest_dof == 0 || rest <= method.critical(rest_dof))
            && let Some(fault) = quality::identify(whitened, groups, method, is_stuck, tie_break)
        {
            return Some(fault);
        }
        let is_observation = |index: usize| update.prefit.observations().contains(&index);
        quality::identify(whitened, groups, method, is_observation, tie_break)
    }

    fn name_of(&self, hypothesis: OutlierHypothesis) -> Arc<str> {
        match hypothesis {
            OutlierHypothesis::Single(index) => self.epoch.observation_name(self.outcome.equation(index)),
            OutlierHypothesis::Group(group) => {
                self.epoch.group_name(self.outcome.equation(self.outcome.outliers.groups[group][0]))
            }
        }
    }

    /// Adds an event for each rejection. The sizes are estimated together, so that one fault does not bias another.
    fn report(&mut self, rejections: &[Rejection]) {
        let all = Vec::from_iter(rejections.iter().flat_map(|it| it.equations.iter().copied()));
        let mut sizes = quality::fault_sizes(&self.outcome.outliers.with_all, &all).into_iter();
        for Rejection { fault, equations } in rejections {
            let named = |(&index, size): (&usize, Option<(f64, f64)>)| {
                let (value, sd) = size?;
                Some(SizeEstimate { name: self.name_of(OutlierHypothesis::Single(index)), value, sd })
            };
            let report = OutlierReport {
                id: self.name_of(fault.hypothesis),
                test: fault.test,
                sizes: equations.iter().zip(&mut sizes).filter_map(named).collect(),
                alternatives: fault.alternatives.iter().map(|&other| self.name_of(other)).collect(),
                is_rejected: self.epoch.config().adapt,
            };
            let row = &self.epoch.rows[self.outcome.equation(equations[0]).row];
            self.outcome.events.push(Event::outlier(row, report));
        }
    }
}
