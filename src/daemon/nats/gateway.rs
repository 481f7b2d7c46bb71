//! The main loop of a gateway: a daemon that decodes its sources and publishes the rows to the broker.
//!
//! Inputs are acknowledged, and so a POST is answered, only after the broker has confirmed that it has stored
//! them. While the broker is unreachable or full, the loop retries and the senders are blocked.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::runtime::Runtime;

use super::cluster::runtime;
use super::health::HealthReporter;
use super::publisher::PUBLISH_RETRY_DELAY;
use super::{Broker, Publisher};
use crate::base::error::Error;
use crate::daemon::StreamState;
use crate::daemon::command::{CommandReceiver, DaemonCommand};
use crate::daemon::notification::{Notification, NotificationPayload};
use crate::daemon::numbered::Numbered;
use crate::daemon::pending::PendingBatches;
use crate::daemon::profile::DEFAULT_STREAM;
use crate::daemon::scheduler::{IngestResult, refuse_row};
use crate::daemon::start::RoleContext;
use crate::record::EventKind;
use crate::record::Input;

/// How long publishing may be blocked before the gateway reports itself unhealthy, or gives up during
/// shutdown. Shorter blocking is normal back-pressure from a full partition.
const MAX_HEALTHY_BLOCKING: Duration = Duration::from_secs(2);

/// A gateway that is ready to run.
pub(in crate::daemon) struct Gateway {
    broker: Broker,
    context: RoleContext,
    health: HealthReporter,
}

impl Gateway {
    /// Validates the broker's settings, without connecting.
    pub(in crate::daemon) fn new(broker: Broker, context: RoleContext) -> Result<Self, Error> {
        Ok(Self { health: HealthReporter::new(&broker, &context)?, broker, context })
    }

    /// Connects, and publishes inputs until a `Stop` command arrives. A gateway has no streams to return.
    pub(in crate::daemon) fn run(mut self, mut receiver: CommandReceiver) -> Result<Vec<StreamState>, Error> {
        let runtime = runtime()?;
        let mut publisher =
            self.health.connect(&runtime, &self.broker, &self.context.stopping)?.map(Publisher::new);
        let mut pending = PendingBatches::default();
        let mut is_stopped = false;
        while !is_stopped {
            let mut inputs = Vec::new();
            let mut results = Vec::new();
            let mut notifications = Vec::new();
            for command in receiver.receive(PUBLISH_RETRY_DELAY) {
                match command {
                    DaemonCommand::Inputs(own, batch) => {
                        for Numbered { number, value: input } in pending.add(own, batch) {
                            let input = self.admit(input);
                            results.push(Numbered::new(number, ingest_result(&input, &mut notifications)));
                            inputs.push(input);
                        }
                    }
                    DaemonCommand::RemoveStream(_, reply) => _ = reply.send(false),
                    DaemonCommand::Stop => is_stopped = true,
                }
            }
            let has_rows = inputs.iter().any(|input| matches!(input, Input::Row(_)));
            let published = match &mut publisher {
                Some(publisher) => self.publish(&runtime, publisher, inputs),
                None => Err(Error::storage(format!("{}: the broker was never reached", self.broker))),
            };
            // Rows that did not reach the broker must not be acknowledged. Losing only events is tolerated.
            match published {
                Err(error) if has_rows => {
                    return Err(Error::storage(format!("{error}; the rows that were waiting are lost")));
                }
                _ => self.context.broadcaster.broadcast(&notifications)?,
            }
            let metrics = &mut self.context.broadcaster.status_cache.lock().metrics;
            metrics.bad_rows +=
                results.iter().filter(|result| matches!(result.value, IngestResult::Refused { .. })).count()
                    as u64;
            pending.acknowledge(results, metrics);
        }
        Ok(Vec::new())
    }

    /// Replaces a row by a `bad-input` event if no profile accepts its stream.
    fn admit(&self, input: Input) -> Input {
        let Input::Row(row) = &input else { return input };
        match self.context.profiles.index_for(row.stream().unwrap_or(DEFAULT_STREAM)) {
            Ok(_) => input,
            Err(cause) => refuse_row(row, cause.into()),
        }
    }

    /// Publishes `inputs`, and retries until the broker has stored them all. It fails only during shutdown.
    fn publish(
        &mut self,
        runtime: &Runtime,
        publisher: &mut Publisher,
        inputs: Vec<Input>,
    ) -> Result<(), Error> {
        publisher.add(inputs);
        let began = Instant::now();
        while let Err(error) = runtime.block_on(publisher.flush()) {
            if began.elapsed() > MAX_HEALTHY_BLOCKING && self.context.stopping.is_cancelled() {
                return Err(error);
            } else if began.elapsed() > MAX_HEALTHY_BLOCKING || publisher.cluster.check().is_err() {
                self.health.set(&publisher.cluster, Some(("the broker takes no rows", &error)));
            }
            std::thread::sleep(PUBLISH_RETRY_DELAY);
        }
        self.health.set(&publisher.cluster, None);
        Ok(())
    }
}

/// Returns the result that an input has once it is published, and adds a notification if it is an event or a
/// notice.
fn ingest_result(input: &Input, notifications: &mut Vec<Arc<Notification>>) -> IngestResult {
    match input {
        Input::Row(_) => return IngestResult::Stored,
        Input::Event(event) => notifications
            .push(Notification::new(event.stream.clone(), NotificationPayload::Event((**event).clone()))),
        Input::Notice(notice) => {
            notifications.push(Notification::new(None, NotificationPayload::Notice(notice.clone())))
        }
        Input::Tick => {}
    }
    match input {
        Input::Event(event) if event.kind == EventKind::BadInput => {
            IngestResult::Refused { event: event.clone(), is_new: true }
        }
        _ => IngestResult::NotARow,
    }
}
