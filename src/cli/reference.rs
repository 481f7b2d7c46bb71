//! Implements `replay --reference`, which compares the estimated positions with a true trajectory.
//!
//! The reference is read in step with the records, so memory does not grow with its length. This module pairs
//! each true position with an estimate, and `analysis::accuracy` turns the pairs into figures.

use std::collections::VecDeque;
use std::fmt::Display;
use std::fs::File;
use std::io::{BufRead, BufReader};
use std::path::Path;
use std::sync::Arc;

use super::args::InputArgs;
use super::inputs::{DEFAULT_PRESET, InputSpec};
use super::outages::OutageSchedule;
use super::output::ResultSink;
use crate::analysis::accuracy::{Accuracy, EstimatedPosition, TruePosition};
use crate::{Decoder, Error, Event, Input, Reason, Record, Row, Setup, Time};

/// Two times that differ by less than this many seconds count as the same.
const SAME_TIME_SECONDS: f64 = 1e-3;
/// The longest step over which an estimate is carried forward by its velocity, or the reference is
/// interpolated. At 2 m/s², either is then off by a few centimetres at most.
const MAX_BRIDGED_SECONDS: f64 = 0.251;

/// Reads the true positions of a file one by one.
struct ReferenceReader {
    name: String,
    source: BufReader<File>,
    /// The decoder, until the file has ended.
    decoder: Option<Decoder>,
    ready: VecDeque<TruePosition>,
    /// The time and the stream of the latest position that was read.
    latest: Option<(Option<Time>, Option<Arc<str>>)>,
    has_warned: bool,
}

/// Adds the remedy to a decoder's error that names a flag for tables, because those flags apply only to the
/// logs.
fn advise_conversion(error: Error) -> Error {
    let advice = "\nThe flags for tables do not apply to --reference. Give them to `seqadj convert`, and use its output as the reference.";
    match error {
        Error::Columns(reason) => Error::Columns(reason.followed_by(advice)),
        Error::Input(reason) if reason.cause().contains(" --") => Error::Input(reason.followed_by(advice)),
        error => error,
    }
}

impl ReferenceReader {
    /// Reads on until `count` positions are ready, or the file has ended.
    fn fill(&mut self, count: usize) -> Result<(), Error> {
        let mut inputs = Vec::new();
        while let Some(decoder) = self.decoder.as_mut().filter(|_| self.ready.len() < count) {
            let mut bytes = self.source.fill_buf().map_err(|error| Error::io(&self.name, error))?;
            let available = bytes.len();
            if available == 0 {
                decoder.finish(&mut inputs).map_err(advise_conversion)?;
                self.decoder = None;
            } else {
                decoder.push_some(&mut bytes, &mut inputs).map_err(advise_conversion)?;
                let consumed = available - bytes.len();
                self.source.consume(consumed);
            }
            for input in inputs.drain(..) {
                match input {
                    Input::Row(row) => self.take_row(&row)?,
                    Input::Event(event) => self.warn(event),
                    _ => {}
                }
            }
        }
        Ok(())
    }

    /// Queues the position of a row, if it has one. Fails if the positions are not one trajectory in the
    /// order of time.
    fn take_row(&mut self, row: &Row) -> Result<(), Error> {
        let reason = |cause: &str| Reason::at_line(&self.name, row.line, cause);
        let position = match TruePosition::of_row(row) {
            Ok(Some(position)) => position,
            Ok(None) => return Ok(()),
            Err(cause) => {
                self.warn(reason(cause).followed_by("; row skipped"));
                return Ok(());
            }
        };
        if let Some((last_time, last_stream)) = self.latest.replace((row.time, row.stream.clone())) {
            let refuse = |cause: &str| Err(Error::Input(reason(cause)));
            if last_stream != row.stream {
                return refuse("the reference holds several streams; give a file with the rows of only one");
            }
            let Some((last_time, time)) = last_time.zip(row.time) else {
                return refuse(
                    "a reference with several positions needs a time for each; add a column \"time\"",
                );
            };
            if time.since(last_time) < Some(-SAME_TIME_SECONDS) {
                return refuse(&format!("the time {time} follows {last_time}; sort the reference by time"));
            }
        }
        self.ready.push_back(position);
        Ok(())
    }

    /// Prints the first warning about the reference's rows.
    fn warn(&mut self, message: impl Display) {
        if !std::mem::replace(&mut self.has_warned, true) {
            tracing::warn!("{message}; further bad rows of the reference are skipped without a message");
        }
    }

    /// Returns the next position. The one after it is read too, so that a time that is far too late is
    /// noticed.
    fn peek(&mut self) -> Result<Option<TruePosition>, Error> {
        self.fill(2)?;
        Ok(self.ready.front().copied())
    }
}

