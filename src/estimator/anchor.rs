//! Keeps what is undetermined so, in a nonlinear model.
//!
//! Equations that are linearised at different points leave different directions open, and together
//! they would seem to determine everything: the turn of a network of distances, say. So the slopes
//! to undetermined parameters are all taken at one state, the anchor, which follows the dynamics alone.

use super::epoch::Epoch;
use crate::equation::Equations;
use crate::filter::Filter;

/// An epoch's slopes at the anchor.
#[derive(Debug)]
pub(super) struct Held {
    equations: Equations,
    /// The parameters that are undetermined.
    open: Vec<bool>,
}

impl Held {
    /// `None` if the epoch has no slope to hold.
    pub(super) fn at(anchor: &[f64], epoch: &Epoch<'_>, prior: &Filter) -> Option<Self> {
        let open: Vec<bool> = (0..prior.len()).map(|i| !prior.determines(i)).collect();
        let mut equations = Equations::default();
        let touches_one = epoch.evaluate(anchor, &mut equations)
            && equations.iter().flat_map(|(_, gradient)| gradient).any(|term| open[term.0]);
        touches_one.then_some(Self { equations, open })
    }

    pub(super) fn apply(&self, equations: &mut Equations) {
        for (gradient, (_, held)) in equations.gradients_mut().zip(self.equations.iter()) {
            for (term, &(i, slope)) in gradient.iter_mut().zip(held) {
                if term.0 == i && self.open[i] && slope.is_finite() {
                    term.1 = slope;
                }
            }
        }
    }
}
