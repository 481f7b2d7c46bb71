//! Statistical tests of observations: detection of a fault, identification of its source, and reliability.
//!
//! The methods are those of Baarda and the Delft school. The input is the [`WhitenedResiduals`] that a solver
//! produces, and the users are the estimator and the batch adjustment.
//!
//! In the formulas of this module, v is the vector of predicted residuals, S is its covariance matrix, and R
//! is the covariance matrix of the observations. The columns of C (or the single column c) are the effects on
//! v of the faults in a hypothesis. Then a = CᵀS⁻¹v is the *score* of the hypothesis, and N = CᵀS⁻¹C is its
//! *information*. The estimated fault is N⁻¹a, and the test statistic is aᵀN⁻¹a. An observation is
//! *unchecked* if its information is zero, which means that no other data would reveal a fault in it.

mod fault;
mod grade;
mod identify;

use serde::{Deserialize, Serialize};

use crate::math::WhitenedResiduals;
use crate::math::stats::BMethod;
pub(crate) use fault::{
    MIN_INDEPENDENT_FRACTION, ObservationGroup, eliminate_member, fault_sizes, fault_test, group_test,
};
pub use grade::Grade;
pub(crate) use identify::{ALTERNATIVE_MARGIN, IdentifiedFault, OutlierHypothesis, identify};

/// The outcome of a χ² test.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Test {
    /// The test statistic, or `None` if there is no redundancy to test.
    pub statistic: Option<f64>,
    /// The degrees of freedom of the statistic.
    pub dof: usize,
    /// The critical value by Baarda's B-method, or `None` if there is no redundancy to test.
    pub critical: Option<f64>,
}

impl Test {
    /// Creates a test with the B-method's critical value. With no degrees of freedom, the test is empty.
    pub(crate) fn new(statistic: f64, dof: usize, method: &BMethod) -> Self {
        if dof == 0 {
            return Self::default();
        }
        Self { statistic: Some(statistic), dof, critical: Some(method.critical(dof)) }
    }

    /// Returns whether the statistic exceeds its critical value.
    pub fn failed(&self) -> bool {
        self.statistic > self.critical
    }
}

/// Returns the overall model test T = vᵀS⁻¹v, whose degrees of freedom are the epoch's redundancy.
#[inline]
pub(crate) fn overall_test(whitened: &WhitenedResiduals, method: &BMethod) -> Test {
    Test::new(whitened.statistic, whitened.dof, method)
}

/// The w-test and the reliability of one observation. λ₀ is the B-method's noncentrality parameter.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Reliability {
    /// The w-test statistic a/√N, which has a standard normal distribution if there is no fault.
    pub w: f64,
    /// The minimal detectable bias √(λ₀/N), in the unit of the observation (internal reliability).
    pub mdb: f64,
    /// The bias-to-noise ratio √(λ₀(cᵀR⁻¹c/N − 1)) of a fault of one `mdb` (external reliability).
    pub bnr: f64,
}

impl Reliability {
    /// Computes the measures from the `score` a, the `information` N and the `weight` cᵀR⁻¹c. Returns `None`
    /// if the observation is unchecked.
    #[inline]
    pub(crate) fn new(score: f64, information: f64, weight: f64, method: &BMethod) -> Option<Self> {
        let sd = information.sqrt().recip();
        (information > 0.0).then(|| Self {
            w: score * sd,
            mdb: method.root_of_lambda() * sd,
            bnr: (method.lambda() * (weight / information - 1.0).max(0.0)).sqrt(),
        })
    }
}
