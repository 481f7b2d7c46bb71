//! One stream inside the daemon: its estimator, its alarm state, and its data that is not yet committed.
//!
//! The scheduler feeds a monitor its inputs. Everything that changes the stream is a [`StreamStep`], which
//! the monitor both applies and appends to a *history entry*, along with the resulting records. Entries go
//! into the current [`CommitBatch`]. From time to time the monitor adds a checkpoint; the entries between two
//! checkpoints form a *segment*.
//!
//! The invariant is that the last checkpoint plus the steps stored after it reproduce the stream exactly
//! (write-ahead logging). A state change that is not a step must therefore set `needs_checkpoint`.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use super::alarm::Alarm;
use super::alarm_state::{AlarmEmitter, AlarmState};
use super::clock::{self, UnixMillis};
use super::duplicates::{self, DuplicateDetector};
use super::notification::{Notification, NotificationPayload};
use super::numbered::Numbered;
use super::profile::Profile;
use super::scheduler::SchedulingPriority;
use super::status::StreamStatus;
use super::store::{
    CommitBatch, DatabaseWriter, HistoryEntry, HistorySegment, IndexedEntry, StreamCheckpoint, StreamHeader,
    StreamStep,
};
use crate::base::error::Error;
use crate::engine::{Output, StreamEstimator, TimePlacement};
use crate::io::format::Rebinding;
use crate::model::Row;
use crate::persist::codec::{Reader, Writer};
use crate::persist::envelope::BlobKind;
use crate::record::{Event, Input, Record};

/// How long after a restart a silence cannot close the open epochs. The sender needs time to reconnect, and
/// may have more rows for those epochs.
const RESTART_GRACE_PERIOD: Duration = Duration::from_secs(10);

/// The number of column mappings that a stream caches, one for each recent input with other columns.
const MAX_REBINDINGS: usize = 4;

/// When a stream's entries and segments end. All values must be positive. They are engineering judgements,
/// which trade the cost of writing checkpoints against the time that recovery takes.
struct HistoryOptions {
    /// The number of steps after which a checkpoint is due. This bounds what a restart has to replay.
    max_segment_steps: usize,
    /// The time since a segment's first entry after which a checkpoint is due.
    max_segment_age_ms: UnixMillis,
    /// The number of steps at which an entry ends. Entries are kept small because each is read as a whole.
    max_entry_steps: usize,
    /// The size of an entry's encoded records at which the entry ends.
    max_entry_bytes: usize,
}

impl HistoryOptions {
    const DEFAULT: Self = Self {
        max_segment_steps: 500,
        max_segment_age_ms: 30_000,
        max_entry_steps: 256,
        max_entry_bytes: 256 << 10,
    };
}

/// The estimator, alarm state and uncommitted data of one stream.
#[derive(Debug)]
pub(super) struct StreamMonitor {
    pub header: StreamHeader,
    pub profile: Arc<Profile>,
    /// The id under which the profile's columns and ordering rules are stored.
    model: u64,
    /// The inputs that have been routed to this stream and are not yet processed.
    pub queue: VecDeque<Numbered<Input>>,
    pub priority: SchedulingPriority,
    /// The engine, which orders rows into epochs and estimates them.
    pub stream: StreamEstimator,
    pub alarm_state: AlarmState,
    duplicates: DuplicateDetector,
    /// The index of the entries and rows since the last checkpoint.
    pub segment: HistorySegment,
    /// The history entry that is being written, if any.
    entry: Option<OpenEntry>,
    /// Whether the next commit must include a checkpoint, even if the segment is still short.
    pub needs_checkpoint: bool,
    /// The end of the grace period after a restart; see [`RESTART_GRACE_PERIOD`].
    held_until: Option<Instant>,
    /// When the daemon became ready to receive this stream. A silence is measured from no earlier than this.
    pub awaited_since: UnixMillis,
    /// The notification that holds the latest record.
    pub latest: Option<Arc<Notification>>,
    /// Cached mappings from an input's columns to the model's columns, newest first.
    rebindings: Vec<Rebinding>,
}

/// A history entry that is still being encoded.
#[derive(Debug)]
struct OpenEntry {
    /// The encoded steps.
    input: Writer,
    records: Writer,
    /// The number of steps, not counting alarms.
    steps: usize,
    /// The number of records.
    count: usize,
}

impl Default for OpenEntry {
    fn default() -> Self {
        Self {
            input: Writer::new(BlobKind::Inputs),
            records: Writer::new(BlobKind::Records),
            steps: 0,
            count: 0,
        }
    }
}

