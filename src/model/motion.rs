//! How the variables move from one epoch to the next: the standard dynamics, and the linearised time step
//! (transition matrix Φ and process noise Q) that a model hands to the solvers.

use std::borrow::Cow;
use std::collections::BTreeMap;

use super::is_usable_sd;
use crate::base::sparse::{SparseRows, Term};

/// The standard dynamics of one parameter.
///
/// `noise` is the square root of the spectral density of the white noise that drives the parameter. Its unit
/// is that of the highest derivative that is estimated, per √s.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
#[allow(missing_docs)]
pub enum Dynamics {
    /// The parameter does not move.
    Constant,
    /// The parameter is a random walk: Q = noise²·dt.
    RandomWalk { noise: f64 },
    /// The parameter's rate is a random walk.
    ConstantVelocity { noise: f64 },
    /// The parameter's acceleration is a random walk.
    ConstantAcceleration { noise: f64 },
    /// The parameter varies about zero with the standard deviation `sd` and the correlation time `tau` seconds:
    /// Φ = exp(−dt/tau), Q = sd²(1 − Φ²).
    GaussMarkov { sd: f64, tau: f64 },
    /// The model moves the parameter itself, in [`System::propagate`](super::System::propagate).
    Custom,
}

impl Dynamics {
    /// Returns the number of variables that a parameter with these dynamics has: its value and its rates.
    pub fn order(self) -> usize {
        match self {
            Self::ConstantVelocity { .. } => 2,
            Self::ConstantAcceleration { .. } => 3,
            _ => 1,
        }
    }

    pub(super) fn validate(self) -> Result<(), &'static str> {
        match self {
            Self::RandomWalk { noise }
            | Self::ConstantVelocity { noise }
            | Self::ConstantAcceleration { noise }
                if noise != 0.0 && !is_usable_sd(noise) =>
            {
                Err("noise must be zero or a positive number")
            }
            Self::GaussMarkov { sd, tau } if !is_usable_sd(sd) || !is_usable_sd(tau) => {
                Err("sd and tau must be positive numbers")
            }
            _ => Ok(()),
        }
    }

    /// Moves the parameter whose value is `x[i]` forward by `dt` seconds, and adds its step to `motion`. A model
    /// calls this for dynamics that change as it runs.
    ///
    /// Q is given as its exact U D Uᵀ factors, so that no solver has to factorise it.
    pub fn advance(self, i: usize, x: &mut [f64], dt: f64, motion: &mut Motion) {
        match self {
            Self::Constant | Self::Custom => {}
            Self::RandomWalk { noise } => motion.noise(noise * noise * dt, &[(i, 1.0)]),
            Self::ConstantVelocity { noise } => {
                x[i] += dt * x[i + 1];
                motion.transition(i, &[(i, 1.0), (i + 1, dt)]);
                // Q = noise²·[[dt³/3, dt²/2], [dt²/2, dt]]
                let q = noise * noise * dt;
                motion.noise(q, &[(i, dt / 2.0), (i + 1, 1.0)]);
                motion.noise(q * dt * dt / 12.0, &[(i, 1.0)]);
            }
            Self::ConstantAcceleration { noise } => {
                let dt2 = dt * dt;
                x[i] += dt * x[i + 1] + dt2 / 2.0 * x[i + 2];
                x[i + 1] += dt * x[i + 2];
                motion.transition(i, &[(i, 1.0), (i + 1, dt), (i + 2, dt2 / 2.0)]);
                motion.transition(i + 1, &[(i + 1, 1.0), (i + 2, dt)]);
                // Q = noise²·[[dt⁵/20, dt⁴/8, dt³/6], [dt⁴/8, dt³/3, dt²/2], [dt³/6, dt²/2, dt]]
                let q = noise * noise * dt;
                motion.noise(q, &[(i, dt2 / 6.0), (i + 1, dt / 2.0), (i + 2, 1.0)]);
                motion.noise(q * dt2 / 12.0, &[(i, dt / 2.0), (i + 1, 1.0)]);
                motion.noise(q * dt2 * dt2 / 720.0, &[(i, 1.0)]);
            }
            Self::GaussMarkov { sd, tau } => {
                let phi = (-dt / tau).exp();
                x[i] *= phi;
                motion.transition(i, &[(i, phi)]);
                motion.noise(-sd * sd * (-2.0 * dt / tau).exp_m1(), &[(i, 1.0)]);
            }
        }
    }
}

/// One linearised time step: the state's error becomes Φ·error + noise.
///
/// The filter is fastest when rows are given in rising order and each parameter depends only on
/// itself and on later ones.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Motion {
    transitions: SparseRows<usize>,
    noises: SparseRows<f64>,
    forgotten: Vec<usize>,
}

impl Motion {
    /// The standard deviation of the placeholder that stands at an index without a variable. Nothing observes
    /// the placeholder, so any positive value does. Zero would make the batch problem singular.
    pub(crate) const VACANT_SD: f64 = 1.0;

    /// The variance of a noise must lie below this, so that the filter's products do not overflow.
    pub(crate) const MAX_VARIANCE: f64 = 1e250;

    /// Only a step of more than this many seconds can be a gap over which variables are [forgotten](Self::forget).
    pub const LONG_STEP_SECONDS: f64 = 60.0;

    /// Sets a parameter's row of Φ. A row that is not set is that of the identity.
    #[inline]
    pub fn transition(&mut self, parameter: usize, row: &[Term]) {
        self.transitions.push(parameter, row);
    }

