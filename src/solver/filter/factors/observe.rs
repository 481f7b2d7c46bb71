//! Bierman's update P −= P h hᵀ P / s, for four observations in one pass.
//!
//! With f = hᵀU, from s = σ² and g = 0 on, and from the first column to the last:
//! s′ = s + d f²,  d′ = d s/s′,  u′ = u − (f/s) g,  g′ = g + d f u.
//! In the end s = σ² + hᵀP h and g = P h. The rows f of a batch change like rows of U, so they are one
//! more panel, and all factors are found from that before U is touched.

use bytemuck::{Zeroable, cast_slice_mut};

use super::{BATCH, Block, Factors, Work};
use crate::base::sparse::Term;
use crate::math::simd::{Cpu, LANES, Lanes};

/// How one column and the gain of each observation of a batch change: u′ = u − pull·g, g′ = g + push·u.
#[derive(Debug, Clone, Copy, Zeroable)]
pub(super) struct Pull {
    /// The column's entry of each observation's f.
    seen: Lanes,
    pull: Lanes,
    push: Lanes,
    column: usize,
}

/// The new u and g.
#[inline(always)]
fn exchange(cpu: impl Cpu, (u, g): (Lanes, Lanes), pull: f64, push: f64) -> (Lanes, Lanes) {
    (cpu.sub_product(u, cpu.splat(pull), g), cpu.add_scaled(g, push, u))
}

impl Factors {
    /// Takes independent observations in turn, each as its row h and its variance σ² in `variances`.
    /// Leaves s there, and the gain P h / s in `gains`: a run of panels for each, for whole batches.
    #[inline(always)]
    pub(in crate::solver::filter) fn observe<'a>(
        &mut self,
        cpu: impl Cpu,
        row: impl Fn(usize) -> &'a [Term],
        variances: &mut [f64],
        gains: &mut [Lanes],
        work: &mut Work,
    ) {
        let panels = self.panels();
        work.fit(panels);
        let (combination, pulls) = (&mut work.combination, &mut work.pulls[..]);
        for (batch, variances) in variances.chunks_mut(BATCH).enumerate() {
            let (mut first, mut found) = (self.len, 0);
            combination.clear();
            for k in 0..variances.len() {
                for &term in row(batch * BATCH + k) {
                    combination.add(cpu, k, term);
                    first = first.min(term.0);
                }
            }
            for at in first / LANES..panels {
                for (j, seen) in combination.block(cpu, (&self.u, panels), at).into_iter().enumerate() {
                    // A column that no observation sees stays as it is.
                    if !cpu.is_zero(seen) {
                        pulls[found] =
                            Pull { seen, pull: Lanes::ZERO, push: Lanes::ZERO, column: at * LANES + j };
                        found += 1;
                    }
                }
            }
            let (mut inverses, d) = ([0.0; BATCH], cast_slice_mut(&mut self.d));
            for (k, (variance, inverse)) in variances.iter_mut().zip(&mut inverses).enumerate() {
                (*variance, *inverse) = find_pulls(cpu, k, *variance, d, &mut pulls[..found]);
            }
            let (mut pulls, gains) =
                (&pulls[..found], &mut gains[batch * BATCH * panels..][..BATCH * panels]);
            for p in (0..panels).step_by(2) {
                // To the left of its diagonal a panel is zero.
                while let [first, rest @ ..] = pulls
                    && first.column < p * LANES
                {
                    pulls = rest;
                }
                let ((own, below), gains) = (self.u[p * panels..].split_at_mut(panels), &mut gains[p..]);
                match below.get_mut(..panels) {
                    Some(next) => sweep(cpu, [own, next], (pulls, inverses), gains),
                    None => sweep(cpu, [own], (pulls, inverses), gains),
                }
            }
        }
    }
}

/// Updates `d` and the rows f for observation `k` of a batch. Returns s and 1/s.
#[inline(always)]
fn find_pulls(cpu: impl Cpu, k: usize, variance: f64, d: &mut [f64], pulls: &mut [Pull]) -> (f64, f64) {
    let (mut s, mut inverse, mut carried) = (variance, variance.recip(), Lanes::ZERO);
    for Pull { seen, pull: pulls, push: pushes, column } in pulls {
        let f = seen.0[k % BATCH];
        if f != 0.0 {
            let d = &mut d[*column];
            let (pull, push, before) = (f * inverse, *d * f, s);
            s += f * push;
            inverse = s.recip();
            *d *= before * inverse;
            (*seen, carried) = exchange(cpu, (*seen, carried), pull, push);
            (pulls.0[k % BATCH], pushes.0[k % BATCH]) = (pull, push);
        }
    }
    (s, inverse)
}

/// Updates some panels, and leaves their part of each gain, from the start of `gains` on.
#[inline(always)]
fn sweep<const N: usize>(
    cpu: impl Cpu,
    panels: [&mut [Block]; N],
    (pulls, inverses): (&[Pull], [f64; BATCH]),
    gains: &mut [Lanes],
) {
    let mut carried = [[Lanes::ZERO; N]; BATCH];
    let stride = panels[0].len();
    for Pull { pull, push, column, .. } in pulls {
        let (column, mut columns) = (*column, [Lanes::ZERO; N]);
        for n in 0..N {
            columns[n] = panels[n].as_flattened()[column];
        }
        for (k, carried) in carried.iter_mut().enumerate() {
            for (u, g) in columns.iter_mut().zip(carried) {
                (*u, *g) = exchange(cpu, (*u, *g), pull.0[k], push.0[k]);
            }
        }
        for n in 0..N {
            panels[n].as_flattened_mut()[column] = columns[n];
        }
    }
    for (k, (carried, inverse)) in carried.into_iter().zip(inverses).enumerate() {
        for (gain, g) in gains[k * stride..][..N].iter_mut().zip(carried) {
            *gain = cpu.scale(inverse, g);
        }
    }
}
