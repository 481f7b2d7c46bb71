//! One cell of a table, as a number, a name or a time.

use crate::equation::{Column, Time, parse_degrees};
use crate::error::quoted;
use crate::text::decode;

/// The ways in which programs write that there is no value. `NaN` is a value, and is refused as one.
const MISSING: [&[u8]; 8] = [b"", b"-", b"NA", b"N/A", b"#N/A", b"null", b"none", b"nil"];

#[inline]
pub(crate) fn number(text: &[u8], column: &Column, decimal_comma: bool) -> Result<Option<f64>, String> {
    fast_float2::parse(text)
        .map_or_else(|_| typed_number(text, column, decimal_comma), |value| Ok(Some(value)))
}

/// One that is not written as programs do.
#[inline(never)]
fn typed_number(text: &[u8], column: &Column, decimal_comma: bool) -> Result<Option<f64>, String> {
    if MISSING.iter().any(|missing| missing.eq_ignore_ascii_case(text)) {
        return Ok(None);
    }
    let typed = decode(text);
    let typed = typed.trim().replace('−', "-");
    let plain = if decimal_comma { typed.replacen(',', ".", 1) } else { typed.clone() };
    (fast_float2::parse(plain).ok())
        .or_else(|| parse_degrees(&typed).filter(|_| column.degrees))
        .map(Some)
        .ok_or_else(|| format!("column {}: {} is not a number", quoted(column.name()), quoted(typed)))
}

pub(crate) fn label(text: &[u8]) -> Result<String, String> {
    const LONGEST: usize = 256;
    if text.len() > LONGEST {
        return Err(format!("the name {} is longer than {LONGEST} bytes", quoted(text)));
    }
    // Our own tables guard a name that begins like a spreadsheet's formula.
    let text = text
        .strip_prefix(b"'")
        .filter(|rest| rest.first().is_some_and(|byte| b"=+-@".contains(byte)))
        .unwrap_or(text);
    Ok(decode(text).trim().into())
}

pub(crate) fn time(text: &[u8], decimal_comma: bool) -> Result<Time, String> {
    (Time::parse_bytes(text))
        .or_else(|| {
            let typed = decode(text);
            Time::parse_bytes(typed.trim().replacen(',', ".", usize::from(decimal_comma)).as_bytes())
        })
        .ok_or_else(|| format!("column \"time\": {} is neither seconds nor an ISO 8601 time", quoted(text)))
}