    /// Adds a term to a parameter's row of Φ, which must not have a term for the same variable yet.
    pub fn extend_transition(&mut self, parameter: usize, term: Term) {
        let position = self.transitions.labels().enumerate().filter(|(_, own)| **own == parameter).last();
        match position.map(|(position, _)| position) {
            Some(position) => _ = self.transitions.extend_row(position, term),
            None => self.transition(parameter, &[(parameter, 1.0), term]),
        }
    }

    /// Adds an independent noise: Q += variance · direction · directionᵀ.
    ///
    /// An infinite variance says that the state cannot be carried over the step. The estimator then reports a reset,
    /// and starts afresh.
    #[inline]
    pub fn noise(&mut self, variance: f64, direction: &[Term]) {
        if variance != 0.0 {
            self.noises.push(variance, direction);
        }
    }

    /// Declares that nothing is known of a variable after this step, so that observations must determine it afresh.
    /// The model should leave its value at a good point for the linearisation.
    ///
    /// This has an effect only in a step that is longer than [`LONG_STEP_SECONDS`](Self::LONG_STEP_SECONDS).
    pub fn forget(&mut self, parameter: usize) {
        self.forgotten.push(parameter);
    }

    /// Returns the forgotten indices below `parameters`, which the filter must release. Their transitions and noises
    /// are replaced by placeholders, because huge numbers would cost the other variables their precision.
    pub(crate) fn take_forgotten(&mut self, parameters: usize) -> Vec<usize> {
        let mut forgotten = std::mem::take(&mut self.forgotten);
        forgotten.retain(|&index| index < parameters);
        forgotten.sort_unstable();
        forgotten.dedup();
        self.reset(&Vec::from_iter(forgotten.iter().map(|&index| (index, Some(Self::VACANT_SD)))));
        forgotten
    }

    /// Returns the variance that the step adds to a variable, which is its diagonal entry of Q.
    pub fn variance_added_to(&self, parameter: usize) -> f64 {
        let share =
            |direction: &[Term]| direction.iter().find(|term| term.0 == parameter).map_or(0.0, |term| term.1);
        self.noises().map(|(variance, direction)| variance * share(direction).powi(2)).sum()
    }

    /// Makes the errors at some indices independent of the past, after the rest of the step. An index with a
    /// standard deviation gets that as its only noise. An index without one is left for the filter to release.
    pub(crate) fn reset(&mut self, resets: &[(usize, Option<f64>)]) {
        let with_prior = || resets.iter().filter_map(|&(index, sd)| Some((index, sd?)));
        if with_prior().next().is_none() {
            return;
        }
        let is_kept = |index: usize| with_prior().all(|(other, _)| other != index);
        let before = std::mem::take(self);
        for (index, row) in before.transitions().filter(|&(index, _)| is_kept(index)) {
            self.transition(index, row);
        }
        for (variance, direction) in before.noises() {
            let direction = Vec::from_iter(direction.iter().copied().filter(|term| is_kept(term.0)));
            if !direction.is_empty() {
                self.noise(variance, &direction);
            }
        }
        for (index, sd) in with_prior() {
            self.transition(index, &[]);
            self.noise(sd * sd, &[(index, 1.0)]);
        }
    }

    /// Returns gᵀΦ: the gradient before the step of a quantity that has the gradient g after it.
    pub(crate) fn pull_back(&self, gradient: &[Term]) -> Vec<Term> {
        let rows = BTreeMap::from_iter(self.transitions());
        let mut earlier = Vec::new();
        for &(index, derivative) in gradient {
            match rows.get(&index) {
                Some(row) => earlier.extend(row.iter().map(|&(other, factor)| (other, derivative * factor))),
                None => earlier.push((index, derivative)),
            }
        }
        earlier
    }

    pub(crate) fn clear(&mut self) {
        self.transitions.clear();
        self.noises.clear();
        self.forgotten.clear();
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.transitions.len() + self.noises.len() == 0
    }

    /// Returns the rows of Φ that were set, each with its index, in the order in which they were set.
    pub fn transitions(&self) -> impl Iterator<Item = (usize, &[Term])> {
        self.transitions.iter().map(|(&parameter, row)| (parameter, row))
    }

    /// Returns the rows of Φ in rising order of their indices. Of a row that was set twice, the last counts.
    #[inline]
    pub(crate) fn rising_transitions(&self) -> Cow<'_, SparseRows<usize>> {
        #[cold]
        fn sorted(motion: &Motion) -> SparseRows<usize> {
            let mut rows = SparseRows::default();
            BTreeMap::from_iter(motion.transitions()).into_iter().for_each(|(i, row)| rows.push(i, row));
            rows
        }
        match self.transitions.labels().is_sorted_by(|a, b| a < b) {
            true => Cow::Borrowed(&self.transitions),
            false => Cow::Owned(sorted(self)),
        }
    }

    /// Returns whether the variable with this index has a row of Φ, or noise.
    pub(crate) fn moves(&self, parameter: usize) -> bool {
        self.noises.has_term_for(parameter) || self.transitions().any(|(i, _)| i == parameter)
    }

    /// Returns each independent noise as its variance and its direction.
    pub fn noises(&self) -> impl Iterator<Item = (f64, &[Term])> {
        self.noises.iter().map(|(&variance, direction)| (variance, direction))
    }

    /// Returns the directions of the noises as sparse rows, each labelled with its variance.
    pub(crate) fn noise_rows(&self) -> &SparseRows<f64> {
        &self.noises
    }

    /// Returns whether all numbers are usable and all indices are below `parameters`.
    pub(crate) fn fits(&self, parameters: usize) -> bool {
        self.transitions.fits(parameters)
            && self.noises.fits(parameters)
            && self.transitions.labels().all(|&parameter| parameter < parameters)
            && self.noises.labels().all(|&variance| variance > 0.0 && variance < Self::MAX_VARIANCE)
    }
}
