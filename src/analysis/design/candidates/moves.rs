//! Candidate moves of a planned point, which improve the geometry without any further observation.

use super::{CandidateGenerator, CandidateOptions};
use crate::analysis::design::proposals::{PlanChange, ReplacedRow};
use crate::analysis::design::result::ProposalKind;
use crate::base::number_text::round_down_to_1_2_5;
use crate::models::network::{EAST, NORTH, UP};

impl CandidateGenerator<'_> {
    /// Returns moves of `point` towards the eight points of the compass. A camera is not moved, nor is a point
    /// that is fixed, constrained, or involved in correlated observations.
    pub(super) fn moves(&self, point: usize) -> Vec<PlanChange> {
        let (options, network) = (CandidateOptions::DEFAULT, self.network);
        let equations = &self.equations_of_point[point];
        let is_uncorrelated_observation =
            |&i: &usize| self.study.is_observation(i) && self.study.analysis.linear().block_of(i).len() == 1;
        let may_move = [EAST, NORTH].iter().all(|&axis| network.model.variables[point][axis].is_some())
            && !self.is_camera(point)
            && equations.len() <= options.max_observations_of_moved_point
            && equations.iter().all(is_uncorrelated_observation);
        if !may_move {
            return Vec::new();
        }
        let others =
            equations.iter().flat_map(|&i| network.observation(i).points()).filter(|&&it| it != point);
        let shortest =
            others.map(|&other| (self.position(other) - self.position(point)).norm()).reduce(f64::min);
        let Some(shortest) = shortest.filter(|&length| length > 0.0) else { return Vec::new() };
        let step = round_down_to_1_2_5(options.relative_move_length * shortest);
        let mut changes = Vec::new();
        for east in [-1.0, 0.0, 1.0] {
            for north in [-1.0, 0.0, 1.0] {
                if east != 0.0 || north != 0.0 {
                    changes.extend(self.moved(point, [east * step, north * step]));
                }
            }
        }
        changes
    }

    /// Builds the candidate that moves `point` by `shift`: east and north, in metres.
    fn moved(&self, point: usize, shift: [f64; 2]) -> Option<PlanChange> {
        let (network, survey) = (self.network, self.network.survey);
        let moved_pose = |other: usize| {
            let mut pose = self.pose(other);
            if other == point {
                pose[EAST] += shift[EAST];
                pose[NORTH] += shift[NORTH];
            }
            pose
        };
        let moved_axes = (EAST..UP).filter(|&axis| shift[axis] != 0.0);
        let in_user_axes =
            Vec::from_iter(moved_axes.map(|axis| (axis, survey.apply_axis_sign(axis, shift[axis]))));
        let words = Vec::from_iter(
            in_user_axes.iter().map(|&(axis, metres)| format!("{metres:+} m in {}", survey.axes[axis].name)),
        );
        let text = format!("move point {} by {}", survey.id(point), words.join(" and "));
        let mut change = PlanChange::new(ProposalKind::Move, text);
        change.proposal.shift = in_user_axes
            .iter()
            .map(|&(axis, metres)| (survey.coordinate_name(point, axis), metres))
            .collect();
        for &equation in &self.equations_of_point[point] {
            let sd = survey.sd(network.indices[equation], moved_pose)?;
            let row = self.whitened_row(network.observation(equation), sd, moved_pose)?;
            change.replaced.push(ReplacedRow { equation, row, sd });
        }
        Some(change)
    }
}
