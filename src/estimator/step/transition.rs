//! The time update: how a branch gets from one epoch to the next.
//!
//! The nominal state moves first, and the model may then add, reset or remove variables. The filter follows.
//! To *release* a variable is to forget all that is known of it (a covariance reset to infinity), so that the
//! coming observations determine it afresh.

use std::sync::Arc;

use crate::estimator::branch::{Branch, FilterState};
use crate::estimator::context::EpochContext;
use crate::model::{Motion, NominalState, SlipTarget, VariableInfo, VariableRole};
use crate::record::{EstimatorFault, Event};
use crate::solver::filter::Filter;

/// How a branch enters an epoch.
#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) enum Transition {
    /// The state follows the model's dynamics.
    #[default]
    Continue,
    /// The state follows the dynamics, and then slips by an unknown amount in each of the `targets`. The last
    /// `measured` targets each get a further variable, which holds the size of the slip.
    Slip { targets: Vec<SlipTarget>, measured: usize },
    /// The state follows the dynamics, and then the variables with these `keys` are released. The `rates` are
    /// among them, and also go back to their start values.
    Release { keys: Vec<Arc<str>>, rates: Vec<Arc<str>> },
    /// The state starts afresh, and only priors that hold at all times are applied.
    Restart,
    /// The state follows the dynamics with this hypothesis of the model's alignment, or abandons the alignment.
    Align(Option<u32>),
}

impl Transition {
    /// Returns this transition with a slip in further `targets`, whose sizes may be `measured`.
    pub(in crate::estimator) fn with_slip(&self, targets: &[SlipTarget], measured: bool) -> Self {
        let earlier = if let Self::Slip { targets, .. } = self { &targets[..] } else { &[] };
        let others = earlier.iter().filter(|target| !targets.contains(target));
        Self::Slip {
            targets: others.chain(targets).cloned().collect(),
            measured: if measured { targets.len() } else { 0 },
        }
    }
}

/// What a time update did beyond its [`Motion`].
#[derive(Debug, Default)]
pub(in crate::estimator) struct Prediction {
    /// The indices of the variables that were released.
    pub released: Vec<usize>,
    /// The correction that was applied to the nominal state in releasing them.
    pub moved: Option<Vec<f64>>,
}

impl Prediction {
    /// Adds a later release in the same epoch.
    fn extend(&mut self, mut later: Self) {
        later.released.retain(|index| !self.released.contains(index));
        self.released.append(&mut later.released);
        for (sum, earlier) in later.moved.iter_mut().flatten().zip(self.moved.iter().flatten()) {
            *sum += earlier;
        }
        self.moved = later.moved;
    }
}

impl Branch {
    /// Makes the time update. Variables of which nothing is known afterwards take their values from `seed`.
    pub(super) fn predict(
        &mut self,
        epoch: &EpochContext<'_>,
        transition: &Transition,
        seed: Option<&NominalState>,
    ) -> Prediction {
        self.propagate_nominal(epoch, transition);
        let mut prediction = self.propagate_filter(epoch, transition);
        if let Some(seed) = seed {
            self.take_values_from(epoch, seed, &mut prediction);
        }
        prediction
    }

    /// Moves the nominal state and the first estimate to the epoch, and lets the model change its variables.
    /// The motion and the changes are left in the outcome, for [`propagate_filter`](Self::propagate_filter).
    pub(super) fn propagate_nominal(&mut self, epoch: &EpochContext<'_>, transition: &Transition) {
        let (system, outcome) = (epoch.system(), &mut *self.outcome);
        let nominal = &mut self.state.nominal;
        outcome.begin();
        if epoch.dt.is_none() || matches!(transition, Transition::Restart) {
            return;
        }
        if let Transition::Align(hypothesis) = transition
            && let Some(alignment) = system.alignment()
        {
            alignment.adopt(nominal, *hypothesis);
            integrate_control(epoch, None, nominal);
        } else {
            integrate_control(epoch, epoch.integrated, nominal);
        }
        let before_long_step = epoch.is_long_step().then(|| nominal.variables.values().to_vec());
        system.propagate(nominal, &epoch.for_model(), &mut outcome.motion);
        if let Some(before) = before_long_step {
            self.forget_swamped_parameters(&before);
            self.forget_swamped_custom_variables(&before);
            self.reset_forgotten_variables();
        }
        let (FilterState { nominal, first_estimate, .. }, outcome) = (&mut self.state, &mut *self.outcome);
        system.restructure(nominal, &epoch.for_model(), &mut outcome.resets);
        if outcome.has_forgotten {
            *first_estimate = first_estimate.take().map(|_| nominal.clone());
        } else if let Some(first_estimate) = first_estimate {
            integrate_control(epoch, None, first_estimate);
            system.propagate(first_estimate, &epoch.for_model(), &mut Motion::default());
            if !Arc::ptr_eq(first_estimate.variables.table(), nominal.variables.table())
                && !first_estimate.variables.table().has_same_structure(nominal.variables.table())
            {
                let earlier = std::mem::replace(first_estimate, nominal.clone());
                first_estimate.variables.copy_values_by_key(&earlier.variables, |_, _| true);
            }
            for &(index, _) in &outcome.resets {
                first_estimate.variables.values_mut()[index] = nominal.variables.values()[index];
            }
        }
    }

