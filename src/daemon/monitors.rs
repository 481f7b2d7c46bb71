//! All streams: sorts inputs to them, and gathers what each commit is to write.

use std::sync::Arc;

use indexmap::{IndexMap, IndexSet};

use super::board::Shown;
use super::clock::Millis;
use super::inbox::Receipt;
use super::monitor::Monitor;
use super::news::{Item, News};
use super::profile::{DEFAULT, Profiles};
use super::store::{Batch, Step, Store, Tally};
use crate::engine::{Input, MOST_STREAMS};
use crate::equation::{Column, Row};
use crate::error::Error;
use crate::record::{Event, EventKind};

/// Streams that began together fall due together. So that they do not hold up one commit, only so many
/// get their checkpoint in it, unless they have waited for long.
const MOST_CHECKPOINTS: usize = 16;

#[derive(Debug)]
pub(super) struct Monitors {
    pub all: IndexMap<Arc<str>, Monitor>,
    profiles: Profiles,
    /// The stored id of each profile's columns.
    models: Vec<u64>,
    /// The places of those that have changed since the last commit.
    touched: IndexSet<usize>,
    pub batch: Batch,
    bad_rows: u64,
    /// Since when a source without a name has been dialled, while there is no stream yet.
    pub awaits_default: Option<Millis>,
}

impl Monitors {
    pub(super) fn new(profiles: Profiles, store: &Store) -> Result<Self, Error> {
        let mut batch = Batch::after(store.counters());
        let models =
            profiles.all.iter().map(|it| store.model_id(it, &mut batch)).collect::<Result<_, _>>()?;
        Ok(Self {
            all: IndexMap::new(),
            profiles,
            models,
            touched: IndexSet::new(),
            batch,
            bad_rows: 0,
            awaits_default: None,
        })
    }

    /// Those that inputs are read with.
    pub(super) fn columns(&self) -> &Arc<[Column]> {
        &self.profiles.columns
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
    pub(super) fn open(&mut self, name: &str) -> Result<usize, String> {
        if let Some(place) = self.all.get_index_of(name) {
            return Ok(place);
        }
        if self.all.len() >= MOST_STREAMS {
            return Err(format!("there are already {MOST_STREAMS} streams"));
        }
        self.add(Tally { id: self.batch.counters.stream + 1, name: name.into(), records: 0, began: 0 })?;
        self.batch.counters.stream += 1;
        Ok(self.all.len() - 1)
    }

    pub(super) fn take(&mut self, input: Input, store: &Store, receipt: &mut Receipt) -> Result<(), Error> {
        match input {
            Input::Row(row) => match self.route(&row) {
                Ok((place, rebound)) => {
                    let is_new = self.all[place].push(rebound.unwrap_or(row), store, &mut self.batch)?;
                    *if is_new { &mut receipt.stored } else { &mut receipt.repeated } += 1;
                }
                Err(cause) => {
                    self.pass_on(Event::about(&row, EventKind::BadInput, cause + "; row skipped"), receipt)
                }
            },
            Input::Event(event) => self.pass_on(*event, receipt),
            Input::Notice(notice) => self.batch.news.push(News::new(None, Item::Notice(notice))),
            Input::Tick => self.each(Monitor::tick),
        }
        Ok(())
    }

    fn route(&mut self, row: &Row) -> Result<(usize, Option<Row>), String> {
        let place = self.open(row.stream().unwrap_or(DEFAULT))?;
        self.touched.insert(place);
        Ok((place, self.all[place].rebound(row)?))
    }

    fn pass_on(&mut self, event: Event, receipt: &mut Receipt) {
        if event.kind == EventKind::BadInput {
            receipt.refuse(&event);
        }
        let mut name = event.stream.clone();
        if let Some((place, known, monitor)) = self.all.get_full_mut(name.as_deref().unwrap_or(DEFAULT)) {
            if !monitor.hear(&event, &mut self.batch) {
                return;
            }
            self.touched.insert(place);
            name = Some(known.clone());
        }
        self.bad_rows += u64::from(event.kind == EventKind::BadInput);
        self.batch.news.push(News::new(name, Item::Event(event)));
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
        let mut unsaved = batch.counters.entry + 1;
        for (place, monitor) in self.all.values_mut().enumerate() {
            let delay = if due < MOST_CHECKPOINTS { 1 } else { 2 };
            if monitor.is_unsaved || monitor.is_due(batch.now, delay) {
                monitor.checkpoint(saves_engines, batch);
                self.touched.insert(place);
                due += 1;
            }
            unsaved = monitor.segment.entries.first().map_or(unsaved, |first| unsaved.min(first.0));
        }
        batch.counters.unsaved = unsaved;
    }

    /// Once the batch is stored. Returns its news.
    pub(super) fn show(&mut self, shown: &mut Shown) -> Vec<Arc<News>> {
        let next = Batch::after(self.batch.counters);
        let Batch { news, forgotten, .. } = std::mem::replace(&mut self.batch, next);
        forgotten.iter().for_each(|tally| _ = shown.streams.remove(&tally.name));
        for monitor in self.touched.drain(..).map(|place| &self.all[place]) {
            monitor.show(shown.streams.entry(monitor.tally.name.clone()).or_default());
        }
        shown.figures.bad_rows = self.bad_rows;
        news
    }
}
