//! The Gauss-Newton iteration of a batch adjustment, with a trust region for steps that raise the cost.
//!
//! The iteration has converged when two checks hold: the step is small, and the adjusted observations
//! satisfy the nonlinear model. The *size* of a step δ is √(δᵀN δ), where N is the normal matrix. It bounds
//! the change of every function of the unknowns, measured in that function's standard deviations.

use std::rc::Rc;

use nalgebra::DVector;

use super::covariance::ParameterCovariance;
use super::exact_constraints::ExactConstraints;
use super::problem::{LeastSquaresProblem, ProblemState};
use super::residuals::ResidualAnalysis;
use super::trust_region::TrustRegion;
use super::whitening::WhitenedSystem;
use crate::base::error::Error;
use crate::base::sparse::dot;
use crate::math::sparse::{SparseFactor, SymbolicFactor, column_norms};
use crate::model::{Equations, WeightOverrides};
use crate::models::network::FreeDatum;

/// The stopping rules of the iteration. The values are choices of this implementation.
struct GaussNewtonOptions {
    /// The iteration limit, at least 1, of a problem that is small enough for factorisations to be cheap.
    max_iterations_small: usize,
    /// The iteration limit, at least 1, of a large problem.
    max_iterations_large: usize,
    /// The bound on the last step, in standard deviations for each unknown; well below 1.
    max_last_step_sds: f64,
    /// The bound on the error that is expected to remain after the last step, in standard deviations for
    /// each unknown; below `max_last_step_sds`.
    max_remaining_error_sds: f64,
    /// The size of the second step over that of the first, from 0 to 1, up to which the Jacobian has changed
    /// so little that the second step may reuse the first factorisation.
    max_contraction_for_reuse: f64,
}

impl GaussNewtonOptions {
    const DEFAULT: Self = Self {
        max_iterations_small: 1000,
        max_iterations_large: 50,
        max_last_step_sds: 1e-4,
        max_remaining_error_sds: 1e-8,
        max_contraction_for_reuse: 0.01,
    };
}

/// The number of inner constraints that a free network may need. Each takes two dense columns of memory.
const MAX_DATUM_DEFECT: usize = 200;

/// A problem with its current estimate, observations and weights, which persist across repeated adjustments.
pub(crate) struct AdjustmentRun<'a> {
    pub problem: &'a dyn LeastSquaresProblem,
    /// The current estimate.
    pub state: ProblemState,
    /// For each equation, whether it takes part in the solution.
    pub used: Vec<bool>,
    pub weighting: WeightOverrides,
    /// The number of linearisations so far, over all adjustments of the run.
    pub iterations: usize,
    /// Whether to factor by Givens QR, because the normal equations have proved too ill-conditioned.
    pub uses_qr: bool,
    /// The symbolic factorisation, which is reused while the sparsity pattern stays the same.
    pub structure: Option<Rc<SymbolicFactor>>,
}

/// One linearisation with its least-squares solution.
pub(crate) struct LinearSolution {
    pub linear: WhitenedSystem,
    pub factor: SparseFactor,
    pub constraints: ExactConstraints,
    pub datum: FreeDatum,
    /// The norm of each unknown's column in the whitened Jacobian.
    pub column_norms: Vec<f64>,
    /// The step from the point of linearisation to the solution. It is zero if the iteration gave up.
    pub step: Vec<f64>,
    /// The Lagrange multiplier of each enforced constraint.
    pub multipliers: DVector<f64>,
    /// Whether the iteration converged with this solution.
    pub converged: bool,
}

/// A state, with the equations linearised there.
pub(super) struct LinearizationPoint {
    pub state: ProblemState,
    pub linear: WhitenedSystem,
}

impl<'a> AdjustmentRun<'a> {
    /// Starts a run at `state`. `used` has one entry for each equation of the problem.
    pub(crate) fn new(
        problem: &'a dyn LeastSquaresProblem,
        state: impl Into<ProblemState>,
        used: Vec<bool>,
    ) -> Self {
        Self {
            problem,
            state: state.into(),
            used,
            weighting: WeightOverrides::default(),
            iterations: 0,
            uses_qr: false,
            structure: None,
        }
    }

