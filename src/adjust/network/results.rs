//! What a network adds to the results: coordinates, orientations and ellipses.

use std::collections::HashSet;

use super::problem::describe;
use crate::adjust::analysis::Analysis;
use crate::adjust::result::{AdjustedObservation, AdjustedValue, Adjustment, Ellipse, Site, SitePoint};
use crate::equation::Gradient;
use crate::equation::unit::Range;
use crate::network::{EAST, NORTH, Net, Status, Type, Unknown};

pub(super) fn add(net: &Net<'_>, state: &[f64], analysis: &Analysis, adjustment: &mut Adjustment) {
    let (survey, suffixes) = (net.survey, net.survey.set_suffixes());
    let unadjusted = |value: Option<f64>| AdjustedValue { value, ..AdjustedValue::default() };
    let mut points = Vec::from_iter(survey.points.iter().map(|(id, point)| SitePoint {
        id: id.clone(),
        coordinates: point.given.map(unadjusted),
        is_fixed: point.status.map(|status| status == Status::Fixed),
        weights: [None; 3],
        ellipse: None,
    }));
    for sight in &survey.constraints {
        if let Type::Coordinate(axis) = sight.of {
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
            Unknown::Coordinate(point, axis) => {
                points[point].coordinates[axis] = found;
                (survey.coordinate_name(point, axis), survey.along(axis, state[i]))
            }
            Unknown::Orientation(set) => (
                [survey.id(survey.sets[set]), ".orientation", &suffixes[set]].concat(),
                Range::Positive.wrap(state[i], survey.unit.turn()),
            ),
        };
        adjustment.parameters.push((name, AdjustedValue { value: found.value.map(|_| value), ..found }));
    }

    // That of the first point less the others.
    let ellipse = |ends: &[usize]| {
        let along = |axis: usize| -> Gradient {
            ends.iter()
                .zip([1.0, -1.0])
                .filter_map(|(&point, sign)| Some((net.coordinates[point][axis]?, sign)))
                .collect()
        };
        let (east, north) = (along(EAST), along(NORTH));
        let covariances =
            || [(&east, &east), (&north, &north), (&east, &north)].map(|(a, b)| analysis.covariance.of(a, b));
        (east.len() + north.len() > 0).then(|| Ellipse::new(covariances(), survey.unit.turn()))
    };
    for (k, point) in points.iter_mut().enumerate() {
        point.ellipse = ellipse(&[k]);
        adjustment.ellipses.extend(point.ellipse.map(|ellipse| (point.id.to_string(), ellipse)));
    }
    let mut joined = HashSet::new();
    for sight in net.each_sight().filter(|sight| sight.of.axes().contains(&EAST)) {
        let from = sight.points[0];
        for &to in sight.points()[1..].iter().filter(|&&to| joined.insert((from.min(to), from.max(to)))) {
            adjustment.ellipses.extend(
                ellipse(&[from, to]).map(|ellipse| ([survey.id(from), "-", survey.id(to)].concat(), ellipse)),
            );
        }
    }

    if net.sights.len() < survey.all_sights().count() {
        let mut used = std::mem::take(&mut adjustment.observations)
            .into_iter()
            .chain(std::mem::take(&mut adjustment.constraints));
        for (k, sight) in survey.all_sights().enumerate() {
            let found = net.sights.binary_search(&k).ok().and_then(|_| used.next());
            let list = if k < survey.sights.len() {
                &mut adjustment.observations
            } else {
                &mut adjustment.constraints
            };
            list.push(found.unwrap_or_else(|| AdjustedObservation::unused(describe(survey, sight))));
        }
    }
    let axes = survey.axis_order().map(|axis| (survey.axes[axis].0, axis));
    adjustment.site =
        Some(Site { points, axes, is_reversed: survey.axes.map(|axis| axis.1), unit: survey.unit.name() });
}
