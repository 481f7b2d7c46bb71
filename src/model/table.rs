//! The variable table: which variable each index of the filter stands for, and the constraints among them.
//!
//! A variable keeps its index for as long as it exists. Removing it leaves a vacant index, which a later
//! variable reuses, so the filter is never larger than the most variables that existed at one time. The
//! states of a stream share one table until one of them changes it.

use std::collections::HashMap;
use std::sync::Arc;

use super::{Column, Constraint, ConstraintId, Dynamics, Motion, Row};

/// A series of observed values that can share a bias: a column, or one label's values in a labelled column.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(crate) struct Channel {
    pub column: usize,
    pub label: Option<Arc<str>>,
}

impl Channel {
    /// Returns the channel of all values in a column.
    pub(crate) fn whole(column: usize) -> Self {
        Self { column, label: None }
    }

    /// Returns whether the value in this row and column belongs to the channel.
    #[inline]
    pub(crate) fn contains(&self, row: &Row, column: usize) -> bool {
        self.column == column && self.label.as_deref().is_none_or(|label| row.label_of(column) == Some(label))
    }

    /// Returns the key of the variable that holds the channel's bias, once one has been learnt.
    pub(crate) fn bias_key(&self, columns: &[Column]) -> Arc<str> {
        let column = columns[self.column].name();
        match &self.label {
            Some(label) => format!("bias of {column}[{label}]").into(),
            None => format!("bias of {column}").into(),
        }
    }

    /// Returns the channel's name in records and events.
    pub(crate) fn id(&self, columns: &[Column]) -> Arc<str> {
        columns[self.column].observation_id(self.label.as_deref())
    }
}

/// Where a variable comes from.
#[derive(Debug, Clone, PartialEq)]
pub(crate) enum VariableRole {
    /// The model's schema declares the variable.
    Declared,
    /// The model added the variable while it ran.
    Added,
    /// The estimator added the variable after a slip, as the bias of this channel.
    Bias(Channel),
    /// The estimator added the variable after a slip, as the rate at which the variable with this key changes.
    RateOf(Arc<str>),
    /// The estimator added the variable to measure the size of a suspected slip.
    JumpSize,
}

/// The description of one variable.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct VariableInfo {
    /// The name by which the variable is known in checkpoints, and across changes of the model.
    pub key: Arc<str>,
    pub role: VariableRole,
    pub start: f64,
    pub prior_sd: Option<f64>,
    /// The dynamics of the parameter to which the variable belongs.
    pub dynamics: Dynamics,
    /// 0 for a parameter's value, 1 for its rate and 2 for its acceleration. They have consecutive indices.
    pub derivative: usize,
    /// Whether the prior also holds after a restart.
    pub keeps_prior: bool,
    /// See [`Parameter::weakly_coupled`](super::Parameter::weakly_coupled).
    pub is_weakly_coupled: bool,
    pub is_reference: bool,
    /// Whether the variable never jumps. A stationary variable would forget a jump, so it counts as steady.
    pub is_steady: bool,
    /// The group with which the variable slips. The rates of a group form a group of their own.
    pub group: Option<Arc<str>>,
}

impl VariableInfo {
    /// Describes a constant without a prior that the estimator adds for its own use.
    pub(crate) fn auxiliary(key: Arc<str>, role: VariableRole) -> Self {
        Self {
            key,
            role,
            start: 0.0,
            prior_sd: None,
            dynamics: Dynamics::Constant,
            derivative: 0,
            keeps_prior: false,
            is_weakly_coupled: false,
            is_reference: false,
            is_steady: true,
            group: None,
        }
    }

    /// Describes the learnt bias of a channel.
    pub(crate) fn bias(channel: Channel, columns: &[Column]) -> Self {
        Self::auxiliary(channel.bias_key(columns), VariableRole::Bias(channel))
    }

    /// Describes the learnt rate of the variable with this key.
    pub(crate) fn rate(key: &Arc<str>) -> Self {
        Self::auxiliary(format!("rate of {key}").into(), VariableRole::RateOf(key.clone()))
    }

    /// Returns whether the variable is the model's, and not one that the estimator added.
    pub(crate) fn is_of_model(&self) -> bool {
        matches!(self.role, VariableRole::Declared | VariableRole::Added)
    }

    /// Returns whether the variable has the same distribution at all times, so that its prior always holds.
    pub(crate) fn is_stationary(&self) -> bool {
        matches!(self.dynamics, Dynamics::GaussMarkov { .. })
    }

    /// Returns whether a declared step that names no variable applies to this one.
    pub(crate) fn jumps_by_default(&self) -> bool {
        !self.is_steady && self.derivative == 0 && !self.is_reference
    }
}