    /// Applies to the filter what [`propagate_nominal`](Self::propagate_nominal) left, and then the transition.
    pub(super) fn propagate_filter(
        &mut self,
        epoch: &EpochContext<'_>,
        transition: &Transition,
    ) -> Prediction {
        let Some(dt) = epoch.dt else { return Prediction::default() };
        if matches!(transition, Transition::Restart) {
            return self.restart(epoch);
        }
        if !self.predict_covariance() {
            self.outcome.has_diverged = true;
            self.outcome.events.push(Event::fault(&epoch.rows[0], EstimatorFault::Diverged { dt }));
            return self.restart(epoch);
        }
        let mut prediction = match transition {
            Transition::Slip { targets, measured } => self.slip(epoch, targets, *measured),
            Transition::Release { keys, rates } => {
                let table = self.state.nominal.variables.table();
                let [released, rates] =
                    [keys, rates].map(|keys| Vec::from_iter(keys.iter().filter_map(|key| table.find(key))));
                self.release(epoch, released, &rates, &[])
            }
            _ => Prediction::default(),
        };
        if !self.outcome.resets.is_empty() {
            let without_prior = self.outcome.resets.iter().filter(|(_, prior_sd)| prior_sd.is_none());
            let mut released = Vec::from_iter(without_prior.map(|&(index, _)| index));
            released.sort_unstable();
            // Releasing nothing still makes the filter drop the undetermined directions of removed variables.
            if !released.is_empty() || self.state.filter.has_diffuse_part() {
                prediction.extend(self.release(epoch, released, &[], &[]));
            }
        }
        let (FilterState { nominal, first_estimate, .. }, motion) = (&mut self.state, &self.outcome.motion);
        nominal
            .variables
            .reopen_constraints(|index| prediction.released.contains(&index) || motion.moves(index));
        if let Some(first_estimate) = first_estimate {
            first_estimate.variables.copy_satisfied(&nominal.variables);
        }
        prediction
    }

    /// Returns `false` if the model's step cannot be used or the numbers overflow.
    fn predict_covariance(&mut self) -> bool {
        let (FilterState { nominal, filter, .. }, outcome) = (&mut self.state, &mut *self.outcome);
        let is_usable = nominal.variables.len() >= filter.len()
            && nominal.variables.values().iter().sum::<f64>().is_finite();
        if !is_usable {
            return false;
        }
        while filter.len() < nominal.variables.len() {
            filter.grow();
        }
        if !outcome.resets.is_empty() {
            outcome.motion.reset(&outcome.resets);
        }
        filter.predict(&outcome.motion, &mut outcome.update.workspace)
    }

    /// Releases the targets of a slip. A bias or a rate that has no variable yet gets one.
    fn slip(&mut self, epoch: &EpochContext<'_>, targets: &[SlipTarget], measured: usize) -> Prediction {
        let mut released = Vec::new();
        for target in targets {
            let table = self.state.nominal.variables.table();
            released.extend(match target {
                SlipTarget::Jump(key) => table.find(key),
                SlipTarget::Bias(channel) => {
                    let known = table.biases().find(|(_, other)| *other == channel).map(|(index, _)| index);
                    let add = || self.add_variable(VariableInfo::bias(channel.clone(), epoch.columns()));
                    Some(known.unwrap_or_else(add))
                }
                SlipTarget::Rate(key) => match (table.rate_of(key), table.find(key)) {
                    (None, Some(_)) => Some(self.add_variable(VariableInfo::rate(key))),
                    (known, _) => known,
                },
            });
        }
        // Sizes are paired with targets by position, so they are measured only if every target exists.
        let measured = if released.len() == targets.len() { measured } else { 0 };
        let size =
            |k: usize| VariableInfo::auxiliary(format!("size of slip {k}").into(), VariableRole::JumpSize);
        let sizes = Vec::from_iter((0..measured).map(|k| self.add_variable(size(k))));
        self.release(epoch, released, &[], &sizes)
    }

    /// Adds a variable of the estimator's own, which must then be released. Returns its index.
    fn add_variable(&mut self, info: VariableInfo) -> usize {
        let FilterState { nominal, first_estimate, filter, .. } = &mut self.state;
        // A size must start at exactly zero, which a vacant index does not.
        let is_size = info.role == VariableRole::JumpSize;
        let index = if is_size { filter.len() } else { nominal.variables.table().first_vacancy(1) };
        for state in std::iter::once(nominal).chain(first_estimate) {
            state.variables.insert_at(index, vec![info.clone()]);
        }
        if index == filter.len() {
            filter.grow();
        }
        index
    }

