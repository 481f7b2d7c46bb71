//! An engine, its streams and their sequencers in a version-2 checkpoint.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::estimator::EstimatorV2;
use super::rows::RowV2;
use super::timing::{HeldStateV2, TimingV2};
use super::values::{BytesV2, EventV2, TimeV2, is_default};
use super::{Checked, Loader, Saver, count, require};
use crate::engine::{
    DuplicateFilter, Engine, MAX_INTERVALS, MAX_SOURCES, MAX_STREAMS, MIN_DEPTH, OpenEpoch, OrderingRules,
    Sequencer, StreamClock, StreamEstimator, StreamsByName,
};
use crate::record::Summary;

/// An engine with all its streams.
#[derive(Debug, Serialize, Deserialize)]
pub(in crate::persist) struct EngineV2 {
    /// The settings that new streams get.
    pub ordering: OrderingV2,
    /// The number of rows that could not be read.
    pub bad_rows: u64,
    /// Each stream with its name, in the order of their first rows.
    pub streams: Vec<(Option<Arc<str>>, StreamV2)>,
}

/// The settings of a sequencer that do not follow from the model.
#[derive(Debug, Serialize, Deserialize)]
pub(in crate::persist) struct OrderingV2 {
    /// The number of epochs that are held open.
    pub open_epochs: usize,
    /// The number of used rows that are remembered to recognise duplicates.
    pub remembered_rows: usize,
}

/// One stream: a sequencer in front of an estimator.
#[derive(Debug, Serialize, Deserialize)]
pub(in crate::persist) struct StreamV2 {
    pub sequencer: SequencerV2,
    pub counts: SequencerCountsV2,
    /// The number of clock ticks since the last row.
    pub quiet_ticks: u32,
    pub estimator: EstimatorV2,
}

/// The counts of what a sequencer has reported. The fields are those of [`Summary`].
#[derive(Debug, Serialize, Deserialize)]
pub(in crate::persist) struct SequencerCountsV2 {
    pub late: u64,
    pub repeated: u64,
    pub gaps: u64,
    pub wild: u64,
}

/// The reordering buffer of one stream.
#[derive(Debug, Serialize, Deserialize)]
pub(in crate::persist) struct SequencerV2 {
    pub ordering: OrderingV2,
    pub open_epochs: Vec<OpenEpochV2>,
    /// The time of the last closed epoch.
    pub last_closed: Option<TimeV2>,
    /// The latest intervals between closed epochs, in seconds.
    pub intervals: Vec<f64>,
    /// The seconds that are added to time stamps because they have rolled over.
    #[serde(default, skip_serializing_if = "is_default")]
    pub rollover_offset: f64,
    pub duplicates: DuplicateFilterV2,
    /// The name of each recent input, with the latest time that it has delivered.
    pub source_times: Vec<(Arc<str>, TimeV2)>,
    /// Rows with an old time that are not yet reported as late.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub rows_behind: Vec<RowV2>,
    /// Events that go into the record of the next epoch to be opened.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub pending_events: Vec<EventV2>,
    /// The number of epochs that had no time stamp.
    #[serde(default, skip_serializing_if = "is_default")]
    pub untimed_epochs: u64,
    /// What is known about the clocks of the sources and about gaps.
    #[serde(default)]
    pub timing: TimingV2,
    /// The state of `rows_behind`.
    #[serde(default, skip_serializing_if = "is_default")]
    pub behind: HeldStateV2,
    /// Rows that have jumped ahead of another source, and wait for it.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub rows_ahead: Vec<RowV2>,
    /// The state of `rows_ahead`.
    #[serde(default, skip_serializing_if = "is_default")]
    pub ahead: HeldStateV2,
    /// The start of the gap whose backfill has been reported since the last silence.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reported_backfill: Option<TimeV2>,
    /// The number of pauses since the last row: one for a silence, and two for a long one.
    #[serde(default, skip_serializing_if = "is_default")]
    pub pauses: u8,
}

