//! The model kind `formula`, whose equations the user writes in the model file.
//!
//! When the file is loaded, `tables` deserialises it, and `build` turns it into a [`FormulaSystem`] with the help of
//! `relations` and `observed`. `parse` compiles each formula to a `tape` for automatic differentiation, and `names`
//! says what its names stand for.
//!
//! In every epoch, `motion` moves the parameters under the values that `inputs` holds. `observe` then evaluates the
//! tapes to give the linearised equations of each row, and uses `conditions` for equations that are implicit in the
//! observations.

mod build;
mod conditions;
mod inputs;
mod motion;
mod names;
mod observe;
mod observed;
mod operators;
mod parse;
mod relations;
mod screening;
mod tables;
mod tape;
#[cfg(test)]
mod tests;

use serde::{Deserialize, Serialize};

use crate::base::error::Error;
use crate::base::sparse::Gradient;
use crate::base::unit::{AngleRange, AngleUnit};
use crate::model::{
    ConstraintId, Epoch, Equations, Motion, ObservationFunction, Outputs, Row, Schema, Screening, System,
    Term, VariableEditor, Variables,
};
use crate::models::file::{ModelFile, NoiseSetting};
use crate::models::has_declared_variables;
use conditions::ConditionEquation;
use inputs::{HeldValues, Input, InputMonitor};
use motion::EquationsOfMotion;
use tape::{KnownValues, Tape};

/// An example model file with comments, for a user to start from.
pub(crate) const TEMPLATE: &str = include_str!("template.toml");

/// An observed angle above this many turns shows that the data run from zero to a full turn. The margin over
/// half a turn, a judgement, allows for noise on a signed angle that is close to its limit.
const MAX_SIGNED_ANGLE_TURNS: f64 = 0.51;

/// Builds the model that a file with `kind = "formula"` describes, and lists the settings that can be tuned.
pub(crate) fn read(file: &ModelFile) -> Result<(FormulaSystem, Vec<NoiseSetting>), Error> {
    let tables: tables::FormulaFile = file.parse()?;
    Ok((build::build_system(file, &tables)?, tables.noise_settings()))
}

/// What a formula model carries from epoch to epoch beside its variables.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct FormulaState {
    /// The convention of the observed angles. Estimated angles are reported in the same one.
    angle_convention: AngleConvention,
    #[serde(default, skip_serializing_if = "HeldValues::is_empty")]
    inputs: HeldValues,
    /// The seconds from the sample time at which the parameters with a `next` formula are, to the latest time stamp.
    #[serde(default)]
    sample_lag: f64,
}

impl FormulaState {
    /// Creates the state of a model that has neither inputs nor `next` formulas.
    pub(crate) fn with_angle_convention(angle_convention: AngleConvention) -> Self {
        Self { angle_convention, ..Self::default() }
    }
}

impl Clone for FormulaState {
    fn clone(&self) -> Self {
        Self { inputs: self.inputs.clone(), ..*self }
    }

    /// Reuses the allocation of the inputs.
    fn clone_from(&mut self, other: &Self) {
        (self.angle_convention, self.sample_lag) = (other.angle_convention, other.sample_lag);
        self.inputs.clone_from(&other.inputs);
    }
}

/// The range in which the input gives its angles, as far as the values so far show it.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum AngleConvention {
    /// All angles so far fit both ranges.
    #[default]
    Unknown,
    /// Angles run from minus to plus half a turn.
    Signed,
    /// Angles run from zero to a full turn.
    Positive,
}

/// A model that is defined by formulas. Each variable holds its parameter in the parameter's own unit.
#[derive(Debug)]
pub(crate) struct FormulaSystem {
    schema: Schema,
    /// The number of parameters and their rates. The variables for the errors of inputs follow them.
    parameter_count: usize,
    motion: EquationsOfMotion,
    inputs: Vec<Input>,
    /// The observed columns, which are the first columns of a row.
    observed: Vec<ObservedColumn>,
    covariances: Vec<ColumnCovariance>,
    /// The equations that are implicit in the observations.
    conditions: Vec<ConditionEquation>,
    /// The parameters that occur in any condition, in ascending order.
    condition_parameters: Vec<usize>,
    /// The left side minus the right side of each constraint, in the order of their declaration.
    constraints: Vec<Tape>,
    /// The parameters, followed by the derived quantities that depend on parameters alone.
    outputs: Vec<OutputFormula>,
    /// The derived quantities that also depend on adjusted observations. Only a batch adjustment reports them.
    observation_outputs: Vec<OutputFormula>,
}

