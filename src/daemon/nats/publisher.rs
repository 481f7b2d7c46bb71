//! Publishes inputs to their partitions on the broker, in order. Gateways and `seqadj send` use it.
//!
//! A message is retried until the broker confirms it. Each carries the publisher's id and a counter, by which
//! the broker or the worker discards a message that was stored twice because its confirmation was lost.

use std::collections::{BTreeMap, VecDeque};
use std::pin::pin;
use std::time::{Duration, Instant};

use async_nats::header::NATS_MESSAGE_ID;
use async_nats::jetstream::message::PublishMessage;
use futures_util::future::join_all;
use tokio::time::{sleep, timeout};

use super::cluster::{ClusterConnection, partition_of, random_id};
use super::commit::PublisherSequence;
use super::message::{encode, hold, is_binary, step_of, stream_of};
use super::{MAX_INPUTS, streams};
use crate::base::error::Error;
use crate::record::Input;

/// The delay between attempts to publish. It also serves as the interval at which waiting publishers poll.
pub(super) const PUBLISH_RETRY_DELAY: Duration = Duration::from_millis(100);
/// How often a blocked publisher sends hold messages, which keep workers from taking the delay for a silence.
const HOLD_INTERVAL: Duration = Duration::from_secs(1);
/// How long [`Publisher::publish`] retries before it fails.
const PUBLISH_TIMEOUT: Duration = Duration::from_secs(60);

/// Publishes rows for the workers of a [`Broker`](crate::Broker).
#[derive(Debug)]
pub struct Publisher {
    pub(super) cluster: ClusterConnection,
    /// The publisher's random id. A message's id is `ID.COUNT`.
    id: String,
    /// The number of messages created so far.
    count: u64,
    /// The unconfirmed messages of each partition that has been used, oldest first.
    unsent: BTreeMap<u32, VecDeque<PublishMessage>>,
    /// The earliest time for the next hold messages.
    next_hold: Instant,
}

impl Publisher {
    pub(super) fn new(cluster: ClusterConnection) -> Self {
        Self { cluster, id: random_id(), count: 0, unsent: BTreeMap::new(), next_hold: Instant::now() }
    }

    /// Publishes rows and events, and returns once the broker has stored them. Notices and ticks are dropped.
    ///
    /// It fails if the broker is unreachable or full for a minute. The unsent inputs are kept and go out with
    /// the next call, so do not pass them again.
    pub async fn publish(&mut self, inputs: impl IntoIterator<Item = Input>) -> Result<(), Error> {
        self.add(inputs);
        let began = Instant::now();
        while let Err(error) = self.flush().await {
            if began.elapsed() > PUBLISH_TIMEOUT {
                return Err(error);
            }
            sleep(PUBLISH_RETRY_DELAY).await;
        }
        Ok(())
    }

    /// Encodes inputs and queues the messages by partition, without sending them.
    pub(super) fn add(&mut self, inputs: impl IntoIterator<Item = Input>) {
        let mut sorted = BTreeMap::<_, Vec<_>>::new();
        for input in inputs {
            let partition = partition_of(stream_of(&input), self.cluster.partitions);
            if let Some(step) = step_of(input) {
                sorted.entry(partition).or_default().push(step);
            }
        }
        for (partition, steps) in sorted {
            let mut payloads = Vec::new();
            for steps in steps.chunks(MAX_INPUTS) {
                encode(steps, self.cluster.max_payload(), &mut payloads);
            }
            for payload in payloads {
                self.count += 1;
                let message = PublishMessage::build().message_id(format!("{}.{}", self.id, self.count));
                self.unsent.entry(partition).or_default().push_back(message.payload(payload.into()));
            }
        }
    }

    /// Makes one attempt to send all queued messages. Partitions are served concurrently, but each has only
    /// one message in flight, because a second message could overtake one that fails.
    pub(super) async fn flush(&mut self) -> Result<(), Error> {
        let Self { cluster, unsent, next_hold, .. } = self;
        let cluster = &*cluster;
        let used = Vec::from_iter(unsent.keys().copied());
        let mut send_holds = async || {
            if cluster.check().is_ok() && Instant::now() >= *next_hold {
                *next_hold = Instant::now() + HOLD_INTERVAL;
                let holds = used.iter().map(|&partition| {
                    send(cluster, partition, PublishMessage::build().payload(hold().into()))
                });
                let _ = timeout(PUBLISH_RETRY_DELAY, join_all(holds)).await;
            }
        };
        let sent = unsent.iter_mut().map(|(partition, messages)| async move {
            while let Some(message) = messages.front() {
                send(cluster, *partition, message.clone()).await?;
                // A message is dropped only once the broker has confirmed it.
                messages.pop_front();
            }
            Ok(())
        });
        let mut sent = pin!(join_all(sent));
        let outcome: Result<(), Error> = loop {
            match timeout(PUBLISH_RETRY_DELAY, &mut sent).await {
                Ok(outcomes) => break outcomes.into_iter().collect(),
                Err(_) => send_holds().await,
            }
        };
        if outcome.is_err() {
            send_holds().await;
        }
        outcome
    }
}

/// Publishes one message to a partition's input, and waits for the confirmation.
async fn send(cluster: &ClusterConnection, partition: u32, message: PublishMessage) -> Result<u64, Error> {
    cluster.publish(streams::subject(cluster, format!("in.{partition}")), message).await
}

/// Parses the id of a message from a [`Publisher`]. Returns `None` for any other message.
pub(super) fn publisher_sequence(message: &async_nats::Message) -> Option<PublisherSequence> {
    let headers = message.headers.as_ref().filter(|_| is_binary(&message.payload))?;
    let (id, count) = headers.get(NATS_MESSAGE_ID)?.as_str().split_once('.')?;
    Some(PublisherSequence { publisher: u64::from_str_radix(id, 16).ok()?, count: count.parse().ok()? })
}
