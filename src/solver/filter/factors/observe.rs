//! Bierman's measurement update of the UD factors, P ← P − P h hᵀ P / s, for four scalar observations in one
//! pass over U.
//!
//! Let f = hᵀU, and start from s = σ² and g = 0. For each column u of U from the first to the last, with its
//! entries d of D and f of that vector:
//!
//! ```text
//!   s′ = s + d f²,   d′ = d s/s′,   u′ = u − (f/s) g,   g′ = g + d f u
//! ```
//!
//! At the end, s = σ² + hᵀP h is the innovation variance and g = P h. The vectors f of a batch change in the
//! same way as rows of U, so they are treated as one more panel. All factors are computed from that panel
//! before U is touched.

use bytemuck::{Zeroable, cast_slice_mut};

use super::{BATCH_SIZE, UdBlock, UdFactors, UdWorkspace};
use crate::base::sparse::Term;
use crate::math::simd::{Cpu, LANES, Lanes};

/// The update of one column of U by a batch: u′ = u − u_factor·g and g′ = g + g_factor·u. Each lane belongs to
/// one observation.
#[derive(Debug, Clone, Copy, Zeroable)]
pub(super) struct BiermanColumnUpdate {
    /// This column's entry of f.
    projections: Lanes,
    /// The factor f/s.
    u_factor: Lanes,
    /// The factor d f.
    g_factor: Lanes,
    column: usize,
}

/// Returns u′ and g′ for one column and one observation.
#[inline(always)]
fn bierman_step(cpu: impl Cpu, (u, g): (Lanes, Lanes), u_factor: f64, g_factor: f64) -> (Lanes, Lanes) {
    (cpu.sub_product(u, cpu.splat(u_factor), g), cpu.add_scaled(g, g_factor, u))
}

impl UdFactors {
    /// Processes independent scalar observations in order. `row(k)` is the Jacobian row h of observation k, and
    /// `variances[k]` is its variance σ².
    ///
    /// On return, `variances` holds the innovation variances s, and `gains` holds the gains P h / s one after
    /// another, each with one entry for each panel. `gains` must have space for a whole number of batches.
    #[inline(always)]
    pub(in crate::solver::filter) fn observe<'a>(
        &mut self,
        cpu: impl Cpu,
        row: impl Fn(usize) -> &'a [Term],
        variances: &mut [f64],
        gains: &mut [Lanes],
        workspace: &mut UdWorkspace,
    ) {
        let panels = self.panels();
        workspace.resize(panels);
        let (combiner, updates) = (&mut workspace.combiner, &mut workspace.bierman_updates[..]);
        for (batch, variances) in variances.chunks_mut(BATCH_SIZE).enumerate() {
            let (mut first, mut count) = (self.len, 0);
            combiner.clear();
            for k in 0..variances.len() {
                for &term in row(batch * BATCH_SIZE + k) {
                    combiner.add(cpu, k, term);
                    first = first.min(term.0);
                }
            }
            for block_index in first / LANES..panels {
                for (j, projections) in
                    combiner.block(cpu, &self.u, panels, block_index).into_iter().enumerate()
                {
                    // A column whose entry of f is zero for the whole batch does not change.
                    if !cpu.is_zero(projections) {
                        updates[count] = BiermanColumnUpdate {
                            projections,
                            u_factor: Lanes::ZERO,
                            g_factor: Lanes::ZERO,
                            column: block_index * LANES + j,
                        };
                        count += 1;
                    }
                }
            }
            let (mut inverses, d) = ([0.0; BATCH_SIZE], cast_slice_mut(&mut self.d));
            for (k, (variance, inverse)) in variances.iter_mut().zip(&mut inverses).enumerate() {
                (*variance, *inverse) = compute_column_updates(cpu, k, *variance, d, &mut updates[..count]);
            }
            let (mut updates, gains) =
                (&updates[..count], &mut gains[batch * BATCH_SIZE * panels..][..BATCH_SIZE * panels]);
            for p in (0..panels).step_by(2) {
                // To the left of its diagonal a panel is zero.
                while let [first, rest @ ..] = updates
                    && first.column < p * LANES
                {
                    updates = rest;
                }
                let ((own, below), gains) = (self.u[p * panels..].split_at_mut(panels), &mut gains[p..]);
                match below.get_mut(..panels) {
                    Some(next) => sweep(cpu, [own, next], updates, inverses, gains),
                    None => sweep(cpu, [own], updates, inverses, gains),
                }
            }
        }
    }
}

/// Computes the factors of observation `k` of a batch, and updates `d` and the vectors f of the batch. Returns
/// the innovation variance s, and 1/s.
#[inline(always)]
fn compute_column_updates(
    cpu: impl Cpu,
    k: usize,
    variance: f64,
    d: &mut [f64],
    updates: &mut [BiermanColumnUpdate],
) -> (f64, f64) {
    let (mut s, mut inverse, mut partial_gains) = (variance, variance.recip(), Lanes::ZERO);
    for BiermanColumnUpdate { projections, u_factor: u_factors, g_factor: g_factors, column } in updates {
        let f = projections.0[k % BATCH_SIZE];
        if f != 0.0 {
            let d = &mut d[*column];
            let (u_factor, g_factor, previous_s) = (f * inverse, *d * f, s);
            s += f * g_factor;
            inverse = s.recip();
            *d *= previous_s * inverse;
            (*projections, partial_gains) =
                bierman_step(cpu, (*projections, partial_gains), u_factor, g_factor);
            u_factors.0[k % BATCH_SIZE] = u_factor;
            g_factors.0[k % BATCH_SIZE] = g_factor;
        }
    }
    (s, inverse)
}

/// Applies the `updates` to N adjacent panels. It writes their N entries of each observation's gain to `gains`,
/// which begins at the first of these panels. `inverses` holds 1/s for each observation.
#[inline(always)]
fn sweep<const N: usize>(
    cpu: impl Cpu,
    panels: [&mut [UdBlock]; N],
    updates: &[BiermanColumnUpdate],
    inverses: [f64; BATCH_SIZE],
    gains: &mut [Lanes],
) {
    let mut partial_gains = [[Lanes::ZERO; N]; BATCH_SIZE];
    let stride = panels[0].len();
    for BiermanColumnUpdate { u_factor, g_factor, column, .. } in updates {
        let (column, mut columns) = (*column, [Lanes::ZERO; N]);
        for n in 0..N {
            columns[n] = panels[n].as_flattened()[column];
        }
        for (k, partial_gains) in partial_gains.iter_mut().enumerate() {
            for (u, g) in columns.iter_mut().zip(partial_gains) {
                (*u, *g) = bierman_step(cpu, (*u, *g), u_factor.0[k], g_factor.0[k]);
            }
        }
        for n in 0..N {
            panels[n].as_flattened_mut()[column] = columns[n];
        }
    }
    for (k, (partial_gains, inverse)) in partial_gains.into_iter().zip(inverses).enumerate() {
        for (gain, g) in gains[k * stride..][..N].iter_mut().zip(partial_gains) {
            *gain = cpu.scale(inverse, g);
        }
    }
}
