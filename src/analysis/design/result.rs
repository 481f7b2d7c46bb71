//! The public results of a design study. A figure that cannot be computed is `None`.

use std::sync::Arc;

use serde::Serialize;

use crate::analysis::adjust::{
    AdjustedValue, Ellipse, EquationDescription, ParameterResults, SurveySite, by_name,
};
use crate::math::stats::BMethod;
use crate::quality::Grade;

/// The result of [`Designer::solve`](crate::Designer::solve).
///
/// It serialises as the output of `seqadj design --json`. `Display` prints tables for people; long tables
/// are left out unless the alternate form `{:#}` is used.
#[derive(Debug, Clone, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Design {
    /// The degrees of freedom: equations and constraints, minus parameters, plus the defect. For a steady
    /// state it is the redundancy of one cycle.
    pub redundancy: usize,
    /// The rank deficiency of the equations, before inner constraints define a datum.
    pub defect: usize,
    /// Whether a fault in each observation would be detected.
    pub verdict: DesignVerdict,
    /// How the recursion was run, if the study used one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub steady_state: Option<SteadyState>,
    /// The observations that are checked least, the weakest first.
    pub weakest: Vec<Weakness>,
    /// The changes that would help the weakest observations most. Each is evaluated alone, against the
    /// unchanged plan.
    pub proposals: Vec<Proposal>,
    /// The parameters, by name.
    #[serde(serialize_with = "by_name")]
    pub parameters: Vec<(String, Precision)>,
    /// The derived quantities, by name.
    #[serde(serialize_with = "by_name")]
    pub derived: Vec<(String, Precision)>,
    /// The observations, in the order of the plan.
    pub observations: Vec<PlannedObservation>,
    /// The constraints, including priors and weighted points.
    pub constraints: Vec<PlannedObservation>,
    /// The groups of observations that were examined.
    pub groups: Vec<PlannedGroup>,
    /// The number of groups that were skipped to save time.
    pub untested_groups: usize,
    /// The error ellipses of the points, followed by the relative ellipses of the pairs of points that an
    /// observation joins.
    #[serde(serialize_with = "by_name")]
    pub ellipses: Vec<(String, Ellipse)>,
    /// The points or parameters that the plan does not determine, each with the reason.
    #[serde(serialize_with = "by_name")]
    pub undetermined: Vec<(String, String)>,
    /// Messages for the user, such as why an observation could not be used.
    pub warnings: Vec<String>,
    /// The geometry of a survey network, for tables and maps.
    #[serde(skip)]
    pub(crate) site: Option<SurveySite>,
}

/// Counts the observations in which a fault would be hard or impossible to detect.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct DesignVerdict {
    /// Whether no observation is unchecked or weak, and every parameter is determined.
    pub passed: bool,
    /// The number of observations graded [`Grade::Unchecked`].
    pub unchecked: usize,
    /// The number of observations graded [`Grade::Weak`].
    pub weak: usize,
    /// The false-alarm probability of the one-dimensional test that the figures assume.
    pub alpha: f64,
    /// The probability that the test detects a fault as large as the minimal detectable bias.
    pub power: f64,
}

/// The expected precision of a parameter or of a derived quantity.
#[derive(Debug, Clone, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Precision {
    /// The standard deviation, or `None` if the plan does not determine the quantity.
    pub sd: Option<f64>,
    /// How the standard deviation develops with time, if the study ran a recursion.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub trend: Option<Trend>,
    /// The unit of the standard deviation, if the model names one. Networks leave it out.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub unit: Option<String>,
}

/// How a standard deviation changed over the second half of the recursion.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Trend {
    /// The standard deviation has settled.
    Steady,
    /// The standard deviation is still falling, as it does for ever for a constant.
    Falling,
    /// The standard deviation is still growing, as it does for a moving quantity that nothing observes.
    Growing,
}

/// How the recursion was run.
#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
#[non_exhaustive]
pub struct SteadyState {
    /// The rate of epochs, in Hz. For an inertial model it is the rate of fixes.
    pub rate: f64,
    /// The time that the recursion covered, in seconds. The figures are the worst of its last cycle.
    pub seconds: f64,
    /// The length of one cycle, in seconds. A cycle is the epochs of the plan, or for an inertial model
    /// some laps of a simulated course.
    pub cycle: f64,
    /// Whether every standard deviation has settled.
    pub is_reached: bool,
}

/// A planned observation or a constraint, with its expected reliability.
#[derive(Debug, Clone, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct PlannedObservation {
    /// The name of the observation.
    pub id: String,
    /// The name of the input that held the observation.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub source: Option<Arc<str>>,
    /// The line number within `source`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub line: Option<u64>,
    /// The stated standard deviation; zero for a fixed constraint.
    pub sd: Option<f64>,
    /// The standard deviation of the adjusted value.
    pub sd_adjusted: Option<f64>,
    /// The redundancy number: the fraction of a fault in the observation that would show in its residual.
    pub redundancy: Option<f64>,
    /// The part of the redundancy number that is due to the model's constraints.
    pub redundancy_gain: Option<f64>,
    /// The minimal detectable bias, in the unit of the residual.
    pub mdb: Option<f64>,
    /// The bias-to-noise ratio: the effect on the parameters of a fault of size `mdb`, in the norm of their
    /// covariance.
    pub bnr: Option<f64>,
    /// How well the other observations check this one. Constraints have no grade.
    pub grade: Option<Grade>,
    /// The derivatives of the redundancy number with respect to the requested coordinates, per metre, or to
    /// the requested parameters.
    #[serde(skip_serializing_if = "Vec::is_empty", serialize_with = "by_name")]
    pub redundancy_gradient: Vec<(Arc<str>, f64)>,
    /// The derivatives of the redundancy number with the model's constraints left out. The list is empty if
    /// the model has no constraints.
    #[serde(skip_serializing_if = "Vec::is_empty", serialize_with = "by_name")]
    pub redundancy_gradient_unconstrained: Vec<(Arc<str>, f64)>,
    /// Whether the observation cannot take part. The warnings say why.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub unused: bool,
}

