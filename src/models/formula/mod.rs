//! `kind = "formula"`: the user's own equations.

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
use conditions::Condition;
use tape::Tape;

pub(crate) fn read(file: &File) -> Result<Kind, Error> {
    let tables: tables::FormulaFile = file.parse()?;
    Ok(Kind {
        noise: tables.noise_settings(),
        units: tables.units(),
        ..Kind::of(build::formula(file, &tables)?)
    })
}

/// The state holds each parameter in its own unit. One more entry follows: the sign of the last
/// observed angle that showed the data's range, being negative (−1) or above half a turn (+1).
#[derive(Debug)]
struct Formula {
    layout: Layout,
    /// For each of the first columns.
    observed: Vec<Observed>,
    links: Vec<Link>,
    conditions: Vec<Condition>,
    /// The parameters that stand in some condition.
    in_conditions: Vec<usize>,
    /// One side less the other, for each of the layout's.
    constraints: Vec<Tape>,
    outputs: Vec<Output>,
    /// Derived quantities that have observed columns among their variables.
    of_observations: Vec<Output>,
}

/// An observed column.
#[derive(Debug)]
struct Observed {
    unit: Option<AngleUnit>,
    /// Its value, if it has an observation equation. Otherwise it stands in conditions.
    formula: Option<Tape>,
    sd: Stated,
    /// Multiplies the sd. Correlations stay as they are.
    scale: f64,
}

/// A number in the model file, or in a column.
#[derive(Debug, Clone, Copy)]
enum Stated {
    Number(f64),
    Column(usize),
}

/// A correlation or covariance of two observed columns.
#[derive(Debug)]
struct Link {
    first: usize,
    second: usize,
    value: Stated,
    is_correlation: bool,
}

/// A parameter or a derived quantity.
#[derive(Debug)]
struct Output {
    name: String,
    formula: Tape,
    /// Divides the formula's value, to give the unit.
    radians: f64,
    /// For an angle: a full turn, and the range unless it follows the data.
    wrap: Option<(f64, Option<AngleRange>)>,
}

impl Stated {
    fn in_row(self, row: &Row) -> Option<f64> {
        match self {
            Self::Number(value) => Some(value),
            Self::Column(column) => row.get(column),
        }
    }
}

fn in_unit((value, mut gradient): (f64, Gradient), radians: f64) -> (f64, Gradient) {
    gradient.iter_mut().for_each(|term| term.1 /= radians);
    (value / radians, gradient)
}

impl Formula {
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

impl Model for Formula {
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
            let (value, gradient) = in_unit(output.formula.evaluate(state, None), output.radians);
            let shown =
                output.wrap.map_or(value, |(turn, range)| range.unwrap_or(of_the_data).wrap(value, turn));
            report.push(&output.name, &output.name, shown, &gradient).period = output.wrap.map(|wrap| wrap.0);
        }
    }
}

impl Extension for Formula {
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
        let derive = |output: &Output| {
            let (value, gradient) = in_unit(output.formula.evaluate(&variables, None), output.radians);
            let of_columns = gradient.iter().filter_map(|&(i, slope)| Some((i.checked_sub(first)?, slope)));
            let gradients =
                (gradient.iter().copied().filter(|term| term.0 < first).collect(), of_columns.collect());
            let wrapped = output.wrap.and_then(|(turn, range)| Some(range?.wrap(value, turn)));
            OfObservations { name: output.name.clone(), value: wrapped.unwrap_or(value), gradients }
        };
        self.of_observations.iter().map(derive).collect()
    }
}
