//! Builds a [`FormulaSystem`] from the tables of a model file: checks the names, compiles the formulas, and
//! declares the parameters and columns.
//!
//! The columns are numbered in this order: the observed columns as the file lists them, then the known
//! inputs in the order of their first use.

use toml::{Spanned, Value};

use super::parse::{is_name, parse};
use super::relations::{ParsedEquation, classify_equations};
use super::tables::{DerivedTable, FormulaFile, ObservedTable};
use super::tape::{Tape, TapeNode};
use super::{AngleWrap, ColumnCovariance, FormulaSystem, NumberOrColumn, ObservedColumn, OutputFormula};
use crate::base::error::{Error, quoted, suggest_nearest};
use crate::base::unit::{AngleRange, AngleUnit, radians_per_unit};
use crate::model::{Column, MAX_COLUMNS, Schema, is_usable_sd};
use crate::models::file::numbers::number_in;
use crate::models::file::{ModelFile, explain};

/// Names that a model may not declare, because they have a meaning in formulas, the input or the state table.
const RESERVED_NAMES: [&str; 7] = ["pi", "time", "stream", "status", "statistic", "dof", "critical"];

/// The parts of a model that have been built so far. Its methods return errors as messages, to which
/// [`build_system`] adds the place in the file.
pub(super) struct FormulaBuilder<'a> {
    pub tables: &'a FormulaFile,
    pub schema: Schema,
    /// For each parameter and rate, the factor from its unit to radians, or 1 if it is not an angle.
    to_radians: Vec<f64>,
    outputs: Vec<OutputFormula>,
    observation_outputs: Vec<OutputFormula>,
    covariances: Vec<ColumnCovariance>,
    /// The names of the known inputs that have been used so far.
    inputs: Vec<String>,
}

/// Builds the model that `tables` describe. `file` is the source of the tables, and locates errors.
pub(super) fn build_system(file: &ModelFile, tables: &FormulaFile) -> Result<FormulaSystem, Error> {
    let error_at = |name: &Spanned<String>, cause: String| {
        file.error(name.span(), format!("{}: {cause}", quoted(name.get_ref())))
    };
    check_sizes(file, tables)?;
    let mut builder = FormulaBuilder::new(tables);
    for name in tables.parameters.keys() {
        builder.add_parameter(name).map_err(|cause| error_at(name, cause))?;
    }
    for name in tables.observed.keys().chain(tables.exact.keys()) {
        builder.check_new_name(name.get_ref()).map_err(|cause| error_at(name, cause))?;
    }

    let mut equations: Vec<ParsedEquation> = Vec::new();
    for text in tables.equations.get_ref() {
        let equation = builder.parse_equation(text.get_ref()).map_err(|cause| error_at(text, cause))?;
        let columns = &equation.condition.observed;
        if columns.len() == 1 && equations.iter().any(|other| other.condition.observed == *columns) {
            return Err(error_at(text, "its observed column already has an equation".into()));
        }
        equations.push(equation);
    }
    let mut observed = Vec::new();
    let mut declarations = Vec::new();
    for (column, (name, table)) in tables.observed.iter().enumerate() {
        let added = builder.read_observed(column, name.get_ref(), table, &equations);
        let (observed_column, declaration) = added.map_err(|cause| error_at(name, cause))?;
        observed.push(observed_column);
        declarations.push(declaration);
    }
    let conditions = classify_equations(equations, &builder.covariances, &mut observed);
    for (observed, column) in observed.iter().zip(declarations) {
        builder.schema.add_column(if observed.formula.is_some() { column } else { column.in_conditions() });
    }

    let mut constraints = Vec::new();
    for value in &tables.constraints {
        let added = builder.add_constraint(value.get_ref());
        constraints.push(added.map_err(|cause| file.error(value.span(), cause))?);
    }
    for (name, value) in &tables.derived {
        builder.add_derived(name.get_ref(), value).map_err(|cause| error_at(name, cause))?;
    }
    for name in &builder.inputs {
        builder.schema.add_column(with_unit(Column::exact(name), builder.input_unit(name)));
    }
    if !constraints.is_empty() {
        builder.schema.add_column(Column::for_constraints());
    }
    for (name, unit) in tables.units() {
        builder.schema.set_unit(&name, &unit);
    }

    let FormulaBuilder { schema, outputs, observation_outputs, covariances, .. } = builder;
    let condition_parameters = (0..schema.variable_count())
        .filter(|i| conditions.iter().any(|condition| condition.formula.variables().contains(i)))
        .collect();
    Ok(FormulaSystem {
        schema,
        observed,
        covariances,
        conditions,
        condition_parameters,
        constraints,
        outputs,
        observation_outputs,
    })
}

