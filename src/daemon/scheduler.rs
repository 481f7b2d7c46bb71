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
use super::store::{CommitBatch, DatabaseWriter};
use crate::base::error::Error;
use crate::model::Row;
use crate::pipeline::helpers::{CORES, HELPERS};
use crate::record::Input;
use crate::record::{Event, EventKind};

const MAX_CYCLE_TIME: Duration = Duration::from_millis(50);
const TIME_SLICE: Duration = Duration::from_millis(10);
const MIN_INPUTS_PER_THREAD: usize = 100;
const MAX_THREADS: usize = 8;

/// An input, with its number.
pub(super) type NumberedInput = (u64, Input);

/// What happened to one input.
#[derive(Debug)]
pub(super) enum IngestResult {
    /// The input was a new row, and is part of the batch to be committed.
    Stored,
    /// The input was a duplicate row, and was skipped.
    Repeated,
    /// The input was a notice, a tick or an informational event.
    NotARow,
    /// With whether that is news.
    Refused(Box<Event>, bool),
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
    pub notifications: Vec<(u64, Arc<Notification>)>,
    pub results: Vec<(u64, IngestResult)>,
}

/// Returns the `bad-input` event that replaces a row which is refused for `cause`.
pub(super) fn refuse_row(row: &Row, cause: String) -> Input {
    Input::Event(Box::new(Event::about(row, EventKind::BadInput, cause + "; row skipped")))
}

impl ThreadOutput {
    /// Creates an empty output that shares the time and the id counters of `batch`.
    pub(super) fn for_batch(batch: &CommitBatch) -> Self {
        Self { batch: batch.part(), notifications: Vec::new(), results: Vec::new() }
    }

    /// Processes an event, notice or tick. `monitor` is the stream that the input belongs to, if any.
    pub(super) fn process_non_row(
        &mut self,
        (number, input): NumberedInput,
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
                    result = IngestResult::Refused(event.clone(), is_new);
                }
                self.notifications.extend(
                    is_new.then(|| (number, Notification::new(name, NotificationPayload::Event(*event)))),
                );
            }
            Input::Notice(notice) => self
                .notifications
                .push((number, Notification::new(None, NotificationPayload::Notice(notice)))),
            Input::Row(_) | Input::Tick => {}
        }
        self.results.push((number, result));
    }

    /// Processes one input of a stream.
    fn process(
        &mut self,
        (number, input): NumberedInput,
        monitor: &mut StreamMonitor,
        store: Option<&Mutex<&mut DatabaseWriter>>,
    ) -> Result<(), Error> {
        match input {
            Input::Row(row) => match monitor.rebind(&row) {
                Ok(rebound) => {
                    let is_new = monitor.push(rebound.unwrap_or(row), store, &mut self.batch)?;
                    self.results
                        .push((number, if is_new { IngestResult::Stored } else { IngestResult::Repeated }));
                    self.notifications.extend(
                        self.batch.notifications.drain(..).map(|notification| (number, notification)),
                    );
                }
                Err(cause) => self.process_non_row((number, refuse_row(&row, cause)), Some(monitor)),
            },
            other => self.process_non_row((number, other), Some(monitor)),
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
    let (deadline, slice) =
        (Instant::now() + MAX_CYCLE_TIME, if busy.len() > 1 { TIME_SLICE } else { MAX_CYCLE_TIME });
    busy.sort_by_key(|monitor| monitor.priority);
    busy.iter_mut().for_each(|monitor| monitor.priority = SchedulingPriority::Overdue);
    let inputs: usize = busy.iter().map(|monitor| monitor.queue.len()).sum();
    let threads = (inputs / MIN_INPUTS_PER_THREAD).min(busy.len()).min(MAX_THREADS.min(*CORES));
    let is_wal_large = store.as_ref().is_some_and(|store| store.is_wal_large());
    let (busy, store) = (Mutex::new(busy.into_iter()), store.map(Mutex::new));
    let next = || busy.lock().unwrap_or_else(PoisonError::into_inner).next();
    let work = || {
        let (mut output, mut last, mut now) =
            (ThreadOutput::for_batch(batch), None::<&mut StreamMonitor>, Instant::now());
        while (now < deadline || last.is_none())
            && let Some(monitor) = next()
        {
            last.into_iter()
                .for_each(|last| monitor.stream.estimator.swap_scratch(&mut last.stream.estimator));
            let end = now + slice;
            while now < end
                && let Some(task) = monitor.queue.pop_front()
            {
                output.process(task, monitor, store.as_ref())?;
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
    let Some(helpers) = HELPERS.as_ref().filter(|_| threads > 1) else {
        return work().map(|output| vec![output]);
    };
    let mut outputs = Vec::from_iter((1..threads).map(|_| None));
    let own = helpers.in_place_scope(|scope| {
        outputs.iter_mut().for_each(|output| scope.spawn(|_| *output = Some(work())));
        // A WAL checkpoint mostly waits for the disk, so it overlaps well with estimation.
        if let Some(store) = store.as_ref().filter(|_| is_wal_large) {
            scope.spawn(|_| store.lock().unwrap_or_else(PoisonError::into_inner).checkpoint_wal());
        }
        work()
    });
    [own].into_iter().chain(outputs.into_iter().flatten()).collect()
}
