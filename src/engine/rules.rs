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
        let observed_columns = setup.columns().iter().filter(|column| column.is_observed()).count();
        let values_per_row = if has_rounds { 1 } else { observed_columns.max(1) };
        Self {
            depth: if setup.has_control_input() { 50 } else { 8 },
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
    /// At the end of the input no later row can show that a time stamp is wild. The last stamp is then taken
    /// for wild if its interval exceeds this multiple of the usual one, and also `min_final_wild_seconds`.
    /// It must be at least `gap_factor`.
    pub final_wild_factor: f64,
    /// The shortest interval, in seconds, that can make the last time stamp of an input wild.
    pub min_final_wild_seconds: f64,
    /// The number of successive old epochs, with increasing times and new content, from which the sender's
    /// clock is taken to have jumped back. It must be at least 2.
    pub clock_jump_epochs: usize,
}

impl TimeJumpOptions {
    pub(super) const DEFAULT: Self = Self {
        gap_factor: 10.0,
        final_wild_factor: 1e4,
        min_final_wild_seconds: 3600.0,
        clock_jump_epochs: 8,
    };
}
