//! Generates the changes of a network plan that `proposals` evaluates.
//!
//! Candidates are generated around each point of the weakest observations, called the *centre*: new
//! `observations`, new `constraints`, and `moves` of the point. The plan does not say whether a line of sight
//! is clear, so that is not checked.
//!
//! A *plan* lists the observations that are intended, and need not have their values.

mod constraints;
mod moves;
mod observations;

use std::collections::HashSet;

use indexmap::IndexSet;
use nalgebra::Vector3;

use super::proposals::PlanChange;
use super::study::DesignStudy;
use crate::base::sparse::Term;
use crate::models::network::{
    BatchNetwork, CoordinateStatus, EAST, OMEGA, ObservationType, Pose, SurveyObservation,
};

/// The extent of the search for candidates. All values are dimensionless, and are choices of this implementation.
struct CandidateOptions {
    /// The number of points, at least 1, around which candidates are generated.
    max_centres: usize,
    /// The number of nearest points, at least 3, that a candidate may join to the centre.
    max_neighbours: usize,
    /// The number of nearest cameras that may take a new image of the centre.
    max_cameras: usize,
    /// The number of observed points that are scanned for neighbours two observations from the centre.
    max_scanned_neighbours: usize,
    /// The offset of points from a line, a plane or a common level, over their distance, up to which they
    /// may well be meant to lie on it; just above 0.
    max_relative_offset: f64,
    /// The length of a move over the point's shortest line of sight, from 0 to 1, before rounding down.
    relative_move_length: f64,
    /// The number of observations above which a point is not moved.
    max_observations_of_moved_point: usize,
}

impl CandidateOptions {
    const DEFAULT: Self = Self {
        max_centres: 12,
        max_neighbours: 8,
        max_cameras: 4,
        max_scanned_neighbours: 1000,
        max_relative_offset: 1e-3,
        relative_move_length: 0.2,
        max_observations_of_moved_point: 64,
    };
}

/// The plan of a network, indexed for generating candidates.
pub(super) struct CandidateGenerator<'a> {
    study: &'a DesignStudy<'a>,
    network: &'a BatchNetwork<'a>,
    /// For each point, the equations that involve it.
    equations_of_point: Vec<Vec<usize>>,
    /// The largest image coordinate of the plan, in focal lengths. It stands for the cameras' field of view.
    field_of_view: f64,
}

impl<'a> CandidateGenerator<'a> {
    /// Returns one batch of candidates for each centre. No candidate occurs twice.
    pub(super) fn batches(
        study: &'a DesignStudy<'a>,
        network: &'a BatchNetwork<'a>,
    ) -> impl Iterator<Item = Vec<PlanChange>> {
        let mut equations_of_point = vec![Vec::new(); network.model.start.len()];
        for (i, observation) in network.observations().enumerate() {
            for &point in observation.points() {
                equations_of_point[point].push(i);
            }
        }
        let images = network.observations().filter(|it| matches!(it.kind, ObservationType::Image(_)));
        let field_of_view =
            images.filter_map(|image| Some(image.value.abs() / image.length?)).fold(0.0, f64::max);
        let centres = IndexSet::<usize>::from_iter(
            study.weakest.iter().flat_map(|&i| network.observation(i).points().iter().rev().copied()),
        );
        let generator = Self { study, network, equations_of_point, field_of_view };
        let mut seen = HashSet::new();
        centres.into_iter().take(CandidateOptions::DEFAULT.max_centres).map(move |centre| {
            let neighbours = generator.neighbours(centre);
            let mut batch = generator.new_observations(centre, &neighbours);
            batch.extend(generator.new_constraints(centre, &neighbours));
            batch.extend(generator.moves(centre));
            batch.retain(|change| seen.insert(change.proposal.text.clone()));
            batch
        })
    }

    /// Returns the planned coordinates of a point, with the attitude of a camera.
    fn pose(&self, point: usize) -> Pose {
        self.network.model.start[point]
    }

