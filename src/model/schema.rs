//! What a model declares once: the columns that it reads, and the variables with which it starts.

use std::collections::HashMap;
use std::sync::{Arc, OnceLock};

use super::{
    Column, ColumnId, ColumnRole, Constraint, ConstraintId, Parameter, Row, RowSource, Variable,
    VariableTable,
};
use crate::base::time::Time;

/// The most variables that a model may have at one time, rates included. The filter's factors are dense,
/// so its memory grows with the square of this number.
pub const MAX_VARIABLES: usize = 2000;

/// The most columns that a model or a table may have.
pub const MAX_COLUMNS: usize = 4096;

/// The columns, initial variables and constraints of a [`System`](super::System).
#[derive(Debug, Clone, Default)]
pub struct Schema {
    /// Each declared parameter, with the index of its first variable.
    parameters: Vec<(usize, Parameter)>,
    variables: Arc<VariableTable>,
    columns: Vec<Column>,
    units: HashMap<String, String>,
    example_cells: Vec<(usize, f64)>,
    has_rounds: bool,
    /// The source of the rows that are made in code. It is created when the first such row is.
    source: OnceLock<Arc<RowSource>>,
}

impl Schema {
    /// Creates an empty schema.
    pub fn new() -> Self {
        Self::default()
    }

    /// Declares a variable. If its dynamics have a rate and an acceleration, these are declared too, with
    /// the keys `NAME_rate` and `NAME_accel`. Variables get consecutive indices, from zero.
    pub fn add_variable(&mut self, parameter: Parameter) -> Variable {
        let index = self.variables.len();
        Arc::make_mut(&mut self.variables).insert_at(index, parameter.variables(true));
        self.units.extend(parameter.units());
        self.parameters.push((index, parameter));
        Variable::at(index)
    }

    /// Declares a column. Columns get consecutive indices, from zero.
    pub fn add_column(&mut self, column: Column) -> ColumnId {
        self.source.take();
        self.columns.push(column);
        ColumnId::at(self.columns.len() - 1)
    }

    /// Declares a constraint. The schema must also have the column [`Column::for_constraints`].
    pub fn add_constraint(&mut self, constraint: Constraint) -> ConstraintId {
        Arc::make_mut(&mut self.variables).add_constraint(constraint)
    }

    /// Sets the unit of the output called `name`, for tables and plots.
    pub fn set_unit(&mut self, name: &str, unit: &str) {
        self.units.insert(name.into(), unit.into());
    }

    /// Adds a cell to the example row from which simulations and designs start. Without any such cell, the
    /// example row has every observed column.
    pub fn add_example_cell(&mut self, column: ColumnId, value: f64) {
        self.example_cells.push((column.index(), value));
    }

    /// Declares that each epoch is a *round*: many rows, each of which observes a few of many loosely
    /// coupled variables.
    ///
    /// A round may hold the same row twice, and rows without a time belong to one round until the input pauses. The
    /// variables may become determined a few at a time. A group of variables that keeps moving faster than its
    /// dynamics allow is followed, even though other rows of the same columns fit.
    pub fn observe_in_rounds(&mut self) {
        self.has_rounds = true;
    }

    /// Returns the declared columns.
    pub fn columns(&self) -> &[Column] {
        &self.columns
    }

    /// Returns the number of declared variables, rates included.
    pub fn variable_count(&self) -> usize {
        self.variables.len()
    }

    /// Finds a declared variable by its key.
    pub fn find(&self, key: &str) -> Option<Variable> {
        self.variables.find(key).map(Variable::at)
    }

    /// Returns the key of each declared variable, in the order of their indices.
    pub fn keys(&self) -> impl Iterator<Item = &str> {
        self.variables.iter().map(|(_, info)| &*info.key)
    }

    /// Returns the start value of a declared variable.
    pub fn start(&self, variable: Variable) -> Option<f64> {
        Some(self.variables.get(variable.index())?.start)
    }

    /// Returns the prior standard deviation of a declared variable, if it has one.
    pub fn prior_sd(&self, variable: Variable) -> Option<f64> {
        self.variables.get(variable.index())?.prior_sd
    }

    /// Returns the unit of the output called `name`, if one was set.
    pub fn unit(&self, name: &str) -> Option<&str> {
        self.units.get(name).map(String::as_str)
    }

    /// Creates a row for this schema in which every cell is empty.
    pub fn row(&self, time: Time) -> Row {
        let mut row = Row::empty(self.source(), 0);
        row.time = Some(time);
        row
    }

    /// Checks the schema, and returns the first reason for which it cannot be used.
    pub fn validate(&self) -> Result<(), String> {
        if self.variables.len() > MAX_VARIABLES {
            return Err(format!("a model can have at most {MAX_VARIABLES} parameters, rates included"));
        }
        if self.columns.len() > MAX_COLUMNS {
            return Err(format!("a model can have at most {MAX_COLUMNS} columns"));
        }
        let referenced = self.columns.iter().flat_map(|column| column.needs.iter().chain(&column.named_by));
        let examples = self.example_cells.iter().map(|(column, _)| column);
        if referenced.chain(examples).any(|&column| column >= self.columns.len()) {
            return Err("a column needs another that is not declared".into());
        }
        for (_, parameter) in &self.parameters {
            parameter.validate().map_err(|cause| format!("parameter {:?}: {cause}", parameter.name))?;
        }
        if let Some((_, constraint)) = self.variables.constraints().find(|(_, it)| !self.variables.admits(it))
        {
            return Err(format!("the constraint {:?} names something that is not declared", constraint.name));
        }
        refuse_duplicates(self.keys().collect())?;
        refuse_duplicates(self.columns.iter().map(Column::name).collect())
    }

    pub(crate) fn parameters(&self) -> &[(usize, Parameter)] {
        &self.parameters
    }

    pub(crate) fn variables(&self) -> &Arc<VariableTable> {
        &self.variables
    }

    pub(crate) fn example_cells(&self) -> &[(usize, f64)] {
        &self.example_cells
    }

    pub(crate) fn has_rounds(&self) -> bool {
        self.has_rounds
    }

    /// Returns the index of the column that stands for constraints, if the schema has one.
    pub(crate) fn constraint_column(&self) -> Option<usize> {
        self.columns.iter().rposition(|column| column.role == ColumnRole::Constraint)
    }

    /// Returns the source of rows that are made in code, which has every column.
    pub(crate) fn source(&self) -> &Arc<RowSource> {
        self.source.get_or_init(|| {
            let places = (0..self.columns.len()).map(Some).collect();
            RowSource::with_id(0, "".into(), self.columns.as_slice().into(), places)
        })
    }
}

fn refuse_duplicates(mut names: Vec<&str>) -> Result<(), String> {
    names.sort_unstable();
    match names.windows(2).find(|pair| pair[0] == pair[1]) {
        Some(pair) => Err(format!("{:?} is declared twice", pair[0])),
        None => Ok(()),
    }
}
