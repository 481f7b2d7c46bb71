//! Tracks what each series of observed values has done lately: when it last had a value, and whether it is *stuck*, which
//! means that it repeats its values exactly. A series with recent values that is not stuck is *live*.
//!
//! A *series* is an observed column, or the values of one label in a labelled column. A *sensor* is one or more series: those
//! that have the same label and whose columns are of one group.
//!
//! The monitor sees each epoch's rows before the step. The tests and detectors ask it which sensors are evidence.

use smallvec::SmallVec;

use crate::estimator::EstimatorConfig;
use crate::model::Row;

/// A series is stuck once it has repeated its values this many times, as a frozen or clipping sensor does.
const STUCK_REPEATS: u32 = 2;
/// A coarse sensor, or one whose last value a logger repeats, is often stuck for a while. It has frozen only when it has
/// repeated its values this many times as often as it usually does.
const UNUSUAL_REPEATS_FACTOR: u32 = 4;
/// The most series with labels that are tracked. A further one replaces the one that has been idle for longest.
const MAX_LABELLED_SERIES: usize = 256;

/// Identifies a series. The order is by column, and then by label.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct SeriesId {
    pub column: usize,
    /// The CRC-32 of the label, or 0 if there is none. Unlike the text, it is cheap to copy into the log of every epoch.
    pub label: u32,
}

impl SeriesId {
    /// Returns the series of the value in this row and column.
    #[inline]
    pub(in crate::estimator) fn of(row: &Row, column: usize) -> Self {
        Self { column, label: row.label_of(column).map_or(0, |label| crc32fast::hash(label.as_bytes())) }
    }

    pub(in crate::estimator) fn shares_sensor_with(self, other: Self, config: &EstimatorConfig) -> bool {
        self.label == other.label
            && config.columns.sensor_of(self.column) == config.columns.sensor_of(other.column)
    }
}

/// The recent history of one series.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct SeriesActivity {
    pub id: SeriesId,
    /// The wrapping sum of the bits of the series' values in the last epoch that had any.
    pub last_bits: u64,
    /// The consecutive times that those values came again.
    pub repeats: u32,
    /// The most repeats that have lately ended without the series being left out.
    pub usual_repeats: u32,
    /// The epochs since the series had a value.
    pub idle_epochs: u32,
    /// Whether the series is left out until its values change.
    pub is_excluded: bool,
}

impl SeriesActivity {
    fn is_stuck(&self) -> bool {
        self.repeats >= STUCK_REPEATS
    }

    /// Takes in the `values` of an epoch.
    #[inline]
    fn observe(&mut self, values: impl Iterator<Item = f64>) {
        let Some(bits) = values.map(f64::to_bits).reduce(u64::wrapping_add) else {
            self.idle_epochs = self.idle_epochs.saturating_add(1);
            return;
        };
        let is_repeated = bits == self.last_bits;
        if !is_repeated && !self.is_excluded {
            self.usual_repeats = self.repeats.max(self.usual_repeats - self.usual_repeats.div_ceil(16));
        }
        self.repeats = if is_repeated { self.repeats.saturating_add(1) } else { 0 };
        self.is_excluded &= is_repeated;
        self.last_bits = bits;
        self.idle_epochs = 0;
    }
}

/// The recent history of all series of one stream.
#[derive(Debug, Default, PartialEq)]
pub(crate) struct SensorMonitor {
    /// One entry for each series that has had a value, in rising order.
    pub series: Vec<SeriesActivity>,
    /// Whether the control input shows that the state is changing. It then counts as a live sensor.
    pub input_senses_motion: bool,
}

impl Clone for SensorMonitor {
    fn clone(&self) -> Self {
        Self { series: self.series.clone(), input_senses_motion: self.input_senses_motion }
    }

    /// Reuses the allocation, because the epoch log takes a copy in every epoch.
    fn clone_from(&mut self, other: &Self) {
        self.series.reserve_exact(other.series.len().saturating_sub(self.series.len()));
        self.series.clone_from(&other.series);
        self.input_senses_motion = other.input_senses_motion;
    }
}

