//! The search for slips: lasting changes that no single epoch shows for what they are.
//!
//! A scan of recursive tests runs beside the track, and names suspects. Each is tried by running the
//! window again with the slip as a parameter. The best is taken up in the same way, so the track stays
//! an ordinary least-squares solution that the batch solver can confirm.

mod choice;
mod drift;
mod effects;
mod history;
mod hypotheses;
mod runaway;
mod scan;
mod sums;
mod trial;

use std::sync::Arc;

use super::entry::Entry;
use super::epoch::Epoch;
use super::track::Track;
use crate::model::Layout;
use crate::persist::codec::stored;
use crate::record::{Cause, Event, EventKind, Window};
use choice::Choice;
use drift::Drift;
use history::{FEWEST, History};
use hypotheses::{Hypotheses, Hypothesis};
use scan::Scan;
use trial::Trial;

/// The slips that are taken up in one epoch. That bounds its cost.
const MAX_SLIPS: usize = 8;

#[derive(Debug)]
pub(super) struct Search {
    hypotheses: Hypotheses,
    history: History,
    scan: Scan,
    drift: Drift,
    /// The epochs that a slip has waited for its cause to become clear.
    waited: u32,
    /// The epochs from the start, or from the last declared step, on.
    age: usize,
    /// Whether the scan's parts have changed since the window was last written.
    is_renewed: bool,
}
stored!(Search { hypotheses, history, scan, drift, waited, age, is_renewed });

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Verdict {
    Quiet,
    /// A slip is likely, but is too weak, too young or too ambiguous to be taken up yet.
    Suspected,
    /// Values that had been rejected are now used, and nothing slipped.
    Acquitted,
    TakenUp,
}

impl Search {
    pub(super) fn new(layout: &Layout) -> Self {
        let (history, scan, drift) = Default::default();
        Self {
            hypotheses: Hypotheses::new(layout),
            history,
            scan,
            drift,
            waited: 0,
            age: 0,
            is_renewed: false,
        }
    }

    pub(super) fn swap_scratch(&mut self, other: &mut Self) {
        self.scan.swap_scratch(&mut other.scan);
    }

    /// Goes on with a model that has more parameters.
    pub(super) fn grow(&mut self, layout: &Layout) {
        self.hypotheses = Hypotheses::new(layout);
    }

    /// Runs the track through an epoch, and takes up any slip that this brings to light.
    pub(super) fn run(&mut self, epoch: &Epoch<'_>, entry: &Entry, track: &mut Track) -> Verdict {
        self.age =
            if *entry == Entry::Follow { self.age.saturating_add(usize::from(!epoch.is_minor)) } else { 1 };
        if matches!(entry, Entry::Align(_) | Entry::Restart) {
            self.forget();
        }
        let is_outgrown = track.is_outgrown(epoch);
        self.step(epoch, entry, track);
        // The scan has begun anew, but a slip may have begun before.
        if is_outgrown && self.history.epochs.len() > 1 {
            self.rerun(epoch, track);
        }
        // A slip would be taken up to make reflected ranges fit. A true jump is then left to a reset.
        if epoch.is_minor || track.long_faults.abound() {
            return Verdict::Quiet;
        }
        let mut events = Vec::new();
        let verdict = loop {
            let choice = match self.choose(epoch) {
                left @ Choice::Leave(_) => {
                    self.runaway(epoch).map_or(left, |trial| Choice::Slip(trial, Vec::new()))
                }
                choice => choice,
            };
            match choice {
                Choice::Slip(best, rivals) if events.len() < MAX_SLIPS => {
                    events.push(self.take_up(epoch, track, &best, &rivals))
                }
                Choice::Acquit(age) if events.is_empty() => {
                    let first = self.history.place(age);
                    self.history.epochs.range_mut(first..).for_each(|kept| kept.is_acquitted = true);
                    self.rerun(epoch, track);
                    break Verdict::Acquitted;
                }
                Choice::Leave(verdict) if events.is_empty() => break verdict,
                _ => break Verdict::TakenUp,
            }
        };
        if verdict != Verdict::Suspected {
            self.waited = 0;
        }
        track.events.append(&mut events);
        verdict
    }

