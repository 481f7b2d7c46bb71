//! Keeps the estimated memory of a set of streams within a [`MemoryBudget`]. The engine and the daemon each tell
//! their ledger of every row, and act when it reports that the budget is exceeded.

use super::footprint::{LogAnalysis, StreamDimensions, StreamFootprint};
use crate::base::memory::{MemoryBudget, Reservation, size_text};
use crate::base::number_text::counted;
use crate::estimator::Estimator;

/// A stream's estimate is renewed after this many rows, so that the cost for each row is negligible.
const ROWS_PER_ESTIMATE: usize = 16;
/// The most variables that one row is taken to add to a model whose variables join as they are observed.
const MAX_VARIABLES_PER_ROW: usize = 6;
/// The most sensors that are assumed behind the labels of a column, unless the model is observed in rounds.
const MAX_LABELLED_SERIES: usize = 64;

/// The estimated memory of each stream, with one reservation for all of them.
#[derive(Debug)]
pub(crate) struct MemoryLedger {
    reservation: Reservation,
    analysis: Option<LogAnalysis>,
    /// The streams, at the indices that the ledger's owner uses.
    streams: Vec<LedgerEntry>,
    /// The sums of the streams' filters, histories and segments, and the largest of their analyses.
    total: StreamFootprint,
    /// The largest filter. Testing a slip makes a copy of a part of it.
    largest_filter: u64,
    /// What the owner needs beside the streams, in percent of their memory.
    overhead_percent: u64,
    is_exceeded: bool,
}

#[derive(Debug, Default)]
struct LedgerEntry {
    rows: usize,
    size: StreamDimensions,
    footprint: StreamFootprint,
}

impl MemoryLedger {
    /// Creates a ledger for streams that keep their history for `analysis`, if there is one.
    pub(crate) fn new(budget: &MemoryBudget, analysis: Option<LogAnalysis>) -> Self {
        Self {
            reservation: budget.reservation(),
            analysis,
            streams: Vec::new(),
            total: StreamFootprint::default(),
            largest_filter: 0,
            overhead_percent: 0,
            is_exceeded: false,
        }
    }

    /// Also reserves `percent` of the streams' memory for what the ledger's owner keeps about them.
    pub(crate) fn with_overhead(self, percent: u64) -> Self {
        Self { overhead_percent: percent, ..self }
    }

    /// Counts a row of the stream at `index`.
    #[inline]
    pub(crate) fn count_row(&mut self, index: usize, estimator: &Estimator) {
        if let Some(entry) = self.streams.get_mut(index) {
            entry.rows += 1;
            if !entry.rows.is_multiple_of(ROWS_PER_ESTIMATE) {
                return;
            }
        }
        self.update(index, estimator);
    }

    /// Estimates the memory of the stream at `index` anew. The index after the last adds a stream.
    pub(crate) fn update(&mut self, index: usize, estimator: &Estimator) {
        self.streams.resize_with(self.streams.len().max(index + 1), LedgerEntry::default);
        let entry = &mut self.streams[index];
        entry.measure(estimator);
        let new = StreamFootprint::of(estimator, entry.size, self.analysis);
        let old = std::mem::replace(&mut entry.footprint, new);
        self.total.filter = self.total.filter - old.filter + new.filter;
        self.total.history = self.total.history - old.history + new.history;
        self.total.segments = self.total.segments - old.segments + new.segments;
        self.total.analysis = self.total.analysis.max(new.analysis);
        self.largest_filter = self.largest_filter.max(new.filter);
        self.reserve();
    }

    /// Removes the stream at `index`. The later streams move down by one.
    pub(crate) fn remove(&mut self, index: usize) {
        let removed = self.streams.remove(index).footprint;
        self.total.filter -= removed.filter;
        self.total.history -= removed.history;
        self.total.segments -= removed.segments;
        if removed.filter == self.largest_filter {
            self.largest_filter = self.streams.iter().map(|it| it.footprint.filter).max().unwrap_or(0);
        }
        self.reserve();
    }

    fn reserve(&mut self) {
        let bytes = self.total.filter + self.largest_filter / 2 + self.log_bytes();
        self.is_exceeded = !self.reservation.resize(bytes + bytes / 100 * self.overhead_percent);
    }

    /// Returns the memory that grows with the length of the log.
    fn log_bytes(&self) -> u64 {
        self.total.history + self.total.segments + self.total.analysis
    }

    /// Returns whether the budget was exceeded at the latest change.
    #[inline]
    pub(crate) fn is_exceeded(&self) -> bool {
        self.is_exceeded
    }

    /// Returns the message that says what exceeds the budget.
    pub(crate) fn refusal(&self) -> String {
        let work = match self.analysis.filter(|_| self.log_bytes() > self.total.filter) {
            Some(analysis) => {
                let rows: u64 = self.streams.iter().map(|entry| entry.rows as u64).sum();
                format!("{}, and its first {}", describe(analysis), counted(rows, "row"))
            }
            None => format!(
                "{} of up to {} each",
                counted(self.streams.len() as u64, "stream"),
                size_text(self.largest_filter)
            ),
        };
        self.reservation.budget().refusal(&work)
    }

    /// Returns the refusal of a log that is far too long, when only the part `fraction` of it has been read.
    ///
    /// The rest of a log may differ from its start. So this waits until a tenth of the budget is taken, and
    /// refuses only a log that would take twice the budget.
    pub(crate) fn early_refusal(&self, fraction: f64) -> Option<String> {
        let analysis = self.analysis.filter(|it| !matches!(it, LogAnalysis::Tuning { .. }))?;
        let budget = self.reservation.budget();
        // Smoothing works on one segment at a time, so only its history grows in proportion to the log.
        let proportional =
            if analysis == LogAnalysis::Smoothing { self.total.history } else { self.log_bytes() };
        let (taken, limit) = (proportional as f64, budget.limit() as f64);
        (fraction > 0.0 && taken > 0.1 * limit && taken / fraction > 2.0 * limit).then(|| {
            let size = size_text((taken / fraction) as u64);
            budget.refusal(&format!("{}, and this log, estimated at {size} or more,", describe(analysis)))
        })
    }
}

fn describe(analysis: LogAnalysis) -> &'static str {
    match analysis {
        LogAnalysis::Smoothing => "smoothing holds the whole log in memory",
        LogAnalysis::Verification => "verification holds the whole log in memory",
        LogAnalysis::Tuning { .. } => "tuning holds the log in memory as far as --epochs says",
    }
}

impl LedgerEntry {
    /// Takes the stream's dimensions from its filter or, before the first epoch, from its model.
    fn measure(&mut self, estimator: &Estimator) {
        let schema = estimator.config.system.schema();
        let observed = estimator.config.columns.all.iter().filter(|it| it.is_observed()).count();
        let in_rounds = schema.has_rounds();
        let size = &mut self.size;
        match &estimator.running {
            Some(running) => {
                size.variables = running.timeline.branch.state.nominal.variables.len();
                size.values = size.values.max(estimator.record.observations().len());
            }
            // A network's schema lists all its points, of which a stream may observe only a few.
            None if in_rounds => {
                size.variables = schema.variable_count().min(MAX_VARIABLES_PER_ROW * self.rows);
                size.values = size.variables;
            }
            None => (size.variables, size.values) = (schema.variable_count(), observed),
        }
        size.series =
            if in_rounds { size.values } else { size.values.min(observed.max(MAX_LABELLED_SERIES)) };
    }
}
