//! A fault in several observations at once: a = CᵀS⁻¹v and N = CᵀS⁻¹C.

use nalgebra::{DMatrix, DVector};
use smallvec::SmallVec;

use super::Test;
use crate::math::WhitenedResiduals;
use crate::math::stats::BMethod;

/// The indices of observations that are tested as a whole.
pub(crate) type ObservationGroup = SmallVec<[usize; 4]>;

/// A fault that the others explain up to this share of its information adds no degree of freedom.
pub(crate) const DEPENDENT: f64 = 1e-10;

/// aᵀN⁻¹a. Members that nothing checks, or that cannot be told from the others, do not count.
pub(crate) fn group_test(whitened: &WhitenedResiduals, members: &[usize], method: &BMethod) -> Test {
    if members.len() == whitened.len() {
        return super::overall_test(whitened, method);
    }
    let members: ObservationGroup =
        members.iter().copied().filter(|&i| whitened.information(i) > 0.0).collect();
    let size = members.len();
    let mut scores: SmallVec<[f64; 4]> = members.iter().map(|&i| whitened.score(i)).collect();
    let mut normal = SmallVec::<[f64; 16]>::from_elem(0.0, size * size);
    for (_, row) in whitened.rows() {
        for (sums, &i) in normal.chunks_exact_mut(size.max(1)).zip(&members) {
            sums.iter_mut().zip(&members).for_each(|(sum, &j)| *sum += row[i] * row[j]);
        }
    }
    fault_test(&mut scores, &mut normal, |k| DEPENDENT * whitened.information(members[k]), method)
}

/// The same from a and N, which it uses up. Information up to a member's `floor` is rounding.
pub(crate) fn fault_test(
    scores: &mut [f64],
    normal: &mut [f64],
    floor: impl Fn(usize) -> f64,
    method: &BMethod,
) -> Test {
    let size = scores.len();
    let (mut statistic, mut open) = (0.0, ObservationGroup::from_iter(0..size));
    loop {
        // The clearest first, so that a small pivot does not magnify the rounding of the rest.
        let clarity = |at: usize| normal[open[at] * (size + 1)] / floor(open[at]);
        let clearest = (0..open.len())
            .filter(|&at| clarity(at) > 1.0)
            .max_by(|&a, &b| clarity(a).total_cmp(&clarity(b)));
        let Some(k) = clearest.map(|at| open.remove(at)) else {
            return Test::new(statistic, size - open.len(), method);
        };
        statistic += take_out(k, &open, scores, normal);
    }
}

/// Gives the `others` their a and N with a fault in member `k` allowed for. Returns the statistic of that.
pub(crate) fn take_out(k: usize, others: &[usize], scores: &mut [f64], normal: &mut [f64]) -> f64 {
    let size = scores.len();
    let pivot = normal[k * size + k];
    for &i in others {
        let share = normal[i * size + k] / pivot;
        scores[i] -= share * scores[k];
        others.iter().for_each(|&j| normal[i * size + j] -= share * normal[k * size + j]);
    }
    scores[k] / pivot * scores[k]
}

/// The joint estimate N⁻¹a of a fault in each member, with its sd, where the data give one.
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
        (variance * whitened.information(*member) * DEPENDENT < 1.0).then(|| (sizes[k], variance.sqrt()))
    };
    members.iter().map(estimate).collect()
}
