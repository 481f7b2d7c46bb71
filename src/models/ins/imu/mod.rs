//! The preprocessor of the inertial model: it turns IMU rows into increments, and schedules filter epochs.
//!
//! It sees every row of a stream once and knows nothing of the estimate. Rates and forces are taken to run
//! linearly between two IMU rows (trapezoidal integration with coning and sculling corrections). A time
//! between two IMU rows gets the last row's values, and the next row makes up the difference. So a fix is
//! used at its own time, and nothing waits for the next IMU row.

mod aid_selection;
mod axes;
mod format;
pub(crate) mod health;
mod increment;
mod noise_meter;
pub(crate) mod plausibility;
mod sample_clock;
pub(crate) mod statistics;
pub(crate) mod timing;
mod vectors;

use serde::{Deserialize, Serialize};

use super::columns::{CLIPPING, has_aid};
use super::settings::InsSettings;
use crate::model::{Epoch, InputNotices, Row, StepKind};
use aid_selection::AidSelector;
pub(crate) use aid_selection::{AidSelection, FixNovelty};
pub(super) use axes::{axes_advice, axes_letters, nearest_axes, parse_axes};
pub(super) use format::{AccelUnit, GyroUnit, ImuFormat};
use format::{RawImuValues, raw_values};
use health::{ImuHealth, RowFreshness};
pub(crate) use increment::{ImuIncrement, InputFindings};
pub(crate) use noise_meter::MeasuredNoise;
use noise_meter::NoiseMeter;
use plausibility::PlausibilityCheck;
use sample_clock::SampleClock;
use statistics::ImuAverager;
pub(crate) use statistics::ImuStatistics;
pub(super) use statistics::{FAST_LAG_SECONDS, MEAN_SECONDS, SLOW_LAG_SECONDS, max_steady_variance};
use timing::SensorTiming;
pub(crate) use vectors::{ImuScalars, ImuVectors};

/// The thresholds for missing rows and for motion that the rows do not resolve. All are empirical.
struct ImuSamplingOptions {
    /// A row within this many nominal intervals of the last one covers the time since that row. A later
    /// row covers one nominal interval. This setting must lie between 1 and 2.
    max_regular_intervals: f64,
    /// After this many nominal intervals without a row, the unseen motion adds variance. This setting must exceed 1.
    overdue_intervals: f64,
    /// The time for which the last row's values may be held once the next is overdue. Not negative.
    max_hold_seconds: f64,
    /// The error of the held values in a car, in rad/s and m/s². This setting must be positive.
    car_hold_error: ImuScalars,
    /// The error of the held values on any other platform, in rad/s and m/s². This setting must be positive.
    hold_error: ImuScalars,
    /// The largest change between two rows, in rad/s and m/s², that the rows are taken to resolve. A larger
    /// one is vibration or a shock, and adds variance. Not negative.
    max_resolved_change: ImuScalars,
    /// The user is told if a stream has had no IMU row in this many seconds and `min_stamps_without_imu` time stamps.
    max_seconds_without_imu: f64,
    min_stamps_without_imu: u32,
    /// While it is not yet known whether rows come in bursts, a pause of up to this length is not reported as a gap.
    max_unreported_burst_seconds: f64,
}

impl ImuSamplingOptions {
    const DEFAULT: Self = Self {
        max_regular_intervals: 1.5,
        overdue_intervals: 2.5,
        max_hold_seconds: 0.5,
        car_hold_error: ImuScalars { gyro: 0.15, accel: 1.5 },
        hold_error: ImuScalars { gyro: 0.6, accel: 4.0 },
        max_resolved_change: ImuScalars { gyro: 1.0, accel: 0.0 },
        max_seconds_without_imu: 15.0,
        min_stamps_without_imu: 3,
        max_unreported_burst_seconds: 0.25,
    };
}

const OPTIONS: ImuSamplingOptions = ImuSamplingOptions::DEFAULT;

