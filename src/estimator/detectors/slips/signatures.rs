//! Fault signatures: what a unit slip would do to the residuals, for each target (a variable that jumps, or a
//! series of values that is biased) and each onset (an epoch of the window in which the slip may have begun).
//!
//! Y is the slip's effect on the error of the state, and c its effect on the predicted residuals. Cₓ is a unit
//! jump at the onset, and Cᵧ a unit bias from the onset on:
//!
//! Y⁻ = Φ Y + Cₓ,  c = Cᵧ + H Y⁻,  Y = Y⁻ − K c.
//!
//! Every row of Y and c runs over all targets and onsets. The rows are cut into *tiles* of a few SIMD blocks. An
//! epoch takes one tile of all rows at a time, so that its sums stay in registers and its terms in the L1 cache.

use bytemuck::cast_slice_mut;

use crate::base::buffer::resized;
use crate::base::sparse::{SparseRows, Term};
use crate::estimator::step::MeasurementUpdate;
use crate::math::simd::{Cpu, LANES, Lanes, vectorised};
use crate::model::{Equation, Motion};

/// The SIMD blocks in a tile. Ten accumulators and their operands fit the 16 registers of AVX2.
const TILE_BLOCKS: usize = 10;

type Tile = [Lanes; TILE_BLOCKS];

const ZERO_TILE: Tile = [Lanes::ZERO; TILE_BLOCKS];

/// The signatures of all targets and onsets of a bank.
#[derive(Debug, Clone, Default)]
pub(super) struct FaultSignatures {
    targets: usize,
    /// The blocks that the onsets of one target take in a row.
    blocks_per_target: usize,
    /// Y, with one row for each variable. A model of condition equations may have no variable.
    state_effects: Vec<Tile>,
    pub workspace: SignatureWorkspace,
}

/// Memory that an epoch reuses.
#[derive(Debug, Clone, Default)]
pub(super) struct SignatureWorkspace {
    /// One tile of each row of Φ Y, and later of c.
    rows: Vec<Tile>,
    /// The rows of −K and of the whitening matrix W, over the equations in use.
    gains: SparseRows<()>,
    weights: SparseRows<()>,
    /// The index of each equation in use, with the first block of the bias that would act on it.
    used: Vec<(usize, Option<usize>)>,
    /// The number of targets whose new onset has been started in this epoch.
    started_targets: usize,
    /// The whitened signatures W c.
    whitened: Vec<Tile>,
}

/// The filter step that the signatures follow.
pub(super) struct SignatureStep<'a> {
    pub motion: &'a Motion,
    pub update: &'a MeasurementUpdate,
    /// The slot of the slips that begin with this step's time update, if it is an onset.
    pub new_slot: Option<usize>,
    /// For each target, the index of the variable that jumps. It is `None` for a bias or a missing variable.
    pub jump_indices: &'a [Option<usize>],
}

/// Returns sum + Σ factor · rows[i · stride], over the `terms` (i, factor).
#[inline(always)]
fn add_rows(cpu: impl Cpu, mut sum: Tile, terms: &[Term], rows: &[Tile], stride: usize) -> Tile {
    for &(i, factor) in terms {
        cpu.add_row(&mut sum, factor, &rows[i * stride]);
    }
    sum
}

impl FaultSignatures {
    pub(super) fn new(targets: usize, slots: usize) -> Self {
        Self { targets, blocks_per_target: slots.div_ceil(LANES), ..Self::default() }
    }

    fn tiles(&self) -> usize {
        (self.targets * self.blocks_per_target).div_ceil(TILE_BLOCKS)
    }

    /// Returns the number of blocks in a row.
    pub(super) fn width(&self) -> usize {
        self.tiles() * TILE_BLOCKS
    }

