//! Where results go: the [`ResultSink`] trait, standard output, and the sink that prints states.

use std::fmt::Display;
use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::path::PathBuf;

use serde::Serialize;

use super::args::{OutputArgs, StateFormat};
use super::files_in_use::FilesInUse;
use super::output_file::{OutputFile, WriteMode};
use super::stdout_writer::StdoutWriter;
use super::track::TrackFile;
use crate::io::format::RowBuffer;
use crate::setup::covariances::check_covariance_size;
use crate::{Cadence, Error, Event, Record, StateTable};

/// The name of standard output in errors. [`is_closed_stdout`] recognises a broken pipe by this name.
pub const STDOUT: &str = "standard output";

/// Wraps an error from writing to standard output.
pub fn stdout_error(error: io::Error) -> Error {
    Error::io(STDOUT, error)
}

/// Returns whether `error` only means that the reader of standard output, such as `head`, has gone.
pub fn is_closed_stdout(error: &Error) -> bool {
    matches!(error, Error::Io { name, source } if name == STDOUT && source.kind() == io::ErrorKind::BrokenPipe)
}

/// Writes `text` to standard output. Unlike `print!`, this returns an error instead of panicking.
pub fn print(text: impl Display) -> Result<(), Error> {
    let mut out = BufWriter::new(io::stdout());
    write!(out, "{text}").and_then(|()| out.flush()).map_err(stdout_error)
}

/// Writes `value` as one line of JSON Lines.
pub fn write_json_line(value: &impl Serialize, out: &mut impl Write) -> io::Result<()> {
    serde_json::to_writer(&mut *out, value)?;
    out.write_all(b"\n")
}

/// A consumer of the records and events of a run. By default, each method does nothing.
pub trait ResultSink {
    /// Receives the record of one epoch.
    fn record(&mut self, _record: &Record) -> Result<(), Error> {
        Ok(())
    }

    /// Receives one event.
    fn event(&mut self, _event: &Event) -> Result<(), Error> {
        Ok(())
    }

    /// Called when no more input is ready, so that buffered results can be written out.
    fn flush(&mut self) -> Result<(), Error> {
        Ok(())
    }

    /// Called once, after the last result of a run that has succeeded.
    fn finish(&mut self) -> Result<(), Error> {
        self.flush()
    }

    /// Called in place of `finish` if the run has failed. `keeps_events` says that the events show why it
    /// failed, so that they are a result even so.
    fn abandon(&mut self, _keeps_events: bool) -> Result<(), Error> {
        Ok(())
    }
}

/// The unit sink discards all results.
impl ResultSink for () {}

/// The sink that prints states to standard output, and writes the files of `--events` and `--track`.
pub struct StatePrinter {
    /// The format of the states, or `None` if none are printed.
    format: Option<StateFormat>,
    /// Selects the records to print. With `None`, every record is printed.
    cadence: Option<Cadence>,
    table: StateTable,
    /// Whether a record that has too many estimates to hold their covariances is an error.
    requires_covariances: bool,
    stdout: StdoutWriter,
    events: Option<OutputFile>,
    track: Option<TrackFile>,
}

impl StatePrinter {
    /// Creates a printer. With `streams`, the state table has a column for the stream's name.
    pub fn new(format: Option<StateFormat>, streams: bool) -> Self {
        let cadence = matches!(format, Some(StateFormat::Csv)).then(Cadence::new);
        Self {
            format,
            cadence,
            table: StateTable::new(streams),
            requires_covariances: false,
            stdout: StdoutWriter::default(),
            events: None,
            track: None,
        }
    }

    /// Applies the output flags of a daemon, which reads the files `in_use`. An existing file of events is
    /// continued instead of replaced.
    pub fn with_daemon_files(self, outputs: &OutputArgs, in_use: &[PathBuf]) -> Result<Self, Error> {
        let mut files = FilesInUse::new(in_use, self.format.is_some())?;
        self.with_files(outputs, WriteMode::Append, &mut files)
    }

    /// Applies `--rate`, and opens the files of `--events`, which is written in `events_mode`, and `--track`.
    pub fn with_files(
        mut self,
        outputs: &OutputArgs,
        events_mode: WriteMode,
        files: &mut FilesInUse,
    ) -> Result<Self, Error> {
        let OutputArgs { events, rate, track } = outputs;
        self.cadence = rate.map(|rate| Cadence::new().with_rate(rate)).or(self.cadence);
        self.track =
            track.as_ref().map(|path| TrackFile::create(path, rate.unwrap_or(1.0), files)).transpose()?;
        self.events = events.as_ref().map(|path| files.open("--events", path, events_mode)).transpose()?;
        Ok(self)
    }

    /// With `true`, the run fails if the model grows to more estimates than a record holds covariances for.
    pub fn requiring_covariances(mut self, requires: bool) -> Self {
        self.requires_covariances = requires;
        self
    }

    /// With `true`, the run goes on when the reader of standard output has gone, because it has files to finish or
    /// an exit status to find.
    pub fn outliving_reader(mut self, outlives: bool) -> Self {
        self.stdout.outlives_reader = outlives;
        self
    }

    /// Prints the records that the cadence still holds back, and writes out all states.
    fn finish_states(&mut self) -> Result<(), Error> {
        let Self { format, cadence, table, stdout, .. } = self;
        let last_records = stdout.add(|buffer| {
            if let Some(cadence) = cadence {
                cadence.finish(|record| append_record(*format, table, record, buffer));
            }
        });
        last_records.and(stdout.flush())
    }

    /// Runs `write` on the file of events, if there is one.
    fn write_events(
        &mut self,
        write: impl FnOnce(&mut BufWriter<File>) -> io::Result<()>,
    ) -> Result<(), Error> {
        self.events.as_mut().map_or(Ok(()), |events| events.write(write))
    }
}

/// Appends `record` to `buffer` in the given format.
fn append_record(
    format: Option<StateFormat>,
    table: &mut StateTable,
    record: &Record,
    buffer: &mut RowBuffer,
) {
    match format {
        Some(StateFormat::Csv) => table.append(record, buffer),
        // Writing to memory cannot fail.
        Some(StateFormat::Jsonl) => _ = write_json_line(record, buffer),
        None => {}
    }
}

impl ResultSink for StatePrinter {
    fn record(&mut self, record: &Record) -> Result<(), Error> {
        if self.requires_covariances {
            check_covariance_size(record.estimates().len())?;
        }
        let Self { format, cadence, table, stdout, track, .. } = self;
        if let Some(track) = track {
            track.add(record)?;
        }
        stdout.add(|buffer| match cadence {
            Some(cadence) => cadence.push(record, |record| append_record(*format, table, record, buffer)),
            None => append_record(*format, table, record, buffer),
        })
    }

    fn event(&mut self, event: &Event) -> Result<(), Error> {
        self.write_events(|file| write_json_line(event, file))
    }

    fn flush(&mut self) -> Result<(), Error> {
        self.write_events(Write::flush)?;
        self.stdout.flush()
    }

    fn finish(&mut self) -> Result<(), Error> {
        let states = self.finish_states();
        if states.as_ref().is_err_and(|error| !is_closed_stdout(error)) {
            return states;
        }
        self.write_events(Write::flush)?;
        self.track.take().map_or(Ok(()), TrackFile::finish)?;
        self.events.take().map_or(Ok(()), OutputFile::commit).and(states)
    }

    fn abandon(&mut self, keeps_events: bool) -> Result<(), Error> {
        let states = self.finish_states();
        self.events.take().filter(|_| keeps_events).map_or(Ok(()), OutputFile::commit).and(states)
    }
}
