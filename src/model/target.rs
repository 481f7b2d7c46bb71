//! What a slip or a declared step acts on. Targets are named by key and channel and not by index, so they
//! keep their meaning while variables come and go.
//!
//! A *slip* is a lasting jump of variables or a lasting bias of a sensor, and a *declared step* is a slip whose
//! time the user has given. A *channel* is a column, or the values of one label in a column.

use std::sync::Arc;

use super::{Channel, Column, Row, VariableTable};
use crate::base::error::unknown_name_message;

/// One dimension of a slip.
#[derive(Debug, Clone, PartialEq)]
pub(crate) enum SlipTarget {
    /// The variable with this key jumps.
    Jump(Arc<str>),
    /// The values of this channel take on a lasting bias.
    Bias(Channel),
    /// The variable with this key, which may be a learnt bias, begins to change at a steady rate.
    Rate(Arc<str>),
}

impl SlipTarget {
    /// Returns the target's name in records and events.
    pub(crate) fn id(&self, columns: &[Column]) -> Arc<str> {
        match self {
            Self::Jump(key) => key.clone(),
            Self::Bias(channel) => channel.id(columns),
            Self::Rate(key) => format!("rate of {key}").into(),
        }
    }

    /// Returns the index of the variable that jumps, if this is a jump and the variable exists.
    pub(crate) fn jump_index(&self, table: &VariableTable) -> Option<usize> {
        match self {
            Self::Jump(key) => table.find(key),
            Self::Bias(_) | Self::Rate(_) => None,
        }
    }

    /// Returns whether the target is a bias that acts on the value in this column of `row`.
    #[inline]
    pub(crate) fn is_bias_of(&self, row: &Row, column: usize) -> bool {
        matches!(self, Self::Bias(channel) if channel.contains(row, column))
    }

    /// Resolves a name that a user gave: a variable or a group of variables, or else a sensor, which may have a label
    /// as in `bearing[B]`.
    pub(crate) fn named(name: &str, table: &VariableTable, columns: &[Column]) -> Result<Vec<Self>, String> {
        let variables = || table.of_model().map(|(_, info)| info);
        let named = variables().filter(|info| &*info.key == name || info.group.as_deref() == Some(name));
        let mut targets: Vec<Self> = named.map(|info| Self::Jump(info.key.clone())).collect();
        if targets.is_empty() {
            let labelled = name.strip_suffix(']').and_then(|rest| rest.split_once('['));
            let channel = |(column, declared): (usize, &Column)| match labelled {
                _ if declared.is_called(name) => Some(Channel::whole(column)),
                Some((name, label)) if declared.named_by.is_some() && declared.is_called(name) => {
                    Some(Channel { column, label: Some(label.into()) })
                }
                _ => None,
            };
            targets.extend(columns.iter().enumerate().filter_map(channel).map(Self::Bias));
        }
        if targets.is_empty() {
            let keys = variables().flat_map(|info| info.group.iter().chain([&info.key]));
            let observed = columns.iter().filter(|column| column.is_observed());
            let sensors = observed.flat_map(|column| [&column.id, column.sensor()]);
            return Err(unknown_name_message(
                "parameter or sensor",
                name,
                keys.chain(sensors).map(|name| &**name),
            ));
        }
        Ok(targets)
    }
}
