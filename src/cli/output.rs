//! Standard output, and the file of events.

use std::fmt::Display;
use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};

use seqadj::{Error, Event, Record, StateTable};
use serde::Serialize;

use super::args::Format;
use super::spool::Spool;

pub const STDOUT: &str = "standard output";

pub fn of_stdout(error: io::Error) -> Error {
    Error::io(STDOUT, error)
}

pub fn print(text: impl Display) -> Result<(), Error> {
    let mut out = BufWriter::new(io::stdout());
    write!(out, "{text}").and_then(|()| out.flush()).map_err(of_stdout)
}

fn json_line(value: &impl Serialize, out: &mut impl Write) -> io::Result<()> {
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
        let real = path.canonicalize().ok().filter(|real| real.is_file());
        if real.is_some() && in_use.iter().any(|other| other.canonicalize().ok() == real) {
            return Err(Error::Input(format!(
                "{}: {flag} would write into an input; choose another file",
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
}

/// The output of `replay` and `serve`.
pub struct Printer {
    format: Option<Format>,
    table: StateTable,
    spool: Spool,
    events: Option<SideFile>,
}

impl Printer {
    pub fn new(format: Option<Format>, streams: bool) -> Result<Self, Error> {
        Ok(Self { format, table: StateTable::new(streams), spool: Spool::start()?, events: None })
    }

    pub fn with_events(
        mut self,
        path: Option<&Path>,
        append: bool,
        in_use: &[PathBuf],
    ) -> Result<Self, Error> {
        self.events = path.map(|path| SideFile::open("--events", path, append, in_use)).transpose()?;
        Ok(self)
    }

    fn write_events(
        &mut self,
        write: impl FnOnce(&mut BufWriter<File>) -> io::Result<()>,
    ) -> Result<(), Error> {
        self.events.as_mut().map_or(Ok(()), |events| events.write(write))
    }
}

impl Sink for Printer {
    fn record(&mut self, record: &Record) -> Result<(), Error> {
        self.spool.add(|draft| match self.format {
            Some(Format::Csv) => self.table.write(record, draft),
            // Writing to memory cannot fail.
            Some(Format::Jsonl) => _ = json_line(record, draft),
            None => {}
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
        let states = self.spool.finish();
        self.write_events(Write::flush).and(states)
    }
}
