//! Spreads independent runs of the filter over threads that the caller of the tuner lends.
//!
//! This layer starts no threads. Results are returned in the order of their jobs, so nothing that is computed from
//! them depends on the number of threads.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering};

/// The threads on which a tuner works.
#[derive(Clone, Copy)]
pub(crate) struct Threads {
    /// The number of threads, at least 1.
    pub count: usize,
    /// Calls its argument once on each thread, and returns when all calls have returned.
    pub run_on_each: fn(&(dyn Fn() + Sync)),
}

impl Threads {
    /// Only the calling thread.
    pub(super) const CALLER: Self = Self { count: 1, run_on_each: |work| work() };

    /// Does what [`map`](Self::map) does, for a caller that may stop early. Threads that would be idle work ahead.
    pub(super) fn map_lazily<I: Sync, T: Send + Sync>(
        self,
        items: &[I],
        job: impl Fn(&I) -> T + Sync,
    ) -> impl Iterator<Item = T> {
        items.chunks(self.count.max(1)).flat_map(move |chunk| self.map(chunk, &job))
    }

    /// Returns the result of `job` for each of the `items`, in their order.
    pub(super) fn map<I: Sync, T: Send + Sync>(self, items: &[I], job: impl Fn(&I) -> T + Sync) -> Vec<T> {
        let results = Vec::from_iter(items.iter().map(|_| OnceLock::new()));
        let next = AtomicUsize::new(0);
        (self.run_on_each)(&|| loop {
            let index = next.fetch_add(1, Ordering::Relaxed);
            let Some(item) = items.get(index) else { break };
            results[index].get_or_init(|| job(item));
        });
        results.into_iter().filter_map(OnceLock::into_inner).collect()
    }
}
