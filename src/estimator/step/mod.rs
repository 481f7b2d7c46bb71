//! The filter step: one branch goes through one epoch.
//!
//! The step predicts ([`transition`]), linearises, tests the observations and leaves out outliers
//! ([`outliers`]), and commits the update ([`update`]). It decides nothing that reaches beyond the epoch. It
//! leaves a [`StepOutcome`], from which the detectors make their proposals.

mod first_estimates;
mod iteration;
mod listing;
mod long_gaps;
mod one_sided;
mod outcome;
mod outliers;
mod startup;
mod transition;
mod update;

use super::branch::{Branch, FilterState, ResidualSum};
use super::context::EpochContext;
use crate::model::{Equations, NominalState, Precision};
use crate::record::{EstimatorFault, Event};
pub(super) use first_estimates::{FirstEstimates, apply_first_estimates_to_outputs};
pub(crate) use one_sided::OneSidedMonitor;
pub(crate) use outcome::EpochFit;
pub(super) use outcome::StepOutcome;
pub(crate) use startup::StartupRelinearization;
pub(super) use transition::Prediction;
pub(crate) use transition::Transition;
pub(super) use update::MeasurementUpdate;

impl Branch {
    /// Runs the branch through one epoch.
    pub(super) fn step(&mut self, epoch: &EpochContext<'_>, transition: &Transition) {
        let mut prediction = self.predict_and_watch_startup(epoch, transition);
        let mut in_mode = self.linearize_prediction(epoch);
        let mut startup = self.startup.take();
        if let Some(startup) = startup.as_mut().filter(|startup| startup.will_merge(epoch, &self.outcome)) {
            // Tests at a guessed linearisation point would fail, so first find a better point.
            let update = &mut self.outcome.update;
            if update.determines_more(&self.state.filter)
                && update.whitened.dof > 0
                && let Some((revised, solution)) = startup.look_ahead(epoch, transition, self)
            {
                self.adopt_revision(revised);
                prediction = self.predict(epoch, transition, Some(&solution));
                in_mode = self.linearize_prediction(epoch);
            }
            in_mode.is_single_step = true;
        }
        self.test_and_update(&in_mode, transition, prediction);
        if let Some(mut startup) = startup {
            self.startup = startup.follow(epoch, transition, self).then_some(startup);
        }
    }

    /// Makes the time update. For a nonlinear model, it begins a [`StartupRelinearization`] if the epoch is
    /// the first, follows a reset or a long gap, or brings variables without a prior to a filter that was determined.
    fn predict_and_watch_startup(&mut self, epoch: &EpochContext<'_>, transition: &Transition) -> Prediction {
        if epoch.settings.is_linear {
            return self.predict(epoch, transition, None);
        }
        if epoch.dt.is_none() || *transition != Transition::Continue {
            self.startup = Some(Box::new(StartupRelinearization::new(self.state.clone())));
        }
        if self.startup.is_some() || !self.state.filter.is_determined() {
            let before = epoch.is_long_step().then(|| self.state.clone());
            let prediction = self.predict(epoch, transition, None);
            if let Some(before) = before.filter(|_| self.outcome.has_forgotten) {
                self.startup = Some(Box::new(StartupRelinearization::new(before)));
            }
            return prediction;
        }
        // Whether variables are added is known only once the nominal state has moved on, so keep a copy.
        self.state.first_estimate = None;
        self.outcome.previous_nominal.clone_from(&self.state.nominal);
        self.propagate_nominal(epoch, transition);
        if self.outcome.resets.iter().any(|(_, prior_sd)| prior_sd.is_none()) {
            let before = FilterState { nominal: self.outcome.previous_nominal.clone(), ..self.state.clone() };
            self.startup = Some(Box::new(StartupRelinearization::new(before)));
        }
        self.propagate_filter(epoch, transition)
    }

