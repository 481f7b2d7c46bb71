//! Exponential back-off for retries, used for alarm delivery and for restoring a partition.

use std::time::Duration;

/// The bounds of a retry delay that doubles with each consecutive failure.
#[derive(Debug, Clone, Copy)]
pub(super) struct Backoff {
    /// The delay after the first failure.
    pub min: Duration,
    /// The delay at which doubling stops.
    pub max: Duration,
}

impl Backoff {
    /// Returns the delay to use when the attempt after a delay of `previous` has failed too.
    pub(super) fn after(self, previous: Duration) -> Duration {
        (2 * previous).min(self.max)
    }
}
