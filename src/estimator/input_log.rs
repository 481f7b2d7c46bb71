//! The input log: what an estimator was given at each time stamp, so that its stream can be run again.
//!
//! Smoothing keeps the whole stream in this form, and noise tuning keeps its start. The rows have passed the model's
//! screening, but not its preprocessor, because that depends on the noise settings.

use super::Estimator;
use crate::base::time::Time;
use crate::model::Row;
use crate::record::{Event, Record};

/// The number of time stamps in one block. A log grows block by block, so that it is never copied as a whole.
const BLOCK_STAMPS: usize = 1024;

/// The input of one time stamp.
#[derive(Debug, Clone, Copy)]
pub(super) struct StampInput<'a> {
    /// The rows that passed the screening, or one row without measurements if the time stamp was skipped.
    pub rows: &'a [Row],
    /// The events with which the record begins, such as those of late rows and refused values.
    pub events: &'a [Event],
    pub timing: StampTiming,
}

/// Where a time stamp lies in its stream.
#[derive(Debug, Clone, Copy)]
pub(super) struct StampTiming {
    pub time: Time,
    /// The seconds since the previous time stamp, skipped or not.
    pub dt: f64,
    /// The seconds since the previous time stamp that was not skipped.
    pub seconds: f64,
    /// Whether every value was refused. See [`skipped`](super::skipped).
    pub is_skipped: bool,
}

/// The inputs of a stream's time stamps, from the first on.
#[derive(Debug, Clone, Default)]
pub(crate) struct InputLog {
    /// All blocks but the last hold [`BLOCK_STAMPS`] time stamps.
    blocks: Vec<InputBlock>,
    row_count: usize,
    event_count: usize,
    has_skipped: bool,
}

#[derive(Debug, Clone, Default)]
struct InputBlock {
    stamps: Vec<StoredStamp>,
    rows: Vec<Row>,
    events: Vec<Event>,
}

/// A time stamp with the positions at which its rows and events end in its block.
#[derive(Debug, Clone)]
struct StoredStamp {
    timing: StampTiming,
    rows_end: usize,
    events_end: usize,
}

impl InputBlock {
    fn get(&self, index: usize) -> StampInput<'_> {
        let previous = self.stamps[..index].last();
        let (rows_start, events_start) = previous.map_or((0, 0), |it| (it.rows_end, it.events_end));
        let StoredStamp { timing, rows_end, events_end } = self.stamps[index];
        StampInput {
            rows: &self.rows[rows_start..rows_end],
            events: &self.events[events_start..events_end],
            timing,
        }
    }
}

impl InputLog {
    /// Returns the number of time stamps.
    pub(crate) fn len(&self) -> usize {
        self.blocks.last().map_or(0, |last| (self.blocks.len() - 1) * BLOCK_STAMPS + last.stamps.len())
    }

    /// Returns whether any of the time stamps was skipped.
    pub(crate) fn has_skipped(&self) -> bool {
        self.has_skipped
    }

    /// Returns the memory of the log, without the texts and the long lists of cells that its entries point to.
    pub(crate) fn bytes(&self) -> usize {
        self.len() * size_of::<StoredStamp>()
            + self.row_count * size_of::<Row>()
            + self.event_count * size_of::<Event>()
    }

    /// Returns the time stamps from the one at position `first` on.
    pub(super) fn since(&self, first: usize) -> impl Iterator<Item = StampInput<'_>> {
        (first..self.len()).map(|position| self.blocks[position / BLOCK_STAMPS].get(position % BLOCK_STAMPS))
    }

    fn push(&mut self, StampInput { rows, events, timing }: StampInput<'_>) {
        let index = self.len() / BLOCK_STAMPS;
        self.blocks.resize_with(index + 1, InputBlock::default);
        let block = &mut self.blocks[index];
        block.rows.extend_from_slice(rows);
        block.events.extend_from_slice(events);
        block.stamps.push(StoredStamp { timing, rows_end: block.rows.len(), events_end: block.events.len() });
        if block.stamps.len() == BLOCK_STAMPS {
            // A copy frees the spare capacity, which an allocator may keep when it is asked to shrink.
            *block = block.clone();
        }
        self.row_count += rows.len();
        self.event_count += events.len();
        self.has_skipped |= timing.is_skipped;
    }
}

impl Estimator {
    /// Adds a time stamp to the input log, if smoothing or noise tuning will need it.
    #[inline]
    pub(super) fn log_input(&mut self, input: StampInput<'_>) {
        if self.config.smoothing {
            self.input_log.push(input);
        } else if !input.timing.is_skipped && self.input_log.len() < self.config.logged_epochs {
            self.input_log.push(StampInput { events: &[], ..input });
        }
    }

    /// Takes a logged time stamp. An estimator that is in the state in which the logging one was before that time
    /// stamp returns the same record.
    pub(super) fn repeat(&mut self, StampInput { rows, events, timing }: StampInput<'_>) -> &Record {
        if timing.is_skipped {
            let record = &mut self.skip(rows[0].clone(), timing.time, timing.seconds).record;
            record.events.extend_from_slice(events);
            return record;
        }
        self.skipped = None;
        self.run(rows, timing.time, timing.seconds, &mut events.to_vec())
    }
}
