//! The normal equations of one slip hypothesis, for every onset at once.
//!
//! With the residuals v, their covariance S and the slip's signature c, the sums over the epochs since an onset
//! are a = Σ cᵀS⁻¹v and N = Σ cᵀS⁻¹c. The GLR statistic is aᵀN⁻¹a. Each SIMD lane holds one onset.
//!
//! An *onset* is the epoch in which the slip is supposed to have begun, and the *signature* is the effect of a unit
//! slip on the residuals. A *target* is one dimension of the hypothesis. GLR stands for generalised likelihood
//! ratio.
//!
//! Targets of independent [subsystems](super::subsystems) share no residual, so N is block diagonal. The hypothesis
//! has a *part* for each of those blocks, and its statistic is the sum over the parts.

use bytemuck::{cast_slice, cast_slice_mut};

use super::rejected::RejectedValues;
use super::search::OnsetTest;
use super::step_matrices::StepMatrices;
use super::subsystems::Subsystems;
use crate::base::buffer::{resized, scratch};
use crate::math::simd::{Cpu, LANES, Lanes, vectorised};
use crate::quality::MIN_INDEPENDENT_FRACTION;

/// Independent residuals of unit variance, with what a unit slip would add to them.
#[derive(Debug, Clone, Default)]
pub(super) struct WhitenedInnovations {
    /// For each subsystem, the position of its first residual. It is past the end if the subsystem has none.
    firsts: Vec<usize>,
    /// Each residual, with the position of the next one of its subsystem.
    residuals: Vec<(f64, usize)>,
    /// One row of `width` blocks for each residual. A row runs over all columns and onsets of the bank.
    signatures: Vec<Lanes>,
    width: usize,
}

impl WhitenedInnovations {
    /// Creates the innovations of one residual, which belongs to one of this number of `subsystems`.
    pub(super) fn single(subsystems: usize, subsystem: usize, residual: f64, signatures: Vec<Lanes>) -> Self {
        let mut firsts = vec![usize::MAX; subsystems];
        firsts[subsystem] = 0;
        Self { firsts, residuals: vec![(residual, usize::MAX)], width: signatures.len(), signatures }
    }

    /// Takes the residuals of a step, and makes room for their signatures in rows of `width` blocks. `subsystem_of`
    /// gives one of this number of `subsystems` for each node.
    #[inline(always)]
    pub(super) fn set_residuals(
        &mut self,
        matrices: &StepMatrices,
        subsystems: usize,
        subsystem_of: impl Fn(usize) -> usize,
        width: usize,
    ) {
        let (firsts, count) = (resized(&mut self.firsts, subsystems), matrices.weights.len());
        firsts.fill(usize::MAX);
        self.residuals.resize(count, (0.0, usize::MAX));
        let mut position = count;
        for (linked, &(residual, node)) in
            self.residuals.iter_mut().rev().zip(matrices.weights.labels().rev())
        {
            position -= 1;
            *linked = (residual, std::mem::replace(&mut firsts[subsystem_of(node)], position));
        }
        // The number of residuals may change in every epoch, and to shorten the rows would mean to clear them again.
        scratch(&mut self.signatures, count * width);
        self.width = width;
    }

    #[inline(always)]
    pub(super) fn signatures_mut(&mut self) -> &mut [Lanes] {
        &mut self.signatures
    }

    /// Returns the sum of the squared residuals.
    fn squares(&self) -> f64 {
        self.residuals.iter().map(|(residual, _)| residual * residual).sum()
    }
}

/// The sums a and N of one hypothesis, for each slot of the ring of onsets.
#[derive(Debug, Clone, Default)]
pub(super) struct GlrSums {
    /// For each target, the block at which it begins in a row of signatures.
    first_blocks: Vec<usize>,
    parts: Vec<Part>,
    /// For each part, each block of four onsets, and each target i of the part in turn: Nᵢ₀ … Nᵢᵢ, and then aᵢ.
    normals: Vec<Lanes>,
    /// aᵀN⁻¹a for each onset.
    statistics: Vec<Lanes>,
    /// For each onset, the part of the statistic that rejected values have brought beyond their bound.
    excess: Vec<Lanes>,
    /// For each onset, whether a rejected value has changed its statistic. It is kept only for
    /// [undivided](Self::undivided) sums.
    has_counted_rejected: Vec<bool>,
}

