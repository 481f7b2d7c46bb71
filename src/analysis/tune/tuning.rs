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
    /// How much better the estimator predicts the log with the estimated settings than with the start values: the
    /// mean gain in the logarithm of the predicted density of a value. A gain of 0.69 corresponds to predictions that
    /// are twice as sharp. If it is negative, the estimates were discarded, and `text`, `residuals` and `summaries`
    /// are those of the start values.
    pub prediction_gain: f64,
    /// For a model with an IMU, the horizontal RMS error in metres after the log's fixes have been withheld for 15 s: with
    /// the start values, and with the result. The second is at most 3 % larger than the first.
    pub outage_errors: Option<[f64; 2]>,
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
    /// The value after tuning. If it was changed, it is rounded to three significant digits.
    pub value: f64,
    /// The standard deviation of the estimate, divided by the estimate. It is infinite if there is no estimate.
    pub relative_sd: f64,
    /// How `value` was chosen.
    pub outcome: SettingOutcome,
}

/// How tuning chose the value of a setting.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum SettingOutcome {
    /// The log determines the setting, which has its most likely value.
    Estimated,
    /// The log does not determine the setting and allows its start value, which is kept.
    Undetermined,
    /// The log rules out the start value, but gives only a bound. The setting is moved to that bound and no further.
    /// For a noise that the log cannot tell from zero, this is its floor.
    Bounded,
    /// The likelihood rises without end as the setting goes to zero, as for a column without noise. The start value
    /// is kept.
    Collapsed,
    /// The start value is kept, because the estimated settings together predict the log worse.
    Discarded,
    /// The start value is kept, because the model says that no log can determine the setting. That is so for the size of
    /// a receiver's errors if they are correlated in time.
    Unobservable,
    /// The start value is kept, because the estimate would increase the error in outages of the fixes.
    KeptForOutages,
}

impl SettingOutcome {
    /// Whether the setting takes its value from the search, and not from the start.
    pub(super) fn takes_estimate(self) -> bool {
        matches!(self, Self::Estimated | Self::Bounded)
    }
}

impl TunedSetting {
    /// Whether the standard deviation of the estimate is at most half of the estimate.
    pub fn is_determined(&self) -> bool {
        self.relative_sd <= MAX_DETERMINED_RELATIVE_SD
    }
}