    /// Returns the planned east, north and up of a point, in metres.
    fn position(&self, point: usize) -> Vector3<f64> {
        Vector3::from_column_slice(&self.pose(point)[..OMEGA])
    }

    /// Whether a coordinate is estimated or fixed, so that a new equation may involve it.
    fn has_coordinate(&self, point: usize, axis: usize) -> bool {
        self.network.model.variables[point][axis].is_some()
            || self.network.survey.points[point].status[axis] == CoordinateStatus::Fixed
    }

    fn is_camera(&self, point: usize) -> bool {
        self.has_coordinate(point, OMEGA)
    }

    fn ids(&self, points: &[usize]) -> Vec<String> {
        points.iter().map(|&point| self.network.survey.id(point).into()).collect()
    }

    /// Returns the nearest points, and then the nearest cameras. If the centre has no horizontal position, as
    /// in a levelling network, returns the points that are at most two observations away.
    fn neighbours(&self, centre: usize) -> Vec<usize> {
        let options = CandidateOptions::DEFAULT;
        let has_position = |point: usize| {
            self.has_coordinate(point, EAST) || self.network.survey.points[point].given[EAST].is_some()
        };
        if !has_position(centre) {
            let adjacent = |point: usize| {
                self.equations_of_point[point]
                    .iter()
                    .flat_map(|&i| self.network.observation(i).points())
                    .copied()
            };
            let second_ring = adjacent(centre).flat_map(adjacent).take(options.max_scanned_neighbours);
            let reachable = IndexSet::<usize>::from_iter(adjacent(centre).chain(second_ring));
            return reachable
                .into_iter()
                .filter(|&point| point != centre)
                .take(options.max_neighbours)
                .collect();
        }
        let takes_part = |point: usize| (EAST..OMEGA).any(|axis| self.has_coordinate(point, axis));
        let mut others = Vec::from_iter(
            (0..self.equations_of_point.len())
                .filter(|&point| point != centre && has_position(point) && takes_part(point)),
        );
        // The bits of a non-negative float sort like its value.
        others.sort_by_cached_key(|&point| (self.position(point) - self.position(centre)).norm().to_bits());
        let points = others.iter().filter(|&&point| !self.is_camera(point)).take(options.max_neighbours);
        let cameras = others.iter().filter(|&&point| self.is_camera(point)).take(options.max_cameras);
        points.chain(cameras).copied().collect()
    }

    /// Returns the gradient of `observation` divided by `sd`, with its points at `pose`.
    /// Returns `None` if the observation cannot be made, or involves no unknown.
    fn whitened_row(
        &self,
        observation: &SurveyObservation,
        sd: f64,
        pose: impl Fn(usize) -> Pose,
    ) -> Option<Vec<Term>> {
        let network = self.network;
        let (value, partials) = observation.compute(network.survey.unit, &pose);
        let mut row = Vec::new();
        observation.for_each_partial(
            partials,
            |point, axis| network.model.variables[point][axis],
            |j, partial| row.push((j, partial / sd)),
        );
        row.extend(network.orientation_of(observation).map(|j| (j, -1.0 / sd)));
        let is_out_of_view = matches!(observation.kind, ObservationType::Image(_))
            && (observation.is_behind_camera(network.survey.unit, pose)
                || Some(value.abs() / self.field_of_view) > observation.length);
        let is_computable = observation.coordinates().all(|(point, axis)| self.has_coordinate(point, axis))
            && row.iter().all(|term| term.1.is_finite());
        (is_computable && !is_out_of_view && observation.validate().is_ok() && !row.is_empty()).then_some(row)
    }

    /// Whether a change leaves the datum defect of a free network as it is. The update formula needs that.
    fn keeps_the_datum(&self, change: &PlanChange) -> bool {
        !change.added.iter().any(|row| self.study.analysis.covariance.solution.datum.is_seen_by(row))
    }
}
