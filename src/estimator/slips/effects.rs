//! What a unit slip would do to the residuals, for each part and each onset in the window.
//!
//! Y is the slip's effect on the state's error, and c that on the predicted residuals:
//! Y⁻ = Φ Y + Cₓ,  c = Cᵧ + H Y⁻,  Y = Y⁻ − K c.
//! Every row here runs over all parts and onsets. An epoch takes one tile of all rows at a time, whose sums
//! stay in registers and whose terms in the first cache.

use bytemuck::cast_slice_mut;

use crate::base::buffer::resized;
use crate::base::sparse::{SparseRows, Term};
use crate::estimator::update::Update;
use crate::math::simd::{Cpu, LANES, Lanes, vectorised};
use crate::model::{Motion, Part};
use crate::persist::codec::stored;

const TILE: usize = 10;
type Tile = [Lanes; TILE];
const EMPTY: Tile = [Lanes::ZERO; TILE];

#[derive(Debug, Default)]
pub(super) struct Effects {
    pub parts: Vec<Part>,
    /// The lanes that the onsets of one part take. Their slots are used in turn, as a ring.
    blocks: usize,
    /// Y, with a row for each parameter. Conditions may have none.
    errors: Vec<Tile>,
    pub work: Work,
}
stored!(Effects { parts, blocks, errors } except { work });

#[derive(Debug, Default)]
pub(super) struct Work {
    /// One tile of Φ Y, and then of c.
    rows: Vec<Tile>,
    /// The rows of −K and of W, over the equations in use.
    gains: SparseRows<()>,
    weights: SparseRows<()>,
    /// Each equation in use, with the first lane of its bias.
    used: Vec<(usize, Option<usize>)>,
    /// The parts whose new onset has been set.
    begun: usize,
    /// W c
    whitened: Vec<Tile>,
}

/// sum + Σ factor · rows[i · stride], for the `terms` (i, factor).
#[inline(always)]
fn add_rows(cpu: impl Cpu, mut sum: Tile, terms: &[Term], rows: &[Tile], stride: usize) -> Tile {
    for &(i, factor) in terms {
        cpu.add_row(&mut sum, factor, &rows[i * stride]);
    }
    sum
}

/// The first lane of the bias of a column.
fn bias_of(parts: &[Part], blocks: usize, column: usize) -> Option<usize> {
    parts.iter().position(|part| *part == Part::Bias(column)).map(|p| p * blocks)
}

impl Effects {
    pub(super) fn new(parts: Vec<Part>, slots: usize) -> Self {
        Self { parts, blocks: slots.div_ceil(LANES), ..Self::default() }
    }

    fn tiles(&self) -> usize {
        (self.parts.len() * self.blocks).div_ceil(TILE)
    }

    /// The lanes of a row.
    pub(super) fn width(&self) -> usize {
        self.tiles() * TILE
    }

    /// Takes in an epoch, with whose time update the slips in `slot` begin. Returns W c, row by row.
    pub(super) fn follow(&mut self, motion: &Motion, slot: Option<usize>, update: &Update) -> &[Lanes] {
        let (tiles, parameters) = (self.tiles(), update.shift.len());
        let Self { parts, blocks, errors, work } = self;
        work.begun = 0;
        work.used.clear();
        let used = update.solved().stated().enumerate().filter(|&(i, _)| update.used[i]);
        work.used.extend(used.map(|(i, observation)| (i, bias_of(parts, *blocks, observation.column))));
        work.gains.clear();
        for i in 0..parameters {
            let gains = work.used.iter().map(|&(observation, _)| -update.gains.entry(i, observation));
            work.gains.push_nonzero((), gains);
        }
        work.weights.clear();
        for (_, row) in update.whitened.rows() {
            work.weights.push_nonzero((), work.used.iter().map(|&(i, _)| row[i]));
        }
        resized(errors, parameters * tiles);
        resized(&mut work.rows, update.used.len().max(motion.transitions().count()));
        resized(&mut work.whitened, update.whitened.dof * tiles);
        vectorised!(|cpu| for tile in 0..tiles {
            self.follow_tile(cpu, (tile, tiles), (motion, slot, update));
        });
        self.work.whitened.as_flattened()
    }

