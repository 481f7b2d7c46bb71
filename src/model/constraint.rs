//! Constraints: relations among the variables that hold exactly, or with a stated standard deviation.

use std::sync::Arc;

use super::Variable;

/// A handle to a constraint. Constraints are numbered from zero in the order in which they are added, and
/// the number of a dropped constraint may be used again.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, serde::Serialize, serde::Deserialize)]
pub struct ConstraintId(usize);

impl ConstraintId {
    /// Returns the handle of the constraint with this number.
    pub const fn at(index: usize) -> Self {
        Self(index)
    }

    /// Returns the constraint's number.
    pub const fn index(self) -> usize {
        self.0
    }
}

/// The declaration of a relation among variables. [`System::linearize_constraint`] gives its equation.
///
/// The estimator applies a constraint once, and again whenever one of its variables has moved. A constraint
/// is never rejected by a test.
///
/// [`System::linearize_constraint`]: super::System::linearize_constraint
#[derive(Debug, Clone, PartialEq)]
pub struct Constraint {
    pub(crate) name: Arc<str>,
    /// The standard deviation, or `None` if the constraint holds exactly.
    pub(crate) sd: Option<f64>,
    /// The indices of the variables that the constraint involves.
    pub(crate) variables: Vec<usize>,
    pub(crate) holds_once: bool,
    /// The covariance with each correlated constraint, by the number of that constraint.
    pub(crate) covariances: Vec<(usize, f64)>,
}

impl Constraint {
    /// Declares a constraint on `variables`. Without an `sd`, it holds exactly.
    pub fn new(name: &str, sd: Option<f64>, variables: impl IntoIterator<Item = Variable>) -> Self {
        let variables = variables.into_iter().map(Variable::index).collect();
        Self { name: name.into(), sd, variables, holds_once: false, covariances: Vec::new() }
    }

    /// Declares that the constraint describes only the moment at which it is added, as a prior or a datum does.
    #[must_use]
    pub fn holds_once(mut self) -> Self {
        self.holds_once = true;
        self
    }

    /// Sets the covariance with a constraint that was added earlier.
    #[must_use]
    pub fn covariance(mut self, other: ConstraintId, covariance: f64) -> Self {
        self.covariances.push((other.index(), covariance));
        self
    }
}