/// Neighbouring targets of a hypothesis that belong to one subsystem.
#[derive(Debug, Clone, Copy)]
struct Part {
    subsystem: usize,
    /// The position of the first target in the hypothesis, and the number of targets.
    first: usize,
    size: usize,
    /// The position of the part's first sum in `normals`.
    offset: usize,
}

impl Part {
    /// Returns the position in `normals` at which the sums of a block of onsets begin.
    #[inline(always)]
    fn start_of(&self, block: usize) -> usize {
        self.offset + block * entry(self.size, 0)
    }
}

/// Returns the position of Nᵢⱼ among the sums of one block. With j = i + 1, it is the position of aᵢ.
const fn entry(i: usize, j: usize) -> usize {
    i * (i + 3) / 2 + j
}

impl GlrSums {
    /// Creates empty sums for this number of onset `slots`. They must be [arranged](Self::arrange) before use.
    pub(super) fn new(slots: usize) -> Self {
        let zeros = vec![Lanes::ZERO; slots.div_ceil(LANES)];
        Self { statistics: zeros.clone(), excess: zeros, ..Self::default() }
    }

    /// Creates empty sums of one part, for this number of targets. Each target has a column of its own.
    pub(super) fn undivided(size: usize, slots: usize) -> Self {
        let mut sums = Self { has_counted_rejected: vec![false; slots], ..Self::new(slots) };
        sums.arrange(&Vec::from_iter(0..size), &Subsystems::whole(size, 0));
        sums
    }

    /// Returns the number of targets.
    pub(super) fn size(&self) -> usize {
        self.first_blocks.len()
    }

    /// Empties all slots.
    pub(super) fn clear(&mut self) {
        for list in [&mut self.normals, &mut self.statistics, &mut self.excess] {
            list.fill(Lanes::ZERO);
        }
        self.has_counted_rejected.fill(false);
    }

    /// Divides the hypothesis with these `targets` into parts as the `subsystems` now are, and keeps the sums so far.
    pub(super) fn arrange(&mut self, targets: &[usize], subsystems: &Subsystems) {
        let blocks = self.statistics.len();
        let (mut parts, mut first, mut offset) = (Vec::new(), 0, 0);
        for targets in targets.chunk_by(|&a, &b| subsystems.of(a) == subsystems.of(b)) {
            let part = Part { subsystem: subsystems.of(targets[0]), first, size: targets.len(), offset };
            (first, offset) = (first + part.size, part.start_of(blocks));
            parts.push(part);
        }
        let mut normals = vec![Lanes::ZERO; offset];
        for old in &self.parts {
            let new = &parts[parts.partition_point(|part| part.first + part.size <= old.first)];
            let shift = old.first - new.first;
            for block in 0..blocks {
                for i in 0..old.size {
                    normals[new.start_of(block) + entry(shift + i, shift)..][..i + 2]
                        .copy_from_slice(&self.normals[old.start_of(block) + entry(i, 0)..][..i + 2]);
                }
            }
        }
        parts.shrink_to_fit();
        (self.parts, self.normals) = (parts, normals);
        self.first_blocks = targets.iter().map(|&target| subsystems.column(target) * blocks).collect();
    }

    /// Returns whether each part has one target. Its sums are then one pair (N, a) for each block of onsets.
    #[inline(always)]
    fn is_diagonal(&self) -> bool {
        self.parts.len() == self.first_blocks.len()
    }

    /// Empties a slot for a new onset.
    #[inline(always)]
    pub(super) fn begin(&mut self, cpu: impl Cpu, slot: usize) {
        let (block, other_lanes) = (slot / LANES, cpu.sub_product(Lanes::ONE, Lanes::ONE, Lanes::unit(slot)));
        self.excess[block] = cpu.where_above(other_lanes, Lanes::ZERO, self.excess[block]);
        if self.is_diagonal() {
            let (pairs, mut position) = (self.normals.as_chunks_mut::<2>().0, block);
            while let Some([information, score]) = pairs.get_mut(position) {
                *information = cpu.where_above(other_lanes, Lanes::ZERO, *information);
                *score = cpu.where_above(other_lanes, Lanes::ZERO, *score);
                position += self.statistics.len();
            }
            return;
        }
        for part in &self.parts {
            for sum in &mut self.normals[part.start_of(block)..part.start_of(block + 1)] {
                *sum = cpu.where_above(other_lanes, Lanes::ZERO, *sum);
            }
        }
    }

