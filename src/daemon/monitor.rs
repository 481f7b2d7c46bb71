//! One stream of the daemon: its engine and its alarms, and what of them is still to be stored.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use super::alarm::Alarm;
use super::board::Status;
use super::clock::{self, Millis};
use super::news::{Item, News};
use super::profile::Profile;
use super::repeats::{self, Repeats};
use super::store::{Batch, Checkpoint, Entry, Segment, Step, Store, Tally};
use super::turn::{Precedence, Task};
use super::watch::{Bell, Watch};
use crate::base::error::Error;
use crate::engine::{Output, Placing, Stream};
use crate::io::format::Rebinding;
use crate::model::Row;
use crate::persist::codec::{Reader, Writer};
use crate::record::{Event, Record};
use crate::setup::Contents;

/// After a restart, the open epochs wait this long for their sender, who may have more rows for them.
const GRACE: Duration = Duration::from_secs(10);
/// A checkpoint is due after so many steps, or so long after the first. That bounds the work of a restart.
const MAX_STEPS: usize = 500;
const LONGEST_SEGMENT: Millis = 30_000;
/// An entry is read whole, so it ends at so many steps or bytes.
const ENTRY_STEPS: usize = 256;
const ENTRY_BYTES: usize = 256 << 10;
const MAX_REBINDINGS: usize = 4;

#[derive(Debug)]
pub(super) struct Monitor {
    pub tally: Tally,
    pub profile: Arc<Profile>,
    /// The id under which the profile's columns are stored.
    model: u64,
    pub waiting: VecDeque<Task>,
    pub precedence: Precedence,
    pub stream: Stream,
    pub watch: Watch,
    repeats: Repeats,
    /// What has been stored since the last checkpoint.
    pub segment: Segment,
    entry: Option<Draft>,
    /// Whether it needs a checkpoint, whatever its segment holds.
    pub is_unsaved: bool,
    held_until: Option<Instant>,
    /// Since when the daemon has been waiting for it.
    pub awaited_since: Millis,
    pub latest: Option<Arc<News>>,
    rebindings: Vec<Rebinding>,
}

#[derive(Debug, Default)]
struct Draft {
    input: Writer,
    records: Writer,
    steps: usize,
    count: usize,
}

impl Monitor {
    pub(super) fn new(tally: Tally, profile: &Arc<Profile>, model: u64) -> Self {
        Self {
            segment: Segment::after(tally.records),
            tally,
            stream: Stream::new(&profile.setup, profile.rules),
            profile: profile.clone(),
            model,
            waiting: VecDeque::new(),
            precedence: Precedence::Usual,
            watch: Watch::default(),
            repeats: Repeats::default(),
            entry: None,
            is_unsaved: true,
            held_until: None,
            awaited_since: clock::now(),
            latest: None,
            rebindings: Vec::new(),
        }
    }

    /// Takes up the alarms of a checkpoint, which need no model, and then its engine.
    pub(super) fn restore(&mut self, checkpoint: &Checkpoint) -> Result<(), Error> {
        (self.watch, self.repeats) = Reader::unseal(&checkpoint.watch)?.whole(Reader::take)?;
        let setup = &self.profile.setup;
        self.stream =
            setup.read_checkpoint(Contents::Stream, &checkpoint.engine, |from| Stream::load(setup, from))?;
        self.is_unsaved = false;
        Ok(())
    }

    /// Repeats the steps of an entry that was stored after the checkpoint. Their results are stored too.
    pub(super) fn redo(&mut self, entry: &Entry, steps: Vec<Step>, runs_engine: bool) {
        self.add_entry(entry);
        for step in steps {
            if let Step::Row(row) = &step {
                self.repeats.follow(row, row.fingerprint());
            }
            self.note(&step);
            match step {
                Step::Alarm(alarm) => self.watch.apply(&alarm),
                _ if !runs_engine => {}
                step => apply(step, &mut self.stream, &mut |output| {
                    if let Output::Record(record) = output {
                        self.watch.note(record, &self.profile, entry.stored);
                    }
                }),
            }
        }
    }

    /// Ends a recovery.
    pub(super) fn resume(&mut self) {
        let rules = std::mem::replace(&mut self.stream.sequencer.rules, self.profile.rules);
        self.is_unsaved |= rules != self.profile.rules || !self.segment.entries.is_empty();
        (self.held_until, self.stream.quiet_ticks) = (Some(Instant::now() + GRACE), 0);
        let news = |record: &Record| News::of(&self.tally.name, Item::Record(record.clone()));
        self.latest = self.stream.estimator.record().map(news);
    }

