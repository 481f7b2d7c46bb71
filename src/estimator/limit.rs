//! The bounds that a user sets on an estimate. [`monitors::limits`](super::monitors::limits) watches them.

use std::sync::Arc;

/// Bounds on one reported quantity. See [`Setup::with_limit`](crate::Setup::with_limit).
#[derive(Debug, Clone)]
#[must_use]
pub struct Limit {
    pub(crate) name: Arc<str>,
    pub(crate) min: Option<f64>,
    pub(crate) max: Option<f64>,
    pub(crate) displacement: Option<f64>,
    pub(crate) baseline: Option<u32>,
    /// If the limit is about a learnt bias, this is the id of the sensor's observations. The setup fills it in.
    pub(crate) bias: Option<Arc<str>>,
}

impl Limit {
    /// Creates a limit on the estimate called `name`, still without any bound.
    ///
    /// The name may also be the title of a learnt sensor bias, such as `bias_laser` or `bias_bearing[B]`. Such a
    /// limit is watched from the time the bias is learnt, and its displacement counts from zero.
    pub fn on(name: &str) -> Self {
        Self { name: name.into(), min: None, max: None, displacement: None, baseline: None, bias: None }
    }

    /// Sets the lowest value that the estimate may have.
    pub fn min(self, min: f64) -> Self {
        Self { min: Some(min), ..self }
    }

    /// Sets the highest value that the estimate may have.
    pub fn max(self, max: f64) -> Self {
        Self { max: Some(max), ..self }
    }

    /// Sets how far the estimate may move from its baseline, in either direction.
    pub fn displacement(self, displacement: f64) -> Self {
        Self { displacement: Some(displacement), ..self }
    }

    /// Takes the estimate as the baseline once it has been determined for this many epochs.
    ///
    /// The default is 10 epochs. It is extended up to 100 while the standard deviation is above a tenth of the
    /// allowed displacement and no slip has been found.
    pub fn baseline(self, epochs: u32) -> Self {
        Self { baseline: Some(epochs), ..self }
    }

    /// Checks the bounds, and returns the first reason for which they cannot be used.
    pub(crate) fn validate(&self) -> Result<(), &'static str> {
        let bounds = [self.min, self.max, self.displacement];
        if bounds.iter().all(Option::is_none) {
            Err("it needs `min`, `max` or `displacement`")
        } else if !bounds.iter().flatten().all(|bound| bound.is_finite()) {
            Err("a bound must be a finite number")
        } else if self.min.zip(self.max).is_some_and(|(min, max)| min >= max) {
            Err("`min` must lie below `max`")
        } else if self.displacement.is_some_and(|displacement| displacement <= 0.0) {
            Err("`displacement` must be positive")
        } else if self.bias.is_some() && self.baseline.is_some() {
            Err("the displacement of a bias counts from zero, so remove `baseline`")
        } else if self.baseline == Some(0) {
            Err("`baseline` must be 1 or more")
        } else {
            Ok(())
        }
    }
}