/// The variables of a filter by index, and the constraints among them.
#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct VariableTable {
    /// The variable at each index. `None` marks a vacant index.
    slots: Vec<Option<VariableInfo>>,
    constraints: Vec<Option<Constraint>>,
    index_of_key: HashMap<Arc<str>, usize>,
    /// The index and the dynamics of each parameter that moves, in rising order.
    moving: Vec<(usize, Dynamics)>,
    /// The indices of the variables that the estimator added, in rising order.
    auxiliary: Vec<usize>,
}

impl VariableTable {
    /// Rebuilds a table from its entries. Returns `None` if they are inconsistent.
    pub(crate) fn from_parts(
        slots: Vec<Option<VariableInfo>>,
        constraints: Vec<Option<Constraint>>,
    ) -> Option<Self> {
        let mut table = Self { slots: vec![None; slots.len()], constraints, ..Self::default() };
        for (index, info) in slots.into_iter().enumerate() {
            if let Some(info) = info {
                if table.find(&info.key).is_some() {
                    return None;
                }
                table.insert_at(index, vec![info]);
            }
        }
        let is_whole = |(index, info): (usize, &VariableInfo)| {
            let has = |first: usize, derivative: usize| {
                let other = table.get(first + derivative);
                other.is_some_and(|other| other.derivative == derivative && other.dynamics == info.dynamics)
            };
            let order = info.dynamics.order();
            info.derivative < order
                && index.checked_sub(info.derivative).is_some_and(|first| (0..order).all(|k| has(first, k)))
        };
        let is_valid = table.iter().all(is_whole) && table.constraints().all(|(_, it)| table.admits(it));
        is_valid.then_some(table)
    }

    /// Returns the number of indices, vacant ones included. This is the size of the filter.
    pub(crate) fn len(&self) -> usize {
        self.slots.len()
    }

    pub(crate) fn slots(&self) -> &[Option<VariableInfo>] {
        &self.slots
    }

    pub(crate) fn get(&self, index: usize) -> Option<&VariableInfo> {
        self.slots.get(index)?.as_ref()
    }

    pub(crate) fn find(&self, key: &str) -> Option<usize> {
        self.index_of_key.get(key).copied()
    }

    /// Returns every variable with its index.
    pub(crate) fn iter(&self) -> impl Iterator<Item = (usize, &VariableInfo)> {
        self.slots.iter().enumerate().filter_map(|(index, slot)| Some((index, slot.as_ref()?)))
    }

    /// Returns the model's variables with their indices, without those that the estimator added.
    pub(crate) fn of_model(&self) -> impl Iterator<Item = (usize, &VariableInfo)> {
        self.iter().filter(|(_, info)| info.is_of_model())
    }

    /// Returns the indices of the variables that the estimator added.
    pub(crate) fn auxiliary(&self) -> &[usize] {
        &self.auxiliary
    }

    /// Returns each learnt bias as its index and its channel.
    pub(crate) fn biases(&self) -> impl Iterator<Item = (usize, &Channel)> {
        self.auxiliary.iter().filter_map(|&index| match &self.get(index)?.role {
            VariableRole::Bias(channel) => Some((index, channel)),
            _ => None,
        })
    }

    /// Returns each learnt rate as its index and the key of the variable that it changes.
    pub(crate) fn rates(&self) -> impl Iterator<Item = (usize, &Arc<str>)> {
        self.auxiliary.iter().filter_map(|&index| match &self.get(index)?.role {
            VariableRole::RateOf(key) => Some((index, key)),
            _ => None,
        })
    }

    /// Returns the index of the learnt rate of the variable with this key, if it has one.
    pub(crate) fn rate_of(&self, key: &str) -> Option<usize> {
        self.rates().find(|(_, other)| &***other == key).map(|(index, _)| index)
    }

    /// Returns the prior standard deviation at each index. A vacant index gets [`Motion::VACANT_SD`].
    pub(crate) fn priors(&self) -> Vec<Option<f64>> {
        self.slots
            .iter()
            .map(|slot| slot.as_ref().map_or(Some(Motion::VACANT_SD), |it| it.prior_sd))
            .collect()
    }

    /// Returns the start value at each index.
    pub(crate) fn start_values(&self) -> Vec<f64> {
        self.slots.iter().map(|slot| slot.as_ref().map_or(0.0, |info| info.start)).collect()
    }

    /// Returns whether both tables have the same keys at the same indices, and as many constraints.
    pub(crate) fn has_same_structure(&self, other: &Self) -> bool {
        let is_same = |(a, b): (&Option<VariableInfo>, &Option<VariableInfo>)| {
            a.as_ref().map(|info| &info.key) == b.as_ref().map(|info| &info.key)
        };
        self.len() == other.len()
            && self.constraints.len() == other.constraints.len()
            && self.slots.iter().zip(&other.slots).all(is_same)
    }

