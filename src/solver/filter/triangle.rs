//! A square-root information filter for quantities δ that start without a prior: R δ = z + unit noise, with R
//! upper triangular.
//!
//! Equations are added one at a time by Givens rotations, starting from R = 0. The diffuse part of the filter
//! and the backward pass of the smoother both use it. Rank decisions compare each entry with the magnitude of
//! the terms that formed it, so they do not depend on the units of δ.

/// The relative error that rounding may leave in a column of R. A smaller entry carries no information. The
/// factor 16 is a judgement.
pub(super) const ROUNDING_TOLERANCE: f64 = 16.0 * f64::EPSILON;

/// The triangle R with its right sides. A column is a pivot if its diagonal entry is not zero, and is free
/// otherwise.
#[derive(Debug, Default)]
pub(super) struct InformationTriangle {
    /// R in row-major order. The row of a free column is zero.
    pub r: Vec<f64>,
    /// For each row, its entry of z, followed by further right sides that an update rotates along with it.
    pub right_sides: Vec<Vec<f64>>,
    /// For each column, the sum of squares of all terms that went into it. Its root is the scale of the column.
    pub column_squares: Vec<f64>,
    /// The number of trailing columns whose rank need not be decided. In these, an entry is dropped only if it
    /// is below the column's own rounding error. That changes R no more than rounding does, however
    /// ill-conditioned R is.
    unranked_columns: usize,
}

impl InformationTriangle {
    /// Creates a triangle without information on `size` quantities.
    pub(super) fn new(size: usize) -> Self {
        Self {
            r: vec![0.0; size * size],
            right_sides: vec![vec![0.0]; size],
            column_squares: vec![0.0; size],
            unranked_columns: 0,
        }
    }

    /// Sets the number of trailing columns whose rank need not be decided.
    pub(super) fn with_unranked_columns(self, unranked_columns: usize) -> Self {
        Self { unranked_columns, ..self }
    }

    pub(super) fn copy_from(&mut self, other: &Self) {
        self.r.clone_from(&other.r);
        self.right_sides.clone_from(&other.right_sides);
        self.column_squares.clone_from(&other.column_squares);
        self.unranked_columns = other.unranked_columns;
    }

    pub(super) fn len(&self) -> usize {
        self.column_squares.len()
    }

    fn row(&self, i: usize) -> &[f64] {
        &self.r[i * self.len()..][..self.len()]
    }

    /// Returns the columns that have a pivot, in ascending order.
    pub(super) fn pivots(&self) -> impl DoubleEndedIterator<Item = usize> {
        (0..self.len()).filter(|&i| self.r[i * (self.len() + 1)] != 0.0)
    }

    /// Returns the columns without a pivot. There is one for each undetermined direction.
    pub(super) fn free_columns(&self) -> impl Iterator<Item = usize> {
        (0..self.len()).filter(|&i| self.r[i * (self.len() + 1)] == 0.0)
    }

    /// Keeps z, and replaces the other right sides by zeros, so that there are `width` in all.
    pub(super) fn resize_right_sides(&mut self, width: usize) {
        for right_side in &mut self.right_sides {
            right_side.truncate(1);
            right_side.resize(width, 0.0);
        }
    }

    /// Sets the right sides to zero, which moves the origin of δ to its estimate.
    pub(super) fn clear_right_sides(&mut self) {
        self.right_sides.iter_mut().for_each(|right_side| right_side.fill(0.0));
    }

    /// Adds the magnitudes of one equation's terms to the scale of each column.
    pub(super) fn add_magnitudes(&mut self, magnitudes: &[f64]) {
        self.column_squares
            .iter_mut()
            .zip(magnitudes)
            .for_each(|(sum, magnitude)| *sum += magnitude * magnitude);
    }

    /// Rotates the equation `row`·δ = `right_side` into the triangle. `magnitudes` bounds the terms that formed
    /// each entry of `row`.
    ///
    /// Returns true if the equation determined a new direction. Otherwise `right_side` is left holding its
    /// residual.
    pub(super) fn insert(&mut self, row: &mut [f64], magnitudes: &[f64], right_side: &mut [f64]) -> bool {
        let k = self.len();
        self.add_magnitudes(magnitudes);
        for j in 0..k {
            let pivot = self.r[j * k + j];
            let rounding_scale = || {
                if j + self.unranked_columns < k {
                    self.magnitude_along(&self.inverse_column(j))
                } else {
                    self.column_squares[j].sqrt()
                }
            };
            if row[j] == 0.0 || (pivot == 0.0 && row[j].abs() <= ROUNDING_TOLERANCE * rounding_scale()) {
                continue;
            }
            let length = pivot.hypot(row[j]);
            let (c, s) = (pivot / length, row[j] / length);
            let rotate = |(a, b): (&mut f64, &mut f64)| (*a, *b) = (c * *a + s * *b, c * *b - s * *a);
            self.r[j * k + j + 1..(j + 1) * k].iter_mut().zip(&mut row[j + 1..]).for_each(rotate);
            self.right_sides[j].iter_mut().zip(&mut *right_side).for_each(rotate);
            self.r[j * k + j] = length;
            if pivot == 0.0 {
                return true;
            }
        }
        false
    }

