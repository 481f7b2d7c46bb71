//! What is stored and may be shown: each stream's latest state, and the daemon's own figures.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use super::alarm::Alarm;
use super::clock::Millis;
use super::news::News;
use crate::base::error::Error;
use crate::estimator::Summary;

/// The upper ends of the lag's classes, in seconds.
pub(super) const LAGS: [f64; 9] = [0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 10.0];

#[derive(Debug, Default)]
pub(super) struct Board(Mutex<Shown>);

#[derive(Debug, Default)]
pub(super) struct Shown {
    pub streams: BTreeMap<Arc<str>, Status>,
    pub figures: Figures,
}

#[derive(Debug, Clone, Default)]
pub(super) struct Status {
    pub brief: Brief,
    /// The entries that no stored segment lists yet, each with its number of records.
    pub recent: Vec<(u64, usize)>,
}

#[derive(Debug, Clone, Default)]
pub(super) struct Brief {
    pub id: u64,
    pub records: u64,
    pub latest: Option<Arc<News>>,
    pub counts: Summary,
    pub used_at: Option<Millis>,
    pub rejection_rate: f64,
    pub alarms: Vec<Alarm>,
}

/// Since the start.
#[derive(Debug, Clone, Default)]
pub(super) struct Figures {
    /// Why it cannot work at present: in words for anyone, and in full.
    pub trouble: Option<(&'static str, String)>,
    pub rows: u64,
    pub bad_rows: u64,
    pub stored_bytes: u64,
    /// The rows in each class of the time from their decoding until they were stored and shown, and beyond.
    pub lags: [u64; LAGS.len() + 1],
    pub lag_sum: f64,
    /// For each taker of alarms: its name, the alarms that wait for it, and its failures.
    pub couriers: Vec<(&'static str, u64, u64)>,
    /// Only a worker on a broker has them.
    pub holdings: Option<Holdings>,
}

#[derive(Debug, Clone, Default)]
pub(super) struct Holdings {
    /// The messages that wait in each partition that it works on.
    pub waiting: BTreeMap<u32, u64>,
    pub set_aside: u64,
}

impl Board {
    pub(super) fn lock(&self) -> MutexGuard<'_, Shown> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn report(&self, trouble: &'static str, cause: &Error) {
        self.lock().figures.trouble = Some((trouble, cause.to_string()));
    }

    pub(super) fn briefs(&self) -> Vec<(Arc<str>, Brief)> {
        self.lock().streams.iter().map(|(name, status)| (name.clone(), status.brief.clone())).collect()
    }
}

impl Figures {
    pub(super) fn add_rows(&mut self, rows: u64, lag: f64) {
        self.rows += rows;
        self.lags[LAGS.partition_point(|&end| end < lag)] += rows;
        self.lag_sum += lag * rows as f64;
    }
}