    /// Linearises the problem at the run's state and solves it once. The state does not change.
    pub(crate) fn solve_linearised(&mut self) -> Result<LinearSolution, Error> {
        let linear = WhitenedSystem::new(self.problem, &self.state, &self.used, &self.weighting)
            .map_err(|(failure, equations)| Error::input(failure.explain(self.problem, &equations)))?;
        let datum = self.problem.datum(&self.state, &linear.equations, &self.used);
        self.solve(linear, datum)
    }

    /// Analyses a result of [`Self::solve_linearised`] without iterating, as a design study does.
    pub(crate) fn analyse(&mut self, solution: LinearSolution) -> Result<ResidualAnalysis, Error> {
        let mut covariance = ParameterCovariance::new(solution);
        if covariance.needs_qr() {
            self.uses_qr = true;
            covariance = ParameterCovariance::new(self.solve_linearised()?);
        }
        Ok(ResidualAnalysis::new(covariance, &self.used))
    }

    /// Iterates from a result of [`Self::solve_linearised`], and moves the run's state to the solution.
    pub(crate) fn iterate(&mut self, mut here: LinearSolution) -> Result<LinearSolution, Error> {
        let options = GaussNewtonOptions::DEFAULT;
        let mut region = TrustRegion::new(self.problem.unknowns());
        let mut last_size = f64::INFINITY;
        let mut iteration = 0;
        loop {
            iteration += 1;
            self.iterations += 1;
            let size = here.step_size(&here.step);
            if let Some(state) = self.converged_state(&here, size, last_size) {
                self.state = state;
                // A blunder can pull points onto one line or into one place, which makes the system singular.
                let has_collapsed =
                    self.problem.needs_full_rank() && !here.factor.dependent_unknowns.is_empty();
                return Ok(LinearSolution { converged: !has_collapsed, ..here });
            }
            let limit = if here.factor.is_small() {
                options.max_iterations_small
            } else {
                options.max_iterations_large
            };
            let next = if iteration < limit { self.descend(&here, &mut region) } else { None };
            let Some(mut next) = next else {
                here.step.fill(0.0);
                return Ok(here);
            };
            // Only the sizes of undamped steps show the rate of convergence.
            last_size = if region.is_damping() { f64::INFINITY } else { size };
            if iteration == 1
                && !region.is_damping()
                && let Some((further, further_size)) = self.step_with_old_factor(&here, &next, size)
            {
                next = further;
                last_size = further_size;
                self.iterations += 1;
            }
            let datum = if here.datum.motions.is_empty() {
                FreeDatum::default()
            } else {
                self.problem.datum(&next.state, &next.linear.equations, &self.used)
            };
            // The old factor is freed before the new one is made, to lower the peak of memory.
            drop(here);
            self.state = next.state;
            here = self.solve(next.linear, datum)?;
        }
    }

    /// Takes a second step from `point` with the factorisation of `first`, since factorising is most of a large
    /// problem's cost. From fair start values this step is as good as a Gauss-Newton step. Returns the new
    /// point and the size of the step, if the step is short and lowers the cost.
    fn step_with_old_factor(
        &self,
        first: &LinearSolution,
        point: &LinearizationPoint,
        first_size: f64,
    ) -> Option<(LinearizationPoint, f64)> {
        let (options, factor) = (GaussNewtonOptions::DEFAULT, &first.factor);
        if factor.is_small() || factor.is_from_givens || point.linear.equations.fixed().next().is_some() {
            return None;
        }
        let normal_side =
            point.linear.rows.iter().flat_map(|(b, terms)| terms.iter().map(move |&(j, a)| (j, a * b)));
        let mut step = factor.solve_upper(factor.solve_lower(normal_side));
        first.datum.project(&point.state, &mut step);
        let size = first.step_size(&step);
        if size <= options.max_last_step_sds || size > options.max_contraction_for_reuse * first_size {
            return None;
        }
        let next = self.point_after(&point.state, &step)?;
        let cost = |at: &WhitenedSystem| at.sum_of_squares(|i| at.residual(i));
        (cost(&next.linear) < cost(&point.linear)).then_some((next, size))
    }

    /// Applies `step` to the state `from`, and linearises there. Returns `None` if the model cannot be evaluated.
    pub(super) fn point_after(&self, from: &ProblemState, step: &[f64]) -> Option<LinearizationPoint> {
        let mut state = from.clone();
        self.problem.correct(&mut state, step);
        let linear = WhitenedSystem::new(self.problem, &state, &self.used, &self.weighting).ok()?;
        Some(LinearizationPoint { state, linear })
    }

