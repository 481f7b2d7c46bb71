//! The estimate and the covariance of one epoch's state in the batch solver.
//!
//! The data may leave some directions of the state undetermined. These are tracked beside the covariance, so
//! that a quantity which depends on one is reported as undetermined and not with a wrong variance.

use nalgebra::{DMatrix, DVector};

use super::householder::substitute_back;
use crate::base::sparse::{Term, dot};

/// A component of an undetermined direction is rounding error if it is below this fraction of the terms that
/// formed it. The value is a judgement, and allows for error that accumulates over many epochs.
const NULL_SPACE_TOLERANCE: f64 = 1e-9;

/// The batch solution for the state of one epoch.
#[derive(Debug, Clone)]
pub(crate) struct BatchState {
    /// The estimated error of the predicted state. Unknowns without a pivot are set to zero.
    pub estimate: DVector<f64>,
    pub(super) uncertainty: Uncertainty,
}

/// The uncertainty of a vector of unknowns: a covariance, and directions of infinite variance.
#[derive(Debug, Clone)]
pub(super) struct Uncertainty {
    /// A square root S of the covariance S Sᵀ.
    root: DMatrix<f64>,
    /// The directions along which the data say nothing.
    undetermined: Vec<DVector<f64>>,
}

/// Solves the triangular `rows` for `right_side`. The unknown `free` is set to one, and all other unknowns
/// without a pivot to zero.
fn solve(
    rows: &DMatrix<f64>,
    pivots: &[usize],
    right_side: &DVector<f64>,
    free: Option<usize>,
) -> DVector<f64> {
    let mut solution = DVector::from_fn(rows.ncols(), |j, _| f64::from(Some(j) == free));
    substitute_back(rows, pivots, right_side.as_slice(), solution.as_mut_slice());
    solution
}

/// Returns map · direction, with zero for each entry that is only the rounding error of terms that cancel.
fn map_direction(map: &DMatrix<f64>, direction: &DVector<f64>) -> DVector<f64> {
    (map * direction).zip_map(&(map.abs() * direction.abs()), |x, terms| {
        x * f64::from(x.abs() > NULL_SPACE_TOLERANCE * terms)
    })
}

impl Uncertainty {
    /// Computes the uncertainty from the square-root information matrix `rows`. `pivots` holds the pivot column
    /// of each row, and `scales` the magnitude of each column.
    pub(super) fn new(rows: &DMatrix<f64>, pivots: &[usize], scales: &[f64]) -> Self {
        let n = rows.ncols();
        let mut root = DMatrix::zeros(n, pivots.len());
        for i in 0..pivots.len() {
            root.set_column(
                i,
                &solve(rows, pivots, &DVector::from_fn(pivots.len(), |k, _| f64::from(k == i)), None),
            );
        }
        let null_direction = |free: usize| {
            let direction = solve(rows, pivots, &DVector::zeros(pivots.len()), Some(free));
            let size = |j: usize| direction[j].abs() * scales[j];
            let rounding = NULL_SPACE_TOLERANCE * (0..n).map(size).fold(0.0, f64::max);
            DVector::from_fn(n, |j, _| if j == free || size(j) > rounding { direction[j] } else { 0.0 })
        };
        Self { root, undetermined: (0..n).filter(|j| !pivots.contains(j)).map(null_direction).collect() }
    }

    /// Returns the uncertainty of map · unknowns.
    pub(super) fn transformed(&self, map: &DMatrix<f64>) -> Self {
        Self {
            root: map * &self.root,
            undetermined: self.undetermined.iter().map(|direction| map_direction(map, direction)).collect(),
        }
    }

    /// Returns the uncertainty of the previous state, which is map · state plus an independent error with the
    /// uncertainty `conditional`.
    ///
    /// `map` came from a triangle whose columns had the magnitudes `scales`. Its rounding error lets an
    /// undetermined direction leak into each unknown in proportion to that unknown's standard deviation in
    /// `conditional`. Components no larger than that leak are removed.
    pub(super) fn propagate_back(&self, map: &DMatrix<f64>, scales: &[f64], conditional: &Self) -> Self {
        let mut uncertainty = self.transformed(map);
        for (direction, before) in uncertainty.undetermined.iter_mut().zip(&self.undetermined) {
            let leak =
                NULL_SPACE_TOLERANCE * before.iter().zip(scales).map(|(x, size)| x.abs() * size).sum::<f64>();
            let entries = direction.iter_mut().zip(conditional.root.row_iter());
            entries.for_each(|(x, root)| *x *= f64::from(x.abs() > leak * root.norm()));
        }
        uncertainty.add_independent(conditional)
    }

    /// Returns the uncertainty of the sum of these unknowns and independent ones with the uncertainty `other`.
    fn add_independent(self, other: &Self) -> Self {
        let (n, own) = (self.root.nrows(), self.root.ncols());
        let mut root = self.root.insert_columns(own, other.root.ncols(), 0.0);
        root.columns_range_mut(own..).copy_from(&other.root);
        if root.ncols() > n {
            root = root.transpose().qr().unpack_r().transpose();
        }
        // Directions that others span are dropped, so that many resets do not make the list grow.
        let mut undetermined: Vec<(usize, DVector<f64>)> = Vec::new();
        for mut direction in other.undetermined.iter().cloned().chain(self.undetermined) {
            for (pivot, known) in &undetermined {
                let pair = DMatrix::from_columns(&[direction.clone(), known.clone()]);
                direction =
                    map_direction(&pair, &DVector::from_vec(vec![1.0, -direction[*pivot] / known[*pivot]]));
            }
            let pivot = direction.iamax();
            if direction[pivot] != 0.0 {
                undetermined.push((pivot, &direction / direction[pivot]));
            }
        }
        Self { root, undetermined: undetermined.into_iter().map(|(_, direction)| direction).collect() }
    }
}

impl BatchState {
    /// Solves the square-root information `rows`, which are [R | z]. `pivots` holds the pivot column of each
    /// row.
    pub(super) fn new(rows: &DMatrix<f64>, pivots: &[usize]) -> Self {
        let n = rows.ncols() - 1;
        let (right_side, rows) = (rows.column(n).into_owned(), rows.columns_range(..n).into_owned());
        let scales: Vec<f64> = rows.column_iter().map(|column| column.norm()).collect();
        Self {
            estimate: solve(&rows, pivots, &right_side, None),
            uncertainty: Uncertainty::new(&rows, pivots, &scales),
        }
    }

    /// Returns whether hᵀx is free of every undetermined direction.
    fn is_determined(&self, h: &[Term]) -> bool {
        self.uncertainty.undetermined.iter().all(|direction| {
            let terms: f64 = h.iter().map(|&(i, coefficient)| (coefficient * direction[i]).abs()).sum();
            dot(h, direction.as_slice()).abs() <= NULL_SPACE_TOLERANCE * terms
        })
    }

    /// Returns the covariance of aᵀx and bᵀx, if both are determined.
    pub(crate) fn covariance(&self, a: &[Term], b: &[Term]) -> Option<f64> {
        let columns = self.uncertainty.root.as_slice().chunks_exact(self.uncertainty.root.nrows().max(1));
        (self.is_determined(a) && self.is_determined(b))
            .then(|| columns.map(|column| dot(a, column) * dot(b, column)).sum())
    }
}
