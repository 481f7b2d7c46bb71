//! What a sequencer knows about clocks and gaps, in a version-2 checkpoint.
//!
//! All of it may be absent, as in a checkpoint that was upgraded from version 1. The sequencer then learns it
//! again from the next rows.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::values::TimeV2;
use super::{Checked, require};
use crate::engine::{
    ColumnTiming, Coverage, DataGap, HeldRows, MAX_GAPS, MAX_UNCONFIRMED_JUMPS, SourceClock, SourceClocks,
    StreamClock, TypicalInterval, UnconfirmedJump,
};
use crate::model::Row;

/// The clocks of a stream's sources, its recent jumps, and the gaps of its columns.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(in crate::persist) struct TimingV2 {
    /// One entry for each of the sequencer's `source_times`.
    sources: Vec<SourceClockV2>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    unconfirmed_jumps: Vec<UnconfirmedJumpV2>,
    /// The length of the last jump ahead that was refuted.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub refuted_seconds: Option<f64>,
    /// The true time across the last backward jump of the clock.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub seconds_across_restart: Option<f64>,
    /// The time up to which epochs do not confirm a jump.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub unconfirming_until: Option<TimeV2>,
    /// For each of the model's columns, the time of its latest value and its typical interval in seconds.
    columns: Vec<Option<(TimeV2, Option<f64>)>>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    gaps: Vec<DataGapV2>,
}

/// The fields of a [`SourceClock`], apart from its name and latest time.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
struct SourceClockV2 {
    interval: Option<f64>,
    period: f64,
    regularity: u32,
    shape: u64,
}

/// The fields are those of [`UnconfirmedJump`].
#[derive(Debug, Serialize, Deserialize)]
struct UnconfirmedJumpV2 {
    from: TimeV2,
    to: TimeV2,
    epochs: usize,
    seconds_covered: f64,
}

/// The fields are those of [`DataGap`].
#[derive(Debug, Serialize, Deserialize)]
struct DataGapV2 {
    from: TimeV2,
    to: TimeV2,
    columns: Vec<usize>,
}

/// The fields of [`HeldRows`], apart from the rows.
#[derive(Debug, Default, PartialEq, Serialize, Deserialize)]
pub(in crate::persist) struct HeldStateV2 {
    waited_seconds: f64,
    overtaken: usize,
    has_paused: bool,
}

impl HeldStateV2 {
    pub(super) fn save(held: &HeldRows) -> Self {
        let HeldRows { rows: _, waited_seconds, overtaken, has_paused } = *held;
        Self { waited_seconds, overtaken, has_paused }
    }

    pub(super) fn load(self, rows: Vec<Row>) -> HeldRows {
        let Self { waited_seconds, overtaken, has_paused } = self;
        HeldRows { rows, waited_seconds, overtaken, has_paused }
    }
}

impl TimingV2 {
    pub(super) fn save(clock: &StreamClock, sources: &SourceClocks, coverage: &Coverage) -> Self {
        let source = |&SourceClock { interval, period, regularity, shape, .. }: &SourceClock| SourceClockV2 {
            interval: interval.0,
            period,
            regularity,
            shape,
        };
        let jump = |&UnconfirmedJump { from, to, epochs, seconds_covered }: &UnconfirmedJump| {
            UnconfirmedJumpV2 { from: from.into(), to: to.into(), epochs, seconds_covered }
        };
        let column = |timing: &Option<ColumnTiming>| timing.map(|it| (it.latest.into(), it.interval.0));
        let gap = |gap: &DataGap| DataGapV2 {
            from: gap.from.into(),
            to: gap.to.into(),
            columns: gap.columns.clone(),
        };
        Self {
            sources: sources.0.iter().map(source).collect(),
            unconfirmed_jumps: clock.unconfirmed.iter().map(jump).collect(),
            refuted_seconds: clock.refuted_seconds,
            seconds_across_restart: clock.seconds_across_restart,
            unconfirming_until: clock.unconfirming_until.map(Into::into),
            columns: coverage.columns.iter().map(column).collect(),
            gaps: coverage.gaps.iter().map(gap).collect(),
        }
    }

    pub(super) fn unconfirmed_jumps(&self) -> Checked<Vec<UnconfirmedJump>> {
        require(self.unconfirmed_jumps.len() <= MAX_UNCONFIRMED_JUMPS, "jumps in time")?;
        require(self.seconds_across_restart.is_none_or(|seconds| seconds > 0.0), "jumps in time")?;
        let load = |&UnconfirmedJumpV2 { from, to, epochs, seconds_covered }: &UnconfirmedJumpV2| {
            UnconfirmedJump { from: from.into(), to: to.into(), epochs, seconds_covered }
        };
        Ok(self.unconfirmed_jumps.iter().map(load).collect())
    }

    /// Returns the clocks of the sources with these names and latest times.
    pub(super) fn sources(&self, times: Vec<(Arc<str>, TimeV2)>) -> SourceClocks {
        let load = |(index, (name, latest)): (usize, (Arc<str>, TimeV2))| {
            let SourceClockV2 { interval, period, regularity, shape } =
                self.sources.get(index).copied().unwrap_or_default();
            SourceClock {
                name,
                latest: latest.into(),
                interval: TypicalInterval(interval),
                period,
                regularity,
                shape,
            }
        };
        SourceClocks(times.into_iter().enumerate().map(load).collect())
    }

    /// Returns the coverage of a stream whose model has this number of `columns`.
    pub(super) fn coverage(&self, columns: usize) -> Checked<Coverage> {
        require(self.columns.len() <= columns && self.gaps.len() <= MAX_GAPS, "gaps")?;
        let timing = |(latest, interval): (TimeV2, Option<f64>)| ColumnTiming {
            latest: latest.into(),
            interval: TypicalInterval(interval),
        };
        let gap = |gap: &DataGapV2| DataGap {
            from: gap.from.into(),
            to: gap.to.into(),
            columns: gap.columns.clone(),
        };
        Ok(Coverage {
            columns: self.columns.iter().map(|column| column.map(timing)).collect(),
            gaps: self.gaps.iter().map(gap).collect(),
        })
    }
}