    /// Ends an epoch, after the track has had its chance of a reset.
    pub(super) fn finish(
        &mut self,
        epoch: &Epoch<'_>,
        verdict: Verdict,
        track: &mut Track,
        window: &mut Window,
    ) {
        self.forget_if_broken(epoch, track);
        if epoch.is_minor {
            return;
        }
        track.events.extend(self.drift.judge(epoch, &self.history, verdict == Verdict::Suspected));
        if std::mem::take(&mut self.is_renewed) {
            window.detectable = self.scan.blank_detectable(epoch.model.layout());
        }
        self.scan.write_detectable(&self.history, &mut window.detectable);
        (window.epochs, window.overall_test) = (self.history.majors, self.drift.test);
    }

    fn step(&mut self, epoch: &Epoch<'_>, entry: &Entry, track: &mut Track) {
        let was_revising = track.is_revising();
        self.history.run(epoch, entry, track);
        if self.hypotheses.note(epoch.setup, &track.motion, &track.update.arrived) {
            self.is_renewed |= self.scan.renew(self.hypotheses.list(epoch.setup), epoch.setup);
        }
        if was_revising {
            self.forget();
        } else if !self.forget_if_broken(epoch, track) {
            self.scan.follow(epoch, track);
        }
    }

    /// The window reaches back only over epochs that a new run would repeat.
    fn forget_if_broken(&mut self, epoch: &Epoch<'_>, track: &Track) -> bool {
        let is_reset =
            track.events.iter().any(|event| matches!(event.kind, EventKind::Reset | EventKind::Aligned));
        let is_broken = epoch.dt.is_none() || is_reset || track.is_revising();
        if is_broken {
            self.forget();
        }
        is_broken
    }

    fn forget(&mut self) {
        self.history.take();
        self.scan.clear();
    }

    /// Runs the whole window again as its history now says, so that the scan can go on from there.
    fn rerun(&mut self, now: &Epoch<'_>, track: &mut Track) {
        let epochs = self.history.take();
        let mut arrived = Some(std::mem::take(&mut track.tests)).filter(|_| track.stranded.is_empty());
        track.rewind(&epochs[0].before, epochs.len());
        self.scan.clear();
        epochs.iter().for_each(|kept| self.step(&kept.epoch(now), &kept.entry, track));
        arrived.iter_mut().for_each(|arrived| track.show_as_arrived(arrived));
    }

    fn take_up(&mut self, now: &Epoch<'_>, track: &mut Track, best: &Trial, rivals: &[Trial]) -> Event {
        let test = &self.scan.tests[best.suspect.test];
        let hypothesis = test.hypothesis.clone();
        let twin = hypothesis.twins.iter().map(|sensor| Arc::from(format!("{} of {sensor}", Cause::Bias)));
        let mut event = best.event(now, test);
        let mut rivals: Vec<_> =
            rivals.iter().map(|rival| self.scan.tests[rival.suspect.test].hypothesis.clone()).collect();
        rivals.sort_by_key(Hypothesis::name);
        rivals.dedup_by_key(|rival| rival.name());

        let place = self.history.place(best.suspect.age);
        if let Some(onset) = self.history.epochs.get_mut(place) {
            onset.entry = onset.entry.with_slip(&hypothesis.parts, false);
        }
        self.rerun(now, track);

        // A rival that is still suspect is a second slip, and no other explanation of this one.
        let remains = |parts: &[_]| {
            let test = self.scan.tests.iter().position(|test| test.hypothesis.parts == parts);
            test.is_some_and(|test| self.scan.suspects(test).next().is_some())
        };
        let rivals = rivals.iter().filter(|rival| !remains(&rival.parts)).map(|rival| rival.name().into());
        event.alternatives = twin.chain(rivals).collect();
        if !event.alternatives.is_empty() {
            event.message += &format!("; it cannot be told from a {}", event.alternatives.join(" or a "));
        }
        if self.age.checked_sub(best.suspect.age).is_some_and(|before| (1..FEWEST).contains(&before)) {
            // So few values may as well have been blunders, so this is no proof that anything moved.
            (event.kind, event.cause) = (EventKind::Reset, None);
            event.alternatives.clear();
            event.message = format!(
                "the first values of {} since the start, or since a declared step, do not fit those that follow; the estimate now leaves them out",
                hypothesis.id
            );
        }
        event
    }
}
