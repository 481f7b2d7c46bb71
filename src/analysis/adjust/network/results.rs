//! The results that are specific to a network: named coordinates and orientations, absolute and relative
//! error ellipses, and the geometry for maps. Both `adjust` and `design` use them.

use std::collections::HashSet;

use super::problem::describe;
use crate::analysis::adjust::residuals::ResidualAnalysis;
use crate::analysis::adjust::site::{SitePoint, SurveySite};
use crate::analysis::adjust::{AdjustedValue, Ellipse, EquationDescription, ParameterResults};
use crate::base::sparse::Gradient;
use crate::base::unit::AngleRange;
use crate::models::network::{
    BatchNetwork, CoordinateStatus, EAST, NORTH, NetworkUnknown, ObservationType, Survey,
};

/// Returns the estimates at `state`, with their precision and the network's geometry.
pub(super) fn parameter_results(
    network: &BatchNetwork<'_>,
    state: &[f64],
    analysis: &ResidualAnalysis,
) -> ParameterResults {
    let survey = network.survey;
    let set_suffixes = survey.set_suffixes();
    let mut results = ParameterResults::default();
    let mut points = unadjusted_points(survey);
    for (i, &unknown) in network.unknowns.iter().enumerate() {
        let variance = analysis.covariance.variance(&[(i, 1.0)]);
        let adjusted = AdjustedValue::new(state[i], variance, analysis.variance_factor());
        let (name, user_value) = match unknown {
            NetworkUnknown::Coordinate { point, axis } => {
                points[point].coordinates[axis] = adjusted;
                (survey.coordinate_name(point, axis), survey.apply_axis_sign(axis, state[i]))
            }
            NetworkUnknown::Orientation { set } => (
                [survey.id(survey.sets[set]), ".orientation", &set_suffixes[set]].concat(),
                AngleRange::Positive.wrap(state[i], survey.unit.turn()),
            ),
        };
        results
            .parameters
            .push((name, AdjustedValue { value: adjusted.value.map(|_| user_value), ..adjusted }));
    }

    for (index, point) in points.iter_mut().enumerate() {
        point.ellipse = error_ellipse(network, analysis, &[index]);
        results.ellipses.extend(point.ellipse.map(|ellipse| (point.id.to_string(), ellipse)));
    }
    // Each pair of points that a horizontal observation joins gets a relative ellipse.
    let mut seen_lines = HashSet::new();
    let horizontal =
        network.observations().filter(|it| it.kind.axes(1).contains(&EAST) && !it.kind.is_offset());
    for observation in horizontal {
        let from = observation.points[0];
        for &to in &observation.points()[1..] {
            if seen_lines.insert((from.min(to), from.max(to)))
                && let Some(ellipse) = error_ellipse(network, analysis, &[from, to])
            {
                results.ellipses.push(([survey.id(from), "-", survey.id(to)].concat(), ellipse));
            }
        }
    }

    results.site = Some(SurveySite {
        points,
        axes: survey.axis_order().map(|axis| (survey.axes[axis].name, axis)),
        is_reversed: survey.axes.map(|axis| axis.is_reversed),
        unit: survey.unit,
        ends: survey.all_observations().map(|it| it.points.map(|point| point as u32)).collect(),
    });
    results
}

/// Returns the survey's points with their given coordinates and prior standard deviations.
fn unadjusted_points(survey: &Survey) -> Vec<SitePoint> {
    let mut points = Vec::from_iter(survey.points.iter().map(|(id, point)| SitePoint {
        id: id.clone(),
        coordinates: point.given.map(|value| AdjustedValue { value, ..AdjustedValue::default() }),
        is_fixed: point.status.map(|status| status == CoordinateStatus::Fixed),
        weights: [None; 6],
        ellipse: None,
    }));
    for constraint in &survey.constraints {
        if let ObservationType::Coordinate(axis) = constraint.kind {
            points[constraint.points[0]].weights[usize::from(axis)] = constraint.sd;
        }
    }
    points
}

/// Returns the error ellipse of one point, or of the difference of two points. The result is `None` if
/// no horizontal coordinate of theirs was adjusted.
fn error_ellipse(
    network: &BatchNetwork<'_>,
    analysis: &ResidualAnalysis,
    points: &[usize],
) -> Option<Ellipse> {
    let gradient = |axis: usize| -> Gradient {
        let signed = points.iter().zip([1.0, -1.0]);
        signed.filter_map(|(&point, sign)| Some((network.model.variables[point][axis]?, sign))).collect()
    };
    let (east, north) = (gradient(EAST), gradient(NORTH));
    if east.is_empty() && north.is_empty() {
        return None;
    }
    let pairs = [(&east, &east), (&north, &north), (&east, &north)];
    Some(Ellipse::new(pairs.map(|(a, b)| analysis.covariance.between(a, b)), network.survey.unit.turn()))
}

/// Expands `results`, which has one entry for each equation, to all observations and constraints of the
/// survey. `unused` makes the entry of one that was left out. Returns the observations and the constraints.
pub(crate) fn with_unused<T>(
    network: &BatchNetwork<'_>,
    mut results: Vec<T>,
    unused: fn(EquationDescription) -> T,
) -> (Vec<T>, Vec<T>) {
    let survey = network.survey;
    // The list is copied only if it has gaps, because the copy would be the peak of a large network's memory.
    if results.len() < survey.all_observations().count() {
        let mut used = network.indices.iter().zip(results).peekable();
        results = Vec::from_iter(survey.all_observations().enumerate().map(|(index, observation)| {
            match used.next_if(|&(&used_index, _)| used_index == index) {
                Some((_, result)) => result,
                None => unused(describe(survey, observation)),
            }
        }));
    }
    let constraints = results.split_off(survey.observations.len());
    (results, constraints)
}
