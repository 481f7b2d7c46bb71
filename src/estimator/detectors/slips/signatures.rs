//! Fault signatures: what a unit slip would do to the residuals, for each target (a variable that jumps, or a
//! series of values that is biased) and each onset (an epoch of the window in which the slip may have begun).
//!
//! Y is the slip's effect on the error of the state, and c its effect on the predicted residuals. Cₓ is a unit
//! jump at the onset, and Cᵧ a unit bias from the onset on:
//!
//! Y⁻ = Φ Y + Cₓ,  c = Cᵧ + H Y⁻,  Y = Y⁻ − K c.
//!
//! Every row of Y and c runs over all onsets, for each *column*. A column holds one target of each independent
//! [subsystem](super::subsystems), because a row belongs to one subsystem and the others leave it at zero.
//!
//! The rows are cut into *tiles* of a few SIMD blocks. An epoch takes one tile of all rows at a time, so that its
//! sums stay in registers and its terms in the cache.

use bytemuck::cast_slice_mut;

use super::step_matrices::StepMatrices;
use super::subsystems::Subsystems;
use super::sums::WhitenedInnovations;
use crate::base::buffer::resized;
use crate::base::sparse::{SparseRows, Term};
use crate::math::simd::{Cpu, LANES, Lanes, vectorised};
use crate::model::{Equations, Motion};

/// The SIMD blocks in a tile. Ten accumulators and their operands fit the 16 registers of AVX2.
const TILE_BLOCKS: usize = 10;

/// Two rows of a matrix are multiplied together if they begin with at least this many of the same columns. Shorter
/// rows do not repay the comparison.
const MIN_PAIRED_TERMS: usize = 16;

type Tile = [Lanes; TILE_BLOCKS];

const ZERO_TILE: Tile = [Lanes::ZERO; TILE_BLOCKS];

/// The signatures of all targets and onsets of a bank.
#[derive(Debug, Clone, Default)]
pub(super) struct FaultSignatures {
    subsystems: Subsystems,
    /// The blocks that the onsets of one column take in a row.
    blocks_per_column: usize,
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
    /// The rows of K and of W that are multiplied in pairs.
    gain_pairs: RowPairs,
    weight_pairs: RowPairs,
}

/// For rows 0 and 1 of a matrix, rows 2 and 3, and so on: the number of leading terms in which both rows have the
/// same columns. The list is empty if the matrix has only short rows.
type RowPairs = Vec<usize>;

/// The filter step that the signatures follow.
pub(super) struct SignatureStep<'a> {
    pub motion: &'a Motion,
    pub equations: &'a Equations,
    pub matrices: &'a StepMatrices,
    /// The slot of the slips that begin with this step's time update, if it is an onset.
    pub new_slot: Option<usize>,
    /// For each target, the index of the variable that jumps. It is `None` for a bias or a missing variable.
    pub jump_indices: &'a [Option<usize>],
}

impl FaultSignatures {
    pub(super) fn new(targets: usize, slots: usize) -> Self {
        Self::with_subsystems(Subsystems::new(targets), slots.div_ceil(LANES))
    }

    fn with_subsystems(subsystems: Subsystems, blocks_per_column: usize) -> Self {
        let tiles = (subsystems.columns() * blocks_per_column).div_ceil(TILE_BLOCKS).max(1);
        Self { subsystems, blocks_per_column, tiles, state_effects: Vec::new() }
    }

    #[inline]
    pub(super) fn subsystems(&self) -> &Subsystems {
        &self.subsystems
    }

    /// Returns the number of blocks in a row.
    #[inline(always)]
    fn width(&self) -> usize {
        self.tiles * TILE_BLOCKS
    }

    /// Returns the blocks of a row that hold a target's signatures, if the row is of the target's subsystem.
    #[inline(always)]
    pub(super) fn blocks_of(&self, target: usize) -> std::ops::Range<usize> {
        let first = self.subsystems.column(target) * self.blocks_per_column;
        first..first + self.blocks_per_column
    }

    /// Returns the subsystems, after making sure that they cover this number of variables.
    pub(super) fn including_variables(&mut self, variables: usize) -> &Subsystems {
        self.subsystems.include_variables(variables);
        &self.subsystems
    }

    /// Sets the number of variables. No slip has an effect on a new variable yet.
    #[inline]
    pub(super) fn set_variables(&mut self, variables: usize) {
        self.subsystems.include_variables(variables);
        resized(&mut self.state_effects, variables * self.tiles);
    }

