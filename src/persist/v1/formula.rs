//! Converts the version-1 state of a formula model.
//!
//! The stored vector holds the parameters, and then one entry for the convention of the observed angles.

use super::declared_variables;
use crate::model::{NominalState, Opaque, System};
use crate::models::formula::{AngleConvention, FormulaState, FormulaSystem};

/// Converts the stored vector `own`. Returns `None` if it does not have the length that `system` needs.
pub(super) fn state(system: &FormulaSystem, own: &[f64]) -> Option<NominalState> {
    let (parameters, &[convention]) = own.split_at_checked(system.schema().variable_count())? else {
        return None;
    };
    let angle_convention = match convention {
        1.0 => AngleConvention::Positive,
        -1.0 => AngleConvention::Signed,
        _ => AngleConvention::Unknown,
    };
    let variables = declared_variables(system.schema(), parameters)?;
    Some(NominalState { variables, data: Opaque::new(FormulaState::with_angle_convention(angle_convention)) })
}
