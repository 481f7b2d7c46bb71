//! Sparse least squares: a supernodal root L of AᵀA, and the entries of the inverse within its pattern.
//!
//! L comes from the normal equations where they keep enough digits, and otherwise from rotating the
//! rows of A, which keeps the digits of QR and finds the rank.

mod cholesky;
mod givens;
mod inverse;
mod structure;

use std::rc::Rc;

use faer::linalg::matmul::matmul;
use faer::linalg::triangular_solve::solve_lower_triangular_in_place;
use faer::{Accum, Mat, Par};
use nalgebra::{DMatrix, DVectorView};

use crate::base::sparse::{SparseRows, Term};
pub(crate) use inverse::Inverse;
pub(crate) use structure::Structure;

/// Equations of unit weight, each with its right side. No row names an unknown twice.
pub(crate) type Rows = SparseRows<f64>;

/// L, with L Lᵀ = AᵀA + ridge².
pub(crate) struct Factor {
    structure: Rc<Structure>,
    /// Each supernode's columns, one after another.
    values: Vec<f64>,
    /// L⁻¹Aᵀb, in the order of elimination.
    projected: Vec<f64>,
    /// The unknowns that depend on those before them. L holds each at zero, as one more row would.
    pub dead: Vec<usize>,
    pub is_rotated: bool,
}

/// The length of each column of A.
pub(crate) fn column_sizes(rows: &Rows, unknowns: usize) -> Vec<f64> {
    let mut squares = vec![0.0; unknowns];
    rows.terms().iter().for_each(|&(j, a)| squares[j] += a * a);
    squares.into_iter().map(f64::sqrt).collect()
}

impl Factor {
    /// `ridge` has a further row for each unknown: its weight in a pull towards zero. With `rotate`,
    /// the normal equations are not tried.
    pub(crate) fn new(structure: &Rc<Structure>, rows: &Rows, ridge: &[f64], rotate: bool) -> Self {
        let normal = (!rotate && !structure.is_small).then(|| cholesky::factor(structure, rows, ridge));
        normal.flatten().unwrap_or_else(|| givens::factor(structure, rows, ridge))
    }

    pub(crate) fn len(&self) -> usize {
        self.projected.len()
    }

    pub(crate) fn is_small(&self) -> bool {
        self.structure.is_small
    }

    /// The least-squares solution.
    pub(crate) fn solution(&self) -> Vec<f64> {
        self.back(self.projected.clone())
    }

    /// L⁻¹h, in the order of elimination. Its square is the variance of hᵀx.
    pub(crate) fn forward(&self, h: impl IntoIterator<Item = Term>) -> Vec<f64> {
        let mut y = vec![0.0; self.len()];
        h.into_iter().for_each(|(j, value)| y[self.structure.places[j]] += value);
        // What a node takes from its pattern is summed up side by side, as in its columns.
        let mut dense = Vec::new();
        for node in &self.structure.nodes {
            if y[node.columns.clone()].iter().all(|&y| y == 0.0) {
                continue;
            }
            dense.clear();
            dense.extend_from_slice(&y[node.columns.clone()]);
            dense.resize(node.height(), 0.0);
            for (k, column) in self.values[node.values.clone()].chunks_exact(node.height()).enumerate() {
                dense[k] /= column[k];
                let value = dense[k];
                dense[k + 1..].iter_mut().zip(&column[k + 1..]).for_each(|(y, l)| *y -= l * value);
            }
            let (own, below) = dense.split_at(node.columns.len());
            y[node.columns.clone()].copy_from_slice(own);
            self.structure.pattern(node).iter().zip(below).for_each(|(&i, change)| y[i] += change);
        }
        y
    }

    /// L⁻ᵀy, in the order of the unknowns.
    pub(crate) fn back(&self, mut y: Vec<f64>) -> Vec<f64> {
        // A node's own entries and those of its pattern, side by side as in its columns.
        let mut dense = Vec::new();
        for node in self.structure.nodes.iter().rev() {
            dense.clear();
            dense.extend(
                y[node.columns.clone()].iter().chain(self.structure.pattern(node).iter().map(|&i| &y[i])),
            );
            for (k, column) in self.values[node.values.clone()].chunks_exact(node.height()).enumerate().rev()
            {
                let [below, known] = [column, &dense].map(|all| DVectorView::from(&all[k + 1..]));
                dense[k] = (dense[k] - below.dot(&known)) / column[k];
            }
            y[node.columns.clone()].copy_from_slice(&dense[..node.columns.len()]);
        }
        self.structure.places.iter().map(|&place| y[place]).collect()
    }

    /// A direction that A does not see, and in which every dead unknown takes part.
    pub(crate) fn null_direction(&self) -> Vec<f64> {
        let mut y = vec![0.0; self.len()];
        // Shares without a simple ratio, so that no two directions cancel.
        self.dead.iter().enumerate().for_each(|(k, &j)| y[self.structure.places[j]] = 2.0 + (k as f64).sin());
        self.back(y)
    }

