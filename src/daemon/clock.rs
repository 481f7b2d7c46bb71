//! The machine's clock, which stamps what is stored and never touches an estimate.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use crate::base::calendar::CalendarScale;
use crate::base::time::Time;

/// Milliseconds since 1970.
pub(super) type UnixMillis = i64;

pub(super) fn now() -> UnixMillis {
    millis(SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default())
}

pub(super) fn millis(time: Duration) -> UnixMillis {
    time.as_millis().try_into().unwrap_or(UnixMillis::MAX)
}

pub(super) fn seconds_since(then: UnixMillis) -> f64 {
    (now() - then).max(0) as f64 / 1e3
}

pub(super) fn calendar(moment: UnixMillis) -> Time {
    let seconds = moment as f64 / 1e3;
    Time::after_day(0, seconds, CalendarScale::UTC).unwrap_or(Time::from_seconds(seconds))
}
