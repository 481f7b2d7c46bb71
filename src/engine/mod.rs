//! From rows as they come to records: one sequencer and one estimator for each stream.
//!
//! The engine is a pure function of its inputs. Even a silence reaches it as an input.

mod clock;
mod order;
mod seen;
mod senders;
mod stream;

use std::sync::Arc;

use indexmap::IndexMap;

use crate::base::error::Error;
use crate::estimator::{Estimator, Summary};
use crate::model::Row;
use crate::record::Input;
use crate::record::{Event, EventKind, Record};
use crate::setup::{Contents, Setup};
pub(crate) use order::Rules;
#[cfg(feature = "daemon")]
pub(crate) use order::{Ordered, Placing, Sequencer};
pub(crate) use stream::Stream;

pub(crate) const MAX_STREAMS: usize = 10_000;

/// What an [`Engine`] gives out.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub enum Output<'a> {
    /// An epoch has been estimated.
    Record(&'a Record),
    /// Every event comes this way once, whether or not a record holds it too.
    Event(&'a Event),
    /// A remark on a source.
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
    rules: Rules,
    streams: IndexMap<Option<Arc<str>>, Stream>,
    /// The stream of the last row, which is likely that of the next.
    recent: usize,
    bad_rows: u64,
}

impl Engine {
    /// The ticks without a row that make a silence.
    pub const SILENT_TICKS: u32 = 4;

    /// An engine that holds 8 epochs of each stream open for rows that come out of order. With an IMU,
    /// whose rows count as epochs here, it holds 50.
    pub fn new(setup: &Setup) -> Self {
        Self {
            setup: setup.clone(),
            rules: Rules::of(setup),
            streams: IndexMap::new(),
            recent: 0,
            bad_rows: 0,
        }
    }

    /// Holds so many epochs open: at least 2, which it takes to see that a time stamp is wild.
    #[must_use]
    pub fn with_reordering(mut self, epochs: usize) -> Self {
        self.rules = self.rules.with_depth(epochs);
        self
    }

    /// Takes one input, and hands whatever follows from it to `sink`.
    pub fn push(&mut self, mut input: Input, mut sink: impl FnMut(Output<'_>)) {
        let last = self.recent;
        if let Some(place) = self.route(&mut input, &mut sink) {
            if let Ok([(_, last), (_, next)]) = self.streams.get_disjoint_indices_mut([last, place]) {
                next.estimator.swap_scratch(&mut last.estimator);
            }
            self.streams[place].take(input, &mut sink);
        }
    }

    /// Deals with an input as far as no one stream is needed. Returns the place of the stream that must then take it.
    pub(crate) fn route(&mut self, input: &mut Input, sink: &mut impl FnMut(Output<'_>)) -> Option<usize> {
        match input {
            Input::Row(row) => match self.place_of(row) {
                Ok(place) => return Some(place),
                Err(cause) => {
                    *input = Input::Event(Box::new(Event::about(row, EventKind::BadInput, cause)));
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
                for stream in self.streams.values_mut() {
                    if stream.tick() {
                        stream.pause(sink);
                    }
                }
            }
        }
        None
    }

    /// Closes every open epoch, at the end of the input.
    pub fn finish(&mut self, mut sink: impl FnMut(Output<'_>)) {
        self.streams.values_mut().for_each(|stream| stream.finish(&mut sink));
    }

    fn place_of(&mut self, row: &Row) -> Result<usize, String> {
        if !self.setup.can_read(row) {
            return Err("it was read for another model; row skipped".into());
        }
        if self.streams.get_index(self.recent).is_none_or(|(name, _)| *name != row.stream) {
            self.recent = match self.streams.get_index_of(&row.stream) {
                Some(index) => index,
                None if self.streams.len() >= MAX_STREAMS => {
                    return Err(format!("there are already {MAX_STREAMS} streams; row skipped"));
                }
                None => self.streams.insert_full(row.stream.clone(), Stream::new(&self.setup, self.rules)).0,
            };
        }
        Ok(self.recent)
    }

    /// Each stream's name and estimator, in the order of their first rows.
    pub fn estimators(&self) -> impl Iterator<Item = (Option<&str>, &Estimator)> {
        self.streams.iter().map(|(name, stream)| (name.as_deref(), &stream.estimator))
    }

    /// Each stream's name and summary, with the rows that never reached its estimator.
    pub fn summaries(&self) -> impl Iterator<Item = (Option<&str>, Summary)> {
        self.streams.iter().map(|(name, stream)| (name.as_deref(), stream.summary()))
    }

    /// The rows that could not be read, and so belong to no stream.
    pub fn bad_rows(&self) -> u64 {
        self.bad_rows
    }

    /// A checkpoint of every stream, with the rows of its open epochs. See [`Estimator::save`].
    pub fn save(&self) -> Vec<u8> {
        Contents::Engine.checkpoint(self.setup.fingerprint(), |out| {
            out.put(&(self.rules, self.bad_rows, self.streams.len()));
            for (name, stream) in &self.streams {
                out.put(name);
                stream.save(out);
            }
        })
    }

    /// The engine that was [saved](Self::save), which goes on with the same bits.
    pub fn restore(setup: &Setup, checkpoint: &[u8]) -> Result<Self, Error> {
        setup.read_checkpoint(Contents::Engine, checkpoint, |from| {
            let (rules, bad_rows, count): (_, _, usize) = from.take()?;
            let streams = (0..Some(count).filter(|&count| count <= MAX_STREAMS)?)
                .map(|_| Some((from.take()?, Stream::load(setup, from)?)))
                .collect::<Option<_>>()?;
            Some(Self { setup: setup.clone(), rules, streams, recent: 0, bad_rows })
        })
    }
}

#[cfg(feature = "pipeline")]
impl Engine {
    pub(crate) fn setup(&self) -> &Setup {
        &self.setup
    }

    pub(crate) fn stream_count(&self) -> usize {
        self.streams.len()
    }

    /// In the order of their places.
    pub(crate) fn streams_mut(&mut self) -> impl Iterator<Item = &mut Stream> {
        self.streams.values_mut()
    }
}
