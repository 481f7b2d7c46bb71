//! The cluster's queue of alarms for webhooks and alarm handlers.
//!
//! A worker enqueues an alarm after committing it. Each sink has one durable consumer that all workers share,
//! so any worker may deliver the next alarm, whichever worker raised it. An alarm is acknowledged only after
//! the sink has accepted it, so delivery is at least once.

use std::sync::Arc;
use std::time::Duration;

use async_nats::jetstream::AckKind;
use async_nats::jetstream::consumer::pull::Config;
use async_nats::jetstream::message::PublishMessage;
use tokio::runtime::Runtime;
use tokio::time::timeout;

use super::cluster::{ClusterConnection, REQUEST_TIMEOUT};
use super::pull::{Delivery, PullReader};
use super::streams;
use crate::base::error::Error;
use crate::daemon::Alarm;
use crate::daemon::dispatcher::AlarmQueue;
use crate::daemon::store::RetentionLimits;
use crate::persist::codec::{Reader, sealed};
use crate::persist::envelope::BlobKind;

/// How long the broker waits for an acknowledgement before it gives the alarm to another worker. This must
/// exceed the webhook's timeout of 10 s.
const REDELIVERY_TIMEOUT: Duration = Duration::from_secs(15);
/// How long one pull waits for an alarm.
const PULL_WAIT: Duration = Duration::from_secs(1);

/// Appends an alarm to the queue, shortening it if it exceeds the broker's message size. The message id lets
/// the broker discard the copy that a worker enqueues again after taking over a partition.
pub(super) async fn enqueue(cluster: &ClusterConnection, alarm: &Alarm) -> Result<(), Error> {
    let mut bytes = sealed(BlobKind::Alarm, alarm);
    if bytes.len() > cluster.max_payload() {
        let message = alarm.message.chars().take(100).collect();
        bytes = sealed(BlobKind::Alarm, &Alarm { event: None, message, ..alarm.clone() });
    }
    let message =
        PublishMessage::build().message_id(format!("{}.{}", alarm.id, alarm.at)).payload(bytes.into());
    cluster.publish(streams::subject(cluster, "alarms"), message).await.map(drop)
}

/// Identifies the durable consumer of one alarm sink, which all workers share.
#[derive(Clone)]
pub(super) struct SinkConsumer {
    pub cluster: ClusterConnection,
    pub sink: &'static str,
    pub retention: RetentionLimits,
}

impl SinkConsumer {
    /// Returns the consumer's name on the broker, which allows no spaces.
    fn name(&self) -> String {
        self.sink.replace(' ', "-")
    }

    /// Opens the consumer, creating it and the queue if necessary. A new sink gets the alarms from then on.
    pub(super) async fn open(&self) -> Result<PullReader, Error> {
        let stream = self.cluster.stream(streams::alarms(&self.cluster, self.retention)).await?;
        // Allowing only one unacknowledged alarm keeps the deliveries in order across workers.
        let config = Config {
            durable_name: Some(self.name()),
            max_ack_pending: 1,
            ack_wait: REDELIVERY_TIMEOUT,
            ..Config::default()
        };
        PullReader::new(&self.cluster, &stream, config, false).await
    }

    /// Returns the number of alarms that the sink has not accepted yet, or `None` if the broker does not
    /// answer.
    pub(super) async fn waiting(&self) -> Option<u64> {
        let stream = streams::alarms(&self.cluster, self.retention).name;
        let info = self
            .cluster
            .context
            .get_stream_no_info(stream)
            .await
            .ok()?
            .consumer_info(self.name())
            .await
            .ok()?;
        Some(info.num_pending + info.num_ack_pending as u64)
    }
}

/// A blocking [`AlarmQueue`] on the broker, for a dispatcher's thread.
pub(super) struct SharedAlarmQueue {
    consumer: SinkConsumer,
    /// The open reader. It is `None` at first and after a failure, and is then opened on the next read.
    reader: Option<PullReader>,
    /// The message of the alarm that is being delivered, kept for its acknowledgement.
    in_flight: Option<Delivery>,
    runtime: Arc<Runtime>,
}

impl SharedAlarmQueue {
    pub(super) fn new(consumer: SinkConsumer, runtime: &Arc<Runtime>) -> Self {
        Self { consumer, reader: None, in_flight: None, runtime: runtime.clone() }
    }
}

impl AlarmQueue for SharedAlarmQueue {
    /// Returns at most one alarm. An unreachable broker looks like an empty queue, because the worker's
    /// health check already reports it. A message that cannot be decoded is acknowledged, so that it blocks
    /// nothing.
    fn pending_after(&mut self, _delivered: u64) -> Result<Vec<Alarm>, Error> {
        self.in_flight = self.runtime.block_on(async {
            let mut reader = match self.reader.take() {
                Some(reader) => reader,
                None => self.consumer.open().await.ok()?,
            };
            let in_flight = reader.pull(1, PULL_WAIT).await.ok()?.pop();
            self.reader = Some(reader);
            in_flight
        });
        let read = |in_flight: &Delivery| {
            Reader::unseal(BlobKind::Alarm, &in_flight.message.payload)?.whole(Reader::take)
        };
        let alarms: Result<Vec<_>, _> = self.in_flight.iter().map(read).collect();
        if alarms.is_err() {
            self.acknowledge(true);
        }
        alarms
    }

    fn acknowledge(&mut self, is_delivered: bool) {
        if let Some(Delivery { message, .. }) = self.in_flight.take() {
            let answer = if is_delivered { AckKind::Ack } else { AckKind::Nak(None) };
            let _ = self
                .runtime
                .block_on(async { timeout(REQUEST_TIMEOUT, message.double_ack_with(answer)).await });
        }
    }
}

impl Drop for SharedAlarmQueue {
    fn drop(&mut self) {
        // Dropping a subscription spawns a task, which needs the runtime's context.
        let _runtime_guard = self.runtime.enter();
        self.reader = None;
    }
}
