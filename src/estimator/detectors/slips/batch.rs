//! Runs the exact recursion of the [signatures](super::signatures) and [sums](super::sums) for a few chosen pairs of a
//! hypothesis and an onset, through the recorded steps of the window.
//!
//! A *batch* has as many pairs as fit one tile, whose hypotheses all have the same number of targets. Each SIMD lane
//! holds one pair, and is zero until that pair's onset. So no result depends on the other pairs of its batch.

use std::sync::Arc;

use bytemuck::cast_slice_mut;

use super::history::RecordedStep;
use super::search::{MAX_REJECTED_SHARE, SearchedTest};
use super::signatures::{SignatureRows, SignatureWorkspace, TILE_BLOCKS, TileBlocks};
use super::sums::{GlrSums, WhitenedInnovations};
use crate::math::simd::{LANES, Lanes, vectorised};

/// A hypothesis with an onset.
#[derive(Debug, Clone, Copy)]
pub(super) struct HypothesisOnset {
    /// The position of the hypothesis's test.
    pub test: usize,
    /// The position of the onset among the recorded steps.
    pub step: usize,
}

/// The memory of the exact recursion.
#[derive(Debug, Clone, Default)]
pub(super) struct BatchRunner {
    signatures: SignatureRows,
    /// The sums of a batch, for each number of targets that has occurred.
    sums: Vec<GlrSums>,
    /// The target and the entry in a row of signatures, for each target of the pairs that have begun. It is sorted.
    entries: Vec<(usize, usize)>,
    workspace: SignatureWorkspace,
    innovations: WhitenedInnovations,
    scratch: Vec<Lanes>,
}

impl BatchRunner {
    /// Runs the `pairs`, which it sorts. Each is passed to `report` with the sums of its batch and its slot there.
    pub(super) fn run(
        &mut self,
        steps: &[Arc<RecordedStep>],
        tests: &[SearchedTest],
        pairs: &mut [HypothesisOnset],
        mut report: impl FnMut(HypothesisOnset, &GlrSums, usize),
    ) {
        let size_of = |pair: &HypothesisOnset| tests[pair.test].targets.len();
        pairs.sort_unstable_by_key(|pair| (size_of(pair), pair.step));
        for of_one_size in pairs.chunk_by(|a, b| size_of(a) == size_of(b)) {
            let size = size_of(&of_one_size[0]);
            let slots = (TILE_BLOCKS / size).max(1) * LANES;
            let position = self.sums.iter().position(|sums| sums.size() == size).unwrap_or_else(|| {
                self.sums.push(GlrSums::undivided(size, slots));
                self.sums.len() - 1
            });
            for batch in of_one_size.chunks(slots) {
                self.run_batch(steps, tests, batch, position, slots);
                for (slot, &pair) in batch.iter().enumerate() {
                    report(pair, &self.sums[position], slot);
                }
            }
        }
    }

    /// Runs a batch that is sorted by onset, with the sums at this `position`, which have this number of `slots`.
    fn run_batch(
        &mut self,
        steps: &[Arc<RecordedStep>],
        tests: &[SearchedTest],
        batch: &[HypothesisOnset],
        position: usize,
        slots: usize,
    ) {
        let Self { signatures, sums, entries, workspace, innovations, scratch } = self;
        let sums = &mut sums[position];
        sums.clear();
        signatures.reset(sums.size() * slots / LANES);
        entries.clear();
        for (position, step) in steps.iter().enumerate().skip(batch[0].step) {
            let matrices = &step.matrices;
            signatures.set_variables(step.variables);
            vectorised!(|cpu| signatures.predict(cpu, &step.motion, matrices, workspace));
            for (slot, pair) in batch.iter().enumerate().filter(|(_, pair)| pair.step == position) {
                for (k, &target) in tests[pair.test].targets.iter().enumerate() {
                    entries.push((target, k * slots + slot));
                    if let Some(variable) = step.jump_indices[target] {
                        cast_slice_mut(signatures.row_mut(variable))[k * slots + slot] = 1.0;
                    }
                }
            }
            entries.sort_unstable();
            let add_bias = |target: usize, first_block: usize, row: &mut [Lanes]| {
                let of_target = entries[entries.partition_point(|it| it.0 < target)..].iter();
                for &(_, entry) in of_target.take_while(|it| it.0 == target) {
                    if let Some(lanes) =
                        (entry / LANES).checked_sub(first_block).and_then(|it| row.get_mut(it))
                    {
                        lanes.0[entry % LANES] += 1.0;
                    }
                }
            };
            let is_last = position + 1 == steps.len();
            let moves_state = !is_last || step.rejected.is_some();
            innovations.set_residuals(matrices, 1, |_| 0, signatures.width());
            let add_to_tile = |target: usize, first_block: usize, tile: &mut TileBlocks| {
                add_bias(target, first_block, tile)
            };
            vectorised!(|cpu| {
                signatures.update(cpu, matrices, moves_state, add_to_tile, workspace, innovations);
                sums.add(cpu, innovations, is_last || step.rejected.is_some(), scratch);
            });

            let Some(rejected) = &step.rejected else { continue };
            let values = Vec::from_iter(rejected.values.iter().map(|value| {
                let mut row = signatures.times(&value.gradient);
                value.bias.into_iter().for_each(|target| add_bias(target, 0, &mut row));
                for &(target, entry) in &*entries {
                    rejected.standardize(value, target, &mut cast_slice_mut(&mut row)[entry]);
                }
                WhitenedInnovations::single(1, 0, value.residual, row)
            }));
            // Hypotheses with the same number of targets have the same critical value.
            sums.add_rejected(&values, rejected, MAX_REJECTED_SHARE * tests[batch[0].test].critical, scratch);
        }
    }
}
