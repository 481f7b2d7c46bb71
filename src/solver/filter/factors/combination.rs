//! Computes four sparse linear combinations of the rows of U at once, one in each SIMD lane. The time update
//! uses this for a panel of Φ U, and the measurement update for hᵀU of a batch of observations.

use bytemuck::Zeroable;

use super::UdBlock;
use crate::base::buffer::resized;
use crate::base::sparse::Term;
use crate::math::simd::{Cpu, LANES, Lanes};

/// The coefficients of four combinations, held as a sparse set of rows of U.
#[derive(Debug, Default)]
pub(super) struct RowCombiner {
    /// The first `len` entries are the rows of U that occur in any combination, each once.
    rows: Vec<WeightedRow>,
    len: usize,
    /// For each row of U, its index in `rows`. An entry is valid only if `rows` confirms it, so it never has to
    /// be cleared.
    positions: Vec<usize>,
}

/// A row of U, with its factor in each of the four combinations.
#[derive(Debug, Clone, Copy, Zeroable)]
struct WeightedRow {
    factors: Lanes,
    row: usize,
}

impl RowCombiner {
    /// Sizes the buffers for a matrix U with this number of `rows`.
    pub(super) fn resize(&mut self, rows: usize) {
        resized(&mut self.rows, rows);
        resized(&mut self.positions, rows);
    }

    #[inline(always)]
    pub(super) fn clear(&mut self) {
        self.len = 0;
    }

    /// Adds `factor` times a `row` of U to the combination in `lane`, which is taken modulo four.
    #[inline(always)]
    pub(super) fn add(&mut self, cpu: impl Cpu, lane: usize, (row, factor): Term) {
        let (position, factors) = (&mut self.positions[row], cpu.scale(factor, Lanes::unit(lane)));
        if *position < self.len && self.rows[*position].row == row {
            self.rows[*position].factors = cpu.add(self.rows[*position].factors, factors);
        } else {
            let len = self.len;
            self.rows[len] = WeightedRow { factors, row };
            *position = len;
            self.len = len + 1;
        }
    }

    /// Returns the four columns of the combinations that start at column 4·`block_index`. `u` has this number
    /// of `panels`.
    #[inline(always)]
    pub(super) fn block(&self, cpu: impl Cpu, u: &[UdBlock], panels: usize, block_index: usize) -> UdBlock {
        let mut sums = UdBlock::zeroed();
        for &WeightedRow { factors, row } in &self.rows[..self.len] {
            if row / LANES <= block_index {
                for (sum, column) in sums.iter_mut().zip(&u[row / LANES * panels + block_index]) {
                    *sum = cpu.add_scaled(*sum, column.0[row % LANES], factors);
                }
            }
        }
        sums
    }
}
