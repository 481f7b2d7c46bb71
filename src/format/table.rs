//! CSV out: the state table, and rows as they were read. Numbers read back exactly.

use std::io::{self, Write};
use std::ops::Range;
use std::sync::Arc;

use crate::equation::{Origin, Row, Time};
use crate::record::Record;

/// One line in the making. Each cell is followed by a comma, and the last comma becomes the line's end.
#[derive(Debug, Default)]
struct Line {
    text: Vec<u8>,
    previous: Vec<u8>,
    /// The bits of each number in the previous line, and where it stands. Sds and critical values
    /// recur, and copying is cheaper than formatting.
    numbers: Vec<(u64, Range<usize>)>,
    /// The numbers in this line so far.
    count: usize,
}

impl Line {
    fn plain(&mut self, text: &str) {
        self.text.extend_from_slice(text.as_bytes());
        self.text.push(b',');
    }

    fn number(&mut self, value: Option<f64>) {
        let Some(value) = value else { return self.text.push(b',') };
        let start = self.text.len();
        match self.numbers.get(self.count) {
            Some((bits, place)) if *bits == value.to_bits() => {
                self.text.extend_from_slice(&self.previous[place.clone()]);
            }
            known => {
                self.numbers.extend(known.is_none().then_some((0, 0..0)));
                self.plain(zmij::Buffer::new().format(value));
            }
        }
        self.numbers[self.count] = (value.to_bits(), start..self.text.len());
        self.count += 1;
    }

    fn time(&mut self, time: Time) {
        // Writing to memory cannot fail.
        let _ = write!(self.text, "{time},");
    }

    /// A user's text. A spreadsheet would run it as a formula if it began like one.
    fn text(&mut self, text: &str) {
        let guard = if text.starts_with(['=', '+', '-', '@', '\t', '\r']) { "'" } else { "" };
        if guard.is_empty() && !text.contains([',', ';', '"', '\n', '\r', '\t']) {
            return self.plain(text);
        }
        self.plain(&format!("\"{guard}{}\"", text.replace('"', "\"\"")));
    }

    fn end(&mut self, out: &mut impl Write) -> io::Result<()> {
        std::mem::swap(&mut self.text, &mut self.previous);
        self.text.clear();
        self.numbers.truncate(std::mem::take(&mut self.count));
        self.previous.pop();
        self.previous.push(b'\n');
        out.write_all(&self.previous)
    }
}

/// Writes records as the state table. A record with other columns than the last gets a new header line.
#[derive(Debug, Default)]
pub struct StateTable {
    line: Line,
    names: Option<Vec<Arc<str>>>,
    streams: bool,
}

impl StateTable {
    /// A table that has a `stream` column from the start if `streams` is set, or else once a record needs it.
    pub fn new(streams: bool) -> Self {
        Self { streams, ..Self::default() }
    }

    /// Writes one row.
    pub fn write(&mut self, record: &Record, out: &mut impl Write) -> io::Result<()> {
        let (line, estimates) = (&mut self.line, record.estimates());
        let names = || estimates.iter().map(|estimate| &estimate.name);
        let is_same = |known: &Vec<Arc<str>>| {
            known.len() == estimates.len()
                && known.iter().zip(names()).all(|(a, b)| Arc::ptr_eq(a, b) || a == b)
        };
        if !self.names.as_ref().is_some_and(is_same) || (record.stream.is_some() && !self.streams) {
            self.names = Some(names().cloned().collect());
            self.streams |= record.stream.is_some();
            line.plain(if self.streams { "time,stream" } else { "time" });
            names().for_each(|name| line.text(name));
            estimates.iter().for_each(|estimate| line.text(&format!("sd_{}", estimate.sd_name)));
            line.plain("status,statistic,dof,critical");
            line.end(out)?;
        }
        line.time(record.time);
        if self.streams {
            line.text(record.stream().unwrap_or_default());
        }
        estimates.iter().for_each(|estimate| line.number(estimate.value));
        estimates.iter().for_each(|estimate| line.number(estimate.sd));
        let test = record.overall_test();
        line.plain(record.status.as_str());
        line.number(test.statistic);
        line.plain(itoa::Buffer::new().format(test.dof));
        line.number(test.critical);
        line.end(out)
    }
}

/// Writes rows as a table that can be read again. A row with columns that are new gets a new header line.
#[derive(Debug, Default)]
pub struct RowTable {
    line: Line,
    names: Vec<String>,
    /// The input of the last row, and where it has each of the `names`.
    origin: Option<(Arc<Origin>, Vec<Option<usize>>)>,
    times: bool,
    streams: bool,
}

impl RowTable {
    /// A table that has a `stream` column from the start if `streams` is set, or else once a row needs it.
    pub fn new(streams: bool) -> Self {
        Self { streams, ..Self::default() }
    }

    /// Writes one row.
    pub fn write(&mut self, row: &Row, out: &mut impl Write) -> io::Result<()> {
        let before = (self.names.len(), self.times, self.streams);
        self.times |= row.time.is_some();
        self.streams |= row.stream.is_some();
        self.origin.take_if(|(origin, _)| !Arc::ptr_eq(origin, &row.origin));
        let (_, columns) = self.origin.get_or_insert_with(|| {
            for (_, column) in row.columns().iter().enumerate().filter(|&(i, _)| row.has_column(i)) {
                if self.names.iter().all(|name| name != column.name()) {
                    self.names.push(column.name().into());
                }
            }
            let place = |name: &String| row.columns().iter().position(|column| column.name() == name);
            (row.origin.clone(), self.names.iter().map(place).collect())
        });
        let line = &mut self.line;
        if before != (self.names.len(), self.times, self.streams) {
            [("time", self.times), ("stream", self.streams)]
                .iter()
                .filter(|own| own.1)
                .for_each(|own| line.plain(own.0));
            self.names.iter().for_each(|name| line.text(name));
            line.end(out)?;
        }
        match row.time {
            Some(time) => line.time(time),
            None if self.times => line.plain(""),
            None => {}
        }
        if self.streams {
            line.text(row.stream().unwrap_or_default());
        }
        columns.iter().for_each(|column| line.number(column.and_then(|column| row.get(column))));
        line.end(out)
    }
}
