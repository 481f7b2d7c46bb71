//! Dates and leap seconds. An instant is nanoseconds since 1970 with every leap second counted.

use std::fmt;
use std::sync::LazyLock;

use jiff::civil::Date;
use jiff::fmt::temporal::Pieces;
use jiff::tz::Offset;

pub(crate) const NANOS_PER_SECOND: i64 = 1_000_000_000;
const SECONDS_PER_DAY: i64 = 86_400;
pub(crate) const NANOS_PER_DAY: i64 = SECONDS_PER_DAY * NANOS_PER_SECOND;

/// The months that began just after a leap second (IERS Bulletin C).
#[rustfmt::skip]
const LEAP_MONTHS: [(i16, i8); 27] = [
    (1972, 7), (1973, 1), (1974, 1), (1975, 1), (1976, 1), (1977, 1), (1978, 1), (1979, 1), (1980, 1),
    (1981, 7), (1982, 7), (1983, 7), (1985, 7), (1988, 1), (1990, 1), (1991, 1), (1992, 7), (1993, 7),
    (1994, 7), (1996, 1), (1997, 7), (1999, 1), (2006, 1), (2009, 1), (2012, 7), (2015, 7), (2017, 1),
];
/// GPS time equalled UTC in January 1980, and has had no leap second since.
const LEAPS_BEFORE_GPS: i64 = 9;
/// The day on which it began, 1980-01-06.
pub(crate) const GPS_DAY: i64 = 3657;

/// The same moments in Unix seconds.
static LEAPS: LazyLock<Vec<i64>> = LazyLock::new(|| {
    LEAP_MONTHS
        .iter()
        .filter_map(|&(year, month)| Some(day_number(year, month, 1)? * SECONDS_PER_DAY))
        .collect()
});

/// The scale in which a date and a time of day are stated.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum CalendarScale {
    Gps,
    /// Civil time, this many seconds ahead of UTC.
    Civil(i64),
}

impl CalendarScale {
    pub(crate) const UTC: Self = Self::Civil(0);
}

/// Days since 1970, if the date exists.
pub(crate) fn day_number(year: i16, month: i8, day: i8) -> Option<i64> {
    Date::new(year, month, day).ok().map(days_since_1970)
}

fn days_since_1970(date: Date) -> i64 {
    date.duration_since(Date::constant(1970, 1, 1)).as_secs() / SECONDS_PER_DAY
}

/// The instant at `nanos` past a day's start. In a `leap` second, `nanos` reads as in the second before it.
pub(crate) fn instant(day: i64, nanos: i64, leap: bool, scale: CalendarScale) -> Option<i64> {
    let stated = day.checked_mul(NANOS_PER_DAY)?.checked_add(nanos)?;
    let correction = match scale {
        CalendarScale::Gps => LEAPS_BEFORE_GPS,
        CalendarScale::Civil(ahead) => {
            let unix = stated.div_euclid(NANOS_PER_SECOND) - ahead;
            LEAPS.partition_point(|&leap| leap <= unix) as i64 - ahead
        }
    };
    stated.checked_add((correction + i64::from(leap)) * NANOS_PER_SECOND)
}

/// Reads an ISO 8601 date or time. With no offset it is UTC.
pub(crate) fn parse(text: &[u8]) -> Option<i64> {
    let pieces = Pieces::parse(text).ok()?;
    let time = pieces.time().unwrap_or_default();
    let nanos = time.duration_since(jiff::civil::Time::midnight()).as_nanos() as i64;
    // jiff reads second 60 as 59.
    let leap = time.second() == 59 && text.windows(3).any(|three| three == b":60");
    let offset = match pieces.to_numeric_offset() {
        Some(offset) => offset,
        None if pieces.time_zone_annotation().is_some() => return None,
        None => Offset::UTC,
    };
    instant(days_since_1970(pieces.date()), nanos, leap, CalendarScale::Civil(offset.seconds().into()))
}

/// Unix seconds, and whether the instant lies in the leap second that follows them.
pub(crate) fn unix_seconds(instant: i64) -> (i64, bool) {
    let seconds = instant.div_euclid(NANOS_PER_SECOND);
    // Leap second k, from 0, begins at LEAPS[k] + k.
    match LEAPS.iter().zip(0..).filter(|&(leap, k)| leap + k <= seconds).last() {
        Some((leap, k)) => (seconds - k - 1, leap + k == seconds),
        None => (seconds, false),
    }
}

pub(crate) fn nanos_of_gps_week(instant: i64) -> i64 {
    let start = GPS_DAY * NANOS_PER_DAY + LEAPS_BEFORE_GPS * NANOS_PER_SECOND;
    instant.saturating_sub(start).rem_euclid(7 * NANOS_PER_DAY)
}

/// The instant at which a UTC clock has gone on by `seconds`, leap seconds not counted.
pub(crate) fn civil_sum(start: i64, seconds: f64) -> Option<i64> {
    let whole = Some(seconds.floor()).filter(|whole| whole.abs() < 9e9)?;
    let unix = unix_seconds(start).0 + whole as i64;
    let nanos = start.rem_euclid(NANOS_PER_SECOND) + ((seconds - whole) * 1e9).round() as i64;
    instant(0, unix.checked_mul(NANOS_PER_SECOND)?.checked_add(nanos)?, false, CalendarScale::UTC)
}

/// Writes UTC with as many of 0, 3, 6 or 9 decimals as it needs.
pub(crate) fn write(instant: i64, out: &mut fmt::Formatter<'_>) -> fmt::Result {
    let (unix, leap) = unix_seconds(instant);
    let utc = Offset::UTC.to_datetime(jiff::Timestamp::from_second(unix).map_err(|_| fmt::Error)?);
    write!(out, "{}T{:02}:{:02}:{:02}", utc.date(), utc.hour(), utc.minute(), utc.second() + i8::from(leap))?;
    match instant.rem_euclid(NANOS_PER_SECOND) {
        0 => out.write_str("Z"),
        nanos if nanos % 1_000_000 == 0 => write!(out, ".{:03}Z", nanos / 1_000_000),
        nanos if nanos % 1000 == 0 => write!(out, ".{:06}Z", nanos / 1000),
        nanos => write!(out, ".{nanos:09}Z"),
    }
}
