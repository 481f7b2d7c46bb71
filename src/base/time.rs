//! Time stamps.

use std::fmt;
use std::str::FromStr;

use serde::{Serialize, Serializer};

use crate::base::calendar::{self, CalendarScale, NANOS_PER_SECOND};
use crate::base::error::{Error, quoted};

/// A time stamp: plain seconds, or a calendar time. It is written the way it was read.
///
/// ```
/// use seqadj::Time;
/// let before: Time = "2016-12-31T23:59:59Z".parse()?;
/// let after: Time = "2017-01-01T01:00:00+01:00".parse()?;
/// assert_eq!(after.since(before), Some(2.0)); // a leap second lies between them
/// assert_eq!(Time::from_seconds(12.5).to_string(), "12.5");
/// # Ok::<(), seqadj::Error>(())
/// ```
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Time(Stamp);

#[derive(Debug, Clone, Copy, PartialEq)]
enum Stamp {
    Seconds(f64),
    Calendar(i64),
}

impl Time {
    /// Plain seconds may count from the start of a GPS week, or of a day, and then turn over.
    const PERIODS: [f64; 2] = [604_800.0, 86_400.0];

    /// Seconds from any origin.
    pub fn from_seconds(seconds: f64) -> Self {
        // Adding zero turns −0 into 0.
        Self(Stamp::Seconds(seconds + 0.0))
    }

    /// `nanos` past the start of a day. In a `leap` second, they read as in the second before it.
    pub(crate) fn from_day(day: i64, nanos: i64, leap: bool, scale: CalendarScale) -> Option<Self> {
        calendar::instant(day, nanos, leap, scale).map(|instant| Self(Stamp::Calendar(instant)))
    }

    /// So many seconds after the start of a day, to the microsecond: all that a large number holds.
    pub(crate) fn after_day(day: i64, seconds: f64, scale: CalendarScale) -> Option<Self> {
        let whole = Some(seconds.floor()).filter(|whole| whole.abs() < 9e9)?;
        let micros = ((seconds - whole) * 1e6).round() as i64;
        Self::from_day(day, whole as i64 * NANOS_PER_SECOND + micros * 1000, false, scale)
    }

    /// For a date and time of day that were read as UTC, but are in GPS time.
    pub(crate) fn read_as_gps(self) -> Option<Self> {
        let Stamp::Calendar(instant) = self.0 else { return Some(self) };
        let nanos =
            calendar::unix_seconds(instant).0 * NANOS_PER_SECOND + instant.rem_euclid(NANOS_PER_SECOND);
        Self::from_day(0, nanos, false, CalendarScale::Gps)
    }

    /// A calendar time as the plain seconds of its GPS week.
    pub(crate) fn in_gps_week(self) -> Self {
        match self.0 {
            Stamp::Calendar(instant) => Self::from_seconds(calendar::nanos_of_gps_week(instant) as f64 / 1e9),
            Stamp::Seconds(_) => self,
        }
    }

    pub(crate) fn parse_bytes(text: &[u8]) -> Option<Self> {
        match fast_float2::parse::<f64, _>(text) {
            Ok(seconds) => seconds.is_finite().then(|| Self::from_seconds(seconds)),
            Err(_) => calendar::parse(text).map(|instant| Self(Stamp::Calendar(instant))),
        }
    }

    /// Whether this is a calendar time, and not plain seconds.
    pub fn is_calendar(self) -> bool {
        matches!(self.0, Stamp::Calendar(_))
    }

    /// The plain seconds, or a calendar time's Unix seconds.
    pub fn seconds(self) -> f64 {
        match self.0 {
            Stamp::Seconds(seconds) => seconds,
            Stamp::Calendar(instant) => {
                calendar::unix_seconds(instant).0 as f64 + instant.rem_euclid(NANOS_PER_SECOND) as f64 / 1e9
            }
        }
    }

    /// The seconds that passed since `earlier`; `None` if only one of the two is a calendar time.
    pub fn since(self, earlier: Self) -> Option<f64> {
        match (self.0, earlier.0) {
            (Stamp::Seconds(now), Stamp::Seconds(then)) => Some(now - then),
            (Stamp::Calendar(now), Stamp::Calendar(then)) => {
                Some(now.checked_sub(then).map_or(now as f64 - then as f64, |nanos| nanos as f64) / 1e9)
            }
            _ => None,
        }
    }

    /// So many seconds later, to the nanosecond, if that can be told.
    pub(crate) fn plus(self, seconds: f64) -> Option<Self> {
        match self.0 {
            Stamp::Seconds(start) => {
                let sum = start + seconds;
                sum.is_finite().then(|| {
                    Self::from_seconds(if sum.abs() < 1e6 { (sum * 1e9).round() / 1e9 } else { sum })
                })
            }
            // Days stay days across a leap second.
            Stamp::Calendar(instant) => {
                calendar::civil_sum(instant, seconds).map(|instant| Self(Stamp::Calendar(instant)))
            }
        }
    }

