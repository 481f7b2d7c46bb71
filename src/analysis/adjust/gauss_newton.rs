//! Gauss-Newton, damped where a whole step does not lower the cost.
//!
//! It stops on two checks: the step is small, and the adjusted observations meet the nonlinear model.

use std::rc::Rc;

use nalgebra::DVector;

use super::covariance::ParameterCovariance;
use super::exact_constraints::ExactConstraints;
use super::problem::LeastSquaresProblem;
use super::residuals::ResidualAnalysis;
use super::trust_region::TrustRegion;
use super::whitening::WhitenedSystem;
use crate::base::error::Error;
use crate::base::sparse::dot;
use crate::math::sparse::{Factor, Structure, column_sizes};
use crate::model::{Equations, WeightOverrides};
use crate::models::network::FreeDatum;

/// Where factors are cheap, and where they are not.
const MAX_ITERATIONS: [usize; 2] = [1000, 50];
/// In sds, for each unknown: the last step, at most; and what is expected to remain after it.
const SMALL: f64 = 1e-4;
const REMAINS: f64 = 1e-8;
/// The share of the first step up to which the second shows that the slopes have hardly changed.
const CONTRACTS: f64 = 0.01;
/// The inner constraints, at most. Each takes two dense columns.
const LARGEST_DEFECT: usize = 200;

/// What is carried from one adjustment of a problem to the next.
pub(crate) struct AdjustmentRun<'a> {
    pub problem: &'a dyn LeastSquaresProblem,
    pub state: Vec<f64>,
    pub used: Vec<bool>,
    pub weighting: WeightOverrides,
    pub iterations: usize,
    /// Whether the normal equations have proved too ill-conditioned.
    pub rotates: bool,
    pub structure: Option<Rc<Structure>>,
}

/// The last linearisation and its solution.
pub(crate) struct LinearSolution {
    pub linear: WhitenedSystem,
    pub factor: Factor,
    pub binding: ExactConstraints,
    pub datum: FreeDatum,
    /// The length of each column.
    pub sizes: Vec<f64>,
    /// From the point of linearisation to the run's state.
    pub step: Vec<f64>,
    pub multipliers: DVector<f64>,
    pub converged: bool,
}

impl<'a> AdjustmentRun<'a> {
    pub(crate) fn new(problem: &'a dyn LeastSquaresProblem, state: Vec<f64>, used: Vec<bool>) -> Self {
        Self {
            problem,
            state,
            used,
            weighting: WeightOverrides::default(),
            iterations: 0,
            rotates: false,
            structure: None,
        }
    }

    /// The solution of the equations as they are linearised at the run's state, which stays.
    pub(crate) fn solve_linearised(&mut self) -> Result<LinearSolution, Error> {
        let linear = WhitenedSystem::new(self.problem, &self.state, &self.used, &self.weighting)
            .map_err(|(unfit, equations)| Error::input(unfit.explain(self.problem, &equations)))?;
        let datum = self.problem.datum(&self.state, &linear.equations, &self.used);
        self.solve(linear, datum)
    }

    /// The analysis of that solution as it stands, without an iteration.
    pub(crate) fn analyse(&mut self, solution: LinearSolution) -> Result<ResidualAnalysis, Error> {
        let mut covariance = ParameterCovariance::new(solution);
        if covariance.needs_rotation() {
            self.rotates = true;
            covariance = ParameterCovariance::new(self.solve_linearised()?);
        }
        Ok(ResidualAnalysis::new(covariance, &self.used))
    }

    /// Goes on from that solution.
    pub(crate) fn iterate(&mut self, mut here: LinearSolution) -> Result<LinearSolution, Error> {
        let mut region = TrustRegion::new(self.problem.unknowns());
        let (mut last_size, mut done) = (f64::INFINITY, 0);
        loop {
            (self.iterations, done) = (self.iterations + 1, done + 1);
            let size = here.change(&here.step).sqrt();
            if let Some(state) = self.arrival(&here, size, last_size) {
                self.state = state;
                // A blunder can pull points onto one line, or into one place.
                let has_collapsed = self.problem.needs_full_rank() && !here.factor.dead.is_empty();
                return Ok(LinearSolution { converged: !has_collapsed, ..here });
            }
            let may_go_on = done < MAX_ITERATIONS[usize::from(!here.factor.is_small())];
            let Some((mut state, mut linear)) = may_go_on.then(|| self.descend(&here, &mut region)).flatten()
            else {
                here.step.fill(0.0);
                return Ok(here);
            };
            // Sizes tell the rate of convergence only along whole steps.
            last_size = if region.is_damping() { f64::INFINITY } else { size };
            if done == 1
                && !region.is_damping()
                && let Some(further) = self.with_old_factor(&here, (&state, &linear), size)
            {
                (state, linear, last_size) = further;
                self.iterations += 1;
            }
            let datum = (!here.datum.motions.is_empty())
                .then(|| self.problem.datum(&state, &linear.equations, &self.used));
            drop(here);
            self.state = state;
            here = self.solve(linear, datum.unwrap_or_default())?;
        }
    }

