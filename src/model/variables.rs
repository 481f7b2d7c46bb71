//! The variables of one stream with their nominal values, and the editor through which a model changes them.
//!
//! A *stream* is one series of epochs with its own filter. A variable's *nominal value* is the value at which the
//! model is linearised; the filter estimates its error. A variable's *key* is its unique name. Removing a variable
//! leaves its index *vacant*, until a later variable reuses it.

use std::ops::{Deref, DerefMut, Index, IndexMut, Range};
use std::sync::Arc;

use super::{
    Constraint, ConstraintId, MAX_VARIABLES, Motion, Outputs, Parameter, Schema, VariableInfo, VariableRole,
    VariableTable,
};
use crate::base::sparse::Term;

/// A handle to a variable. It stays valid until the variable is removed.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, serde::Serialize, serde::Deserialize)]
pub struct Variable(usize);

impl Variable {
    /// Returns the handle of the variable with this index.
    pub const fn at(index: usize) -> Self {
        Self(index)
    }

    /// Returns the variable's position in gradients, corrections and [`Variables::values`].
    pub const fn index(self) -> usize {
        self.0
    }

    /// Returns the handle of this variable's time derivative. Its [`Dynamics`](super::Dynamics) must have one.
    pub const fn rate(self) -> Self {
        Self(self.0 + 1)
    }

    /// Returns the entry of a gradient that says that a value has this derivative with respect to the variable.
    pub const fn term(self, derivative: f64) -> Term {
        (self.0, derivative)
    }
}

/// The variables of one stream, with their nominal values. Index it with a [`Variable`].
///
/// Beside the model's own variables, this type holds the sensor biases that the estimator has detected (slips).
/// The key of a bias is `bias of COLUMN` or `bias of COLUMN[LABEL]`, and a bias that grows also has `rate of KEY`.
/// The estimator applies the biases to the equations itself.
#[derive(Debug, Default)]
pub struct Variables {
    table: Arc<VariableTable>,
    values: Vec<f64>,
    /// For each constraint by number, whether it has been applied to the filter and is not due again. Missing
    /// entries are `false`.
    satisfied: Vec<bool>,
}

impl Clone for Variables {
    fn clone(&self) -> Self {
        Self { table: self.table.clone(), values: self.values.clone(), satisfied: self.satisfied.clone() }
    }

    /// Reuses the allocations, and leaves the table's reference count alone where the table is the same.
    #[inline]
    fn clone_from(&mut self, other: &Self) {
        if !Arc::ptr_eq(&self.table, &other.table) {
            self.table = other.table.clone();
        }
        self.values.clone_from(&other.values);
        self.satisfied.clone_from(&other.satisfied);
    }
}

impl Variables {
    /// Creates the variables that `schema` declares, at their start values.
    pub fn of_schema(schema: &Schema) -> Self {
        let table = schema.variables().clone();
        Self { values: table.start_values(), table, satisfied: Vec::new() }
    }

    /// Finds a variable by its key.
    pub fn find(&self, key: &str) -> Option<Variable> {
        self.table.find(key).map(Variable)
    }

    /// Returns the model's variables with their keys, in the order of their indices.
    pub fn iter(&self) -> impl Iterator<Item = (Variable, &str)> {
        self.table.of_model().map(|(index, info)| (Variable(index), &*info.key))
    }

    /// Returns the nominal values by [`Variable::index`].
    #[inline]
    pub fn values(&self) -> &[f64] {
        &self.values
    }

    /// Returns the nominal values for changing them.
    #[inline]
    pub fn values_mut(&mut self) -> &mut [f64] {
        &mut self.values
    }

    /// Moves each variable forward by `dt` seconds under its [`Dynamics`](super::Dynamics), and describes the
    /// step in `motion`.
    #[inline]
    pub fn apply_dynamics(&mut self, dt: f64, motion: &mut Motion) {
        self.table.apply_dynamics(&mut self.values, dt, motion);
    }

    /// Adds a correction to the nominal values.
    #[inline]
    pub fn add_correction(&mut self, correction: &[f64]) {
        for (value, change) in self.values.iter_mut().zip(correction) {
            *value += change;
        }
    }

    /// Reports each of the model's variables as an output under its key.
    pub fn report_all(&self, outputs: &mut Outputs) {
        outputs.variables(&self.table, &self.values);
    }

    /// Returns whether a constraint has already been applied to the estimate. It is applied again only after one of
    /// its variables has moved.
    pub fn is_applied(&self, constraint: ConstraintId) -> bool {
        self.is_satisfied(constraint.index())
    }

    /// Rebuilds the variables from stored parts. Returns `None` if their sizes do not agree.
    pub(crate) fn from_parts(
        table: Arc<VariableTable>,
        values: Vec<f64>,
        satisfied: Vec<bool>,
    ) -> Option<Self> {
        let fits = values.len() == table.len() && satisfied.len() <= table.constraint_slots().len();
        fits.then_some(Self { table, values, satisfied })
    }

