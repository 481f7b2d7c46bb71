//! Keeps `/healthz` up to date, and logs each change once.

use std::sync::Arc;
use std::time::Duration;

use tokio::runtime::Runtime;
use tokio_util::sync::CancellationToken;

use super::Broker;
use super::cluster::{BROKER_UNREACHABLE, Cluster};
use crate::base::error::Error;
use crate::daemon::start::RoleContext;
use crate::daemon::status::StatusCache;

const CONNECT_RETRY_DELAY: Duration = Duration::from_millis(500);

pub(super) struct HealthReporter {
    status_cache: Arc<StatusCache>,
    logged: Option<&'static str>,
}

impl HealthReporter {
    /// It fails on settings with which no broker could be reached.
    pub(super) fn new(broker: &Broker, context: &RoleContext) -> Result<Self, Error> {
        broker.options()?;
        context.broadcaster.status_cache.report_problem(
            BROKER_UNREACHABLE,
            &Error::storage(format!("{broker}: it has not answered yet")),
        );
        Ok(Self { status_cache: context.broadcaster.status_cache.clone(), logged: None })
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
                Err(failure) if !failure.is_transient => return Err(failure.error),
                Err(failure) => self.report_problem(BROKER_UNREACHABLE, &failure.error),
            }
            if stopping.is_cancelled() {
                return Ok(None);
            }
            std::thread::sleep(CONNECT_RETRY_DELAY);
        }
    }

    /// A broker that is away explains any other `trouble`.
    pub(super) fn set(&mut self, cluster: &Cluster, problem: Option<(&'static str, &Error)>) {
        match (cluster.check(), problem) {
            (Err(error), _) => self.report_problem(BROKER_UNREACHABLE, &error),
            (_, Some((problem, error))) => self.report_problem(problem, error),
            _ => {
                self.logged.take().inspect(|_| tracing::info!("{cluster}: the work goes on"));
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
