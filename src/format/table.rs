//! CSV out: the state table, and rows as they were read. Numbers read back exactly.

use std::io::{self, Write};
use std::sync::Arc;

use crate::equation::{Origin, Row, Time};
use crate::record::Record;

/// One line in the making. Each cell is followed by a comma, and the last comma becomes the line's end.
#[derive(Debug, Default)]
struct Line(Vec<u8>);

impl Line {
    fn plain(&mut self, text: &str) {
        self.0.extend_from_slice(text.as_bytes());
        self.0.push(b',');
    }

    fn number(&mut self, value: Option<f64>) {
        match value {
            Some(value) => self.plain(zmij::Buffer::new().format(value)),
            None => self.0.push(b','),
        }
    }

    fn time(&mut self, time: Time) {
        // Writing to memory cannot fail.
        let _ = write!(self.0, "{time},");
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
        self.0.pop();
        self.0.push(b'\n');
        let outcome = out.write_all(&self.0);
        self.0.clear();
        outcome
    }
}

/// Writes records as the state table. A record with other columns than the last gets a new header line.
#[derive(Debug, Default)]
pub struct StateTable {
    line: Line,
    names: Option<Vec<Arc<str>>>,
    streams: bool,
    /// Critical values recur, so the last one is kept as text.
    critical: (Option<f64>, Line),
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
        if self.names.as_ref().is_none_or(|known| !known.iter().eq(names()))
            || (record.stream.is_some() && !self.streams)
        {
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
        if self.critical.0 != test.critical || self.critical.1.0.is_empty() {
            self.critical = (test.critical, Line::default());
            self.critical.1.number(test.critical);
        }
        line.0.extend_from_slice(&self.critical.1.0);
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
