//! The time stamp of rows, records and events, with its arithmetic, its text form and its serde form.

use std::fmt;
use std::str::FromStr;

use serde::de::{self, Unexpected, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::base::calendar::{self, CalendarScale, NANOS_PER_SECOND};
use crate::base::error::{Error, quoted};

/// A time stamp: either plain seconds from an arbitrary origin, or a calendar time.
///
/// Plain seconds are displayed and serialised as a number, and a calendar time as ISO 8601 text in UTC.
/// Deserialisation accepts both, so it needs a self-describing format such as JSON.
///
/// ```
/// use seqadj::Time;
/// let before: Time = "2016-12-31T23:59:59Z".parse()?;
/// let after: Time = "2017-01-01T01:00:00+01:00".parse()?;
/// assert_eq!(after.since(before), Some(2.0)); // a leap second lies between them
/// assert_eq!(Time::from_seconds(12.5).to_string(), "12.5");
/// # Ok::<(), seqadj::Error>(())
/// ```
#[derive(Clone, Copy)]
pub struct Time {
    // These fields hold a `TimeValue`. They are passed in two registers, whereas that enum would go through memory.
    is_calendar: bool,
    bits: u64,
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum TimeValue {
    /// Seconds from an origin that only the data's source knows.
    Seconds(f64),
    /// An instant: nanoseconds since 1970-01-01T00:00:00Z, with every leap second counted.
    Calendar(i64),
}

impl Time {
    /// The periods after which plain seconds may roll over to zero: a GPS week and a day.
    const ROLLOVER_PERIODS_SECONDS: [f64; 2] = [604_800.0, 86_400.0];

    #[inline(always)]
    fn new(value: TimeValue) -> Self {
        match value {
            TimeValue::Seconds(seconds) => Self { is_calendar: false, bits: seconds.to_bits() },
            TimeValue::Calendar(instant) => Self { is_calendar: true, bits: instant as u64 },
        }
    }

    #[inline(always)]
    fn value(self) -> TimeValue {
        if self.is_calendar {
            TimeValue::Calendar(self.bits as i64)
        } else {
            TimeValue::Seconds(f64::from_bits(self.bits))
        }
    }

    /// Creates a time stamp of plain seconds, counted from any origin.
    #[inline]
    pub fn from_seconds(seconds: f64) -> Self {
        // Adding zero turns −0 into 0.
        Self::new(TimeValue::Seconds(seconds + 0.0))
    }

    /// Creates the calendar time `nanos` after the start of `day`, which counts days since 1970-01-01.
    ///
    /// For a time within a leap second, pass the `nanos` of the second before it and set `is_leap_second`.
    pub(crate) fn from_day(day: i64, nanos: i64, is_leap_second: bool, scale: CalendarScale) -> Option<Self> {
        calendar::instant(day, nanos, is_leap_second, scale)
            .map(|instant| Self::new(TimeValue::Calendar(instant)))
    }

    /// Creates the calendar time `seconds` after the start of `day`, which counts days since 1970-01-01. It
    /// is rounded to the microsecond, because an `f64` as large as a Unix time is no more precise than that.
    pub(crate) fn after_day(day: i64, seconds: f64, scale: CalendarScale) -> Option<Self> {
        let whole = calendar::floor_in_range(seconds)?;
        let micros = ((seconds - whole) * 1e6).round() as i64;
        Self::from_day(day, whole as i64 * NANOS_PER_SECOND + micros * 1000, false, scale)
    }

    /// Reinterprets a date and time of day that were parsed as UTC as GPS time. Plain seconds are unchanged.
    pub(crate) fn read_as_gps(self) -> Option<Self> {
        let TimeValue::Calendar(instant) = self.value() else { return Some(self) };
        let nanos =
            calendar::unix_seconds(instant).0 * NANOS_PER_SECOND + instant.rem_euclid(NANOS_PER_SECOND);
        Self::from_day(0, nanos, false, CalendarScale::Gps)
    }

    /// Converts a calendar time to plain seconds since the start of its GPS week. Plain seconds are
    /// unchanged.
    pub(crate) fn in_gps_week(self) -> Self {
        match self.value() {
            TimeValue::Calendar(instant) => {
                Self::from_seconds(calendar::nanos_of_gps_week(instant) as f64 / 1e9)
            }
            TimeValue::Seconds(_) => self,
        }
    }

    /// Parses a finite number of seconds, or an ISO 8601 date or time, with no blanks around it.
    pub(crate) fn parse_bytes(text: &[u8]) -> Option<Self> {
        match fast_float2::parse::<f64, _>(text) {
            Ok(seconds) => seconds.is_finite().then(|| Self::from_seconds(seconds)),
            Err(_) => calendar::parse(text).map(|instant| Self::new(TimeValue::Calendar(instant))),
        }
    }

    /// Returns whether this is a calendar time, as opposed to plain seconds.
    pub fn is_calendar(self) -> bool {
        self.is_calendar
    }

    /// Returns the plain seconds, or the Unix seconds of a calendar time.
    pub fn seconds(self) -> f64 {
        match self.value() {
            TimeValue::Seconds(seconds) => seconds,
            TimeValue::Calendar(instant) => {
                calendar::unix_seconds(instant).0 as f64 + instant.rem_euclid(NANOS_PER_SECOND) as f64 / 1e9
            }
        }
    }

    /// Returns the seconds that have elapsed since `earlier`, or `None` if only one of the two is a calendar
    /// time.
    #[inline]
    pub fn since(self, earlier: Self) -> Option<f64> {
        match (self.value(), earlier.value()) {
            (TimeValue::Seconds(now), TimeValue::Seconds(then)) => Some(now - then),
            (TimeValue::Calendar(now), TimeValue::Calendar(then)) => {
                Some(now.checked_sub(then).map_or(now as f64 - then as f64, |nanos| nanos as f64) / 1e9)
            }
            _ => None,
        }
    }

    /// Returns the time `seconds` later, or `None` if that is out of range.
    ///
    /// The result is rounded to the nanosecond, unless it is plain seconds too large for that precision.
    pub(crate) fn plus(self, seconds: f64) -> Option<Self> {
        match self.value() {
            TimeValue::Seconds(start) => {
                let sum = start + seconds;
                sum.is_finite().then(|| {
                    Self::from_seconds(if sum.abs() < 1e6 { (sum * 1e9).round() / 1e9 } else { sum })
                })
            }
            // Leap seconds are not counted, so that adding whole days keeps the time of day.
            TimeValue::Calendar(instant) => {
                calendar::civil_sum(instant, seconds).map(|instant| Self::new(TimeValue::Calendar(instant)))
            }
        }
    }

    /// Returns whether `moment` lies within the step of `dt` seconds that ended at this time, the end
    /// included.
    pub(crate) fn has_reached(self, moment: Self, dt: f64) -> bool {
        self.since(moment).is_some_and(|since| (0.0..dt).contains(&since))
    }

    /// Returns the seconds to add to this stamp to undo a rollover of the week or the day between it and
    /// `near`.
    ///
    /// The result is plus or minus the period if the two stamps lie on either side of a rollover, at most
    /// `max_distance(period)` seconds apart. Otherwise, and for calendar times, it is zero.
    #[inline]
    pub(crate) fn rollover_correction(self, near: Self, max_distance: impl Fn(f64) -> f64) -> f64 {
        let (TimeValue::Seconds(stamp), TimeValue::Seconds(near)) = (self.value(), near.value()) else {
            return 0.0;
        };
        let difference = (near - stamp).abs();
        // Nearly all stamps are much less than half a day apart.
        if difference <= Self::ROLLOVER_PERIODS_SECONDS[1] / 2.0 {
            return 0.0;
        }
        for period in Self::ROLLOVER_PERIODS_SECONDS {
            // A day with a leap second is one second longer.
            let range = 0.0..period + 1.0;
            let are_in_period = range.contains(&stamp) && range.contains(&near);
            if difference > period / 2.0 && are_in_period && period - difference <= max_distance(period) {
                return period.copysign(near - stamp);
            }
        }
        0.0
    }

    /// Returns the raw 64 bits of the stamp, for hashing and storage. They do not say which kind of time it
    /// is.
    pub(crate) fn bits(self) -> u64 {
        self.bits
    }

    /// Rebuilds a stored time from the results of [`is_calendar`](Self::is_calendar) and
    /// [`bits`](Self::bits).
    pub(crate) fn from_bits(is_calendar: bool, bits: u64) -> Self {
        Self { is_calendar, bits }
    }

    /// Returns plain seconds as an integer if they are a whole number. Such times are written without a
    /// decimal point.
    pub(crate) fn whole_seconds(self) -> Option<i64> {
        match self.value() {
            TimeValue::Seconds(seconds) if seconds.abs() < 9e15 && seconds as i64 as f64 == seconds => {
                Some(seconds as i64)
            }
            _ => None,
        }
    }
}

impl PartialEq for Time {
    #[inline]
    fn eq(&self, other: &Self) -> bool {
        self.value() == other.value()
    }
}

impl fmt::Debug for Time {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_tuple("Time").field(&self.value()).finish()
    }
}

impl FromStr for Time {
    type Err = Error;

    /// Parses seconds, or an ISO 8601 date or time. A time without an offset is taken as UTC.
    fn from_str(text: &str) -> Result<Self, Error> {
        Self::parse_bytes(text.trim().as_bytes())
            .ok_or_else(|| Error::input(format!("{} is neither seconds nor an ISO 8601 time", quoted(text))))
    }
}

impl fmt::Display for Time {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.whole_seconds(), self.value()) {
            (Some(whole), _) => out.write_str(itoa::Buffer::new().format(whole)),
            (_, TimeValue::Seconds(seconds)) => out.write_str(zmij::Buffer::new().format(seconds)),
            (_, TimeValue::Calendar(instant)) => calendar::write(instant, out),
        }
    }
}

