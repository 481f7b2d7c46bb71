//! The queue of alarms for webhooks and handlers. Any worker delivers the next, whoever has raised it.

use std::sync::Arc;
use std::time::Duration;

use async_nats::jetstream::AckKind;
use async_nats::jetstream::consumer::pull::Config;
use async_nats::jetstream::message::PublishMessage;
use tokio::runtime::Runtime;
use tokio::time::timeout;

use super::cluster::{Cluster, REQUEST_TIMEOUT};
use super::pull::{Delivery, PullReader};
use super::streams;
use crate::base::error::Error;
use crate::daemon::Alarm;
use crate::daemon::dispatcher::AlarmQueue;
use crate::daemon::store::RetentionLimits;
use crate::persist::codec::{Reader, sealed};

/// After this another worker gets the same alarm. A webhook has 10 s.
const REDELIVERY_TIMEOUT: Duration = Duration::from_secs(15);
const PULL_WAIT: Duration = Duration::from_secs(1);

pub(super) async fn enqueue(cluster: &Cluster, alarm: &Alarm) -> Result<(), Error> {
    let mut bytes = sealed(alarm);
    if bytes.len() > cluster.max_payload() {
        let message = alarm.message.chars().take(100).collect();
        bytes = sealed(&Alarm { event: None, message, ..alarm.clone() });
    }
    let message =
        PublishMessage::build().message_id(format!("{}.{}", alarm.id, alarm.at)).payload(bytes.into());
    cluster.publish(streams::subject(cluster, "alarms"), message).await.map(drop)
}

/// One taker's place in the queue, which all workers share.
#[derive(Clone)]
pub(super) struct SinkConsumer {
    pub cluster: Cluster,
    pub sink: &'static str,
    pub retention: RetentionLimits,
}

impl SinkConsumer {
    fn name(&self) -> String {
        self.sink.replace(' ', "-")
    }

    /// A new taker gets the alarms from then on.
    pub(super) async fn open(&self) -> Result<PullReader, Error> {
        let stream = self.cluster.stream(streams::alarms(&self.cluster, self.retention)).await?;
        // One at a time keeps them in order.
        let config = Config {
            durable_name: Some(self.name()),
            max_ack_pending: 1,
            ack_wait: REDELIVERY_TIMEOUT,
            ..Config::default()
        };
        PullReader::new(&self.cluster, &stream, config, false).await
    }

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

pub(super) struct SharedAlarmQueue {
    consumer: SinkConsumer,
    reader: Option<PullReader>,
    in_flight: Option<Delivery>,
    runtime: Arc<Runtime>,
}

impl SharedAlarmQueue {
    pub(super) fn new(consumer: SinkConsumer, runtime: &Arc<Runtime>) -> Self {
        Self { consumer, reader: None, in_flight: None, runtime: runtime.clone() }
    }
}

impl AlarmQueue for SharedAlarmQueue {
    /// The worker's health tells of a broker that is away, so here that is only an empty queue.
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
        let read = |in_flight: &Delivery| Reader::unseal(&in_flight.message.payload)?.whole(Reader::take);
        self.in_flight.iter().map(read).collect::<Result<_, _>>().inspect_err(|_| self.acknowledge(true))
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
        // A subscription ends itself in a task.
        let _runtime_guard = self.runtime.enter();
        self.reader = None;
    }
}
