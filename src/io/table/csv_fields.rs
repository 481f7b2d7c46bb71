//! Splits one line at a delimiter, where fields may be quoted as in RFC 4180.
//!
//! `csv_core` parses the quoted fields. It sees one line at a time and is reset for each field, so a stray quote
//! cannot swallow the lines after it. Unlike RFC 4180, blanks may precede an opening quote.

use std::cell::RefCell;
use std::ops::Range;

use csv_core::{ReadFieldResult, Reader, ReaderBuilder};
use smallvec::SmallVec;

/// The length up to which a quoted field is unescaped without an allocation.
const INLINE_BYTES: usize = 128;

/// Holds the unescaped text of a quoted field. It is reused from field to field.
pub(super) type UnescapeBuffer = SmallVec<[u8; INLINE_BYTES]>;

thread_local! {
    /// The parser for each delimiter that this thread has met. Building one costs as much as parsing dozens of
    /// rows, and the search for a header tries every delimiter on every line.
    static PARSERS: RefCell<Vec<(u8, Reader)>> = const { RefCell::new(Vec::new()) };
}

/// One field of a line.
pub(super) struct CsvField<'a> {
    /// The content, without enclosing quotes and with doubled quotes halved.
    pub text: &'a [u8],
    /// The field's bytes in the line, quotes included and the delimiter excluded.
    pub span: Range<usize>,
    /// Whether the line ends inside the field's quotes.
    pub is_unterminated: bool,
}

/// Calls `visit` with each field of `line`. A line has at least one field.
pub(super) fn for_each_field(line: &[u8], delimiter: u8, mut visit: impl FnMut(CsvField<'_>)) {
    let mut buffer = UnescapeBuffer::new();
    let mut start = 0;
    while start <= line.len() {
        let field = read_field(line, start, delimiter, &mut buffer);
        start = field.span.end + 1;
        visit(field);
    }
}

/// Returns the field that begins at the offset `start` in `line`.
pub(super) fn read_field<'a>(
    line: &'a [u8],
    start: usize,
    delimiter: u8,
    buffer: &'a mut UnescapeBuffer,
) -> CsvField<'a> {
    let first = start + line[start..].iter().take_while(|&&byte| byte == b' ').count();
    if line.get(first) != Some(&b'"') {
        // An unquoted field has no escapes, and is borrowed from the line.
        let end = memchr::memchr(delimiter, &line[start..]).map_or(line.len(), |offset| start + offset);
        return CsvField { text: &line[start..end], span: start..end, is_unterminated: false };
    }
    PARSERS.with_borrow_mut(|parsers| {
        let index = parsers.iter().position(|(known, _)| *known == delimiter).unwrap_or_else(|| {
            parsers.push((delimiter, ReaderBuilder::new().delimiter(delimiter).build()));
            parsers.len() - 1
        });
        let field = read_quoted_field(&mut parsers[index].1, &line[first..], delimiter, buffer);
        CsvField { span: start..first + field.span.end, ..field }
    })
}

/// Parses the field at the start of `input`, which begins with a quote and extends to the end of the line.
fn read_quoted_field<'a>(
    parser: &mut Reader,
    input: &[u8],
    delimiter: u8,
    buffer: &'a mut UnescapeBuffer,
) -> CsvField<'a> {
    parser.reset();
    if buffer.is_empty() {
        *buffer = UnescapeBuffer::from_buf([0; INLINE_BYTES]);
    }
    let mut consumed = 0;
    let mut written = 0;
    let (end, is_unterminated) = loop {
        let (result, input_len, output_len) = parser.read_field(&input[consumed..], &mut buffer[written..]);
        consumed += input_len;
        written += output_len;
        match result {
            ReadFieldResult::OutputFull => buffer.resize(2 * buffer.len(), 0),
            ReadFieldResult::Field { .. } => break (consumed - 1, false),
            ReadFieldResult::InputEmpty | ReadFieldResult::End => {
                // The line has ended. A delimiter would end the field too, unless the quote is still open.
                let (result, ..) = parser.read_field(&[delimiter], &mut [0]);
                break (consumed, !matches!(result, ReadFieldResult::Field { .. }));
            }
        }
    };
    CsvField { text: &buffer[..written], span: 0..end, is_unterminated }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Returns each field's text, followed by `…` if its quote is not closed.
    fn split(line: &str) -> Vec<String> {
        let mut fields = Vec::new();
        for_each_field(line.as_bytes(), b';', |field| {
            let mark = if field.is_unterminated { "…" } else { "" };
            fields.push(format!("{}{mark}", str::from_utf8(field.text).unwrap()));
        });
        fields
    }

    #[test]
    fn quotes_enclose_delimiters_and_doubled_quotes() {
        assert_eq!(split(r#""a;b";  "c""d";"";e"f;"g" h;"#), ["a;b", "c\"d", "", "e\"f", "g h", ""]);
    }

    #[test]
    fn an_open_quote_is_reported_and_does_not_affect_the_next_line() {
        assert_eq!(split(r#"1;"a;b"#), ["1", "a;b…"]);
        assert_eq!(split(r#""a""#), ["a"]);
        assert_eq!(split(r#""a"""#), ["a\"…"]);
        assert_eq!(split("\""), ["…"]);
    }

    #[test]
    fn a_field_may_be_longer_than_the_buffer() {
        for length in [INLINE_BYTES - 1, INLINE_BYTES, INLINE_BYTES + 1, 5 * INLINE_BYTES] {
            let text = "x".repeat(length);
            assert_eq!(split(&format!("\"{text}\";\"y\";\"{text}")), [&text, "y", &format!("{text}…")]);
        }
    }
}
