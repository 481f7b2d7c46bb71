//! Builds a [`FormulaSystem`] from the tables of a model file: checks the names, compiles the formulas, and
//! declares the parameters and columns.
//!
//! The columns are numbered in this order: the observed columns and then the inputs as the file lists them, and then
//! the columns of known values and of labels in the order of their first use.

use std::collections::BTreeSet;

use indexmap::IndexMap;
use toml::{Spanned, Value};

use super::inputs::Input;
use super::names::{Constant, FormulaUse};
use super::parse::{is_name, words};
use super::relations::{ParsedEquation, classify_equations};
use super::tables::{DerivedTable, FormulaFile, InputTable};
use super::tape::{Tape, TapeNode};
use super::{AngleWrap, ColumnCovariance, FormulaSystem, OutputFormula};
use crate::base::error::{Error, quoted};
use crate::base::unit::{AngleRange, AngleUnit, radians_per_unit};
use crate::model::{Column, Dynamics, MAX_COLUMNS, Parameter, Schema, is_usable_sd};
use crate::models::file::{ModelFile, explain};

/// Names that a model may not declare, because they have a meaning in formulas, the input or the state table.
const RESERVED_NAMES: [&str; 7] = ["pi", "time", "stream", "status", "statistic", "dof", "critical"];

/// The parts of a model that have been built so far. Its methods return errors as messages, to which
/// [`build_system`] adds the place in the file.
pub(super) struct FormulaBuilder<'a> {
    pub tables: &'a FormulaFile,
    pub schema: Schema,
    /// For each parameter and rate, the factor from its unit to radians, or 1 if it is not an angle.
    pub to_radians: Vec<f64>,
    pub constants: IndexMap<String, Constant>,
    pub inputs: Vec<Input>,
    /// The positions of the inputs that some formula reads.
    pub used_inputs: BTreeSet<usize>,
    pub covariances: Vec<ColumnCovariance>,
    outputs: Vec<OutputFormula>,
    observation_outputs: Vec<OutputFormula>,
    /// The names that `derivative` and `next` formulas use.
    names_in_motion: BTreeSet<&'a str>,
    /// The columns that the file uses without declaring them, each with whether it holds labels.
    undeclared_columns: IndexMap<String, bool>,
}

/// Returns an error that names an entry of `file`, and its line.
pub(super) fn error_at(file: &ModelFile, name: &Spanned<String>, cause: String) -> Error {
    file.error(name.span(), format!("{}: {cause}", quoted(name.get_ref())))
}

