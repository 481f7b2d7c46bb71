//! Text for and from people.

use std::borrow::Cow;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

/// The bytes that show UTF-16 without its mark.
pub(crate) const UTF16_SIGN: usize = 8;
/// A spreadsheet runs a cell that begins with one of these as a formula.
const FORMULA_SIGNS: [char; 10] = ['=', '+', '-', '@', '\t', '\r', '＝', '＋', '－', '＠'];

/// By its mark, or by the zeros between its first letters.
pub(crate) fn utf16(bytes: &[u8]) -> Option<&'static Encoding> {
    let is_letter = |byte: u8| byte >= b' ' || byte.is_ascii_whitespace();
    let has_letters_at = |k: usize| {
        bytes
            .get(..UTF16_SIGN)
            .is_some_and(|head| head.chunks(2).all(|pair| is_letter(pair[k]) && pair[1 - k] == 0))
    };
    let marked = Encoding::for_bom(bytes).map(|found| found.0).filter(|&encoding| encoding != UTF_8);
    marked.or(has_letters_at(0).then_some(UTF_16LE)).or(has_letters_at(1).then_some(UTF_16BE))
}

/// UTF-8, or Windows-1252 if it is not that. A byte order mark goes before both.
pub(crate) fn decode(bytes: &[u8]) -> Cow<'_, str> {
    let encoding = if str::from_utf8(bytes).is_ok() { UTF_8 } else { WINDOWS_1252 };
    encoding.decode(bytes).0
}

/// The same for a whole file, which may also be UTF-16 without a mark.
pub(crate) fn decode_file(bytes: &[u8]) -> Cow<'_, str> {
    utf16(bytes).map_or_else(|| decode(bytes), |encoding| encoding.decode(bytes).0)
}

/// Whether a name needs a `'` before it in a table. One that has such marks already gets one more.
pub(crate) fn needs_guard(name: &str) -> bool {
    name.trim_start_matches(['\'', ' ']).starts_with(FORMULA_SIGNS)
}

/// A name from a table, without its guard and the blanks around it.
pub(crate) fn unguarded(cell: &str) -> &str {
    cell.strip_prefix('\'')
        .filter(|name| needs_guard(name))
        .unwrap_or(cell)
        .trim_matches(|c: char| c.is_whitespace() || c == '\0')
}

/// `value ± sd`, to two digits of the sd.
pub(crate) fn with_sd(value: f64, sd: f64) -> String {
    if !(1e-9..1e9).contains(&sd) || value.abs() > 1e12 {
        return format!("{value:.3e} ± {sd:.1e}");
    }
    let decimals = (1.0 - sd.log10().floor()).max(0.0) as usize;
    format!("{value:.decimals$} ± {sd:.decimals$}")
}

/// The pattern is an id, or the beginning of some followed by `*`.
pub(crate) fn matches(pattern: &str, id: &str) -> bool {
    pattern == id || pattern.strip_suffix('*').is_some_and(|beginning| id.starts_with(beginning))
}
