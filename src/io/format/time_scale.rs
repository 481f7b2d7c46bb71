//! Converts the time stamps of an input from the scale that the user declares, as the last stage of decoding.

use std::str::FromStr;

use crate::base::calendar::{CalendarScale, GPS_EPOCH_DAY};
use crate::base::duration::{SECONDS_PER_DAY, parse_duration};
use crate::base::error::{Error, quoted};
use crate::base::time::Time;

/// The scale of an input's times, and a shift to add to them. It is parsed from text:
///
/// | Text | Plain seconds count from | Dates and times are |
/// |---|---|---|
/// | `utc` (the default) | anywhere | UTC |
/// | `unix` | 1970, without leap seconds | UTC |
/// | `gps` | 1980-01-06 | GPS time |
/// | `gps-week:2250` | the start of that GPS week | GPS time |
/// | `gps-week` | the start of some GPS week | GPS time |
///
/// A shift, in seconds or with a unit, may follow or stand alone: `gps-week-0.02`, `+18`, `-2h`. NMEA and RTKLIB
/// solutions state their own scale, so only the shift applies to them.
///
/// ```
/// use seqadj::{Decoder, Input};
///
/// let mut rows = Vec::new();
/// Decoder::without_model("imu").with_time_scale("gps-week:2250".parse()?).push(b"time,gx\n20.5,0\n", &mut rows)?;
/// let Input::Row(row) = &rows[0] else { panic!() };
/// assert_eq!(row.time().unwrap().to_string(), "2023-02-19T00:00:02.500Z");
/// # Ok::<(), seqadj::Error>(())
/// ```
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct TimeScale {
    base: TimeBase,
    shift_seconds: f64,
    /// Whether calendar times are converted to seconds of their GPS week.
    yields_week_seconds: bool,
}

/// A time scale without its shift. The table at [`TimeScale`] defines each one.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
enum TimeBase {
    #[default]
    Utc,
    Unix,
    Gps,
    /// Seconds of a GPS week, whose number may be unknown.
    GpsWeek(Option<u16>),
}

impl TimeScale {
    /// Adapts this scale to an input that is merged with one in the scale `other`.
    ///
    /// If `other` counts the seconds of an unknown GPS week, its times cannot become calendar times. This
    /// input's calendar times then become seconds of their week, so that the two can be compared.
    #[cfg(feature = "pipeline")]
    pub(crate) fn comparable_with(self, other: Self) -> Self {
        Self {
            yields_week_seconds: self.yields_week_seconds || other.base == TimeBase::GpsWeek(None),
            ..self
        }
    }

    fn parse(text: &str) -> Option<Self> {
        // A name must come before any name that is a prefix of it.
        const NAMES: [(&str, TimeBase); 5] = [
            ("utc", TimeBase::Utc),
            ("unix", TimeBase::Unix),
            ("gps-week", TimeBase::GpsWeek(None)),
            ("gps", TimeBase::Gps),
            ("", TimeBase::Utc),
        ];
        let text = text.trim().to_ascii_lowercase();
        let (mut base, mut rest) =
            NAMES.into_iter().find_map(|(name, base)| Some((base, text.strip_prefix(name)?)))?;
        if let (TimeBase::GpsWeek(week), Some(after_colon)) = (&mut base, rest.strip_prefix(':')) {
            let (number, shift) =
                after_colon.split_at(after_colon.find(['+', '-']).unwrap_or(after_colon.len()));
            *week = Some(number.parse().ok()?);
            rest = shift;
        }
        let shift_seconds: f64 = match rest {
            "" => 0.0,
            signed if signed.starts_with(['+', '-']) => parse_duration(signed).ok()?,
            _ => return None,
        };
        let yields_week_seconds = base == TimeBase::GpsWeek(None);
        (!text.is_empty()).then_some(Self { base, shift_seconds, yields_week_seconds })
    }
}

impl FromStr for TimeScale {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        Self::parse(text).ok_or_else(|| {
            Error::input(format!(
                "{} is no time scale: give utc, unix, gps, gps-week or gps-week:NUMBER, or a shift such as -0.2 or +2h",
                quoted(text)
            ))
        })
    }
}

/// Converts the time stamps of one input, in their order.
#[derive(Debug, Default)]
pub(super) struct TimeConverter {
    pub scale: TimeScale,
    /// The previous stamp, if the input counts the seconds of a known GPS week.
    previous: Option<Time>,
    /// The seconds to add for the week rollovers so far.
    rollover_seconds: f64,
}

impl TimeConverter {
    /// Returns the converted time, or `None` if it is out of range. If the format `has_own_scale`, the stamp
    /// is only shifted.
    pub(super) fn convert(&mut self, stamp: Time, has_own_scale: bool) -> Option<Time> {
        let TimeScale { base, shift_seconds, yields_week_seconds } = self.scale;
        let time = match base {
            _ if has_own_scale => stamp,
            TimeBase::Gps | TimeBase::GpsWeek(_) if stamp.is_calendar() => stamp.read_as_gps()?,
            TimeBase::Unix if !stamp.is_calendar() => {
                Time::after_day(0, stamp.seconds(), CalendarScale::UTC)?
            }
            TimeBase::Gps => Time::after_day(GPS_EPOCH_DAY, stamp.seconds(), CalendarScale::Gps)?,
            TimeBase::GpsWeek(Some(week)) => {
                self.follow_week_rollover(stamp);
                let seconds = stamp.seconds() + self.rollover_seconds;
                Time::after_day(GPS_EPOCH_DAY + 7 * i64::from(week), seconds, CalendarScale::Gps)?
            }
            _ => stamp,
        };
        let time = if shift_seconds == 0.0 { time } else { time.plus(shift_seconds)? };
        Some(if yields_week_seconds { time.in_gps_week() } else { time })
    }

    /// Counts a week if `stamp` and the previous stamp lie on either side of a rollover, within 3.5 hours.
    fn follow_week_rollover(&mut self, stamp: Time) {
        let Some(previous) = self.previous.replace(stamp) else { return };
        let period = stamp.rollover_correction(previous, |period| period / 48.0);
        // `turnover` also detects the rollover of a day, which seconds of a week do not have.
        if period.abs() > SECONDS_PER_DAY {
            self.rollover_seconds += period;
        }
    }
}
