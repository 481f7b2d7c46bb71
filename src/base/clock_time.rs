//! Parses a time of day, which the readers of input formats then combine with a date to a [`Time`].

use crate::base::calendar::{CalendarScale, NANOS_PER_SECOND};
use crate::base::time::Time;

/// A time of day to the nanosecond, without a date or a time scale.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct ClockTime {
    /// The nanoseconds since midnight. A leap second has the value of the second before it.
    pub nanos: i64,
    is_leap_second: bool,
}

/// Parses an integer that consists of ASCII digits only, with no sign and no blanks.
pub(crate) fn parse_digits<T: std::str::FromStr>(text: &str) -> Option<T> {
    if text.bytes().all(|byte| byte.is_ascii_digit()) { text.parse().ok() } else { None }
}

/// Parses unsigned decimal seconds to nanoseconds. It uses integers only, so nine decimals are exact.
pub(crate) fn parse_nanos(seconds: &str) -> Option<i64> {
    let (whole, fraction) = seconds.split_once('.').unwrap_or((seconds, ""));
    let fraction: i64 = parse_digits(format!("{fraction:0<9}").get(..9)?)?;
    parse_digits::<i64>(whole)?.checked_mul(NANOS_PER_SECOND)?.checked_add(fraction)
}

impl ClockTime {
    /// Parses the three fields of a time of day. Second 60 is a leap second.
    pub(crate) fn new(hours: &str, minutes: &str, seconds: &str) -> Option<Self> {
        let hours: i64 = parse_digits(hours)?;
        let minutes: i64 = parse_digits(minutes)?;
        let nanos_of_minute = parse_nanos(seconds)?;
        if hours >= 24 || minutes >= 60 || nanos_of_minute >= 61 * NANOS_PER_SECOND {
            return None;
        }
        let is_leap_second = nanos_of_minute >= 60 * NANOS_PER_SECOND;
        let whole_seconds = hours * 3600 + minutes * 60 - i64::from(is_leap_second);
        Some(Self { nanos: whole_seconds * NANOS_PER_SECOND + nanos_of_minute, is_leap_second })
    }

    /// Returns the calendar time at this time of day on `day`, which counts days since 1970-01-01.
    pub(crate) fn on(self, day: i64, scale: CalendarScale) -> Option<Time> {
        Time::from_day(day, self.nanos, self.is_leap_second, scale)
    }

    /// Returns the time of day as plain seconds since midnight, for input that has no date.
    pub(crate) fn seconds_of_day(self) -> Time {
        Time::from_seconds((self.nanos + i64::from(self.is_leap_second) * NANOS_PER_SECOND) as f64 / 1e9)
    }
}
