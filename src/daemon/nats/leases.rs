//! Who works on which partition. Keys expire by the broker's clock unless they are written again.
//!
//! A lease only keeps workers out of each other's way. The journal is what keeps the results right.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use async_nats::jetstream::kv::{Store, UpdateErrorKind};
use futures_util::future::join_all;
use tokio_stream::StreamExt;

use super::cluster::{Cluster, random_id};
use super::streams;
use crate::base::error::Error;

const DEFAULT_LEASE: Duration = Duration::from_secs(6);

/// One worker's way to the bucket.
#[derive(Clone)]
pub(super) struct LeaseClient {
    cluster: Cluster,
    bucket: Store,
    pub id: String,
}

pub(super) struct Leases {
    pub lease_client: LeaseClient,
    /// The revision of each partition's key.
    held: BTreeMap<u32, u64>,
    /// As the bucket has it.
    pub duration: Duration,
}

pub(super) struct LeaseSurvey {
    /// The partitions that this worker should have.
    pub share: usize,
    pub free: Vec<u32>,
}

fn key(partition: u32) -> String {
    format!("partition.{partition}")
}

impl LeaseClient {
    /// The revision of a partition's lease, if this worker has it.
    pub(super) async fn revision(&self, partition: u32) -> Result<Option<u64>, Error> {
        let entry =
            self.bucket.entry(key(partition)).await.map_err(self.cluster.failed("reading a lease"))?;
        Ok(entry.filter(|entry| entry.value == self.id).map(|entry| entry.revision))
    }

    /// Writes a lease that has this `revision`, or 0 if it is free. `None` if another worker has it.
    async fn write(&self, partition: u32, revision: u64) -> Result<Option<u64>, Error> {
        match self.bucket.update(key(partition), self.id.clone().into(), revision).await {
            Ok(revision) => Ok(Some(revision)),
            // An earlier write may have arrived although its answer did not.
            Err(error) if error.kind() == UpdateErrorKind::WrongLastRevision => {
                self.revision(partition).await
            }
            Err(error) => Err(self.cluster.failed("writing a lease")(error)),
        }
    }

    /// Only as far as this revision, and so never a successor's. Where that fails, the key expires.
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
    pub(super) async fn open(cluster: &Cluster) -> Result<Self, Error> {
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

    /// Prolongs what it holds, and forgets what it has lost.
    pub(super) async fn renew(&mut self) -> Result<(), Error> {
        self.write(Vec::from_iter(self.held.clone())).await
    }

    pub(super) async fn take(&mut self, partitions: &[u32]) -> Result<(), Error> {
        self.write(partitions.iter().map(|&partition| (partition, 0)).collect()).await
    }

    async fn write(&mut self, leases: Vec<(u32, u64)>) -> Result<(), Error> {
        self.lease_client.cluster.check()?;
        let written = join_all(
            leases.iter().map(|&(partition, revision)| self.lease_client.write(partition, revision)),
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

    pub(super) async fn release(&mut self, partition: u32) {
        if let Some(revision) = self.held.remove(&partition) {
            self.lease_client.remove(&key(partition), revision).await;
        }
    }

    /// Shows that this worker is there, and sees who else is.
    pub(super) async fn survey(&mut self) -> Result<LeaseSurvey, Error> {
        let LeaseClient { cluster, bucket, id } = &self.lease_client;
        let own = format!("worker.{id}");
        if let Err(error) = bucket.put(&own, id.clone().into()).await {
            cluster.stream(streams::leases(cluster, self.duration)).await?;
            return Err(cluster.failed("writing a lease")(error));
        }
        let listing =
            bucket.stream.info_with_subjects(">").await.map_err(cluster.failed("listing the leases"))?;
        self.duration = listing.info.config.max_age;
        let (count, mut keys) = (listing.info.state.subjects_count as usize, BTreeSet::from([own.clone()]));
        let mut listing = listing.take(count);
        while let Some((subject, _)) =
            listing.try_next().await.map_err(cluster.failed("listing the leases"))?
        {
            keys.extend(subject.strip_prefix(&bucket.prefix).map(String::from));
        }
        let workers = Vec::from_iter(keys.iter().filter(|key| key.starts_with("worker.")));
        let (rank, all) = (workers.partition_point(|&other| *other < own), cluster.partitions as usize);
        Ok(LeaseSurvey {
            share: all / workers.len() + usize::from(rank < all % workers.len()),
            free: (0..cluster.partitions).filter(|&partition| !keys.contains(&key(partition))).collect(),
        })
    }

    /// So that the others need not wait for its key to expire.
    pub(super) async fn leave(&self) {
        self.lease_client.remove(&format!("worker.{}", self.lease_client.id), i64::MAX as u64).await;
    }
}
