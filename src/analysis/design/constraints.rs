//! Constraints that repeat or contradict each other, or nearly do.

use std::collections::HashMap;

use crate::analysis::adjust::{AdjustmentRun, ResidualAnalysis, sum_terms};
use crate::base::error::{Error, listed, quoted};

/// Where others leave less than this share of a fixed constraint, its effect rests on a small angle.
const NEARLY: f64 = 0.01;

/// One of the model's constraints.
pub(super) struct DeclaredConstraint {
    pub equation: usize,
    /// The share of it that the others must leave.
    pub tolerance: f64,
    /// Its points, in order. Two with the same slopes are the same only if these are.
    pub points: Vec<usize>,
}

/// The warning, if there is one.
pub(super) fn check(
    run: &AdjustmentRun<'_>,
    analysis: &ResidualAnalysis,
    declared: &[DeclaredConstraint],
) -> Result<Option<String>, Error> {
    let (equations, binding) = (&analysis.linear().equations, &analysis.covariance.solution.binding);
    let find = |i: usize| declared.binary_search_by_key(&i, |it| it.equation).ok().map(|k| &declared[k]);
    let mut seen = HashMap::new();
    // That holds for stochastic ones too.
    let twice = declared.iter().find_map(|it| {
        let terms = sum_terms(equations.get(it.equation).1.iter().copied());
        let largest = terms.iter().map(|term| term.1.abs()).fold(0.0, f64::max);
        let terms = || terms.iter().filter(|term| term.1.abs() > 1e-9 * largest);
        let unit = largest.copysign(terms().next()?.1);
        let direction = Vec::from_iter(terms().map(|&(j, slope)| (j, (1e8 * slope / unit).round() as i64)));
        seen.insert((direction, &it.points), it.equation).map(|earlier| (it.equation, vec![earlier]))
    });
    if let Some((i, others)) = binding.first_dependent(|i| find(i).map_or(0.0, |it| it.tolerance)).or(twice) {
        return Err(run.problem.conflict(equations, i, &others));
    }
    let id = |i: usize| run.problem.describe(equations, i).id;
    Ok(binding.first_dependent(|i| find(i).map_or(0.0, |_| NEARLY)).map(|(i, others)| {
        let (name, others) = (quoted(id(i)), listed(others.into_iter().map(id)));
        format!("constraint {name} nearly repeats {others}; what it adds may come of errors in the planned values alone")
    }))
}
