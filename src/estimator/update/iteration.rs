//! The iteration of an update with a nonlinear model.

use super::Update;
use crate::base::buffer::resized;
use crate::base::sparse::{Gradient, Term, dot};
use crate::estimator::epoch::{Epoch, STIFFNESS};
use crate::estimator::state::State;
use crate::model::{Equations, WeightOverrides};
use crate::quality::overall_test;
use crate::solver::filter::{Filter, ObservationNoise};

const MAX_ITERATIONS: usize = 60;
const SMALLEST_SHARE: f64 = 1e-12;
/// The step, and the misclosure of the adjusted observations, as squares in units of their sds.
const SMALL: f64 = 1e-12;
/// Likewise, what a change of the slopes does to an observation over the spread of the prior.
const STRAIGHT: f64 = 1e-16;
/// A step below this that no longer shrinks is the rounding of the model's own arithmetic.
const STALLED: f64 = 1e-2;
/// So near the solution, only rounding makes a step need damping.
const NEAR: f64 = 1e-6;
/// A damped step must gain this share of what the linearised model promises.
const SUFFICIENT: f64 = 0.1;

/// What an iteration works in, so that it allocates nothing.
#[derive(Debug, Default)]
pub(super) struct Room {
    /// The Gauss-Newton step, its part in the pull, and the share of it that is tried.
    step: Vec<f64>,
    pull_step: Vec<f64>,
    tried: Vec<f64>,
    /// Where that leads.
    next: Iterate,
}

/// A point of linearisation.
#[derive(Debug, Default)]
pub(super) struct Iterate {
    pub state: State,
    /// Its distance x − x⁻ from the predicted state.
    offset: Vec<f64>,
    /// P⁻¹ · offset, so that the prior's part of the cost is offset · pull, with no inverse needed.
    pull: Vec<f64>,
    equations: Equations,
}

fn inner(a: &[f64], b: &[f64]) -> f64 {
    a.iter().zip(b).map(|(a, b)| a * b).sum()
}

/// sum = a + share·b
fn set_sum(sum: &mut Vec<f64>, a: &[f64], share: f64, b: &[f64]) {
    sum.clear();
    sum.extend(a.iter().zip(b).map(|(a, b)| a + share * b));
}

impl Update {
    /// Returns whether it converges.
    pub(super) fn solve_iterated(&mut self, epoch: &Epoch<'_>, state: &State, prior: &Filter) -> bool {
        let mut room = self.room.take().unwrap_or_default();
        let mut converged = self.iterate_from(epoch, (state, prior), &mut room);
        if converged
            && !self.whitened.non_redundant.is_empty()
            && overall_test(&self.whitened, &epoch.setup.method).failed()
        {
            converged = self.start_from_fewest(epoch, prior, &mut room)
                || self.iterate_from(epoch, (state, prior), &mut room);
        }
        self.room = Some(room);
        converged
    }

    /// Angles on both sides of the start's opposite direction pull against each other, and hold the
    /// iteration there. So it goes on from where the observations that were spent put it on their own.
    /// Returns whether that fits better.
    fn start_from_fewest(&mut self, epoch: &Epoch<'_>, prior: &Filter, room: &mut Room) -> bool {
        let before = self.whitened.statistic;
        let fewest = (0..self.used.len())
            .map(|i| self.whitened.non_redundant.contains(&i) || (self.used[i] && !self.noise.has_row(i)))
            .collect();
        let all = std::mem::replace(&mut self.used, fewest);
        let moved = self.iterate(epoch, prior, room);
        self.used = all;
        let is_usable = |i: usize| !self.used[i] || self.iterate.equations.is_usable(i);
        moved
            && (0..self.used.len()).all(is_usable)
            && self.iterate(epoch, prior, room)
            && self.whitened.statistic < before
    }

