//! Compares how well two models predict a log, so that tuning can discard a result that is worse than its start.
//!
//! The search sees only the values that the tests accepted, and knows the slips in hindsight. This comparison uses
//! what the complete estimator predicted at the time, for every value. A model that rejects sound data, loses track or
//! needs resets therefore pays for it.
//!
//! The score is the logarithmic score of Good (1952): the negative logarithm of the predicted density at the observed
//! value. The density has a heavy tail, so that a gross error costs both models about the same.

use std::cmp::Ordering;
use std::f64::consts::{PI, TAU};

use crate::estimator::{EstimatorConfig, TuningLog};
use crate::model::ColumnRole;

/// The weight of the Cauchy distribution in the predicted density; the rest is normal. It is a choice of this
/// implementation, and stands for the share of gross errors.
const OUTLIER_SHARE: f64 = 0.01;

/// What a model loses for a value that only the other model predicts, as after a reset. It is about the cost of an
/// error of four standard deviations.
const UNPREDICTED_COST: f64 = 8.0;

/// The score of one observed value. Lower is better.
struct ValueScore {
    /// The position of the time stamp in the log, and the value's row and column in that epoch.
    place: (usize, (usize, usize)),
    cost: f64,
}

/// The scores of the values that a model predicted in one stream, in the order of their places.
pub(super) struct PredictionScores(Vec<ValueScore>);

impl PredictionScores {
    /// Runs the estimator with `config` over the `log`, and scores its predictions.
    ///
    /// Each value is predicted twice: from the earlier epochs, and also from the other values of its epoch. The first
    /// shows errors of the process noise, and the second those of sensors that check each other. The mean of the two
    /// scores is that of the joint density, if an epoch has one or two values.
    pub(super) fn of(log: &TuningLog<'_>, config: &EstimatorConfig) -> Self {
        let mut scores = Vec::new();
        log.for_each_observation(config, |position, observation| {
            let is_real = config.columns.all[observation.cell.1].role != ColumnRole::PseudoObservation;
            let (Some(residual), Some(sd), true) = (observation.residual, observation.sd, is_real) else {
                return;
            };
            let from_past = cost_of(residual / sd, sd);
            // The minimal detectable bias is a fixed multiple of the second prediction's standard deviation.
            let from_all = match (observation.w, observation.mdb) {
                (Some(w), Some(mdb)) => cost_of(w, mdb / config.method.root_of_lambda()),
                _ => from_past,
            };
            let cost = (from_past + from_all) / 2.0;
            if cost.is_finite() {
                scores.push(ValueScore { place: (position, observation.cell), cost });
            }
        });
        scores.sort_by_key(|score| score.place);
        Self(scores)
    }

    /// Returns the sum by which these scores are better than those of the `other` model, and the number of values
    /// that either model predicted. Scores are compared value by value, so that their units cancel.
    pub(super) fn gain_over(&self, other: &Self) -> (f64, usize) {
        let (mut own, mut others) = (self.0.iter().peekable(), other.0.iter().peekable());
        let (mut gain, mut count) = (0.0, 0);
        loop {
            let (order, difference) = match (own.peek(), others.peek()) {
                (Some(a), Some(b)) => (a.place.cmp(&b.place), b.cost - a.cost),
                (Some(_), None) => (Ordering::Less, 0.0),
                (None, Some(_)) => (Ordering::Greater, 0.0),
                (None, None) => return (gain, count),
            };
            gain += match order {
                Ordering::Less => UNPREDICTED_COST,
                Ordering::Equal => difference,
                Ordering::Greater => -UNPREDICTED_COST,
            };
            own.next_if(|_| order.is_le());
            others.next_if(|_| order.is_ge());
            count += 1;
        }
    }
}

/// Returns the negative logarithm of the density of an error that is `normalised` times its standard deviation `sd`.
fn cost_of(normalised: f64, sd: f64) -> f64 {
    let square = normalised * normalised;
    let normal = (-square / 2.0).exp() / TAU.sqrt();
    let cauchy = (PI * (1.0 + square)).recip();
    sd.ln() - ((1.0 - OUTLIER_SHARE) * normal + OUTLIER_SHARE * cauchy).ln()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn scores(costs: &[(usize, f64)]) -> PredictionScores {
        PredictionScores(costs.iter().map(|&(k, cost)| ValueScore { place: (k, (0, 0)), cost }).collect())
    }

    #[test]
    fn a_value_that_only_one_model_predicts_counts_against_the_other() {
        let (full, gappy) =
            (scores(&[(0, 1.0), (1, 50.0), (2, 1.0), (3, 50.0)]), scores(&[(0, 1.5), (2, 0.0)]));
        assert_eq!(full.gain_over(&gappy), (15.5, 4));
        assert_eq!(gappy.gain_over(&full), (-15.5, 4));
    }

    #[test]
    fn a_gross_error_favours_a_wider_prediction_only_by_the_ratio_of_the_widths() {
        let difference = cost_of(1e9, 1.0) - cost_of(1e8, 10.0);
        assert!((difference - 10_f64.ln()).abs() < 1e-9);
    }
}
