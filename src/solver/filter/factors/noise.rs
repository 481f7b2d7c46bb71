//! The second half of the time update, which adds the process noise. It is Agee and Turner's rank-one update of
//! the UD factors, P ← P + w a aᵀ, for four directions a in one pass over U.
//!
//! For each column j of U from the last to the first, with u that column, d its entry of D, and s = aⱼ:
//!
//! ```text
//!   d′ = d + w s²,   u′ = (d u + w s a)/d′,   a′ = a − s u,   w′ = w d/d′
//! ```
//!
//! This form of u′, a weighted mean, is stable even where d grows by many orders of magnitude. Where d grows
//! little, the short form u′ = u + (w s/d′) a′ is stable too, and saves a multiplication.

use bytemuck::Zeroable;

use super::{BATCH_SIZE, UdBlock, UdFactors};
use crate::base::sparse::SparseRows;
use crate::math::simd::{Cpu, LANES, Lanes};

/// The short form is used while every w is at least this fraction of its initial value. Every ratio d/d′ is
/// then at least as large, so the short form loses at most two bits.
const MIN_WEIGHT_RATIO_FOR_SHORT_FORM: f64 = 0.25;

/// For each direction of a batch, its four entries in the rows of one panel.
type PanelVectors = [Lanes; BATCH_SIZE];

/// The update of one column of U by a batch: u′ = u_factor·u + a_factor·a and a′ = a − entry·u. Each lane
/// belongs to one direction.
#[derive(Debug, Clone, Copy, Zeroable)]
pub(super) struct NoiseColumnUpdate {
    /// The factor d/d′.
    u_factor: Lanes,
    /// The factor w s/d′.
    a_factor: Lanes,
    /// s, the direction's entry in this column.
    entry: Lanes,
    column: usize,
}

/// Returns u′ and a′ for one column and one direction, in the stable form.
#[inline(always)]
fn agee_turner_step(
    cpu: impl Cpu,
    (u, a): (Lanes, Lanes),
    [u_factor, a_factor, entry]: [f64; 3],
) -> (Lanes, Lanes) {
    (cpu.add_scaled(cpu.scale(a_factor, a), u_factor, u), cpu.sub_product(a, cpu.splat(entry), u))
}

impl UdFactors {
    /// Adds w a aᵀ for each row a of `noises`, whose label is its variance w. The scratch buffer `vectors` must
    /// be zero on entry, and is zero on return.
    #[inline(always)]
    pub(super) fn add_noise(
        &mut self,
        cpu: impl Cpu,
        noises: &SparseRows<f64>,
        vectors: &mut [PanelVectors],
        updates: &mut [NoiseColumnUpdate],
    ) {
        let mut noises = noises.iter();
        while noises.len() > 0 {
            let (mut weights, mut last) = ([0.0; BATCH_SIZE], 0);
            for (k, (&weight, direction)) in (0..BATCH_SIZE).zip(&mut noises) {
                weights[k] = weight;
                for &(i, coefficient) in direction {
                    let lanes = &mut vectors[i / LANES][k];
                    *lanes = cpu.add_scaled(*lanes, coefficient, Lanes::unit(i));
                    last = last.max(i);
                }
            }
            let panels = vectors.len().min(last / LANES + 1);
            self.add_batch(cpu, weights, &mut vectors[..panels], updates);
        }
    }

    /// Adds one batch, working from the last panel to the first. Each panel first receives the updates of the
    /// columns to the right of its diagonal block, and then yields the updates of its own four columns.
    #[inline(always)]
    fn add_batch(
        &mut self,
        cpu: impl Cpu,
        mut weights: [f64; BATCH_SIZE],
        vectors: &mut [PanelVectors],
        updates: &mut [NoiseColumnUpdate],
    ) {
        let (panels, mut count, mut already_applied) = (self.panels(), 0, 0);
        let min_weights = weights.map(|weight| MIN_WEIGHT_RATIO_FOR_SHORT_FORM * weight);
        for p in (0..vectors.len()).rev() {
            let (above, own) = self.u[..(p + 1) * panels].split_at_mut(p * panels);
            let own = &mut own[..panels];
            let mut directions = std::mem::take(&mut vectors[p]);
            if already_applied == 0 && count > 0 && p > 0 {
                // Sweep the panel above at the same time. It will then need only the updates that this panel yields.
                let mut both = [directions, vectors[p - 1]];
                let pair = [&mut *own, &mut above[(p - 1) * panels..][..panels]];
                match weights.iter().zip(min_weights).all(|(&weight, min_weight)| weight >= min_weight) {
                    true => sweep::<2, true>(cpu, pair, &updates[..count], &mut both),
                    false => sweep::<2, false>(cpu, pair, &updates[..count], &mut both),
                }
                [directions, vectors[p - 1]] = both;
                already_applied = count;
            } else {
                let rest = &updates[std::mem::take(&mut already_applied)..count];
                sweep::<1, false>(cpu, [own], rest, std::array::from_mut(&mut directions));
            }
            let mut diagonal =
                DiagonalBlock { u: &mut own[p], d: &mut self.d[p], directions, weights: &mut weights };
            count += diagonal.eliminate::<3>(cpu, p, &mut updates[count]);
            count += diagonal.eliminate::<2>(cpu, p, &mut updates[count]);
            count += diagonal.eliminate::<1>(cpu, p, &mut updates[count]);
            count += diagonal.eliminate::<0>(cpu, p, &mut updates[count]);
        }
    }
}

