//! The main loop of a worker on a broker.
//!
//! The loop renews the worker's leases, takes or gives up partitions to keep an even share, and reports
//! health and metrics. It does not estimate: each partition has its own thread (see `partition_task`), so
//! slow estimation cannot cost the worker its leases.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::runtime::Runtime;

use super::Broker;
use super::alarms::{SharedAlarmQueue, SinkConsumer};
use super::cluster::{ClusterConnection, partition_of, runtime};
use super::health::HealthReporter;
use super::leases::{LeaseClient, Leases};
use super::partition_task::{PartitionTask, RemovalRequest};
use crate::base::error::Error;
use crate::daemon::StreamState;
use crate::daemon::broadcaster::Broadcaster;
use crate::daemon::command::{CommandReceiver, DaemonCommand};
use crate::daemon::dispatcher::AlarmDispatcher;
use crate::daemon::profile::ProfileSet;
use crate::daemon::start::RoleContext;
use crate::daemon::status::SinkMetrics;
use crate::daemon::store::RetentionLimits;

/// How often leases are renewed within one lease duration, so that a few missed renewals do not lose them.
const RENEWALS_PER_LEASE: u32 = 8;
/// The shortest interval between renewals, however short the lease is.
const MIN_RENEWAL_INTERVAL: Duration = Duration::from_millis(100);
/// The longest interval between renewals, however long the lease is. Each renewal also rebalances the partitions.
const MAX_RENEWAL_INTERVAL: Duration = Duration::from_secs(1);
/// The delay between attempts to join the cluster.
const JOIN_RETRY_DELAY: Duration = Duration::from_secs(1);
/// The longest time that the main loop waits for a command.
const POLL_INTERVAL: Duration = Duration::from_millis(50);

/// The daemon's settings that a worker's partitions need.
#[derive(Debug, Clone, Copy)]
pub(in crate::daemon) struct WorkerSettings {
    pub retention: RetentionLimits,
    /// How long a stream must be silent before its open epochs are closed.
    pub silence: Duration,
    /// Whether a stream whose model has changed is restarted. Otherwise the worker fails.
    pub restarts_changed: bool,
}

/// What the threads of a worker's partitions share.
pub(super) struct WorkerContext {
    pub cluster: ClusterConnection,
    pub lease_client: LeaseClient,
    pub profiles: ProfileSet,
    pub broadcaster: Broadcaster,
    pub settings: WorkerSettings,
    pub runtime: Arc<Runtime>,
}

/// A worker that has not joined its cluster yet.
pub(in crate::daemon) struct BrokerWorker {
    broker: Broker,
    context: RoleContext,
    settings: WorkerSettings,
    health: HealthReporter,
}

impl BrokerWorker {
    /// Validates the broker's settings, without connecting.
    pub(in crate::daemon) fn new(
        broker: Broker,
        context: RoleContext,
        settings: WorkerSettings,
    ) -> Result<Self, Error> {
        context.broadcaster.status_cache.lock().metrics.worker.get_or_insert_default();
        Ok(Self { health: HealthReporter::new(&broker, &context)?, broker, context, settings })
    }

