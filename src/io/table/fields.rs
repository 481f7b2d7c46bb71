//! Splits a table's lines into fields, at a delimiter or at runs of blanks. The header decides which.
//!
//! Blanks are harder than a delimiter: a date and its time of day may be one cell of two words, and an empty
//! cell leaves no trace. If a row's words do not match the header in number, they are assigned to the titles
//! that stand above them.

use std::ops::Range;

use super::csv_fields::{UnescapeBuffer, for_each_field, read_field};
use super::names::{FieldTitle, normalize_name};
use crate::base::text::decode;
use crate::model::MAX_COLUMNS;

/// The delimiters that are recognised. If two give equally many fields, the earlier one wins.
const DELIMITERS: [u8; 4] = *b",;\t|";
/// No further word is joined to a cell of this length, which keeps the joining linear in time.
const MAX_JOINED_BYTES: usize = 100;

/// What separates a table's fields.
#[derive(Debug, Clone, PartialEq)]
pub(super) enum FieldSeparator {
    Delimiter(u8),
    Blanks(BlankSeparatedLayout),
}

/// What the header of a blank-separated table shows about its rows.
#[derive(Debug, Clone, PartialEq)]
pub(super) struct BlankSeparatedLayout {
    /// The position of each title in the header, in characters.
    titles: Vec<Range<usize>>,
    /// Whether the date and the time of day each have a title.
    has_date_and_time: bool,
}

/// One or more words of a blank-separated line that form one cell.
struct PositionedWord {
    text: String,
    /// The position in the line, in characters.
    span: Range<usize>,
}

impl FieldSeparator {
    /// Splits a line that may be a header, and returns the separator and the titles. The separator is the
    /// delimiter that gives the most fields, or blanks if no delimiter occurs.
    pub(super) fn of_header(line: &[u8]) -> (Self, Vec<String>) {
        let mut best = None;
        let mut best_count = 1;
        for delimiter in DELIMITERS {
            let mut count = 0;
            for_each_field(line, delimiter, |_| count += 1);
            if count.min(MAX_COLUMNS) > best_count {
                best = Some(delimiter);
                best_count = count.min(MAX_COLUMNS);
            }
        }
        if let Some(delimiter) = best {
            let mut titles = Vec::new();
            for_each_field(line, delimiter, |field| {
                // One title beyond the limit is kept, so that the caller can tell that there are too many.
                if titles.len() <= MAX_COLUMNS {
                    titles.push(decode(field.text).trim().to_owned());
                }
            });
            return (Self::Delimiter(delimiter), titles);
        }
        // A unit in brackets belongs to the title before it.
        let continues_title = |previous: &str, word: &str| {
            word.starts_with(['(', '['])
                || previous.matches(['(', '[']).count() > previous.matches([')', ']']).count()
        };
        let (titles, spans): (Vec<String>, _) =
            split_words(line, continues_title).into_iter().map(|word| (word.text, word.span)).unzip();
        let has_title =
            |name: &str| titles.iter().any(|title| normalize_name(FieldTitle::new(title).name) == name);
        let layout =
            BlankSeparatedLayout { titles: spans, has_date_and_time: has_title("date") && has_title("time") };
        (Self::Blanks(layout), titles)
    }

    /// Returns the delimiter, or `None` for blanks.
    pub(super) fn delimiter(&self) -> Option<u8> {
        match *self {
            Self::Delimiter(delimiter) => Some(delimiter),
            Self::Blanks(_) => None,
        }
    }

    /// Returns the index of the last field if the line ends inside its quotes.
    pub(super) fn unterminated_field(&self, line: &[u8]) -> Option<usize> {
        let delimiter = self.delimiter()?;
        // If a field is open, the line's last quote is its opening one or the second of a doubled pair. Neither
        // follows ordinary text, so the usual line need not be split.
        let before_last_quote = line[..memchr::memrchr(b'"', line)?].last();
        if before_last_quote.is_some_and(|byte| ![b'"', b' ', delimiter].contains(byte)) {
            return None;
        }
        let mut count = 0;
        let mut is_unterminated = false;
        for_each_field(line, delimiter, |field| {
            count += 1;
            is_unterminated = field.is_unterminated;
        });
        is_unterminated.then(|| count - 1)
    }

