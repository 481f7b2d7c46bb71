//! A time of day, as receivers write it.

use crate::base::calendar::{CalendarScale, NANOS_PER_SECOND};
use crate::base::time::Time;

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct ClockTime {
    /// Since midnight. A leap second reads as the second before it.
    pub nanos: i64,
    leap: bool,
}

pub(crate) fn digits<T: std::str::FromStr>(text: &str) -> Option<T> {
    text.bytes().all(|byte| byte.is_ascii_digit()).then(|| text.parse().ok())?
}

/// Decimal seconds, with no detour through binary fractions.
pub(crate) fn nanos(seconds: &str) -> Option<i64> {
    let (whole, fraction) = seconds.split_once('.').unwrap_or((seconds, ""));
    let fraction: i64 = digits(format!("{fraction:0<9}").get(..9)?)?;
    digits::<i64>(whole)?.checked_mul(NANOS_PER_SECOND)?.checked_add(fraction)
}

impl ClockTime {
    pub(crate) fn new(hours: &str, minutes: &str, seconds: &str) -> Option<Self> {
        let (hours, minutes, nanos): (i64, i64, i64) = (digits(hours)?, digits(minutes)?, nanos(seconds)?);
        let leap = nanos >= 60 * NANOS_PER_SECOND;
        (hours < 24 && minutes < 60 && nanos < 61 * NANOS_PER_SECOND).then(|| Self {
            nanos: (hours * 3600 + minutes * 60 - i64::from(leap)) * NANOS_PER_SECOND + nanos,
            leap,
        })
    }

    pub(crate) fn on(self, day: i64, scale: CalendarScale) -> Option<Time> {
        Time::from_day(day, self.nanos, self.leap, scale)
    }

    pub(crate) fn seconds_of_day(self) -> Time {
        Time::from_seconds((self.nanos + i64::from(self.leap) * NANOS_PER_SECOND) as f64 / 1e9)
    }
}
