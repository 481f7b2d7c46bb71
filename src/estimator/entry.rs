//! How a track gets from one epoch to the next.

use std::ops::Range;

use super::epoch::Epoch;
use super::screen::screen;
use super::state::{Added, State};
use super::track::Track;
use crate::base::time::Time;
use crate::model::{Guess, Motion, Part};
use crate::persist::codec::stored;
use crate::record::{Event, EventKind};
use crate::solver::filter::Filter;

#[derive(Debug, Clone, Default, PartialEq)]
pub(super) enum Entry {
    /// By the model's dynamics.
    #[default]
    Follow,
    /// Likewise, but with a slip of any size in these `parts`. So many of the last get a gauge.
    Slip { parts: Vec<Part>, gauged: usize },
    /// Likewise, but these `parameters` may have jumped by any amount. The `rates` are among them.
    Release { parameters: Vec<usize>, rates: Vec<usize> },
    /// From the start values, knowing nothing but what holds at all times.
    Restart,
    /// By the dynamics, and then with this guess at a driven model's attitude, or with no attitude.
    Align(Option<Guess>),
}
stored! {
    enum Entry { 0: Follow, 1: Slip { parts, gauged }, 2: Release { parameters, rates }, 3: Restart, 4:
    Align(it) }
}

impl Entry {
    /// With the steps that the setup declares for this epoch, which replace those in `latest`. Those of
    /// the last epoch hold once more: a value from the day of an event is of before it, after it, or both.
    pub(super) fn declared(epoch: &Epoch<'_>, latest: &mut Vec<Part>) -> Self {
        if epoch.setup.steps.is_empty() && latest.is_empty() {
            return Self::Follow;
        }
        let is_due =
            |step: Time| epoch.rows[0].time.zip(epoch.dt).is_some_and(|(now, dt)| now.has_reached(step, dt));
        let due = epoch.setup.steps.iter().filter(|step| is_due(step.0)).flat_map(|step| &step.1);
        // A model that grows has its parameters in an order of its own.
        let own = |&part: &Part| match part {
            Part::Jump(_) => {
                let name = epoch.setup.layout().name_of(part);
                epoch
                    .model
                    .layout()
                    .unknowns()
                    .iter()
                    .position(|unknown| unknown.name == *name)
                    .map(Part::Jump)
            }
            Part::Bias(_) => Some(part),
        };
        let earlier = std::mem::replace(latest, due.filter_map(own).collect());
        earlier.iter().chain(&*latest).fold(Self::Follow, |entry, &part| entry.with_slip(&[part], false))
    }

    /// This entry with a slip in more `parts`, which get gauges if they are to be `measured`.
    pub(super) fn with_slip(&self, parts: &[Part], measured: bool) -> Self {
        let earlier = if let Self::Slip { parts, .. } = self { &parts[..] } else { &[] };
        let others = earlier.iter().filter(|part| !parts.contains(part));
        Self::Slip {
            parts: others.chain(parts).copied().collect(),
            gauged: if measured { parts.len() } else { 0 },
        }
    }
}

/// The parameters that an entry released, and how far that moved the state.
#[derive(Default)]
pub(super) struct Entered {
    pub released: Vec<usize>,
    pub moved: Option<Vec<f64>>,
}

impl Entered {
    fn add(&mut self, mut more: Self) {
        more.released.retain(|i| !self.released.contains(i));
        self.released.append(&mut more.released);
        more.moved
            .iter_mut()
            .flatten()
            .zip(self.moved.iter().flatten())
            .for_each(|(sum, moved)| *sum += moved);
        self.moved = more.moved;
    }
}

