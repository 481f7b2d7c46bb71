//! The measurement update of the filter, which also gives the whitened innovations that the statistical tests
//! use.
//!
//! The observations are first decorrelated (see [`ObservationNoise`]), and then processed one at a time as
//! scalar updates. With the gain kₗ and the innovation variance sₗ of each, the innovation covariance factors
//! as S = L diag(s) Lᵀ, where Lₖₗ = hₖᵀkₗ. Forward substitution with L then turns the right sides [residual | a
//! unit fault in each observation] into independent innovations, so S is never formed or inverted.

use bytemuck::{cast_slice, cast_slice_mut};

use super::factors::BATCH_SIZE;
use super::{Filter, FilterWorkspace, ObservationNoise};
use crate::base::buffer::resized;
use crate::base::sparse::{SparseRows, dot};
use crate::math::WhitenedResiduals;
use crate::math::simd::{Cpu, LANES, Lanes, all_finite, vectorised};
use crate::model::Equations;

/// In an epoch that determines a new direction, a redundancy number below this value is rounding error, and is
/// taken for zero. The value is a judgement.
const MIN_REDUNDANCY_NUMBER: f64 = 1e-20;

/// The decorrelated observations of the last update, each of which was one scalar update.
#[derive(Debug, Default)]
pub(super) struct ScalarUpdates {
    /// For each scalar update, the index of the last original observation that enters it.
    last_observations: Vec<usize>,
    /// The Jacobian row h of each scalar update. It is empty if R is diagonal, when the original rows are used.
    combined_rows: SparseRows<()>,
    /// The variance of each scalar update: σ² before the update, and the innovation variance s after it.
    variances: Vec<f64>,
    /// The gain vector of each scalar update, one after another, each with one entry for each panel of U.
    gains: Vec<Lanes>,
    /// The right sides of each scalar update, each as wide as a row of [`WhitenedResiduals`].
    right_sides: Vec<Lanes>,
}

impl Filter {
    /// Performs the measurement update. `noise` must have been factored for these `equations`.
    ///
    /// The method writes the estimate of ε to `shift`, which the caller must add to its state, and the whitened
    /// innovations to `whitened`. Returns false if the numbers overflowed.
    #[inline]
    pub(crate) fn update(
        &mut self,
        equations: &Equations,
        noise: &ObservationNoise,
        shift: &mut Vec<f64>,
        whitened: &mut WhitenedResiduals,
        scratch: &mut FilterWorkspace,
    ) -> bool {
        vectorised!(|cpu| self.update_on(cpu, equations, noise, shift, whitened, scratch))
    }

    /// Performs [`update`](Self::update) with the instruction set of `cpu`.
    #[inline(always)]
    fn update_on(
        &mut self,
        cpu: impl Cpu,
        equations: &Equations,
        noise: &ObservationNoise,
        shift: &mut Vec<f64>,
        whitened: &mut WhitenedResiduals,
        FilterWorkspace { updates, kernels }: &mut FilterWorkspace,
    ) -> bool {
        let (m, panels, has_diffuse_part) = (equations.len(), self.factors.panels(), self.has_diffuse_part());
        whitened.reset(m);
        self.diffuse.begin_update(1 + m);
        updates.begin(cpu, equations, noise, whitened);
        let ScalarUpdates { last_observations, combined_rows, variances, gains, right_sides } = updates;
        let (last_observations, variances, right_sides) =
            (&last_observations[..], &mut variances[..last_observations.len()], &mut right_sides[..]);
        let (width, is_diagonal) = (whitened.width(), noise.is_diagonal());
        let row = |k: usize| {
            if is_diagonal { equations.get(last_observations[k]).1 } else { combined_rows.get(k).1 }
        };

        let gain_lanes = last_observations.len().next_multiple_of(BATCH_SIZE) * panels;
        let (gains, estimate) = resized(gains, gain_lanes + panels).split_at_mut(gain_lanes);
        self.factors.observe(cpu, row, variances, gains, kernels);
        for (k, &j) in last_observations.iter().enumerate() {
            let ((earlier, right_side), h) = (right_sides.split_at_mut(k * width), row(k));
            // Against the prediction, before any scalar update, the residual has the variance Sₖₖ = sₖ + Σ Lₖₗ² sₗ.
            let (right_side, mut variance) = (&mut right_side[..width], variances[k]);
            for l in 0..k {
                let factor = dot(h, cast_slice(&gains[l * panels..]));
                if factor != 0.0 {
                    cpu.add_row(
                        right_side,
                        -factor,
                        &earlier[l * width..][..(1 + last_observations[l]) / LANES + 1],
                    );
                    variance += factor * factor * variances[l];
                }
            }
            let (gain, innovation, sd) =
                (&gains[k * panels..][..panels], right_side[0].0[0], variances[k].sqrt());
            for (sum, &gain) in estimate.iter_mut().zip(gain) {
                *sum = cpu.add_scaled(if k == 0 { Lanes::ZERO } else { *sum }, innovation, gain);
            }
            let next = whitened.next_row();
            for (entry, &innovation) in next.iter_mut().zip(&*right_side) {
                *entry = cpu.div(innovation, cpu.splat(sd));
            }
            if has_diffuse_part
                && self.diffuse.observe(h, cast_slice(gain), sd, &mut cast_slice_mut(next)[..=m])
            {
                whitened.non_redundant.push(j);
            } else {
                whitened.push(cpu);
            }
            if is_diagonal && !has_diffuse_part {
                whitened.set_variance(j, variance);
            }
        }
        if !whitened.non_redundant.is_empty() {
            whitened.clear_negligible_information(MIN_REDUNDANCY_NUMBER);
        }
        if last_observations.is_empty() {
            estimate.fill(Lanes::ZERO);
        }
        resized(shift, self.len()).copy_from_slice(&cast_slice(estimate)[..self.len()]);
        whitened.statistic.is_finite() && self.factors.is_finite(cpu) && all_finite(cpu, estimate)
    }

