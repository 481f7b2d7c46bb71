//! The iterated measurement update of a nonlinear model.
//!
//! This is Gauss-Newton on the cost (x − x⁻)ᵀP⁻¹(x − x⁻) + rᵀR⁻¹r, where x⁻ and P are the prediction and its
//! covariance, and r are the residuals. Each step is halved until it lowers the cost. The iteration stops when
//! the step is small and the adjusted observations satisfy the nonlinear model.

use super::MeasurementUpdate;
use crate::base::buffer::resized;
use crate::base::sparse::{Gradient, Term, dot};
use crate::estimator::context::{CONSTRAINT_STIFFNESS, EpochContext};
use crate::model::{Equations, NominalState, WeightOverrides};
use crate::quality::overall_test;
use crate::solver::filter::{Filter, ObservationNoise};

/// The stopping rules of the iteration. Sizes are sums of squares in units of standard deviations. The values
/// follow from the precision of `f64`, and were checked on the project's nonlinear tests.
struct IterationOptions {
    max_iterations: usize,
    /// The smallest fraction of a step that is tried.
    min_step_fraction: f64,
    /// The size of the step and of the misclosure at which the iteration has converged.
    converged_size: f64,
    /// A step below this size that no longer shrinks is the rounding error of the model's own arithmetic.
    stalled_size: f64,
    /// Below this size, only rounding can make a step need damping.
    rounding_size: f64,
    /// A change of the Jacobian is negligible if its effect on an observation, over the spread of the prior,
    /// is below this size.
    negligible_curvature: f64,
    /// A damped step must gain this fraction, from 0 to 1, of what the linearised model promises (Armijo's rule).
    sufficient_decrease: f64,
}

const OPTIONS: IterationOptions = IterationOptions {
    max_iterations: 60,
    min_step_fraction: 1e-12,
    converged_size: 1e-12,
    stalled_size: 1e-2,
    rounding_size: 1e-6,
    negligible_curvature: 1e-16,
    sufficient_decrease: 0.1,
};

/// Memory that an iteration reuses, so that it allocates nothing.
#[derive(Debug, Default)]
pub(super) struct IterationWorkspace {
    /// The Gauss-Newton step.
    step: Vec<f64>,
    /// P⁻¹ times the step.
    weighted_step: Vec<f64>,
    /// The fraction of the step that is being tried.
    damped_step: Vec<f64>,
    /// The point to which the damped step leads.
    next: Iterate,
}

/// A linearisation point with its equations.
#[derive(Debug, Default)]
pub(super) struct Iterate {
    pub state: NominalState,
    /// The distance x − x⁻ from the predicted state.
    offset: Vec<f64>,
    /// P⁻¹ times the offset. It gives the prior's part of the cost without any matrix inverse.
    weighted_offset: Vec<f64>,
    equations: Equations,
}

/// The result of a line search along one Gauss-Newton step.
enum LineSearch {
    /// The current point is the solution.
    Converged,
    /// This fraction of the step lowers the cost.
    Advanced(f64),
    Failed,
}

fn inner_product(a: &[f64], b: &[f64]) -> f64 {
    a.iter().zip(b).map(|(a, b)| a * b).sum()
}

/// Sets `sum` to a + factor · b.
fn set_sum(sum: &mut Vec<f64>, a: &[f64], factor: f64, b: &[f64]) {
    sum.clear();
    sum.extend(a.iter().zip(b).map(|(a, b)| a + factor * b));
}

impl MeasurementUpdate {
    /// Iterates from the `predicted` state. Returns whether the iteration converged.
    pub(super) fn solve_iterated(
        &mut self,
        epoch: &EpochContext<'_>,
        predicted: &NominalState,
        prior: &Filter,
    ) -> bool {
        let mut workspace = self.iteration_workspace.take().unwrap_or_default();
        let mut has_converged = self.iterate_from(epoch, predicted, prior, &mut workspace);
        let may_be_false_minimum = has_converged
            && !self.whitened.non_redundant.is_empty()
            && overall_test(&self.whitened, &epoch.config().method).failed();
        if may_be_false_minimum {
            has_converged = self.iterate_from_minimal_set(epoch, prior, &mut workspace)
                || self.iterate_from(epoch, predicted, prior, &mut workspace);
        }
        self.iteration_workspace = Some(workspace);
        has_converged
    }

    /// Iterates first with only the observations that determined something new, and from there with all.
    /// Returns whether the result fits better than the current one.
    ///
    /// If the start is half a turn from the solution, angles on both sides of the wrap pull against each other
    /// and hold the iteration in a false minimum. A set without redundancy has no such conflict.
    fn iterate_from_minimal_set(
        &mut self,
        epoch: &EpochContext<'_>,
        prior: &Filter,
        workspace: &mut IterationWorkspace,
    ) -> bool {
        let statistic_before = self.whitened.statistic;
        let minimal_set = (0..self.used.len())
            .map(|i| self.whitened.non_redundant.contains(&i) || (self.used[i] && !self.noise.has_row(i)))
            .collect();
        let all = std::mem::replace(&mut self.used, minimal_set);
        let has_converged = self.iterate(epoch, prior, workspace);
        self.used = all;
        has_converged
            && self.are_used_computable(&self.iterate.equations)
            && self.iterate(epoch, prior, workspace)
            && self.whitened.statistic < statistic_before
    }

