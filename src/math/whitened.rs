//! What a solver hands to the tests.

use bytemuck::cast_slice;

use crate::base::buffer::resized;
use crate::math::simd::{Cpu, LANES, Lanes};

/// An epoch's residuals v as independent unit normals e = W v, where WᵀW = S⁻¹.
///
/// W has one row for each degree of freedom, and one column for each observation: what a fault
/// of one unit in it would add to e. An observation that was left out has a column of zeros.
#[derive(Debug, Default)]
pub(crate) struct WhitenedResiduals {
    observations: usize,
    /// Each row is [e | W].
    rows: Vec<Lanes>,
    /// Laid out like one row.
    sums: Vec<Sums>,
    /// vᵀS⁻¹v
    pub statistic: f64,
    pub dof: usize,
    /// The observations that determined something new, and so have no row.
    pub non_redundant: Vec<usize>,
}

/// The lanes of [`SCORE`] and so on.
type Sums = [Lanes; 4];
const SCORE: usize = 0;
const INFORMATION: usize = 1;
const WEIGHT: usize = 2;
const VARIANCE: usize = 3;

impl WhitenedResiduals {
    #[inline(always)]
    pub(crate) fn reset(&mut self, observations: usize) {
        (self.observations, self.statistic, self.dof) = (observations, 0.0, 0);
        let width = self.width();
        resized(&mut self.rows, observations * width);
        resized(&mut self.sums, width).fill([Lanes::ZERO; 4]);
        self.non_redundant.clear();
    }

    /// The number of observations.
    #[inline(always)]
    pub(crate) fn len(&self) -> usize {
        self.observations
    }

    /// The lanes of a row.
    #[inline(always)]
    pub(crate) fn width(&self) -> usize {
        self.observations / LANES + 1
    }

    /// Room for the next row [e | W], which counts once it is [pushed](Self::push).
    #[inline(always)]
    pub(crate) fn next_row(&mut self) -> &mut [Lanes] {
        let width = self.width();
        &mut self.rows[self.dof * width..][..width]
    }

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

    /// Each e.
    #[inline]
    pub(crate) fn residuals(&self) -> impl Iterator<Item = f64> {
        (0..self.dof).map(|k| self.rows[k * self.width()].0[0])
    }

    /// Each e, with its row of W.
    #[inline]
    pub(crate) fn rows(&self) -> impl Iterator<Item = (f64, &[f64])> {
        let row = |k: usize| cast_slice::<_, f64>(&self.rows[k * self.width()..]);
        (0..self.dof).map(row).map(|row| (row[0], &row[1..=self.observations]))
    }

    #[inline(always)]
    fn sum(&self, which: usize, i: usize) -> f64 {
        self.sums[(1 + i) / LANES][which].0[(1 + i) % LANES]
    }

    #[inline(always)]
    fn sum_mut(&mut self, which: usize, i: usize) -> &mut f64 {
        &mut self.sums[(1 + i) / LANES][which].0[(1 + i) % LANES]
    }

    /// Of a = S⁻¹v.
    #[inline(always)]
    pub(crate) fn score(&self, i: usize) -> f64 {
        self.sum(SCORE, i)
    }

    /// Of the diagonal of S⁻¹; zero for an observation that nothing checks.
    #[inline(always)]
    pub(crate) fn information(&self, i: usize) -> f64 {
        self.sum(INFORMATION, i)
    }

    /// Of the diagonal of R⁻¹.
    #[inline(always)]
    pub(crate) fn weight(&self, i: usize) -> f64 {
        self.sum(WEIGHT, i)
    }

    /// Those three, and its entry of the diagonal of S if the solver had that at no cost, or else zero.
    #[inline(always)]
    pub(crate) fn sums(&self, i: usize) -> [f64; 4] {
        self.sums[(1 + i) / LANES].each_ref().map(|sums| sums.0[(1 + i) % LANES])
    }

    #[inline(always)]
    pub(crate) fn add_weight(&mut self, i: usize, weight: f64) {
        *self.sum_mut(WEIGHT, i) += weight;
    }

    #[inline(always)]
    pub(crate) fn set_variance(&mut self, i: usize, variance: f64) {
        *self.sum_mut(VARIANCE, i) = variance;
    }

    /// Takes the observations whose redundancy number is no more than `rounding` to be unchecked.
    pub(crate) fn drop_information(&mut self, rounding: f64) {
        for i in 0..self.len() {
            *self.sum_mut(INFORMATION, i) *= f64::from(self.information(i) > rounding * self.weight(i));
        }
    }

    /// a/√N, if anything checks the observation.
    #[inline(always)]
    pub(crate) fn w(&self, i: usize) -> Option<f64> {
        (self.information(i) > 0.0).then(|| self.score(i) / self.information(i).sqrt())
    }

    /// Any entry of S⁻¹.
    pub(crate) fn shared_information(&self, i: usize, j: usize) -> f64 {
        self.rows().map(|(_, row)| row[i] * row[j]).sum()
    }
}
