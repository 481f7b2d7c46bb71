//! The normal equations of one kind of slip, for every onset at once: a = Σ cᵀS⁻¹v and N = Σ cᵀS⁻¹c.

use bytemuck::{cast_slice, cast_slice_mut};

use crate::base::buffer::resized;
use crate::math::simd::{Cpu, LANES, Lanes, vectorised};
use crate::persist::codec::stored;
use crate::quality::DEPENDENT;

/// A value is taken back if it misses the slip by no more than the one-epoch test allows, plus this
/// share of its own square: a large slip is neither quite linear nor quite over at once.
const SLACK: f64 = 0.01;

#[derive(Debug)]
pub(super) struct Sums {
    /// The lane at which each of its parts begins in a row of effects.
    starts: Vec<usize>,
    /// For each block of four onsets, and each part i in turn: Nᵢ₀ … Nᵢᵢ and aᵢ.
    normals: Vec<Lanes>,
    /// aᵀN⁻¹a
    statistics: Vec<Lanes>,
    /// For each onset, the part of that which values that were taken back have brought beyond their due.
    excess: Vec<f64>,
}
stored!(Sums { starts, normals, statistics, excess });

/// Independent residuals of unit variance. For each, `effects` has a row of `width` lanes: what a unit slip adds to it.
#[derive(Clone, Copy)]
pub(super) struct Residuals<'a> {
    pub values: &'a [f64],
    pub effects: &'a [Lanes],
    pub width: usize,
}

/// A value that the filter rejected: its residual and a unit slip's effect on it, both over its sd.
pub(super) struct Rejected {
    pub residual: f64,
    pub effects: Vec<Lanes>,
}

/// That of Nᵢⱼ, or with j = i + 1 that of aᵢ.
const fn place(i: usize, j: usize) -> usize {
    i * (i + 3) / 2 + j
}

impl Sums {
    pub(super) fn new(parts: impl Iterator<Item = usize>, slots: usize) -> Self {
        let blocks = slots.div_ceil(LANES);
        let starts: Vec<usize> = parts.map(|part| part * blocks).collect();
        let normals = vec![Lanes::ZERO; place(starts.len(), 0) * blocks];
        Self { starts, normals, statistics: vec![Lanes::ZERO; blocks], excess: vec![0.0; slots] }
    }

    /// Those of the block that has this onset.
    fn normals_at(&self, slot: usize) -> std::ops::Range<usize> {
        let entries = place(self.starts.len(), 0);
        slot / LANES * entries..(slot / LANES + 1) * entries
    }

    pub(super) fn begin(&mut self, slot: usize) {
        let block = self.normals_at(slot);
        self.normals[block].iter_mut().for_each(|lanes| lanes.0[slot % LANES] = 0.0);
        self.excess[slot] = 0.0;
    }

    /// Adds the residuals, and brings the statistics up to date.
    pub(super) fn add(&mut self, residuals: Residuals<'_>, work: &mut Vec<Lanes>) {
        // With a size that is known, all sums of a block stay in registers.
        vectorised!(|cpu| match self.starts.len() {
            1 => self.add_on(cpu, 1, residuals, &mut [Lanes::ZERO; place(1, 0)]),
            3 => self.add_on(cpu, 3, residuals, &mut [Lanes::ZERO; place(3, 0)]),
            size => self.add_on(cpu, size, residuals, resized(work, place(size, 0))),
        });
    }

    #[inline(always)]
    fn add_on(&mut self, cpu: impl Cpu, size: usize, residuals: Residuals<'_>, sums: &mut [Lanes]) {
        let starts = &self.starts[..size];
        for (block, statistic) in self.statistics.iter_mut().enumerate() {
            let kept = &mut self.normals[block * sums.len()..][..sums.len()];
            sums.copy_from_slice(kept);
            for (k, &residual) in residuals.values.iter().enumerate() {
                let effects = &residuals.effects[k * residuals.width + block..];
                for i in 0..size {
                    let own = effects[starts[i]];
                    for j in 0..i + 1 {
                        sums[place(i, j)] = cpu.add_product(sums[place(i, j)], own, effects[starts[j]]);
                    }
                    sums[place(i, i + 1)] = cpu.add_scaled(sums[place(i, i + 1)], residual, own);
                }
            }
            kept.copy_from_slice(sums);
            *statistic = eliminate(cpu, size, sums, kept);
        }
    }