impl Track {
    /// The time update, and the equations at its end. Parameters of which nothing is known then
    /// take their value from `seed`, which becomes the anchor.
    pub(super) fn enter(&mut self, epoch: &Epoch<'_>, entry: &Entry, seed: Option<&State>) -> Entered {
        self.events.clear();
        self.motion.clear();
        if let (Entry::Align(guess), Some(driven)) = (entry, epoch.driven()) {
            driven.guess(&mut self.state.own, *guess);
        }
        let new = self.make_room(epoch);
        let mut entered = match (epoch.dt, entry) {
            (None, _) => {
                self.start(epoch, &epoch.model.layout().priors());
                Entered::default()
            }
            (_, Entry::Restart) => self.restart(epoch),
            (Some(dt), _) if !self.predict(epoch, dt) => self.restart(epoch),
            (_, Entry::Follow | Entry::Align(_)) => Entered::default(),
            (_, Entry::Slip { parts, gauged }) => self.slip(epoch, parts, *gauged),
            (_, Entry::Release { parameters, rates }) => self.release(epoch, parameters.clone(), rates, &[]),
        };
        if !new.is_empty() && *entry != Entry::Restart {
            let more = self.release(epoch, new.collect(), &[], &[]);
            entered.add(more);
        }
        self.loosen_constraints(epoch, &entered.released);
        if let Some(seed) = seed {
            self.take_seed(epoch, seed, &mut entered);
        }
        if let Some(driven) = epoch.driven() {
            let sds = self.filter.sds(&mut self.sds);
            let sd = |i: usize| sds.map_or_else(|| self.filter.sd(i), |sds| Some(sds[i]));
            let seen = driven.survey(&mut self.state.own, &sd);
            self.state.has_stopped = epoch.has_stopped.unwrap_or(seen);
        }
        self.stranded = screen(epoch, &self.state, &mut self.update, &mut self.events);
        entered
    }

    /// Adds the parameters that the model has gained, which are still to be released.
    fn make_room(&mut self, epoch: &Epoch<'_>) -> Range<usize> {
        let new = if self.is_outgrown(epoch) { self.filter.len()..epoch.parameters() } else { 0..0 };
        for i in new.clone() {
            let start = epoch.model.layout().unknowns()[i].start;
            std::iter::once(&mut self.state).chain(&mut self.anchor).for_each(|state| state.own.push(start));
            self.filter.grow();
        }
        new
    }

    /// Whether the model has more parameters than in the last epoch. Such a model has no biases.
    pub(super) fn is_outgrown(&self, epoch: &Epoch<'_>) -> bool {
        epoch.dt.is_some() && self.filter.len() < epoch.parameters()
    }

    /// A constraint is due again once one of its parameters has moved.
    fn loosen_constraints(&mut self, epoch: &Epoch<'_>, released: &[usize]) {
        for (met, constraint) in self.state.met.iter_mut().zip(epoch.model.layout().constraints()) {
            let has_moved = |i: &usize| released.contains(i) || self.motion.moves(*i);
            *met &= constraint.holds_once || !constraint.parameters.iter().any(has_moved);
        }
        self.anchor.iter_mut().for_each(|anchor| anchor.met.clone_from(&self.state.met));
    }

    fn take_seed(&mut self, epoch: &Epoch<'_>, seed: &State, entered: &mut Entered) {
        let unknowns = epoch.model.layout().unknowns();
        let is_free = |i: usize| match epoch.dt {
            None => unknowns[i].prior_sd.is_none(),
            Some(_) => entered.released.contains(&i) && !unknowns[i].stationary,
        };
        let way = |i: usize| if is_free(i) { seed.own[i] - self.state.own[i] } else { 0.0 };
        let way: Vec<f64> = (0..unknowns.len()).map(way).collect();
        epoch.model.correct(&mut self.state.own, &way);
        entered.moved.iter_mut().flatten().zip(way).for_each(|(moved, way)| *moved += way);
        let mut anchor = State { own: seed.own.clone(), ..self.state.clone() };
        (0..unknowns.len())
            .filter(|&i| unknowns[i].stationary)
            .for_each(|i| anchor.own[i] = self.state.own[i]);
        self.anchor = Some(anchor);
    }