    /// Returns, concatenated, the rows [R | z] that involve only the quantities from `first` on. This
    /// marginalises the earlier quantities. Entries that are only rounding error are set to zero.
    pub(super) fn rows_from(&self, first: usize) -> Vec<f64> {
        let row = |i: usize| {
            let entries = self.row(i)[first..].iter().zip(&self.column_squares[first..]);
            entries
                .map(|(r, sum)| r * f64::from(r.abs() > ROUNDING_TOLERANCE * sum.sqrt()))
                .chain([self.right_sides[i][0]])
        };
        self.pivots().filter(|&i| i >= first).flat_map(row).collect()
    }

    /// Returns the magnitude of the terms that are summed in R·`direction`. It does not depend on the units of
    /// δ.
    pub(super) fn magnitude_along(&self, direction: &[f64]) -> f64 {
        direction.iter().zip(&self.column_squares).map(|(x, sum)| x.abs() * sum.sqrt()).sum()
    }

    /// Solves by back substitution. At each pivot, `x` holds the right side on entry and the solution on
    /// return. Its entries at free columns are inputs.
    fn substitute_back(&self, mut x: Vec<f64>) -> Vec<f64> {
        for i in self.pivots().rev() {
            let row = self.row(i);
            x[i] = (i + 1..x.len()).fold(x[i], |rest, j| rest - row[j] * x[j]) / row[i];
        }
        x
    }

    /// Returns column `j` of R⁻¹ if `j` is a pivot. If `j` is free, returns the undetermined direction whose
    /// entry `j` is one, for which R·direction = 0.
    pub(super) fn inverse_column(&self, j: usize) -> Vec<f64> {
        self.substitute_back((0..self.len()).map(|i| f64::from(i == j)).collect())
    }

    /// Returns the solution for one right side, with zeros at the free columns. Right side 0 gives the
    /// estimate.
    pub(super) fn solution(&self, right_side: usize) -> Vec<f64> {
        self.substitute_back(self.right_sides.iter().map(|right_sides| right_sides[right_side]).collect())
    }

    /// Returns the estimate of least Euclidean norm, by Gram-Schmidt orthogonalisation of the rows.
    pub(super) fn minimum_norm_solution(&self) -> Vec<f64> {
        if self.free_columns().next().is_none() {
            return self.solution(0);
        }
        let mut basis: Vec<(Vec<f64>, f64)> = Vec::new();
        for i in self.pivots().rev() {
            let (mut row, mut z) = (self.row(i).to_vec(), self.right_sides[i][0]);
            // Two passes make the rows orthogonal to working precision.
            for (other, other_z) in basis.iter().chain(&basis) {
                let projection: f64 = row.iter().zip(other).map(|(a, b)| a * b).sum();
                row.iter_mut().zip(other).for_each(|(a, b)| *a -= projection * b);
                z -= projection * other_z;
            }
            let length = row.iter().fold(0.0, |length: f64, &a| length.hypot(a));
            basis.push((row.iter().map(|a| a / length).collect(), z / length));
        }
        (0..self.len()).map(|j| basis.iter().map(|(row, z)| row[j] * z).sum()).collect()
    }

    /// Replaces `t` by t R⁻¹ at the pivots; the sum of squares of those entries is the variance of t·δ. At each
    /// free column it leaves the component of t along that undetermined direction.
    pub(super) fn substitute_forward(&self, t: &mut [f64]) {
        for i in self.pivots() {
            let row = self.row(i);
            t[i] /= row[i];
            let y = t[i];
            t.iter_mut().zip(row).skip(i + 1).for_each(|(t, r)| *t -= y * r);
        }
    }

    /// Returns whether every free column of R is zero, so that the determined and undetermined quantities are
    /// separate.
    pub(super) fn is_decoupled(&self) -> bool {
        self.free_columns().all(|j| self.pivots().all(|i| self.row(i)[j] == 0.0))
    }

    /// Returns a condition number that does not depend on units: the largest ratio of a quantity's standard
    /// deviation to the one it would have if all other quantities were known.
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