    /// Calls `visit` with each field of `line`, trimmed and unquoted. It fails, with the cause, if the words of
    /// a blank-separated line cannot be assigned to the titles.
    pub(super) fn split(&self, line: &[u8], mut visit: impl FnMut(&[u8])) -> Result<(), String> {
        match self {
            Self::Delimiter(delimiter) => {
                for_each_field(line, *delimiter, |field| visit(field.text.trim_ascii()))
            }
            Self::Blanks(layout) => layout.cells(line)?.iter().for_each(|cell| visit(cell.as_bytes())),
        }
        Ok(())
    }
}

impl BlankSeparatedLayout {
    /// Returns the cell under each title.
    fn cells(&self, line: &[u8]) -> Result<Vec<String>, String> {
        let texts = |words: Vec<PositionedWord>| words.into_iter().map(|word| word.text).collect();
        // A date is joined to its time of day, unless the header has a title for each.
        let joined = split_words(line, |previous, word| {
            continues_time(previous, word) && (!self.has_date_and_time || previous.contains(':'))
        });
        if joined.len() == self.titles.len() {
            return Ok(texts(joined));
        }
        // Otherwise, try keeping the date and the time of day apart.
        let apart =
            split_words(line, |previous, word| previous.contains(':') && continues_time(previous, word));
        // With one empty cell, a date and its time make up the count by chance, so positions are tried first.
        let is_aligned = self.titles.windows(2).any(|pair| pair[1].start > pair[0].end + 1);
        if is_aligned && let Some(cells) = self.align(&apart).or_else(|| self.align(&joined)) {
            Ok(cells)
        } else if apart.len() == self.titles.len() {
            Ok(texts(apart))
        } else {
            Err(format!(
                "the header has {} fields, but it has {}, which do not line up under them",
                self.titles.len(),
                joined.len()
            ))
        }
    }

    /// Returns the word under each title, if every word lies under exactly one title and no two share one.
    fn align(&self, words: &[PositionedWord]) -> Option<Vec<String>> {
        let mut cells = Vec::new();
        for word in words {
            let index = self.titles.partition_point(|title| title.end <= word.span.start);
            let overlaps =
                |index: usize| self.titles.get(index).is_some_and(|title| title.start < word.span.end);
            if index < cells.len() || !overlaps(index) || overlaps(index + 1) {
                return None;
            }
            cells.resize(index, String::new());
            cells.push(word.text.clone());
        }
        cells.resize(self.titles.len(), String::new());
        Some(cells)
    }
}

/// Splits a line at runs of blanks outside quotes. A word is joined to the previous one if
/// `continues(previous, word)` holds.
fn split_words(line: &[u8], continues: impl Fn(&str, &str) -> bool) -> Vec<PositionedWord> {
    let line = decode(line).replace(['\t', '\u{A0}'], " ");
    let mut words: Vec<PositionedWord> = Vec::new();
    let mut buffer = UnescapeBuffer::new();
    // The end of the previous word, in bytes and in characters.
    let mut end_offset = 0;
    let mut end_position = 0;
    while words.len() <= MAX_COLUMNS
        && let Some(blanks) = line[end_offset..].find(|c| c != ' ')
    {
        let field = read_field(line.as_bytes(), end_offset + blanks, b' ', &mut buffer);
        let text = decode(field.text);
        let start_position = end_position + blanks;
        end_offset = field.span.end;
        end_position = start_position + line[field.span].chars().count();
        match words.last_mut() {
            Some(previous) if previous.text.len() < MAX_JOINED_BYTES && continues(&previous.text, &text) => {
                previous.text.push(' ');
                previous.text.push_str(&text);
                previous.span.end = end_position;
            }
            _ => words.push(PositionedWord { text: text.into(), span: start_position..end_position }),
        }
    }
    words
}

/// Returns whether `word` is a time of day after a date, or a suffix such as `PM` after a time of day.
fn continues_time(previous: &str, word: &str) -> bool {
    if previous.contains(':') {
        ["AM", "PM", "UTC", "GMT"].iter().any(|suffix| suffix.eq_ignore_ascii_case(word))
    } else {
        let is_date = previous.matches(['-', '/', '.']).count() == 2;
        is_date && word.contains(':') && word.starts_with(|c: char| c.is_ascii_digit())
    }
}