/// The reliability of a group of observations, for a fault in the direction that is hardest to detect.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct PlannedGroup {
    /// The name of the group.
    pub id: String,
    /// The number of dimensions in which a fault would show in the residuals.
    pub dof: usize,
    /// The number of dimensions in which a fault would not show. The unknowns of a point or a direction set
    /// always absorb some dimensions, so for these groups `direction` is sought among the others.
    pub unchecked: usize,
    /// The fraction of a fault along `direction` that shows in the residuals.
    pub redundancy: f64,
    /// The length of the minimal detectable fault along `direction`.
    pub mdb: Option<f64>,
    /// The bias-to-noise ratio of that fault. No other minimal detectable fault of the group has a larger
    /// effect on the parameters.
    pub bnr: Option<f64>,
    /// The direction that is hardest to detect: a unit vector by member, with each member in its own unit.
    #[serde(serialize_with = "by_name")]
    pub direction: Vec<(String, f64)>,
}

/// One of the least checked observations, with the harm that an undetected fault in it would do.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Weakness {
    /// The index of the observation in [`Design::observations`].
    pub observation: usize,
    /// The name of the observation.
    pub id: String,
    /// The parameter that a fault in the observation moves by the most standard deviations.
    pub parameter: Option<String>,
    /// How far a fault as large as the minimal detectable bias moves `parameter`.
    pub shift: Option<f64>,
}

/// What a [`Proposal`] changes.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum ProposalKind {
    /// Add an observation, or all the components of one image point, baseline or position.
    Observation,
    /// Add a fixed constraint to the model. The constraint must hold in reality.
    Constraint,
    /// Move a planned point.
    Move,
}

/// A change of the plan, with the improvement that it would bring.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Proposal {
    /// The kind of change.
    pub kind: ProposalKind,
    /// The change in words.
    pub text: String,
    /// The observations or the constraint to add.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub add: Vec<Addition>,
    /// For a move, what to add to each coordinate, in metres.
    #[serde(skip_serializing_if = "Vec::is_empty", serialize_with = "by_name")]
    pub shift: Vec<(String, f64)>,
    /// The effect on each of the weakest observations that the change helps, the weakest first.
    pub gains: Vec<Gain>,
}

/// An observation or a constraint that a [`Proposal`] adds.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Addition {
    /// The type of the observation or constraint. For a model without points it is the column.
    #[serde(rename = "type")]
    pub of: String,
    /// The `from`, `to` and `back` points of an observation, or the `points` of a constraint.
    pub points: Vec<String>,
    /// The standard deviation, or `None` for a fixed constraint.
    pub sd: Option<f64>,
    /// The index in [`Design::observations`] of the observation whose other cells, such as its direction
    /// set, the new one copies.
    pub like: Option<usize>,
}

/// What a proposal does for one observation.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Gain {
    /// The index of the observation in [`Design::observations`].
    pub observation: usize,
    /// The name of the observation.
    pub id: String,
    /// The redundancy number after the change.
    pub redundancy: f64,
    /// The increase of the redundancy number.
    pub gain: f64,
    /// The minimal detectable bias after the change.
    pub mdb: f64,
}

impl PlannedObservation {
    /// Lists an observation that cannot take part in the study.
    pub(super) fn unused(EquationDescription { id, source, line, .. }: EquationDescription) -> Self {
        Self { id, source, line, unused: true, ..Self::default() }
    }
}

impl Design {
    /// Returns the standard deviation of the parameter or derived quantity called `name`, if it is
    /// determined.
    pub fn sd(&self, name: &str) -> Option<f64> {
        self.parameters.iter().chain(&self.derived).find(|pair| pair.0 == name)?.1.sd
    }

    /// Adds the results that concern the unknowns, keeping their precision and dropping their values.
    pub(super) fn with_values(self, values: ParameterResults) -> Self {
        let ParameterResults { parameters, derived, ellipses, undetermined, warnings, site } = values;
        let [parameters, derived] = [parameters, derived].map(|list| {
            list.into_iter()
                .map(|(name, AdjustedValue { sd, .. })| (name, Precision { sd, ..Precision::default() }))
                .collect()
        });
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

    /// Adds the verdict. The observations and the undetermined parameters must be complete.
    pub(super) fn with_verdict(self, method: &BMethod) -> Self {
        let count = |grade: Grade| self.observations.iter().filter(|it| it.grade == Some(grade)).count();
        let (unchecked, weak) = (count(Grade::Unchecked), count(Grade::Weak));
        let passed = unchecked + weak + self.undetermined.len() == 0;
        Self {
            verdict: DesignVerdict { passed, unchecked, weak, alpha: method.alpha, power: method.power },
            ..self
        }
    }
}
