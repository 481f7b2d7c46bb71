//! Bierman's measurement update of the UD factors, P ← P − P h hᵀ P / s, for four scalar observations in one pass
//! over U.
//!
//! The observations are the pivots of the [rotations](super::rotations), and the columns of U are the vectors, from
//! the first to the last. Their weights are D, and their entries in the row of an observation are hᵀU. An observation
//! begins with s = σ² and g = 0. At the end, s = σ² + hᵀP h is its innovation variance, and g = P h.

use super::panels::{PanelMatrix, row_of};
use super::rotations::{Pivots, apply_rotations};
use super::{UdFactors, UdWorkspace};
use crate::base::buffer::scratch;
use crate::base::sparse::Term;
use crate::math::simd::{Cpu, LANES, Lanes, WIDE_LANES, WideLanes};

/// The factors of S = L diag(s) Lᵀ for a batch of four observations, where S is the covariance matrix of their
/// residuals after all earlier batches.
pub(in crate::solver::filter) struct BatchInnovations {
    /// The innovation variances s.
    pub variances: Lanes,
    /// The columns of L, with zeros on and above the diagonal.
    pub factors: [Lanes; LANES],
}

impl UdFactors {
    /// Processes a batch of four independent scalar observations in order. `rows` are their Jacobian rows h, and
    /// `variances` their variances σ². A batch is padded with empty rows and positive variances.
    ///
    /// The gain P h / s of each observation is written to block `batch` of `gains`.
    #[inline(always)]
    pub(in crate::solver::filter) fn observe(
        &mut self,
        cpu: impl Cpu,
        rows: [&[Term]; LANES],
        variances: Lanes,
        (gains, batch): (&mut PanelMatrix, usize),
        workspace: &mut UdWorkspace,
    ) -> BatchInnovations {
        let Self { u, d, .. } = self;
        let workspace = &mut workspace.rotations;
        let rotations = scratch(&mut workspace.rotations, d.len());
        for rotations in &mut *rotations {
            rotations.entries = [Lanes::ZERO; LANES];
        }
        for (k, h) in rows.into_iter().enumerate() {
            for &(i, coefficient) in h {
                // To the left of its diagonal U is zero.
                for (rotations, block) in
                    rotations[i / LANES..].iter_mut().zip(&u.panel(i / WIDE_LANES)[i / LANES..])
                {
                    rotations.entries[k] =
                        cpu.add_scaled(rotations.entries[k], coefficient, row_of(block, i));
                }
            }
        }
        let mut pivots = Pivots::new(cpu, variances.0);
        let changing = pivots.rotate(cpu, rotations, d);

        let inverses = pivots.inverse_variances(cpu).0;
        let covariances = scratch(&mut workspace.covariances, u.panels());
        for block in &mut *covariances {
            *block = [WideLanes::ZERO; LANES];
        }
        let from_diagonal = |p: usize| (2 * p).clamp(changing.start, changing.end)..changing.end;
        apply_rotations(cpu, rotations, u, from_diagonal, covariances);
        for (p, covariances) in covariances.iter().enumerate() {
            let gains = gains.block_mut(p, batch);
            for k in 0..LANES {
                gains[k] = cpu.wide_scale(inverses[k], covariances[k]);
            }
        }
        let mut factors = [Lanes::ZERO; LANES];
        for k in 0..LANES {
            for l in k + 1..LANES {
                factors[k].0[l] = pivots.covariance(k, l) * inverses[k];
            }
        }
        BatchInnovations { variances: pivots.variances(), factors }
    }
}
