//! Tracks the input batches that are not yet acknowledged.
//!
//! The inputs of one batch may belong to different streams, and so be committed in different cycles. Each
//! input therefore gets a number, and a batch is acknowledged only when all of its inputs are committed.

use std::collections::BTreeMap;
use std::time::Instant;

use super::command::{IngestReceipt, InputBatch};
use super::scheduler::{IngestResult, NumberedInput};
use super::status::DaemonMetrics;
use crate::record::Input;

/// The batches that still have uncommitted inputs.
#[derive(Debug, Default)]
pub(super) struct PendingBatches {
    /// The batches, keyed by the number of their first input.
    open: BTreeMap<u64, PendingBatch>,
    next_number: u64,
    /// The total number of inputs that have no committed result yet.
    pub backlog: usize,
}

/// One batch, with the results that it has collected so far.
#[derive(Debug)]
struct PendingBatch {
    batch: InputBatch,
    /// The number of the batch's inputs that have no committed result yet.
    remaining: usize,
    receipt: IngestReceipt,
}

impl PendingBatches {
    /// Registers a batch and numbers its inputs. Exactly one result for each input must later be passed to
    /// [`acknowledge`](Self::acknowledge).
    pub(super) fn add(
        &mut self,
        inputs: Vec<Input>,
        batch: InputBatch,
    ) -> impl Iterator<Item = NumberedInput> + use<> {
        let (first, remaining) = (self.next_number, inputs.len());
        self.open.insert(first, PendingBatch { batch, remaining, receipt: IngestReceipt::default() });
        (self.next_number, self.backlog) = (first + remaining.max(1) as u64, self.backlog + remaining);
        (first..).zip(inputs)
    }

    /// Records the results of inputs. Call this only after they have been committed.
    ///
    /// Each batch that becomes complete is counted in `metrics`, gets its receipt, and releases its sender's
    /// quota.
    pub(super) fn acknowledge(&mut self, mut results: Vec<(u64, IngestResult)>, metrics: &mut DaemonMetrics) {
        self.backlog -= results.len();
        results.sort_unstable_by_key(|result| result.0);
        for (number, result) in results {
            if let Some((_, open)) = self.open.range_mut(..=number).next_back() {
                open.remaining -= 1;
                open.receipt.count(&result);
            }
        }
        let (open, done): (_, BTreeMap<_, _>) =
            std::mem::take(&mut self.open).into_iter().partition(|open| open.1.remaining > 0);
        let now = Instant::now();
        for PendingBatch { batch, receipt, .. } in done.into_values() {
            metrics.add_rows(receipt.stored + receipt.repeated, (now - batch.sent).as_secs_f64());
            batch.reply.map(|reply| reply.send(receipt));
        }
        self.open = open;
    }
}
