//! Step control for the Gauss-Newton iteration: the Levenberg-Marquardt method with a trust region.
//!
//! The full Gauss-Newton step is tried first. If the cost falls by less than the linearised equations
//! predict, the region shrinks, and the step is damped until it fits inside.

use super::exact_constraints::ExactConstraints;
use super::gauss_newton::{AdjustmentRun, LinearSolution, LinearizationPoint};
use super::whitening::WhitenedSystem;
use crate::base::sparse::dot;
use crate::math::sparse::SparseFactor;

/// The rules that accept a step and resize the region. All values are dimensionless, and are choices
/// of this implementation. A gain ratio is the actual reduction of the cost over the predicted one.
struct TrustRegionOptions {
    /// The number of steps, at least 1, that one iteration tries before it gives up.
    max_attempts: usize,
    /// The gain ratio, from 0 to 1, that a step needs while the region is still unbounded.
    first_step_ratio: f64,
    /// The gain ratio, from 0 to 1, from which a step is accepted without shrinking the region.
    good_ratio: f64,
    /// The gain ratio, from `good_ratio` to 1, from which a damped step enlarges the region.
    expand_ratio: f64,
    /// The gain ratio, from 0 to `good_ratio`, from which a step is accepted although the region shrinks.
    min_ratio: f64,
    /// The new radius over the length of a poor step, from 0 to 1.
    shrink: f64,
    /// The new radius over the length of a step that at least doubled the cost, from 0 to `shrink`.
    shrink_after_divergence: f64,
    /// The number of factorisations, at least 1, spent on finding the damping of a small problem.
    damping_searches_small: usize,
    /// The number of factorisations, at least 1, spent on finding the damping of a large problem.
    damping_searches_large: usize,
}

impl TrustRegionOptions {
    const DEFAULT: Self = Self {
        max_attempts: 60,
        first_step_ratio: 0.5,
        good_ratio: 0.25,
        expand_ratio: 0.75,
        min_ratio: 1e-4,
        shrink: 0.5,
        shrink_after_divergence: 0.2,
        damping_searches_small: 12,
        damping_searches_large: 3,
    };
}

/// The region within which the linearised equations are trusted.
pub(super) struct TrustRegion {
    /// For each unknown, the largest norm that its column of the Jacobian has had. Steps are multiplied by
    /// these before they are measured, so that the region does not depend on the units of the unknowns.
    scales: Vec<f64>,
    /// The bound on the scaled length of a step.
    radius: f64,
    /// The Levenberg-Marquardt parameter of the last step; zero for a full Gauss-Newton step.
    damping: f64,
}

impl TrustRegion {
    /// Creates an unbounded region, so that the first step is a full Gauss-Newton step.
    pub(super) fn new(unknowns: usize) -> Self {
        Self { scales: vec![0.0; unknowns], radius: f64::INFINITY, damping: 0.0 }
    }

    /// Whether the last step was damped.
    pub(super) fn is_damping(&self) -> bool {
        self.damping > 0.0
    }

    fn scaled_length(&self, step: &[f64]) -> f64 {
        step.iter().zip(&self.scales).map(|(x, scale)| (x * scale).powi(2)).sum::<f64>().sqrt()
    }

    /// Returns Newton's correction of the damping towards a step whose length is the radius. Newton's
    /// method is applied to 1/length, which is nearly linear in the damping.
    fn damping_correction(&self, factor: &SparseFactor, step: &[f64]) -> f64 {
        let scaled_twice = step.iter().zip(&self.scales).map(|(x, scale)| x * scale * scale).enumerate();
        let length = self.scaled_length(step);
        let derivative: f64 = factor.solve_lower(scaled_twice).iter().map(|y| y * y).sum();
        (length / self.radius - 1.0) * length * length / derivative
    }
}