    pub(crate) fn table(&self) -> &Arc<VariableTable> {
        &self.table
    }

    /// Returns the number of indices, vacant ones included.
    pub(crate) fn len(&self) -> usize {
        self.values.len()
    }

    /// Returns, for each constraint by number, whether it has been applied and is not due again.
    pub(crate) fn satisfied(&self) -> &[bool] {
        &self.satisfied
    }

    pub(crate) fn is_satisfied(&self, constraint: usize) -> bool {
        self.satisfied.get(constraint) == Some(&true)
    }

    pub(crate) fn mark_satisfied(&mut self, constraint: usize) {
        self.satisfied.resize(self.table.constraint_slots().len(), false);
        self.satisfied[constraint] = true;
    }

    /// Makes a constraint due again if one of its variables `has_moved`, unless it was declared with
    /// `Constraint::holds_once`.
    pub(crate) fn reopen_constraints(&mut self, has_moved: impl Fn(usize) -> bool) {
        for (is_satisfied, slot) in self.satisfied.iter_mut().zip(self.table.constraint_slots()) {
            *is_satisfied &= slot.as_ref().is_some_and(|constraint| {
                constraint.holds_once || !constraint.variables.iter().any(|&index| has_moved(index))
            });
        }
    }

    /// Takes over from `other` which constraints are satisfied.
    pub(crate) fn copy_satisfied(&mut self, other: &Self) {
        self.satisfied.clone_from(&other.satisfied);
    }

    /// Adds variables at the first vacancy that has room for them, and returns the first index.
    pub(crate) fn insert(&mut self, variables: Vec<VariableInfo>) -> usize {
        let first = self.table.first_vacancy(variables.len());
        self.insert_at(first, variables);
        first
    }

    /// Adds variables at consecutive indices, which must be vacant or beyond the end.
    pub(crate) fn insert_at(&mut self, first: usize, variables: Vec<VariableInfo>) {
        self.values.resize(self.len().max(first + variables.len()), 0.0);
        for (value, info) in self.values[first..].iter_mut().zip(&variables) {
            *value = info.start;
        }
        Arc::make_mut(&mut self.table).insert_at(first, variables);
    }

    /// Appends vacant indices until there are at least `length`.
    pub(crate) fn pad_to(&mut self, length: usize) {
        if length > self.len() {
            Arc::make_mut(&mut self.table).pad_to(length);
            self.values.resize(length, 0.0);
        }
    }

    /// Replaces the declared priors by those of `resets`, before a filter is created from them.
    pub(super) fn set_priors(&mut self, resets: &VariableResets) {
        for &(index, sd) in resets {
            if self.table.get(index).is_some_and(|info| info.prior_sd != sd) {
                Arc::make_mut(&mut self.table).set_prior(index, sd);
            }
        }
    }

    /// Drops the variables that the estimator added, and puts the others back at their start values.
    pub(crate) fn return_to_start(&mut self) {
        for index in self.table.auxiliary().to_vec() {
            Arc::make_mut(&mut self.table).remove(index);
        }
        self.values = self.table.start_values();
        self.satisfied.clear();
    }

    /// Copies the value of each variable whose key is also in `other` and that `is_wanted` accepts.
    pub(crate) fn copy_values_by_key(
        &mut self,
        other: &Self,
        is_wanted: impl Fn(usize, &VariableInfo) -> bool,
    ) {
        for (index, info) in self.table.iter().filter(|&(index, info)| is_wanted(index, info)) {
            if let Some(source) = other.table.find(&info.key) {
                self.values[index] = other.values[source];
            }
        }
    }
}

impl Index<Variable> for Variables {
    type Output = f64;

    #[inline]
    fn index(&self, variable: Variable) -> &f64 {
        &self.values[variable.0]
    }
}

impl IndexMut<Variable> for Variables {
    #[inline]
    fn index_mut(&mut self, variable: Variable) -> &mut f64 {
        &mut self.values[variable.0]
    }
}

/// Why a variable could not be added or reset.
#[derive(Debug, Clone, PartialEq, thiserror::Error)]
#[non_exhaustive]
pub enum VariableError {
    /// Another variable has this key.
    #[error("there is already a variable called {0:?}")]
    DuplicateKey(String),
    /// The stream already has [`MAX_VARIABLES`] variables.
    #[error("a model can have at most {MAX_VARIABLES} variables at one time")]
    TooMany,
    /// A setting of the variable or constraint cannot be used, for this reason.
    #[error("{0}")]
    Invalid(&'static str),
}

/// The indices whose errors start afresh in this epoch, each with its prior standard deviation if it has
/// one. The filter must apply these changes in its time update.
pub(crate) type VariableResets = Vec<(usize, Option<f64>)>;

/// Gives a model access to the [`Variables`], and lets it add, reset and remove them.
#[derive(Debug)]
pub struct VariableEditor<'a> {
    variables: &'a mut Variables,
    resets: &'a mut VariableResets,
}

