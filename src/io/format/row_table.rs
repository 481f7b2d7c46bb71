//! Writes input rows as CSV that the decoder can read again, for conversion, export and simulation.

use std::io::{self, Write};
use std::sync::Arc;

use super::RowBuffer;
use super::number_cells::NumberCells;
use crate::model::{ColumnRole, Row, RowSource};

/// Writes rows as a table that can be read again. A row that brings new columns gets a new header line.
#[derive(Debug, Default)]
pub struct RowTable {
    /// The names of all columns so far, apart from `time` and `stream`.
    names: Vec<String>,
    /// The input of the last row.
    source: Option<Arc<RowSource>>,
    /// For each of `names`, its index among the columns of `source`, if that has such a column.
    columns: Vec<Option<usize>>,
    /// The numbers under `names`.
    cells: NumberCells,
    has_time_column: bool,
    has_stream_column: bool,
}

impl RowTable {
    /// Creates a table. It has a `stream` column from the start if `streams` is set, or else once a row needs it.
    pub fn new(streams: bool) -> Self {
        Self { has_stream_column: streams, ..Self::default() }
    }

    /// Writes one row, after a header line if it needs one. Numbers read back exactly.
    pub fn write(&mut self, row: &Row, out: impl Write) -> io::Result<()> {
        RowBuffer::write_through(out, |buffer| self.append(row, buffer))
    }

    /// Adds what [`write`](Self::write) writes to a buffer.
    pub(crate) fn append(&mut self, row: &Row, out: &mut RowBuffer) {
        let previous_width = self.width();
        self.has_time_column |= row.time.is_some();
        self.has_stream_column |= row.stream.is_some();
        if !self.source.as_ref().is_some_and(|source| Arc::ptr_eq(source, &row.origin)) {
            self.switch_source(row);
        }
        if self.width() != previous_width {
            self.append_header(out);
        }
        match row.time {
            Some(time) => out.time(time),
            None if self.has_time_column => out.plain(""),
            None => {}
        }
        if self.has_stream_column {
            out.text(row.stream().unwrap_or_default());
        }
        self.cells.set(0, self.columns.iter().map(|&column| row.get(column?)));
        self.cells.format();
        for (index, &column) in self.columns.iter().enumerate() {
            match column {
                Some(column) if row.columns()[column].role == ColumnRole::Label => {
                    out.text(row.label(column).unwrap_or_default());
                }
                _ => out.numbers(&self.cells, index..index + 1),
            }
        }
        out.end_line();
    }

    /// Returns the number of columns. Columns are only ever added, so a new header changes it.
    fn width(&self) -> usize {
        self.names.len() + usize::from(self.has_time_column) + usize::from(self.has_stream_column)
    }

    /// Adds the columns of `row`'s input to the table, and finds each of the table's columns in that input.
    fn switch_source(&mut self, row: &Row) {
        for (index, column) in row.columns().iter().enumerate() {
            if row.has_column(index) && self.names.iter().all(|name| name != column.name()) {
                self.names.push(column.name().into());
            }
        }
        let index_of = |name: &String| row.columns().iter().position(|column| column.name() == name);
        self.columns = self.names.iter().map(index_of).collect();
        self.cells.resize(self.names.len());
        self.source = Some(row.origin.clone());
    }

    fn append_header(&self, out: &mut RowBuffer) {
        if self.has_time_column {
            out.plain("time");
        }
        if self.has_stream_column {
            out.plain("stream");
        }
        for name in &self.names {
            out.text(name);
        }
        out.end_line();
    }
}
