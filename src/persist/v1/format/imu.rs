//! The IMU preprocessor and its output in version 1.

use crate::persist::codec::stored;

/// An angular rate in rad/s and a specific force in m/s², in the IMU's axes; or their integrals or variances.
pub(in crate::persist) type ImuSampleV1 = [[f64; 3]; 2];

/// What the rows of one time stamp were used for.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(in crate::persist) enum StepKindV1 {
    /// Only the nominal state was propagated.
    Passing,
    /// An epoch that the slip window does not count.
    Minor,
    /// An epoch with a fix.
    Major,
}
stored!(enum StepKindV1 { 0: Passing, 1: Minor, 2: Major });

/// The motion that a heading hypothesis assumes when it levels the platform.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(in crate::persist) enum ManoeuvreV1 {
    Resting,
    Cruising,
    Banking,
}
stored!(enum ManoeuvreV1 { 0: Resting, 1: Cruising, 2: Banking });

frozen! {
    /// A hypothesis for the initial attitude.
    struct HeadingHypothesisV1 {
        manoeuvre: ManoeuvreV1,
        /// The heading relative to the course, in eighths of a turn.
        heading: u8,
    }

    /// The preprocessor, and what it has produced since the last epoch.
    struct ImuSchedulerV1 {
        preprocessor: ImuPreprocessorV1,
        batch: ImuBatchV1,
        /// The kind of the latest step. Unless it is `Passing`, `batch` has been consumed by an epoch.
        last_step: StepKindV1,
        /// The number of time stamps since the last major epoch.
        steps_since_major: u32,
    }

    /// The control input from one epoch to the next.
    struct ImuBatchV1 {
        /// One increment for each time stamp.
        increments: Vec<ImuIncrementV1>,
        statistics: ImuStatisticsV1,
    }

    /// What the IMU sensed from one time stamp to the next.
    struct ImuIncrementV1 {
        /// Seconds.
        dt: f64,
        /// The rotation vector and the velocity increment, or `None` in a gap.
        sensed: Option<ImuSampleV1>,
        /// The variance that vibration, clipping or a gap adds to `sensed`.
        extra_variance: ImuSampleV1,
    }

    /// Low-pass filtered IMU samples.
    struct ImuStatisticsV1 {
        /// The output of the fast filter.
        now: ImuSampleV1,
        /// The output of the slow filter.
        earlier: ImuSampleV1,
        /// The mean over about a second.
        mean: ImuSampleV1,
        /// The seconds for which the IMU has given rows without a gap.
        sensing: f64,
        /// The seconds for which those rows have been steady.
        quiet: f64,
    }

    /// The state of the preprocessor that turns IMU rows into increments.
    struct ImuPreprocessorV1 {
        rows: SampleIntervalV1,
        fixes: SampleIntervalV1,
        /// The rates of the last row.
        last: ImuSampleV1,
        /// The integrals that have been extrapolated since the last row.
        given: ImuSampleV1,
        /// Whether the latest time stamp had a row of the IMU.
        has_row: bool,
        /// Seconds since the last epoch.
        since_epoch: f64,
        plausibility: ImuPlausibilityV1,
        health: ImuHealthV1,
        recent: ImuRecentV1,
    }

    /// The timing of one sensor's rows.
    struct SampleIntervalV1 {
        /// Seconds since the last row.
        age: Option<f64>,
        /// The usual number of seconds between two rows.
        usual: Option<f64>,
    }

    /// The check of the IMU's units and axes.
    struct ImuPlausibilityV1 {
        /// Whether the accelerometers have been seen to sense gravity.
        is_trusted: bool,
        /// The sums of |rate|, |force| and the downward force, over `rows` rows and `span` seconds.
        sums: [f64; 3],
        rows: f64,
        span: f64,
        /// Whether a warning has been given for the gyros, and for the accelerometers.
        told: [bool; 2],
    }

    /// The detector of a frozen or clipping IMU.
    struct ImuHealthV1 {
        /// The cells of the last row.
        last: Option<[f64; 6]>,
        axes: [ImuAxisV1; 6],
        /// The number of identical rows in succession, and their duration in seconds.
        repeats: (u32, f64),
        /// The recent fraction of changes that reversed the change before.
        jitter: f64,
        /// Whether `jitter` has ever been as high as that of a noisy sensor.
        is_noisy: bool,
        /// The last change from row to row.
        change: f64,
        /// The number of rows in the means of the axes.
        rows: f64,
    }

    /// The range of the values of one IMU axis.
    struct ImuAxisV1 {
        /// The lowest and the highest value, each with the number of times that it occurred.
        extremes: [(f64, u32); 2],
        mean: f64,
        /// The smallest change that was seen.
        finest: f64,
        /// Whether clipping has been reported.
        is_told: bool,
    }

    /// The filters behind [`ImuStatisticsV1`].
    struct ImuRecentV1 {
        /// The largest squared scatter of rate and force that counts as steady.
        most_scatter: [f64; 2],
        statistics: ImuStatisticsV1,
        /// The means over the latest blocks of time, the newest first.
        blocks: [ImuSampleV1; 4],
        /// The integrals over the unfinished block, and its duration in seconds.
        filling: (ImuSampleV1, f64),
        /// The mean of the blocks, if they are steady.
        steady: Option<ImuSampleV1>,
    }
}