    /// Computes the gain K of the update that gave `whitened`. Each column is the effect on the estimate of a
    /// unit fault in one observation. It must be called before [`finish_epoch`](Self::finish_epoch), with the same
    /// `scratch` as the update.
    pub(crate) fn gains(&self, whitened: &WhitenedResiduals, scratch: &FilterWorkspace, gains: &mut Gains) {
        let (panels, ScalarUpdates { last_observations, right_sides, gains: scalar_gains, .. }) =
            (self.factors.panels(), &scratch.updates);
        gains.parameters = self.len();
        gains.observations = whitened.len();
        let columns = resized(&mut gains.columns, whitened.len() * panels);
        columns.fill(Lanes::ZERO);
        vectorised!(|cpu| for (k, &last) in last_observations.iter().enumerate() {
            let factors: &[f64] = &cast_slice(&right_sides[k * whitened.width()..])[1..=1 + last];
            for (i, &factor) in factors.iter().enumerate() {
                if factor != 0.0 {
                    cpu.add_row(&mut columns[i * panels..][..panels], factor, &scalar_gains[k * panels..]);
                }
            }
        });
        if self.has_diffuse_part() {
            for i in 0..whitened.len() {
                self.diffuse.add_gain(i, cast_slice_mut(&mut columns[i * panels..]));
            }
        }
    }
}

impl ScalarUpdates {
    /// Forms the decorrelated rows, variances and right sides, and adds the diagonal of R⁻¹ to `whitened`.
    #[inline(always)]
    fn begin(
        &mut self,
        cpu: impl Cpu,
        equations: &Equations,
        noise: &ObservationNoise,
        whitened: &mut WhitenedResiduals,
    ) {
        let (Self { last_observations, combined_rows, variances, right_sides, .. }, width) =
            (self, whitened.width());
        let (variances, right_sides) =
            (resized(variances, equations.len()), resized(right_sides, equations.len() * width));
        right_sides.fill(Lanes::ZERO);
        last_observations.clear();
        combined_rows.clear();
        for (j, variance) in noise.independent() {
            let (equation, gradient) = equations.get(j);
            let (right_side, mut residual, weight) =
                (&mut right_sides[last_observations.len() * width..], equation.residual, variance.recip());
            right_side[(1 + j) / LANES] = Lanes::unit(1 + j);
            whitened.add_weight(j, weight);
            if !noise.is_diagonal() {
                combined_rows.push((), gradient);
                for (i, factor) in noise.earlier_terms(j) {
                    let (observation, gradient) = equations.get(i);
                    combined_rows.extend_last(gradient.iter().map(|&(parameter, h)| (parameter, factor * h)));
                    right_side[(1 + i) / LANES].0[(1 + i) % LANES] = factor;
                    residual += factor * observation.residual;
                    whitened.add_weight(i, factor * factor * weight);
                }
            }
            right_side[0] = cpu.add_scaled(right_side[0], residual, Lanes::unit(0));
            variances[last_observations.len()] = variance;
            last_observations.push(j);
        }
    }
}

/// The Kalman gain K of an update, with a row for each parameter and a column for each observation.
#[derive(Debug, Default)]
pub(crate) struct Gains {
    /// The columns of K, each padded to a whole number of SIMD lanes.
    columns: Vec<Lanes>,
    parameters: usize,
    observations: usize,
}

impl Gains {
    #[inline]
    pub(crate) fn entry(&self, parameter: usize, observation: usize) -> f64 {
        self.columns[observation * self.parameters.div_ceil(LANES) + parameter / LANES].0[parameter % LANES]
    }

    #[inline]
    pub(crate) fn column(&self, observation: usize) -> &[f64] {
        &cast_slice(&self.columns[observation * self.parameters.div_ceil(LANES)..])[..self.parameters]
    }

    pub(crate) fn columns(&self) -> impl Iterator<Item = &[f64]> {
        (0..self.observations).map(|i| self.column(i))
    }
}
