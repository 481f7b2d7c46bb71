//! The thread that works on a partition for as long as its worker has the lease.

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

/// After a failure, and at most after several.
const DELAYS: [Duration; 2] = [Duration::from_millis(250), Duration::from_secs(4)];

/// A stream to remove, and the way to say whether it was there.
type RemovalRequest = (Arc<str>, oneshot::Sender<bool>);

#[derive(Debug, Default)]
pub(super) struct PartitionStatus {
    /// Why it cannot work at present.
    pub problem: Option<Error>,
    /// While it works: the messages that wait, and the bytes of its journal.
    pub load: Option<(u64, u64)>,
}

pub(super) struct PartitionTask {
    /// Dropping it ends the tenure.
    pub requests: Option<Sender<RemovalRequest>>,
    status: Arc<Mutex<PartitionStatus>>,
    thread: JoinHandle<Result<Vec<StreamState>, Error>>,
}

impl PartitionTask {
    pub(super) fn spawn(context: &Arc<WorkerContext>, number: u32) -> Result<Self, Error> {
        let ((requests, received), status) = (channel(), Arc::<Mutex<PartitionStatus>>::default());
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

    /// It fails if the worker itself is unfit, such as by its model.
    pub(super) fn join(self) -> Result<Vec<StreamState>, Error> {
        self.thread.join().unwrap_or(Ok(Vec::new()))
    }
}

struct PartitionThread {
    context: Arc<WorkerContext>,
    number: u32,
    requests: Receiver<RemovalRequest>,
    status: Arc<Mutex<PartitionStatus>>,
}

impl PartitionThread {
    fn run(self) -> Result<Vec<StreamState>, Error> {
        // A subscription ends itself in a task.
        let (_runtime_guard, mut delay) = (self.context.runtime.enter(), DELAYS[0]);
        loop {
            // One partition's fault must not end this worker, and then each that takes the partition over.
            let panicked = || Err(self.context.cluster.failure("the estimator has panicked"));
            let error = match catch_unwind(AssertUnwindSafe(|| self.work())).unwrap_or_else(|_| panicked()) {
                Err(Error::Storage(cause)) => Error::storage(format!("partition {}: {cause}", self.number)),
                other => return other,
            };
            tracing::debug!("{error}");
            let before = self.set(PartitionStatus { problem: Some(error), load: None });
            let is_repeated = before.load.is_none() && self.context.cluster.check().is_ok();
            delay = if is_repeated { (2 * delay).min(DELAYS[1]) } else { DELAYS[0] };
            if let Err(RecvTimeoutError::Disconnected) = self.requests.recv_timeout(delay) {
                return Ok(Vec::new());
            }
        }
    }

    fn set(&self, status: PartitionStatus) -> PartitionStatus {
        std::mem::replace(&mut self.status.lock().unwrap_or_else(PoisonError::into_inner), status)
    }

    fn work(&self) -> Result<Vec<StreamState>, Error> {
        let Some(mut partition) = PartitionProcessor::take_over(&self.context, self.number)? else {
            return Ok(Vec::new());
        };
        loop {
            partition.run_cycle()?;
            self.set(PartitionStatus {
                problem: None,
                load: Some((partition.input.waiting(), partition.journal.size())),
            });
            match self.requests.try_recv() {
                Ok((name, reply)) => {
                    let existed = partition.monitors.remove_stream(&name);
                    partition.commit()?;
                    let _ = reply.send(existed);
                }
                Err(TryRecvError::Empty) => {}
                Err(TryRecvError::Disconnected) => {
                    return partition.hand_over().map(|()| partition.monitors.states());
                }
            }
        }
    }
}
