//! Tests of faults with several dimensions.

use std::collections::HashMap;

use super::AdjustOptions;
use super::problem::{FaultPattern, GroupHypothesis};
use super::residuals::{EquationTest, FaultNormals, ResidualAnalysis};
use super::result::AdjustedGroup;
use crate::base::sparse::Term;
use crate::math::stats::{chi_square, fisher};
use crate::quality::fault_test;

/// A group's test needs covariances beyond the selected ones, and so a substitution of its own. In a
/// problem with more unknowns than this, only so many of each form get one: the most urgent.
const MANY_UNKNOWNS: usize = 1000;
const MAX_COSTLY: usize = 40;
const MAX_MEMBERS: usize = 300;

/// The groups that are looked at, in their order, and the number of those that are passed over.
pub(crate) fn select_groups(
    groups: Vec<GroupHypothesis>,
    analysis: &ResidualAnalysis,
    all: bool,
    urgency: impl Fn(&FaultPattern) -> f64,
) -> (Vec<GroupHypothesis>, usize) {
    let (count, is_large) = (groups.len(), analysis.covariance.solution.factor.len() > MANY_UNKNOWNS && !all);
    let (mut costly, mut is_chosen) = ([Vec::new(), Vec::new()], vec![false; count]);
    for (g, GroupHypothesis { fault, .. }) in groups.iter().enumerate() {
        match fault {
            FaultPattern::PerEquation(members) if members.len() > MAX_MEMBERS => {}
            FaultPattern::PerEquation(_) => costly[0].push((g, urgency(fault))),
            FaultPattern::Parametric { .. } => costly[1].push((g, urgency(fault))),
            FaultPattern::SharedUnknowns(_) => is_chosen[g] = true,
        }
    }
    for mut ranked in costly {
        ranked.sort_by(|a, b| b.1.total_cmp(&a.1));
        ranked.iter().take(if is_large { MAX_COSTLY } else { count }).for_each(|&(g, _)| is_chosen[g] = true);
    }
    let chosen =
        Vec::from_iter(groups.into_iter().zip(is_chosen).filter_map(|(group, is)| is.then_some(group)));
    let passed_over = count - chosen.len();
    (chosen, passed_over)
}

/// Tests faults, and remembers the critical values of F.
pub(super) struct GroupTester<'a> {
    analysis: &'a ResidualAnalysis,
    options: &'a AdjustOptions,
    criticals: HashMap<usize, f64>,
}

impl<'a> GroupTester<'a> {
    pub(super) fn new(analysis: &'a ResidualAnalysis, options: &'a AdjustOptions) -> Self {
        Self { analysis, options, criticals: HashMap::new() }
    }

    /// The groups that are tested and have something to test, and the number of those that were passed over.
    pub(super) fn test_all(&mut self, groups: Vec<GroupHypothesis>) -> (Vec<AdjustedGroup>, usize) {
        let tested = &self.analysis.tested;
        // As if the observations' tests were independent.
        let along = |column: &Vec<Term>| {
            let sum = |part: fn(&EquationTest, f64) -> f64| {
                column.iter().map(|&(i, c)| part(&tested[i], c)).sum::<f64>()
            };
            sum(|tested, c| c * tested.score).powi(2)
                / sum(|tested, c| c * c * tested.information).max(f64::MIN_POSITIVE)
        };
        let suspicion = |fault: &FaultPattern| {
            let (sum, dof) = match fault {
                FaultPattern::PerEquation(members) | FaultPattern::SharedUnknowns(members) => {
                    (members.iter().map(|&i| tested[i].statistic()).sum::<f64>(), members.len())
                }
                FaultPattern::Parametric { columns, .. } => (columns.iter().map(along).sum(), columns.len()),
            };
            (sum - dof as f64) / (dof as f64).sqrt()
        };
        let (chosen, passed_over) =
            select_groups(groups, self.analysis, self.options.tests_all_groups, suspicion);
        (chosen.into_iter().filter_map(|group| self.test(group)).collect(), passed_over)
    }

    /// `None` if nothing checks it.
    pub(super) fn test(&mut self, GroupHypothesis { id, fault }: GroupHypothesis) -> Option<AdjustedGroup> {
        let (analysis, method) = (self.analysis, &*self.options.method);
        let FaultNormals { mut scores, mut normal, weight } = analysis.of_group(&fault);
        let floor = |k: usize| (analysis.floor() * weight[(k, k)]).max(f64::MIN_POSITIVE);
        let test = fault_test(scores.as_mut_slice(), normal.as_mut_slice(), floor, method);
        let f = fisher::statistic((test.statistic?, test.dof), (analysis.squares, analysis.redundancy));
        // It has the size that the B-method gives a test of this dimension.
        let critical = || {
            let alpha = chi_square::ln_tail(method.critical(test.dof), test.dof).exp();
            fisher::critical(alpha, test.dof, analysis.redundancy - test.dof)
        };
        let f_critical = f.map(|_| *self.criticals.entry(test.dof).or_insert_with(critical));
        Some(AdjustedGroup { id, test, f, f_critical })
    }
}
