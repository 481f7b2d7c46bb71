//! The storage of the matrices on which the filter's kernels work: U, the noise directions and the gains.
//!
//! A matrix is cut into *panels* of eight rows, so that one wide SIMD vector holds one column of a panel. A panel is
//! cut into *blocks* of four columns. The last panel and the last block are padded with zeros.

use crate::base::buffer::resized;
use crate::base::sparse::Term;
use crate::math::simd::{Cpu, LANES, Lanes, WIDE_LANES, WideLanes};

/// Four consecutive columns of one panel.
pub(in crate::solver::filter) type Block = [WideLanes; LANES];

/// A dense matrix, stored panel after panel.
#[derive(Debug, Default)]
pub(in crate::solver::filter) struct PanelMatrix {
    blocks: Vec<Block>,
    panels: usize,
    blocks_per_panel: usize,
}

impl PanelMatrix {
    /// Creates a matrix from a function that gives entry (i, j), also for the padding.
    pub(super) fn from_fn(rows: usize, columns: usize, entry: impl Fn(usize, usize) -> f64) -> Self {
        let mut matrix = Self::default();
        matrix.reshape(rows, columns);
        for p in 0..matrix.panels {
            for (j, column) in matrix.panel_mut(p).as_flattened_mut().iter_mut().enumerate() {
                *column = WideLanes(std::array::from_fn(|lane| entry(p * WIDE_LANES + lane, j)));
            }
        }
        matrix
    }

    /// Sets the size, and leaves arbitrary numbers in the entries.
    #[inline(always)]
    pub fn reshape(&mut self, rows: usize, columns: usize) {
        (self.panels, self.blocks_per_panel) = (rows.div_ceil(WIDE_LANES), columns.div_ceil(LANES));
        resized(&mut self.blocks, self.panels * self.blocks_per_panel);
    }

    #[inline(always)]
    pub(super) fn copy_from(&mut self, other: &Self) {
        (self.panels, self.blocks_per_panel) = (other.panels, other.blocks_per_panel);
        resized(&mut self.blocks, other.blocks.len()).copy_from_slice(&other.blocks);
    }

    #[inline(always)]
    pub fn panels(&self) -> usize {
        self.panels
    }

    #[inline(always)]
    pub fn panel(&self, p: usize) -> &[Block] {
        &self.blocks[p * self.blocks_per_panel..][..self.blocks_per_panel]
    }

    #[inline(always)]
    pub(super) fn panel_mut(&mut self, p: usize) -> &mut [Block] {
        &mut self.blocks[p * self.blocks_per_panel..][..self.blocks_per_panel]
    }

    /// Returns the panels `p` and `p + 1`.
    #[inline(always)]
    pub(super) fn two_panels_mut(&mut self, p: usize) -> (&mut [Block], &mut [Block]) {
        self.blocks[p * self.blocks_per_panel..].split_at_mut(self.blocks_per_panel)
    }

    /// Returns the blocks of all panels.
    #[inline(always)]
    pub(super) fn blocks_mut(&mut self) -> &mut [Block] {
        &mut self.blocks
    }

    #[inline(always)]
    pub fn block(&self, p: usize, b: usize) -> &Block {
        &self.blocks[p * self.blocks_per_panel + b]
    }

    #[inline(always)]
    pub(super) fn block_mut(&mut self, p: usize, b: usize) -> &mut Block {
        &mut self.blocks[p * self.blocks_per_panel + b]
    }

    /// Returns the part of column `j` that lies in panel `p`.
    #[inline(always)]
    pub fn column(&self, p: usize, j: usize) -> &WideLanes {
        &self.block(p, j / LANES)[j % LANES]
    }

    #[inline(always)]
    pub(super) fn column_mut(&mut self, p: usize, j: usize) -> &mut WideLanes {
        &mut self.block_mut(p, j / LANES)[j % LANES]
    }

    #[inline(always)]
    pub fn entry(&self, i: usize, j: usize) -> f64 {
        self.column(i / WIDE_LANES, j).0[i % WIDE_LANES]
    }

    /// Returns the four entries of hᵀM that lie in block `b`, where M is this matrix.
    #[inline(always)]
    pub fn project(&self, cpu: impl Cpu, h: &[Term], b: usize) -> Lanes {
        let mut sums = Lanes::ZERO;
        for &(i, coefficient) in h {
            sums = cpu.add_scaled(sums, coefficient, row_of(self.block(i / WIDE_LANES, b), i));
        }
        sums
    }
}

/// Returns the four entries of row `i` of a matrix that lie in `block`, which must be of the row's panel.
#[inline(always)]
pub(super) fn row_of(block: &Block, i: usize) -> Lanes {
    let lane = i % WIDE_LANES;
    Lanes([block[0].0[lane], block[1].0[lane], block[2].0[lane], block[3].0[lane]])
}

/// Returns `sums` + `left` · R, where `right(l, j)` is entry (l, j) of the 4 × 4 matrix R.
#[inline(always)]
pub(in crate::solver::filter) fn add_block_product(
    cpu: impl Cpu,
    mut sums: Block,
    left: &Block,
    right: impl Fn(usize, usize) -> f64,
) -> Block {
    for (l, &column) in left.iter().enumerate() {
        for (j, sum) in sums.iter_mut().enumerate() {
            *sum = cpu.wide_add_scaled(*sum, right(l, j), column);
        }
    }
    sums
}
