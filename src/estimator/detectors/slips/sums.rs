//! The normal equations of one slip hypothesis, for every onset at once.
//!
//! With the residuals v, their covariance S and the slip's signature c, the sums over the epochs since an onset
//! are a = Σ cᵀS⁻¹v and N = Σ cᵀS⁻¹c. The GLR statistic is aᵀN⁻¹a. Each SIMD lane holds one onset.
//!
//! An *onset* is the epoch in which the slip is supposed to have begun, and the *signature* is the effect of a unit
//! slip on the residuals. A *target* is one dimension of the hypothesis. GLR stands for generalised likelihood
//! ratio.

use bytemuck::{cast_slice, cast_slice_mut};

use crate::base::buffer::resized;
use crate::math::simd::{Cpu, LANES, Lanes, vectorised};
use crate::quality::MIN_INDEPENDENT_FRACTION;

/// A rejected value fits a slip if it misses it by no more than the test of one epoch allows, plus this share of
/// its own square. A large slip is neither quite linear nor quite complete within one epoch.
const NONLINEARITY_ALLOWANCE: f64 = 0.01;

/// The sums a and N of one hypothesis, for each slot of the ring of onsets.
#[derive(Debug, Clone)]
pub(super) struct GlrSums {
    /// For each of the hypothesis's targets, the block at which it begins in a row of signatures.
    first_blocks: Vec<usize>,
    /// For each block of four onsets, and for each target i in turn: Nᵢ₀ … Nᵢᵢ, and then aᵢ.
    normals: Vec<Lanes>,
    /// aᵀN⁻¹a for each onset.
    statistics: Vec<Lanes>,
    /// For each onset, the part of the statistic that rejected values have brought beyond their bound.
    excess: Vec<f64>,
}

/// Independent residuals of unit variance, with what a unit slip would add to them.
#[derive(Clone, Copy)]
pub(super) struct WhitenedInnovations<'a> {
    pub values: &'a [f64],
    /// One row of `width` blocks for each value. A row runs over all targets and onsets of the bank.
    pub signatures: &'a [Lanes],
    pub width: usize,
}

/// A value that the filter rejected: its residual and its row of signatures, both divided by its standard deviation.
pub(super) struct RejectedValue {
    pub residual: f64,
    pub signatures: Vec<Lanes>,
}

/// Returns the position of Nᵢⱼ among the sums of one block. With j = i + 1, it is the position of aᵢ.
const fn entry(i: usize, j: usize) -> usize {
    i * (i + 3) / 2 + j
}

impl GlrSums {
    /// Creates empty sums. `targets` gives the position of each of the hypothesis's targets among the bank's.
    pub(super) fn new(targets: impl Iterator<Item = usize>, slots: usize) -> Self {
        let blocks = slots.div_ceil(LANES);
        let first_blocks: Vec<usize> = targets.map(|target| target * blocks).collect();
        let normals = vec![Lanes::ZERO; entry(first_blocks.len(), 0) * blocks];
        Self { first_blocks, normals, statistics: vec![Lanes::ZERO; blocks], excess: vec![0.0; slots] }
    }

    /// Returns the range in `normals` of the block that holds this slot.
    fn block_of(&self, slot: usize) -> std::ops::Range<usize> {
        let entries = entry(self.first_blocks.len(), 0);
        slot / LANES * entries..(slot / LANES + 1) * entries
    }

    /// Empties a slot for a new onset.
    pub(super) fn begin(&mut self, slot: usize) {
        let block = self.block_of(slot);
        for lanes in &mut self.normals[block] {
            lanes.0[slot % LANES] = 0.0;
        }
        self.excess[slot] = 0.0;
    }

    /// Adds an epoch's residuals, and brings the statistics up to date.
    pub(super) fn add(&mut self, innovations: WhitenedInnovations<'_>, workspace: &mut Vec<Lanes>) {
        // With a size that the compiler knows, all sums of a block stay in registers.
        vectorised!(|cpu| match self.first_blocks.len() {
            1 => self.add_on(cpu, 1, innovations, &mut [Lanes::ZERO; entry(1, 0)]),
            2 => self.add_on(cpu, 2, innovations, &mut [Lanes::ZERO; entry(2, 0)]),
            3 => self.add_on(cpu, 3, innovations, &mut [Lanes::ZERO; entry(3, 0)]),
            size => self.add_on(cpu, size, innovations, resized(workspace, entry(size, 0))),
        });
    }

    #[inline(always)]
    fn add_on(
        &mut self,
        cpu: impl Cpu,
        size: usize,
        innovations: WhitenedInnovations<'_>,
        sums: &mut [Lanes],
    ) {
        let first_blocks = &self.first_blocks[..size];
        for (block, statistic) in self.statistics.iter_mut().enumerate() {
            let stored = &mut self.normals[block * sums.len()..][..sums.len()];
            sums.copy_from_slice(stored);
            for (k, &residual) in innovations.values.iter().enumerate() {
                let signatures = &innovations.signatures[k * innovations.width + block..];
                for i in 0..size {
                    let own = signatures[first_blocks[i]];
                    for j in 0..i + 1 {
                        sums[entry(i, j)] =
                            cpu.add_product(sums[entry(i, j)], own, signatures[first_blocks[j]]);
                    }
                    sums[entry(i, i + 1)] = cpu.add_scaled(sums[entry(i, i + 1)], residual, own);
                }
            }
            stored.copy_from_slice(sums);
            *statistic = eliminate(cpu, size, sums, stored);
        }
    }

