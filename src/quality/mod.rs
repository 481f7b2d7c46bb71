//! Detection, identification and reliability, for the recursion and for the adjustment.

mod fault;
mod grade;
mod identify;

use serde::Serialize;

use crate::math::WhitenedResiduals;
use crate::math::stats::BMethod;
pub(crate) use fault::{DEPENDENT, ObservationGroup, fault_sizes, fault_test, group_test, take_out};
pub use grade::Grade;
pub(crate) use identify::{ALTERNATIVE_MARGIN, IdentifiedFault, OutlierHypothesis, identify};

/// The outcome of a χ² test.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Test {
    /// The statistic; `None` without redundancy.
    pub statistic: Option<f64>,
    /// Its degrees of freedom.
    pub dof: usize,
    /// The critical value, by Baarda's B-method; `None` without redundancy.
    pub critical: Option<f64>,
}

impl Test {
    pub(crate) fn new(statistic: f64, dof: usize, method: &BMethod) -> Self {
        if dof == 0 {
            return Self::default();
        }
        Self { statistic: Some(statistic), dof, critical: Some(method.critical(dof)) }
    }

    /// Whether the statistic exceeds its critical value.
    pub fn failed(&self) -> bool {
        self.statistic > self.critical
    }
}

/// T = vᵀS⁻¹v, with the epoch's redundancy as its degrees of freedom.
#[inline]
pub(crate) fn overall_test(whitened: &WhitenedResiduals, method: &BMethod) -> Test {
    Test::new(whitened.statistic, whitened.dof, method)
}

/// What the tests say of one observation.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Reliability {
    pub w: f64,
    pub mdb: f64,
    pub bnr: f64,
}

impl Reliability {
    /// From a = cᵀS⁻¹v, N = cᵀS⁻¹c and cᵀR⁻¹c. `None` if nothing checks the observation.
    #[inline]
    pub(crate) fn new(score: f64, information: f64, weight: f64, method: &BMethod) -> Option<Self> {
        let sd = information.sqrt().recip();
        (information > 0.0).then(|| Self {
            w: score * sd,
            // mdb = √(λ₀/N), bnr = √(λ₀(cᵀR⁻¹c/N − 1))
            mdb: method.root_of_lambda() * sd,
            bnr: (method.lambda() * (weight / information - 1.0).max(0.0)).sqrt(),
        })
    }
}