    /// Goes on with `merged` subsystems, and moves each signature to its new column.
    pub(super) fn rearrange(&mut self, merged: Subsystems) {
        let mut new = Self::with_subsystems(merged, self.blocks_per_column);
        new.state_effects = vec![ZERO_TILE; self.state_effects.len() / self.tiles * new.tiles];
        for (variable, row) in self.state_effects.chunks_exact(self.tiles).enumerate() {
            let subsystem = self.subsystems.of_variables()[variable] as usize;
            for target in (0..self.subsystems.targets()).filter(|&it| self.subsystems.of(it) == subsystem) {
                let blocks = new.blocks_of(target);
                new.state_effects[variable * new.tiles..].as_flattened_mut()[blocks]
                    .copy_from_slice(&row.as_flattened()[self.blocks_of(target)]);
            }
        }
        *self = new;
    }

    /// Follows one step, which must link no different subsystems, and writes W c into `innovations`.
    #[inline(always)]
    pub(super) fn follow(
        &mut self,
        cpu: impl Cpu,
        step: &SignatureStep<'_>,
        workspace: &mut SignatureWorkspace,
        innovations: &mut WhitenedInnovations,
    ) {
        self.predict(cpu, step, &mut workspace.rows);
        if let Some(slot) = step.new_slot {
            self.begin_onset(cpu, slot, step.jump_indices);
        }
        let StepMatrices { used, gains, weights, .. } = step.matrices;
        innovations.reset(self.subsystems.count(), weights.len(), self.width());
        for position in (0..weights.len()).rev() {
            let (&residual, terms) = weights.get(position);
            innovations.prepend(self.subsystems.of(step.matrices.node_of(terms)), position, residual);
        }
        if used.is_empty() {
            return;
        }
        find_pairs(gains, used.len(), &mut workspace.gain_pairs);
        find_pairs(weights, used.len(), &mut workspace.weight_pairs);
        let (tiles, rows) = (self.tiles, at_least(&mut workspace.rows, used.len()));
        let whitened = innovations.signatures_mut().as_chunks_mut::<TILE_BLOCKS>().0;
        for tile in 0..tiles {
            // c = Cᵧ + H Y⁻
            for (equation, row) in used.iter().zip(&mut *rows) {
                let effects = self.state_effects.get(tile..).unwrap_or_default();
                *row = add_rows(cpu, ZERO_TILE, step.equations.gradient(equation.index), effects, tiles);
                if let Some(target) = equation.bias {
                    let (blocks, first) = (self.blocks_of(target), tile * TILE_BLOCKS);
                    for block in blocks.start.max(first)..blocks.end.min(first + TILE_BLOCKS) {
                        row[block - first] = cpu.add(row[block - first], Lanes::ONE);
                    }
                }
            }

            // Y = Y⁻ − K c
            let (effects, mut gains) = (self.state_effects.get_mut(tile..).unwrap_or_default(), gains.iter());
            for &shared in &workspace.gain_pairs {
                let (Some((&i, first)), Some((&j, second))) = (gains.next(), gains.next()) else { break };
                if let Ok(sums) = effects.get_disjoint_mut([i * tiles, j * tiles]) {
                    add_row_pair(cpu, sums, [first, second], shared, rows);
                }
            }
            for (&variable, terms) in gains {
                let sum = &mut effects[variable * tiles];
                *sum = add_rows(cpu, *sum, terms, rows, 1);
            }

            // W c
            let (mut position, mut weights) = (tile, weights.iter());
            for &shared in &workspace.weight_pairs {
                let (Some((_, first)), Some((_, second))) = (weights.next(), weights.next()) else { break };
                if let Ok([a, b]) = whitened.get_disjoint_mut([position, position + tiles]) {
                    (*a, *b) = (ZERO_TILE, ZERO_TILE);
                    add_row_pair(cpu, [a, b], [first, second], shared, rows);
                }
                position += 2 * tiles;
            }
            for (_, terms) in weights {
                whitened[position] = add_rows(cpu, ZERO_TILE, terms, rows, 1);
                position += tiles;
            }
        }
    }

    /// Computes Φ Y.
    #[inline(always)]
    fn predict(&mut self, cpu: impl Cpu, step: &SignatureStep<'_>, rows: &mut Vec<Tile>) {
        let tiles = self.tiles;
        for tile in 0..tiles {
            let effects = self.state_effects.get_mut(tile..).unwrap_or_default();
            if step.matrices.is_transition_triangular {
                for (variable, terms) in step.motion.transitions() {
                    effects[variable * tiles] = add_rows(cpu, ZERO_TILE, terms, effects, tiles);
                }
                continue;
            }
            let rows = at_least(rows, step.motion.transitions().count());
            for ((_, terms), new) in step.motion.transitions().zip(&mut *rows) {
                *new = add_rows(cpu, ZERO_TILE, terms, effects, tiles);
            }
            for ((variable, _), new) in step.motion.transitions().zip(&*rows) {
                effects[variable * tiles] = *new;
            }
        }
    }

