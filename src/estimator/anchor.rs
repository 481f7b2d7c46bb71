//! Keeps what is undetermined so, in a nonlinear model.
//!
//! Equations that are linearised at different points leave different directions open, and together
//! they would seem to determine everything: the turn of a network of distances, say. So the slopes
//! to undetermined parameters are all taken at one state, the anchor, which follows the dynamics alone.

use super::epoch::Epoch;
use super::state::State;
use crate::base::sparse::Term;
use crate::model::{Equations, Model, Report};
use crate::solver::filter::Filter;

/// An epoch's slopes at the anchor.
#[derive(Debug)]
pub(super) struct Held {
    equations: Equations,
    /// The parameters that are undetermined.
    open: Vec<bool>,
}

impl Held {
    /// `None` if the epoch has no slope to hold.
    pub(super) fn at(anchor: &State, epoch: &Epoch<'_>, prior: &Filter) -> Option<Self> {
        let open = open(prior);
        let mut equations = Equations::default();
        let touches_one = epoch.evaluate(anchor, &mut equations)
            && equations.iter().flat_map(|(_, gradient)| gradient).any(|term| open[term.0]);
        touches_one.then_some(Self { equations, open })
    }

    /// The same for the parameters that `filter` does not determine either, if there are any.
    pub(super) fn left_open(self, filter: &Filter) -> Option<Self> {
        Some(Self { open: open(filter), ..self }).filter(|held| held.open.contains(&true))
    }

    pub(super) fn apply(&self, equations: &mut Equations) {
        for (gradient, (_, held)) in equations.gradients_mut().zip(self.equations.iter()) {
            hold(gradient, held, &self.open);
        }
    }
}

/// The same for what is reported, so that a side of that network is seen to be determined.
pub(super) fn hold_report(report: &mut Report, anchor: &State, model: &dyn Model, filter: &Filter) {
    let (open, mut held) = (open(filter), Report::default());
    model.report(&anchor.own, &mut held);
    for (gradient, (_, held)) in report.gradients_mut().zip(held.iter(open.len())) {
        hold(gradient, held.unwrap_or_default(), &open);
    }
}

fn open(filter: &Filter) -> Vec<bool> {
    (0..filter.len()).map(|i| !filter.determines(i)).collect()
}

fn hold(gradient: &mut [Term], held: &[Term], open: &[bool]) {
    for (term, &(i, slope)) in gradient.iter_mut().zip(held) {
        if term.0 == i && open[i] && slope.is_finite() {
            term.1 = slope;
        }
    }
}
