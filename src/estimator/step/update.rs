//! The measurement update with a chosen set of equations.
//!
//! The update is solved on a copy of the filter, so that it can be solved again without an outlier. Nothing
//! changes in the branch until [`MeasurementUpdate::commit`]. Nonlinear models iterate, in [`super::iteration`].

use super::iteration::{Iterate, IterationWorkspace};
use crate::estimator::branch::ResidualSum;
use crate::estimator::context::EpochContext;
use crate::math::WhitenedResiduals;
use crate::model::{Equations, NominalState, Update, VariableTable};
use crate::solver::filter::{Filter, FilterWorkspace, Gains, ObservationNoise};

/// The equations of one epoch, and their latest solution.
#[derive(Debug, Default)]
pub(in crate::estimator) struct MeasurementUpdate {
    /// The equations at the predicted state.
    pub prefit: Equations,
    /// For each equation, whether it takes part.
    pub used: Vec<bool>,
    pub noise: ObservationNoise,
    pub workspace: FilterWorkspace,
    /// The updated filter. After the commit, it is the predicted filter.
    pub filter: Filter,
    /// The residuals in the form that the tests take.
    pub whitened: WhitenedResiduals,
    /// The correction to the predicted state.
    pub shift: Vec<f64>,
    /// The Kalman gain. It is set by the commit, if the run's settings ask for it.
    pub gains: Gains,
    /// The part of the residuals that pseudo-observations bring. It is set when the step commits.
    pub pseudo: ResidualSum,
    /// Whether the last linearisation was made at `iterate`, and not at the predicted state.
    pub(super) has_iterated: bool,
    pub(super) iterate: Iterate,
    /// The equations at `iterate`, rewritten for the error of the predicted state.
    pub(super) relinearized: Equations,
    pub(super) iteration_workspace: Option<Box<IterationWorkspace>>,
}

impl MeasurementUpdate {
    /// Solves the update from the `predicted` state and its filter. Returns `false` if there is no solution;
    /// the residuals are then those of the first linearisation.
    pub(super) fn solve(
        &mut self,
        epoch: &EpochContext<'_>,
        predicted: &NominalState,
        prior: &Filter,
    ) -> bool {
        self.has_iterated = false;
        if epoch.is_single_step || !self.used.contains(&true) {
            return self.solve_linearized(prior);
        }
        let has_converged = self.solve_iterated(epoch, predicted, prior);
        if !has_converged {
            self.has_iterated = false;
            self.solve_linearized(prior);
        }
        has_converged
    }

    /// Returns whether the prefit equations determine a direction that `prior` does not.
    pub(super) fn determines_more(&mut self, prior: &Filter) -> bool {
        self.has_iterated = false;
        self.solve_linearized(prior) && !self.whitened.non_redundant.is_empty()
    }

    /// Solves the current linearisation. Returns `false` if the noise is not positive definite or numbers overflow.
    pub(super) fn solve_linearized(&mut self, prior: &Filter) -> bool {
        let equations = if self.has_iterated { &self.relinearized } else { &self.prefit };
        self.filter.copy_from(prior);
        if self.noise.factor(equations, &self.used).is_err() {
            self.whitened.reset(equations.len());
            return false;
        }
        self.filter.update(equations, &self.noise, &mut self.shift, &mut self.whitened, &mut self.workspace)
    }

    /// Returns the state at which the last linearisation was made.
    pub(super) fn linearization_point<'a>(&'a self, predicted: &'a NominalState) -> &'a NominalState {
        if self.has_iterated { &self.iterate.state } else { predicted }
    }

    /// Returns the equations of the last linearisation, used or not, for the error of the predicted state.
    pub fn solved_equations(&self) -> &Equations {
        if self.has_iterated { &self.relinearized } else { &self.prefit }
    }

    /// Returns the row and the column of each equation in use, sorted.
    pub fn used_cells(&self) -> Vec<(usize, usize)> {
        let used = self.prefit.headers().zip(&self.used).filter(|(_, used)| **used);
        let mut cells: Vec<_> = used.map(|(equation, _)| equation.cell()).collect();
        cells.sort_unstable();
        cells
    }

