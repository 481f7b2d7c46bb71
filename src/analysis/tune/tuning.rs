//! What tuning has found.

use super::Whiteness;
use super::search::VAGUE;
use crate::estimator::Summary;

/// The outcome of [`Tuner::tune`](crate::Tuner::tune). Its `Display` is a report for people.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Tuning {
    /// The model file with the new values, and its comments as they were.
    pub text: String,
    /// The settings that were not held, and that have an effect on the log.
    pub settings: Vec<TunedSetting>,
    /// For each observation with enough values.
    pub residuals: Vec<Whiteness>,
    /// For each stream, what was tuned from and what was left out of it.
    pub summaries: Vec<Summary>,
    /// Whether the search came to rest.
    pub converged: bool,
}

/// One noise setting.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct TunedSetting {
    /// Its path in the file, such as `parameters.x.noise`.
    pub name: String,
    /// Its value in the file.
    pub before: f64,
    /// Its estimate.
    pub value: f64,
    /// The sd of that estimate, over the estimate.
    pub relative_sd: f64,
}

impl TunedSetting {
    /// Whether it is known to within half of itself.
    pub fn is_determined(&self) -> bool {
        self.relative_sd <= VAGUE
    }
}