/// Turns the rows of one stream into [`ImuIncrement`]s. It holds what it has learnt from them, and no settings.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct ImuPreprocessor {
    pub imu_timing: SensorTiming,
    /// The timing of positions, velocities and pseudoranges.
    pub fix_timing: SensorTiming,
    /// The angular rate and the specific force of the last IMU row.
    pub last_sample: ImuVectors,
    /// The sum of the increments that were extrapolated from `last_sample`, for times after its row.
    pub extrapolated: ImuVectors,
    /// Whether the rows of the latest time included an IMU row, frozen or not.
    pub has_imu_row: bool,
    pub seconds_since_epoch: f64,
    pub plausibility: PlausibilityCheck,
    pub health: ImuHealth,
    pub averager: ImuAverager,
    pub noise_meter: NoiseMeter,
    pub clock: SampleClock,
    pub aids: AidSelector,
    /// The seconds and the time stamps before the first IMU row.
    pub seconds_without_imu: f64,
    pub stamps_without_imu: u32,
}

/// A usable IMU row.
struct ImuRow {
    /// The index among the rows of its time.
    index: usize,
    values: RawImuValues,
    /// Whether the logger has flagged the gyros, and the accelerometers, as clipped.
    is_clipped: [bool; 2],
}

/// The times that belong to one IMU row, in seconds.
struct RowTimes {
    /// The time that this one row stands for.
    step: f64,
    /// The time since the previous row's sample, which is longer than `step` after missing rows.
    span: f64,
    /// The time from the row's sample to its stamp.
    lag: f64,
}

impl ImuPreprocessor {
    /// Returns the increment from the previous time stamp to `stamp`.
    pub(super) fn increment(
        &mut self,
        settings: &InsSettings,
        stamp: &Epoch<'_>,
        notices: &mut InputNotices,
    ) -> ImuIncrement {
        let dt = stamp.dt();
        self.imu_timing.advance(dt);
        self.fix_timing.advance(dt);
        self.has_imu_row = false;
        let age = self.imu_timing.seconds_since_row.unwrap_or(0.0);
        let is_overdue = !self.imu_timing.is_within(OPTIONS.overdue_intervals);
        let may_hold = age <= OPTIONS.max_hold_seconds || !is_overdue;
        if !may_hold {
            self.averager.reset();
            self.noise_meter.restart();
        }
        let is_usable = may_hold && self.plausibility.is_trusted;

        let mut extra_variance = ImuVectors::default();
        let mut sensed = None;
        for (index, row) in stamp.rows().iter().enumerate() {
            // Further rows of one time stamp follow the first without an interval.
            let (dt, age) = if self.has_imu_row { (0.0, 0.0) } else { (dt, age) };
            if let Some(row) = self.check_imu_row(&settings.format, (index, row), dt, notices) {
                *sensed.get_or_insert_default() +=
                    self.integrate_row(settings, &row, age, &mut extra_variance, notices);
            }
        }
        let delta = sensed.unwrap_or_else(|| {
            let held = self.last_sample * dt;
            self.extrapolated += held;
            held
        });
        if self.imu_timing.seconds_since_row.is_none() {
            self.wait_for_imu(dt, notices);
        }
        if is_overdue {
            // The unseen motion keeps its sign for about a second, and is a random walk after that.
            let growth = |age: f64| if age < 1.0 { age * age } else { 2.0 * age - 1.0 };
            let grown = growth(age) - growth((age - dt).max(0.0));
            let error = if settings.car.is_some() { OPTIONS.car_hold_error } else { OPTIONS.hold_error };
            extra_variance.gyro.add_scalar_mut(error.gyro.powi(2) * grown);
            extra_variance.accel.add_scalar_mut(error.accel.powi(2) * grown);
        }
        ImuIncrement {
            dt,
            delta: is_usable.then_some(delta),
            extra_variance,
            statistics: None,
            findings: None,
        }
    }

    /// Counts a time stamp before the first IMU row, and tells the user once if there are too many.
    #[cold]
    fn wait_for_imu(&mut self, dt: f64, notices: &mut InputNotices) {
        let is_missing = |this: &Self| {
            this.seconds_without_imu > OPTIONS.max_seconds_without_imu
                && this.stamps_without_imu >= OPTIONS.min_stamps_without_imu
        };
        if is_missing(self) {
            return;
        }
        self.seconds_without_imu += dt;
        self.stamps_without_imu = self.stamps_without_imu.saturating_add(1);
        if is_missing(self) {
            notices.bad_row(0, "there are no IMU rows so far, so the fixes are filtered alone; give an input with the columns gx, gy, gz, ax, ay and az, and check that its times are on the same scale as the fixes'");
        }
    }

