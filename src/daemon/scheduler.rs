//! Schedules the estimation of queued inputs within one cycle (the work between two commits).
//!
//! Streams are processed one at a time, each with all of its queued inputs, because loading a stream's state
//! into the CPU cache costs as much as an epoch. Time slices keep a slow stream from starving the others.
//! With enough work, several threads take streams from a shared list; each stream stays on one thread, so its
//! results do not depend on the number of threads.

use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use super::monitor::StreamMonitor;
use super::notification::{Notification, NotificationPayload};
use super::numbered::Numbered;
use super::store::{CommitBatch, DatabaseWriter};
use crate::base::error::Error;
use crate::model::Row;
use crate::pipeline::thread_pool::{CORE_COUNT, ESTIMATION_POOL};
use crate::record::Input;
use crate::record::{Event, EventKind};

/// The limits of one cycle. All must be positive. They are engineering judgements that affect latency and
/// throughput, but never the results.
struct SchedulerOptions {
    /// The time after which no further stream is started. The remaining streams go first in the next cycle.
    max_cycle_time: Duration,
    /// The time that one stream gets while others are waiting. The current input is always finished, so a
    /// slow stream can overrun this by one epoch.
    time_slice: Duration,
    /// The number of queued inputs that justifies one more thread.
    min_inputs_per_thread: usize,
    /// The maximum number of threads. With more, the commit would be the bottleneck.
    max_threads: usize,
}

impl SchedulerOptions {
    const DEFAULT: Self = Self {
        max_cycle_time: Duration::from_millis(50),
        time_slice: Duration::from_millis(10),
        min_inputs_per_thread: 100,
        max_threads: 8,
    };
}

/// What happened to one input.
#[derive(Debug)]
pub(super) enum IngestResult {
    /// The input was a new row, and is part of the batch to be committed.
    Stored,
    /// The input was a duplicate row, and was skipped.
    Repeated,
    /// The input was a notice, a tick or an informational event.
    NotARow,
    /// The input was a line that could not be parsed, or a row that could not be used.
    Refused {
        /// The `bad-input` event that says why.
        event: Box<Event>,
        /// False if the same line has been reported before, and is being resent.
        is_new: bool,
    },
}

/// The order in which streams are served in a cycle. Earlier variants go first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum SchedulingPriority {
    /// The previous cycle ended before it reached the stream.
    Overdue,
    Normal,
    /// The stream used up its time slice when it was last served.
    Slow,
}

/// What one thread produces in a cycle.
#[derive(Debug)]
pub(super) struct ThreadOutput {
    /// Collects the thread's history entries.
    pub batch: CommitBatch,
    /// The notifications, each with the number of the input that caused it, so that the threads' outputs can
    /// be merged in input order.
    pub notifications: Vec<Numbered<Arc<Notification>>>,
    pub results: Vec<Numbered<IngestResult>>,
}

/// Returns the `bad-input` event that replaces a row which is refused for `cause`.
pub(super) fn refuse_row(row: &Row, cause: String) -> Input {
    Input::Event(Box::new(Event::for_row(row, EventKind::BadInput, cause + "; row skipped")))
}

impl ThreadOutput {
    /// Creates an empty output that shares the time and the id counters of `batch`.
    pub(super) fn for_batch(batch: &CommitBatch) -> Self {
        Self { batch: batch.part(), notifications: Vec::new(), results: Vec::new() }
    }

    /// Processes an event, notice or tick. `monitor` is the stream that the input belongs to, if any.
    pub(super) fn process_non_row(
        &mut self,
        Numbered { number, value: input }: Numbered<Input>,
        monitor: Option<&mut StreamMonitor>,
    ) {
        let mut result = IngestResult::NotARow;
        match input {
            Input::Event(event) => {
                let name = monitor
                    .as_ref()
                    .map(|monitor| monitor.header.name.clone())
                    .or_else(|| event.stream.clone());
                let is_new = monitor.is_none_or(|monitor| monitor.push_event(&event, &mut self.batch));
                if event.kind == EventKind::BadInput {
                    result = IngestResult::Refused { event: event.clone(), is_new };
                }
                if is_new {
                    self.notifications.push(Numbered::new(
                        number,
                        Notification::new(name, NotificationPayload::Event(*event)),
                    ));
                }
            }
            Input::Notice(notice) => {
                let notification = Notification::new(None, NotificationPayload::Notice(notice));
                self.notifications.push(Numbered::new(number, notification));
            }
            Input::Row(_) | Input::Tick => {}
        }
        self.results.push(Numbered::new(number, result));
    }