impl StreamMonitor {
    /// Creates a monitor with a fresh estimator. Its first commit will include a checkpoint.
    pub(super) fn new(header: StreamHeader, profile: &Arc<Profile>, model: u64) -> Self {
        Self {
            segment: HistorySegment::after(header.records),
            header,
            stream: StreamEstimator::new(&profile.setup, profile.rules),
            profile: profile.clone(),
            model,
            queue: VecDeque::new(),
            priority: SchedulingPriority::Normal,
            alarm_state: AlarmState::default(),
            duplicates: DuplicateDetector::default(),
            entry: None,
            needs_checkpoint: true,
            held_until: None,
            awaited_since: clock::now(),
            latest: None,
            rebindings: Vec::new(),
        }
    }

    /// Loads a checkpoint. The alarm state does not depend on the model and is loaded first, so it is
    /// restored even if this fails with [`Error::ModelChanged`].
    pub(super) fn restore(&mut self, checkpoint: &StreamCheckpoint) -> Result<(), Error> {
        (self.alarm_state, self.duplicates) =
            Reader::unseal(BlobKind::AlarmState, &checkpoint.alarm_state)?.whole(Reader::take)?;
        self.stream =
            StreamEstimator::restore(&self.profile.setup, self.profile.fingerprint, &checkpoint.engine)?;
        self.needs_checkpoint = false;
        Ok(())
    }

    /// Replays the steps of an entry that was stored after the checkpoint. Nothing is output, because the
    /// entry's records and alarms were committed with it. `runs_engine` is false if the model has changed;
    /// only the alarms and the bookkeeping are then restored.
    pub(super) fn replay_entry(&mut self, entry: &HistoryEntry, steps: Vec<StreamStep>, runs_engine: bool) {
        self.add_entry(entry);
        for step in steps {
            if let StreamStep::Row(row) = &step {
                self.duplicates.track_input(row, row.fingerprint());
            }
            self.add_to_segment(&step);
            match step {
                StreamStep::Alarm(alarm) => self.alarm_state.apply(&alarm),
                _ if !runs_engine => {}
                step => apply(step, &mut self.stream, &mut |output| {
                    if let Output::Record(record) = output {
                        self.alarm_state.update_counts(record, &self.profile, entry.stored);
                    }
                }),
            }
        }
    }

    /// Finishes recovery: adopts the current ordering rules and starts the grace period.
    pub(super) fn resume(&mut self) {
        let rules = std::mem::replace(&mut self.stream.sequencer.rules, self.profile.rules);
        self.needs_checkpoint |= rules != self.profile.rules || !self.segment.entries.is_empty();
        self.held_until = Some(Instant::now() + RESTART_GRACE_PERIOD);
        self.stream.quiet_ticks = 0;
        let notification = |record: &Record| {
            Notification::of(&self.header.name, NotificationPayload::Record(record.clone()))
        };
        self.latest = self.stream.estimator.record().map(notification);
    }

    /// Restarts the stream after its model has changed. Its history is kept, but rows from before the restart
    /// no longer count as duplicates.
    pub(super) fn restart(&mut self, batch: &mut CommitBatch) {
        self.clear_alarms("the stream begins anew with another model", batch);
        self.end_entry(batch);
        self.alarm_state = AlarmState::default();
        self.duplicates = DuplicateDetector::default();
        self.segment.fingerprints.clear();
        self.header.began = batch.ids.entry.last();
        self.needs_checkpoint = true;
    }

    /// Processes a row, unless it duplicates an earlier one. Returns false for a duplicate. `store`, if
    /// given, is searched for rows from before the last checkpoint.
    pub(super) fn push(
        &mut self,
        row: Row,
        store: Option<&Mutex<&mut DatabaseWriter>>,
        batch: &mut CommitBatch,
    ) -> Result<bool, Error> {
        let fingerprint = row.fingerprint();
        let expired_replays = self.duplicates.expired_replays();
        self.duplicates.track_input(&row, fingerprint);
        if let Some(timestamp) = row.time {
            let placement = self.stream.sequencer.placement(timestamp);
            let search = |last: Option<&_>| {
                let Some(store) = store else { return Ok(None) };
                let store = store.lock().unwrap_or_else(PoisonError::into_inner);
                store.segment_with(&self.header, timestamp, fingerprint, last)
            };
            let is_duplicate = self.duplicates.is_duplicate(fingerprint, placement, &self.segment, search)?;
            self.needs_checkpoint |= self.duplicates.expired_replays() != expired_replays;
            if is_duplicate {
                self.stream.counts.repeated += 1;
                self.stream.quiet_ticks = 0;
                // The grace period lasts while the sender resends old rows, and ends once it has caught up.
                if placement == TimePlacement::Expected {
                    self.held_until = None;
                } else if self.held_until.is_some() {
                    self.held_until = Some(Instant::now() + RESTART_GRACE_PERIOD);
                }
                return Ok(false);
            }
        }
        // The engine detects duplicates among its most recent rows too, and shows that only in its counter.
        let before = self.stream.counts.repeated;
        self.held_until = None;
        self.run_step(StreamStep::Row(row), batch);
        Ok(self.stream.counts.repeated == before)
    }

