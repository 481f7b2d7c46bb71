//! Parses a row's time stamp, from one cell or from several.
//!
//! A stamp is a calendar time, which [`date`](super::date) parses, or a number, whose meaning
//! [`time_count`](super::time_count) decides.

use super::date::parse_compact;
use super::time_count::ExpectedTime;
use super::{CellError, CellParser, normalize_cell};
use crate::base::clock_time::{ClockTime, parse_digits};
use crate::base::error::quoted;
use crate::base::measure::{MeasurementUnit, UnitConversion};
use crate::base::time::Time;
use crate::io::table::binding::BoundField;
use crate::io::table::matching::TimePart;
use crate::io::table::{ColumnBinding, FieldTarget};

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
            [year, "", ""] => {
                let day = self.get(TimePart::DayOfYear);
                ordinal_date(year, day).unwrap_or_else(|| format!("day {day} of {year}"))
            }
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

/// Returns the ISO 8601 date of a `day` of the `year`, which is counted from 1.
fn ordinal_date(year: &str, day: &str) -> Option<String> {
    let new_year = jiff::civil::Date::new(parse_digits(year).filter(|_| year.len() == 4)?, 1, 1).ok()?;
    Some(new_year.with().day_of_year(parse_digits(day)?).build().ok()?.to_string())
}

/// Puts the colons into a time of day of the form `hhmmss`, whose leading zeros a spreadsheet may have removed.
fn with_colons(clock: &str) -> Option<String> {
    let (whole, fraction) = clock.split_once(['.', ',']).unwrap_or((clock, "0"));
    parse_digits::<u32>(whole).filter(|_| whole.len() <= 6)?;
    let digits = format!("{whole:0>6}");
    let (hours, minutes, seconds) = (&digits[..2], &digits[2..4], format!("{}.{fraction}", &digits[4..]));
    ClockTime::new(hours, minutes, &seconds).map(|_| format!("{hours}:{minutes}:{seconds}"))
}

/// Returns whether a cell is an unsigned number, with at most one decimal mark.
fn is_bare_number(text: &str) -> bool {
    parse_digits::<u128>(&text.replacen(['.', ','], "", 1)).is_some()
}

impl CellParser {
    /// Parses a time stamp that is in a single cell.
    #[inline]
    pub(super) fn parse_time(&mut self, text: &[u8], field: &BoundField) -> Result<Time, CellError> {
        match Time::parse_bytes(text) {
            Some(time) if time.is_calendar() || self.has_plain_seconds(field) => Ok(time),
            _ => (self.parse_general_time(&normalize_cell(text), field, ExpectedTime::Any))
                .map_err(|error| error.in_field(&field.title)),
        }
    }

    /// Combines the parts of a time stamp.
    pub(super) fn combine_time_parts(
        &mut self,
        parts: &TimeCells,
        binding: &ColumnBinding,
    ) -> Result<Time, CellError> {
        let field_of = |part| binding.fields.iter().find(|field| field.target == FieldTarget::TimePart(part));
        let field = field_of(TimePart::Clock).unwrap_or(&binding.fields[parts.last_field]);
        let mut date = parts.date();
        let mut clock = parts.clock();
        if let Some(expanded) = self.expand_clock(&date, &clock, field) {
            clock = expanded.map_err(|error| error.in_field(&field.title))?;
        }
        // A spreadsheet counts the time of day in days too.
        let fraction = clock.replace(',', ".").parse().ok().filter(|days: &f64| (0.0..1.0).contains(days));
        if let Some(date_field) = field_of(TimePart::Date)
            && is_bare_number(&date)
            && parse_compact(&date).is_none()
            && (is_time_of_day(&clock) || (fraction.is_some() && !self.counts.has_read_seconds))
        {
            let day = (self.parse_general_time(&date, date_field, ExpectedTime::DateBesideClock))
                .map_err(|error| error.in_field(&date_field.title))?;
            if day.is_calendar() {
                date = day.to_string().chars().take_while(|&c| c != 'T').collect();
                if let Some(days) = fraction {
                    let millis = ((days * 86_400e3).round() as u32).min(86_399_999);
                    let seconds = f64::from(millis % 60_000) / 1e3;
                    clock = format!("{}:{}:{seconds}", millis / 3_600_000, millis / 60_000 % 60);
                }
            }
        }
        (self.parse_date_and_clock(&date, &clock, parts.get(TimePart::Meridiem), field))
            .map_err(|error| error.in_field(&field.title))
    }

