//! The fixed-interval smoother, as two filters.
//!
//! A square-root information filter runs back from the end, and gathers what the later epochs say of
//! each state, as R x = z + unit noise. The ordinary filter runs forward, and takes those rows as
//! observations. Neither inverts Φ, Q or a covariance, and neither needs a prior.

use std::borrow::Cow;

use super::triangle::Triangle;
use super::{Filter, FilterWorkspace, ObservationNoise};
use crate::base::sparse::{Term, dot};
use crate::math::WhitenedResiduals;
use crate::model::Equations;
use crate::solver::LinearizedStep;

/// The rows that come back have gathered rounding over many epochs, so it takes this many times more
/// for them to determine a direction.
const GATHERED: f64 = 1e3;

/// Rows [R | z] on the state of one epoch.
type Hindsight = Vec<f64>;

/// Gives `each` epoch in turn its index, the error of the state at which it arrived, and a filter with
/// that estimate's precision. `priors` holds the sd of each parameter's start value, if it has one.
pub(crate) fn smooth(
    priors: &[Option<f64>],
    steps: &[&LinearizedStep],
    mut each: impl FnMut(usize, &[f64], &Filter),
) -> Result<(), String> {
    let priors = LinearizedStep::all_priors(priors, steps);
    let (n, mut work) = (priors.len(), Work::default());
    let overflow = |k: usize| format!("in epoch {k}, the numbers overflow");
    let mut hindsights = vec![Hindsight::new()];
    let mut later = Hindsight::new();
    for k in (1..steps.len()).rev() {
        later = work.look_back(&later, steps[k], &steps[k - 1].shifts(n)).ok_or_else(|| overflow(k))?;
        hindsights.push(if steps[k].is_still() { Hindsight::new() } else { later.clone() });
    }

    let (mut filter, mut estimate) = (Filter::new(&priors), vec![0.0; n]);
    let (mut both, mut done) = (Filter::default(), 0);
    for (k, (step, later)) in steps.iter().zip(hindsights.into_iter().rev()).enumerate() {
        let carried = k == 0 || work.predict(&mut filter, &mut estimate, step, &steps[k - 1].shifts(n));
        if !(carried && work.update(&mut filter, &mut estimate, &step.equations)) {
            return Err(overflow(k));
        }
        filter.settle(false, false, &mut estimate);
        // While nothing moves, the last epoch speaks for all.
        if steps.get(k + 1).is_some_and(|next| next.is_still()) {
            continue;
        }
        both.copy_from(&filter);
        let later = as_equations(&later, n);
        both.diffuse.widen_rounding(GATHERED, &later);
        let mut smoothed = estimate.clone();
        if !work.update(&mut both, &mut smoothed, &later) {
            return Err(overflow(k));
        }
        both.add_pending(true, &mut smoothed);
        let mut errors = vec![smoothed];
        for step in steps[done..k].iter().rev() {
            errors.push(
                errors[errors.len() - 1]
                    .iter()
                    .zip(step.shifts(n))
                    .map(|(error, shift)| error + shift)
                    .collect(),
            );
        }
        errors.iter().rev().zip(done..).for_each(|(error, k)| each(k, error, &both));
        done = k + 1;
    }
    Ok(())
}

fn as_equations(rows: &Hindsight, n: usize) -> Equations {
    let mut equations = Equations::default();
    // From the last up, so that each open direction first meets the row that leads with it. A faint
    // entry of an earlier row would make a tiny pivot, beside which sound entries pass for rounding.
    for row in rows.chunks_exact(n + 1).rev() {
        let terms: Vec<Term> = row[..n].iter().copied().enumerate().filter(|term| term.1 != 0.0).collect();
        equations.observe(0, row[n], 1.0, &terms);
    }
    equations
}

#[derive(Default)]
struct Work {
    noise: ObservationNoise,
    scratch: FilterWorkspace,
    whitened: WhitenedResiduals,
    equations: Equations,
    shift: Vec<f64>,
}

