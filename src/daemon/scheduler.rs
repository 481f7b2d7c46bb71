//! Estimates the inputs that have been waiting: a stream at a time, as fetching a stream's state into the
//! cache costs as much as an epoch, and on several threads where that pays.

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

/// What is left then waits for the next turn, so that a slow stream holds the others up by one epoch at most.
const MAX_CYCLE_TIME: Duration = Duration::from_millis(50);
const TIME_SLICE: Duration = Duration::from_millis(10);
/// A thread is called on for each so many inputs.
const MIN_INPUTS_PER_THREAD: usize = 100;
/// With more, storing would be all that is waited for.
const MAX_THREADS: usize = 8;

/// An input, with its number.
pub(super) type NumberedInput = (u64, Input);

#[derive(Debug)]
pub(super) enum IngestResult {
    Stored,
    Repeated,
    /// It was no row.
    NotARow,
    /// With whether that is news.
    Refused(Box<Event>, bool),
}

/// Who goes first in a turn.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum SchedulingPriority {
    /// The last turn ended before it was reached.
    Overdue,
    Normal,
    /// It used up its slice.
    Slow,
}

/// What one thread has made. Its news and fates have the numbers of their inputs.
#[derive(Debug)]
pub(super) struct ThreadOutput {
    pub batch: CommitBatch,
    pub notifications: Vec<(u64, Arc<Notification>)>,
    pub results: Vec<(u64, IngestResult)>,
}

pub(super) fn refuse_row(row: &Row, cause: String) -> Input {
    Input::Event(Box::new(Event::about(row, EventKind::BadInput, cause + "; row skipped")))
}

impl ThreadOutput {
    pub(super) fn for_batch(batch: &CommitBatch) -> Self {
        Self { batch: batch.part(), notifications: Vec::new(), results: Vec::new() }
    }

    /// Takes an input that is no row of a stream.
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

/// Takes the waiting inputs of these streams, as far as the turn and each stream's slice of it reach.
/// The `store` is searched for rows that are repeated.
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
            // A burst must not leave its room with every stream that has had one.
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
        // It mostly waits for the disk.
        if let Some(store) = store.as_ref().filter(|_| is_wal_large) {
            scope.spawn(|_| store.lock().unwrap_or_else(PoisonError::into_inner).checkpoint_wal());
        }
        work()
    });
    [own].into_iter().chain(outputs.into_iter().flatten()).collect()
}
