//! One line of estimates through time: a state, its filter, and what the last epoch did to them.

use std::sync::Arc;

use super::anchor::Held;
use super::entry::{Entered, Entry};
use super::epoch::Epoch;
use super::long::LongFaults;
use super::opening::Opening;
use super::state::State;
use super::testing::{Testing, mark_rejected};
use super::update::Update;
use crate::math::simd::Lanes;
use crate::model::{Attitude, Increment, Motion};
use crate::persist::codec::stored;
use crate::record::{Event, Tests};
use crate::solver::LinearizedStep;
use crate::solver::filter::Filter;

/// One epoch of a track's journal.
#[derive(Debug, Clone)]
pub(super) struct Page {
    pub step: LinearizedStep,
    /// After the step's shift.
    pub state: State,
    /// What the tests decided.
    pub entry: Entry,
    pub used: Box<[bool]>,
    /// Those that led to it.
    pub increments: Box<[Increment]>,
}

/// The sums of the epochs' statistics and degrees of freedom, after adaptation.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Sums {
    pub squares: f64,
    pub redundancy: u64,
}
stored!(Sums { squares, redundancy });

impl Sums {
    fn add(&mut self, (statistic, dof): (f64, usize)) {
        self.squares += statistic;
        self.redundancy += dof as u64;
    }
}

#[derive(Debug, Default)]
pub(super) struct Track {
    pub state: State,
    pub filter: Filter,
    /// Where slopes to undetermined parameters are taken, while there are any.
    pub anchor: Option<State>,
    pub sums: Sums,
    /// The part of them that a driven model's assumptions bring. They are cautious, and no measure of the noise.
    pub assumed: Sums,
    pub long_faults: LongFaults,
    /// Every epoch's equations, if the setup asks for them.
    pub journal: Vec<Page>,
    opening: Option<Box<Opening>>,

    // No epoch reads what the one before has left in these.
    pub motion: Motion,
    pub update: Box<Update>,
    pub testing: Box<Testing>,
    pub tests: Tests,
    pub sds: Vec<Lanes>,
    pub events: Vec<Event>,
    /// The equations of sound rows that the model could not compute.
    pub stranded: Vec<usize>,
    /// Whether the model could not be computed, or did not converge, at this state.
    pub failed: bool,
}
stored! {
    Track { state, filter, anchor, sums, assumed, long_faults, opening } except { journal, motion, update,
    testing, tests, sds, events, stranded, failed }
}

/// What a track has to know to go on.
#[derive(Debug, Default)]
pub(super) struct Snapshot {
    state: State,
    filter: Filter,
    anchor: Option<State>,
    sums: Sums,
    assumed: Sums,
    long_faults: LongFaults,
}
stored!(Snapshot { state, filter, anchor, sums, assumed, long_faults });

impl Snapshot {
    pub(super) fn of(track: &Track) -> Self {
        let mut snapshot = Self::default();
        snapshot.take(track);
        snapshot
    }

    pub(super) fn take(&mut self, track: &Track) {
        self.state.copy_from(&track.state);
        self.filter.copy_from(&track.filter);
        self.anchor.clone_from(&track.anchor);
        (self.sums, self.assumed, self.long_faults) = (track.sums, track.assumed, track.long_faults);
    }
}

impl Track {
    pub(super) fn at(snapshot: &Snapshot) -> Self {
        let mut track = Self::default();
        track.restore(snapshot);
        track
    }

    pub(super) fn restore(&mut self, snapshot: &Snapshot) {
        self.state.copy_from(&snapshot.state);
        self.filter.copy_from(&snapshot.filter);
        self.anchor.clone_from(&snapshot.anchor);
        (self.sums, self.assumed, self.long_faults) = (snapshot.sums, snapshot.assumed, snapshot.long_faults);
    }

    /// Goes on from where `other` is. Returns the length of the journal that the two have in common.
    pub(super) fn fork_from(&mut self, other: &Self) -> usize {
        self.restore(&Snapshot::of(other));
        let common =
            other.journal.len().saturating_sub(other.opening.as_ref().map_or(0, |opening| opening.len()));
        (self.journal, self.opening) = (other.journal[common..].to_vec(), None);
        common
    }

