//! Text for and from people.

use std::borrow::Cow;

use encoding_rs::{UTF_8, WINDOWS_1252};

/// What the byte order mark says; without one UTF-8, or Windows-1252 if it is not that.
pub(crate) fn decode(bytes: &[u8]) -> Cow<'_, str> {
    let encoding = if str::from_utf8(bytes).is_ok() { UTF_8 } else { WINDOWS_1252 };
    encoding.decode(bytes).0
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
