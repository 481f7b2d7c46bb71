//! Feeds a log to an `Engine` or an `Estimator`, and collects all that comes out.

use seqadj::{Engine, Estimator, Event, Input, Output, Record, Row, Setup};

use super::fields::Entry;

/// The part of the public API that a case is replayed through.
#[derive(Clone, Copy)]
pub enum Driver {
    /// An `Engine`, for which an input step is one row.
    Engine,
    /// An `Estimator`, for which an input step is all rows of one epoch.
    Estimator,
}

impl Driver {
    /// Groups rows into input steps.
    pub fn steps(self, rows: Vec<Row>) -> Vec<Vec<Row>> {
        match self {
            Self::Engine => rows.into_iter().map(|row| vec![row]).collect(),
            Self::Estimator => rows.chunk_by(|a, b| a.time() == b.time()).map(Vec::from).collect(),
        }
    }
}

/// The output of a replay.
#[derive(Default)]
pub struct Replay {
    /// Records, events and summaries in the order of their output, in the form that is compared.
    pub entries: Vec<Entry>,
    /// Each record, with the index of the input step that put it out.
    pub records: Vec<(usize, Record)>,
    pub events: Vec<Event>,
}

impl Replay {
    fn add(&mut self, step: usize, output: Output) {
        match output {
            Output::Record(record) => {
                self.entries.push(Entry::of_record(step, record));
                self.records.push((step, record.clone()));
            }
            Output::Event(event) => {
                self.entries.push(Entry::of_event(step, event));
                self.events.push(event.clone());
            }
            other => panic!("rows should cause only records and events, not {other:?}"),
        }
    }
}

/// An `Engine` or an `Estimator` behind one interface.
pub enum Runner {
    Engine(Box<Engine>),
    Estimator(Box<Estimator>),
}

impl Runner {
    pub fn new(driver: Driver, setup: &Setup) -> Self {
        match driver {
            Driver::Engine => Self::Engine(Engine::new(setup).into()),
            Driver::Estimator => Self::Estimator(Estimator::new(setup).into()),
        }
    }

    pub fn restore(driver: Driver, setup: &Setup, checkpoint: &[u8]) -> Self {
        match driver {
            Driver::Engine => Self::Engine(Engine::restore(setup, checkpoint).unwrap().into()),
            Driver::Estimator => Self::Estimator(Estimator::restore(setup, checkpoint).unwrap().into()),
        }
    }

    pub fn save(&self) -> Vec<u8> {
        match self {
            Self::Engine(engine) => engine.save(),
            Self::Estimator(estimator) => estimator.save(),
        }
    }

    /// Returns the estimator of each stream.
    pub fn estimators(&self) -> Vec<&Estimator> {
        match self {
            Self::Engine(engine) => engine.estimators().map(|(_, estimator)| estimator).collect(),
            Self::Estimator(estimator) => vec![estimator],
        }
    }

    /// Feeds the input steps from index `first` on, and leaves an engine's last epochs open.
    pub fn advance(&mut self, steps: &[Vec<Row>], first: usize) -> Replay {
        let mut replay = Replay::default();
        for (step, rows) in steps.iter().enumerate().skip(first) {
            match self {
                Self::Engine(engine) => {
                    engine.push(Input::Row(rows[0].clone()), |output| replay.add(step, output));
                }
                Self::Estimator(estimator) => {
                    let record = estimator.update(rows).unwrap();
                    for event in record.events() {
                        replay.add(step, Output::Event(event));
                    }
                    replay.add(step, Output::Record(record));
                }
            }
        }
        replay
    }

    /// Feeds the input steps from index `first` on, ends the input, and adds each stream's summary.
    pub fn replay(&mut self, steps: &[Vec<Row>], first: usize) -> Replay {
        let mut replay = self.advance(steps, first);
        let end = steps.len();
        let summaries = match self {
            Self::Engine(engine) => {
                engine.finish(|output| replay.add(end, output));
                engine.summaries().map(|(_, summary)| summary).collect()
            }
            Self::Estimator(estimator) => vec![estimator.summary()],
        };
        for (summary, estimator) in summaries.iter().zip(self.estimators()) {
            replay.entries.push(Entry::of_summary(end, summary, estimator));
        }
        replay
    }
}
