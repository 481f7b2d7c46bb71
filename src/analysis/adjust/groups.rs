//! Tests of faults with several dimensions, such as a displaced point or a wrong baseline.
//!
//! Each group gets a χ² test under the stated standard deviations, and an F-test for an unknown variance
//! factor. In a large problem only the most suspect groups are tested.

use std::collections::HashMap;

use super::AdjustOptions;
use super::problem::{FaultPattern, GroupHypothesis};
use super::residuals::{FaultNormals, ResidualAnalysis};
use super::result::AdjustedGroup;
use crate::base::sparse::Term;
use crate::math::stats::{chi_square, fisher};
use crate::quality::fault_test;

/// Bounds on the time spent on groups; they are choices of this implementation. A group is costly if its test
/// needs covariances outside the selected inverse, because that takes a substitution through the whole factor.
struct GroupBudget {
    /// The number of unknowns up to which all costly groups are tested.
    max_unknowns_for_all: usize,
    /// The number of costly groups of each pattern that are tested in a larger problem.
    max_costly_groups: usize,
    /// The number of equations above which a costly group is never tested.
    max_members: usize,
}

impl GroupBudget {
    const DEFAULT: Self = Self { max_unknowns_for_all: 1000, max_costly_groups: 40, max_members: 300 };
}

/// Selects the groups to examine, and returns them in their original order with the number of the others.
///
/// In a large problem, only the costly groups with the highest `priority` are selected, unless `all` is set.
pub(crate) fn select_groups(
    groups: Vec<GroupHypothesis>,
    analysis: &ResidualAnalysis,
    all: bool,
    priority: impl Fn(&FaultPattern) -> f64,
) -> (Vec<GroupHypothesis>, usize) {
    let (budget, count) = (GroupBudget::DEFAULT, groups.len());
    let is_limited = !all && analysis.covariance.solution.factor.len() > budget.max_unknowns_for_all;
    let mut is_selected = vec![false; count];
    let (mut per_equation, mut parametric) = (Vec::new(), Vec::new());
    for (g, GroupHypothesis { fault, .. }) in groups.iter().enumerate() {
        match fault {
            FaultPattern::PerEquation(members) if members.len() > budget.max_members => {}
            FaultPattern::PerEquation(_) => per_equation.push((g, priority(fault))),
            FaultPattern::Parametric { .. } => parametric.push((g, priority(fault))),
            FaultPattern::SharedUnknowns(_) => is_selected[g] = true,
        }
    }
    for mut costly in [per_equation, parametric] {
        costly.sort_by(|a, b| b.1.total_cmp(&a.1));
        for &(g, _) in costly.iter().take(if is_limited { budget.max_costly_groups } else { count }) {
            is_selected[g] = true;
        }
    }
    let selected =
        Vec::from_iter(groups.into_iter().zip(is_selected).filter_map(|(group, is)| is.then_some(group)));
    let skipped = count - selected.len();
    (selected, skipped)
}

/// Tests groups against one adjustment.
pub(super) struct GroupTester<'a> {
    analysis: &'a ResidualAnalysis,
    options: &'a AdjustOptions,
    /// A cache of the critical values of F, by the dimension of the fault.
    f_criticals: HashMap<usize, f64>,
}

impl<'a> GroupTester<'a> {
    pub(super) fn new(analysis: &'a ResidualAnalysis, options: &'a AdjustOptions) -> Self {
        Self { analysis, options, f_criticals: HashMap::new() }
    }

    /// Returns the results of the groups that could be tested, and the number skipped to save time.
    pub(super) fn test_all(&mut self, groups: Vec<GroupHypothesis>) -> (Vec<AdjustedGroup>, usize) {
        let (selected, skipped) =
            select_groups(groups, self.analysis, self.options.tests_all_groups, |fault| {
                self.suspicion(fault)
            });
        (selected.into_iter().filter_map(|group| self.test(group)).collect(), skipped)
    }

    /// Approximates a group's standardised χ² cheaply, by treating the w-tests of its members as independent.
    fn suspicion(&self, fault: &FaultPattern) -> f64 {
        let tests = &self.analysis.tests;
        let statistic_along = |column: &Vec<Term>| {
            let score: f64 = column.iter().map(|&(i, c)| c * tests[i].score).sum();
            let information: f64 = column.iter().map(|&(i, c)| c * c * tests[i].information).sum();
            score.powi(2) / information.max(f64::MIN_POSITIVE)
        };
        let (statistic, dof): (f64, usize) = match fault {
            FaultPattern::PerEquation(members) | FaultPattern::SharedUnknowns(members) => {
                (members.iter().map(|&i| tests[i].statistic()).sum(), members.len())
            }
            FaultPattern::Parametric { columns, .. } => {
                (columns.iter().map(statistic_along).sum(), columns.len())
            }
        };
        (statistic - dof as f64) / (dof as f64).sqrt()
    }

    /// Tests one group. Returns `None` if no fault of the group would show in the residuals.
    pub(super) fn test(&mut self, GroupHypothesis { id, fault }: GroupHypothesis) -> Option<AdjustedGroup> {
        let (analysis, method) = (self.analysis, &*self.options.method);
        let FaultNormals { mut scores, mut normal, weight } = analysis.normals_of_pattern(&fault);
        let floor = |k: usize| (analysis.information_floor() * weight[(k, k)]).max(f64::MIN_POSITIVE);
        let test = fault_test(scores.as_mut_slice(), normal.as_mut_slice(), floor, method);
        let explained = fisher::SumOfSquares { value: test.statistic?, dof: test.dof };
        let total = fisher::SumOfSquares { value: analysis.weighted_ssr, dof: analysis.redundancy };
        let f = fisher::statistic(explained, total);
        // The F-test gets the false-alarm probability that the B-method gives the χ² test of this dimension.
        let critical = || {
            let alpha = chi_square::ln_tail(method.critical(test.dof), test.dof).exp();
            fisher::critical(alpha, test.dof, analysis.redundancy - test.dof)
        };
        let f_critical = f.map(|_| *self.f_criticals.entry(test.dof).or_insert_with(critical));
        Some(AdjustedGroup { id, test, f, f_critical })
    }
}
