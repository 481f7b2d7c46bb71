//! The derivatives of the redundancy numbers with respect to a planned coordinate (Cothren 2005, chapter 5).
//!
//! The redundancy numbers are r = diag(I − A Q Aᵀ P), with the Jacobian A, the weight matrix P and the
//! covariance Q of the unknowns. A dot marks a derivative with respect to the coordinate.
//!
//! Only the few equations that involve the coordinate change. Let ȧ be the derivative of row k of A, s = Q ȧ,
//! and t the response of the unknowns to a unit fault in equation k. With α = A s and β = A t − eₖ, equation k
//! adds α ∘ Pβ + β ∘ Pα to ṙ, where ∘ multiplies element by element. For a fixed constraint t comes from the
//! Lagrange multipliers, so constraints need no special case. A change Ṙ of the observations' covariance acts
//! like the change −½ Ṙ P A of the Jacobian.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use crate::analysis::adjust::{ResidualAnalysis, sum_terms};
use crate::base::sparse::{Term, dot};

/// The derivatives of the Jacobian and of the observations' covariance with respect to one coordinate.
#[derive(Default)]
pub(super) struct EquationDerivatives {
    /// The rows of Ȧ, by equation index.
    pub partials: BTreeMap<usize, Vec<Term>>,
    /// The entries of one triangle of Ṙ, each as two equation indices and a value.
    pub covariances: Vec<(usize, usize, f64)>,
}

impl EquationDerivatives {
    /// Returns the nonzero rows of Ȧ − ½ Ṙ P A, by equation index.
    fn equivalent_rows(&self, analysis: &ResidualAnalysis) -> BTreeMap<usize, Vec<Term>> {
        let mut rows = self.partials.clone();
        let mut rows_of_pa = BTreeMap::new();
        let mut add = |k: usize, l: usize, change: f64| {
            let row_of_pa =
                rows_of_pa.entry(l).or_insert_with(|| analysis.whiten_fault(&[(l, 1.0)]).normal_side);
            let row = rows.entry(k).or_default();
            *row =
                sum_terms(row.iter().copied().chain(row_of_pa.iter().map(|&(j, g)| (j, -0.5 * change * g))));
        };
        for &(k, l, change) in self.covariances.iter().filter(|entry| entry.2 != 0.0) {
            add(k, l, change);
            if k != l {
                add(l, k, change);
            }
        }
        rows.retain(|_, row| row.iter().any(|term| term.1 != 0.0));
        rows
    }
}

/// Returns, for each coordinate in `derivatives`, the derivative of each observation's redundancy number.
pub(super) fn redundancy_derivatives(
    analysis: &ResidualAnalysis,
    used: &[bool],
    derivatives: &[(Arc<str>, EquationDerivatives)],
) -> Vec<Vec<f64>> {
    let (linear, solution) = (analysis.linear(), &analysis.covariance.solution);
    let jacobian_times =
        |vector: &[f64]| Vec::from_iter(linear.equations.iter().map(|(_, row)| dot(row, vector)));
    let changed_rows = Vec::from_iter(derivatives.iter().map(|(_, it)| it.equivalent_rows(analysis)));
    let changed_equations = BTreeSet::from_iter(changed_rows.iter().flat_map(BTreeMap::keys).copied());
    let mut results = vec![vec![0.0; linear.equations.observations().len()]; derivatives.len()];
    for k in changed_equations.into_iter().filter(|&k| used[k]) {
        let mut beta = jacobian_times(&analysis.response_to_fault(k));
        beta[k] -= 1.0;
        let weighted_beta = linear.weight_times(&beta);
        for (rows, result) in changed_rows.iter().zip(&mut results) {
            let Some(row) = rows.get(&k) else { continue };
            let alpha = jacobian_times(&solution.covariance_times(row));
            let weighted_alpha = linear.weight_times(&alpha);
            for (i, sum) in result.iter_mut().enumerate() {
                *sum += alpha[i] * weighted_beta[i] + beta[i] * weighted_alpha[i];
            }
        }
    }
    results
}
