//! One log of a replay. It decodes a little ahead of the merge, and says at what time its next row belongs.

use std::collections::VecDeque;

use tokio::io::{AsyncBufReadExt, BufReader};

use super::context::SourceContext;
use super::reversal::LogReverser;
use super::source::{ByteStream, Source};
use super::spans::{
    LOOKAHEAD_ROWS, LogSpan, MAX_LOOKAHEAD_INPUTS, as_row, earliest, precedes, seconds_since,
};
use crate::base::error::Error;
use crate::base::time::Time;
use crate::engine::TypicalInterval;
use crate::io::format::Decoder;
use crate::model::Row;
use crate::record::Input;

/// The size of a log's read buffer if tokio passes each read to another thread, which makes small reads costly.
const READ_BUFFER_BYTES: usize = 256 * 1024;
/// The size of a log's read buffer on the consumer's thread. Its rows fit the processor's cache beside the estimator.
const INLINE_READ_BUFFER_BYTES: usize = 16 * 1024;
/// A step of more than this many of a log's intervals is examined, because the rows after it may be wild.
const GAP_INTERVALS: f64 = 10.0;
/// The longest run of wild time stamps after which a log is recognised to come back.
pub(super) const MAX_EXCURSION_ROWS: usize = 1024;
/// Steps back with fewer times than this between them are not those of a clock, and get no costly search.
const MIN_TIMES_BETWEEN_CLOCK_STEPS: usize = 256;
/// The number of its own intervals for which a log that steps back waits for the other logs to do the same.
const STEP_BACK_WAIT_INTERVALS: f64 = 2.0;

/// A step in a log's times, from the last row before it to the first row after it.
#[derive(Debug, Clone, Copy)]
pub(super) struct TimeJump {
    pub from: Time,
    pub to: Time,
}

/// How the rows after a jump in time are merged.
#[derive(Debug, Clone, Copy)]
enum JumpState {
    /// The log has a gap. Its rows are merged by their own times.
    Gap,
    /// The next rows lie far ahead, and the log then `resumes` at an earlier time. They are merged at the log's
    /// usual pace, so that they do not hold back the good rows after them.
    Excursion { resumes: Time },
    /// The log's time steps back. It waits `until` the other logs have had the chance to do the same.
    StepBack { until: Time },
}

/// One log that is being replayed.
pub(super) struct ReplayedLog {
    pub span: LogSpan,
    bytes: BufReader<ByteStream>,
    decoder: Decoder,
    /// The inputs that are decoded but not yet merged.
    pub pending: VecDeque<Input>,
    /// The number of inputs that the latest portion of the log has yielded.
    inputs_per_portion: usize,
    reverser: LogReverser,
    /// The merge time of the last row that was merged, unless the log has stepped back since.
    merged_until: Option<Time>,
    interval: TypicalInterval,
    /// The jump at which the log stands, once it has been examined.
    jump: Option<JumpState>,
    /// The number of times that have been merged since the last step back, if there was one.
    times_since_step_back: Option<usize>,
}

impl ReplayedLog {
    pub(super) async fn open(source: Source, context: &SourceContext) -> Result<Self, Error> {
        let decoder = context.for_source(&source).decoder(&source.name);
        let Source { name, transport, .. } = source;
        let capacity = if context.is_inline { INLINE_READ_BUFFER_BYTES } else { READ_BUFFER_BYTES };
        let bytes =
            BufReader::with_capacity(capacity, transport.open_finite(&name, context.is_inline).await?);
        Ok(Self {
            span: LogSpan::new(name),
            bytes,
            decoder,
            pending: VecDeque::new(),
            inputs_per_portion: 0,
            reverser: LogReverser::new(),
            merged_until: None,
            interval: TypicalInterval::default(),
            jump: None,
            times_since_step_back: None,
        })
    }

    fn pending_rows(&self) -> impl Iterator<Item = &Row> {
        self.pending.iter().filter_map(as_row)
    }