    /// Changes places with a track that went on from the first `fork` pages of its journal.
    pub(super) fn yield_to(&mut self, other: &mut Self, fork: usize) {
        self.journal.truncate(fork);
        self.journal.append(&mut other.journal);
        std::mem::swap(self, other);
        std::mem::swap(&mut self.journal, &mut other.journal);
    }

    /// That of a driven model, once it has one.
    pub(super) fn attitude(&self, epoch: &Epoch<'_>) -> Option<Attitude> {
        epoch.driven()?.attitude(&self.state.own, &|i| self.filter.sd(i))
    }

    /// Goes back to the estimate of `before`, which it had so many `epochs` ago.
    pub(super) fn rewind(&mut self, before: &Snapshot, epochs: usize) {
        self.restore(before);
        self.journal.truncate(self.journal.len().saturating_sub(epochs));
        self.opening = None;
    }

    /// Whether its latest epochs may yet be solved again.
    pub(super) fn is_revising(&self) -> bool {
        self.opening.as_ref().is_some_and(|opening| opening.is_revising())
    }

    /// A record tells how its epoch looked on arrival, also when the track has since been changed.
    pub(super) fn show_as_arrived(&mut self, tests: &mut Tests) {
        std::mem::swap(&mut self.tests, tests);
        mark_rejected(&self.update, &mut self.tests);
    }

    pub(super) fn run(&mut self, epoch: &Epoch<'_>, entry: &Entry) {
        let has_new = self.is_outgrown(epoch) && self.opening.is_none() && self.filter.is_determined();
        if (epoch.dt.is_none() || *entry != Entry::Follow || has_new) && !epoch.linear {
            self.opening = Some(Box::new(Opening::new(self, entry.clone())));
        }
        let entered = self.enter(epoch, entry, None);
        let (mut opening, mut linear) = (self.opening.take(), epoch.linear);
        if let Some(opening) = opening.as_mut().filter(|opening| opening.will_merge(epoch, self)) {
            linear = true;
            if self.update.determines_more(&self.filter) && self.update.whitened.dof > 0 {
                opening.look_ahead(epoch, self);
                self.enter(epoch, entry, None);
            }
        }
        let mut held = self.hold(epoch);
        // An epoch that determines something new is free to move the anchor. But the points of a network
        // are determined one by one, and those that stay open must keep their slopes.
        let mut keeps_anchor = false;
        if let Some(all) = held.take_if(|_| self.update.determines_more(&self.filter)) {
            held = epoch.setup.kind.survey.as_ref().and_then(|_| all.left_open(&self.update.filter));
            keeps_anchor = held.is_some();
            Epoch { held: held.as_ref(), ..*epoch }.evaluate(&self.state, &mut self.update.arrived);
        }
        let (prior, results) = ((&self.state, &self.filter), (&mut self.tests, &mut self.events));
        let this = Epoch { held: held.as_ref(), linear, ..*epoch };
        let is_solved = self.testing.run(&this, prior, (&mut *self.update, &mut self.long_faults), results);
        self.failed = !is_solved || !self.stranded.is_empty();
        if !keeps_anchor {
            self.move_anchor(&this);
        }
        self.commit(&this, entry, entered);
        if let Some(mut opening) = opening {
            self.opening = opening.follow(epoch, self).then_some(opening);
        }
    }

    /// An epoch whose tests were made before, with the observations that they left in use.
    /// Returns false if it has no solution.
    pub(super) fn repeat(
        &mut self,
        epoch: &Epoch<'_>,
        (entry, seed): (&Entry, Option<&State>),
        used: &[(usize, usize)],
        anchored: bool,
    ) -> bool {
        let entered = self.enter(epoch, entry, seed);
        let held = anchored.then(|| self.hold(epoch)).flatten();
        let Update { arrived, used: usable, .. } = &mut *self.update;
        let observations = arrived.observations().len();
        for (i, (observation, _)) in arrived.iter().enumerate() {
            // Constraints wait for the epoch that has the observations.
            let cell = (observation.row, observation.column);
            usable[i] &= if i < observations { used.binary_search(&cell).is_ok() } else { !used.is_empty() };
        }
        if usable[..observations].iter().filter(|usable| **usable).count() < used.len() {
            return false;
        }
        if !self.update.solve(&Epoch { held: held.as_ref(), ..*epoch }, &self.state, &self.filter) {
            return false;
        }
        if !anchored {
            self.move_anchor(epoch);
        }
        self.commit(epoch, entry, entered);
        true
    }

