//! A whole survey as one least-squares problem, for `adjust` and `design`.
//!
//! A [`BatchNetwork`] takes the observations that are in use, and numbers the unknowns that they need:
//! the coordinates that are not fixed, and the orientation of each set of directions. The equations
//! come from the [`NetworkModel`].

use std::borrow::Cow;

use super::geometry::position;
use super::model::ORIENTATION_PARTIAL;
use super::{NetworkModel, ObservationType, Pose, Survey, SurveyObservation, circular_median};
use crate::model::{ConstraintId, Equations};

/// A plane counts as narrow if its third base point lies within this fraction of the base line's length
/// from that line. The value is a judgement, and only decides whether a warning is given.
const NARROW_PLANE_WIDTH_RATIO: f64 = 0.01;
/// The terms that are reserved for each equation: as many as a direction between two free points has.
const TERMS_PER_EQUATION: usize = 5;

/// The meaning of one unknown of a [`BatchNetwork`].
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum NetworkUnknown {
    /// One coordinate of a point.
    Coordinate { point: usize, axis: usize },
    /// The orientation of a set of directions.
    Orientation { set: usize },
}

/// The equations and unknowns of a selection of a survey's observations and constraints.
pub(crate) struct BatchNetwork<'a> {
    pub survey: &'a Survey,
    /// The start coordinates, and the index of each coordinate's unknown.
    pub model: NetworkModel<'a>,
    /// For each equation, its index in [`Survey::all_observations`], in ascending order.
    pub indices: Vec<usize>,
    /// The standard deviation of each equation, or `None` for an exact constraint.
    sds: Vec<Option<f64>>,
    /// Covariances, each as the indices of two equations and the value.
    covariances: Vec<(usize, usize, f64)>,
    /// The coordinates in the user's order, followed by the orientations.
    pub unknowns: Vec<NetworkUnknown>,
    /// The index of the unknown of each set that has a direction in use.
    orientations: Vec<Option<usize>>,
}

impl<'a> BatchNetwork<'a> {
    /// Sets up the problem of the observations and constraints with these ascending `indices`. `start`
    /// holds the given or approximate pose of each point.
    pub(crate) fn new(survey: &'a Survey, start: &'a [Pose], indices: Vec<usize>) -> Self {
        let mut network = Self {
            survey,
            model: NetworkModel::new(Cow::Borrowed(start)),
            indices,
            sds: Vec::new(),
            covariances: Vec::new(),
            unknowns: Vec::new(),
            orientations: vec![None; survey.sets.len()],
        };
        network.number_unknowns();
        network.compute_weights();
        network
    }

    fn number_unknowns(&mut self) {
        let survey = self.survey;
        let mut is_needed = vec![[false; 6]; self.model.start.len()];
        let mut is_set_used = vec![false; survey.sets.len()];
        for observation in self.observations() {
            for (point, axis) in observation.coordinates() {
                is_needed[point][axis] = true;
            }
            if observation.kind == ObservationType::Direction {
                is_set_used[observation.set] = true;
            }
        }
        for (point, is_needed) in is_needed.into_iter().enumerate() {
            for axis in survey.axis_order() {
                if is_needed[axis] && !survey.is_fixed(point, axis) {
                    self.model.variables[point][axis] = Some(self.unknowns.len());
                    self.unknowns.push(NetworkUnknown::Coordinate { point, axis });
                }
            }
        }
        for set in (0..is_set_used.len()).filter(|&set| is_set_used[set]) {
            self.orientations[set] = Some(self.unknowns.len());
            self.unknowns.push(NetworkUnknown::Orientation { set });
        }
    }

    /// Fills in the standard deviations and covariances of the equations.
    fn compute_weights(&mut self) {
        let Self { survey, model, indices, .. } = &*self;
        let first_constraint = survey.observations.len();
        let sd = |&index: &usize| match index.checked_sub(first_constraint) {
            Some(number) => model.constraint_sd(survey, number),
            None => Some(model.observation_sd(survey, &survey.observations[index])),
        };
        let between_constraints = (0..survey.constraints.len()).flat_map(|number| {
            model.constraint_covariances(survey, number).map(move |(earlier, covariance)| {
                (first_constraint + earlier, first_constraint + number, covariance)
            })
        });
        let equation = |index: usize| indices.binary_search(&index).ok();
        let covariances = (survey.covariances.iter().copied().chain(between_constraints))
            .filter_map(|(i, j, covariance)| Some((equation(i)?, equation(j)?, covariance)))
            .collect();
        self.sds = indices.iter().map(sd).collect();
        self.covariances = covariances;
    }

