//! What a network adds to the results: coordinates, orientations and ellipses.

use std::collections::HashSet;

use super::problem::describe;
use crate::analysis::adjust::residuals::ResidualAnalysis;
use crate::analysis::adjust::site::{SitePoint, SurveySite};
use crate::analysis::adjust::{AdjustedValue, Ellipse, EquationDescription, ParameterResults};
use crate::base::sparse::Gradient;
use crate::base::unit::AngleRange;
use crate::models::network::{BatchNetwork, CoordinateStatus, EAST, NORTH, NetworkUnknown, ObservationType};

pub(super) fn values(net: &BatchNetwork<'_>, state: &[f64], analysis: &ResidualAnalysis) -> ParameterResults {
    let (survey, suffixes, mut values) = (net.survey, net.survey.set_suffixes(), ParameterResults::default());
    let unadjusted = |value: Option<f64>| AdjustedValue { value, ..AdjustedValue::default() };
    let mut points = Vec::from_iter(survey.points.iter().map(|(id, point)| SitePoint {
        id: id.clone(),
        coordinates: point.given.map(unadjusted),
        is_fixed: point.status.map(|status| status == CoordinateStatus::Fixed),
        weights: [None; 6],
        ellipse: None,
    }));
    for sight in &survey.constraints {
        if let ObservationType::Coordinate(axis) = sight.kind {
            points[sight.points[0]].weights[usize::from(axis)] = sight.sd;
        }
    }
    for (i, &unknown) in net.unknowns.iter().enumerate() {
        let found = AdjustedValue::new(
            state[i],
            analysis.covariance.variance(&[(i, 1.0)]),
            analysis.variance_factor(),
        );
        let (name, value) = match unknown {
            NetworkUnknown::Coordinate { point, axis } => {
                points[point].coordinates[axis] = found;
                (survey.coordinate_name(point, axis), survey.apply_axis_sign(axis, state[i]))
            }
            NetworkUnknown::Orientation { set } => (
                [survey.id(survey.sets[set]), ".orientation", &suffixes[set]].concat(),
                AngleRange::Positive.wrap(state[i], survey.unit.turn()),
            ),
        };
        values.parameters.push((name, AdjustedValue { value: found.value.map(|_| value), ..found }));
    }

    // That of the first point less the others.
    let ellipse = |ends: &[usize]| {
        let along = |axis: usize| -> Gradient {
            ends.iter()
                .zip([1.0, -1.0])
                .filter_map(|(&point, sign)| Some((net.model.variables[point][axis]?, sign)))
                .collect()
        };
        let (east, north) = (along(EAST), along(NORTH));
        let covariances = || {
            [(&east, &east), (&north, &north), (&east, &north)]
                .map(|(a, b)| analysis.covariance.between(a, b))
        };
        (east.len() + north.len() > 0).then(|| Ellipse::new(covariances(), survey.unit.turn()))
    };
    for (k, point) in points.iter_mut().enumerate() {
        point.ellipse = ellipse(&[k]);
        values.ellipses.extend(point.ellipse.map(|ellipse| (point.id.to_string(), ellipse)));
    }
    let mut joined = HashSet::new();
    for sight in
        net.observations().filter(|sight| sight.kind.axes(1).contains(&EAST) && !sight.kind.is_offset())
    {
        let from = sight.points[0];
        for &to in sight.points()[1..].iter().filter(|&&to| joined.insert((from.min(to), from.max(to)))) {
            values.ellipses.extend(
                ellipse(&[from, to]).map(|ellipse| ([survey.id(from), "-", survey.id(to)].concat(), ellipse)),
            );
        }
    }

    let axes = survey.axis_order().map(|axis| (survey.axes[axis].name, axis));
    let ends = survey.all_observations().map(|sight| sight.points.map(|point| point as u32)).collect();
    let site = SurveySite {
        points,
        axes,
        is_reversed: survey.axes.map(|axis| axis.is_reversed),
        unit: survey.unit,
        ends,
    };
    ParameterResults { site: Some(site), ..values }
}

/// All the survey's observations, and its constraints, from what is `found` for each equation.
pub(crate) fn with_unused<T>(
    net: &BatchNetwork<'_>,
    mut found: Vec<T>,
    unused: fn(EquationDescription) -> T,
) -> (Vec<T>, Vec<T>) {
    let survey = net.survey;
    // A copy of the list would be the peak of a large network's memory.
    if found.len() < survey.all_observations().count() {
        let mut used = net.indices.iter().zip(found).peekable();
        found = Vec::from_iter(survey.all_observations().enumerate().map(|(k, sight)| {
            used.next_if(|pair| *pair.0 == k).map_or_else(|| unused(describe(survey, sight)), |pair| pair.1)
        }));
    }
    let constraints = found.split_off(survey.observations.len());
    (found, constraints)
}
