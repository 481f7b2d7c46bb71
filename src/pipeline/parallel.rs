//! The [`ParallelEngine`], which estimates independent streams on several threads and keeps the order of the output.
//!
//! Inputs are collected into a batch. Each thread takes all of one stream's inputs in the batch at a time, and
//! stores copies of the outputs. The copies are sorted into the order of their inputs and emitted while the next
//! batch is being estimated.

use std::sync::{Mutex, PoisonError};

use super::thread_pool::{CORE_COUNT, ESTIMATION_POOL};
use crate::engine::{Engine, Output, StreamEstimator};
use crate::record::{Event, Input, Record};

/// The most inputs that are collected into one batch.
const MAX_BATCH_INPUTS: usize = 4096;
/// A batch is made smaller if its records would have more estimates and observations than this in total.
const MAX_BATCH_ENTRIES: usize = 1 << 18;
/// One thread is used for each this many inputs of a batch. Fewer are not worth waking a thread for.
const INPUTS_PER_THREAD: usize = 32;

/// Runs an [`Engine`] on all cores, for input that mixes several streams. The output is identical to the engine's,
/// and in the same order, but lags by a few thousand inputs until [`flush`](Self::flush).
///
/// ```
/// use seqadj::{Engine, Input, Output, ParallelEngine, Setup, Time};
///
/// let setup = Setup::preset("static")?;
/// let (mut engine, mut streams) = (Engine::new(&setup), String::new());
/// let mut keep = |output: Output| {
///     if let Output::Record(record) = output {
///         streams += record.stream().unwrap();
///     }
/// };
/// let mut parallel = ParallelEngine::new(&mut engine);
/// for name in ["a", "b", "c"] {
///     let row = setup.row(Time::from_seconds(0.0), [("east", 1.3), ("sd_east", 0.1)])?;
///     parallel.push(Input::Row(row.in_stream(name)), &mut keep);
/// }
/// parallel.finish(&mut keep);
/// assert_eq!(streams, "abc");
/// # Ok::<(), seqadj::Error>(())
/// ```
#[derive(Debug)]
#[must_use = "inputs that are neither flushed nor finished are lost"]
pub struct ParallelEngine<'a> {
    engine: &'a mut Engine,
    threads: usize,
    /// The number of inputs at which a batch is estimated.
    batch_size: usize,
    batch: Vec<Input>,
    outputs: PendingOutputs,
}

/// One input of a batch that a stream must process.
struct RoutedInput<'a> {
    /// The index of the stream in the engine.
    stream: usize,
    /// The index of the input in the batch.
    number: usize,
    input: &'a mut Input,
}

impl<'a> ParallelEngine<'a> {
    /// Wraps `engine`, with one thread for each core.
    pub fn new(engine: &'a mut Engine) -> Self {
        let entries = engine.setup().schema().variable_count() + engine.setup().columns().len();
        let batch_size = (MAX_BATCH_ENTRIES / entries.max(1)).clamp(1, MAX_BATCH_INPUTS);
        Self {
            engine,
            threads: *CORE_COUNT,
            batch_size,
            batch: Vec::new(),
            outputs: PendingOutputs::default(),
        }
    }

    /// Returns the engine, which has not yet seen the inputs of the current batch.
    #[cfg(feature = "cli")]
    pub(crate) fn engine(&self) -> &Engine {
        self.engine
    }

    /// Limits the number of threads.
    pub fn with_threads(self, threads: usize) -> Self {
        Self { threads: threads.max(1), ..self }
    }

