//! The dynamics between two epochs, as exact constraints that are eliminated.
//!
//! The constraints are x′ = Φ (x − shift) + G u + jumps, with unit normal noises u. Neither Φ nor Q
//! need be invertible, and a parameter without noise costs no accuracy.

use nalgebra::DMatrix;

use crate::solver::LinearizedStep;

/// A difference below this share of its terms is taken for an exact zero.
const CANCELLED: f64 = 1e-14;

/// Solves the constraints for as many of the old unknowns y = [x | u | jumps] as there are parameters.
///
/// Returns the map with y = map · [rest | x′ | 1], where `rest` are the old unknowns that remain.
/// `weights` holds the root of the information on each entry of x, so that the least known go first.
/// Fails if the dynamics leave some combination of x′ with no freedom at all.
pub(super) fn eliminate(step: &LinearizedStep, shift: &[f64], weights: &[f64]) -> Option<DMatrix<f64>> {
    let n = shift.len();
    let noises = step.motion.noises().count();
    let old = n + noises + step.released.len();
    // Each row says: [Φ G E | −I | −Φ·shift] · [y | x′ | 1] = 0.
    let mut rows = DMatrix::identity(n, old + n + 1);
    for (i, row) in step.motion.transitions() {
        rows.row_mut(i).fill(0.0);
        row.iter().for_each(|&(j, phi)| rows[(i, j)] += phi);
    }
    for (k, (variance, direction)) in step.motion.noises().enumerate() {
        direction.iter().for_each(|&(i, g)| rows[(i, n + k)] += variance.sqrt() * g);
    }
    for (k, &i) in step.released.iter().enumerate() {
        rows[(i, n + noises + k)] = 1.0;
    }
    for i in 0..n {
        rows[(i, old + i)] = -1.0;
        rows[(i, old + n)] = -(0..n).map(|j| rows[(i, j)] * shift[j]).sum::<f64>();
    }

    let weight = |j: usize| weights.get(j).copied().unwrap_or(f64::from(j < n + noises));
    let mut pivots = Vec::with_capacity(n);
    for i in 0..n {
        let spread = |j: usize| rows[(i, j)].abs() / weight(j);
        let pivot =
            (0..old).filter(|&j| rows[(i, j)] != 0.0).max_by(|&a, &b| spread(a).total_cmp(&spread(b)))?;
        let row = rows.row(i) / rows[(i, pivot)];
        for other in 0..n {
            let factor = rows[(other, pivot)];
            if factor != 0.0 {
                for (entry, by) in rows.row_mut(other).iter_mut().zip(&row) {
                    let left = *entry - factor * by;
                    *entry = if left.abs() <= CANCELLED * entry.abs() { 0.0 } else { left };
                }
            }
        }
        rows.set_row(i, &row);
        pivots.push(pivot);
    }

    let kept: Vec<usize> = (0..=old + n).filter(|j| !pivots.contains(j)).collect();
    let mut map = DMatrix::from_fn(old, kept.len(), |j, k| f64::from(j == kept[k]));
    for (i, &pivot) in pivots.iter().enumerate() {
        kept.iter().enumerate().for_each(|(k, &j)| map[(pivot, k)] = -rows[(i, j)]);
    }
    Some(map)
}
