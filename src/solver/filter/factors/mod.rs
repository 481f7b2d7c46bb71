//! The filter's covariance matrix in the factored form P = U D Uᵀ, with U unit upper triangular and D diagonal.
//! The factors keep P symmetric and positive semidefinite where the plain Kalman update would lose that to
//! rounding.
//!
//! The time update is in `transition` (Φ) and `noise` (Q), and the measurement update is in `observe`.
//!
//! U is stored in panels of four rows, so that one SIMD instruction handles one column of a panel. Both updates
//! carry a vector along the columns, and the rows are independent of each other in that sweep. So the kernels
//! keep a batch of four vectors in registers while they sweep two panels together, and U is read and written
//! only once for the whole batch.

mod combination;
mod noise;
mod observe;
#[cfg(test)]
mod tests;
mod transition;

use bytemuck::cast_slice;

use crate::base::buffer::resized;
use crate::base::sparse::{SparseRows, Term};
use crate::math::simd::{Cpu, LANES, Lanes, all_finite, vectorised};
use crate::model::Motion;

/// The number of observations or noise directions that are processed in one sweep of U.
pub(super) const BATCH_SIZE: usize = LANES;

/// A 4 × 4 block of U: four consecutive columns of one panel.
type UdBlock = [Lanes; LANES];

/// The factors U and D. The last panel is padded with parameters of zero variance.
#[derive(Debug, Default)]
pub(super) struct UdFactors {
    /// The number of parameters, without padding.
    len: usize,
    /// The blocks of U in row-major order. Panel p holds rows 4p to 4p + 3, with all their columns.
    u: Vec<UdBlock>,
    /// The diagonal of D, with one entry for each panel.
    d: Vec<Lanes>,
}

/// Scratch buffers for the kernels.
#[derive(Debug, Default)]
pub(super) struct UdWorkspace {
    combiner: combination::RowCombiner,
    /// The blocks of Φ U that differ from U, each with its index.
    changed_blocks: Vec<(usize, UdBlock)>,
    /// A batch of noise directions, panel by panel. The buffer is all zero between uses.
    vectors: Vec<[Lanes; BATCH_SIZE]>,
    /// The columns of Φ U that do not fit an upper triangle, each labelled with its entry of D.
    non_triangular_columns: SparseRows<f64>,
    noise_updates: Vec<noise::NoiseColumnUpdate>,
    bierman_updates: Vec<observe::BiermanColumnUpdate>,
}

impl UdWorkspace {
    /// Sizes the buffers for factors with this number of `panels`.
    #[inline(always)]
    fn resize(&mut self, panels: usize) {
        if self.vectors.len() != panels {
            self.combiner.resize(panels * LANES);
            resized(&mut self.vectors, panels);
            resized(&mut self.noise_updates, panels * LANES);
            resized(&mut self.bierman_updates, panels * LANES);
        }
    }
}

impl UdFactors {
    /// Creates the factors of a diagonal covariance matrix.
    pub(super) fn diagonal(variances: &[f64]) -> Self {
        Self::from_fn(variances, |_, _| 0.0)
    }

    /// Creates factors from the diagonal `d`, and a function that gives entry (i, j) of U for i < j.
    pub(super) fn from_fn(d: &[f64], above: impl Fn(usize, usize) -> f64) -> Self {
        use std::array::from_fn;
        let (len, panels) = (d.len(), d.len().div_ceil(LANES));
        let entry = |i: usize, j: usize| if i < j && j < len { above(i, j) } else { f64::from(i == j) };
        let block = |i: usize, j: usize| from_fn(|column| Lanes(from_fn(|row| entry(i + row, j + column))));
        let variances = |p: usize| Lanes(from_fn(|lane| d.get(p * LANES + lane).copied().unwrap_or(0.0)));
        Self {
            len,
            u: (0..panels * panels)
                .map(|block_index| block(block_index / panels * LANES, block_index % panels * LANES))
                .collect(),
            d: (0..panels).map(variances).collect(),
        }
    }

    #[inline]
    pub(super) fn copy_from(&mut self, other: &Self) {
        self.len = other.len;
        resized(&mut self.u, other.u.len()).copy_from_slice(&other.u);
        resized(&mut self.d, other.d.len()).copy_from_slice(&other.d);
    }

