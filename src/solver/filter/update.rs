//! The measurement update, and what it hands to the tests.
//!
//! Independent observations are taken in turn. With the gain kₗ of each, S = L diag(s) Lᵀ falls out, where
//! Lₖₗ = hₖᵀkₗ. Its inverse turns the right side [residual | a unit fault in each observation] into innovations.

use bytemuck::{cast_slice, cast_slice_mut};

use super::factors::BATCH;
use super::{Filter, FilterWorkspace, ObservationNoise};
use crate::base::buffer::resized;
use crate::base::sparse::{SparseRows, dot};
use crate::math::WhitenedResiduals;
use crate::math::simd::{Cpu, LANES, Lanes, all_finite, vectorised};
use crate::model::Equations;

/// In an epoch that determines something new, a redundancy number below this is rounding.
const UNCHECKED: f64 = 1e-20;

/// The independent observations of the last update.
#[derive(Debug, Default)]
pub(super) struct Sequence {
    /// The observation with which each ends.
    lasts: Vec<usize>,
    /// Their rows h, unless those are the observations' own.
    combined: SparseRows<()>,
    variances: Vec<f64>,
    /// Panel by panel, for each.
    gains: Vec<Lanes>,
    /// The right sides, each as wide as a row of [`WhitenedResiduals`].
    sides: Vec<Lanes>,
}

impl Filter {
    /// It leaves the estimate of ε in `shift`, which the caller must add to its state. Returns false if
    /// the numbers overflowed.
    #[inline]
    pub(crate) fn update(
        &mut self,
        equations: &Equations,
        noise: &ObservationNoise,
        shift: &mut Vec<f64>,
        whitened: &mut WhitenedResiduals,
        scratch: &mut FilterWorkspace,
    ) -> bool {
        vectorised!(|cpu| self.update_on(cpu, (equations, noise), shift, whitened, scratch))
    }

    #[inline(always)]
    fn update_on(
        &mut self,
        cpu: impl Cpu,
        (equations, noise): (&Equations, &ObservationNoise),
        shift: &mut Vec<f64>,
        whitened: &mut WhitenedResiduals,
        FilterWorkspace { sequence, work }: &mut FilterWorkspace,
    ) -> bool {
        let (m, panels, is_starting) = (equations.len(), self.factors.panels(), self.is_starting());
        whitened.reset(m);
        self.diffuse.begin_update(1 + m);
        sequence.begin(cpu, equations, noise, whitened);
        let Sequence { lasts, combined, variances, gains, sides } = sequence;
        let (lasts, variances, sides) = (&lasts[..], &mut variances[..lasts.len()], &mut sides[..]);
        let (width, is_diagonal) = (whitened.width(), noise.is_diagonal());
        let row = |k: usize| if is_diagonal { equations.get(lasts[k]).1 } else { combined.get(k).1 };

        let room = lasts.len().next_multiple_of(BATCH) * panels;
        let (gains, estimate) = resized(gains, room + panels).split_at_mut(room);
        self.factors.observe(cpu, row, variances, gains, work);
        for (k, &j) in lasts.iter().enumerate() {
            let ((done, side), h) = (sides.split_at_mut(k * width), row(k));
            // Before all of them, the residual's variance was Sₖₖ = sₖ + Σ Lₖₗ² sₗ.
            let (side, mut variance) = (&mut side[..width], variances[k]);
            for l in 0..k {
                let share = dot(h, cast_slice(&gains[l * panels..]));
                if share != 0.0 {
                    cpu.add_row(side, -share, &done[l * width..][..(1 + lasts[l]) / LANES + 1]);
                    variance += share * share * variances[l];
                }
            }
            let (gain, innovation, sd) = (&gains[k * panels..][..panels], side[0].0[0], variances[k].sqrt());
            for (sum, &gain) in estimate.iter_mut().zip(gain) {
                *sum = cpu.add_scaled(if k == 0 { Lanes::ZERO } else { *sum }, innovation, gain);
            }
            let next = whitened.next_row();
            for (entry, &innovation) in next.iter_mut().zip(&*side) {
                *entry = cpu.div(innovation, cpu.splat(sd));
            }
            if is_starting && self.diffuse.observe(h, cast_slice(gain), sd, &mut cast_slice_mut(next)[..=m]) {
                whitened.non_redundant.push(j);
            } else {
                whitened.push(cpu);
            }
            if is_diagonal && !is_starting {
                whitened.set_variance(j, variance);
            }
        }
        if !whitened.non_redundant.is_empty() {
            whitened.drop_information(UNCHECKED);
        }
        if lasts.is_empty() {
            estimate.fill(Lanes::ZERO);
        }
        resized(shift, self.len()).copy_from_slice(&cast_slice(estimate)[..self.len()]);
        whitened.statistic.is_finite() && self.factors.is_finite(cpu) && all_finite(cpu, estimate)
    }

    /// The gain K of the update that gave `whitened`, column by column: the effect on the estimate of
    /// a unit fault in each observation. To be called before [`settle`](Self::settle).
    pub(crate) fn gains(&self, whitened: &WhitenedResiduals, scratch: &FilterWorkspace, gains: &mut Gains) {
        let (panels, Sequence { lasts, sides, gains: own, .. }) = (self.factors.panels(), &scratch.sequence);
        (gains.parameters, gains.observations) = (self.len(), whitened.len());
        let columns = resized(&mut gains.columns, whitened.len() * panels);
        columns.fill(Lanes::ZERO);
        vectorised!(|cpu| for (k, &last) in lasts.iter().enumerate() {
            let shares: &[f64] = &cast_slice(&sides[k * whitened.width()..])[1..=1 + last];
            for (i, &share) in shares.iter().enumerate() {
                if share != 0.0 {
                    cpu.add_row(&mut columns[i * panels..][..panels], share, &own[k * panels..]);
                }
            }
        });
        for i in (0..whitened.len()).take_while(|_| self.is_starting()) {
            self.diffuse.add_gain(i, cast_slice_mut(&mut columns[i * panels..]));
        }
    }
}

impl Sequence {
    #[inline(always)]
    fn begin(
        &mut self,
        cpu: impl Cpu,
        equations: &Equations,
        noise: &ObservationNoise,
        whitened: &mut WhitenedResiduals,
    ) {
        let (Self { lasts, combined, variances, sides, .. }, width) = (self, whitened.width());
        let (variances, sides) =
            (resized(variances, equations.len()), resized(sides, equations.len() * width));
        sides.fill(Lanes::ZERO);
        lasts.clear();
        combined.clear();
        for (j, variance) in noise.independent() {
            let (own, gradient) = equations.get(j);
            let (side, mut residual, weight) =
                (&mut sides[lasts.len() * width..], own.residual, variance.recip());
            side[(1 + j) / LANES] = Lanes::unit(1 + j);
            whitened.add_weight(j, weight);
            if !noise.is_diagonal() {
                combined.push((), gradient);
                for (i, factor) in noise.mates(j) {
                    let (observation, gradient) = equations.get(i);
                    combined.extend_last(gradient.iter().map(|&(parameter, h)| (parameter, factor * h)));
                    side[(1 + i) / LANES].0[(1 + i) % LANES] = factor;
                    residual += factor * observation.residual;
                    whitened.add_weight(i, factor * factor * weight);
                }
            }
            side[0] = cpu.add_scaled(side[0], residual, Lanes::unit(0));
            variances[lasts.len()] = variance;
            lasts.push(j);
        }
    }
}

/// The gain K of an update.
#[derive(Debug, Default)]
pub(crate) struct Gains {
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
