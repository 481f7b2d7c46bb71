//! Checks for mistakes that affect a network's input as a whole, such as a wrong angle unit.
//!
//! The statistical tests find single blunders. These checks look at the layout and at the overall fit,
//! and tell the user what to look for.

use crate::analysis::adjust::{Adjustment, ResidualAnalysis};
use crate::base::error::{Error, quoted};
use crate::models::network::{BatchNetwork, FreeDatum, NetworkUnknown, ObservationType};

/// Thresholds for warnings about the fit. They are judgements, and do not affect any estimate.
struct FitWarningOptions {
    /// A larger variance factor (above 1) cannot come from optimistic standard deviations alone. The
    /// default means residuals that are 100 times too large.
    max_variance_factor: f64,
    /// A datum point with a larger correction was probably given wrong coordinates.
    max_datum_correction_metres: f64,
}

impl FitWarningOptions {
    const DEFAULT: Self = Self { max_variance_factor: 1e4, max_datum_correction_metres: 10.0 };
}

/// Fails if the two ends of a line of sight have the same start coordinates, where the observation has
/// no derivative.
pub(super) fn check_distinct_points(network: &BatchNetwork<'_>) -> Result<(), Error> {
    use ObservationType::{Angle, Azimuth, Direction, Distance, Image, SlopeDistance, Zenith};
    let (survey, start) = (network.survey, &network.model.start);
    for observation in network.observations() {
        let needs_distinct_points = match observation.kind {
            Distance | Azimuth | Direction | Angle => true,
            SlopeDistance | Zenith | Image(_) => observation.heights[0] == observation.heights[1],
            _ => false,
        };
        if !needs_distinct_points {
            continue;
        }
        let (from, axes) = (observation.points[0], observation.kind.axes(1));
        let coincides = |&&to: &&usize| start[to][axes.clone()] == start[from][axes.clone()];
        if let Some(&to) = observation.points()[1..].iter().find(coincides) {
            let location = survey.location_prefix(observation);
            let [a, b] = [from, to].map(|point| quoted(survey.id(point)));
            return Err(Error::input(format!(
                "{location}the points {a} and {b} start in one place; leave coordinates that are not known empty"
            )));
        }
    }
    Ok(())
}

/// Returns warnings about a gross misfit, and about a datum point that is far from its given coordinates.
pub(super) fn fit_warnings(
    network: &BatchNetwork<'_>,
    state: &[f64],
    analysis: &ResidualAnalysis,
    adjustment: &Adjustment,
) -> Vec<String> {
    let options = FitWarningOptions::DEFAULT;
    let survey = network.survey;
    let mut warnings = Vec::new();
    let is_gross = (adjustment.variance_components.iter())
        .any(|(_, component)| component.variance_factor > Some(options.max_variance_factor));
    if is_gross || adjustment.verdict.too_many_rejected {
        warnings.push(format!(
            "the misfit is gross; unless one blunder explains it, check the unit of angles ({}), the order of the axes, the ids, and the start coordinates",
            survey.unit.name()
        ));
    }

    let datum_correction = |(unknown, origin): (&NetworkUnknown, &Option<f64>)| match *unknown {
        NetworkUnknown::Coordinate { point, axis } if origin.is_some() => {
            let given = survey.points[point].given[axis]?;
            Some((point, (network.model.pose(state, point)[axis] - given).abs()))
        }
        _ => None,
    };
    let origins = &analysis.covariance.solution.datum.origins;
    let corrections = network.unknowns.iter().zip(origins).filter_map(datum_correction);
    if let Some((point, metres)) = corrections.max_by(|a, b| a.1.total_cmp(&b.1))
        && metres > options.max_datum_correction_metres
    {
        warnings.push(format!(
            "point {} is {metres:.0} m from its given coordinates, which carry the free datum",
            quoted(survey.id(point))
        ));
    }
    warnings
}

/// Returns warnings about the geometry: a point behind its camera, unconnected parts of a free network,
/// and sets with a single direction.
pub(super) fn layout_warnings(network: &BatchNetwork<'_>, state: &[f64], datum: &FreeDatum) -> Vec<String> {
    let survey = network.survey;
    let mut warnings = Vec::new();
    let pose = |point: usize| network.model.pose(state, point);
    if let Some(image) = network.observations().find(|it| it.is_behind_camera(survey.unit, pose)) {
        let location = survey.location_prefix(image);
        let [camera, point] = [0, 1].map(|end| quoted(survey.id(image.points[end])));
        warnings.push(format!(
            "{location}point {point} lies behind camera {camera}, which looks down at an attitude of zero"
        ));
    }
    if datum.is_split {
        warnings.push(
            "the network falls into parts that nothing joins, and each has a free datum of its own".into(),
        );
    }
    let mut set_sizes = vec![0; survey.sets.len()];
    for direction in survey.observations.iter().filter(|it| it.kind == ObservationType::Direction) {
        set_sizes[direction.set] += 1;
    }
    let singles = set_sizes.iter().filter(|&&size| size == 1).count();
    if singles > 0 && !survey.drops_single_target_sets {
        warnings.push(format!(
            "sets with a single direction, which says nothing: {singles}; the rows of a set must have one time"
        ));
    }
    warnings
}
