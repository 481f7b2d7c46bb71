//! Bounds that an estimate should stay within.

use std::sync::Arc;

use crate::persist::codec::stored;

/// Bounds on one reported quantity. See [`Setup::with_limit`](crate::Setup::with_limit).
#[derive(Debug, Clone)]
#[must_use]
pub struct Limit {
    pub(crate) name: Arc<str>,
    pub(crate) min: Option<f64>,
    pub(crate) max: Option<f64>,
    pub(crate) displacement: Option<f64>,
    pub(crate) baseline: Option<u32>,
}
stored!(Limit { name, min, max, displacement, baseline });

impl Limit {
    /// No bounds yet on the estimate called `name`.
    pub fn on(name: &str) -> Self {
        Self { name: name.into(), min: None, max: None, displacement: None, baseline: None }
    }

    /// Its lowest value.
    pub fn min(self, min: f64) -> Self {
        Self { min: Some(min), ..self }
    }

    /// Its highest value.
    pub fn max(self, max: f64) -> Self {
        Self { max: Some(max), ..self }
    }

    /// How far it may move, either way, from its baseline.
    pub fn displacement(self, displacement: f64) -> Self {
        Self { displacement: Some(displacement), ..self }
    }

    /// The baseline is the estimate after it has been determined for so many epochs. By default
    /// that is 10, or up to 100 while its sd is above a tenth of the displacement and nothing has slipped.
    pub fn baseline(self, epochs: u32) -> Self {
        Self { baseline: Some(epochs), ..self }
    }

    pub(super) fn fault(&self) -> Option<&'static str> {
        let bounds = [self.min, self.max, self.displacement];
        if bounds.iter().all(Option::is_none) {
            Some("it needs `min`, `max` or `displacement`")
        } else if !bounds.iter().flatten().all(|bound| bound.is_finite()) {
            Some("a bound must be a finite number")
        } else if self.min.zip(self.max).is_some_and(|(min, max)| min >= max) {
            Some("`min` must lie below `max`")
        } else if self.displacement.is_some_and(|displacement| displacement <= 0.0) {
            Some("`displacement` must be positive")
        } else {
            (self.baseline == Some(0)).then_some("`baseline` must be 1 or more")
        }
    }
}