impl Work {
    fn predict(
        &mut self,
        filter: &mut Filter,
        estimate: &mut [f64],
        step: &LinearizedStep,
        shift: &[f64],
    ) -> bool {
        let before: Vec<f64> = estimate.iter().zip(shift).map(|(error, shift)| error - shift).collect();
        estimate.copy_from_slice(&before);
        step.motion.transitions().for_each(|(i, row)| estimate[i] = dot(row, &before));
        let carried = filter.predict(&step.motion, &mut self.scratch);
        if !step.released.is_empty() {
            filter.release(&step.released, &[], estimate);
        }
        carried
    }

    fn update(&mut self, filter: &mut Filter, estimate: &mut [f64], equations: &Equations) -> bool {
        self.equations.copy_from(equations);
        self.equations.refer_back(&Vec::from_iter(estimate.iter().map(|error| -error)));
        let solved = self.noise.factor_all(equations)
            && filter.update(
                &self.equations,
                &self.noise,
                &mut self.shift,
                &mut self.whitened,
                &mut self.scratch,
            );
        estimate.iter_mut().zip(&self.shift).for_each(|(error, shift)| *error += shift);
        solved
    }

    /// Adds an epoch's observations to what is known from `later` ones, and refers it all to the epoch
    /// before: x′ = Φ (x − shift) + G u + jumps. The unknowns are [jumps | u | x], and the first two are dropped.
    fn look_back(&mut self, later: &Hindsight, step: &LinearizedStep, shift: &[f64]) -> Option<Hindsight> {
        let n = shift.len();
        let (jumps, first) = (step.released.len(), step.released.len() + step.motion.noises().count());
        let mut triangle = Triangle::new(first + n).with_unranked(n);
        let (mut row, mut sizes) = (vec![0.0; first + n], vec![0.0; first + n]);
        for u in jumps..first {
            row.fill(0.0);
            row[u] = 1.0;
            triangle.insert(&mut row.clone(), &row, &mut [0.0]);
        }
        if !self.noise.factor_all(&step.equations) {
            return None;
        }
        let observed = self.noise.independent().map(|(j, variance)| {
            let mut known = vec![0.0; n + 1];
            for (i, factor) in self.noise.combination(j) {
                let ((observation, gradient), weight) = (step.equations.get(i), factor / variance.sqrt());
                gradient
                    .iter()
                    .chain([&(n, observation.residual)])
                    .for_each(|&(j, h)| known[j] += weight * h);
            }
            Cow::Owned(known)
        });
        for known in later.chunks_exact(n + 1).map(Cow::Borrowed).chain(observed) {
            row.fill(0.0);
            sizes.fill(0.0);
            let mut add =
                |at: usize, term: f64| (row[at], sizes[at]) = (row[at] + term, sizes[at] + term.abs());
            step.released.iter().enumerate().for_each(|(at, &i)| add(at, known[i]));
            // A jump swallows all else that goes into its parameter, and must leave no rounding of that.
            let mut known = known.into_owned();
            step.released.iter().for_each(|&i| known[i] = 0.0);
            for ((variance, direction), at) in step.motion.noises().zip(jumps..) {
                direction.iter().for_each(|&(i, g)| add(at, known[i] * g * variance.sqrt()));
            }
            let mut unmoved = known[..n].to_vec();
            for (i, transition) in step.motion.transitions() {
                transition.iter().for_each(|&(j, phi)| add(first + j, known[i] * phi));
                unmoved[i] = 0.0;
            }
            unmoved.into_iter().zip(first..).for_each(|(term, at)| add(at, term));
            sizes[..jumps].iter_mut().for_each(|size| *size *= GATHERED);
            let side = known[n] + row[first..].iter().zip(shift).map(|(r, shift)| r * shift).sum::<f64>();
            triangle.insert(&mut row, &sizes, &mut [side]);
        }
        Some(triangle.rows_from(first)).filter(|rows| rows.iter().all(|entry| entry.is_finite()))
    }
}
