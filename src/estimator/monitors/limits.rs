//! Tests the published estimates and learnt biases against their [`Limit`]s.
//!
//! An alarm is raised when the estimate is beyond a bound by a significant number of its standard deviations,
//! and is cleared when the estimate is within the bound by as many. Noise alone does not cross that band, so the
//! alarm does not flap.

use crate::base::angle::wrap_signed;
use crate::estimator::Limit;
use crate::model::{OutputQuantity, Outputs};
use crate::record::{Estimate, LimitCrossing};

/// When the baseline of a displacement is taken, unless the limit says. The values are judgements.
struct BaselineOptions {
    /// The baseline is taken after this many epochs if the estimate is precise by then.
    min_epochs: u32,
    /// The baseline is taken after this many epochs at the latest.
    max_epochs: u32,
    /// The estimate is precise once its standard deviation is at most this share of the allowed displacement.
    precise_share: f64,
}

const OPTIONS: BaselineOptions = BaselineOptions { min_epochs: 10, max_epochs: 100, precise_share: 0.1 };

/// Watches one estimate against one limit.
#[derive(Debug, Clone)]
pub(crate) struct LimitMonitor {
    pub limit: Limit,
    /// The position among the outputs at which the estimate was last found.
    pub position: usize,
    /// The epochs in which the estimate was determined, counted until the baseline is fixed.
    pub baseline_epochs: u32,
    /// The baseline, or the latest value while the baseline is not yet fixed.
    pub baseline: f64,
    pub has_baseline: bool,
    /// The latest displacement, in the unit of the standard deviation.
    pub displacement: f64,
    /// The displacement that had built up before the last declared step.
    pub earlier_displacement: f64,
    /// Whether the alarm is raised for `min`, for `max`, for a displacement downwards, and for one upwards.
    pub raised: [bool; 4],
}

/// The quantity that a limit is about, as it is in one epoch.
struct WatchedQuantity {
    value: f64,
    sd: f64,
    /// The change of the value that corresponds to one unit of its standard deviation.
    scale: f64,
    /// A full turn, if the value wraps around.
    period: Option<f64>,
    /// Whether the limit names the value, as opposed to a standard deviation that has a name of its own.
    is_value_named: bool,
}

/// One side of a limit with the estimate that is compared with it.
struct LimitComparison {
    /// The estimate with its standard deviation, if there is one yet.
    estimate: Option<(f64, f64)>,
    bound: Option<f64>,
    /// +1 for an upper bound and −1 for a lower one.
    direction: f64,
    /// The distance to the opposite bound.
    width: f64,
    is_displacement: bool,
}

impl LimitMonitor {
    pub(crate) fn new(limit: Limit) -> Self {
        Self {
            // The baseline of a bias is zero.
            has_baseline: limit.bias.is_some(),
            limit,
            position: 0,
            baseline_epochs: 0,
            baseline: 0.0,
            displacement: 0.0,
            earlier_displacement: 0.0,
            raised: [false; 4],
        }
    }

    /// Returns whether the limit is about this output, by the name of its value or of its standard deviation.
    pub(in crate::estimator) fn watches(&self, quantity: &OutputQuantity) -> bool {
        quantity.name == self.limit.name || quantity.sd_name == self.limit.name
    }

    /// Returns whether a stream with these outputs has the limit's quantity, or may learn it.
    pub(in crate::estimator) fn applies_to(&self, outputs: &Outputs) -> bool {
        self.limit.bias.is_some() || outputs.iter().any(|(output, _)| self.watches(output))
    }

    /// Takes a new baseline after a declared step, which is no displacement. The displacement so far is kept.
    pub(in crate::estimator) fn pass_over_step(&mut self) {
        self.earlier_displacement = self.displacement;
        self.baseline_epochs = 0;
        self.has_baseline = false;
    }

    /// Takes in an epoch's estimate while the baseline is not fixed. `has_slipped` tells whether a slip was found.
    pub(in crate::estimator) fn update_baseline(&mut self, value: f64, sd: f64, has_slipped: bool) {
        // A slip is a displacement, so the estimate before it is the baseline.
        self.has_baseline |= has_slipped && self.limit.baseline.is_none() && self.baseline_epochs > 0;
        if self.has_baseline {
            return;
        }
        self.baseline_epochs = self.baseline_epochs.saturating_add(1);
        self.baseline = value;
        let is_precise = self.limit.displacement.is_none_or(|bound| sd <= OPTIONS.precise_share * bound);
        let default_epochs = if is_precise { OPTIONS.min_epochs } else { OPTIONS.max_epochs };
        self.has_baseline = self.baseline_epochs >= self.limit.baseline.unwrap_or(default_epochs);
    }

    /// Compares the output with the limit, and calls `report` for each alarm that is raised or cleared. `sd` is
    /// the output's standard deviation, and `critical` is the width of the band in such units.
    pub(in crate::estimator) fn check(
        &mut self,
        quantity: &OutputQuantity,
        sd: f64,
        critical: f64,
        report: impl FnMut(LimitCrossing),
    ) {
        let &OutputQuantity { value, scale, period, .. } = quantity;
        let is_value_named = quantity.name == self.limit.name;
        self.compare(WatchedQuantity { value, sd, scale, period, is_value_named }, critical, report);
    }

