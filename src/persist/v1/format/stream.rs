//! An engine, its streams and their sequencers in version 1.

use std::sync::Arc;

use super::{CountsV1, EstimatorV1, SectionsV1};
use crate::base::time::Time;
use crate::model::Row;
use crate::persist::codec::Reader;
use crate::record::Event;

/// An engine with all its streams.
#[derive(Debug, Clone)]
pub(in crate::persist) struct EngineV1 {
    pub rules: OrderingRulesV1,
    pub bad_rows: u64,
    /// Each stream with its name.
    pub streams: Vec<(Option<Arc<str>>, StreamV1)>,
}

impl EngineV1 {
    /// Decodes an engine whose estimators have the given optional sections.
    pub(in crate::persist) fn load(from: &mut Reader<'_>, sections: SectionsV1) -> Option<Self> {
        let mut engine = Self { rules: from.take()?, bad_rows: from.take()?, streams: Vec::new() };
        for _ in 0..from.take::<usize>()? {
            engine.streams.push((from.take()?, StreamV1::load(from, sections)?));
        }
        Some(engine)
    }
}

/// One stream: a sequencer in front of an estimator.
#[derive(Debug, Clone)]
pub(in crate::persist) struct StreamV1 {
    pub sequencer: SequencerV1,
    /// The counts of what the sequencer has reported: `late`, `repeated`, `gaps` and `wild`.
    pub counts: CountsV1,
    /// The number of clock ticks since the last row.
    pub quiet_ticks: u32,
    pub estimator: EstimatorV1,
}

impl StreamV1 {
    /// Decodes a stream whose estimator has the given optional sections.
    pub(in crate::persist) fn load(from: &mut Reader<'_>, sections: SectionsV1) -> Option<Self> {
        Some(Self {
            sequencer: from.take()?,
            counts: from.take()?,
            quiet_ticks: from.take()?,
            estimator: EstimatorV1::load(from, sections)?,
        })
    }
}

frozen! {
    /// The settings of a sequencer.
    struct OrderingRulesV1 {
        /// The number of epochs that are held open.
        depth: usize,
        /// The number of rows that are remembered, to recognise repeats.
        memory: usize,
        max_rows: usize,
        reports_gaps: bool,
        has_rounds: bool,
    }

    /// The reordering buffer of one stream.
    struct SequencerV1 {
        rules: OrderingRulesV1,
        open: Vec<OpenEpochV1>,
        /// The latest intervals between closed epochs, in seconds.
        intervals: Vec<f64>,
        /// The time of the last closed epoch.
        last_closed: Option<Time>,
        /// The seconds that are added to time stamps since they rolled over.
        rollover_offset: f64,
        /// The low halves of the hashes of the latest rows that were used.
        row_hashes: Vec<u32>,
        /// The hash of the very first row.
        first_row_hash: Option<u64>,
        /// Whether hashes have been dropped from `row_hashes`.
        has_evicted: bool,
        /// Whether the sender has begun again from its first row.
        is_resending: bool,
        /// The latest time of each recent input, with the input's name.
        sources: Vec<(Arc<str>, Time)>,
        /// Rows with an old time and new content, which are not yet reported as late.
        behind: Vec<Row>,
        /// Events that wait for the next epoch's record.
        pending_events: Vec<Event>,
        /// The number of epochs that had no time stamp.
        untimed: u64,
    }

    /// An epoch that may still receive rows.
    struct OpenEpochV1 {
        time: Time,
        /// The seconds that were added to its time stamp for a rollover.
        rollover_offset: f64,
        rows: Vec<Row>,
        events: Vec<Event>,
        /// The number of earlier epochs that arrived while this one lay beyond a jump in time.
        overtaken: usize,
    }
}
