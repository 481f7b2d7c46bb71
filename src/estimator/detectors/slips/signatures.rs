//! Fault signatures: what a unit slip would do to the residuals, for each target (a variable that jumps, or a
//! series of values that is biased) and each onset (an epoch of the window in which the slip may have begun).
//!
//! Y is the slip's effect on the error of the state, and c its effect on the predicted residuals. Cₓ is a unit
//! jump at the onset, and Cᵧ a unit bias from the onset on:
//!
//! Y⁻ = Φ Y + Cₓ,  c = Cᵧ + H Y⁻,  Y = Y⁻ − K c.
//!
//! Every row of Y and c has an entry for each of many slips. The owner of the rows decides which, and sets Cₓ and Cᵧ.
//! The rows are cut into *tiles* of a few SIMD blocks. An epoch takes one tile of all rows at a time, so that its
//! sums stay in registers and its terms in the cache.

use bytemuck::{cast_slice_mut, must_cast, must_cast_mut, must_cast_ref};

use super::step_matrices::StepMatrices;
use super::sums::WhitenedInnovations;
use crate::base::buffer::{resized, scratch};
use crate::base::sparse::Term;
use crate::math::simd::{Cpu, Lanes, WideLanes, vectorised};
use crate::model::Motion;

/// The SIMD blocks in a tile. Ten accumulators and their operands fit the 16 registers of AVX2.
pub(super) const TILE_BLOCKS: usize = 10;

type Tile = [WideLanes; TILE_BLOCKS / 2];

const ZERO_TILE: Tile = [WideLanes::ZERO; TILE_BLOCKS / 2];

/// A tile in the form in which other modules see it.
pub(super) type TileBlocks = [Lanes; TILE_BLOCKS];

/// The effects Y of many slips.
#[derive(Debug, Clone, Default)]
pub(super) struct SignatureRows {
    /// The number of tiles in a row.
    tiles: usize,
    /// Y, with one row for each variable. A model of condition equations may have no variable.
    state_effects: Vec<Tile>,
}

/// Memory that an epoch reuses.
#[derive(Debug, Clone, Default)]
pub(super) struct SignatureWorkspace {
    /// One tile of each row of Φ Y, and later of c.
    rows: Vec<Tile>,
}

impl SignatureRows {
    /// Removes all rows, and makes later ones at least this number of `blocks` wide.
    pub(super) fn reset(&mut self, blocks: usize) {
        self.tiles = blocks.div_ceil(TILE_BLOCKS).max(1);
        self.state_effects.clear();
    }

    /// Returns the number of blocks in a row.
    #[inline(always)]
    pub(super) fn width(&self) -> usize {
        self.tiles * TILE_BLOCKS
    }

    /// Sets the number of variables. No slip has an effect on a new variable yet.
    #[inline]
    pub(super) fn set_variables(&mut self, variables: usize) {
        resized(&mut self.state_effects, variables * self.tiles);
    }

    /// Returns all rows, one after another.
    #[inline(always)]
    pub(super) fn blocks_mut(&mut self) -> &mut [Lanes] {
        cast_slice_mut(&mut self.state_effects)
    }

    pub(super) fn row_mut(&mut self, variable: usize) -> &mut [Lanes] {
        cast_slice_mut(&mut self.state_effects[variable * self.tiles..][..self.tiles])
    }

    /// Replaces Y by Φ Y.
    #[inline(always)]
    pub(super) fn predict(
        &mut self,
        cpu: impl Cpu,
        motion: &Motion,
        matrices: &StepMatrices,
        workspace: &mut SignatureWorkspace,
    ) {
        // Most small models have one tile, and their loops are much shorter if the compiler knows that.
        match self.tiles {
            1 => self.predict_tiles(cpu, 1, motion, matrices, workspace),
            tiles => self.predict_tiles(cpu, tiles, motion, matrices, workspace),
        }
    }

