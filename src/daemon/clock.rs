//! The wall clock. It timestamps stored data and drives timeouts and retention, but never enters an estimate,
//! so a replay gives the same results at any later time.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use crate::base::calendar::CalendarScale;
use crate::base::time::Time;

/// Milliseconds since 1970-01-01 UTC, or a difference of two such times.
pub(super) type UnixMillis = i64;

pub(super) fn now() -> UnixMillis {
    millis(SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default())
}

/// Converts a duration to whole milliseconds, saturating on overflow.
pub(super) fn millis(time: Duration) -> UnixMillis {
    time.as_millis().try_into().unwrap_or(UnixMillis::MAX)
}

/// Returns the seconds since `then`, or zero if the clock has been set back to before it.
pub(super) fn seconds_since(then: UnixMillis) -> f64 {
    (now() - then).max(0) as f64 / 1e3
}

/// Converts a wall-clock time to a UTC [`Time`].
pub(super) fn calendar(moment: UnixMillis) -> Time {
    let seconds = moment as f64 / 1e3;
    Time::after_day(0, seconds, CalendarScale::UTC).unwrap_or(Time::from_seconds(seconds))
}