/// Refuses a file that has no equation, or has lists so long that building the model would be slow.
fn check_sizes(file: &ModelFile, tables: &FormulaFile) -> Result<(), Error> {
    if tables.equations.get_ref().is_empty() {
        return Err(file.error(tables.equations.span(), "a model needs at least one equation"));
    }
    let lengths = [
        tables.equations.get_ref().len(),
        tables.observed.len(),
        tables.exact.len(),
        tables.constraints.len(),
        tables.derived.len(),
    ];
    if lengths.into_iter().any(|length| length > MAX_COLUMNS) {
        let cause = format!(
            "a model can have at most {MAX_COLUMNS} each of equations, columns, constraints and derived values"
        );
        return Err(file.error(0..0, cause));
    }
    Ok(())
}

/// Marks `column` as an angle if it has a `unit`.
fn with_unit(column: Column, unit: Option<AngleUnit>) -> Column {
    match unit {
        Some(AngleUnit::Deg) => column.degrees(),
        Some(unit) => column.unit(unit.name()),
        None => column,
    }
}

impl<'a> FormulaBuilder<'a> {
    fn new(tables: &'a FormulaFile) -> Self {
        Self {
            tables,
            schema: Schema::new(),
            to_radians: Vec::new(),
            outputs: Vec::new(),
            observation_outputs: Vec::new(),
            covariances: Vec::new(),
            inputs: Vec::new(),
        }
    }

    /// Checks that `name` is an identifier, is not reserved, and is not the name of an output.
    fn check_new_name(&self, name: &str) -> Result<(), String> {
        if !is_name(name) {
            Err("a name has letters, digits and \"_\", and does not begin with a digit".into())
        } else if RESERVED_NAMES.contains(&name) {
            Err("this name is reserved".into())
        } else if self.outputs.iter().any(|output| output.name == name) {
            Err("a parameter already has this name".into())
        } else {
            Ok(())
        }
    }

    /// Declares an entry of `[parameters]`, and adds an output for the parameter and for each of its rates.
    fn add_parameter(&mut self, name: &Spanned<String>) -> Result<(), String> {
        let table = &self.tables.parameters[name];
        let first = self.schema.add_variable(table.parameter(name.get_ref())?).index();
        let keys = Vec::from_iter(self.schema.keys().skip(first).map(String::from));
        for (index, name) in (first..).zip(keys) {
            self.check_new_name(&name)?;
            // The output is in the parameter's own unit, so neither side converts to radians.
            let mut formula = Tape::default();
            formula.push(TapeNode::Variable { index, to_radians: 1.0 });
            let wrap = if index == first { table.angle_wrap() } else { None };
            self.outputs.push(OutputFormula { name, formula, radians_per_unit: 1.0, wrap });
            self.to_radians.push(radians_per_unit(table.unit));
        }
        self.schema.validate()
    }

    /// Returns the tape node for the parameter or rate called `name`, if there is one.
    pub(super) fn parameter_node(&self, name: &str) -> Option<TapeNode> {
        let index = self.schema.find(name)?.index();
        Some(TapeNode::Variable { index, to_radians: self.to_radians[index] })
    }

    /// Returns the tape node for the observed column called `name`, if there is one. On a tape, the observed
    /// columns are variables whose indices follow those of the parameters.
    pub(super) fn observed_node(&self, name: &str) -> Option<TapeNode> {
        let (column, _, table) = self.tables.observed.get_full(name)?;
        Some(TapeNode::Variable {
            index: self.schema.variable_count() + column,
            to_radians: radians_per_unit(table.unit),
        })
    }

    /// Returns the observed columns that occur in `formula`, in ascending order.
    pub(super) fn observed_columns_in(&self, formula: &Tape) -> Vec<usize> {
        formula.variables().into_iter().filter_map(|i| i.checked_sub(self.schema.variable_count())).collect()
    }

    /// Returns the angle unit of the known input called `name`, if `[exact]` gives one.
    pub(super) fn input_unit(&self, name: &str) -> Option<AngleUnit> {
        self.tables.exact.get(name).map(|table| table.unit)
    }

    /// Returns the column index of the known input called `name`, and registers the input on its first use.
    pub(super) fn input_column(&mut self, name: &str) -> usize {
        let position = self.inputs.iter().position(|known| known == name).unwrap_or_else(|| {
            self.inputs.push(name.into());
            self.inputs.len() - 1
        });
        self.tables.observed.len() + position
    }

    /// Returns the error message for a `name` that should be a parameter and is not.
    pub(super) fn unknown_parameter(&self, name: &str) -> String {
        format!("{} is no parameter{}", quoted(name), suggest_nearest(name, self.schema.keys()))
    }

