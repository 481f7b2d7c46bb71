//! Reads messages from a JetStream pull consumer, in order.
//!
//! The input, the journal, the results and the alarm queue are all read this way. An empty result means that
//! the broker has answered that it has no message. A lost connection or a missing response is an error, so it
//! is never mistaken for a silence of the data.

use std::time::{Duration, Instant};

use async_nats::jetstream::Message;
use async_nats::jetstream::consumer::pull::{BatchConfig, Config};
use async_nats::jetstream::consumer::{AckPolicy, PullConsumer};
use async_nats::jetstream::stream::Stream;
use async_nats::{StatusCode, Subject, Subscriber};
use tokio::time::timeout;
use tokio_stream::StreamExt;

use super::cluster::{ClusterConnection, REQUEST_TIMEOUT};
use crate::base::error::Error;

/// How often the connection is checked while a response is awaited.
const POLL_INTERVAL: Duration = Duration::from_millis(250);

/// A pull consumer with the subscription on which its messages arrive.
pub(super) struct PullReader {
    cluster: ClusterConnection,
    pub consumer: PullConsumer,
    /// The subject to which the broker sends the responses.
    inbox: Subject,
    answers: Subscriber,
    /// The client's connection count at creation. After a reconnection, messages may have been lost.
    connects: u64,
    /// The byte limit of one pull. It doubles until the largest message fits.
    bytes: usize,
    /// The number of messages received so far. It is `None` if the consumer is shared with other readers.
    deliveries: Option<u64>,
    /// The number of undelivered messages that the broker reported after the last pull.
    pub pending: u64,
}

/// A received message, with its place in the JetStream stream.
pub(super) struct Delivery {
    pub message: Message,
    pub sequence: u64,
    /// When the broker stored the message, in nanoseconds since 1970.
    pub time: i64,
}

impl PullReader {
    /// Creates or opens a consumer. With `is_sole_reader`, a gap in the deliveries is an error, because the
    /// lost message would be redelivered after later ones.
    pub(super) async fn new(
        cluster: &ClusterConnection,
        stream: &Stream,
        config: Config,
        is_sole_reader: bool,
    ) -> Result<Self, Error> {
        let inbox = Subject::from(cluster.client.new_inbox());
        let connects = cluster.connects();
        let action = format!("reading {}", stream.cached_info().config.name);
        let consumer = stream.create_consumer(config).await.map_err(cluster.failed(&action))?;
        let answers = cluster.client.subscribe(inbox.clone()).await.map_err(cluster.failed(&action))?;
        let deliveries = is_sole_reader.then_some(0);
        let pending = consumer.cached_info().num_pending;
        Ok(Self {
            cluster: cluster.clone(),
            consumer,
            inbox,
            answers,
            connects,
            bytes: 1 << 20,
            deliveries,
            pending,
        })
    }

    /// Returns up to `max_messages` waiting messages. If there are none, it waits for up to `wait`.
    pub(super) async fn pull(&mut self, max_messages: usize, wait: Duration) -> Result<Vec<Delivery>, Error> {
        let mut found = Vec::new();
        let mut bytes = 0;
        self.request(max_messages, wait).await?;
        // The broker sends no final status message when a pull reaches one of its limits exactly.
        while found.len() < max_messages && bytes < self.bytes {
            let message = self.next(wait + REQUEST_TIMEOUT).await?;
            match message.status {
                // Data messages are recognised by their reply subject, because a sender can forge a status.
                _ if message.reply.is_some() => {
                    bytes += message.length;
                    found.push(self.delivery(message)?);
                }
                Some(StatusCode::TIMEOUT | StatusCode::NOT_FOUND) => break,
                _ if !message.description.as_ref().is_some_and(|text| text.contains("MaxBytes")) => {
                    return Err(self.failure(message.description.as_deref().unwrap_or("it is gone")));
                }
                _ if found.is_empty() => {
                    self.bytes *= 2;
                    self.request(max_messages, wait).await?;
                }
                _ => break,
            }
        }
        // A busy broker may let a pull expire although messages are waiting, so ask for the count.
        if found.is_empty() && self.pending > 0 {
            let pending = self.consumer.info().await.map(|info| info.num_pending);
            self.pending = pending.map_err(|error| self.failure(error))?;
        }
        Ok(found)
    }

    /// Sends a pull request.
    async fn request(&self, batch: usize, wait: Duration) -> Result<(), Error> {
        self.cluster.check()?;
        let request = BatchConfig {
            batch,
            expires: Some(wait),
            no_wait: true,
            max_bytes: self.bytes,
            ..Default::default()
        };
        self.consumer.request_batch(request, self.inbox.clone()).await.map_err(|error| self.failure(error))
    }

    /// Waits for the next response, and fails if the connection breaks or nothing arrives within `wait`.
    async fn next(&mut self, wait: Duration) -> Result<async_nats::Message, Error> {
        let began = Instant::now();
        loop {
            let answer = timeout(POLL_INTERVAL, self.answers.next()).await;
            if self.cluster.check().is_err() || self.cluster.connects() != self.connects {
                return Err(self.failure("the connection has broken"));
            }
            match answer {
                Ok(Some(message)) => return Ok(message),
                Err(_) if began.elapsed() < wait => {}
                _ => return Err(self.failure("the broker does not answer")),
            }
        }
    }

    /// Reads a data message's metadata, and checks that no delivery was missed.
    fn delivery(&mut self, message: async_nats::Message) -> Result<Delivery, Error> {
        let message = Message { message, context: self.cluster.context.clone() };
        let info = message.info().map_err(|error| self.failure(error))?;
        self.deliveries = self.deliveries.map(|before| before + 1);
        if self.deliveries.is_some_and(|count| count != info.consumer_sequence) {
            return Err(self.failure("a message was lost on its way, and will be read again"));
        }
        self.pending = info.pending;
        let time = info.published.unix_timestamp_nanos() as i64;
        Ok(Delivery { sequence: info.stream_sequence, time, message })
    }

    fn failure(&self, cause: impl std::fmt::Display) -> Error {
        self.cluster.failure(format!("reading {}: {cause}", self.consumer.cached_info().stream_name))
    }
}

/// Calls `consume` with a stream's messages up to the sequence number `last`, through a temporary consumer.
/// `filter_subject` selects the messages; if it is empty, all are read.
pub(super) async fn read_all(
    cluster: &ClusterConnection,
    stream: &Stream,
    filter_subject: String,
    last: u64,
    mut consume: impl FnMut(Delivery) -> Result<(), Error>,
) -> Result<(), Error> {
    let config = Config {
        filter_subject,
        ack_policy: AckPolicy::None,
        inactive_threshold: Duration::from_secs(600),
        memory_storage: true,
        ..Config::default()
    };
    let mut reader = PullReader::new(cluster, stream, config, true).await?;
    let mut read = async || {
        let mut reached = 0;
        while reader.pending > 0 && reached < last {
            let found = reader.pull(4096, POLL_INTERVAL).await?;
            reached = found.last().map_or(reached, |delivery| delivery.sequence);
            found.into_iter().filter(|delivery| delivery.sequence <= last).try_for_each(&mut consume)?;
        }
        Ok(())
    };
    let outcome = read().await;
    if cluster.check().is_ok() {
        let _ = stream.delete_consumer(&reader.consumer.cached_info().name).await;
    }
    outcome
}
