//! Tests of faults with several dimensions.

use std::collections::HashMap;

use super::Options;
use super::analysis::{Analysis, FaultNormals, Tested};
use super::problem::{Fault, Group};
use super::result::AdjustedGroup;
use crate::equation::Term;
use crate::quality::fault_test;
use crate::stats::{chi_square, fisher};

/// A group's test needs covariances beyond the selected ones, and so a substitution of its own. In a
/// problem with more unknowns than this, only so many of each form get one: those with the largest residuals.
const MANY_UNKNOWNS: usize = 1000;
const MOST_COSTLY: usize = 40;
const MOST_MEMBERS: usize = 300;

/// Tests faults, and remembers the critical values of F.
pub(super) struct Tester<'a> {
    analysis: &'a Analysis,
    options: &'a Options,
    criticals: HashMap<usize, f64>,
}

impl<'a> Tester<'a> {
    pub(super) fn new(analysis: &'a Analysis, options: &'a Options) -> Self {
        Self { analysis, options, criticals: HashMap::new() }
    }

    /// The groups that are tested and have something to test, and the number of those that were passed over.
    pub(super) fn test_all(&mut self, groups: Vec<Group>) -> (Vec<AdjustedGroup>, usize) {
        let (tested, count) = (&self.analysis.tested, groups.len());
        let is_large =
            self.analysis.covariance.solution.factor.len() > MANY_UNKNOWNS && !self.options.tests_all_groups;
        // As if the observations' tests were independent.
        let along = |column: &Vec<Term>| {
            let sum =
                |part: fn(&Tested, f64) -> f64| column.iter().map(|&(i, c)| part(&tested[i], c)).sum::<f64>();
            sum(|tested, c| c * tested.score).powi(2)
                / sum(|tested, c| c * c * tested.information).max(f64::MIN_POSITIVE)
        };
        let (mut costly, mut is_chosen) = ([Vec::new(), Vec::new()], vec![false; count]);
        for (g, group) in groups.iter().enumerate() {
            let (form, sum, dof) = match &group.fault {
                Fault::Each(members) if members.len() > MOST_MEMBERS => continue,
                Fault::Each(members) => {
                    (0, members.iter().map(|&i| tested[i].statistic()).sum::<f64>(), members.len())
                }
                Fault::Along(columns) => (1, columns.iter().map(along).sum(), columns.len()),
                Fault::Alike(_) => {
                    is_chosen[g] = true;
                    continue;
                }
            };
            costly[form].push((g, (sum - dof as f64) / (dof as f64).sqrt()));
        }
        for mut ranked in costly {
            ranked.sort_by(|a, b| b.1.total_cmp(&a.1));
            ranked
                .iter()
                .take(if is_large { MOST_COSTLY } else { count })
                .for_each(|&(g, _)| is_chosen[g] = true);
        }
        let passed_over = is_chosen.iter().filter(|chosen| !**chosen).count();
        let chosen = groups.into_iter().zip(is_chosen).filter(|pair| pair.1);
        (chosen.filter_map(|(group, _)| self.test(group)).collect(), passed_over)
    }

    /// `None` if nothing checks it.
    pub(super) fn test(&mut self, Group { id, fault }: Group) -> Option<AdjustedGroup> {
        let (analysis, method) = (self.analysis, &*self.options.method);
        let FaultNormals { mut scores, mut normal, weights } = match fault {
            Fault::Each(members) | Fault::Alike(members) => analysis.of_each(members.into_iter()),
            Fault::Along(columns) => analysis.of_fault(&columns),
        };
        let floor = |k: usize| (analysis.floor() * weights[k]).max(f64::MIN_POSITIVE);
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