    /// Returns the IMU values of the row with this index, which comes `dt` seconds after the previous time stamp, unless
    /// the row has none or the IMU has frozen.
    #[inline]
    fn check_imu_row(
        &mut self,
        format: &ImuFormat,
        (index, row): (usize, &Row),
        dt: f64,
        notices: &mut InputNotices,
    ) -> Option<ImuRow> {
        let values = raw_values(row)?;
        self.has_imu_row = true;
        let factors = format.factors(self.imu_timing.nominal_seconds.unwrap_or(1.0));
        match self.health.observe(&values, dt, factors) {
            RowFreshness::New => {}
            RowFreshness::Repeated => notices.repeated_values(),
            RowFreshness::JustFrozen => {
                let cause = "the IMU has frozen: it repeats its values; left out until they change";
                notices.bad_row(index, cause);
                return None;
            }
            RowFreshness::StillFrozen => {
                notices.unused_row();
                return None;
            }
        }
        let is_clipped =
            [CLIPPING, CLIPPING + 1].map(|column| row.get(column).is_some_and(|flag| flag != 0.0));
        Some(ImuRow { index, values, is_clipped })
    }

    /// Finds the times for a `row` whose stamp is `age` seconds after that of the previous IMU row.
    #[inline]
    fn time_row(&mut self, row: &ImuRow, age: f64, notices: &mut InputNotices) -> RowTimes {
        if self.imu_timing.seconds_since_row.is_some() {
            self.clock.observe(age);
        }
        let (times, gap) = if let Some(period) = self.clock.burst_seconds() {
            let gap = self.imu_timing.observe_burst_row(period);
            let earlier_lag = if gap.is_some() { self.clock.take_lag() } else { 0.0 };
            let (step, lag) = self.clock.reconstruct(age, gap.is_some());
            if let Some(message) = self.clock.take_message() {
                notices.bad_row(row.index, message);
            }
            (RowTimes { step, span: if gap.is_some() { earlier_lag + age - lag } else { step }, lag }, gap)
        } else {
            let is_regular = self.imu_timing.is_within(OPTIONS.max_regular_intervals);
            let step =
                if is_regular || age == 0.0 { age } else { self.imu_timing.nominal_seconds.unwrap_or(age) };
            let gap = self
                .imu_timing
                .observe_row()
                .filter(|&gap| gap > OPTIONS.max_unreported_burst_seconds || !self.clock.may_be_bursty());
            (RowTimes { step, span: age + self.clock.take_lag(), lag: 0.0 }, gap)
        };
        if let Some(gap) = gap {
            notices.gap("imu", format!("no IMU row for {gap} s"));
        }
        times
    }