    /// A second step without new factors, which are most of a large problem's cost. From fair start values
    /// it is as good as Gauss-Newton's. Gives the point after it, and its size, if it is short and fits better.
    fn with_old_factor(
        &self,
        here: &LinearSolution,
        (state, linear): (&[f64], &WhitenedSystem),
        last_size: f64,
    ) -> Option<(Vec<f64>, WhitenedSystem, f64)> {
        let factor = &here.factor;
        if factor.is_small() || factor.is_rotated || linear.equations.fixed().next().is_some() {
            return None;
        }
        let side = linear.rows.iter().flat_map(|(b, terms)| terms.iter().map(move |&(j, a)| (j, a * b)));
        let mut step = factor.back(factor.forward(side));
        here.datum.project(state, &mut step);
        let size = here.change(&step).sqrt();
        if size <= SMALL || size > CONTRACTS * last_size {
            return None;
        }
        let (next, there) = self.stepped(state, &step)?;
        let cost = |at: &WhitenedSystem| at.sum_of_squares(|i| at.residual(i));
        (cost(&there) < cost(linear)).then_some((next, there, size))
    }

    /// The point after a step, if the model can be evaluated there.
    pub(super) fn stepped(&self, from: &[f64], step: &[f64]) -> Option<(Vec<f64>, WhitenedSystem)> {
        let mut state = from.to_vec();
        self.problem.correct(&mut state, step);
        let linear = WhitenedSystem::new(self.problem, &state, &self.used, &self.weighting).ok()?;
        Some((state, linear))
    }

    fn solve(&mut self, linear: WhitenedSystem, datum: FreeDatum) -> Result<LinearSolution, Error> {
        let n = self.problem.unknowns();
        if datum.motions.len() > LARGEST_DEFECT {
            return Err(Error::input("the network falls into too many parts that each need a datum".into()));
        }
        let known = self.structure.take().filter(|structure| structure.fits(n, &linear.rows));
        let structure = known.or_else(|| Structure::new(n, &linear.rows).map(Rc::new));
        let structure =
            structure.ok_or_else(|| Error::input("the problem is too large for the memory".into()))?;
        let (sizes, mut ridge) = (column_sizes(&linear.rows, n), vec![0.0; n]);
        datum.pins.iter().for_each(|&pin| ridge[pin] = if sizes[pin] > 0.0 { sizes[pin] } else { 1.0 });
        let factor = Factor::new(self.structure.insert(structure), &linear.rows, &ridge, self.rotates);
        let binding = ExactConstraints::new(&linear, &factor);
        let (mut step, multipliers) = binding.solve(&linear, &factor);
        datum.project(&self.state, &mut step);
        Ok(LinearSolution { linear, factor, binding, datum, sizes, step, multipliers, converged: false })
    }

    /// What the rounding of the state and of the residuals does to the rows.
    pub(crate) fn rounding(&self, here: &LinearSolution) -> f64 {
        let of_state: f64 = here.sizes.iter().zip(&self.state).map(|(size, x)| (size * x).powi(2)).sum();
        f64::EPSILON * (of_state + here.linear.sum_of_squares(|i| here.linear.residual(i))).sqrt()
    }

    /// The state after the step, if both checks hold. The sds are those that the residuals show.
    fn arrival(&self, here: &LinearSolution, size: f64, last_size: f64) -> Option<Vec<f64>> {
        let linear = &here.linear;
        let left = |i: usize| linear.residual_after(i, &here.step);
        let unknowns = here.step.len().max(1) as f64;
        let sd = (linear.sum_of_squares(left) / linear.rows.len().max(1) as f64 * unknowns).sqrt();
        let (rounding, rate) = (self.rounding(here), size / last_size);
        let small = (SMALL * sd).max(1e3 * rounding).max(1e-12);
        let remains = if last_size.is_finite() && rate < 0.5 { size * rate } else { size };
        if size > small || (remains > (REMAINS * sd).max(4.0 * rounding).max(1e-13) && rate < 1.0) {
            return None;
        }
        let mut state = self.state.clone();
        self.problem.correct(&mut state, &here.step);
        let mut there = Equations::default();
        there.weighting.clone_from(&self.weighting);
        self.problem.evaluate(&state, &mut there);
        let misclosure = |i: usize| there.get(i).0.residual - left(i);
        (there.len() == self.used.len() && here.squares(misclosure).sqrt() <= small).then_some(state)
    }
}

impl LinearSolution {
    /// The weighted sum of squares of some errors in the equations, fixed constraints included.
    fn squares(&self, error: impl Fn(usize) -> f64) -> f64 {
        let of_fixed =
            self.binding.held.iter().map(|&i| (error(i) / self.linear.equations.get(i).0.sd).powi(2));
        of_fixed.sum::<f64>() + self.linear.sum_of_squares(&error)
    }

    /// stepᵀ N step, which bounds the square of every quantity's change in its sds.
    fn change(&self, step: &[f64]) -> f64 {
        self.squares(|i| dot(self.linear.equations.get(i).1, step))
    }
}