    /// hᵢᵀ(L Lᵀ)⁻¹hⱼ for all pairs. Only the supernodes between them and the root are visited.
    pub(crate) fn products(&self, hs: &[&[Term]]) -> DMatrix<f64> {
        let structure = &*self.structure;
        let mut offsets = structure.ancestors(hs.iter().copied().flatten().map(|term| term.0));
        let mut height = 0;
        for (&s, offset) in &mut offsets {
            (*offset, height) = (height, height + structure.nodes[s].columns.len());
        }
        let row_of = |place: usize| {
            let s = structure.owners[place];
            offsets[&s] + place - structure.nodes[s].columns.start
        };
        let mut roots = Mat::<f64>::zeros(height, hs.len());
        for (k, h) in hs.iter().enumerate() {
            h.iter().for_each(|&(j, value)| roots[(row_of(structure.places[j]), k)] += value);
        }
        for (&s, &offset) in &offsets {
            let node = &structure.nodes[s];
            let (diagonal, below) = node.view(&self.values).split_at_row(node.columns.len());
            let mut own = roots.as_mut().subrows_mut(offset, node.columns.len());
            solve_lower_triangular_in_place(diagonal, own.as_mut(), Par::Seq);
            let mut update = Mat::<f64>::zeros(below.nrows(), hs.len());
            matmul(&mut update, Accum::Replace, below, own, 1.0, Par::Seq);
            for (i, row) in structure.pattern(node).iter().map(|&place| row_of(place)).enumerate() {
                (0..hs.len()).for_each(|k| roots[(row, k)] -= update[(i, k)]);
            }
        }
        let mut products = Mat::<f64>::zeros(hs.len(), hs.len());
        matmul(&mut products, Accum::Replace, roots.transpose(), &roots, 1.0, Par::Seq);
        DMatrix::from_fn(hs.len(), hs.len(), |i, j| products[(i, j)])
    }
}

#[cfg(test)]
mod tests {
    use nalgebra::DVector;

    use super::*;

    /// Differences along the sides of a k × k grid, with uneven weights, and one node's own value if `held`.
    fn grid(k: usize, held: bool) -> Rows {
        let mut rows = Rows::default();
        let sides = (0..k * k).flat_map(|i| [(i, i + 1), (i, i + k)]);
        for (i, j) in sides.filter(|&(i, j)| j < k * k && (j - i == k || j % k > 0)) {
            let weight = 2.0 + ((7 * i + j) as f64).sin();
            rows.push((i as f64).cos(), &[(i, -weight), (j, weight)]);
        }
        held.then(|| rows.push(1.0, &[(3, 1.0)]));
        rows
    }

    #[test]
    fn both_factors_equal_dense_algebra() {
        let (n, rows) = (144, grid(12, true));
        let mut a = DMatrix::zeros(rows.len(), n);
        rows.iter().enumerate().for_each(|(i, (_, terms))| terms.iter().for_each(|&(j, x)| a[(i, j)] = x));
        let inverse = a.tr_mul(&a).try_inverse().unwrap();
        let solution =
            &inverse * a.tr_mul(&DVector::from_iterator(rows.len(), rows.iter().map(|row| *row.0)));

        let (structure, ridge) = (Rc::new(Structure::new(n, &rows).unwrap()), vec![0.0; n]);
        for factor in
            [cholesky::factor(&structure, &rows, &ridge).unwrap(), givens::factor(&structure, &rows, &ridge)]
        {
            assert!((DVector::from_vec(factor.solution()) - &solution).amax() < 1e-10);
            let selected = Inverse::new(&factor);
            let found = (0..n * n).filter_map(|at| Some(selected.entry(at / n, at % n)? - inverse[at]));
            assert!(
                found.clone().all(|error| error.abs() < 1e-10) && (5 * n..n * n).contains(&found.count())
            );
            for (i, (_, h)) in rows.iter().enumerate() {
                let expected = (a.row(i) * &inverse).dot(&a.row(i));
                assert!((selected.variance(h).unwrap() - expected).abs() < 1e-10);
            }
            assert!(
                (factor.products(&[&[(0, 1.0)], &[(143, 2.0)]])[(0, 1)] - 2.0 * inverse[(0, 143)]).abs()
                    < 1e-10
            );
        }
    }

    #[test]
    fn a_floating_grid_can_shift() {
        let rows = grid(40, false);
        let factor = Factor::new(&Rc::new(Structure::new(1600, &rows).unwrap()), &rows, &[0.0; 1600], false);
        let shift = factor.null_direction();
        assert_eq!(factor.dead.len(), 1);
        assert!(shift.iter().all(|x| (x / shift[0] - 1.0).abs() < 1e-10));
    }
}
