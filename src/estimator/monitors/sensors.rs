//! Tracks what each observed column has done lately: when it last had a value, and whether it is *stuck*, which
//! means that it repeats its values exactly. A column with recent values that is not stuck is *live*.
//!
//! The monitor sees each epoch's rows before the step. The tests and detectors ask it which sensors are evidence.

use crate::estimator::EstimatorConfig;
use crate::model::Row;

/// A column is stuck once it has repeated its values this many times, as a frozen or clipping sensor does.
const STUCK_REPEATS: u32 = 2;
/// A coarse sensor, or one whose last value a logger repeats, is often stuck for a while. It has frozen only when it has
/// repeated its values this many times as often as it usually does.
const UNUSUAL_REPEATS_FACTOR: u32 = 4;

/// The recent history of one observed column.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct ColumnActivity {
    pub column: usize,
    /// The wrapping sum of the bits of the column's values in the last epoch that had any.
    pub last_bits: u64,
    /// The consecutive times that those values came again.
    pub repeats: u32,
    /// The most repeats that have lately ended without the column being left out.
    pub usual_repeats: u32,
    /// The epochs since the column had a value.
    pub idle_epochs: u32,
    /// Whether the column is left out until its values change.
    pub is_excluded: bool,
}

impl ColumnActivity {
    fn is_stuck(&self) -> bool {
        self.repeats >= STUCK_REPEATS
    }
}

/// The recent history of all observed columns of one stream.
#[derive(Debug, Default, PartialEq)]
pub(crate) struct SensorMonitor {
    /// One entry for each observed column that has ever had a value, in rising order.
    pub columns: Vec<ColumnActivity>,
    /// Whether the control input shows that the state is changing. It then counts as a live sensor.
    pub input_senses_motion: bool,
}

impl Clone for SensorMonitor {
    fn clone(&self) -> Self {
        Self { columns: self.columns.clone(), input_senses_motion: self.input_senses_motion }
    }

    /// Reuses the allocation, because the epoch log takes a copy in every epoch.
    fn clone_from(&mut self, other: &Self) {
        self.columns.reserve_exact(other.columns.len().saturating_sub(self.columns.len()));
        self.columns.clone_from(&other.columns);
        self.input_senses_motion = other.input_senses_motion;
    }
}

impl SensorMonitor {
    /// Takes in the rows of an epoch.
    pub(crate) fn observe(&mut self, rows: &[Row]) {
        rows.iter().for_each(|row| self.add_new_columns(row));
        for activity in &mut self.columns {
            let values = rows.iter().filter_map(|row| row.get(activity.column));
            let Some(bits) = values.map(f64::to_bits).reduce(u64::wrapping_add) else {
                activity.idle_epochs = activity.idle_epochs.saturating_add(1);
                continue;
            };
            let is_repeated = bits == activity.last_bits;
            if !is_repeated && !activity.is_excluded {
                activity.usual_repeats =
                    activity.repeats.max(activity.usual_repeats - activity.usual_repeats.div_ceil(16));
            }
            activity.repeats = if is_repeated { activity.repeats.saturating_add(1) } else { 0 };
            activity.is_excluded &= is_repeated;
            activity.last_bits = bits;
            activity.idle_epochs = 0;
        }
    }

    /// Adds an entry for each observed column that has its first value in `row`.
    #[inline]
    fn add_new_columns(&mut self, row: &Row) {
        let (declared, mut position) = (row.columns(), 0);
        for column in row.filled_columns().filter(|&column| declared[column].is_observed()) {
            while self.columns.get(position).is_some_and(|known| known.column < column) {
                position += 1;
            }
            if self.columns.get(position).is_none_or(|known| known.column != column) {
                let new = ColumnActivity {
                    column,
                    last_bits: u64::MAX,
                    repeats: 0,
                    usual_repeats: 0,
                    idle_epochs: 0,
                    is_excluded: false,
                };
                self.columns.insert(position, new);
            }
        }
    }

    fn activity(&self, column: usize) -> Option<&ColumnActivity> {
        let position = self.columns.binary_search_by_key(&column, |activity| activity.column).ok()?;
        Some(&self.columns[position])
    }

    pub(in crate::estimator) fn is_stuck(&self, column: usize) -> bool {
        self.activity(column).is_some_and(ColumnActivity::is_stuck)
    }

    #[inline]
    pub(in crate::estimator) fn has_stuck_column(&self) -> bool {
        self.columns.iter().any(ColumnActivity::is_stuck)
    }

    #[inline]
    pub(in crate::estimator) fn has_excluded_column(&self) -> bool {
        self.columns.iter().any(|activity| activity.is_excluded)
    }

    /// Returns whether all columns of the sensor of `column` are stuck, and for much longer than they usually are.
    pub(in crate::estimator) fn is_frozen_for_unusually_long(
        &self,
        config: &EstimatorConfig,
        column: usize,
    ) -> bool {
        let sensor = config.columns.sensor_of(column);
        let of_sensor = || self.columns.iter().filter(|it| config.columns.sensor_of(it.column) == sensor);
        of_sensor().all(ColumnActivity::is_stuck)
            && of_sensor().any(|it| it.repeats / UNUSUAL_REPEATS_FACTOR >= it.usual_repeats)
    }

    /// Leaves out each column of the sensor of `column` until its values change.
    pub(in crate::estimator) fn exclude_sensor(&mut self, config: &EstimatorConfig, column: usize) {
        for activity in &mut self.columns {
            activity.is_excluded |=
                config.columns.sensor_of(activity.column) == config.columns.sensor_of(column);
        }
    }

    pub(in crate::estimator) fn is_excluded(&self, column: usize) -> bool {
        self.activity(column).is_some_and(|activity| activity.is_excluded)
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
        let is_in_row = |activity: &ColumnActivity| row.get(activity.column).is_some();
        let sensor = config.columns.sensor_of(column);
        let mut of_sensor = self.columns.iter().filter(|it| config.columns.sensor_of(it.column) == sensor);
        let is_frozen =
            self.is_stuck(column) && of_sensor.all(|activity| activity.is_stuck() || !is_in_row(activity));
        if !(self.input_senses_motion && is_frozen) || self.is_excluded(column) {
            return false;
        }
        for activity in &mut self.columns {
            activity.is_excluded |= activity.is_stuck() && is_in_row(activity);
        }
        true
    }

    /// Returns the columns that had a value within this many epochs, and that are not stuck.
    pub(in crate::estimator) fn live_columns(&self, epochs: usize) -> impl Iterator<Item = usize> {
        let recent = self.columns.iter().filter(move |activity| (activity.idle_epochs as usize) < epochs);
        recent.filter(|activity| !activity.is_stuck()).map(|activity| activity.column)
    }

    /// Returns whether some sensor had no value in the last `epochs`, but is expected soon because it had one
    /// within twice `reset_after` epochs.
    pub(in crate::estimator) fn awaits_slower_sensor(&self, epochs: u32, reset_after: u32) -> bool {
        let expected = epochs..reset_after.saturating_mul(2);
        self.columns.iter().any(|activity| expected.contains(&activity.idle_epochs))
    }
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
        assert!(!monitor_after(&[Some(1.0), Some(1.0)]).is_stuck(0));
        assert!(monitor_after(&[Some(1.0), None, Some(1.0), Some(1.0)]).is_stuck(0));
        assert!(!monitor_after(&[Some(1.0), Some(1.0), Some(1.0), Some(2.0)]).is_stuck(0));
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
