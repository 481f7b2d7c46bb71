//! The recursive solver: an error-state Kalman filter in UD form, with an exact diffuse start.
//!
//! The caller keeps the nominal state. For each epoch it passes the linearised dynamics to [`Filter::predict`]
//! and the linearised observations to [`Filter::update`], and adds the resulting correction to its state.
//!
//! The filter represents the error of that state as ε + A δ. The part ε has the covariance U D Uᵀ (`factors`).
//! The quantities δ began without a prior, and what the data say about them is held in square-root information
//! form (`diffuse`, `triangle`). Once that information is well conditioned it is transferred to U D Uᵀ. From
//! then on δ is empty and costs nothing.

mod diffuse;
mod factors;
mod gains;
mod noise;
mod nuisance;
mod parts;
mod smoother;
mod triangle;
mod update;
mod usable;

use crate::base::sparse::{Term, dot};
use crate::math::simd::Lanes;
use crate::model::{Equation, Motion};
use diffuse::DiffuseState;
use factors::UdFactors;
pub(crate) use gains::Gains;
pub(crate) use noise::{ObservationNoise, widen_blocks};
pub(crate) use parts::{DiffuseParts, FilterParts};
pub(crate) use smoother::{BackwardPass, Smoother, smooth};

/// Scratch buffers for the filter, which are reused so that a steady epoch does not allocate.
#[derive(Debug, Default)]
pub(crate) struct FilterWorkspace {
    kernels: factors::UdWorkspace,
    updates: update::ScalarUpdates,
}

/// The uncertainty of the state, and any part of the estimate that has not been moved into the state yet.
#[derive(Debug, Default)]
pub(crate) struct Filter {
    factors: UdFactors,
    diffuse: DiffuseState,
}

impl Filter {
    /// Creates a filter from each parameter's prior standard deviation. A parameter with `None` starts diffuse.
    pub(crate) fn new(priors: &[Option<f64>]) -> Self {
        let n = priors.len();
        let unknown = (0..n).filter(|&i| priors[i].is_none()).map(|i| diffuse::unit_vector(n, i));
        Self {
            factors: UdFactors::diagonal(&Vec::from_iter(
                priors.iter().map(|sd| sd.map_or(0.0, |sd| sd * sd)),
            )),
            diffuse: DiffuseState::new(unknown.collect()),
        }
    }

    /// Makes this filter equal to `other`, reusing its allocations.
    #[inline]
    pub(crate) fn copy_from(&mut self, other: &Self) {
        self.factors.copy_from(&other.factors);
        self.diffuse.copy_from(&other.diffuse);
    }

    /// Exchanges two filters. It is cheaper than `mem::swap`, because it skips diffuse parts that are empty.
    #[inline]
    pub(crate) fn swap(&mut self, other: &mut Self) {
        std::mem::swap(&mut self.factors, &mut other.factors);
        if self.has_diffuse_part() || other.has_diffuse_part() {
            std::mem::swap(&mut self.diffuse, &mut other.diffuse);
        }
    }

    /// Returns the number of parameters.
    pub(crate) fn len(&self) -> usize {
        self.factors.len()
    }

    /// Adds a parameter with zero variance, and returns its index. [`reset_covariance`](Self::reset_covariance) makes it diffuse.
    pub(crate) fn grow(&mut self) -> usize {
        self.factors.grow();
        self.diffuse.grow();
        self.len() - 1
    }

    /// Performs the time update. Returns false if `motion` does not [fit](Motion::fits) or the numbers overflowed.
    /// The filter is then of no further use.
    #[inline]
    pub(crate) fn predict(&mut self, motion: &Motion, scratch: &mut FilterWorkspace) -> bool {
        let is_usable = self.factors.advance(motion, &mut scratch.kernels);
        if is_usable && self.has_diffuse_part() {
            self.diffuse.predict(motion, self.len());
        }
        is_usable
    }

    /// Returns whether the filter has a diffuse part, which is held in information form.
    pub(crate) fn has_diffuse_part(&self) -> bool {
        !self.diffuse.is_empty()
    }

    /// Adds A δ̂ to `sum`. This is the pending correction: the part of the estimate that the caller's state
    /// does not hold yet.
    ///
    /// Along undetermined directions any value fits the data. With `minimum_norm` the smallest is chosen, which
    /// suits a linearisation point. Without it, the choice does not depend on units.
    pub(crate) fn add_pending(&self, minimum_norm: bool, sum: &mut [f64]) {
        self.diffuse.add_estimate(minimum_norm, sum);
    }