/// An epoch that may still receive rows. The fields are those of [`OpenEpoch`].
#[derive(Debug, Serialize, Deserialize)]
pub(in crate::persist) struct OpenEpochV2 {
    pub time: TimeV2,
    #[serde(default, skip_serializing_if = "is_default")]
    pub rollover_offset: f64,
    pub rows: Vec<RowV2>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub events: Vec<EventV2>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub overtaken: usize,
}

/// The memory of the rows that were used. The fields are those of [`DuplicateFilter`].
#[derive(Debug, Serialize, Deserialize)]
pub(in crate::persist) struct DuplicateFilterV2 {
    /// Four little-endian bytes for each row, the oldest row first.
    hashes: BytesV2,
    first_hash: Option<u64>,
    #[serde(default, skip_serializing_if = "is_default")]
    has_evicted: bool,
    #[serde(default, skip_serializing_if = "is_default")]
    is_resending: bool,
}

impl DuplicateFilterV2 {
    pub(in crate::persist) fn save(filter: &DuplicateFilter) -> Self {
        let hashes: Vec<[u8; 4]> = filter.hashes.iter().map(|hash| hash.to_le_bytes()).collect();
        Self {
            hashes: BytesV2(hashes.into_flattened()),
            first_hash: filter.first_hash,
            has_evicted: filter.has_evicted,
            is_resending: filter.is_resending,
        }
    }

    fn load(self) -> Checked<DuplicateFilter> {
        let (hashes, rest) = self.hashes.0.as_chunks();
        require(rest.is_empty(), "row hashes")?;
        Ok(DuplicateFilter {
            hashes: hashes.iter().map(|&hash| u32::from_le_bytes(hash)).collect(),
            search_start: 0,
            first_hash: self.first_hash,
            has_evicted: self.has_evicted,
            is_resending: self.is_resending,
        })
    }
}

impl OrderingV2 {
    fn save(rules: OrderingRules) -> Self {
        Self { open_epochs: rules.depth, remembered_rows: rules.memory }
    }
}

impl Saver<'_> {
    pub(in crate::persist) fn engine(&mut self, engine: &Engine) -> EngineV2 {
        EngineV2 {
            ordering: OrderingV2::save(engine.rules()),
            bad_rows: engine.bad_rows(),
            streams: engine
                .streams()
                .iter()
                .map(|(name, stream)| (name.clone(), self.stream(stream)))
                .collect(),
        }
    }

    pub(in crate::persist) fn stream(&mut self, stream: &StreamEstimator) -> StreamV2 {
        let StreamEstimator { sequencer, estimator, counts, quiet_ticks } = stream;
        let Summary { late, repeated, gaps, wild, .. } = *counts;
        StreamV2 {
            sequencer: self.sequencer(sequencer),
            counts: SequencerCountsV2 { late, repeated, gaps, wild },
            quiet_ticks: *quiet_ticks,
            estimator: self.estimator(estimator),
        }
    }

    fn sequencer(&mut self, sequencer: &Sequencer) -> SequencerV2 {
        // Every field is named, so that a new field cannot be forgotten here.
        let Sequencer {
            rules,
            open,
            clock,
            duplicates,
            sources,
            coverage,
            behind,
            ahead,
            reported_backfill,
            pauses,
            pending_events,
            untimed_epochs,
            spare_rows: _,
        } = sequencer;
        let open_epoch =
            |OpenEpoch { time, rollover_offset, rows, events, overtaken }: &OpenEpoch| OpenEpochV2 {
                time: (*time).into(),
                rollover_offset: *rollover_offset,
                rows: self.rows(rows),
                events: EventV2::save_all(events),
                overtaken: *overtaken,
            };
        SequencerV2 {
            ordering: OrderingV2::save(*rules),
            open_epochs: open.iter().map(open_epoch).collect(),
            last_closed: clock.last_closed.map(TimeV2::from),
            intervals: clock.intervals.iter().copied().collect(),
            rollover_offset: clock.rollover_offset,
            duplicates: DuplicateFilterV2::save(duplicates),
            source_times: sources
                .0
                .iter()
                .map(|source| (source.name.clone(), source.latest.into()))
                .collect(),
            rows_behind: self.rows(&behind.rows),
            behind: HeldStateV2::save(behind),
            rows_ahead: self.rows(&ahead.rows),
            ahead: HeldStateV2::save(ahead),
            timing: TimingV2::save(clock, sources, coverage),
            reported_backfill: reported_backfill.map(TimeV2::from),
            pauses: *pauses,
            pending_events: EventV2::save_all(pending_events),
            untimed_epochs: *untimed_epochs,
        }
    }
}

