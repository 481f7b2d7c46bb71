//! Eliminates the dynamics between two epochs for the batch solver, by treating them as exact constraints.
//!
//! The constraints are x′ = Φ (x − shift) + G u + E jumps, where Q = G Gᵀ, the noises u are standard normal,
//! and E selects the parameters that jump. Gauss-Jordan elimination solves them. Neither Φ nor Q need be
//! invertible, and a parameter without process noise costs no accuracy.

use nalgebra::DMatrix;

use crate::solver::LinearizedStep;

/// A difference below this fraction of its terms is taken for an exact zero. The value is a judgement: about 45
/// times the rounding unit.
const CANCELLATION_TOLERANCE: f64 = 1e-14;

/// Solves the constraints for as many of the old unknowns y = [x | u | jumps] as there are parameters.
///
/// Returns the matrix `map` with y = map · [rest | x′ | 1], where `rest` are the old unknowns that remain.
/// `weights` holds the square root of the information on each entry of x, so that the least certain unknowns
/// are eliminated first. Returns `None` if the dynamics fix some combination of x′ exactly.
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

    // A noise has unit weight, and a jump has none.
    let weight = |j: usize| weights.get(j).copied().unwrap_or(if j < n + noises { 1.0 } else { 0.0 });
    let mut pivots = Vec::with_capacity(n);
    for i in 0..n {
        let pivot_score = |j: usize| rows[(i, j)].abs() / weight(j);
        let pivot = (0..old)
            .filter(|&j| rows[(i, j)] != 0.0)
            .max_by(|&a, &b| pivot_score(a).total_cmp(&pivot_score(b)))?;
        let row = rows.row(i) / rows[(i, pivot)];
        for other in 0..n {
            let factor = rows[(other, pivot)];
            if factor != 0.0 {
                for (entry, pivot_entry) in rows.row_mut(other).iter_mut().zip(&row) {
                    let difference = *entry - factor * pivot_entry;
                    *entry = if difference.abs() <= CANCELLATION_TOLERANCE * entry.abs() {
                        0.0
                    } else {
                        difference
                    };
                }
            }
        }
        rows.set_row(i, &row);
        pivots.push(pivot);
    }

    let remaining: Vec<usize> = (0..=old + n).filter(|j| !pivots.contains(j)).collect();
    let mut map = DMatrix::from_fn(old, remaining.len(), |j, k| f64::from(j == remaining[k]));
    for (i, &pivot) in pivots.iter().enumerate() {
        remaining.iter().enumerate().for_each(|(k, &j)| map[(pivot, k)] = -rows[(i, j)]);
    }
    Some(map)
}