    /// Returns the part of the statistic and of its degrees of freedom that says nothing about the noise.
    pub(super) fn pseudo_residuals(&self, epoch: &EpochContext<'_>, table: &VariableTable) -> ResidualSum {
        let (prefit, whitened) = (&self.prefit, &self.whitened);
        if !epoch.config().columns.has_pseudo_observations && prefit.constraints().is_empty() {
            return ResidualSum::default();
        }
        let is_redundant = |index: &usize| self.used[*index] && !whitened.non_redundant.contains(index);
        // The residuals are whitened in order, so the last equations give the last residuals.
        let is_pseudo = |&index: &usize| epoch.is_pseudo_observation(prefit.get(index).0.column);
        let pseudo_dof = (0..self.used.len()).rev().take_while(is_pseudo).filter(is_redundant).count();
        let pseudo_dof = pseudo_dof.min(whitened.dof);
        let squares = whitened.residuals().skip(whitened.dof - pseudo_dof).fold(0.0, |sum, e| sum + e * e);
        // What an exact constraint forbids the dynamics to do never happens, so its misclosure is not noise.
        let is_reapplied = |&index: &usize| {
            epoch.dt.is_some()
                && table.constraint(prefit.constraint_number(index)).is_some_and(|it| table.reapplies(it))
        };
        let idle_dof = prefit.fixed().filter(is_redundant).filter(is_reapplied).count();
        ResidualSum { squares, redundancy: (pseudo_dof + idle_dof).min(whitened.dof) as u64 }
    }

    /// Makes the solution final. `shift` is then the whole correction that the state has taken. With
    /// `recenter`, the state takes all of the estimate, including the part that the filter could still hold.
    pub(super) fn commit(
        &mut self,
        epoch: &EpochContext<'_>,
        recenter: bool,
        state: &mut NominalState,
        filter: &mut Filter,
    ) {
        filter.swap(&mut self.filter);
        if epoch.settings.keeps_gains {
            filter.gains(&self.whitened, &self.workspace, &mut self.gains);
        }
        filter.finish_epoch(recenter, !epoch.settings.is_linear, &mut self.shift);
        if self.has_iterated {
            self.iterate.finish(epoch, &self.shift, state);
        } else {
            epoch.system().retract(state, &self.shift);
        }
    }

    /// Shows the committed update to the model, which may learn its noise from it. `filter` is the updated filter.
    #[inline]
    pub(super) fn show_to_model(&self, epoch: &EpochContext<'_>, state: &mut NominalState, filter: &Filter) {
        if self.filter.has_diffuse_part() {
            self.show_with_pending(epoch, state, filter);
        } else {
            let variance_reduction = |index: usize| Some(self.workspace.variance_reduction(index));
            self.show(epoch, state, None, &self.shift, &variance_reduction);
        }
    }

    /// Shows an update of a filter with a diffuse part. Such a filter holds back some of the estimate, and moves it into
    /// the state only now and then. The model must see the whole estimate, or it would take those moves for noise.
    #[cold]
    fn show_with_pending(&self, epoch: &EpochContext<'_>, state: &mut NominalState, filter: &Filter) {
        let [before, after] = [&self.filter, filter].map(|filter| {
            let mut pending = vec![0.0; self.shift.len()];
            filter.add_pending(false, &mut pending);
            pending
        });
        let correction = Vec::from_iter((0..after.len()).map(|i| self.shift[i] + after[i] - before[i]));
        let nominal = state.variables.values().to_vec();
        state.variables.add_correction(&after);
        let variance_reduction = |index: usize| {
            let gradient = [(index, 1.0)];
            Some(self.filter.variance(&gradient)? - filter.variance(&gradient)?)
        };
        self.show(epoch, state, Some(&before), &correction, &variance_reduction);
        state.variables.values_mut().copy_from_slice(&nominal);
    }

    fn show(
        &self,
        epoch: &EpochContext<'_>,
        state: &mut NominalState,
        pending: Option<&[f64]>,
        correction: &[f64],
        variance_reduction: &dyn Fn(usize) -> Option<f64>,
    ) {
        let update = Update {
            equations: &self.prefit,
            used: &self.used,
            pending,
            correction,
            variance_reduction,
            has_determined_more: !self.whitened.non_redundant.is_empty(),
            is_hypothesis: epoch.is_hypothesis,
        };
        epoch.system().learn(state, &epoch.for_model(), &update);
    }
}