    /// Lets the model choose its mode, linearises at the predicted state, and refuses the values that no
    /// arithmetic can use. Returns the context with the mode.
    fn linearize_prediction<'a>(&mut self, epoch: &EpochContext<'a>) -> EpochContext<'a> {
        let FilterState { nominal, filter, .. } = &mut self.state;
        let outcome = &mut *self.outcome;
        let chosen =
            outcome.sds.with_lazy(filter, |sd| epoch.system().select_mode(nominal, &Precision::new(sd)));
        outcome.mode = epoch.mode.unwrap_or(chosen);
        let epoch = EpochContext { mode: Some(outcome.mode), ..*epoch };
        screen(&epoch, nominal, outcome);
        epoch
    }

    fn test_and_update(&mut self, epoch: &EpochContext<'_>, transition: &Transition, prediction: Prediction) {
        let mut first_estimates = self.apply_first_estimates(epoch);
        // An epoch that determines something new may move the first estimate. In a model with rounds
        // (`Schema::observe_in_rounds`), however, the variables are determined a few at a time, and those that stay
        // open must keep their derivatives.
        let mut keeps_first_estimate = false;
        let update = &mut self.outcome.update;
        if let Some(all) = first_estimates.take_if(|_| update.determines_more(&self.state.filter)) {
            if epoch.system().schema().has_rounds() {
                first_estimates = all.still_undetermined(&update.filter);
            }
            keeps_first_estimate = first_estimates.is_some();
            let epoch = EpochContext { first_estimates: first_estimates.as_ref(), ..*epoch };
            epoch.linearize(&self.state.nominal, &mut update.prefit);
        }
        let epoch = EpochContext { first_estimates: first_estimates.as_ref(), ..*epoch };
        let is_solved = outliers::test_and_solve(&epoch, &mut self.state, &mut self.outcome);
        self.outcome.has_failed = !is_solved || !self.outcome.unevaluable.is_empty();
        if !keeps_first_estimate {
            self.move_first_estimate(&epoch);
        }
        self.commit(&epoch, transition, prediction);
    }

    /// Gives the prefit equations the derivatives of the first estimate, if any variable is undetermined.
    fn apply_first_estimates(&mut self, epoch: &EpochContext<'_>) -> Option<FirstEstimates> {
        let FilterState { first_estimate, filter, .. } = &mut self.state;
        first_estimate.take_if(|_| filter.is_determined());
        let derivatives = FirstEstimates::at(first_estimate.as_ref()?, epoch, filter)?;
        derivatives.apply(&mut self.outcome.update.prefit);
        Some(derivatives)
    }

    /// Makes the last linearisation point the first estimate, if an iterated update determined something new.
    fn move_first_estimate(&mut self, epoch: &EpochContext<'_>) {
        let update = &self.outcome.update;
        if !update.whitened.non_redundant.is_empty() && !epoch.is_single_step {
            self.state.first_estimate = Some(update.linearization_point(&self.state.nominal).clone());
        }
    }

    /// Makes the solved update final.
    fn commit(&mut self, epoch: &EpochContext<'_>, transition: &Transition, prediction: Prediction) {
        let (state, update) = (&mut self.state, &mut self.outcome.update);
        let redundancy = update.whitened.dof as u64;
        state.residuals.add(ResidualSum { squares: update.whitened.statistic, redundancy });
        update.pseudo = update.pseudo_residuals(epoch, state.nominal.variables.table());
        state.pseudo_residuals.add(update.pseudo);
        // The nominal state must take the whole estimate if the model is about to use it: to linearise, to see
        // the size of a jump, or to form the hypotheses of an alignment.
        let is_unaligned = || epoch.system().alignment().is_some() && state.alignment_sd(epoch).is_none();
        let recenter = !epoch.is_single_step
            || !prediction.released.is_empty()
            || (state.filter.has_diffuse_part() && is_unaligned());
        update.commit(epoch, recenter, &mut state.nominal, &mut state.filter);
        update.show_to_model(epoch, &mut state.nominal, &state.filter);
        for equation in update.prefit.constraints().filter(|&equation| update.used[equation]) {
            state.nominal.variables.mark_satisfied(update.prefit.constraint_number(equation));
        }
        if epoch.config().journal {
            self.journal.push(epoch, transition, prediction, &self.outcome, &self.state.nominal);
        } else {
            self.journal.count_epoch();
        }
    }

    /// Takes the state and the equations of a branch that has solved the latest epochs again.
    fn adopt_revision(&mut self, revised: Self) {
        self.state = revised.state;
        self.journal.revise(revised.journal);
    }
}

impl FilterState {
    /// Returns the standard deviation of the quantity that the model's alignment finds, once it has been found.
    pub(super) fn alignment_sd(&self, epoch: &EpochContext<'_>) -> Option<f64> {
        let sd = |index: usize| self.filter.sd(index);
        epoch.system().alignment()?.uncertainty(&self.nominal, &Precision::new(&sd))
    }
}

/// Linearises the epoch at `nominal`, marks the usable equations as used, and reports the other values.
fn screen(epoch: &EpochContext<'_>, nominal: &NominalState, outcome: &mut StepOutcome) {
    let StepOutcome { update, events, unevaluable, .. } = outcome;
    let MeasurementUpdate { prefit, used, noise, .. } = update;
    unevaluable.clear();
    if !epoch.linearize(nominal, prefit) {
        prefit.clear();
        events.push(Event::fault(&epoch.rows[0], EstimatorFault::UndeclaredIndex));
    }
    for refusal in prefit.refusals() {
        events.push(Event::refused_value(&epoch.rows[refusal.row], refusal.column, &refusal.reason));
    }
    let indefinite = noise.screen(prefit, used);
    // A constraint that cannot be computed yet is not reported. It stays due.
    for (index, _) in used[prefit.observations()].iter().enumerate().filter(|(_, is_used)| !**is_used) {
        let equation = prefit.get(index).0;
        let row = &epoch.rows[equation.row];
        let flaw = prefit.flaw(index, row, indefinite.contains(&index));
        if flaw.is_none() {
            unevaluable.push(index);
        }
        events.push(Event::refused_value(
            row,
            equation.column,
            flaw.as_deref().unwrap_or(Equations::UNEVALUABLE),
        ));
    }
}
