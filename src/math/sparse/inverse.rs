//! The entries of Z = (L Lᵀ)⁻¹ within the pattern of L, by Takahashi's equations.
//!
//! For a supernode with the columns J, the rows I below them, and T = L_IJ L_JJ⁻¹:
//! Z_IJ = −Z_II T, and Z_JJ = L_JJ⁻ᵀ L_JJ⁻¹ − Tᵀ Z_IJ. All of Z_II lies in its ancestors.

use std::rc::Rc;

use faer::linalg::matmul::matmul;
use faer::linalg::triangular_solve::solve_upper_triangular_in_place;
use faer::reborrow::{Reborrow, ReborrowMut};
use faer::{Accum, MatMut, MatRef, Par};

use super::{Factor, Structure};
use crate::base::sparse::{Gradient, Term, dot};

pub(crate) struct Inverse {
    structure: Rc<Structure>,
    /// Laid out like L.
    values: Vec<f64>,
}

impl Inverse {
    pub(crate) fn new(factor: &Factor) -> Self {
        let structure = &*factor.structure;
        let mut values = vec![0.0; structure.size()];
        let (mut known, mut solved) = (Vec::new(), Vec::new());
        for node in structure.nodes.iter().rev() {
            let (width, below) = (node.columns.len(), structure.pattern(node).len());
            gather(structure, structure.pattern(node), &values, &mut known);
            let (l_diagonal, l_below) = node.view(&factor.values).split_at_row(width);

            // [L_JJ⁻ᵀ | Tᵀ]
            solved.clear();
            solved.resize(width * node.height(), 0.0);
            let mut both = MatMut::from_column_major_slice_mut(&mut solved, width, node.height());
            (0..width).for_each(|k| both[(k, k)] = 1.0);
            both.rb_mut().subcols_mut(width, below).copy_from(l_below.transpose());
            solve_upper_triangular_in_place(l_diagonal.transpose(), both.rb_mut(), Par::Seq);
            let (root, t) = both.rb().split_at_col(width);

            let own =
                MatMut::from_column_major_slice_mut(&mut values[node.values.clone()], node.height(), width);
            let (mut z_diagonal, mut z_below) = own.split_at_row_mut(width);
            let known = MatRef::from_column_major_slice(&known, below, below);
            matmul(z_below.rb_mut(), Accum::Replace, known, t.transpose(), -1.0, Par::Seq);
            matmul(z_diagonal.rb_mut(), Accum::Replace, root, root.transpose(), 1.0, Par::Seq);
            matmul(z_diagonal, Accum::Add, t, z_below.rb(), -1.0, Par::Seq);
        }
        Self { structure: factor.structure.clone(), values }
    }

    /// For two unknowns. It is there at least if they share a row of A.
    pub(crate) fn entry(&self, i: usize, j: usize) -> Option<f64> {
        let (a, b) = (self.structure.places[i], self.structure.places[j]);
        let (column, row) = (a.min(b), a.max(b));
        let node = &self.structure.nodes[self.structure.owners[column]];
        let first = node.values.start + (column - node.columns.start) * node.height();
        Some(self.values[first + self.structure.row_in(node, row)?])
    }

    /// hᵀZ h, if its entries are there. The unknowns of one supernode share the search for their rows.
    pub(crate) fn variance(&self, h: &[Term]) -> Option<f64> {
        let structure = &*self.structure;
        let mut terms = Gradient::from_slice(h);
        terms.iter_mut().for_each(|term| term.0 = structure.places[term.0]);
        terms.sort_unstable_by_key(|term| term.0);
        let (mut sum, mut rest, mut rows) = (0.0, &terms[..], Gradient::new());
        for run in terms.chunk_by(|a, b| structure.owners[a.0] == structure.owners[b.0]) {
            let node = &structure.nodes[structure.owners[run[0].0]];
            rows.clear();
            for &(place, y) in rest {
                rows.push((structure.row_in(node, place)?, y));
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

/// Z_II in full, for the places I.
fn gather(structure: &Structure, places: &[usize], values: &[f64], known: &mut Vec<f64>) {
    let (size, mut done, mut rows) = (places.len(), 0, Vec::with_capacity(places.len()));
    known.resize(size * size, 0.0);
    for run in places.chunk_by(|&a, &b| structure.owners[a] == structure.owners[b]) {
        let node = &structure.nodes[structure.owners[run[0]]];
        rows.clear();
        rows.extend(places[done..].iter().filter_map(|&place| structure.row_in(node, place)));
        for (k, &place) in run.iter().enumerate() {
            let (j, column) =
                (done + k, &values[node.values.start + (place - node.columns.start) * node.height()..]);
            for (i, &row) in (j..size).zip(&rows[k..]) {
                (known[j * size + i], known[i * size + j]) = (column[row], column[row]);
            }
        }
        done += run.len();
    }
}
