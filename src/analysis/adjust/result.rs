//! What an adjustment gives. What cannot be computed is `None`.

use std::sync::Arc;

use serde::{Serialize, Serializer};

use super::SurveySite;
use crate::quality::Test;

/// The outcome of [`Adjuster::solve`](crate::Adjuster::solve). It serialises as the output of
/// `seqadj adjust --json`. Its `Display` gives tables for people, which `{:#}` does not shorten.
#[derive(Debug, Clone, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Adjustment {
    /// Whether the iteration met both of its checks. If not, all else describes its last point.
    pub converged: bool,
    /// The linearisations that it took, those of snooping and reweighting included.
    pub iterations: usize,
    /// Equations and constraints, less the parameters, plus the defect.
    pub redundancy: usize,
    /// The rank deficiency before inner constraints.
    pub defect: usize,
    /// êᵀR⁻¹ê, stochastic constraints included.
    pub weighted_ssr: f64,
    /// That over the redundancy.
    pub variance_factor: Option<f64>,
    /// The global test, by the B-method. A large sound network often fails it.
    pub overall_test: Test,
    /// The tests of fixed size, which do not grow stricter with the network.
    pub verdict: Verdict,
    /// The parameters, by name.
    #[serde(serialize_with = "by_name")]
    pub parameters: Vec<(String, AdjustedValue)>,
    /// The derived quantities, by name.
    #[serde(serialize_with = "by_name")]
    pub derived: Vec<(String, AdjustedValue)>,
    /// In the order of the input.
    pub observations: Vec<AdjustedObservation>,
    /// Priors and weighted points among them.
    pub constraints: Vec<AdjustedObservation>,
    /// The test of all constraints together.
    pub constraints_test: Option<AdjustedGroup>,
    /// The groups that were tested.
    pub groups: Vec<AdjustedGroup>,
    /// Those that were not, to save time.
    pub untested_groups: usize,
    /// By type of observation.
    #[serde(serialize_with = "by_name")]
    pub variance_components: Vec<(String, VarianceComponent)>,
    /// Those of points, and then those of pairs that an observation joins.
    #[serde(serialize_with = "by_name")]
    pub ellipses: Vec<(String, Ellipse)>,
    /// The points or parameters that the data do not determine, each with the reason.
    #[serde(serialize_with = "by_name")]
    pub undetermined: Vec<(String, String)>,
    /// All that the user should know of, in words.
    pub warnings: Vec<String>,
    #[serde(skip)]
    pub(crate) site: Option<SurveySite>,
}

/// Two tests with a size of 5 % each: of the variance factor, and of the largest of all |w|.
#[derive(Debug, Clone, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Verdict {
    /// Whether both pass. `None` without redundancy or convergence.
    pub passed: Option<bool>,
    /// The interval for the variance factor, unless that is unknown.
    pub variance_interval: Option<[f64; 2]>,
    /// The largest |w| that passes.
    pub w_limit: Option<f64>,
    /// The observations and constraints in use that are beyond it.
    pub suspects: usize,
    /// Whether snooping has used up over a fifth of the redundancy, in two values or more. It then does not pass.
    pub too_many_rejected: bool,
    /// The critical value of a single |w|.
    pub w_critical: f64,
    /// That of |tau|.
    pub tau_critical: Option<f64>,
    /// That of |t|.
    pub t_critical: Option<f64>,
}

/// A parameter or a derived quantity.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct AdjustedValue {
    /// `None` if it is not determined.
    pub value: Option<f64>,
    /// From the stated sds.
    pub sd: Option<f64>,
    /// That times the root of the variance factor.
    pub sd_posterior: Option<f64>,
}

/// An observed value, or a constraint.
#[derive(Debug, Clone, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct AdjustedObservation {
    /// Its name.
    pub id: String,
    /// Its input.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub source: Option<Arc<str>>,
    /// Its line there.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub line: Option<u64>,
    /// As observed.
    pub value: Option<f64>,
    /// The sd that it was given; zero for a fixed constraint.
    pub sd: Option<f64>,
    /// The adjusted value.
    pub adjusted: Option<f64>,
    /// The value less the adjusted one.
    pub residual: Option<f64>,
    /// The sd of the adjusted value.
    pub sd_adjusted: Option<f64>,
    /// Its redundancy number.
    pub redundancy: Option<f64>,
    /// The w-test statistic. For a rejected value, this and the next four are as they were when it was rejected.
    pub w: Option<f64>,
    /// w over the estimated sd of unit weight.
    pub tau: Option<f64>,
    /// The same, with that sd estimated without this value.
    pub t: Option<f64>,
    /// The minimal detectable bias.
    pub mdb: Option<f64>,
    /// The effect of a fault of one mdb on the parameters, in the norm of their covariance.
    pub bnr: Option<f64>,
    /// Whether snooping left it out.
    pub rejected: bool,
    /// If so, the others in which a fault would have explained the residuals about as well.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub alternatives: Vec<String>,
    /// Whether it could not take part. The warnings say why.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub unused: bool,
}

/// The test of a fault with several dimensions.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct AdjustedGroup {
    /// Its name.
    pub id: String,
    /// With the stated sds.
    #[serde(flatten)]
    pub test: Test,
    /// The statistic for an unknown variance factor.
    pub f: Option<f64>,
    /// Its critical value.
    pub f_critical: Option<f64>,
}

/// How well the sds of one type of observation fit.
#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
#[non_exhaustive]
pub struct VarianceComponent {
    /// The values in use.
    pub observations: usize,
    /// The sum of their redundancy numbers.
    pub redundancy: f64,
    /// The factor on their stated variances that the residuals ask for.
    pub variance_factor: Option<f64>,
    /// The factor that reweighting has put on their sds, or else 1.
    pub scale: f64,
}

/// A standard error ellipse, from the stated sds.
#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Ellipse {
    /// The semi-major axis.
    pub a: f64,
    /// The semi-minor axis.
    pub b: f64,
    /// That of the major axis, clockwise from north, up to half a turn.
    pub bearing: f64,
}

/// What a problem's unknowns come to, with or without values.
#[derive(Default)]
pub(crate) struct ParameterResults {
    pub parameters: Vec<(String, AdjustedValue)>,
    pub derived: Vec<(String, AdjustedValue)>,
    pub ellipses: Vec<(String, Ellipse)>,
    pub undetermined: Vec<(String, String)>,
    pub warnings: Vec<String>,
    pub site: Option<SurveySite>,
}

pub(crate) fn by_name<S: Serializer>(
    pairs: &[(impl Serialize, impl Serialize)],
    serializer: S,
) -> Result<S::Ok, S::Error> {
    serializer.collect_map(pairs.iter().map(|(name, value)| (name, value)))
}

impl Adjustment {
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
    /// The parameter or derived quantity called `name`.
    pub fn get(&self, name: &str) -> Option<AdjustedValue> {
        self.parameters.iter().chain(&self.derived).find(|pair| pair.0 == name).map(|pair| pair.1)
    }
}

impl AdjustedValue {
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
    /// From the variances of east and north, and their covariance.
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