/// The comparison of one stream with its reference.
pub struct Comparison {
    reader: ReferenceReader,
    /// The position of an antenna that stands still, if the reference has only that one row.
    fixed_point: Option<TruePosition>,
    /// The stream that is compared, once it is known.
    stream: Option<Option<Arc<str>>>,
    previous_estimate: Option<EstimatedPosition>,
    previous_truth: Option<TruePosition>,
    pub accuracy: Accuracy,
}

impl Comparison {
    /// Opens the reference that `argument` names as `[NAME=]FILE[@SCALE]`. Its times are made comparable with
    /// the `logs`.
    pub fn open(argument: &Path, logs: &InputArgs) -> Result<Self, Error> {
        let spec = InputSpec::new(argument);
        let name = spec.location.display().to_string();
        let scale = logs.specs().try_fold(spec.time_scale()?, |scale, log| {
            Ok::<_, Error>(scale.comparable_with(log.time_scale()?))
        })?;
        let mut reader = ReferenceReader {
            source: BufReader::new(File::open(spec.location).map_err(|error| Error::io(&name, error))?),
            decoder: Some(Decoder::new(&name, &Setup::preset(DEFAULT_PRESET)?).with_time_scale(scale)),
            ready: VecDeque::new(),
            latest: None,
            has_warned: false,
            name,
        };
        reader.fill(2)?;
        let mut accuracy = Accuracy::new(&reader.name);
        accuracy.first_truth = reader.ready.front().copied();
        let fixed_point = match reader.ready.len() {
            0 => {
                return Err(Error::input(format!(
                    "{}: the reference holds no position; it needs lat and lon, or east and north",
                    reader.name
                )));
            }
            1 => reader.ready.pop_front(),
            _ => None,
        };
        Ok(Self {
            accuracy,
            reader,
            fixed_point,
            stream: spec.name.map(|name| Some(name.into())),
            previous_estimate: None,
            previous_truth: None,
        })
    }

    /// Compares the true positions up to the time of `record`.
    fn add(&mut self, record: &Record, outages: &OutageSchedule) -> Result<(), Error> {
        if *self.stream.get_or_insert_with(|| record.stream.clone()) != record.stream {
            return Ok(());
        }
        let (estimate, time) = (EstimatedPosition::of_record(record), record.time());
        self.accuracy.first_estimate = self.accuracy.first_estimate.or(estimate);
        let previous = std::mem::replace(&mut self.previous_estimate, estimate);
        let step = previous.and_then(|previous| time.since(previous.time));
        let carried = previous.filter(|_| step.is_some_and(|step| step <= MAX_BRIDGED_SECONDS));
        let mut compare = |estimate: Option<EstimatedPosition>, truth: &TruePosition, time| {
            if let Some(estimate) = estimate {
                self.accuracy.add(&estimate, truth, time, outages.outage_at(time));
            }
        };
        if let Some(truth) = &self.fixed_point {
            compare(estimate, truth, time);
        }
        while let Some(truth) = self.reader.peek()? {
            let Some((true_time, ahead)) = truth.time.and_then(|it| Some((it, it.since(time)?))) else {
                self.reader.ready.pop_front();
                continue;
            };
            if ahead > SAME_TIME_SECONDS {
                // Where the records are too sparse to be carried forward, the reference is interpolated to
                // them.
                let between = self
                    .previous_truth
                    .filter(|_| carried.is_none())
                    .and_then(|before| before.towards(&truth, time, MAX_BRIDGED_SECONDS));
                between.inspect(|between| compare(estimate, between, time));
                break;
            }
            self.reader.ready.pop_front();
            self.previous_truth = Some(truth);
            if ahead >= -SAME_TIME_SECONDS {
                compare(estimate, &truth, true_time);
                break;
            }
            compare(carried.filter(|it| true_time.since(it.time) >= Some(0.0)), &truth, true_time);
        }
        Ok(())
    }
}

/// A sink that passes all results on to another sink, and compares the records with a reference if there is
/// one.
pub struct ComparingSink<'a, S> {
    pub sink: S,
    pub comparison: Option<Comparison>,
    pub outages: &'a OutageSchedule,
}

impl<S: ResultSink> ResultSink for ComparingSink<'_, S> {
    fn record(&mut self, record: &Record) -> Result<(), Error> {
        if let Some(comparison) = &mut self.comparison {
            comparison.add(record, self.outages)?;
        }
        self.sink.record(record)
    }

    fn event(&mut self, event: &Event) -> Result<(), Error> {
        self.sink.event(event)
    }

    fn flush(&mut self) -> Result<(), Error> {
        self.sink.flush()
    }

    fn finish(&mut self) -> Result<(), Error> {
        self.sink.finish()
    }

    fn abandon(&mut self, keeps_events: bool) -> Result<(), Error> {
        self.sink.abandon(keeps_events)
    }
}
