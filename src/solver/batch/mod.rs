//! The batch solver, which solves a whole log as one least-squares problem. Verification compares the filter
//! and the smoother with it, so it shares no algebra with them.
//!
//! Each epoch has its own state, which the dynamics link only to its neighbours, so the matrix is banded. A
//! forward pass triangularises the band by Householder QR. A backward pass of substitution then gives every
//! state and its covariance. The sum of squares is computed by putting that solution into the original
//! equations.

mod dynamics;
mod householder;
mod state;

use indexmap::IndexSet;
use nalgebra::{DMatrix, DVector};

use crate::model::Equations;
use crate::solver::LinearizedStep;
use householder::{RANK_TOLERANCE, substitute_back, triangularize};
pub(crate) use state::BatchState;
use state::Uncertainty;

/// The result of the batch solver.
#[derive(Debug)]
pub(crate) struct BatchSolution {
    /// The estimated error of the last epoch's predicted state.
    pub last: BatchState,
    /// The weighted sum of squared residuals of the observations, the process noises and the priors.
    pub sum_of_squares: f64,
    /// The number of equations minus the rank.
    pub redundancy: usize,
}

/// The state of the forward pass: what the epochs so far say about the newest state.
struct ForwardPass {
    /// The square-root information [R | z] on the newest state.
    rows: DMatrix<f64>,
    /// The pivot column of each row.
    pivots: Vec<usize>,
    redundancy: usize,
}

/// What the backward pass needs to get from one epoch's state to the previous one.
struct BackwardStep {
    /// The matrix that maps [state | 1] to [previous state | process noises].
    map: DMatrix<f64>,
    /// The uncertainty that the previous state would have if this state were known exactly.
    uncertainty: Uncertainty,
    /// The magnitude of each of the state's columns during triangularisation.
    scales: Box<[f64]>,
}

/// Solves the problem that `steps` state. `priors` holds the standard deviation of each parameter's start
/// value, if it has one. `visit` is called with the index and the state of every epoch, from the last to the
/// first.
pub(crate) fn solve(
    priors: &[Option<f64>],
    steps: &[&LinearizedStep],
    mut visit: impl FnMut(usize, &BatchState),
) -> Result<BatchSolution, String> {
    let priors = LinearizedStep::all_priors(priors, steps);
    let n = priors.len();
    let pivots: Vec<usize> = (0..n).filter(|&i| priors[i].is_some()).collect();
    let weight = |i: usize| priors[i].map_or(0.0, f64::recip);
    let rows = DMatrix::from_fn(pivots.len(), n + 1, |k, j| if j == pivots[k] { weight(j) } else { 0.0 });
    let mut forward = ForwardPass { rows, pivots, redundancy: 0 };

    let mut backward_steps = Vec::with_capacity(steps.len());
    let mut shift = vec![0.0; n];
    for (k, step) in steps.iter().enumerate() {
        backward_steps
            .push(forward.add_epoch(step, &shift).map_err(|cause| format!("in epoch {k}, {cause}"))?);
        shift = step.shifts(n);
    }

    let last = BatchState::new(&forward.rows, &forward.pivots);
    let (mut state, mut sum_of_squares) = (last.clone(), 0.0);
    for (k, (step, BackwardStep { map, uncertainty, scales })) in
        steps.iter().zip(backward_steps).enumerate().rev()
    {
        visit(k, &state);
        sum_of_squares += (whiten(&step.equations, n)? * state.estimate.push(-1.0)).norm_squared();
        let previous = &map * state.estimate.push(1.0);
        sum_of_squares += previous.rows_range(n..).norm_squared();
        let uncertainty =
            state.uncertainty.propagate_back(&map.view_range(..n, ..n).into_owned(), &scales, &uncertainty);
        state = BatchState { estimate: previous.rows_range(..n).into_owned(), uncertainty };
    }
    sum_of_squares += (0..n).map(|i| (weight(i) * state.estimate[i]).powi(2)).sum::<f64>();
    Ok(BatchSolution { last, sum_of_squares, redundancy: forward.redundancy })
}

