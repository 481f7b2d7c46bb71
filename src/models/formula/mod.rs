//! The model kind `formula`, whose equations the user writes in the model file.
//!
//! When the file is loaded, `tables` deserialises it, and `build` and `relations` turn it into a
//! [`FormulaSystem`]; `parse` compiles each formula to a `tape` for automatic differentiation. In every epoch,
//! `observe` evaluates the tapes to give the linearised equations of each row, and uses `conditions` for
//! equations that are implicit in the observations.

mod build;
mod conditions;
mod observe;
mod parse;
mod relations;
mod tables;
mod tape;

use crate::base::error::Error;
use crate::base::sparse::Gradient;
use crate::base::unit::{AngleRange, AngleUnit};
use crate::model::{Equations, Extension, Layout, Model, Motion, OfObservations, Report, Row};
use crate::setup::file::File;
use crate::setup::kind::Kind;
use conditions::ConditionEquation;
use tape::Tape;

/// Builds the model that a file with `kind = "formula"` describes.
pub(crate) fn read(file: &File) -> Result<Kind, Error> {
    let tables: tables::FormulaFile = file.parse()?;
    Ok(Kind {
        noise: tables.noise_settings(),
        units: tables.units(),
        ..Kind::of(build::build_system(file, &tables)?)
    })
}

/// A model that is defined by formulas.
///
/// The state holds each parameter in its own unit, followed by one entry for the range of the observed
/// angles: −1 if they are signed, +1 if they run from zero to a full turn, and 0 while that is unknown.
#[derive(Debug)]
struct FormulaSystem {
    layout: Layout,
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
    sd: NumberOrColumn,
    /// A factor on the standard deviation. Covariances are scaled too, so that correlations do not change.
    sd_scale: f64,
}

/// A setting that is either a constant in the model file or read from a column of each row.
#[derive(Debug, Clone, Copy)]
enum NumberOrColumn {
    Number(f64),
    Column(usize),
}

/// The covariance of the observed columns `first` and `second`.
#[derive(Debug)]
struct ColumnCovariance {
    first: usize,
    second: usize,
    value: NumberOrColumn,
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

impl NumberOrColumn {
    /// Returns the value that applies to `row`, or `None` if its cell is empty.
    fn in_row(self, row: &Row) -> Option<f64> {
        match self {
            Self::Number(value) => Some(value),
            Self::Column(column) => row.get(column),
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
    fn note_range(&self, rows: &[Row], state: &mut [f64]) {
        let angles = self
            .observed
            .iter()
            .enumerate()
            .filter_map(|(column, observed)| Some((column, observed.unit?.turn())));
        let values = angles
            .flat_map(|(column, turn)| rows.iter().filter_map(move |row| Some(row.get(column)? / turn)));
        // A value above half a turn is the stronger sign: small negative angles occur in either range.
        let hint = &mut state[self.layout.unknowns().len()];
        for turns in values {
            if turns > 0.51 && turns <= 1.0 {
                *hint = 1.0;
            } else if turns < 0.0 && *hint == 0.0 {
                *hint = -1.0;
            }
        }
    }
}

impl Model for FormulaSystem {
    fn layout(&self) -> &Layout {
        &self.layout
    }

    fn is_linear(&self) -> bool {
        // A wrapped residual is right only near the estimate.
        let conditions = self.conditions.iter().map(|condition| &condition.formula);
        let equations = self.observed.iter().flat_map(|observed| &observed.formula);
        equations.chain(conditions).chain(&self.constraints).all(Tape::is_linear)
            && self.observed.iter().all(|observed| observed.unit.is_none())
    }

    fn observe(&self, row: &Row, state: &[f64], equations: &mut Equations) {
        self.observe_row(row, state, equations);
    }

    fn extension(&self) -> Option<&dyn Extension> {
        Some(self)
    }

    fn start(&self, rows: &[Row]) -> Vec<f64> {
        let mut state = self.layout.start();
        state.push(0.0);
        self.note_range(rows, &mut state);
        state
    }

    fn advance(&self, state: &mut [f64], dt: f64, rows: &[Row], motion: &mut Motion) {
        self.layout.advance(state, dt, motion);
        self.note_range(rows, state);
    }

    fn report(&self, state: &[f64], report: &mut Report) {
        let of_the_data = match state[self.layout.unknowns().len()] {
            1.0 => AngleRange::Positive,
            -1.0 => AngleRange::Signed,
            _ => AngleRange::Unbounded,
        };
        for output in &self.outputs {
            let (value, gradient) = in_unit(output.formula.evaluate(state, None), output.radians_per_unit);
            let shown =
                output.wrap.map_or(value, |wrap| wrap.range.unwrap_or(of_the_data).wrap(value, wrap.period));
            report.push(&output.name, &output.name, shown, &gradient).period =
                output.wrap.map(|wrap| wrap.period);
        }
    }
}

impl Extension for FormulaSystem {
    fn misclosure(&self, constraint: usize, state: &[f64]) -> (f64, Gradient) {
        let (difference, gradient) = self.constraints[constraint].evaluate(state, None);
        (-difference, gradient)
    }

    fn is_explicit(&self) -> bool {
        self.conditions.is_empty() && self.constraints.is_empty()
    }

    fn is_conditioned(&self, column: usize) -> bool {
        self.observed.get(column).is_some_and(|observed| observed.formula.is_none())
    }

    fn derived(&self) -> usize {
        self.outputs.len() - self.layout.unknowns().len()
    }

    fn of_observations(&self, state: &[f64], adjusted: &[f64]) -> Vec<OfObservations> {
        let first = self.layout.unknowns().len();
        let mut variables = [&state[..first], adjusted].concat();
        variables.resize(variables.len().max(first + self.observed.len()), f64::NAN);
        let derive = |output: &OutputFormula| {
            let (value, gradient) =
                in_unit(output.formula.evaluate(&variables, None), output.radians_per_unit);
            let of_columns = gradient.iter().filter_map(|&(i, slope)| Some((i.checked_sub(first)?, slope)));
            let gradients =
                (gradient.iter().copied().filter(|term| term.0 < first).collect(), of_columns.collect());
            let wrapped = output.wrap.and_then(|wrap| Some(wrap.range?.wrap(value, wrap.period)));
            OfObservations { name: output.name.clone(), value: wrapped.unwrap_or(value), gradients }
        };
        self.observation_outputs.iter().map(derive).collect()
    }
}
