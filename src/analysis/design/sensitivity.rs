//! The derivatives of the redundancy numbers r = diag(I − A Q Aᵀ P) to one coordinate (Cothren 2005, chapter 5).
//!
//! Only the few equations that name it change. Let ȧ be the derivative of the slopes of equation k, s = Q ȧ,
//! and t the response of the unknowns to a unit fault in k. With α = A s and β = A t − eₖ, it adds
//! α ∘ Pβ + β ∘ Pα to ṙ. For a fixed constraint t comes from the multipliers, so that is no special case.
//! A change Ṙ of the covariance acts as −½ Ṙ P A would on the slopes.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use crate::analysis::adjust::{ResidualAnalysis, sum_terms};
use crate::base::sparse::{Term, dot};

/// How the equations change with one coordinate.
#[derive(Default)]
pub(super) struct EquationDerivatives {
    /// By equation.
    pub partials: BTreeMap<usize, Vec<Term>>,
    /// Entries of Ṙ, each with its two equations, in one triangle.
    pub covariances: Vec<(usize, usize, f64)>,
}

impl EquationDerivatives {
    /// The slopes, with the covariances folded in.
    fn folded(&self, analysis: &ResidualAnalysis) -> BTreeMap<usize, Vec<Term>> {
        let (mut slopes, mut pulls) = (self.partials.clone(), BTreeMap::new());
        for &(k, l, change) in self.covariances.iter().filter(|entry| entry.2 != 0.0) {
            for (k, l) in [(k, l), (l, k)].into_iter().take(if k == l { 1 } else { 2 }) {
                let pull = pulls.entry(l).or_insert_with(|| analysis.effects(&[(l, 1.0)]).1);
                let terms = slopes.entry(k).or_default();
                *terms =
                    sum_terms(terms.iter().copied().chain(pull.iter().map(|&(j, g)| (j, -0.5 * change * g))));
            }
        }
        slopes.retain(|_, terms| terms.iter().any(|term| term.1 != 0.0));
        slopes
    }
}

/// For each coordinate, the derivative of each observation's redundancy number.
pub(super) fn gradients(
    analysis: &ResidualAnalysis,
    used: &[bool],
    bends: &[(Arc<str>, EquationDerivatives)],
) -> Vec<Vec<f64>> {
    let (linear, solution) = (analysis.linear(), &analysis.covariance.solution);
    let seen =
        |change: &[f64]| Vec::from_iter(linear.equations.iter().map(|(_, slopes)| dot(slopes, change)));
    let folded = Vec::from_iter(bends.iter().map(|(_, bends)| bends.folded(analysis)));
    let mut gradients = vec![vec![0.0; linear.equations.observations().len()]; bends.len()];
    for &k in BTreeSet::from_iter(folded.iter().flat_map(BTreeMap::keys)).into_iter().filter(|&&k| used[k]) {
        let mut beta = seen(&analysis.response(k));
        beta[k] -= 1.0;
        let weighed_beta = linear.weigh(&beta);
        for (slopes, gradient) in
            folded.iter().zip(&mut gradients).filter_map(|(all, gradient)| Some((all.get(&k)?, gradient)))
        {
            let alpha = seen(&solution.times(slopes));
            let weighed_alpha = linear.weigh(&alpha);
            for (i, sum) in gradient.iter_mut().enumerate() {
                *sum += alpha[i] * weighed_beta[i] + beta[i] * weighed_alpha[i];
            }
        }
    }
    gradients
}
