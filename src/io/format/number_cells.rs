//! Formats the numbers of a table's rows, and keeps their text for the next rows.
//!
//! Converting floats to decimal text is most of the cost of printing, and many cells repeat a value above them:
//! standard deviations, critical values, and most estimates between two measurement updates. The table writers
//! therefore pass each row through [`NumberCells`], which formats only the numbers that are new in their column.

use std::ops::Range;

use smallvec::SmallVec;

/// The bits that stand for an empty cell. They are those of a NaN that no arithmetic produces.
const EMPTY: u64 = u64::MAX;
/// The space for a number and its comma, padded so that it is copied in whole vector registers. The longest `f64` in
/// its shortest exact form, such as `-2.2250738585072014e-308`, has 24 bytes.
const PADDED_BYTES: usize = 32;
/// The number of texts that are kept for each column. The lowest bits of a number choose among them, because the
/// standard deviations of a converged filter often cycle through a few neighbouring floats.
const TEXTS_PER_COLUMN: usize = 4;

/// The most numbers that are formatted before the text of the first is copied. A processor stalls if it reads text
/// that it has only just written in small pieces.
const NUMBERS_PER_BATCH: usize = 16;

/// A row of cells, each of which is empty or holds a number. A number is written so that it parses to the same bits.
///
/// For each row, [`set`](Self::set) the numbers, [`format`](Self::format) them, and then take their
/// [`text`](Self::text).
#[derive(Debug, Default)]
pub(super) struct NumberCells {
    /// The bits of each cell's number, or [`EMPTY`].
    numbers: Vec<u64>,
    /// The number of cells up to the last one that has changed since the row was formatted.
    outdated_cells: usize,
    /// The recent texts of each column.
    recent: Vec<[NumberText; TEXTS_PER_COLUMN]>,
    /// The text of all cells, at the end of this buffer. It is written from the last cell to the first, so the cells
    /// after the last change stay in place. At a high output rate, only the first few cells change.
    line: Vec<u8>,
    /// The offset in `line` of each cell, and then that of the end.
    starts: Vec<usize>,
}

#[derive(Debug, Clone, Copy)]
struct NumberText {
    /// The bits of the number, or [`EMPTY`].
    bits: u64,
    /// Padding, the text of the number, and a comma.
    text: [u8; PADDED_BYTES],
    /// The length of the text, with its comma.
    len: u8,
}

/// Returns the index among a column's recent texts at which the number with these `bits` is kept.
#[inline(always)]
fn text_index(bits: u64) -> usize {
    bits as usize % TEXTS_PER_COLUMN
}

impl NumberCells {
    /// Sets the number of cells. If that number changes, all cells become empty.
    #[inline]
    pub(super) fn resize(&mut self, count: usize) {
        if self.starts.len() != count + 1 {
            *self = Self::empty(count);
        }
    }

    #[cold]
    fn empty(count: usize) -> Self {
        let empty = NumberText { bits: EMPTY, text: [b','; PADDED_BYTES], len: 1 };
        Self {
            numbers: vec![EMPTY; count],
            outdated_cells: count,
            recent: vec![[empty; TEXTS_PER_COLUMN]; count],
            line: vec![0; count * PADDED_BYTES],
            starts: vec![count * PADDED_BYTES; count + 1],
        }
    }

    /// Sets the cells from the index `first` on. `None` empties a cell.
    #[inline(always)]
    pub(super) fn set(&mut self, first: usize, values: impl IntoIterator<Item = Option<f64>>) {
        let mut outdated_cells = 0;
        for (offset, (bits, value)) in self.numbers[first..].iter_mut().zip(values).enumerate() {
            let new_bits = value.map_or(EMPTY, f64::to_bits);
            if std::mem::replace(bits, new_bits) != new_bits {
                outdated_cells = first + offset + 1;
            }
        }
        self.outdated_cells = self.outdated_cells.max(outdated_cells);
    }

    /// Brings the text up to date with the numbers.
    pub(super) fn format(&mut self) {
        let count = std::mem::take(&mut self.outdated_cells);
        let (numbers, recent) = (&self.numbers[..count], &mut self.recent[..count]);
        for (numbers, recent) in numbers.chunks(NUMBERS_PER_BATCH).zip(recent.chunks_mut(NUMBERS_PER_BATCH)) {
            format_new_numbers(numbers, recent);
        }
        let Some((&mut mut end, starts)) = self.starts.get_mut(..=count).and_then(<[_]>::split_last_mut)
        else {
            return;
        };
        let line = &mut self.line[..];
        for index in (0..count).rev() {
            let kept = &recent[index][text_index(numbers[index])];
            // A copy of fixed length takes a few instructions, whereas one of the exact length calls `memcpy`.
            line[end - PADDED_BYTES..end].copy_from_slice(&kept.text);
            end -= usize::from(kept.len);
            starts[index] = end;
        }
    }

