//! Reads a consumer's messages in their order, and tells an empty stream from a broker that does not answer.

use std::time::{Duration, Instant};

use async_nats::jetstream::Message;
use async_nats::jetstream::consumer::pull::{BatchConfig, Config};
use async_nats::jetstream::consumer::{AckPolicy, PullConsumer};
use async_nats::jetstream::stream::Stream;
use async_nats::{StatusCode, Subject, Subscriber};
use tokio::time::timeout;
use tokio_stream::StreamExt;

use super::cluster::{Cluster, REQUEST_TIMEOUT};
use crate::base::error::Error;

/// The connection is looked at this often while nothing comes.
const POLL_INTERVAL: Duration = Duration::from_millis(250);

pub(super) struct PullReader {
    cluster: Cluster,
    pub consumer: PullConsumer,
    inbox: Subject,
    answers: Subscriber,
    connects: u64,
    /// The bytes of one pull. It grows to fit the largest message.
    bytes: usize,
    /// The deliveries so far, if no one else pulls.
    deliveries: Option<u64>,
    /// The messages that the broker had left after the last pull.
    pub pending: u64,
}

pub(super) struct Delivery {
    pub message: Message,
    pub sequence: u64,
    /// When the broker stored it, in nanoseconds.
    pub time: i64,
}

impl PullReader {
    /// With `is_alone`, a message that gets lost on its way is a failure, as the next would come before it.
    pub(super) async fn new(
        cluster: &Cluster,
        stream: &Stream,
        config: Config,
        is_sole_reader: bool,
    ) -> Result<Self, Error> {
        let (inbox, connects) = (Subject::from(cluster.client.new_inbox()), cluster.connects());
        let action = format!("reading {}", stream.cached_info().config.name);
        let consumer = stream.create_consumer(config).await.map_err(cluster.failed(&action))?;
        let answers = cluster.client.subscribe(inbox.clone()).await.map_err(cluster.failed(&action))?;
        let (deliveries, pending) = (is_sole_reader.then_some(0), consumer.cached_info().num_pending);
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

    /// Up to `most` of the messages that wait. If there is none, it waits for `patience`.
    pub(super) async fn pull(&mut self, max_messages: usize, wait: Duration) -> Result<Vec<Delivery>, Error> {
        let (mut found, mut bytes) = (Vec::new(), 0);
        self.request(max_messages, wait).await?;
        // A pull that is filled exactly gets no closing status.
        while found.len() < max_messages && bytes < self.bytes {
            let message = self.next(wait + REQUEST_TIMEOUT).await?;
            match message.status {
                // A sender may give its message any status.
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
        // A busy broker may let a pull run out although messages wait.
        if found.is_empty() && self.pending > 0 {
            let pending = self.consumer.info().await.map(|info| info.num_pending);
            self.pending = pending.map_err(|error| self.failure(error))?;
        }
        Ok(found)
    }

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

/// Hands `take` the messages that a stream has under a subject, or under any, as far as `last`.
pub(super) async fn read_all(
    cluster: &Cluster,
    stream: &Stream,
    (filter_subject, last): (String, u64),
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
            reached = found.last().map_or(reached, |it| it.sequence);
            found.into_iter().filter(|it| it.sequence <= last).try_for_each(&mut consume)?;
        }
        Ok(())
    };
    let outcome = read().await;
    if cluster.check().is_ok() {
        let _ = stream.delete_consumer(&reader.consumer.cached_info().name).await;
    }
    outcome
}
