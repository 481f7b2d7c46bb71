//! Tracks the input batches that are not yet acknowledged.
//!
//! The inputs of one batch may belong to different streams, and so be committed in different cycles. Each
//! input therefore gets a number, and a batch is acknowledged only when all of its inputs are committed.

use std::collections::BTreeMap;
use std::time::Instant;

use super::command::{IngestReceipt, InputBatch};
use super::numbered::Numbered;
use super::scheduler::IngestResult;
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
    ) -> impl Iterator<Item = Numbered<Input>> + use<> {
        let first = self.next_number;
        let remaining = inputs.len();
        self.open.insert(first, PendingBatch { batch, remaining, receipt: IngestReceipt::default() });
        // An empty batch uses up one number too, so that its key is unique.
        self.next_number = first + remaining.max(1) as u64;
        self.backlog += remaining;
        Numbered::consecutive(first, inputs)
    }

    /// Records the results of inputs. Call this only after they have been committed.
    ///
    /// Each batch that becomes complete is counted in `metrics`, gets its receipt, and releases its sender's
    /// quota.
    pub(super) fn acknowledge(
        &mut self,
        mut results: Vec<Numbered<IngestResult>>,
        metrics: &mut DaemonMetrics,
    ) {
        self.backlog -= results.len();
        results.sort_unstable_by_key(|result| result.number);
        for Numbered { number, value: result } in results {
            if let Some((_, open)) = self.open.range_mut(..=number).next_back() {
                open.remaining -= 1;
                open.receipt.count(&result);
            }
        }
        let (open, done): (_, BTreeMap<_, _>) =
            std::mem::take(&mut self.open).into_iter().partition(|(_, pending)| pending.remaining > 0);
        let now = Instant::now();
        for PendingBatch { batch, receipt, .. } in done.into_values() {
            metrics.add_rows(receipt.stored + receipt.repeated, (now - batch.sent).as_secs_f64());
            if let Some(reply) = batch.reply {
                // The sender may have stopped waiting. Its rows are stored regardless.
                let _ = reply.send(receipt);
            }
        }
        self.open = open;
    }
}