    /// Returns the text of the cells in `range`, each followed by a comma.
    #[inline(always)]
    pub(super) fn text(&self, range: Range<usize>) -> &[u8] {
        debug_assert_eq!(self.outdated_cells, 0, "a row is formatted before its text is taken");
        &self.line[self.starts[range.start]..self.starts[range.end]]
    }
}

/// Adds those of a batch of `numbers` to the `recent` texts of their columns that are not among them.
#[inline(always)]
fn format_new_numbers(numbers: &[u64], recent: &mut [[NumberText; TEXTS_PER_COLUMN]]) {
    let mut buffers: [_; NUMBERS_PER_BATCH] = std::array::from_fn(|_| zmij::Buffer::new());
    let mut unused_buffers = buffers.iter_mut();
    let mut formatted = SmallVec::<[_; NUMBERS_PER_BATCH]>::new();
    for (&bits, texts) in numbers.iter().zip(recent) {
        let kept = &mut texts[text_index(bits)];
        if kept.bits != bits
            && let Some(buffer) = unused_buffers.next()
        {
            kept.bits = bits;
            formatted.push((kept, if bits == EMPTY { "" } else { buffer.format(f64::from_bits(bits)) }));
        }
    }
    for (kept, text) in &mut formatted {
        kept.set_text(text.as_bytes());
    }
}

impl NumberText {
    #[inline(always)]
    fn set_text(&mut self, text: &[u8]) {
        let (len, before_comma) = (text.len(), &mut self.text[..PADDED_BYTES - 1]);
        let start = before_comma.len() - len;
        let target = &mut before_comma[start..];
        // An estimate has 15 to 17 digits. Two overlapping copies of fixed length cover it without `memcpy`.
        if let (Some(head), Some(tail)) = (text.first_chunk::<16>(), text.last_chunk::<16>()) {
            if let Some(target) = target.first_chunk_mut() {
                *target = *head;
            }
            if let Some(target) = target.last_chunk_mut() {
                *target = *tail;
            }
        } else {
            target.copy_from_slice(text);
        }
        self.len = len as u8 + 1;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn text_of(cells: &mut NumberCells, range: Range<usize>) -> String {
        cells.format();
        str::from_utf8(cells.text(range)).unwrap().into()
    }

    #[test]
    fn a_cell_shows_only_its_latest_value() {
        let mut cells = NumberCells::default();
        cells.resize(2);
        for (value, expected) in [
            (None, ",,"),
            (Some(-f64::MIN_POSITIVE), ",-2.2250738585072014e-308,"),
            (Some(0.0), ",0.0,"),
            (Some(-0.0), ",-0.0,"),
            (Some(-0.0), ",-0.0,"),
            (None, ",,"),
            (Some(f64::NAN), ",NaN,"),
            (Some(3.0), ",3.0,"),
            (Some(3_f64.next_up()), ",3.0000000000000004,"),
            (Some(3.0), ",3.0,"),
        ] {
            cells.set(1, [value]);
            assert_eq!(text_of(&mut cells, 0..2), expected);
        }
    }

    #[test]
    fn cells_after_the_last_change_keep_their_text() {
        let mut cells = NumberCells::default();
        cells.resize(4);
        cells.set(0, [Some(1.0), Some(2.0), None, Some(4.0)]);
        assert_eq!(text_of(&mut cells, 0..4), "1.0,2.0,,4.0,");
        cells.set(1, [Some(-0.125)]);
        assert_eq!(text_of(&mut cells, 0..4), "1.0,-0.125,,4.0,");
        cells.set(0, [None]);
        assert_eq!(text_of(&mut cells, 1..3), "-0.125,,");
        assert_eq!(text_of(&mut cells, 0..1), ",");
    }

    #[test]
    fn numbers_of_every_length_are_written_whole() {
        let digits = "1.234567890123456";
        let texts: Vec<String> = (3..=digits.len())
            .flat_map(|len| {
                [("", ""), ("-", ""), ("-", "e-20"), ("-", "e-200")].map(|it| (&digits[..len], it))
            })
            .filter(|(digits, _)| !digits.ends_with('0'))
            .map(|(digits, (sign, exponent))| format!("{sign}{digits}{exponent}"))
            .collect();
        let mut cells = NumberCells::default();
        cells.resize(texts.len());
        cells.set(0, texts.iter().map(|text| text.parse().ok()));
        assert_eq!(text_of(&mut cells, 0..texts.len()), texts.join(",") + ",");
    }
}