    /// Joins the cluster, retrying until that succeeds, and works until a `Stop` command or a fatal error.
    /// Returns the final state of the streams that the worker owned at that time.
    pub(in crate::daemon) fn run(self, receiver: CommandReceiver) -> Result<Vec<StreamState>, Error> {
        let Self {
            broker,
            context: RoleContext { profiles, broadcaster, sinks, stopping },
            settings,
            mut health,
        } = self;
        let runtime = Arc::new(runtime()?);
        let Some(cluster) = health.connect(&runtime, &broker, &stopping)? else { return Ok(Vec::new()) };
        let _runtime_guard = runtime.enter();
        let consumer = |sink| SinkConsumer { cluster: cluster.clone(), sink, retention: settings.retention };
        let consumers = Vec::from_iter(sinks.iter().map(|(name, _)| consumer(name)));
        // Create the sinks' consumers before any partition is processed, because the alarm queue keeps only
        // the alarms that some consumer has yet to receive.
        let join = async || {
            for consumer in &consumers {
                consumer.open().await?;
            }
            Leases::open(&cluster).await
        };
        let leases = loop {
            match runtime.block_on(join()) {
                Ok(leases) => break leases,
                Err(_) if stopping.is_cancelled() => return Ok(Vec::new()),
                Err(error) => health.set(&cluster, Some(("the cluster cannot be joined", &error))),
            }
            std::thread::sleep(JOIN_RETRY_DELAY);
        };
        let start = |((name, sink), consumer): (_, SinkConsumer)| {
            AlarmDispatcher::start(name, 0, SharedAlarmQueue::new(consumer.clone(), &runtime), sink)
                .map(|dispatcher| (dispatcher, consumer))
        };
        let dispatchers = sinks.into_iter().zip(consumers).map(start).collect::<Result<_, _>>()?;
        let lease_client = leases.lease_client.clone();
        let runtime = runtime.clone();
        let context =
            Arc::new(WorkerContext { cluster, lease_client, profiles, broadcaster, settings, runtime });
        ClusterMember { context, leases, tasks: BTreeMap::new(), dispatchers, health, exit_result: None }
            .run(receiver)
    }
}

/// A worker that has joined its cluster.
struct ClusterMember {
    context: Arc<WorkerContext>,
    leases: Leases,
    /// The running threads, by partition.
    tasks: BTreeMap<u32, PartitionTask>,
    dispatchers: Vec<(AlarmDispatcher, SinkConsumer)>,
    health: HealthReporter,
    /// The result that `run` will return. It is set when the worker starts to shut down.
    exit_result: Option<Result<Vec<StreamState>, Error>>,
}

impl ClusterMember {
    /// Runs until shutdown has begun and every partition's thread has ended. Leases are renewed until then.
    fn run(mut self, mut receiver: CommandReceiver) -> Result<Vec<StreamState>, Error> {
        let runtime = self.context.runtime.clone();
        let mut next_renewal = Instant::now();
        let mut failure = None;
        while self.exit_result.is_none() || !self.tasks.is_empty() {
            if Instant::now() >= next_renewal {
                let interval = self.leases.duration / RENEWALS_PER_LEASE;
                next_renewal = Instant::now() + interval.clamp(MIN_RENEWAL_INTERVAL, MAX_RENEWAL_INTERVAL);
                failure = runtime.block_on(self.rebalance()).err();
            }
            self.update_status(failure.as_ref());
            for command in receiver.receive(POLL_INTERVAL) {
                match command {
                    DaemonCommand::RemoveStream(name, reply) => {
                        let task =
                            self.tasks.get(&partition_of(Some(&name), self.context.cluster.partitions));
                        match task.and_then(|task| task.requests.as_ref()) {
                            Some(requests) => _ = requests.send(RemovalRequest { name, reply }),
                            None => _ = reply.send(false),
                        }
                    }
                    DaemonCommand::Stop => _ = self.exit_result.get_or_insert(Ok(Vec::new())),
                    DaemonCommand::Inputs(..) => {}
                }
            }
            runtime.block_on(self.release());
            if self.exit_result.is_some() {
                for task in self.tasks.values_mut() {
                    task.requests = None;
                }
                // Once its senders are gone, the receiver returns at once. Sleep so that the loop does not
                // spin.
                std::thread::sleep(POLL_INTERVAL / 5);
            }
        }
        runtime.block_on(self.leases.leave());
        self.exit_result.unwrap_or(Ok(Vec::new()))
    }