    /// Reads a setting that is either a number, which is converted to `unit`, or the name of a known input.
    fn number_or_column(&mut self, value: &Value, unit: Option<AngleUnit>) -> Result<NumberOrColumn, String> {
        if let Some(number) = number_in(value, unit)? {
            return Ok(NumberOrColumn::Number(number));
        }
        let name = value.as_str().unwrap_or_default().trim();
        if name.is_empty() || self.tables.observed.contains_key(name) {
            return Err(format!("{} is no column of exact numbers", quoted(name)));
        }
        Ok(NumberOrColumn::Column(self.input_column(name)))
    }

    /// Reads the entry of `[observed]` that has the column number `index`, and returns it with its declaration
    /// for the schema. The column gets its formula later, when the equations are classified.
    fn read_observed(
        &mut self,
        index: usize,
        name: &str,
        table: &ObservedTable,
        equations: &[ParsedEquation],
    ) -> Result<(ObservedColumn, Column), String> {
        let conditions = equations.iter().map(|equation| &equation.condition);
        let own_equations =
            Vec::from_iter(conditions.filter(|condition| condition.observed.contains(&index)));
        if own_equations.is_empty() {
            return Err("it is observed, but stands in no equation".into());
        }
        let mut column = with_unit(Column::observed(name), table.unit);
        column = column.with_bias_in_table();
        for input in own_equations.iter().flat_map(|condition| condition.formula.input_columns()) {
            column = column.needs(input);
        }
        if let Some(group) = &table.group {
            column = column.group(group);
        }
        let sd = self.number_or_column(&table.sd, table.unit)?;
        match sd {
            NumberOrColumn::Column(sd) => column = column.needs(sd),
            NumberOrColumn::Number(sd) if !is_usable_sd(sd) => {
                return Err("sd must be a positive number".into());
            }
            NumberOrColumn::Number(_) => {}
        }
        let sd_scale = table.scale.unwrap_or(1.0);
        if !is_usable_sd(sd_scale) {
            return Err("scale must be a positive number".into());
        }
        self.add_covariances(index, name, table)?;
        Ok((ObservedColumn { unit: table.unit, formula: None, sd, sd_scale }, column))
    }

    /// Registers the correlations and covariances in the entry of the observed column `index`.
    fn add_covariances(&mut self, index: usize, name: &str, table: &ObservedTable) -> Result<(), String> {
        for (is_correlation, entries) in [(true, &table.correlation), (false, &table.covariance)] {
            for (other_name, value) in entries {
                let found = self.tables.observed.get_full(other_name).filter(|found| found.0 != index);
                let Some((other, _, other_table)) = found else {
                    return Err(format!("{} is not another observed column", quoted(other_name.get_ref())));
                };
                let is_mirrored =
                    other_table.correlation.contains_key(name) || other_table.covariance.contains_key(name);
                if is_mirrored
                    || self.covariances.iter().any(|pair| pair.first == index && pair.second == other)
                {
                    return Err(format!("its link with {} is stated twice", quoted(other_name.get_ref())));
                }
                let value = self.number_or_column(value, None)?;
                let limit = if is_correlation { 1.0 } else { f64::INFINITY };
                if matches!(value, NumberOrColumn::Number(number) if number.is_nan() || number.abs() >= limit)
                {
                    return Err("a correlation must lie between -1 and 1, and a covariance be finite".into());
                }
                self.covariances.push(ColumnCovariance {
                    first: index,
                    second: other,
                    value,
                    is_correlation,
                });
            }
        }
        Ok(())
    }

    /// Compiles an entry of `[derived]`, and adds it to the outputs.
    fn add_derived(&mut self, name: &str, value: &Value) -> Result<(), String> {
        self.check_new_name(name)?;
        let table = match value {
            Value::String(formula) => {
                DerivedTable { formula: formula.clone(), unit: None, unit_name: None, range: None }
            }
            table => table.clone().try_into().map_err(|error| explain(&error))?,
        };
        let formula = parse(&table.formula, &mut |name| {
            self.parameter_node(name)
                .or_else(|| self.observed_node(name))
                .ok_or_else(|| self.unknown_parameter(name))
        })?;
        let range = Some(table.range.unwrap_or(AngleRange::Unbounded));
        let wrap = table.unit.map(|unit| AngleWrap { period: unit.turn(), range });
        let output = OutputFormula {
            name: name.into(),
            formula,
            radians_per_unit: radians_per_unit(table.unit),
            wrap,
        };
        if self.observed_columns_in(&output.formula).is_empty() {
            self.outputs.push(output);
        } else {
            self.observation_outputs.push(output);
        }
        Ok(())
    }
}
