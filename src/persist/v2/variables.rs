//! Variables and nominal states in a version-2 checkpoint.
//!
//! A checkpoint holds several states (the main filter's, those of its branches, the start of the epoch log),
//! which mostly have the same variables. So each distinct list of variables is stored once.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::values::{BytesV2, is_default};
use super::{Checked, Inconsistency, Loader, Saver, require};
use crate::model::{
    Channel, Constraint, Dynamics, MAX_VARIABLES, NominalState, Schema, SlipTarget, VariableInfo,
    VariableRole, VariableTable, Variables,
};

/// The point at which a filter linearises its model.
#[derive(Debug, Serialize, Deserialize)]
pub(in crate::persist) struct NominalStateV2 {
    /// An index into the checkpoint's list of variable tables.
    variable_table: usize,
    /// The value of each variable of that table.
    values: Vec<f64>,
    /// For each constraint of that table, whether the filter already holds it. Missing entries are false.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    satisfied_constraints: Vec<bool>,
    /// The model's [`System::State`](crate::model::System::State), as MessagePack with field names.
    model_state: BytesV2,
}

/// The variables of a filter in the order of its rows, and the constraints among them.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct VariableTableV2 {
    /// `None` marks an index whose variable has been removed.
    variables: Vec<Option<VariableV2>>,
    /// `None` marks the number of a constraint that has been dropped.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    constraints: Vec<Option<ConstraintV2>>,
}

/// One variable. A variable that is exactly as the model's schema declares it is stored as its key alone.
#[derive(Debug, Serialize, Deserialize)]
#[serde(untagged)]
enum VariableV2 {
    Declared(Arc<str>),
    Defined(VariableDefinitionV2),
}

/// A variable that the schema does not describe. The fields are those of [`VariableInfo`].
#[derive(Debug, Serialize, Deserialize)]
struct VariableDefinitionV2 {
    key: Arc<str>,
    role: VariableRoleV2,
    #[serde(default, skip_serializing_if = "is_positive_zero")]
    start: f64,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    prior_sd: Option<f64>,
    #[serde(default, skip_serializing_if = "is_default")]
    dynamics: DynamicsV2,
    #[serde(default, skip_serializing_if = "is_default")]
    derivative: usize,
    #[serde(default, skip_serializing_if = "is_default")]
    has_lasting_prior: bool,
    #[serde(default, skip_serializing_if = "is_default")]
    is_weakly_coupled: bool,
    #[serde(default, skip_serializing_if = "is_default")]
    is_reference: bool,
    #[serde(default, skip_serializing_if = "is_default")]
    is_steady: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    group: Option<Arc<str>>,
}

fn is_positive_zero(value: &f64) -> bool {
    value.to_bits() == 0
}

/// Where a variable comes from. The variants are those of [`VariableRole`].
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum VariableRoleV2 {
    Declared,
    Added,
    Bias(ChannelV2),
    RateOf(Arc<str>),
    JumpSize,
}

/// How a variable moves. The variants are those of [`Dynamics`].
#[derive(Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum DynamicsV2 {
    #[default]
    Constant,
    RandomWalk {
        noise: f64,
    },
    ConstantVelocity {
        noise: f64,
    },
    ConstantAcceleration {
        noise: f64,
    },
    GaussMarkov {
        sd: f64,
        tau: f64,
    },
    Custom,
}

/// A relation among variables. The fields are those of [`Constraint`].
#[derive(Debug, Serialize, Deserialize)]
struct ConstraintV2 {
    name: Arc<str>,
    sd: Option<f64>,
    variables: Vec<usize>,
    holds_once: bool,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    covariances: Vec<(usize, f64)>,
}

/// A series of observed values that can share a bias: a column, or the values of one label in a column.
#[derive(Debug, Serialize, Deserialize)]
pub(in crate::persist) struct ChannelV2 {
    pub column: usize,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub label: Option<Arc<str>>,
}

/// One dimension of a slip.
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(in crate::persist) enum SlipTargetV2 {
    /// A jump of the variable with this key.
    Jump(Arc<str>),
    Bias(ChannelV2),
    /// A steady change of the variable with this key.
    Rate(Arc<str>),
}

