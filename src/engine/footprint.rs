//! Estimates the memory that one stream needs, from the size of its model and the length of its log.
//!
//! The form of each estimate follows from what is stored. The coefficients were fitted to the peak memory of the
//! program, for models of 1 to 150 variables and as many observed values, and were then rounded up.

use std::sync::Arc;

use crate::estimator::Estimator;
use crate::estimator::detectors::slips::MIN_SCREENED_TARGETS;
use crate::estimator::journal::motion_size;

/// The work on the whole log that follows the estimation, and for which each stream keeps its history.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum LogAnalysis {
    Smoothing,
    Verification,
    Tuning { settings: usize },
}

/// The dimensions of a stream on which its memory depends.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct StreamDimensions {
    pub variables: usize,
    /// The most observed values that an epoch has been seen to have.
    pub values: usize,
    /// The number of those values that come from different sensors, each of which is tested for a bias.
    pub series: usize,
}

/// The estimated memory of one stream, in bytes.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct StreamFootprint {
    /// The filter with a full window. It does not grow with the log.
    pub filter: u64,
    /// What is kept of the past epochs for a [`LogAnalysis`], in proportion to their number.
    pub history: u64,
    /// The snapshots and the one segment of records that smoothing holds. They grow more slowly than the log.
    pub segments: u64,
    /// What that analysis needs in addition. The streams are analysed one at a time.
    pub analysis: u64,
}

/// The parts of a [`StreamFootprint`] that depend on the log.
#[derive(Default)]
struct LogBytes {
    history: f64,
    segments: f64,
    analysis: f64,
}

impl StreamFootprint {
    pub(super) fn of(estimator: &Estimator, size: StreamDimensions, analysis: Option<LogAnalysis>) -> Self {
        let LogBytes { history, segments, analysis } =
            analysis.map(|it| log_bytes(estimator, size, it)).unwrap_or_default();
        Self {
            filter: filter_bytes(estimator, size) as u64,
            history: history as u64,
            segments: segments as u64,
            analysis: analysis as u64,
        }
    }
}

/// Estimates the memory of the filter, its workspace and its window.
fn filter_bytes(estimator: &Estimator, size: StreamDimensions) -> f64 {
    let config = &estimator.config;
    let [n, m, series] = [size.variables, size.values, size.series].map(|count| count as f64);
    let filter = 20e3 + 35.0 * (n + series).powi(2) + 100.0 * (m * m - series * series) + 400.0 * m;
    // An epoch of the window holds its rows, its share of a snapshot, and what the slip search keeps of it. A large
    // model keeps the matrices of each step, and a small one the signatures of all possible slips.
    let search = if size.variables + size.series >= MIN_SCREENED_TARGETS {
        28.0 * n * m + 16.0 * m * series
    } else {
        12.0 * n * (n + series)
    };
    let rows = 800.0 + 100.0 * m + 150.0 * (m - series) + if config.has_control_input() { 90e3 } else { 0.0 };
    // A round has a row for each value, and its points are also tested as groups.
    let round = if config.system.schema().has_rounds() { 1000.0 * m + 12.0 * m * m } else { 0.0 };
    let epoch = rows + round + 3.0 * n * n + 100.0 * n + search;
    let window = if config.window > 0 { (config.window + 1) as f64 * epoch } else { 0.0 };
    // The window also holds the time stamps that have only held inputs, and a slip leaves rival filters for a while.
    let (input_stamps, rivals) = estimator.running.as_deref().map_or((0, 0), |running| {
        let (log, slips) = (&running.timeline.log, running.detectors.slips.as_deref());
        let minor_epochs = if config.has_held_inputs() { log.len() - log.major_epochs() } else { 0 };
        (minor_epochs, slips.map_or(0, |slips| slips.rivals.list.len()))
    });
    let transient = 900.0 * input_stamps as f64 + (4e3 + 12.0 * n * n) * rivals as f64;
    filter * if estimator.shadow.is_some() { 2.0 } else { 1.0 } + window + transient
}

