//! The search of a small bank: a matched filter for each hypothesis and each onset, which all follow every step.
//!
//! Each step of the Kalman filter is read into [`step_matrices`](super::step_matrices). They move the
//! [`signatures`](super::signatures) on, and the [`sums`](super::sums) match the residuals against those.
//!
//! A row of signatures runs over all onsets, for each *column*. A column holds one target of each independent
//! [subsystem](super::subsystems), because a row belongs to one subsystem and the others leave it at zero.

use std::ops::Range;
use std::sync::Arc;

use bytemuck::cast_slice_mut;

use super::rejected::{RejectedValue, RejectedValues};
use super::search::{FilterStep, MAX_REJECTED_SHARE, OnsetTest, SearchedTest};
use super::signatures::{SignatureRows, SignatureWorkspace, TILE_BLOCKS, TileBlocks};
use super::step_matrices::{StepMatrices, link_equation};
use super::subsystems::Subsystems;
use super::sums::{GlrSums, WhitenedInnovations};
use crate::math::simd::{Cpu, LANES, Lanes, vectorised};
use crate::model::Equation;
use crate::quality::ALTERNATIVE_MARGIN;
use crate::record::Detectable;

/// The signatures of all targets, and the sums of all hypotheses.
#[derive(Debug, Clone, Default)]
pub(super) struct MatchedFilters {
    subsystems: Subsystems,
    signatures: SignatureRows,
    tests: Vec<(SearchedTest, GlrSums)>,
    slots: usize,
    /// The jump indices of the latest step, and for each jump its variable and the first block of its column.
    jump_indices: Arc<[Option<usize>]>,
    jumps: Vec<(usize, usize)>,
    /// Whether any statistic exceeded its critical value when they were last brought up to date, or may have since.
    may_fail: bool,
    pub workspace: Box<MatchWorkspace>,
}

/// Memory that an epoch reuses.
#[derive(Debug, Clone, Default)]
pub(super) struct MatchWorkspace {
    matrices: StepMatrices,
    signatures: SignatureWorkspace,
    innovations: WhitenedInnovations,
    sums: Vec<Lanes>,
}

/// Returns the blocks of a row that hold a target's signatures, if the row is of the target's subsystem.
#[inline(always)]
fn blocks_of(subsystems: &Subsystems, slots: usize, target: usize) -> Range<usize> {
    let (column, blocks) = (subsystems.column(target), slots.div_ceil(LANES));
    column * blocks..(column + 1) * blocks
}

impl MatchedFilters {
    pub(super) fn new(targets: usize, tests: Vec<SearchedTest>, slots: usize) -> Self {
        let subsystems = Subsystems::new(targets);
        let with_sums = |test: SearchedTest| {
            let mut sums = GlrSums::new(slots);
            sums.arrange(&test.targets, &subsystems);
            (test, sums)
        };
        let tests = tests.into_iter().map(with_sums).collect();
        let mut signatures = SignatureRows::default();
        signatures.reset(slots.div_ceil(LANES));
        Self { subsystems, signatures, tests, slots, ..Self::default() }
    }

    /// Follows one step. `bias_of` gives the bias target that acts on an equation.
    #[inline]
    pub(super) fn follow(&mut self, step: &FilterStep<'_>, bias_of: impl Fn(&Equation) -> Option<usize>) {
        let variables = step.update.shift.len();
        self.subsystems.include_variables(variables);
        self.signatures.set_variables(variables);
        self.workspace.matrices.read(step.motion, step.update, &self.subsystems, bias_of);
        if !self.workspace.matrices.links.is_empty() || !Arc::ptr_eq(&self.jump_indices, step.jump_indices) {
            self.jump_indices = step.jump_indices.clone();
            self.merge_linked_subsystems();
        }
        self.move_signatures(step);
        self.add_to_sums(step);
        if let Some(rejected) = step.rejected {
            self.add_rejected(rejected);
        }
    }

    fn move_signatures(&mut self, step: &FilterStep<'_>) {
        let Self { subsystems, signatures, slots, jumps, workspace, .. } = self;
        let MatchWorkspace { matrices, signatures: workspace, innovations, .. } = &mut **workspace;
        innovations.set_residuals(
            matrices,
            subsystems.count(),
            |node| subsystems.of(node),
            signatures.width(),
        );
        vectorised!(|cpu| {
            signatures.predict(cpu, step.motion, matrices, workspace);
            if let Some(slot) = step.new_slot {
                begin_onset(cpu, signatures, slots.div_ceil(LANES), jumps, slot);
            }
            signatures.update(
                cpu,
                matrices,
                true,
                #[inline(always)]
                |target: usize, first: usize, tile: &mut TileBlocks| {
                    let blocks = blocks_of(subsystems, *slots, target);
                    for block in blocks.start.max(first)..blocks.end.min(first + TILE_BLOCKS) {
                        tile[block - first] = cpu.add(tile[block - first], Lanes::ONE);
                    }
                },
                workspace,
                innovations,
            );
        });
    }

    fn add_to_sums(&mut self, step: &FilterStep<'_>) {
        let MatchWorkspace { innovations, sums: scratch, .. } = &mut *self.workspace;
        let (tests, new_slot, is_evaluated) = (&mut self.tests[..], step.new_slot, step.is_evaluated());
        self.may_fail = vectorised!(|cpu| {
            let mut may_fail = false;
            for (test, sums) in tests {
                if let Some(slot) = new_slot {
                    sums.begin(cpu, slot);
                }
                sums.add(cpu, innovations, is_evaluated, scratch);
                may_fail |= sums.exceeds(cpu, test.critical);
            }
            may_fail
        });
    }

