//! Which sights take part, and why a point does not.

use std::collections::{BTreeMap, BTreeSet};

use nalgebra::{Matrix3, Vector3};

use super::{remarks, results};
use crate::analysis::adjust::{AdjustmentRun, LinearSolution, ParameterResults, ResidualAnalysis};
use crate::base::error::{Error, listed, quoted};
use crate::base::number_text::counted;
use crate::models::network::{
    ApproximateCoordinates, BatchNetwork, CoordinateStatus, EAST, FreeDatum, NetworkUnknown, ObservationType,
    Placement, Pose, Survey, UP, axis_group,
};

/// The square of the sine below which sights count as parallel.
const PARALLEL: f64 = 1e-13;
/// In a motion that no sight sees, a coordinate with less than this share of the largest stays at rest.
const AT_REST: f64 = 1e-6;
/// So many sights are tried as the part that stays at rest.
const TRIES: usize = 24;

/// A point, and the first axis of its place in plan, its height or its attitude.
type Part = (usize, usize);

pub(crate) struct Selection<'a> {
    survey: &'a Survey,
    /// For each of all its sights.
    is_in: Vec<bool>,
    undetermined: Vec<(String, String)>,
    warnings: &'a mut Vec<String>,
    /// The largest defect that was found without a datum.
    unheld: usize,
    /// The points whose start nothing ties to the given ones.
    guessed: Vec<usize>,
}

impl<'a> Selection<'a> {
    pub(crate) fn new(survey: &'a Survey, warnings: &'a mut Vec<String>) -> Self {
        let mut is_in = Vec::new();
        for sight in survey.all_observations() {
            let unused = sight
                .coordinates()
                .find(|&(point, axis)| survey.points[point].status[axis] == CoordinateStatus::Unused);
            is_in.push(unused.is_none());
            warnings.extend(unused.map(|(point, axis)| {
                let (name, coordinate) =
                    (quoted(survey.name(sight)), quoted(survey.coordinate_name(point, axis)));
                format!(
                    "{}{name} is left out, as {coordinate} is neither adjusted, nor fixed at a given value",
                    survey.location_prefix(sight)
                )
            }));
        }
        Self { survey, is_in, undetermined: Vec::new(), warnings, unheld: 0, guessed: Vec::new() }
    }

