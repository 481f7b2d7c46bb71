//! The settings and thresholds by which a sequencer forms epochs.
//!
//! A time stamp is *wild* if it lies far ahead of the rows that follow it.

use crate::setup::Setup;

/// The most observed values in one epoch. The memory that its tests need grows with the square of this.
const MAX_OBSERVATIONS: usize = 1024;
/// The fewest epochs that are held open. It takes two to see that a time stamp is wild.
pub(crate) const MIN_DEPTH: usize = 2;

/// The settings of a sequencer, which depend on the model and on the user's choice of reordering depth.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct OrderingRules {
    /// The number of epochs that are held open for rows that arrive out of order.
    pub depth: usize,
    /// The number of used rows that are remembered to recognise duplicates, at four bytes each.
    pub memory: usize,
    /// The most rows in one epoch. A larger epoch is split, so that a stopped clock cannot fill the memory.
    pub max_rows: usize,
    /// Whether a long interval between epochs is reported as a gap.
    pub reports_gaps: bool,
    /// Whether an epoch is a round of a survey. A round may hold the same reading twice, and rows without a
    /// time stamp belong to one round until the input falls silent.
    pub has_rounds: bool,
}

impl OrderingRules {
    /// The default settings for a model.
    pub(crate) fn of(setup: &Setup) -> Self {
        let has_rounds = setup.schema().has_rounds();
        let observed = || setup.columns().iter().filter(|column| column.is_observed());
        // An auxiliary sensor seldom has a value in more than one row of an epoch. Even if all rows are full, the epoch has
        // at most twice the intended number of values.
        let usual_values =
            observed().filter(|column| !column.is_auxiliary).count().max(observed().count().div_ceil(2));
        let values_per_row = if has_rounds { 1 } else { usual_values.max(1) };
        Self {
            depth: if setup.has_control_input() || setup.config.has_held_inputs() { 50 } else { 8 },
            memory: 32_768,
            max_rows: (MAX_OBSERVATIONS / values_per_row).max(1),
            // A preprocessor reports gaps itself, because it knows which sensor has paused.
            reports_gaps: !setup.has_control_input(),
            has_rounds,
        }
    }

    /// These settings with another number of open epochs.
    pub(crate) fn with_depth(self, epochs: usize) -> Self {
        Self { depth: epochs.max(MIN_DEPTH), ..self }
    }
}

/// The thresholds by which a sequencer judges jumps in time. They are judgements, and not derived from a model.
#[derive(Debug, Clone, Copy)]
pub(super) struct TimeJumpOptions {
    /// An interval longer than this multiple of the usual one is a gap, or a wild time stamp. It must exceed 1.
    pub gap_factor: f64,
    /// A jump is *far* if it exceeds this multiple of the usual interval, and also `min_far_seconds`. A single
    /// epoch after a far jump is never used. The factor must be at least `gap_factor`.
    pub far_factor: f64,
    /// The shortest far jump, in seconds.
    pub min_far_seconds: f64,
    /// The number of successive epochs that do not fit the stream's time, from which their clock is followed.
    /// It must be at least 2.
    pub clock_jump_epochs: usize,
    /// The number of rows in step with the stream that refute the held rows. At least 1.
    pub refuting_rows: usize,
    /// A source counts as live until it has missed this many of its own intervals. It must exceed 1.
    pub live_intervals: f64,
    /// One source may always lead another by this many seconds, because their rows take different times to arrive.
    pub max_latency_seconds: f64,
    /// A source is *regular* once this many of its intervals were nearly equal. At least 2.
    pub regular_intervals: u32,
    /// The share by which two intervals may differ and still count as equal. It must lie between 0 and 0.5.
    pub interval_tolerance: f64,
    /// A column that has no value for this many of its intervals has a gap that backfill may fill. It must
    /// be less than `clock_jump_epochs`, or filling a short gap would look like a jump of the clock.
    pub column_gap_factor: f64,
    /// The longest outage, in seconds, whose data a logger is expected to upload soon after it is back.
    pub max_upload_seconds: f64,
    /// The live rows of a stream whose interval exceeds this many seconds are separated by long silences.
    pub min_slow_interval_seconds: f64,
}

/// The thresholds in use.
pub(super) const JUMPS: TimeJumpOptions = TimeJumpOptions {
    gap_factor: 10.0,
    far_factor: 1e4,
    min_far_seconds: 3600.0,
    clock_jump_epochs: 8,
    refuting_rows: 3,
    live_intervals: 3.0,
    max_latency_seconds: 2.0,
    regular_intervals: 4,
    interval_tolerance: 0.25,
    column_gap_factor: 4.0,
    min_slow_interval_seconds: 10.0,
    max_upload_seconds: 28.0 * 86_400.0,
};
