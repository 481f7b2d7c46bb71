//! Decides what each name in a formula stands for, and evaluates the `[constants]` of a model file.

use toml::Value;

use super::build::FormulaBuilder;
use super::parse::{parse, words};
use super::tape::{BinaryOp, KnownValues, Tape, TapeNode};
use crate::base::duration::{parse_duration, split_duration};
use crate::base::error::{quoted, suggest_nearest};
use crate::base::unit::{AngleUnit, radians_per_unit};

/// The place of a formula in a model file. It decides which names the formula may use.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum FormulaUse {
    /// An entry of `[constants]`, which may use earlier constants.
    Constant,
    /// A constraint, which may also use parameters.
    Constraint,
    /// A `derivative` or a `next` formula, which may also use inputs and the time.
    Motion,
    /// An entry of `[derived]`, which may use constants, parameters, inputs and observed columns.
    Derived,
    /// An equation, which may use all names. One that is not declared is a column of known values.
    Equation,
    /// The `sd` of an observed column, which may use all names except those of parameters.
    Sd { is_angle: bool },
}

/// An entry of `[constants]`.
#[derive(Debug, Clone, Copy)]
pub(super) struct Constant {
    /// The value, in radians or seconds if the file gives it with a unit.
    pub value: f64,
    /// Whether the value was given with an angle unit, or is computed from such a value.
    has_angle_unit: bool,
}

impl FormulaBuilder<'_> {
    /// Compiles a formula. An error is a message to which the caller adds the place in the file.
    pub(super) fn compile(&mut self, text: &str, usage: FormulaUse) -> Result<Tape, String> {
        parse(text, &mut |name, tape| self.resolve(name, usage, tape))
    }

    /// Appends the nodes for `name` to `tape`, and returns the index of the node that holds its value.
    fn resolve(&mut self, name: &str, usage: FormulaUse, tape: &mut Tape) -> Result<usize, String> {
        use FormulaUse::{Derived, Equation, Motion, Sd};

        let tables = self.tables;
        let node = if let Some(constant) = self.constants.get(name) {
            if constant.has_angle_unit && usage == (Sd { is_angle: true }) {
                return Err(format!(
                    "the constant {} is in radians, but this formula gives the unit of its column; write the constant as a bare number in that unit",
                    quoted(name)
                ));
            }
            TapeNode::Constant(constant.value)
        } else if usage == FormulaUse::Constant {
            let hint = suggest_nearest(name, self.constants.keys().map(String::as_str));
            return Err(format!("{} is not a constant that is defined above this one{hint}", quoted(name)));
        } else if let Some(variable) = self.schema.find(name) {
            if matches!(usage, Sd { .. }) {
                return Err(format!(
                    "an sd cannot depend on the parameter {}; use the observed value instead",
                    quoted(name)
                ));
            }
            TapeNode::Variable { index: variable.index(), to_radians: self.to_radians[variable.index()] }
        } else if let Some((position, _, table)) =
            tables.inputs.get_full(name).filter(|_| usage != FormulaUse::Constraint)
        {
            self.used_inputs.insert(position);
            let (input, to_radians) = (&self.inputs[position], radians_per_unit(table.unit));
            let held = tape.push(TapeNode::Input { position, column: input.column, to_radians });
            let Some((index, _)) = input.error.filter(|_| !matches!(usage, Sd { .. })) else {
                return Ok(held);
            };
            let error = tape.push(TapeNode::Variable { index, to_radians });
            TapeNode::Binary(BinaryOp::Add, held, error)
        } else {
            match (usage, tables.observed.get_full(name)) {
                (Equation | Motion | Sd { .. }, _) if name == "time" => TapeNode::Time,
                // On a tape, the observed columns are variables whose indices follow those of the parameters.
                (Equation | Derived, Some((column, _, table))) => TapeNode::Variable {
                    index: self.schema.variable_count() + column,
                    to_radians: radians_per_unit(table.unit),
                },
                (Sd { .. }, Some((column, _, table))) => {
                    TapeNode::Cell { column, to_radians: radians_per_unit(table.unit) }
                }
                (Equation | Sd { .. }, None) => TapeNode::Cell {
                    column: self.known_column(name)?,
                    to_radians: radians_per_unit(self.known_unit(name)),
                },
                (_, observed) => return Err(self.unknown_name(name, usage, observed.is_some())),
            }
        };
        Ok(tape.push(node))
    }

    /// Returns the error message for a `name` that a formula with this `usage` cannot use.
    fn unknown_name(&self, name: &str, usage: FormulaUse, is_observed: bool) -> String {
        let parameters = self.schema.keys().take(self.to_radians.len());
        let inputs = self.tables.inputs.keys().map(|name| name.get_ref().as_str());
        let inputs = inputs.filter(|_| usage != FormulaUse::Constraint);
        let hint =
            suggest_nearest(name, parameters.chain(inputs).chain(self.constants.keys().map(String::as_str)));
        let name = quoted(name);
        match usage {
            FormulaUse::Motion if is_observed => {
                format!(
                    "{name} is observed; to let its values drive the motion, move it to [inputs] with its sd"
                )
            }
            FormulaUse::Motion => format!(
                "{name} is not a parameter, a constant or an input (a column that drives the motion belongs in [inputs]){hint}"
            ),
            _ if name == quoted("time") => {
                "`time` can be used only in an equation, an equation of motion or an sd".into()
            }
            _ => format!("{name} is no parameter{hint}"),
        }
    }

    /// Evaluates an entry of `[constants]`: a number, a duration or an angle with its unit, or a formula.
    pub(super) fn evaluate_constant(&mut self, value: &Value) -> Result<Constant, String> {
        let mut has_angle_unit = false;
        let value = match value {
            Value::Float(number) => *number,
            Value::Integer(number) => *number as f64,
            Value::String(text) => {
                match split_duration(text) {
                    (number, unit) if !unit.is_empty() && number.parse::<f64>().is_ok() => {
                        let angle = AngleUnit::named(unit).zip(number.parse::<f64>().ok());
                        has_angle_unit = angle.is_some();
                        let radians = angle.map(|(unit, number)| number * unit.radians());
                        radians.or(parse_duration(text).ok()).ok_or_else(|| {
                        format!("{} is not a unit of time or of angle; write any other constant as a bare number", quoted(unit))
                    })?
                    }
                    _ => {
                        has_angle_unit = words(text)
                            .filter_map(|word| self.constants.get(word))
                            .any(|it| it.has_angle_unit);
                        self.compile(text, FormulaUse::Constant)?.value(&[], KnownValues::NONE)
                    }
                }
            }
            _ => {
                return Err(
                    "a constant is a number, or a text such as \"3h\", \"30 deg\" or \"2 * pi\"".into()
                );
            }
        };
        if value.is_finite() {
            Ok(Constant { value, has_angle_unit })
        } else {
            Err("its value is not finite".into())
        }
    }
}
