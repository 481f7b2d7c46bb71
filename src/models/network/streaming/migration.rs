//! Carries a network stream over to a changed model file or points file.
//!
//! Points are matched by id. The estimator copies the estimate of every variable that is declared here under
//! its old key, so this module decides which estimates are still valid. Changed standard deviations, motions
//! or approximate coordinates invalidate none. A horizontal position, height or attitude is dropped if:
//!
//! - its point was removed from the list of points;
//! - it was fixed or released, or its fixed value changed;
//! - its estimate holds a constraint or a prior that was changed or removed.
//!
//! A dropped coordinate joins again, like a new one, in the next round that observes it.
//!
//! A *round* is one pass over a survey's observations, which the filter takes as one epoch.

use std::collections::HashSet;

use super::growth::{StructureBuilder, VariableSink};
use super::{CoordinateRef, DatumTerm, NetworkConstraint, NetworkStructure, StreamingNetwork};
use crate::model::{ConstraintId, MAX_VARIABLES, VariableEditor, Variables};
use crate::models::network::{CoordinateStatus, Survey, axis_group};

/// What identifies a declared constraint across models: its name, and the bits of its value and standard deviation.
type ConstraintIdentity = (String, u64, Option<u64>);

fn identity(constraint: &NetworkConstraint) -> Option<ConstraintIdentity> {
    let NetworkConstraint::Declared { name, value, sd, .. } = constraint else { return None };
    Some((name.clone(), value.to_bits(), sd.map(f64::to_bits)))
}

/// Builds the structure of `network` that continues the `old` one, and declares it in `variables`.
///
/// The result is `None` if the estimates have lost their meaning: if the angle unit changed, or if they rest on
/// a free datum that the model no longer has.
pub(super) fn migrate(
    network: &StreamingNetwork,
    old: &NetworkStructure,
    old_variables: &Variables,
    variables: &mut VariableEditor<'_>,
) -> Option<NetworkStructure> {
    let survey = &network.survey;
    let had_free_datum = old.constraints.iter().any(|it| matches!(it, NetworkConstraint::Datum(_)));
    let allows_free_datum =
        survey.has_free_datum() || survey.unlisted.status.contains(&CoordinateStatus::Datum);
    if old.angle_unit != survey.unit.name() || (had_free_datum && !allows_free_datum) {
        return None;
    }
    let dropped = dropped_groups(survey, old);
    let is_kept = |it: &CoordinateRef| !dropped.contains(&group_of(*it));

    variables.clear();
    let listed = NetworkStructure::of_listed_points(survey, usize::MAX);
    let mut builder = StructureBuilder::new(network, listed, VariableSink::Stream(variables));
    // What the stream has already estimated is kept even if a shorter list of points lowers the capacity.
    builder.capacity = MAX_VARIABLES;
    for CoordinateRef { point, axis } in old.estimated().filter(is_kept) {
        let new_point = builder.structure.find_or_add_point(&old.ids[point]);
        builder.add_coordinates(new_point, axis..axis + 1, old.model.start[point]);
    }
    builder.add_declared_constraints();
    for constraint in &old.constraints {
        let NetworkConstraint::Datum(terms) = constraint else { continue };
        let renumber = |term: &DatumTerm| {
            let point = builder.structure.ids.get_index_of(&old.ids[term.coordinate.point])?;
            Some(DatumTerm { coordinate: CoordinateRef { point, ..term.coordinate }, ..*term })
        };
        let terms =
            Vec::from_iter(terms.iter().filter(|term| is_kept(&term.coordinate)).filter_map(renumber));
        if !terms.is_empty() {
            builder.add_inner_constraint(terms);
        }
    }
    builder.extend_outputs(true);
    let structure = builder.structure;

    // The carried estimates already hold the old priors and constraints, which must not be counted twice.
    let is_applied = |&(index, _): &(usize, _)| old_variables.is_applied(ConstraintId::at(index));
    let applied: HashSet<_> =
        old.constraints.iter().enumerate().filter(is_applied).filter_map(|(_, it)| identity(it)).collect();
    for (index, constraint) in structure.constraints.iter().enumerate() {
        let is_held = match constraint {
            NetworkConstraint::Fixed(_) | NetworkConstraint::Datum(_) => true,
            NetworkConstraint::RatePrior(it) => old_variables.find(&(structure.key(*it) + "_rate")).is_some(),
            NetworkConstraint::Declared { .. } => {
                identity(constraint).is_some_and(|it| applied.contains(&it))
            }
        };
        if is_held {
            variables.mark_applied(ConstraintId::at(index));
        }
    }
    Some(structure)
}

/// Returns the first coordinate of the horizontal position, height or attitude that `coordinate` belongs to.
fn group_of(coordinate: CoordinateRef) -> CoordinateRef {
    CoordinateRef { axis: axis_group(coordinate.axis).start, ..coordinate }
}

/// Returns the [groups](group_of) of the `old` structure whose estimates are not valid under `survey`.
fn dropped_groups(survey: &Survey, old: &NetworkStructure) -> HashSet<CoordinateRef> {
    let numbers = 0..survey.constraints.len();
    let declared: HashSet<_> =
        numbers.filter_map(|number| identity(&NetworkConstraint::declared(survey, number)?)).collect();
    let mut dropped = HashSet::new();
    let mut was_fixed = HashSet::new();
    for constraint in &old.constraints {
        match constraint {
            NetworkConstraint::Fixed(coordinate) => _ = was_fixed.insert(*coordinate),
            NetworkConstraint::Declared { coordinates, .. } => {
                if identity(constraint).is_some_and(|it| !declared.contains(&it)) {
                    dropped.extend(coordinates.iter().copied().map(group_of));
                }
            }
            NetworkConstraint::RatePrior(_) | NetworkConstraint::Datum(_) => {}
        }
    }
    for coordinate in old.estimated() {
        let CoordinateRef { point, axis } = coordinate;
        let listed = survey.points.get(&old.ids[point]);
        let is_removed = point < old.listed_count && listed.is_none();
        let old_fixed_value = was_fixed.contains(&coordinate).then(|| old.start(coordinate));
        let fixed_value =
            listed.filter(|it| it.status[axis] == CoordinateStatus::Fixed).and_then(|it| it.given[axis]);
        if is_removed || fixed_value != old_fixed_value {
            dropped.insert(group_of(coordinate));
        }
    }
    dropped
}
