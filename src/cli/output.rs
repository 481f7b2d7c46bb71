//! Where results go: the [`ResultSink`] trait, standard output, and the output files that flags name.

use std::fmt::Display;
use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};

use serde::Serialize;

use super::args::{OutputArgs, StateFormat};
use super::stdout_writer::StdoutWriter;
use super::track::TrackFile;
use crate::io::format::RowBuffer;
use crate::{Cadence, Error, Event, Record, StateTable};

/// The name of standard output in errors. `run_program` recognises a broken pipe by this name.
pub const STDOUT: &str = "standard output";

/// Wraps an error from writing to standard output.
pub fn stdout_error(error: io::Error) -> Error {
    Error::io(STDOUT, error)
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

    /// Called once, after the last result.
    fn finish(&mut self) -> Result<(), Error> {
        self.flush()
    }
}

/// The unit sink discards all results.
impl ResultSink for () {}

/// A buffered output file whose errors name its path.
pub struct OutputFile {
    path: PathBuf,
    file: BufWriter<File>,
}

impl OutputFile {
    /// Opens the file that the option `flag` names. It is an error if `path` is `-`, or one of the files
    /// `in_use`, which are the command's inputs and its other outputs.
    pub fn open(flag: &str, path: &Path, append: bool, in_use: &[PathBuf]) -> Result<Self, Error> {
        if path.as_os_str() == "-" {
            return Err(Error::input(format!("{flag} needs a file, as standard output has the results")));
        }
        let canonical = path.canonicalize().ok().filter(|canonical| canonical.is_file());
        if canonical.is_some() && in_use.iter().any(|other| other.canonicalize().ok() == canonical) {
            return Err(Error::input(format!(
                "{}: {flag} would write into an input or another output; choose another file",
                path.display()
            )));
        }
        let file = File::options().create(true).write(true).append(append).truncate(!append).open(path);
        Ok(Self {
            path: path.into(),
            file: BufWriter::new(file.map_err(|error| Error::io(path.display(), error))?),
        })
    }

    /// Runs `write` on the file, and adds the path to its error.
    pub fn write(&mut self, write: impl FnOnce(&mut BufWriter<File>) -> io::Result<()>) -> Result<(), Error> {
        write(&mut self.file).map_err(|error| Error::io(self.path.display(), error))
    }

    pub fn write_and_flush(&mut self, bytes: &[u8]) -> Result<(), Error> {
        self.write(|file| file.write_all(bytes).and_then(|()| file.flush()))
    }
}

/// The sink that prints states to standard output, and writes the files of `--events` and `--track`.
pub struct StatePrinter {
    /// The format of the states, or `None` if none are printed.
    format: Option<StateFormat>,
    /// Selects the records to print. With `None`, every record is printed.
    cadence: Option<Cadence>,
    table: StateTable,
    stdout: StdoutWriter,
    events: Option<OutputFile>,
    track: Option<TrackFile>,
}

impl StatePrinter {
    /// Creates a printer. With `streams`, the state table has a column for the stream's name.
    pub fn new(format: Option<StateFormat>, streams: bool) -> Result<Self, Error> {
        let cadence = matches!(format, Some(StateFormat::Csv)).then(Cadence::new);
        Ok(Self {
            format,
            cadence,
            table: StateTable::new(streams),
            stdout: StdoutWriter::start()?,
            events: None,
            track: None,
        })
    }

    /// Applies `--rate`, and opens the files of `--events` and `--track`. With `append`, an existing file of
    /// events is continued instead of replaced.
    pub fn with_outputs(
        mut self,
        outputs: &OutputArgs,
        append: bool,
        in_use: &[PathBuf],
    ) -> Result<Self, Error> {
        let OutputArgs { events, rate, track } = outputs;
        self.cadence = rate.map(|rate| Cadence::new().with_rate(rate)).or(self.cadence);
        self.events =
            events.as_ref().map(|path| OutputFile::open("--events", path, append, in_use)).transpose()?;
        let in_use = [in_use, events.as_slice()].concat();
        self.track =
            track.as_ref().map(|path| TrackFile::create(path, rate.unwrap_or(1.0), &in_use)).transpose()?;
        Ok(self)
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
        self.stdout.send()
    }

    fn finish(&mut self) -> Result<(), Error> {
        let Self { format, cadence, table, stdout, .. } = self;
        // The cadence may still hold back a last record. Every output is finished even if another fails.
        let last_records = stdout.add(|buffer| {
            if let Some(cadence) = cadence {
                cadence.finish(|record| append_record(*format, table, record, buffer));
            }
        });
        let states = last_records.and(stdout.finish());
        let track = self.track.take().map_or(Ok(()), TrackFile::finish);
        self.write_events(Write::flush).and(track).and(states)
    }
}