/// Builds the model that `tables` describe. `file` is the source of the tables, and locates errors.
pub(super) fn build_system(file: &ModelFile, tables: &FormulaFile) -> Result<FormulaSystem, Error> {
    let error_at = |name: &Spanned<String>, cause: String| error_at(file, name, cause);
    check_sizes(file, tables)?;
    let mut builder = FormulaBuilder::new(tables);
    for (name, value) in &tables.constants {
        builder.add_constant(name.get_ref(), value).map_err(|cause| error_at(name, cause))?;
    }
    for name in tables.parameters.keys() {
        builder.add_parameter(name).map_err(|cause| error_at(name, cause))?;
    }
    for (name, table) in &tables.inputs {
        builder.add_input(name.get_ref(), table).map_err(|cause| error_at(name, cause))?;
    }
    for name in tables.observed.keys().chain(tables.exact.keys()) {
        builder.check_new_name(name.get_ref()).map_err(|cause| error_at(name, cause))?;
    }
    let motion = builder.build_motion(file)?;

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
        let added = builder.read_observed(column, name.get_ref(), table, &equations, &motion.inputs);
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
    for (position, (name, table)) in tables.inputs.iter().enumerate() {
        if !builder.used_inputs.contains(&position) {
            return Err(error_at(name, "it is an input, but no formula uses it".into()));
        }
        builder.schema.add_column(with_unit(Column::held_input(name.get_ref(), table.start), table.unit));
    }
    for (name, &is_label) in &builder.undeclared_columns {
        let column = if is_label {
            Column::label(name)
        } else {
            with_unit(Column::exact(name), builder.known_unit(name))
        };
        builder.schema.add_column(column);
    }
    if !constraints.is_empty() {
        builder.schema.add_column(Column::for_constraints());
    }
    for (name, unit) in tables.units() {
        builder.schema.set_unit(&name, &unit);
    }

    let FormulaBuilder { schema, outputs, observation_outputs, covariances, inputs, to_radians, .. } =
        builder;
    let condition_parameters = (0..schema.variable_count())
        .filter(|i| conditions.iter().any(|condition| condition.formula.variables().contains(i)))
        .collect();
    Ok(FormulaSystem {
        schema,
        parameter_count: to_radians.len(),
        motion,
        inputs,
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
        tables.inputs.len(),
        tables.constants.len(),
        tables.constraints.len(),
        tables.derived.len(),
    ];
    if lengths.into_iter().any(|length| length > MAX_COLUMNS) {
        let cause = format!(
            "a model can have at most {MAX_COLUMNS} each of equations, columns, constants, constraints and derived values"
        );
        return Err(file.error(0..0, cause));
    }
    Ok(())
}

/// Marks `column` as an angle if it has a `unit`.
pub(super) fn with_unit(column: Column, unit: Option<AngleUnit>) -> Column {
    match unit {
        Some(AngleUnit::Deg) => column.degrees(),
        Some(unit) => column.unit(unit.name()),
        None => column,
    }
}

impl<'a> FormulaBuilder<'a> {
    fn new(tables: &'a FormulaFile) -> Self {
        let motions = tables.parameters.values().flat_map(|table| table.derivative.iter().chain(&table.next));
        Self {
            names_in_motion: motions.flat_map(|formula| words(&formula.0)).collect(),
            tables,
            schema: Schema::new(),
            to_radians: Vec::new(),
            outputs: Vec::new(),
            observation_outputs: Vec::new(),
            covariances: Vec::new(),
            constants: IndexMap::new(),
            inputs: Vec::new(),
            used_inputs: BTreeSet::new(),
            undeclared_columns: IndexMap::new(),
        }
    }

    /// Checks that `name` is an identifier, is not reserved, and is not the name of an output, a constant or an input.
    fn check_new_name(&self, name: &str) -> Result<(), String> {
        if !is_name(name) {
            Err("a name has letters, digits and \"_\", and does not begin with a digit".into())
        } else if RESERVED_NAMES.contains(&name) {
            Err("this name is reserved".into())
        } else if self.outputs.iter().any(|output| output.name == name) {
            Err("a parameter already has this name".into())
        } else if self.constants.contains_key(name) {
            Err("a constant already has this name".into())
        } else if self.tables.inputs.get_index_of(name).is_some_and(|position| position < self.inputs.len()) {
            Err("an input already has this name".into())
        } else {
            Ok(())
        }
    }

    fn add_constant(&mut self, name: &str, value: &Value) -> Result<(), String> {
        self.check_new_name(name)?;
        let constant = self.evaluate_constant(value)?;
        self.constants.insert(name.into(), constant);
        Ok(())
    }

    /// Declares an entry of `[parameters]`, and adds an output for the parameter and for each of its rates.
    fn add_parameter(&mut self, name: &Spanned<String>) -> Result<(), String> {
        let table = &self.tables.parameters[name];
        let mut parameter = table.parameter(name.get_ref())?;
        // A coefficient of the motion keeps its prior at a restart, because a nonlinear filter may diverge without it.
        if self.names_in_motion.contains(name.get_ref().as_str()) && table.dynamics()? == Dynamics::Constant {
            parameter = parameter.lasting_prior();
        }
        let first = self.schema.add_variable(parameter).index();
        let keys = Vec::from_iter(self.schema.keys().skip(first).map(String::from));
        for (index, name) in (first..).zip(keys) {
            self.check_new_name(&name)?;
            // The output is in the parameter's own unit, so neither side converts to radians.
            let formula = Tape::of(TapeNode::Variable { index, to_radians: 1.0 });
            let wrap = if index == first { table.angle_wrap() } else { None };
            self.outputs.push(OutputFormula { name, formula, radians_per_unit: 1.0, wrap });
            self.to_radians.push(radians_per_unit(table.unit));
        }
        self.schema.validate()
    }

    /// Registers an entry of `[inputs]`. If it has a standard deviation, this declares the variable for its error.
    fn add_input(&mut self, name: &str, table: &InputTable) -> Result<(), String> {
        self.check_new_name(name)?;
        let (sd, max_age) = (table.sd()?.filter(|&sd| sd != 0.0), table.max_age.map(|age| age.0));
        if sd.is_some_and(|sd| !is_usable_sd(sd)) {
            return Err("sd must be zero or a positive number".into());
        } else if table.start.is_some_and(|start| !start.is_finite()) {
            return Err("start must be a finite number".into());
        } else if max_age.is_some_and(|age| age.is_nan() || age < 0.0) {
            return Err("max_age must be positive, or 0 for an input that never goes stale".into());
        }
        let error = sd.map(|sd| {
            let error = Parameter::new(format!("error of {name}")).sd(sd).dynamics(Dynamics::Custom);
            (self.schema.add_variable(error.steady().lasting_prior()).index(), sd)
        });
        let column = self.tables.observed.len() + self.inputs.len();
        self.inputs.push(Input { column, start: table.start.unwrap_or(f64::NAN), error, max_age });
        Ok(())
    }

    /// Returns the observed columns that occur in `formula`, in ascending order.
    pub(super) fn observed_columns_in(&self, formula: &Tape) -> Vec<usize> {
        formula.variables().into_iter().filter_map(|i| i.checked_sub(self.schema.variable_count())).collect()
    }

    /// Returns the angle unit of the column of known values called `name`, if `[exact]` gives one.
    pub(super) fn known_unit(&self, name: &str) -> Option<AngleUnit> {
        self.tables.exact.get(name).map(|table| table.unit)
    }

    /// Returns the index of the column of known values called `name`, and registers the column on its first use.
    pub(super) fn known_column(&mut self, name: &str) -> Result<usize, String> {
        self.undeclared_column(name, false)
    }

    /// Returns the index of the column of labels called `name`, and registers the column on its first use.
    pub(super) fn label_column(&mut self, name: &str) -> Result<usize, String> {
        let is_taken = self.tables.observed.contains_key(name) || self.tables.inputs.contains_key(name);
        if name.is_empty() || is_taken || ["time", "stream"].contains(&name) {
            return Err(format!(
                "`sensor` must name a column of its own for the sensors' labels, and not {}",
                quoted(name)
            ));
        }
        self.undeclared_column(name, true)
    }

    fn undeclared_column(&mut self, name: &str, is_label: bool) -> Result<usize, String> {
        let entry = self.undeclared_columns.entry(name.into());
        let position = entry.index();
        if *entry.or_insert(is_label) != is_label {
            return Err(format!(
                "the column {} cannot hold both the labels of a `sensor` and numbers",
                quoted(name)
            ));
        }
        Ok(self.tables.observed.len() + self.inputs.len() + position)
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
        let formula = self.compile(&table.formula, FormulaUse::Derived)?;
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
