//! All streams: sorts inputs to them, and gathers what each commit is to write.

use std::collections::HashSet;
use std::sync::Arc;

use indexmap::{IndexMap, IndexSet};

use super::StreamState;
use super::clock::UnixMillis;
use super::monitor::StreamMonitor;
use super::notification::Notification;
use super::profile::{DEFAULT_STREAM, Profile, ProfileSet};
use super::scheduler::{self, IngestResult, NumberedInput, ThreadOutput, refuse_row};
use super::status::DaemonStatus;
use super::store::{CommitBatch, DatabaseWriter, StoreCounters, StreamHeader, StreamStep};
use crate::base::error::{Error, quoted};
use crate::engine::MAX_STREAMS;
use crate::record::Input;

/// Streams that began together fall due together. So that they do not hold up one commit, only so many
/// get their checkpoint in it, unless they have waited for long.
const MAX_CHECKPOINTS: usize = 16;

#[derive(Debug)]
pub(super) struct MonitorSet {
    pub all: IndexMap<Arc<str>, StreamMonitor>,
    profiles: ProfileSet,
    /// The stored id of each profile's columns.
    models: Vec<u64>,
    /// The places of those that have changed since the last commit.
    changed: IndexSet<usize>,
    /// The inputs that belong to no stream.
    unrouted: Vec<NumberedInput>,
    pub batch: CommitBatch,
    /// Since the last commit.
    bad_rows: u64,
    /// Since when a source without a name has been dialled, while there is no stream yet.
    pub default_awaited_since: Option<UnixMillis>,
}

impl MonitorSet {
    pub(super) fn new(
        profiles: ProfileSet,
        counters: StoreCounters,
        mut model_id: impl FnMut(&Profile, &mut CommitBatch) -> Result<u64, Error>,
    ) -> Result<Self, Error> {
        let mut batch = CommitBatch::after(counters);
        let models = profiles.all.iter().map(|it| model_id(it, &mut batch)).collect::<Result<_, _>>()?;
        Ok(Self {
            all: IndexMap::new(),
            profiles,
            models,
            changed: IndexSet::new(),
            unrouted: Vec::new(),
            batch,
            bad_rows: 0,
            default_awaited_since: None,
        })
    }

    /// Fails with the reason why there can be no such stream.
    pub(super) fn add(&mut self, header: StreamHeader) -> Result<&mut StreamMonitor, String> {
        let profile = self.profiles.of(&header.name)?;
        let monitor = StreamMonitor::new(header, &self.profiles.all[profile], self.models[profile]);
        let index = self.all.insert_full(monitor.header.name.clone(), monitor).0;
        self.changed.insert(index);
        Ok(&mut self.all[index])
    }

    /// The place of the stream with this name, which begins if it is new.
    fn open(&mut self, name: &str) -> Result<usize, String> {
        if let Some(index) = self.all.get_index_of(name) {
            return Ok(index);
        }
        if self.all.len() >= MAX_STREAMS {
            return Err(format!("there are already {MAX_STREAMS} streams"));
        }
        self.add(StreamHeader {
            id: self.batch.counters.stream + 1,
            name: name.into(),
            records: 0,
            began: 0,
        })?;
        self.batch.counters.stream += 1;
        Ok(self.all.len() - 1)
    }

    /// For a stream that raises an alarm even if it never comes.
    pub(super) fn expect(&mut self, name: &str) -> Result<(), Error> {
        self.open(name).map(drop).map_err(|cause| Error::model(format!("stream {}: {cause}", quoted(name))))
    }

    /// Puts an input in its stream's queue.
    pub(super) fn route(&mut self, (rank, mut input): NumberedInput) {
        let index = match &input {
            Input::Row(row) => match self.open(row.stream().unwrap_or(DEFAULT_STREAM)) {
                Ok(index) => Some(index),
                Err(cause) => {
                    input = refuse_row(row, cause);
                    None
                }
            },
            Input::Event(event) => self.all.get_index_of(event.stream.as_deref().unwrap_or(DEFAULT_STREAM)),
            Input::Notice(_) | Input::Tick => None,
        };
        match index {
            Some(index) => self.all[index].queue.push_back((rank, input)),
            None => self.unrouted.push((rank, input)),
        }
    }

    /// Works on the queues for one turn, and returns the fates of the inputs that it took.
    pub(super) fn estimate(
        &mut self,
        store: Option<&mut DatabaseWriter>,
    ) -> Result<Vec<(u64, IngestResult)>, Error> {
        let queued = self.all.values_mut().enumerate().filter(|(_, monitor)| !monitor.queue.is_empty());
        let (indices, busy): (Vec<_>, _) = queued.unzip();
        let (mut unrouted, mut notifications, mut results) =
            (ThreadOutput::for_batch(&self.batch), Vec::new(), Vec::new());
        self.unrouted.drain(..).for_each(|task| unrouted.process_non_row(task, None));
        for mut output in scheduler::estimate(busy, &self.batch, store)?.into_iter().chain([unrouted]) {
            self.batch.entries.append(&mut output.batch.entries);
            notifications.append(&mut output.notifications);
            results.append(&mut output.results);
        }
        self.bad_rows +=
            results.iter().filter(|result| matches!(result.1, IngestResult::Refused(_, true))).count() as u64;
        notifications.sort_by_key(|notification| notification.0);
        self.batch.notifications.extend(notifications.into_iter().map(|notification| notification.1));
        self.changed.extend(indices);
        Ok(results)
    }

