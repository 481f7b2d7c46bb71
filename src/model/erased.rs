//! Type erasure. The estimator and the analyses hold any [`System`] as a [`DynSystem`], so that they are
//! compiled once and their types do not depend on the model's.

use std::any::Any;
use std::ops::Range;
use std::sync::Arc;

use smallvec::SmallVec;

use super::{
    Advice, Alignment, AlignmentChange, AlignmentHypothesis, AlignmentThresholds, ConstraintId, Epoch,
    Equations, InputNotices, Motion, NoisePurpose, ObservationFunction, Opaque, Outputs, Precision,
    PredictedOutputs, Preprocessor, Row, Schema, Screening, SimulationStep, StepKind, System, Update,
    VariableEditor, VariableResets, Variables,
};
use crate::base::sparse::Term;

/// The point at which a model is linearised: its variables' values and its [`System::State`].
#[derive(Debug, Default)]
pub(crate) struct NominalState {
    pub variables: Variables,
    pub data: Opaque,
}

impl Clone for NominalState {
    fn clone(&self) -> Self {
        Self { variables: self.variables.clone(), data: self.data.clone() }
    }

    #[inline]
    fn clone_from(&mut self, other: &Self) {
        self.variables.clone_from(&other.variables);
        self.data.clone_from(&other.data);
    }
}

/// A [`System`] without its types. Each method calls the method of [`System`] with the same name, unless
/// its comment says more.
pub(crate) trait DynSystem: Any + Send + Sync {
    fn schema(&self) -> &Schema;