/// An input column that holds measurements.
#[derive(Debug)]
struct ObservedColumn {
    /// The unit, if the measurement is an angle.
    unit: Option<AngleUnit>,
    /// The formula that predicts the value, or `None` if the column occurs in conditions instead.
    formula: Option<Tape>,
    /// The standard deviation, in the unit of the column.
    sd: RowValue,
    /// A factor on the standard deviation. Covariances are scaled too, so that correlations do not change.
    sd_scale: f64,
    /// The column of labels that names the sensor of each value.
    labels: Option<usize>,
    /// The positions of the inputs without which a value cannot be used.
    inputs: Vec<usize>,
}

/// A setting that may differ from row to row.
#[derive(Debug)]
enum RowValue {
    Number(f64),
    Column(usize),
    Formula(Tape),
}

/// The covariance of the observed columns `first` and `second`.
#[derive(Debug)]
struct ColumnCovariance {
    first: usize,
    second: usize,
    value: RowValue,
    /// Whether `value` is a correlation coefficient rather than a covariance.
    is_correlation: bool,
}

/// A reported quantity: a parameter or a derived quantity.
#[derive(Debug)]
struct OutputFormula {
    name: String,
    formula: Tape,
    /// The formula's value is divided by this to give the reported unit.
    radians_per_unit: f64,
    /// How the value is wrapped, if it is an angle.
    wrap: Option<AngleWrap>,
}

/// How an angle is wrapped for output.
#[derive(Debug, Clone, Copy)]
struct AngleWrap {
    /// A full turn, in the unit of the angle.
    period: f64,
    /// The range of the output, or `None` to use the range of the observed angles.
    range: Option<AngleRange>,
}

impl RowValue {
    /// Returns the value that applies to a row, or `None` if its cell is empty.
    #[inline]
    fn value(&self, known: KnownValues<'_>) -> Option<f64> {
        match self {
            Self::Number(value) => Some(*value),
            Self::Column(column) => known.cell(*column),
            Self::Formula(formula) => Some(formula.value(&[], known)),
        }
    }
}

/// Converts the value and gradient of a formula from radians to another unit.
fn in_unit((value, mut gradient): (f64, Gradient), radians_per_unit: f64) -> (f64, Gradient) {
    for (_, derivative) in &mut gradient {
        *derivative /= radians_per_unit;
    }
    (value / radians_per_unit, gradient)
}

impl FormulaSystem {
    /// Returns the state after the first `rows` of a stream, or of a restart. Inputs keep their values in `held`.
    fn state_after_start(&self, held: &HeldValues, rows: &[Row]) -> FormulaState {
        let mut state = FormulaState { inputs: self.starting_inputs(held), ..FormulaState::default() };
        self.hold_inputs(&mut state.inputs.values, rows);
        self.detect_angle_convention(&mut state, rows);
        state
    }

    /// Updates the angle convention from the observed angles in `rows`.
    fn detect_angle_convention(&self, state: &mut FormulaState, rows: &[Row]) {
        for (column, observed) in self.observed.iter().enumerate() {
            let Some(unit) = observed.unit else { continue };
            for turns in rows.iter().filter_map(|row| Some(row.get(column)? / unit.turn())) {
                // A large angle is the stronger evidence, because small negative angles occur in both conventions.
                if turns > MAX_SIGNED_ANGLE_TURNS && turns <= 1.0 {
                    state.angle_convention = AngleConvention::Positive;
                } else if turns < 0.0 && state.angle_convention == AngleConvention::Unknown {
                    state.angle_convention = AngleConvention::Signed;
                }
            }
        }
    }
}

impl System for FormulaSystem {
    type State = FormulaState;
    type Preprocessor = InputMonitor;

    fn schema(&self) -> &Schema {
        &self.schema
    }

    fn screen(
        &self,
        previous: Option<(&FormulaState, &Variables)>,
        epoch: &Epoch<'_>,
        screening: &mut Screening,
    ) {
        self.screen_rows(previous.map(|(state, _)| state), epoch.rows(), screening);
    }

    fn initialize(&self, _: &mut VariableEditor<'_>, epoch: &Epoch<'_>) -> FormulaState {
        self.state_after_start(&HeldValues::default(), epoch.rows())
    }

    fn restart(&self, state: &mut FormulaState, variables: &mut VariableEditor<'_>, epoch: &Epoch<'_>) {
        variables.replace_with(&self.schema);
        *state = self.state_after_start(&state.inputs, epoch.rows());
    }