    /// Returns a time of day of the form `hhmmss` with colons, or `None` if the table's times have another form.
    ///
    /// They have this form if the field's unit says so, or if the first has six digits and its date is `yyyymmdd`.
    fn expand_clock(
        &mut self,
        date: &str,
        clock: &str,
        field: &BoundField,
    ) -> Option<Result<String, CellError>> {
        if !is_bare_number(clock) {
            return None;
        }
        let expanded = with_colons(clock);
        if !self.has_compact_clocks
            && !field.has_unit
            && !self.counts.has_read_seconds
            && clock.split(['.', ',']).next().is_some_and(|whole| whole.len() == 6)
            && expanded.is_some()
            && parse_compact(date).is_some()
        {
            self.has_compact_clocks = true;
            self.notices.push(format!(
                "reading {} as hhmmss; for seconds give --column time:s",
                quoted(&field.title)
            ));
        }
        let is_compact =
            self.has_compact_clocks || matches!(field.factor, UnitConversion::Sexagesimal { .. });
        let not_a_clock =
            || CellError::Invalid(format!("{} is no time of day of the form hhmmss", quoted(clock)));
        is_compact.then(|| expanded.ok_or_else(not_a_clock))
    }

    /// Parses a date and a time of day, of which either may be empty. `field` is that of the time of day, or else
    /// that of the last part.
    fn parse_date_and_clock(
        &mut self,
        date: &str,
        clock: &str,
        meridiem: &str,
        field: &BoundField,
    ) -> Result<Time, CellError> {
        // Beside a time of day, a spreadsheet may write the date with a time of midnight.
        let date = if clock.is_empty() {
            date
        } else {
            date.strip_suffix("00:00:00").unwrap_or(date).trim_end_matches([' ', 'T'])
        };
        let clock = format!("{clock} {meridiem}").trim().to_owned();

        if clock.is_empty() {
            if date.is_empty() || field.target == FieldTarget::TimePart(TimePart::Clock) {
                return Err(CellError::Invalid("it is empty".into()));
            }
            self.parse_general_time(date, field, ExpectedTime::Date)
        } else if is_time_of_day(&clock) {
            if date.is_empty() && meridiem.is_empty() {
                return Err(CellError::Invalid("its date is empty".into()));
            }
            self.parse_general_time(&format!("{date} {clock}"), field, ExpectedTime::Date)
        } else {
            // The field that was taken for the time of day holds a whole time stamp.
            let had_read_seconds = self.counts.has_read_seconds;
            let time = self.parse_general_time(&clock, field, ExpectedTime::Any);
            if self.counts.has_read_seconds && !had_read_seconds {
                self.notices.push(format!(
                    "{} is taken as seconds, and the date is not read; for a time of day without colons give \
                     --column time:hhmmss",
                    quoted(&field.title)
                ));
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
        // Eight digits may well be seconds, unless the field holds dates. More digits would be too many seconds.
        let may_be_date = field.date_form.is_some() || (!field.has_unit && !self.counts.has_read_seconds);
        if may_be_date
            && (expected != ExpectedTime::Any || text.len() > 8)
            && let Some(time) = parse_compact(text)
        {
            return Ok(time);
        }
        let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
        if let Some(factor) =
            MeasurementUnit::named(unit).and_then(|unit| unit.factor_to(&[MeasurementUnit::SECOND]))
            && let Some(count) = self.parse_number(number.trim())
        {
            let seconds = factor.apply(count?);
            return seconds.is_finite().then(|| Time::from_seconds(seconds)).ok_or_else(not_a_time);
        }
        let Some(count) = self.parse_number(text) else {
            let iso = Time::parse_bytes(text.as_bytes()).map(Ok);
            return iso.or_else(|| self.dates.parse(text)).ok_or_else(not_a_time)?;
        };
        self.counts.interpret(text, field.factor.apply(count?), field, expected, &mut self.notices)
    }
}

/// Returns whether a text begins with hours and a colon.
fn is_time_of_day(text: &str) -> bool {
    text.find(':').is_some_and(|colon| colon <= 2)
}
