//! Parses a row's time stamp, from one cell or from several.
//!
//! A stamp is a calendar time, which [`date`](super::date) parses, or a number. A number counts seconds unless
//! its field has another unit. If it looks more like milliseconds or a spreadsheet's serial date, it is
//! reported as ambiguous and not guessed at.

use super::date::parse_compact;
use super::{CellError, CellParser, normalize_cell};
use crate::base::calendar::CalendarScale;
use crate::base::error::quoted;
use crate::base::measure::{MeasurementUnit, UnitConversion};
use crate::base::time::Time;
use crate::io::table::FieldTarget;
use crate::io::table::binding::BoundField;
use crate::io::table::matching::TimePart;

/// Three thousand years. A count of this size or more is more likely to be in smaller units.
const MAX_PLAUSIBLE_SECONDS: f64 = 1e11;
/// The serial date of 1970-01-01 in a spreadsheet.
const SERIAL_DATE_OF_1970: i64 = 25_569;
/// The serial dates of the years 1982 to 2064.
const PLAUSIBLE_SERIAL_DATES: std::ops::Range<f64> = 30_000.0..60_000.0;
/// A smaller number in a field of dates is not a Unix time, which has been larger since 1973.
const MIN_UNIX_SECONDS: f64 = 1e8;
/// The dates that programs put before a time of day that has no date.
const PLACEHOLDER_DATES: [&str; 5] = ["1899-12-30", "1899-12-31", "1900-01-01", "1904-01-01", "1970-01-01"];

/// The cells of one row that together make its time.
#[derive(Debug, Default)]
pub(crate) struct TimeCells {
    /// The text of each [`TimePart`]. It is empty if the row lacks the part.
    texts: [String; TimePart::COUNT],
    /// The index of the last field that gave a part.
    pub(super) last_field: usize,
}

impl TimeCells {
    pub(super) fn set(&mut self, part: TimePart, text: String, field: usize) {
        self.texts[part as usize] = text;
        self.last_field = field;
    }

    fn get(&self, part: TimePart) -> &str {
        &self.texts[part as usize]
    }

    /// Returns the date as one text, which is empty if the row has none.
    fn date(&self) -> String {
        match TimePart::YEAR_MONTH_DAY.map(|part| self.get(part)) {
            ["", ..] => self.get(TimePart::Date).into(),
            [year, month, day] => format!("{year}-{month}-{day}"),
        }
    }

    /// Returns the time of day as one text, without `AM` or `PM`. It is empty if the row has none.
    fn clock(&self) -> String {
        let [hour, minute, second] =
            [TimePart::Hour, TimePart::Minute, TimePart::Second].map(|part| self.get(part));
        match self.get(TimePart::Clock) {
            "" if hour.is_empty() || hour.contains(':') => hour.into(),
            "" => format!("{hour}:{minute:0>1}:{second:0>1}"),
            clock => {
                let after_placeholder =
                    PLACEHOLDER_DATES.iter().find_map(|date| clock.strip_prefix(date)?.get(1..));
                after_placeholder.unwrap_or(clock).into()
            }
        }
    }
}

/// What a text that is parsed as a time is expected to be.
#[derive(Clone, Copy, PartialEq)]
enum ExpectedTime {
    /// The text is or begins with the content of a field of dates.
    Date,
    Any,
}

impl CellParser {
    /// Parses a time stamp that is in a single cell.
    #[inline]
    pub(super) fn parse_time(&mut self, text: &[u8], field: &BoundField) -> Result<Time, CellError> {
        let has_plain_seconds = self.has_plain_numbers
            && self.time_counts_seconds
            && field.factor == UnitConversion::One
            && !field.is_serial_date;
        match Time::parse_bytes(text) {
            Some(time) if time.is_calendar() || has_plain_seconds => Ok(time),
            _ => (self.parse_general_time(&normalize_cell(text), field, ExpectedTime::Any))
                .map_err(|error| error.in_field(&field.title)),
        }
    }