    /// Releases variables. The last of them jump together with the variables in `sizes`.
    fn release(
        &mut self,
        epoch: &EpochContext<'_>,
        released: Vec<usize>,
        rates: &[usize],
        sizes: &[usize],
    ) -> Prediction {
        let FilterState { nominal, filter, .. } = &mut self.state;
        let mut moved = vec![0.0; filter.len()];
        filter.reset_covariance(&released, sizes, &mut moved);
        let table = nominal.variables.table().clone();
        // A wild rate would carry the next linearisation point far away, or through whole turns of an angle.
        for &index in rates {
            moved[index] =
                table.get(index).map_or(0.0, |info| info.start) - nominal.variables.values()[index];
        }
        epoch.system().retract(nominal, &moved);
        if released.iter().any(|&index| table.get(index).is_some_and(VariableInfo::is_of_model)) {
            epoch.system().on_covariance_reset(nominal);
        }
        Prediction { released, moved: Some(moved) }
    }

    /// Starts afresh. For the batch solver this is a step with Φ = 0, whose process noise is the priors.
    fn restart(&mut self, epoch: &EpochContext<'_>) -> Prediction {
        let (state, outcome) = (&mut self.state, &mut *self.outcome);
        outcome.resets.clear();
        epoch.system().restart(&mut state.nominal, &epoch.for_model());
        epoch.system().restructure(&mut state.nominal, &epoch.for_model(), &mut outcome.resets);
        let table = state.nominal.variables.table();
        let mut priors = table.priors();
        for (index, _) in table.iter().filter(|(_, info)| !info.keeps_prior) {
            priors[index] = None;
        }
        for &(index, prior_sd) in &outcome.resets {
            priors[index] = prior_sd;
        }
        state.filter = Filter::new(&priors);
        state.first_estimate = None;
        outcome.motion.clear();
        for (index, prior_sd) in priors.iter().enumerate() {
            outcome.motion.transition(index, &[]);
            outcome.motion.noise(prior_sd.map_or(0.0, |sd| sd * sd), &[(index, 1.0)]);
        }
        Prediction {
            released: (0..priors.len()).filter(|&index| priors[index].is_none()).collect(),
            moved: None,
        }
    }

    /// Moves the variables of which nothing is known to their values in `seed`, which is a better place to
    /// linearise than their start values.
    fn take_values_from(
        &mut self,
        epoch: &EpochContext<'_>,
        seed: &NominalState,
        prediction: &mut Prediction,
    ) {
        let variables = &self.state.nominal.variables;
        let mut correction = vec![0.0; variables.len()];
        for (index, info) in variables.table().of_model() {
            let is_unknown = match epoch.dt {
                None => info.prior_sd.is_none(),
                Some(_) => prediction.released.contains(&index) && !info.is_stationary(),
            };
            if let Some(source) = seed.variables.table().find(&info.key).filter(|_| is_unknown) {
                correction[index] = seed.variables.values()[source] - variables.values()[index];
            }
        }
        epoch.system().retract(&mut self.state.nominal, &correction);
        for (moved, change) in prediction.moved.iter_mut().flatten().zip(&correction) {
            *moved += change;
        }
        if let Some(first_estimate) = &mut self.state.first_estimate {
            let is_seeded = |index: usize, _: &VariableInfo| correction[index] != 0.0;
            first_estimate.variables.copy_values_by_key(&seed.variables, is_seeded);
        }
    }

    /// Makes `seed` the first estimate. Variables that always have a prior keep their nominal values.
    pub(super) fn set_first_estimate(&mut self, seed: &NominalState) {
        let nominal = &self.state.nominal;
        let is_seeded = |info: &VariableInfo| info.is_of_model() && !info.is_stationary();
        let mut first_estimate;
        if seed.variables.table().has_same_structure(nominal.variables.table()) {
            first_estimate = seed.clone();
            first_estimate.variables.copy_values_by_key(&nominal.variables, |_, info| !is_seeded(info));
            first_estimate.variables.copy_satisfied(&nominal.variables);
        } else {
            first_estimate = nominal.clone();
            first_estimate.variables.copy_values_by_key(&seed.variables, |_, info| is_seeded(info));
        }
        self.state.first_estimate = Some(first_estimate);
    }
}

/// Integrates the epoch's control samples. `integrated` is the same state after all samples but the last.
fn integrate_control(epoch: &EpochContext<'_>, integrated: Option<&NominalState>, state: &mut NominalState) {
    let Some(input) = epoch.control else { return };
    let Some(control) = epoch.system().control() else { return };
    let mut first = 0;
    if let Some(integrated) = integrated {
        state.clone_from(integrated);
        first = input.len().saturating_sub(1);
    }
    control.integrate(state, &input.samples, first..input.len());
}
