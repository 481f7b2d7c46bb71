//! The whitened residuals of one epoch: the output of a solver's measurement update, and the input of the
//! statistical tests.

use bytemuck::{cast_slice, cast_slice_mut};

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

    /// Appends a row [e | W], which the caller must fill.
    #[inline(always)]
    pub(crate) fn push_row(&mut self) -> &mut [Lanes] {
        let width = self.width();
        self.dof += 1;
        &mut self.rows[(self.dof - 1) * width..][..width]
    }

    /// Lets `revise` change each row, given its position. If `revise` returns the index of an observation, that
    /// observation has no redundancy, and the row is removed.
    pub(crate) fn retain_rows(&mut self, mut revise: impl FnMut(usize, &mut [f64]) -> Option<usize>) {
        let width = self.width();
        for k in 0..std::mem::take(&mut self.dof) {
            match revise(k, &mut cast_slice_mut(&mut self.rows[k * width..])[..=self.observations]) {
                Some(observation) => self.non_redundant.push(observation),
                None => {
                    self.rows.copy_within(k * width..(k + 1) * width, self.dof * width);
                    self.dof += 1;
                }
            }
        }
    }

    /// Computes the statistic, the scores and the information, after the last row has been added.
    #[inline(always)]
    pub(crate) fn finish(&mut self, cpu: impl Cpu) {
        let width = self.sums.len();
        let rows = &self.rows[..self.dof * width];
        for (column, sums) in self.sums.iter_mut().enumerate() {
            let (mut score, mut information, mut rest) = (Lanes::ZERO, Lanes::ZERO, rows);
            while let Some((row, later)) = rest.split_at_checked(width) {
                score = cpu.add_scaled(score, row[0].0[0], row[column]);
                information = cpu.add_product(information, row[column], row[column]);
                rest = later;
            }
            (sums[SCORE], sums[INFORMATION]) = (score, information);
        }
        // The first column is e itself.
        self.statistic = self.sums[0][SCORE].0[0];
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
        let columns = self.width() * LANES;
        let rows = cast_slice::<_, f64>(&self.rows);
        (0..self.dof).map(|k| rows[k * columns + 1 + i] * rows[k * columns + 1 + j]).sum()
    }
}