    /// Begins anew with another model. What was stored before stays, but is no longer compared with.
    pub(super) fn start_afresh(&mut self, batch: &mut Batch) {
        self.clear_alarms("the stream begins anew with another model", batch);
        self.end_entry(batch);
        (self.watch, self.repeats, self.segment.prints) = Default::default();
        (self.tally.began, self.is_unsaved) = (batch.ids.entry.last(), true);
    }

    /// Returns false for a repeat.
    pub(super) fn push(
        &mut self,
        row: Row,
        store: Option<&Mutex<&mut Store>>,
        batch: &mut Batch,
    ) -> Result<bool, Error> {
        let (print, placing) =
            (row.fingerprint(), row.time.map(|stamp| (stamp, self.stream.sequencer.placing(stamp))));
        let in_the_past = self.repeats.in_the_past();
        self.repeats.follow(&row, print);
        if let Some((stamp, placing)) = placing {
            let search = |last: Option<&_>| {
                let Some(store) = store else { return Ok(None) };
                store.lock().unwrap_or_else(PoisonError::into_inner).segment_with(
                    &self.tally,
                    (stamp, print),
                    last,
                )
            };
            let is_repeat = self.repeats.has((print, placing), &self.segment, search)?;
            self.is_unsaved |= self.repeats.in_the_past() != in_the_past;
            if is_repeat {
                self.stream.counts.repeated += 1;
                self.stream.quiet_ticks = 0;
                self.held_until =
                    self.held_until.filter(|_| placing != Placing::Expected).map(|_| Instant::now() + GRACE);
                return Ok(false);
            }
        }
        let before = self.stream.counts.repeated;
        self.held_until = None;
        self.take(Step::Row(row), batch);
        Ok(self.stream.counts.repeated == before)
    }

