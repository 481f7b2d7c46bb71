//! Standard output, and the file of events.

use std::fmt::Display;
use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};

use serde::Serialize;

use super::args::{Format, Outputs};
use super::spool::Spool;
use super::track::TrackFile;
use crate::io::format::RowBuffer;
use crate::{Cadence, Error, Event, Record, StateTable};

pub const STDOUT: &str = "standard output";

pub fn of_stdout(error: io::Error) -> Error {
    Error::io(STDOUT, error)
}

pub fn print(text: impl Display) -> Result<(), Error> {
    let mut out = BufWriter::new(io::stdout());
    write!(out, "{text}").and_then(|()| out.flush()).map_err(of_stdout)
}

pub fn json_line(value: &impl Serialize, out: &mut impl Write) -> io::Result<()> {
    serde_json::to_writer(&mut *out, value)?;
    out.write_all(b"\n")
}

/// Where results go. Each command fills in what it needs.
pub trait Sink {
    fn record(&mut self, _record: &Record) -> Result<(), Error> {
        Ok(())
    }

    fn event(&mut self, _event: &Event) -> Result<(), Error> {
        Ok(())
    }

    /// Nothing more is waiting for now.
    fn flush(&mut self) -> Result<(), Error> {
        Ok(())
    }

    /// Nothing more will come.
    fn finish(&mut self) -> Result<(), Error> {
        self.flush()
    }
}

/// Keeps nothing.
impl Sink for () {}

/// A file that is written beside standard output.
pub struct SideFile {
    path: PathBuf,
    file: BufWriter<File>,
}

impl SideFile {
    /// It refuses to write over one of the files `in_use`.
    pub fn open(flag: &str, path: &Path, append: bool, in_use: &[PathBuf]) -> Result<Self, Error> {
        if path.as_os_str() == "-" {
            return Err(Error::input(format!("{flag} needs a file, as standard output has the results")));
        }
        let real = path.canonicalize().ok().filter(|real| real.is_file());
        if real.is_some() && in_use.iter().any(|other| other.canonicalize().ok() == real) {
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

    pub fn write(&mut self, write: impl FnOnce(&mut BufWriter<File>) -> io::Result<()>) -> Result<(), Error> {
        write(&mut self.file).map_err(|error| Error::io(self.path.display(), error))
    }

    pub fn write_whole(&mut self, bytes: &[u8]) -> Result<(), Error> {
        self.write(|file| file.write_all(bytes).and_then(|()| file.flush()))
    }
}

/// The output of `replay` and `serve`.
pub struct Printer {
    format: Option<Format>,
    /// `None` if every record is printed.
    cadence: Option<Cadence>,
    table: StateTable,
    spool: Spool,
    events: Option<SideFile>,
    track: Option<TrackFile>,
}

impl Printer {
    pub fn new(format: Option<Format>, streams: bool) -> Result<Self, Error> {
        let cadence = matches!(format, Some(Format::Csv)).then(Cadence::new);
        Ok(Self {
            format,
            cadence,
            table: StateTable::new(streams),
            spool: Spool::start()?,
            events: None,
            track: None,
        })
    }

    /// With `append`, the events are added to those in their file.
    pub fn with_outputs(
        mut self,
        outputs: &Outputs,
        append: bool,
        in_use: &[PathBuf],
    ) -> Result<Self, Error> {
        let Outputs { events, rate, track } = outputs;
        self.cadence = rate.map(|rate| Cadence::new().with_rate(rate)).or(self.cadence);
        self.events =
            events.as_ref().map(|path| SideFile::open("--events", path, append, in_use)).transpose()?;
        let in_use = [in_use, events.as_slice()].concat();
        self.track =
            track.as_ref().map(|path| TrackFile::create(path, rate.unwrap_or(1.0), &in_use)).transpose()?;
        Ok(self)
    }

    fn write_events(
        &mut self,
        write: impl FnOnce(&mut BufWriter<File>) -> io::Result<()>,
    ) -> Result<(), Error> {
        self.events.as_mut().map_or(Ok(()), |events| events.write(write))
    }
}

fn spell(format: Option<Format>, table: &mut StateTable, record: &Record, draft: &mut RowBuffer) {
    match format {
        Some(Format::Csv) => table.append(record, draft),
        // Writing to memory cannot fail.
        Some(Format::Jsonl) => _ = json_line(record, draft),
        None => {}
    }
}

impl Sink for Printer {
    fn record(&mut self, record: &Record) -> Result<(), Error> {
        let Self { format, cadence, table, spool, track, .. } = self;
        track.iter_mut().try_for_each(|track| track.add(record))?;
        spool.add(|draft| match cadence {
            Some(cadence) => cadence.push(record, |record| spell(*format, table, record, draft)),
            None => spell(*format, table, record, draft),
        })
    }

    fn event(&mut self, event: &Event) -> Result<(), Error> {
        self.write_events(|file| json_line(event, file))
    }

    fn flush(&mut self) -> Result<(), Error> {
        self.write_events(Write::flush)?;
        self.spool.send()
    }

    fn finish(&mut self) -> Result<(), Error> {
        let Self { format, cadence, table, spool, .. } = self;
        let held = spool.add(|draft| {
            cadence
                .iter_mut()
                .for_each(|cadence| cadence.finish(|record| spell(*format, table, record, draft)))
        });
        let states = held.and(spool.finish());
        let track = self.track.take().map_or(Ok(()), TrackFile::finish);
        self.write_events(Write::flush).and(track).and(states)
    }
}
