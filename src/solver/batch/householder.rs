//! Householder QR with column and row pivoting, on one block of columns at a time.

use std::ops::Range;

use nalgebra::DMatrix;

/// What is left of a column, against its original size, when it depends on the others.
pub(super) const DEPENDENT: f64 = 1e-13;

/// Triangularises the `block` of columns from row `top` down, and returns the pivot column of each row.
///
/// `sizes` holds each column's scale, so that units do not sway the pivoting. The first `certain`
/// pivots are known to exist and are taken however small they are; row pivoting keeps them accurate.
pub(super) fn triangularise(
    matrix: &mut DMatrix<f64>,
    top: usize,
    block: Range<usize>,
    sizes: &[f64],
    certain: usize,
) -> Vec<usize> {
    let mut open: Vec<usize> = block.filter(|&j| sizes[j] > 0.0).collect();
    let mut pivots = Vec::with_capacity(open.len());
    for row in top..matrix.nrows() {
        let left = |j: usize| matrix.view_range(row.., j).norm() / sizes[j];
        let candidates = open.iter().enumerate().map(|(place, &j)| (place, left(j)));
        let Some((place, share)) = candidates.max_by(|a, b| a.1.total_cmp(&b.1)) else { break };
        if share <= if pivots.len() < certain { 0.0 } else { DEPENDENT } {
            break;
        }
        let column = open.swap_remove(place);
        matrix.swap_rows(row, row + matrix.view_range(row.., column).iamax_full().0);
        reflect(matrix, row, column);
        pivots.push(column);
    }
    for j in open {
        matrix.view_range_mut(top + pivots.len().., j).fill(0.0);
    }
    pivots
}

/// Reflects the rows from `row` down, so that `column` is zero below it.
fn reflect(matrix: &mut DMatrix<f64>, row: usize, column: usize) {
    let height = matrix.nrows();
    let mut v = matrix.as_slice()[column * height + row..(column + 1) * height].to_vec();
    let diagonal = -v.iter().map(|x| x * x).sum::<f64>().sqrt().copysign(v[0]);
    v[0] -= diagonal;
    for other in matrix.as_mut_slice().chunks_exact_mut(height) {
        let share = v.iter().zip(&other[row..]).map(|(v, x)| v * x).sum::<f64>() / (diagonal * v[0]);
        other[row..].iter_mut().zip(&v).for_each(|(x, v)| *x += share * v);
    }
    matrix.view_range_mut(row.., column).fill(0.0);
    matrix[(row, column)] = diagonal;
}

/// Solves the triangular rows for their pivots, given `solution` with the other unknowns filled in.
pub(super) fn substitute_back(rows: &DMatrix<f64>, pivots: &[usize], side: &[f64], solution: &mut [f64]) {
    for (i, &pivot) in pivots.iter().enumerate().rev() {
        let others: f64 =
            (0..solution.len()).filter(|&j| j != pivot).map(|j| rows[(i, j)] * solution[j]).sum();
        solution[pivot] = (side[i] - others) / rows[(i, pivot)];
    }
}
