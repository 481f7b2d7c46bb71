//! The stochastic model of a network: standard deviations from the instruments' data sheets.
//!
//! The `[sd]` table of a model file fills an [`InstrumentAccuracy`], which gives a standard deviation to
//! every observation that states none of its own.

use nalgebra::{Vector3, convert};

use super::geometry::position;
use super::{ObservationType, Real, SurveyObservation};
use crate::base::unit::AngleUnit;

/// A standard deviation that grows with the length of the line:
/// sd = constant + per_metre · length + per_root_km · √(length in km).
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct ErrorBudget {
    pub constant: f64,
    pub per_metre: f64,
    pub per_root_km: f64,
}

/// The accuracy of the instruments, and of setting them up over a point.
#[derive(Debug, Clone, Default)]
pub(crate) struct InstrumentAccuracy {
    /// The error budget of each type in [`ObservationType::ALL`].
    pub budgets: [Option<ErrorBudget>; ObservationType::ALL.len()],
    /// The standard deviation of centring an instrument or target, in metres along each horizontal axis.
    pub centring_sd: f64,
    /// The standard deviation of an instrument or target height, in metres.
    pub height_sd: f64,
    /// Whether the observations are only planned. The length of a distance then comes from the
    /// coordinates, and not from its value.
    pub is_planned: bool,
}

impl InstrumentAccuracy {
    /// Returns the standard deviation of an observation with each point at `pose(point)`, or `None` if
    /// the observation states none and its type has no budget.
    ///
    /// Centring and height errors are propagated through the observation's partial derivatives. They are
    /// treated as independent between observations.
    pub(crate) fn sd<T: Real>(
        &self,
        observation: &SurveyObservation,
        unit: AngleUnit,
        pose: impl Fn(usize) -> [T; 6],
    ) -> Option<T> {
        let real = convert::<f64, T>;
        if let Some(sd) = observation.sd {
            return Some(real(sd));
        }
        let kind = observation.kind;
        let budget = self.budgets[kind.index()]?;
        let (computed, partials) = observation.compute(unit, &pose);
        let line = position(pose(observation.points[1])) - position(pose(observation.points[0]));
        let length = match kind {
            _ if kind.is_distance() && self.is_planned => computed,
            _ if kind.is_distance() => real(observation.value),
            ObservationType::Baseline(_) => line.norm(),
            _ => observation.length.map_or_else(|| line.xy().norm(), real),
        };
        let mut instrument_sd = real(budget.constant);
        // The square root has no derivative at a length of zero.
        if length > T::zero() {
            instrument_sd = instrument_sd
                + real(budget.per_metre) * length
                + real(budget.per_root_km) * (length / real(1e3)).sqrt();
        }
        let setup_sds = match kind {
            // A levelling staff stands directly on its point, and a camera is not set up over one.
            ObservationType::Coordinate(_)
            | ObservationType::HeightDifference
            | ObservationType::Image(_) => Vector3::zeros(),
            _ => Vector3::new(self.centring_sd, self.centring_sd, self.height_sd).map(real),
        };
        let setup_variance = partials
            .iter()
            .fold(T::zero(), |sum, by_point| sum + by_point.xyz().component_mul(&setup_sds).norm_squared());
        Some((instrument_sd * instrument_sd + setup_variance).sqrt()).filter(|&sd| sd > T::zero())
    }
}