    /// Adds a parameter with zero variance.
    pub(super) fn grow(&mut self) {
        if self.len.is_multiple_of(LANES) {
            let above = |i: usize, j: usize| if j < self.len { self.entry(i, j) } else { 0.0 };
            *self = Self::from_fn(&[self.d(), &[0.0]].concat(), above);
        } else {
            self.len += 1;
        }
    }

    #[inline(always)]
    pub(super) fn len(&self) -> usize {
        self.len
    }

    #[inline(always)]
    pub(super) fn panels(&self) -> usize {
        self.d.len()
    }

    #[inline(always)]
    pub(super) fn is_finite(&self, cpu: impl Cpu) -> bool {
        all_finite(cpu, &self.d)
    }

    pub(super) fn d(&self) -> &[f64] {
        &cast_slice(&self.d)[..self.len]
    }

    /// Returns entry (i, j) of U.
    #[inline(always)]
    pub(super) fn entry(&self, i: usize, j: usize) -> f64 {
        self.u[i / LANES * self.panels() + j / LANES][j % LANES].0[i % LANES]
    }

    /// Returns the four entries of hᵀU that lie in the block column `block_index`.
    #[inline(always)]
    fn project(&self, h: &[Term], block_index: usize) -> [f64; LANES] {
        h.iter().fold([0.0; LANES], |sums, &(i, coefficient)| {
            let block = &self.u[i / LANES * self.panels() + block_index];
            std::array::from_fn(|j| sums[j] + coefficient * block[j].0[i % LANES])
        })
    }

    /// Returns Σ dⱼ·termⱼ, where `terms` gives the four terms of a block column. U is zero below its diagonal,
    /// so the sum starts at the block of the first parameter in `h`.
    #[inline(always)]
    fn weighted_sum(&self, h: &[Term], terms: impl Fn(usize) -> [f64; LANES]) -> f64 {
        let first = h.iter().fold(self.len, |first, term| first.min(term.0)) / LANES;
        let sums = (first..self.panels()).fold([0.0; LANES], |sums, block_index| {
            let terms = terms(block_index);
            std::array::from_fn(|j| sums[j] + terms[j] * self.d[block_index].0[j])
        });
        (sums[0] + sums[2]) + (sums[1] + sums[3])
    }

    /// Returns aᵀ P b.
    pub(super) fn covariance(&self, a: &[Term], b: &[Term]) -> f64 {
        self.weighted_sum(a, |block_index| {
            let (a, b) = (self.project(a, block_index), self.project(b, block_index));
            std::array::from_fn(|j| a[j] * b[j])
        })
    }

    /// Returns hᵀ P h.
    pub(super) fn variance(&self, h: &[Term]) -> f64 {
        self.weighted_sum(h, |block_index| self.project(h, block_index).map(|f| f * f))
    }

    /// Writes the square roots of the diagonal of P to `sds`.
    #[inline]
    pub(super) fn sds(&self, sds: &mut Vec<Lanes>) {
        let (panels, sds) = (self.panels(), resized(sds, self.panels()));
        vectorised!(|cpu| for (p, sds) in sds.iter_mut().enumerate() {
            let mut sums = Lanes::ZERO;
            for block_index in p..panels {
                for (&u, d) in self.u[p * panels + block_index].iter().zip(self.d[block_index].0) {
                    sums = cpu.add_scaled(sums, d, cpu.mul(u, u));
                }
            }
            *sds = cpu.sqrt(sums);
        });
    }

    /// Performs the time update P ← Φ P Φᵀ + Q. Returns false if the numbers overflowed.
    pub(super) fn advance(&mut self, motion: &Motion, workspace: &mut UdWorkspace) -> bool {
        vectorised!(|cpu| self.advance_on(cpu, motion, workspace))
    }

    /// Performs [`advance`](Self::advance) with the instruction set of `cpu`.
    #[inline(always)]
    fn advance_on(&mut self, cpu: impl Cpu, motion: &Motion, workspace: &mut UdWorkspace) -> bool {
        workspace.resize(self.panels());
        self.transform(cpu, &motion.rising_transitions(), workspace);
        for noises in [&workspace.non_triangular_columns, motion.noise_rows()] {
            self.add_noise(cpu, noises, &mut workspace.vectors, &mut workspace.noise_updates);
        }
        self.is_finite(cpu)
    }
}
