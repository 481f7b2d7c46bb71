//! What is stored and may be shown: each stream's latest state, and the daemon's own figures.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use super::alarm::Alarm;
use super::clock::UnixMillis;
use super::notification::Notification;
use crate::base::error::Error;
use crate::estimator::Summary;

/// The upper ends of the lag's classes, in seconds.
pub(super) const LAG_BUCKETS_SECONDS: [f64; 9] = [0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 10.0];

#[derive(Debug, Default)]
pub(super) struct StatusCache(Mutex<DaemonStatus>);

#[derive(Debug, Default)]
pub(super) struct DaemonStatus {
    pub streams: BTreeMap<Arc<str>, StreamStatus>,
    pub metrics: DaemonMetrics,
}

#[derive(Debug, Clone, Default)]
pub(super) struct StreamStatus {
    pub overview: StreamOverview,
    /// The entries that no stored segment lists yet, each with its number of records.
    pub unindexed_entries: Vec<(u64, usize)>,
}

#[derive(Debug, Clone, Default)]
pub(super) struct StreamOverview {
    pub id: u64,
    pub records: u64,
    pub latest: Option<Arc<Notification>>,
    pub counts: Summary,
    pub used_at: Option<UnixMillis>,
    pub rejection_rate: f64,
    pub alarms: Vec<Alarm>,
}

/// Since the start.
#[derive(Debug, Clone, Default)]
pub(super) struct DaemonMetrics {
    /// Why it cannot work at present: in words for anyone, and in full.
    pub problem: Option<(&'static str, String)>,
    pub rows: u64,
    pub bad_rows: u64,
    pub stored_bytes: u64,
    /// The rows in each class of the time from their decoding until they were stored and shown, and beyond.
    pub lag_counts: [u64; LAG_BUCKETS_SECONDS.len() + 1],
    pub lag_sum_seconds: f64,
    /// For each taker of alarms: its name, the alarms that wait for it, and its failures.
    pub dispatchers: Vec<(&'static str, u64, u64)>,
    /// Only a worker on a broker has them.
    pub worker: Option<WorkerMetrics>,
}

#[derive(Debug, Clone, Default)]
pub(super) struct WorkerMetrics {
    /// The messages that wait in each partition that it works on.
    pub waiting: BTreeMap<u32, u64>,
    pub dead_letters: u64,
}

impl StatusCache {
    pub(super) fn lock(&self) -> MutexGuard<'_, DaemonStatus> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn report_problem(&self, problem: &'static str, cause: &Error) {
        self.lock().metrics.problem = Some((problem, cause.to_string()));
    }

    pub(super) fn overviews(&self) -> Vec<(Arc<str>, StreamOverview)> {
        self.lock().streams.iter().map(|(name, status)| (name.clone(), status.overview.clone())).collect()
    }
}

impl DaemonMetrics {
    pub(super) fn add_rows(&mut self, rows: u64, lag: f64) {
        self.rows += rows;
        self.lag_counts[LAG_BUCKETS_SECONDS.partition_point(|&bound| bound < lag)] += rows;
        self.lag_sum_seconds += lag * rows as f64;
    }
}
