//! The functional and stochastic model of a network, which batch and streaming estimation share.
//!
//! A [`NetworkModel`] maps coordinates to variables, and turns an observation or constraint into a
//! linearised equation with a standard deviation and covariances. Its two users differ only in which
//! coordinates get a variable, and in how they treat the orientation of a set of directions.

use std::borrow::Cow;

use super::geometry::position;
use super::{ObservationType, Pose, Survey, SurveyObservation};
use crate::base::angle::wrap_signed;
use crate::base::sparse::Gradient;

/// The mapping from the coordinates of a survey's points to variables. Both lists are indexed by point.
///
/// In all methods, `values` holds the current value of each variable.
#[derive(Debug, Clone, Default)]
pub(crate) struct NetworkModel<'a> {
    /// The given or approximate pose of each point. A coordinate without a variable stays at this value.
    /// Standard deviations are evaluated here, so that weights do not change between iterations.
    pub start: Cow<'a, [Pose]>,
    /// The index of the variable of each coordinate that has one.
    pub variables: Vec<[Option<usize>; 6]>,
}

/// The equation of one observation or constraint: residual ≈ gradient · correction + noise.
pub(crate) struct ObservationEquation {
    /// Observed minus computed. For an angle it is wrapped to within half a turn.
    pub residual: f64,
    /// The partial derivatives with respect to the variables of coordinates. A direction also has the
    /// derivative [`ORIENTATION_PARTIAL`], which the caller adds.
    pub gradient: Gradient,
}

/// The derivative of a direction with respect to the orientation of its set.
pub(super) const ORIENTATION_PARTIAL: f64 = -1.0;

impl<'a> NetworkModel<'a> {
    /// Creates a model in which no coordinate has a variable yet.
    pub(super) fn new(start: Cow<'a, [Pose]>) -> Self {
        Self { variables: vec![[None; 6]; start.len()], start }
    }

    /// Returns the current pose of a point.
    pub(crate) fn pose(&self, values: &[f64], point: usize) -> Pose {
        let (start, variables) = (&self.start[point], &self.variables[point]);
        std::array::from_fn(|axis| {
            variables[axis].and_then(|i| values.get(i).copied()).unwrap_or(start[axis])
        })
    }

    /// Linearises an observation or constraint at `values`. `orientation` is that of a direction's set,
    /// and must be zero for any other type.
    pub(super) fn linearize(
        &self,
        survey: &Survey,
        observation: &SurveyObservation,
        values: &[f64],
        orientation: f64,
    ) -> ObservationEquation {
        let (computed, partials) = observation.compute(survey.unit, |point| self.pose(values, point));
        let scale = match observation.kind {
            // An offset is rescaled to the size that its shape had at the start, so that the constraint
            // cannot be satisfied by shrinking the network.
            ObservationType::Offset(offset) => {
                let at_start = observation.points.map(|point| position(self.start[point]));
                let current = observation.points.map(|point| position(self.pose(values, point)));
                offset.base_line(at_start).norm() / offset.base_line(current).norm()
            }
            _ => 1.0,
        };
        let mut gradient = Gradient::new();
        observation.for_each_partial(
            partials,
            |point, axis| self.variables[point][axis],
            |variable, partial| gradient.push((variable, scale * partial)),
        );
        let mut residual = observation.value - (scale * computed - orientation);
        if observation.kind.is_angle() {
            residual = wrap_signed(residual, survey.unit.turn());
        }
        ObservationEquation { residual, gradient }
    }

    /// Returns the standard deviation of an observation, or NaN if nothing gives it one.
    pub(super) fn observation_sd(&self, survey: &Survey, observation: &SurveyObservation) -> f64 {
        survey.accuracy.sd(observation, survey.unit, |point| self.start[point]).unwrap_or(f64::NAN)
    }

    /// Returns the standard deviation of the survey's constraint `number`, or `None` if it is exact.
    pub(super) fn constraint_sd(&self, survey: &Survey, number: usize) -> Option<f64> {
        survey.sd(survey.observations.len() + number, |point| self.start[point])
    }

    /// Returns the covariances between the survey's constraint `number` and earlier constraints. Each
    /// item holds the number of the earlier constraint and the covariance.
    pub(super) fn constraint_covariances(
        &self,
        survey: &Survey,
        number: usize,
    ) -> impl Iterator<Item = (usize, f64)> {
        let first = survey.observations.len();
        let covariances = survey.covariances_in_shape(first + number, |point| self.start[point]);
        covariances.map(move |(index, covariance)| (index - first, covariance))
    }
}