impl AdjustmentRun<'_> {
    /// Searches for a point with a lower cost than the run's state, at which `here` was linearised.
    pub(super) fn descend(
        &self,
        here: &LinearSolution,
        region: &mut TrustRegion,
    ) -> Option<LinearizationPoint> {
        let options = TrustRegionOptions::DEFAULT;
        for (scale, norm) in region.scales.iter_mut().zip(&here.column_norms) {
            *scale = scale.max(*norm);
        }
        let (linear, constraints) = (&here.linear, &here.constraints);
        // The merit function penalises violated constraints. Restoring them changes the root of the cost by
        // no more than the length of the correction, so twice that length leaves the minimum where it is.
        let merit = |at: &WhitenedSystem, residual: &dyn Fn(usize) -> f64| {
            (at.sum_of_squares(residual).sqrt() + 2.0 * constraints.correction(linear, residual).norm())
                .powi(2)
        };
        let before = merit(linear, &|i| linear.residual(i));
        let reduction_at = |next: &Option<LinearizationPoint>| match next {
            Some(there) => before - merit(&there.linear, &|i| there.linear.residual(i)),
            None => f64::NEG_INFINITY,
        };
        let rounding = 1e3 * self.rounding(here) * before.sqrt();
        for _ in 0..options.max_attempts {
            let mut step = self.step_within(here, region)?;
            let length = region.scaled_length(&step);
            let predicted = before - merit(linear, &|i| linear.residual_after(i, &step));
            let mut next = self.point_after(&self.state, &step);
            // A straight step leaves curved constraints. A second-order correction returns to them.
            if !constraints.enforced.is_empty()
                && let Some(there) = &next
            {
                let curvature = |i: usize| {
                    there.linear.residual(i) - linear.residual(i) + dot(linear.equations.get(i).1, &step)
                };
                constraints.apply(&constraints.correction(linear, curvature), &mut step);
                let corrected = self.point_after(&self.state, &step);
                if reduction_at(&corrected) > reduction_at(&next) {
                    next = corrected;
                }
            }
            let actual = reduction_at(&next);
            // This close to the minimum, rounding in the cost is too large to judge a step by.
            if predicted <= rounding && actual >= -rounding {
                return next;
            }
            let achieves = |ratio: f64| predicted > 0.0 && actual >= ratio * predicted;
            let is_first = region.radius.is_infinite();
            if achieves(if is_first { options.first_step_ratio } else { options.good_ratio }) {
                if achieves(options.expand_ratio) || region.damping == 0.0 {
                    region.radius = region.radius.max(2.0 * length);
                }
                return next;
            }
            let shrink = if actual > -before { options.shrink } else { options.shrink_after_divergence };
            region.radius = shrink * length;
            if is_first {
                // The first bounded step is no longer than the state itself.
                let state_length = region.scaled_length(&self.state);
                region.radius =
                    region.radius.min(if state_length > 0.0 { state_length } else { f64::INFINITY });
            } else if achieves(options.min_ratio) {
                return next;
            }
        }
        None
    }

    /// Returns the Gauss-Newton step if it fits in the region, and otherwise the Levenberg-Marquardt step
    /// whose length is within about a tenth of the radius.
    fn step_within(&self, here: &LinearSolution, region: &mut TrustRegion) -> Option<Vec<f64>> {
        if region.scaled_length(&here.step) <= 1.1 * region.radius {
            region.damping = 0.0;
            return Some(here.step.clone());
        }
        let options = TrustRegionOptions::DEFAULT;
        let searches = if here.factor.is_small() {
            options.damping_searches_small
        } else {
            options.damping_searches_large
        };
        let mut min_damping = region.damping_correction(&here.factor, &here.step).max(1e-30);
        let mut max_damping = 1e30;
        let mut step = Vec::new();
        for _ in 0..searches {
            region.damping = region.damping.max(min_damping).min(max_damping);
            let ridge = Vec::from_iter(region.scales.iter().map(|scale| scale * region.damping.sqrt()));
            let factor = SparseFactor::new(self.structure.as_ref()?, &here.linear.rows, &ridge, self.uses_qr);
            step = ExactConstraints::new(&here.linear, &factor).solve(&here.linear, &factor).0;
            let ratio = region.scaled_length(&step) / region.radius;
            if (0.9..1.1).contains(&ratio) {
                break;
            } else if ratio > 1.0 {
                min_damping = region.damping;
            } else {
                max_damping = region.damping;
            }
            region.damping += region.damping_correction(&factor, &step);
        }
        // Damping does not shorten the part of the step that meets the exact constraints, so scale it.
        let shortening = (1.1 * region.radius / region.scaled_length(&step)).min(1.0);
        step.iter_mut().for_each(|x| *x *= shortening);
        here.datum.project(&self.state, &mut step);
        Some(step)
    }
}