    fn iterate_from(
        &mut self,
        epoch: &Epoch<'_>,
        (state, prior): (&State, &Filter),
        room: &mut Room,
    ) -> bool {
        self.moved = false;
        self.iterate.state.copy_from(state);
        self.iterate.equations.copy_from(&self.arrived);
        for zeros in [&mut self.iterate.offset, &mut self.iterate.pull, &mut room.step, &mut room.pull_step] {
            resized(zeros, prior.len()).fill(0.0);
        }
        // Conditions are linearised at adjusted observations, which one that is left out must not pull at.
        if self.used.contains(&false) && !self.arrived.nuisance_terms().is_empty() {
            if !self.try_step(epoch, 0.0, room) {
                return false;
            }
            self.move_to(&mut room.next);
        }
        // After linear updates, part of the prediction is still in the filter.
        if let Some(pending) = prior.pending(true).filter(|pending| pending.iter().any(|&x| x != 0.0)) {
            room.step = pending;
            if !self.try_step(epoch, 1.0, room) {
                return false;
            }
            self.move_to(&mut room.next);
        }
        self.iterate(epoch, prior, room)
    }

    /// Gauss-Newton on the cost (x − x⁻)ᵀP⁻¹(x − x⁻) + rᵀR⁻¹r, with steps halved until they lower it.
    fn iterate(&mut self, epoch: &Epoch<'_>, prior: &Filter, room: &mut Room) -> bool {
        // A step that is not below this has stopped shrinking.
        let mut stall = f64::INFINITY;
        for left in (0..MAX_ITERATIONS).rev() {
            if !self.solve_linearised(prior) {
                return false;
            }
            let (here, Room { step, pull_step, .. }) = (&self.iterate, &mut *room);
            set_sum(step, &self.shift, -1.0, &here.offset);
            self.filter.add_pending(true, step);
            // At the linearised solution, P⁻¹(x̂ − x⁻) = HᵀS⁻¹v.
            pull_step.iter_mut().zip(&here.pull).for_each(|(step, pull)| *step = -pull);
            for (i, (_, gradient)) in here.equations.iter().enumerate().filter(|&(i, _)| self.used[i]) {
                gradient.iter().for_each(|&(j, h)| pull_step[j] += h * self.whitened.score(i));
            }
            let change = |i: usize, step: &[f64]| dot(here.equations.get(i).1, step);
            let size = inner(step, pull_step).abs() + self.squares(&self.noise, |i| change(i, step));
            let (cost, violation) = (self.cost(here), self.violation(here));
            let small = SMALL * cost.max(1.0);

            let (mut share, mut is_near) = (1.0, false);
            loop {
                let next = self.try_step(epoch, share, room).then_some(&room.next);
                let is_straight = share == 1.0
                    && size > small
                    && !prior.is_starting()
                    && next.is_some_and(|next| next.has_slopes_of(here, prior));
                if let Some(next) = next
                    && share == 1.0
                    && (size <= STALLED || is_straight)
                {
                    let misclosure = |i: usize| next.residual(i) - (here.residual(i) - change(i, &room.step));
                    let misclosure = self.squares(&self.noise, misclosure);
                    is_near = misclosure <= STALLED && size <= STALLED;
                    let stalled = size >= stall || left == 0;
                    if ((size <= small || is_straight) && misclosure <= small) || (stalled && is_near) {
                        return true;
                    }
                }
                let is_better = |next: &Iterate| {
                    self.cost(next) <= cost - SUFFICIENT * share * (2.0 - share) * size
                        || (violation > small
                            && self.violation(next) <= (1.0 - SUFFICIENT * share) * violation)
                };
                if next.is_some_and(is_better) {
                    break;
                } else if share < SMALLEST_SHARE {
                    return is_near;
                }
                share /= 2.0;
            }
            stall = if share < 1.0 && size <= NEAR { 0.0 } else { size };
            self.move_to(&mut room.next);
        }
        false
    }

