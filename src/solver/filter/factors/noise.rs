//! Agee and Turner's update P += w a aᵀ, for four vectors in one pass.
//!
//! From the last column to the first, with s = aⱼ:
//! d′ = d + w s²,  u′ = (d u + w s a)/d′,  a′ = a − s u,  w′ = w d/d′.
//! This weighted mean is stable also where d grows by many orders. Where it grows little, so is the
//! shorter u′ = u + (w s/d′) a′.

use bytemuck::Zeroable;

use super::{BATCH, Block, Factors};
use crate::base::sparse::SparseRows;
use crate::math::simd::{Cpu, LANES, Lanes};

/// While each w keeps this share, so has each d/d′, and the shorter form loses at most two bits.
const GENTLE: f64 = 0.25;

/// One panel's rows of each vector.
type Vectors = [Lanes; BATCH];

/// How one column and each vector of a batch change: u′ = kept·u + taken·a, a′ = a − entry·u.
#[derive(Debug, Clone, Copy, Zeroable)]
pub(super) struct Mix {
    kept: Lanes,
    taken: Lanes,
    entry: Lanes,
    column: usize,
}

/// The new u and a.
#[inline(always)]
fn mixed(cpu: impl Cpu, (u, a): (Lanes, Lanes), [kept, taken, entry]: [f64; 3]) -> (Lanes, Lanes) {
    (cpu.add_scaled(cpu.scale(taken, a), kept, u), cpu.sub_product(a, cpu.splat(entry), u))
}

impl Factors {
    /// Adds each direction a with its weight w. `vectors` must be zero, and are left so.
    #[inline(always)]
    pub(super) fn add(
        &mut self,
        cpu: impl Cpu,
        noises: &SparseRows<f64>,
        vectors: &mut [Vectors],
        mixes: &mut [Mix],
    ) {
        let mut noises = noises.iter();
        while noises.len() > 0 {
            let (mut weights, mut last) = ([0.0; BATCH], 0);
            for (k, (&weight, direction)) in (0..BATCH).zip(&mut noises) {
                weights[k] = weight;
                for &(i, coefficient) in direction {
                    let lanes = &mut vectors[i / LANES][k];
                    (*lanes, last) = (cpu.add_scaled(*lanes, coefficient, Lanes::unit(i)), last.max(i));
                }
            }
            let panels = vectors.len().min(last / LANES + 1);
            self.add_batch(cpu, weights, &mut vectors[..panels], mixes);
        }
    }

    /// From the last panel up. Each takes the mixes of the columns to its right, and then finds its own.
    #[inline(always)]
    fn add_batch(
        &mut self,
        cpu: impl Cpu,
        mut weights: [f64; BATCH],
        vectors: &mut [Vectors],
        mixes: &mut [Mix],
    ) {
        let (panels, mut found, mut swept) = (self.panels(), 0, 0);
        let floors = weights.map(|weight| GENTLE * weight);
        for p in (0..vectors.len()).rev() {
            let (above, own) = self.u[..(p + 1) * panels].split_at_mut(p * panels);
            let own = &mut own[..panels];
            let mut carried = std::mem::take(&mut vectors[p]);
            if swept == 0 && found > 0 && p > 0 {
                // The panel above goes along, and will be left with this one's mixes.
                let mut both = [carried, vectors[p - 1]];
                let pair = [&mut *own, &mut above[(p - 1) * panels..][..panels]];
                match weights.iter().zip(floors).all(|(&weight, floor)| weight >= floor) {
                    true => sweep::<2, true>(cpu, pair, &mixes[..found], &mut both),
                    false => sweep::<2, false>(cpu, pair, &mixes[..found], &mut both),
                }
                ([carried, vectors[p - 1]], swept) = (both, found);
            } else {
                let rest = &mixes[std::mem::take(&mut swept)..found];
                sweep::<1, false>(cpu, [own], rest, std::array::from_mut(&mut carried));
            }
            let mut corner = Corner { u: &mut own[p], d: &mut self.d[p], carried, weights: &mut weights };
            found += corner.eliminate::<3>(cpu, p, &mut mixes[found]);
            found += corner.eliminate::<2>(cpu, p, &mut mixes[found]);
            found += corner.eliminate::<1>(cpu, p, &mut mixes[found]);
            found += corner.eliminate::<0>(cpu, p, &mut mixes[found]);
        }
    }
}

#[inline(always)]
fn sweep<const N: usize, const IS_GENTLE: bool>(
    cpu: impl Cpu,
    panels: [&mut [Block]; N],
    mixes: &[Mix],
    vectors: &mut [Vectors; N],
) {
    for Mix { kept, taken, entry, column } in mixes {
        let (column, mut columns) = (*column, [Lanes::ZERO; N]);
        for n in 0..N {
            columns[n] = panels[n].as_flattened()[column];
        }
        for k in 0..BATCH {
            for (u, vectors) in columns.iter_mut().zip(&mut *vectors) {
                let a = &mut vectors[k];
                if IS_GENTLE {
                    *a = cpu.sub_product(*a, cpu.splat(entry.0[k]), *u);
                    *u = cpu.add_scaled(*u, taken.0[k], *a);
                } else {
                    (*u, *a) = mixed(cpu, (*u, *a), [kept.0[k], taken.0[k], entry.0[k]]);
                }
            }
        }
        for n in 0..N {
            panels[n].as_flattened_mut()[column] = columns[n];
        }
    }
}

/// A panel's block on the diagonal, with the vectors as they arrive there.
struct Corner<'a> {
    u: &'a mut Block,
    d: &'a mut Lanes,
    carried: Vectors,
    weights: &'a mut [f64; BATCH],
}

impl Corner<'_> {
    /// Takes the vectors' entries in row `J` of panel `p` into their column. Returns 1 if that gives a `mix`.
    #[inline(always)]
    fn eliminate<const J: usize>(&mut self, cpu: impl Cpu, p: usize, mix: &mut Mix) -> usize {
        let entries = Lanes(self.carried.map(|a| a.0[J]));
        if cpu.is_zero(entries) {
            return 0;
        }
        *mix = Mix { kept: Lanes::ONE, taken: Lanes::ZERO, entry: entries, column: p * LANES + J };
        let (mut u, mut d) = (self.u[J], self.d.0[J]);
        for (k, (a, weight)) in self.carried.iter_mut().zip(&mut *self.weights).enumerate() {
            let s = entries.0[k];
            let added = *weight * (s * s);
            if added != 0.0 {
                let grown = d + added;
                let (kept, taken) = (d / grown, *weight * s / grown);
                if J > 0 {
                    (u, *a) = mixed(cpu, (u, *a), [kept, taken, s]);
                }
                (mix.kept.0[k], mix.taken.0[k], d, *weight) = (kept, taken, grown, *weight * kept);
            } else {
                mix.entry.0[k] = 0.0;
            }
        }
        // The lanes from the diagonal on hold only rounding.
        let above = cpu.where_above(cpu.splat(J as f64), Lanes([0.0, 1.0, 2.0, 3.0]), u);
        (self.u[J], self.d.0[J]) = (cpu.add(above, Lanes::unit(J)), d);
        1
    }
}