    fn solve(&mut self, linear: WhitenedSystem, datum: FreeDatum) -> Result<LinearSolution, Error> {
        let unknowns = self.problem.unknowns();
        if datum.motions.len() > MAX_DATUM_DEFECT {
            return Err(Error::input("the network falls into too many parts that each need a datum".into()));
        }
        let reusable = self.structure.take().filter(|structure| structure.fits(unknowns, &linear.rows));
        let structure = reusable
            .or_else(|| SymbolicFactor::new(unknowns, &linear.rows).map(Rc::new))
            .ok_or_else(|| Error::input("the problem is too large for the memory".into()))?;
        let column_norms = column_norms(&linear.rows, unknowns);
        // A free network is made regular by pinning a few unknowns; the step is then moved to the inner datum.
        let mut ridge = vec![0.0; unknowns];
        for &pin in &datum.pins {
            ridge[pin] = if column_norms[pin] > 0.0 { column_norms[pin] } else { 1.0 };
        }
        let factor = SparseFactor::new(self.structure.insert(structure), &linear.rows, &ridge, self.uses_qr);
        let constraints = ExactConstraints::new(&linear, &factor);
        let (mut step, multipliers) = constraints.solve(&linear, &factor);
        datum.project(&self.state, &mut step);
        Ok(LinearSolution {
            linear,
            factor,
            constraints,
            datum,
            column_norms,
            step,
            multipliers,
            converged: false,
        })
    }

    /// Estimates the norm of the error that rounding the state and the residuals causes in the whitened rows.
    pub(crate) fn rounding(&self, here: &LinearSolution) -> f64 {
        let of_state: f64 =
            here.column_norms.iter().zip(self.state.iter()).map(|(norm, x)| (norm * x).powi(2)).sum();
        f64::EPSILON * (of_state + here.linear.sum_of_squares(|i| here.linear.residual(i))).sqrt()
    }

    /// Returns the state after the step of `here`, if both convergence checks hold.
    ///
    /// `size` is that step's size and `last_size` the previous one's, or infinite. The tolerances are scaled by
    /// the noise that the residuals show, so they do not depend on the stated standard deviations.
    fn converged_state(&self, here: &LinearSolution, size: f64, last_size: f64) -> Option<ProblemState> {
        let (options, linear) = (GaussNewtonOptions::DEFAULT, &here.linear);
        let predicted_residual = |i: usize| linear.residual_after(i, &here.step);
        let unknowns = here.step.len().max(1) as f64;
        let noise =
            (linear.sum_of_squares(predicted_residual) / linear.rows.len().max(1) as f64 * unknowns).sqrt();
        let rounding = self.rounding(here);
        let max_size = (options.max_last_step_sds * noise).max(1e3 * rounding).max(1e-12);
        let max_remaining = (options.max_remaining_error_sds * noise).max(4.0 * rounding).max(1e-13);
        let rate = size / last_size;
        let remaining = if last_size.is_finite() && rate < 0.5 { size * rate } else { size };
        // Once the steps stop shrinking, rounding has the last word and further steps would not help.
        if size > max_size || (remaining > max_remaining && rate < 1.0) {
            return None;
        }
        let mut state = self.state.clone();
        self.problem.correct(&mut state, &here.step);
        let mut there = Equations::default();
        there.weighting.clone_from(&self.weighting);
        self.problem.evaluate(&state, &mut there);
        let linearisation_error = |i: usize| there.get(i).0.residual - predicted_residual(i);
        (there.len() == self.used.len() && here.weighted_norm(linearisation_error) <= max_size)
            .then_some(state)
    }
}

impl LinearSolution {
    /// Returns √(eᵀP e), where `error` gives e by equation index. Fixed constraints count too.
    fn weighted_norm(&self, error: impl Fn(usize) -> f64) -> f64 {
        let of_fixed =
            self.constraints.enforced.iter().map(|&i| (error(i) / self.linear.equations.get(i).0.sd).powi(2));
        (of_fixed.sum::<f64>() + self.linear.sum_of_squares(&error)).sqrt()
    }

    /// Returns the size √(δᵀN δ) of a step δ.
    fn step_size(&self, step: &[f64]) -> f64 {
        self.weighted_norm(|i| dot(self.linear.equations.get(i).1, step))
    }
}