    /// Merges the subsystems that the jumps and the noted links join, and moves all signatures to their new columns.
    #[cold]
    fn merge_linked_subsystems(&mut self) {
        let mut links = std::mem::take(&mut self.workspace.matrices.links);
        let jumps = || self.jump_indices.iter().enumerate().filter_map(|(target, it)| Some((target, (*it)?)));
        for (target, variable) in jumps() {
            link_equation(Some(target), &[(variable, 1.0)], &self.subsystems, &mut links);
        }
        if !links.is_empty() {
            let hypotheses = Vec::from_iter(self.tests.iter().map(|(test, _)| &test.targets[..]));
            let (old, new) = (&self.subsystems, self.subsystems.merged(&links, &hypotheses));
            let variables = self.signatures.blocks_mut().len() / self.signatures.width();
            let mut moved = SignatureRows::default();
            moved.reset(new.columns() * self.slots.div_ceil(LANES));
            moved.set_variables(variables);
            for (variable, &subsystem) in old.of_variables()[..variables].iter().enumerate() {
                for target in (0..old.targets()).filter(|&target| old.of(target) == subsystem as usize) {
                    moved.row_mut(variable)[blocks_of(&new, self.slots, target)].copy_from_slice(
                        &self.signatures.row_mut(variable)[blocks_of(old, self.slots, target)],
                    );
                }
            }
            for (test, sums) in &mut self.tests {
                sums.arrange(&test.targets, &new);
            }
            (self.subsystems, self.signatures) = (new, moved);
        }
        let with_block =
            |(target, variable)| (variable, blocks_of(&self.subsystems, self.slots, target).start);
        self.jumps = jumps().map(with_block).collect();
    }

    fn add_rejected(&mut self, rejected: &RejectedValues) {
        let links = &mut self.workspace.matrices.links;
        let link = |it: &RejectedValue| link_equation(it.bias, &it.gradient, &self.subsystems, links);
        let nodes = Vec::from_iter(rejected.values.iter().map(link));
        if !self.workspace.matrices.links.is_empty() {
            self.merge_linked_subsystems();
        }
        let subsystems = &self.subsystems;
        let with_signatures = |(value, node): (&RejectedValue, Option<usize>)| {
            let (subsystem, mut row) = (subsystems.of(node?), self.signatures.times(&value.gradient));
            for target in (0..subsystems.targets()).filter(|&target| subsystems.of(target) == subsystem) {
                for signature in cast_slice_mut::<_, f64>(&mut row[blocks_of(subsystems, self.slots, target)])
                {
                    *signature += f64::from(value.bias == Some(target));
                    rejected.standardize(value, target, signature);
                }
            }
            Some(WhitenedInnovations::single(subsystems.count(), subsystem, value.residual, row))
        };
        let values = Vec::from_iter(rejected.values.iter().zip(nodes).filter_map(with_signatures));
        for (test, sums) in &mut self.tests {
            sums.add_rejected(
                &values,
                rejected,
                MAX_REJECTED_SHARE * test.critical,
                &mut self.workspace.sums,
            );
        }
        self.may_fail = true;
    }

    #[inline]
    pub(super) fn is_quiet(&self) -> bool {
        // The evidence is never more than the statistic.
        let fails = |(test, sums): &(SearchedTest, GlrSums)| {
            (0..self.slots).any(|slot| sums.test_at(slot).evidence > test.critical)
        };
        !(self.may_fail && self.tests.iter().any(fails))
    }

    pub(super) fn near_failing(&self, test: usize) -> Vec<OnsetTest> {
        let (test, sums) = &self.tests[test];
        let all = (0..self.slots).map(|slot| sums.test_at(slot));
        all.filter(|outcome| outcome.evidence > test.critical - ALTERNATIVE_MARGIN).collect()
    }

    /// Writes each target's minimal detectable slip for the onset in this slot, by the first test that has the target.
    #[inline]
    pub(super) fn write_detectable(&self, slot: usize, list: &mut [Detectable]) {
        for (test, sums) in self.tests.iter().rev() {
            sums.for_each_information(slot, |position, information| {
                list[test.targets[position]].mds = test.minimal_detectable(information);
            });
        }
    }

    /// Returns the number of targets in the largest subsystem.
    #[cfg(test)]
    pub(super) fn columns(&self) -> usize {
        self.subsystems.columns()
    }
}

/// Gives the slot of the oldest onset to a new one, for which Y⁻ = Cₓ. Each of the `jumps` is a variable with the
/// first block of its column.
#[inline(always)]
fn begin_onset(
    cpu: impl Cpu,
    signatures: &mut SignatureRows,
    blocks_per_column: usize,
    jumps: &[(usize, usize)],
    slot: usize,
) {
    let (width, unit) = (signatures.width(), Lanes::unit(slot));
    let other_lanes = cpu.sub_product(Lanes::ONE, Lanes::ONE, unit);
    let effects = signatures.blocks_mut();
    let mut first = slot / LANES;
    while first < width {
        let mut position = first;
        while let Some(lanes) = effects.get_mut(position) {
            *lanes = cpu.where_above(other_lanes, Lanes::ZERO, *lanes);
            position += width;
        }
        first += blocks_per_column;
    }
    for &(variable, first_block) in jumps {
        let lanes = &mut effects[variable * width + first_block + slot / LANES];
        *lanes = cpu.add(*lanes, unit);
    }
}
