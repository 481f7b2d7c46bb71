//! Relinearisation of the first epochs of a nonlinear model, after a start or a reset.
//!
//! An equation whose variables the data do not determine yet is linearised at a *guess*, such as the start values,
//! and a recursive filter would never lose that error. So these epochs are logged, and are solved again from the
//! estimate once there is one. The same observations stay in use, so this changes only the linearisation, and no
//! decision.
//!
//! One *pass* runs a new branch (a copy of the filter) through the logged epochs, and a *revision* is a series of
//! passes. The *seed* of a pass is the state from which variables without a prior take their linearisation point. A
//! *cell* is the (row, column) of one observed value within an epoch.

use super::{StepOutcome, Transition};
use crate::estimator::branch::{Branch, FilterState};
use crate::estimator::context::{EpochContext, RunSettings};
use crate::estimator::log::{EpochLog, LoggedEpoch, Selection};
use crate::model::{Motion, NominalState, Row};
use crate::record::{EstimatorFault, Event};

/// How long and how often a start is solved again. The values were chosen by experiment, as a balance between
/// the error that is left and the time that a start takes.
struct StartupOptions {
    /// The most observed values that are logged. Beyond them, the relinearisation ends.
    max_values: usize,
    /// If nothing moves, every epoch is solved again until this many in a row have changed the estimate by
    /// less than `settled_change_sds`.
    settled_epochs: u32,
    settled_change_sds: f64,
    /// If the variables move, the start is solved again 1, 2, 4, … epochs after the last guess, up to this many.
    last_revision_epoch: u32,
    /// The most passes of one revision.
    max_passes: usize,
    /// The number of passes while variables are undetermined. It is fixed, because convergence is measured in
    /// standard deviations, which such variables lack.
    undetermined_passes: usize,
    /// The change of one pass, in standard deviations, at which the estimate has converged.
    converged_change_sds: f64,
    /// From the second epoch after the last guess, a pass is discarded if it adds more than this to the weighted
    /// sum of squares. Such a pass began too far from the true trajectory.
    max_cost_increase: f64,
    /// The decrease of the sum of squares by which a second starting point counts as better than the first.
    min_cost_decrease: f64,
}

const OPTIONS: StartupOptions = StartupOptions {
    max_values: 512,
    settled_epochs: 8,
    settled_change_sds: 0.01,
    last_revision_epoch: 32,
    max_passes: 10,
    undetermined_passes: 3,
    converged_change_sds: 1e-3,
    max_cost_increase: 4.0,
    min_cost_decrease: 1e-3,
};

/// The epochs since a start or a reset, while they may be solved again.
#[derive(Debug, Clone)]
pub(crate) struct StartupRelinearization {
    /// The state before the first logged epoch.
    pub before: FilterState,
    /// The epochs, each with the cells of the values that were used.
    pub log: EpochLog,
    /// The number of observed values in the log.
    pub value_count: usize,
    /// Whether some equation was linearised at a guess. If none was, there is nothing to revise.
    pub has_guessed: bool,
    /// The epochs with observations since the last equation that was linearised at a guess.
    pub epochs_since_guess: u32,
    /// Whether no variable has moved, so that all observations can be solved as one epoch.
    pub is_static: bool,
    /// The consecutive epochs in which a static solution hardly changed.
    pub settled_epochs: u32,
}

/// How the logged epochs are solved again.
#[derive(Clone, Copy, PartialEq)]
enum Pass {
    /// Each epoch with its own observations, and with iteration.
    Iterated,
    /// Each epoch with its own observations, in a single linear step.
    SingleStep,
    /// All observations in the last epoch, which iterates on them together.
    Merged,
}

impl StartupRelinearization {
    pub(super) fn new(before: FilterState) -> Self {
        Self {
            before,
            log: EpochLog::default(),
            value_count: 0,
            has_guessed: false,
            epochs_since_guess: 0,
            is_static: true,
            settled_epochs: 0,
        }
    }

    /// Returns the number of latest epochs that may still be solved again.
    pub(in crate::estimator) fn len(&self) -> usize {
        self.log.len()
    }

    /// Returns whether the predicted epoch will be solved together with all before it.
    ///
    /// The epoch's own update is then a single linear step. While the estimate is poorly determined, the filter's
    /// quadratic cost is a poor substitute for the earlier nonlinear observations, and an iteration against it
    /// would move away from their solution.
    pub(super) fn will_merge(&self, epoch: &EpochContext<'_>, outcome: &StepOutcome) -> bool {
        self.has_guessed
            && self.is_static
            && outcome.motion.is_empty()
            && self.value_count_with(epoch, outcome) <= OPTIONS.max_values
    }

    /// Returns `value_count` with this epoch added. An epoch counts for at least its number of rows.
    fn value_count_with(&self, epoch: &EpochContext<'_>, outcome: &StepOutcome) -> usize {
        self.value_count + outcome.update.used.len().max(epoch.rows.len())
    }

