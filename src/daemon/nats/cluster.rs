//! A connection to one cluster: its partitions, its subjects, and its failures in words.

use std::collections::hash_map::RandomState;
use std::fmt::{self, Display};
use std::hash::BuildHasher;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use async_nats::connection::State;
use async_nats::jetstream::context::GetStreamErrorKind;
use async_nats::jetstream::message::PublishMessage;
use async_nats::jetstream::stream::{Config, Stream};
use async_nats::jetstream::{Context, ContextBuilder, ErrorCode};
use async_nats::{Client, ConnectErrorKind};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use tokio::runtime::Runtime;

use super::{Broker, streams};
use crate::base::error::Error;
use crate::daemon::profile::DEFAULT_STREAM;
use crate::daemon::store::StorageFailure;

/// For any one answer of the broker.
pub(super) const REQUEST_TIMEOUT: Duration = Duration::from_secs(5);
/// What `/healthz` says.
pub(super) const BROKER_UNREACHABLE: &str = "the broker is away";
const DEFAULT_PARTITIONS: u32 = 16;
/// Bytes. The broker may allow more, but is slow to serve others meanwhile.
const MAX_PAYLOAD_BYTES: usize = 512 << 10;
/// The broker's limit counts the headers too.
const HEADER_RESERVE_BYTES: usize = 1024;
const ESCAPED_IN_SUBJECTS: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_');

#[derive(Debug, Clone)]
pub(super) struct Cluster {
    pub broker: Arc<Broker>,
    pub client: Client,
    pub context: Context,
    pub partitions: u32,
    pub replicas: usize,
    /// The bytes that may wait in one partition.
    pub backlog: i64,
}

/// FNV-1a with 32 bits, as the broker's own `partition` mapping has it.
pub(super) fn partition_of(stream: Option<&str>, partitions: u32) -> u32 {
    let add = |hash: u32, byte: u8| (hash ^ u32::from(byte)).wrapping_mul(0x0100_0193);
    token(stream).bytes().fold(0x811C_9DC5, add) % partitions
}

/// A stream's name as one part of a subject.
pub(super) fn token(stream: Option<&str>) -> std::borrow::Cow<'_, str> {
    utf8_percent_encode(stream.filter(|name| !name.is_empty()).unwrap_or(DEFAULT_STREAM), ESCAPED_IN_SUBJECTS)
        .into()
}

pub(super) fn random_id() -> String {
    format!("{:016x}", RandomState::new().hash_one(std::process::id()))
}

/// One of its own, so that no lease depends on how busy the embedding program's is.
pub(super) fn runtime() -> Result<Runtime, Error> {
    let mut builder = tokio::runtime::Builder::new_multi_thread();
    builder
        .worker_threads(1)
        .thread_name("broker")
        .enable_all()
        .build()
        .map_err(|error| Error::io("starting", error))
}

fn transient(error: Error) -> StorageFailure {
    StorageFailure { error, is_transient: true }
}

impl Cluster {
    async fn connect(broker: &Broker) -> Result<Self, StorageFailure> {
        let options = broker.options().map_err(|error| StorageFailure { error, is_transient: false })?;
        let client = options.connect(&broker.servers[..]).await.map_err(|error| {
            let (cause, is_transient) = match error.kind() {
                ConnectErrorKind::Authentication | ConnectErrorKind::AuthorizationViolation => {
                    ("the credentials are missing or refused", false)
                }
                _ if error.to_string().to_lowercase().contains("certificate") => ("TLS has failed", false),
                ConnectErrorKind::Tls | ConnectErrorKind::Configuration => ("TLS has failed", false),
                _ => (BROKER_UNREACHABLE, true),
            };
            StorageFailure { error: Error::storage(format!("{broker}: {cause} ({error})")), is_transient }
        })?;
        // Each partition bounds its own messages under way. A shared bound could be used up by waiting ones.
        let context =
            ContextBuilder::new().timeout(REQUEST_TIMEOUT).max_ack_inflight(1 << 20).build(client.clone());
        let partitions = broker.partitions.unwrap_or(DEFAULT_PARTITIONS);
        let backlog = streams::share(broker.backlog, partitions);
        Ok(Self {
            broker: broker.clone().into(),
            client,
            context,
            partitions,
            replicas: broker.replicas,
            backlog,
        })
    }

    /// Whoever makes the first input decides on the partitions.
    pub(super) async fn open(broker: &Broker) -> Result<Self, StorageFailure> {
        let mut cluster = Self::connect(broker).await?;
        let first = cluster.stream(streams::input(&cluster, 0)).await.map_err(transient)?;
        cluster
            .adopt(&first.cached_info().config)
            .map_err(|error| StorageFailure { error, is_transient: false })?;
        for partition in 1..cluster.partitions {
            cluster.stream(streams::input(&cluster, partition)).await.map_err(transient)?;
        }
        Ok(cluster)
    }

    /// The same cluster on a new connection.
    pub(super) async fn reconnect(&self) -> Result<Self, Error> {
        self.check()?;
        let Self { client, context, .. } =
            Self::connect(&self.broker).await.map_err(|failure| Error::storage(failure.error.to_string()))?;
        Ok(Self { client, context, ..self.clone() })
    }