    /// Maps a row to the columns of this stream's model. Returns `None` if the model can read the row as it
    /// is, or an error message if the columns are incompatible.
    pub(super) fn rebind(&mut self, row: &Row) -> Result<Option<Row>, String> {
        if self.profile.setup.can_read(row) {
            return Ok(None);
        }
        let known = self.rebindings.iter().position(|known| known.origin.id == row.origin.id);
        if known.is_none() {
            self.rebindings.insert(0, Rebinding::new(&row.origin, self.profile.setup.shared_columns())?);
            self.rebindings.truncate(MAX_REBINDINGS);
        }
        Ok(Some(self.rebindings[known.unwrap_or(0)].apply(row)))
    }

    /// Stores an event from the source, which the next record will carry. Returns false for a duplicate.
    pub(super) fn push_event(&mut self, event: &Event, batch: &mut CommitBatch) -> bool {
        let is_new = !self.duplicates.is_duplicate_event(event, &self.segment);
        if is_new {
            self.run_step(StreamStep::Event(event.clone()), batch);
        }
        is_new
    }

    /// Returns the name of the source that sent the latest row.
    pub(super) fn source(&self) -> Option<&str> {
        self.duplicates.source()
    }

    /// Counts one timer tick without input. Returns true if the silence has become long enough to close the
    /// open epochs. That is stored as a step, so a replay does not depend on timing.
    pub(super) fn tick(&mut self, batch: &mut CommitBatch) -> bool {
        self.held_until.take_if(|until| *until <= Instant::now());
        let pauses = self.held_until.is_none() && self.stream.tick();
        if pauses {
            self.run_step(StreamStep::Pause, batch);
        }
        pauses
    }

    /// Raises the `silent` alarm if the stream has timed out. Returns whether an alarm was newly raised.
    pub(super) fn check_silence(&mut self, batch: &mut CommitBatch) -> bool {
        let timeout = self.profile.timeout.unwrap_or_default();
        // Time during which the daemon was down or blocked does not count against the sensor.
        let since = self.alarm_state.used_at.unwrap_or(0).max(self.awaited_since);
        self.profile.is_silent(since, batch.now)
            && self.emit_alarms(batch, |alarm_state, emitter| {
                alarm_state.raise_silence(timeout.as_secs_f64(), emitter)
            })
    }

    /// Clears all raised alarms, with `reason` as the message.
    pub(super) fn clear_alarms(&mut self, reason: &str, batch: &mut CommitBatch) {
        self.emit_alarms(batch, |alarm_state, emitter| {
            alarm_state.clear(|_| true, emitter, || reason.into())
        });
    }

