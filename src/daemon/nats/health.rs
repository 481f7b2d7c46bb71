//! Reports the state of a gateway's or worker's connection to the broker.
//!
//! Problems go to the status cache, from which `/healthz` answers. Each change is logged once, however often
//! the failing operation is retried.

use std::sync::Arc;
use std::time::Duration;

use tokio::runtime::Runtime;
use tokio_util::sync::CancellationToken;

use super::Broker;
use super::cluster::{BROKER_UNREACHABLE, ClusterConnection};
use crate::base::error::Error;
use crate::daemon::start::RoleContext;
use crate::daemon::status::StatusCache;

/// The delay between attempts to connect to the broker.
const CONNECT_RETRY_DELAY: Duration = Duration::from_millis(500);

/// Keeps the health in the status cache up to date.
pub(super) struct HealthReporter {
    status_cache: Arc<StatusCache>,
    /// The summary of the problem that was logged last, or `None` while there is none.
    logged: Option<&'static str>,
}

impl HealthReporter {
    /// Validates the broker's settings, and marks the daemon unhealthy until the broker has answered.
    pub(super) fn new(broker: &Broker, context: &RoleContext) -> Result<Self, Error> {
        broker.options()?;
        context.broadcaster.status_cache.report_problem(
            BROKER_UNREACHABLE,
            &Error::storage(format!("{broker}: it has not answered yet")),
        );
        Ok(Self { status_cache: context.broadcaster.status_cache.clone(), logged: None })
    }

    /// Connects to the cluster, retrying after transient failures. Returns `None` if the daemon is stopped
    /// first.
    pub(super) fn connect(
        &mut self,
        runtime: &Runtime,
        broker: &Broker,
        stopping: &CancellationToken,
    ) -> Result<Option<ClusterConnection>, Error> {
        loop {
            match runtime.block_on(ClusterConnection::open(broker)) {
                Ok(cluster) => {
                    tracing::info!("connected to {cluster}, which has {} partitions", cluster.partitions);
                    return Ok(Some(cluster));
                }
                Err(failure) if !failure.is_transient => return Err(failure.error),
                Err(failure) => self.report_problem(BROKER_UNREACHABLE, &failure.error),
            }
            if stopping.is_cancelled() {
                return Ok(None);
            }
            std::thread::sleep(CONNECT_RETRY_DELAY);
        }
    }

    /// Reports `problem` (a summary and its cause), or good health if it is `None`. A lost connection is
    /// reported in preference, because it explains any other problem.
    pub(super) fn set(&mut self, cluster: &ClusterConnection, problem: Option<(&'static str, &Error)>) {
        match (cluster.check(), problem) {
            (Err(error), _) => self.report_problem(BROKER_UNREACHABLE, &error),
            (_, Some((problem, error))) => self.report_problem(problem, error),
            _ => {
                if self.logged.take().is_some() {
                    tracing::info!("{cluster}: working again");
                }
                self.status_cache.lock().metrics.problem = None;
            }
        }
    }

    fn report_problem(&mut self, problem: &'static str, error: &Error) {
        if self.logged.replace(problem) != Some(problem) {
            tracing::error!("{error}; waiting");
        }
        self.status_cache.report_problem(problem, error);
    }
}
