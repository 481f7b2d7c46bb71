//! The broker's streams of a cluster: their names, subjects and settings.

use std::time::Duration;

use async_nats::jetstream::stream::{Config, DiscardPolicy, Republish, RetentionPolicy};

use super::cluster::Cluster;
use crate::daemon::store::RetentionLimits;

/// That of this layout. It stands in every stream's description.
const FORMAT_VERSION: u32 = 1;
/// The broker refuses a message that is larger than its whole stream may be.
const MIN_STREAM_BYTES: u64 = 4_000_000;

/// One part's bound, of so many bytes for all.
pub(super) fn share(bytes: u64, parts: u32) -> i64 {
    (bytes / u64::from(parts)).max(MIN_STREAM_BYTES).try_into().unwrap_or(i64::MAX)
}

/// Those of the cluster that made a stream, or why it cannot be used.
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

/// The stream `CLUSTER_KIND`, for the subject `CLUSTER.KIND` and all below it.
fn stream(cluster: &Cluster, kind: &str) -> Config {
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

pub(super) fn subject(cluster: &Cluster, rest: impl std::fmt::Display) -> String {
    format!("{}.{rest}", cluster.broker.name)
}

/// The broker counts time in nanoseconds, and refuses a window for duplicates that is longer than the age.
fn expiring(config: Config, age: Duration, window: Duration) -> Config {
    let max_age = age.clamp(Duration::from_secs(1), Duration::from_secs(100 * 365 * 86_400));
    Config { max_age, duplicate_window: window.min(max_age), ..config }
}

/// A message stays until it is acknowledged. When it is full, new ones are refused.
pub(super) fn input(cluster: &Cluster, partition: u32) -> Config {
    Config {
        retention: RetentionPolicy::WorkQueue,
        discard: DiscardPolicy::New,
        max_bytes: cluster.backlog,
        duplicate_window: Duration::from_secs(120),
        ..stream(cluster, &format!("in.{partition}"))
    }
}

/// Only its owner shortens it.
pub(super) fn journal(cluster: &Cluster, partition: u32) -> Config {
    stream(cluster, &format!("journal.{partition}"))
}

/// Repeats are refused by their position, so the window may be short, which spares the broker's memory.
pub(super) fn results(cluster: &Cluster, partition: u32, retention: RetentionLimits) -> Config {
    let config = stream(cluster, &format!("out.{partition}"));
    let (source, destination) = (config.subjects[0].clone(), subject(cluster, "live.>"));
    Config {
        max_bytes: share(retention.bytes, cluster.partitions),
        republish: Some(Republish { source, destination, headers_only: false }),
        ..expiring(config, retention.age, Duration::from_secs(10))
    }
}

const LONG_DUPLICATE_WINDOW: Duration = Duration::from_secs(3600);

pub(super) fn dead_letters(cluster: &Cluster, retention: RetentionLimits) -> Config {
    let config = expiring(stream(cluster, "aside"), retention.age, LONG_DUPLICATE_WINDOW);
    Config { max_bytes: share(retention.bytes, 10), ..config }
}

/// An alarm stays until every taker has had it.
pub(super) fn alarms(cluster: &Cluster, retention: RetentionLimits) -> Config {
    let config = expiring(stream(cluster, "alarms"), retention.age, LONG_DUPLICATE_WINDOW);
    Config { retention: RetentionPolicy::Interest, ..config }
}

pub(super) fn bucket(cluster: &Cluster) -> String {
    format!("{}_leases", cluster.broker.name)
}

/// A key-value bucket, spelled out: `create_key_value` cannot read what a broker of version 2.9 answers.
pub(super) fn leases(cluster: &Cluster, lease: Duration) -> Config {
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
