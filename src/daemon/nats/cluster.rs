//! A connection to one cluster on a NATS broker.
//!
//! Gateways, workers and publishers all reach the broker through [`ClusterConnection`]. It creates the cluster's
//! JetStream streams, publishes with confirmation, and words the errors. This module also maps the name of a
//! data stream to its partition.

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

/// How long to wait for any single response from the broker.
pub(super) const REQUEST_TIMEOUT: Duration = Duration::from_secs(5);
/// The summary that `/healthz` shows while there is no connection.
pub(super) const BROKER_UNREACHABLE: &str = "the broker is away";
/// The number of partitions of a new cluster, unless the user sets one.
const DEFAULT_PARTITIONS: u32 = 16;
/// The largest payload that is sent. The broker may allow more, but large messages delay its other clients.
const MAX_PAYLOAD_BYTES: usize = 512 << 10;
/// The bytes reserved for headers, which count towards the broker's limit on the size of a message.
const HEADER_RESERVE_BYTES: usize = 1024;
/// The characters that are percent-encoded when a stream's name is used in a subject.
const ESCAPED_IN_SUBJECTS: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_');

/// A connection to the broker, with the cluster's parameters. Clones share the connection.
#[derive(Debug, Clone)]
pub(super) struct ClusterConnection {
    pub broker: Arc<Broker>,
    pub client: Client,
    pub context: Context,
    pub partitions: u32,
    pub replicas: usize,
    /// The bytes of input that may wait in one partition.
    pub backlog: i64,
}

/// Returns the partition of a data stream: the 32-bit FNV-1a hash of its [`token`], modulo `partitions`. The
/// broker's `partition` subject mapping computes the same, so other clients can publish through it.
pub(super) fn partition_of(stream: Option<&str>, partitions: u32) -> u32 {
    let add = |hash: u32, byte: u8| (hash ^ u32::from(byte)).wrapping_mul(0x0100_0193);
    token(stream).bytes().fold(0x811C_9DC5, add) % partitions
}

/// Encodes a data stream's name as one token (dot-separated part) of a subject.
pub(super) fn token(stream: Option<&str>) -> std::borrow::Cow<'_, str> {
    utf8_percent_encode(stream.filter(|name| !name.is_empty()).unwrap_or(DEFAULT_STREAM), ESCAPED_IN_SUBJECTS)
        .into()
}

/// Returns 16 random hexadecimal digits, which identify a worker or a publisher.
pub(super) fn random_id() -> String {
    format!("{:016x}", RandomState::new().hash_one(std::process::id()))
}

/// Creates a dedicated tokio runtime, so that lease renewal does not depend on the load of the embedding
/// program's runtime.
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

impl ClusterConnection {
    /// Connects, assuming the parameters in `broker`. Authentication and TLS failures are permanent.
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
        // Each partition limits its own unconfirmed messages. The shared limit is set very high, because
        // blocked partitions could otherwise use it up and stall the rest.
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

    /// Connects, and creates the partitions' input streams if necessary. Whoever creates the input of
    /// partition 0 fixes the cluster's parameters, and everyone else adopts them.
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

    /// Opens another connection to the same cluster.
    pub(super) async fn reconnect(&self) -> Result<Self, Error> {
        self.check()?;
        let Self { client, context, .. } =
            Self::connect(&self.broker).await.map_err(|failure| Error::storage(failure.error.to_string()))?;
        Ok(Self { client, context, ..self.clone() })
    }

    /// Connects to an existing cluster, without creating anything.
    pub(super) async fn find(broker: &Broker) -> Result<Self, Error> {
        let mut cluster = Self::connect(broker).await.map_err(|failure| failure.error)?;
        let first = cluster.existing(&streams::input(&cluster, 0).name).await?;
        let first = first.ok_or_else(|| cluster.failure("the broker has no cluster of this name"))?;
        cluster.adopt(&first.cached_info().config).map(|()| cluster)
    }

    /// Takes the cluster's parameters from the configuration of partition 0's input stream. It fails if the
    /// user has asked for a different number of partitions.
    fn adopt(&mut self, first: &Config) -> Result<(), Error> {
        self.partitions = streams::partitions(first).map_err(|cause| self.failure(cause))?;
        self.replicas = first.num_replicas;
        self.backlog = first.max_bytes;
        match self.broker.partitions.filter(|&wanted| wanted != self.partitions) {
            Some(wanted) => Err(self.failure(format!(
                "it has {} partitions, and cannot be given {wanted}; choose another name for a new cluster",
                self.partitions
            ))),
            None => Ok(()),
        }
    }

    /// Returns the JetStream stream with this name, or `None` if there is none.
    pub(super) async fn existing(&self, name: &str) -> Result<Option<Stream>, Error> {
        self.check()?;
        self.context.get_stream(name).await.map(Some).or_else(|error| match error.kind() {
            GetStreamErrorKind::JetStream(error) if error.error_code() == ErrorCode::STREAM_NOT_FOUND => {
                Ok(None)
            }
            _ => Err(self.failure(format!("JetStream does not answer; is it turned on? ({error})"))),
        })
    }

    /// Returns the JetStream stream that `config` names, creating it if it does not exist.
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
        // A stream that is left over from a cluster with another number of partitions holds the wrong data
        // streams. Partition 0's input is exempt, because it defines that number.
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

    /// Opens or creates a JetStream stream, and updates its limits of age and size to those in `config`. Its
    /// other settings stay as the operator has left them.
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

    /// Publishes a message, waits until the broker has stored it, and returns its sequence number.
    pub(super) async fn publish(&self, subject: String, message: PublishMessage) -> Result<u64, Error> {
        self.check()?;
        let failed = || self.failed(format!("publishing to {subject}"));
        let answer = self.context.send_publish(subject.clone(), message).await.map_err(failed())?;
        Ok(answer.await.map_err(failed())?.sequence)
    }

    /// Returns the largest payload that a message may have, in bytes.
    pub(super) fn max_payload(&self) -> usize {
        self.client
            .max_payload()
            .saturating_sub(HEADER_RESERVE_BYTES)
            .clamp(HEADER_RESERVE_BYTES, MAX_PAYLOAD_BYTES)
    }

    /// Returns how many times the client has connected. A change reveals a reconnection.
    pub(super) fn connects(&self) -> u64 {
        self.client.statistics().connects.load(Ordering::Relaxed)
    }

    /// Fails if the client is disconnected. Without this check, the client would buffer a request until
    /// later.
    pub(super) fn check(&self) -> Result<(), Error> {
        if self.client.connection_state() == State::Connected {
            Ok(())
        } else {
            Err(self.failure(BROKER_UNREACHABLE))
        }
    }

    /// Returns a storage error whose message starts with the broker's URL.
    pub(super) fn failure(&self, cause: impl Display) -> Error {
        Error::storage(format!("{self}: {cause}"))
    }

    /// Returns a function for `map_err` that reports an error as having occurred during `action`.
    pub(super) fn failed<E: Display>(&self, action: impl Display) -> impl FnOnce(E) -> Error {
        move |error| self.failure(format_args!("{action}: {error}"))
    }
}

impl Display for ClusterConnection {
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