    /// Returns whether more must be decoded before the log's merge time is known.
    pub(super) fn needs_more_rows(&self) -> bool {
        let lacks_lookahead = || {
            self.pending.len() < MAX_LOOKAHEAD_INPUTS && self.pending_rows().nth(LOOKAHEAD_ROWS - 1).is_none()
        };
        !self.span.is_complete && (!self.reverser.is_in_order() || lacks_lookahead())
    }

    /// Decodes until this number of `inputs` is pending, or the log ends.
    pub(super) async fn read_ahead(&mut self, inputs: usize, context: &SourceContext) -> Result<(), Error> {
        while !self.span.is_complete && self.pending.len() < inputs {
            self.decode_more(context).await?;
        }
        Ok(())
    }

    /// Returns the time of the next input, if that is a row with a time.
    fn next_time(&self) -> Option<Time> {
        self.pending.front().and_then(as_row)?.time
    }

    /// Returns the next few rows, without those that lie before the rows that have been merged.
    fn rows_in_order(&self) -> impl Iterator<Item = &Row> {
        self.pending_rows().take(LOOKAHEAD_ROWS).filter(|row| !precedes(row.time, self.merged_until))
    }

    /// Returns the time of the log's first row, and the earliest time of its first few.
    pub(super) fn start_times(&self) -> Option<[Time; 2]> {
        Some([self.pending_rows().next()?.time?, earliest(self.rows_in_order())?])
    }

    /// Declares that the log's first time stamp is not wild, so that earlier rows after it follow a step back.
    pub(super) fn trust_first_row(&mut self) {
        self.merged_until = self.start_times().map(|[first, _]| first);
    }

    /// Returns the jump in time between the merged rows and the next ones, unless it has been examined.
    pub(super) fn unexamined_jump(&self) -> Option<TimeJump> {
        let (from, to) = (self.merged_until.filter(|_| self.jump.is_none())?, self.next_time()?);
        let is_gap = |next: Time| {
            (seconds_since(next, from).zip(self.interval.0))
                .is_some_and(|(lead, usual)| lead > GAP_INTERVALS * usual)
        };
        earliest(self.rows_in_order()).is_none_or(is_gap).then_some(TimeJump { from, to })
    }

    /// Returns the first lasting step back among the decoded rows.
    pub(super) fn next_step_back(&self) -> Option<TimeJump> {
        let times =
            Vec::from_iter(self.merged_until.into_iter().chain(self.pending_rows().filter_map(Row::time)));
        let is_step = |times: &&[Time]| times[1..].iter().all(|&time| precedes(Some(time), Some(times[0])));
        times.windows(1 + LOOKAHEAD_ROWS).find(is_step).map(|times| TimeJump { from: times[0], to: times[1] })
    }

    /// Decides how to merge the rows after a `jump` ahead, by whether the decoded rows come back from it.
    pub(super) fn examine_jump_ahead(&mut self, jump: TimeJump) {
        let is_back = |time: &Time| precedes(Some(*time), Some(jump.to));
        let back = self.pending_rows().take(MAX_EXCURSION_ROWS).filter_map(Row::time).find(is_back);
        let resumes = back.filter(|&time| !precedes(Some(time), Some(jump.from)));
        self.jump = Some(resumes.map_or(JumpState::Gap, |resumes| JumpState::Excursion { resumes }));
    }

    /// Makes the log wait at its step back, until the other logs have been merged a little beyond `time`.
    pub(super) fn wait_at_step_back(&mut self, time: Time) {
        let until = time.plus(STEP_BACK_WAIT_INTERVALS * self.interval.0.unwrap_or(0.0));
        self.jump = Some(JumpState::StepBack { until: until.unwrap_or(time) });
    }

    /// Returns whether the log's previous step back was only a few rows ago.
    pub(super) fn steps_back_often(&self) -> bool {
        self.times_since_step_back.is_some_and(|times| times < MIN_TIMES_BETWEEN_CLOCK_STEPS)
    }

