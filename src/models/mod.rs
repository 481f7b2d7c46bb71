//! The built-in models, one folder for each `kind` of model file.

mod correlation;
pub(crate) mod file;
pub(crate) mod formula;
pub(crate) mod gnss;
pub(crate) mod ins;
pub(crate) mod network;
mod noise_factor;
pub(crate) mod receiver;
mod units;

use crate::model::{Schema, Variables};

/// Returns whether the variables that `schema` declares are at their indices in `variables`.
fn has_declared_variables(schema: &Schema, variables: &Variables) -> bool {
    schema
        .keys()
        .enumerate()
        .all(|(index, key)| variables.find(key).is_some_and(|found| found.index() == index))
}
