//! Keeps `/healthz` up to date, and logs each change once.

use std::sync::Arc;
use std::time::Duration;

use tokio::runtime::Runtime;
use tokio_util::sync::CancellationToken;

use super::Broker;
use super::cluster::{AWAY, Cluster};
use crate::base::error::Error;
use crate::daemon::board::Board;
use crate::daemon::start::Kit;

const CONNECT_AGAIN: Duration = Duration::from_millis(500);

pub(super) struct Health {
    board: Arc<Board>,
    logged: Option<&'static str>,
}

impl Health {
    /// It fails on settings with which no broker could be reached.
    pub(super) fn new(broker: &Broker, kit: &Kit) -> Result<Self, Error> {
        broker.options()?;
        kit.audience.board.report(AWAY, &Error::storage(format!("{broker}: it has not answered yet")));
        Ok(Self { board: kit.audience.board.clone(), logged: None })
    }

    /// Waits for the broker. `None` if a stop comes first.
    pub(super) fn connect(
        &mut self,
        runtime: &Runtime,
        broker: &Broker,
        stopping: &CancellationToken,
    ) -> Result<Option<Cluster>, Error> {
        loop {
            match runtime.block_on(Cluster::open(broker)) {
                Ok(cluster) => {
                    tracing::info!("connected to {cluster}, which has {} partitions", cluster.partitions);
                    return Ok(Some(cluster));
                }
                Err(failure) if !failure.may_pass => return Err(failure.error),
                Err(failure) => self.report(AWAY, &failure.error),
            }
            if stopping.is_cancelled() {
                return Ok(None);
            }
            std::thread::sleep(CONNECT_AGAIN);
        }
    }

    /// A broker that is away explains any other `trouble`.
    pub(super) fn set(&mut self, cluster: &Cluster, trouble: Option<(&'static str, &Error)>) {
        match (cluster.check(), trouble) {
            (Err(error), _) => self.report(AWAY, &error),
            (_, Some((trouble, error))) => self.report(trouble, error),
            _ => {
                self.logged.take().inspect(|_| tracing::info!("{cluster}: the work goes on"));
                self.board.lock().figures.trouble = None;
            }
        }
    }

    fn report(&mut self, trouble: &'static str, error: &Error) {
        if self.logged.replace(trouble) != Some(trouble) {
            tracing::error!("{error}; waiting");
        }
        self.board.report(trouble, error);
    }
}
