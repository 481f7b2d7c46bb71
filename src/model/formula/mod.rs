//! `kind = "formula"`: the user's own observation equations.

mod build;
mod parse;
mod tables;
mod tape;
mod unit;

use smallvec::SmallVec;

use super::file::File;
use super::kind::Kind;
use crate::equation::{Equations, Layout, Model, Motion, Report, Row, wrap_signed};
use crate::error::{Error, quoted};
use tape::{Gradient, Tape};
use unit::{Range, Unit, radians};

pub(super) fn read(file: &File) -> Result<Kind, Error> {
    let tables: tables::FormulaFile = file.parse()?;
    Ok(Kind { noise: tables.noise_settings(), ..Kind::of(build::formula(file, &tables)?) })
}

/// The state holds each parameter in its own unit. One more entry follows: the sign of the last
/// observed angle that showed the data's range, being negative (−1) or above half a turn (+1).
#[derive(Debug)]
struct Formula {
    layout: Layout,
    equations: Vec<Equation>,
    outputs: Vec<Output>,
}

/// observed = formula
#[derive(Debug)]
struct Equation {
    column: usize,
    unit: Option<Unit>,
    formula: Tape,
    sd: Stated,
    /// Multiplies the sd. Correlations stay as they are.
    scale: f64,
    links: Vec<Link>,
}

/// A number in the model file, or in a column.
#[derive(Debug, Clone, Copy)]
enum Stated {
    Number(f64),
    Column(usize),
}

/// A correlation or covariance with the observation of another equation.
#[derive(Debug)]
struct Link {
    other: usize,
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
    wrap: Option<(f64, Option<Range>)>,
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
        let angles =
            self.equations.iter().filter_map(|equation| Some((equation.column, equation.unit?.turn())));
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
        self.equations.iter().all(|equation| equation.formula.is_linear() && equation.unit.is_none())
    }

    fn observe(&self, row: &Row, state: &[f64], equations: &mut Equations) {
        let columns = self.layout.columns();
        // The index and stated sd of each equation's observation.
        let mut added = SmallVec::<[Option<(usize, f64)>; 8]>::from_elem(None, self.equations.len());
        for (equation, added) in self.equations.iter().zip(&mut added) {
            let Some(value) = row.get(equation.column) else { continue };
            if let Some(&empty) =
                columns[equation.column].needs.iter().find(|&&other| row.get(other).is_none())
            {
                equations.refuse(
                    equation.column,
                    format!("it needs {}, which is empty", quoted(columns[empty].name())),
                );
                continue;
            }
            let (computed, gradient) =
                in_unit(equation.formula.evaluate(state, Some(row)), radians(equation.unit));
            let residual =
                equation.unit.map_or(value - computed, |unit| wrap_signed(value - computed, unit.turn()));
            let sd = equation.sd.in_row(row).unwrap_or(f64::NAN);
            *added = Some((equations.observe(equation.column, residual, sd * equation.scale, &gradient), sd));
        }
        for (equation, &this) in self.equations.iter().zip(&added) {
            for link in &equation.links {
                if let (Some((i, sd_i)), Some((j, sd_j)), Some(value)) =
                    (this, added[link.other], link.value.in_row(row))
                {
                    let stated = if link.is_correlation { value * sd_i * sd_j } else { value };
                    equations.covariance(i, j, stated * equation.scale * self.equations[link.other].scale);
                }
            }
        }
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
            1.0 => Range::Positive,
            -1.0 => Range::Signed,
            _ => Range::Unbounded,
        };
        for output in &self.outputs {
            let (value, gradient) = in_unit(output.formula.evaluate(state, None), output.radians);
            let shown =
                output.wrap.map_or(value, |(turn, range)| range.unwrap_or(of_the_data).wrap(value, turn));
            report.push(&output.name, &output.name, shown, &gradient).period = output.wrap.map(|wrap| wrap.0);
        }
    }
}
