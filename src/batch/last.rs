//! The last state and its covariance, from the last rows of the triangle.

use nalgebra::{DMatrix, DVector};

use super::householder::substitute_back;
use crate::equation::{Term, dot};

/// A share of an undetermined direction below this is rounding.
const NEGLIGIBLE: f64 = 1e-9;

#[derive(Debug)]
pub(crate) struct LastState {
    /// Zero along the unknowns without a pivot.
    pub estimate: DVector<f64>,
    /// R⁻¹, whose square is the covariance.
    root: DMatrix<f64>,
    undetermined: Vec<Vec<f64>>,
}

impl LastState {
    /// `rows` is [R | z], with the given pivot column in each row.
    pub(super) fn new(rows: &DMatrix<f64>, pivots: &[usize]) -> Self {
        let n = rows.ncols() - 1;
        let solve = |side: DVector<f64>, free: Option<usize>| {
            let mut rows = rows.clone();
            rows.set_column(n, &side);
            let mut solution = DMatrix::from_fn(n, 1, |j, _| f64::from(Some(j) == free));
            substitute_back(&rows, pivots, &mut solution);
            solution.column(0).into_owned()
        };
        let mut root = DMatrix::zeros(n, pivots.len());
        for i in 0..pivots.len() {
            root.set_column(i, &solve(DVector::from_fn(pivots.len(), |k, _| f64::from(k == i)), None));
        }
        let null_direction = |free: usize| {
            let direction = solve(DVector::zeros(pivots.len()), Some(free));
            let size = |j: usize| direction[j].abs() * rows.column(j).norm();
            let rounding = NEGLIGIBLE * (0..n).map(size).fold(0.0, f64::max);
            (0..n).map(|j| if j == free || size(j) > rounding { direction[j] } else { 0.0 }).collect()
        };
        let undetermined = (0..n).filter(|j| !pivots.contains(j)).map(null_direction).collect();
        Self { estimate: solve(rows.column(n).into_owned(), None), root, undetermined }
    }

    fn is_determined(&self, h: &[Term]) -> bool {
        self.undetermined.iter().all(|direction| {
            let terms: f64 = h.iter().map(|&(i, coefficient)| (coefficient * direction[i]).abs()).sum();
            dot(h, direction).abs() <= NEGLIGIBLE * terms
        })
    }

    /// The covariance of aᵀx and bᵀx, if both are determined.
    pub(crate) fn covariance(&self, a: &[Term], b: &[Term]) -> Option<f64> {
        let columns = self.root.as_slice().chunks_exact(self.root.nrows());
        (self.is_determined(a) && self.is_determined(b))
            .then(|| columns.map(|column| dot(a, column) * dot(b, column)).sum())
    }
}
