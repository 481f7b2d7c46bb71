//! What a design gives. What cannot be computed is `None`.

use std::sync::Arc;

use serde::Serialize;

use crate::analysis::adjust::{
    AdjustedValue, Ellipse, EquationDescription, ParameterResults, SurveySite, by_name,
};
use crate::math::stats::BMethod;
use crate::quality::Grade;

/// The outcome of [`Designer::solve`](crate::Designer::solve). It serialises as the output of
/// `seqadj design --json`. Its `Display` gives tables for people, which `{:#}` does not shorten.
#[derive(Debug, Clone, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Design {
    /// Equations and constraints, less the parameters, plus the defect. In a steady state, that of one cycle.
    pub redundancy: usize,
    /// The rank deficiency before inner constraints.
    pub defect: usize,
    /// Whether faults would show.
    pub verdict: DesignVerdict,
    /// For a model with dynamics.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub steady_state: Option<SteadyState>,
    /// The observations that are checked least, the weakest first.
    pub weakest: Vec<Weakness>,
    /// What would help them most. Each is for the plan as it stands.
    pub proposals: Vec<Proposal>,
    /// The parameters, by name.
    #[serde(serialize_with = "by_name")]
    pub parameters: Vec<(String, Precision)>,
    /// The derived quantities, by name.
    #[serde(serialize_with = "by_name")]
    pub derived: Vec<(String, Precision)>,
    /// In the order of the plan.
    pub observations: Vec<PlannedObservation>,
    /// Priors and weighted points among them.
    pub constraints: Vec<PlannedObservation>,
    /// The groups that were examined.
    pub groups: Vec<PlannedGroup>,
    /// Those that were not, to save time.
    pub untested_groups: usize,
    /// Those of points, and then those of pairs that an observation joins.
    #[serde(serialize_with = "by_name")]
    pub ellipses: Vec<(String, Ellipse)>,
    /// The points or parameters that the plan does not determine, each with the reason.
    #[serde(serialize_with = "by_name")]
    pub undetermined: Vec<(String, String)>,
    /// All that the user should know of, in words.
    pub warnings: Vec<String>,
    #[serde(skip)]
    pub(crate) site: Option<SurveySite>,
}

/// The observations in which a fault would hide.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct DesignVerdict {
    /// Whether there are none, and all is determined.
    pub passed: bool,
    /// The number of those with this [`Grade`].
    pub unchecked: usize,
    /// Likewise.
    pub weak: usize,
    /// The size of the one-dimensional test that the figures are for.
    pub alpha: f64,
    /// Its power at the minimal detectable bias.
    pub power: f64,
}

/// That of a parameter or a derived quantity.
#[derive(Debug, Clone, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Precision {
    /// `None` if it is not determined.
    pub sd: Option<f64>,
    /// In a recursion, what that does as time goes on.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub trend: Option<Trend>,
    /// That of the sd, where the model names it and is no network.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub unit: Option<String>,
}

/// What an sd did over the second half of the run.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Trend {
    /// It has settled.
    Steady,
    /// It still falls, as that of a constant does for ever.
    Falling,
    /// It still grows, as that of a motion does which nothing observes.
    Growing,
}

/// How the recursion was run.
#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
#[non_exhaustive]
pub struct SteadyState {
    /// Epochs a second; with an IMU, fixes a second.
    pub rate: f64,
    /// The time that it ran. The figures are the worst of its last cycle.
    pub seconds: f64,
    /// The seconds of one cycle: the plan's epochs, or with an IMU some laps of a simulated course.
    pub cycle: f64,
    /// Whether every sd is steady.
    pub is_reached: bool,
}

/// A planned value, or a constraint.
#[derive(Debug, Clone, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct PlannedObservation {
    /// Its name.
    pub id: String,
    /// Its input.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub source: Option<Arc<str>>,
    /// Its line there.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub line: Option<u64>,
    /// The sd that it is given; zero for a fixed constraint.
    pub sd: Option<f64>,
    /// That of its adjusted value.
    pub sd_adjusted: Option<f64>,
    /// Its redundancy number.
    pub redundancy: Option<f64>,
    /// That less the one without the model's constraints.
    pub redundancy_gain: Option<f64>,
    /// The minimal detectable bias.
    pub mdb: Option<f64>,
    /// The effect of a fault of one mdb on the parameters, in the norm of their covariance.
    pub bnr: Option<f64>,
    /// How well it is checked. Constraints have none.
    pub grade: Option<Grade>,
    /// The derivatives of its redundancy number to the coordinates that were asked for, per metre.
    #[serde(skip_serializing_if = "Vec::is_empty", serialize_with = "by_name")]
    pub redundancy_gradient: Vec<(Arc<str>, f64)>,
    /// The same without the model's constraints, if it has any.
    #[serde(skip_serializing_if = "Vec::is_empty", serialize_with = "by_name")]
    pub redundancy_gradient_unconstrained: Vec<(Arc<str>, f64)>,
    /// Whether it cannot take part. The warnings say why.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub unused: bool,
}

