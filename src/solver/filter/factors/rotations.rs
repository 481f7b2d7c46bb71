//! The kernel that the time update and the measurement update share: Givens rotations without square roots, for
//! four pivots at once.
//!
//! Both updates start from a sum Σ w a aᵀ of weighted *vectors* a, and take out of it all that is correlated with
//! one coordinate, the *pivot*. Let s be the pivot's variance and g its covariance with every row. A vector whose
//! entry in the pivot's row is x changes them, and is itself freed of that entry:
//!
//! ```text
//!   s′ = s + w x²,   g′ = g + (w x) a,   a′ = a − (x/s) g,   w′ = w s/s′
//! ```
//!
//! In Agee and Turner's time update, the vectors are the noise directions and the pivots are parameters. In
//! Bierman's measurement update, the vectors are the columns of U and the pivots are observations. Variances are only
//! ever added to or scaled, so nothing cancels in them.
//!
//! The work has two stages. [`Pivots::rotate`] reads only the pivots' own rows, with one vector in each SIMD lane,
//! and finds the factors w x and x/s. [`apply_rotations`] then applies those factors to all other rows, with one row
//! in each lane.

use std::ops::Range;

use bytemuck::Zeroable;

use super::panels::{Block, PanelMatrix};
use crate::math::simd::{Cpu, LANES, Lanes, WideLanes};

/// A variance of at most this size is treated as zero, because a division by it could overflow. It lies far below
/// the square of the smallest usable standard deviation.
const MIN_VARIANCE: f64 = 1e-240;

/// The rotations of four vectors into four pivots. Each array has one entry for each pivot, and each lane belongs to
/// one vector.
#[derive(Debug, Clone, Copy, Zeroable)]
pub(super) struct Rotations {
    /// The vectors' entries x in the rows of the pivots. The caller sets them, and [`Pivots::rotate`] uses them up.
    pub entries: [Lanes; LANES],
    /// The factors w x.
    weighted_entries: [Lanes; LANES],
    /// The factors x/s.
    multipliers: [Lanes; LANES],
    /// Bit i is set if the vector in lane i has an entry in the row of any pivot. The other vectors do not change.
    changing_lanes: u32,
}

/// Scratch buffers for the rotations into four pivots.
#[derive(Debug, Default)]
pub(super) struct RotationWorkspace {
    pub rotations: Vec<Rotations>,
    /// For each panel, the pivots' covariances g with its rows.
    pub covariances: Vec<Block>,
}

/// The covariance matrix of four pivots, from the vectors that have been rotated into them so far.
pub(super) struct Pivots {
    /// Entry \[k\]\[l\], for k ≤ l, has in every lane the covariance of the pivots k and l, given the pivots before k.
    covariances: [[Lanes; LANES]; LANES],
    /// Bit k is set if any vector has had an entry in the row of pivot k.
    changed: u32,
}

impl Pivots {
    /// Creates pivots that are independent of each other.
    #[inline(always)]
    pub(super) fn new(cpu: impl Cpu, variances: [f64; LANES]) -> Self {
        let mut covariances = [[Lanes::ZERO; LANES]; LANES];
        for k in 0..LANES {
            covariances[k][k] = cpu.splat(variances[k]);
        }
        Self { covariances, changed: 0 }
    }

    /// Returns the covariance of the pivots k and l, with k ≤ l, given the pivots before k.
    #[inline(always)]
    pub(super) fn covariance(&self, k: usize, l: usize) -> f64 {
        self.covariances[k][l].0[0]
    }

    #[inline(always)]
    pub(super) fn set_covariance(&mut self, cpu: impl Cpu, k: usize, l: usize, covariance: f64) {
        self.covariances[k][l] = cpu.splat(covariance);
    }

    /// Returns whether any vector has had an entry in the row of pivot `k`.
    #[inline(always)]
    pub(super) fn has_changed(&self, k: usize) -> bool {
        self.changed >> k & 1 == 1
    }

    /// Returns the variance of each pivot, given the pivots before it.
    #[inline(always)]
    pub(super) fn variances(&self) -> Lanes {
        Lanes([self.covariance(0, 0), self.covariance(1, 1), self.covariance(2, 2), self.covariance(3, 3)])
    }

    /// Returns the reciprocals of the [variances](Self::variances), with zero for a variance of zero.
    #[inline(always)]
    pub(super) fn inverse_variances(&self, cpu: impl Cpu) -> Lanes {
        let variances = self.variances();
        cpu.where_above(variances, cpu.splat(MIN_VARIANCE), cpu.div(Lanes::ONE, variances))
    }

