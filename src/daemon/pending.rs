//! The letters whose inputs are still being worked on.

use std::collections::BTreeMap;
use std::time::Instant;

use super::command::{IngestReceipt, InputBatch};
use super::scheduler::{IngestResult, NumberedInput};
use super::status::DaemonMetrics;
use crate::record::Input;

#[derive(Debug, Default)]
pub(super) struct PendingBatches {
    /// By the number of the first input.
    open: BTreeMap<u64, PendingBatch>,
    next_number: u64,
    /// The inputs that have no fate yet.
    pub backlog: usize,
}

#[derive(Debug)]
struct PendingBatch {
    batch: InputBatch,
    remaining: usize,
    receipt: IngestReceipt,
}

impl PendingBatches {
    /// Numbers its inputs, each of which must then get one fate.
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

    /// For fates that are stored. A parcel that has all of its own is answered, and its sender may go on.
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