impl ForwardPass {
    /// Adds an epoch's dynamics and observations, and eliminates the previous state. `shift` is the correction
    /// that was applied after the previous epoch.
    fn add_epoch(&mut self, step: &LinearizedStep, shift: &[f64]) -> Result<BackwardStep, String> {
        let (n, rank) = (shift.len(), self.pivots.len());
        let weights: Vec<f64> = (0..n).map(|j| self.rows.column(j).norm()).collect();
        let map = dynamics::eliminate(step, shift, &weights)
            .ok_or("the motion leaves a parameter exactly known")?;
        let noises = step.motion.noises().count();
        let (rest, side) = (map.ncols() - n - 1, map.ncols() - 1);

        // The columns are [rest | state | right side], where `rest` are the old unknowns that the dynamics did
        // not eliminate. The rows are the information so far, then u = 0 for each noise, then the observations.
        let observed = whiten(&step.equations, n)?;
        let known = self.rows.columns_range(..n);
        let mut matrix = DMatrix::zeros(rank + noises + observed.nrows(), side + 1);
        matrix.rows_range_mut(..rank).copy_from(&(known * map.rows_range(..n)));
        matrix.rows_range_mut(rank..rank + noises).copy_from(&map.rows_range(n..n + noises));
        matrix.column_mut(side).neg_mut();
        (0..rank).for_each(|i| matrix[(i, side)] += self.rows[(i, n)]);
        matrix.view_range_mut(rank + noises.., rest..).copy_from(&observed);
        let scale = |j: usize| {
            let terms: f64 = (0..n).map(|i| weights[i] * map[(i, j)].abs()).sum();
            matrix.view_range(rank.., j).norm() + terms
        };
        let scales: Vec<f64> = (0..side).map(scale).collect();

        let rest_pivots = triangularize(&mut matrix, 0, 0..rest, &scales, 0);
        let min_rank = (rank + noises).saturating_sub(rest_pivots.len());
        let pivots = triangularize(&mut matrix, rest_pivots.len(), rest..side, &scales, min_rank);
        self.redundancy += matrix.nrows() - rest_pivots.len() - pivots.len();
        self.rows =
            matrix.view_range(rest_pivots.len()..rest_pivots.len() + pivots.len(), rest..).into_owned();
        self.pivots = pivots.iter().map(|j| j - rest).collect();

        // Express `rest`, and through it the previous state, in terms of [state | 1].
        let mut solution = DMatrix::from_fn(side, n + 1, |j, k| f64::from(j == rest + k));
        let zeros = vec![0.0; rest_pivots.len()];
        for (k, column) in solution.as_mut_slice().chunks_exact_mut(side.max(1)).enumerate() {
            let right = if k == n { &matrix.as_slice()[side * matrix.nrows()..] } else { &zeros };
            substitute_back(&matrix, &rest_pivots, right, column);
        }
        let mut backward_map = map.view_range(..n + noises, ..side) * solution;
        backward_map.column_mut(n).axpy(1.0, &map.view_range(..n + noises, side).column(0), 1.0);
        let rest_uncertainty = Uncertainty::new(
            &matrix.view_range(..rest_pivots.len(), ..rest).into_owned(),
            &rest_pivots,
            &scales,
        );
        let uncertainty = rest_uncertainty.transformed(&map.view_range(..n, ..rest).into_owned());
        Ok(BackwardStep { map: backward_map, uncertainty, scales: scales[rest..].into() })
    }
}

/// Returns the observations as independent rows of unit weight, C⁻¹[H | residual] with R = C Cᵀ, for `n`
/// parameters. Nuisance parameters are eliminated, each of which uses up one row.
fn whiten(equations: &Equations, n: usize) -> Result<DMatrix<f64>, String> {
    let nuisance: IndexSet<usize> = equations.nuisance_terms().iter().map(|term| term.unknown).collect();
    let mut rows = DMatrix::zeros(equations.len(), n + 1 + nuisance.len());
    let sds =
        DVector::from_iterator(equations.len(), equations.iter().map(|(observation, _)| observation.sd));
    for (i, (observation, gradient)) in equations.iter().enumerate() {
        gradient.iter().for_each(|&(j, h)| rows[(i, j)] += h / sds[i]);
        rows[(i, n)] = observation.residual / sds[i];
    }
    for term in equations.nuisance_terms() {
        let column = n + 1 + nuisance.get_index_of(&term.unknown).unwrap_or_default();
        rows[(term.observation, column)] = term.slope / sds[term.observation];
    }
    if !equations.covariances().is_empty() {
        let mut correlation = DMatrix::identity(equations.len(), equations.len());
        for &(i, j, covariance) in equations.covariances() {
            correlation[(j, i)] = covariance / (sds[i] * sds[j]);
        }
        let factor = correlation.cholesky().ok_or("the observations' covariance is not positive definite")?;
        factor.l_dirty().solve_lower_triangular_mut(&mut rows);
    }
    if nuisance.is_empty() {
        return Ok(rows);
    }
    let scales = Vec::from_iter(rows.column_iter().map(|column| column.norm()));
    let eliminated = triangularize(&mut rows, 0, n + 1..scales.len(), &scales, 0).len();
    let mut reduced = rows.view_range(eliminated.., ..n + 1).into_owned();
    // A parameter that occurred only in the eliminated rows must not keep their rounding error as information.
    for (mut column, scale) in reduced.column_iter_mut().zip(scales).take(n) {
        let is_significant = column.norm() > RANK_TOLERANCE * scale;
        column *= if is_significant { 1.0 } else { 0.0 };
    }
    Ok(reduced)
}
