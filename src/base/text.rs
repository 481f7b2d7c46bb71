//! Text functions that several layers share: detection of character encodings, protection of CSV cells
//! against formula injection, and matching of names.

use std::borrow::Cow;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

/// The number of bytes that are examined to recognise UTF-16 without a byte order mark.
pub(crate) const UTF16_PROBE_BYTES: usize = 8;
/// A spreadsheet program evaluates a cell that begins with one of these characters as a formula.
const FORMULA_PREFIXES: [char; 10] = ['=', '+', '-', '@', '\t', '\r', '＝', '＋', '－', '＠'];

/// Returns the UTF-16 encoding of text that begins with `bytes`, or `None` if the text is not UTF-16.
///
/// The encoding is recognised by its byte order mark, or else by the zero bytes between the first characters.
pub(crate) fn detect_utf16(bytes: &[u8]) -> Option<&'static Encoding> {
    if let Some((encoding, _)) = Encoding::for_bom(bytes)
        && encoding != UTF_8
    {
        return Some(encoding);
    }
    let head = bytes.get(..UTF16_PROBE_BYTES)?;
    let is_text = |byte: u8| byte >= b' ' || byte.is_ascii_whitespace();
    if head.chunks(2).all(|pair| is_text(pair[0]) && pair[1] == 0) {
        Some(UTF_16LE)
    } else if head.chunks(2).all(|pair| pair[0] == 0 && is_text(pair[1])) {
        Some(UTF_16BE)
    } else {
        None
    }
}

/// Decodes text as UTF-8, or as Windows-1252 if it is not valid UTF-8. A byte order mark overrides both.
pub(crate) fn decode(bytes: &[u8]) -> Cow<'_, str> {
    let encoding = if str::from_utf8(bytes).is_ok() { UTF_8 } else { WINDOWS_1252 };
    encoding.decode(bytes).0
}

/// Decodes a whole file like [`decode`], but also recognises UTF-16 without a byte order mark.
pub(crate) fn decode_file(bytes: &[u8]) -> Cow<'_, str> {
    detect_utf16(bytes).map_or_else(|| decode(bytes), |encoding| encoding.decode(bytes).0)
}

/// Returns whether `name` needs a `'` before it in a CSV cell, so that a spreadsheet does not evaluate it.
///
/// A name that is already escaped in this way needs one more `'`, so that reading the cell restores the name.
pub(crate) fn needs_formula_escape(name: &str) -> bool {
    name.trim_start_matches(['\'', ' ']).starts_with(FORMULA_PREFIXES)
}

/// Returns the name in a CSV cell, without surrounding blanks and without a `'` that escapes a formula.
pub(crate) fn unescape_formula(cell: &str) -> &str {
    cell.strip_prefix('\'')
        .filter(|name| needs_formula_escape(name))
        .unwrap_or(cell)
        .trim_matches(|c: char| c.is_whitespace() || c == '\0')
}

/// Formats `value ± sd`, down to the second significant digit of the standard deviation `sd`.
pub(crate) fn format_with_sd(value: f64, sd: f64) -> String {
    if value == 0.0 && sd == 0.0 {
        return "0".into();
    }
    if !(1e-9..1e9).contains(&sd) || value.abs() > 1e12 {
        return format!("{value:.3e} ± {sd:.1e}");
    }
    let decimals = (1.0 - sd.log10().floor()).max(0.0) as usize;
    format!("{value:.decimals$} ± {sd:.decimals$}")
}

/// Returns whether `id` matches `pattern`, which is either a whole id or a prefix followed by `*`.
pub(crate) fn matches_pattern(pattern: &str, id: &str) -> bool {
    pattern == id || pattern.strip_suffix('*').is_some_and(|prefix| id.starts_with(prefix))
}