    /// Processes one input of a stream.
    fn process(
        &mut self,
        Numbered { number, value: input }: Numbered<Input>,
        monitor: &mut StreamMonitor,
        store: Option<&Mutex<&mut DatabaseWriter>>,
    ) -> Result<(), Error> {
        match input {
            Input::Row(row) => match monitor.rebind(&row) {
                Ok(rebound) => {
                    let is_new = monitor.push(rebound.unwrap_or(row), store, &mut self.batch)?;
                    let result = if is_new { IngestResult::Stored } else { IngestResult::Repeated };
                    self.results.push(Numbered::new(number, result));
                    for notification in self.batch.notifications.drain(..) {
                        self.notifications.push(Numbered::new(number, notification));
                    }
                }
                Err(cause) => {
                    self.process_non_row(Numbered::new(number, refuse_row(&row, cause)), Some(monitor))
                }
            },
            other => self.process_non_row(Numbered::new(number, other), Some(monitor)),
        }
        Ok(())
    }
}

/// Processes the queues of the `busy` streams until they are empty or the time is up, and returns the output
/// of each thread. `store`, if given, is searched for duplicate rows.
pub(super) fn estimate(
    mut busy: Vec<&mut StreamMonitor>,
    batch: &CommitBatch,
    store: Option<&mut DatabaseWriter>,
) -> Result<Vec<ThreadOutput>, Error> {
    let options = SchedulerOptions::DEFAULT;
    let deadline = Instant::now() + options.max_cycle_time;
    let slice = if busy.len() > 1 { options.time_slice } else { options.max_cycle_time };
    busy.sort_by_key(|monitor| monitor.priority);
    // Streams that are served get a new priority below; the others keep this one.
    for monitor in &mut busy {
        monitor.priority = SchedulingPriority::Overdue;
    }
    let inputs: usize = busy.iter().map(|monitor| monitor.queue.len()).sum();
    let threads =
        (inputs / options.min_inputs_per_thread).min(busy.len()).min(options.max_threads.min(*CORE_COUNT));
    let is_wal_large = store.as_ref().is_some_and(|store| store.is_wal_large());
    let busy = Mutex::new(busy.into_iter());
    let store = store.map(Mutex::new);
    let next = || busy.lock().unwrap_or_else(PoisonError::into_inner).next();
    let work = || {
        let mut output = ThreadOutput::for_batch(batch);
        let mut last = None::<&mut StreamMonitor>;
        let mut now = Instant::now();
        // Each thread serves at least one stream, so that a cycle always makes progress.
        while (now < deadline || last.is_none())
            && let Some(monitor) = next()
        {
            if let Some(last) = last {
                // Reuse the previous estimator's buffers, which are still in the CPU cache.
                monitor.stream.estimator.swap_workspace(&mut last.stream.estimator);
            }
            let end = now + slice;
            while now < end
                && let Some(input) = monitor.queue.pop_front()
            {
                output.process(input, monitor, store.as_ref())?;
                now = Instant::now();
            }
            monitor.priority = if now < end { SchedulingPriority::Normal } else { SchedulingPriority::Slow };
            // Release the queue's memory, or every stream that ever had a burst would keep it.
            if monitor.queue.is_empty() {
                monitor.queue.shrink_to(8);
            }
            monitor.end_entry(&mut output.batch);
            last = Some(monitor);
        }
        Ok(output)
    };
    let Some(helpers) = ESTIMATION_POOL.as_ref().filter(|_| threads > 1) else {
        return work().map(|output| vec![output]);
    };
    let mut outputs = Vec::from_iter((1..threads).map(|_| None));
    let own = helpers.in_place_scope(|scope| {
        for output in &mut outputs {
            scope.spawn(|_| *output = Some(work()));
        }
        // A WAL checkpoint mostly waits for the disk, so it overlaps well with estimation.
        if let Some(store) = store.as_ref().filter(|_| is_wal_large) {
            scope.spawn(|_| store.lock().unwrap_or_else(PoisonError::into_inner).checkpoint_wal());
        }
        work()
    });
    [own].into_iter().chain(outputs.into_iter().flatten()).collect()
}
