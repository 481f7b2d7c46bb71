//! Graceful shutdown of a source: reads what has already been received, without following a sender for ever.

use std::io;
use std::time::Duration;

use tokio::time::{Instant, timeout};

/// The total time that a source may spend waiting for data after a stop.
const MAX_DRAIN_WAIT: Duration = Duration::from_millis(100);
/// The amount that a source may read after a stop. It is meant to exceed a socket's receive buffer.
const MAX_DRAIN_BYTES: usize = 32 << 20;

/// The time and the bytes that a stopped source may still use.
#[derive(Debug)]
pub(super) struct DrainBudget {
    remaining_wait: Duration,
    remaining_bytes: usize,
}

impl DrainBudget {
    pub(super) fn new() -> Self {
        Self { remaining_wait: MAX_DRAIN_WAIT, remaining_bytes: MAX_DRAIN_BYTES }
    }

    /// Awaits `read`, and charges the wait and the `cost_bytes` of its result to the budget. It returns `None`
    /// if the read fails or exceeds the budget.
    pub(super) async fn read<T>(
        &mut self,
        read: impl Future<Output = io::Result<T>>,
        cost_bytes: fn(&T) -> usize,
    ) -> Option<T> {
        let start = Instant::now();
        let received = timeout(self.remaining_wait, read).await.ok()?.ok()?;
        self.remaining_wait = self.remaining_wait.saturating_sub(start.elapsed());
        self.remaining_bytes = self.remaining_bytes.checked_sub(cost_bytes(&received))?;
        Some(received)
    }
}
