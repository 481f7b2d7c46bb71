//! The names, subjects and configurations of a cluster's JetStream streams.
//!
//! In this module a "stream" is a JetStream stream, not a stream of observations. Each partition has an
//! input, a journal and a results stream. The dead letters, the alarm queue and the leases are shared by all
//! partitions.

use std::time::Duration;

use async_nats::jetstream::stream::{Config, DiscardPolicy, Republish, RetentionPolicy};

use super::cluster::ClusterConnection;
use crate::daemon::store::RetentionLimits;

/// The version of the cluster's stored format, which is written into every stream's description.
const FORMAT_VERSION: u32 = 1;
/// The smallest size limit of a stream. The broker rejects a message that is larger than its stream's limit.
const MIN_STREAM_BYTES: u64 = 4_000_000;

/// Divides a total size limit evenly, and returns the limit of one of the `parts`.
pub(super) fn share(bytes: u64, parts: u32) -> i64 {
    (bytes / u64::from(parts)).max(MIN_STREAM_BYTES).try_into().unwrap_or(i64::MAX)
}

/// Reads the cluster's number of partitions from a stream's description. The error says why the stream cannot
/// be used.
pub(super) fn partitions(Config { name, description, .. }: &Config) -> Result<u32, String> {
    let read = |text: &str| {
        let (version, rest) = text.strip_prefix("seqadj format ")?.split_once(", ")?;
        Some((
            version.parse::<u32>().ok()?,
            rest.strip_suffix(" partitions").and_then(|count| count.parse().ok()),
        ))
    };
    match description.as_deref().and_then(read) {
        Some((FORMAT_VERSION, Some(count @ 1..))) => Ok(count),
        Some((version, _)) if version > FORMAT_VERSION => Err(format!(
            "{name} has format version {version}, and this seqadj reads up to {FORMAT_VERSION}; use a newer one"
        )),
        _ => Err(format!("{name} is another program's, or its description was changed; choose another name")),
    }
}

/// Returns the base configuration of the stream `CLUSTER_KIND`, which stores the subject `CLUSTER.KIND` and
/// all subjects below it.
fn stream(cluster: &ClusterConnection, kind: &str) -> Config {
    let subject = subject(cluster, kind);
    Config {
        name: subject.replace('.', "_"),
        description: Some(format!("seqadj format {FORMAT_VERSION}, {} partitions", cluster.partitions)),
        subjects: vec![format!("{subject}.>"), subject],
        num_replicas: cluster.replicas,
        max_bytes: -1,
        ..Config::default()
    }
}

/// Prefixes `rest` with the cluster's name.
pub(super) fn subject(cluster: &ClusterConnection, rest: impl std::fmt::Display) -> String {
    format!("{}.{rest}", cluster.broker.name)
}

/// Sets a stream's maximum `age` and its `window` for detecting duplicates. The age is capped so that it fits
/// the broker's 64-bit nanoseconds, and the broker requires that the window is no longer than the age.
fn expiring(config: Config, age: Duration, window: Duration) -> Config {
    let max_age = age.clamp(Duration::from_secs(1), Duration::from_secs(100 * 365 * 86_400));
    Config { max_age, duplicate_window: window.min(max_age), ..config }
}

/// Configures a partition's input. A message stays until it is acknowledged, and a full stream rejects new
/// ones.
pub(super) fn input(cluster: &ClusterConnection, partition: u32) -> Config {
    Config {
        retention: RetentionPolicy::WorkQueue,
        discard: DiscardPolicy::New,
        max_bytes: cluster.backlog,
        duplicate_window: Duration::from_secs(120),
        ..stream(cluster, &format!("in.{partition}"))
    }
}

/// Configures a partition's journal. It has no limits, because only its owner knows what can be deleted.
pub(super) fn journal(cluster: &ClusterConnection, partition: u32) -> Config {
    stream(cluster, &format!("journal.{partition}"))
}

/// Configures a partition's results, which the broker also republishes under `CLUSTER.live`. Duplicates are
/// rejected by sequence number, so the duplicate window can be short, which saves the broker memory.
pub(super) fn results(cluster: &ClusterConnection, partition: u32, retention: RetentionLimits) -> Config {
    let config = stream(cluster, &format!("out.{partition}"));
    let source = config.subjects[0].clone();
    let destination = subject(cluster, "live.>");
    Config {
        max_bytes: share(retention.bytes, cluster.partitions),
        republish: Some(Republish { source, destination, headers_only: false }),
        ..expiring(config, retention.age, Duration::from_secs(10))
    }
}

/// The duplicate window of the dead letters and the alarm queue, which rely on message ids alone.
const LONG_DUPLICATE_WINDOW: Duration = Duration::from_secs(3600);

/// Configures the dead-letter queue, which may use a tenth as much space as the results.
pub(super) fn dead_letters(cluster: &ClusterConnection, retention: RetentionLimits) -> Config {
    let config = expiring(stream(cluster, "aside"), retention.age, LONG_DUPLICATE_WINDOW);
    Config { max_bytes: share(retention.bytes, 10), ..config }
}

/// Configures the alarm queue. An alarm stays until every sink has acknowledged it, or until it expires.
pub(super) fn alarms(cluster: &ClusterConnection, retention: RetentionLimits) -> Config {
    let config = expiring(stream(cluster, "alarms"), retention.age, LONG_DUPLICATE_WINDOW);
    Config { retention: RetentionPolicy::Interest, ..config }
}

/// Returns the name of the key-value bucket of the leases.
pub(super) fn bucket(cluster: &ClusterConnection) -> String {
    format!("{}_leases", cluster.broker.name)
}

/// Configures the stream behind the leases' key-value bucket. It is created directly, because the client's
/// `create_key_value` cannot parse the response of a NATS 2.9 broker.
pub(super) fn leases(cluster: &ClusterConnection, lease: Duration) -> Config {
    Config {
        name: format!("KV_{}", bucket(cluster)),
        subjects: vec![format!("$KV.{}.>", bucket(cluster))],
        max_messages_per_subject: 1,
        discard: DiscardPolicy::New,
        allow_rollup: true,
        deny_delete: true,
        ..expiring(stream(cluster, "leases"), lease, lease)
    }
}