impl ChannelV2 {
    pub(super) fn save(channel: &Channel) -> Self {
        Self { column: channel.column, label: channel.label.clone() }
    }

    pub(super) fn load(self, schema: &Schema) -> Checked<Channel> {
        require(self.column < schema.columns().len(), "columns")?;
        Ok(Channel { column: self.column, label: self.label })
    }
}

impl SlipTargetV2 {
    pub(super) fn save_all(targets: &[SlipTarget]) -> Vec<Self> {
        let save = |target: &SlipTarget| match target {
            SlipTarget::Jump(key) => Self::Jump(key.clone()),
            SlipTarget::Bias(channel) => Self::Bias(ChannelV2::save(channel)),
            SlipTarget::Rate(key) => Self::Rate(key.clone()),
        };
        targets.iter().map(save).collect()
    }

    pub(super) fn load_all(targets: Vec<Self>, schema: &Schema) -> Checked<Vec<SlipTarget>> {
        let load = |target| match target {
            Self::Jump(key) => Ok(SlipTarget::Jump(key)),
            Self::Bias(channel) => channel.load(schema).map(SlipTarget::Bias),
            Self::Rate(key) => Ok(SlipTarget::Rate(key)),
        };
        targets.into_iter().map(load).collect()
    }
}

impl VariableV2 {
    fn save(info: &VariableInfo, schema: &Schema) -> Self {
        if declaration(&info.key, schema) == Some(info) {
            return Self::Declared(info.key.clone());
        }
        Self::Defined(VariableDefinitionV2 {
            key: info.key.clone(),
            role: match &info.role {
                VariableRole::Declared => VariableRoleV2::Declared,
                VariableRole::Added => VariableRoleV2::Added,
                VariableRole::Bias(channel) => VariableRoleV2::Bias(ChannelV2::save(channel)),
                VariableRole::RateOf(key) => VariableRoleV2::RateOf(key.clone()),
                VariableRole::JumpSize => VariableRoleV2::JumpSize,
            },
            start: info.start,
            prior_sd: info.prior_sd,
            dynamics: match info.dynamics {
                Dynamics::Constant => DynamicsV2::Constant,
                Dynamics::Custom => DynamicsV2::Custom,
                Dynamics::RandomWalk { noise } => DynamicsV2::RandomWalk { noise },
                Dynamics::ConstantVelocity { noise } => DynamicsV2::ConstantVelocity { noise },
                Dynamics::ConstantAcceleration { noise } => DynamicsV2::ConstantAcceleration { noise },
                Dynamics::GaussMarkov { sd, tau } => DynamicsV2::GaussMarkov { sd, tau },
            },
            derivative: info.derivative,
            has_lasting_prior: info.keeps_prior,
            is_weakly_coupled: info.is_weakly_coupled,
            is_reference: info.is_reference,
            is_steady: info.is_steady,
            group: info.group.clone(),
        })
    }

    fn load(self, schema: &Schema) -> Checked<VariableInfo> {
        let stored = match self {
            Self::Declared(key) => {
                return declaration(&key, schema).cloned().ok_or(Inconsistency("variables"));
            }
            Self::Defined(definition) => definition,
        };
        let info = VariableInfo {
            key: stored.key,
            role: match stored.role {
                VariableRoleV2::Declared => VariableRole::Declared,
                VariableRoleV2::Added => VariableRole::Added,
                VariableRoleV2::Bias(channel) => VariableRole::Bias(channel.load(schema)?),
                VariableRoleV2::RateOf(key) => VariableRole::RateOf(key),
                VariableRoleV2::JumpSize => VariableRole::JumpSize,
            },
            start: stored.start,
            prior_sd: stored.prior_sd,
            dynamics: match stored.dynamics {
                DynamicsV2::Constant => Dynamics::Constant,
                DynamicsV2::Custom => Dynamics::Custom,
                DynamicsV2::RandomWalk { noise } => Dynamics::RandomWalk { noise },
                DynamicsV2::ConstantVelocity { noise } => Dynamics::ConstantVelocity { noise },
                DynamicsV2::ConstantAcceleration { noise } => Dynamics::ConstantAcceleration { noise },
                DynamicsV2::GaussMarkov { sd, tau } => Dynamics::GaussMarkov { sd, tau },
            },
            derivative: stored.derivative,
            keeps_prior: stored.has_lasting_prior,
            is_weakly_coupled: stored.is_weakly_coupled,
            is_reference: stored.is_reference,
            is_steady: stored.is_steady,
            group: stored.group,
        };
        // The estimator removes its variables at a restart, so none may have the key of a declared variable.
        require(info.is_of_model() || schema.find(&info.key).is_none(), "variables")?;
        Ok(info)
    }
}

