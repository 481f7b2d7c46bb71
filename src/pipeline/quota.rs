//! Backpressure for each sender: a bound on its inputs that are queued or still being processed.
//!
//! Each batch travels with a permit from its sender's quota. A consumer that keeps the permit until it has
//! processed the batch slows down that sender and no other.

use std::sync::Arc;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// The number of inputs that one sender may have in flight.
const MAX_INPUTS_IN_FLIGHT: usize = 4096;

/// A semaphore that counts one sender's inputs in flight. Clones share the count.
#[derive(Debug, Clone)]
pub(crate) struct InputQuota(Arc<Semaphore>);

impl InputQuota {
    pub(crate) fn new() -> Self {
        Self(Arc::new(Semaphore::new(MAX_INPUTS_IN_FLIGHT)))
    }

    /// Waits until a batch of `inputs` fits the quota. A batch larger than the quota takes all of it.
    pub(crate) async fn acquire(&self, inputs: usize) -> Option<OwnedSemaphorePermit> {
        self.0.clone().acquire_many_owned(inputs.clamp(1, MAX_INPUTS_IN_FLIGHT) as u32).await.ok()
    }

    /// Returns whether the next batch would have to wait.
    #[cfg(feature = "daemon")]
    pub(crate) fn is_exhausted(&self) -> bool {
        self.0.available_permits() == 0
    }
}
