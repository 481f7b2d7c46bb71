//! The batch solver: a whole log as one least-squares problem. It shares no algebra with the filter.
//!
//! There is a state for each epoch, and each touches only its neighbours, so the matrix is banded.
//! Householder QR runs down the band, and back substitution up it gives every state and its
//! covariance. The sum of squares comes from putting that solution into the original equations.

mod householder;
mod link;
mod state;

use indexmap::IndexSet;
use nalgebra::{DMatrix, DVector};

use crate::model::Equations;
use crate::solver::LinearizedStep;
use householder::{DEPENDENT, substitute_back, triangularise};
pub(crate) use state::BatchState;
use state::Spread;

#[derive(Debug)]
pub(crate) struct Solution {
    /// The error of the state at which the last epoch arrived.
    pub last: BatchState,
    pub sum_of_squares: f64,
    /// Equations less the rank.
    pub redundancy: usize,
}

/// The rows of the triangle that hold the newest state, as [R | z].
struct Front {
    rows: DMatrix<f64>,
    pivots: Vec<usize>,
    redundancy: usize,
}

/// From one epoch's state back to the one before.
struct WayBack {
    /// From [state | 1] to [the state before | noises].
    map: DMatrix<f64>,
    /// That of the state before, were this one known.
    spread: Spread,
    /// The scale of the state's columns in the triangle.
    sizes: Box<[f64]>,
}

/// Solves the problem. `priors` holds the sd of each parameter's start value, if it has one.
/// `each` is given every epoch's index and state, from the last to the first.
pub(crate) fn solve(
    priors: &[Option<f64>],
    steps: &[&LinearizedStep],
    mut each: impl FnMut(usize, &BatchState),
) -> Result<Solution, String> {
    let priors = LinearizedStep::all_priors(priors, steps);
    let n = priors.len();
    let pivots: Vec<usize> = (0..n).filter(|&i| priors[i].is_some()).collect();
    let weight = |i: usize| priors[i].map_or(0.0, f64::recip);
    let rows = DMatrix::from_fn(pivots.len(), n + 1, |k, j| if j == pivots[k] { weight(j) } else { 0.0 });
    let mut front = Front { rows, pivots, redundancy: 0 };

    let mut ways_back = Vec::with_capacity(steps.len());
    let mut shift = vec![0.0; n];
    for (k, step) in steps.iter().enumerate() {
        ways_back.push(front.take(step, &shift).map_err(|cause| format!("in epoch {k}, {cause}"))?);
        shift = step.shifts(n);
    }

    let last = BatchState::new(&front.rows, &front.pivots);
    let (mut state, mut sum_of_squares) = (last.clone(), 0.0);
    for (k, (step, WayBack { map, spread, sizes })) in steps.iter().zip(ways_back).enumerate().rev() {
        each(k, &state);
        sum_of_squares += (whiten(&step.equations, n)? * state.estimate.push(-1.0)).norm_squared();
        let earlier = &map * state.estimate.push(1.0);
        sum_of_squares += earlier.rows_range(n..).norm_squared();
        let spread = state.spread.back_through(&map.view_range(..n, ..n).into_owned(), &sizes, &spread);
        state = BatchState { estimate: earlier.rows_range(..n).into_owned(), spread };
    }
    sum_of_squares += (0..n).map(|i| (weight(i) * state.estimate[i]).powi(2)).sum::<f64>();
    Ok(Solution { last, sum_of_squares, redundancy: front.redundancy })
}