    #[inline(always)]
    fn predict_tiles(
        &mut self,
        cpu: impl Cpu,
        tiles: usize,
        motion: &Motion,
        matrices: &StepMatrices,
        workspace: &mut SignatureWorkspace,
    ) {
        for tile in 0..tiles {
            let effects = self.state_effects.get_mut(tile..).unwrap_or_default();
            if matrices.is_transition_triangular {
                for (variable, terms) in motion.transitions() {
                    effects[variable * tiles] = add_rows(cpu, ZERO_TILE, terms, effects, tiles);
                }
                continue;
            }
            let rows = scratch(&mut workspace.rows, motion.transitions().count());
            for ((_, terms), new) in motion.transitions().zip(&mut *rows) {
                *new = add_rows(cpu, ZERO_TILE, terms, effects, tiles);
            }
            for ((variable, _), new) in motion.transitions().zip(&*rows) {
                for (effect, &new) in effects[variable * tiles].iter_mut().zip(new) {
                    *effect = new;
                }
            }
        }
    }

    /// Writes W c into `innovations`, and replaces Y⁻ by Y if the update `moves_state`.
    ///
    /// `add_bias` adds Cᵧ to one tile of c. Its arguments are the bias target, the tile's first block, and the tile.
    #[inline(always)]
    pub(super) fn update(
        &mut self,
        cpu: impl Cpu,
        matrices: &StepMatrices,
        moves_state: bool,
        add_bias: impl Fn(usize, usize, &mut TileBlocks),
        workspace: &mut SignatureWorkspace,
        innovations: &mut WhitenedInnovations,
    ) {
        let StepMatrices { used, gain_pairs, weight_pairs, .. } = matrices;
        if used.len() == 0 {
            return;
        }
        let (rows, whitened) =
            (scratch(&mut workspace.rows, used.len()), innovations.signatures_mut().as_chunks_mut().0);
        let update = TileUpdate { matrices, moves_state, rows, whitened };
        if self.tiles == 1 && gain_pairs.is_empty() && weight_pairs.is_empty() {
            return update.run(cpu, &mut self.state_effects, 1, add_bias);
        }
        update.run(cpu, &mut self.state_effects, self.tiles, add_bias);
    }

    /// Returns hᵀY for the gradient h.
    pub(super) fn times(&self, gradient: &[Term]) -> Vec<Lanes> {
        let mut row = Vec::with_capacity(self.width());
        vectorised!(|cpu| for tile in 0..self.tiles {
            let effects = self.state_effects.get(tile..).unwrap_or_default();
            row.extend(must_cast::<_, TileBlocks>(add_rows(cpu, ZERO_TILE, gradient, effects, self.tiles)));
        });
        row
    }
}

/// The operands of [`SignatureRows::update`].
struct TileUpdate<'a> {
    matrices: &'a StepMatrices,
    moves_state: bool,
    /// Room for one tile of each row of c, and for all of W c.
    rows: &'a mut [Tile],
    whitened: &'a mut [TileBlocks],
}

