//! Checks a plan for constraints that repeat or contradict each other, or nearly do.
//!
//! A plan has no observed values, so a repetition and a contradiction look the same: the gradient of one
//! constraint is a linear combination of the gradients of others.

use std::collections::HashMap;

use crate::analysis::adjust::{AdjustmentRun, DependentConstraint, ResidualAnalysis, sum_terms};
use crate::base::error::{Error, quoted, quoted_list};
use crate::model::Equations;

/// A fixed constraint gets a warning if less than this fraction of it is independent of the others. Its
/// effect then rests on a small angle, which errors in the planned values alone may have caused.
const MIN_UNWARNED_INDEPENDENT_FRACTION: f64 = 0.01;

/// A constraint that the model declares, as opposed to a prior or a weighted point.
pub(super) struct DeclaredConstraint {
    pub equation: usize,
    /// The fraction of the constraint's gradient that must be independent of the other constraints.
    pub tolerance: f64,
    /// The points that the constraint involves, sorted. Two constraints with parallel gradients are
    /// duplicates only if they also involve the same points.
    pub points: Vec<usize>,
}

/// Fails if a constraint depends on others, and returns a warning if one nearly does.
/// `declared` must be sorted by equation.
pub(super) fn check(
    run: &AdjustmentRun<'_>,
    analysis: &ResidualAnalysis,
    declared: &[DeclaredConstraint],
) -> Result<Option<String>, Error> {
    let (equations, exact) = (&analysis.linear().equations, &analysis.covariance.solution.constraints);
    let find = |i: usize| declared.binary_search_by_key(&i, |it| it.equation).ok().map(|k| &declared[k]);
    let dependent = exact.first_dependent(|i| find(i).map_or(0.0, |constraint| constraint.tolerance));
    if let Some(dependent) = dependent.or_else(|| first_duplicate(equations, declared)) {
        return Err(run.problem.conflict(equations, dependent.equation, &dependent.depends_on));
    }
    let nearly = exact.first_dependent(|i| find(i).map_or(0.0, |_| MIN_UNWARNED_INDEPENDENT_FRACTION));
    let id = |i: usize| run.problem.describe(equations, i).id;
    Ok(nearly.map(|DependentConstraint { equation, depends_on }| {
        let (name, others) = (quoted(id(equation)), quoted_list(depends_on.into_iter().map(id)));
        format!("constraint {name} nearly repeats {others}; what it adds may come of errors in the planned values alone")
    }))
}

/// Finds a constraint that is stated twice. Unlike the factorisation, this also covers stochastic constraints.
fn first_duplicate(equations: &Equations, declared: &[DeclaredConstraint]) -> Option<DependentConstraint> {
    let mut seen = HashMap::new();
    for constraint in declared {
        let mut terms = sum_terms(equations.get(constraint.equation).1.iter().copied());
        let largest = terms.iter().map(|term| term.1.abs()).fold(0.0, f64::max);
        terms.retain(|term| term.1.abs() > 1e-9 * largest);
        let Some(&(_, first)) = terms.first() else { continue };
        // The key is the gradient with a normalised size and sign, rounded to eight digits.
        let scale = largest.copysign(first);
        let direction =
            Vec::from_iter(terms.iter().map(|&(j, partial)| (j, (1e8 * partial / scale).round() as i64)));
        if let Some(earlier) = seen.insert((direction, &constraint.points), constraint.equation) {
            return Some(DependentConstraint { equation: constraint.equation, depends_on: vec![earlier] });
        }
    }
    None
}
