//! Parses the `equations` and `constraints` of a model file, and classifies the equations.
//!
//! An equation with a single observed column alone on one side, such as `range = hypot(x, y)`, is an explicit
//! observation equation. Any other is a condition equation, which the `conditions` module linearises.

use toml::Value;

use super::build::FormulaBuilder;
use super::conditions::ConditionEquation;
use super::names::FormulaUse;
use super::tables::ConstraintTable;
use super::tape::{BinaryOp, Tape};
use super::{ColumnCovariance, ObservedColumn};
use crate::base::error::quoted;
use crate::base::unit::AngleUnit;
use crate::model::{Constraint, Variable, is_usable_sd};
use crate::models::file::explain;
use crate::models::file::numbers::number_in;

/// An entry of `equations`, before it is classified.
pub(super) struct ParsedEquation {
    /// The equation in implicit form, which every equation has.
    pub condition: ConditionEquation,
    /// The formula for the value of the equation's only observed column, if that column is alone on one side.
    explicit: Option<Tape>,
}

/// Stores each explicit equation in its column of `observed`, and returns the others as conditions.
///
/// An explicit equation is treated as a condition too if its column occurs in a condition, or is correlated
/// with a column that does, because those values must be adjusted together.
pub(super) fn classify_equations(
    equations: Vec<ParsedEquation>,
    covariances: &[ColumnCovariance],
    observed: &mut [ObservedColumn],
) -> Vec<ConditionEquation> {
    let mut is_implicit = vec![false; observed.len()];
    for equation in equations.iter().filter(|equation| equation.explicit.is_none()) {
        for &column in &equation.condition.observed {
            is_implicit[column] = true;
        }
    }
    while let Some(pair) = covariances.iter().find(|pair| is_implicit[pair.first] != is_implicit[pair.second])
    {
        is_implicit[pair.first] = true;
        is_implicit[pair.second] = true;
    }
    let mut conditions = Vec::new();
    for equation in equations {
        let column = equation.condition.observed[0];
        if is_implicit[column] {
            conditions.push(equation.condition);
        } else {
            observed[column].formula = equation.explicit;
        }
    }
    conditions
}

/// Splits an equation into its left and right side. An equals sign within parentheses belongs to a comparison.
fn split_sides(text: &str) -> Result<(&str, &str), String> {
    let mut depth = 0_isize;
    let is_separator = |character: char| {
        depth += isize::from(character == '(') - isize::from(character == ')');
        character == '=' && depth <= 0
    };
    // If a parenthesis is never closed, the first equals sign lets the parser say so.
    let (left, right) =
        text.split_once(is_separator).or(text.split_once('=')).ok_or("an equation needs \"=\"")?;
    Ok((left.trim(), right.trim()))
}

impl FormulaBuilder<'_> {
    /// Parses an entry of `equations`. The result has at least one observed column.
    pub(super) fn parse_equation(&mut self, text: &str) -> Result<ParsedEquation, String> {
        let (left_text, right_text) = split_sides(text)?;
        let left = self.compile(left_text, FormulaUse::Equation)?;
        let right = self.compile(right_text, FormulaUse::Equation)?;
        let formula = left.combined(BinaryOp::Subtract, &right);
        let observed = self.observed_columns_in(&formula);
        if observed.is_empty() {
            return Err(
                "it has no name from [observed]; a relation among parameters belongs in `constraints`".into(),
            );
        }

        let declared = &self.tables.observed;
        let is_angle = |side: &str| declared.get(side).is_some_and(|table| table.unit.is_some());
        let is_angular = is_angle(left_text) || is_angle(right_text);
        let explicit = if declared.contains_key(right_text) && self.observed_columns_in(&left).is_empty() {
            Some(left)
        } else if declared.contains_key(left_text) && self.observed_columns_in(&right).is_empty() {
            Some(right)
        } else {
            None
        };
        Ok(ParsedEquation { condition: ConditionEquation { formula, observed, is_angular }, explicit })
    }

    /// Parses and declares an entry of `constraints`. Returns its left side minus its right side.
    pub(super) fn add_constraint(&mut self, value: &Value) -> Result<Tape, String> {
        let table = match value {
            Value::String(formula) => ConstraintTable { formula: formula.clone(), sd: None },
            table => table.clone().try_into().map_err(|error| explain(&error))?,
        };
        self.declare_constraint(&table).map_err(|cause| format!("{}: {cause}", quoted(&table.formula)))
    }

    fn declare_constraint(&mut self, table: &ConstraintTable) -> Result<Tape, String> {
        let (left, right) = split_sides(&table.formula)?;
        let left = self.compile(left, FormulaUse::Constraint)?;
        let formula = left.combined(BinaryOp::Subtract, &self.compile(right, FormulaUse::Constraint)?);
        let sd = match &table.sd {
            Some(sd) => {
                let sd = number_in(sd, Some(AngleUnit::Rad))?.filter(|&sd| is_usable_sd(sd));
                Some(sd.ok_or("sd must be a positive number")?)
            }
            None => None,
        };
        let parameters = formula.variables();
        if parameters.is_empty() {
            return Err("a constraint needs a parameter".into());
        }
        let variables = parameters.into_iter().map(Variable::at);
        self.schema.add_constraint(Constraint::new(table.formula.trim(), sd, variables));
        Ok(formula)
    }
}
