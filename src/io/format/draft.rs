//! Lines of CSV whose numbers are not spelled out yet.

use std::io::{self, Write};
use std::ops::Range;

use crate::base::text::needs_guard;
use crate::base::time::Time;

/// Output whose numbers are still binary. Spelling them is the larger part of printing, and can
/// be left to another thread. Other text is added through [`Write`].
#[derive(Debug, Default)]
pub(crate) struct RowBuffer {
    /// Each cell is followed by a comma, and a line's last comma becomes its end.
    text: Vec<u8>,
    /// Each with its place in `text`.
    numbers: Vec<(usize, f64)>,
}

impl RowBuffer {
    pub(super) fn write_through(mut out: impl Write, fill: impl FnOnce(&mut Self)) -> io::Result<()> {
        let (mut draft, mut text) = (Self::default(), Vec::new());
        fill(&mut draft);
        draft.format(&mut text);
        out.write_all(&text)
    }

    /// An empty draft, with as much room as this one has used.
    #[cfg(feature = "cli")]
    pub(crate) fn empty_with_same_capacity(&self) -> Self {
        Self { text: Vec::with_capacity(self.text.len()), numbers: Vec::with_capacity(self.numbers.len()) }
    }

    /// The most bytes that it can come to.
    pub(crate) fn max_len(&self) -> usize {
        self.text.len() + 24 * self.numbers.len()
    }

    /// Appends the finished text to `out`. Numbers read back exactly.
    pub(crate) fn format(&self, out: &mut Vec<u8>) {
        // Sds and critical values recur, and copying is cheaper than spelling.
        let mut recent: [(u64, Range<usize>); 64] = std::array::from_fn(|_| (0, 0..0));
        let mut done = 0;
        out.reserve(self.max_len());
        for &(place, number) in &self.numbers {
            match self.text[std::mem::replace(&mut done, place)..place] {
                [comma] => out.push(comma),
                ref text => out.extend_from_slice(text),
            }
            let (bits, start) = (number.to_bits(), out.len());
            let known = &mut recent[(bits.wrapping_mul(0x9E37_79B9_7F4A_7C15) >> 58) as usize];
            if known.0 == bits && !known.1.is_empty() {
                out.extend_from_within(known.1.clone());
            } else {
                out.extend_from_slice(zmij::Buffer::new().format(number).as_bytes());
                *known = (bits, start..out.len());
            }
        }
        out.extend_from_slice(&self.text[done..]);
    }

    pub(crate) fn plain(&mut self, text: &str) {
        self.text.extend_from_slice(text.as_bytes());
        self.text.push(b',');
    }

    /// Cells that are spelled already, each with its comma.
    pub(super) fn cells(&mut self, text: &[u8]) {
        self.text.extend_from_slice(text);
    }

    #[inline]
    pub(crate) fn number(&mut self, value: Option<f64>) {
        if let Some(value) = value {
            self.numbers.push((self.text.len(), value));
        }
        self.text.push(b',');
    }

    pub(super) fn time(&mut self, time: Time) {
        if time.is_calendar() || time.whole_seconds().is_some() {
            // Writing to memory cannot fail.
            let _ = write!(self.text, "{time},");
        } else {
            self.number(Some(time.seconds()));
        }
    }

    /// A user's text. A spreadsheet would run it as a formula if it began like one.
    pub(crate) fn text(&mut self, text: &str) {
        let guard = if needs_guard(text) { "'" } else { "" };
        if guard.is_empty()
            && !text.starts_with(['#', '%', '/', '`'])
            && !text.contains([',', ';', '"', '\n', '\r', '\t'])
        {
            return self.plain(text);
        }
        self.plain(&format!("\"{guard}{}\"", text.replace('"', "\"\"")));
    }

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
