//! The monitors of sensors, limits, protection levels and residuals in a version-2 checkpoint.

use std::sync::Arc;

use serde::{Deserialize, Serialize, Serializer};

use super::values::is_default;
use super::{Checked, Inconsistency, count, require};
use crate::estimator::Limit;
use crate::estimator::monitors::limits::LimitMonitor;
use crate::estimator::monitors::protection::ProtectionLevels;
use crate::estimator::monitors::residuals::ResidualHistogram;
use crate::estimator::monitors::sensors::{SensorMonitor, SeriesActivity, SeriesId};
use crate::estimator::monitors::stuck::{StuckSensors, StuckSeries};
use crate::model::Schema;

/// What the series of observed values have done lately.
#[derive(Debug, Serialize, Deserialize)]
pub(in crate::persist) struct SensorMonitorV2 {
    /// The series that have had a value.
    columns: Vec<SeriesActivityV2>,
    #[serde(default, skip_serializing_if = "is_default")]
    input_senses_motion: bool,
}

/// The fields of a [`SeriesActivity`]: the column, `last_bits`, `repeats`, `idle_epochs`, `is_excluded`, `usual_repeats`
/// and the label. They are stored without names, because a logged epoch may have them for every series.
#[derive(Debug, Serialize, Deserialize)]
struct SeriesActivityV2(usize, u64, u32, u32, bool, #[serde(default)] u32, #[serde(default)] u32);

impl SensorMonitorV2 {
    pub(in crate::persist) fn save(SensorMonitor { series, input_senses_motion }: &SensorMonitor) -> Self {
        let save = |&SeriesActivity { id, last_bits, repeats, idle_epochs, is_excluded, usual_repeats }| {
            // A monitor from version 1 also lists the columns that have never had a value.
            let has_had_value = (last_bits, repeats, idle_epochs) != (u64::MAX, 0, u32::MAX);
            let stored = SeriesActivityV2(
                id.column,
                last_bits,
                repeats,
                idle_epochs,
                is_excluded,
                usual_repeats,
                id.label,
            );
            has_had_value.then_some(stored)
        };
        Self { columns: series.iter().filter_map(save).collect(), input_senses_motion: *input_senses_motion }
    }

    pub(super) fn load(self, schema: &Schema) -> Checked<SensorMonitor> {
        let load =
            |SeriesActivityV2(column, last_bits, repeats, idle_epochs, is_excluded, usual_repeats, label)| {
                SeriesActivity {
                    id: SeriesId { column, label },
                    last_bits,
                    repeats,
                    idle_epochs,
                    is_excluded,
                    usual_repeats,
                }
            };
        let series = Vec::from_iter(self.columns.into_iter().map(load));
        let is_observed =
            |it: &SeriesActivity| schema.columns().get(it.id.column).is_some_and(|it| it.is_observed());
        if !(series.iter().all(is_observed) && series.is_sorted_by(|a, b| a.id < b.id)) {
            return Err(Inconsistency("sensors"));
        }
        Ok(SensorMonitor { series, input_senses_motion: self.input_senses_motion })
    }
}

/// The baseline and the alarms of one limit. The bounds are in the setup. The fields follow [`LimitMonitor`].
#[derive(Debug, Serialize, Deserialize)]
pub(in crate::persist) struct LimitMonitorV2 {
    /// The name of the estimate that the limit is about.
    pub name: Arc<str>,
    pub baseline_epochs: u32,
    pub baseline: f64,
    pub has_baseline: bool,
    pub displacement: f64,
    pub earlier_displacement: f64,
    pub raised: [bool; 4],
}

impl LimitMonitorV2 {
    pub(super) fn save(monitor: &LimitMonitor) -> Self {
        let &LimitMonitor {
            ref limit,
            position: _,
            baseline_epochs,
            baseline,
            has_baseline,
            displacement,
            earlier_displacement,
            raised,
        } = monitor;
        let name = limit.name.clone();
        Self { name, baseline_epochs, baseline, has_baseline, displacement, earlier_displacement, raised }
    }

    /// Pairs the stored monitors with the setup's `limits`. Both are in the same order, but a limit on an
    /// estimate that the stream does not report has no monitor.
    pub(super) fn load_all(stored: Vec<Self>, limits: &[Limit]) -> Checked<Vec<LimitMonitor>> {
        let mut limits = limits.iter();
        let load = |stored: Self| {
            let limit = limits.find(|limit| limit.name == stored.name).ok_or(Inconsistency("limits"))?;
            Ok(LimitMonitor {
                baseline_epochs: stored.baseline_epochs,
                baseline: stored.baseline,
                has_baseline: stored.has_baseline,
                displacement: stored.displacement,
                earlier_displacement: stored.earlier_displacement,
                raised: stored.raised,
                ..LimitMonitor::new(limit.clone())
            })
        };
        stored.into_iter().map(load).collect()
    }
}

/// The undetected faults that protection levels account for.
#[derive(Debug, Serialize, Deserialize)]
pub(in crate::persist) struct ProtectionLevelsV2 {
    /// The column of each fault.
    pub columns: Vec<usize>,
    /// The effect of each fault on all variables, one fault after another.
    pub effects: Vec<f64>,
}

impl ProtectionLevelsV2 {
    pub(super) fn save(ProtectionLevels { columns, effects, workspace: _ }: &ProtectionLevels) -> Self {
        Self { columns: columns.clone(), effects: effects.clone() }
    }

    /// Converts the faults of a filter with this number of `variables`.
    pub(super) fn load(self, variables: usize) -> Checked<ProtectionLevels> {
        require(self.columns.len().checked_mul(variables) == Some(self.effects.len()), "protection levels")?;
        Ok(ProtectionLevels { columns: self.columns, effects: self.effects, workspace: Vec::new() })
    }
}

/// The w-statistics of one column. The fields follow [`ResidualHistogram`]. Every tested column has a histogram, so
/// each is an array of its fields in this order, without names.
#[derive(Debug, Deserialize)]
pub(in crate::persist) struct ResidualHistogramV2 {
    column: usize,
    /// The counts of |w| in bins of a quarter of an octave, from 2⁻¹² on. Empty bins at the end are left out.
    counts: Vec<u32>,
    was_last_positive: bool,
    sign_agreement: i64,
    total: u64,
}

impl Serialize for ResidualHistogramV2 {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let Self { column, counts, was_last_positive, sign_agreement, total } = self;
        (column, counts, was_last_positive, sign_agreement, total).serialize(serializer)
    }
}

