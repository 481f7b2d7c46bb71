//! One epoch's state and its covariance, from the triangle.

use nalgebra::{DMatrix, DVector};

use super::householder::substitute_back;
use crate::base::sparse::{Term, dot};

/// A share of an undetermined direction below this is rounding.
const NEGLIGIBLE: f64 = 1e-9;

#[derive(Debug, Clone)]
pub(crate) struct BatchState {
    /// Zero along the unknowns without a pivot.
    pub estimate: DVector<f64>,
    pub(super) spread: Spread,
}

/// How far some unknowns are from being known.
#[derive(Debug, Clone)]
pub(super) struct Spread {
    /// Its square is the covariance.
    root: DMatrix<f64>,
    undetermined: Vec<DVector<f64>>,
}

/// The solution of triangular `rows` for a right `side`. All unknowns without a pivot are zero but `free`.
fn solve(rows: &DMatrix<f64>, pivots: &[usize], side: &DVector<f64>, free: Option<usize>) -> DVector<f64> {
    let mut solution = DVector::from_fn(rows.ncols(), |j, _| f64::from(Some(j) == free));
    substitute_back(rows, pivots, side.as_slice(), solution.as_mut_slice());
    solution
}

/// map · direction, less what is only the rounding of terms that cancel.
fn mapped(map: &DMatrix<f64>, direction: &DVector<f64>) -> DVector<f64> {
    (map * direction)
        .zip_map(&(map.abs() * direction.abs()), |x, terms| x * f64::from(x.abs() > NEGLIGIBLE * terms))
}

impl Spread {
    /// `rows` is R, with the given pivot column in each row. `sizes` holds the scale of each column.
    pub(super) fn new(rows: &DMatrix<f64>, pivots: &[usize], sizes: &[f64]) -> Self {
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
            let size = |j: usize| direction[j].abs() * sizes[j];
            let rounding = NEGLIGIBLE * (0..n).map(size).fold(0.0, f64::max);
            DVector::from_fn(n, |j, _| if j == free || size(j) > rounding { direction[j] } else { 0.0 })
        };
        Self { root, undetermined: (0..n).filter(|j| !pivots.contains(j)).map(null_direction).collect() }
    }

    /// That of map · unknowns.
    pub(super) fn through(&self, map: &DMatrix<f64>) -> Self {
        Self {
            root: map * &self.root,
            undetermined: self.undetermined.iter().map(|direction| mapped(map, direction)).collect(),
        }
    }

    /// The same where the map came from a triangle with columns of these `sizes`, whose rounding
    /// lets an undetermined direction leak into each unknown in proportion to its sd in `solved`.
    pub(super) fn back_through(&self, map: &DMatrix<f64>, sizes: &[f64], solved: &Self) -> Self {
        let mut spread = self.through(map);
        for (direction, before) in spread.undetermined.iter_mut().zip(&self.undetermined) {
            let leak = NEGLIGIBLE * before.iter().zip(sizes).map(|(x, size)| x.abs() * size).sum::<f64>();
            let entries = direction.iter_mut().zip(solved.root.row_iter());
            entries.for_each(|(x, root)| *x *= f64::from(x.abs() > leak * root.norm()));
        }
        spread.plus(solved)
    }

    /// That of the sum with other unknowns, which are independent of these.
    fn plus(self, other: &Self) -> Self {
        let (n, own) = (self.root.nrows(), self.root.ncols());
        let mut root = self.root.insert_columns(own, other.root.ncols(), 0.0);
        root.columns_range_mut(own..).copy_from(&other.root);
        if root.ncols() > n {
            root = root.transpose().qr().unpack_r().transpose();
        }
        // Directions that others span are dropped, so that many resets do not heap them up.
        let mut undetermined: Vec<(usize, DVector<f64>)> = Vec::new();
        for mut direction in other.undetermined.iter().cloned().chain(self.undetermined) {
            for (lead, known) in &undetermined {
                let pair = DMatrix::from_columns(&[direction.clone(), known.clone()]);
                direction = mapped(&pair, &DVector::from_vec(vec![1.0, -direction[*lead] / known[*lead]]));
            }
            let lead = direction.iamax();
            undetermined.extend((direction[lead] != 0.0).then(|| (lead, &direction / direction[lead])));
        }
        Self { root, undetermined: undetermined.into_iter().map(|(_, direction)| direction).collect() }
    }
}

impl BatchState {
    /// `rows` is [R | z], with the given pivot column in each row.
    pub(super) fn new(rows: &DMatrix<f64>, pivots: &[usize]) -> Self {
        let n = rows.ncols() - 1;
        let (side, rows) = (rows.column(n).into_owned(), rows.columns_range(..n).into_owned());
        let sizes: Vec<f64> = rows.column_iter().map(|column| column.norm()).collect();
        Self { estimate: solve(&rows, pivots, &side, None), spread: Spread::new(&rows, pivots, &sizes) }
    }

    fn is_determined(&self, h: &[Term]) -> bool {
        self.spread.undetermined.iter().all(|direction| {
            let terms: f64 = h.iter().map(|&(i, coefficient)| (coefficient * direction[i]).abs()).sum();
            dot(h, direction.as_slice()).abs() <= NEGLIGIBLE * terms
        })
    }

    /// The covariance of aᵀx and bᵀx, if both are determined.
    pub(crate) fn covariance(&self, a: &[Term], b: &[Term]) -> Option<f64> {
        let columns = self.spread.root.as_slice().chunks_exact(self.spread.root.nrows().max(1));
        (self.is_determined(a) && self.is_determined(b))
            .then(|| columns.map(|column| dot(a, column) * dot(b, column)).sum())
    }
}
