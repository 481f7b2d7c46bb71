//! Square-root information on quantities that start wholly unknown: R δ = z + unit noise.

use crate::persist::codec::stored;

/// The relative error that rounding leaves in a column of R. What lies below it is no information.
pub(super) const ROUNDING: f64 = 16.0 * f64::EPSILON;

#[derive(Debug, Default)]
pub(super) struct Triangle {
    /// R, row by row. A direction that is not yet determined has a row of zeros.
    r: Vec<f64>,
    /// For each row, z and then the columns that an update rotates along with it.
    sides: Vec<Vec<f64>>,
    /// For each column, the sum of squares of the terms that went into it: its own unit.
    magnitudes: Vec<f64>,
    /// The last so many columns need no decision on their rank. Only their own rounding is dropped,
    /// which changes R no more than rounding does, however ill-conditioned it is.
    unranked: usize,
}
stored!(Triangle { r, sides, magnitudes, unranked });

impl Triangle {
    pub(super) fn new(size: usize) -> Self {
        Self {
            r: vec![0.0; size * size],
            sides: vec![vec![0.0]; size],
            magnitudes: vec![0.0; size],
            unranked: 0,
        }
    }

    pub(super) fn with_unranked(self, unranked: usize) -> Self {
        Self { unranked, ..self }
    }

    pub(super) fn copy_from(&mut self, other: &Self) {
        self.r.clone_from(&other.r);
        self.sides.clone_from(&other.sides);
        self.magnitudes.clone_from(&other.magnitudes);
        self.unranked = other.unranked;
    }

    pub(super) fn len(&self) -> usize {
        self.magnitudes.len()
    }

    fn row(&self, i: usize) -> &[f64] {
        &self.r[i * self.len()..][..self.len()]
    }

    pub(super) fn pivots(&self) -> impl DoubleEndedIterator<Item = usize> {
        (0..self.len()).filter(|&i| self.r[i * (self.len() + 1)] != 0.0)
    }

    /// The columns without a pivot: one for each undetermined direction.
    pub(super) fn free(&self) -> impl Iterator<Item = usize> {
        (0..self.len()).filter(|&i| self.r[i * (self.len() + 1)] == 0.0)
    }

    /// Keeps z, and gives it zero columns up to `width`.
    pub(super) fn widen_sides(&mut self, width: usize) {
        for side in &mut self.sides {
            side.truncate(1);
            side.resize(width, 0.0);
        }
    }

    /// Moves the origin of δ to its estimate.
    pub(super) fn clear_sides(&mut self) {
        self.sides.iter_mut().for_each(|side| side.fill(0.0));
    }

    pub(super) fn add_sizes(&mut self, sizes: &[f64]) {
        self.magnitudes.iter_mut().zip(sizes).for_each(|(sum, size)| *sum += size * size);
    }

    /// Rotates the equation `row`·δ = `side` in, by Givens. `sizes` bounds the terms of each entry.
    ///
    /// Returns true if it determined a new direction. Otherwise `side` is left as its residual.
    pub(super) fn insert(&mut self, row: &mut [f64], sizes: &[f64], side: &mut [f64]) -> bool {
        let k = self.len();
        self.add_sizes(sizes);
        for j in 0..k {
            let pivot = self.r[j * k + j];
            let size = || {
                if j + self.unranked < k {
                    self.size_of(&self.inverse_column(j))
                } else {
                    self.magnitudes[j].sqrt()
                }
            };
            if row[j] == 0.0 || (pivot == 0.0 && row[j].abs() <= ROUNDING * size()) {
                continue;
            }
            let length = pivot.hypot(row[j]);
            let (c, s) = (pivot / length, row[j] / length);
            let rotate = |(a, b): (&mut f64, &mut f64)| (*a, *b) = (c * *a + s * *b, c * *b - s * *a);
            self.r[j * k + j + 1..(j + 1) * k].iter_mut().zip(&mut row[j + 1..]).for_each(rotate);
            self.sides[j].iter_mut().zip(&mut *side).for_each(rotate);
            self.r[j * k + j] = length;
            if pivot == 0.0 {
                return true;
            }
        }
        false
    }

