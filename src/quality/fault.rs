//! Tests and estimates a fault in several observations at once.
//!
//! For residuals v with covariance S, and faults whose effects on v are the columns of C, the scores are a =
//! CᵀS⁻¹v and the normal matrix is N = CᵀS⁻¹C. The test statistic is aᵀN⁻¹a. N can be singular, so the
//! statistic is computed by Gaussian elimination with pivoting, and its degrees of freedom are the rank of N.

use nalgebra::{DMatrix, DVector};
use smallvec::SmallVec;

use super::Test;
use crate::math::WhitenedResiduals;
use crate::math::stats::BMethod;

/// The indices of observations that are tested together.
pub(crate) type ObservationGroup = SmallVec<[usize; 4]>;

/// The fraction of its information that a fault must keep, after the other faults of a hypothesis have been
/// eliminated, to count as independent of them. Less than this is taken for rounding error.
pub(crate) const MIN_INDEPENDENT_FRACTION: f64 = 1e-10;

/// Tests for a fault in all `members` at once. Members that are unchecked, or that depend linearly on the
/// others, add no degree of freedom.
pub(crate) fn group_test(whitened: &WhitenedResiduals, members: &[usize], method: &BMethod) -> Test {
    if members.len() == whitened.len() {
        return super::overall_test(whitened, method);
    }
    let mut checked = ObservationGroup::from_slice(members);
    checked.retain(|i| whitened.information(*i) > 0.0);
    let (members, size) = (&checked[..], checked.len());
    let mut numbers = SmallVec::<[f64; 20]>::from_elem(0.0, size * (1 + size));
    let (scores, normal) = numbers.split_at_mut(size);
    for (k, &i) in members.iter().enumerate() {
        (scores[k], normal[k * (size + 1)]) = (whitened.score(i), whitened.information(i));
        for (l, &j) in members[..k].iter().enumerate() {
            let shared = whitened.shared_information(i, j);
            (normal[k * size + l], normal[l * size + k]) = (shared, shared);
        }
    }
    fault_test(scores, normal, |k| MIN_INDEPENDENT_FRACTION * whitened.information(members[k]), method)
}

/// Computes the test aᵀN⁻¹a from the `scores` a and the square matrix `normal`, and overwrites both.
///
/// Member k counts only while its remaining information is above `floor(k)`, the level of its rounding
/// errors.
pub(crate) fn fault_test(
    scores: &mut [f64],
    normal: &mut [f64],
    floor: impl Fn(usize) -> f64,
    method: &BMethod,
) -> Test {
    let size = scores.len();
    let mut statistic = 0.0;
    let mut members = ObservationGroup::from_iter(0..size);
    let mut remaining = &mut members[..];
    loop {
        // The pivot is the member furthest above its floor, as a small pivot would magnify rounding errors.
        let (mut best, mut best_margin) = (None, 1.0);
        for (position, &member) in remaining.iter().enumerate() {
            let margin = normal[member * (size + 1)] / floor(member);
            if margin > 1.0 && margin >= best_margin {
                (best, best_margin) = (Some(position), margin);
            }
        }
        let Some(best) = best else {
            return Test::new(statistic, size - remaining.len(), method);
        };
        for position in (0..best).rev() {
            remaining.swap(position, position + 1);
        }
        statistic += eliminate_member(remaining[0], &remaining[1..], scores, normal);
        remaining = &mut remaining[1..];
    }
}

/// Eliminates member `k` from the `scores` and the `normal` matrix of the `others`, which then hold for a
/// model that allows for a fault in `k`. Returns the test statistic of that fault.
pub(crate) fn eliminate_member(k: usize, others: &[usize], scores: &mut [f64], normal: &mut [f64]) -> f64 {
    let size = scores.len();
    let pivot = normal[k * size + k];
    for &i in others {
        let multiplier = normal[i * size + k] / pivot;
        scores[i] -= multiplier * scores[k];
        for &j in others {
            normal[i * size + j] -= multiplier * normal[k * size + j];
        }
    }
    scores[k] / pivot * scores[k]
}

/// Estimates the faults N⁻¹a of all `members` jointly. Returns the size and the standard deviation for each
/// member, or `None` for a member whose fault the data do not determine.
pub(crate) fn fault_sizes(whitened: &WhitenedResiduals, members: &[usize]) -> Vec<Option<(f64, f64)>> {
    let checked: Vec<usize> = members.iter().copied().filter(|&i| whitened.information(i) > 0.0).collect();
    let normal = DMatrix::from_fn(checked.len(), checked.len(), |i, j| {
        whitened.shared_information(checked[i], checked[j])
    });
    let Some(covariance) = normal.cholesky().map(|factor| factor.inverse()) else {
        return vec![None; members.len()];
    };
    let sizes = &covariance * DVector::from_fn(checked.len(), |i, _| whitened.score(checked[i]));
    let estimate = |member: &usize| {
        let k = checked.iter().position(|i| i == member)?;
        let variance = covariance[(k, k)];
        (variance * whitened.information(*member) * MIN_INDEPENDENT_FRACTION < 1.0)
            .then(|| (sizes[k], variance.sqrt()))
    };
    members.iter().map(estimate).collect()
}
