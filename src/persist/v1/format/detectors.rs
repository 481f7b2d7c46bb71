//! The slip detector, the reset detector and the alignment of an inertial model in version 1.

use std::sync::Arc;

use super::{ImuBatchV1, SlipPartV1, SnapshotV1, TermV1, TrackV1, TransitionV1};
use crate::base::time::Time;
use crate::model::Row;
use crate::persist::codec::stored;
use crate::quality::Test;
use crate::record::Cause;

/// Four numbers of a SIMD register.
type LanesV1 = [f64; 4];

/// Which sensor's bias a parameter's jump cannot be told from.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(in crate::persist) enum LikenessV1 {
    /// No equation has observed the parameter yet.
    Unseen,
    /// The sensor whose first column has this index.
    Sensor(usize),
    None,
}
stored!(enum LikenessV1 { 0: Unseen, 1: Sensor(column), 2: None });

/// Why the attitude is about to be discarded.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(in crate::persist) enum AttitudeLossV1 {
    /// Its standard deviation has grown too large.
    Faded,
    /// The fixes keep contradicting it.
    Contradicted,
}
stored!(enum AttitudeLossV1 { 0: Faded, 1: Contradicted });

frozen! {
    /// The slip detector.
    struct SlipDetectorV1 {
        hypotheses: SlipHypothesesV1,
        /// The epochs of the window, the oldest first.
        window: Vec<WindowEpochV1>,
        /// The number of major epochs in `window`.
        major_epochs: usize,
        bank: GlrBankV1,
        drift: DriftV1,
        /// The number of epochs for which a slip has waited for its cause to become clear.
        waited: u32,
        /// The number of epochs since the start, or since the last declared step.
        age: usize,
        /// Whether the list of minimal detectable slips in the record is out of date.
        is_renewed: bool,
    }

    /// What the equations have shown about which slips can be told apart.
    struct SlipHypothesesV1 {
        jumps: Vec<SlipHypothesisV1>,
        /// For each parameter, the index of its hypothesis in `jumps`.
        jump_of: Vec<Option<usize>>,
        /// One entry for each parameter.
        likenesses: Vec<LikenessV1>,
        /// For each column that has been observed, its last Jacobian row.
        heard: Vec<Option<Vec<TermV1>>>,
    }

    /// One thing that may slip.
    struct SlipHypothesisV1 {
        id: Arc<str>,
        cause: Cause,
        parts: Vec<SlipPartV1>,
        /// The sensors whose bias would look exactly the same.
        twins: Vec<Arc<str>>,
        /// Whether it joins parameters that the model does not put in one group.
        is_joint: bool,
    }

    /// One epoch of the slip window.
    struct WindowEpochV1 {
        /// The filter before the epoch. It is meaningless if `is_minor` is set.
        before: SnapshotV1,
        transition: TransitionV1,
        rows: Vec<Row>,
        /// Whether all its values are used without testing.
        is_reinstated: bool,
        /// Seconds since the previous epoch.
        dt: Option<f64>,
        imu: ImuBatchV1,
        is_minor: bool,
        sensors: SensorsV1,
        outcome: OutcomeV1,
        /// In a network, the parameters that its values observe.
        observed: Vec<usize>,
        /// In a network, the parameters that its rejected values observe.
        contradicted: Vec<usize>,
    }

    /// How well the filter fitted an epoch.
    struct OutcomeV1 {
        statistic: f64,
        dof: usize,
        /// The statistic plus the critical value of each fault that was left out.
        cost: f64,
        left_out: usize,
    }

    /// The recursive slip tests. Apart from `onsets`, they are recomputed from the window on load.
    struct GlrBankV1 {
        tests: Vec<GlrTestV1>,
        parts: Vec<SlipPartV1>,
        blocks: usize,
        signatures: Vec<[LanesV1; 10]>,
        /// The position of the latest onset in a ring of `slots` positions.
        latest: usize,
        /// The number of major epochs, at the end of the window, that are tested as the onset of a slip.
        onsets: usize,
        slots: usize,
        owners: Vec<(usize, usize)>,
    }

    /// The normal equations of one slip hypothesis, for every onset.
    struct GlrTestV1 {
        hypothesis: SlipHypothesisV1,
        critical: f64,
        lambda: f64,
        starts: Vec<usize>,
        normals: Vec<LanesV1>,
        statistics: Vec<LanesV1>,
        excess: Vec<f64>,
    }

    /// The overall test over the window.
    struct DriftV1 {
        test: Test,
        /// While a drift is raised, the number of epochs since the test last failed.
        calm: Option<usize>,
        /// The number of successive epochs in which the test has failed.
        failures: u32,
    }

    /// The recent behaviour of all observed columns.
    struct SensorsV1 {
        columns: Vec<SensorV1>,
        /// Whether the IMU senses motion.
        is_moving: bool,
    }

    /// The recent behaviour of one observed column.
    struct SensorV1 {
        column: usize,
        /// The wrapping sum of the bits of its values in the last epoch that had any.
        last: u64,
        /// The number of successive epochs that repeated `last`.
        repeats: u32,
        /// The number of epochs since it had a value.
        age: u32,
        /// Whether it is left out until its value changes.
        is_blamed: bool,
    }

    /// The detector of persistent rejection.
    struct ResetDetectorV1 {
        runs: Vec<RejectionRunV1>,
        /// The filter that assumes a jump. It is meaningless unless `challenge` is present.
        candidate: TrackV1,
        challenge: Option<ChallengeV1>,
        /// A position in the journal, which no checkpoint holds.
        fork: usize,
        /// The number of candidates that have been tried on these rejections.
        attempts: usize,
    }

    /// The successive rejections of one column.
    struct RejectionRunV1 {
        column: usize,
        length: u32,
        onset: Option<Time>,
        /// The Jacobian row of the last rejected value.
        gradient: Vec<TermV1>,
        /// The number of values since the last rejection that were used, but measure something else.
        passed: u32,
        /// The value of `length` when another sensor last confirmed the estimate.
        corroborated_at: Option<u32>,
    }

    /// The evidence for a reset candidate.
    struct ChallengeV1 {
        /// The columns whose values the candidate used and the main filter rejected.
        columns: Vec<usize>,
        /// The number of epochs in which that happened.
        gains: u32,
        /// Whether such a value had redundancy, and so passed a test.
        tested: bool,
        /// The number of epochs since the last gain.
        waited: u32,
        epochs: u32,
    }

    /// The search for an inertial model's attitude, and the monitoring of one that has been found.
    struct AlignmentV1 {
        candidates: Vec<AlignmentCandidateV1>,
        /// A position in the journal, which no checkpoint holds.
        fork: usize,
        /// The number of major epochs for which the candidates have run.
        epochs: u32,
        /// The seconds for which the candidates have run.
        age: f64,
        /// A fading count of resets and gross slips.
        troubles: f64,
        /// The recent share of fixes that were rejected.
        dissent: f64,
        /// Seconds since the last major epoch.
        since_major: f64,
        /// The number of successive rounds in which no candidate fitted.
        failures: u32,
        /// Whether the fixes contradicted the last attitude.
        was_wrong: bool,
        loss: Option<AttitudeLossV1>,
    }

    /// A filter that runs on one heading hypothesis.
    struct AlignmentCandidateV1 {
        track: TrackV1,
        /// The transition into its first epoch, until that has run.
        transition: Option<TransitionV1>,
        /// Its χ², with each rejected fault counted at its critical value.
        cost: f64,
        dof: usize,
        /// The number of successive major epochs that contradicted it.
        rejections: u32,
    }
}
