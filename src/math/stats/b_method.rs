//! Baarda's B-method, which gives the critical values of the χ² tests within an epoch.
//!
//! The user chooses the false-alarm probability and the power of the one-dimensional test, and these fix a
//! noncentrality parameter λ₀. A test of any other dimension gets the critical value at which it has the same
//! power at λ₀. A minimal detectable bias is thus equally likely to fail its own test and the overall test.

use std::sync::OnceLock;

use super::chi_square::{critical, noncentral_tail, noncentrality, root_of_increasing};
use crate::base::error::Error;

/// Critical values for fewer degrees of freedom than this are computed only once.
const MAX_CACHED_DOF: usize = 2048;

/// The settings of the B-method, with a cache of its critical values that all streams of a setup share.
#[derive(Debug)]
pub(crate) struct BMethod {
    /// The false-alarm probability of a one-dimensional test.
    pub alpha: f64,
    /// The probability that a test detects a minimal detectable bias.
    pub power: f64,
    /// The noncentrality parameter λ₀.
    lambda: f64,
    root_of_lambda: f64,
    /// The critical values, indexed by their degrees of freedom.
    cached_criticals: Vec<OnceLock<f64>>,
}

/// Checks that a false-alarm probability is in the supported range. `name` is the setting, for the message.
pub(crate) fn check_alpha(name: &str, alpha: f64) -> Result<(), Error> {
    if (1e-100..=0.5).contains(&alpha) {
        Ok(())
    } else {
        Err(Error::model(format!("{name} must lie above 0 and at most at 0.5, not at {alpha}")))
    }
}

impl Default for BMethod {
    fn default() -> Self {
        Self::new(0.001, 0.8)
    }
}

impl BMethod {
    /// Creates the method from a user's settings, or returns an error if they are out of range.
    pub(crate) fn checked(alpha: f64, power: f64) -> Result<Self, Error> {
        check_alpha("alpha", alpha)?;
        if !(power > alpha && power < 1.0) {
            return Err(Error::model(format!("power must lie between alpha and 1, not at {power}")));
        }
        Ok(Self::new(alpha, power))
    }

    /// Returns a method with other settings, which are checked. A setting that is `None` keeps its value.
    pub(crate) fn with_settings(&self, alpha: Option<f64>, power: Option<f64>) -> Result<Self, Error> {
        Self::checked(alpha.unwrap_or(self.alpha), power.unwrap_or(self.power))
    }

    /// Creates the method without checking its settings. `alpha` must be less than `power`.
    pub(crate) fn new(alpha: f64, power: f64) -> Self {
        let one_dimensional = critical(alpha, 1);
        let lambda = noncentrality(one_dimensional, 1, power);
        let mut cached_criticals = vec![OnceLock::new(); MAX_CACHED_DOF];
        cached_criticals[1] = OnceLock::from(one_dimensional);
        Self { alpha, power, lambda, root_of_lambda: lambda.sqrt(), cached_criticals }
    }

    /// Returns λ₀, the noncentrality parameter of a test when the fault is one minimal detectable bias.
    pub(crate) fn lambda(&self) -> f64 {
        self.lambda
    }

    /// Returns √λ₀, which is the minimal detectable bias in standard deviations of the estimated fault.
    pub(crate) fn root_of_lambda(&self) -> f64 {
        self.root_of_lambda
    }

    /// Returns the critical value of a χ² statistic. `dof` must be at least 1.
    pub(crate) fn critical(&self, dof: usize) -> f64 {
        let solve = || root_of_increasing(|x| self.power - noncentral_tail(x, dof, self.lambda));
        self.cached_criticals.get(dof).map_or_else(solve, |value| *value.get_or_init(solve))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The expected values are from SciPy's `ncx2`.
    #[test]
    fn the_usual_alpha_and_power() {
        let method = BMethod::new(0.001, 0.8);
        assert!((method.lambda() - 17.0746).abs() < 1e-4);
        for (dof, expected) in [(1, 10.8276), (2, 11.7300), (3, 12.6335), (10, 18.9871), (30, 37.3680)] {
            assert!((method.critical(dof) - expected).abs() < 1e-4, "{dof}");
        }
    }
}
