//! Agee and Turner's update P += w a aᵀ, for four vectors in one pass.
//!
//! From the last column to the first, with s = aⱼ:
//! d′ = d + w s²,  u′ = (d u + w s a)/d′,  a′ = a − s u,  w′ = w d/d′.
//! This weighted mean is stable also where d grows by many orders.

use bytemuck::Zeroable;

use super::{BATCH, Factors};
use crate::equation::Term;
use crate::lanes::{Cpu, LANES, Lanes};

/// How one column and each vector of a batch change: u′ = kept·u + taken·a, a′ = a − entry·u.
#[derive(Debug, Clone, Copy, Zeroable)]
pub(super) struct Mix {
    kept: Lanes,
    taken: Lanes,
    entry: Lanes,
    column: usize,
}

impl Mix {
    #[inline(always)]
    fn apply(&self, cpu: impl Cpu, k: usize, u: &mut Lanes, a: &mut Lanes) {
        let mean = cpu.add_scaled(cpu.scale(self.taken.0[k], *a), self.kept.0[k], *u);
        (*u, *a) = (mean, cpu.sub_product(*a, cpu.splat(self.entry.0[k]), *u));
    }
}

impl Factors {
    /// Adds each direction a with its weight w. `vectors` must be zero, and are left so.
    #[inline(always)]
    pub(super) fn add<'a>(
        &mut self,
        cpu: impl Cpu,
        mut noises: impl Iterator<Item = (f64, &'a [Term])>,
        vectors: &mut [[Lanes; BATCH]],
        mixes: &mut [Mix],
    ) {
        loop {
            let (mut weights, mut count, mut end) = ([0.0; BATCH], 0, 0);
            while count < BATCH
                && let Some((weight, direction)) = noises.next()
            {
                for &(i, coefficient) in direction {
                    let lanes = &mut vectors[i / LANES][count];
                    (*lanes, end) = (cpu.add_scaled(*lanes, coefficient, Lanes::unit(i)), end.max(i + 1));
                }
                (weights[count], count) = (weight, count + 1);
            }
            self.add_batch(cpu, weights, (vectors, end), mixes);
            if count < BATCH {
                return;
            }
        }
    }

    /// From the last panel up. Each takes the mixes of the columns to its right, and then finds its own.
    /// The vectors are zero from their entry `end` on.
    #[inline(always)]
    fn add_batch(
        &mut self,
        cpu: impl Cpu,
        mut weights: [f64; BATCH],
        (vectors, end): (&mut [[Lanes; BATCH]], usize),
        mixes: &mut [Mix],
    ) {
        let (n, mut found) = (self.len(), 0);
        for p in (0..end.div_ceil(LANES)).rev() {
            let (panel, vectors) = (&mut self.u[p * n..][..n], &mut vectors[p]);
            let mut carried = *vectors;
            for mix in &mixes[..found] {
                let mut u = panel[mix.column];
                for (k, a) in carried.iter_mut().enumerate() {
                    mix.apply(cpu, k, &mut u, a);
                }
                panel[mix.column] = u;
            }
            *vectors = carried;
            let is_idle = carried.into_iter().all(|a| cpu.is_zero(a));
            for j in (p * LANES..if is_idle { 0 } else { end.min((p + 1) * LANES) }).rev() {
                let mix = &mut mixes[found];
                *mix = Mix { kept: Lanes::ONE, taken: Lanes::ZERO, entry: Lanes::ZERO, column: j };
                let (mut u, mut d, mut is_mixed) = (panel[j], self.d[j], false);
                for (k, (a, weight)) in vectors.iter_mut().zip(&mut weights).enumerate() {
                    let s = a.0[j % LANES];
                    let added = *weight * (s * s);
                    if added != 0.0 {
                        let grown = d + added;
                        (mix.kept.0[k], mix.taken.0[k], mix.entry.0[k]) = (d / grown, *weight * s / grown, s);
                        mix.apply(cpu, k, &mut u, a);
                        (d, *weight, is_mixed) = (grown, *weight * mix.kept.0[k], true);
                    }
                }
                // The lanes from the diagonal on hold only rounding.
                const NUMBERS: [Lanes; LANES] =
                    [Lanes([0.0; LANES]), Lanes([1.0; LANES]), Lanes([2.0; LANES]), Lanes([3.0; LANES])];
                let above = cpu.where_above(NUMBERS[j % LANES], Lanes([0.0, 1.0, 2.0, 3.0]), u);
                (panel[j], self.d[j]) = (cpu.add(above, Lanes::unit(j)), d);
                found += usize::from(is_mixed);
            }
            *vectors = [Lanes::ZERO; BATCH];
        }
    }
}
