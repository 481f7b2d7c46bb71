//! A row's time, from one cell or several.

use super::date::compact;
use super::{Cells, Flaw, tidy};
use crate::base::calendar::CalendarScale;
use crate::base::error::quoted;
use crate::base::measure::{Factor, Measure};
use crate::base::time::Time;
use crate::io::table::Target;
use crate::io::table::binding::Field;
use crate::io::table::matching::{CLOCK, DATE, HALF, PARTS, YEAR};

/// Seconds. Three thousand years, and so likelier a count of smaller units.
const HUGE: f64 = 1e11;
/// 1970-01-01 in a spreadsheet's count of days.
const SERIAL_1970: i64 = 25_569;

/// The dates that programs put before a clock that has none.
const DUMMY_DATES: [&str; 5] = ["1899-12-30", "1899-12-31", "1900-01-01", "1904-01-01", "1970-01-01"];

impl Cells {
    #[inline]
    pub(super) fn time(&mut self, text: &[u8], field: &Field) -> Result<Time, Flaw> {
        match Time::parse_bytes(text) {
            Some(time) if time.is_calendar() => Ok(time),
            Some(time)
                if self.is_plain
                    && self.counts_seconds
                    && field.factor == Factor::One
                    && !field.is_serial =>
            {
                Ok(time)
            }
            _ => self.typed_time(&tidy(text), field, false).map_err(|flaw| flaw.within(&field.title)),
        }
    }

    pub(super) fn joined_time(&mut self, parts: &[String; PARTS.len()], field: &Field) -> Result<Time, Flaw> {
        let [year, month, day, hour, minute, second] = std::array::from_fn(|k| &*parts[YEAR + k]);
        let date = if year.is_empty() { parts[DATE].clone() } else { format!("{year}-{month}-{day}") };
        let clock = match &*parts[CLOCK] {
            "" if hour.is_empty() || hour.contains(':') => hour.into(),
            "" => format!("{hour}:{minute:0>1}:{second:0>1}"),
            clock => DUMMY_DATES
                .iter()
                .find_map(|dummy| clock.strip_prefix(dummy)?.get(1..))
                .unwrap_or(clock)
                .into(),
        };
        let date = if clock.is_empty() {
            &date
        } else {
            date.strip_suffix("00:00:00").unwrap_or(&date).trim_end_matches([' ', 'T'])
        };
        let clock = format!("{clock} {}", parts[HALF]).trim().to_owned();
        let is_of_day = clock.find(':').is_some_and(|colon| colon <= 2);
        let time = match (date, &*clock) {
            ("", "") => Err(Flaw::Bad("it is empty".into())),
            (_, "") if field.target == Target::Part(CLOCK) => Err(Flaw::Bad("it is empty".into())),
            ("", _) if is_of_day && parts[HALF].is_empty() => Err(Flaw::Bad("its date is empty".into())),
            (_, "") => self.typed_time(date, field, true),
            _ if is_of_day => self.typed_time(&format!("{date} {clock}"), field, true),
            _ => {
                let is_first = !self.counts_seconds;
                let time = self.typed_time(&clock, field, false);
                if is_first && self.counts_seconds {
                    self.remark = Some(format!(
                        "{} is taken as seconds, and the date is not read",
                        quoted(&field.title)
                    ));
                }
                time
            }
        };
        time.map_err(|flaw| flaw.within(&field.title))
    }

    #[inline(never)]
    fn typed_time(&mut self, text: &str, field: &Field, is_date: bool) -> Result<Time, Flaw> {
        let no_time = || Flaw::Bad(format!("{} is neither seconds nor a date or time", quoted(text)));
        let as_date = compact(text).filter(|_| !field.has_unit && !self.counts_seconds);
        if let Some(time) = as_date.filter(|_| is_date || text.len() > 8) {
            return Ok(time);
        }
        let (figure, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
        if let Some(factor) = Measure::named(unit).and_then(|unit| unit.factor_to(&[Measure::SECOND]))
            && let Some(count) = self.spelled(figure.trim())
        {
            return Some(factor.apply(count?))
                .filter(|it| it.is_finite())
                .map(Time::from_seconds)
                .ok_or_else(no_time);
        }
        let Some(count) = self.spelled(text) else {
            let iso = Time::parse_bytes(text.as_bytes()).map(Ok);
            return iso.or_else(|| self.dates.read(text)).ok_or_else(no_time)?;
        };
        let count = field.factor.apply(count?);
        if field.is_serial {
            // A spreadsheet keeps milliseconds.
            let seconds = (count * 86_400e3).round() / 1e3;
            return Time::after_day(-SERIAL_1970, seconds, CalendarScale::UTC).ok_or_else(no_time);
        } else if !field.has_unit && !self.counts_seconds {
            let give = |unit: &str| format!("--column {}", quoted(format!("time={}:{unit}", field.title)));
            let doubt = |what: &str, unit: &str| {
                format!("{} {what}; give {}, or for seconds {}", quoted(text), give(unit), give("s"))
            };
            if count.abs() >= HUGE {
                let unit = ["ms", "us", "ns"][usize::from(count >= 1e14) + usize::from(count >= 1e17)];
                return Err(Flaw::Undecided(doubt(
                    &format!("is too large for seconds, and may be {unit}"),
                    unit,
                )));
            }
            // Days whose decimals recur, and come to whole seconds. Later ones may be round by chance.
            let decimals =
                text.rsplit_once(['.', ',']).map_or(0, |parts| parts.1.trim_end_matches('0').len());
            let is_on_a_second = (count * 86_400.0 - (count * 86_400.0).round()).abs() < 1e-4;
            self.counts_days |= (30_000.0..60_000.0).contains(&count) && decimals > 7 && is_on_a_second;
            if self.counts_days
                || ((is_date || field.title.to_ascii_lowercase().starts_with("date")) && count < 1e8)
            {
                return Err(Flaw::Undecided(doubt("may be a spreadsheet's count of days", "serial")));
            } else if as_date.is_some() {
                self.remark = Some(format!(
                    "{text} is taken as seconds; if it is a date, give --column {}",
                    quoted(format!("date={}", field.title))
                ));
            }
        }
        self.counts_seconds = true;
        count.is_finite().then(|| Time::from_seconds(count)).ok_or_else(no_time)
    }
}
