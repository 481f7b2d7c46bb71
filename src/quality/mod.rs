//! Detection, identification and reliability, from whitened residuals alone.

mod fault;
mod identify;

use serde::Serialize;

use crate::equation::Whitened;
use crate::stats::BMethod;
pub(crate) use fault::{DEPENDENT, Group, fault_sizes, group_test};
pub(crate) use identify::{Finding, Hypothesis, RIVAL, identify};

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
    fn new(statistic: f64, dof: usize, method: &BMethod) -> Self {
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
pub(crate) fn overall_test(whitened: &Whitened, method: &BMethod) -> Test {
    Test::new(whitened.statistic, whitened.dof, method)
}

/// What the tests say of one observation.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Reliability {
    pub w: f64,
    pub mdb: f64,
    pub bnr: f64,
}

/// `None` if nothing checks the observation.
pub(crate) fn reliability(whitened: &Whitened, i: usize, method: &BMethod) -> Option<Reliability> {
    let information = whitened.informations[i];
    whitened.w(i).map(|w| {
        let sd = information.recip().sqrt();
        Reliability {
            // mdb = √(λ₀/N), bnr = √(λ₀(cᵀR⁻¹c/N − 1))
            w,
            mdb: method.lambda().sqrt() * sd,
            bnr: (method.lambda() * (whitened.weights[i] / information - 1.0).max(0.0)).sqrt(),
        }
    })
}
