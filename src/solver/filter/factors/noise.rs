//! The second half of the time update, which adds the process noise: P ← P + Σ w a aᵀ, over directions a with
//! variances w. This is Agee and Turner's update of the UD factors.
//!
//! The columns of U are the pivots of the [rotations](super::rotations), from the last to the first. A column u with
//! its entry d of D begins with s = d and g = d u. After all directions have been rotated into it, d′ = s and
//! u′ = g/s. That makes u′ a weighted mean, which is accurate even where d grows by many orders of magnitude.

use bytemuck::cast_slice_mut;

use super::UdFactors;
use super::panels::{Block, PanelMatrix};
use super::rotations::{Pivots, RotationWorkspace, Rotations, apply_rotations};
use crate::base::buffer::{resized, scratch};
use crate::base::sparse::SparseRows;
use crate::math::simd::{Cpu, LANES, Lanes, WIDE_LANES, WideLanes};
use crate::model::Motion;

/// The most directions that are added in one pass over U. It bounds the scratch space.
const MAX_DIRECTIONS: usize = 64;

/// The noise directions of one pass over U.
#[derive(Debug, Default)]
pub(super) struct NoiseDirections {
    /// The directions, as columns.
    vectors: PanelMatrix,
    /// The variance of each direction.
    weights: Vec<Lanes>,
}

impl NoiseDirections {
    /// Copies the `noises` from position `first` on, as many as there are weights, into the zeroed matrix. Returns
    /// the last row with an entry, or `None` if an index or a variance is out of range.
    ///
    /// This is kept out of line, because the kernel would leave too few registers for its loops.
    #[inline(never)]
    fn read(&mut self, noises: &SparseRows<f64>, first: usize, parameters: usize) -> Option<usize> {
        let weights: &mut [f64] = cast_slice_mut(&mut self.weights);
        let (stride, columns) = (weights.len(), self.vectors.blocks_mut().as_flattened_mut());
        let mut last_row = 0;
        for (k, (weight, (&variance, direction))) in
            weights.iter_mut().zip(noises.iter_from(first)).enumerate()
        {
            *weight = Some(variance).filter(|variance| (0.0..Motion::MAX_VARIANCE).contains(variance))?;
            for &(i, coefficient) in direction {
                last_row = last_row.max(i);
                if i >= parameters {
                    return None;
                }
                columns[i / WIDE_LANES * stride + k].0[i % WIDE_LANES] += coefficient;
            }
        }
        Some(last_row)
    }
}

impl UdFactors {
    /// Adds w a aᵀ for each row a of `noises`, whose label is its variance w. Returns false if an index or a
    /// variance is out of range.
    #[inline(always)]
    pub(super) fn add_noise(
        &mut self,
        cpu: impl Cpu,
        noises: &SparseRows<f64>,
        directions: &mut NoiseDirections,
        workspace: &mut RotationWorkspace,
    ) -> bool {
        let mut first = 0;
        while first < noises.len() {
            let count = (noises.len() - first).min(MAX_DIRECTIONS);
            directions.vectors.reshape(self.len, count);
            directions.vectors.blocks_mut().fill([WideLanes::ZERO; LANES]);
            resized(&mut directions.weights, count.div_ceil(LANES))[(count - 1) / LANES] = Lanes::ZERO;
            let Some(last_row) = directions.read(noises, first, self.len) else { return false };
            first += count;
            let rotations = scratch(&mut workspace.rotations, directions.weights.len());
            let covariances = scratch(&mut workspace.covariances, self.u.panels());
            for b in (0..self.d.len().min(last_row / LANES + 1)).rev() {
                self.add_to_block(cpu, b, directions, rotations, covariances);
            }
        }
        true
    }

    /// Rotates the directions into the four columns of block `b`. Pivot k is column 3 − k of the block.
    #[inline(always)]
    fn add_to_block(
        &mut self,
        cpu: impl Cpu,
        b: usize,
        NoiseDirections { vectors, weights }: &mut NoiseDirections,
        rotations: &mut [Rotations],
        covariances: &mut [Block],
    ) {
        // The block's diagonal lies in this half of this panel.
        let (diagonal_panel, half) = (b / 2, b % 2);
        let (d, diagonal) = (self.d[b].0, self.u.block_mut(diagonal_panel, b));
        let mut pivots = diagonal_pivots(cpu, d, diagonal, half);
        for (block, rotations) in vectors.panel(diagonal_panel).iter().zip(&mut *rotations) {
            let rows = [
                block[0].halves()[half],
                block[1].halves()[half],
                block[2].halves()[half],
                block[3].halves()[half],
            ];
            let [first, second, third, fourth] = cpu.transpose(rows);
            rotations.entries = [fourth, third, second, first];
        }
        let changing = pivots.rotate(cpu, rotations, weights);
        if changing.is_empty() {
            return;
        }
        let [fourth, third, second, first] = pivots.variances().0;
        self.d[b] = Lanes([first, second, third, fourth]);

        let inverses = pivots.inverse_variances(cpu).0;
        let covariances = &mut covariances[..diagonal_panel + half];
        for (p, covariances) in covariances.iter_mut().enumerate() {
            let block = self.u.block(p, b);
            for k in 0..LANES {
                covariances[k] = cpu.wide_scale(d[3 - k], block[3 - k]);
            }
        }
        apply_rotations(cpu, rotations, vectors, |_| changing.clone(), covariances);
        for (p, covariances) in covariances.iter().enumerate() {
            let block = self.u.block_mut(p, b);
            for k in 0..LANES {
                if pivots.has_changed(k) {
                    block[3 - k] = cpu.wide_scale(inverses[k], covariances[k]);
                }
            }
        }
        store_diagonal(&pivots, inverses, self.u.block_mut(diagonal_panel, b), half);
    }
}

/// Returns the pivots for four columns of U, whose diagonal lies in this `half` of `block`.
#[inline(always)]
fn diagonal_pivots(cpu: impl Cpu, d: [f64; LANES], block: &Block, half: usize) -> Pivots {
    let mut pivots = Pivots::new(cpu, [d[3], d[2], d[1], d[0]]);
    for k in 0..LANES {
        for l in k + 1..LANES {
            pivots.set_covariance(cpu, k, l, d[3 - k] * block[3 - k].halves()[half].0[3 - l]);
        }
    }
    pivots
}

/// Writes the unit triangle that the `pivots` give into this `half` of `block`.
#[inline(always)]
fn store_diagonal(pivots: &Pivots, inverses: [f64; LANES], block: &mut Block, half: usize) {
    for k in 0..LANES {
        if pivots.has_changed(k) {
            let mut column = Lanes::unit(3 - k);
            for l in k + 1..LANES {
                column.0[3 - l] = pivots.covariance(k, l) * inverses[k];
            }
            block[3 - k].halves_mut()[half] = column;
        }
    }
}
