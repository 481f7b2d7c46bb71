//! The fixed-interval smoother, in two-filter form. It estimates the state of each recorded epoch from the
//! whole log.
//!
//! A square-root information filter runs backward from the end, and collects what the later epochs say about
//! each state as R x = z + unit noise. The ordinary filter then runs forward, and a copy of it takes those rows
//! as further observations. Neither pass inverts Φ, Q or a covariance, and neither needs a prior.
//!
//! A long log is smoothed in *segments* of consecutive epochs, so that the steps of only one need to be in memory.
//! The steps of a segment are followed by the first step of the next segment, if there is one. The [`BackwardPass`]
//! keeps its information only at the ends of segments, and the [`Smoother`] repeats that pass within each segment.
//!
//! A *static interval* is a series of epochs without dynamics between them. Those epochs have one state, so only the
//! last of them needs to be smoothed.

use std::ops::Range;

use super::triangle::InformationTriangle;
use super::{Filter, FilterWorkspace, ObservationNoise};
use crate::base::sparse::{Term, dot};
use crate::math::WhitenedResiduals;
use crate::model::Equations;
use crate::solver::LinearizedStep;

/// The rows of the backward filter have accumulated rounding error over many epochs. An entry must therefore be
/// this many times larger than usual to determine a direction. The value is a judgement.
const ACCUMULATED_ROUNDING_FACTOR: f64 = 1e3;

/// What later epochs say about the state of one epoch.
#[derive(Debug, Clone, Default)]
struct BackwardInformation {
    /// The rows [R | z], concatenated.
    rows: Vec<f64>,
    /// The number of columns of R.
    parameters: usize,
}

impl BackwardInformation {
    /// Returns the same information for at least as many parameters. It says nothing about the added ones.
    fn widened(&self, parameters: usize) -> Self {
        let mut rows = Vec::new();
        for row in self.rows.chunks_exact(self.parameters + 1) {
            rows.extend(&row[..self.parameters]);
            rows.extend(std::iter::repeat_n(0.0, parameters - self.parameters));
            rows.push(row[self.parameters]);
        }
        Self { rows, parameters }
    }
}

fn overflow(epoch: usize) -> String {
    format!("in epoch {epoch}, the numbers overflow")
}

/// Smooths the problem that `steps` state, as one segment. `priors` holds the standard deviation of each
/// parameter's start value, if it has one. See [`Smoother::smooth_segment`] for `visit`.
pub(crate) fn smooth(
    priors: &[Option<f64>],
    steps: &[&LinearizedStep],
    visit: impl FnMut(usize, &[f64], &Filter),
) -> Result<(), String> {
    let priors = LinearizedStep::all_priors(priors, steps);
    Smoother::new(&priors, BackwardPass::default()).smooth_segment(steps, |_| Ok(Vec::new()), visit)
}

/// The backward filter's pass through all segments but the first.
#[derive(Debug, Default)]
pub(crate) struct BackwardPass {
    /// The information about the first epoch of each segment so far, the last segment first.
    boundaries: Vec<BackwardInformation>,
}

impl BackwardPass {
    /// Takes the steps of the segment that precedes those taken so far, and begins with epoch `first_epoch`.
    pub(crate) fn add_segment(
        &mut self,
        steps: &[&LinearizedStep],
        first_epoch: usize,
    ) -> Result<(), String> {
        let later = self.boundaries.last().cloned().unwrap_or_default();
        let n = steps.iter().map(|step| step.shift.len()).fold(later.parameters, usize::max);
        let earliest =
            SmootherWorkspace::default().run_backward(later.widened(n), steps, first_epoch, |_, _| {})?;
        self.boundaries.push(earliest);
        Ok(())
    }
}

/// The forward pass, which smooths one segment after another.
#[derive(Debug)]
pub(crate) struct Smoother {
    /// For each segment, the information about its last step. There is none in the last segment.
    boundaries: Vec<BackwardInformation>,
    next_segment: usize,
    forward: ForwardFilter,
    /// The smoothed covariance of the latest static interval that has reached beyond its segment.
    interval_covariance: Filter,
    /// The smoothed error of that static interval at the first epoch of each later segment that it reaches. The error
    /// for the next segment comes last.
    interval_errors: Vec<Vec<f64>>,
}