impl Serialize for Time {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match (self.whole_seconds(), self.value()) {
            (Some(whole), _) => serializer.serialize_i64(whole),
            (_, TimeValue::Seconds(seconds)) => serializer.serialize_f64(seconds),
            (_, TimeValue::Calendar(_)) => serializer.collect_str(self),
        }
    }
}

impl<'de> Deserialize<'de> for Time {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(TimeVisitor)
    }
}

/// Deserialises a [`Time`] from a number or from text.
struct TimeVisitor;

impl Visitor<'_> for TimeVisitor {
    type Value = Time;

    fn expecting(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("a finite number of seconds or an ISO 8601 time")
    }

    fn visit_i64<E: de::Error>(self, seconds: i64) -> Result<Time, E> {
        self.visit_f64(seconds as f64)
    }

    fn visit_u64<E: de::Error>(self, seconds: u64) -> Result<Time, E> {
        self.visit_f64(seconds as f64)
    }

    fn visit_f64<E: de::Error>(self, seconds: f64) -> Result<Time, E> {
        if !seconds.is_finite() {
            return Err(E::invalid_value(Unexpected::Float(seconds), &self));
        }
        Ok(Time::from_seconds(seconds))
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Time, E> {
        text.parse().map_err(E::custom)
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
    fn text_that_is_not_a_time_is_refused() {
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
