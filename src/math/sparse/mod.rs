//! Sparse linear least squares, A x ≈ b, for the batch adjustment and for design studies.
//!
//! The work has three steps. [`SymbolicFactor`] orders the unknowns and finds the sparsity pattern of the
//! lower triangular factor L of AᵀA. [`SparseFactor`] computes L and solves with it. [`SelectedInverse`]
//! computes the covariances that lie within the pattern of L.
//!
//! L comes from Cholesky factorisation of the normal equations if that keeps enough digits. Otherwise it
//! comes from Givens rotations of the rows of A, which have the accuracy of QR and find the rank.
//!
//! An unknown's *position* is its index in the elimination order. A *supernode* is a run of columns of L that
//! have the same pattern below the diagonal, and so are stored as one dense block.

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
pub(crate) use inverse::SelectedInverse;
pub(crate) use structure::SymbolicFactor;

/// The rows of A, scaled to unit weight, each labelled with its entry of b. An unknown may occur only once in
/// a row.
pub(crate) type WeightedRows = SparseRows<f64>;

/// The lower triangular factor L with L Lᵀ = AᵀA + diag(ridge)², and the right side that goes with it.
pub(crate) struct SparseFactor {
    structure: Rc<SymbolicFactor>,
    /// The entries of L: the dense blocks of the supernodes, one after another.
    values: Vec<f64>,
    /// The vector L⁻¹Aᵀb, in elimination order.
    projected: Vec<f64>,
    /// The unknowns whose columns of A depend on those eliminated before them. L holds each at zero, as an
    /// extra row of A would. The list is empty if A has full rank.
    pub dependent_unknowns: Vec<usize>,
    /// Whether L came from Givens rotations, as opposed to the normal equations.
    pub is_from_givens: bool,
}

/// Returns the Euclidean norm of each column of A.
pub(crate) fn column_norms(rows: &WeightedRows, unknowns: usize) -> Vec<f64> {
    let mut squares = vec![0.0; unknowns];
    for &(j, a) in rows.terms() {
        squares[j] += a * a;
    }
    squares.into_iter().map(f64::sqrt).collect()
}

impl SparseFactor {
    /// Factorises the `rows`, which must have the pattern for which `structure` was made.
    ///
    /// `ridge[j]` is the coefficient of an extra row that pulls unknown j towards zero, for damping. Givens
    /// rotations are used if `force_givens` is set, if the problem is small, or if Cholesky factorisation
    /// fails.
    pub(crate) fn new(
        structure: &Rc<SymbolicFactor>,
        rows: &WeightedRows,
        ridge: &[f64],
        force_givens: bool,
    ) -> Self {
        if !force_givens
            && !structure.is_small
            && let Some(factor) = cholesky::factor(structure, rows, ridge)
        {
            return factor;
        }
        givens::factor(structure, rows, ridge)
    }

    /// Returns the number of unknowns.
    pub(crate) fn len(&self) -> usize {
        self.projected.len()
    }

    /// Returns whether the problem is so small that the time for Givens rotations is negligible.
    pub(crate) fn is_small(&self) -> bool {
        self.structure.is_small
    }

    /// Returns the least-squares solution x.
    pub(crate) fn solution(&self) -> Vec<f64> {
        self.solve_upper(self.projected.clone())
    }

