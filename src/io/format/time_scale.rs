//! What an input's time stamps mean.

use std::str::FromStr;

use crate::base::calendar::{CalendarScale, GPS_DAY};
use crate::base::error::{Error, quoted};
use crate::base::time::Time;

/// The scale of an input's times, and a shift to add to them. It is read from text:
///
/// | Text | Plain seconds count from | Dates and times are |
/// |---|---|---|
/// | `utc` (the default) | anywhere | UTC |
/// | `unix` | 1970, without leap seconds | UTC |
/// | `gps` | 1980-01-06 | GPS time |
/// | `gps-week:2250` | the start of that GPS week | GPS time |
/// | `gps-week` | the start of some GPS week | GPS time |
///
/// A shift in seconds may follow, or stand alone: `gps-week-0.02`, `+18`. NMEA and RTKLIB solutions
/// state their own scale, so only the shift applies to them.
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
    base: Base,
    shift: f64,
    /// Whether calendar times are given out as seconds of their GPS week.
    in_week: bool,
}

#[derive(Debug, Clone, Copy, Default, PartialEq)]
enum Base {
    #[default]
    Utc,
    Unix,
    Gps,
    Week(Option<u16>),
}

impl TimeScale {
    /// This scale for an input that is to be merged with one in `other`. If that does not say which GPS
    /// week it is in, calendar times become seconds of their week, so that the two still meet.
    #[cfg(feature = "pipeline")]
    pub(crate) fn beside(self, other: Self) -> Self {
        Self { in_week: self.in_week || other.base == Base::Week(None), ..self }
    }
}

impl FromStr for TimeScale {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let read = || {
            let text = text.trim().to_ascii_lowercase();
            let names = [
                ("utc", Base::Utc),
                ("unix", Base::Unix),
                ("gps-week", Base::Week(None)),
                ("gps", Base::Gps),
                ("", Base::Utc),
            ];
            let (mut base, mut rest) =
                names.into_iter().find_map(|(name, base)| Some((base, text.strip_prefix(name)?)))?;
            if let (Base::Week(week), Some(number)) = (&mut base, rest.strip_prefix(':')) {
                let digits;
                (digits, rest) = number.split_at(number.find(['+', '-']).unwrap_or(number.len()));
                *week = Some(digits.parse().ok()?);
            }
            let shift = if rest.is_empty() {
                0.0
            } else {
                rest.parse().ok().filter(|_| rest.starts_with(['+', '-']))?
            };
            (!text.is_empty() && f64::is_finite(shift)).then_some(Self {
                base,
                shift,
                in_week: base == Base::Week(None),
            })
        };
        read().ok_or_else(|| {
            Error::input(format!("{} is no time scale: give utc, unix, gps, gps-week or gps-week:NUMBER, or a shift such as -0.2", quoted(text)))
        })
    }
}

/// Converts the stamps of one input.
#[derive(Debug, Default)]
pub(super) struct Stamps {
    pub scale: TimeScale,
    /// The last stamp, and the seconds that have been added since the week turned over.
    last: Option<Time>,
    turned: f64,
}

impl Stamps {
    /// `None` if the time is out of range. `is_stated` tells that the format has its own scale.
    pub(super) fn convert(&mut self, stamp: Time, is_stated: bool) -> Option<Time> {
        let TimeScale { base, shift, in_week } = self.scale;
        let time = match base {
            _ if is_stated => stamp,
            Base::Gps | Base::Week(_) if stamp.is_calendar() => stamp.read_as_gps()?,
            Base::Unix if !stamp.is_calendar() => Time::after_day(0, stamp.seconds(), CalendarScale::UTC)?,
            Base::Gps => Time::after_day(GPS_DAY, stamp.seconds(), CalendarScale::Gps)?,
            Base::Week(Some(week)) => {
                let turn =
                    self.last.replace(stamp).map_or(0.0, |last| stamp.turnover(last, |period| period / 48.0));
                self.turned += if turn.abs() > 86_400.0 { turn } else { 0.0 };
                Time::after_day(
                    GPS_DAY + 7 * i64::from(week),
                    stamp.seconds() + self.turned,
                    CalendarScale::Gps,
                )?
            }
            _ => stamp,
        };
        let time = if shift == 0.0 { time } else { time.plus(shift)? };
        Some(if in_week { time.in_gps_week() } else { time })
    }
}