    /// Logs the epoch that `branch` has just run, and solves the log again if that is due. Returns `false` once
    /// the relinearisation is over.
    pub(super) fn follow(
        &mut self,
        epoch: &EpochContext<'_>,
        transition: &Transition,
        branch: &mut Branch,
    ) -> bool {
        let outcome = &*branch.outcome;
        self.value_count = self.value_count_with(epoch, outcome);
        if self.value_count > OPTIONS.max_values {
            return false;
        }
        // The equations of a model with a control input depend on that input, so they cannot be moved to another epoch.
        self.is_static &= (self.log.is_empty() || outcome.motion.is_empty()) && epoch.control.is_none();
        self.push(epoch, transition, outcome);
        let update = &outcome.update;
        let is_guess = (0..update.used.len())
            .filter(|&index| update.used[index])
            .flat_map(|index| update.prefit.gradient(index))
            .any(|term| !branch.state.filter.determines(term.0));
        let adds_information =
            if is_guess { !update.whitened.non_redundant.is_empty() } else { update.used.contains(&true) };
        let is_due = self.has_guessed && adds_information;
        self.has_guessed |= is_guess;
        self.epochs_since_guess = if is_guess { 0 } else { self.epochs_since_guess + u32::from(is_due) };
        if is_due && self.is_static {
            self.solve_static(epoch, branch);
        } else if is_due && is_guess {
            self.revise_repeatedly(epoch.settings, branch, OPTIONS.undetermined_passes, None);
        } else if is_due && self.epochs_since_guess.is_power_of_two() {
            self.revise_repeatedly(
                epoch.settings,
                branch,
                OPTIONS.max_passes,
                Some(OPTIONS.converged_change_sds),
            );
        }
        match (self.has_guessed, self.is_static) {
            (false, _) => !branch.state.filter.is_determined(),
            (true, true) => self.settled_epochs < OPTIONS.settled_epochs,
            (true, false) => self.epochs_since_guess < OPTIONS.last_revision_epoch,
        }
    }

    /// Solves the logged epochs together with the predicted one, so that the predicted epoch can be tested near
    /// the true values. Returns a branch that has run the logged epochs linearised at the solution, and the solution.
    pub(super) fn look_ahead(
        &mut self,
        epoch: &EpochContext<'_>,
        transition: &Transition,
        branch: &Branch,
    ) -> Option<(Branch, NominalState)> {
        self.push(epoch, transition, &branch.outcome);
        let solution = self.best_merged_solution(epoch.settings, branch);
        self.log.pop();
        let solution = solution?.state.nominal;
        Some((self.rerun(epoch.settings, Pass::SingleStep, Some(&solution))?, solution))
    }

    /// Logs the epoch with the cells of the observations that its tests accepted.
    fn push(&mut self, epoch: &EpochContext<'_>, transition: &Transition, outcome: &StepOutcome) {
        let accepted = outcome.accepted();
        let used = outcome.update.prefit.observations().filter(|&index| accepted[index]);
        let mut cells = Vec::from_iter(used.map(|index| outcome.equation(index).cell()));
        cells.sort_unstable();
        self.log.push(epoch, transition).selection = Selection::Cells(cells);
    }

    /// Solves all logged observations as one nonlinear problem. The first few values may have led the estimate
    /// astray, so the solution is sought both from the estimate and from the start values.
    fn best_merged_solution(&self, settings: RunSettings<'_>, branch: &Branch) -> Option<Branch> {
        let seeds = [None, Some(&branch.state.nominal)].into_iter();
        let solutions = seeds.filter_map(|seed| self.rerun(settings, Pass::Merged, seed));
        solutions.filter(|solution| has_same_variables(solution, branch)).reduce(|first, second| {
            let decrease = first.state.residuals.squares - OPTIONS.min_cost_decrease;
            if second.state.residuals.squares < decrease { second } else { first }
        })
    }

    /// Replaces the branch's estimate by the joint solution of all logged observations, or reports that there is
    /// none.
    fn solve_static(&mut self, epoch: &EpochContext<'_>, branch: &mut Branch) {
        let Some(solution) = self.best_merged_solution(epoch.settings, branch) else {
            self.settled_epochs = 0;
            branch.outcome.events.push(Event::fault(&epoch.rows[0], EstimatorFault::StartNotConverged));
            return;
        };
        let is_settled =
            self.epochs_since_guess > 0 && largest_change(branch, &solution) <= OPTIONS.settled_change_sds;
        self.settled_epochs = if is_settled { self.settled_epochs + 1 } else { 0 };
        branch.adopt_revision(solution);
    }

    /// Runs the log again from the estimate, carried back in time, until a pass fails or changes the estimate
    /// by no more than `converged_sds`.
    fn revise_repeatedly(
        &self,
        settings: RunSettings<'_>,
        branch: &mut Branch,
        max_passes: usize,
        converged_sds: Option<f64>,
    ) {
        let seconds: f64 = self.log.iter().skip(1).filter_map(|logged| logged.dt).sum();
        for _ in 0..max_passes {
            let mut seed = branch.state.nominal.clone();
            seed.variables.apply_dynamics(-seconds, &mut Motion::default());
            let Some(revised) = self.rerun(settings, Pass::Iterated, Some(&seed)) else { return };
            let max_cost = branch.state.residuals.squares + OPTIONS.max_cost_increase;
            let is_acceptable = self.epochs_since_guess <= 1 || revised.state.residuals.squares <= max_cost;
            if !is_acceptable || !has_same_variables(&revised, branch) {
                return;
            }
            let change = largest_change(branch, &revised);
            branch.adopt_revision(revised);
            if converged_sds.is_some_and(|converged| change <= converged) {
                return;
            }
        }
    }