    /// The rows [R | z] that say something of the quantities from `first` on alone, without their rounding.
    pub(super) fn rows_from(&self, first: usize) -> Vec<f64> {
        let row = |i: usize| {
            let entries = self.row(i)[first..].iter().zip(&self.magnitudes[first..]);
            entries.map(|(r, sum)| r * f64::from(r.abs() > ROUNDING * sum.sqrt())).chain([self.sides[i][0]])
        };
        self.pivots().filter(|&i| i >= first).flat_map(row).collect()
    }

    /// The size of the terms that cancel in R·`direction`. It does not depend on the units of δ.
    pub(super) fn size_of(&self, direction: &[f64]) -> f64 {
        direction.iter().zip(&self.magnitudes).map(|(x, sum)| x.abs() * sum.sqrt()).sum()
    }

    /// Solves for the pivots' entries of `x`, which come in as the right side. Free entries stay.
    fn substitute_back(&self, mut x: Vec<f64>) -> Vec<f64> {
        for i in self.pivots().rev() {
            let row = self.row(i);
            x[i] = (i + 1..x.len()).fold(x[i], |rest, j| rest - row[j] * x[j]) / row[i];
        }
        x
    }

    /// Column `j` of R⁻¹ for a pivot. For a free column, the direction with R·direction = 0.
    pub(super) fn inverse_column(&self, j: usize) -> Vec<f64> {
        self.substitute_back((0..self.len()).map(|i| f64::from(i == j)).collect())
    }

    /// The solution for one of the right sides, with its free entries zero. Side 0 gives the estimate.
    pub(super) fn solution(&self, side: usize) -> Vec<f64> {
        self.substitute_back(self.sides.iter().map(|sides| sides[side]).collect())
    }

    /// The estimate nearest to zero, by Gram-Schmidt on the rows.
    pub(super) fn shortest_solution(&self) -> Vec<f64> {
        if self.free().next().is_none() {
            return self.solution(0);
        }
        let mut basis: Vec<(Vec<f64>, f64)> = Vec::new();
        for i in self.pivots().rev() {
            let (mut row, mut z) = (self.row(i).to_vec(), self.sides[i][0]);
            // Twice, so that the rows are orthogonal to working precision.
            for (other, other_z) in basis.iter().chain(&basis) {
                let shared: f64 = row.iter().zip(other).map(|(a, b)| a * b).sum();
                row.iter_mut().zip(other).for_each(|(a, b)| *a -= shared * b);
                z -= shared * other_z;
            }
            let length = row.iter().fold(0.0, |length: f64, &a| length.hypot(a));
            basis.push((row.iter().map(|a| a / length).collect(), z / length));
        }
        (0..self.len()).map(|j| basis.iter().map(|(row, z)| row[j] * z).sum()).collect()
    }

    /// Turns `t` into t R⁻¹ at the pivots, whose square is the variance of t·δ. At each free column
    /// it leaves the part of t that lies along that undetermined direction.
    pub(super) fn substitute_forward(&self, t: &mut [f64]) {
        for i in self.pivots() {
            let row = self.row(i);
            t[i] /= row[i];
            let y = t[i];
            t.iter_mut().zip(row).skip(i + 1).for_each(|(t, r)| *t -= y * r);
        }
    }

    /// Whether no observation has touched a free column.
    pub(super) fn is_decoupled(&self) -> bool {
        self.free().all(|j| self.pivots().all(|i| self.row(i)[j] == 0.0))
    }

    /// The largest ratio of an entry's sd to its sd with all others known.
    pub(super) fn condition(&self) -> f64 {
        let inflation = |j: usize| {
            let mut t: Vec<f64> = (0..self.len()).map(|i| f64::from(i == j)).collect();
            self.substitute_forward(&mut t);
            let (variance, weight) =
                self.pivots().fold((0.0, 0.0), |(v, w), i| (v + t[i].powi(2), w + self.row(i)[j].powi(2)));
            f64::sqrt(variance * weight)
        };
        self.pivots().map(inflation).fold(0.0, f64::max)
    }
}
