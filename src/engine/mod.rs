//! The engine turns decoded rows, in their order of arrival, into records.
//!
//! It routes each row to its stream. There a sequencer sorts the rows into epochs, and an estimator processes
//! each epoch. The engine reads no clock: the passing of time reaches it as [`Input::Tick`]. So the same
//! inputs always give the same outputs.

mod clock;
mod coverage;
mod duplicates;
#[cfg_attr(not(feature = "cli"), allow(dead_code, reason = "only the program sets a memory budget"))]
mod footprint;
mod held;
#[cfg_attr(not(feature = "cli"), allow(dead_code, reason = "only the program sets a memory budget"))]
mod ledger;
mod messages;
mod rules;
mod sequencer;
mod sources;
mod stream;

use std::sync::Arc;

use indexmap::IndexMap;

use crate::estimator::Estimator;
use crate::model::Row;
use crate::record::{Event, EventKind, Input, Record, Summary};
use crate::setup::Setup;
pub(crate) use clock::{MAX_INTERVALS, MAX_UNCONFIRMED_JUMPS, StreamClock, TypicalInterval, UnconfirmedJump};
pub(crate) use coverage::{ColumnTiming, Coverage, DataGap, MAX_GAPS};
pub(crate) use duplicates::DuplicateFilter;
#[cfg(feature = "cli")]
pub(crate) use footprint::LogAnalysis;
pub(crate) use held::HeldRows;
pub(crate) use ledger::MemoryLedger;
#[cfg(feature = "pipeline")]
pub(crate) use messages::week_rollover_advice;
pub(crate) use rules::{MIN_DEPTH, OrderingRules};
pub(crate) use sequencer::{OpenEpoch, Sequencer};
#[cfg(feature = "daemon")]
pub(crate) use sequencer::{SequencerOutput, TimePlacement};
pub(crate) use sources::{MAX_SOURCES, SourceClock, SourceClocks};
pub(crate) use stream::StreamEstimator;

/// The most streams in one engine or daemon. It bounds the memory that wrong stream names can take.
pub(crate) const MAX_STREAMS: usize = 10_000;

/// The streams of an engine, in the order of their first rows. Rows without a stream name form the stream `None`.
pub(crate) type StreamsByName = IndexMap<Option<Arc<str>>, StreamEstimator>;

