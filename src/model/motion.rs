//! How the parameters move from one epoch to the next.

use std::borrow::Cow;
use std::collections::BTreeMap;

use crate::base::sparse::{SparseRows, Term};
use crate::model::observations::is_usable_sd;
use crate::persist::codec::stored;

/// The standard dynamics of one parameter. `noise` is the root of the driving noise's spectral
/// density: the unit of the highest derivative that is estimated, per √s.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
#[allow(missing_docs)]
pub enum Dynamics {
    /// It does not move.
    Constant,
    /// Q = noise²·dt.
    RandomWalk { noise: f64 },
    /// Its rate is a random walk.
    ConstantVelocity { noise: f64 },
    /// Its acceleration is a random walk.
    ConstantAcceleration { noise: f64 },
    /// It wanders about zero with this `sd`, and forgets in `tau` seconds:
    /// Φ = exp(−dt/tau), Q = sd²(1 − Φ²).
    GaussMarkov { sd: f64, tau: f64 },
}
stored! {
    enum Dynamics { 0: Constant, 1: RandomWalk { noise }, 2: ConstantVelocity { noise }, 3:
    ConstantAcceleration { noise }, 4: GaussMarkov { sd, tau } }
}

impl Dynamics {
    /// The number of entries that it takes in the state.
    pub(crate) fn order(self) -> usize {
        match self {
            Self::ConstantVelocity { .. } => 2,
            Self::ConstantAcceleration { .. } => 3,
            _ => 1,
        }
    }

    pub(super) fn fault(self) -> Option<&'static str> {
        match self {
            Self::Constant => None,
            Self::RandomWalk { noise }
            | Self::ConstantVelocity { noise }
            | Self::ConstantAcceleration { noise } => {
                (noise != 0.0 && !is_usable_sd(noise)).then_some("noise must be zero or a positive number")
            }
            Self::GaussMarkov { sd, tau } => {
                (!is_usable_sd(sd) || !is_usable_sd(tau)).then_some("sd and tau must be positive numbers")
            }
        }
    }

    /// Q is given as its exact U D Uᵀ factors, so that no solver has to factor it.
    pub(crate) fn advance(self, i: usize, x: &mut [f64], dt: f64, motion: &mut Motion) {
        match self {
            Self::Constant => {}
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

/// One time step, linearised: the state's error becomes Φ·error + noise.
///
/// The filter is fastest when rows are given in rising order and each parameter depends only on
/// itself and on later ones.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Motion {
    transitions: SparseRows<usize>,
    noises: SparseRows<f64>,
}

impl Motion {
    /// Sets a parameter's row of Φ. A row that is not set is that of the identity.
    #[inline]
    pub fn transition(&mut self, parameter: usize, row: &[Term]) {
        self.transitions.push(parameter, row);
    }

    /// Adds an independent noise: Q += variance · direction · directionᵀ.
    #[inline]
    pub fn noise(&mut self, variance: f64, direction: &[Term]) {
        if variance != 0.0 {
            self.noises.push(variance, direction);
        }
    }

    pub(crate) fn clear(&mut self) {
        self.transitions.clear();
        self.noises.clear();
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.transitions.len() + self.noises.len() == 0
    }

    pub(crate) fn transitions(&self) -> impl Iterator<Item = (usize, &[Term])> {
        self.transitions.iter().map(|(&parameter, row)| (parameter, row))
    }

    /// The same in rising order. Of a row that is given twice, the last counts.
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

    /// Whether this parameter has a row of Φ, or noise.
    pub(crate) fn moves(&self, parameter: usize) -> bool {
        self.noises.names(parameter) || self.transitions().any(|(i, _)| i == parameter)
    }

    pub(crate) fn noises(&self) -> impl Iterator<Item = (f64, &[Term])> {
        self.noises.iter().map(|(&variance, direction)| (variance, direction))
    }

    /// The same, each direction under its variance.
    pub(crate) fn noise_rows(&self) -> &SparseRows<f64> {
        &self.noises
    }

    /// Whether a solver can take this step for so many parameters.
    pub(crate) fn fits(&self, parameters: usize) -> bool {
        self.transitions.fits(parameters)
            && self.noises.fits(parameters)
            && self.transitions.labels().all(|&parameter| parameter < parameters)
            && self.noises.labels().all(|&variance| variance > 0.0 && variance < 1e250)
    }
}
