//! The whitened residuals of one epoch: the output of a solver's measurement update, and the input of the
//! statistical tests.

use bytemuck::cast_slice;

use crate::base::buffer::resized;
use crate::math::simd::{Cpu, LANES, Lanes};

/// An epoch's residuals v, transformed to independent standard normal variables e = W v.
///
/// WᵀW = S⁻¹, where S is the covariance matrix of v. W has one row for each degree of freedom, and one column
/// for each observation. A column is what a fault of one unit in that observation would add to e, so an
/// observation that was left out has a column of zeros.
#[derive(Debug, Default)]
pub(crate) struct WhitenedResiduals {
    observations: usize,
    /// The rows [e | W], each padded to [`width`](Self::width) SIMD vectors.
    rows: Vec<Lanes>,
    /// ColumnSums for each column of [e | W], in the same SIMD layout as one row.
    sums: Vec<ColumnSums>,
    /// The overall test statistic vᵀS⁻¹v.
    pub statistic: f64,
    /// The degrees of freedom of `statistic`, which is the number of rows.
    pub dof: usize,
    /// The indices of the observations that determined a previously undetermined direction of the state, and
    /// so have no row.
    pub non_redundant: Vec<usize>,
}

/// The sums for [`LANES`] adjacent columns, indexed by [`SCORE`], [`INFORMATION`], [`WEIGHT`] and
/// [`VARIANCE`].
type ColumnSums = [Lanes; 4];
const SCORE: usize = 0;
const INFORMATION: usize = 1;
const WEIGHT: usize = 2;
const VARIANCE: usize = 3;

impl WhitenedResiduals {
    /// Removes all rows, and prepares for an epoch with this number of observations.
    #[inline(always)]
    pub(crate) fn reset(&mut self, observations: usize) {
        self.observations = observations;
        self.statistic = 0.0;
        self.dof = 0;
        let width = self.width();
        resized(&mut self.rows, observations * width);
        resized(&mut self.sums, width).fill([Lanes::ZERO; 4]);
        self.non_redundant.clear();
    }

    /// Returns the number of observations.
    #[inline(always)]
    pub(crate) fn len(&self) -> usize {
        self.observations
    }

    /// Returns the number of SIMD vectors in a row [e | W].
    #[inline(always)]
    pub(crate) fn width(&self) -> usize {
        self.observations / LANES + 1
    }

    /// Returns the space for the next row [e | W]. Fill it, and then call [`push`](Self::push) to keep it.
    #[inline(always)]
    pub(crate) fn next_row(&mut self) -> &mut [Lanes] {
        let width = self.width();
        &mut self.rows[self.dof * width..][..width]
    }

    /// Appends the row that was written to [`next_row`](Self::next_row), and adds it to the sums.
    #[inline(always)]
    pub(crate) fn push(&mut self, cpu: impl Cpu) {
        let row = &self.rows[self.dof * self.width()..];
        let e = row[0].0[0];
        for (sums, &w) in self.sums.iter_mut().zip(row) {
            sums[SCORE] = cpu.add_scaled(sums[SCORE], e, w);
            sums[INFORMATION] = cpu.add_product(sums[INFORMATION], w, w);
        }
        self.statistic += e * e;
        self.dof += 1;
    }

    /// Iterates over the whitened residuals e.
    #[inline]
    pub(crate) fn residuals(&self) -> impl Iterator<Item = f64> {
        (0..self.dof).map(|k| self.rows[k * self.width()].0[0])
    }

    /// Iterates over the whitened residuals e, each with its row of W.
    #[inline]
    pub(crate) fn rows(&self) -> impl Iterator<Item = (f64, &[f64])> {
        let row = |k: usize| cast_slice::<_, f64>(&self.rows[k * self.width()..]);
        (0..self.dof).map(row).map(|row| (row[0], &row[1..=self.observations]))
    }

    /// Returns one of the sums for observation `i`, which is column `1 + i` of [e | W].
    #[inline(always)]
    fn sum(&self, which: usize, i: usize) -> f64 {
        self.sums[(1 + i) / LANES][which].0[(1 + i) % LANES]
    }

    #[inline(always)]
    fn sum_mut(&mut self, which: usize, i: usize) -> &mut f64 {
        &mut self.sums[(1 + i) / LANES][which].0[(1 + i) % LANES]
    }

    /// Returns entry `i` of the score a = S⁻¹v.
    #[inline(always)]
    pub(crate) fn score(&self, i: usize) -> f64 {
        self.sum(SCORE, i)
    }

    /// Returns entry `i` of the diagonal of S⁻¹. It is zero for an observation that no other data check.
    #[inline(always)]
    pub(crate) fn information(&self, i: usize) -> f64 {
        self.sum(INFORMATION, i)
    }

    /// Returns entry `i` of the diagonal of R⁻¹, where R is the covariance matrix of the observations.
    #[inline(always)]
    pub(crate) fn weight(&self, i: usize) -> f64 {
        self.sum(WEIGHT, i)
    }

    /// Returns the score, the information, the weight and the variance of observation `i`.
    ///
    /// The variance is entry `i` of the diagonal of S if the solver had it at no extra cost, and zero
    /// otherwise.
    #[inline(always)]
    pub(crate) fn sums(&self, i: usize) -> [f64; 4] {
        self.sums[(1 + i) / LANES].each_ref().map(|sums| sums.0[(1 + i) % LANES])
    }

    /// Adds to entry `i` of the diagonal of R⁻¹.
    #[inline(always)]
    pub(crate) fn add_weight(&mut self, i: usize, weight: f64) {
        *self.sum_mut(WEIGHT, i) += weight;
    }

    /// Sets entry `i` of the diagonal of S.
    #[inline(always)]
    pub(crate) fn set_variance(&mut self, i: usize, variance: f64) {
        *self.sum_mut(VARIANCE, i) = variance;
    }

    /// Sets the information to zero for each observation whose redundancy number (information divided by
    /// weight) is at most `min_redundancy`, so that rounding errors are not tested.
    pub(crate) fn clear_negligible_information(&mut self, min_redundancy: f64) {
        for i in 0..self.len() {
            *self.sum_mut(INFORMATION, i) *= f64::from(self.information(i) > min_redundancy * self.weight(i));
        }
    }

    /// Returns the w-test statistic of observation `i`, or `None` if no other data check the observation.
    #[inline(always)]
    pub(crate) fn w(&self, i: usize) -> Option<f64> {
        (self.information(i) > 0.0).then(|| self.score(i) / self.information(i).sqrt())
    }

    /// Returns entry (`i`, `j`) of S⁻¹.
    pub(crate) fn shared_information(&self, i: usize, j: usize) -> f64 {
        self.rows().map(|(_, row)| row[i] * row[j]).sum()
    }
}