    /// Adds the epoch's rejected values to each onset whose slip they fit, within `critical`.
    /// Together they count for at most `due`, so that a lone outlier makes no slip, however large.
    ///
    /// Rejected values share the error of one prediction, which these sums leave out. So they only
    /// raise a suspicion, and a run with the slip as a parameter decides.
    pub(super) fn take_back(
        &mut self,
        values: &[Rejected],
        (critical, due): (f64, f64),
        work: &mut Vec<Lanes>,
    ) {
        let first = self.statistics().to_vec();
        for Rejected { residual, effects } in values {
            let (normals, statistics) = (self.normals.clone(), self.statistics().to_vec());
            self.add(Residuals { values: &[*residual], effects, width: 0 }, work);
            let square = residual * residual;
            for (slot, before) in statistics.into_iter().enumerate() {
                let fits = square - (self.statistics()[slot] - before) <= critical + SLACK * square;
                if !fits {
                    cast_slice_mut(&mut self.statistics)[slot] = before;
                    for at in self.normals_at(slot) {
                        self.normals[at].0[slot % LANES] = normals[at].0[slot % LANES];
                    }
                }
            }
        }
        for ((excess, now), first) in
            self.excess.iter_mut().zip(cast_slice::<_, f64>(&self.statistics)).zip(first)
        {
            *excess += (now - first - due).max(0.0);
        }
    }

    /// For each onset.
    pub(super) fn statistics(&self) -> &[f64] {
        &cast_slice(&self.statistics)[..self.excess.len()]
    }

    /// What speaks for a slip from each onset.
    pub(super) fn evidence(&self) -> impl Iterator<Item = f64> {
        self.statistics().iter().zip(&self.excess).map(|(statistic, excess)| statistic - excess)
    }

    /// Nᵢᵢ
    pub(super) fn information(&self, part: usize, slot: usize) -> f64 {
        self.normals[self.normals_at(slot).start + place(part, part)].0[slot % LANES]
    }
}

/// aᵀN⁻¹a, from a copy of the `whole` sums that it uses up. A part that the others explain does not count.
#[inline(always)]
fn eliminate(cpu: impl Cpu, size: usize, sums: &mut [Lanes], whole: &[Lanes]) -> Lanes {
    let mut statistic = Lanes::ZERO;
    for k in 0..size {
        let (pivot, score) = (sums[place(k, k)], sums[place(k, k + 1)]);
        let floor = cpu.add_scaled(cpu.splat(f64::MIN_POSITIVE), DEPENDENT, whole[place(k, k)]);
        let inverse = cpu.where_above(pivot, floor, cpu.div(Lanes::ONE, pivot));
        statistic = cpu.add_product(statistic, cpu.mul(score, inverse), score);
        for i in k + 1..size {
            let share = cpu.mul(sums[place(i, k)], inverse);
            for j in k + 1..i + 1 {
                sums[place(i, j)] = cpu.sub_product(sums[place(i, j)], share, sums[place(j, k)]);
            }
            sums[place(i, i + 1)] = cpu.sub_product(sums[place(i, i + 1)], share, score);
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

    /// aᵀN⁻¹a is the square of the residuals' projection on the effects. With four parts, the last repeats the first.
    #[test]
    fn the_statistics_are_those_of_least_squares() {
        let (rows, slots, width, mut rng) = (7, 6, 6, Xoshiro256PlusPlus::seed_from_u64(1));
        for size in 1..=4 {
            let effects = Vec::from_iter((0..rows * width).map(|_| Lanes(rng.random())));
            let values = Vec::from_iter((0..rows).map(|_| rng.random::<f64>()));
            let mut sums = Sums::new((0..size).map(|part| part % 3), slots);
            for (values, effects) in values.chunks(4).zip(effects.chunks(4 * width)) {
                sums.add(Residuals { values, effects, width }, &mut Vec::new());
            }
            for (slot, found) in sums.statistics().iter().enumerate() {
                let effect =
                    |k: usize, part: usize| effects[k * width + 2 * part + slot / LANES].0[slot % LANES];
                let basis = DMatrix::from_fn(rows, size.min(3), effect).qr().q();
                assert!((found - basis.tr_mul(&DVector::from(values.clone())).norm_squared()).abs() < 1e-10);
            }
        }
    }
}
