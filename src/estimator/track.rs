//! One line of estimates through time: a state, its filter, and what the last epoch did to them.

use std::sync::Arc;

use super::epoch::Epoch;
use super::screen::screen;
use super::testing::Testing;
use super::update::Update;
use crate::batch::Step;
use crate::equation::Motion;
use crate::filter::Filter;
use crate::record::{Event, EventKind, Tests};

/// How a track enters an epoch.
#[derive(Debug, Clone, PartialEq)]
pub(super) enum Entry {
    /// By the model's dynamics.
    Follow,
    /// Likewise, but these `parameters` may have jumped by any amount. The `rates` are among them.
    Release { parameters: Vec<usize>, rates: Vec<usize> },
    /// From the start values, knowing nothing but what holds at all times.
    Restart,
}

#[derive(Debug, Default)]
pub(super) struct Track {
    pub state: Vec<f64>,
    pub filter: Filter,
    /// The sums of the epochs' statistics and degrees of freedom, after adaptation.
    pub sum_of_squares: f64,
    pub redundancy: u64,
    /// Every epoch's equations, if the setup asks for verification.
    pub journal: Vec<Step>,

    pub motion: Motion,
    pub update: Update,
    pub testing: Testing,
    pub tests: Tests,
    pub events: Vec<Event>,
    /// The equations of sound rows that the model could not compute.
    pub stranded: Vec<usize>,
    /// Whether the model could not be computed, or did not converge, at this state.
    pub failed: bool,
}

impl Track {
    /// Goes on from where `other` is, with a journal of its own.
    pub(super) fn fork_from(&mut self, other: &Self) {
        self.state.clone_from(&other.state);
        self.filter.copy_from(&other.filter);
        (self.sum_of_squares, self.redundancy) = (other.sum_of_squares, other.redundancy);
        self.journal.clear();
    }

    pub(super) fn run(&mut self, epoch: &Epoch<'_>, entry: Entry) {
        self.events.clear();
        let (released, moved) = self.enter(epoch, entry);
        self.stranded = screen(epoch, &self.state, &mut self.update, &mut self.events);
        let results = (&mut self.tests, &mut self.events);
        let solved = self.testing.run(epoch, (&self.state, &self.filter), &mut self.update, results);
        self.failed = !solved || !self.stranded.is_empty();
        self.sum_of_squares += self.update.whitened.statistic;
        self.redundancy += self.update.whitened.dof as u64;
        self.update.commit(epoch, &mut self.state, &mut self.filter);
        if epoch.setup.verifiable {
            self.write_journal(released, moved);
        }
    }

    /// The time update. Returns the parameters that were released, and how far that moved the state.
    fn enter(&mut self, epoch: &Epoch<'_>, entry: Entry) -> (Vec<usize>, Option<Vec<f64>>) {
        self.motion.clear();
        let Some(dt) = epoch.dt else {
            self.start(epoch, &epoch.model.layout().priors());
            return (Vec::new(), None);
        };
        if entry == Entry::Restart {
            return (self.restart(epoch), None);
        }
        epoch.model.advance(&mut self.state, dt, epoch.rows, &mut self.motion);
        let carried = self.motion.fits(self.filter.len())
            && self.state.iter().all(|x| x.is_finite())
            && self.filter.predict(&self.motion, &mut self.update.scratch);
        if !carried {
            let cause = format!("the model cannot carry its state over a step of {dt:?} s; it starts afresh");
            self.events.push(Event::about(&epoch.rows[0], EventKind::Reset, cause));
            return (self.restart(epoch), None);
        }
        let Entry::Release { parameters, rates } = entry else { return (Vec::new(), None) };
        let mut moved = vec![0.0; self.filter.len()];
        self.filter.release(&parameters, &mut moved);
        // A wild rate would carry the next linearisation round the Earth, or through whole turns.
        rates.into_iter().for_each(|i| moved[i] = epoch.model.layout().unknowns()[i].start - self.state[i]);
        epoch.model.correct(&mut self.state, &moved);
        (parameters, Some(moved))
    }

    fn start(&mut self, epoch: &Epoch<'_>, priors: &[Option<f64>]) {
        self.filter = Filter::new(priors);
        self.state = epoch.model.start(epoch.rows);
        self.state.resize(self.state.len().max(priors.len()), 0.0);
    }

    /// For the batch solver this is a step with Φ = 0, in which a prior is the noise.
    fn restart(&mut self, epoch: &Epoch<'_>) -> Vec<usize> {
        let unknowns = epoch.model.layout().unknowns();
        let priors: Vec<_> =
            unknowns.iter().map(|unknown| unknown.prior_sd.filter(|_| unknown.stationary)).collect();
        self.start(epoch, &priors);
        self.motion.clear();
        for (i, prior) in priors.iter().enumerate() {
            self.motion.transition(i, &[]);
            self.motion.noise(prior.map_or(0.0, |sd| sd * sd), &[(i, 1.0)]);
        }
        (0..priors.len()).filter(|&i| priors[i].is_none()).collect()
    }

    fn write_journal(&mut self, released: Vec<usize>, moved: Option<Vec<f64>>) {
        let (mut equations, mut shift) = (self.update.solved_equations(), self.update.shift.clone());
        if let Some(moved) = moved {
            equations.refer_back(&moved);
            shift.iter_mut().zip(moved).for_each(|(shift, moved)| *shift += moved);
        }
        let same = self.journal.last().map(|step| &step.motion).filter(|last| ***last == self.motion);
        let motion = same.cloned().unwrap_or_else(|| Arc::new(self.motion.clone()));
        self.journal.push(Step { motion, released: released.into(), equations, shift: shift.into() });
    }

    /// The equations of this epoch that came from sound rows, and were not used.
    pub(super) fn rejected(&self) -> impl Iterator<Item = usize> {
        let left_out = |&i: &usize| self.testing.usable[i] && !self.update.used[i];
        (0..self.update.used.len()).filter(left_out).chain(self.stranded.iter().copied())
    }
}