impl Front {
    /// Takes in one epoch's columns.
    fn take(&mut self, step: &LinearizedStep, shift: &[f64]) -> Result<WayBack, String> {
        let (n, rank) = (shift.len(), self.pivots.len());
        let weights: Vec<f64> = (0..n).map(|j| self.rows.column(j).norm()).collect();
        let map =
            link::eliminate(step, shift, &weights).ok_or("the motion leaves a parameter exactly known")?;
        let noises = step.motion.noises().count();
        let (rest, side) = (map.ncols() - n - 1, map.ncols() - 1);

        // The rows [rest | state | right side]: what is known so far, each noise's u = 0, the observations.
        let observed = whiten(&step.equations, n)?;
        let known = self.rows.columns_range(..n);
        let mut matrix = DMatrix::zeros(rank + noises + observed.nrows(), side + 1);
        matrix.rows_range_mut(..rank).copy_from(&(known * map.rows_range(..n)));
        matrix.rows_range_mut(rank..rank + noises).copy_from(&map.rows_range(n..n + noises));
        matrix.column_mut(side).neg_mut();
        (0..rank).for_each(|i| matrix[(i, side)] += self.rows[(i, n)]);
        matrix.view_range_mut(rank + noises.., rest..).copy_from(&observed);
        let size = |j: usize| {
            let terms: f64 = (0..n).map(|i| weights[i] * map[(i, j)].abs()).sum();
            matrix.view_range(rank.., j).norm() + terms
        };
        let sizes: Vec<f64> = (0..side).map(size).collect();

        let done = triangularise(&mut matrix, 0, 0..rest, &sizes, 0);
        let certain = (rank + noises).saturating_sub(done.len());
        let pivots = triangularise(&mut matrix, done.len(), rest..side, &sizes, certain);
        self.redundancy += matrix.nrows() - done.len() - pivots.len();
        self.rows = matrix.view_range(done.len()..done.len() + pivots.len(), rest..).into_owned();
        self.pivots = pivots.iter().map(|j| j - rest).collect();

        let mut solution = DMatrix::from_fn(side, n + 1, |j, k| f64::from(j == rest + k));
        let zeros = vec![0.0; done.len()];
        for (k, column) in solution.as_mut_slice().chunks_exact_mut(side.max(1)).enumerate() {
            let right = if k == n { &matrix.as_slice()[side * matrix.nrows()..] } else { &zeros };
            substitute_back(&matrix, &done, right, column);
        }
        let mut way_back = map.view_range(..n + noises, ..side) * solution;
        way_back.column_mut(n).axpy(1.0, &map.view_range(..n + noises, side).column(0), 1.0);
        let of_rest = Spread::new(&matrix.view_range(..done.len(), ..rest).into_owned(), &done, &sizes);
        let spread = of_rest.through(&map.view_range(..n, ..rest).into_owned());
        Ok(WayBack { map: way_back, spread, sizes: sizes[rest..].into() })
    }
}

/// The observations as independent rows of unit weight: C⁻¹[H | residual], where R = C Cᵀ.
/// The local unknowns are eliminated.
fn whiten(equations: &Equations, n: usize) -> Result<DMatrix<f64>, String> {
    let locals: IndexSet<usize> = equations.nuisance_terms().iter().map(|local| local.unknown).collect();
    let mut rows = DMatrix::zeros(equations.len(), n + 1 + locals.len());
    let sds =
        DVector::from_iterator(equations.len(), equations.iter().map(|(observation, _)| observation.sd));
    for (i, (observation, gradient)) in equations.iter().enumerate() {
        gradient.iter().for_each(|&(j, h)| rows[(i, j)] += h / sds[i]);
        rows[(i, n)] = observation.residual / sds[i];
    }
    for local in equations.nuisance_terms() {
        let column = n + 1 + locals.get_index_of(&local.unknown).unwrap_or_default();
        rows[(local.observation, column)] = local.slope / sds[local.observation];
    }
    if !equations.covariances().is_empty() {
        let mut correlation = DMatrix::identity(equations.len(), equations.len());
        for &(i, j, covariance) in equations.covariances() {
            correlation[(j, i)] = covariance / (sds[i] * sds[j]);
        }
        let factor = correlation.cholesky().ok_or("the observations' covariance is not positive definite")?;
        factor.l_dirty().solve_lower_triangular_mut(&mut rows);
    }
    if locals.is_empty() {
        return Ok(rows);
    }
    let sizes = Vec::from_iter(rows.column_iter().map(|column| column.norm()));
    let spent = triangularise(&mut rows, 0, n + 1..sizes.len(), &sizes, 0).len();
    let mut left = rows.view_range(spent.., ..n + 1).into_owned();
    // A parameter that only the local unknowns' rows saw must not be left with their rounding.
    for (mut column, size) in left.column_iter_mut().zip(sizes).take(n) {
        column *= f64::from(column.norm() > DEPENDENT * size);
    }
    Ok(left)
}
