//! Which fault explains a failed overall test best.

use std::cmp::Ordering;

use super::{ObservationGroup, Test, group_test};
use crate::math::WhitenedResiduals;
use crate::math::stats::{BMethod, chi_square};

/// Numbers that agree to this share are equal but for rounding.
const TIE: f64 = 1e-9;
/// A rival that fits within this much of χ² is at least a seventh as likely, and is named.
pub(crate) const ALTERNATIVE_MARGIN: f64 = 4.0;

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum OutlierHypothesis {
    /// The observation with this index is faulty.
    Single(usize),
    /// All of the group with this index are.
    ObservationGroup(usize),
}

impl OutlierHypothesis {
    pub(crate) fn members(self, groups: &[ObservationGroup]) -> ObservationGroup {
        match self {
            Self::Single(i) => ObservationGroup::from_slice(&[i]),
            Self::ObservationGroup(g) => groups[g].clone(),
        }
    }
}

#[derive(Debug, Clone)]
pub(crate) struct IdentifiedFault {
    pub hypothesis: OutlierHypothesis,
    pub test: Test,
    /// Hypotheses that explain the same residuals about as well.
    pub rivals: Vec<OutlierHypothesis>,
    /// Whether it is one value, and that is too large.
    pub is_long: bool,
}

/// The hypothesis with the smallest p-value, among those that exceed their own critical value.
///
/// Of observations that tie, the one with the most redundancy is blamed: it needs the smallest fault.
/// `order` settles the rest, so that the order of the observations never does. Only observations
/// that are `eligible` can be blamed.
pub(crate) fn identify(
    whitened: &WhitenedResiduals,
    groups: &[ObservationGroup],
    method: &BMethod,
    eligible: impl Fn(usize) -> bool,
    order: impl Fn(usize, usize) -> Ordering,
) -> Option<IdentifiedFault> {
    let members = |hypothesis: OutlierHypothesis| hypothesis.members(groups);
    let singles = (0..whitened.len()).filter(|&i| whitened.information(i) > 0.0).map(|i| {
        let statistic = whitened.score(i) / whitened.information(i) * whitened.score(i);
        (OutlierHypothesis::Single(i), Test::new(statistic, 1, method))
    });
    let whole = groups
        .iter()
        .enumerate()
        .map(|(g, group)| (OutlierHypothesis::ObservationGroup(g), group_test(whitened, group, method)));
    let failed: Vec<(OutlierHypothesis, Test, f64)> = (singles.chain(whole.filter(|(_, test)| test.dof > 1)))
        .filter(|(_, test)| test.failed())
        .filter_map(|(hypothesis, test)| {
            Some((hypothesis, test, chi_square::ln_tail(test.statistic?, test.dof)))
        })
        .collect();

    let candidates = || failed.iter().filter(|candidate| members(candidate.0).into_iter().all(&eligible));
    let smallest = candidates().map(|candidate| candidate.2).reduce(f64::min)?;
    let tied = candidates().filter(|candidate| candidate.2 <= smallest * (1.0 - TIE));
    let &(hypothesis, test, _) = tied.min_by(|a, b| {
        let (i, j) = (members(a.0)[0], members(b.0)[0]);
        let redundancy = |i: usize| whitened.information(i) / whitened.weight(i);
        let differ = (redundancy(i) / redundancy(j) - 1.0).abs() > TIE;
        let by_redundancy = if differ { redundancy(j).total_cmp(&redundancy(i)) } else { Ordering::Equal };
        a.1.dof.cmp(&b.1.dof).then(by_redundancy).then_with(|| order(i, j))
    })?;

    // A rival is no second fault: it fits nearly as well, and passes once the winner is left out.
    let statistic = test.statistic?;
    let is_rival = |other: OutlierHypothesis, other_test: Test| {
        let both = || group_test(whitened, &[members(hypothesis), members(other)].concat(), method).statistic;
        other != hypothesis
            && other_test.dof == test.dof
            && other_test.statistic >= Some(statistic * (1.0 - TIE) - ALTERNATIVE_MARGIN)
            && both() <= Some(statistic * (1.0 + TIE) + method.critical(test.dof))
    };
    let rivals = failed.iter().filter(|other| is_rival(other.0, other.1)).map(|other| other.0).collect();
    let is_long = matches!(hypothesis, OutlierHypothesis::Single(i) if whitened.score(i) > 0.0);
    Some(IdentifiedFault { hypothesis, test, rivals, is_long })
}