    fn migrate(
        &self,
        state: FormulaState,
        _: &Variables,
        _: &mut VariableEditor<'_>,
    ) -> Option<FormulaState> {
        Some(FormulaState { inputs: self.starting_inputs(&state.inputs), ..state })
    }

    fn is_consistent(&self, state: &FormulaState, variables: &Variables) -> bool {
        state.inputs.values.len() == self.inputs.len() && has_declared_variables(&self.schema, variables)
    }

    fn preprocessor(&self) -> Option<InputMonitor> {
        (!self.inputs.is_empty()).then(InputMonitor::default)
    }

    fn propagate(
        &self,
        state: &mut FormulaState,
        variables: &mut Variables,
        epoch: &Epoch<'_>,
        motion: &mut Motion,
    ) {
        // The inputs of this epoch take effect after the step that leads to it.
        let time = epoch.time().map_or(f64::NAN, |time| time.seconds() - epoch.dt());
        let known = KnownValues { row: None, inputs: &state.inputs.values, time };
        self.motion.advance(variables.values_mut(), known, epoch.dt(), &mut state.sample_lag, motion);
        self.hold_inputs(&mut state.inputs.values, epoch.rows());
        self.renew_input_errors(variables, epoch.rows(), motion);
        self.detect_angle_convention(state, epoch.rows());
    }

    fn linearize(
        &self,
        state: &FormulaState,
        variables: &Variables,
        epoch: &Epoch<'_>,
        equations: &mut Equations,
    ) {
        equations.for_each_row(epoch, |row, equations| {
            self.observe_row(KnownValues::of_row(row, &state.inputs.values), variables.values(), equations);
        });
    }

    fn linearize_constraint(
        &self,
        _: &FormulaState,
        variables: &Variables,
        constraint: ConstraintId,
        gradient: &mut Vec<Term>,
    ) -> f64 {
        let Some(formula) = self.constraints.get(constraint.index()) else { return f64::NAN };
        let (difference, derivatives) = formula.evaluate(variables.values(), KnownValues::NONE);
        gradient.extend(derivatives);
        -difference
    }

    fn is_linear(&self, _: &FormulaState) -> bool {
        let conditions = self.conditions.iter().map(|condition| &condition.formula);
        let equations = self.observed.iter().flat_map(|observed| &observed.formula);
        // The residual of an angle is wrapped, and so is linear only near the estimate.
        equations.chain(conditions).chain(&self.constraints).all(Tape::is_linear)
            && self.observed.iter().all(|observed| observed.unit.is_none())
            && self.motion.is_linear()
    }

    fn outputs(&self, state: &FormulaState, variables: &Variables, outputs: &mut Outputs) {
        let observed_range = match state.angle_convention {
            AngleConvention::Unknown => AngleRange::Unbounded,
            AngleConvention::Signed => AngleRange::Signed,
            AngleConvention::Positive => AngleRange::Positive,
        };
        let known = KnownValues { inputs: &state.inputs.values, ..KnownValues::NONE };
        for (index, output) in self.outputs.iter().enumerate() {
            let (value, gradient) =
                in_unit(output.formula.evaluate(variables.values(), known), output.radians_per_unit);
            let quantity = match output.wrap {
                Some(AngleWrap { period, range }) => {
                    let wrapped = range.unwrap_or(observed_range).wrap(value, period);
                    outputs.add(&output.name, wrapped, &gradient).period(period)
                }
                None => outputs.add(&output.name, value, &gradient),
            };
            if index >= self.parameter_count {
                quantity.derived();
            }
        }
    }

    fn functions_of_observations(&self, variables: &Variables, adjusted: &[f64]) -> Vec<ObservationFunction> {
        let first_observed = self.schema.variable_count();
        let mut values = [&variables.values()[..first_observed], adjusted].concat();
        values.resize(values.len().max(first_observed + self.observed.len()), f64::NAN);
        let evaluate = |output: &OutputFormula| {
            let (value, gradient) =
                in_unit(output.formula.evaluate(&values, KnownValues::NONE), output.radians_per_unit);
            let value = match output.wrap {
                Some(AngleWrap { period, range: Some(range) }) => range.wrap(value, period),
                _ => value,
            };
            let by_variables = gradient.iter().copied().filter(|term| term.0 < first_observed).collect();
            let by_columns = (gradient.iter())
                .filter_map(|&(index, derivative)| Some((index.checked_sub(first_observed)?, derivative)))
                .collect();
            ObservationFunction { name: output.name.clone(), value, by_variables, by_columns }
        };
        self.observation_outputs.iter().map(evaluate).collect()
    }
}