    /// Compares a learnt bias with the limit, as [`check`](Self::check) does an output. If the estimator has no such
    /// bias, or has given it up, every raised alarm is cleared.
    pub(in crate::estimator) fn check_bias(
        &mut self,
        bias: Option<&Estimate>,
        critical: f64,
        report: impl FnMut(LimitCrossing),
    ) {
        let Some(bias) = bias else { return self.clear_alarms(critical, report) };
        if let (Some(value), Some(sd)) = (bias.value, bias.sd) {
            let quantity = WatchedQuantity { value, sd, scale: 1.0, period: None, is_value_named: true };
            self.compare(quantity, critical, report);
        }
    }

    /// Clears every raised alarm, and reports the quantity as exactly zero.
    fn clear_alarms(&mut self, critical: f64, mut report: impl FnMut(LimitCrossing)) {
        let Limit { ref name, min, max, displacement, .. } = self.limit;
        let bounds = [min, max, displacement.map(|bound| -bound), displacement];
        for (bound, is_raised) in bounds.into_iter().zip(&mut self.raised) {
            if let Some(bound) = bound.filter(|_| std::mem::take(is_raised)) {
                report(LimitCrossing {
                    name: name.clone(),
                    is_raised: false,
                    is_displacement: false,
                    size: 0.0,
                    sd: 0.0,
                    bound,
                    excess_sds: 0.0,
                    critical,
                });
            }
        }
    }

    fn compare(&mut self, quantity: WatchedQuantity, critical: f64, mut report: impl FnMut(LimitCrossing)) {
        let Limit { ref name, min, max, displacement, .. } = self.limit;
        let WatchedQuantity { value, sd, .. } = quantity;
        let from =
            |origin: f64| quantity.period.map_or(value - origin, |turn| wrap_signed(value - origin, turn));
        let moved =
            self.has_baseline.then(|| (self.earlier_displacement + from(self.baseline) / quantity.scale, sd));
        self.displacement = moved.map_or(self.displacement, |(displacement, _)| displacement);
        let width = min.zip(max).map_or(f64::INFINITY, |(min, max)| max - min);
        // An angle is taken on the same turn as its bounds.
        let middle = min.map(|min| min + width / 2.0).filter(|_| Some(width) < quantity.period);
        let level = (middle.map_or(value, |middle| middle + from(middle)), sd * quantity.scale);
        // A limit that names the standard deviation, such as `north` of a latitude, has no origin but the baseline.
        let level = if quantity.is_value_named { Some(level) } else { moved };
        let of_level = |bound, direction| LimitComparison {
            estimate: level,
            bound,
            direction,
            width,
            is_displacement: false,
        };
        let of_displacement = |direction: f64| LimitComparison {
            estimate: moved,
            bound: displacement.map(|bound| direction * bound),
            direction,
            width: 2.0 * displacement.unwrap_or(0.0),
            is_displacement: true,
        };
        let comparisons =
            [of_level(min, -1.0), of_level(max, 1.0), of_displacement(-1.0), of_displacement(1.0)];
        for (comparison, is_raised) in comparisons.into_iter().zip(&mut self.raised) {
            let (Some((size, sd)), Some(bound)) = (comparison.estimate, comparison.bound) else { continue };
            let excess_sds = comparison.direction * (size - bound) / sd;
            // The middle half between two bounds always counts as within, however large the standard deviation is.
            let has_crossed = match *is_raised {
                true => excess_sds < -critical.min(comparison.width / 4.0 / sd),
                false => excess_sds > critical,
            };
            if has_crossed {
                *is_raised = !*is_raised;
                let (name, is_raised, is_displacement) =
                    (name.clone(), *is_raised, comparison.is_displacement);
                report(LimitCrossing {
                    name,
                    is_raised,
                    is_displacement,
                    size,
                    sd,
                    bound,
                    excess_sds,
                    critical,
                });
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Returns the positions at which the alarm changes, for values with a standard deviation of 1 and a band of 3.
    fn changes(limit: Limit, values: &[f64]) -> Vec<(usize, bool)> {
        let (mut monitor, mut changes) = (LimitMonitor::new(limit), Vec::new());
        for (position, &value) in values.iter().enumerate() {
            monitor.update_baseline(value, 1.0, false);
            let mut outputs = Outputs::default();
            monitor
                .check(outputs.add("x", value, &[]), 1.0, 3.0, |it| changes.push((position, it.is_raised)));
        }
        changes
    }

    #[test]
    fn an_alarm_changes_only_beyond_the_band_around_its_bound() {
        let found = changes(Limit::on("x").max(10.0), &[12.9, 13.1, 7.1, 14.0, 6.9]);
        assert_eq!(found, [(1, true), (4, false)]);
    }

    #[test]
    fn a_displacement_counts_from_the_baseline() {
        let found = changes(Limit::on("x").displacement(20.0).baseline(2), &[0.0, 100.0, 122.0, 76.0]);
        assert_eq!(found, [(3, true)]);
    }

    #[test]
    fn the_alarm_of_a_bias_counts_from_zero_and_clears_when_the_bias_is_given_up() {
        let limit = Limit { bias: Some("y".into()), ..Limit::on("bias_y").displacement(10.0) };
        let (mut monitor, mut changes) = (LimitMonitor::new(limit), Vec::new());
        for (position, value) in [None, Some(-14.0), Some(-15.0), None, None].into_iter().enumerate() {
            let bias =
                value.map(|_| Estimate { name: "y".into(), sd_name: "y".into(), value, sd: Some(1.0) });
            monitor.check_bias(bias.as_ref(), 3.0, |it| changes.push((position, it.is_raised, it.bound)));
        }
        assert_eq!(changes, [(1, true, -10.0), (3, false, -10.0)]);
    }
}
