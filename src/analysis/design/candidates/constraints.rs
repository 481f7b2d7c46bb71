//! Candidate constraints for a network plan: fixed distances and height differences, and the lines and planes
//! on which the planned points already lie.

use super::{CandidateGenerator, CandidateOptions};
use crate::analysis::design::proposals::PlanChange;
use crate::analysis::design::result::{Addition, ProposalKind};
use crate::models::network::{ConstraintShape, EAST, ObservationType, SurveyObservation};

impl CandidateGenerator<'_> {
    /// Returns the fixed constraints that could join `centre` to one, two or three of its `neighbours`.
    pub(super) fn new_constraints(&self, centre: usize, neighbours: &[usize]) -> Vec<PlanChange> {
        if self.is_camera(centre) {
            return Vec::new();
        }
        let neighbours = Vec::from_iter(neighbours.iter().copied().filter(|&point| !self.is_camera(point)));
        let mut changes = Vec::new();
        for (k, &first) in neighbours.iter().enumerate() {
            changes.extend(self.fixed_observation(ObservationType::Distance, centre, first));
            let offset = self.position(first) - self.position(centre);
            let is_level = offset.z.abs() <= CandidateOptions::DEFAULT.max_relative_offset * offset.norm();
            if is_level || !self.has_coordinate(centre, EAST) {
                changes.extend(self.fixed_observation(ObservationType::HeightDifference, centre, first));
            }
            for (l, &second) in neighbours.iter().enumerate().skip(k + 1) {
                for shape in [ConstraintShape::LineInPlan, ConstraintShape::Line] {
                    changes.extend(self.fixed_shape(shape, &mut [centre, first, second]));
                }
                for &third in &neighbours[l + 1..] {
                    changes.extend(
                        self.fixed_shape(ConstraintShape::Plane, &mut [centre, first, second, third]),
                    );
                }
            }
        }
        changes
    }

    /// Fixes the distance or the height difference between two points.
    fn fixed_observation(&self, kind: ObservationType, a: usize, b: usize) -> Option<PlanChange> {
        let points = [a.min(b), a.max(b)];
        // The value of a constraint has no effect on a design study.
        self.fixed_constraint(kind.name(), &points, &[SurveyObservation::new(kind, &points, 1.0)])
    }

    /// Constrains points to a line or a plane, if their planned coordinates already lie on one.
    fn fixed_shape(&self, shape: ConstraintShape, points: &mut [usize]) -> Option<PlanChange> {
        points.sort_unstable();
        let equations = shape.constraints(points, |point| Some(self.position(point)))?;
        let max_offset = CandidateOptions::DEFAULT.max_relative_offset;
        if !equations.iter().all(|equation| self.network.relative_offset(equation) <= max_offset) {
            return None;
        }
        self.fixed_constraint(shape.name(), points, &equations)
    }

    /// Builds the candidate for a constraint called `name`, which consists of `equations` among `points`.
    fn fixed_constraint(
        &self,
        name: &str,
        points: &[usize],
        equations: &[SurveyObservation],
    ) -> Option<PlanChange> {
        if self.has_stochastic_constraint(points, equations[0].kind.is_offset()) {
            return None;
        }
        let ids = self.ids(points);
        let mut change =
            PlanChange::new(ProposalKind::Constraint, format!("hold {name} {} fixed", ids.join("-")));
        for equation in equations {
            change.added.push(self.whitened_row(equation, 1.0, |point| self.pose(point))?);
        }
        change.proposal.add.push(Addition { of: name.into(), points: ids, sd: None, like: None });
        self.keeps_the_datum(&change).then_some(change)
    }

    /// Whether one stochastic constraint of the plan already involves all `points`, so that a fixed one would
    /// have to replace it. `is_shape` selects lines and planes, or else constraints on a value.
    fn has_stochastic_constraint(&self, points: &[usize], is_shape: bool) -> bool {
        let equations = points.iter().flat_map(|&point| &self.equations_of_point[point]);
        let constraints =
            equations.filter(|&&i| !self.study.is_observation(i)).map(|&i| self.network.observation(i));
        let stochastic =
            Vec::from_iter(constraints.filter(|it| it.sd.is_some() && it.kind.point_count() > 1));
        let involves_all_points = |set: usize| {
            points
                .iter()
                .all(|point| stochastic.iter().any(|it| it.set == set && it.points().contains(point)))
        };
        stochastic.iter().any(|it| it.kind.is_offset() == is_shape && involves_all_points(it.set))
    }
}
