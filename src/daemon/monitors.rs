//! All streams: sorts inputs to them, and gathers what each commit is to write.

use std::collections::HashSet;
use std::sync::Arc;

use indexmap::{IndexMap, IndexSet};

use super::StreamState;
use super::board::Shown;
use super::clock::Millis;
use super::monitor::Monitor;
use super::news::News;
use super::profile::{DEFAULT, Profile, Profiles};
use super::store::{Batch, Counters, Step, Store, Tally};
use super::turn::{self, Fate, Share, Task, refusal};
use crate::base::error::{Error, quoted};
use crate::engine::MAX_STREAMS;
use crate::record::Input;

/// Streams that began together fall due together. So that they do not hold up one commit, only so many
/// get their checkpoint in it, unless they have waited for long.
const MAX_CHECKPOINTS: usize = 16;

#[derive(Debug)]
pub(super) struct Monitors {
    pub all: IndexMap<Arc<str>, Monitor>,
    profiles: Profiles,
    /// The stored id of each profile's columns.
    models: Vec<u64>,
    /// The places of those that have changed since the last commit.
    touched: IndexSet<usize>,
    /// The inputs that belong to no stream.
    strays: Vec<Task>,
    pub batch: Batch,
    /// Since the last commit.
    bad_rows: u64,
    /// Since when a source without a name has been dialled, while there is no stream yet.
    pub awaits_default: Option<Millis>,
}

impl Monitors {
    pub(super) fn new(
        profiles: Profiles,
        counters: Counters,
        mut model_id: impl FnMut(&Profile, &mut Batch) -> Result<u64, Error>,
    ) -> Result<Self, Error> {
        let mut batch = Batch::after(counters);
        let models = profiles.all.iter().map(|it| model_id(it, &mut batch)).collect::<Result<_, _>>()?;
        Ok(Self {
            all: IndexMap::new(),
            profiles,
            models,
            touched: IndexSet::new(),
            strays: Vec::new(),
            batch,
            bad_rows: 0,
            awaits_default: None,
        })
    }

    /// Fails with the reason why there can be no such stream.
    pub(super) fn add(&mut self, tally: Tally) -> Result<&mut Monitor, String> {
        let at = self.profiles.of(&tally.name)?;
        let monitor = Monitor::new(tally, &self.profiles.all[at], self.models[at]);
        let place = self.all.insert_full(monitor.tally.name.clone(), monitor).0;
        self.touched.insert(place);
        Ok(&mut self.all[place])
    }

    /// The place of the stream with this name, which begins if it is new.
    fn open(&mut self, name: &str) -> Result<usize, String> {
        if let Some(place) = self.all.get_index_of(name) {
            return Ok(place);
        }
        if self.all.len() >= MAX_STREAMS {
            return Err(format!("there are already {MAX_STREAMS} streams"));
        }
        self.add(Tally { id: self.batch.counters.stream + 1, name: name.into(), records: 0, began: 0 })?;
        self.batch.counters.stream += 1;
        Ok(self.all.len() - 1)
    }

    /// For a stream that raises an alarm even if it never comes.
    pub(super) fn expect(&mut self, name: &str) -> Result<(), Error> {
        self.open(name).map(drop).map_err(|cause| Error::model(format!("stream {}: {cause}", quoted(name))))
    }

    /// Puts an input in its stream's queue.
    pub(super) fn route(&mut self, (rank, mut input): Task) {
        let place = match &input {
            Input::Row(row) => match self.open(row.stream().unwrap_or(DEFAULT)) {
                Ok(place) => Some(place),
                Err(cause) => {
                    input = refusal(row, cause);
                    None
                }
            },
            Input::Event(event) => self.all.get_index_of(event.stream.as_deref().unwrap_or(DEFAULT)),
            Input::Notice(_) | Input::Tick => None,
        };
        match place {
            Some(place) => self.all[place].waiting.push_back((rank, input)),
            None => self.strays.push((rank, input)),
        }
    }

    /// Works on the queues for one turn, and returns the fates of the inputs that it took.
    pub(super) fn estimate(&mut self, store: Option<&mut Store>) -> Result<Vec<(u64, Fate)>, Error> {
        let queued = self.all.values_mut().enumerate().filter(|(_, monitor)| !monitor.waiting.is_empty());
        let (places, busy): (Vec<_>, _) = queued.unzip();
        let (mut strays, mut news, mut fates) = (Share::beside(&self.batch), Vec::new(), Vec::new());
        self.strays.drain(..).for_each(|task| strays.pass_on(task, None));
        for mut share in turn::estimate(busy, &self.batch, store)?.into_iter().chain([strays]) {
            self.batch.entries.append(&mut share.batch.entries);
            news.append(&mut share.news);
            fates.append(&mut share.fates);
        }
        self.bad_rows += fates.iter().filter(|fate| matches!(fate.1, Fate::Refused(_, true))).count() as u64;
        news.sort_by_key(|news| news.0);
        self.batch.news.extend(news.into_iter().map(|news| news.1));
        self.touched.extend(places);
        Ok(fates)
    }

