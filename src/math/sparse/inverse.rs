//! The selected inverse: the entries of Z = (L Lᵀ)⁻¹ within the sparsity pattern of L, by Takahashi's
//! equations.
//!
//! Z is the covariance matrix of the unknowns. The selected entries suffice for the variance of every unknown
//! and of every adjusted observation.
//!
//! For a supernode with the columns J, the rows I below them, and T = L_IJ L_JJ⁻¹, the equations are Z_IJ =
//! −Z_II T and Z_JJ = L_JJ⁻ᵀ L_JJ⁻¹ − Tᵀ Z_IJ. All of Z_II lies in the supernode's ancestors, so the
//! supernodes are processed from the root down.

use std::rc::Rc;

use faer::linalg::matmul::matmul;
use faer::linalg::triangular_solve::solve_upper_triangular_in_place;
use faer::reborrow::{Reborrow, ReborrowMut};
use faer::{Accum, MatMut, MatRef, Par};

use super::{SparseFactor, SymbolicFactor};
use crate::base::sparse::{Gradient, Term, dot};

/// The entries of (L Lᵀ)⁻¹ at the positions where L has entries.
pub(crate) struct SelectedInverse {
    structure: Rc<SymbolicFactor>,
    /// The entries, in the same layout as those of L.
    values: Vec<f64>,
}

impl SelectedInverse {
    pub(crate) fn new(factor: &SparseFactor) -> Self {
        let structure = &*factor.structure;
        let mut values = vec![0.0; structure.size()];
        let (mut z_ii, mut solved) = (Vec::new(), Vec::new());
        for node in structure.nodes.iter().rev() {
            let (width, below) = (node.columns.len(), structure.pattern(node).len());
            gather(structure, structure.pattern(node), &values, &mut z_ii);
            let (l_diagonal, l_below) = node.view(&factor.values).split_at_row(width);

            // Solve L_JJᵀ X = [1 | L_IJᵀ], which gives X = [L_JJ⁻ᵀ | Tᵀ].
            solved.clear();
            solved.resize(width * node.height(), 0.0);
            let mut solution = MatMut::from_column_major_slice_mut(&mut solved, width, node.height());
            for k in 0..width {
                solution[(k, k)] = 1.0;
            }
            solution.rb_mut().subcols_mut(width, below).copy_from(l_below.transpose());
            solve_upper_triangular_in_place(l_diagonal.transpose(), solution.rb_mut(), Par::Seq);
            let (l_inverse_t, t) = solution.rb().split_at_col(width);

            let own =
                MatMut::from_column_major_slice_mut(&mut values[node.values.clone()], node.height(), width);
            let (mut z_diagonal, mut z_below) = own.split_at_row_mut(width);
            let z_ii = MatRef::from_column_major_slice(&z_ii, below, below);
            matmul(z_below.rb_mut(), Accum::Replace, z_ii, t.transpose(), -1.0, Par::Seq);
            matmul(z_diagonal.rb_mut(), Accum::Replace, l_inverse_t, l_inverse_t.transpose(), 1.0, Par::Seq);
            matmul(z_diagonal, Accum::Add, t, z_below.rb(), -1.0, Par::Seq);
        }
        Self { structure: factor.structure.clone(), values }
    }

    /// Returns the entry for the unknowns `i` and `j`, or `None` if it lies outside the pattern of L. The
    /// entry always exists if the two unknowns share a row of A.
    pub(crate) fn entry(&self, i: usize, j: usize) -> Option<f64> {
        let (a, b) = (self.structure.positions[i], self.structure.positions[j]);
        let (column, row) = (a.min(b), a.max(b));
        let node = &self.structure.nodes[self.structure.node_of[column]];
        let first = node.values.start + (column - node.columns.start) * node.height();
        Some(self.values[first + self.structure.row_in(node, row)?])
    }

    /// Returns hᵀZ h, which is the variance of hᵀx, or `None` if that needs an entry outside the pattern of
    /// L.
    pub(crate) fn variance(&self, h: &[Term]) -> Option<f64> {
        let structure = &*self.structure;
        let mut terms = Gradient::from_slice(h);
        for (index, _) in &mut terms {
            *index = structure.positions[*index];
        }
        terms.sort_unstable_by_key(|term| term.0);
        let mut sum = 0.0;
        let mut rest = &terms[..];
        let mut rows = Gradient::new();
        // The columns of one supernode have the same rows, so one search serves each run of terms.
        for run in terms.chunk_by(|a, b| structure.node_of[a.0] == structure.node_of[b.0]) {
            let node = &structure.nodes[structure.node_of[run[0].0]];
            rows.clear();
            for &(position, y) in rest {
                rows.push((structure.row_in(node, position)?, y));
            }
            for (k, &(row, x)) in rows[..run.len()].iter().enumerate() {
                let column = &self.values[node.values.start + row * node.height()..];
                sum += x * (x * column[row] + 2.0 * dot(&rows[k + 1..], column));
            }
            rest = &rest[run.len()..];
        }
        Some(sum)
    }
}

/// Copies Z_II, for the increasing `positions` I, into the dense symmetric matrix `z_ii`.
fn gather(structure: &SymbolicFactor, positions: &[usize], values: &[f64], z_ii: &mut Vec<f64>) {
    let size = positions.len();
    let mut done = 0;
    let mut rows = Vec::with_capacity(size);
    z_ii.resize(size * size, 0.0);
    for run in positions.chunk_by(|&a, &b| structure.node_of[a] == structure.node_of[b]) {
        let node = &structure.nodes[structure.node_of[run[0]]];
        rows.clear();
        rows.extend(positions[done..].iter().filter_map(|&position| structure.row_in(node, position)));
        for (k, &position) in run.iter().enumerate() {
            let j = done + k;
            let column = &values[node.values.start + (position - node.columns.start) * node.height()..];
            for (i, &row) in (j..size).zip(&rows[k..]) {
                z_ii[j * size + i] = column[row];
                z_ii[i * size + j] = column[row];
            }
        }
        done += run.len();
    }
}