impl TileUpdate<'_> {
    #[inline(always)]
    fn run(
        self,
        cpu: impl Cpu,
        state_effects: &mut [Tile],
        tiles: usize,
        add_bias: impl Fn(usize, usize, &mut TileBlocks),
    ) {
        let Self { matrices, moves_state, rows, whitened } = self;
        let StepMatrices { used, gains, weights, gain_pairs, weight_pairs, .. } = matrices;
        for tile in 0..tiles {
            // c = Cᵧ + H Y⁻
            for ((equation, gradient), row) in used.iter().zip(&mut *rows) {
                let effects = state_effects.get(tile..).unwrap_or_default();
                *row = add_rows(cpu, ZERO_TILE, gradient, effects, tiles);
                if let Some(target) = equation.bias {
                    add_bias(target, tile * TILE_BLOCKS, must_cast_mut(row));
                }
            }

            // Y = Y⁻ − K c
            if moves_state {
                let (effects, mut gains) = (state_effects.get_mut(tile..).unwrap_or_default(), gains.iter());
                for &shared in gain_pairs {
                    let (Some((&i, first)), Some((&j, second))) = (gains.next(), gains.next()) else { break };
                    if let Ok([a, b]) = effects.get_disjoint_mut([i * tiles, j * tiles]) {
                        add_row_pair(
                            cpu,
                            [must_cast_mut(a), must_cast_mut(b)],
                            [first, second],
                            shared,
                            rows,
                        );
                    }
                }
                for (&variable, terms) in gains {
                    let sum = &mut effects[variable * tiles];
                    *sum = add_rows(cpu, *sum, terms, rows, 1);
                }
            }

            // W c
            let (mut position, mut weights) = (tile, weights.iter());
            for &shared in weight_pairs {
                let (Some((_, first)), Some((_, second))) = (weights.next(), weights.next()) else { break };
                if let Ok([a, b]) = whitened.get_disjoint_mut([position, position + tiles]) {
                    (*a, *b) = ([Lanes::ZERO; TILE_BLOCKS], [Lanes::ZERO; TILE_BLOCKS]);
                    add_row_pair(cpu, [a, b], [first, second], shared, rows);
                }
                position += 2 * tiles;
            }
            for (_, terms) in weights {
                whitened[position] = must_cast(add_rows(cpu, ZERO_TILE, terms, rows, 1));
                position += tiles;
            }
        }
    }
}

/// Returns sum + Σ factor · rows[i · stride], over the `terms` (i, factor).
#[inline(always)]
fn add_rows(cpu: impl Cpu, mut sum: Tile, terms: &[Term], rows: &[Tile], stride: usize) -> Tile {
    for &(i, factor) in terms {
        for (sum, &entries) in sum.iter_mut().zip(&rows[i * stride]) {
            *sum = cpu.wide_add_scaled(*sum, factor, entries);
        }
    }
    sum
}

/// Does what [`add_rows`] does, for two sums whose first `shared` terms read the same rows. Each of those rows is
/// loaded once for both sums, because in a large dense matrix the loads cost more than the arithmetic.
#[inline(always)]
fn add_row_pair(
    cpu: impl Cpu,
    sums: [&mut TileBlocks; 2],
    terms: [&[Term]; 2],
    shared: usize,
    rows: &[Tile],
) {
    let [first_sum, second_sum] = sums;
    let pairs = terms[0][..shared].iter().zip(&terms[1][..shared]);
    if cpu.has_wide_registers() {
        let mut sums: [Tile; 2] = [must_cast(*first_sum), must_cast(*second_sum)];
        for (&(i, first), &(_, second)) in pairs {
            let row = &rows[i];
            for k in 0..row.len() {
                sums[0][k] = cpu.wide_add_scaled(sums[0][k], first, row[k]);
                sums[1][k] = cpu.wide_add_scaled(sums[1][k], second, row[k]);
            }
        }
        [*first_sum, *second_sum] = must_cast(sums);
    } else {
        // Narrow registers hold only half a tile of both sums.
        const HALF: usize = TILE_BLOCKS / 2;
        for start in [0, HALF] {
            let mut halves = [[Lanes::ZERO; HALF]; 2];
            halves[0].copy_from_slice(&first_sum[start..][..HALF]);
            halves[1].copy_from_slice(&second_sum[start..][..HALF]);
            for (&(i, first), &(_, second)) in pairs.clone() {
                let row = &must_cast_ref::<_, TileBlocks>(&rows[i])[start..][..HALF];
                cpu.add_row(&mut halves[0], first, row);
                cpu.add_row(&mut halves[1], second, row);
            }
            first_sum[start..][..HALF].copy_from_slice(&halves[0]);
            second_sum[start..][..HALF].copy_from_slice(&halves[1]);
        }
    }
    for (sum, terms) in [(first_sum, terms[0]), (second_sum, terms[1])] {
        if terms.len() > shared {
            *sum = must_cast(add_rows(cpu, must_cast(*sum), &terms[shared..], rows, 1));
        }
    }
}
