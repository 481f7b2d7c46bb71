//! The public results of a batch adjustment. A figure that cannot be computed is `None`.

use std::sync::Arc;

use serde::{Serialize, Serializer};

use super::SurveySite;
use crate::quality::Test;

/// The result of [`Adjuster::solve`](crate::Adjuster::solve).
///
/// It serialises as the output of `seqadj adjust --json`. `Display` prints tables for people; long tables
/// are left out unless the alternate form `{:#}` is used.
#[derive(Debug, Clone, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Adjustment {
    /// Whether the iteration converged. If it did not, all other fields describe its last point.
    pub converged: bool,
    /// The number of linearisations, including those of snooping and reweighting.
    pub iterations: usize,
    /// The degrees of freedom: equations and constraints, minus parameters, plus the defect.
    pub redundancy: usize,
    /// The rank deficiency of the equations, before inner constraints define a datum.
    pub defect: usize,
    /// The weighted sum of squared residuals êᵀR⁻¹ê, including those of stochastic constraints.
    pub weighted_ssr: f64,
    /// The a posteriori variance factor: `weighted_ssr` divided by the redundancy.
    pub variance_factor: Option<f64>,
    /// The global χ² test by Baarda's B-method. Its false-alarm probability grows with the redundancy, so a
    /// large network without faults often fails it.
    pub overall_test: Test,
    /// The tests whose false-alarm probability does not grow with the size of the network.
    pub verdict: Verdict,
    /// The parameters, by name.
    #[serde(serialize_with = "by_name")]
    pub parameters: Vec<(String, AdjustedValue)>,
    /// The derived quantities, by name.
    #[serde(serialize_with = "by_name")]
    pub derived: Vec<(String, AdjustedValue)>,
    /// The observations, in the order of the input.
    pub observations: Vec<AdjustedObservation>,
    /// The constraints, including priors and weighted points.
    pub constraints: Vec<AdjustedObservation>,
    /// The joint test of all constraints.
    pub constraints_test: Option<AdjustedGroup>,
    /// The groups of observations that were tested.
    pub groups: Vec<AdjustedGroup>,
    /// The number of groups that were skipped to save time.
    pub untested_groups: usize,
    /// The variance component of each type of observation, by the name of the type.
    #[serde(serialize_with = "by_name")]
    pub variance_components: Vec<(String, VarianceComponent)>,
    /// The error ellipses of the points, followed by the relative ellipses of the pairs of points that an
    /// observation joins.
    #[serde(serialize_with = "by_name")]
    pub ellipses: Vec<(String, Ellipse)>,
    /// The points or parameters that the data do not determine, each with the reason.
    #[serde(serialize_with = "by_name")]
    pub undetermined: Vec<(String, String)>,
    /// Messages for the user, such as why an observation could not be used.
    pub warnings: Vec<String>,
    /// The geometry of a survey network, for tables and maps.
    #[serde(skip)]
    pub(crate) site: Option<SurveySite>,
}

/// The outcome of two tests, each with a false-alarm probability of 5 %: one of the variance factor, and
/// one of the largest w-test statistic.
#[derive(Debug, Clone, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Verdict {
    /// Whether both tests pass. It is `None` without redundancy or without convergence.
    pub passed: Option<bool>,
    /// The interval in which the variance factor passes. It is `None` if the variance factor was declared
    /// unknown or was estimated by reweighting, or if there is no redundancy.
    pub variance_interval: Option<[f64; 2]>,
    /// The largest |w| that passes, allowing for the number of observations tested.
    pub w_limit: Option<f64>,
    /// The number of observations and constraints in use whose |w| exceeds `w_limit`.
    pub suspects: usize,
    /// Whether snooping removed at least two values and more than a fifth of the redundancy. The verdict
    /// then fails.
    pub too_many_rejected: bool,
    /// The critical value of |w| for a single observation.
    pub w_critical: f64,
    /// The critical value of |tau| for a single observation.
    pub tau_critical: Option<f64>,
    /// The critical value of |t| for a single observation.
    pub t_critical: Option<f64>,
}

/// The estimate of a parameter or of a derived quantity.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct AdjustedValue {
    /// The estimate, or `None` if the data do not determine it.
    pub value: Option<f64>,
    /// The a priori standard deviation, propagated from those stated for the observations.
    pub sd: Option<f64>,
    /// The a posteriori standard deviation: `sd` times the root of the variance factor.
    pub sd_posterior: Option<f64>,
}

