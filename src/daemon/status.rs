//! The cache of each stream's latest committed state and of the daemon's own metrics.
//!
//! The estimating threads write the cache after each commit, and the HTTP handlers read it. So a request
//! never waits for estimation, and never sees a result that is not yet stored.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use super::alarm::Alarm;
use super::clock::UnixMillis;
use super::notification::Notification;
use super::store::IndexedEntry;
use crate::base::error::Error;
use crate::record::Summary;

/// The upper bounds of the buckets of the lag histogram. A row's lag is the time from its decoding until it
/// is committed and published.
pub(super) const LAG_BUCKETS_SECONDS: [f64; 9] = [0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 10.0];

/// The [`DaemonStatus`] behind a lock, shared between threads.
#[derive(Debug, Default)]
pub(super) struct StatusCache(Mutex<DaemonStatus>);

/// Everything that HTTP reports without reading the database.
#[derive(Debug, Default)]
pub(super) struct DaemonStatus {
    pub streams: BTreeMap<Arc<str>, StreamStatus>,
    pub metrics: DaemonMetrics,
}

/// The committed state of one stream.
#[derive(Debug, Clone, Default)]
pub(super) struct StreamStatus {
    pub overview: StreamOverview,
    /// The history entries since the stream's last checkpoint. The database indexes entries only at a
    /// checkpoint, so history queries need this list to find the newest records.
    pub unindexed_entries: Vec<IndexedEntry>,
}

/// The part of a stream's state that `/streams` and `/metrics` report.
#[derive(Debug, Clone, Default)]
pub(super) struct StreamOverview {
    /// The stream's id in the store.
    pub id: u64,
    /// The number of records since the stream began.
    pub records: u64,
    /// The notification that holds the latest record.
    pub latest: Option<Arc<Notification>>,
    /// The estimator's counters, over all restarts.
    pub counts: Summary,
    /// When an observation was last used, if ever.
    pub used_at: Option<UnixMillis>,
    /// The moving average of the fraction of values that were rejected, from 0 to 1.
    pub rejection_rate: f64,
    /// The alarms that are currently raised.
    pub alarms: Vec<Alarm>,
}

/// Metrics of the whole process. The counters start at zero when the process starts.
#[derive(Debug, Clone, Default)]
pub(super) struct DaemonMetrics {
    /// Why the daemon cannot work at present, or `None` if it is healthy.
    pub problem: Option<HealthProblem>,
    /// The number of rows accepted, including duplicates.
    pub rows: u64,
    /// The number of rows that could not be parsed or were refused.
    pub bad_rows: u64,
    /// The bytes in use in the database, or in the journals of a broker worker.
    pub stored_bytes: u64,
    /// The number of rows in each bucket of [`LAG_BUCKETS_SECONDS`], not cumulative. The last element counts
    /// the rows beyond the last bound.
    pub lag_counts: [u64; LAG_BUCKETS_SECONDS.len() + 1],
    pub lag_sum_seconds: f64,
    /// The delivery metrics of each alarm sink.
    pub sinks: Vec<SinkMetrics>,
    /// Further metrics, which only a worker on a broker has.
    pub worker: Option<WorkerMetrics>,
}

/// The reason why the daemon is unhealthy.
#[derive(Debug, Clone)]
pub(super) struct HealthProblem {
    /// A short description that is safe to show without authentication.
    pub summary: &'static str,
    /// The full error message, which may name files and hosts.
    pub detail: String,
}

/// The state of alarm delivery to one sink (the webhook or the alarm handler).
#[derive(Debug, Clone)]
pub(super) struct SinkMetrics {
    pub name: &'static str,
    /// The number of alarms that the sink has not accepted yet.
    pub waiting: u64,
    /// The number of failed delivery attempts.
    pub failures: u64,
}

/// The metrics that are specific to a worker on a broker.
#[derive(Debug, Clone, Default)]
pub(super) struct WorkerMetrics {
    /// The number of unprocessed messages in each partition that this worker owns.
    pub waiting: BTreeMap<u32, u64>,
    /// The number of messages that were copied to the dead-letter queue.
    pub dead_letters: u64,
}

impl StatusCache {
    pub(super) fn lock(&self) -> MutexGuard<'_, DaemonStatus> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Marks the daemon as unhealthy. `summary` is shown without authentication, so it must not name a file
    /// or a host.
    pub(super) fn report_problem(&self, summary: &'static str, cause: &Error) {
        self.lock().metrics.problem = Some(HealthProblem { summary, detail: cause.to_string() });
    }

    /// Copies the name and overview of every stream, so that the caller can format them without the lock.
    pub(super) fn overviews(&self) -> Vec<(Arc<str>, StreamOverview)> {
        self.lock().streams.iter().map(|(name, status)| (name.clone(), status.overview.clone())).collect()
    }
}

impl DaemonMetrics {
    /// Counts `rows` accepted rows that all had the same `lag`, in seconds.
    pub(super) fn add_rows(&mut self, rows: u64, lag: f64) {
        self.rows += rows;
        self.lag_counts[LAG_BUCKETS_SECONDS.partition_point(|&bound| bound < lag)] += rows;
        self.lag_sum_seconds += lag * rows as f64;
    }
}