impl<'a> VariableEditor<'a> {
    pub(crate) fn new(variables: &'a mut Variables, resets: &'a mut VariableResets) -> Self {
        Self { variables, resets }
    }

    /// Adds a variable, with the rates that its dynamics have. It is independent of all other variables.
    pub fn add(&mut self, parameter: &Parameter) -> Result<Variable, VariableError> {
        parameter.validate().map_err(VariableError::Invalid)?;
        let added = parameter.variables(false);
        if let Some(taken) = added.iter().find(|info| self.find(&info.key).is_some()) {
            return Err(VariableError::DuplicateKey(taken.key.to_string()));
        }
        let first = self.table.first_vacancy(added.len());
        if first + added.len() > MAX_VARIABLES {
            return Err(VariableError::TooMany);
        }
        for (index, info) in (first..).zip(&added) {
            self.note_reset(index, info.prior_sd);
        }
        self.variables.insert_at(first, added);
        Ok(Variable(first))
    }

    /// Forgets all that is known of a variable, and gives it a new value. With an `sd`, the value is a prior.
    pub fn reset(&mut self, variable: Variable, value: f64, sd: Option<f64>) -> Result<(), VariableError> {
        if self.table.get(variable.0).is_none() {
            return Err(VariableError::Invalid("the variable does not exist"));
        }
        let checked = Parameter::new("").start(value);
        sd.into_iter().fold(checked, Parameter::sd).validate().map_err(VariableError::Invalid)?;
        self.variables[variable] = value;
        self.note_reset(variable.0, sd);
        Ok(())
    }

    /// Removes a variable, together with its rates and its constraints. The variable is marginalised: what it
    /// has told the filter about other variables is kept. Its handle must not be used again.
    pub fn remove(&mut self, variable: Variable) {
        for index in self.indices_of_parameter(variable.0) {
            Arc::make_mut(&mut self.variables.table).remove(index);
            self.variables.values[index] = 0.0;
            self.note_reset(index, Some(Motion::VACANT_SD));
        }
    }

    /// Removes all variables and constraints. A model calls this in [`System::initialize`] if its schema lists
    /// the variables that may occur, and not those with which a stream starts.
    ///
    /// [`System::initialize`]: super::System::initialize
    pub fn clear(&mut self) {
        self.replace_with(&Schema::new());
    }

    /// Replaces all variables and constraints by those that `schema` declares, at their start values.
    pub fn replace_with(&mut self, schema: &Schema) {
        *self.variables = Variables::of_schema(schema);
        *self.resets = self.table.priors().into_iter().enumerate().collect();
    }

    /// Adds a constraint. The schema must have the column [`Column::for_constraints`].
    ///
    /// [`Column::for_constraints`]: super::Column::for_constraints
    pub fn add_constraint(&mut self, constraint: Constraint) -> Result<ConstraintId, VariableError> {
        if !self.table.admits(&constraint) {
            return Err(VariableError::Invalid("the constraint names something that does not exist"));
        }
        let id = Arc::make_mut(&mut self.variables.table).add_constraint(constraint);
        if let Some(is_satisfied) = self.variables.satisfied.get_mut(id.index()) {
            *is_satisfied = false;
        }
        Ok(id)
    }

    /// Declares that a constraint has already been applied to the estimate. [`System::migrate`] calls this for a
    /// constraint that the earlier model has applied, so that its information is not counted twice.
    ///
    /// [`System::migrate`]: super::System::migrate
    pub fn mark_applied(&mut self, constraint: ConstraintId) {
        if self.table.constraint(constraint.index()).is_some() {
            self.variables.mark_satisfied(constraint.index());
        }
    }

    /// Adds the variables that an earlier version of the model added while it ran, at the same indices, so
    /// that their handles stay valid. Returns `false` if a declared variable has taken such an index or key.
    pub fn keep_added(&mut self, previous: &Variables) -> bool {
        for (index, info) in previous.table.iter().filter(|(_, info)| info.role == VariableRole::Added) {
            if self.table.get(index).is_some() || self.find(&info.key).is_some() {
                return false;
            }
            self.variables.insert_at(index, vec![info.clone()]);
        }
        true
    }

    /// Returns the indices of the value and the rates of the parameter to which an index belongs.
    fn indices_of_parameter(&self, index: usize) -> Range<usize> {
        let Some(info) = self.table.get(index) else { return 0..0 };
        let first = index - info.derivative;
        first..first + info.dynamics.order()
    }

    fn note_reset(&mut self, index: usize, sd: Option<f64>) {
        self.resets.retain(|&(other, _)| other != index);
        self.resets.push((index, sd));
    }
}

impl Deref for VariableEditor<'_> {
    type Target = Variables;

    fn deref(&self) -> &Variables {
        self.variables
    }
}

impl DerefMut for VariableEditor<'_> {
    fn deref_mut(&mut self) -> &mut Variables {
        self.variables
    }
}
