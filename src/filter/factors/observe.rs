//! Bierman's update P −= P h hᵀ P / s, for four observations in one pass.
//!
//! With f = hᵀU, from s = σ² and g = 0 on, and from the first column to the last:
//! s′ = s + d f²,  d′ = d s/s′,  u′ = u − (f/s) g,  g′ = g + d f u.
//! In the end s = σ² + hᵀP h and g = P h. The rows f of a batch change like rows of U, so they are one
//! more panel, and all factors are found from that before U is touched.

use bytemuck::Zeroable;

use super::{BATCH, Factors, Work};
use crate::equation::Term;
use crate::lanes::{Cpu, LANES, Lanes};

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
    pub(in crate::filter) fn observe<'a>(
        &mut self,
        cpu: impl Cpu,
        row: impl Fn(usize) -> &'a [Term],
        variances: &mut [f64],
        gains: &mut [Lanes],
        work: &mut Work,
    ) {
        let (n, panels) = (self.len(), self.panels());
        work.fit(self);
        let (sums, pulls) = (&mut work.rows[..n], &mut work.pulls[..n]);
        for (batch, variances) in variances.chunks_mut(BATCH).enumerate() {
            let (mut first, mut found) = (n, 0);
            for k in 0..variances.len() {
                for &(i, h) in row(batch * BATCH + k) {
                    self.add_row(cpu, i, cpu.scale(h, Lanes::unit(k)), sums);
                    first = first.min(i);
                }
            }
            // A column that no observation sees stays as it is.
            for (column, sum) in (first..).zip(&mut sums[first..]) {
                let seen = std::mem::take(sum);
                pulls[found] = Pull { seen, pull: Lanes::ZERO, push: Lanes::ZERO, column };
                found += usize::from(!cpu.is_zero(seen));
            }
            let mut inverses = [0.0; BATCH];
            for (k, (variance, inverse)) in variances.iter_mut().zip(&mut inverses).enumerate() {
                (*variance, *inverse) = self.find_pulls(cpu, k, *variance, &mut pulls[..found]);
            }
            self.apply(
                cpu,
                &pulls[..found],
                inverses,
                &mut gains[batch * BATCH * panels..][..BATCH * panels],
            );
        }
    }

    /// Updates D and the rows f for observation `k` of a batch. Returns s and 1/s.
    #[inline(always)]
    fn find_pulls(&mut self, cpu: impl Cpu, k: usize, variance: f64, pulls: &mut [Pull]) -> (f64, f64) {
        let (mut s, mut inverse, mut carried, d) = (variance, variance.recip(), Lanes::ZERO, &mut self.d[..]);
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

    #[inline(always)]
    fn apply(&mut self, cpu: impl Cpu, mut pulls: &[Pull], inverses: [f64; BATCH], gains: &mut [Lanes]) {
        let (n, panels) = (self.len(), self.panels());
        for p in 0..panels {
            // To the left of its diagonal a panel is zero.
            while let [first, rest @ ..] = pulls
                && first.column < p * LANES
            {
                pulls = rest;
            }
            let (panel, mut carried) = (&mut self.u[p * n..][..n], [Lanes::ZERO; BATCH]);
            for Pull { pull, push, column, .. } in pulls {
                let mut u = panel[*column];
                for (k, g) in carried.iter_mut().enumerate() {
                    (u, *g) = exchange(cpu, (u, *g), pull.0[k], push.0[k]);
                }
                panel[*column] = u;
            }
            for k in 0..BATCH {
                gains[k * panels + p] = cpu.scale(inverses[k], carried[k]);
            }
        }
    }
}