/// The ordinary filter with its estimate of the error of the latest predicted state.
#[derive(Debug)]
struct ForwardFilter {
    filter: Filter,
    estimate: Vec<f64>,
    /// The correction that was applied after the latest epoch.
    shift: Vec<f64>,
    /// The number of epochs so far.
    epochs: usize,
}

impl Clone for ForwardFilter {
    fn clone(&self) -> Self {
        let mut filter = Filter::default();
        filter.copy_from(&self.filter);
        Self { filter, estimate: self.estimate.clone(), shift: self.shift.clone(), epochs: self.epochs }
    }
}

impl Smoother {
    /// Creates a smoother that stands before the first segment. `priors` holds the standard deviation of the start
    /// value, if there is one, of every parameter that any segment has.
    pub(crate) fn new(priors: &[Option<f64>], backward: BackwardPass) -> Self {
        let boundaries = backward.boundaries.into_iter().rev().chain([BackwardInformation::default()]);
        let (filter, estimate) = (Filter::new(priors), vec![0.0; priors.len()]);
        Self {
            boundaries: boundaries.collect(),
            next_segment: 0,
            forward: ForwardFilter { filter, estimate, shift: Vec::new(), epochs: 0 },
            interval_covariance: Filter::default(),
            interval_errors: Vec::new(),
        }
    }

    /// Smooths the next segment, which has these `steps`. `steps_of` returns the steps of a later segment by its
    /// index, and is called only if a static interval reaches into that segment.
    ///
    /// `visit` is called for each epoch in order, with its index in the segment, the smoothed error of its
    /// predicted state, and a filter that holds the covariance of that estimate.
    pub(crate) fn smooth_segment(
        &mut self,
        steps: &[&LinearizedStep],
        steps_of: impl FnMut(usize) -> Result<Vec<LinearizedStep>, String>,
        mut visit: impl FnMut(usize, &[f64], &Filter),
    ) -> Result<(), String> {
        let (mut workspace, mut combined) = (SmootherWorkspace::default(), Filter::default());
        let own = self.own_steps(self.next_segment, steps);
        let mut interval_ends =
            self.interval_ends(self.next_segment, steps, self.forward.epochs, &mut workspace)?;
        self.next_segment += 1;
        let mut interval_start = 0;
        let mut visit_interval = |interval: Range<usize>, last_error: Vec<f64>, covariance: &Filter| {
            let mut errors = vec![last_error];
            for step in steps[interval.start..interval.end - 1].iter().rev() {
                errors.push(error_before(&errors[errors.len() - 1], &step.shift));
            }
            errors.iter().rev().zip(interval).for_each(|(error, k)| visit(k, error, covariance));
        };
        for (k, step) in own.iter().enumerate() {
            workspace.step_forward(&mut self.forward, step)?;
            if let Some((_, later)) = interval_ends.pop_if(|(end, _)| *end == k) {
                visit_interval(
                    interval_start..k + 1,
                    workspace.combine(&self.forward, &later, &mut combined)?,
                    &combined,
                );
                interval_start = k + 1;
            }
        }
        if let Some(last) = own[interval_start..].last() {
            if self.interval_errors.is_empty() {
                self.smooth_static_interval_ahead(steps_of, &mut workspace)?;
            }
            let next_error = self.interval_errors.pop().unwrap_or_default();
            visit_interval(
                interval_start..own.len(),
                error_before(&next_error, &last.shift),
                &self.interval_covariance,
            );
        }
        Ok(())
    }