/// What an [`Engine`] passes to its sink.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub enum Output<'a> {
    /// An epoch has been estimated.
    Record(&'a Record),
    /// An event has occurred. Every event is passed on in this way once, even if a record holds it too.
    Event(&'a Event),
    /// A message about a source for the user, which concerns no epoch.
    Notice(&'a str),
}

/// Sorts rows into streams and epochs, and runs an [`Estimator`] on each stream.
///
/// ```
/// use seqadj::{Decoder, Engine, Output, Setup};
///
/// let setup = Setup::preset("static")?;
/// let mut inputs = Vec::new();
/// let mut decoder = Decoder::new("log", &setup);
/// decoder.push(b"time,east,sd_east\n2,1.3,0.1\n1,1.1,0.1\n", &mut inputs)?;
/// decoder.finish(&mut inputs)?;
///
/// let mut means = Vec::new();
/// let mut keep = |output: Output| {
///     if let Output::Record(record) = output {
///         means.push(format!("{:.2}", record.value("east").unwrap()));
///     }
/// };
/// let mut engine = Engine::new(&setup);
/// inputs.into_iter().for_each(|input| engine.push(input, &mut keep));
/// engine.finish(&mut keep);
/// assert_eq!(means, ["1.10", "1.20"]);
/// # Ok::<(), seqadj::Error>(())
/// ```
#[derive(Debug)]
pub struct Engine {
    setup: Setup,
    rules: OrderingRules,
    streams: StreamsByName,
    /// The index of the last row's stream. The next row is likely to belong to the same stream.
    last_stream: usize,
    bad_rows: u64,
    /// The estimated memory of the streams, if the engine has a budget.
    memory: Option<MemoryLedger>,
}

impl Engine {
    /// The number of [`Input::Tick`]s without a row after which a stream is silent, and its open epochs close.
    pub const SILENT_TICKS: u32 = 4;

    /// An engine that holds 8 epochs of each stream open for rows that arrive out of order. For a model with
    /// a high-rate input such as an IMU it holds 50, because each time stamp of that input counts as an epoch.
    pub fn new(setup: &Setup) -> Self {
        Self {
            setup: setup.clone(),
            rules: OrderingRules::of(setup),
            streams: IndexMap::new(),
            last_stream: 0,
            bad_rows: 0,
            memory: None,
        }
    }

    /// Sets the number of epochs that are held open. The minimum is 2, because a wrong time stamp can be
    /// recognised only by comparison with the next one.
    #[must_use]
    pub fn with_reordering(mut self, epochs: usize) -> Self {
        self.rules = self.rules.with_depth(epochs);
        self
    }

    /// Takes one input, and passes the records, events and notices that result from it to `sink`.
    pub fn push(&mut self, mut input: Input, mut sink: impl FnMut(Output<'_>)) {
        let previous = self.last_stream;
        if let Some(index) = self.route(&mut input, &mut sink) {
            // Reuse the previous estimator's buffers, which are still in cache.
            if let Ok([(_, previous), (_, next)]) = self.streams.get_disjoint_indices_mut([previous, index]) {
                next.estimator.swap_workspace(&mut previous.estimator);
            }
            self.streams[index].take(input, &mut sink);
        }
    }

    /// Handles the part of an input that concerns the engine as a whole. Returns the index of the stream that
    /// must then take the input, if there is one. A row that cannot be routed is replaced by an event.
    pub(crate) fn route(&mut self, input: &mut Input, sink: &mut impl FnMut(Output<'_>)) -> Option<usize> {
        match input {
            Input::Row(_) if self.memory.as_ref().is_some_and(MemoryLedger::is_exceeded) => {}
            Input::Row(row) => match self.stream_index_for(row) {
                Ok(index) => {
                    if let Some(memory) = &mut self.memory {
                        memory.count_row(index, &self.streams[index].estimator);
                    }
                    return Some(index);
                }
                Err(cause) => {
                    *input = Input::Event(Box::new(Event::for_row(row, EventKind::BadInput, cause)));
                    return self.route(input, sink);
                }
            },
            Input::Event(event) => {
                self.bad_rows += u64::from(event.kind == EventKind::BadInput);
                sink(Output::Event(event));
                return self.streams.get_index_of(&event.stream);
            }
            Input::Notice(notice) => sink(Output::Notice(notice)),
            Input::Tick => {
                let mut previous = None;
                for stream in self.streams.values_mut() {
                    if stream.tick() {
                        stream.take_workspace_from(previous);
                        stream.pause(sink);
                        previous = Some(stream);
                    }
                }
            }
        }
        None
    }

    /// Closes every open epoch, at the end of the input.
    pub fn finish(&mut self, mut sink: impl FnMut(Output<'_>)) {
        let mut previous = None;
        for (index, stream) in self.streams.values_mut().enumerate() {
            if self.memory.as_ref().is_some_and(MemoryLedger::is_exceeded) {
                return;
            }
            stream.take_workspace_from(previous);
            stream.finish(&mut sink);
            if let Some(memory) = &mut self.memory {
                memory.update(index, &stream.estimator);
            }
            previous = Some(stream);
        }
    }

    /// The index of a row's stream, which is created if it is new. The error says why the row is skipped.
    fn stream_index_for(&mut self, row: &mut Row) -> Result<usize, String> {
        if !self.setup.can_read(row) {
            return Err("it was read for another model; row skipped".into());
        }
        if self.streams.get_index(self.last_stream).is_none_or(|(name, _)| *name != row.stream) {
            self.last_stream = match self.streams.get_full(&row.stream) {
                Some((index, name, _)) => {
                    // The rows that the stream keeps then share one copy of its name.
                    row.stream.clone_from(name);
                    index
                }
                None if self.streams.len() >= MAX_STREAMS => {
                    return Err(format!("there are already {MAX_STREAMS} streams; row skipped"));
                }
                None => {
                    self.streams
                        .insert_full(row.stream.clone(), StreamEstimator::new(&self.setup, self.rules))
                        .0
                }
            };
        }
        Ok(self.last_stream)
    }

    /// Each stream's name and estimator, in the order of their first rows.
    pub fn estimators(&self) -> impl Iterator<Item = (Option<&str>, &Estimator)> {
        self.streams.iter().map(|(name, stream)| (name.as_deref(), &stream.estimator))
    }

    /// Each stream's name and summary. The summary also counts late and repeated rows, which no estimator sees.
    pub fn summaries(&self) -> impl Iterator<Item = (Option<&str>, Summary)> {
        self.streams.iter().map(|(name, stream)| (name.as_deref(), stream.summary()))
    }

    /// The number of rows that could not be read, and so belong to no stream.
    pub fn bad_rows(&self) -> u64 {
        self.bad_rows
    }

    /// Rebuilds an engine from the parts that a checkpoint holds.
    pub(crate) fn from_parts(
        setup: &Setup,
        rules: OrderingRules,
        streams: StreamsByName,
        bad_rows: u64,
    ) -> Self {
        Self { setup: setup.clone(), rules, streams, last_stream: 0, bad_rows, memory: None }
    }

    pub(crate) fn setup(&self) -> &Setup {
        &self.setup
    }

    /// The sequencer settings that new streams get.
    pub(crate) fn rules(&self) -> OrderingRules {
        self.rules
    }

    pub(crate) fn streams(&self) -> &StreamsByName {
        &self.streams
    }
}

#[cfg(feature = "pipeline")]
impl Engine {
    pub(crate) fn stream_count(&self) -> usize {
        self.streams.len()
    }

    /// The streams, in the order of the indices that [`route`](Self::route) returns.
    pub(crate) fn streams_mut(&mut self) -> impl Iterator<Item = &mut StreamEstimator> {
        self.streams.values_mut()
    }
}

#[cfg(feature = "cli")]
impl Engine {
    /// Accounts for the streams' memory in `ledger`. Once the ledger's budget is exceeded, the engine estimates
    /// nothing more, so the caller must watch [`memory`](Self::memory) and end the run with an error.
    pub(crate) fn with_memory_ledger(self, ledger: Option<MemoryLedger>) -> Self {
        Self { memory: ledger, ..self }
    }

    pub(crate) fn memory(&self) -> Option<&MemoryLedger> {
        self.memory.as_ref()
    }
}