/// Looks up the variable that the schema declares under `key`.
fn declaration<'a>(key: &str, schema: &'a Schema) -> Option<&'a VariableInfo> {
    schema.variables().get(schema.variables().find(key)?)
}

impl VariableTableV2 {
    fn save(table: &VariableTable, schema: &Schema) -> Self {
        let variable = |info: &VariableInfo| VariableV2::save(info, schema);
        let constraint = |constraint: &Constraint| ConstraintV2 {
            name: constraint.name.clone(),
            sd: constraint.sd,
            variables: constraint.variables.clone(),
            holds_once: constraint.holds_once,
            covariances: constraint.covariances.clone(),
        };
        Self {
            variables: table.slots().iter().map(|slot| slot.as_ref().map(variable)).collect(),
            constraints: table.constraint_slots().iter().map(|slot| slot.as_ref().map(constraint)).collect(),
        }
    }

    pub(super) fn load(self, schema: &Schema) -> Checked<Arc<VariableTable>> {
        let variables = self.variables.into_iter().map(|slot| slot.map(|it| it.load(schema)).transpose());
        let constraint = |ConstraintV2 { name, sd, variables, holds_once, covariances }| Constraint {
            name,
            sd,
            variables,
            holds_once,
            covariances,
        };
        let constraints = self.constraints.into_iter().map(|slot| slot.map(constraint)).collect();
        let table = VariableTable::from_parts(variables.collect::<Checked<_>>()?, constraints)
            .ok_or(Inconsistency("variables"))?;
        require(table.of_model().count() <= MAX_VARIABLES, "variables")?;
        let refers_back = |(number, constraint): (usize, &Constraint)| {
            constraint.covariances.iter().all(|it| it.0 < number)
        };
        require(table.constraints().all(refers_back), "constraints")?;
        // Streams that have only the declared variables share one table.
        Ok(if table == **schema.variables() { schema.variables().clone() } else { Arc::new(table) })
    }
}

impl Saver<'_> {
    /// Converts a nominal state, and adds its variable table to the checkpoint.
    pub(in crate::persist) fn nominal_state(&mut self, state: &NominalState) -> NominalStateV2 {
        NominalStateV2 {
            variable_table: self.table_index(state.variables.table()),
            values: state.variables.values().to_vec(),
            satisfied_constraints: state.variables.satisfied().to_vec(),
            model_state: BytesV2(state.data.encode()),
        }
    }

    fn table_index(&mut self, table: &Arc<VariableTable>) -> usize {
        // An engine may have thousands of streams with tables of their own, so only the latest are searched.
        const MAX_SEARCHED_TABLES: usize = 16;
        let mut latest = self.tables.iter().enumerate().rev().take(MAX_SEARCHED_TABLES);
        if let Some((index, _)) = latest.find(|(_, known)| Arc::ptr_eq(known, table) || *known == table) {
            return index;
        }
        self.tables.push(table.clone());
        self.shared.variable_tables.push(VariableTableV2::save(table, self.schema));
        self.tables.len() - 1
    }
}

impl Loader<'_> {
    /// Converts a nominal state, if the model accepts it.
    pub(super) fn nominal_state(&self, stored: NominalStateV2) -> Checked<NominalState> {
        let table = self.tables.get(stored.variable_table).ok_or(Inconsistency("variables"))?;
        let variables = Variables::from_parts(table.clone(), stored.values, stored.satisfied_constraints)
            .ok_or(Inconsistency("variables"))?;
        let data = self.system().decode_state(&stored.model_state.0).ok_or(Inconsistency("model state"))?;
        let state = NominalState { variables, data };
        require(self.system().is_consistent(&state), "model state")?;
        Ok(state)
    }
}
