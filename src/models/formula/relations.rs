//! A file's equations and constraints, and which model of adjustment each equation is.

use toml::Value;

use super::build::Builder;
use super::conditions::Condition;
use super::parse::parse;
use super::tables::ConstraintTable;
use super::tape::{Node, Tape};
use super::{Link, Observed};
use crate::base::error::quoted;
use crate::base::unit::{AngleUnit, radians};
use crate::model::{Constraint, is_usable_sd};
use crate::setup::file::explain;
use crate::setup::numbers::number_in;

/// An equation as a condition, and also as the formula of its only observed column if that stands alone.
pub(super) struct Equation {
    pub condition: Condition,
    explicit: Option<Tape>,
}

/// Gives columns their observation equations, and returns the conditions. A column that stands in a
/// condition, or is correlated with one that does, is adjusted together with those.
pub(super) fn sort_out(
    mut equations: Vec<Equation>,
    links: &[Link],
    observed: &mut [Observed],
) -> Vec<Condition> {
    let mut is_bound = vec![false; observed.len()];
    for equation in equations.iter().filter(|equation| equation.explicit.is_none()) {
        equation.condition.observed.iter().for_each(|&column| is_bound[column] = true);
    }
    while let Some(link) = links.iter().find(|link| is_bound[link.first] != is_bound[link.second]) {
        (is_bound[link.first], is_bound[link.second]) = (true, true);
    }
    for equation in equations.extract_if(.., |equation| !is_bound[equation.condition.observed[0]]) {
        observed[equation.condition.observed[0]].formula = equation.explicit;
    }
    equations.into_iter().map(|equation| equation.condition).collect()
}

/// The two sides of an equation.
fn sides(text: &str) -> Result<(&str, &str), String> {
    let (left, right) = text.split_once('=').ok_or("an equation needs \"=\"")?;
    Ok((left.trim(), right.trim()))
}

impl Builder<'_> {
    fn side(&mut self, text: &str) -> Result<Tape, String> {
        parse(text, &mut |name| match self.parameter_node(name).or_else(|| self.observed_node(name)) {
            Some(node) => Ok(node),
            None if name == "time" => Ok(Node::Time),
            None => Ok(Node::Column(self.exact_column(name), radians(self.exact_unit(name)))),
        })
    }

    pub(super) fn equation(&mut self, text: &str) -> Result<Equation, String> {
        let ((left, right), observed) = (sides(text)?, &self.tables.observed);
        let tapes = [self.side(left)?, self.side(right)?];
        let formula = tapes[0].minus(&tapes[1]);
        let wraps =
            [left, right].iter().any(|&side| observed.get(side).is_some_and(|table| table.unit.is_some()));
        let condition = Condition { observed: self.observed_in(&formula), formula, wraps };
        if condition.observed.is_empty() {
            return Err(
                "it has no name from [observed]; a relation among parameters belongs in `constraints`".into(),
            );
        }
        let mut others = tapes.into_iter().zip([right, left]);
        let explicit =
            others.find(|(tape, other)| observed.contains_key(*other) && self.observed_in(tape).is_empty());
        Ok(Equation { condition, explicit: explicit.map(|found| found.0) })
    }

    pub(super) fn constraint(&mut self, value: &Value) -> Result<Tape, String> {
        let ConstraintTable { formula: text, sd } = match value {
            Value::String(formula) => ConstraintTable { formula: formula.clone(), sd: None },
            table => table.clone().try_into().map_err(|error| explain(&error))?,
        };
        let about = |cause: String| format!("{}: {cause}", quoted(&text));
        let side = |side: &str| {
            parse(side, &mut |name| self.parameter_node(name).ok_or_else(|| self.no_parameter(name)))
        };
        let formula =
            sides(&text).and_then(|(left, right)| Ok(side(left)?.minus(&side(right)?))).map_err(about)?;
        let number = |sd: &Value| {
            number_in(sd, Some(AngleUnit::Rad))?
                .filter(|&sd| is_usable_sd(sd))
                .ok_or("sd must be a positive number")
        };
        let sd = sd.as_ref().map(number).transpose().map_err(|cause| about(cause.into()))?;
        let parameters = formula.parameters();
        if parameters.is_empty() {
            return Err(about("a constraint needs a parameter".into()));
        }
        self.layout.constraint(Constraint::new(text.trim(), sd, parameters));
        Ok(formula)
    }
}
