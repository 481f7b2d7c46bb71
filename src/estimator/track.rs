//! One line of estimates through time: a state, its filter, and what the last epoch did to them.

use std::sync::Arc;

use super::anchor::Held;
use super::epoch::Epoch;
use super::opening::Opening;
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

/// The parameters that an entry released, and how far that moved the state.
#[derive(Default)]
struct Entered {
    released: Vec<usize>,
    moved: Option<Vec<f64>>,
}

#[derive(Debug, Default)]
pub(super) struct Track {
    pub state: Vec<f64>,
    pub filter: Filter,
    /// Where slopes to undetermined parameters are taken, while there are any.
    anchor: Option<Vec<f64>>,
    /// The sums of the epochs' statistics and degrees of freedom, after adaptation.
    pub sum_of_squares: f64,
    pub redundancy: u64,
    /// Every epoch's equations, if the setup asks for verification.
    pub journal: Vec<Step>,
    opening: Option<Box<Opening>>,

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
    pub(super) fn copy_estimate(&mut self, other: &Self) {
        self.state.clone_from(&other.state);
        self.filter.copy_from(&other.filter);
        self.anchor.clone_from(&other.anchor);
        (self.sum_of_squares, self.redundancy) = (other.sum_of_squares, other.redundancy);
    }

    /// Goes on from where `other` is. Returns the length of the journal that the two have in common.
    pub(super) fn fork_from(&mut self, other: &Self) -> usize {
        self.copy_estimate(other);
        let common =
            other.journal.len().saturating_sub(other.opening.as_ref().map_or(0, |opening| opening.len()));
        (self.journal, self.opening) = (other.journal[common..].to_vec(), None);
        common
    }

    pub(super) fn run(&mut self, epoch: &Epoch<'_>, entry: &Entry) {
        if (epoch.dt.is_none() || *entry != Entry::Follow) && !epoch.model.is_linear() {
            self.opening = Some(Box::new(Opening::new(self, entry.clone())));
        }
        let entered = self.enter(epoch, entry, None);
        let mut held = self.hold(epoch);
        // An epoch that determines something new is free to move the anchor.
        if held.take_if(|_| self.update.determines_more(&self.filter)).is_some() {
            epoch.evaluate(&self.state, &mut self.update.arrived);
        }
        let (prior, results) = ((&self.state[..], &self.filter), (&mut self.tests, &mut self.events));
        let solved =
            self.testing.run(&Epoch { held: held.as_ref(), ..*epoch }, prior, &mut self.update, results);
        self.failed = !solved || !self.stranded.is_empty();
        if !self.update.whitened.spent.is_empty() && !epoch.model.is_linear() {
            self.anchor = Some(self.update.linearised_at(&self.state).to_vec());
        }
        self.commit(epoch, entered);
        if let Some(mut opening) = self.opening.take() {
            self.opening = opening.follow(epoch, self).then_some(opening);
        }
    }

    /// An epoch whose tests were made before, with the observations that they left in use.
    /// Returns false if it has no solution.
    pub(super) fn repeat(
        &mut self,
        epoch: &Epoch<'_>,
        (entry, seed): (&Entry, Option<&[f64]>),
        used: &[bool],
    ) -> bool {
        let entered = self.enter(epoch, entry, seed);
        let held = self.hold(epoch);
        let usable = &mut self.update.used;
        if usable.len() != used.len() || used.iter().zip(&*usable).any(|(&used, &usable)| used && !usable) {
            return false;
        }
        usable.copy_from_slice(used);
        let solved = self.update.solve(&Epoch { held: held.as_ref(), ..*epoch }, &self.state, &self.filter);
        if solved {
            self.commit(epoch, entered);
        }
        solved
    }

    /// Gives the equations that arrived their slopes at the anchor.
    fn hold(&mut self, epoch: &Epoch<'_>) -> Option<Held> {
        self.anchor.take_if(|_| self.filter.is_determined());
        let held = Held::at(self.anchor.as_ref()?, epoch, &self.filter)?;
        held.apply(&mut self.update.arrived);
        Some(held)
    }