    #[inline(always)]
    fn follow_tile(
        &mut self,
        cpu: impl Cpu,
        (tile, tiles): (usize, usize),
        (motion, slot, update): (&Motion, Option<usize>, &Update),
    ) {
        let (Work { rows, gains, weights, used, begun, whitened }, blocks, first) =
            (&mut self.work, self.blocks, tile * TILE);
        let (errors, rows) = (self.errors.get_mut(tile..).unwrap_or_default(), &mut rows[..]);
        for ((_, row), new) in motion.transitions().zip(&mut *rows) {
            *new = add_rows(cpu, EMPTY, row, errors, tiles);
        }
        for ((i, _), new) in motion.transitions().zip(&*rows) {
            errors[i * tiles] = *new;
        }
        if let Some(slot) = slot {
            let others = cpu.sub_product(Lanes::ONE, Lanes::ONE, Lanes::unit(slot));
            while let Some(part) = self.parts.get(*begun)
                && let at @ ..TILE = *begun * blocks + slot / LANES - first
            {
                for i in 0..gains.len() {
                    let lanes = &mut errors[i * tiles][at];
                    *lanes = cpu.where_above(others, Lanes::ZERO, *lanes);
                }
                if let Part::Jump(i) = *part {
                    errors[i * tiles][at] = cpu.add(errors[i * tiles][at], Lanes::unit(slot));
                }
                *begun += 1;
            }
        }
        for (&(i, bias), row) in used.iter().zip(&mut *rows) {
            *row = add_rows(cpu, EMPTY, update.solved().get(i).1, errors, tiles);
            for at in bias.map_or(0..0, |bias| bias.max(first)..(bias + blocks).min(first + TILE)) {
                row[at - first] = cpu.add(row[at - first], Lanes::ONE);
            }
        }
        for (i, ((), terms)) in gains.iter().enumerate() {
            if !terms.is_empty() {
                errors[i * tiles] = add_rows(cpu, errors[i * tiles], terms, rows, 1);
            }
        }
        for (k, ((), terms)) in weights.iter().enumerate() {
            whitened[k * tiles + tile] = add_rows(cpu, EMPTY, terms, rows, 1);
        }
    }

    /// Cᵧ + hᵀY, for an observation in `column`.
    pub(super) fn on_residual(&self, column: usize, gradient: &[Term]) -> Vec<Lanes> {
        let (tiles, mut row) = (self.tiles(), Vec::with_capacity(self.width()));
        vectorised!(|cpu| for tile in 0..tiles {
            row.extend(add_rows(cpu, EMPTY, gradient, self.errors.get(tile..).unwrap_or_default(), tiles));
        });
        if let Some(bias) = bias_of(&self.parts, self.blocks, column) {
            cast_slice_mut::<_, f64>(&mut row[bias..][..self.blocks]).iter_mut().for_each(|c| *c += 1.0);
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

    /// Against one slip at a time in dense matrices, with rows of three tiles and parts that straddle them.
    #[test]
    fn the_tiles_give_the_plain_recursion() {
        let (n, m, slots, mut rng) = (5, 4, 23, Xoshiro256PlusPlus::seed_from_u64(1));
        let parts = vec![Part::Jump(3), Part::Bias(1), Part::Jump(0), Part::Bias(2)];
        let (mut effects, mut filter) = (Effects::new(parts.clone(), slots), Filter::new(&[Some(1.0); 5]));
        let mut plain = vec![vec![None; slots]; parts.len()];
        for epoch in 0..30 {
            let [phi, h] = [n, m].map(|rows| DMatrix::from_fn(rows, n, |_, _| rng.random_range(-0.7..0.7)));
            let terms = |matrix: &DMatrix<f64>, i| Vec::from_iter(matrix.row(i).iter().copied().enumerate());
            let (mut motion, mut update) = (Motion::default(), Update::default());
            (0..n).for_each(|i| motion.transition(i, &terms(&phi, i)));
            (0..n).for_each(|i| motion.noise(1.0, &[(i, 1.0)]));
            (0..m).for_each(|i| _ = update.arrived.observe(i, 0.0, 1.0, &terms(&h, i)));
            update.used = (0..m).map(|i| i != epoch % 7).collect();
            let Update { arrived, used, noise, shift, whitened, scratch, gains, .. } = &mut update;
            assert!(noise.factor(arrived, used).is_ok() && filter.predict(&motion, scratch));
            assert!(filter.update(arrived, noise, shift, whitened, scratch));
            filter.gains(whitened, scratch, gains);
            let k = DMatrix::from_iterator(n, m, gains.columns().flatten().copied());
            let w =
                DMatrix::from_row_iterator(whitened.dof, m, whitened.rows().flat_map(|row| row.1.to_vec()));

            let found: Vec<f64> = cast_slice(effects.follow(&motion, Some(epoch % slots), &update)).to_vec();
            for (p, (part, errors)) in parts.iter().zip(&mut plain).enumerate() {
                errors.iter_mut().flatten().for_each(|y: &mut DVector<f64>| *y = &phi * &*y);
                errors[epoch % slots] = Some(DVector::from_fn(n, |i, _| f64::from(*part == Part::Jump(i))));
                for (slot, y) in
                    errors.iter_mut().enumerate().filter_map(|(slot, y)| Some((slot, y.as_mut()?)))
                {
                    let c = DVector::from_fn(m, |i, _| f64::from(*part == Part::Bias(i))) + &h * &*y;
                    *y -= &k * &c;
                    for (row, expected) in (&w * c).iter().enumerate() {
                        let at = (row * effects.width() + p * effects.blocks) * LANES + slot;
                        assert!((found[at] - expected).abs() < 1e-12, "{epoch} {p} {slot}");
                    }
                }
            }
        }
    }
}