    /// Runs a new branch through the log. Returns `None` if some epoch has no solution.
    fn rerun(&self, settings: RunSettings<'_>, pass: Pass, seed: Option<&NominalState>) -> Option<Branch> {
        let mut branch = Branch::at(self.before.clone());
        let mut seed = seed.cloned();
        let (all_rows, all_cells) = if pass == Pass::Merged { self.merged() } else { Default::default() };
        for (position, logged) in self.log.iter().enumerate() {
            let own = EpochContext { is_single_step: pass == Pass::SingleStep, ..logged.context(settings) };
            // The seed keeps pace with the epochs, because a variable that is added later starts from it too.
            if let (1.., Some(seed), Some(dt)) = (position, &mut seed, logged.dt) {
                seed.variables.apply_dynamics(dt, &mut Motion::default());
            }
            let prediction = branch.predict(&own, &logged.transition, seed.as_ref());
            // A filter that was determined has dropped its first estimate, and needs one for such a variable.
            let lacks_first_estimate =
                branch.state.first_estimate.is_none() && !prediction.released.is_empty();
            if let Some(seed) = seed.as_ref().filter(|_| position == 0 || lacks_first_estimate) {
                branch.set_first_estimate(seed);
            }
            let (rows, cells) = match pass {
                Pass::Merged if position + 1 == self.log.len() => (&all_rows[..], &all_cells[..]),
                Pass::Merged => (own.rows, &[][..]),
                _ => (own.rows, used_cells(logged)),
            };
            let epoch = branch.linearize_prediction(&EpochContext { rows, ..own });
            if !self.solve_with_cells(&epoch, cells, &mut branch) {
                return None;
            }
            branch.commit(&epoch, &logged.transition, prediction);
        }
        Some(branch)
    }

    /// Solves the linearised epoch with the values in `cells`, untested. Returns whether that is possible.
    fn solve_with_cells(
        &self,
        epoch: &EpochContext<'_>,
        cells: &[(usize, usize)],
        branch: &mut Branch,
    ) -> bool {
        let first_estimates = if self.is_static { None } else { branch.apply_first_estimates(epoch) };
        let update = &mut branch.outcome.update;
        let observations = update.prefit.observations();
        for (index, equation) in update.prefit.headers().enumerate() {
            // Constraints wait for the epoch that has the observations.
            update.used[index] &= match observations.contains(&index) {
                true => cells.binary_search(&equation.cell()).is_ok(),
                false => !cells.is_empty(),
            };
        }
        let has_all = update.used[observations].iter().filter(|used| **used).count() >= cells.len();
        let with_derivatives = EpochContext { first_estimates: first_estimates.as_ref(), ..*epoch };
        if !has_all || !update.solve(&with_derivatives, &branch.state.nominal, &branch.state.filter) {
            return false;
        }
        if self.is_static {
            branch.move_first_estimate(epoch);
        }
        true
    }

    /// Returns the rows of all logged epochs as those of one epoch, with the cells of the values in use.
    fn merged(&self) -> (Vec<Row>, Vec<(usize, usize)>) {
        let (mut rows, mut cells) = (Vec::new(), Vec::new());
        for logged in self.log.iter() {
            cells.extend(used_cells(logged).iter().map(|&(row, column)| (rows.len() + row, column)));
            rows.extend_from_slice(&logged.rows);
        }
        (rows, cells)
    }
}

fn used_cells(logged: &LoggedEpoch) -> &[(usize, usize)] {
    if let Selection::Cells(cells) = &logged.selection { cells } else { &[] }
}

/// Returns whether a rerun has ended with the variables of the branch. The model's choice of variables may
/// depend on the estimate, and a revision with other variables would not fit the epoch's outcome.
fn has_same_variables(revised: &Branch, branch: &Branch) -> bool {
    revised.state.nominal.variables.table().has_same_structure(branch.state.nominal.variables.table())
}

/// Returns the largest difference between the estimates of two branches, in standard deviations.
fn largest_change(branch: &Branch, revised: &Branch) -> f64 {
    let (old, new) = (&branch.state.nominal.variables, &revised.state.nominal.variables);
    let pending = branch.state.filter.pending(true);
    let change = |index: usize| {
        let pending = pending.as_ref().map_or(0.0, |pending| pending[index]);
        Some((new.values()[index] - old.values()[index] - pending).abs() / revised.state.filter.sd(index)?)
    };
    old.table().of_model().filter_map(|(index, _)| change(index)).fold(0.0, f64::max)
}