    /// Adds an epoch's rejected values to each onset whose slip they fit within the `critical` value. Together they
    /// count as at most `max_evidence`, so that a lone outlier makes no slip, however large it is.
    ///
    /// Rejected values share the error of one prediction, which these sums ignore. So they only make a candidate,
    /// and its confirmation decides.
    pub(super) fn add_rejected(
        &mut self,
        values: &[RejectedValue],
        critical: f64,
        max_evidence: f64,
        workspace: &mut Vec<Lanes>,
    ) {
        let without_rejected = self.statistics().to_vec();
        for RejectedValue { residual, signatures } in values {
            let (normals_before, statistics_before) = (self.normals.clone(), self.statistics().to_vec());
            self.add(WhitenedInnovations { values: &[*residual], signatures, width: 0 }, workspace);
            let square = residual * residual;
            for (slot, before) in statistics_before.into_iter().enumerate() {
                let unexplained = square - (self.statistics()[slot] - before);
                let fits = unexplained <= critical + NONLINEARITY_ALLOWANCE * square;
                if !fits {
                    cast_slice_mut(&mut self.statistics)[slot] = before;
                    for position in self.block_of(slot) {
                        self.normals[position].0[slot % LANES] = normals_before[position].0[slot % LANES];
                    }
                }
            }
        }
        let statistics = cast_slice::<_, f64>(&self.statistics);
        for ((excess, with), without) in self.excess.iter_mut().zip(statistics).zip(without_rejected) {
            *excess += (with - without - max_evidence).max(0.0);
        }
    }

    /// Returns the GLR statistic of each slot, with rejected values counted in full.
    pub(super) fn statistics(&self) -> &[f64] {
        &cast_slice(&self.statistics)[..self.excess.len()]
    }

    /// Returns the statistic of each slot, with the rejected values of each epoch counted only up to their bound.
    pub(super) fn evidence(&self) -> impl Iterator<Item = f64> {
        self.statistics().iter().zip(&self.excess).map(|(statistic, excess)| statistic - excess)
    }

    /// Returns Nᵢᵢ for the target at position i of the hypothesis.
    pub(super) fn information(&self, target: usize, slot: usize) -> f64 {
        self.normals[self.block_of(slot).start + entry(target, target)].0[slot % LANES]
    }
}

/// Computes aᵀN⁻¹a by Gaussian elimination in `sums`, which is a copy of `original`. A target whose signature the
/// others explain does not count.
#[inline(always)]
fn eliminate(cpu: impl Cpu, size: usize, sums: &mut [Lanes], original: &[Lanes]) -> Lanes {
    let mut statistic = Lanes::ZERO;
    for k in 0..size {
        let (pivot, score) = (sums[entry(k, k)], sums[entry(k, k + 1)]);
        let floor =
            cpu.add_scaled(cpu.splat(f64::MIN_POSITIVE), MIN_INDEPENDENT_FRACTION, original[entry(k, k)]);
        let inverse = cpu.where_above(pivot, floor, cpu.div(Lanes::ONE, pivot));
        statistic = cpu.add_product(statistic, cpu.mul(score, inverse), score);
        for i in k + 1..size {
            let factor = cpu.mul(sums[entry(i, k)], inverse);
            for j in k + 1..i + 1 {
                sums[entry(i, j)] = cpu.sub_product(sums[entry(i, j)], factor, sums[entry(j, k)]);
            }
            sums[entry(i, i + 1)] = cpu.sub_product(sums[entry(i, i + 1)], factor, score);
        }
    }
    statistic
}

#[cfg(test)]
mod tests {
    use nalgebra::{DMatrix, DVector};
    use rand::rngs::Xoshiro256PlusPlus;
    use rand::{RngExt, SeedableRng};

    use super::*;

    /// aᵀN⁻¹a is the square of the residuals' projection on the signatures. Of four targets, the last repeats the first.
    #[test]
    fn the_statistics_are_those_of_least_squares() {
        let (rows, slots, width, mut rng) = (7, 6, 6, Xoshiro256PlusPlus::seed_from_u64(1));
        for size in 1..=4 {
            let signatures = Vec::from_iter((0..rows * width).map(|_| Lanes(rng.random())));
            let values = Vec::from_iter((0..rows).map(|_| rng.random::<f64>()));
            let mut sums = GlrSums::new((0..size).map(|part| part % 3), slots);
            for (values, signatures) in values.chunks(4).zip(signatures.chunks(4 * width)) {
                sums.add(WhitenedInnovations { values, signatures, width }, &mut Vec::new());
            }
            for (slot, found) in sums.statistics().iter().enumerate() {
                let effect =
                    |k: usize, part: usize| signatures[k * width + 2 * part + slot / LANES].0[slot % LANES];
                let basis = DMatrix::from_fn(rows, size.min(3), effect).qr().q();
                assert!((found - basis.tr_mul(&DVector::from(values.clone())).norm_squared()).abs() < 1e-10);
            }
        }
    }
}
