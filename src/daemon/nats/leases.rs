//! Leases, which distribute the partitions among the workers.
//!
//! A key-value bucket has a key `worker.ID` for each live worker, and a key `partition.N` that holds the id
//! of each partition's owner. The broker expires keys that are not rewritten within the lease duration, so
//! the partitions of a dead worker become free.
//!
//! Leases only keep workers from competing. Correctness does not depend on them: if two workers both believe
//! that they own a partition, the journal accepts the commits of only one.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use async_nats::jetstream::kv::{Store, UpdateErrorKind};
use futures_util::future::join_all;
use tokio_stream::StreamExt;

use super::cluster::{ClusterConnection, random_id};
use super::streams;
use crate::base::error::Error;

/// The duration of a lease in a new bucket, unless the user sets one.
const DEFAULT_LEASE: Duration = Duration::from_secs(6);

/// One worker's access to the bucket. The partitions' threads use clones of it.
#[derive(Clone)]
pub(super) struct LeaseClient {
    cluster: ClusterConnection,
    bucket: Store,
    /// The worker's random id.
    pub id: String,
}

/// The leases that one worker holds.
pub(super) struct Leases {
    pub lease_client: LeaseClient,
    /// The revision of the key of each partition that this worker holds.
    held: BTreeMap<u32, u64>,
    /// The lease duration, as last read from the bucket's configuration.
    pub duration: Duration,
}

/// What a worker needs to know in order to rebalance.
pub(super) struct LeaseSurvey {
    /// The number of partitions that this worker should own.
    pub share: usize,
    /// The partitions that have no owner.
    pub free: Vec<u32>,
}

fn key(partition: u32) -> String {
    format!("partition.{partition}")
}

impl LeaseClient {
    /// Returns the revision of a partition's lease, or `None` if this worker does not hold it.
    pub(super) async fn revision(&self, partition: u32) -> Result<Option<u64>, Error> {
        let entry =
            self.bucket.entry(key(partition)).await.map_err(self.cluster.failed("reading a lease"))?;
        Ok(entry.filter(|entry| entry.value == self.id).map(|entry| entry.revision))
    }

    /// Acquires or renews a lease by compare-and-swap. `revision` is the key's expected revision, or 0 for a
    /// free lease. Returns the new revision, or `None` if this worker does not hold the lease.
    async fn write(&self, partition: u32, revision: u64) -> Result<Option<u64>, Error> {
        match self.bucket.update(key(partition), self.id.clone().into(), revision).await {
            Ok(revision) => Ok(Some(revision)),
            // The conflict may be with this worker's own earlier write, whose response was lost.
            Err(error) if error.kind() == UpdateErrorKind::WrongLastRevision => {
                self.revision(partition).await
            }
            Err(error) => Err(self.cluster.failed("writing a lease")(error)),
        }
    }

    /// Deletes a key's revisions up to `revision`, so a later owner's lease is never affected. A failure is
    /// ignored, because the key expires anyway.
    async fn remove(&self, key: &str, revision: u64) {
        if self.cluster.check().is_ok() {
            let _ = self
                .bucket
                .stream
                .purge()
                .filter(format!("{}{key}", self.bucket.prefix))
                .sequence(revision + 1)
                .await;
        }
    }
}

impl Leases {
    /// Opens or creates the bucket. A lease duration that the user has set replaces the bucket's.
    pub(super) async fn open(cluster: &ClusterConnection) -> Result<Self, Error> {
        let duration = cluster.broker.lease.unwrap_or(DEFAULT_LEASE);
        match cluster.broker.lease {
            Some(_) => cluster.bounded_stream(streams::leases(cluster, duration)).await?,
            None => cluster.stream(streams::leases(cluster, duration)).await?,
        };
        let bucket = cluster.context.get_key_value(streams::bucket(cluster)).await;
        let bucket = bucket.map_err(cluster.failed("opening the leases"))?;
        let lease_client = LeaseClient { cluster: cluster.clone(), bucket, id: random_id() };
        Ok(Self { lease_client, held: BTreeMap::new(), duration })
    }

    pub(super) fn holds(&self, partition: u32) -> bool {
        self.held.contains_key(&partition)
    }

    /// Renews all held leases, and forgets those that have been lost.
    pub(super) async fn renew(&mut self) -> Result<(), Error> {
        self.write(self.held.clone()).await
    }

    /// Tries to acquire free partitions. Use `holds` to see which attempts have succeeded.
    pub(super) async fn take(&mut self, partitions: &[u32]) -> Result<(), Error> {
        self.write(partitions.iter().map(|&partition| (partition, 0)).collect()).await
    }

    /// Writes leases concurrently. `leases` maps each partition to the expected revision of its key.
    async fn write(&mut self, leases: BTreeMap<u32, u64>) -> Result<(), Error> {
        self.lease_client.cluster.check()?;
        let written = join_all(
            leases.iter().map(|(&partition, &revision)| self.lease_client.write(partition, revision)),
        )
        .await;
        let mut outcome = Ok(());
        for ((partition, _), written) in leases.into_iter().zip(written) {
            match written {
                Ok(Some(revision)) => _ = self.held.insert(partition, revision),
                Ok(None) => _ = self.held.remove(&partition),
                Err(error) => outcome = Err(error),
            }
        }
        outcome
    }

    /// Gives up a lease, so that another worker can take it at once.
    pub(super) async fn release(&mut self, partition: u32) {
        if let Some(revision) = self.held.remove(&partition) {
            self.lease_client.remove(&key(partition), revision).await;
        }
    }

    /// Renews this worker's own key, and lists all keys. The partitions are divided evenly among the live
    /// workers, and the remainder goes to those whose ids sort first.
    pub(super) async fn survey(&mut self) -> Result<LeaseSurvey, Error> {
        let LeaseClient { cluster, bucket, id } = &self.lease_client;
        let own = format!("worker.{id}");
        if let Err(error) = bucket.put(&own, id.clone().into()).await {
            // The bucket may have been deleted. Create it again for the next attempt.
            cluster.stream(streams::leases(cluster, self.duration)).await?;
            return Err(cluster.failed("writing a lease")(error));
        }
        let listing =
            bucket.stream.info_with_subjects(">").await.map_err(cluster.failed("listing the leases"))?;
        self.duration = listing.info.config.max_age;
        let count = listing.info.state.subjects_count as usize;
        let mut keys = BTreeSet::from([own.clone()]);
        let mut listing = listing.take(count);
        while let Some((subject, _)) =
            listing.try_next().await.map_err(cluster.failed("listing the leases"))?
        {
            keys.extend(subject.strip_prefix(&bucket.prefix).map(String::from));
        }
        let workers = Vec::from_iter(keys.iter().filter(|key| key.starts_with("worker.")));
        let rank = workers.partition_point(|&other| *other < own);
        let all = cluster.partitions as usize;
        Ok(LeaseSurvey {
            share: all / workers.len() + usize::from(rank < all % workers.len()),
            free: (0..cluster.partitions).filter(|&partition| !keys.contains(&key(partition))).collect(),
        })
    }

    /// Deletes this worker's own key, so that the others can rebalance without waiting for it to expire.
    pub(super) async fn leave(&self) {
        self.lease_client.remove(&format!("worker.{}", self.lease_client.id), i64::MAX as u64).await;
    }
}