    /// The row as this stream's model reads it, if that is another way, or why it cannot.
    pub(super) fn rebound(&mut self, row: &Row) -> Result<Option<Row>, String> {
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

    /// Keeps an event of the source for the next record. Returns false if it is a repeat.
    pub(super) fn hear(&mut self, event: &Event, batch: &mut Batch) -> bool {
        let is_new = !self.repeats.has_event(event, &self.segment);
        if is_new {
            self.take(Step::Event(event.clone()), batch);
        }
        is_new
    }

    /// That of its last row.
    pub(super) fn source(&self) -> Option<&str> {
        self.repeats.source()
    }

    /// Returns whether a silence has closed its epochs.
    pub(super) fn tick(&mut self, batch: &mut Batch) -> bool {
        self.held_until.take_if(|until| *until <= Instant::now());
        let pauses = self.held_until.is_none() && self.stream.tick();
        if pauses {
            self.take(Step::Pause, batch);
        }
        pauses
    }

    /// Returns whether that has raised an alarm.
    pub(super) fn check_silence(&mut self, batch: &mut Batch) -> bool {
        let timeout = self.profile.timeout.unwrap_or_default();
        // The daemon's own absence is no fault of the sensor.
        let since = self.watch.used_at.unwrap_or(0).max(self.awaited_since);
        self.profile.is_silent(since, batch.now)
            && self.ring(batch, |watch, bell| watch.raise_silence(timeout.as_secs_f64(), bell))
    }

    pub(super) fn clear_alarms(&mut self, why: &str, batch: &mut Batch) {
        self.ring(batch, |watch, bell| watch.clear(|_| true, bell, || why.into()));
    }

    fn ring(&mut self, batch: &mut Batch, act: impl FnOnce(&mut Watch, &mut Bell<'_>)) -> bool {
        let (time, mut rung) = (self.stream.estimator.record().map(Record::time), Vec::new());
        let ids = &batch.ids.alarm;
        act(
            &mut self.watch,
            &mut Bell { stream: &self.tally.name, time, now: batch.now, ids, rung: &mut rung },
        );
        let has_rung = !rung.is_empty();
        self.announce(rung, batch);
        has_rung
    }

    fn announce(&mut self, alarms: Vec<Alarm>, batch: &mut Batch) {
        for alarm in alarms {
            self.entry.get_or_insert_default().input.put(&Step::Alarm(alarm.clone()));
            batch.news.push(News::of(&self.tally.name, Item::Alarm(alarm)));
        }
    }

    /// Stores a step, runs it, and stores what follows from it.
    pub(super) fn take(&mut self, step: Step, batch: &mut Batch) {
        self.note(&step);
        let (draft, name, mut rung) = (self.entry.get_or_insert_default(), &self.tally.name, Vec::new());
        draft.input.put(&step);
        draft.steps += 1;
        apply(step, &mut self.stream, &mut |output| match output {
            Output::Record(record) => {
                let (time, ids) = (Some(record.time()), &batch.ids.alarm);
                let mut bell = Bell { stream: name, time, now: batch.now, ids, rung: &mut rung };
                self.watch.judge(record, &self.profile, &mut bell);
                draft.records.put(record);
                draft.count += 1;
                batch.news.push(self.latest.insert(News::of(name, Item::Record(record.clone()))).clone());
            }
            Output::Event(event) => batch.news.push(News::of(name, Item::Event(event.clone()))),
            Output::Notice(_) => {}
        });
        let is_full = draft.steps >= ENTRY_STEPS || draft.records.written().len() >= ENTRY_BYTES;
        self.announce(rung, batch);
        if is_full {
            self.end_entry(batch);
        }
    }

    fn note(&mut self, step: &Step) {
        self.segment.steps += 1;
        match step {
            Step::Row(row) => self.segment.add_row(row),
            Step::Event(event) => self.segment.prints.extend(repeats::fingerprint(event)),
            _ => {}
        }
    }

    pub(super) fn end_entry(&mut self, batch: &mut Batch) {
        if let Some(Draft { input, records, count, .. }) = self.entry.take() {
            let (id, stream, model, stored) = (batch.ids.entry.next(), self.tally.id, self.model, batch.now);
            let entry =
                Entry { id, stream, model, stored, count, input: input.seal(), records: records.seal() };
            self.add_entry(&entry);
            batch.entries.push(entry);
        }
    }

    fn add_entry(&mut self, entry: &Entry) {
        self.segment.opened.get_or_insert(entry.stored);
        self.segment.entries.push((entry.id, entry.count));
        self.tally.records += entry.count as u64;
    }

    /// Whether its segment is `times` as long as one should be.
    pub(super) fn is_due(&self, now: Millis, times: u8) -> bool {
        let age = self.segment.opened.map_or(0, |opened| (now - opened).abs());
        self.segment.steps >= usize::from(times) * MAX_STEPS || age >= Millis::from(times) * LONGEST_SEGMENT
    }

    /// Ends the segment. Without `saves_engine` there will be no restart.
    pub(super) fn checkpoint(&mut self, saves_engine: bool, batch: &mut Batch) {
        self.end_entry(batch);
        let (mut watch, fingerprint) = (Writer::default(), self.profile.fingerprint);
        watch.put(&self.watch);
        watch.put(&self.repeats);
        let engine =
            saves_engine.then(|| Contents::Stream.checkpoint(fingerprint, |out| self.stream.save(out)));
        let (tally, covers) = (self.tally.clone(), batch.ids.entry.last());
        batch.checkpoints.push(Checkpoint {
            tally,
            covers,
            watch: watch.seal(),
            engine: engine.unwrap_or_default(),
        });
        batch
            .segments
            .push((self.tally.id, std::mem::replace(&mut self.segment, Segment::after(self.tally.records))));
        self.is_unsaved = false;
    }

    /// Brings what others see up to date.
    pub(super) fn show(&self, status: &mut Status) {
        let brief = &mut status.brief;
        (brief.id, brief.records, brief.counts) = (self.tally.id, self.tally.records, self.stream.counts());
        (brief.used_at, brief.rejection_rate) = (self.watch.used_at, self.watch.rejected);
        brief.latest.clone_from(&self.latest);
        brief.alarms.clone_from(&self.watch.raised);
        if status.recent.first() != self.segment.entries.first() {
            status.recent.clear();
        }
        status.recent.extend_from_slice(&self.segment.entries[status.recent.len()..]);
    }
}

fn apply(step: Step, stream: &mut Stream, sink: &mut impl FnMut(Output<'_>)) {
    match step {
        Step::Row(row) => stream.push(row, sink),
        Step::Event(event) => stream.note(event),
        Step::Pause => stream.pause(sink),
        Step::End => stream.finish(sink),
        Step::Alarm(_) => {}
    }
}