    /// Gives the slot of the oldest onset to a new one, for which Y⁻ = Cₓ.
    #[inline(always)]
    fn begin_onset(&mut self, cpu: impl Cpu, slot: usize, jump_indices: &[Option<usize>]) {
        let (width, unit) = (self.width(), Lanes::unit(slot));
        let other_lanes = cpu.sub_product(Lanes::ONE, Lanes::ONE, unit);
        let effects = self.state_effects.as_flattened_mut();
        let mut first = slot / LANES;
        while first < width {
            let mut position = first;
            while let Some(lanes) = effects.get_mut(position) {
                *lanes = cpu.where_above(other_lanes, Lanes::ZERO, *lanes);
                position += width;
            }
            first += self.blocks_per_column;
        }
        for (target, jump_index) in jump_indices.iter().enumerate() {
            if let Some(variable) = jump_index {
                let block = self.subsystems.column(target) * self.blocks_per_column + slot / LANES;
                let lanes = &mut effects[variable * width + block];
                *lanes = cpu.add(*lanes, unit);
            }
        }
    }

    /// Returns Cᵧ + hᵀY: the signatures on the residual after the update of an equation with this gradient and bias.
    /// The equation must link no different subsystems.
    pub(super) fn on_residual(&self, bias_target: Option<usize>, gradient: &[Term]) -> Vec<Lanes> {
        let mut row = Vec::with_capacity(self.width());
        vectorised!(|cpu| for tile in 0..self.tiles {
            let effects = self.state_effects.get(tile..).unwrap_or_default();
            row.extend(add_rows(cpu, ZERO_TILE, gradient, effects, self.tiles));
        });
        if let Some(target) = bias_target {
            for signature in cast_slice_mut::<_, f64>(&mut row[self.blocks_of(target)]) {
                *signature += 1.0;
            }
        }
        row
    }
}

/// Returns the first `length` tiles of a buffer, which grows if it is too short.
#[inline(always)]
fn at_least(buffer: &mut Vec<Tile>, length: usize) -> &mut [Tile] {
    &mut resized(buffer, length.max(buffer.len()))[..length]
}

/// Returns sum + Σ factor · rows[i · stride], over the `terms` (i, factor).
#[inline(always)]
fn add_rows(cpu: impl Cpu, mut sum: Tile, terms: &[Term], rows: &[Tile], stride: usize) -> Tile {
    for &(i, factor) in terms {
        cpu.add_row(&mut sum, factor, &rows[i * stride]);
    }
    sum
}

/// Lists the `pairs` of rows of a matrix with this number of `columns`.
#[inline(always)]
fn find_pairs<L>(matrix: &SparseRows<L>, columns: usize, pairs: &mut RowPairs) {
    pairs.clear();
    if columns >= MIN_PAIRED_TERMS && matrix.terms().len() >= MIN_PAIRED_TERMS / 2 * matrix.len() {
        pairs.extend((0..matrix.len() / 2).map(|pair| {
            let (first, second) = (matrix.get(2 * pair).1, matrix.get(2 * pair + 1).1);
            first.iter().zip(second).take_while(|(a, b)| a.0 == b.0).count()
        }));
    }
}

/// Does what [`add_rows`] does, for two sums whose first `shared` terms read the same rows. Each of those rows is
/// loaded once for both sums, because in a large dense matrix the loads cost more than the arithmetic.
#[inline(always)]
fn add_row_pair(cpu: impl Cpu, sums: [&mut Tile; 2], terms: [&[Term]; 2], shared: usize, rows: &[Tile]) {
    const HALF: usize = TILE_BLOCKS / 2;
    let [first_sum, second_sum] = sums;
    for start in [0, HALF] {
        let mut halves = [[Lanes::ZERO; HALF]; 2];
        halves[0].copy_from_slice(&first_sum[start..][..HALF]);
        halves[1].copy_from_slice(&second_sum[start..][..HALF]);
        for (&(i, first), &(_, second)) in terms[0][..shared].iter().zip(&terms[1][..shared]) {
            let row = &rows[i][start..][..HALF];
            cpu.add_row(&mut halves[0], first, row);
            cpu.add_row(&mut halves[1], second, row);
        }
        first_sum[start..][..HALF].copy_from_slice(&halves[0]);
        second_sum[start..][..HALF].copy_from_slice(&halves[1]);
    }
    for (sum, terms) in [(first_sum, terms[0]), (second_sum, terms[1])] {
        if terms.len() > shared {
            *sum = add_rows(cpu, *sum, &terms[shared..], rows, 1);
        }
    }
}