    /// A sender that is being held up is not silent, in any of its streams.
    pub(super) fn tick(&mut self) {
        let source = |monitor: &Monitor| match &monitor.waiting.front()?.1 {
            Input::Row(row) => Some(row.origin.name.clone()),
            _ => None,
        };
        let held: HashSet<Arc<str>> = self.all.values().filter_map(source).collect();
        let is_held =
            |monitor: &Monitor| !held.is_empty() && monitor.source().is_some_and(|it| held.contains(it));
        self.each(|monitor, batch| monitor.waiting.is_empty() && !is_held(monitor) && monitor.tick(batch));
    }

    pub(super) fn check_silences(&mut self) {
        self.awaits_default.take_if(|_| !self.all.is_empty());
        if let (Some(since), Ok(at)) = (self.awaits_default, self.profiles.of(DEFAULT))
            && self.profiles.all[at].is_silent(since, self.batch.now)
            && let Ok(place) = self.open(DEFAULT)
        {
            self.all[place].awaited_since = since;
        }
        self.each(Monitor::check_silence);
    }

    /// `act` returns whether it has changed the stream.
    fn each(&mut self, mut act: impl FnMut(&mut Monitor, &mut Batch) -> bool) {
        for (place, monitor) in self.all.values_mut().enumerate() {
            if act(monitor, &mut self.batch) {
                self.touched.insert(place);
            }
        }
    }

    /// Closes the open epochs. Where a restart will go on, a suspect jump of time still waits for its next row.
    pub(super) fn stop(&mut self, will_go_on: bool) {
        self.each(|monitor, batch| {
            monitor.take(if will_go_on { Step::Pause } else { Step::End }, batch);
            monitor.is_unsaved = true;
            true
        });
    }

    /// To be called with nothing touched, as it moves others. Returns whether there was such a stream.
    pub(super) fn forget(&mut self, name: &str) -> bool {
        let Some(mut monitor) = self.all.shift_remove(name) else { return false };
        monitor.clear_alarms("the stream has been removed", &mut self.batch);
        self.batch.forgotten.push(monitor.tally);
        true
    }

    /// Completes the batch.
    pub(super) fn gather(&mut self, saves_engines: bool) {
        let (batch, mut due) = (&mut self.batch, 0);
        self.touched.iter().for_each(|&place| self.all[place].end_entry(batch));
        let mut unsaved = batch.ids.entry.last() + 1;
        for (place, monitor) in self.all.values_mut().enumerate() {
            let delay = if due < MAX_CHECKPOINTS { 1 } else { 2 };
            if monitor.is_unsaved || monitor.is_due(batch.now, delay) {
                monitor.checkpoint(saves_engines, batch);
                self.touched.insert(place);
                due += 1;
            }
            unsaved = monitor.segment.entries.first().map_or(unsaved, |first| unsaved.min(first.0));
        }
        (batch.counters.entry, batch.counters.alarm) = (batch.ids.entry.last(), batch.ids.alarm.last());
        batch.counters.unsaved = unsaved;
        // SQLite is quickest at the end of a table.
        batch.entries.sort_unstable_by_key(|entry| entry.id);
    }

    /// Once the batch is stored. Returns its news.
    pub(super) fn show(&mut self, shown: &mut Shown) -> Vec<Arc<News>> {
        let next = Batch::after(self.batch.counters);
        let Batch { news, forgotten, .. } = std::mem::replace(&mut self.batch, next);
        forgotten.iter().for_each(|tally| _ = shown.streams.remove(&tally.name));
        for monitor in self.touched.drain(..).map(|place| &self.all[place]) {
            monitor.show(shown.streams.entry(monitor.tally.name.clone()).or_default());
        }
        shown.figures.bad_rows += std::mem::take(&mut self.bad_rows);
        news
    }

    pub(super) fn states(&self) -> Vec<StreamState> {
        let state = |monitor: &Monitor| StreamState {
            name: monitor.tally.name.clone(),
            record: monitor.stream.estimator.record().cloned(),
            summary: monitor.stream.summary(),
            alarms: monitor.watch.raised.clone(),
        };
        self.all.values().map(state).collect()
    }
}
