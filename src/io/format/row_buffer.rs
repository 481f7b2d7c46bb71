//! A buffer of CSV output, to which the table writers add one cell after the other.

use std::io::{self, Write};
use std::ops::Range;

use super::number_cells::NumberCells;
use crate::base::text::needs_formula_escape;
use crate::base::time::Time;

/// Lines of CSV. Text that is not CSV can be added through [`Write`].
#[derive(Debug, Default)]
pub(crate) struct RowBuffer {
    /// A comma follows each cell, and a line end replaces a line's last comma.
    text: Vec<u8>,
}

impl RowBuffer {
    /// Fills a temporary buffer with `fill`, and writes its text to `out` at once.
    pub(super) fn write_through(mut out: impl Write, fill: impl FnOnce(&mut Self)) -> io::Result<()> {
        let mut buffer = Self::default();
        fill(&mut buffer);
        out.write_all(buffer.as_bytes())
    }

    /// Empties the buffer, and keeps its memory.
    #[cfg(feature = "cli")]
    pub(crate) fn clear(&mut self) {
        self.text.clear();
    }

    pub(crate) fn as_bytes(&self) -> &[u8] {
        &self.text
    }

    /// Adds a cell without quoting. Use [`text`](Self::text) for anything that comes from a user.
    #[inline(always)]
    pub(crate) fn plain(&mut self, text: &str) {
        self.text.extend_from_slice(text.as_bytes());
        self.text.push(b',');
    }

    /// Adds the `cells` in `range`, which have been formatted.
    #[inline(always)]
    pub(super) fn numbers(&mut self, cells: &NumberCells, range: Range<usize>) {
        self.text.extend_from_slice(cells.text(range));
    }

    /// Adds a number so that it parses to the same bits, or an empty cell for `None`.
    pub(crate) fn number(&mut self, value: Option<f64>) {
        match value {
            Some(value) => self.plain(zmij::Buffer::new().format(value)),
            None => self.plain(""),
        }
    }

    /// Adds a time: a calendar time in ISO 8601, and any other as seconds.
    pub(super) fn time(&mut self, time: Time) {
        if time.is_calendar() {
            // Writing to memory cannot fail.
            let _ = write!(self.text, "{time},");
        } else if let Some(seconds) = time.whole_seconds() {
            self.plain(itoa::Buffer::new().format(seconds));
        } else {
            self.number(Some(time.seconds()));
        }
    }

    /// Adds a title or a name that comes from a user, so that it reads back unchanged.
    ///
    /// The cell is quoted if it contains a delimiter or begins like a comment. If a spreadsheet would run it as
    /// a formula, it also gets a leading `'`.
    pub(crate) fn text(&mut self, text: &str) {
        if needs_formula_escape(text) {
            self.quoted(&format!("'{text}"));
        } else if text.starts_with(['#', '%', '/', '`']) || text.contains([',', ';', '"', '\n', '\r', '\t']) {
            self.quoted(text);
        } else {
            self.plain(text);
        }
    }

    fn quoted(&mut self, text: &str) {
        // The cell is written as a record of its own, whose terminator is the comma that follows every cell.
        let mut writer = csv::WriterBuilder::new()
            .quote_style(csv::QuoteStyle::Always)
            .terminator(csv::Terminator::Any(b','))
            .buffer_capacity(2 * text.len() + 3)
            .from_writer(&mut self.text);
        // Writing to memory cannot fail. The writer flushes when it is dropped.
        let _ = writer.write_record([text]);
    }

    /// Ends the line after its last cell.
    pub(crate) fn end_line(&mut self) {
        self.text.pop();
        self.text.push(b'\n');
    }
}

impl Write for RowBuffer {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.text.write(bytes)
    }

    fn write_all(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.text.write_all(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