    /// Returns L⁻¹h in elimination order, by forward substitution. Its squared norm is the variance of hᵀx.
    pub(crate) fn solve_lower(&self, h: impl IntoIterator<Item = Term>) -> Vec<f64> {
        let mut y = vec![0.0; self.len()];
        for (j, value) in h {
            y[self.structure.positions[j]] += value;
        }
        // `dense` has one entry for each row of a supernode, so that the inner loop runs over contiguous
        // memory.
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
                for (y, l) in dense[k + 1..].iter_mut().zip(&column[k + 1..]) {
                    *y -= l * value;
                }
            }
            let (own, below) = dense.split_at(node.columns.len());
            y[node.columns.clone()].copy_from_slice(own);
            for (&i, change) in self.structure.pattern(node).iter().zip(below) {
                y[i] += change;
            }
        }
        y
    }

    /// Returns L⁻ᵀy by back substitution. `y` is in elimination order, and the result is in the order of the
    /// unknowns.
    pub(crate) fn solve_upper(&self, mut y: Vec<f64>) -> Vec<f64> {
        // `dense` gathers the entries of `y` for the rows of one supernode.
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
        self.structure.positions.iter().map(|&position| y[position]).collect()
    }

    /// Returns a vector in the null space of A that involves every dependent unknown.
    pub(crate) fn null_direction(&self) -> Vec<f64> {
        let mut y = vec![0.0; self.len()];
        // The weights have no simple ratios, so that the contributions of two null vectors do not cancel.
        for (k, &j) in self.dependent_unknowns.iter().enumerate() {
            y[self.structure.positions[j]] = 2.0 + (k as f64).sin();
        }
        self.solve_upper(y)
    }

    /// Returns the matrix of hᵢᵀ(L Lᵀ)⁻¹hⱼ for all pairs of `gradients`, which is the covariance matrix of
    /// the quantities hᵢᵀx. Only the supernodes of their unknowns, and the ancestors of those, are visited.
    pub(crate) fn products(&self, gradients: &[&[Term]]) -> DMatrix<f64> {
        let structure = &*self.structure;
        let mut offsets = structure.ancestors(gradients.iter().copied().flatten().map(|term| term.0));
        let mut height = 0;
        for (&s, offset) in &mut offsets {
            *offset = height;
            height += structure.nodes[s].columns.len();
        }
        let row_of = |position: usize| {
            let s = structure.node_of[position];
            offsets[&s] + position - structure.nodes[s].columns.start
        };
        // Forward substitution turns column k of `solved` from hₖ into L⁻¹hₖ.
        let mut solved = Mat::<f64>::zeros(height, gradients.len());
        for (k, h) in gradients.iter().enumerate() {
            for &(j, value) in *h {
                solved[(row_of(structure.positions[j]), k)] += value;
            }
        }
        for (&s, &offset) in &offsets {
            let node = &structure.nodes[s];
            let (diagonal, below) = node.view(&self.values).split_at_row(node.columns.len());
            let mut own = solved.as_mut().subrows_mut(offset, node.columns.len());
            solve_lower_triangular_in_place(diagonal, own.as_mut(), Par::Seq);
            let mut update = Mat::<f64>::zeros(below.nrows(), gradients.len());
            matmul(&mut update, Accum::Replace, below, own, 1.0, Par::Seq);
            for (i, row) in structure.pattern(node).iter().map(|&position| row_of(position)).enumerate() {
                for k in 0..gradients.len() {
                    solved[(row, k)] -= update[(i, k)];
                }
            }
        }
        let mut products = Mat::<f64>::zeros(gradients.len(), gradients.len());
        matmul(&mut products, Accum::Replace, solved.transpose(), &solved, 1.0, Par::Seq);
        DMatrix::from_fn(gradients.len(), gradients.len(), |i, j| products[(i, j)])
    }
}

#[cfg(test)]
mod tests {
    use nalgebra::DVector;

    use super::*;

    /// Returns a levelling network: differences along the edges of a k × k grid, with uneven weights. If
    /// `is_fixed`, one point is also observed directly, which gives full rank.
    fn grid(k: usize, is_fixed: bool) -> WeightedRows {
        let mut rows = WeightedRows::default();
        let sides = (0..k * k).flat_map(|i| [(i, i + 1), (i, i + k)]);
        for (i, j) in sides.filter(|&(i, j)| j < k * k && (j - i == k || j % k > 0)) {
            let weight = 2.0 + ((7 * i + j) as f64).sin();
            rows.push((i as f64).cos(), &[(i, -weight), (j, weight)]);
        }
        if is_fixed {
            rows.push(1.0, &[(3, 1.0)]);
        }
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

        let (structure, ridge) = (Rc::new(SymbolicFactor::new(n, &rows).unwrap()), vec![0.0; n]);
        for factor in
            [cholesky::factor(&structure, &rows, &ridge).unwrap(), givens::factor(&structure, &rows, &ridge)]
        {
            assert!((DVector::from_vec(factor.solution()) - &solution).amax() < 1e-10);
            let selected = SelectedInverse::new(&factor);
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
        let factor = SparseFactor::new(
            &Rc::new(SymbolicFactor::new(1600, &rows).unwrap()),
            &rows,
            &[0.0; 1600],
            false,
        );
        let shift = factor.null_direction();
        assert_eq!(factor.dependent_unknowns.len(), 1);
        assert!(shift.iter().all(|x| (x / shift[0] - 1.0).abs() < 1e-10));
    }
}
