//! The fixed-interval smoother, in two-filter form. It estimates the state of each recorded epoch from the
//! whole log.
//!
//! A square-root information filter runs backward from the end, and collects what the later epochs say about
//! each state as R x = z + unit noise. The ordinary filter then runs forward, and a copy of it takes those rows
//! as further observations. Neither pass inverts Φ, Q or a covariance, and neither needs a prior.

use std::borrow::Cow;

use super::triangle::InformationTriangle;
use super::{Filter, FilterWorkspace, ObservationNoise};
use crate::base::sparse::{Term, dot};
use crate::math::WhitenedResiduals;
use crate::model::Equations;
use crate::solver::LinearizedStep;

/// The rows of the backward filter have accumulated rounding error over many epochs. An entry must therefore be
/// this many times larger than usual to determine a direction. The value is a judgement.
const ACCUMULATED_ROUNDING_FACTOR: f64 = 1e3;

/// What later epochs say about the state of one epoch: the rows [R | z], concatenated.
type BackwardInformation = Vec<f64>;

/// Smooths the problem that `steps` state. `priors` holds the standard deviation of each parameter's start
/// value, if it has one.
///
/// `visit` is called for each epoch in order, with its index, the smoothed error of its predicted state, and a
/// filter that holds the covariance of that estimate.
pub(crate) fn smooth(
    priors: &[Option<f64>],
    steps: &[&LinearizedStep],
    mut visit: impl FnMut(usize, &[f64], &Filter),
) -> Result<(), String> {
    let priors = LinearizedStep::all_priors(priors, steps);
    let (n, mut workspace) = (priors.len(), SmootherWorkspace::default());
    let overflow = |k: usize| format!("in epoch {k}, the numbers overflow");
    let mut backward = vec![BackwardInformation::new()];
    let mut later = BackwardInformation::new();
    for k in (1..steps.len()).rev() {
        later =
            workspace.step_backward(&later, steps[k], &steps[k - 1].shifts(n)).ok_or_else(|| overflow(k))?;
        backward.push(if steps[k].is_still() { BackwardInformation::new() } else { later.clone() });
    }

    let (mut filter, mut estimate) = (Filter::new(&priors), vec![0.0; n]);
    let (mut combined, mut first_unvisited) = (Filter::default(), 0);
    for (k, (step, later)) in steps.iter().zip(backward.into_iter().rev()).enumerate() {
        let is_finite =
            k == 0 || workspace.predict(&mut filter, &mut estimate, step, &steps[k - 1].shifts(n));
        if !(is_finite && workspace.update(&mut filter, &mut estimate, &step.equations)) {
            return Err(overflow(k));
        }
        filter.finish_epoch(false, false, &mut estimate);
        // A run of epochs without dynamics has one state, so only its last epoch needs to be smoothed.
        if steps.get(k + 1).is_some_and(|next| next.is_still()) {
            continue;
        }
        combined.copy_from(&filter);
        let later = as_equations(&later, n);
        combined.diffuse.inflate_rounding(ACCUMULATED_ROUNDING_FACTOR, &later);
        let mut smoothed = estimate.clone();
        if !workspace.update(&mut combined, &mut smoothed, &later) {
            return Err(overflow(k));
        }
        combined.add_pending(true, &mut smoothed);
        let mut errors = vec![smoothed];
        for step in steps[first_unvisited..k].iter().rev() {
            let next = &errors[errors.len() - 1];
            errors.push(next.iter().zip(step.shifts(n)).map(|(error, shift)| error + shift).collect());
        }
        errors.iter().rev().zip(first_unvisited..).for_each(|(error, k)| visit(k, error, &combined));
        first_unvisited = k + 1;
    }
    Ok(())
}

/// Converts backward information on `n` parameters to observation equations of unit weight.
fn as_equations(rows: &BackwardInformation, n: usize) -> Equations {
    let mut equations = Equations::default();
    // The last row comes first, so that each undetermined direction first meets the row that has it as its
    // pivot. A small entry of an earlier row would make a tiny pivot, beside which valid entries would be taken
    // for rounding error.
    for row in rows.chunks_exact(n + 1).rev() {
        let terms: Vec<Term> = row[..n].iter().copied().enumerate().filter(|term| term.1 != 0.0).collect();
        equations.observe(0, row[n], 1.0, &terms);
    }
    equations
}

