//! Bytes in, rows out.

use std::fmt;
use std::io::BufRead;
use std::sync::Arc;

use super::sniff::{Reader, Sniffer};
use super::time_scale::{Stamps, TimeScale};
use crate::base::error::Error;
use crate::io::table::{ColumnBinding, Context, Dialect, Lines, Purpose};
use crate::model::{Column, Row};
use crate::record::Input;
use crate::setup::Setup;

/// Reads one input: a table, JSON Lines, NMEA 0183, an RTKLIB solution or a Nevada series, as its
/// content shows, and packed with gzip or not.
///
/// The bytes may be cut anywhere. A line that cannot be read becomes an event. An error means that
/// the input as a whole cannot be used; after one, nothing more is read.
///
/// ```
/// use seqadj::{Decoder, Input, Setup};
///
/// let (mut decoder, mut inputs) = (Decoder::new("pier.csv", &Setup::preset("static")?), Vec::new());
/// decoder.push(b"time,east,north\n1,0.25,0.5\n2,0.2", &mut inputs)?;
/// decoder.push(b"6,oops", &mut inputs)?;
/// decoder.finish(&mut inputs)?;
/// let [Input::Row(row), Input::Event(event)] = &inputs[..] else { panic!() };
/// assert_eq!((row.value("east"), event.line), (Some(0.25), Some(3)));
/// # Ok::<(), seqadj::Error>(())
/// ```
pub struct Decoder {
    lines: Lines,
    content: Content,
}

struct Content {
    context: Context,
    sniffer: Sniffer,
    reader: Option<Reader>,
    stamps: Stamps,
    has_failed: bool,
    /// Until it has been returned.
    failure: Option<Error>,
}

impl Decoder {
    /// Reads the columns of `setup`'s model. Messages call the input `name`.
    pub fn new(name: &str, setup: &Setup) -> Self {
        Self::of_columns(name, Some(setup.shared_columns().clone()))
    }

    /// Reads position fixes, or else every column of a table that has a `time`.
    pub fn without_model(name: &str) -> Self {
        Self::of_columns(name, None)
    }

    pub(crate) fn of_columns(name: &str, columns: Option<Arc<[Column]>>) -> Self {
        let (sniffer, reader, stamps, has_failed, failure) = Default::default();
        let content =
            Content { context: Context::new(name, columns), sniffer, reader, stamps, has_failed, failure };
        Self { lines: Lines::default(), content }
    }

    /// Reads a table with one row for each name in its first column. `validate` checks the header.
    pub(crate) fn for_list(
        name: &str,
        columns: Arc<[Column]>,
        validate: fn(&ColumnBinding) -> Result<(), String>,
    ) -> Self {
        let mut decoder = Self::of_columns(name, Some(columns));
        decoder.content.context.purpose = Purpose::List(validate);
        decoder
    }

    /// Decodes all of `source` with blocking reads, and passes each input to `take`.
    pub(crate) fn read_to_end(
        mut self,
        mut source: impl BufRead,
        mut take: impl FnMut(Input) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let mut inputs = Vec::new();
        loop {
            let mut bytes =
                source.fill_buf().map_err(|error| Error::io(&self.content.context.name, error))?;
            let length = bytes.len();
            let outcome =
                if length == 0 { self.finish(&mut inputs) } else { self.push_some(&mut bytes, &mut inputs) };
            let used = length - bytes.len();
            source.consume(used);
            inputs.drain(..).try_for_each(&mut take)?;
            if length == 0 || outcome.is_err() {
                return outcome;
            }
        }
    }

    /// For datagrams and a broker's messages, whose rows are all held at once.
    #[cfg(feature = "pipeline")]
    pub(crate) fn without_gzip(mut self) -> Self {
        self.lines.refuses_gzip = true;
        self
    }

    /// Gives this name to rows that have no `stream` of their own.
    #[must_use]
    pub fn in_stream(mut self, name: impl Into<Arc<str>>) -> Self {
        self.content.context.stream = Some(name.into());
        self
    }

    /// Reads a plan for a [`Designer`](crate::Designer), which needs no column of observed values.
    #[must_use]
    pub fn of_plan(mut self) -> Self {
        self.content.context.purpose = Purpose::Plan;
        self
    }

    /// Says what the input's times mean.
    #[must_use]
    pub fn with_time_scale(mut self, scale: TimeScale) -> Self {
        self.content.stamps.scale = scale;
        self
    }

    /// Says what a table or JSON Lines do not show themselves.
    #[must_use]
    pub fn with_dialect(mut self, dialect: Dialect) -> Self {
        self.content.context.dialect = dialect;
        self
    }