    fn screen(&self, previous: Option<&NominalState>, epoch: &Epoch<'_>, screening: &mut Screening);

    /// Initialises a state from the first epoch, and restructures it for that epoch.
    fn initialize(&self, epoch: &Epoch<'_>) -> NominalState;

    fn restart(&self, state: &mut NominalState, epoch: &Epoch<'_>);

    /// Propagates the model's state, and applies the rates that the estimator has learnt.
    fn propagate(&self, state: &mut NominalState, epoch: &Epoch<'_>, motion: &mut Motion);

    fn restructure(&self, state: &mut NominalState, epoch: &Epoch<'_>, resets: &mut VariableResets);

    fn select_mode(&self, state: &mut NominalState, precision: &Precision<'_>) -> u8;

    /// Replaces `equations` by the epoch's observations and the constraints that are not yet satisfied.
    /// Returns `false` if the model used an index that does not exist. Learnt biases are not applied.
    fn linearize(&self, state: &NominalState, epoch: &Epoch<'_>, equations: &mut Equations) -> bool;

    /// Applies a correction to the model's state, and to the variables that the estimator added.
    fn retract(&self, state: &mut NominalState, correction: &[f64]);

    fn learn(&self, state: &mut NominalState, epoch: &Epoch<'_>, update: &Update<'_>);

    fn describe_learnt_noise(&self, state: &NominalState) -> Vec<String>;

    fn unobservable_noise(&self, state: &NominalState) -> Vec<String>;

    fn advise(&self, state: &NominalState, advice: &mut Advice);

    /// Replaces `outputs` by those of `state`.
    fn outputs(&self, state: &NominalState, outputs: &mut Outputs);

    fn is_linear(&self, state: &NominalState) -> bool;

    fn has_protection_levels(&self, state: &NominalState) -> bool;

    fn on_covariance_reset(&self, state: &mut NominalState);

    /// Builds this system's state from that of another version. Values are still at their start.
    fn migrate(&self, previous: &NominalState) -> Option<NominalState>;

    fn observation_name(&self, row: &Row, column: usize, of_group: bool) -> Option<String>;

    /// Returns the name of every output and standard deviation that a stream may report.
    fn output_names(&self) -> Vec<String>;

    fn unit(&self, name: &str) -> Option<&str>;

    fn with_stated_noise(&self, purpose: NoisePurpose) -> Option<Arc<dyn DynSystem>>;

    fn functions_of_observations(&self, state: &NominalState, adjusted: &[f64]) -> Vec<ObservationFunction>;

    fn is_consistent(&self, state: &NominalState) -> bool;

    /// Decodes a state that [`Opaque::encode`] wrote.
    fn decode_state(&self, bytes: &[u8]) -> Option<Opaque>;

    /// Returns the operations on the control input, if the system has a preprocessor.
    fn control(&self) -> Option<&dyn DynControl>;

    fn alignment(&self) -> Option<&dyn DynAlignment>;
}

/// The [`Preprocessor`] of a system without its types. `samples` is a list of its samples.
pub(crate) trait DynControl {
    fn new_preprocessor(&self) -> Opaque;

    fn new_samples(&self) -> Opaque;

    fn clear_samples(&self, samples: &mut Opaque);

    fn sample_count(&self, samples: &Opaque) -> usize;

    /// Processes the rows of one time stamp, and appends their sample to `samples`.
    fn process(
        &self,
        preprocessor: &mut Opaque,
        rows: &Epoch<'_>,
        samples: &mut Opaque,
        notices: &mut InputNotices,
    ) -> StepKind;

    fn finish_epoch(&self, preprocessor: &Opaque, samples: &mut Opaque);

    /// Integrates the samples at the positions in `range`.
    fn integrate(&self, state: &mut NominalState, samples: &Opaque, range: Range<usize>);

    fn predict_outputs(&self, state: &NominalState, predicted: &mut PredictedOutputs<'_>);

    fn senses_motion(&self, preprocessor: &Opaque) -> bool;

    fn is_between_samples(&self, preprocessor: &Opaque) -> bool;

    fn simulate(&self, state: &mut NominalState, step: &mut SimulationStep<'_>) -> bool;

    fn decode_preprocessor(&self, bytes: &[u8]) -> Option<Opaque>;

    fn decode_samples(&self, bytes: &[u8]) -> Option<Opaque>;
}

/// The [`Alignment`] of a system without its types.
pub(crate) trait DynAlignment {
    fn subject(&self) -> &str;

    fn thresholds(&self, state: &NominalState) -> AlignmentThresholds;

    fn hypotheses(
        &self,
        state: &NominalState,
        precision: &Precision<'_>,
        has_failed: bool,
    ) -> Vec<AlignmentHypothesis>;

    fn adopt(&self, state: &mut NominalState, id: Option<u32>);

    fn uncertainty(&self, state: &NominalState, precision: &Precision<'_>) -> Option<f64>;

    fn separation(&self, first: &NominalState, second: &NominalState) -> f64;

    fn describe(&self, change: AlignmentChange) -> String;
}

/// Erases the types of a system.
pub(crate) fn erase<S: System>(system: S) -> Arc<dyn DynSystem> {
    Arc::new(Erased { has_preprocessor: system.preprocessor().is_some(), system })
}

impl dyn DynSystem {
    /// Returns the system with its type, if that is `S`.
    pub(crate) fn downcast<S: System>(&self) -> Option<&S> {
        (self as &dyn Any).downcast_ref::<Erased<S>>().map(|erased| &erased.system)
    }
}

struct Erased<S> {
    system: S,
    has_preprocessor: bool,
}

type Samples<S> = Vec<<<S as System>::Preprocessor as Preprocessor<S>>::Sample>;

impl<S: System> Erased<S> {
    /// Moves each variable that has a learnt rate forward by `dt` seconds, and adds that to `motion`.
    #[cold]
    fn apply_learnt_rates(&self, state: &mut NominalState, dt: f64, motion: &mut Motion) {
        let table = state.variables.table().clone();
        for (rate, key) in table.rates() {
            let Some(index) = table.find(key) else { continue };
            let change = dt * state.variables.values()[rate];
            if table.auxiliary().contains(&index) {
                state.variables.values_mut()[index] += change;
            } else {
                let mut correction = SmallVec::<[f64; 32]>::from_elem(0.0, table.len());
                correction[index] = change;
                self.retract(state, &correction);
            }
            motion.extend_transition(index, (rate, dt));
        }
    }

    fn typed_alignment(&self) -> &dyn Alignment<S::State> {
        self.system.alignment().expect("a system that has an alignment always has one")
    }
}

/// Appends the constraints that `variables` does not yet satisfy. Returns `false` if one is due, but the
/// schema has no column for constraints.
pub(super) fn add_due_constraints<S: System>(
    system: &S,
    state: &S::State,
    variables: &Variables,
    equations: &mut Equations,
) -> bool {
    let mut gradient: Vec<Term> = Vec::new();
    for (number, constraint) in variables.table().constraints().filter(|it| !variables.is_satisfied(it.0)) {
        let Some(column) = system.schema().constraint_column() else { return false };
        gradient.clear();
        let misclosure =
            system.linearize_constraint(state, variables, ConstraintId::at(number), &mut gradient);
        equations.add_constraint(ConstraintId::at(number), column, misclosure, constraint.sd, &gradient);
        equations.correlate_last_constraint(&constraint.covariances);
    }
    true
}

impl<S: System> DynSystem for Erased<S> {
    fn schema(&self) -> &Schema {
        self.system.schema()
    }

    fn screen(&self, previous: Option<&NominalState>, epoch: &Epoch<'_>, screening: &mut Screening) {
        self.system.screen(previous.map(|state| (state.data.get(), &state.variables)), epoch, screening);
    }

    fn initialize(&self, epoch: &Epoch<'_>) -> NominalState {
        let (data, variables) = initial_state(&self.system, epoch);
        NominalState { variables, data: Opaque::new(data) }
    }

    fn restart(&self, state: &mut NominalState, epoch: &Epoch<'_>) {
        state.variables.return_to_start();
        let mut resets = Vec::new();
        let mut editor = VariableEditor::new(&mut state.variables, &mut resets);
        self.system.restart(state.data.get_mut(), &mut editor, epoch);
    }

    fn propagate(&self, state: &mut NominalState, epoch: &Epoch<'_>, motion: &mut Motion) {
        self.system.propagate(state.data.get_mut(), &mut state.variables, epoch, motion);
        if !state.variables.table().auxiliary().is_empty() {
            self.apply_learnt_rates(state, epoch.dt(), motion);
        }
    }

    fn restructure(&self, state: &mut NominalState, epoch: &Epoch<'_>, resets: &mut VariableResets) {
        let mut editor = VariableEditor::new(&mut state.variables, resets);
        self.system.restructure(state.data.get_mut(), &mut editor, epoch);
    }

    fn select_mode(&self, state: &mut NominalState, precision: &Precision<'_>) -> u8 {
        self.system.select_mode(state.data.get_mut(), &state.variables, precision)
    }

    fn linearize(&self, state: &NominalState, epoch: &Epoch<'_>, equations: &mut Equations) -> bool {
        let (data, variables) = (state.data.get(), &state.variables);
        equations.clear();
        self.system.linearize(data, variables, epoch, equations);
        equations.select_row(0);
        add_due_constraints(&self.system, data, variables, equations)
            && equations.fits(variables.len(), self.schema().columns().len(), epoch.rows().len().max(1))
    }

    fn retract(&self, state: &mut NominalState, correction: &[f64]) {
        let variables = &mut state.variables;
        if variables.table().auxiliary().is_empty() {
            return self.system.retract(state.data.get_mut(), variables, correction);
        }
        // The model may or may not touch the estimator's variables, so they are set after it has run.
        let corrected = |&index: &usize| (index, variables.values()[index] + correction[index]);
        let auxiliary: SmallVec<[Term; 8]> = variables.table().auxiliary().iter().map(corrected).collect();
        self.system.retract(state.data.get_mut(), variables, correction);
        for (index, value) in auxiliary {
            variables.values_mut()[index] = value;
        }
    }

    fn learn(&self, state: &mut NominalState, epoch: &Epoch<'_>, update: &Update<'_>) {
        self.system.learn(state.data.get_mut(), &state.variables, epoch, update);
    }

    fn describe_learnt_noise(&self, state: &NominalState) -> Vec<String> {
        self.system.describe_learnt_noise(state.data.get())
    }

    fn unobservable_noise(&self, state: &NominalState) -> Vec<String> {
        self.system.unobservable_noise(state.data.get())
    }

    fn advise(&self, state: &NominalState, advice: &mut Advice) {
        self.system.advise(state.data.get(), &state.variables, advice);
    }

    fn outputs(&self, state: &NominalState, outputs: &mut Outputs) {
        outputs.clear();
        self.system.outputs(state.data.get(), &state.variables, outputs);
    }

    fn is_linear(&self, state: &NominalState) -> bool {
        self.system.is_linear(state.data.get())
    }

    fn has_protection_levels(&self, state: &NominalState) -> bool {
        self.system.has_protection_levels(state.data.get())
    }

    fn on_covariance_reset(&self, state: &mut NominalState) {
        self.system.on_covariance_reset(state.data.get_mut(), &mut state.variables);
    }

    fn migrate(&self, previous: &NominalState) -> Option<NominalState> {
        let data = rmp_serde::from_slice(&previous.data.encode()).ok()?;
        let (mut variables, mut resets) = (Variables::of_schema(self.schema()), Vec::new());
        let mut editor = VariableEditor::new(&mut variables, &mut resets);
        let data = self.system.migrate(data, &previous.variables, &mut editor)?;
        Some(NominalState { variables, data: Opaque::new(data) })
    }

    fn observation_name(&self, row: &Row, column: usize, of_group: bool) -> Option<String> {
        self.system.observation_name(row, column, of_group)
    }

    fn output_names(&self) -> Vec<String> {
        self.system.output_names().unwrap_or_else(|| {
            let mut outputs = Outputs::default();
            self.outputs(&self.initialize(&Epoch::new(&[], 0.0)), &mut outputs);
            outputs.iter().flat_map(|(it, _)| [it.name.to_string(), it.sd_name.to_string()]).collect()
        })
    }

    fn unit(&self, name: &str) -> Option<&str> {
        self.system.unit(name)
    }

    fn with_stated_noise(&self, purpose: NoisePurpose) -> Option<Arc<dyn DynSystem>> {
        self.system.with_stated_noise(purpose).map(erase)
    }

    fn functions_of_observations(&self, state: &NominalState, adjusted: &[f64]) -> Vec<ObservationFunction> {
        self.system.functions_of_observations(&state.variables, adjusted)
    }

    fn is_consistent(&self, state: &NominalState) -> bool {
        self.system.is_consistent(state.data.get(), &state.variables)
    }

    fn decode_state(&self, bytes: &[u8]) -> Option<Opaque> {
        Opaque::decode::<S::State>(bytes)
    }

    fn control(&self) -> Option<&dyn DynControl> {
        self.has_preprocessor.then_some(self)
    }

    fn alignment(&self) -> Option<&dyn DynAlignment> {
        self.system.alignment().is_some().then_some(self)
    }
}

/// Initialises a system's state from the first epoch, and restructures it for that epoch. A prior that the
/// model sets by resetting a variable replaces the declared one.
pub(super) fn initial_state<S: System>(system: &S, epoch: &Epoch<'_>) -> (S::State, Variables) {
    let (mut variables, mut resets) = (Variables::of_schema(system.schema()), Vec::new());
    let mut editor = VariableEditor::new(&mut variables, &mut resets);
    let mut state = system.initialize(&mut editor, epoch);
    system.restructure(&mut state, &mut editor, epoch);
    variables.set_priors(&resets);
    (state, variables)
}

impl<S: System> DynControl for Erased<S> {
    fn new_preprocessor(&self) -> Opaque {
        self.system.preprocessor().map(Opaque::new).unwrap_or_default()
    }

    fn new_samples(&self) -> Opaque {
        Opaque::new(Samples::<S>::new())
    }

    fn clear_samples(&self, samples: &mut Opaque) {
        samples.get_mut::<Samples<S>>().clear();
    }

    fn sample_count(&self, samples: &Opaque) -> usize {
        samples.get::<Samples<S>>().len()
    }

    fn process(
        &self,
        preprocessor: &mut Opaque,
        rows: &Epoch<'_>,
        samples: &mut Opaque,
        notices: &mut InputNotices,
    ) -> StepKind {
        let (sample, kind) = preprocessor.get_mut::<S::Preprocessor>().process(&self.system, rows, notices);
        samples.get_mut::<Samples<S>>().push(sample);
        kind
    }

    fn finish_epoch(&self, preprocessor: &Opaque, samples: &mut Opaque) {
        if let Some(last) = samples.get_mut::<Samples<S>>().last_mut() {
            preprocessor.get::<S::Preprocessor>().finish_epoch(last);
        }
    }

    fn integrate(&self, state: &mut NominalState, samples: &Opaque, range: Range<usize>) {
        let data = state.data.get_mut();
        for sample in &samples.get::<Samples<S>>()[range] {
            S::Preprocessor::integrate(&self.system, data, &mut state.variables, sample);
        }
    }

    fn predict_outputs(&self, state: &NominalState, predicted: &mut PredictedOutputs<'_>) {
        S::Preprocessor::predict_outputs(&self.system, state.data.get(), &state.variables, predicted);
    }

    fn senses_motion(&self, preprocessor: &Opaque) -> bool {
        preprocessor.get::<S::Preprocessor>().senses_motion()
    }

    fn is_between_samples(&self, preprocessor: &Opaque) -> bool {
        preprocessor.get::<S::Preprocessor>().is_between_samples()
    }

    fn simulate(&self, state: &mut NominalState, step: &mut SimulationStep<'_>) -> bool {
        S::Preprocessor::simulate(&self.system, state.data.get_mut(), &mut state.variables, step)
    }

    fn decode_preprocessor(&self, bytes: &[u8]) -> Option<Opaque> {
        Opaque::decode::<S::Preprocessor>(bytes)
    }

    fn decode_samples(&self, bytes: &[u8]) -> Option<Opaque> {
        Opaque::decode::<Samples<S>>(bytes)
    }
}

impl<S: System> DynAlignment for Erased<S> {
    fn subject(&self) -> &str {
        self.typed_alignment().subject()
    }

    fn thresholds(&self, state: &NominalState) -> AlignmentThresholds {
        self.typed_alignment().thresholds(state.data.get())
    }

    fn hypotheses(
        &self,
        state: &NominalState,
        precision: &Precision<'_>,
        has_failed: bool,
    ) -> Vec<AlignmentHypothesis> {
        self.typed_alignment().hypotheses(state.data.get(), precision, has_failed)
    }

    fn adopt(&self, state: &mut NominalState, id: Option<u32>) {
        self.typed_alignment().adopt(state.data.get_mut(), &mut state.variables, id);
    }

    fn uncertainty(&self, state: &NominalState, precision: &Precision<'_>) -> Option<f64> {
        self.typed_alignment().uncertainty(state.data.get(), precision)
    }

    fn separation(&self, first: &NominalState, second: &NominalState) -> f64 {
        self.typed_alignment().separation(first.data.get(), second.data.get())
    }

    fn describe(&self, change: AlignmentChange) -> String {
        self.typed_alignment().describe(change)
    }
}
