//! Computes Lᵀ as the R of a multifrontal QR decomposition of A, by Givens rotations.
//!
//! Each supernode rotates its own rows of A, and the rows that its children have left over, into a dense
//! triangle. This is slower than Cholesky factorisation, but it finds the rank, and stays accurate however
//! much the rows differ in weight.

use std::rc::Rc;

use super::{SparseFactor, SymbolicFactor, WeightedRows, column_norms};

/// A column of A depends on the columns before it if its diagonal entry of R is at most this fraction of its
/// norm. The ratio does not depend on the units of the unknowns.
const RANK_TOLERANCE: f64 = 1e-11;

/// The dense upper triangle [R | z] of one supernode, where z is the rotated right side.
struct FrontalMatrix {
    /// The number of rows. Each has one more entry, for z.
    size: usize,
    rows: Vec<f64>,
}

impl FrontalMatrix {
    fn row(&mut self, i: usize) -> &mut [f64] {
        &mut self.rows[i * (self.size + 1)..][..=self.size]
    }

    /// Rotates `row` into the triangle, and leaves `row` filled with zeros.
    fn insert(&mut self, row: &mut [f64]) {
        for j in 0..self.size {
            if row[j] == 0.0 {
                continue;
            }
            let upper = &mut self.row(j)[j..];
            let square = upper[0] * upper[0] + row[j] * row[j];
            let length = if square.is_normal() { square.sqrt() } else { upper[0].hypot(row[j]) };
            let (c, s) = (upper[0] / length, row[j] / length);
            for (a, b) in upper.iter_mut().zip(&mut row[j..]) {
                (*a, *b) = (c * *a + s * *b, c * *b - s * *a);
            }
            row[j] = 0.0;
        }
        row[self.size] = 0.0;
    }
}

/// Factorises A with one extra row `ridge[j]` for each unknown j. Unknowns that turn out to be dependent are
/// held at zero, and listed in the result.
pub(super) fn factor(structure: &Rc<SymbolicFactor>, rows: &WeightedRows, ridge: &[f64]) -> SparseFactor {
    let n = ridge.len();
    let nodes = &structure.nodes;
    let norms = column_norms(rows, n);
    let mut unknown_at = vec![0; n];
    for (j, &position) in structure.positions.iter().enumerate() {
        unknown_at[position] = j;
    }
    let mut own_rows = vec![Vec::new(); nodes.len()];
    for (i, (_, terms)) in rows.iter().enumerate() {
        if let Some(s) = structure.first_node(terms) {
            own_rows[s].push(i);
        }
    }

    let mut values = vec![0.0; structure.size()];
    let mut projected = vec![0.0; n];
    let mut dependent_unknowns = Vec::new();
    // For each supernode, its finished children with their frontal matrices.
    let mut children: Vec<Vec<(usize, FrontalMatrix)>> = nodes.iter().map(|_| Vec::new()).collect();
    // For each position in the elimination order, its column in the current frontal matrix.
    let mut front_column = vec![0; n];
    for (s, node) in nodes.iter().enumerate() {
        let size = node.height();
        for (k, position) in node.columns.clone().chain(structure.pattern(node).iter().copied()).enumerate() {
            front_column[position] = k;
        }
        let mut front = FrontalMatrix { size, rows: vec![0.0; size * (size + 1)] };
        let mut row = vec![0.0; size + 1];

        // Rotate in the rows of each child that lie below the child's own columns.
        for (child, mut child_front) in std::mem::take(&mut children[s]) {
            let pattern = structure.pattern(&nodes[child]);
            let first = nodes[child].columns.len();
            for i in (first..child_front.size).rev() {
                let (entries, right_side) = child_front.row(i)[first..].split_at(pattern.len());
                for (&position, &entry) in pattern.iter().zip(entries) {
                    row[front_column[position]] = entry;
                }
                row[size] = right_side[0];
                front.insert(&mut row);
            }
        }

        // Rotate in the rows of A whose first unknown belongs to this supernode.
        for (right_side, terms) in own_rows[s].iter().map(|&i| rows.get(i)) {
            for &(j, a) in terms {
                row[front_column[structure.positions[j]]] = a;
            }
            row[size] = *right_side;
            front.insert(&mut row);
        }

        // Finish the supernode's own columns.
        for (k, position) in node.columns.clone().enumerate() {
            let j = unknown_at[position];
            row[k] = ridge[j];
            front.insert(&mut row);
            if front.row(k)[k].abs() <= RANK_TOLERANCE * norms[j] {
                // The unknown is dependent, but the rest of its row still constrains the later unknowns.
                row.swap_with_slice(front.row(k));
                row[k] = 0.0;
                front.insert(&mut row);
                front.row(k)[k] = if norms[j] > 0.0 { norms[j] } else { 1.0 };
                dependent_unknowns.push(j);
            }
            values[node.values.start + k * size..][..size].copy_from_slice(&front.row(k)[..size]);
            projected[position] = front.row(k)[size];
        }
        if let Some(parent) = structure.parent(node) {
            children[parent].push((s, front));
        }
    }
    SparseFactor { structure: structure.clone(), values, projected, dependent_unknowns, is_from_givens: true }
}