    /// Renews the leases, stops the partitions that are lost or exceed this worker's share, and takes free
    /// partitions up to that share. It also wakes the alarm dispatchers, which cannot see new alarms by
    /// themselves.
    async fn rebalance(&mut self) -> Result<(), Error> {
        let renewed = self.leases.renew().await;
        if let Some(lost) = self.stop_tasks(|leases, number| !leases.holds(number)) {
            tracing::warn!("the leases of partitions {lost} have run out");
        }
        if renewed.is_err() || self.exit_result.is_some() {
            return renewed;
        }
        let survey = self.leases.survey().await?;
        let running = self.tasks.iter().filter(|(_, task)| task.requests.is_some());
        let kept = Vec::from_iter(running.map(|(&number, _)| number));
        let surplus = kept.get(survey.share..).unwrap_or_default();
        if let Some(surplus) = self.stop_tasks(|_, number| surplus.contains(&number)) {
            tracing::info!("handing partitions {surplus} over");
        }

        let mut wanted = survey.free;
        wanted.retain(|number| !self.tasks.contains_key(number));
        wanted.truncate(survey.share.saturating_sub(kept.len()));
        let taken = self.leases.take(&wanted).await;
        wanted.retain(|&number| self.leases.holds(number));
        for &number in &wanted {
            match PartitionTask::spawn(&self.context, number) {
                Ok(task) => _ = self.tasks.insert(number, task),
                Err(error) => self.exit_result = Some(Err(error)),
            }
        }
        if let Some(list) = partition_list(&wanted) {
            tracing::info!("taking partitions {list} over");
        }

        let mut sinks = Vec::new();
        for (dispatcher, consumer) in &self.dispatchers {
            dispatcher.wake();
            sinks.push(SinkMetrics {
                name: dispatcher.name,
                waiting: consumer.waiting().await.unwrap_or(0),
                failures: dispatcher.failures(),
            });
        }
        self.context.broadcaster.status_cache.lock().metrics.sinks = sinks;
        taken
    }

    /// Asks the selected partitions' threads to stop. Returns their numbers for the log, if there are any.
    fn stop_tasks(&mut self, is_selected: impl Fn(&Leases, u32) -> bool) -> Option<String> {
        let mut stopped = Vec::new();
        for (&number, task) in &mut self.tasks {
            if is_selected(&self.leases, number) && task.requests.is_some() {
                task.requests = None;
                stopped.push(number);
            }
        }
        partition_list(&stopped)
    }

    /// Joins the threads that have ended, and only then releases their leases. A thread's error shuts the
    /// worker down.
    async fn release(&mut self) {
        let finished = self.tasks.iter().filter(|(_, task)| task.is_finished());
        for number in Vec::from_iter(finished.map(|(&number, _)| number)) {
            match (self.tasks.remove(&number).map(PartitionTask::join), &mut self.exit_result) {
                (Some(Ok(own)), Some(Ok(all))) => all.extend(own),
                (Some(Err(error)), None | Some(Ok(_))) => self.exit_result = Some(Err(error)),
                _ => {}
            }
            self.leases.release(number).await;
        }
    }

    /// Copies the partitions' health and load into the status cache. `failure` is the last rebalancing's
    /// error.
    fn update_status(&mut self, failure: Option<&Error>) {
        let statuses = Vec::from_iter(self.tasks.iter().map(|(&number, task)| (number, task.status())));
        let mut held = statuses.iter().filter(|(number, _)| self.leases.holds(*number));
        let problem = held.find_map(|(_, status)| status.problem.as_ref());
        let problem = problem.map(|error| ("a partition cannot be worked on", error));
        self.health.set(
            &self.context.cluster,
            failure.map(|error| ("the leases cannot be renewed", error)).or(problem),
        );
        let loads = || statuses.iter().filter_map(|(number, status)| Some((*number, status.load?)));
        let metrics = &mut self.context.broadcaster.status_cache.lock().metrics;
        metrics.stored_bytes = loads().map(|(_, load)| load.journal_bytes).sum();
        metrics.worker.get_or_insert_default().waiting =
            loads().map(|(number, load)| (number, load.waiting_messages)).collect();
    }
}

/// Joins partition numbers for a log message, or returns `None` if there are none.
fn partition_list(numbers: &[u32]) -> Option<String> {
    (!numbers.is_empty()).then(|| Vec::from_iter(numbers.iter().map(u32::to_string)).join(" "))
}