    fn predict(&mut self, epoch: &Epoch<'_>, dt: f64) -> bool {
        if let Some((driven, drive)) = epoch.driven().zip(epoch.drive) {
            let is_ahead = epoch.carried.is_some_and(|carried| carried.overtake(&mut self.state.own));
            let done = if is_ahead { drive.increments.len() - 1 } else { 0 };
            driven.drive(&mut self.state.own, &drive.increments[done..]);
            driven.arrive(&mut self.state.own, &drive.lately);
        }
        epoch.model.advance(&mut self.state.own, dt, epoch.rows, &mut self.motion);
        if let Some(anchor) = &mut self.anchor {
            epoch.model.advance(&mut anchor.own, dt, epoch.rows, &mut Motion::default());
        }
        let carried = self.motion.fits(epoch.parameters())
            && self.state.own.iter().fold(true, |all, x| all & x.is_finite())
            && self.filter.predict(&self.motion, &mut self.update.scratch);
        if !carried {
            let cause = format!("the model cannot carry its state over a step of {dt:?} s; it starts afresh");
            self.events.push(Event::about(&epoch.rows[0], EventKind::Reset, cause));
        }
        carried
    }

    fn slip(&mut self, epoch: &Epoch<'_>, parts: &[Part], gauged: usize) -> Entered {
        let mut parameter = |part: &Part| match *part {
            Part::Jump(i) => i,
            Part::Bias(column) => {
                let known = self.state.biases(epoch.parameters()).find(|bias| bias.1 == column);
                known.map_or_else(|| self.add_parameter(Some(column)), |bias| bias.0)
            }
        };
        let released = parts.iter().map(&mut parameter).collect();
        let gauges: Vec<usize> = (0..gauged).map(|_| self.add_parameter(None)).collect();
        self.release(epoch, released, &[], &gauges)
    }

    fn add_parameter(&mut self, column: Option<usize>) -> usize {
        let states = std::iter::once(&mut self.state).chain(&mut self.anchor);
        states.for_each(|state| state.added.push(Added { column, value: 0.0 }));
        self.filter.grow()
    }

    fn release(
        &mut self,
        epoch: &Epoch<'_>,
        released: Vec<usize>,
        rates: &[usize],
        gauges: &[usize],
    ) -> Entered {
        let mut moved = vec![0.0; self.filter.len()];
        self.filter.release(&released, gauges, &mut moved);
        // A wild rate would carry the next linearisation round the Earth, or through whole turns.
        rates.iter().for_each(|&i| moved[i] = epoch.model.layout().unknowns()[i].start - self.state.own[i]);
        self.state.correct(epoch.model, &moved);
        if released.iter().any(|&i| i < epoch.parameters()) {
            epoch.model.expect_jump(&mut self.state.own);
        }
        Entered { released, moved: Some(moved) }
    }

    fn start(&mut self, epoch: &Epoch<'_>, priors: &[Option<f64>]) {
        (self.filter, self.anchor) = (Filter::new(priors), None);
        let own = epoch.model.layout().padded(epoch.model.start(epoch.rows));
        self.state = State { own, ..State::default() };
    }

    /// For the batch solver this is a step with Φ = 0, in which a prior is the noise.
    fn restart(&mut self, epoch: &Epoch<'_>) -> Entered {
        let unknowns = epoch.model.layout().unknowns();
        let priors: Vec<_> =
            unknowns.iter().map(|unknown| unknown.prior_sd.filter(|_| unknown.keeps_prior)).collect();
        self.start(epoch, &priors);
        self.motion.clear();
        for (i, prior) in priors.iter().enumerate() {
            self.motion.transition(i, &[]);
            self.motion.noise(prior.map_or(0.0, |sd| sd * sd), &[(i, 1.0)]);
        }
        Entered { released: (0..priors.len()).filter(|&i| priors[i].is_none()).collect(), moved: None }
    }
}
