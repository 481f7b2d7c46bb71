//! The thread that processes one partition for as long as its worker holds the lease.
//!
//! The worker's main loop starts and stops the thread. After a storage error or a panic, the thread discards
//! its state, waits, and restores the partition from the journal, exactly as another worker would.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::mpsc::{Receiver, RecvTimeoutError, Sender, TryRecvError, channel};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::JoinHandle;
use std::time::Duration;

use tokio::sync::oneshot;

use super::partition::PartitionProcessor;
use super::worker::WorkerContext;
use crate::base::error::Error;
use crate::daemon::StreamState;
use crate::daemon::backoff::Backoff;

/// The delays between attempts to restore a partition after a failure.
const RETRY_BACKOFF: Backoff = Backoff { min: Duration::from_millis(250), max: Duration::from_secs(4) };

/// A request to remove one of the partition's streams.
pub(super) struct RemovalRequest {
    pub name: Arc<str>,
    /// Receives whether the stream existed.
    pub reply: oneshot::Sender<bool>,
}

/// What a partition's thread reports to the worker's main loop.
#[derive(Debug, Default)]
pub(super) struct PartitionStatus {
    /// Why the partition cannot be processed at present.
    pub problem: Option<Error>,
    /// The partition's load, or `None` while it is not being processed.
    pub load: Option<PartitionLoad>,
}

/// The size of a partition's backlog and of its journal, for the metrics.
#[derive(Debug, Clone, Copy)]
pub(super) struct PartitionLoad {
    pub waiting_messages: u64,
    pub journal_bytes: u64,
}

/// The main loop's handle to a partition's thread.
pub(super) struct PartitionTask {
    /// Sends requests to the thread. Setting this to `None` makes the thread write its checkpoints and end.
    pub requests: Option<Sender<RemovalRequest>>,
    status: Arc<Mutex<PartitionStatus>>,
    thread: JoinHandle<Result<Vec<StreamState>, Error>>,
}

impl PartitionTask {
    /// Starts the thread for partition `number`.
    pub(super) fn spawn(context: &Arc<WorkerContext>, number: u32) -> Result<Self, Error> {
        let (requests, received) = channel();
        let status = Arc::<Mutex<PartitionStatus>>::default();
        let partition_thread =
            PartitionThread { context: context.clone(), number, requests: received, status: status.clone() };
        let thread =
            std::thread::Builder::new().name("partition".into()).spawn(move || partition_thread.run());
        Ok(Self {
            requests: Some(requests),
            status,
            thread: thread.map_err(|error| Error::io("starting", error))?,
        })
    }

    pub(super) fn status(&self) -> MutexGuard<'_, PartitionStatus> {
        self.status.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn is_finished(&self) -> bool {
        self.thread.is_finished()
    }

    /// Waits for the thread, and returns its streams' final states. An error is one that retrying cannot fix,
    /// such as a changed model, and must stop the worker.
    pub(super) fn join(self) -> Result<Vec<StreamState>, Error> {
        self.thread.join().unwrap_or(Ok(Vec::new()))
    }
}

/// The state of a partition's thread.
struct PartitionThread {
    context: Arc<WorkerContext>,
    number: u32,
    requests: Receiver<RemovalRequest>,
    status: Arc<Mutex<PartitionStatus>>,
}

impl PartitionThread {
    /// Processes the partition until asked to stop, and retries storage errors with exponential back-off.
    fn run(self) -> Result<Vec<StreamState>, Error> {
        // Dropping a subscription spawns a task, which needs the runtime's context.
        let _runtime_guard = self.context.runtime.enter();
        let mut delay = RETRY_BACKOFF.min;
        loop {
            // Catch panics. Otherwise one partition's fault would end this worker, and then every worker that
            // takes the partition over.
            let panicked = || Err(self.context.cluster.failure("the estimator has panicked"));
            let error = match catch_unwind(AssertUnwindSafe(|| self.work())).unwrap_or_else(|_| panicked()) {
                Err(Error::Storage(cause)) => Error::storage(format!("partition {}: {cause}", self.number)),
                other => return other,
            };
            tracing::debug!("{error}");
            let before = self.set(PartitionStatus { problem: Some(error), load: None });
            // Back off only if the previous attempt failed too. While the broker is unreachable, retry quickly.
            let is_repeated = before.load.is_none() && self.context.cluster.check().is_ok();
            delay = if is_repeated { RETRY_BACKOFF.after(delay) } else { RETRY_BACKOFF.min };
            if let Err(RecvTimeoutError::Disconnected) = self.requests.recv_timeout(delay) {
                return Ok(Vec::new());
            }
        }
    }

    /// Replaces the reported status, and returns the previous one.
    fn set(&self, status: PartitionStatus) -> PartitionStatus {
        std::mem::replace(&mut self.status.lock().unwrap_or_else(PoisonError::into_inner), status)
    }

    /// Takes the partition over and runs cycles until an error or a request to stop. Removals are handled
    /// between cycles, and answered after their commit.
    fn work(&self) -> Result<Vec<StreamState>, Error> {
        let Some(mut partition) = PartitionProcessor::take_over(&self.context, self.number)? else {
            return Ok(Vec::new());
        };
        loop {
            partition.run_cycle()?;
            self.set(PartitionStatus {
                problem: None,
                load: Some(PartitionLoad {
                    waiting_messages: partition.input.waiting(),
                    journal_bytes: partition.journal.size(),
                }),
            });
            match self.requests.try_recv() {
                Ok(RemovalRequest { name, reply }) => {
                    let existed = partition.monitors.remove_stream(&name);
                    partition.commit()?;
                    let _ = reply.send(existed);
                }
                Err(TryRecvError::Empty) => {}
                Err(TryRecvError::Disconnected) => {
                    partition.hand_over()?;
                    return Ok(partition.monitors.states());
                }
            }
        }
    }
}