    /// Returns the `steps` of a segment without the first step of the next one.
    fn own_steps<'a, T>(&self, segment: usize, steps: &'a [T]) -> &'a [T] {
        &steps[..steps.len().saturating_sub(usize::from(segment + 1 < self.boundaries.len()))]
    }

    /// Returns the index of each epoch of a segment in which a static interval ends, with what later epochs say about it.
    /// The earliest comes last.
    fn interval_ends(
        &self,
        segment: usize,
        steps: &[&LinearizedStep],
        first_epoch: usize,
        workspace: &mut SmootherWorkspace,
    ) -> Result<Vec<(usize, BackwardInformation)>, String> {
        let (own, mut ends) = (self.own_steps(segment, steps).len(), Vec::new());
        let is_end = |k: usize| k < own && steps.get(k + 1).is_none_or(|next| !next.is_still());
        if let Some(first) = (0..own).find(|&k| is_end(k)) {
            let later = self.boundaries[segment].widened(self.forward.estimate.len());
            workspace.run_backward(later, &steps[first..], first_epoch + first, |k, later| {
                if is_end(first + k) {
                    ends.push((first + k, later.clone()));
                }
            })?;
        }
        Ok(ends)
    }

    /// Smooths the static interval that reaches into the next segment, by running a copy of the filter to its end.
    fn smooth_static_interval_ahead(
        &mut self,
        mut steps_of: impl FnMut(usize) -> Result<Vec<LinearizedStep>, String>,
        workspace: &mut SmootherWorkspace,
    ) -> Result<(), String> {
        let (mut ahead, mut shifts) = (self.forward.clone(), Vec::new());
        let mut error = vec![0.0; ahead.estimate.len()];
        for segment in self.next_segment..self.boundaries.len() {
            let steps = steps_of(segment)?;
            let steps = Vec::from_iter(&steps);
            let end = self.interval_ends(segment, &steps, ahead.epochs, workspace)?.pop();
            let before_end = end.as_ref().map_or(self.own_steps(segment, &steps), |(k, _)| &steps[..*k]);
            before_end.iter().try_for_each(|step| workspace.step_forward(&mut ahead, step))?;
            let no_shift = vec![0.0; error.len()];
            shifts.push(before_end.iter().rfold(no_shift, |sum, step| error_before(&sum, &step.shift)));
            if let Some((k, later)) = end {
                workspace.step_forward(&mut ahead, steps[k])?;
                error = workspace.combine(&ahead, &later, &mut self.interval_covariance)?;
                break;
            }
        }
        for shift in shifts.iter().rev() {
            error = error_before(&error, shift);
            self.interval_errors.push(error.clone());
        }
        Ok(())
    }
}

/// Returns the error that a state had before it took the correction `shift` and so got the error `after`.
fn error_before(after: &[f64], shift: &[f64]) -> Vec<f64> {
    after
        .iter()
        .zip(shift.iter().chain(std::iter::repeat(&0.0)))
        .map(|(error, shift)| error + shift)
        .collect()
}

