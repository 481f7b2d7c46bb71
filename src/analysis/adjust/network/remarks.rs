//! Signs of a mistake in the input as a whole.

use crate::analysis::adjust::{Adjustment, ResidualAnalysis};
use crate::base::error::{Error, quoted};
use crate::models::network::{BatchNetwork, FreeDatum, NetworkUnknown, ObservationType};

/// No set of sds is so far off.
const ABSURD: f64 = 1e4;
/// A datum point that is corrected by more than this, in metres, was hardly meant to be where it is given.
const FAR: f64 = 10.0;

/// A sight has no slope between two points in one place.
pub(super) fn check_apart(net: &BatchNetwork<'_>) -> Result<(), Error> {
    for sight in net.observations() {
        let is_level = matches!(
            sight.kind,
            ObservationType::Distance
                | ObservationType::Azimuth
                | ObservationType::Direction
                | ObservationType::Angle
        );
        let is_spatial = matches!(
            sight.kind,
            ObservationType::SlopeDistance | ObservationType::Zenith | ObservationType::Image(_)
        ) && sight.heights[0] == sight.heights[1];
        let (from, axes) = (sight.points[0], sight.kind.axes(1));
        let is_same = |&&to: &&usize| {
            (is_level || is_spatial)
                && net.model.start[to][axes.clone()] == net.model.start[from][axes.clone()]
        };
        if let Some(&to) = sight.points()[1..].iter().find(is_same) {
            let (place, [a, b]) =
                (net.survey.location_prefix(sight), [from, to].map(|point| quoted(net.survey.id(point))));
            return Err(Error::input(format!(
                "{place}the points {a} and {b} start in one place; leave coordinates that are not known empty"
            )));
        }
    }
    Ok(())
}

pub(super) fn on_fit(
    net: &BatchNetwork<'_>,
    state: &[f64],
    analysis: &ResidualAnalysis,
    adjustment: &Adjustment,
) -> Vec<String> {
    let (survey, datum, mut remarks) = (net.survey, &analysis.covariance.solution.datum, Vec::new());
    let is_absurd =
        adjustment.variance_components.iter().any(|(_, component)| component.variance_factor > Some(ABSURD));
    if is_absurd || adjustment.verdict.too_many_rejected {
        remarks.push(format!(
            "the misfit is gross; unless one blunder explains it, check the unit of angles ({}), the order of the axes, the ids, and the start coordinates",
            survey.unit.name()
        ));
    }
    let correction = |(unknown, origin): (&NetworkUnknown, &Option<f64>)| match (*unknown, origin) {
        (NetworkUnknown::Coordinate { point, axis }, Some(_)) => {
            Some((point, (net.model.pose(state, point)[axis] - survey.points[point].given[axis]?).abs()))
        }
        _ => None,
    };
    let farthest =
        net.unknowns.iter().zip(&datum.origins).filter_map(correction).max_by(|a, b| a.1.total_cmp(&b.1));
    remarks.extend(farthest.filter(|farthest| farthest.1 > FAR).map(|(point, metres)| {
        format!(
            "point {} is {metres:.0} m from its given coordinates, which carry the free datum",
            quoted(survey.id(point))
        )
    }));
    remarks
}

pub(super) fn on_layout(net: &BatchNetwork<'_>, state: &[f64], datum: &FreeDatum) -> Vec<String> {
    let (survey, mut remarks) = (net.survey, Vec::new());
    if let Some(sight) = net
        .observations()
        .find(|sight| sight.is_behind_camera(survey.unit, |point| net.model.pose(state, point)))
    {
        let (place, [camera, point]) =
            (survey.location_prefix(sight), [0, 1].map(|end| quoted(survey.id(sight.points[end]))));
        remarks.push(format!(
            "{place}point {point} lies behind camera {camera}, which looks down at an attitude of zero"
        ));
    }
    if datum.is_split {
        remarks.push(
            "the network falls into parts that nothing joins, and each has a free datum of its own".into(),
        );
    }
    let mut sizes = vec![0; survey.sets.len()];
    survey
        .observations
        .iter()
        .filter(|sight| sight.kind == ObservationType::Direction)
        .for_each(|sight| sizes[sight.set] += 1);
    let lone = sizes.iter().filter(|&&size| size == 1 && !survey.drops_single_target_sets).count();
    if lone > 0 {
        remarks.push(format!(
            "sets with a single direction, which says nothing: {lone}; the rows of a set must have one time"
        ));
    }
    remarks
}
