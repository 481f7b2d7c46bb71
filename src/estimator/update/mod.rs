//! A trial measurement update with a chosen set of observations, iterated where the model is nonlinear.

mod iteration;

use super::epoch::Epoch;
use super::state::State;
use crate::math::WhitenedResiduals;
use crate::model::Equations;
use crate::solver::filter::{Filter, FilterWorkspace, Gains, ObservationNoise};
use iteration::{Iterate, Room};

/// It leaves the track's own state and filter alone, so that it can be made again without an outlier.
#[derive(Debug, Default)]
pub(super) struct Update {
    /// The equations at the predicted state.
    pub arrived: Equations,
    /// Which of them take part.
    pub used: Vec<bool>,
    pub noise: ObservationNoise,
    pub scratch: FilterWorkspace,
    /// The results: the updated filter, the residuals for the tests, and the filter's correction.
    pub filter: Filter,
    pub whitened: WhitenedResiduals,
    pub shift: Vec<f64>,
    /// The gain K, once the update is final and if its epoch asks for it.
    pub gains: Gains,
    /// Whether the last linearisation was made away from the predicted state.
    moved: bool,
    iterate: Iterate,
    /// The equations of `iterate`, referred to the predicted state.
    referred: Equations,
    room: Option<Box<Room>>,
}

impl Update {
    /// Returns false if there is no solution. The residuals are then those of the first linearisation.
    pub(super) fn solve(&mut self, epoch: &Epoch<'_>, state: &State, prior: &Filter) -> bool {
        self.moved = false;
        if epoch.linear || !self.used.contains(&true) {
            return self.solve_linearised(prior);
        }
        let converged = self.solve_iterated(epoch, state, prior);
        if !converged {
            self.moved = false;
            self.solve_linearised(prior);
        }
        converged
    }

    /// Whether the equations as they arrived would determine a new direction.
    pub(super) fn determines_more(&mut self, prior: &Filter) -> bool {
        self.moved = false;
        self.solve_linearised(prior) && !self.whitened.non_redundant.is_empty()
    }

    /// The point of the last linearisation, given the predicted state.
    pub(super) fn linearised_at<'a>(&'a self, state: &'a State) -> &'a State {
        if self.moved { &self.iterate.state } else { state }
    }

    /// Whether the variances in `whitened` are those of the residuals as they arrived.
    pub(super) fn has_variances(&self) -> bool {
        !self.moved
    }

    fn solve_linearised(&mut self, prior: &Filter) -> bool {
        let equations = if self.moved { &self.referred } else { &self.arrived };
        self.filter.copy_from(prior);
        if self.noise.factor(equations, &self.used).is_err() {
            self.whitened.reset(equations.len());
            return false;
        }
        self.filter.update(equations, &self.noise, &mut self.shift, &mut self.whitened, &mut self.scratch)
    }

    /// The part of the statistic and of its degrees of freedom that the assumptions add. They come last.
    pub(super) fn assumed(&self, epoch: &Epoch<'_>) -> (f64, usize) {
        let last = (0..self.used.len()).rev().take_while(|&i| epoch.is_assumed(self.arrived.get(i).0.column));
        let dof = last
            .filter(|i| self.used[*i] && !self.whitened.non_redundant.contains(i))
            .count()
            .min(self.whitened.dof);
        if dof == 0 && self.arrived.constraints().is_empty() {
            return (0.0, 0);
        }
        // What a fixed constraint forbids the dynamics to do never happens, so its misclosure is no noise.
        let layout = epoch.model.layout();
        let is_restated =
            |&i: &usize| layout.restates(&layout.constraints()[self.arrived.constraint_number(i)]);
        let idle = self
            .arrived
            .fixed()
            .filter(|i| self.used[*i] && epoch.dt.is_some() && !self.whitened.non_redundant.contains(i));
        let statistic =
            self.whitened.rows().skip(self.whitened.dof - dof).fold(0.0, |sum, (e, _)| sum + e * e);
        (statistic, (dof + idle.filter(is_restated).count()).min(self.whitened.dof))
    }

    /// The row and column of each observation in use, sorted.
    pub(super) fn used_cells(&self) -> Vec<(usize, usize)> {
        let used = self.arrived.iter().zip(&self.used).filter(|(_, used)| **used);
        let mut cells: Vec<_> =
            used.map(|((observation, _), _)| (observation.row, observation.column)).collect();
        cells.sort_unstable();
        cells
    }

    /// The equations that were solved, used or not, in the error of the predicted state.
    pub(super) fn solved(&self) -> &Equations {
        if self.moved { &self.referred } else { &self.arrived }
    }

    /// Makes the trial final. `shift` is then the whole way that the state has moved. With
    /// `recentre`, the state takes the whole estimate.
    pub(super) fn commit(
        &mut self,
        epoch: &Epoch<'_>,
        recentre: bool,
        state: &mut State,
        filter: &mut Filter,
    ) {
        filter.swap(&mut self.filter);
        if epoch.keeps_gains {
            filter.gains(&self.whitened, &self.scratch, &mut self.gains);
        }
        filter.settle(recentre, !epoch.model.is_linear(), &mut self.shift);
        if self.moved {
            self.iterate.lead(state, epoch, &self.shift);
        } else {
            state.correct(epoch.model, &self.shift);
        }
    }
}