    /// A sender that is being held up is not silent, in any of its streams.
    pub(super) fn tick(&mut self) {
        let source = |monitor: &StreamMonitor| match &monitor.queue.front()?.1 {
            Input::Row(row) => Some(row.origin.name.clone()),
            _ => None,
        };
        let held: HashSet<Arc<str>> = self.all.values().filter_map(source).collect();
        let is_held = |monitor: &StreamMonitor| {
            !held.is_empty() && monitor.source().is_some_and(|it| held.contains(it))
        };
        self.update_each(|monitor, batch| {
            monitor.queue.is_empty() && !is_held(monitor) && monitor.tick(batch)
        });
    }

    pub(super) fn check_silences(&mut self) {
        self.default_awaited_since.take_if(|_| !self.all.is_empty());
        if let (Some(since), Ok(profile)) = (self.default_awaited_since, self.profiles.of(DEFAULT_STREAM))
            && self.profiles.all[profile].is_silent(since, self.batch.now)
            && let Ok(index) = self.open(DEFAULT_STREAM)
        {
            self.all[index].awaited_since = since;
        }
        self.update_each(StreamMonitor::check_silence);
    }

    /// `act` returns whether it has changed the stream.
    fn update_each(&mut self, mut update: impl FnMut(&mut StreamMonitor, &mut CommitBatch) -> bool) {
        for (index, monitor) in self.all.values_mut().enumerate() {
            if update(monitor, &mut self.batch) {
                self.changed.insert(index);
            }
        }
    }

    /// Closes the open epochs. Where a restart will go on, a suspect jump of time still waits for its next row.
    pub(super) fn stop(&mut self, will_resume: bool) {
        self.update_each(|monitor, batch| {
            monitor.run_step(if will_resume { StreamStep::Pause } else { StreamStep::End }, batch);
            monitor.needs_checkpoint = true;
            true
        });
    }

    /// To be called with nothing touched, as it moves others. Returns whether there was such a stream.
    pub(super) fn remove_stream(&mut self, name: &str) -> bool {
        let Some(mut monitor) = self.all.shift_remove(name) else { return false };
        monitor.clear_alarms("the stream has been removed", &mut self.batch);
        self.batch.removed_streams.push(monitor.header);
        true
    }

    /// Completes the batch.
    pub(super) fn finalize_batch(&mut self, saves_engines: bool) {
        let (batch, mut checkpoints) = (&mut self.batch, 0);
        self.changed.iter().for_each(|&index| self.all[index].end_entry(batch));
        let mut first_uncovered_entry = batch.ids.entry.last() + 1;
        for (index, monitor) in self.all.values_mut().enumerate() {
            let delay = if checkpoints < MAX_CHECKPOINTS { 1 } else { 2 };
            if monitor.needs_checkpoint || monitor.is_checkpoint_due(batch.now, delay) {
                monitor.checkpoint(saves_engines, batch);
                self.changed.insert(index);
                checkpoints += 1;
            }
            first_uncovered_entry = monitor
                .segment
                .entries
                .first()
                .map_or(first_uncovered_entry, |first| first_uncovered_entry.min(first.0));
        }
        (batch.counters.entry, batch.counters.alarm) = (batch.ids.entry.last(), batch.ids.alarm.last());
        batch.counters.first_uncovered_entry = first_uncovered_entry;
        // SQLite is quickest at the end of a table.
        batch.entries.sort_unstable_by_key(|entry| entry.id);
    }

    /// Once the batch is stored. Returns its news.
    pub(super) fn update_status(&mut self, status: &mut DaemonStatus) -> Vec<Arc<Notification>> {
        let next = CommitBatch::after(self.batch.counters);
        let CommitBatch { notifications, removed_streams, .. } = std::mem::replace(&mut self.batch, next);
        removed_streams.iter().for_each(|header| _ = status.streams.remove(&header.name));
        for monitor in self.changed.drain(..).map(|index| &self.all[index]) {
            monitor.update_status(status.streams.entry(monitor.header.name.clone()).or_default());
        }
        status.metrics.bad_rows += std::mem::take(&mut self.bad_rows);
        notifications
    }

    pub(super) fn states(&self) -> Vec<StreamState> {
        let state = |monitor: &StreamMonitor| StreamState {
            name: monitor.header.name.clone(),
            record: monitor.stream.estimator.record().cloned(),
            summary: monitor.stream.summary(),
            alarms: monitor.alarm_state.raised.clone(),
        };
        self.all.values().map(state).collect()
    }
}
