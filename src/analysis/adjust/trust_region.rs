//! Steps within a trust region, which shrinks when the cost does not fall as the linear equations promise.

use super::exact_constraints::ExactConstraints;
use super::gauss_newton::{AdjustmentRun, LinearSolution};
use super::whitening::WhitenedSystem;
use crate::base::sparse::dot;
use crate::math::sparse::Factor;

const MAX_TRIES: usize = 60;

/// Steps are measured with each unknown in the unit of its column, at the longest that this has been.
pub(super) struct TrustRegion {
    scales: Vec<f64>,
    radius: f64,
    damping: f64,
}

impl TrustRegion {
    /// The first step is a whole one.
    pub(super) fn new(unknowns: usize) -> Self {
        Self { scales: vec![0.0; unknowns], radius: f64::INFINITY, damping: 0.0 }
    }

    pub(super) fn is_damping(&self) -> bool {
        self.damping > 0.0
    }

    fn length(&self, step: &[f64]) -> f64 {
        step.iter().zip(&self.scales).map(|(x, scale)| (x * scale).powi(2)).sum::<f64>().sqrt()
    }
}

impl AdjustmentRun<'_> {
    /// The next point, if there is a better one.
    pub(super) fn descend(
        &self,
        here: &LinearSolution,
        region: &mut TrustRegion,
    ) -> Option<(Vec<f64>, WhitenedSystem)> {
        region.scales.iter_mut().zip(&here.sizes).for_each(|(scale, size)| *scale = scale.max(*size));
        let linear = &here.linear;
        // Going back to the constraints changes the cost's root by no more than the way there, so
        // with twice that way the minimum stays where it is.
        let merit = |at: &WhitenedSystem, residual: &dyn Fn(usize) -> f64| {
            (at.sum_of_squares(residual).sqrt() + 2.0 * here.binding.way_back(linear, residual).norm())
                .powi(2)
        };
        let before = merit(linear, &|i| linear.residual(i));
        let blur = 1e3 * self.rounding(here) * before.sqrt();
        for _ in 0..MAX_TRIES {
            let mut step = self.step_within(here, region)?;
            let length = region.length(&step);
            let promised = before - merit(linear, &|i| linear.residual_after(i, &step));
            let gain = |next: &Option<(Vec<f64>, WhitenedSystem)>| {
                next.as_ref()
                    .map_or(f64::NEG_INFINITY, |(_, there)| before - merit(there, &|i| there.residual(i)))
            };
            let mut next = self.stepped(&self.state, &step);
            // A straight step leaves curved constraints, and a second one makes up for that.
            if let Some((_, there)) = next.as_ref().filter(|_| !here.binding.held.is_empty()) {
                let bend =
                    |i: usize| there.residual(i) - linear.residual(i) + dot(linear.equations.get(i).1, &step);
                here.binding.follow(&here.binding.way_back(linear, bend), &mut step);
                next = Some(self.stepped(&self.state, &step))
                    .filter(|bent| gain(bent) > gain(&next))
                    .unwrap_or(next);
            }
            let gained = gain(&next);
            // So near the minimum, the cost is too coarse to judge a step by.
            if promised <= blur && gained >= -blur {
                return next;
            }
            let is_first = region.radius.is_infinite();
            if gained >= if is_first { 0.5 } else { 0.25 } * promised && promised > 0.0 {
                if gained >= 0.75 * promised || region.damping == 0.0 {
                    region.radius = region.radius.max(2.0 * length);
                }
                return next;
            }
            region.radius = if gained > -before { 0.5 } else { 0.2 } * length;
            if is_first {
                let own = region.length(&self.state);
                region.radius = region.radius.min(if own > 0.0 { own } else { f64::INFINITY });
            } else if gained >= 1e-4 * promised && promised > 0.0 {
                return next;
            }
        }
        None
    }

    /// Levenberg and Marquardt's step of about the region's radius. The damping comes from Newton's
    /// method on 1/length, which is nearly linear in it.
    fn step_within(&self, here: &LinearSolution, region: &mut TrustRegion) -> Option<Vec<f64>> {
        if region.length(&here.step) <= 1.1 * region.radius {
            region.damping = 0.0;
            return Some(here.step.clone());
        }
        let newton = |factor: &Factor, step: &[f64], region: &TrustRegion| {
            let pulled = step.iter().zip(&region.scales).map(|(x, scale)| x * scale * scale).enumerate();
            let (length, slope) =
                (region.length(step), factor.forward(pulled).iter().map(|y| y * y).sum::<f64>());
            (length / region.radius - 1.0) * length * length / slope
        };
        let (mut low, mut high) = (newton(&here.factor, &here.step, region).max(1e-30), 1e30);
        let (mut step, tries) = (Vec::new(), if here.factor.is_small() { 12 } else { 3 });
        for _ in 0..tries {
            region.damping = region.damping.max(low).min(high);
            let ridge = Vec::from_iter(region.scales.iter().map(|scale| scale * region.damping.sqrt()));
            let factor = Factor::new(self.structure.as_ref()?, &here.linear.rows, &ridge, self.rotates);
            step = ExactConstraints::new(&here.linear, &factor).solve(&here.linear, &factor).0;
            let ratio = region.length(&step) / region.radius;
            if (0.9..1.1).contains(&ratio) {
                break;
            }
            *(if ratio > 1.0 { &mut low } else { &mut high }) = region.damping;
            region.damping += newton(&factor, &step, region);
        }
        // No damping shortens the way to fixed constraints.
        let share = (1.1 * region.radius / region.length(&step)).min(1.0);
        step.iter_mut().for_each(|x| *x *= share);
        here.datum.project(&self.state, &mut step);
        Some(step)
    }
}