    /// Takes an input, like [`Engine::push`]. The outputs that `sink` gets may be those of earlier inputs.
    #[inline]
    pub fn push(&mut self, input: Input, mut sink: impl FnMut(Output<'_>)) {
        // A tick concerns every stream, so it cannot be part of a batch.
        if self.threads == 1 || self.engine.stream_count() < 2 || matches!(input, Input::Tick) {
            self.flush(&mut sink);
            return self.engine.push(input, sink);
        }
        self.batch.push(input);
        if self.batch.len() >= self.batch_size {
            self.estimate_batch(&mut sink);
        }
    }

    /// Gives `sink` the outputs of all inputs so far.
    #[inline]
    pub fn flush(&mut self, mut sink: impl FnMut(Output<'_>)) {
        if !self.batch.is_empty() {
            self.estimate_batch(&mut sink);
        }
        if !self.outputs.filled.is_empty() {
            self.outputs.emit(&mut sink);
        }
    }

    /// Flushes, and then ends the input like [`Engine::finish`].
    pub fn finish(mut self, mut sink: impl FnMut(Output<'_>)) {
        self.flush(&mut sink);
        self.engine.finish(sink);
    }

    /// Estimates the current batch, and meanwhile emits the outputs of the previous one.
    fn estimate_batch(&mut self, sink: &mut dyn FnMut(Output<'_>)) {
        let Self { engine, batch, outputs, .. } = self;
        let Some(pool) = ESTIMATION_POOL.as_ref().filter(|_| has_several_streams(batch)) else {
            outputs.emit(sink);
            for input in batch.drain(..) {
                engine.push(input, &mut *sink);
            }
            return;
        };

        let mut own_buffer = outputs.empty_buffer();
        let mut routed = Vec::with_capacity(batch.len());
        for (number, input) in batch.iter_mut().enumerate() {
            if let Some(stream) = engine.route(input, &mut |output| own_buffer.store(number, output)) {
                routed.push(RoutedInput { stream, number, input });
            }
        }
        routed.sort_unstable_by_key(|input| (input.stream, input.number));
        let thread_count = self.threads.min(routed.len().div_ceil(INPUTS_PER_THREAD));
        let mut pool_buffers: Vec<OutputBuffer> = (1..thread_count).map(|_| outputs.empty_buffer()).collect();

        // The threads share a queue of jobs. A job is a stream with all its inputs in the batch.
        let mut groups = routed.chunk_by_mut(|a, b| a.stream == b.stream).peekable();
        let job_of = |(index, stream)| Some((stream, groups.next_if(|group| group[0].stream == index)?));
        let jobs = Mutex::new(engine.streams_mut().enumerate().filter_map(job_of));
        let next_job = || jobs.lock().unwrap_or_else(PoisonError::into_inner).next();
        pool.in_place_scope(|scope| {
            for buffer in &mut pool_buffers {
                scope.spawn(|_| run_jobs(next_job, buffer));
            }
            outputs.emit(sink);
            run_jobs(next_job, &mut own_buffer);
        });
        outputs.filled.extend(pool_buffers);
        outputs.filled.push(own_buffer);
        batch.clear();
    }
}

fn has_several_streams(inputs: &[Input]) -> bool {
    let mut streams =
        inputs.iter().filter_map(|input| if let Input::Row(row) = input { Some(&row.stream) } else { None });
    streams.next().is_some_and(|first| streams.any(|stream| stream != first))
}

/// Runs jobs on the current thread until none is left, and stores their outputs in `buffer`.
fn run_jobs<'a, 'b: 'a>(
    next_job: impl Fn() -> Option<(&'a mut StreamEstimator, &'a mut [RoutedInput<'b>])>,
    buffer: &mut OutputBuffer,
) {
    let mut last: Option<&mut StreamEstimator> = None;
    while let Some((stream, inputs)) = next_job() {
        // Reuses the previous estimator's buffers, which are still in this core's cache.
        stream.take_workspace_from(last);
        for RoutedInput { number, input, .. } in inputs {
            // A tick is a cheap placeholder for the input that is moved out of the batch.
            stream.take(std::mem::replace(*input, Input::Tick), &mut |output| buffer.store(*number, output));
        }
        last = Some(stream);
    }
    // The first job of the next batch allocates new buffers, so each batch would leave one more stream with its own.
    if let Some(last) = last {
        last.estimator.free_workspace();
    }
}

/// The outputs of the last batch, and the buffers that are free for the next.
#[derive(Debug, Default)]
struct PendingOutputs {
    /// One buffer for each thread that worked on the last batch.
    filled: Vec<OutputBuffer>,
    free: Vec<OutputBuffer>,
}

impl PendingOutputs {
    fn empty_buffer(&mut self) -> OutputBuffer {
        self.free.pop().unwrap_or_default()
    }

    /// Gives `sink` all stored outputs in the order of their inputs, and frees their buffers.
    fn emit(&mut self, sink: &mut dyn FnMut(Output<'_>)) {
        let mut all = Vec::new();
        for buffer in &self.filled {
            all.extend(buffer.outputs.iter().map(|(number, output)| (*number, buffer, output)));
        }
        // The sort is stable, so the outputs of one input keep their order.
        all.sort_by_key(|&(number, ..)| number);
        for (_, buffer, output) in all {
            sink(match output {
                BufferedOutput::Record(index) => Output::Record(&buffer.records[*index]),
                BufferedOutput::Event(event) => Output::Event(event),
                BufferedOutput::Notice(notice) => Output::Notice(notice),
            });
        }
        for mut buffer in self.filled.drain(..) {
            buffer.clear();
            self.free.push(buffer);
        }
    }
}

/// Copies of the outputs that one thread has produced for one batch.
#[derive(Debug, Default)]
struct OutputBuffer {
    /// Each output, with the index in the batch of the input that caused it.
    outputs: Vec<(usize, BufferedOutput)>,
    /// The first `record_count` records belong to `outputs`. The others are kept for their allocations.
    records: Vec<Record>,
    record_count: usize,
}

/// An owned [`Output`].
#[derive(Debug)]
enum BufferedOutput {
    /// The index of a record in [`OutputBuffer::records`].
    Record(usize),
    Event(Box<Event>),
    Notice(String),
}

impl OutputBuffer {
    /// Stores a copy of an output of the batch's input `number`.
    fn store(&mut self, number: usize, output: Output<'_>) {
        let copy = match output {
            Output::Record(record) => {
                let index = self.record_count;
                match self.records.get_mut(index) {
                    Some(reused) => reused.copy_from(record),
                    None => self.records.push(record.clone()),
                }
                self.record_count += 1;
                BufferedOutput::Record(index)
            }
            Output::Event(event) => BufferedOutput::Event(Box::new(event.clone())),
            Output::Notice(notice) => BufferedOutput::Notice(notice.into()),
        };
        self.outputs.push((number, copy));
    }

    /// Empties the buffer, and keeps the allocations of up to twice as many records as it held.
    fn clear(&mut self) {
        self.records.truncate(2 * self.record_count);
        self.record_count = 0;
        self.outputs.clear();
    }
}
