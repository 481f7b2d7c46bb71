//! Selects the observations that take part in a network adjustment, and explains what is left out.
//!
//! One undetermined point would make the whole system singular. Such points are therefore removed with
//! their observations, in three stages: points without approximate coordinates, points that could move
//! even if all others were fixed, and points that move in the null space of a singular system.

use std::collections::{BTreeMap, BTreeSet};

use nalgebra::{Matrix3, Vector3};

use super::{diagnostics, results};
use crate::analysis::adjust::{AdjustmentRun, LinearSolution, ParameterResults, ResidualAnalysis};
use crate::base::error::{Error, quoted, quoted_list};
use crate::base::number_text::counted;
use crate::models::network::{
    ApproximateCoordinates, BatchNetwork, CoordinateStatus, EAST, FreeDatum, NetworkUnknown, ObservationType,
    Placement, Pose, Survey, SurveyObservation, UP, axis_group,
};

/// Thresholds for finding undetermined points. They are judgements, set well above rounding errors.
struct SingularityOptions {
    /// A point's normal matrix, built from unit gradients, is examined only if its determinant is below
    /// this (0 to 1). The check saves an eigendecomposition for nearly all points.
    suspicious_determinant: f64,
    /// A smaller eigenvalue of that matrix leaves the point free (0 to 1). It is about the squared sine
    /// of the angle between the gradients.
    min_eigenvalue: f64,
    /// A coordinate takes part in a null vector if its entry exceeds this fraction of the largest (0 to 1).
    min_motion_ratio: f64,
    /// In a free network, this many equations are tried as the part that stays at rest (at least 1).
    reference_trials: usize,
}

impl SingularityOptions {
    const DEFAULT: Self = Self {
        suspicious_determinant: 1e-6,
        min_eigenvalue: 1e-13,
        min_motion_ratio: 1e-6,
        reference_trials: 24,
    };
}

/// A point's horizontal position, height or attitude, as the point and the first axis of the [`axis_group`].
type CoordinateGroup = (usize, usize);

/// The observations of a survey that are still in use, and the reasons why others are not.
pub(crate) struct ObservationSelection<'a> {
    survey: &'a Survey,
    /// For each of [`Survey::all_observations`], whether it is in use.
    is_selected: Vec<bool>,
    /// The name of each coordinate that was left out, with the reason.
    undetermined: Vec<(String, String)>,
    warnings: &'a mut Vec<String>,
    /// The largest datum defect that a singular system had.
    datum_defect: usize,
    /// The points whose approximate position is a guess.
    guessed: Vec<usize>,
}

impl<'a> ObservationSelection<'a> {
    /// Selects all observations except those that need a coordinate that is marked as unused.
    pub(crate) fn new(survey: &'a Survey, warnings: &'a mut Vec<String>) -> Self {
        let mut is_selected = Vec::new();
        for observation in survey.all_observations() {
            let unused = (observation.coordinates())
                .find(|&(point, axis)| survey.points[point].status[axis] == CoordinateStatus::Unused);
            is_selected.push(unused.is_none());
            if let Some((point, axis)) = unused {
                warnings.push(format!(
                    "{}{} is left out, as {} is neither adjusted, nor fixed at a given value",
                    survey.location_prefix(observation),
                    quoted(survey.name(observation)),
                    quoted(survey.coordinate_name(point, axis)),
                ));
            }
        }
        Self { survey, is_selected, undetermined: Vec::new(), warnings, datum_defect: 0, guessed: Vec::new() }
    }