    /// Follows one step, and returns W c row by row. `bias_of` gives the bias target that acts on an equation.
    pub(super) fn follow(
        &mut self,
        step: &SignatureStep<'_>,
        bias_of: impl Fn(&Equation) -> Option<usize>,
    ) -> &[Lanes] {
        let (tiles, update) = (self.tiles(), step.update);
        let variables = update.shift.len();
        let Self { blocks_per_target, state_effects, workspace, .. } = self;
        workspace.started_targets = 0;
        workspace.used.clear();
        for (index, equation) in
            update.solved_equations().headers().enumerate().filter(|it| update.used[it.0])
        {
            workspace.used.push((index, bias_of(equation).map(|target| target * *blocks_per_target)));
        }
        workspace.gains.clear();
        for variable in 0..variables {
            let gains = workspace.used.iter().map(|&(equation, _)| -update.gains.entry(variable, equation));
            workspace.gains.push_nonzero((), gains);
        }
        workspace.weights.clear();
        for (_, row) in update.whitened.rows() {
            workspace.weights.push_nonzero((), workspace.used.iter().map(|&(equation, _)| row[equation]));
        }
        resized(state_effects, variables * tiles);
        resized(&mut workspace.rows, update.used.len().max(step.motion.transitions().count()));
        resized(&mut workspace.whitened, update.whitened.dof * tiles);
        vectorised!(|cpu| for tile in 0..tiles {
            self.follow_tile(cpu, tile, tiles, step);
        });
        self.workspace.whitened.as_flattened()
    }

    #[inline(always)]
    fn follow_tile(&mut self, cpu: impl Cpu, tile: usize, tiles: usize, step: &SignatureStep<'_>) {
        let SignatureWorkspace { rows, gains, weights, used, started_targets, whitened } =
            &mut self.workspace;
        let (blocks, first_block) = (self.blocks_per_target, tile * TILE_BLOCKS);
        let (effects, rows) = (self.state_effects.get_mut(tile..).unwrap_or_default(), &mut rows[..]);

        // Y⁻ = Φ Y
        for ((_, row), new) in step.motion.transitions().zip(&mut *rows) {
            *new = add_rows(cpu, ZERO_TILE, row, effects, tiles);
        }
        for ((variable, _), new) in step.motion.transitions().zip(&*rows) {
            effects[variable * tiles] = *new;
        }

        // The new onset replaces the oldest one of each target that lies in this tile: Y⁻ = Cₓ.
        if let Some(slot) = step.new_slot {
            let other_lanes = cpu.sub_product(Lanes::ONE, Lanes::ONE, Lanes::unit(slot));
            while let Some(&jump_index) = step.jump_indices.get(*started_targets)
                && let block @ ..TILE_BLOCKS = *started_targets * blocks + slot / LANES - first_block
            {
                for variable in 0..gains.len() {
                    let lanes = &mut effects[variable * tiles][block];
                    *lanes = cpu.where_above(other_lanes, Lanes::ZERO, *lanes);
                }
                if let Some(variable) = jump_index {
                    effects[variable * tiles][block] =
                        cpu.add(effects[variable * tiles][block], Lanes::unit(slot));
                }
                *started_targets += 1;
            }
        }

        // c = Cᵧ + H Y⁻
        for (&(equation, bias), row) in used.iter().zip(&mut *rows) {
            *row =
                add_rows(cpu, ZERO_TILE, step.update.solved_equations().gradient(equation), effects, tiles);
            let in_tile = |bias: usize| bias.max(first_block)..(bias + blocks).min(first_block + TILE_BLOCKS);
            for block in bias.map_or(0..0, in_tile) {
                row[block - first_block] = cpu.add(row[block - first_block], Lanes::ONE);
            }
        }

        // Y = Y⁻ − K c, and W c
        for (variable, ((), terms)) in gains.iter().enumerate() {
            if !terms.is_empty() {
                effects[variable * tiles] = add_rows(cpu, effects[variable * tiles], terms, rows, 1);
            }
        }
        for (k, ((), terms)) in weights.iter().enumerate() {
            whitened[k * tiles + tile] = add_rows(cpu, ZERO_TILE, terms, rows, 1);
        }
    }