/// Converts backward information to observation equations of unit weight.
fn as_equations(&BackwardInformation { ref rows, parameters: n }: &BackwardInformation) -> Equations {
    let (mut equations, mut terms) = (Equations::default(), Vec::<Term>::with_capacity(n));
    equations.reserve(n, n * (n + 1) / 2);
    // The last row comes first, so that each undetermined direction first meets the row that has it as its
    // pivot. A small entry of an earlier row would make a tiny pivot, beside which valid entries would be taken
    // for rounding error.
    for row in rows.chunks_exact(n + 1).rev() {
        terms.clear();
        terms.extend(row[..n].iter().copied().enumerate().filter(|term| term.1 != 0.0));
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
    /// Takes the forward filter through the epoch of `step`.
    fn step_forward(&mut self, forward: &mut ForwardFilter, step: &LinearizedStep) -> Result<(), String> {
        let ForwardFilter { filter, estimate, shift, epochs } = forward;
        let is_finite = *epochs == 0 || self.predict(filter, estimate, step, shift);
        if !(is_finite && self.update(filter, estimate, &step.equations)) {
            return Err(overflow(*epochs));
        }
        filter.finish_epoch(false, false, estimate);
        *shift = step.shifts(estimate.len());
        *epochs += 1;
        Ok(())
    }

    /// Combines the forward filter with what `later` epochs say about its latest epoch. Returns the smoothed error,
    /// and leaves its covariance in `combined`.
    fn combine(
        &mut self,
        forward: &ForwardFilter,
        later: &BackwardInformation,
        combined: &mut Filter,
    ) -> Result<Vec<f64>, String> {
        combined.copy_from(&forward.filter);
        let later = as_equations(later);
        combined.diffuse.inflate_rounding(ACCUMULATED_ROUNDING_FACTOR, &later);
        let mut smoothed = forward.estimate.clone();
        if !self.update(combined, &mut smoothed, &later) {
            return Err(overflow(forward.epochs - 1));
        }
        combined.add_pending(true, &mut smoothed);
        Ok(smoothed)
    }

    /// Carries the information about the last of `steps` back to the first, which is epoch `first_epoch`, and returns
    /// it. `visit` gets the index of each step with the information about it, the last step first.
    fn run_backward(
        &mut self,
        mut later: BackwardInformation,
        steps: &[&LinearizedStep],
        first_epoch: usize,
        mut visit: impl FnMut(usize, &BackwardInformation),
    ) -> Result<BackwardInformation, String> {
        for k in (1..steps.len()).rev() {
            visit(k, &later);
            let shift = steps[k - 1].shifts(later.parameters);
            later.rows =
                self.step_backward(&later.rows, steps[k], &shift).ok_or_else(|| overflow(first_epoch + k))?;
        }
        visit(0, &later);
        Ok(later)
    }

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
    fn step_backward(&mut self, later: &[f64], step: &LinearizedStep, shift: &[f64]) -> Option<Vec<f64>> {
        let n = shift.len();
        let (jumps, first) = (step.released.len(), step.released.len() + step.motion.noises().count());
        let mut triangle = InformationTriangle::new(first + n).with_unranked_columns(n);
        let (mut row, mut magnitudes) = (vec![0.0; first + n], vec![0.0; first + n]);
        // Each process noise has the prior u = 0 with unit weight.
        for u in jumps..first {
            row.fill(0.0);
            row[u] = 1.0;
            magnitudes.copy_from_slice(&row);
            triangle.insert(&mut row, &magnitudes, &mut [0.0]);
        }
        if !self.noise.factor_all(&step.equations) {
            return None;
        }
        let mut equations = Vec::with_capacity(later.len() + step.equations.len() * (n + 1));
        equations.extend_from_slice(later);
        for (j, variance) in self.noise.independent() {
            let start = equations.len();
            equations.resize(start + n + 1, 0.0);
            let equation = &mut equations[start..];
            for (i, factor) in self.noise.combination(j) {
                let ((observation, gradient), weight) = (step.equations.get(i), factor / variance.sqrt());
                gradient
                    .iter()
                    .chain([&(n, observation.residual)])
                    .for_each(|&(j, h)| equation[j] += weight * h);
            }
        }
        let mut identity_terms = vec![0.0; n];
        for equation in equations.chunks_exact_mut(n + 1) {
            row.fill(0.0);
            magnitudes.fill(0.0);
            let mut add = |at: usize, term: f64| {
                row[at] += term;
                magnitudes[at] += term.abs();
            };
            step.released.iter().enumerate().for_each(|(at, &i)| add(at, equation[i]));
            // A jump absorbs every other contribution to its parameter. Dropping those avoids their rounding error.
            step.released.iter().for_each(|&i| equation[i] = 0.0);
            for ((variance, direction), at) in step.motion.noises().zip(jumps..) {
                direction.iter().for_each(|&(i, g)| add(at, equation[i] * g * variance.sqrt()));
            }
            identity_terms.copy_from_slice(&equation[..n]);
            for (i, transition) in step.motion.transitions() {
                transition.iter().for_each(|&(j, phi)| add(first + j, equation[i] * phi));
                identity_terms[i] = 0.0;
            }
            identity_terms.iter().zip(first..).for_each(|(&term, at)| add(at, term));
            magnitudes[..jumps].iter_mut().for_each(|magnitude| *magnitude *= ACCUMULATED_ROUNDING_FACTOR);
            let side = equation[n] + row[first..].iter().zip(shift).map(|(r, shift)| r * shift).sum::<f64>();
            triangle.insert(&mut row, &magnitudes, &mut [side]);
        }
        Some(triangle.rows_from(first)).filter(|rows| rows.iter().all(|entry| entry.is_finite()))
    }
}