    /// Returns the start pose of every point, and leaves out the points that get none.
    pub(crate) fn approximate_coordinates(&mut self) -> Vec<Pose> {
        let survey = self.survey;
        let observations =
            Vec::from_iter(self.selected_indices().into_iter().map(|index| survey.observation(index)));
        let ApproximateCoordinates { poses, placements } = ApproximateCoordinates::new(survey, &observations);
        let images = observations.iter().filter(|it| matches!(it.kind, ObservationType::Image(_)));
        let cameras = BTreeSet::from_iter(images.map(|image| image.points[0]));
        let needed = observations.iter().flat_map(|it| it.coordinates()).filter(|&(_, axis)| axis == EAST);
        let unplaced = needed.filter_map(|(point, axis)| {
            let reason = match placements[point] {
                Placement::Determined | Placement::Guessed => return None,
                Placement::Ambiguous => "two places fit them equally well; give its approximate coordinates",
                Placement::Unknown if cameras.contains(&point) => {
                    "a camera needs its position and attitude, observed or approximate"
                }
                Placement::Unknown => {
                    "no place follows from them; if they do fix it, give its approximate coordinates"
                }
            };
            Some(((point, axis), reason))
        });
        self.drop_groups(unplaced.collect());
        self.guessed =
            (0..placements.len()).filter(|&point| placements[point] == Placement::Guessed).collect();
        poses
    }

