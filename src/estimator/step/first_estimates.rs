//! First-estimate Jacobians, which keep unobservable directions unobservable in a nonlinear model.
//!
//! Equations that are linearised at different points leave slightly different directions undetermined. Together
//! they would seem to determine everything, such as the rotation of a figure of which only distances are
//! measured. So all derivatives with respect to undetermined variables are taken at one state, the *first
//! estimate*, which follows the dynamics but takes no corrections.

use crate::base::sparse::Term;
use crate::estimator::context::EpochContext;
use crate::model::{DynSystem, Equations, NominalState, Outputs};
use crate::solver::filter::Filter;

/// The derivatives of one epoch's equations at the first estimate.
#[derive(Debug)]
pub(in crate::estimator) struct FirstEstimates {
    equations: Equations,
    /// For each variable, whether it is undetermined.
    undetermined: Vec<bool>,
}

impl FirstEstimates {
    /// Linearises the epoch at `first_estimate`. Returns `None` if no equation involves an undetermined variable.
    pub(super) fn at(
        first_estimate: &NominalState,
        epoch: &EpochContext<'_>,
        prior: &Filter,
    ) -> Option<Self> {
        let undetermined = undetermined_variables(prior);
        let mut equations = Equations::default();
        let is_needed = epoch.linearize(first_estimate, &mut equations)
            && equations.terms().iter().any(|&(variable, _)| undetermined[variable]);
        is_needed.then_some(Self { equations, undetermined })
    }

    /// Keeps only the derivatives for variables that `filter` does not determine either, if there are any.
    pub(super) fn still_undetermined(self, filter: &Filter) -> Option<Self> {
        let undetermined = undetermined_variables(filter);
        undetermined.contains(&true).then_some(Self { undetermined, ..self })
    }

    /// Replaces the derivatives with respect to undetermined variables in another linearisation of the epoch.
    pub fn apply(&self, equations: &mut Equations) {
        for (gradient, (_, first)) in equations.gradients_mut().zip(self.equations.iter()) {
            replace_derivatives(gradient, first, &self.undetermined);
        }
    }
}

/// Gives the outputs the derivatives of the first estimate too. Only then is a quantity such as a measured
/// distance seen to be determined while the coordinates of its ends are not.
pub(in crate::estimator) fn apply_first_estimates_to_outputs(
    system: &dyn DynSystem,
    first_estimate: &NominalState,
    filter: &Filter,
    outputs: &mut Outputs,
) {
    let undetermined = undetermined_variables(filter);
    let mut first = Outputs::default();
    system.outputs(first_estimate, &mut first);
    for (gradient, (_, first)) in outputs.gradients_mut().zip(first.checked(undetermined.len())) {
        replace_derivatives(gradient, first.unwrap_or_default(), &undetermined);
    }
}

fn undetermined_variables(filter: &Filter) -> Vec<bool> {
    (0..filter.len()).map(|index| !filter.determines(index)).collect()
}

fn replace_derivatives(gradient: &mut [Term], first: &[Term], undetermined: &[bool]) {
    for (term, &(variable, derivative)) in gradient.iter_mut().zip(first) {
        if term.0 == variable && undetermined[variable] && derivative.is_finite() {
            term.1 = derivative;
        }
    }
}
