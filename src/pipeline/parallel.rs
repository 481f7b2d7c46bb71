//! An engine whose streams are estimated side by side.
//!
//! Inputs gather into a wave. Each thread takes one stream's part of it at a time, and keeps copies of what
//! comes out. Those are handed on in the order of their inputs, while the next wave is estimated.

use std::sync::{Mutex, PoisonError};

use super::thread_pool::{CORE_COUNT, ESTIMATION_POOL};
use crate::engine::{Engine, Output, Stream};
use crate::record::Input;
use crate::record::{Event, Record};

/// The inputs of a wave, unless their records would have more than so many estimates and observations.
const WAVE: usize = 4096;
const WAVE_ENTRIES: usize = 1 << 18;
/// A thread is called on for each so many inputs.
const INPUTS_A_THREAD: usize = 32;

/// Runs an [`Engine`] on all cores, for input that mixes several streams. The output is the very same,
/// in the same order, but lags by some thousand inputs until [`flush`](Self::flush).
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
    /// The inputs that make a wave, and those that are waiting.
    size: usize,
    wave: Vec<Input>,
    /// What each thread has made of the last wave, and room for the next.
    made: Vec<Copies>,
    spare: Vec<Copies>,
}

/// A stream's inputs, each with the place of the stream and its own number in the wave.
type Tasks<'a, 'b> = &'a mut [(usize, usize, &'b mut Input)];

impl<'a> ParallelEngine<'a> {
    /// With a thread for each core.
    pub fn new(engine: &'a mut Engine) -> Self {
        let entries = engine.setup().layout().unknowns().len() + engine.setup().columns().len();
        let (size, (wave, made, spare)) =
            ((WAVE_ENTRIES / entries.max(1)).clamp(1, WAVE), Default::default());
        Self { engine, threads: *CORE_COUNT, size, wave, made, spare }
    }

    /// Estimates on at most so many threads.
    pub fn with_threads(self, threads: usize) -> Self {
        Self { threads: threads.max(1), ..self }
    }

    /// As [`Engine::push`], but `sink` may get what follows from earlier inputs.
    #[inline]
    pub fn push(&mut self, input: Input, mut sink: impl FnMut(Output<'_>)) {
        if self.threads == 1 || self.engine.stream_count() < 2 || matches!(input, Input::Tick) {
            self.flush(&mut sink);
            return self.engine.push(input, sink);
        }
        self.wave.push(input);
        if self.wave.len() >= self.size {
            self.estimate(&mut sink);
        }
    }

    /// Gives `sink` all that follows from the inputs so far.
    #[inline]
    pub fn flush(&mut self, mut sink: impl FnMut(Output<'_>)) {
        if !self.wave.is_empty() {
            self.estimate(&mut sink);
        }
        if !self.made.is_empty() {
            hand_on(&mut self.made, &mut self.spare, &mut sink);
        }
    }

    /// As [`Engine::finish`].
    pub fn finish(mut self, mut sink: impl FnMut(Output<'_>)) {
        self.flush(&mut sink);
        self.engine.finish(sink);
    }

    fn estimate(&mut self, sink: &mut dyn FnMut(Output<'_>)) {
        let Self { engine, wave, made, spare, .. } = self;
        let mut names = wave
            .iter()
            .filter_map(|input| if let Input::Row(row) = input { Some(&row.stream) } else { None });
        let is_mixed = names.next().is_some_and(|first| names.any(|name| name != first));
        let Some(helpers) = ESTIMATION_POOL.as_ref().filter(|_| is_mixed) else {
            hand_on(made, spare, sink);
            return wave.drain(..).for_each(|input| engine.push(input, &mut *sink));
        };

        let (mut own, mut tasks) = (spare.pop().unwrap_or_default(), Vec::with_capacity(wave.len()));
        for (number, input) in wave.iter_mut().enumerate() {
            let place = engine.route(input, &mut |output| own.keep(number, output));
            tasks.extend(place.map(|place| (place, number, input)));
        }
        tasks.sort_unstable_by_key(|&(place, number, _)| (place, number));
        let count = self.threads.min(tasks.len().div_ceil(INPUTS_A_THREAD));
        let mut others = Vec::from_iter((1..count).map(|_| spare.pop().unwrap_or_default()));
        let mut runs = tasks.chunk_by_mut(|a, b| a.0 == b.0).peekable();
        let busy = |(place, stream)| Some((stream, runs.next_if(|run| run[0].0 == place)?));
        let queue = Mutex::new(engine.streams_mut().enumerate().filter_map(busy));
        let next = || queue.lock().unwrap_or_else(PoisonError::into_inner).next();
        helpers.in_place_scope(|scope| {
            others.iter_mut().for_each(|copies| scope.spawn(|_| copies.work(next)));
            hand_on(made, spare, sink);
            own.work(next);
        });
        made.extend(others.into_iter().chain([own]));
        wave.clear();
    }
}

fn hand_on(made: &mut Vec<Copies>, spare: &mut Vec<Copies>, sink: &mut dyn FnMut(Output<'_>)) {
    let all = made
        .iter()
        .flat_map(|copies| copies.outputs.iter().map(move |(number, kept)| (*number, copies, kept)));
    let mut all = Vec::from_iter(all);
    all.sort_by_key(|output| output.0);
    for (_, copies, kept) in all {
        sink(match kept {
            Kept::Record(at) => Output::Record(&copies.records[*at]),
            Kept::Event(event) => Output::Event(event),
            Kept::Notice(notice) => Output::Notice(notice),
        });
    }
    for mut copies in made.drain(..) {
        copies.records.truncate(2 * std::mem::take(&mut copies.filled));
        copies.outputs.clear();
        spare.push(copies);
    }
}

/// What one thread has made.
#[derive(Debug, Default)]
struct Copies {
    /// Each with the number of its input.
    outputs: Vec<(usize, Kept)>,
    /// Those beyond `filled` are kept for their allocations.
    records: Vec<Record>,
    filled: usize,
}

#[derive(Debug)]
enum Kept {
    Record(usize),
    Event(Box<Event>),
    Notice(String),
}

impl Copies {
    fn work<'a, 'b: 'a>(&mut self, next: impl Fn() -> Option<(&'a mut Stream, Tasks<'a, 'b>)>) {
        let mut last: Option<&mut Stream> = None;
        while let Some((stream, tasks)) = next() {
            last.iter_mut().for_each(|last| stream.estimator.swap_scratch(&mut last.estimator));
            for (_, number, input) in tasks {
                stream.take(std::mem::replace(*input, Input::Tick), &mut |output| self.keep(*number, output));
            }
            last = Some(stream);
        }
    }

    fn keep(&mut self, number: usize, output: Output<'_>) {
        let kept = match output {
            Output::Record(record) => {
                match self.records.get_mut(self.filled) {
                    Some(old) => old.copy_from(record),
                    None => self.records.push(record.clone()),
                }
                self.filled += 1;
                Kept::Record(self.filled - 1)
            }
            Output::Event(event) => Kept::Event(Box::new(event.clone())),
            Output::Notice(notice) => Kept::Notice(notice.into()),
        };
        self.outputs.push((number, kept));
    }
}