    /// Returns the problem of the selected observations, after leaving out every point that could move
    /// on its own.
    pub(crate) fn network<'b>(&mut self, start: &'b [Pose]) -> Result<BatchNetwork<'b>, Error>
    where
        'a: 'b,
    {
        loop {
            let indices = self.selected_indices();
            let has_observation =
                indices.first().is_some_and(|&index| index < self.survey.observations.len());
            if !has_observation {
                return Err(self.nothing_left_error());
            }
            let network = BatchNetwork::new(self.survey, start, indices);
            diagnostics::check_distinct_points(&network)?;
            if !self.drop_underdetermined_points(&network) {
                return Ok(network);
            }
        }
    }

    /// Returns the indices in [`Survey::all_observations`] that are in use.
    fn selected_indices(&mut self) -> Vec<usize> {
        if self.survey.drops_single_target_sets {
            self.drop_single_target_sets();
        }
        (0..self.is_selected.len()).filter(|&index| self.is_selected[index]).collect()
    }

    /// Leaves out the directions of each set that has only one target left.
    fn drop_single_target_sets(&mut self) {
        let survey = self.survey;
        let directions =
            || survey.observations.iter().enumerate().filter(|(_, it)| it.kind == ObservationType::Direction);
        let mut first_target = vec![None; survey.sets.len()];
        let mut has_other_target = vec![false; survey.sets.len()];
        for (_, direction) in directions().filter(|&(index, _)| self.is_selected[index]) {
            let target = direction.points[1];
            if *first_target[direction.set].get_or_insert(target) != target {
                has_other_target[direction.set] = true;
            }
        }
        for (index, direction) in directions() {
            if self.is_selected[index] && !has_other_target[direction.set] {
                self.is_selected[index] = false;
                self.warnings.push(format!(
                    "{}{} is left out, as its set has no other target",
                    survey.location_prefix(direction),
                    quoted(survey.name(direction))
                ));
            }
        }
    }

    /// Leaves out the points that could move even if all others were fixed. Returns whether there were any.
    fn drop_underdetermined_points(&mut self, network: &BatchNetwork<'_>) -> bool {
        let options = SingularityOptions::DEFAULT;
        let model = &network.model;
        let free_axes = |point: usize| {
            Vector3::from_fn(|axis, _| if model.variables[point][axis].is_some() { 1.0 } else { 0.0 })
        };
        // Each gradient is normalised, so that the test depends on the geometry but not on units or weights.
        let mut normals = vec![Matrix3::zeros(); model.start.len()];
        for observation in network.observations() {
            let (_, partials) = observation.compute(self.survey.unit, |point| model.start[point]);
            for (&point, by_pose) in observation.points().iter().zip(partials) {
                let gradient = by_pose.xyz().component_mul(&free_axes(point));
                normals[point] +=
                    gradient * gradient.transpose() / by_pose.xyz().norm_squared().max(f64::MIN_POSITIVE);
            }
        }
        let mut underdetermined = BTreeMap::new();
        for (point, normal) in normals.into_iter().enumerate() {
            let normal = normal + Matrix3::from_diagonal(&free_axes(point).map(|is_free| 1.0 - is_free));
            if normal.determinant() < options.suspicious_determinant
                && let Some(eigen) = normal.try_symmetric_eigen(f64::EPSILON, 100)
            {
                for k in (0..3).filter(|&k| eigen.eigenvalues[k] < options.min_eigenvalue) {
                    for axis in
                        (0..3).filter(|&axis| eigen.eigenvectors[(axis, k)].abs() > options.min_motion_ratio)
                    {
                        underdetermined.insert((point, axis_group(axis).start), "they leave it free to move");
                    }
                }
            }
        }
        self.drop_groups(underdetermined)
    }

    /// Leaves out the points that move along a null vector of the `singular` system. Fails if there are none.
    pub(crate) fn drop_singular(
        &mut self,
        network: &BatchNetwork<'_>,
        run: &AdjustmentRun<'_>,
        singular: &LinearSolution,
    ) -> Result<(), Error> {
        let options = SingularityOptions::DEFAULT;
        let equations = &singular.linear.equations;
        let defect = network.datum(&run.state, equations, &run.used).remaining_defect;
        self.datum_defect = self.datum_defect.max(defect);
        let coordinates = || {
            network.unknowns.iter().enumerate().filter_map(|(i, unknown)| match *unknown {
                NetworkUnknown::Coordinate { point, axis } => Some((i, (point, axis_group(axis).start))),
                NetworkUnknown::Orientation { .. } => None,
            })
        };
        let mut null_vector = singular.factor.null_direction();
        let largest = coordinates().map(|(i, _)| null_vector[i].abs()).fold(0.0, f64::max);
        let moving = |null_vector: &[f64]| -> Vec<CoordinateGroup> {
            let moves = |&(i, _): &(usize, _)| null_vector[i].abs() > options.min_motion_ratio * largest;
            coordinates().filter(moves).map(|(_, group)| group).collect()
        };
        // In a free network the parts move only relative to each other. Several equations are held at
        // rest in turn, and the choice that moves the fewest coordinates is kept.
        for equation in (0..equations.len()).step_by(equations.len().div_ceil(options.reference_trials)) {
            if let Some(candidate) = singular.datum.cancel_on(equations.get(equation).1, &null_vector)
                && (1..moving(&null_vector).len()).contains(&moving(&candidate).len())
            {
                null_vector = candidate;
            }
        }
        let reason = "it can move, alone or with other points, and leave them all as they are";
        if self.drop_groups(moving(&null_vector).into_iter().map(|group| (group, reason)).collect()) {
            Ok(())
        } else {
            Err(Error::input("the network is singular".into()))
        }
    }

    /// Leaves out all observations that need one of the coordinate groups in `reasons`, and reports each
    /// group with its reason. Returns whether any observation was left out.
    fn drop_groups(&mut self, reasons: BTreeMap<CoordinateGroup, &str>) -> bool {
        if reasons.is_empty() {
            return false;
        }
        // For each group, the number of its observations of each type.
        let mut counts = BTreeMap::<CoordinateGroup, BTreeMap<&str, usize>>::new();
        let all = self.survey.all_observations().zip(&mut self.is_selected);
        for (observation, is_selected) in all.filter(|(_, is_selected)| **is_selected) {
            for group in observation.coordinates().filter(|group| reasons.contains_key(group)) {
                *counts.entry(group).or_default().entry(observation.kind.name()).or_default() += 1;
                *is_selected = false;
            }
        }
        for (&group, by_type) in &counts {
            let phrase = |(name, &count): (&&str, &usize)| {
                if count == 1 { format!("one {name}") } else { counted(count, name) }
            };
            let observations = Vec::from_iter(by_type.iter().map(phrase)).join(" and ");
            let reason = match by_type.values().sum() {
                1_usize => format!("has {observations} and nothing else"),
                _ => format!("has {observations}, but {}", reasons[&group]),
            };
            self.report_undetermined(group, &reason);
        }
        !counts.is_empty()
    }

    /// Records that the free coordinates of a group are not determined. `reason` continues the words
    /// "the point".
    fn report_undetermined(&mut self, (point, first_axis): CoordinateGroup, reason: &str) {
        let survey = self.survey;
        let is_free_in_group =
            |&axis: &usize| axis_group(first_axis).contains(&axis) && !survey.is_fixed(point, axis);
        let axes = survey.axis_order().into_iter().filter(is_free_in_group);
        let names = Vec::from_iter(axes.map(|axis| survey.coordinate_name(point, axis)));
        let verb = if names.len() == 1 { "is" } else { "are" };
        self.warnings.push(format!(
            "{} {verb} not determined: point {} {reason}",
            quoted_list(&names).replace("\", \"", "\" and \""),
            quoted(survey.id(point))
        ));
        self.undetermined.extend(names.into_iter().map(|name| (name, format!("the point {reason}"))));
    }

    fn nothing_left_error(&self) -> Error {
        Error::input(match self.datum_defect {
            _ if self.survey.observations.is_empty() => "the input has no usable observation".into(),
            0 => "no point of the network is determined".into(),
            defect => format!(
                "the network has no datum: it can move as a whole, with a defect of {defect}. Fix more coordinates, or make it \
                 free: datum = \"free\" in a model file, capitals in a Gama file's `adj`"
            ),
        })
    }

    /// Returns the estimates of the solved `network`, with the coordinates that were left out, and adds
    /// the last warnings.
    pub(crate) fn into_results(
        mut self,
        network: &BatchNetwork<'_>,
        state: &[f64],
        analysis: &ResidualAnalysis,
    ) -> ParameterResults {
        let datum = &analysis.covariance.solution.datum;
        self.report_unobserved_points(network);
        self.warn_about_datum(network, datum);
        ParameterResults {
            undetermined: self.undetermined,
            warnings: diagnostics::layout_warnings(network, state, datum),
            ..results::parameter_results(network, state, analysis)
        }
    }

    /// Reports the listed points that no observation names, along the axes that the network adjusts.
    fn report_unobserved_points(&mut self, network: &BatchNetwork<'_>) {
        let survey = self.survey;
        let mut is_observed = vec![false; survey.points.len()];
        for &point in survey.all_observations().flat_map(SurveyObservation::points) {
            is_observed[point] = true;
        }
        let has_axis =
            [0, 1, 2].map(|axis| network.model.variables.iter().any(|point| point[axis].is_some()));
        for (point, listed) in survey.points.values().enumerate() {
            if is_observed[point] || listed.status.contains(&CoordinateStatus::Fixed) {
                continue;
            }
            let is_wanted = |axis: usize| {
                has_axis[axis]
                    && matches!(listed.status[axis], CoordinateStatus::Free | CoordinateStatus::Datum)
            };
            for first_axis in [EAST, UP] {
                if axis_group(first_axis).any(is_wanted) {
                    self.report_undetermined((point, first_axis), "has no observation");
                }
            }
        }
    }

    /// Warns of guessed start positions in a network with a fixed datum, and of a part without a datum.
    fn warn_about_datum(&mut self, network: &BatchNetwork<'_>, datum: &FreeDatum) {
        self.guessed.retain(|&point| network.model.variables[point][EAST].is_some());
        if !self.guessed.is_empty() && datum.motions.is_empty() {
            let names = quoted_list(self.guessed.iter().map(|&point| self.survey.id(point)));
            self.warnings.push(format!(
                "the start of {names} is a guess, so another solution may fit too; give approximate coordinates"
            ));
        }
        if self.datum_defect > 0 {
            let defect = self.datum_defect;
            self.warnings.insert(
                0,
                format!("a part of the network, or its heights, has no datum: the defect is {defect}"),
            );
        }
    }
}
