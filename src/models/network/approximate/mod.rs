//! Approximate coordinates for points that the user gave none.
//!
//! Most observations are nonlinear, so the adjustment needs start values near the solution. This module
//! derives them from the observations by the classical constructions of surveying:
//!
//! 1. `rays` intersects the rays of cameras with known poses.
//! 2. `heights` propagates heights, and trilaterates from slope distances.
//! 3. `graph` reduces the observations to horizontal distances and bearings.
//! 4. `horizontal` and `frame` place one point after another, where its lines of position (`loci`) cross.

mod frame;
mod graph;
mod heights;
mod horizontal;
mod loci;
mod rays;

use super::{EAST, NORTH, OMEGA, ObservationType, Pose, Survey, SurveyObservation, UP};
use graph::HorizontalGraph;

/// The east, north and up of a point, as far as they are known.
type PartialPosition = [Option<f64>; 3];

/// How well the horizontal position of a point could be approximated.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Placement {
    /// The position was given, or follows from the observations.
    Determined,
    /// The position is a guess: nothing ties its part of the network to given points, or a slope distance
    /// had to be treated as horizontal.
    Guessed,
    /// Two positions fit the observations equally well.
    Ambiguous,
    /// No position was found.
    Unknown,
}

/// Start values for all points of a survey. Both lists are indexed by point.
pub(crate) struct ApproximateCoordinates {
    /// The given or derived pose. A coordinate that is neither is zero.
    pub poses: Vec<Pose>,
    pub placements: Vec<Placement>,
}

impl ApproximateCoordinates {
    /// Derives start values from the survey's given coordinates and from `observations`.
    pub(crate) fn new(survey: &Survey, observations: &[&SurveyObservation]) -> Self {
        let mut poses = Vec::from_iter(survey.points.values().map(|point| point.given));
        for observation in observations {
            if let ObservationType::Coordinate(axis) = observation.kind {
                let coordinate = &mut poses[observation.points[0]][usize::from(axis)];
                coordinate.get_or_insert(observation.sign() * observation.value);
            }
        }
        rays::intersect(survey.unit, observations, &mut poses);

        let mut known = Vec::from_iter(poses.iter().map(|pose| [pose[EAST], pose[NORTH], pose[UP]]));
        let is_any_missing = |known: &[PartialPosition], is_wanted: fn(usize) -> bool| {
            let mut needed = observations.iter().flat_map(|observation| observation.coordinates());
            needed.any(|(point, axis)| is_wanted(axis) && known[point][axis].is_none())
        };
        let mut placements = Vec::from_iter(known.iter().map(|position| match position {
            [Some(_), Some(_), _] => Placement::Determined,
            _ => Placement::Unknown,
        }));
        if is_any_missing(&known, |axis| axis < UP) {
            // Heights come first, because they reduce slope distances to the horizontal.
            heights::propagate(survey.unit, observations, &mut known, heights::Unconnected::LeaveUnknown);
            heights::trilaterate(observations, &mut known);
            let graph = HorizontalGraph::new(survey.unit, observations, &known);
            let is_unplaced = |&point: &usize| known[point][EAST].is_none();
            let uncertain = Vec::from_iter(graph.unreduced_points.iter().copied().filter(is_unplaced));
            horizontal::locate(&graph, &mut known, &mut placements);
            for point in uncertain {
                if placements[point] == Placement::Determined {
                    placements[point] = Placement::Guessed;
                }
            }
        }
        if is_any_missing(&known, |axis| axis == UP) {
            heights::propagate(survey.unit, observations, &mut known, heights::Unconnected::Guess);
        }
        for (pose, position) in poses.iter_mut().zip(known) {
            pose[..OMEGA].copy_from_slice(&position);
        }

        // The collinearity equations are too nonlinear to converge from a coordinate that defaults to zero.
        let images = observations.iter().filter(|it| matches!(it.kind, ObservationType::Image(_)));
        for (point, axis) in images.flat_map(|image| image.coordinates()) {
            if poses[point][axis].is_none() {
                placements[point] = Placement::Unknown;
            }
        }
        Self { poses: poses.iter().map(|pose| pose.map(Option::unwrap_or_default)).collect(), placements }
    }
}
