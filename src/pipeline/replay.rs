//! The task that replays logs: it reads each to its end, and merges their rows by time.
//!
//! No clock takes part, so the order of the output depends only on the logs. Rows keep their order within a log,
//! unless the log has its newest row first.
//!
//! Logs that share a clock all step back when that clock is set back or wraps. A log that reaches such a step waits
//! for the others to reach theirs, so that all rows from before the step come first.

use super::context::SourceContext;
use super::replayed_log::{MAX_EXCURSION_ROWS, ReplayedLog};
use super::source::Source;
use super::spans::{MAX_LOOKAHEAD_INPUTS, SpanConflict, find_conflict, precedes, seconds_since};
use crate::base::error::Error;
use crate::base::time::Time;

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
    let mut is_at_start = true;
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
        if std::mem::take(&mut is_at_start) {
            trust_agreeing_first_rows(&mut logs);
        }
        if logs.iter().filter(|log| !log.pending.is_empty()).count() > 1 {
            has_read |= examine_jumps(&mut logs, context).await?;
        }
        if has_read && let Some(conflict) = find_conflict(&Vec::from_iter(logs.iter().map(|log| &log.span))) {
            return Err(describe_conflict(&mut logs, conflict, context).await);
        }
        let Some(MergeStep { log, until }) = next_step(&logs) else { break };
        let Some(until) = until else {
            context.send(std::mem::take(&mut merged)).await;
            context.send(std::mem::take(&mut logs[log].pending).into()).await;
            continue;
        };
        if logs[log].is_at_step_back() {
            logs.iter_mut().for_each(ReplayedLog::pass_step_back);
        } else {
            if merged.is_empty() {
                merged.reserve(logs.iter().map(ReplayedLog::expected_inputs).max().unwrap_or(0));
            }
            logs[log].take_until(until, &mut merged);
        }
    }
    context.send(merged).await;
    Ok(())
}

/// Tells each log whose time steps back within its first few rows whether its first stamp agrees with another log.
fn trust_agreeing_first_rows(logs: &mut [ReplayedLog]) {
    let starts = Vec::from_iter(logs.iter().map(ReplayedLog::start_times));
    for (index, log) in logs.iter_mut().enumerate() {
        let Some([first, earliest]) = starts[index] else { continue };
        let others =
            || starts.iter().enumerate().filter(|&(other, _)| other != index).filter_map(|(_, it)| *it);
        let distance = |time: Time| {
            others()
                .filter_map(|[other, _]| seconds_since(time, other))
                .map(f64::abs)
                .fold(f64::INFINITY, f64::min)
        };
        if distance(first) < 0.5 * distance(earliest) {
            log.trust_first_row();
        }
    }
}

/// Decides how to merge each log that has reached a jump in time. That takes a look at the rows further ahead.
/// Returns whether there was such a log.
async fn examine_jumps(logs: &mut [ReplayedLog], context: &SourceContext) -> Result<bool, Error> {
    let mut has_jump = false;
    for index in 0..logs.len() {
        let Some(jump) = logs[index].unexamined_jump() else { continue };
        has_jump = true;
        if precedes(Some(jump.from), Some(jump.to)) {
            logs[index].read_ahead(MAX_EXCURSION_ROWS, context).await?;
            logs[index].examine_jump_ahead(jump);
            continue;
        }
        // If this log had an outage when the clock was set back, another log shows the moment of the step.
        let (mut moment, is_rare) = (jump.from, !logs[index].steps_back_often());
        for other in (0..logs.len()).filter(|&other| other != index && is_rare) {
            logs[other].read_ahead(MAX_LOOKAHEAD_INPUTS, context).await?;
            if let Some(step) = logs[other].next_step_back()
                && precedes(Some(moment), Some(step.from))
                && !precedes(Some(jump.to), Some(step.to))
            {
                moment = step.from;
            }
        }
        logs[index].wait_at_step_back(moment);
    }
    Ok(has_jump)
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
    Error::input(format!("{first}, and {second}: {}{}", conflict.cause, first.advice_on_merging_with(second)))
}