/// Scratch buffers for both passes.
#[derive(Default)]
struct SmootherWorkspace {
    noise: ObservationNoise,
    scratch: FilterWorkspace,
    whitened: WhitenedResiduals,
    equations: Equations,
    shift: Vec<f64>,
}

impl SmootherWorkspace {
    /// Performs the time update of `filter` and `estimate` into the epoch of `step`. `shift` is the correction
    /// that was applied after the previous epoch. Returns false if the numbers overflowed.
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
        let is_finite = filter.predict(&step.motion, &mut self.scratch);
        if !step.released.is_empty() {
            filter.reset_covariance(&step.released, &[], estimate);
        }
        is_finite
    }

    /// Performs the measurement update of `filter` and `estimate`. Returns false if it failed numerically.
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

    /// Adds an epoch's observations to the information from `later` epochs, and refers the result to the
    /// previous epoch through x′ = Φ (x − shift) + G u + jumps.
    ///
    /// The unknowns are ordered [jumps | u | x], and the first two groups are marginalised. Returns `None` if
    /// that fails numerically.
    fn step_backward(
        &mut self,
        later: &BackwardInformation,
        step: &LinearizedStep,
        shift: &[f64],
    ) -> Option<BackwardInformation> {
        let n = shift.len();
        let (jumps, first) = (step.released.len(), step.released.len() + step.motion.noises().count());
        let mut triangle = InformationTriangle::new(first + n).with_unranked_columns(n);
        let (mut row, mut magnitudes) = (vec![0.0; first + n], vec![0.0; first + n]);
        // Each process noise has the prior u = 0 with unit weight.
        for u in jumps..first {
            row.fill(0.0);
            row[u] = 1.0;
            triangle.insert(&mut row.clone(), &row, &mut [0.0]);
        }
        if !self.noise.factor_all(&step.equations) {
            return None;
        }
        let observed = self.noise.independent().map(|(j, variance)| {
            let mut equation = vec![0.0; n + 1];
            for (i, factor) in self.noise.combination(j) {
                let ((observation, gradient), weight) = (step.equations.get(i), factor / variance.sqrt());
                gradient
                    .iter()
                    .chain([&(n, observation.residual)])
                    .for_each(|&(j, h)| equation[j] += weight * h);
            }
            Cow::Owned(equation)
        });
        for equation in later.chunks_exact(n + 1).map(Cow::Borrowed).chain(observed) {
            row.fill(0.0);
            magnitudes.fill(0.0);
            let mut add = |at: usize, term: f64| {
                row[at] += term;
                magnitudes[at] += term.abs();
            };
            step.released.iter().enumerate().for_each(|(at, &i)| add(at, equation[i]));
            // A jump absorbs every other contribution to its parameter. Dropping those avoids their rounding error.
            let mut equation = equation.into_owned();
            step.released.iter().for_each(|&i| equation[i] = 0.0);
            for ((variance, direction), at) in step.motion.noises().zip(jumps..) {
                direction.iter().for_each(|&(i, g)| add(at, equation[i] * g * variance.sqrt()));
            }
            let mut identity_terms = equation[..n].to_vec();
            for (i, transition) in step.motion.transitions() {
                transition.iter().for_each(|&(j, phi)| add(first + j, equation[i] * phi));
                identity_terms[i] = 0.0;
            }
            identity_terms.into_iter().zip(first..).for_each(|(term, at)| add(at, term));
            magnitudes[..jumps].iter_mut().for_each(|magnitude| *magnitude *= ACCUMULATED_ROUNDING_FACTOR);
            let side = equation[n] + row[first..].iter().zip(shift).map(|(r, shift)| r * shift).sum::<f64>();
            triangle.insert(&mut row, &magnitudes, &mut [side]);
        }
        Some(triangle.rows_from(first)).filter(|rows| rows.iter().all(|entry| entry.is_finite()))
    }
}
