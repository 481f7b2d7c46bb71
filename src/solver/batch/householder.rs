//! Householder QR with column and row pivoting, which the batch solver applies to one block of columns at a
//! time.
//!
//! Columns are never moved. The result is triangular in the order of the returned pivot columns.

use std::ops::Range;

use nalgebra::DMatrix;

/// A column depends on the others if elimination leaves at most this fraction of its scale. The value is a
/// judgement: about 450 times the rounding unit.
pub(super) const RANK_TOLERANCE: f64 = 1e-13;

/// Triangularises the columns in `block` from row `top` down, and returns the pivot column of each row.
///
/// The reflections are applied to all columns. `scales` holds the magnitude of each column, so that units do
/// not affect the pivoting. The first `min_rank` pivots are known to exist and are accepted however small they
/// are; row pivoting keeps them accurate.
pub(super) fn triangularize(
    matrix: &mut DMatrix<f64>,
    top: usize,
    block: Range<usize>,
    scales: &[f64],
    min_rank: usize,
) -> Vec<usize> {
    let mut remaining: Vec<usize> = block.filter(|&j| scales[j] > 0.0).collect();
    let mut pivots = Vec::with_capacity(remaining.len());
    for row in top..matrix.nrows() {
        let relative_norm = |j: usize| matrix.view_range(row.., j).norm() / scales[j];
        let candidates = remaining.iter().enumerate().map(|(position, &j)| (position, relative_norm(j)));
        let Some((position, largest)) = candidates.max_by(|a, b| a.1.total_cmp(&b.1)) else { break };
        let tolerance = if pivots.len() < min_rank { 0.0 } else { RANK_TOLERANCE };
        if largest <= tolerance {
            break;
        }
        let column = remaining.swap_remove(position);
        matrix.swap_rows(row, row + matrix.view_range(row.., column).iamax_full().0);
        reflect(matrix, row, column);
        pivots.push(column);
    }
    for j in remaining {
        matrix.view_range_mut(top + pivots.len().., j).fill(0.0);
    }
    pivots
}

/// Applies the Householder reflection to the rows from `row` down that makes `column` zero below that row.
fn reflect(matrix: &mut DMatrix<f64>, row: usize, column: usize) {
    let height = matrix.nrows();
    let mut v = matrix.as_slice()[column * height + row..(column + 1) * height].to_vec();
    let diagonal = -v.iter().map(|x| x * x).sum::<f64>().sqrt().copysign(v[0]);
    v[0] -= diagonal;
    for other in matrix.as_mut_slice().chunks_exact_mut(height) {
        let factor = v.iter().zip(&other[row..]).map(|(v, x)| v * x).sum::<f64>() / (diagonal * v[0]);
        other[row..].iter_mut().zip(&v).for_each(|(x, v)| *x += factor * v);
    }
    matrix.view_range_mut(row.., column).fill(0.0);
    matrix[(row, column)] = diagonal;
}

/// Solves the triangular `rows` by back substitution. The entries of `solution` that have no pivot are inputs,
/// and the others are overwritten.
pub(super) fn substitute_back(
    rows: &DMatrix<f64>,
    pivots: &[usize],
    right_side: &[f64],
    solution: &mut [f64],
) {
    for (i, &pivot) in pivots.iter().enumerate().rev() {
        let others: f64 =
            (0..solution.len()).filter(|&j| j != pivot).map(|j| rows[(i, j)] * solution[j]).sum();
        solution[pivot] = (right_side[i] - others) / rows[(i, pivot)];
    }
}
