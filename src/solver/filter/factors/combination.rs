//! Four sparse combinations of the rows of U at once: a panel of Φ U, or hᵀU for a batch of observations.

use bytemuck::Zeroable;

use super::Block;
use crate::base::buffer::resized;
use crate::math::simd::{Cpu, LANES, Lanes};

#[derive(Debug, Default)]
pub(super) struct Combination {
    /// The first `len` are the rows of U that any of the four names, each once.
    rows: Vec<Named>,
    len: usize,
    /// For each row of U, where it would be among them. So nothing has to be cleared.
    places: Vec<usize>,
}

#[derive(Debug, Clone, Copy, Zeroable)]
struct Named {
    factors: Lanes,
    row: usize,
}

impl Combination {
    pub(super) fn fit(&mut self, rows: usize) {
        resized(&mut self.rows, rows);
        resized(&mut self.places, rows);
    }

    #[inline(always)]
    pub(super) fn clear(&mut self) {
        self.len = 0;
    }

    /// Adds a `row` of U to the combination in this `lane`.
    #[inline(always)]
    pub(super) fn add(&mut self, cpu: impl Cpu, lane: usize, (row, factor): (usize, f64)) {
        let (place, factors) = (&mut self.places[row], cpu.scale(factor, Lanes::unit(lane)));
        if *place < self.len && self.rows[*place].row == row {
            self.rows[*place].factors = cpu.add(self.rows[*place].factors, factors);
        } else {
            (self.rows[self.len], *place, self.len) = (Named { factors, row }, self.len, self.len + 1);
        }
    }

    /// Its four columns from 4·`at` on, for a U of so many `panels`.
    #[inline(always)]
    pub(super) fn block(&self, cpu: impl Cpu, (u, panels): (&[Block], usize), at: usize) -> Block {
        let mut sums = Block::zeroed();
        for &Named { factors, row } in &self.rows[..self.len] {
            if row / LANES <= at {
                for (sum, column) in sums.iter_mut().zip(&u[row / LANES * panels + at]) {
                    *sum = cpu.add_scaled(*sum, column.0[row % LANES], factors);
                }
            }
        }
        sums
    }
}