    fn move_to(&mut self, next: &mut Iterate) {
        self.referred.copy_from(&next.equations);
        self.referred.refer_back(&next.offset);
        std::mem::swap(&mut self.iterate, next);
        self.moved = true;
    }

    fn cost(&self, at: &Iterate) -> f64 {
        // The ways in which adjusted observations can move turn with the state.
        let mut own = ObservationNoise::default();
        let has_own =
            !at.equations.nuisance_terms().is_empty() && own.factor(&at.equations, &self.used).is_ok();
        inner(&at.offset, &at.pull)
            + self.squares(if has_own { &own } else { &self.noise }, |i| at.residual(i))
    }

    /// A fixed constraint counts like one observation here. Its own weight would stop every step along it.
    fn squares(&self, noise: &ObservationNoise, error: impl Fn(usize) -> f64) -> f64 {
        noise.sum_of_squares(|i| error(i) * if self.arrived.is_fixed(i) { STIFFNESS } else { 1.0 })
    }

    /// The part of that which the fixed constraints bring. A step that lowers it is taken at any cost.
    fn violation(&self, at: &Iterate) -> f64 {
        let of_one = |i: usize| (at.residual(i) * STIFFNESS / self.iterate.equations.get(i).0.sd).powi(2);
        self.arrived.fixed().filter(|&i| self.used[i]).map(of_one).sum()
    }

    /// Makes the next point that at a share of the step. Returns whether the model can be evaluated there.
    fn try_step(&self, epoch: &Epoch<'_>, share: f64, room: &mut Room) -> bool {
        let (here, Room { step, pull_step, tried, next }) = (&self.iterate, room);
        next.state.copy_from(&here.state);
        set_sum(&mut next.offset, &here.offset, share, step);
        set_sum(&mut next.pull, &here.pull, share, pull_step);
        next.equations.weighting = WeightOverrides::default();
        if !self.arrived.nuisance_terms().is_empty() {
            next.equations.weighting.leave_out(&self.arrived, &self.used);
        }
        tried.clear();
        tried.extend(step.iter().map(|x| share * x));
        next.state.correct(epoch.model, tried);
        let usable = epoch.evaluate(&next.state, &mut next.equations)
            && next.equations.len() == self.used.len()
            && (0..self.used.len()).all(|i| !self.used[i] || next.equations.is_usable(i));
        // Some may have been weighed down.
        for (i, (observation, _)) in self.arrived.iter().enumerate().filter(|_| usable) {
            if epoch.column(observation.column).errs_long {
                next.equations.set_sd(i, observation.sd);
            }
        }
        usable
    }
}

impl Iterate {
    /// Moves the predicted `state` by `shift`, by way of this point, which is used up.
    pub(super) fn lead(&mut self, state: &mut State, epoch: &Epoch<'_>, shift: &[f64]) {
        std::mem::swap(state, &mut self.state);
        self.offset.iter_mut().zip(shift).for_each(|(rest, shift)| *rest = shift - *rest);
        state.correct(epoch.model, &self.offset);
    }

    /// If so, and the step has led where it was meant to, another solve would only repeat the last.
    fn has_slopes_of(&self, other: &Self, prior: &Filter) -> bool {
        let is_same = |i: usize| {
            let ((own, terms), (before, others)) = (self.equations.get(i), other.equations.get(i));
            let change = |(a, b): (&Term, &Term)| (a.0 == b.0).then_some((a.0, a.1 - b.1));
            let change: Option<Gradient> = terms.iter().zip(others).map(change).collect();
            let is_slight =
                |change: Gradient| prior.variance(&change).is_some_and(|it| it <= STRAIGHT * own.sd * own.sd);
            own.sd == before.sd
                && terms.len() == others.len()
                && (terms == others || change.is_some_and(is_slight))
        };
        self.equations.nuisance_terms().is_empty() && (0..self.equations.len()).all(is_same)
    }

    fn residual(&self, i: usize) -> f64 {
        self.equations.get(i).0.residual
    }
}