    fn iterate_from(
        &mut self,
        epoch: &EpochContext<'_>,
        predicted: &NominalState,
        prior: &Filter,
        workspace: &mut IterationWorkspace,
    ) -> bool {
        self.has_iterated = false;
        let Iterate { state, offset, weighted_offset, equations } = &mut self.iterate;
        state.clone_from(predicted);
        equations.copy_from(&self.prefit);
        for vector in [offset, weighted_offset, &mut workspace.step, &mut workspace.weighted_step] {
            resized(vector, prior.len()).fill(0.0);
        }
        // Conditions are linearised at adjusted observations, which a value that is left out must not influence.
        if self.used.contains(&false) && !self.prefit.nuisance_terms().is_empty() {
            if !self.try_step(epoch, 0.0, workspace) {
                return false;
            }
            self.move_to(&mut workspace.next);
        }
        // After single-step updates, part of the prediction is still held in the filter.
        if let Some(pending) = prior.pending(true).filter(|pending| pending.iter().any(|&x| x != 0.0)) {
            workspace.step = pending;
            if !self.try_step(epoch, 1.0, workspace) {
                return false;
            }
            self.move_to(&mut workspace.next);
        }
        self.iterate(epoch, prior, workspace)
    }

    /// Iterates from the current linearisation point. Returns whether the iteration converged.
    fn iterate(
        &mut self,
        epoch: &EpochContext<'_>,
        prior: &Filter,
        workspace: &mut IterationWorkspace,
    ) -> bool {
        // A step that is not below this size has stopped shrinking.
        let mut stall_size = f64::INFINITY;
        for iterations_left in (0..OPTIONS.max_iterations).rev() {
            if !self.solve_linearized(prior) {
                return false;
            }
            let size = self.compute_step(workspace);
            let has_stalled = size >= stall_size || iterations_left == 0;
            match self.search_line(epoch, prior, size, has_stalled, workspace) {
                LineSearch::Converged => return true,
                LineSearch::Failed => return false,
                LineSearch::Advanced(fraction) => {
                    stall_size = if fraction < 1.0 && size <= OPTIONS.rounding_size { 0.0 } else { size };
                    self.move_to(&mut workspace.next);
                }
            }
        }
        false
    }

    /// Computes the step from the current point to the linearised solution, and returns its size.
    fn compute_step(&self, workspace: &mut IterationWorkspace) -> f64 {
        let (here, IterationWorkspace { step, weighted_step, .. }) = (&self.iterate, workspace);
        set_sum(step, &self.shift, -1.0, &here.offset);
        self.filter.add_pending(true, step);
        // At the linearised solution, P⁻¹(x̂ − x⁻) = HᵀS⁻¹v.
        for (entry, current) in weighted_step.iter_mut().zip(&here.weighted_offset) {
            *entry = -current;
        }
        for (i, (_, gradient)) in here.equations.iter().enumerate().filter(|&(i, _)| self.used[i]) {
            for &(variable, derivative) in gradient {
                weighted_step[variable] += derivative * self.whitened.score(i);
            }
        }
        let change = |i: usize| dot(here.equations.gradient(i), step);
        inner_product(step, weighted_step).abs() + self.sum_of_squares(&self.noise, change)
    }

    /// Halves the step, whose size is `size`, until it lowers the cost. The full step also tests for convergence.
    fn search_line(
        &self,
        epoch: &EpochContext<'_>,
        prior: &Filter,
        size: f64,
        has_stalled: bool,
        workspace: &mut IterationWorkspace,
    ) -> LineSearch {
        let here = &self.iterate;
        let (cost, violation) = (self.cost(here), self.constraint_violation(here));
        let small = OPTIONS.converged_size * cost.max(1.0);
        let (mut fraction, mut is_near_solution) = (1.0, false);
        loop {
            if self.try_step(epoch, fraction, workspace) {
                let next = &workspace.next;
                // With an unchanged Jacobian, another solve would only repeat this one.
                let is_linear_here = fraction == 1.0
                    && size > small
                    && !prior.has_diffuse_part()
                    && next.has_jacobian_of(here, prior);
                if fraction == 1.0 && (size <= OPTIONS.stalled_size || is_linear_here) {
                    let expected =
                        |i: usize| here.residual(i) - dot(here.equations.gradient(i), &workspace.step);
                    let misclosure = self.sum_of_squares(&self.noise, |i| next.residual(i) - expected(i));
                    is_near_solution = misclosure <= OPTIONS.stalled_size && size <= OPTIONS.stalled_size;
                    let is_solved = (size <= small || is_linear_here) && misclosure <= small;
                    if is_solved || (has_stalled && is_near_solution) {
                        return LineSearch::Converged;
                    }
                }
                let required = OPTIONS.sufficient_decrease * fraction;
                let is_better = self.cost(next) <= cost - required * (2.0 - fraction) * size
                    || (violation > small && self.constraint_violation(next) <= (1.0 - required) * violation);
                if is_better {
                    return LineSearch::Advanced(fraction);
                }
            }
            if fraction < OPTIONS.min_step_fraction {
                return if is_near_solution { LineSearch::Converged } else { LineSearch::Failed };
            }
            fraction /= 2.0;
        }
    }

