//! Limits the number of connections to one port, and evicts idle ones so that they cannot keep others out.
//!
//! Each connection holds a [`ConnectionPermit`], and extends its protection whenever it does something useful.
//! Eviction happens only while all permits are taken and a new connection is waiting.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, PoisonError, Weak};
use std::time::Duration;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, timeout};
use tokio_util::sync::CancellationToken;

/// How long a new connection is protected, which is its time to do something useful.
const INITIAL_PROTECTION: Duration = Duration::from_secs(1);
/// How often a waiting connection looks for an idle one to evict.
const EVICTION_RETRY_INTERVAL: Duration = Duration::from_millis(100);

/// Hands out a limited number of [`ConnectionPermit`]s.
#[derive(Debug)]
pub(crate) struct ConnectionLimiter {
    slots: Arc<Semaphore>,
    permits: Mutex<Vec<Weak<ConnectionPermit>>>,
    created: Instant,
}

/// The right of one connection to stay open. Dropping it frees its slot.
#[derive(Debug)]
pub(crate) struct ConnectionPermit {
    limiter_created: Instant,
    /// The time until which the connection cannot be evicted, in milliseconds since `limiter_created`.
    protected_until_ms: AtomicU64,
    evicted: CancellationToken,
    _slot: OwnedSemaphorePermit,
}

impl ConnectionLimiter {
    pub(crate) fn new(max_connections: usize) -> Self {
        Self {
            slots: Arc::new(Semaphore::new(max_connections)),
            permits: Mutex::default(),
            created: Instant::now(),
        }
    }

    /// Waits for a permit. If all are taken, it evicts the connection whose protection expired longest ago.
    pub(crate) async fn acquire(&self) -> Arc<ConnectionPermit> {
        let slot = loop {
            if self.slots.available_permits() == 0 {
                self.evict_longest_idle();
            }
            if let Ok(Ok(slot)) = timeout(EVICTION_RETRY_INTERVAL, self.slots.clone().acquire_owned()).await {
                break slot;
            }
        };
        let permit = Arc::new(ConnectionPermit {
            limiter_created: self.created,
            protected_until_ms: AtomicU64::new(0),
            evicted: CancellationToken::new(),
            _slot: slot,
        });
        permit.protect_for(INITIAL_PROTECTION);
        let mut permits = self.permits.lock().unwrap_or_else(PoisonError::into_inner);
        permits.retain(|permit| permit.strong_count() > 0);
        permits.push(Arc::downgrade(&permit));
        permit
    }

    fn evict_longest_idle(&self) {
        let permits = self.permits.lock().unwrap_or_else(PoisonError::into_inner);
        let now_ms = self.created.elapsed().as_millis() as u64;
        let longest_idle = permits
            .iter()
            .filter_map(Weak::upgrade)
            .filter(|permit| permit.protected_until_ms.load(Relaxed) < now_ms)
            .min_by_key(|permit| permit.protected_until_ms.load(Relaxed));
        if let Some(permit) = longest_idle {
            permit.evicted.cancel();
        }
    }
}

impl ConnectionPermit {
    /// Protects the connection from eviction for `duration` from now. This replaces any earlier protection.
    pub(crate) fn protect_for(&self, duration: Duration) {
        let until_ms = self.limiter_created.elapsed().saturating_add(duration).as_millis();
        self.protected_until_ms.store(until_ms.try_into().unwrap_or(u64::MAX), Relaxed);
    }

    /// Runs `work`, and returns `None` if the connection is evicted before it is done.
    pub(crate) async fn run_until_evicted<T>(&self, work: impl Future<Output = T>) -> Option<T> {
        self.evicted.run_until_cancelled(work).await
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_new_connection_evicts_the_idle_one() {
        let limiter = ConnectionLimiter::new(2);
        let busy = limiter.acquire().await;
        let idle = limiter.acquire().await;
        busy.protect_for(Duration::MAX);
        idle.protect_for(Duration::ZERO);
        let idle_task =
            tokio::spawn(async move { idle.run_until_evicted(std::future::pending::<()>()).await });
        let _new = limiter.acquire().await;
        assert_eq!(idle_task.await.unwrap(), None);
        assert_eq!(busy.run_until_evicted(async {}).await, Some(()));
    }
}
