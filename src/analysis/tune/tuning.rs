//! The public result of noise tuning.
//!
//! A *slip* is a lasting jump in a parameter, or a lasting bias in an observation.

use super::Whiteness;
use super::search::MAX_DETERMINED_RELATIVE_SD;
use crate::record::Summary;

/// The result of [`Tuner::tune`](crate::Tuner::tune). `Display` prints a report for people.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Tuning {
    /// The model file with the new values and its original comments. It is empty for a model written in
    /// Rust.
    pub text: String,
    /// The settings that were estimated: all that were not held and that have an effect on the log.
    pub settings: Vec<TunedSetting>,
    /// The whiteness test of each observed column that has enough values.
    pub residuals: Vec<Whiteness>,
    /// For each stream, the counts of the epochs and values used, and of the outliers and slips left out.
    pub summaries: Vec<Summary>,
    /// Whether the search for the maximum of the likelihood converged.
    pub converged: bool,
}

/// The estimate of one noise setting.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct TunedSetting {
    /// The setting's dotted key in the model file, such as `parameters.x.noise`, or the name of its
    /// [`TunableNoise`](crate::TunableNoise).
    pub name: String,
    /// The value before tuning.
    pub before: f64,
    /// The estimated value, rounded to three significant digits.
    pub value: f64,
    /// The standard deviation of the estimate, divided by the estimate.
    pub relative_sd: f64,
}

impl TunedSetting {
    /// Whether the standard deviation of the estimate is at most half of the estimate.
    pub fn is_determined(&self) -> bool {
        self.relative_sd <= MAX_DETERMINED_RELATIVE_SD
    }
}