    pub(super) fn is_at_step_back(&self) -> bool {
        matches!(self.jump, Some(JumpState::StepBack { .. }))
    }

    /// Lets the log go on at its earlier time, if it is at a step back.
    pub(super) fn pass_step_back(&mut self) {
        if self.is_at_step_back() {
            (self.merged_until, self.jump, self.times_since_step_back) = (None, None, Some(0));
        }
    }

    /// Returns the time by which the log's next input is merged. An event or a notice has none, and goes first.
    pub(super) fn merge_time(&self) -> Option<Time> {
        let Some(Input::Row(_)) = self.pending.front() else { return None };
        match self.jump {
            Some(JumpState::StepBack { until }) => Some(until),
            Some(JumpState::Excursion { resumes }) => {
                let paced = self.merged_until.and_then(|time| time.plus(self.interval.0?));
                Some(paced.filter(|&paced| precedes(Some(paced), Some(resumes))).unwrap_or(resumes))
            }
            Some(JumpState::Gap) | None => earliest(self.rows_in_order()),
        }
    }

    /// Moves the next input to `merged`, and then the rows that follow it in order and precede `until`.
    pub(super) fn take_until(&mut self, until: Option<Time>, merged: &mut Vec<Input>) {
        self.advance_to(self.merge_time());
        let taken = self.next_time();
        let mut count = self.pending.len().min(1);
        if !matches!(self.jump, Some(JumpState::Excursion { resumes }) if taken != Some(resumes)) {
            self.jump = None;
            while self.pending.len() > count + LOOKAHEAD_ROWS
                && let Input::Row(Row { time, .. }) = self.pending[count]
                && precedes(time, until)
                && !precedes(time, self.merged_until)
            {
                self.advance_to(time);
                count += 1;
            }
        }
        merged.extend(self.pending.drain(..count));
    }

    fn advance_to(&mut self, time: Option<Time>) {
        let Some(time) = time else { return };
        let seconds = self.merged_until.replace(time).and_then(|previous| seconds_since(time, previous));
        if let Some(seconds) = seconds.filter(|&seconds| seconds > 0.0) {
            self.interval.observe(seconds);
            self.times_since_step_back = self.times_since_step_back.map(|times| times + 1);
        }
    }

    /// Returns the number of inputs for which to reserve space: a little more than the latest portion has yielded.
    pub(super) fn expected_inputs(&self) -> usize {
        self.inputs_per_portion + self.inputs_per_portion / 4
    }

    /// Decodes the next portion of the log into `pending`, or finishes the decoder at the end of the log.
    pub(super) async fn decode_more(&mut self, context: &SourceContext) -> Result<(), Error> {
        let expected_inputs = self.expected_inputs();
        let mut bytes = self.bytes.fill_buf().await.map_err(|error| Error::io(&self.span.name, error))?;
        let available = bytes.len();
        self.span.is_complete = available == 0;
        let mut inputs = Vec::from(std::mem::take(&mut self.pending));
        let first_new = inputs.len();
        inputs.reserve(expected_inputs);
        let outcome = if self.span.is_complete {
            self.decoder.finish(&mut inputs)
        } else {
            self.decoder.push_some(&mut bytes, &mut inputs)
        };
        self.inputs_per_portion = inputs.len() - first_new;
        let consumed = available - bytes.len();
        self.bytes.consume(consumed);
        context.count_bytes(consumed);
        self.span.extend(inputs.iter().filter_map(as_row));
        let outcome = outcome.and_then(|()| self.reverser.take(&mut inputs, first_new, &mut self.span));
        if outcome.is_err() && self.reverser.is_collecting() {
            // The oldest rows are missing, and the others are in the wrong order.
            inputs.clear();
        }
        self.pending = inputs.into();
        outcome
    }
}