    /// Returns whether any variable has dynamics other than [`Dynamics::Constant`].
    pub(crate) fn has_dynamics(&self) -> bool {
        !self.moving.is_empty()
    }

    /// Moves `values` forward by `dt` seconds under the declared dynamics, and describes the step in `motion`.
    #[inline]
    pub(crate) fn apply_dynamics(&self, values: &mut [f64], dt: f64, motion: &mut Motion) {
        for &(index, dynamics) in &self.moving {
            dynamics.advance(index, values, dt, motion);
        }
    }

    /// Returns the lowest index from which `count` consecutive indices are vacant or beyond the end.
    pub(crate) fn first_vacancy(&self, count: usize) -> usize {
        let is_free = |&first: &usize| (first..first + count).all(|index| self.get(index).is_none());
        (0..self.len()).find(is_free).unwrap_or(self.len())
    }

    /// Puts variables at consecutive indices, which must be vacant or beyond the end.
    pub(crate) fn insert_at(&mut self, first: usize, variables: Vec<VariableInfo>) {
        self.slots.resize(self.len().max(first + variables.len()), None);
        for (index, info) in (first..).zip(variables) {
            self.index_of_key.insert(info.key.clone(), index);
            if info.derivative == 0 && info.dynamics != Dynamics::Constant {
                let place = self.moving.partition_point(|&(other, _)| other < index);
                self.moving.insert(place, (index, info.dynamics));
            }
            if !info.is_of_model() {
                self.auxiliary.insert(self.auxiliary.partition_point(|&other| other < index), index);
            }
            self.slots[index] = Some(info);
        }
    }

    pub(super) fn set_prior(&mut self, index: usize, sd: Option<f64>) {
        if let Some(info) = &mut self.slots[index] {
            info.prior_sd = sd;
        }
    }

    /// Appends vacant indices until the table has at least `length`.
    pub(crate) fn pad_to(&mut self, length: usize) {
        self.slots.resize(self.len().max(length), None);
    }

    /// Makes an index vacant, and drops the constraints that involve its variable.
    pub(crate) fn remove(&mut self, index: usize) {
        let Some(info) = self.slots.get_mut(index).and_then(Option::take) else { return };
        self.index_of_key.remove(&info.key);
        self.moving.retain(|&(other, _)| other != index);
        self.auxiliary.retain(|&other| other != index);
        let mut dropped = Vec::new();
        for (number, slot) in self.constraints.iter_mut().enumerate() {
            if slot.take_if(|constraint| constraint.variables.contains(&index)).is_some() {
                dropped.push(number);
            }
        }
        for constraint in self.constraints.iter_mut().flatten() {
            constraint.covariances.retain(|(other, _)| !dropped.contains(other));
        }
    }

    pub(crate) fn add_constraint(&mut self, constraint: Constraint) -> ConstraintId {
        // A constraint must come after those with which it is correlated.
        let earliest = constraint.covariances.iter().map(|&(other, _)| other + 1).max().unwrap_or(0);
        let vacancy = (earliest..self.constraints.len()).find(|&number| self.constraints[number].is_none());
        let number = vacancy.unwrap_or(self.constraints.len());
        self.constraints.resize(self.constraints.len().max(number + 1), None);
        self.constraints[number] = Some(constraint);
        ConstraintId::at(number)
    }

    /// Returns the constraints by number. `None` marks the number of a constraint that was dropped.
    pub(crate) fn constraint_slots(&self) -> &[Option<Constraint>] {
        &self.constraints
    }

    /// Returns every constraint with its number.
    pub(crate) fn constraints(&self) -> impl Iterator<Item = (usize, &Constraint)> {
        self.constraints.iter().enumerate().filter_map(|(number, slot)| Some((number, slot.as_ref()?)))
    }

    pub(crate) fn constraint(&self, number: usize) -> Option<&Constraint> {
        self.constraints.get(number)?.as_ref()
    }

    /// Returns whether all variables and constraints that `constraint` refers to exist.
    pub(crate) fn admits(&self, constraint: &Constraint) -> bool {
        constraint.variables.iter().all(|&index| self.get(index).is_some())
            && constraint.covariances.iter().all(|&(other, _)| self.constraint(other).is_some())
    }

    /// Returns whether dynamics act on one of the constraint's variables, so that every epoch applies it again.
    pub(crate) fn reapplies(&self, constraint: &Constraint) -> bool {
        let moves = |&index: &usize| self.get(index).is_some_and(|info| info.dynamics != Dynamics::Constant);
        !constraint.holds_once && constraint.variables.iter().any(moves)
    }
}