    /// The sights that are left, once no point is loose by itself.
    pub(crate) fn net<'b>(&mut self, start: &'b [Pose]) -> Result<BatchNetwork<'b>, Error>
    where
        'a: 'b,
    {
        loop {
            let sights = self.sights();
            if sights.first().is_none_or(|&k| k >= self.survey.observations.len()) {
                return Err(self.nothing_left());
            }
            let net = BatchNetwork::new(self.survey, start, sights);
            remarks::check_apart(&net)?;
            if !self.drop_loose(&net) {
                return Ok(net);
            }
        }
    }

    /// The places of those that take part.
    fn sights(&mut self) -> Vec<usize> {
        let survey = self.survey;
        let directions = || {
            survey.observations.iter().enumerate().filter(|(_, sight)| {
                sight.kind == ObservationType::Direction && survey.drops_single_target_sets
            })
        };
        let mut targets = vec![(None, false); survey.sets.len()];
        for (_, sight) in directions().filter(|&(k, _)| self.is_in[k]) {
            let (first, has_more) = &mut targets[sight.set];
            *has_more |= *first.get_or_insert(sight.points[1]) != sight.points[1];
        }
        for (k, sight) in directions().filter(|(_, sight)| !targets[sight.set].1) {
            if std::mem::take(&mut self.is_in[k]) {
                let name = quoted(survey.name(sight));
                self.warnings.push(format!(
                    "{}{name} is left out, as its set has no other target",
                    survey.location_prefix(sight)
                ));
            }
        }
        (0..self.is_in.len()).filter(|&k| self.is_in[k]).collect()
    }

    /// The start coordinates. Points that get none are left out.
    pub(crate) fn locate(&mut self) -> Vec<Pose> {
        let survey = self.survey;
        let sights = Vec::from_iter(self.sights().into_iter().map(|k| survey.observation(k)));
        let ApproximateCoordinates { poses: coordinates, placements: found } =
            ApproximateCoordinates::new(survey, &sights);
        let needed = sights.iter().flat_map(|sight| sight.coordinates()).filter(|&(_, axis)| axis == EAST);
        let images = sights.iter().filter(|sight| matches!(sight.kind, ObservationType::Image(_)));
        let cameras = BTreeSet::from_iter(images.map(|sight| sight.points[0]));
        let lost = needed.filter_map(|(point, _)| match found[point] {
            Placement::Ambiguous => {
                Some(((point, EAST), "two places fit them equally well; give its approximate coordinates"))
            }
            Placement::Unknown if cameras.contains(&point) => {
                Some(((point, EAST), "a camera needs its position and attitude, observed or approximate"))
            }
            Placement::Unknown => Some((
                (point, EAST),
                "no place follows from them; if they do fix it, give its approximate coordinates",
            )),
            Placement::Determined | Placement::Guessed => None,
        });
        self.drop(lost.collect());
        self.guessed = (0..found.len()).filter(|&point| found[point] == Placement::Guessed).collect();
        coordinates
    }

    /// Leaves out the points that would be free even with all others held. Returns whether there are any.
    fn drop_loose(&mut self, net: &BatchNetwork<'_>) -> bool {
        let is_free =
            |point: usize| Vector3::from_fn(|axis, _| f64::from(net.model.variables[point][axis].is_some()));
        let mut normals = vec![Matrix3::zeros(); net.model.start.len()];
        for sight in net.observations() {
            for (&point, slopes) in
                sight.points().iter().zip(sight.compute(self.survey.unit, |point| net.model.start[point]).1)
            {
                let seen = slopes.xyz().component_mul(&is_free(point));
                normals[point] +=
                    seen * seen.transpose() / slopes.xyz().norm_squared().max(f64::MIN_POSITIVE);
            }
        }
        let mut loose = BTreeMap::new();
        for (point, normal) in normals.into_iter().enumerate() {
            let normal = normal + Matrix3::from_diagonal(&is_free(point).map(|free| 1.0 - free));
            let eigen = (normal.determinant() < 1e-6)
                .then(|| normal.try_symmetric_eigen(f64::EPSILON, 100))
                .flatten();
            for (k, eigen) in (0..3)
                .filter_map(|k| Some((k, eigen.as_ref().filter(|eigen| eigen.eigenvalues[k] < PARALLEL)?)))
            {
                let moving = (0..3).filter(|&axis| eigen.eigenvectors[(axis, k)].abs() > AT_REST);
                loose.extend(
                    moving.map(|axis| ((point, axis_group(axis).start), "they leave it free to move")),
                );
            }
        }
        self.drop(loose)
    }

    /// Leaves out the points that move in a singular system's null space.
    pub(crate) fn drop_singular(
        &mut self,
        net: &BatchNetwork<'_>,
        run: &AdjustmentRun<'_>,
        singular: &LinearSolution,
    ) -> Result<(), Error> {
        let equations = &singular.linear.equations;
        self.unheld = self.unheld.max(net.datum(&run.state, equations, &run.used).remaining_defect);
        let coordinates = || {
            net.unknowns.iter().enumerate().filter_map(|(i, unknown)| match *unknown {
                NetworkUnknown::Coordinate { point, axis } => Some((i, (point, axis_group(axis).start))),
                NetworkUnknown::Orientation { .. } => None,
            })
        };
        let mut direction = singular.factor.null_direction();
        let largest = coordinates().map(|(i, _)| direction[i].abs()).fold(0.0, f64::max);
        let moving = |direction: &[f64]| {
            Vec::from_iter(coordinates().filter(|&(i, _)| direction[i].abs() > AT_REST * largest))
        };
        // In a free network any part could be the one that moves, so it is the smallest.
        for i in (0..equations.len()).step_by(equations.len().div_ceil(TRIES)) {
            let other = singular.datum.cancel_on(equations.get(i).1, &direction);
            direction = other
                .filter(|other| (1..moving(&direction).len()).contains(&moving(other).len()))
                .unwrap_or(direction);
        }
        let cause = "it can move, alone or with other points, and leave them all as they are";
        let has_dropped = self.drop(moving(&direction).into_iter().map(|(_, part)| (part, cause)).collect());
        has_dropped.then_some(()).ok_or_else(|| Error::input("the network is singular".into()))
    }

    /// Leaves out all sights that need these parts, each of which has its cause. Returns whether there are any.
    fn drop(&mut self, parts: BTreeMap<Part, &str>) -> bool {
        let survey = self.survey;
        let mut counts = BTreeMap::<Part, BTreeMap<&str, usize>>::new();
        for (sight, is_in) in
            survey.all_observations().zip(&mut self.is_in).filter(|(_, is_in)| **is_in && !parts.is_empty())
        {
            let needed = sight.coordinates();
            for part in needed.filter(|part| parts.contains_key(part)) {
                *counts.entry(part).or_default().entry(sight.kind.name()).or_default() += 1;
                *is_in = false;
            }
        }
        for (&part, types) in &counts {
            let counted = |(name, &count): (&&str, &usize)| {
                if count == 1 { format!("one {name}") } else { counted(count, name) }
            };
            let has = Vec::from_iter(types.iter().map(counted)).join(" and ");
            let is_one = types.values().sum::<usize>() == 1;
            self.name(
                part,
                &if is_one {
                    format!("has {has} and nothing else")
                } else {
                    format!("has {has}, but {}", parts[&part])
                },
            );
        }
        !counts.is_empty()
    }

    fn name(&mut self, part: Part, reason: &str) {
        let (survey, id) = (self.survey, self.survey.id(part.0));
        let free = survey
            .axis_order()
            .into_iter()
            .filter(|axis| axis_group(part.1).contains(axis))
            .filter(|&axis| survey.points[part.0].status[axis] != CoordinateStatus::Fixed);
        let names = Vec::from_iter(free.map(|axis| survey.coordinate_name(part.0, axis)));
        let verb = if names.len() == 1 { "is" } else { "are" };
        self.warnings.push(format!(
            "{} {verb} not determined: point {} {reason}",
            listed(&names).replace("\", \"", "\" and \""),
            quoted(id)
        ));
        self.undetermined.extend(names.into_iter().map(|name| (name, format!("the point {reason}"))));
    }

    fn nothing_left(&self) -> Error {
        Error::input(match self.unheld {
            _ if self.survey.observations.is_empty() => "the input has no usable observation".into(),
            0 => "no point of the network is determined".into(),
            defect => format!(
                "the network has no datum: it can move as a whole, with a defect of {defect}. Fix more coordinates, or make it \
                 free: datum = \"free\" in a model file, capitals in a Gama file's `adj`"
            ),
        })
    }

    pub(crate) fn values(
        self,
        net: &BatchNetwork<'_>,
        state: &[f64],
        analysis: &ResidualAnalysis,
    ) -> ParameterResults {
        let datum = &analysis.covariance.solution.datum;
        let (undetermined, warnings) = (self.finish(net, datum), remarks::on_layout(net, state, datum));
        ParameterResults { undetermined, warnings, ..results::values(net, state, analysis) }
    }

    /// Each coordinate that is not determined, with the reason.
    fn finish(mut self, net: &BatchNetwork<'_>, datum: &FreeDatum) -> Vec<(String, String)> {
        let survey = self.survey;
        let mut is_named = vec![false; survey.points.len()];
        let has_axis =
            [0, 1, 2].map(|axis| net.model.variables.iter().any(|indices| indices[axis].is_some()));
        survey.all_observations().flat_map(|sight| sight.points()).for_each(|&point| is_named[point] = true);
        for part in (0..is_named.len()).flat_map(|point| [(point, EAST), (point, UP)]) {
            let is_adjusted = |axis: usize| {
                has_axis[axis]
                    && matches!(
                        survey.points[part.0].status[axis],
                        CoordinateStatus::Free | CoordinateStatus::Datum
                    )
            };
            if !is_named[part.0]
                && !survey.points[part.0].status.contains(&CoordinateStatus::Fixed)
                && axis_group(part.1).any(is_adjusted)
            {
                self.name(part, "has no observation");
            }
        }
        self.guessed.retain(|&point| net.model.variables[point][EAST].is_some());
        if !self.guessed.is_empty() && datum.motions.is_empty() {
            let names = listed(self.guessed.iter().map(|&point| survey.id(point)));
            self.warnings.push(format!("the start of {names} is a guess, so another solution may fit too; give approximate coordinates"));
        }
        if self.unheld > 0 {
            let cause =
                format!("a part of the network, or its heights, has no datum: the defect is {}", self.unheld);
            self.warnings.insert(0, cause);
        }
        self.undetermined
    }
}