    /// Runs `update` on the alarm state and stores the alarms that it emits. Returns whether there were any.
    fn emit_alarms(
        &mut self,
        batch: &mut CommitBatch,
        update: impl FnOnce(&mut AlarmState, &mut AlarmEmitter<'_>),
    ) -> bool {
        let time = self.stream.estimator.record().map(Record::time);
        let mut emitted = Vec::new();
        let ids = &batch.ids.alarm;
        update(
            &mut self.alarm_state,
            &mut AlarmEmitter { stream: &self.header.name, time, now: batch.now, ids, emitted: &mut emitted },
        );
        let has_emitted = !emitted.is_empty();
        self.store_alarms(emitted, batch);
        has_emitted
    }

    /// Appends alarms to the open entry, for recovery, and to the batch's notifications, for publication.
    fn store_alarms(&mut self, alarms: Vec<Alarm>, batch: &mut CommitBatch) {
        for alarm in alarms {
            self.entry.get_or_insert_default().input.put(&StreamStep::Alarm(alarm.clone()));
            batch.notifications.push(Notification::of(&self.header.name, NotificationPayload::Alarm(alarm)));
        }
    }

    /// Applies a step to the engine, and adds the step with its records, events and alarms to `batch`. They
    /// are therefore committed together or not at all.
    pub(super) fn run_step(&mut self, step: StreamStep, batch: &mut CommitBatch) {
        self.add_to_segment(&step);
        let entry = self.entry.get_or_insert_default();
        let name = &self.header.name;
        let mut emitted = Vec::new();
        entry.input.put(&step);
        entry.steps += 1;
        apply(step, &mut self.stream, &mut |output| match output {
            Output::Record(record) => {
                let time = Some(record.time());
                let ids = &batch.ids.alarm;
                let mut emitter =
                    AlarmEmitter { stream: name, time, now: batch.now, ids, emitted: &mut emitted };
                self.alarm_state.evaluate(record, &self.profile, &mut emitter);
                entry.records.put(record);
                entry.count += 1;
                let notification = Notification::of(name, NotificationPayload::Record(record.clone()));
                self.latest = Some(notification.clone());
                batch.notifications.push(notification);
            }
            Output::Event(event) => {
                batch.notifications.push(Notification::of(name, NotificationPayload::Event(event.clone())))
            }
            Output::Notice(_) => {}
        });
        let options = HistoryOptions::DEFAULT;
        let is_full = entry.steps >= options.max_entry_steps
            || entry.records.written().len() >= options.max_entry_bytes;
        self.store_alarms(emitted, batch);
        if is_full {
            self.end_entry(batch);
        }
    }

    /// Counts a step in the current segment, and keeps its fingerprint for duplicate detection.
    fn add_to_segment(&mut self, step: &StreamStep) {
        self.segment.steps += 1;
        match step {
            StreamStep::Row(row) => self.segment.add_row(row),
            StreamStep::Event(event) => {
                self.segment.fingerprints.extend(duplicates::event_fingerprint(event))
            }
            _ => {}
        }
    }

    /// Closes the open entry, if there is one, and moves it into `batch`.
    pub(super) fn end_entry(&mut self, batch: &mut CommitBatch) {
        if let Some(OpenEntry { input, records, count, .. }) = self.entry.take() {
            let entry = HistoryEntry {
                id: batch.ids.entry.next(),
                stream: self.header.id,
                model: self.model,
                stored: batch.now,
                count,
                input: input.seal(),
                records: records.seal(),
            };
            self.add_entry(&entry);
            batch.entries.push(entry);
        }
    }

    /// Lists a finished entry in the current segment, and counts its records.
    fn add_entry(&mut self, entry: &HistoryEntry) {
        self.segment.opened.get_or_insert(entry.stored);
        self.segment.entries.push(IndexedEntry { id: entry.id, records: entry.count });
        self.header.records += entry.count as u64;
    }

    /// Returns whether the current segment has reached `factor` times its limit of steps or of age.
    pub(super) fn is_checkpoint_due(&self, now: UnixMillis, factor: u8) -> bool {
        let age = self.segment.opened.map_or(0, |opened| (now - opened).abs());
        let options = HistoryOptions::DEFAULT;
        self.segment.steps >= usize::from(factor) * options.max_segment_steps
            || age >= UnixMillis::from(factor) * options.max_segment_age_ms
    }

    /// Adds a checkpoint to `batch` and starts a new segment. `saves_engine` is false for an in-memory store,
    /// from which no restart is possible; the estimator's state is then left out.
    pub(super) fn checkpoint(&mut self, saves_engine: bool, batch: &mut CommitBatch) {
        self.end_entry(batch);
        let mut alarm_state = Writer::new(BlobKind::AlarmState);
        alarm_state.put(&self.alarm_state);
        alarm_state.put(&self.duplicates);
        let engine = saves_engine.then(|| self.stream.save(self.profile.fingerprint));
        let header = self.header.clone();
        let covers = batch.ids.entry.last();
        batch.checkpoints.push(StreamCheckpoint {
            header,
            covers,
            alarm_state: alarm_state.seal(),
            engine: engine.unwrap_or_default(),
        });
        let segment = std::mem::replace(&mut self.segment, HistorySegment::after(self.header.records));
        batch.segments.push((self.header.id, segment));
        self.needs_checkpoint = false;
    }

    /// Copies the stream's state into its entry of the status cache. Call this only after a commit.
    pub(super) fn update_status(&self, status: &mut StreamStatus) {
        let overview = &mut status.overview;
        overview.id = self.header.id;
        overview.records = self.header.records;
        overview.counts = self.stream.counts();
        overview.used_at = self.alarm_state.used_at;
        overview.rejection_rate = self.alarm_state.rejection_rate;
        overview.latest.clone_from(&self.latest);
        overview.alarms.clone_from(&self.alarm_state.raised);
        // Within one segment the list only grows, so only its new entries need to be copied.
        if status.unindexed_entries.first() != self.segment.entries.first() {
            status.unindexed_entries.clear();
        }
        status.unindexed_entries.extend_from_slice(&self.segment.entries[status.unindexed_entries.len()..]);
    }
}

/// Applies one step to the engine. Live processing and recovery share this function, so that they agree.
fn apply(step: StreamStep, stream: &mut StreamEstimator, sink: &mut impl FnMut(Output<'_>)) {
    match step {
        StreamStep::Row(row) => stream.push(row, sink),
        StreamStep::Event(event) => stream.note(event),
        StreamStep::Pause => stream.pause(sink),
        StreamStep::End => stream.finish(sink),
        StreamStep::Alarm(_) => {}
    }
}