    /// It makes nothing.
    pub(super) async fn find(broker: &Broker) -> Result<Self, Error> {
        let mut cluster = Self::connect(broker).await.map_err(|failure| failure.error)?;
        let first = cluster.existing(&streams::input(&cluster, 0).name).await?;
        let first = first.ok_or_else(|| cluster.failure("the broker has no cluster of this name"))?;
        cluster.adopt(&first.cached_info().config).map(|()| cluster)
    }

    fn adopt(&mut self, first: &Config) -> Result<(), Error> {
        self.partitions = streams::partitions(first).map_err(|cause| self.failure(cause))?;
        (self.replicas, self.backlog) = (first.num_replicas, first.max_bytes);
        match self.broker.partitions.filter(|&wanted| wanted != self.partitions) {
            Some(wanted) => Err(self.failure(format!(
                "it has {} partitions, and cannot be given {wanted}; choose another name for a new cluster",
                self.partitions
            ))),
            None => Ok(()),
        }
    }

    pub(super) async fn existing(&self, name: &str) -> Result<Option<Stream>, Error> {
        self.check()?;
        self.context.get_stream(name).await.map(Some).or_else(|error| match error.kind() {
            GetStreamErrorKind::JetStream(error) if error.error_code() == ErrorCode::STREAM_NOT_FOUND => {
                Ok(None)
            }
            _ => Err(self.failure(format!("JetStream does not answer; is it turned on? ({error})"))),
        })
    }

    /// It is made if it is new.
    pub(super) async fn stream(&self, config: Config) -> Result<Stream, Error> {
        let name = config.name.clone();
        let stream = match self.existing(&name).await? {
            Some(stream) => stream,
            None => {
                let action = match config.max_bytes {
                    ..=0 => format!("making {name}"),
                    bytes => {
                        format!("making {name}, for which the broker must reserve {} MB", bytes / 1_000_000)
                    }
                };
                self.context.create_stream(config).await.map_err(self.failed(action))?
            }
        };
        // An input that is left of another cluster would sort the streams in another way.
        let is_first = name == streams::input(self, 0).name;
        match streams::partitions(&stream.cached_info().config) {
            Ok(count) if !is_first && count != self.partitions => {
                Err(self
                    .failure(format!("{name} is one of {count} partitions, and not of {}", self.partitions)))
            }
            Err(cause) if !is_first => Err(self.failure(cause)),
            _ => Ok(stream),
        }
    }

    /// The same, and it is given these bounds of age and size. Its other settings are left to the operator.
    pub(super) async fn bounded_stream(&self, config: Config) -> Result<Stream, Error> {
        let Config { max_age, max_bytes, duplicate_window, .. } = config;
        let stream = self.stream(config).await?;
        let found = &stream.cached_info().config;
        if (found.max_age, found.max_bytes) != (max_age, max_bytes) {
            let wanted = Config { max_age, max_bytes, duplicate_window, ..found.clone() };
            self.context
                .update_stream(wanted)
                .await
                .map_err(self.failed(format!("changing {}", found.name)))?;
        }
        Ok(stream)
    }

    /// Returns its sequence number once it is stored.
    pub(super) async fn publish(&self, subject: String, message: PublishMessage) -> Result<u64, Error> {
        self.check()?;
        let failed = || self.failed(format!("publishing to {subject}"));
        let answer = self.context.send_publish(subject.clone(), message).await.map_err(failed())?;
        Ok(answer.await.map_err(failed())?.sequence)
    }

    /// The bytes that a message may hold.
    pub(super) fn max_payload(&self) -> usize {
        self.client
            .max_payload()
            .saturating_sub(HEADER_RESERVE_BYTES)
            .clamp(HEADER_RESERVE_BYTES, MAX_PAYLOAD_BYTES)
    }

    /// How often it has connected.
    pub(super) fn connects(&self) -> u64 {
        self.client.statistics().connects.load(Ordering::Relaxed)
    }

    /// Fails at once where a request would only be kept for later.
    pub(super) fn check(&self) -> Result<(), Error> {
        if self.client.connection_state() == State::Connected {
            Ok(())
        } else {
            Err(self.failure(BROKER_UNREACHABLE))
        }
    }

    pub(super) fn failure(&self, cause: impl Display) -> Error {
        Error::storage(format!("{self}: {cause}"))
    }

    pub(super) fn failed<E: Display>(&self, action: impl Display) -> impl FnOnce(E) -> Error {
        move |error| self.failure(format_args!("{action}: {error}"))
    }
}

impl Display for Cluster {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.broker.fmt(out)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn partitions_follow_the_published_vectors_of_fnv_1a() {
        for (name, hash) in [("a", 0xE40C_292C_u32), ("foobar", 0xBF9C_F968)] {
            assert_eq!(partition_of(Some(name), u32::MAX), hash);
        }
        assert_eq!(token(Some("a.b *>ü-_")), "a%2Eb%20%2A%3E%C3%BC-_");
    }
}