    /// Rotates vectors into the pivots, and updates their `weights`. Each entry of `rotations` and of `weights`
    /// stands for four vectors. Returns the range of those entries outside which nothing changes.
    #[inline(always)]
    pub(super) fn rotate(
        &mut self,
        cpu: impl Cpu,
        rotations: &mut [Rotations],
        weights: &mut [Lanes],
    ) -> Range<usize> {
        let (mut start, mut end) = (rotations.len(), 0);
        for (position, rotations) in rotations.iter_mut().enumerate() {
            rotations.changing_lanes = cpu.nonzero_in_any(rotations.entries);
            if rotations.changing_lanes != 0 {
                (start, end) = (start.min(position), position + 1);
            }
        }
        let changing = start.min(end)..end;
        let (rotations, weights) = (&mut rotations[changing.clone()], &mut weights[changing.clone()]);
        // Each pivot has to wait for the divisions of the one before. Taking all vectors in between hides that wait.
        self.rotate_into::<0>(cpu, rotations, weights);
        self.rotate_into::<1>(cpu, rotations, weights);
        self.rotate_into::<2>(cpu, rotations, weights);
        self.rotate_into::<3>(cpu, rotations, weights);
        changing
    }

    /// Rotates the vectors into pivot `K`. Prefix sums give each lane the s and g that the earlier lanes have left.
    #[inline(always)]
    fn rotate_into<const K: usize>(
        &mut self,
        cpu: impl Cpu,
        rotations: &mut [Rotations],
        weights: &mut [Lanes],
    ) {
        let covariances = &mut self.covariances[K];
        for (Rotations { entries, weighted_entries, multipliers, .. }, weights) in
            rotations.iter_mut().zip(weights)
        {
            let own = entries[K];
            if cpu.is_zero(own) {
                (weighted_entries[K], multipliers[K]) = (Lanes::ZERO, Lanes::ZERO);
                continue;
            }
            self.changed |= 1 << K;
            let weighted = cpu.mul(*weights, own);
            let added = cpu.mul(weighted, own);
            let before = cpu.accumulate(&mut covariances[K], added);
            let multiplier = cpu.where_above(before, cpu.splat(MIN_VARIANCE), cpu.div(own, before));
            let reduced = cpu.mul(*weights, cpu.div(before, cpu.add(before, added)));
            *weights = cpu.select_above(added, Lanes::ZERO, reduced, *weights);
            for l in K + 1..LANES {
                let before = cpu.accumulate(&mut covariances[l], cpu.mul(weighted, entries[l]));
                entries[l] = cpu.sub_product(entries[l], multiplier, before);
            }
            (weighted_entries[K], multipliers[K]) = (weighted, multiplier);
        }
    }
}

/// Applies the `rotations` to the first panels of the `vectors`. `covariances` has a block for each of those panels,
/// which holds g for each pivot. `blocks_of` gives the blocks of a panel that may change, and must not grow from one
/// panel to the next.
#[inline(always)]
pub(super) fn apply_rotations(
    cpu: impl Cpu,
    rotations: &[Rotations],
    vectors: &mut PanelMatrix,
    blocks_of: impl Fn(usize) -> Range<usize>,
    covariances: &mut [Block],
) {
    let mut p = 0;
    // Two panels share the loads of the factors, but need more registers than AVX2 has.
    while cpu.has_wide_registers()
        && let [first, second, _, ..] = &mut covariances[p..]
    {
        let (blocks, (upper, lower)) = (blocks_of(p), vectors.two_panels_mut(p));
        let panels = [&mut upper[blocks.clone()], &mut lower[blocks.clone()]];
        [*first, *second] = apply_to_panels(cpu, &rotations[blocks], 0..LANES, panels, [*first, *second]);
        p += 2;
    }
    for (p, covariances) in (p..).zip(&mut covariances[p..]) {
        let (rotations, panel) = (&rotations[blocks_of(p)], &mut vectors.panel_mut(p)[blocks_of(p)]);
        if cpu.has_wide_registers() {
            [*covariances] = apply_to_panels(cpu, rotations, 0..LANES, [panel], [*covariances]);
        } else {
            // Narrow registers hold the covariances of only two pivots beside the factors.
            [*covariances] = apply_to_panels(cpu, rotations, 0..2, [&mut *panel], [*covariances]);
            [*covariances] = apply_to_panels(cpu, rotations, 2..LANES, [panel], [*covariances]);
        }
    }
}

/// Applies each of the `rotations` for these `pivots` to its block in each of the `panels`, and returns the new
/// `covariances`.
#[inline(always)]
fn apply_to_panels<const N: usize>(
    cpu: impl Cpu,
    rotations: &[Rotations],
    pivots: Range<usize>,
    mut panels: [&mut [Block]; N],
    mut covariances: [Block; N],
) -> [Block; N] {
    for (b, Rotations { weighted_entries, multipliers, changing_lanes, .. }) in rotations.iter().enumerate() {
        for lane in 0..LANES {
            if changing_lanes >> lane & 1 == 0 {
                continue;
            }
            let mut vectors = [WideLanes::ZERO; N];
            for (vector, panel) in vectors.iter_mut().zip(&panels) {
                *vector = panel[b][lane];
            }
            for k in pivots.clone() {
                for (vector, covariances) in vectors.iter_mut().zip(&mut covariances) {
                    let reduced = cpu.wide_sub_scaled(*vector, multipliers[k].0[lane], covariances[k]);
                    covariances[k] =
                        cpu.wide_add_scaled(covariances[k], weighted_entries[k].0[lane], *vector);
                    *vector = reduced;
                }
            }
            for (&vector, panel) in vectors.iter().zip(&mut panels) {
                panel[b][lane] = vector;
            }
        }
    }
    covariances
}