    /// Adds an epoch's residuals. The statistics are brought up to date only if the epoch `is_evaluated`.
    #[inline(always)]
    pub(super) fn add(
        &mut self,
        cpu: impl Cpu,
        innovations: &WhitenedInnovations,
        is_evaluated: bool,
        workspace: &mut Vec<Lanes>,
    ) {
        if self.is_diagonal() {
            return self.add_to_diagonal(cpu, innovations, is_evaluated);
        }
        let statistics = &mut self.statistics[..];
        if is_evaluated {
            statistics.fill(Lanes::ZERO);
        }
        for part in &self.parts {
            let update = PartUpdate {
                innovations,
                first_residual: innovations.firsts[part.subsystem],
                first_blocks: &self.first_blocks[part.first..],
                normals: &mut self.normals[part.offset..],
                statistics,
                is_evaluated,
            };
            // With a size that the compiler knows, all sums of a block stay in registers.
            match part.size {
                _ if !is_evaluated && update.first_residual >= innovations.residuals.len() => {}
                1 => update.run(cpu, 1, &mut [Lanes::ZERO; entry(1, 0)]),
                2 => update.run(cpu, 2, &mut [Lanes::ZERO; entry(2, 0)]),
                3 => update.run(cpu, 3, &mut [Lanes::ZERO; entry(3, 0)]),
                size => update.run(cpu, size, resized(workspace, entry(size, 0))),
            }
        }
    }

    /// Does what [`add`](Self::add) does if N is diagonal. It takes one residual at a time through all onsets, which
    /// is faster with only two sums for each.
    #[inline(always)]
    fn add_to_diagonal(&mut self, cpu: impl Cpu, innovations: &WhitenedInnovations, is_evaluated: bool) {
        let (blocks, pairs) = (self.statistics.len(), self.normals.as_chunks_mut::<2>().0);
        let mut rest = &mut *pairs;
        for (part, &first_block) in self.parts.iter().zip(&self.first_blocks) {
            let own;
            (own, rest) = rest.split_at_mut(blocks);
            let mut position = innovations.firsts[part.subsystem];
            while let Some(&(residual, next)) = innovations.residuals.get(position) {
                let first = position * innovations.width + first_block;
                for ([information, score], &signature) in
                    own.iter_mut().zip(&innovations.signatures[first..first + blocks])
                {
                    *information = cpu.add_product(*information, signature, signature);
                    *score = cpu.add_scaled(*score, residual, signature);
                }
                position = next;
            }
        }
        if is_evaluated {
            for (block, statistic) in self.statistics.iter_mut().enumerate() {
                let (mut sum, mut position) = (Lanes::ZERO, block);
                while let Some(sums) = pairs.get(position) {
                    sum = eliminate(cpu, 1, &mut { *sums }, sums, sum);
                    position += blocks;
                }
                *statistic = sum;
            }
        }
    }

    /// Adds an epoch's rejected values to each onset whose slip they fit. Together they count as at most
    /// `max_evidence`, so that a lone outlier makes no slip, however large it is. `values` has each of the `rejected`
    /// values as one residual with its signatures, both divided by its standard deviation.
    ///
    /// Rejected values share the error of one prediction, which these sums ignore. So they only make a candidate,
    /// and its confirmation decides.
    pub(super) fn add_rejected(
        &mut self,
        values: &[WhitenedInnovations],
        rejected: &RejectedValues,
        max_evidence: f64,
        workspace: &mut Vec<Lanes>,
    ) {
        let mut without_rejected = None;
        for value in values {
            if self.parts.iter().all(|part| value.firsts[part.subsystem] != 0) {
                continue;
            }
            let (normals_before, statistics_before) = (self.normals.clone(), self.statistics().to_vec());
            vectorised!(|cpu| self.add(cpu, value, true, workspace));
            let square = value.squares();
            for (slot, &before) in statistics_before.iter().enumerate() {
                let unexplained = square - (self.statistics()[slot] - before);
                let fits = unexplained <= rejected.max_unexplained(square);
                if fits
                    && self.statistics()[slot] != before
                    && let Some(has_counted) = self.has_counted_rejected.get_mut(slot)
                {
                    *has_counted = true;
                }
                if !fits {
                    cast_slice_mut(&mut self.statistics)[slot] = before;
                    let (block, lane) = (slot / LANES, slot % LANES);
                    for position in
                        self.parts.iter().flat_map(|it| it.start_of(block)..it.start_of(block + 1))
                    {
                        self.normals[position].0[lane] = normals_before[position].0[lane];
                    }
                }
            }
            without_rejected.get_or_insert(statistics_before);
        }
        let changes = cast_slice::<_, f64>(&self.statistics).iter().zip(without_rejected.unwrap_or_default());
        for (excess, (with, without)) in cast_slice_mut::<_, f64>(&mut self.excess).iter_mut().zip(changes) {
            *excess += (with - without - max_evidence).max(0.0);
        }
    }

