//! Baarda's B-method: tests of every dimension have one power at one noncentrality.

use std::sync::OnceLock;

use super::chi_square::{critical, noncentral_tail, noncentrality, root_of_rising};
use crate::base::error::Error;

/// Critical values up to this many degrees of freedom are computed only once.
const REMEMBERED: usize = 2048;

#[derive(Debug)]
pub(crate) struct BMethod {
    pub alpha: f64,
    pub power: f64,
    lambda: f64,
    root_of_lambda: f64,
    remembered: Vec<OnceLock<f64>>,
}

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
    /// For a user's settings.
    pub(crate) fn checked(alpha: f64, power: f64) -> Result<Self, Error> {
        check_alpha("alpha", alpha)?;
        if !(power > alpha && power < 1.0) {
            return Err(Error::model(format!("power must lie between alpha and 1, not at {power}")));
        }
        Ok(Self::new(alpha, power))
    }

    /// What is `None` stays.
    pub(crate) fn changed(&self, alpha: Option<f64>, power: Option<f64>) -> Result<Self, Error> {
        Self::checked(alpha.unwrap_or(self.alpha), power.unwrap_or(self.power))
    }

    /// `alpha` is the size of a one-dimensional test; it must lie below `power`.
    pub(crate) fn new(alpha: f64, power: f64) -> Self {
        let single = critical(alpha, 1);
        let lambda = noncentrality(single, 1, power);
        let mut remembered = vec![OnceLock::new(); REMEMBERED];
        remembered[1] = OnceLock::from(single);
        Self { alpha, power, lambda, root_of_lambda: lambda.sqrt(), remembered }
    }

    /// λ₀: the noncentrality of a minimal detectable bias.
    pub(crate) fn lambda(&self) -> f64 {
        self.lambda
    }

    pub(crate) fn root_of_lambda(&self) -> f64 {
        self.root_of_lambda
    }

    /// The critical value of a χ² statistic with at least one degree of freedom.
    pub(crate) fn critical(&self, dof: usize) -> f64 {
        let solve = || root_of_rising(|x| self.power - noncentral_tail(x, dof, self.lambda));
        self.remembered.get(dof).map_or_else(solve, |value| *value.get_or_init(solve))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Expected values from SciPy's `ncx2`.
    #[test]
    fn the_usual_alpha_and_power() {
        let method = BMethod::new(0.001, 0.8);
        assert!((method.lambda() - 17.0746).abs() < 1e-4);
        for (dof, expected) in [(1, 10.8276), (2, 11.7300), (3, 12.6335), (10, 18.9871), (30, 37.3680)] {
            assert!((method.critical(dof) - expected).abs() < 1e-4, "{dof}");
        }
    }
}
