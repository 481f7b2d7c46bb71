//! A buffer of CSV output in which the formatting of numbers is deferred.
//!
//! Converting floats to decimal text is most of the cost of printing. The table writers therefore only store
//! them here, and [`RowBuffer::format`] produces the text, which it can do on another thread.

use std::io::{self, Write};
use std::ops::Range;

use crate::base::text::needs_formula_escape;
use crate::base::time::Time;

/// The length of the longest `f64` in its shortest exact form, such as `-2.2250738585072014e-308`.
const MAX_NUMBER_BYTES: usize = 24;
/// The cache of formatted numbers in [`RowBuffer::format`] has 2 to this power entries.
const CACHE_INDEX_BITS: u32 = 6;
/// The multiplier of Fibonacci hashing: 2⁶⁴ divided by the golden ratio.
const HASH_MULTIPLIER: u64 = 0x9E37_79B9_7F4A_7C15;

/// Lines of CSV whose numbers are still binary. Text that is not CSV can be added through [`Write`].
#[derive(Debug, Default)]
pub(crate) struct RowBuffer {
    /// Everything but the numbers. A comma follows each cell, and a line end replaces a line's last comma.
    text: Vec<u8>,
    /// Each number, with the offset in `text` at which it belongs.
    numbers: Vec<(usize, f64)>,
}

impl RowBuffer {
    /// Fills a temporary buffer with `fill`, and writes its text to `out` at once.
    pub(super) fn write_through(mut out: impl Write, fill: impl FnOnce(&mut Self)) -> io::Result<()> {
        let mut buffer = Self::default();
        fill(&mut buffer);
        let mut text = Vec::new();
        buffer.format(&mut text);
        out.write_all(&text)
    }

    /// Empties the buffer, and keeps its memory.
    #[cfg(feature = "cli")]
    pub(crate) fn clear(&mut self) {
        self.text.clear();
        self.numbers.clear();
    }

    /// Returns an upper bound on the length of the formatted text, in bytes.
    pub(crate) fn max_len(&self) -> usize {
        self.text.len() + MAX_NUMBER_BYTES * self.numbers.len()
    }

    /// Appends the formatted text to `out`. Each number is written so that it parses to the same bits.
    pub(crate) fn format(&self, out: &mut Vec<u8>) {
        // Standard deviations and critical values recur, and copying text is cheaper than formatting. Each entry
        // of this direct-mapped cache holds a number's bits and the place of its text in `out`.
        let mut cache: [(u64, Range<usize>); 1 << CACHE_INDEX_BITS] = std::array::from_fn(|_| (0, 0..0));
        let mut copied = 0;
        out.reserve(self.max_len());
        for &(offset, number) in &self.numbers {
            match self.text[copied..offset] {
                [comma] => out.push(comma),
                ref text => out.extend_from_slice(text),
            }
            copied = offset;
            let bits = number.to_bits();
            let index = bits.wrapping_mul(HASH_MULTIPLIER) >> (u64::BITS - CACHE_INDEX_BITS);
            let (cached_bits, cached_text) = &mut cache[index as usize];
            if *cached_bits == bits && cached_text.start < cached_text.end {
                out.extend_from_within(cached_text.clone());
            } else {
                let start = out.len();
                out.extend_from_slice(zmij::Buffer::new().format(number).as_bytes());
                *cached_bits = bits;
                *cached_text = start..out.len();
            }
        }
        out.extend_from_slice(&self.text[copied..]);
    }

    /// Adds a cell without quoting. Use [`text`](Self::text) for anything that comes from a user.
    pub(crate) fn plain(&mut self, text: &str) {
        self.text.extend_from_slice(text.as_bytes());
        self.text.push(b',');
    }

    /// Adds cells that are already formatted, each followed by its comma.
    pub(super) fn formatted_cells(&mut self, text: &[u8]) {
        self.text.extend_from_slice(text);
    }

    /// Adds a number, or an empty cell for `None`.
    #[inline]
    pub(crate) fn number(&mut self, value: Option<f64>) {
        if let Some(value) = value {
            self.numbers.push((self.text.len(), value));
        }
        self.text.push(b',');
    }

    /// Adds a time: a calendar time in ISO 8601, and any other as seconds.
    pub(super) fn time(&mut self, time: Time) {
        if time.is_calendar() || time.whole_seconds().is_some() {
            // Writing to memory cannot fail.
            let _ = write!(self.text, "{time},");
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