    /// Whether a step of `dt` seconds, which ended at this time, passed or reached `moment`.
    pub(crate) fn has_reached(self, moment: Self, dt: f64) -> bool {
        self.since(moment).is_some_and(|since| (0.0..dt).contains(&since))
    }

    /// The period to add to, or take from, this stamp if it and `near` lie on either side of a
    /// turnover, no further apart than `window` gives for that period. Otherwise zero.
    pub(crate) fn turnover(self, near: Self, window: impl Fn(f64) -> f64) -> f64 {
        let (Stamp::Seconds(stamp), Stamp::Seconds(near)) = (self.0, near.0) else { return 0.0 };
        let across = |&period: &f64| {
            // A day with a leap second is one longer.
            let within = |seconds: f64| (0.0..period + 1.0).contains(&seconds);
            let apart = (near - stamp).abs();
            apart > period / 2.0 && within(stamp) && within(near) && period - apart <= window(period)
        };
        Self::PERIODS.into_iter().find(across).map_or(0.0, |period| period.copysign(near - stamp))
    }

    pub(crate) fn bits(self) -> u64 {
        match self.0 {
            Stamp::Seconds(seconds) => seconds.to_bits(),
            Stamp::Calendar(instant) => instant as u64,
        }
    }

    /// The inverse of [`is_calendar`](Self::is_calendar) and [`bits`](Self::bits), for stored times.
    pub(crate) fn from_bits(is_calendar: bool, bits: u64) -> Self {
        Self(if is_calendar { Stamp::Calendar(bits as i64) } else { Stamp::Seconds(f64::from_bits(bits)) })
    }

    /// Plain seconds that are a whole number, which is written without a decimal point.
    pub(crate) fn whole_seconds(self) -> Option<i64> {
        match self.0 {
            Stamp::Seconds(seconds) if seconds.abs() < 9e15 && seconds as i64 as f64 == seconds => {
                Some(seconds as i64)
            }
            _ => None,
        }
    }
}

impl FromStr for Time {
    type Err = Error;

    /// Seconds, or an ISO 8601 date or time. With no offset it is UTC.
    fn from_str(text: &str) -> Result<Self, Error> {
        Self::parse_bytes(text.trim().as_bytes())
            .ok_or_else(|| Error::input(format!("{} is neither seconds nor an ISO 8601 time", quoted(text))))
    }
}

impl fmt::Display for Time {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.whole_seconds(), self.0) {
            (Some(whole), _) => out.write_str(itoa::Buffer::new().format(whole)),
            (_, Stamp::Seconds(seconds)) => out.write_str(zmij::Buffer::new().format(seconds)),
            (_, Stamp::Calendar(instant)) => calendar::write(instant, out),
        }
    }
}

impl Serialize for Time {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match (self.whole_seconds(), self.0) {
            (Some(whole), _) => serializer.serialize_i64(whole),
            (_, Stamp::Seconds(seconds)) => serializer.serialize_f64(seconds),
            (_, Stamp::Calendar(_)) => serializer.collect_str(self),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::calendar::day_number;

    fn time(text: &str) -> Time {
        text.parse().unwrap()
    }

    #[test]
    fn times_are_written_back_in_utc() {
        for (typed, written) in [
            ("2010-04-05", "2010-04-05T00:00:00Z"),
            ("2020-02-29 13:28:19.6", "2020-02-29T13:28:19.600Z"),
            ("2024-01-01T00:30:00+02:00", "2023-12-31T22:30:00Z"),
            ("2016-12-31T23:59:60.25Z", "2016-12-31T23:59:60.250Z"),
            ("2017-01-01T00:00:00Z", "2017-01-01T00:00:00Z"),
            ("1969-12-31T23:59:59.000000001Z", "1969-12-31T23:59:59.000000001Z"),
            ("243258.499", "243258.499"),
            ("-0", "0"),
        ] {
            assert_eq!(time(typed).to_string(), written);
        }
    }

    #[test]
    fn what_is_no_time_is_refused() {
        for text in
            ["", "soon", "NaN", "inf", "2023-02-29", "03/04/2024", "9999-01-01", "2024-01-01T00:00[CET]"]
        {
            assert!(text.parse::<Time>().is_err(), "{text}");
        }
    }

    #[test]
    fn gps_time_ran_13_seconds_ahead_in_2005_and_18_since_2017() {
        let gps =
            |year| Time::from_day(day_number(year, 4, 2).unwrap(), 0, false, CalendarScale::Gps).unwrap();
        assert_eq!(gps(2005), time("2005-04-01T23:59:47Z"));
        assert_eq!(gps(2024), time("2024-04-01T23:59:42Z"));
        assert_eq!(time("2001-09-09T01:46:40Z").seconds(), 1e9);
    }
}