/// A fault of several dimensions, in the direction in which it hides best.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct PlannedGroup {
    /// Its name.
    pub id: String,
    /// The dimensions in which a fault would show.
    pub dof: usize,
    /// Those in which it would not. For a point or a set, whose own unknowns always take up some,
    /// the direction is sought among the others.
    pub unchecked: usize,
    /// The share of a fault in that direction that shows in the residuals.
    pub redundancy: f64,
    /// The length of the minimal detectable fault in that direction.
    pub mdb: Option<f64>,
    /// Its effect on the parameters. No fault of the group that is as hard to find has a larger one.
    pub bnr: Option<f64>,
    /// A vector of length 1, with each member in its own unit.
    #[serde(serialize_with = "by_name")]
    pub direction: Vec<(String, f64)>,
}

/// One of the weakest observations.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Weakness {
    /// Its place in [`Design::observations`].
    pub observation: usize,
    /// Its name.
    pub id: String,
    /// The parameter that a fault in it moves by the most sds.
    pub parameter: Option<String>,
    /// How far a fault of one mdb moves that.
    pub shift: Option<f64>,
}

/// What a [`Proposal`] changes.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum ProposalKind {
    /// The plan gets another row, or those of one image point or position.
    Observation,
    /// The model gets a fixed constraint, which must be true on the ground.
    Constraint,
    /// A point is put elsewhere.
    Move,
}

/// A change of the plan, with what it would bring.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Proposal {
    /// What it changes.
    pub kind: ProposalKind,
    /// The change in words.
    pub text: String,
    /// The observations or the constraint to add.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub add: Vec<Addition>,
    /// What to add to each coordinate, in metres.
    #[serde(skip_serializing_if = "Vec::is_empty", serialize_with = "by_name")]
    pub shift: Vec<(String, f64)>,
    /// For those of the weakest observations that it helps, the weakest first.
    pub gains: Vec<Gain>,
}

/// An observation or a constraint that is proposed.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Addition {
    /// Its type, or its column.
    #[serde(rename = "type")]
    pub of: String,
    /// Its `from`, `to` and `back`, or a constraint's `points`.
    pub points: Vec<String>,
    /// `None` for a fixed constraint.
    pub sd: Option<f64>,
    /// The place in [`Design::observations`] of the one whose other cells it takes, such as its set.
    pub like: Option<usize>,
}

/// What a proposal does for one observation.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Gain {
    /// Its place in [`Design::observations`].
    pub observation: usize,
    /// Its name.
    pub id: String,
    /// Its redundancy number afterwards.
    pub redundancy: f64,
    /// That less the one before.
    pub gain: f64,
    /// Its minimal detectable bias afterwards.
    pub mdb: f64,
}

impl PlannedObservation {
    pub(super) fn unused(EquationDescription { id, source, line, .. }: EquationDescription) -> Self {
        Self { id, source, line, unused: true, ..Self::default() }
    }
}

impl Design {
    /// The sd of the parameter or derived quantity called `name`, if it is determined.
    pub fn sd(&self, name: &str) -> Option<f64> {
        self.parameters.iter().chain(&self.derived).find(|pair| pair.0 == name)?.1.sd
    }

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

    /// To be called last.
    pub(super) fn judged(self, method: &BMethod) -> Self {
        let count = |grade: Grade| self.observations.iter().filter(|it| it.grade == Some(grade)).count();
        let (unchecked, weak) = (count(Grade::Unchecked), count(Grade::Weak));
        let passed = unchecked + weak + self.undetermined.len() == 0;
        Self {
            verdict: DesignVerdict { passed, unchecked, weak, alpha: method.alpha, power: method.power },
            ..self
        }
    }
}
