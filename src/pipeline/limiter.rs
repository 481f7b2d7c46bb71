//! Bounds the connections of a port, so that idle ones cannot keep others out.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, PoisonError, Weak};
use std::time::Duration;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, timeout};
use tokio_util::sync::CancellationToken;

/// The time that a newcomer has to show that it is of use.
const WELCOME: Duration = Duration::from_secs(1);
const LOOK_AGAIN: Duration = Duration::from_millis(100);

#[derive(Debug)]
pub(crate) struct ConnectionLimiter {
    room: Arc<Semaphore>,
    guests: Mutex<Vec<Weak<ConnectionPermit>>>,
    opened: Instant,
}

/// One connection's place, which is free again when this is dropped.
#[derive(Debug)]
pub(crate) struct ConnectionPermit {
    opened: Instant,
    /// Until when it keeps its place even in a crowd, in milliseconds since the gate opened.
    safe_until: AtomicU64,
    evicted: CancellationToken,
    _place: OwnedSemaphorePermit,
}

impl ConnectionLimiter {
    pub(crate) fn new(places: usize) -> Self {
        Self { room: Arc::new(Semaphore::new(places)), guests: Mutex::default(), opened: Instant::now() }
    }

    /// Waits for a place. If all are taken, the guest that has been of no use for longest must go.
    pub(crate) async fn acquire(&self) -> Arc<ConnectionPermit> {
        let place = loop {
            if self.room.available_permits() == 0 {
                self.evict();
            }
            if let Ok(Ok(place)) = timeout(LOOK_AGAIN, self.room.clone().acquire_owned()).await {
                break place;
            }
        };
        let (safe_until, evicted) = Default::default();
        let guest = Arc::new(ConnectionPermit { opened: self.opened, safe_until, evicted, _place: place });
        guest.protect_for(WELCOME);
        let mut guests = self.guests.lock().unwrap_or_else(PoisonError::into_inner);
        guests.retain(|guest| guest.strong_count() > 0);
        guests.push(Arc::downgrade(&guest));
        guest
    }

    fn evict(&self) {
        let guests = self.guests.lock().unwrap_or_else(PoisonError::into_inner);
        let now = self.opened.elapsed().as_millis() as u64;
        let idle =
            guests.iter().filter_map(Weak::upgrade).filter(|guest| guest.safe_until.load(Relaxed) < now);
        idle.min_by_key(|guest| guest.safe_until.load(Relaxed)).inspect(|guest| guest.evicted.cancel());
    }
}

impl ConnectionPermit {
    pub(crate) fn protect_for(&self, time: Duration) {
        let until = self.opened.elapsed().saturating_add(time).as_millis();
        self.safe_until.store(until.try_into().unwrap_or(u64::MAX), Relaxed);
    }

    /// `None` if it was evicted before `work` was done.
    pub(crate) async fn run_until_evicted<T>(&self, work: impl Future<Output = T>) -> Option<T> {
        self.evicted.run_until_cancelled(work).await
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_newcomer_takes_the_place_of_the_idle_guest() {
        let gate = ConnectionLimiter::new(2);
        let (busy, idle) = (gate.acquire().await, gate.acquire().await);
        busy.protect_for(Duration::MAX);
        idle.protect_for(Duration::ZERO);
        let stay = tokio::spawn(async move { idle.run_until_evicted(std::future::pending::<()>()).await });
        let _newcomer = gate.acquire().await;
        assert_eq!((stay.await.unwrap(), busy.run_until_evicted(async {}).await), (None, Some(())));
    }
}
