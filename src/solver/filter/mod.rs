//! The recursive solver. It estimates the error of a state that its caller keeps.
//!
//! That error is ε + A δ. The part ε has the covariance U D Uᵀ. The quantities δ began with no
//! prior, and what the data say of them is held as a square-root information triangle. Once that is
//! well conditioned it is added to U D Uᵀ, and from then on δ is empty and costs nothing.

mod diffuse;
mod factors;
mod locals;
mod noise;
mod smoother;
mod triangle;
mod update;
mod usable;

use crate::base::sparse::{Term, dot};
use crate::math::simd::Lanes;
use crate::model::{Equation, Motion};
use crate::persist::codec::stored;
use diffuse::Diffuse;
use factors::Factors;
pub(crate) use noise::{ObservationNoise, widen_blocks};
pub(crate) use smoother::smooth;
pub(crate) use update::Gains;

/// Room for the filter's work, so that a steady epoch allocates nothing.
#[derive(Debug, Default)]
pub(crate) struct FilterWorkspace {
    work: factors::Work,
    sequence: update::Sequence,
}

#[derive(Debug, Default)]
pub(crate) struct Filter {
    factors: Factors,
    diffuse: Diffuse,
}
stored!(Filter { factors, diffuse });

impl Filter {
    /// Starts from each parameter's prior sd, if it has one.
    pub(crate) fn new(priors: &[Option<f64>]) -> Self {
        let n = priors.len();
        let unknown = (0..n).filter(|&i| priors[i].is_none()).map(|i| diffuse::unit(n, i));
        Self {
            factors: Factors::diagonal(&Vec::from_iter(priors.iter().map(|sd| sd.map_or(0.0, |sd| sd * sd)))),
            diffuse: Diffuse::new(unknown.collect()),
        }
    }

    pub(crate) fn copy_from(&mut self, other: &Self) {
        self.factors.copy_from(&other.factors);
        self.diffuse.copy_from(&other.diffuse);
    }

    /// As `mem::swap`, which would also move what is mostly empty.
    #[inline]
    pub(crate) fn swap(&mut self, other: &mut Self) {
        std::mem::swap(&mut self.factors, &mut other.factors);
        if self.is_starting() || other.is_starting() {
            std::mem::swap(&mut self.diffuse, &mut other.diffuse);
        }
    }

    /// The number of parameters.
    pub(crate) fn len(&self) -> usize {
        self.factors.len()
    }

    /// Adds a parameter that is exactly zero until it is released, and returns its index.
    pub(crate) fn grow(&mut self) -> usize {
        self.factors.grow();
        self.diffuse.grow();
        self.len() - 1
    }

    /// The time update. Returns false if the numbers overflowed.
    pub(crate) fn predict(&mut self, motion: &Motion, scratch: &mut FilterWorkspace) -> bool {
        if self.is_starting() {
            self.diffuse.predict(motion, self.len());
        }
        self.factors.advance(motion, &mut scratch.work)
    }

    /// Whether some part of the state is still held in information form.
    pub(crate) fn is_starting(&self) -> bool {
        !self.diffuse.is_empty()
    }

    /// Adds A δ̂ to `sum`: the part of the estimate that the caller's state does not hold yet.
    ///
    /// Along undetermined directions any value fits. `shortest` picks the smallest, which suits a
    /// linearisation point; without it, the choice does not depend on units.
    pub(crate) fn add_pending(&self, shortest: bool, sum: &mut [f64]) {
        self.diffuse.add_estimate(shortest, sum);
    }

    /// That part alone, while there is one.
    pub(crate) fn pending(&self, shortest: bool) -> Option<Vec<f64>> {
        self.is_starting().then(|| {
            let mut pending = vec![0.0; self.len()];
            self.add_pending(shortest, &mut pending);
            pending
        })
    }

    /// Gives an observation's residual against the whole estimate, and its sd √(hᵀPh + σ²), if the
    /// estimate determines it.
    pub(crate) fn residuals(&self) -> impl Fn(&Equation, &[Term]) -> Option<(f64, f64)> {
        let pending = self.pending(false);
        move |observation, gradient| {
            let sd = (self.variance(gradient)? + observation.sd * observation.sd).sqrt();
            Some((observation.residual - pending.as_ref().map_or(0.0, |pending| dot(gradient, pending)), sd))
        }
    }

    /// Ends an epoch, and adds to `shift` what the caller must now move into its state.
    ///
    /// With `recentre`, that is the whole estimate, as the next linearisation needs. Otherwise more
    /// digits are kept, as the first, wild estimates stay in the triangle.
    pub(crate) fn settle(&mut self, recentre: bool, shortest: bool, shift: &mut [f64]) {
        if self.diffuse.is_empty() {
            return;
        }
        let settled = self.diffuse.is_settled();
        if settled || recentre || self.diffuse.is_mature() {
            self.diffuse.add_estimate(shortest, shift);
            self.diffuse.recentre();
        }
        if settled {
            self.diffuse.hand_over(&mut self.factors, Vec::new());
        }
    }

    /// Forgets all that is known of some parameters. Adds to `shift` like [`settle`](Self::settle).
    ///
    /// The last of them may have `gauges`: parameters that jump with them, and so hold the jump's size.
    pub(crate) fn release(&mut self, parameters: &[usize], gauges: &[usize], shift: &mut [f64]) {
        let mut directions: Vec<_> = parameters.iter().map(|&i| diffuse::unit(self.len(), i)).collect();
        directions.iter_mut().rev().zip(gauges.iter().rev()).for_each(|(direction, &i)| direction[i] = 1.0);
        self.diffuse.add_estimate(true, shift);
        self.diffuse.hand_over(&mut self.factors, directions);
    }

    /// The variance of hᵀx, or `None` if the data do not determine it.
    pub(crate) fn variance(&self, h: &[Term]) -> Option<f64> {
        let known = self.factors.variance(h);
        if self.diffuse.is_empty() {
            return Some(known);
        }
        Some(known + self.diffuse.root(h)?.iter().map(|y| y * y).sum::<f64>())
    }

    pub(crate) fn sd(&self, parameter: usize) -> Option<f64> {
        self.variance(&[(parameter, 1.0)]).map(f64::sqrt)
    }

    /// The sd of every parameter at once, in `room`, unless some part of the state is still starting.
    #[inline]
    pub(crate) fn sds<'a>(&self, room: &'a mut Vec<Lanes>) -> Option<&'a [f64]> {
        (!self.is_starting()).then(|| {
            self.factors.sds(room);
            bytemuck::cast_slice(room)
        })
    }

    /// The covariance of aᵀx and bᵀx, if both are determined.
    pub(crate) fn covariance(&self, a: &[Term], b: &[Term]) -> Option<f64> {
        let (root_a, root_b) = (self.diffuse.root(a)?, self.diffuse.root(b)?);
        Some(self.factors.covariance(a, b) + root_a.iter().zip(root_b).map(|(a, b)| a * b).sum::<f64>())
    }

    pub(crate) fn determines(&self, parameter: usize) -> bool {
        self.diffuse.is_empty() || self.diffuse.root(&[(parameter, 1.0)]).is_some()
    }

    /// Whether the data determine every parameter.
    pub(crate) fn is_determined(&self) -> bool {
        self.diffuse.is_empty() || (0..self.len()).all(|i| self.determines(i))
    }
}
