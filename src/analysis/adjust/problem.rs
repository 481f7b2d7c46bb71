//! The interface between the batch solver and what it solves: a table under a model, or a survey network.

use std::fmt;
use std::ops::Deref;
use std::sync::Arc;

use crate::base::error::{Error, quoted, quoted_list};
use crate::base::sparse::Term;
use crate::model::{Equations, Opaque};
use crate::models::network::FreeDatum;

/// The point at which a problem is linearised. It dereferences to its values.
#[derive(Clone)]
pub(crate) struct ProblemState {
    /// The value of each unknown.
    pub values: Vec<f64>,
    /// What a model keeps beside its variables, such as a quaternion. A network keeps nothing.
    pub model_data: Opaque,
}

impl From<Vec<f64>> for ProblemState {
    fn from(values: Vec<f64>) -> Self {
        Self { values, model_data: Opaque::default() }
    }
}

impl Deref for ProblemState {
    type Target = [f64];

    fn deref(&self) -> &[f64] {
        &self.values
    }
}

/// A nonlinear least-squares problem with a fixed list of equations.
pub(crate) trait LeastSquaresProblem {
    /// Returns the number of unknowns.
    fn unknowns(&self) -> usize;

    /// Linearises every observation, in use or not, and then every constraint, at `state`.
    /// The number and order of the equations must not depend on the state.
    fn evaluate(&self, state: &ProblemState, equations: &mut Equations);

    /// Applies a step, with one entry for each unknown, to the state.
    fn correct(&self, state: &mut ProblemState, step: &[f64]) {
        state.values.iter_mut().zip(step).for_each(|(value, change)| *value += change);
    }

    /// Returns the datum defect of a free network: the motions that no equation in use observes.
    fn datum(&self, _state: &[f64], _equations: &Equations, _used: &[bool]) -> FreeDatum {
        FreeDatum::default()
    }

    /// Whether the solver hands back a system that is singular at the start values, so that the caller
    /// can remove the cause. Otherwise it solves for whatever the data determine.
    fn needs_full_rank(&self) -> bool {
        false
    }

    /// Names equation `i`, and says where in the input it came from.
    fn describe(&self, equations: &Equations, i: usize) -> EquationDescription;

    /// Returns the type of the observations in a column. Each type has one variance component.
    fn observation_type(&self, column: usize) -> &str;

    /// Lists the faults of several dimensions that are worth testing.
    fn groups(&self, state: &[f64], equations: &Equations) -> Vec<GroupHypothesis>;

    /// Builds the error for constraint `i`, which is a linear combination of the constraints `others`.
    fn conflict(&self, equations: &Equations, i: usize, others: &[usize]) -> Error {
        let cause = match others {
            [] => "it has no slope, as it names only what is fixed, or starts at a stationary point".into(),
            _ => format!(
                "it repeats or contradicts {}",
                quoted_list(others.iter().map(|&j| self.describe(equations, j).id))
            ),
        };
        Error::model(format!("constraint {}: {cause}", self.describe(equations, i)))
    }
}

/// The name and origin of one equation, for results and messages.
#[derive(Debug, Default)]
pub(crate) struct EquationDescription {
    pub id: String,
    /// The observed value. It is `None` if the input gives it in another unit than that of the residual.
    pub value: Option<f64>,
    /// The name of the input that holds the observation.
    pub source: Option<Arc<str>>,
    /// The line number within `source`.
    pub line: Option<u64>,
}

impl fmt::Display for EquationDescription {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let (Some(source), Some(line)) = (&self.source, self.line) {
            write!(out, "{source}:{line}: ")?;
        }
        out.write_str(&quoted(&self.id))
    }
}

/// A named alternative hypothesis: a fault that affects several equations at once.
#[derive(Debug)]
pub(crate) struct GroupHypothesis {
    pub id: String,
    pub fault: FaultPattern,
}

/// How a fault of several dimensions enters the equations. It defines the matrix C in `y = A x + C ∇`.
#[derive(Debug)]
pub(crate) enum FaultPattern {
    /// Each listed equation has a bias of its own.
    PerEquation(Vec<usize>),
    /// Each listed equation has a bias of its own, and all of them involve the same unknowns. The selected
    /// inverse then holds every covariance that the test needs, which makes the test cheap.
    SharedUnknowns(Vec<usize>),
    /// The fault has parameters of its own, such as the displacement of a fixed point.
    Parametric {
        /// The name of each parameter of the fault.
        names: Vec<&'static str>,
        /// For each parameter, the equations that it biases and its coefficient in each.
        columns: Vec<Vec<Term>>,
    },
}