impl SensorMonitor {
    /// Takes in the rows of an epoch.
    pub(crate) fn observe(&mut self, rows: &[Row]) {
        let mut labelled = SmallVec::<[(SeriesId, f64); 32]>::new();
        for row in rows {
            let (declared, mut position) = (row.columns(), 0);
            for column in row.filled_columns().filter(|&column| declared[column].is_observed()) {
                let id = SeriesId::of(row, column);
                if id.label != 0 {
                    labelled.extend(row.get(column).map(|value| (id, value)));
                }
                while self.series.get(position).is_some_and(|known| known.id < id) {
                    position += 1;
                }
                if self.series.get(position).is_none_or(|known| known.id != id) {
                    self.add(id);
                    position = 0;
                }
            }
        }
        labelled.sort_unstable_by_key(|(id, _)| *id);
        for activity in &mut self.series {
            let id = activity.id;
            if id.label == 0 {
                activity.observe(rows.iter().filter_map(|row| row.get(id.column)));
            } else {
                let from_own = &labelled[labelled.partition_point(|(other, _)| *other < id)..];
                activity.observe(from_own.iter().map_while(|&(other, value)| (other == id).then_some(value)));
            }
        }
    }

    /// Adds an entry for a new series, unless it has a label and too many of those are in use.
    #[cold]
    fn add(&mut self, id: SeriesId) {
        let labelled = || self.series.iter().enumerate().filter(|(_, known)| known.id.label != 0);
        if id.label != 0 && labelled().count() >= MAX_LABELLED_SERIES {
            let idlest = labelled().max_by_key(|(_, known)| known.idle_epochs);
            let Some((position, _)) = idlest.filter(|(_, known)| known.idle_epochs > 0) else { return };
            self.series.remove(position);
        }
        let new = SeriesActivity {
            id,
            last_bits: u64::MAX,
            repeats: 0,
            usual_repeats: 0,
            idle_epochs: 0,
            is_excluded: false,
        };
        self.series.insert(self.series.partition_point(|known| known.id < id), new);
    }

    fn activity(&self, id: SeriesId) -> Option<&SeriesActivity> {
        let position = self.series.binary_search_by_key(&id, |activity| activity.id).ok()?;
        Some(&self.series[position])
    }

    /// Returns the series of the sensor to which the series `id` belongs.
    fn of_sensor(&self, config: &EstimatorConfig, id: SeriesId) -> impl Iterator<Item = &SeriesActivity> {
        self.series.iter().filter(move |activity| activity.id.shares_sensor_with(id, config))
    }

    /// Returns the series of each column.
    fn by_column(&self) -> impl Iterator<Item = &[SeriesActivity]> {
        self.series.chunk_by(|first, second| first.id.column == second.id.column)
    }

    pub(in crate::estimator) fn is_tracked(&self, id: SeriesId) -> bool {
        self.activity(id).is_some()
    }

    pub(in crate::estimator) fn is_stuck(&self, id: SeriesId) -> bool {
        self.activity(id).is_some_and(SeriesActivity::is_stuck)
    }

    /// Returns whether all series that had a value in the latest epoch with values of this column are stuck.
    pub(in crate::estimator) fn is_column_stuck(&self, column: usize) -> bool {
        self.by_column().find(|series| series[0].id.column == column).is_some_and(|series| {
            let idle_epochs = idle_epochs_of(series);
            series.iter().all(|activity| activity.idle_epochs > idle_epochs || activity.is_stuck())
        })
    }

    #[inline]
    pub(in crate::estimator) fn has_stuck_series(&self) -> bool {
        self.series.iter().any(SeriesActivity::is_stuck)
    }

    #[inline]
    pub(in crate::estimator) fn has_excluded_series(&self) -> bool {
        self.series.iter().any(|activity| activity.is_excluded)
    }

    /// Returns whether all series of the sensor of `id` are stuck, and for much longer than they usually are.
    pub(in crate::estimator) fn is_frozen_for_unusually_long(
        &self,
        config: &EstimatorConfig,
        id: SeriesId,
    ) -> bool {
        self.of_sensor(config, id).all(SeriesActivity::is_stuck)
            && self.of_sensor(config, id).any(|it| it.repeats / UNUSUAL_REPEATS_FACTOR >= it.usual_repeats)
    }

    /// Leaves out each series of the sensor of `id` until its values change.
    pub(in crate::estimator) fn exclude_sensor(&mut self, config: &EstimatorConfig, id: SeriesId) {
        for activity in &mut self.series {
            activity.is_excluded |= activity.id.shares_sensor_with(id, config);
        }
    }

