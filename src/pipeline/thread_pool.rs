//! The threads that estimate beside the one that asks them.

use std::num::NonZero;
use std::sync::LazyLock;
use std::thread::available_parallelism;

use rayon_core::{ThreadPool, ThreadPoolBuilder};

pub(crate) static CORE_COUNT: LazyLock<usize> =
    LazyLock::new(|| available_parallelism().map_or(1, NonZero::get));

/// One for each other core, and one for a daemon's disk. If they cannot be started, their caller works alone.
pub(crate) static ESTIMATION_POOL: LazyLock<Option<ThreadPool>> = LazyLock::new(|| {
    ThreadPoolBuilder::new().num_threads(*CORE_COUNT).thread_name(|_| "estimate".into()).build().ok()
});
