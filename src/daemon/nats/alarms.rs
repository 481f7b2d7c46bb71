//! The queue of alarms for webhooks and handlers. Any worker delivers the next, whoever has raised it.

use std::sync::Arc;
use std::time::Duration;

use async_nats::jetstream::AckKind;
use async_nats::jetstream::consumer::pull::Config;
use async_nats::jetstream::message::PublishMessage;
use tokio::runtime::Runtime;
use tokio::time::timeout;

use super::cluster::{Cluster, PATIENCE};
use super::pull::{Delivery, Puller};
use super::streams;
use crate::base::error::Error;
use crate::daemon::Alarm;
use crate::daemon::courier::Queue;
use crate::daemon::store::Retention;
use crate::persist::codec::{Reader, sealed};

/// After this another worker gets the same alarm. A webhook has 10 s.
const DELIVERY: Duration = Duration::from_secs(15);
const WAIT: Duration = Duration::from_secs(1);

pub(super) async fn queue(cluster: &Cluster, alarm: &Alarm) -> Result<(), Error> {
    let mut bytes = sealed(alarm);
    if bytes.len() > cluster.room() {
        let message = alarm.message.chars().take(100).collect();
        bytes = sealed(&Alarm { event: None, message, ..alarm.clone() });
    }
    let message =
        PublishMessage::build().message_id(format!("{}.{}", alarm.id, alarm.at)).payload(bytes.into());
    cluster.publish(streams::subject(cluster, "alarms"), message).await.map(drop)
}

/// One taker's place in the queue, which all workers share.
#[derive(Clone)]
pub(super) struct Seat {
    pub cluster: Cluster,
    pub taker: &'static str,
    pub retention: Retention,
}

impl Seat {
    fn name(&self) -> String {
        self.taker.replace(' ', "-")
    }

    /// A new taker gets the alarms from then on.
    pub(super) async fn take(&self) -> Result<Puller, Error> {
        let stream = self.cluster.stream(streams::alarms(&self.cluster, self.retention)).await?;
        // One at a time keeps them in order.
        let config = Config {
            durable_name: Some(self.name()),
            max_ack_pending: 1,
            ack_wait: DELIVERY,
            ..Config::default()
        };
        Puller::new(&self.cluster, &stream, config, false).await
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

pub(super) struct SharedQueue {
    seat: Seat,
    puller: Option<Puller>,
    first: Option<Delivery>,
    runtime: Arc<Runtime>,
}

impl SharedQueue {
    pub(super) fn new(seat: Seat, runtime: &Arc<Runtime>) -> Self {
        Self { seat, puller: None, first: None, runtime: runtime.clone() }
    }
}

impl Queue for SharedQueue {
    /// The worker's health tells of a broker that is away, so here that is only an empty queue.
    fn waiting(&mut self, _delivered: u64) -> Result<Vec<Alarm>, Error> {
        self.first = self.runtime.block_on(async {
            let mut puller = match self.puller.take() {
                Some(puller) => puller,
                None => self.seat.take().await.ok()?,
            };
            let first = puller.pull(1, WAIT).await.ok()?.pop();
            self.puller = Some(puller);
            first
        });
        let read = |first: &Delivery| Reader::unseal(&first.message.payload)?.whole(Reader::take);
        self.first.iter().map(read).collect::<Result<_, _>>().inspect_err(|_| self.settle(true))
    }

    fn settle(&mut self, is_taken: bool) {
        if let Some(Delivery { message, .. }) = self.first.take() {
            let answer = if is_taken { AckKind::Ack } else { AckKind::Nak(None) };
            let _ = self.runtime.block_on(async { timeout(PATIENCE, message.double_ack_with(answer)).await });
        }
    }
}

impl Drop for SharedQueue {
    fn drop(&mut self) {
        // A subscription ends itself in a task.
        let _within = self.runtime.enter();
        self.puller = None;
    }
}
