//! Converts the network part of a version-1 checkpoint to the state of a [`StreamingNetwork`].
//!
//! Version 1 stores the grown model once, as it was in the latest epoch, and each state as a plain vector.
//! A snapshot from before the latest growth has a shorter vector. Variables and constraints were only ever
//! appended, so such a snapshot gets the leading ones.

use super::format::{ConstraintV1, DynamicsV1, NetworkGrowthV1, ParameterV1, RelationV1};
use crate::model::{Constraint, Dynamics, NominalState, Opaque, Parameter, VariableEditor, Variables};
use crate::models::network::{
    CoordinateRef, DatumTerm, NetworkConstraint, NetworkModel, NetworkState, NetworkStructure,
    StreamingNetwork,
};

/// Returns the state whose variables have the values in `own`, or `None` if the stored parts do not agree.
pub(super) fn state(
    system: &StreamingNetwork,
    growth: &NetworkGrowthV1,
    own: &[f64],
) -> Option<NominalState> {
    let layout = &growth.layout;
    let mut variables = Variables::default();
    let mut resets = Vec::new();
    let mut editor = VariableEditor::new(&mut variables, &mut resets);
    for (index, stored) in layout.parameters.iter().take_while(|(index, _)| *index < own.len()) {
        if editor.add(&parameter(stored)).ok()?.index() != *index {
            return None;
        }
    }
    if editor.values().len() != own.len() || layout.constraints.len() != growth.relations.len() {
        return None;
    }
    editor.values_mut().copy_from_slice(own);

    let is_present = |index: &usize| *index < own.len();
    let indices =
        Vec::from_iter(growth.indices.iter().map(|point| point.map(|index| index.filter(is_present))));
    let mut coordinate_of = vec![None; own.len()];
    for (point, indices) in indices.iter().enumerate() {
        for (axis, index) in indices.iter().enumerate() {
            if let Some(index) = index {
                coordinate_of[*index] = Some(CoordinateRef { point, axis });
            }
        }
    }

    let mut constraints = Vec::new();
    for (stored, relation) in layout.constraints.iter().zip(&growth.relations) {
        if own.is_empty() || !stored.parameters.iter().all(is_present) {
            break;
        }
        constraints.push(match relation {
            RelationV1::Survey(number) => NetworkConstraint::declared(system.survey(), *number)?,
            RelationV1::Linear(terms) => linear_constraint(stored, terms, &coordinate_of)?,
        });
        let constraint = Constraint {
            name: stored.name.clone(),
            sd: stored.sd,
            variables: stored.parameters.clone(),
            holds_once: stored.holds_once,
            covariances: stored.covariances.clone(),
        };
        editor.add_constraint(constraint).ok()?;
    }

    let structure = NetworkStructure {
        ids: growth.points.iter().map(|(id, _)| id.clone()).collect(),
        listed_count: system.survey().points.len(),
        model: NetworkModel { start: growth.start.clone().into(), variables: indices },
        constraints,
        reported: growth.reported.iter().copied().map(CoordinateRef::from).collect(),
        angle_unit: system.survey().unit.name().into(),
    };
    structure
        .is_well_formed()
        .then(|| NominalState { variables, data: Opaque::new(NetworkState::new(structure)) })
}

/// Rebuilds the declaration of a coordinate. A network sets none of a parameter's other fields.
fn parameter(stored: &ParameterV1) -> Parameter {
    let dynamics = match stored.dynamics {
        DynamicsV1::Constant => Dynamics::Constant,
        DynamicsV1::RandomWalk { noise } => Dynamics::RandomWalk { noise },
        DynamicsV1::ConstantVelocity { noise } => Dynamics::ConstantVelocity { noise },
        DynamicsV1::ConstantAcceleration { noise } => Dynamics::ConstantAcceleration { noise },
        DynamicsV1::GaussMarkov { sd, tau } => Dynamics::GaussMarkov { sd, tau },
    };
    let mut parameter = Parameter::new(&stored.name).start(stored.start).dynamics(dynamics);
    parameter.group.clone_from(&stored.group);
    parameter.is_reference = stored.is_reference;
    parameter
}

/// Recovers the meaning of a linear constraint. An exact one is an inner constraint of the datum. One with a
/// standard deviation has a single term: a fixed coordinate, or the rate that follows a coordinate.
///
/// `coordinate_of` gives the coordinate that each variable holds, and `None` for a rate or an acceleration.
fn linear_constraint(
    stored: &ConstraintV1,
    terms: &[(usize, f64, f64)],
    coordinate_of: &[Option<CoordinateRef>],
) -> Option<NetworkConstraint> {
    let coordinate = |index: usize| *coordinate_of.get(index)?;
    if stored.sd.is_none() {
        let term = |&(index, factor, origin): &(usize, f64, f64)| {
            Some(DatumTerm { coordinate: coordinate(index)?, factor, origin })
        };
        return Some(NetworkConstraint::Datum(terms.iter().map(term).collect::<Option<_>>()?));
    }
    let &[(index, ..)] = terms else { return None };
    match coordinate(index) {
        Some(coordinate) => Some(NetworkConstraint::Fixed(coordinate)),
        None => Some(NetworkConstraint::RatePrior(coordinate(index.checked_sub(1)?)?)),
    }
}