impl ResidualHistogramV2 {
    pub(in crate::persist) fn save(column: usize, histogram: &ResidualHistogram) -> Self {
        let &ResidualHistogram { ref counts, was_last_positive, sign_agreement, total } = histogram;
        let length = counts.iter().rposition(|&count| count > 0).map_or(0, |last| last + 1);
        Self { column, counts: counts[..length].to_vec(), was_last_positive, sign_agreement, total }
    }

    /// Puts the histogram in its column's place among `histograms`.
    pub(super) fn load_into(self, histograms: &mut [Option<Box<ResidualHistogram>>]) -> Checked<()> {
        let damaged = Inconsistency("residual histograms");
        let histogram = histograms.get_mut(self.column).ok_or(damaged)?.get_or_insert_default();
        histogram.counts.get_mut(..self.counts.len()).ok_or(damaged)?.copy_from_slice(&self.counts);
        count(self.sign_agreement.unsigned_abs())?;
        histogram.was_last_positive = self.was_last_positive;
        histogram.sign_agreement = self.sign_agreement;
        histogram.total = count(self.total)?;
        Ok(())
    }
}

/// What is known of the stuck series. The fields follow [`StuckSensors`], and a series is its column and its label.
#[derive(Debug, Default, PartialEq, Serialize, Deserialize)]
pub(in crate::persist) struct StuckSensorsV2 {
    stuck: Vec<StuckSeriesV2>,
    rejections: Vec<((usize, u32), u32)>,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct StuckSeriesV2 {
    id: (usize, u32),
    sensor: Arc<str>,
    gradient: Vec<(usize, f64)>,
    was_rejected: bool,
}

impl StuckSensorsV2 {
    pub(super) fn save(StuckSensors { stuck, rejections }: &StuckSensors) -> Self {
        let pair = |SeriesId { column, label }| (column, label);
        let save = |StuckSeries { id, sensor, gradient, was_rejected }| StuckSeriesV2 {
            id: pair(id),
            sensor,
            gradient,
            was_rejected,
        };
        Self {
            stuck: stuck.iter().cloned().map(save).collect(),
            rejections: rejections.iter().map(|&(id, count)| (pair(id), count)).collect(),
        }
    }

    pub(super) fn load(self, schema: &Schema) -> Checked<StuckSensors> {
        require(self.stuck.iter().all(|stored| stored.id.0 < schema.columns().len()), "stuck sensors")?;
        let series = |(column, label)| SeriesId { column, label };
        let load = |StuckSeriesV2 { id, sensor, gradient, was_rejected }| StuckSeries {
            id: series(id),
            sensor,
            gradient,
            was_rejected,
        };
        Ok(StuckSensors {
            stuck: self.stuck.into_iter().map(load).collect(),
            rejections: self.rejections.into_iter().map(|(id, count)| (series(id), count)).collect(),
        })
    }
}