    /// Returns the GLR statistic of each slot, with rejected values counted in full.
    fn statistics(&self) -> &[f64] {
        cast_slice(&self.statistics)
    }

    pub(super) fn test_at(&self, slot: usize) -> OnsetTest {
        let statistic = self.statistics()[slot];
        OnsetTest { slot, statistic, evidence: statistic - self.excess[slot / LANES].0[slot % LANES] }
    }

    /// Returns whether a rejected value has changed the statistic of a slot of [undivided](Self::undivided) sums.
    pub(super) fn has_counted_rejected(&self, slot: usize) -> bool {
        self.has_counted_rejected[slot]
    }

    /// Returns whether the statistic of any slot exceeds a `critical` value, which is positive.
    #[inline(always)]
    pub(super) fn exceeds(&self, cpu: impl Cpu, critical: f64) -> bool {
        let (critical, mut count) = (cpu.splat(critical), Lanes::ZERO);
        for &statistic in &self.statistics {
            count = cpu.add(count, cpu.where_above(statistic, critical, Lanes::ONE));
        }
        !cpu.is_zero(count)
    }

    /// Returns Nᵢⱼ of [undivided](Self::undivided) sums for j ≤ i, and aᵢ for j = i + 1.
    pub(super) fn sum(&self, i: usize, j: usize, slot: usize) -> f64 {
        self.normals[self.parts[0].start_of(slot / LANES) + entry(i, j)].0[slot % LANES]
    }

    /// Calls `visit` with the position i and the information Nᵢᵢ of each target.
    #[inline(always)]
    pub(super) fn for_each_information(&self, slot: usize, mut visit: impl FnMut(usize, f64)) {
        if self.is_diagonal() {
            let pairs = self.normals.as_chunks::<2>().0;
            for i in 0..self.parts.len() {
                visit(i, pairs[i * self.statistics.len() + slot / LANES][0].0[slot % LANES]);
            }
            return;
        }
        for part in &self.parts {
            let start = part.start_of(slot / LANES);
            for i in 0..part.size {
                visit(part.first + i, self.normals[start + entry(i, i)].0[slot % LANES]);
            }
        }
    }
}

/// The work of adding an epoch's residuals to one part.
struct PartUpdate<'a> {
    innovations: &'a WhitenedInnovations,
    first_residual: usize,
    /// The first block of each target in a row of signatures, from the part's first target on.
    first_blocks: &'a [usize],
    normals: &'a mut [Lanes],
    /// The sums of the earlier parts' statistics, to which this part adds its own if the epoch `is_evaluated`.
    statistics: &'a mut [Lanes],
    is_evaluated: bool,
}

impl PartUpdate<'_> {
    /// Takes one block of onsets at a time through all residuals. `sums` has room for the sums of one block.
    #[inline(always)]
    fn run(self, cpu: impl Cpu, size: usize, sums: &mut [Lanes]) {
        let (first_blocks, innovations) = (&self.first_blocks[..size], self.innovations);
        for (block, statistic) in self.statistics.iter_mut().enumerate() {
            let stored = &mut self.normals[block * sums.len()..][..sums.len()];
            sums.copy_from_slice(stored);
            let mut position = self.first_residual;
            while let Some(&(residual, next)) = innovations.residuals.get(position) {
                let signatures = &innovations.signatures[position * innovations.width + block..];
                for i in 0..size {
                    let own = signatures[first_blocks[i]];
                    for j in 0..i + 1 {
                        sums[entry(i, j)] =
                            cpu.add_product(sums[entry(i, j)], own, signatures[first_blocks[j]]);
                    }
                    sums[entry(i, i + 1)] = cpu.add_scaled(sums[entry(i, i + 1)], residual, own);
                }
                position = next;
            }
            stored.copy_from_slice(sums);
            if self.is_evaluated {
                *statistic = eliminate(cpu, size, sums, stored, *statistic);
            }
        }
    }
}

/// Returns `statistic` + aᵀN⁻¹a, by Gaussian elimination in `sums`, which is a copy of `original`. A target whose
/// signature the others explain does not count.
#[inline(always)]
fn eliminate(
    cpu: impl Cpu,
    size: usize,
    sums: &mut [Lanes],
    original: &[Lanes],
    mut statistic: Lanes,
) -> Lanes {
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