impl Loader<'_> {
    pub(in crate::persist) fn engine(&self, stored: EngineV2) -> Checked<Engine> {
        require(stored.streams.len() <= MAX_STREAMS, "streams")?;
        let mut streams = StreamsByName::new();
        for (name, stream) in stored.streams {
            let is_new = streams.insert(name, self.stream(stream)?).is_none();
            require(is_new, "streams")?;
        }
        Ok(Engine::from_parts(self.setup, self.rules(stored.ordering)?, streams, count(stored.bad_rows)?))
    }

    pub(in crate::persist) fn stream(&self, stored: StreamV2) -> Checked<StreamEstimator> {
        let SequencerCountsV2 { late, repeated, gaps, wild } = stored.counts;
        Ok(StreamEstimator {
            sequencer: self.sequencer(stored.sequencer)?,
            estimator: self.estimator(stored.estimator)?,
            counts: Summary {
                late: count(late)?,
                repeated: count(repeated)?,
                gaps: count(gaps)?,
                wild: count(wild)?,
                ..Summary::default()
            },
            quiet_ticks: stored.quiet_ticks,
        })
    }

    fn rules(&self, stored: OrderingV2) -> Checked<OrderingRules> {
        require(stored.open_epochs >= MIN_DEPTH, "ordering settings")?;
        Ok(OrderingRules {
            depth: stored.open_epochs,
            memory: stored.remembered_rows,
            ..OrderingRules::of(self.setup)
        })
    }

    fn sequencer(&self, stored: SequencerV2) -> Checked<Sequencer> {
        require(
            stored.intervals.len() <= MAX_INTERVALS && stored.source_times.len() <= MAX_SOURCES,
            "sequencer",
        )?;
        let open_epoch = |stored: OpenEpochV2| {
            Ok(OpenEpoch {
                time: stored.time.into(),
                rollover_offset: stored.rollover_offset,
                rows: self.epoch_rows(stored.rows)?,
                events: EventV2::load_all(&stored.events)?,
                overtaken: stored.overtaken,
            })
        };
        Ok(Sequencer {
            rules: self.rules(stored.ordering)?,
            open: stored.open_epochs.into_iter().map(open_epoch).collect::<Checked<_>>()?,
            clock: StreamClock {
                intervals: stored.intervals.into(),
                last_closed: stored.last_closed.map(Into::into),
                rollover_offset: stored.rollover_offset,
                unconfirmed: stored.timing.unconfirmed_jumps()?,
                refuted_seconds: stored.timing.refuted_seconds,
                seconds_across_restart: stored.timing.seconds_across_restart,
                unconfirming_until: stored.timing.unconfirming_until.map(Into::into),
            },
            duplicates: stored.duplicates.load()?,
            sources: stored.timing.sources(stored.source_times),
            coverage: stored.timing.coverage(self.setup.columns().len())?,
            behind: stored.behind.load(self.rows(stored.rows_behind)?),
            ahead: stored.ahead.load(self.rows(stored.rows_ahead)?),
            reported_backfill: stored.reported_backfill.map(Into::into),
            pauses: stored.pauses,
            pending_events: EventV2::load_all(&stored.pending_events)?,
            untimed_epochs: stored.untimed_epochs,
            spare_rows: Vec::new(),
        })
    }
}