    /// Returns the correction that [`add_pending`](Self::add_pending) adds, or `None` if there is no diffuse
    /// part.
    #[inline]
    pub(crate) fn pending(&self, minimum_norm: bool) -> Option<Vec<f64>> {
        self.has_diffuse_part().then(|| {
            let mut pending = vec![0.0; self.len()];
            self.add_pending(minimum_norm, &mut pending);
            pending
        })
    }

    /// Returns a function that gives an observation's residual against the whole estimate, with its standard
    /// deviation √(hᵀPh + σ²). The function returns `None` if the estimate does not determine the observation.
    pub(crate) fn residuals(&self) -> impl Fn(&Equation, &[Term]) -> Option<(f64, f64)> {
        let pending = self.pending(false);
        move |observation, gradient| {
            let sd = (self.variance(gradient)? + observation.sd * observation.sd).sqrt();
            Some((observation.residual - pending.as_ref().map_or(0.0, |pending| dot(gradient, pending)), sd))
        }
    }

    /// Ends an epoch, and adds to `shift` the part of the pending correction that the caller must now apply to
    /// its state.
    ///
    /// With `recenter` that is all of it, as a nonlinear model needs for its next linearisation. Otherwise the
    /// correction usually stays pending, which keeps more digits while the first estimates are far off.
    #[inline]
    pub(crate) fn finish_epoch(&mut self, recenter: bool, minimum_norm: bool, shift: &mut [f64]) {
        if self.has_diffuse_part() {
            self.finish_diffuse_epoch(recenter, minimum_norm, shift);
        }
    }

    fn finish_diffuse_epoch(&mut self, recenter: bool, minimum_norm: bool, shift: &mut [f64]) {
        let is_ready = self.diffuse.is_ready_to_transfer();
        if is_ready || recenter || self.diffuse.is_recentering_due() {
            self.diffuse.add_estimate(minimum_norm, shift);
            self.diffuse.recenter();
        }
        if is_ready {
            self.diffuse.transfer_to(&mut self.factors, Vec::new());
        }
    }

    /// Resets the covariance of `parameters`: each jumps by an unknown amount. The pending correction is added
    /// to `shift`, and the caller must apply it to its state.
    ///
    /// `jump_size_states` are paired with the last entries of `parameters`. Each jumps by the same amount as
    /// its partner, and so estimates the size of that jump.
    pub(crate) fn reset_covariance(
        &mut self,
        parameters: &[usize],
        jump_size_states: &[usize],
        shift: &mut [f64],
    ) {
        let mut directions: Vec<_> =
            parameters.iter().map(|&i| diffuse::unit_vector(self.len(), i)).collect();
        for (direction, &i) in directions.iter_mut().rev().zip(jump_size_states.iter().rev()) {
            direction[i] = 1.0;
        }
        self.diffuse.add_estimate(true, shift);
        self.diffuse.transfer_to(&mut self.factors, directions);
    }

    /// Returns the variance of hᵀx, or `None` if the data do not determine it.
    pub(crate) fn variance(&self, h: &[Term]) -> Option<f64> {
        let known = self.factors.variance(h);
        if self.diffuse.is_empty() {
            return Some(known);
        }
        Some(known + self.diffuse.covariance_root(h)?.iter().map(|y| y * y).sum::<f64>())
    }

    /// Returns the standard deviation of a parameter, or `None` if the data do not determine it.
    pub(crate) fn sd(&self, parameter: usize) -> Option<f64> {
        self.variance(&[(parameter, 1.0)]).map(f64::sqrt)
    }

    /// Computes the standard deviations of all parameters in `buffer`, or returns `None` if there is a diffuse
    /// part. The result is padded to a whole number of SIMD lanes.
    #[inline]
    pub(crate) fn sds<'a>(&self, buffer: &'a mut Vec<Lanes>) -> Option<&'a [f64]> {
        (!self.has_diffuse_part()).then(|| {
            self.factors.sds(buffer);
            bytemuck::cast_slice(buffer)
        })
    }

    /// Returns the covariance of aᵀx and bᵀx, if both are determined.
    pub(crate) fn covariance(&self, a: &[Term], b: &[Term]) -> Option<f64> {
        let (root_a, root_b) = (self.diffuse.covariance_root(a)?, self.diffuse.covariance_root(b)?);
        Some(self.factors.covariance(a, b) + root_a.iter().zip(root_b).map(|(a, b)| a * b).sum::<f64>())
    }

    /// Returns whether the data determine this parameter.
    pub(crate) fn determines(&self, parameter: usize) -> bool {
        self.diffuse.is_empty() || self.diffuse.covariance_root(&[(parameter, 1.0)]).is_some()
    }

    /// Returns whether the data determine every parameter.
    #[inline]
    pub(crate) fn is_determined(&self) -> bool {
        self.diffuse.is_empty() || (0..self.len()).all(|i| self.determines(i))
    }
}
