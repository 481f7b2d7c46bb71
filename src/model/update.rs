//! What the estimator shows a model of a finished measurement update, and the advice that a model gives in return.

use std::fmt;
use std::sync::Arc;

use super::{Equations, Variable};
use crate::base::sparse::dot;

/// A finished measurement update, from which [`System::learn`](super::System::learn) can estimate the noise.
#[derive(Clone, Copy)]
pub struct Update<'a> {
    /// The equations at the predicted state, and for each whether it was used.
    pub(crate) equations: &'a Equations,
    pub(crate) used: &'a [bool],
    /// The part of the predicted estimate that the filter held and the predicted state lacked, if there was one.
    pub(crate) pending: Option<&'a [f64]>,
    /// The change of the whole estimate.
    pub(crate) correction: &'a [f64],
    /// Gives the amount by which the update has lowered the variance of the variable with an index.
    pub(crate) variance_reduction: &'a dyn Fn(usize) -> Option<f64>,
    /// Whether the update has determined variables of which nothing was known before.
    pub(crate) has_determined_more: bool,
    pub(crate) is_hypothesis: bool,
}

/// The residuals of one observation, as observed minus computed.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct Residuals {
    /// The residual against the predicted state, which is also called the innovation.
    pub before: f64,
    /// The residual against the updated state.
    pub after: f64,
}

/// The change that an update has made to one variable.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct Correction {
    /// The amount by which the estimate has changed.
    pub value: f64,
    /// The variance that `value` has if the model's noise is right. The corrections of different epochs are then
    /// independent.
    pub variance: f64,
}

impl Update<'_> {
    /// Returns the residuals of the first value in the column with this index that the update has used.
    #[inline]
    pub fn residuals(&self, column: usize) -> Option<Residuals> {
        let index =
            self.equations.headers().zip(self.used).position(|(it, &used)| used && it.column == column)?;
        let (equation, gradient) = self.equations.get(index);
        let before = equation.residual - self.pending.map_or(0.0, |pending| dot(gradient, pending));
        Some(Residuals { before, after: before - dot(gradient, self.correction) })
    }

    /// Returns the correction of a variable, or `None` if the data before this update did not determine the variable.
    #[inline]
    pub fn correction(&self, variable: Variable) -> Option<Correction> {
        let value = *self.correction.get(variable.index())?;
        Some(Correction { value, variance: (self.variance_reduction)(variable.index())?.max(0.0) })
    }

    /// Returns whether the update has determined variables of which nothing was known, as it does at a start and after
    /// a slip. The residuals before such an update say nothing about the noise.
    pub fn has_determined_more(&self) -> bool {
        self.has_determined_more
    }

    /// Returns whether the state is one of the competing hypotheses of an [`Alignment`](super::Alignment). Such a state
    /// must not raise its noise to fit the data, because a wrong hypothesis would then never be ruled out.
    pub fn is_hypothesis(&self) -> bool {
        self.is_hypothesis
    }
}

impl fmt::Debug for Update<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Update").field("correction", &self.correction).finish_non_exhaustive()
    }
}

/// Collects the lasting problems that [`System::advise`](super::System::advise) names, such as a wrong setting.
///
/// The user gets one event when a problem is first named, and another only after an epoch in which it was not.
#[derive(Debug, Clone, Default)]
pub struct Advice {
    /// The subjects that the model named in the previous epoch.
    pub(crate) known: Vec<Arc<str>>,
    /// The subjects that the model has named in this epoch.
    named: Vec<Arc<str>>,
    /// The subject and the message of each new problem.
    new: Vec<(Arc<str>, String)>,
}

impl Advice {
    /// Names a problem. `subject` becomes the `id` of the event, and `message` is called only if the problem is new.
    pub fn give(&mut self, subject: &str, message: impl FnOnce() -> String) {
        let known = self.known.iter().find(|known| &***known == subject).cloned();
        self.named.push(known.unwrap_or_else(|| {
            let subject = Arc::<str>::from(subject);
            self.new.push((subject.clone(), message()));
            subject
        }));
    }

    /// Ends an epoch, and returns the subject and the message of each new problem.
    #[inline]
    pub(crate) fn finish_epoch(&mut self) -> impl Iterator<Item = (Arc<str>, String)> {
        std::mem::swap(&mut self.known, &mut self.named);
        self.named.clear();
        self.new.drain(..)
    }
}