    /// Returns the observation or constraint behind an equation.
    pub(crate) fn observation(&self, equation: usize) -> &'a SurveyObservation {
        self.survey.observation(self.indices[equation])
    }

    /// Returns the observations and constraints that are in use, in the order of their equations.
    pub(crate) fn observations(&self) -> impl Iterator<Item = &'a SurveyObservation> {
        self.indices.iter().map(|&index| self.survey.observation(index))
    }

    /// Returns the index of the orientation unknown of a direction, or `None` for any other type.
    pub(crate) fn orientation_of(&self, observation: &SurveyObservation) -> Option<usize> {
        match observation.kind {
            ObservationType::Direction => self.orientations[observation.set],
            _ => None,
        }
    }

    /// Returns how far the start coordinates violate an offset constraint, as a fraction of the length
    /// of its base line. The result is zero for any other type.
    pub(crate) fn relative_offset(&self, observation: &SurveyObservation) -> f64 {
        let ObservationType::Offset(offset) = observation.kind else { return 0.0 };
        let positions = observation.points.map(|point| position(self.model.start[point]));
        offset.compute(positions).0.abs() / offset.base_line(positions).norm()
    }

    /// Returns whether a constraint is an offset from a plane whose base points start nearly on one line.
    pub(crate) fn is_narrow_plane(&self, observation: &SurveyObservation) -> bool {
        let [_, first, second, third] = observation.points.map(|point| position(self.model.start[point]));
        let line = second - first;
        observation.kind.is_offset()
            && observation.kind.point_count() == 4
            && (third - first).cross(&line).norm() < NARROW_PLANE_WIDTH_RATIO * line.norm_squared()
    }

    /// Returns the largest relative difference between the standard deviations of this problem and of
    /// `other`, which must have the same equations at other start coordinates.
    pub(crate) fn max_relative_sd_change(&self, other: &Self) -> f64 {
        let pairs = self.sds.iter().zip(&other.sds).filter_map(|(a, b)| a.zip(*b));
        pairs.map(|(a, b)| (a / b - 1.0).abs()).fold(0.0, f64::max)
    }

    /// Returns the start value of each unknown. An orientation starts at the median of the values that
    /// its directions imply, so that a blunder does not spoil it.
    pub(crate) fn start_state(&self) -> Vec<f64> {
        let (unit, start) = (self.survey.unit, &*self.model.start);
        let mut implied_orientations = vec![Vec::new(); self.orientations.len()];
        for direction in self.observations().filter(|it| it.kind == ObservationType::Direction) {
            let (azimuth, _) = direction.compute(unit, |point| start[point]);
            implied_orientations[direction.set].push(azimuth - direction.value);
        }
        let start_value = |unknown: &NetworkUnknown| match *unknown {
            NetworkUnknown::Coordinate { point, axis } => start[point][axis],
            NetworkUnknown::Orientation { set } => {
                circular_median(&mut implied_orientations[set], unit.turn())
            }
        };
        self.unknowns.iter().map(start_value).collect()
    }

    /// Replaces `equations` by the equations at `state`. The column of an observation is the
    /// [index](ObservationType::index) of its type, and the column of constraints follows those.
    pub(crate) fn evaluate(&self, state: &[f64], equations: &mut Equations) {
        equations.clear();
        equations.reserve(self.indices.len(), TERMS_PER_EQUATION * self.indices.len());
        for (row, (&index, &sd)) in self.indices.iter().zip(&self.sds).enumerate() {
            let observation = self.survey.observation(index);
            let unknown = self.orientation_of(observation);
            let orientation = unknown.map_or(0.0, |unknown| state[unknown]);
            let mut equation = self.model.linearize(self.survey, observation, state, orientation);
            equation.gradient.extend(unknown.map(|unknown| (unknown, ORIENTATION_PARTIAL)));
            equations.select_row(row);
            if let Some(number) = index.checked_sub(self.survey.observations.len()) {
                let column = ObservationType::ALL.len();
                equations.add_constraint(
                    ConstraintId::at(number),
                    column,
                    equation.residual,
                    sd,
                    &equation.gradient,
                );
            } else {
                let column = observation.kind.index();
                equations.observe(column, equation.residual, sd.unwrap_or(f64::NAN), &equation.gradient);
            }
        }
        for &(first, second, covariance) in &self.covariances {
            equations.covariance(first, second, covariance);
        }
    }
}