/// Estimates the history that is kept for `analysis`, and the memory of the analysis itself.
fn log_bytes(estimator: &Estimator, size: StreamDimensions, analysis: LogAnalysis) -> LogBytes {
    let n = size.variables as f64;
    let (records, values) = (estimator.counts.epochs as f64, estimator.counts.observations as f64);
    let journal_of = |epochs: f64, values: f64| epochs * (900.0 + 40.0 * n) + 65.0 * values;
    let motion_of = |size: usize| 200.0 + 18.0 * size as f64;
    // With a control input, the journal also holds the samples between its epochs.
    let samples_of = |stamps: f64, epochs: f64| 120.0 * (stamps - epochs).max(0.0);
    let backward_filter_of = |is_moving: bool| if is_moving { 8.0 * n * (n + 1.0) } else { 0.0 };
    let (log, segments) = (&estimator.input_log, &estimator.segments);
    let input = 1.1 * log.bytes() as f64;

    match analysis {
        LogAnalysis::Smoothing => {
            let estimates = estimator.record.estimates().len() + estimator.record.biases().len();
            let window = estimator.record.window.as_ref().map_or(0, |window| window.detectable.len());
            let covariances = estimator.record.covariances.as_ref().map_or(0, |it| it.bytes());
            let record = 1100.0 + 80.0 * estimates as f64 + 50.0 * window as f64 + covariances as f64;
            let (stamps, epochs) = (segments.longest_stamps as f64, segments.longest_epochs as f64);
            let segment_values = values * stamps / records.max(1.0);
            // The records of several streams are printed in turn, so each stream holds those of one segment.
            let snapshots = segments.snapshot_count() as f64 * filter_bytes(estimator, size);
            let version = snapshots + stamps * record + 160.0 * segment_values;
            // Skipped time stamps are smoothed in a second version of the stream.
            let versions = if log.has_skipped() { 2.0 } else { 1.0 };
            let epoch = motion_of(segments.motion_size) + backward_filter_of(segments.motion_size > 0);
            let journal = journal_of(epochs, segment_values) + samples_of(stamps, epochs) + epochs * epoch;
            // A row with many columns keeps its cells in an allocation of their own.
            LogBytes { history: input + 16.0 * values, segments: versions * version, analysis: journal }
        }
        LogAnalysis::Verification => {
            let entries = estimator.journal().map_or(&[][..], |(_, journal)| &journal.entries);
            let epochs = entries.len() as f64;
            // Unevenly spaced epochs each have their own copy of the motion.
            let (mut motion, mut is_moving) = (0.0, false);
            if let [.., previous, last] = entries {
                is_moving = !last.step.motion.is_empty();
                if !Arc::ptr_eq(&last.step.motion, &previous.step.motion) {
                    motion = motion_of(motion_size(&last.step.motion));
                }
            }
            let journal = journal_of(epochs, values) + epochs * motion + samples_of(records, epochs);
            let batch_solver = 300.0 + 60.0 * n + n * n * if is_moving { 22.0 } else { 11.0 };
            let analysis = epochs * (batch_solver + backward_filter_of(is_moving));
            LogBytes { history: journal, segments: 0.0, analysis }
        }
        LogAnalysis::Tuning { settings } => {
            let stamps = records.min(estimator.config.logged_epochs as f64);
            let values = values * stamps / records.max(1.0);
            // With a control input, only about one time stamp in ten is an epoch.
            let epochs = if estimator.config.has_control_input() { stamps / 10.0 } else { stamps };
            // The search holds the innovations of all streams at once, with their derivatives. Each setting
            // may be tried on a thread of its own.
            let history = input + values * (120.0 + 40.0 * settings as f64);
            LogBytes { history, segments: 0.0, analysis: journal_of(epochs, values) }
        }
    }
}
