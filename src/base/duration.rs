//! Parses durations such as `90`, `20 ms` and `6h`. Every duration in a model file, a settings file or a flag is
//! read here, so that all of them accept the same units.

use crate::base::error::quoted;

/// The length of a day, in seconds.
pub(crate) const SECONDS_PER_DAY: f64 = 86_400.0;

/// The spellings of each unit, separated by blanks, with its length as a fraction of seconds. A division keeps
/// `9ms` exactly equal to `0.009`. A year is a Julian year of 365.25 days.
const UNITS: [(&str, f64, f64); 8] = [
    ("us µs μs microsecond microseconds", 1.0, 1e6),
    ("ms msec millisecond milliseconds", 1.0, 1e3),
    ("s sec secs second seconds", 1.0, 1.0),
    ("min mins minute minutes", 60.0, 1.0),
    ("h hr hrs hour hours", 3600.0, 1.0),
    ("d day days", SECONDS_PER_DAY, 1.0),
    ("w week weeks", 7.0 * SECONDS_PER_DAY, 1.0),
    ("y yr year years", 365.25 * SECONDS_PER_DAY, 1.0),
];

/// The units as messages list them.
const UNIT_LIST: &str = "us, ms, s, min, h, d, w and y";

/// Parses a number of seconds, or a number with a unit, and returns seconds.
///
/// The result is finite. It may be zero or negative, so the caller must check the range that it needs.
pub(crate) fn parse_duration(text: &str) -> Result<f64, String> {
    parse_duration_in(text, 1.0)
}

/// Parses a duration for a setting whose own unit is `unit_seconds` long. Both a bare number and the result are
/// in that unit.
pub(crate) fn parse_duration_in(text: &str, unit_seconds: f64) -> Result<f64, String> {
    let (number, unit) = split_duration(text);
    let Some(number) = number.parse::<f64>().ok().filter(|number| number.is_finite()) else {
        return Err(format!(
            "{} is not a duration; write one number, with or without a unit, such as 90, \"1.5 min\" or \"6h\"",
            quoted(text)
        ));
    };
    if unit.is_empty() {
        return Ok(number);
    }
    let lowercase = unit.to_lowercase();
    let Some((_, numerator, denominator)) =
        UNITS.iter().find(|(names, ..)| names.split(' ').any(|name| name == lowercase))
    else {
        let remedy = if lowercase == "m" { "write min for minutes; " } else { "" };
        return Err(format!("{} is not a unit of time; {remedy}the units are {UNIT_LIST}", quoted(unit)));
    };
    let duration = number * numerator / (denominator * unit_seconds);
    if duration.is_finite() {
        Ok(duration)
    } else {
        Err(format!("the duration {} is too long", quoted(text)))
    }
}

/// Splits a duration into its number and the letters that follow it, which are empty for a bare number.
pub(crate) fn split_duration(text: &str) -> (&str, &str) {
    let text = text.trim();
    let number = text.trim_end_matches(char::is_alphabetic);
    (number.trim_end(), &text[number.len()..])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_unit_is_converted_to_seconds() {
        for (text, seconds) in [
            ("90", 90.0),
            ("1e3", 1000.0),
            ("250us", 0.00025),
            ("9ms", 0.009),
            ("-20 ms", -0.02),
            ("+2 S", 2.0),
            (" 1.5 min ", 90.0),
            ("6h", 21_600.0),
            ("2 Hours", 7200.0),
            ("1e1d", 864_000.0),
            ("2w", 1_209_600.0),
            ("1y", 31_557_600.0),
        ] {
            assert_eq!(parse_duration(text), Ok(seconds), "{text}");
        }
    }

    #[test]
    fn a_bare_number_is_in_the_unit_of_its_setting() {
        assert_eq!(parse_duration_in("0.7", SECONDS_PER_DAY), Ok(0.7));
        assert_eq!(parse_duration_in("36h", SECONDS_PER_DAY), Ok(1.5));
    }

    #[test]
    fn other_text_is_refused_with_a_remedy() {
        for (text, cause) in [
            ("3m", "write min for minutes"),
            ("2 months", "\"months\" is not a unit of time; the units are us, ms, s"),
            ("1h30min", "write one number"),
            ("", "is not a duration"),
            ("h", "is not a duration"),
            ("inf", "is not a duration"),
            ("nan s", "is not a duration"),
            ("1e308y", "too long"),
        ] {
            assert!(parse_duration(text).unwrap_err().contains(cause), "{text}");
        }
    }
}
