//! Gaps so long that the prediction says nothing about some variables.
//!
//! Over ten days, a constant-acceleration model predicts a move of 10¹¹ m with a standard deviation of 10¹⁴ m. An
//! update from there loses all its digits, and a nonlinear model cannot be linearised there. So such variables are
//! *forgotten*: they stay near their last values and are determined afresh, as at the start of a stream. In exact
//! arithmetic that makes almost no difference.

use crate::estimator::branch::{Branch, FilterState};
use crate::estimator::context::EpochContext;
use crate::model::{Dynamics, Motion};

/// A parameter with a rate is forgotten if one step's process noise exceeds its standard deviation by this factor.
/// The update would keep fewer than four of the sixteen digits of an `f64`.
const MAX_NOISE_RATIO: f64 = 1e12;
/// The counterpart of [`MAX_NOISE_RATIO`] for a parameter with an acceleration. It is lower because the smoother
/// loses digits sooner there, as experiments with the batch solver show. It also applies to custom dynamics.
const MAX_NOISE_RATIO_WITH_ACCELERATION: f64 = 1e8;

impl EpochContext<'_> {
    /// Returns whether the step to this epoch is long enough for variables to be forgotten.
    pub(super) fn is_long_step(&self) -> bool {
        self.dt.is_some_and(|dt| dt > Motion::LONG_STEP_SECONDS)
    }
}

impl Branch {
    /// Forgets each parameter with rates whose process noise in this step swamps all that was known. The parameter
    /// goes back to its value `before` the step, and its rates to zero.
    pub(super) fn forget_swamped_parameters(&mut self, before: &[f64]) {
        let (FilterState { nominal, filter, .. }, motion) = (&mut self.state, &mut self.outcome.motion);
        let table = nominal.variables.table().clone();
        let with_rates =
            table.of_model().filter(|(_, info)| info.derivative == 0 && info.dynamics.order() > 1);
        for (index, info) in with_rates {
            let noise = motion.variance_added_to(index).sqrt();
            let max_ratio =
                if info.dynamics.order() > 2 { MAX_NOISE_RATIO_WITH_ACCELERATION } else { MAX_NOISE_RATIO };
            if filter.sd(index).is_some_and(|sd| noise > max_ratio * sd) {
                for variable in index..(index + info.dynamics.order()).min(before.len()) {
                    nominal.variables.values_mut()[variable] =
                        if variable == index { before[index] } else { 0.0 };
                    motion.forget(variable);
                }
            }
        }
    }

    /// Forgets each variable with custom dynamics that the process noise swamps, together with the moving variables that
    /// drive it and that do not decay. They all go back to their values `before` the step.
    pub(super) fn forget_swamped_custom_variables(&mut self, before: &[f64]) {
        let (FilterState { nominal, filter, .. }, motion) = (&mut self.state, &mut self.outcome.motion);
        let table = nominal.variables.table().clone();
        let row_of = |index: usize| motion.transitions().filter(move |it| it.0 == index).flat_map(|it| it.1);
        let is_lasting =
            |&index: &usize| row_of(index).any(|&(other, factor)| other == index && factor >= 1.0);
        let mut forgotten = Vec::new();
        for (index, _) in table.of_model().filter(|(_, info)| info.dynamics == Dynamics::Custom) {
            let noise = motion.variance_added_to(index).sqrt();
            if filter.sd(index).is_some_and(|sd| noise > MAX_NOISE_RATIO_WITH_ACCELERATION * sd) {
                let drivers = Vec::from_iter(row_of(index).map(|term| term.0).filter(is_lasting));
                if drivers.len() > 1 {
                    forgotten.extend(drivers);
                }
            }
        }
        for index in forgotten.into_iter().filter(|&index| index < before.len()) {
            nominal.variables.values_mut()[index] = before[index];
            motion.forget(index);
        }
    }

    /// Turns the variables that the step's motion forgets into resets without a prior.
    pub(super) fn reset_forgotten_variables(&mut self) {
        let outcome = &mut *self.outcome;
        let forgotten = outcome.motion.take_forgotten(self.state.filter.len());
        outcome.has_forgotten = !forgotten.is_empty();
        outcome.resets.extend(forgotten.into_iter().map(|index| (index, None)));
    }
}
