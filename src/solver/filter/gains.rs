//! The Kalman gain of a whole epoch, which the slip tests and the protection levels need.
//!
//! The measurement update has only the gains of its scalar updates. The epoch's gain is their product with the
//! innovations that a unit fault in each observation would cause.

use bytemuck::{cast_slice, cast_slice_mut};

use super::factors::add_block_product;
use super::{Filter, FilterWorkspace};
use crate::base::buffer::resized;
use crate::math::WhitenedResiduals;
use crate::math::simd::{Cpu, LANES, WIDE_LANES, WideLanes, vectorised};

/// The Kalman gain K of an update, with a row for each parameter and a column for each observation.
#[derive(Debug, Default)]
pub(crate) struct Gains {
    /// The columns of [K v | K], where v is the vector of residuals. Each is padded to whole SIMD vectors.
    columns: Vec<WideLanes>,
    /// The number of SIMD vectors in a column.
    panels: usize,
    parameters: usize,
    observations: usize,
}

impl Gains {
    #[inline]
    pub(crate) fn entry(&self, parameter: usize, observation: usize) -> f64 {
        cast_slice(&self.columns)[self.start_of(observation) * WIDE_LANES + parameter]
    }

    #[inline]
    pub(crate) fn column(&self, observation: usize) -> &[f64] {
        &cast_slice(&self.columns[self.start_of(observation)..])[..self.parameters]
    }

    pub(crate) fn columns(&self) -> impl Iterator<Item = &[f64]> {
        (0..self.observations).map(|i| self.column(i))
    }

    #[inline]
    fn start_of(&self, observation: usize) -> usize {
        (1 + observation) * self.panels
    }
}

impl FilterWorkspace {
    /// Returns the amount by which the last update has lowered the variance of a parameter: Σ kᵢ² s over its scalar
    /// updates. It leaves out the diffuse part of the filter.
    #[inline]
    pub(crate) fn variance_reduction(&self, parameter: usize) -> f64 {
        let blocks = self.updates.gains.panel(parameter / WIDE_LANES).iter().zip(&self.updates.variances);
        let updates = blocks.flat_map(|(gains, variances)| gains.iter().zip(variances.0));
        updates.map(|(gain, variance)| gain.0[parameter % WIDE_LANES].powi(2) * variance).sum()
    }
}

impl Filter {
    /// Computes the gain K of the update that gave `whitened`. Each column is the effect on the estimate of a
    /// unit fault in one observation. It must be called before [`finish_epoch`](Self::finish_epoch), with the same
    /// `scratch` as the update.
    pub(crate) fn gains(&self, whitened: &WhitenedResiduals, scratch: &FilterWorkspace, gains: &mut Gains) {
        let (scalar_gains, right_sides) = (&scratch.updates.gains, &scratch.updates.right_sides[..]);
        let (panels, width) = (self.len().div_ceil(WIDE_LANES), whitened.width());
        (gains.panels, gains.parameters, gains.observations) = (panels, self.len(), whitened.len());
        let columns = resized(&mut gains.columns, width * LANES * panels);
        vectorised!(|cpu| for p in 0..panels {
            for w in 0..width {
                let mut sums = [WideLanes::ZERO; LANES];
                for (batch, block) in scalar_gains.panel(p).iter().enumerate() {
                    let factors = &right_sides[batch * width + w];
                    if cpu.nonzero_in_any(*factors) != 0 {
                        sums = add_block_product(
                            cpu,
                            sums,
                            block,
                            #[inline(always)]
                            |l, j| factors[l].0[j],
                        );
                    }
                }
                for (j, sum) in sums.into_iter().enumerate() {
                    columns[(w * LANES + j) * panels + p] = sum;
                }
            }
        });
        if self.has_diffuse_part() {
            for i in 0..whitened.len() {
                self.diffuse.add_gain(i, cast_slice_mut(&mut columns[(1 + i) * panels..]));
            }
        }
    }
}
