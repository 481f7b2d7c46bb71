//! The task that replays logs: it reads each to its end, and merges their rows by time.
//!
//! No clock takes part, so the order of the output depends only on the logs. Rows keep their order within a log.

use std::collections::VecDeque;

use tokio::io::{AsyncBufReadExt, BufReader};

use super::context::{CHUNK_BYTES, SourceContext};
use super::source::{ByteStream, Source};
use super::spans::{LogSpan, SpanConflict, earliest, find_conflict, precedes};
use crate::base::error::Error;
use crate::base::time::Time;
use crate::io::format::Decoder;
use crate::model::Row;
use crate::record::Input;

/// A log's place in the merge is the earliest time of this many rows, so that a single time stamp that is wrongly
/// far ahead does not hold the log back.
const LOOKAHEAD_ROWS: usize = 4;
/// A log stops reading ahead at this many inputs, even if too few of them are rows.
const MAX_LOOKAHEAD_INPUTS: usize = 32 * 1024;
/// The size of a log's read buffer. It is large because tokio passes each read of a file to another thread.
const READ_BUFFER_BYTES: usize = 256 * 1024;
/// The length of a line that is assumed when space for rows is reserved.
const TYPICAL_LINE_BYTES: usize = 32;

/// One log that is being replayed.
struct ReplayedLog {
    span: LogSpan,
    bytes: BufReader<ByteStream>,
    decoder: Decoder,
    /// The inputs that are decoded but not yet merged.
    pending: VecDeque<Input>,
}

/// The log whose inputs come next in the merge.
struct MergeStep {
    log: usize,
    /// The merge time of the log that comes after it, or `None` if no other log has inputs left.
    until: Option<Option<Time>>,
}

/// Replays `sources` until they end or the feed stops.
pub(super) async fn run(sources: Vec<Source>, context: SourceContext) {
    if let Some(Err(error)) = context.stop.run_until_cancelled(merge(sources, &context)).await {
        context.send_error(error).await;
    }
}

async fn merge(sources: Vec<Source>, context: &SourceContext) -> Result<(), Error> {
    let mut logs = Vec::new();
    for source in sources {
        logs.push(ReplayedLog::open(source, context).await?);
    }
    let is_single_log = logs.len() == 1;
    let mut merged = Vec::new();
    loop {
        let mut has_read = false;
        for log in &mut logs {
            while log.needs_more_rows() {
                context.send(std::mem::take(&mut merged)).await;
                if let Err(error) = log.decode_more(context).await {
                    // With nothing to merge them with, the rows before the damage are still usable.
                    if is_single_log {
                        context.send(std::mem::take(&mut log.pending).into()).await;
                    }
                    return Err(error);
                }
                has_read = true;
            }
        }
        if has_read && let Some(conflict) = find_conflict(&Vec::from_iter(logs.iter().map(|log| &log.span))) {
            return Err(describe_conflict(&mut logs, conflict, context).await);
        }
        let Some(MergeStep { log, until }) = next_step(&logs) else { break };
        let pending = &mut logs[log].pending;
        let Some(until) = until else {
            context.send(std::mem::take(&mut merged)).await;
            context.send(std::mem::take(pending).into()).await;
            continue;
        };
        merged.extend(pending.pop_front());
        while pending.len() > LOOKAHEAD_ROWS
            && matches!(pending.front(), Some(Input::Row(row)) if precedes(row.time, until))
        {
            merged.extend(pending.pop_front());
        }
    }
    context.send(merged).await;
    Ok(())
}

/// Finds the log with the earliest merge time, or the first of several, unless all logs are exhausted.
fn next_step(logs: &[ReplayedLog]) -> Option<MergeStep> {
    let mut candidates = logs.iter().enumerate().filter(|(_, log)| !log.pending.is_empty());
    let (first, first_log) = candidates.next()?;
    let mut step = MergeStep { log: first, until: None };
    let mut earliest_time = first_log.merge_time();
    for (index, log) in candidates {
        let mut later_time = log.merge_time();
        if precedes(later_time, earliest_time) {
            std::mem::swap(&mut earliest_time, &mut later_time);
            step.log = index;
        }
        if !step.until.is_some_and(|until| precedes(until, later_time)) {
            step.until = Some(later_time);
        }
    }
    Some(step)
}

/// Makes the error for two logs that cannot be merged. It reads both to their ends, to show their whole spans.
async fn describe_conflict(
    logs: &mut [ReplayedLog],
    conflict: SpanConflict,
    context: &SourceContext,
) -> Error {
    for index in conflict.logs {
        let log = &mut logs[index];
        while !log.span.is_complete && log.decode_more(context).await.is_ok() {
            log.pending.clear();
        }
    }
    let [first, second] = conflict.logs.map(|index| &logs[index].span);
    Error::input(format!(
        "{first}, and {second}: {}. An input can declare its time scale, as in {}@gps-week",
        conflict.cause, first.name
    ))
}

fn as_row(input: &Input) -> Option<&Row> {
    if let Input::Row(row) = input { Some(row) } else { None }
}

impl ReplayedLog {
    async fn open(source: Source, context: &SourceContext) -> Result<Self, Error> {
        let decoder = context.for_source(&source).decoder(&source.name);
        let Source { name, transport, .. } = source;
        let bytes = BufReader::with_capacity(READ_BUFFER_BYTES, transport.open_finite(&name).await?);
        Ok(Self { span: LogSpan::new(name), bytes, decoder, pending: VecDeque::new() })
    }

    fn pending_rows(&self) -> impl Iterator<Item = &Row> {
        self.pending.iter().filter_map(as_row)
    }

    /// Returns whether more must be decoded before the log's merge time is known.
    fn needs_more_rows(&self) -> bool {
        !self.span.is_complete
            && self.pending_rows().nth(LOOKAHEAD_ROWS - 1).is_none()
            && self.pending.len() < MAX_LOOKAHEAD_INPUTS
    }

    /// Returns the time by which the log's next input is merged. An event or a notice has none, and goes first.
    fn merge_time(&self) -> Option<Time> {
        let Some(Input::Row(_)) = self.pending.front() else { return None };
        earliest(self.pending_rows().take(LOOKAHEAD_ROWS))
    }

    /// Decodes the next portion of the log into `pending`, or finishes the decoder at the end of the log.
    async fn decode_more(&mut self, context: &SourceContext) -> Result<(), Error> {
        let mut bytes = self.bytes.fill_buf().await.map_err(|error| Error::io(&self.span.name, error))?;
        let available = bytes.len();
        self.span.is_complete = available == 0;
        let mut inputs = Vec::from(std::mem::take(&mut self.pending));
        inputs.reserve(available.min(CHUNK_BYTES) / TYPICAL_LINE_BYTES);
        let outcome = if self.span.is_complete {
            self.decoder.finish(&mut inputs)
        } else {
            self.decoder.push_some(&mut bytes, &mut inputs)
        };
        let consumed = available - bytes.len();
        self.bytes.consume(consumed);
        context.count_bytes(consumed);
        self.span.extend(inputs.iter().filter_map(as_row), LOOKAHEAD_ROWS);
        self.pending = inputs.into();
        outcome
    }
}