    /// The time update, and the equations at its end. Parameters of which nothing is known then
    /// take their value from `seed`, which becomes the anchor.
    fn enter(&mut self, epoch: &Epoch<'_>, entry: &Entry, seed: Option<&[f64]>) -> Entered {
        self.events.clear();
        self.motion.clear();
        let mut entered = match (epoch.dt, entry) {
            (None, _) => {
                self.start(epoch, &epoch.model.layout().priors());
                Entered::default()
            }
            (_, Entry::Restart) => self.restart(epoch),
            (Some(dt), _) if !self.predict(epoch, dt) => self.restart(epoch),
            (_, Entry::Follow) => Entered::default(),
            (_, Entry::Release { parameters, rates }) => self.release(epoch, parameters, rates),
        };
        if let Some(seed) = seed {
            let unknowns = epoch.model.layout().unknowns();
            let is_free = |i: usize| match epoch.dt {
                None => unknowns[i].prior_sd.is_none(),
                Some(_) => entered.released.contains(&i) && !unknowns[i].stationary,
            };
            let way = |i: usize| if is_free(i) { seed[i] - self.state[i] } else { 0.0 };
            let way: Vec<f64> = (0..unknowns.len()).map(way).collect();
            epoch.model.correct(&mut self.state, &way);
            entered.moved.iter_mut().flatten().zip(way).for_each(|(moved, way)| *moved += way);
            let is_stationary = |i: usize| unknowns.get(i).is_some_and(|unknown| unknown.stationary);
            self.anchor = Some(
                (0..seed.len()).map(|i| if is_stationary(i) { self.state[i] } else { seed[i] }).collect(),
            );
        }
        self.stranded = screen(epoch, &self.state, &mut self.update, &mut self.events);
        entered
    }

    fn predict(&mut self, epoch: &Epoch<'_>, dt: f64) -> bool {
        epoch.model.advance(&mut self.state, dt, epoch.rows, &mut self.motion);
        if let Some(anchor) = &mut self.anchor {
            epoch.model.advance(anchor, dt, epoch.rows, &mut Motion::default());
        }
        let carried = self.motion.fits(self.filter.len())
            && self.state.iter().all(|x| x.is_finite())
            && self.filter.predict(&self.motion, &mut self.update.scratch);
        if !carried {
            let cause = format!("the model cannot carry its state over a step of {dt:?} s; it starts afresh");
            self.events.push(Event::about(&epoch.rows[0], EventKind::Reset, cause));
        }
        carried
    }

    fn release(&mut self, epoch: &Epoch<'_>, parameters: &[usize], rates: &[usize]) -> Entered {
        let mut moved = vec![0.0; self.filter.len()];
        self.filter.release(parameters, &mut moved);
        // A wild rate would carry the next linearisation round the Earth, or through whole turns.
        rates.iter().for_each(|&i| moved[i] = epoch.model.layout().unknowns()[i].start - self.state[i]);
        epoch.model.correct(&mut self.state, &moved);
        Entered { released: parameters.to_vec(), moved: Some(moved) }
    }

    fn start(&mut self, epoch: &Epoch<'_>, priors: &[Option<f64>]) {
        (self.filter, self.anchor) = (Filter::new(priors), None);
        self.state = epoch.model.start(epoch.rows);
        self.state.resize(self.state.len().max(priors.len()), 0.0);
    }

    /// For the batch solver this is a step with Φ = 0, in which a prior is the noise.
    fn restart(&mut self, epoch: &Epoch<'_>) -> Entered {
        let unknowns = epoch.model.layout().unknowns();
        let priors: Vec<_> =
            unknowns.iter().map(|unknown| unknown.prior_sd.filter(|_| unknown.stationary)).collect();
        self.start(epoch, &priors);
        self.motion.clear();
        for (i, prior) in priors.iter().enumerate() {
            self.motion.transition(i, &[]);
            self.motion.noise(prior.map_or(0.0, |sd| sd * sd), &[(i, 1.0)]);
        }
        Entered { released: (0..priors.len()).filter(|&i| priors[i].is_none()).collect(), moved: None }
    }

    fn commit(&mut self, epoch: &Epoch<'_>, entered: Entered) {
        self.sum_of_squares += self.update.whitened.statistic;
        self.redundancy += self.update.whitened.dof as u64;
        self.update.commit(epoch, &mut self.state, &mut self.filter);
        if epoch.setup.verifiable {
            self.write_journal(entered);
        }
    }

    fn write_journal(&mut self, Entered { released, moved }: Entered) {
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
