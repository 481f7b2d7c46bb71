//! Decides which aiding values of a time stamp are new information, and so make an epoch of the filter.
//!
//! Many loggers write the last value of every sensor on each IMU row, and a frozen receiver repeats its last fix under
//! new stamps. A repeated value is no new measurement, so it is used once. A barometer and a magnetometer may report at
//! the IMU's rate, but their errors last, so only a few of their values in each second are used.

use serde::{Deserialize, Serialize};

use crate::base::columns::fix::{GLOBAL, SD, VELOCITY};
use crate::base::columns::range::RANGE;
use crate::model::{Row, StepKind};
use crate::models::ins::columns::{BARO_HEIGHT, HEADING, MAGNETOMETER, WHEEL};

/// The times after which a sensor's value is used again, in seconds. They are judgements.
struct AidSelectionOptions {
    /// A receiver at rest may hold its position on purpose. So a repeated fix is offered to the model again after this
    /// time, or after two of the receiver's intervals if that is longer.
    repeated_fix_seconds: f64,
    /// The longest interval that is believed of a receiver.
    max_fix_interval_seconds: f64,
    /// Any other value may well stay the same, such as a wheel speed at rest. On IMU rows, it is used again after this time.
    repeated_value_seconds: f64,
    /// The least time between two values of a barometer or a magnetometer. It admits every value of a 5 Hz sensor.
    min_slow_interval_seconds: f64,
}

const OPTIONS: AidSelectionOptions = AidSelectionOptions {
    repeated_fix_seconds: 1.9,
    max_fix_interval_seconds: 10.0,
    repeated_value_seconds: 0.95,
    min_slow_interval_seconds: 0.18,
};

/// How the position of a time stamp relates to the previous one.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum FixNovelty {
    /// The time stamp has no position.
    Absent,
    #[default]
    New,
    Repeated,
    /// The position has been repeated for so long that the model may use it again, if the platform is at rest.
    Held,
}

/// Which aiding values of a time stamp are to be left out. By default, none is.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub(crate) struct AidSelection {
    pub position: FixNovelty,
    /// Whether the velocity repeats the previous one. It is then used only with its position.
    pub is_velocity_repeated: bool,
    pub skips_wheel: bool,
    pub skips_heading: bool,
    pub skips_barometer: bool,
    pub skips_magnetometer: bool,
}

impl AidSelection {
    /// Returns whether the time stamp has a value that is left out.
    pub(super) fn skips_any(&self) -> bool {
        self.position == FixNovelty::Repeated || self.skips_barometer || self.skips_magnetometer
    }
}

/// The last values of one sensor.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
struct SensorHistory {
    /// A hash of the values, or `None` before the first.
    hash: Option<u64>,
    /// The times at which the values last changed, and at which they were last passed on.
    changed_at: f64,
    used_at: f64,
    /// The time between the last two changes.
    interval: f64,
}

/// The recent values of all aiding sensors of one stream.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(crate) struct AidSelector {
    /// The seconds since the start of the stream.
    now: f64,
    position: SensorHistory,
    velocity: SensorHistory,
    wheel: SensorHistory,
    heading: SensorHistory,
    barometer: SensorHistory,
    magnetometer: SensorHistory,
    /// The decision for the latest time stamp.
    pub selection: AidSelection,
}

/// Returns a hash of the values in `count` columns from `first` on, or `None` if the rows have no such value.
fn hash_of(rows: &[Row], first: usize, count: usize) -> Option<u64> {
    let values = rows.iter().flat_map(|row| (first..first + count).filter_map(|column| row.get(column)));
    values.map(f64::to_bits).reduce(|hash, bits| hash.rotate_left(21) ^ bits)
}

impl SensorHistory {
    /// Takes in values at the time `now`, and returns whether they differ from the last.
    fn has_changed(&mut self, hash: u64, now: f64) -> bool {
        let previous = self.hash.replace(hash);
        if previous != Some(hash) {
            self.interval = if previous.is_some() { now - self.changed_at } else { 0.0 };
            self.changed_at = now;
        }
        previous != Some(hash)
    }

    /// Returns whether values are to be passed on: at the first call, or `wait` seconds after the last that were.
    fn is_due(&mut self, now: f64, wait: f64) -> bool {
        let is_due = now - self.used_at >= wait || (self.interval == 0.0 && self.changed_at == now);
        if is_due {
            self.used_at = now;
        }
        is_due
    }
}

impl AidSelector {
    /// Lets `dt` seconds pass to a time stamp that has no aiding values.
    #[inline]
    pub(super) fn pass(&mut self, dt: f64) {
        self.now += dt;
        self.selection = AidSelection { position: FixNovelty::Absent, ..AidSelection::default() };
    }

    /// Selects among the aiding values in `rows`, after a call of [`pass`](Self::pass). `has_imu_row` says whether the
    /// time stamp has IMU values too. Returns the kind of step that the selected values need.
    #[inline(never)]
    pub(super) fn select(&mut self, rows: &[Row], has_imu_row: bool) -> StepKind {
        let now = self.now;
        let position =
            hash_of(rows, GLOBAL, SD - GLOBAL).map_or(FixNovelty::Absent, |hash| self.judge_fix(hash));
        // Each result is `None` if the rows have no such value, and otherwise says whether the value is used.
        let repeat_wait = if has_imu_row { OPTIONS.repeated_value_seconds } else { 0.0 };
        let judge = |history: &mut SensorHistory, first: usize, count: usize, min_wait: f64| {
            let has_changed = history.has_changed(hash_of(rows, first, count)?, now);
            Some(history.is_due(now, if has_changed { min_wait } else { repeat_wait.max(min_wait) }))
        };
        let velocity = match position {
            FixNovelty::Absent => judge(&mut self.velocity, VELOCITY, 3, 0.0),
            _ => hash_of(rows, VELOCITY, 3).map(|hash| self.velocity.has_changed(hash, now)),
        };
        let others = [
            judge(&mut self.wheel, WHEEL, 1, 0.0),
            judge(&mut self.heading, HEADING, 1, 0.0),
            judge(&mut self.barometer, BARO_HEIGHT, 2, OPTIONS.min_slow_interval_seconds),
            judge(&mut self.magnetometer, MAGNETOMETER, 3, OPTIONS.min_slow_interval_seconds),
        ];
        let [skips_wheel, skips_heading, skips_barometer, skips_magnetometer] =
            others.map(|it| it == Some(false));
        let is_velocity_repeated = velocity == Some(false);
        self.selection = AidSelection {
            position,
            is_velocity_repeated,
            skips_wheel,
            skips_heading,
            skips_barometer,
            skips_magnetometer,
        };

        let has_range = rows.iter().any(|row| row.get(RANGE).is_some());
        if matches!(position, FixNovelty::New | FixNovelty::Held) || velocity == Some(true) || has_range {
            StepKind::Measurement
        } else if others.contains(&Some(true)) {
            StepKind::Covariance
        } else {
            StepKind::Propagate
        }
    }

    fn judge_fix(&mut self, hash: u64) -> FixNovelty {
        let history = &mut self.position;
        if history.has_changed(hash, self.now) {
            history.used_at = self.now;
            return FixNovelty::New;
        }
        let wait =
            OPTIONS.repeated_fix_seconds.max(1.9 * history.interval.min(OPTIONS.max_fix_interval_seconds));
        if self.now > history.changed_at && history.is_due(self.now, wait) {
            FixNovelty::Held
        } else {
            FixNovelty::Repeated
        }
    }
}