    /// Returns Cᵧ + hᵀY: the signatures on the residual after the update of an equation with this gradient and bias.
    pub(super) fn on_residual(&self, bias_target: Option<usize>, gradient: &[Term]) -> Vec<Lanes> {
        let (tiles, mut row) = (self.tiles(), Vec::with_capacity(self.width()));
        vectorised!(|cpu| for tile in 0..tiles {
            row.extend(add_rows(
                cpu,
                ZERO_TILE,
                gradient,
                self.state_effects.get(tile..).unwrap_or_default(),
                tiles,
            ));
        });
        if let Some(target) = bias_target {
            let blocks = &mut row[target * self.blocks_per_target..][..self.blocks_per_target];
            for signature in cast_slice_mut::<_, f64>(blocks) {
                *signature += 1.0;
            }
        }
        row
    }
}

#[cfg(test)]
mod tests {
    use bytemuck::cast_slice;
    use nalgebra::{DMatrix, DVector};
    use rand::rngs::Xoshiro256PlusPlus;
    use rand::{RngExt, SeedableRng};

    use super::*;
    use crate::solver::filter::Filter;

    /// Compares with one slip at a time in dense matrices. The rows have three tiles, and targets straddle them.
    #[test]
    fn the_tiles_give_the_plain_recursion() {
        let (n, m, slots, mut rng) = (5, 4, 23, Xoshiro256PlusPlus::seed_from_u64(1));
        // The targets are a jump of variable 3, a bias of column 1, a jump of variable 0 and a bias of column 2.
        let (jump_indices, bias_columns) = ([Some(3), None, Some(0), None], [None, Some(1), None, Some(2)]);
        let (mut signatures, mut filter) = (FaultSignatures::new(4, slots), Filter::new(&[Some(1.0); 5]));
        let mut plain = vec![vec![None; slots]; 4];
        for epoch in 0..30 {
            let [phi, h] = [n, m].map(|rows| DMatrix::from_fn(rows, n, |_, _| rng.random_range(-0.7..0.7)));
            let terms = |matrix: &DMatrix<f64>, i| Vec::from_iter(matrix.row(i).iter().copied().enumerate());
            let (mut motion, mut update) = (Motion::default(), MeasurementUpdate::default());
            (0..n).for_each(|i| motion.transition(i, &terms(&phi, i)));
            (0..n).for_each(|i| motion.noise(1.0, &[(i, 1.0)]));
            (0..m).for_each(|i| _ = update.prefit.observe(i, 0.0, 1.0, &terms(&h, i)));
            update.used = (0..m).map(|i| i != epoch % 7).collect();
            let MeasurementUpdate { prefit, used, noise, shift, whitened, workspace, gains, .. } =
                &mut update;
            assert!(noise.factor(prefit, used).is_ok());
            assert!(filter.predict(&motion, workspace));
            assert!(filter.update(prefit, noise, shift, whitened, workspace));
            filter.gains(whitened, workspace, gains);
            let k = DMatrix::from_iterator(n, m, gains.columns().flatten().copied());
            let w =
                DMatrix::from_row_iterator(whitened.dof, m, whitened.rows().flat_map(|row| row.1.to_vec()));
            let step = SignatureStep {
                motion: &motion,
                update: &update,
                new_slot: Some(epoch % slots),
                jump_indices: &jump_indices,
            };
            let bias_of =
                |equation: &Equation| bias_columns.iter().position(|&it| it == Some(equation.column));
            let found: Vec<f64> = cast_slice(signatures.follow(&step, bias_of)).to_vec();
            for (target, effects) in plain.iter_mut().enumerate() {
                effects.iter_mut().flatten().for_each(|y: &mut DVector<f64>| *y = &phi * &*y);
                effects[epoch % slots] =
                    Some(DVector::from_fn(n, |i, _| f64::from(jump_indices[target] == Some(i))));
                for (slot, y) in
                    effects.iter_mut().enumerate().filter_map(|(slot, y)| Some((slot, y.as_mut()?)))
                {
                    let c = DVector::from_fn(m, |i, _| f64::from(bias_columns[target] == Some(i))) + &h * &*y;
                    *y -= &k * &c;
                    for (row, expected) in (&w * c).iter().enumerate() {
                        let at =
                            (row * signatures.width() + target * signatures.blocks_per_target) * LANES + slot;
                        assert!((found[at] - expected).abs() < 1e-12, "{epoch} {target} {slot}");
                    }
                }
            }
        }
    }
}
