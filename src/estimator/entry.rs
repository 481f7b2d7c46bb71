//! How a track gets from one epoch to the next.

use super::epoch::Epoch;
use super::screen::screen;
use super::track::Track;
use crate::equation::Motion;
use crate::filter::Filter;
use crate::record::{Event, EventKind};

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
pub(super) struct Entered {
    pub released: Vec<usize>,
    pub moved: Option<Vec<f64>>,
}

impl Track {
    /// The time update, and the equations at its end. Parameters of which nothing is known then
    /// take their value from `seed`, which becomes the anchor.
    pub(super) fn enter(&mut self, epoch: &Epoch<'_>, entry: &Entry, seed: Option<&[f64]>) -> Entered {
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
}
