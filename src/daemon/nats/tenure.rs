//! The thread that works on a partition for as long as its worker has the lease.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::mpsc::{Receiver, RecvTimeoutError, Sender, TryRecvError, channel};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::JoinHandle;
use std::time::Duration;

use tokio::sync::oneshot;

use super::node::Common;
use super::partition::Partition;
use crate::base::error::Error;
use crate::daemon::StreamState;

/// After a failure, and at most after several.
const DELAYS: [Duration; 2] = [Duration::from_millis(250), Duration::from_secs(4)];

/// A stream to remove, and the way to say whether it was there.
type Order = (Arc<str>, oneshot::Sender<bool>);

#[derive(Debug, Default)]
pub(super) struct Standing {
    /// Why it cannot work at present.
    pub trouble: Option<Error>,
    /// While it works: the messages that wait, and the bytes of its journal.
    pub load: Option<(u64, u64)>,
}

pub(super) struct Tenure {
    /// Dropping it ends the tenure.
    pub orders: Option<Sender<Order>>,
    standing: Arc<Mutex<Standing>>,
    thread: JoinHandle<Result<Vec<StreamState>, Error>>,
}

impl Tenure {
    pub(super) fn begin(common: &Arc<Common>, number: u32) -> Result<Self, Error> {
        let ((orders, received), standing) = (channel(), Arc::<Mutex<Standing>>::default());
        let holder = Holder { common: common.clone(), number, orders: received, standing: standing.clone() };
        let thread = std::thread::Builder::new().name("partition".into()).spawn(move || holder.run());
        Ok(Self {
            orders: Some(orders),
            standing,
            thread: thread.map_err(|error| Error::io("starting", error))?,
        })
    }

    pub(super) fn standing(&self) -> MutexGuard<'_, Standing> {
        self.standing.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn is_over(&self) -> bool {
        self.thread.is_finished()
    }

    /// It fails if the worker itself is unfit, such as by its model.
    pub(super) fn outcome(self) -> Result<Vec<StreamState>, Error> {
        self.thread.join().unwrap_or(Ok(Vec::new()))
    }
}

struct Holder {
    common: Arc<Common>,
    number: u32,
    orders: Receiver<Order>,
    standing: Arc<Mutex<Standing>>,
}

impl Holder {
    fn run(self) -> Result<Vec<StreamState>, Error> {
        // A subscription ends itself in a task.
        let (_within, mut delay) = (self.common.runtime.enter(), DELAYS[0]);
        loop {
            // One partition's fault must not end this worker, and then each that takes the partition over.
            let panicked = || Err(self.common.cluster.failure("the estimator has panicked"));
            let error = match catch_unwind(AssertUnwindSafe(|| self.work())).unwrap_or_else(|_| panicked()) {
                Err(Error::Storage(cause)) => Error::storage(format!("partition {}: {cause}", self.number)),
                other => return other,
            };
            tracing::debug!("{error}");
            let before = self.set(Standing { trouble: Some(error), load: None });
            let is_lasting = before.load.is_none() && self.common.cluster.check().is_ok();
            delay = if is_lasting { (2 * delay).min(DELAYS[1]) } else { DELAYS[0] };
            if let Err(RecvTimeoutError::Disconnected) = self.orders.recv_timeout(delay) {
                return Ok(Vec::new());
            }
        }
    }

    fn set(&self, standing: Standing) -> Standing {
        std::mem::replace(&mut self.standing.lock().unwrap_or_else(PoisonError::into_inner), standing)
    }

    fn work(&self) -> Result<Vec<StreamState>, Error> {
        let Some(mut partition) = Partition::take_over(&self.common, self.number)? else {
            return Ok(Vec::new());
        };
        loop {
            partition.take_turn()?;
            self.set(Standing {
                trouble: None,
                load: Some((partition.intake.waiting(), partition.journal.size())),
            });
            match self.orders.try_recv() {
                Ok((name, reply)) => {
                    let was_there = partition.monitors.forget(&name);
                    partition.commit()?;
                    let _ = reply.send(was_there);
                }
                Err(TryRecvError::Empty) => {}
                Err(TryRecvError::Disconnected) => {
                    return partition.hand_over().map(|()| partition.monitors.states());
                }
            }
        }
    }
}
