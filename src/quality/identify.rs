//! Identifies the observation, or the group of observations, that best explains a failed overall test.
//!
//! This is the identification step of detection, identification and adaptation (DIA). Hypotheses of different
//! dimensions are compared by their p-values.
//!
//! The *overall test* is the χ² test of all of an epoch's residuals. For a fault with the effect c on the residuals
//! v, whose covariance is S, the *score* is cᵀS⁻¹v and the *information* is cᵀS⁻¹c. The *weight* is cᵀR⁻¹c, where R
//! is the covariance of the observations, and the *redundancy number* is information ÷ weight. The critical values
//! come from Baarda's B-method, which gives tests of all dimensions the same power.

use std::cmp::Ordering;

use super::{ObservationGroup, Test, group_test};
use crate::math::WhitenedResiduals;
use crate::math::stats::{BMethod, chi_square};

/// The relative difference up to which two numbers count as equal, so that rounding decides no tie.
const TIE_TOLERANCE: f64 = 1e-9;
/// The amount by which the χ² statistic of a hypothesis may fall short of the best one's, for it to be
/// reported as an alternative. With 4, the alternative is at least e⁻² (about a seventh) as likely.
pub(crate) const ALTERNATIVE_MARGIN: f64 = 4.0;

/// A hypothesis about which observations of an epoch are faulty.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum OutlierHypothesis {
    /// The observation with this index is faulty.
    Single(usize),
    /// All observations of the group with this index are faulty.
    Group(usize),
}

impl OutlierHypothesis {
    /// Returns the indices of the observations that the hypothesis takes to be faulty.
    pub(crate) fn members(self, groups: &[ObservationGroup]) -> ObservationGroup {
        match self {
            Self::Single(i) => ObservationGroup::from_slice(&[i]),
            Self::Group(g) => groups[g].clone(),
        }
    }
}

/// The hypothesis that best explains an epoch's residuals, with its test.
#[derive(Debug, Clone)]
pub(crate) struct IdentifiedFault {
    pub hypothesis: OutlierHypothesis,
    pub test: Test,
    /// The other hypotheses that explain the same residuals about as well.
    pub alternatives: Vec<OutlierHypothesis>,
    /// Whether the fault is in a single observation, and makes that observation too large.
    pub is_positive: bool,
}

/// A hypothesis whose statistic exceeds its critical value.
#[derive(Clone, Copy)]
struct SignificantHypothesis {
    hypothesis: OutlierHypothesis,
    test: Test,
    ln_p_value: f64,
}

/// Returns the hypothesis with the smallest p-value, among those that exceed their own critical value.
///
/// Only hypotheses whose observations are all `eligible` can be chosen. A tie goes to the hypothesis with
/// fewer degrees of freedom, and then to the observation with the larger redundancy number, which needs the
/// smaller fault. `order` compares two observations to settle any remaining tie, so that the order of the
/// input has no effect.
pub(crate) fn identify(
    whitened: &WhitenedResiduals,
    groups: &[ObservationGroup],
    method: &BMethod,
    eligible: impl Fn(usize) -> bool,
    order: impl Fn(usize, usize) -> Ordering,
) -> Option<IdentifiedFault> {
    let members = |hypothesis: OutlierHypothesis| hypothesis.members(groups);
    let significant = significant_hypotheses(whitened, groups, method);

    let candidates = || significant.iter().filter(|it| members(it.hypothesis).into_iter().all(&eligible));
    let smallest = candidates().map(|it| it.ln_p_value).reduce(f64::min)?;
    let tied = candidates().filter(|it| it.ln_p_value <= smallest * (1.0 - TIE_TOLERANCE));
    let &SignificantHypothesis { hypothesis, test, .. } = tied.min_by(|a, b| {
        let (i, j) = (members(a.hypothesis)[0], members(b.hypothesis)[0]);
        let redundancy = |i: usize| whitened.information(i) / whitened.weight(i);
        let differ = (redundancy(i) / redundancy(j) - 1.0).abs() > TIE_TOLERANCE;
        let by_redundancy = if differ { redundancy(j).total_cmp(&redundancy(i)) } else { Ordering::Equal };
        a.test.dof.cmp(&b.test.dof).then(by_redundancy).then_with(|| order(i, j))
    })?;

    // An alternative fits nearly as well as the chosen hypothesis. Unlike a second fault, an alternative passes its
    // test once the chosen observations are left out.
    let statistic = test.statistic?;
    let is_alternative = |other: &&SignificantHypothesis| {
        let joint_statistic = || {
            group_test(whitened, &[members(hypothesis), members(other.hypothesis)].concat(), method).statistic
        };
        other.hypothesis != hypothesis
            && other.test.dof == test.dof
            && other.test.statistic >= Some(statistic * (1.0 - TIE_TOLERANCE) - ALTERNATIVE_MARGIN)
            && joint_statistic() <= Some(statistic * (1.0 + TIE_TOLERANCE) + method.critical(test.dof))
    };
    let alternatives = significant.iter().filter(is_alternative).map(|other| other.hypothesis).collect();
    let is_positive = matches!(hypothesis, OutlierHypothesis::Single(i) if whitened.score(i) > 0.0);
    Some(IdentifiedFault { hypothesis, test, alternatives, is_positive })
}

/// Tests each observation and each group, and returns the hypotheses whose tests fail.
fn significant_hypotheses(
    whitened: &WhitenedResiduals,
    groups: &[ObservationGroup],
    method: &BMethod,
) -> Vec<SignificantHypothesis> {
    let single_tests = (0..whitened.len()).filter(|&i| whitened.information(i) > 0.0).map(|i| {
        let statistic = whitened.score(i) / whitened.information(i) * whitened.score(i);
        (OutlierHypothesis::Single(i), Test::new(statistic, 1, method))
    });
    // A group with one degree of freedom would repeat the test of a single observation.
    let group_tests = groups
        .iter()
        .enumerate()
        .map(|(g, group)| (OutlierHypothesis::Group(g), group_test(whitened, group, method)))
        .filter(|(_, test)| test.dof > 1);
    single_tests
        .chain(group_tests)
        .filter(|(_, test)| test.failed())
        .filter_map(|(hypothesis, test)| {
            let ln_p_value = chi_square::ln_tail(test.statistic?, test.dof);
            Some(SignificantHypothesis { hypothesis, test, ln_p_value })
        })
        .collect()
}
