//! What a slip or a declared step acts on. Targets are named by key and channel and not by index, so they
//! keep their meaning while variables come and go.
//!
//! A *slip* is a lasting jump of variables or a lasting bias of a sensor, and a *declared step* is a slip whose
//! time the user has given. A *channel* is a column, or the values of one label in a column.

use std::sync::Arc;

use super::{Channel, Column, VariableTable};
use crate::base::error::unknown_name_message;

/// One dimension of a slip.
#[derive(Debug, Clone, PartialEq)]
pub(crate) enum SlipTarget {
    /// The variable with this key jumps.
    Jump(Arc<str>),
    /// The values of this channel take on a lasting bias.
    Bias(Channel),
}

impl SlipTarget {
    /// Returns the target's name in records and events.
    pub(crate) fn id(&self, columns: &[Column]) -> Arc<str> {
        match self {
            Self::Jump(key) => key.clone(),
            Self::Bias(channel) => channel.id(columns),
        }
    }

    /// Returns the index of the variable that jumps, if this is a jump and the variable exists.
    pub(crate) fn jump_index(&self, table: &VariableTable) -> Option<usize> {
        match self {
            Self::Jump(key) => table.find(key),
            Self::Bias(_) => None,
        }
    }

    /// Resolves a name that a user gave: a variable or a group of variables, or else a sensor.
    pub(crate) fn named(name: &str, table: &VariableTable, columns: &[Column]) -> Result<Vec<Self>, String> {
        let variables = || table.of_model().map(|(_, info)| info);
        let named = variables().filter(|info| &*info.key == name || info.group.as_deref() == Some(name));
        let mut targets: Vec<Self> = named.map(|info| Self::Jump(info.key.clone())).collect();
        if targets.is_empty() {
            let named = (0..columns.len()).filter(|&column| columns[column].is_called(name));
            targets.extend(named.map(|column| Self::Bias(Channel::whole(column))));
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
