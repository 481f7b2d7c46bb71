//! Bytes in, rows out.

use std::fmt;
use std::sync::Arc;

use super::binding::Context;
use super::lines::{LONGEST, Lines};
use super::sniff::{Reader, Sniffer};
use super::time_scale::{Stamps, TimeScale};
use crate::engine::Input;
use crate::equation::{Column, Row};
use crate::error::Error;
use crate::model::Setup;

/// Reads one input: CSV, JSON Lines, NMEA 0183 or an RTKLIB solution, as its content shows.
///
/// The bytes may be cut anywhere. A line that cannot be read becomes an event. An error means that
/// the input as a whole cannot be used.
pub struct Decoder {
    lines: Lines,
    content: Content,
}

struct Content {
    context: Context,
    sniffer: Sniffer,
    reader: Option<Reader>,
    stamps: Stamps,
    failure: Option<String>,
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
        let context = Context { name: name.into(), columns, stream: None, is_plan: false };
        Self {
            lines: Lines::default(),
            content: Content {
                context,
                sniffer: Sniffer::default(),
                reader: None,
                stamps: Stamps::default(),
                failure: None,
            },
        }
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
        self.content.context.is_plan = true;
        self
    }

    /// Says what the input's times mean.
    #[must_use]
    pub fn with_time_scale(mut self, scale: TimeScale) -> Self {
        self.content.stamps.scale = scale;
        self
    }

    /// Takes the next bytes, and appends what they complete to `out`.
    pub fn push(&mut self, bytes: &[u8], out: &mut Vec<Input>) -> Result<(), Error> {
        let first = out.len();
        self.lines.push(bytes, &mut |number, line| self.content.read(number, line, out));
        self.content.convert_times(&mut out[first..]);
        self.content.outcome()
    }

    /// Notes a silence on a live input, which completes an NMEA fix.
    pub fn pause(&mut self, out: &mut Vec<Input>) {
        let first = out.len();
        match &mut self.content.reader {
            Some(Reader::Nmea(nmea)) => nmea.pause(&self.content.context, out),
            Some(_) => {}
            None => out.extend(self.content.sniffer.warning(&self.content.context)),
        }
        self.content.convert_times(&mut out[first..]);
    }

    /// Drops and reports a line without its end, where a connection broke: its last number may be cut short.
    pub fn cut_off(&mut self, out: &mut Vec<Input>) {
        self.lines
            .finish(&mut |number, _| out.push(self.content.context.bad_row(number, "the line was cut off")));
    }

    /// Ends the input. Its last line needs no line end.
    pub fn finish(&mut self, out: &mut Vec<Input>) -> Result<(), Error> {
        let (content, first) = (&mut self.content, out.len());
        self.lines.finish(&mut |number, line| content.read(number, line, out));
        match &mut content.reader {
            Some(Reader::Nmea(nmea)) => nmea.finish(&content.context, out),
            Some(_) => {}
            None => _ = content.failure.get_or_insert_with(|| content.sniffer.failure(&content.context)),
        }
        content.convert_times(&mut out[first..]);
        content.outcome()
    }
}

impl Content {
    fn read(&mut self, number: u64, line: Option<&[u8]>, out: &mut Vec<Input>) {
        match (line, &mut self.reader) {
            (Some(line), Some(reader)) => reader.read(&self.context, line, number, out),
            _ if self.failure.is_some() => {}
            (None, _) => {
                out.push(self.context.bad_row(number, &format!("the line is longer than {LONGEST} bytes")))
            }
            (Some(line), None) => match self.sniffer.read(&self.context, line, number, out) {
                Ok(reader) => self.reader = reader,
                Err(cause) => self.failure = Some(cause),
            },
        }
    }

    fn convert_times(&mut self, inputs: &mut [Input]) {
        if self.stamps.scale == TimeScale::default() {
            return;
        }
        let is_stated = matches!(self.reader, Some(Reader::Nmea(_) | Reader::Pos(_)));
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

    fn outcome(&self) -> Result<(), Error> {
        self.failure.clone().map_or(Ok(()), |cause| Err(Error::Input(cause)))
    }
}

impl fmt::Debug for Decoder {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Decoder").field("name", &self.content.context.name).finish_non_exhaustive()
    }
}