    fn move_to(&mut self, next: &mut Iterate) {
        self.relinearized.copy_from(&next.equations);
        self.relinearized.refer_back(&next.offset);
        std::mem::swap(&mut self.iterate, next);
        self.has_iterated = true;
    }

    fn cost(&self, at: &Iterate) -> f64 {
        // The derivatives with respect to nuisance parameters change with the state, and so does the weight matrix.
        let mut own_noise = ObservationNoise::default();
        let has_own_noise =
            !at.equations.nuisance_terms().is_empty() && own_noise.factor(&at.equations, &self.used).is_ok();
        let noise = if has_own_noise { &own_noise } else { &self.noise };
        inner_product(&at.offset, &at.weighted_offset) + self.sum_of_squares(noise, |i| at.residual(i))
    }

    /// Returns the weighted sum of squares of each equation's `error`. An exact constraint counts like one
    /// observation here, because its own weight would stop every step along a curved constraint.
    fn sum_of_squares(&self, noise: &ObservationNoise, error: impl Fn(usize) -> f64) -> f64 {
        noise.sum_of_squares(|i| error(i) * if self.prefit.is_fixed(i) { CONSTRAINT_STIFFNESS } else { 1.0 })
    }

    /// Returns the part of the cost that exact constraints bring. A step that lowers it is taken at any cost.
    fn constraint_violation(&self, at: &Iterate) -> f64 {
        let square =
            |i: usize| (at.residual(i) * CONSTRAINT_STIFFNESS / self.iterate.equations.sd(i)).powi(2);
        self.prefit.fixed().filter(|&i| self.used[i]).map(square).sum()
    }

    fn are_used_computable(&self, equations: &Equations) -> bool {
        equations.len() == self.used.len()
            && (0..self.used.len()).all(|i| !self.used[i] || equations.is_usable(i))
    }

    /// Linearises at a `fraction` of the step, into the workspace's next point. Returns whether the model can
    /// be computed there.
    fn try_step(&self, epoch: &EpochContext<'_>, fraction: f64, workspace: &mut IterationWorkspace) -> bool {
        let (here, IterationWorkspace { step, weighted_step, damped_step, next }) =
            (&self.iterate, workspace);
        set_sum(&mut next.offset, &here.offset, fraction, step);
        set_sum(&mut next.weighted_offset, &here.weighted_offset, fraction, weighted_step);
        next.equations.weighting = WeightOverrides::default();
        if !self.prefit.nuisance_terms().is_empty() {
            next.equations.weighting.leave_out(&self.prefit, &self.used);
        }
        damped_step.clear();
        damped_step.extend(step.iter().map(|x| fraction * x));
        next.state.clone_from(&here.state);
        epoch.system().retract(&mut next.state, damped_step);
        if !(epoch.linearize(&next.state, &mut next.equations) && self.are_used_computable(&next.equations)) {
            return false;
        }
        // The robust loss may have changed the standard deviations of one-sided observations.
        if epoch.config().columns.has_one_sided {
            for (i, equation) in self.prefit.headers().enumerate() {
                if epoch.column(equation.column).is_one_sided {
                    next.equations.set_sd(i, equation.sd);
                }
            }
        }
        true
    }
}

impl Iterate {
    /// Corrects the `predicted` state by `shift`, by going on from this point. The point is used up.
    pub(super) fn finish(&mut self, epoch: &EpochContext<'_>, shift: &[f64], predicted: &mut NominalState) {
        std::mem::swap(predicted, &mut self.state);
        for (offset, shift) in self.offset.iter_mut().zip(shift) {
            *offset = shift - *offset;
        }
        epoch.system().retract(predicted, &self.offset);
    }

    /// Returns whether the Jacobian and the standard deviations are those at `other`, but for a negligible change.
    fn has_jacobian_of(&self, other: &Self, prior: &Filter) -> bool {
        let is_same = |i: usize| {
            let ((own, terms), (before, terms_before)) = (self.equations.get(i), other.equations.get(i));
            let is_negligible = || {
                let difference = |(a, b): (&Term, &Term)| (a.0 == b.0).then_some((a.0, a.1 - b.1));
                let change: Option<Gradient> = terms.iter().zip(terms_before).map(difference).collect();
                let effect = change.and_then(|change| prior.variance(&change));
                effect.is_some_and(|effect| effect <= OPTIONS.negligible_curvature * own.sd * own.sd)
            };
            own.sd == before.sd
                && terms.len() == terms_before.len()
                && (terms == terms_before || is_negligible())
        };
        self.equations.nuisance_terms().is_empty() && (0..self.equations.len()).all(is_same)
    }

    fn residual(&self, index: usize) -> f64 {
        self.equations.get(index).0.residual
    }
}
