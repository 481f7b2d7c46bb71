//! What the adjustment asks of a model or a network.

use std::sync::Arc;

use crate::base::error::{Error, listed};
use crate::base::sparse::Term;
use crate::model::Equations;
use crate::models::network::FreeDatum;

pub(crate) trait LeastSquaresProblem {
    fn unknowns(&self) -> usize;

    /// All observations, in use or not, and then the constraints. They are the same at every state.
    fn evaluate(&self, state: &[f64], equations: &mut Equations);

    fn correct(&self, state: &mut [f64], step: &[f64]) {
        state.iter_mut().zip(step).for_each(|(value, change)| *value += change);
    }

    fn datum(&self, _state: &[f64], _equations: &Equations, _used: &[bool]) -> FreeDatum {
        FreeDatum::default()
    }

    /// Whether a system that is singular at the start is not iterated, so that its cause can be removed.
    fn needs_full_rank(&self) -> bool {
        false
    }

    /// What equation `i` is about.
    fn describe(&self, equations: &Equations, i: usize) -> EquationDescription;

    /// The type of the observations in a column.
    fn observation_type(&self, column: usize) -> &str;

    fn groups(&self, state: &[f64], equations: &Equations) -> Vec<GroupHypothesis>;

    /// The error for constraint `i`, which follows from the `others`.
    fn conflict(&self, equations: &Equations, i: usize, others: &[usize]) -> Error {
        let cause = match others {
            [] => "it has no slope, as it names only what is fixed, or starts at a stationary point".into(),
            _ => format!(
                "it repeats or contradicts {}",
                listed(others.iter().map(|&j| self.describe(equations, j).id))
            ),
        };
        Error::model(format!("constraint {}: {cause}", self.describe(equations, i)))
    }
}

#[derive(Debug, Default)]
pub(crate) struct EquationDescription {
    pub id: String,
    /// `None` if it is not in the unit of its residual.
    pub value: Option<f64>,
    pub source: Option<Arc<str>>,
    pub line: Option<u64>,
}

/// A fault of several dimensions.
#[derive(Debug)]
pub(crate) struct GroupHypothesis {
    pub id: String,
    pub fault: FaultPattern,
}

#[derive(Debug)]
pub(crate) enum FaultPattern {
    /// Each of these equations is off by an amount of its own.
    PerEquation(Vec<usize>),
    /// The same for equations that all name the same unknowns.
    SharedUnknowns(Vec<usize>),
    /// Each unknown of the fault, with its name, puts some equations off by these factors.
    Parametric { names: Vec<&'static str>, columns: Vec<Vec<Term>> },
}

impl std::fmt::Display for EquationDescription {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        if let (Some(source), Some(line)) = (&self.source, self.line) {
            write!(out, "{source}:{line}: ")?;
        }
        out.write_str(&crate::base::error::quoted(&self.id))
    }
}