/// An observation or a constraint, with its residual, tests and reliability.
#[derive(Debug, Clone, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct AdjustedObservation {
    /// The name of the observation.
    pub id: String,
    /// The name of the input that held the observation.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub source: Option<Arc<str>>,
    /// The line number within `source`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub line: Option<u64>,
    /// The observed value.
    pub value: Option<f64>,
    /// The stated standard deviation; zero for a fixed constraint.
    pub sd: Option<f64>,
    /// The adjusted value.
    pub adjusted: Option<f64>,
    /// The observed value minus the adjusted value.
    pub residual: Option<f64>,
    /// The standard deviation of the adjusted value.
    pub sd_adjusted: Option<f64>,
    /// The redundancy number: the fraction of a fault in the observation that shows in its residual.
    pub redundancy: Option<f64>,
    /// Baarda's w-test statistic. For a rejected observation, `w`, `tau`, `t`, `mdb` and `bnr` are those at
    /// the time of its rejection.
    pub w: Option<f64>,
    /// Pope's tau statistic: `w` divided by the estimated standard deviation of unit weight.
    pub tau: Option<f64>,
    /// Student's t statistic: `w` divided by the standard deviation of unit weight as estimated without
    /// this observation.
    pub t: Option<f64>,
    /// The minimal detectable bias, in the unit of the residual.
    pub mdb: Option<f64>,
    /// The bias-to-noise ratio: the effect on the parameters of a fault of size `mdb`, in the norm of their
    /// covariance.
    pub bnr: Option<f64>,
    /// Whether snooping removed the observation.
    pub rejected: bool,
    /// For a rejected observation, the others in which a fault would have explained the residuals about as
    /// well.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub alternatives: Vec<String>,
    /// Whether the observation could not take part in the adjustment. The warnings say why.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub unused: bool,
}

/// The test of a fault with several dimensions.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct AdjustedGroup {
    /// The name of the group.
    pub id: String,
    /// The χ² test under the stated standard deviations.
    #[serde(flatten)]
    pub test: Test,
    /// The F statistic, which does not assume a known variance factor.
    pub f: Option<f64>,
    /// The critical value of `f`.
    pub f_critical: Option<f64>,
}

/// How well the stated standard deviations of one type of observation fit the residuals.
#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
#[non_exhaustive]
pub struct VarianceComponent {
    /// The number of observations of this type that are in use.
    pub observations: usize,
    /// The sum of the redundancy numbers of these observations.
    pub redundancy: f64,
    /// The estimated factor by which the stated variances should be multiplied.
    pub variance_factor: Option<f64>,
    /// The factor by which reweighting multiplied the stated standard deviations; 1 without reweighting.
    pub scale: f64,
}

/// A standard error ellipse, propagated from the stated standard deviations.
#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Ellipse {
    /// The semi-major axis, in metres.
    pub a: f64,
    /// The semi-minor axis, in metres.
    pub b: f64,
    /// The bearing of the major axis, clockwise from north, up to half a turn, in the network's unit of
    /// angles.
    pub bearing: f64,
}

/// The results that concern a problem's unknowns, which an adjustment and a design study share. The fields
/// are those of [`Adjustment`].
#[derive(Default)]
pub(crate) struct ParameterResults {
    pub parameters: Vec<(String, AdjustedValue)>,
    pub derived: Vec<(String, AdjustedValue)>,
    pub ellipses: Vec<(String, Ellipse)>,
    pub undetermined: Vec<(String, String)>,
    pub warnings: Vec<String>,
    pub site: Option<SurveySite>,
}

/// Serialises a list of name and value pairs as a map, in the order of the list.
pub(crate) fn by_name<S: Serializer>(
    pairs: &[(impl Serialize, impl Serialize)],
    serializer: S,
) -> Result<S::Ok, S::Error> {
    serializer.collect_map(pairs.iter().map(|(name, value)| (name, value)))
}

impl Adjustment {
    /// Adds the results that concern the unknowns.
    pub(super) fn with_values(self, values: ParameterResults) -> Self {
        let ParameterResults { parameters, derived, ellipses, undetermined, warnings, site } = values;
        Self {
            parameters,
            derived,
            ellipses,
            undetermined,
            site,
            warnings: [self.warnings, warnings].concat(),
            ..self
        }
    }
    /// Returns the parameter or derived quantity called `name`.
    pub fn get(&self, name: &str) -> Option<AdjustedValue> {
        self.parameters.iter().chain(&self.derived).find(|pair| pair.0 == name).map(|pair| pair.1)
    }
}

impl AdjustedValue {
    /// Builds the result from an estimate and its variance, which is `None` if the estimate is not
    /// determined.
    pub(crate) fn new(value: f64, variance: Option<f64>, variance_factor: Option<f64>) -> Self {
        let sd = variance.filter(|_| value.is_finite()).map(f64::sqrt);
        Self {
            value: sd.map(|_| value),
            sd,
            sd_posterior: sd.zip(variance_factor).map(|(sd, factor)| sd * factor.sqrt()),
        }
    }
}

impl Ellipse {
    /// Builds the ellipse from the variances of east and north and their covariance, in m². `turn` is a
    /// full circle in the unit of the bearing.
    pub(crate) fn new([east, north, cross]: [f64; 3], turn: f64) -> Self {
        let (mean, spread) = ((east + north) / 2.0, f64::hypot((north - east) / 2.0, cross));
        let turns = f64::atan2(2.0 * cross, north - east) / (2.0 * std::f64::consts::TAU);
        Self {
            a: (mean + spread).max(0.0).sqrt(),
            b: (mean - spread).max(0.0).sqrt(),
            bearing: (turns + 0.5) % 0.5 * turn,
        }
    }
}