    fn move_anchor(&mut self, epoch: &Epoch<'_>) {
        if !self.update.whitened.non_redundant.is_empty() && !epoch.linear {
            self.anchor = Some(self.update.linearised_at(&self.state).clone());
        }
    }

    /// Gives the equations that arrived their slopes at the anchor.
    fn hold(&mut self, epoch: &Epoch<'_>) -> Option<Held> {
        self.anchor.take_if(|_| self.filter.is_determined());
        let held = Held::at(self.anchor.as_ref()?, epoch, &self.filter)?;
        held.apply(&mut self.update.arrived);
        Some(held)
    }

    fn commit(&mut self, epoch: &Epoch<'_>, entry: &Entry, entered: Entered) {
        self.sums.add((self.update.whitened.statistic, self.update.whitened.dof));
        self.assumed.add(self.update.assumed(epoch));
        // A model sees a jump in its state at once, and guesses at its attitude from the whole estimate.
        let is_guessing =
            || self.filter.is_starting() && epoch.driven().is_some() && self.attitude(epoch).is_none();
        let recentre = !epoch.linear || !entered.released.is_empty() || is_guessing();
        self.update.commit(epoch, recentre, &mut self.state, &mut self.filter);
        for i in self.update.arrived.constraints().filter(|&i| self.update.used[i]) {
            self.state.met.resize(epoch.model.layout().constraints().len(), false);
            self.state.met[self.update.arrived.constraint_number(i)] = true;
        }
        if epoch.setup.journal {
            self.write_journal(epoch, entry, entered);
        }
    }

    fn write_journal(&mut self, epoch: &Epoch<'_>, entry: &Entry, Entered { released, moved }: Entered) {
        let (mut equations, mut shift) =
            (self.update.solved().only(&self.update.used), self.update.shift.clone());
        if let Some(moved) = moved {
            equations.refer_back(&moved);
            shift.iter_mut().zip(moved).for_each(|(shift, moved)| *shift += moved);
        }
        let same = self.journal.last().map(|page| &page.step.motion).filter(|last| ***last == self.motion);
        let motion = same.cloned().unwrap_or_else(|| Arc::new(self.motion.clone()));
        self.journal.push(Page {
            step: LinearizedStep { motion, released: released.into(), equations, shift: shift.into() },
            state: self.state.clone(),
            entry: entry.clone(),
            used: self.accepted().into(),
            increments: epoch.increments().into(),
        });
    }

    /// Those of the [`rejected`](Self::rejected) ones that are not auxiliary.
    pub(super) fn contradicting<'a>(&'a self, epoch: &'a Epoch<'_>) -> impl Iterator<Item = usize> + 'a {
        self.rejected().filter(|&i| !epoch.column(self.update.arrived.get(i).0.column).is_auxiliary)
    }

    /// Which of this epoch's equations the tests left in use.
    pub(super) fn accepted(&self) -> Vec<bool> {
        (0..self.update.used.len()).map(|i| self.update.used[i] && !self.testing.faint.contains(&i)).collect()
    }

    #[inline]
    pub(super) fn has_rejected(&self) -> bool {
        let has_used_all = self.stranded.is_empty() && self.update.used.iter().all(|&used| used);
        !has_used_all && self.rejected().next().is_some()
    }

    /// The equations of this epoch that came from sound rows, were not used, and may so speak against the track.
    pub(super) fn rejected(&self) -> impl Iterator<Item = usize> {
        let left_out =
            |&i: &usize| self.testing.usable[i] && !self.update.used[i] && !self.testing.excused.contains(&i);
        (0..self.update.used.len()).filter(left_out).chain(self.stranded.iter().copied())
    }
}