    /// Combines the parts of a time stamp. `field` is that of the time of day, or else that of the last part.
    pub(super) fn combine_time_parts(
        &mut self,
        parts: &TimeCells,
        field: &BoundField,
    ) -> Result<Time, CellError> {
        let date = parts.date();
        let clock = parts.clock();
        // Beside a time of day, a spreadsheet may write the date with a time of midnight.
        let date = if clock.is_empty() {
            &date
        } else {
            date.strip_suffix("00:00:00").unwrap_or(&date).trim_end_matches([' ', 'T'])
        };
        let meridiem = parts.get(TimePart::Meridiem);
        let clock = format!("{clock} {meridiem}").trim().to_owned();
        let is_time_of_day = clock.find(':').is_some_and(|colon| colon <= 2);

        if clock.is_empty() {
            if date.is_empty() || field.target == FieldTarget::TimePart(TimePart::Clock) {
                return Err(CellError::Invalid("it is empty".into()));
            }
            self.parse_general_time(date, field, ExpectedTime::Date)
        } else if is_time_of_day {
            if date.is_empty() && meridiem.is_empty() {
                return Err(CellError::Invalid("its date is empty".into()));
            }
            self.parse_general_time(&format!("{date} {clock}"), field, ExpectedTime::Date)
        } else {
            // The field that was taken for the time of day holds a whole time stamp.
            let counted_seconds_before = self.time_counts_seconds;
            let time = self.parse_general_time(&clock, field, ExpectedTime::Any);
            if self.time_counts_seconds && !counted_seconds_before {
                self.notice =
                    Some(format!("{} is taken as seconds, and the date is not read", quoted(&field.title)));
            }
            time
        }
    }

    /// Parses a time in any accepted form: a compact date, a count with or without a unit, or a date and time.
    #[inline(never)]
    fn parse_general_time(
        &mut self,
        text: &str,
        field: &BoundField,
        expected: ExpectedTime,
    ) -> Result<Time, CellError> {
        let not_a_time =
            || CellError::Invalid(format!("{} is neither seconds nor a date or time", quoted(text)));
        let from_seconds =
            |seconds: f64| seconds.is_finite().then(|| Time::from_seconds(seconds)).ok_or_else(not_a_time);
        // Until a count of seconds has been accepted, a number without a unit may mean something else.
        let is_unit_open = !field.has_unit && !self.time_counts_seconds;

        // Eight digits are a date only in a field of dates, because they may well be seconds.
        let compact_date = parse_compact(text).filter(|_| is_unit_open);
        if let Some(time) = compact_date.filter(|_| expected == ExpectedTime::Date || text.len() > 8) {
            return Ok(time);
        }
        let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
        if let Some(factor) =
            MeasurementUnit::named(unit).and_then(|unit| unit.factor_to(&[MeasurementUnit::SECOND]))
            && let Some(count) = self.parse_number(number.trim())
        {
            return from_seconds(factor.apply(count?));
        }
        let Some(count) = self.parse_number(text) else {
            let iso = Time::parse_bytes(text.as_bytes()).map(Ok);
            return iso.or_else(|| self.dates.parse(text)).ok_or_else(not_a_time)?;
        };
        let count = field.factor.apply(count?);
        if field.is_serial_date {
            // A spreadsheet resolves milliseconds, and further digits are rounding errors.
            let seconds = (count * 86_400e3).round() / 1e3;
            return Time::after_day(-SERIAL_DATE_OF_1970, seconds, CalendarScale::UTC).ok_or_else(not_a_time);
        }
        if is_unit_open {
            self.check_count_is_seconds(text, count, field, expected)?;
            if compact_date.is_some() {
                let mapping = quoted(format!("date={}", field.title));
                self.notice =
                    Some(format!("{text} is taken as seconds; if it is a date, give --column {mapping}"));
            }
        }
        self.time_counts_seconds = true;
        from_seconds(count)
    }

    /// Fails as ambiguous if `count`, parsed from `text`, looks like a count of something other than seconds.
    fn check_count_is_seconds(
        &mut self,
        text: &str,
        count: f64,
        field: &BoundField,
        expected: ExpectedTime,
    ) -> Result<(), CellError> {
        let flag = |unit: &str| format!("--column {}", quoted(format!("time={}:{unit}", field.title)));
        let ambiguous = |what: &str, unit: &str| {
            let cause = format!("{} {what}; give {}, or for seconds {}", quoted(text), flag(unit), flag("s"));
            Err(CellError::Ambiguous(cause))
        };
        if count.abs() >= MAX_PLAUSIBLE_SECONDS {
            let unit = match count {
                1e17.. => "ns",
                1e14.. => "us",
                _ => "ms",
            };
            return ambiguous(&format!("is too large for seconds, and may be {unit}"), unit);
        }
        // A serial date has many decimals, which come to a whole number of seconds. The finding is remembered,
        // because a later date may have few decimals by chance.
        let decimals =
            text.rsplit_once(['.', ',']).map_or(0, |(_, fraction)| fraction.trim_end_matches('0').len());
        let is_whole_seconds = (count * 86_400.0 - (count * 86_400.0).round()).abs() < 1e-4;
        self.time_may_count_days |=
            PLAUSIBLE_SERIAL_DATES.contains(&count) && decimals > 7 && is_whole_seconds;
        let is_date_field =
            expected == ExpectedTime::Date || field.title.to_ascii_lowercase().starts_with("date");
        if self.time_may_count_days || (is_date_field && count < MIN_UNIX_SECONDS) {
            return ambiguous("may be a spreadsheet's count of days", "serial");
        }
        Ok(())
    }
}