    /// Takes the next bytes, and appends what they complete to `out`.
    pub fn push(&mut self, mut bytes: &[u8], out: &mut Vec<Input>) -> Result<(), Error> {
        while !bytes.is_empty() {
            self.push_some(&mut bytes, out)?;
        }
        Ok(())
    }

    /// The same for some 32 KiB of text from the front of `bytes`, which keeps the rest. Packed bytes
    /// may hold a thousand times their size, so this is the way to read strangers' input in bounded memory.
    pub fn push_some(&mut self, bytes: &mut &[u8], out: &mut Vec<Input>) -> Result<(), Error> {
        let (content, first) = (&mut self.content, out.len());
        if !content.has_failed {
            let cut = self.lines.push(bytes, &mut |number, line| content.read(number, line, out));
            content.note_no_text(self.lines.number(), cut);
        }
        content.convert_times(&mut out[first..]);
        content.outcome()
    }

    /// Notes a silence on a live input. It completes an NMEA fix, and skips rows that have two readings.
    pub fn pause(&mut self, out: &mut Vec<Input>) {
        let (content, first) = (&mut self.content, out.len());
        match &mut content.reader {
            _ if content.has_failed => {}
            Some(Reader::Nmea(nmea)) => nmea.pause(&content.context, out),
            Some(Reader::Table(table)) => {
                let paused = table.pause(&content.context, out);
                content.note(paused);
            }
            Some(_) => {}
            None => out.extend(content.sniffer.warning(&content.context)),
        }
        content.convert_times(&mut out[first..]);
    }

    /// Drops and reports a line without its end, where a connection broke: its last number may be cut short.
    pub fn cut_off(&mut self, out: &mut Vec<Input>) {
        let content = &mut self.content;
        let cut = self
            .lines
            .finish(&mut |number, _| out.push(content.context.bad_row(number, "the line was cut off")));
        content.note_no_text(self.lines.number(), cut);
    }

    /// Ends the input. Its last line needs no line end.
    pub fn finish(&mut self, out: &mut Vec<Input>) -> Result<(), Error> {
        let (content, first) = (&mut self.content, out.len());
        let cut = self.lines.finish(&mut |number, line| content.read(number, line, out));
        content.note_no_text(self.lines.number(), cut);
        let finished = match &mut content.reader {
            _ if content.has_failed => Ok(()),
            Some(Reader::Nmea(nmea)) => {
                nmea.finish(&content.context, out);
                Ok(())
            }
            Some(Reader::Table(table)) => table.finish(&content.context, out),
            Some(_) => Ok(()),
            None => Err(content.sniffer.search.failure(&content.context)),
        };
        content.note(finished);
        content.convert_times(&mut out[first..]);
        content.outcome()
    }
}

impl Content {
    #[inline]
    fn read(&mut self, number: u64, line: Result<&[u8], String>, out: &mut Vec<Input>) {
        let read = match (line, &mut self.reader) {
            _ if self.has_failed => return,
            (Ok(line), Some(reader)) => reader.read(&self.context, line, number, out),
            (Ok(line), None) => {
                self.sniffer.read(&self.context, line, number, out).map(|reader| self.reader = reader)
            }
            (Err(cause), _) => return out.push(self.context.bad_row(number, &cause)),
        };
        self.note(read);
    }

    #[inline]
    fn note(&mut self, outcome: Result<(), Error>) {
        if let (Err(error), false) = (outcome, self.has_failed) {
            (self.has_failed, self.failure) = (true, Some(error));
        }
    }

    fn note_no_text(&mut self, line: u64, cut: Result<(), String>) {
        self.note(cut.map_err(|cause| self.context.failure(Error::Input, line, cause)));
    }

    fn convert_times(&mut self, inputs: &mut [Input]) {
        if self.stamps.scale == TimeScale::default() {
            return;
        }
        let is_stated = matches!(self.reader, Some(Reader::Nmea(_) | Reader::Pos(_) | Reader::Nevada(_)));
        for input in inputs {
            let Input::Row(Row { time: Some(time), line, .. }) = input else { continue };
            match self.stamps.convert(*time, is_stated) {
                Some(converted) => *time = converted,
                None => {
                    *input =
                        self.context.bad_row(*line, &format!("time {time} is out of range for its scale"))
                }
            }
        }
    }

    fn outcome(&mut self) -> Result<(), Error> {
        match self.failure.take() {
            Some(error) => Err(error),
            None if self.has_failed => {
                Err(Error::input(format!("{}: it has failed before", self.context.name)))
            }
            None => Ok(()),
        }
    }
}

impl fmt::Debug for Decoder {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Decoder").field("name", &self.content.context.name).finish_non_exhaustive()
    }
}