    pub(in crate::estimator) fn is_excluded(&self, id: SeriesId) -> bool {
        self.activity(id).is_some_and(|activity| activity.is_excluded)
    }

    /// Considers a value of `row` that was rejected. If its whole sensor is stuck while the control input senses
    /// motion, all that is stuck in the row is excluded, and the method returns `true`. Without that, the
    /// estimate's standard deviation would grow until the stuck values passed their tests again.
    pub(in crate::estimator) fn exclude_if_frozen(
        &mut self,
        config: &EstimatorConfig,
        row: &Row,
        column: usize,
    ) -> bool {
        let is_in_row = |activity: &SeriesActivity| {
            row.get(activity.id.column).is_some() && SeriesId::of(row, activity.id.column) == activity.id
        };
        let id = SeriesId::of(row, column);
        let is_frozen = self.is_stuck(id)
            && self.of_sensor(config, id).all(|activity| activity.is_stuck() || !is_in_row(activity));
        if !(self.input_senses_motion && is_frozen) || self.is_excluded(id) {
            return false;
        }
        for activity in &mut self.series {
            activity.is_excluded |= activity.is_stuck() && is_in_row(activity);
        }
        true
    }

    /// Returns the series that had a value within this many epochs, and that are not stuck.
    pub(in crate::estimator) fn live_series(&self, epochs: usize) -> impl Iterator<Item = SeriesId> {
        let recent = self.series.iter().filter(move |activity| (activity.idle_epochs as usize) < epochs);
        recent.filter(|activity| !activity.is_stuck()).map(|activity| activity.id)
    }

    /// Returns whether some column had no value in the last `epochs`, but is expected soon because it had one
    /// within twice `reset_after` epochs. Single labels are not awaited, because they may come and go.
    pub(in crate::estimator) fn awaits_slower_sensor(&self, epochs: u32, reset_after: u32) -> bool {
        let expected = epochs..reset_after.saturating_mul(2);
        self.by_column().any(|series| expected.contains(&idle_epochs_of(series)))
    }
}

/// Returns the epochs since any of these `series` had a value.
fn idle_epochs_of(series: &[SeriesActivity]) -> u32 {
    series.iter().map(|activity| activity.idle_epochs).min().unwrap_or(u32::MAX)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::time::Time;
    use crate::model::{Column, Schema};

    fn monitor_after(values: &[Option<f64>]) -> SensorMonitor {
        let mut schema = Schema::new();
        let column = schema.add_column(Column::observed("y"));
        let mut monitor = SensorMonitor::default();
        for &value in values {
            let mut row = schema.row(Time::from_seconds(0.0));
            row.set_number(column, value);
            monitor.observe(&[row]);
        }
        monitor
    }

    #[test]
    fn a_column_is_stuck_from_its_third_equal_value_until_it_changes() {
        assert!(!monitor_after(&[Some(1.0), Some(1.0)]).is_column_stuck(0));
        assert!(monitor_after(&[Some(1.0), None, Some(1.0), Some(1.0)]).is_column_stuck(0));
        assert!(!monitor_after(&[Some(1.0), Some(1.0), Some(1.0), Some(2.0)]).is_column_stuck(0));
    }

    #[test]
    fn ever_new_labels_do_not_make_the_monitor_grow() {
        let mut schema = Schema::new();
        let labels = schema.add_column(Column::label("sensor"));
        let column = schema.add_column(Column::observed("y").labelled_by(labels));
        let row = |label: &str| {
            schema.row(Time::from_seconds(0.0)).with_number(column, 1.0).with_text(labels, label)
        };
        let mut monitor = SensorMonitor::default();
        (0..1000).for_each(|k| monitor.observe(&[row("lasting"), row(&k.to_string())]));
        assert_eq!(monitor.series.len(), MAX_LABELLED_SERIES);
        assert!(monitor.is_stuck(SeriesId::of(&row("lasting"), column.index())));
    }

    #[test]
    fn a_sensor_that_has_long_been_silent_is_not_awaited() {
        let silent_for = |epochs: usize| monitor_after(&[&[Some(1.0)], &vec![None; epochs][..]].concat());
        assert_eq!(
            [2, 3, 9, 10].map(|epochs| silent_for(epochs).awaits_slower_sensor(3, 5)),
            [false, true, true, false]
        );
    }
}