    /// Integrates over the `age` seconds from the previous IMU row to `row`, and returns the part that has
    /// not been extrapolated already. Adds to `extra_variance` what clipping and vibration add.
    fn integrate_row(
        &mut self,
        settings: &InsSettings,
        row: &ImuRow,
        age: f64,
        extra_variance: &mut ImuVectors,
        notices: &mut InputNotices,
    ) -> ImuVectors {
        let format = &settings.format;
        let is_first = self.imu_timing.seconds_since_row.is_none();
        let RowTimes { step, span, lag } = self.time_row(row, age, notices);
        if step == 0.0 && !is_first {
            // A row that shares its stamp with the previous one has no interval, unless the rows come in bursts.
            notices.unused_row();
            return ImuVectors::default();
        } else if step == 0.0 {
            // In the first row, increments have no interval yet. An infinite one makes their rates zero.
            self.last_sample = format.sample(&row.values, f64::INFINITY);
            return ImuVectors::default();
        }
        let sample = format.sample(&row.values, step);
        let previous = std::mem::replace(&mut self.last_sample, sample);

        let mut warn = |cause: String| notices.bad_row(row.index, cause);
        self.plausibility.observe(&sample, step, (format, settings.car.is_some()), &mut warn);
        if let Some(error) = self.health.clipping_error(row.is_clipped, warn) {
            // What clipping hides is taken to keep its sign for about a second.
            *extra_variance += format.sample(&error, step).squared() * step;
        }
        if self.plausibility.is_accel_reported && !self.plausibility.is_trusted {
            notices.unused_row();
        }
        self.averager.observe(&sample, step, settings.noise.max_steady_variance);
        let vibration = (sample.accel - self.averager.averages.fast.accel).norm_squared();
        self.noise_meter.observe(&sample, vibration, step);

        // Vibration and shocks are faster than the rows, so the true mean may lie anywhere between two
        // samples. That is a uniform distribution. An IMU that gives increments has integrated them itself.
        let unresolved = |change: f64, max_resolved: f64| {
            if change.abs() > max_resolved { (change * step).powi(2) * (1.0 / 12.0) } else { 0.0 }
        };
        let change = sample - previous;
        if !format.gyro.is_increment {
            extra_variance.gyro += change.gyro.map(|axis| unresolved(axis, OPTIONS.max_resolved_change.gyro));
        }
        if !format.accel.is_increment {
            extra_variance.accel +=
                change.accel.map(|axis| unresolved(axis, OPTIONS.max_resolved_change.accel));
        }

        let mean = format.select(sample, (previous + sample) / 2.0);
        let coning_and_sculling = ImuVectors {
            gyro: previous.gyro.cross(&sample.gyro),
            accel: previous.gyro.cross(&sample.accel) + previous.accel.cross(&sample.gyro),
        };
        let ahead = sample * lag;
        mean * span + coning_and_sculling * (span * span / 12.0) + ahead
            - std::mem::replace(&mut self.extrapolated, ahead)
    }

    /// Decides which kind of filter step the rows of one time stamp cause.
    pub(super) fn schedule(
        &mut self,
        settings: &InsSettings,
        stamp: &Epoch<'_>,
        notices: &mut InputNotices,
    ) -> StepKind {
        self.seconds_since_epoch += stamp.dt();
        self.aids.pass(stamp.dt());
        let needed = match stamp.rows().iter().any(has_aid) {
            true => self.aids.select(stamp.rows(), self.has_imu_row),
            false => StepKind::Propagate,
        };
        let novelty = self.aids.selection.position;
        if novelty == FixNovelty::Repeated {
            notices.unused_row();
        }
        if matches!(novelty, FixNovelty::Repeated | FixNovelty::Held) {
            // The receiver has not paused, but the time since its last row is no interval between two fixes.
            self.fix_timing.seconds_since_row = Some(0.0);
        }
        let kind = if needed == StepKind::Measurement {
            if let Some(gap) = self.fix_timing.observe_row() {
                notices.gap("position", format!("no fix for {gap} s"));
            }
            StepKind::Measurement
        } else if self.seconds_since_epoch > settings.covariance_step + 1e-6
            || needed == StepKind::Covariance
            || !(self.has_imu_row || self.aids.selection.skips_any())
        {
            StepKind::Covariance
        } else {
            return StepKind::Propagate;
        };
        self.seconds_since_epoch = 0.0;
        kind
    }

    /// Returns whether the latest time stamp had no IMU row, while the IMU's next row is about due.
    pub(super) fn is_waiting_for_row(&self) -> bool {
        !self.has_imu_row && self.imu_timing.is_within(OPTIONS.overdue_intervals)
    }

    /// Returns what the model is told at an epoch, beside the statistics.
    pub(super) fn findings(&self) -> InputFindings {
        let noise =
            if self.plausibility.is_trusted { self.noise_meter.noise } else { MeasuredNoise::default() };
        InputFindings { noise, aids: self.aids.selection, excessive_rate: self.plausibility.excessive_rate }
    }

    /// Returns the averages of the recent samples. They are zero while the IMU is not trusted.
    pub(super) fn statistics(&self) -> ImuStatistics {
        if self.plausibility.is_trusted { self.averager.statistics() } else { ImuStatistics::default() }
    }
}
