//! The estimate and its covariance in version 1.

use super::{HeadingHypothesisV1, SlipPartV1};
use crate::model::Row;
use crate::persist::codec::stored;

/// How the filter passed from the previous epoch to this one.
#[derive(Debug, Clone)]
pub(in crate::persist) enum TransitionV1 {
    /// By the model's dynamics.
    Follow,
    /// By the dynamics, with a slip of unknown size in `parts`. The sizes of the last `gauged` are estimated.
    Slip { parts: Vec<SlipPartV1>, gauged: usize },
    /// By the dynamics, with a covariance reset of `parameters`. The `rates` among them return to their start values.
    Release { parameters: Vec<usize>, rates: Vec<usize> },
    /// From the start values.
    Restart,
    /// By the dynamics, and then with this hypothesis for the attitude, or with the attitude discarded.
    Align(Option<HeadingHypothesisV1>),
}
stored! {
    enum TransitionV1 { 0: Follow, 1: Slip { parts, gauged }, 2: Release { parameters, rates }, 3: Restart, 4:
    Align(hypothesis) }
}

frozen! {
    /// A running filter: the main one, a reset candidate, or a heading hypothesis.
    struct TrackV1 {
        snapshot: SnapshotV1,
        startup: Option<Box<StartupV1>>,
    }

    /// The state of a filter between two epochs. Before the first epoch, all its vectors are empty.
    struct SnapshotV1 {
        state: StateV1,
        factors: FactorsV1,
        diffuse: DiffuseV1,
        /// The linearisation point of the first-estimate Jacobians, while some parameters are undetermined.
        anchor: Option<StateV1>,
        /// The totals of all epochs.
        sums: SumsV1,
        /// The part of `sums` that comes from pseudo-observations.
        pseudo_sums: SumsV1,
        nlos: NlosMonitorV1,
    }

    /// The nominal state.
    struct StateV1 {
        /// The model's parameters, followed by slots whose meaning depends on the model.
        own: Vec<f64>,
        /// The parameters that slips have added. In the filter they follow those of the model.
        added: Vec<AddedParameterV1>,
        /// Whether an inertial model takes its platform to stand still.
        has_stopped: bool,
        /// Whether the filter holds each of the model's constraints. Missing entries are false.
        met: Vec<bool>,
    }

    /// A parameter that a slip has added.
    struct AddedParameterV1 {
        /// The column whose bias it is, or `None` if it estimates the size of a jump.
        column: Option<usize>,
        value: f64,
    }

    /// The covariance U D Uᵀ.
    struct FactorsV1 {
        /// All n × n entries of U, column by column.
        u: Vec<f64>,
        d: Vec<f64>,
    }

    /// The part A δ of the error that began without a prior, with the square-root information R δ = z.
    struct DiffuseV1 {
        /// The columns of A.
        effects: Vec<Vec<f64>>,
        /// The largest term that has gone into each entry of A.
        peaks: Vec<Vec<f64>>,
        /// R, row by row.
        r: Vec<f64>,
        /// For each row of R, its entry of z followed by any workspace.
        sides: Vec<Vec<f64>>,
        /// For each column of R, the sum of squares of the terms that went into it.
        magnitudes: Vec<f64>,
        /// The number of trailing columns whose rank needs no decision.
        unranked: usize,
        /// The number of updates since a new direction was determined.
        quiet: u32,
    }

    /// A weighted sum of squared residuals, with its degrees of freedom.
    struct SumsV1 {
        squares: f64,
        redundancy: u64,
    }

    /// The running mean of the share of ranges that fail their test narrowly.
    struct NlosMonitorV1 {
        share: f64,
        /// The number of epochs in the mean.
        epochs: u32,
    }

    /// The first epochs of a nonlinear model, which are solved again as the estimate improves.
    struct StartupV1 {
        /// The filter before the first of these epochs.
        before: SnapshotV1,
        /// The transition into the first of these epochs.
        transition: TransitionV1,
        epochs: Vec<StartupEpochV1>,
        /// The number of observed values in `epochs`.
        size: usize,
        /// Whether some equation was linearised at an undetermined parameter.
        guessed: bool,
        /// The number of epochs since that last happened.
        since: u32,
        /// Whether no parameter has moved.
        still: bool,
        /// The number of successive revisions that hardly changed the estimate.
        calm: u32,
    }

    /// One epoch of a [`StartupV1`].
    struct StartupEpochV1 {
        rows: Vec<Row>,
        /// Seconds since the previous epoch, or `None` for the first epoch of a stream.
        dt: Option<f64>,
        /// The row and column of each value that was used, sorted.
        used: Vec<(usize, usize)>,
    }
}
