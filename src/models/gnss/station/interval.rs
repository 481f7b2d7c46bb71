//! Estimates the typical sample interval of a station's log.
//!
//! The correlation times and the random walk of the station model are set in samples, and this estimate
//! converts them to seconds. It is a running geometric mean of the time steps.

use serde::{Deserialize, Serialize};

/// The thresholds of the interval estimate, which are judgements.
struct TypicalIntervalOptions {
    /// The averaging length, in time steps. It is at least 1.
    memory_steps: f64,
    /// A shorter step counts as this multiple (between 0 and 1) of the current estimate.
    min_ratio: f64,
    /// A longer step counts as this multiple (above 1) of the current estimate, so that a gap has little effect.
    max_ratio: f64,
}

impl TypicalIntervalOptions {
    const DEFAULT: Self = Self { memory_steps: 20.0, min_ratio: 0.1, max_ratio: 2.0 };
}

/// The running estimate of the time between a station's epochs.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub(crate) struct TypicalInterval {
    /// The estimate, which is zero before the first step.
    pub seconds: f64,
    /// The number of time steps so far.
    pub steps: u64,
}

impl TypicalInterval {
    /// Takes in a step of `dt` seconds, and returns the typical interval in seconds, which is always positive.
    pub(super) fn observe(&mut self, dt: f64) -> f64 {
        let options = &TypicalIntervalOptions::DEFAULT;
        if dt > 0.0 {
            self.steps = self.steps.saturating_add(1);
            if self.steps == 1 {
                self.seconds = dt;
            } else {
                let weight = (self.steps as f64).min(options.memory_steps).recip();
                self.seconds *= (dt / self.seconds).clamp(options.min_ratio, options.max_ratio).powf(weight);
            }
        }
        self.seconds.max(f64::MIN_POSITIVE)
    }
}