/// Applies the column `updates` to N panels of U and to the matching entries of the directions.
#[inline(always)]
fn sweep<const N: usize, const USE_SHORT_FORM: bool>(
    cpu: impl Cpu,
    panels: [&mut [UdBlock]; N],
    updates: &[NoiseColumnUpdate],
    vectors: &mut [PanelVectors; N],
) {
    for NoiseColumnUpdate { u_factor, a_factor, entry, column } in updates {
        let (column, mut columns) = (*column, [Lanes::ZERO; N]);
        for n in 0..N {
            columns[n] = panels[n].as_flattened()[column];
        }
        for k in 0..BATCH_SIZE {
            for (u, vectors) in columns.iter_mut().zip(&mut *vectors) {
                let a = &mut vectors[k];
                if USE_SHORT_FORM {
                    *a = cpu.sub_product(*a, cpu.splat(entry.0[k]), *u);
                    *u = cpu.add_scaled(*u, a_factor.0[k], *a);
                } else {
                    (*u, *a) = agee_turner_step(cpu, (*u, *a), [u_factor.0[k], a_factor.0[k], entry.0[k]]);
                }
            }
        }
        for n in 0..N {
            panels[n].as_flattened_mut()[column] = columns[n];
        }
    }
}

/// The diagonal block of a panel, with the directions as they are after all later columns have been processed.
struct DiagonalBlock<'a> {
    u: &'a mut UdBlock,
    d: &'a mut Lanes,
    directions: PanelVectors,
    weights: &'a mut [f64; BATCH_SIZE],
}

impl DiagonalBlock<'_> {
    /// Processes column `J` of the diagonal block of panel `p`. Returns the number of updates that it wrote to
    /// `update`: 1, or 0 if no direction has an entry in that column.
    #[inline(always)]
    fn eliminate<const J: usize>(
        &mut self,
        cpu: impl Cpu,
        p: usize,
        update: &mut NoiseColumnUpdate,
    ) -> usize {
        let entries = Lanes(self.directions.map(|a| a.0[J]));
        if cpu.is_zero(entries) {
            return 0;
        }
        *update = NoiseColumnUpdate {
            u_factor: Lanes::ONE,
            a_factor: Lanes::ZERO,
            entry: entries,
            column: p * LANES + J,
        };
        let (mut u, mut d) = (self.u[J], self.d.0[J]);
        for (k, (a, weight)) in self.directions.iter_mut().zip(&mut *self.weights).enumerate() {
            let s = entries.0[k];
            let added = *weight * (s * s);
            if added != 0.0 {
                let new_d = d + added;
                let (u_factor, a_factor) = (d / new_d, *weight * s / new_d);
                if J > 0 {
                    (u, *a) = agee_turner_step(cpu, (u, *a), [u_factor, a_factor, s]);
                }
                update.u_factor.0[k] = u_factor;
                update.a_factor.0[k] = a_factor;
                d = new_d;
                *weight *= u_factor;
            } else {
                update.entry.0[k] = 0.0;
            }
        }
        // The lanes on and below the diagonal hold only rounding error, and are reset to those of a unit triangle.
        let above = cpu.where_above(cpu.splat(J as f64), Lanes([0.0, 1.0, 2.0, 3.0]), u);
        self.u[J] = cpu.add(above, Lanes::unit(J));
        self.d.0[J] = d;
        1
    }
}
