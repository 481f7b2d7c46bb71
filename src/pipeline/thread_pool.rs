//! The process-wide thread pool on which the parallel engine and the daemon estimate several streams at once,
//! and on which `tune` tries several settings at once.

use std::num::NonZero;
use std::sync::LazyLock;
use std::thread::available_parallelism;

use rayon_core::{ThreadPool, ThreadPoolBuilder};

/// The number of cores that the process may use.
pub(crate) static CORE_COUNT: LazyLock<usize> =
    LazyLock::new(|| available_parallelism().map_or(1, NonZero::get));

/// The pool, or `None` if its threads cannot be started; callers then work alone.
///
/// A caller works alongside the pool, so that one thread is to spare. The daemon uses it for writing to disk.
pub(crate) static ESTIMATION_POOL: LazyLock<Option<ThreadPool>> = LazyLock::new(|| {
    ThreadPoolBuilder::new().num_threads(*CORE_COUNT).thread_name(|_| "estimate".into()).build().ok()
});

/// Calls `work` once for each core, on the calling thread and in the pool, and returns when all calls have returned.
#[cfg(feature = "cli")]
pub(crate) fn run_on_all_cores(work: &(dyn Fn() + Sync)) {
    let Some(pool) = ESTIMATION_POOL.as_ref() else { return work() };
    pool.in_place_scope(|scope| {
        for _ in 1..*CORE_COUNT {
            scope.spawn(|_| work());
        }
        work();
    });
}
