//! Parses the cells of one table into numbers, labels and times.
//!
//! A [`CellParser`] has state, because a table shows its conventions only through its cells: [`number`] infers
//! the decimal mark, and [`date`] the order of day and month. Once the table is known to write plain numbers,
//! cells take a fast path. Everything else, such as units, degrees and missing values, takes the general one.

mod date;
mod number;
mod time_count;
mod time_sample;
mod time_stamp;

use std::borrow::Cow;

use super::binding::BoundField;
use super::toa5::{self, MarkCounts};
use super::{ColumnBinding, DateOrder, Dialect, FieldTarget, MAX_NAME_BYTES};
use crate::base::angle::parse_degrees;
use crate::base::error::quoted;
use crate::base::measure::{MeasurementUnit, UnitConversion};
use crate::base::text::{decode, unescape_formula};
use crate::base::time::Time;
use crate::model::{Column, Row};
use date::DateParser;
use number::NumberParser;
pub(crate) use number::is_missing;
pub(super) use time_count::MIN_UNIX_SECONDS;
use time_count::TimeCounts;
pub(super) use time_sample::resembled_date;
pub(super) use time_stamp::TimeCells;

/// The distance in Unicode from a printable ASCII character to its full-width form.
const FULL_WIDTH_OFFSET: u32 = 0xFEE0;

/// Why a cell could not be parsed. Each variant holds the cause, for a message.
#[derive(Debug, Clone, PartialEq)]
pub(crate) enum CellError {
    /// The cell has no valid meaning.
    Invalid(String),
    /// The cell has two possible meanings. A later cell may show which one applies.
    Ambiguous(String),
}

impl CellError {
    /// Puts the title of the cell's field before the cause.
    fn in_field(self, title: &str) -> Self {
        let located = |cause| format!("column {}: {cause}", quoted(title));
        match self {
            Self::Invalid(cause) => Self::Invalid(located(cause)),
            Self::Ambiguous(cause) => Self::Ambiguous(located(cause)),
        }
    }

    pub(crate) fn cause(&self) -> &str {
        let (Self::Invalid(cause) | Self::Ambiguous(cause)) = self;
        cause
    }
}

/// Parses cells, and remembers what they have shown of their table's conventions.
#[derive(Debug)]
pub(crate) struct CellParser {
    numbers: NumberParser,
    dates: DateParser,
    /// The user's texts and numbers for a missing value.
    missing_values: Vec<String>,
    /// Whether any cell that parses as a float can be taken as it is. That needs a known decimal point, and no
    /// numbers that stand for missing values.
    has_plain_numbers: bool,
    counts: TimeCounts,
    /// Whether the field for the time of day has been found to hold `hhmmss`.
    has_compact_clocks: bool,
    /// Whether the user has been told that numbers in brackets are negative.
    has_reported_brackets: bool,
    /// The marks that have stood in place of a value, if the table is a TOA5 file.
    pub(super) logger_marks: Option<MarkCounts>,
    /// The fields of the current row that have such a mark. A row may be parsed several times, so they are
    /// counted only when it is emitted.
    pub(super) marked_titles: Vec<String>,
    /// Notices for the user, which the caller takes after each row.
    pub notices: Vec<String>,
}

/// Parses a label or a stream's name, and removes the `'` that keeps a spreadsheet from running it as a formula.
pub(crate) fn parse_label(text: &[u8]) -> Result<Cow<'_, str>, CellError> {
    if text.len() > MAX_NAME_BYTES {
        return Err(CellError::Invalid(format!(
            "the name {} is longer than {MAX_NAME_BYTES} bytes",
            quoted(text)
        )));
    }
    Ok(match decode(text) {
        Cow::Borrowed(text) => unescape_formula(text).into(),
        Cow::Owned(text) => unescape_formula(&text).to_owned().into(),
    })
}

/// Returns whether a cell begins like a number or a date.
pub(super) fn looks_numeric(text: &str) -> bool {
    text.trim_start_matches(['-', '+', '.', '−', '(']).starts_with(char::is_numeric)
}

/// Returns a number in brackets, as accountants write a negative one, with a minus sign instead. A unit may stand
/// inside the brackets or after them.
fn bracketed_as_negative(text: &str) -> Option<String> {
    let (inside, unit) = text.strip_prefix('(')?.split_once(')')?;
    let is_unsigned = inside.trim().starts_with(|c: char| c.is_ascii_digit() || c == '.');
    let is_unit =
        unit.is_empty() || unit.trim().starts_with(['°', '%']) || MeasurementUnit::named(unit).is_some();
    (is_unsigned && is_unit).then(|| format!("-{}{unit}", inside.trim()))
}

/// Decodes and trims a cell, and replaces typographic minus signs, special blanks and full-width characters by ASCII.
fn normalize_cell(text: &[u8]) -> String {
    let to_ascii = |c: char| match c {
        '−' => '-',
        '\0' | '\u{A0}' | '\u{2009}' | '\u{202F}' => ' ',
        '！'..='～' => char::from((u32::from(c) - FULL_WIDTH_OFFSET) as u8),
        c => c,
    };
    decode(text).chars().map(to_ascii).collect::<String>().trim().into()
}

impl CellParser {
    /// Creates the parser for a table whose fields are separated by `delimiter`, or by blanks if it is `None`.
    pub(crate) fn new(dialect: &Dialect, delimiter: Option<u8>) -> Self {
        Self {
            numbers: NumberParser::new(delimiter, dialect.decimal_mark),
            dates: DateParser::new(dialect.date_order),
            missing_values: dialect.missing_values.clone(),
            has_plain_numbers: false,
            counts: TimeCounts::default(),
            has_compact_clocks: false,
            has_reported_brackets: false,
            logger_marks: None,
            marked_titles: Vec::new(),
            notices: Vec::new(),
        }
    }

    /// Declares that the table is a TOA5 file, in which certain numbers are marks and not values.
    pub(super) fn expect_logger_marks(&mut self) {
        self.logger_marks.get_or_insert_default();
        self.has_plain_numbers = false;
    }

    /// Declares that rows cannot wait for later ones to show whether their times are seconds or dates. Such times
    /// are then read as seconds, with a warning if later ones put that in doubt.
    pub(crate) fn stop_waiting_for_times(&mut self) {
        self.counts.must_not_wait = true;
    }

    /// Decides whether the times are seconds or dates, if that is still open, because no further row will come.
    pub(crate) fn finish_times(&mut self) {
        self.counts.finish(&mut self.notices);
    }

    /// Forgets what the times have been found to be, because a new header gives them another field.
    pub(super) fn forget_times(&mut self) {
        self.finish_times();
        let must_not_wait = self.counts.must_not_wait;
        self.counts = TimeCounts::default();
        self.counts.must_not_wait = must_not_wait;
        self.has_compact_clocks = false;
    }

    /// Fixes the order of dates, as a title or a row of units states it.
    pub(super) fn set_date_order(&mut self, order: DateOrder) {
        self.dates = DateParser::new(Some(order));
    }

    /// Returns the cause if a later number has contradicted the guess by which earlier ones were read.
    #[inline]
    pub(super) fn contradiction(&self) -> Option<String> {
        if self.has_plain_numbers { None } else { self.numbers.contradiction() }
    }

    /// Parses the cell of `field` into `row` if it is a plain number, and returns the cell's length. `text` is the
    /// line from the start of the cell on. Any other cell is left to [`fill`](Self::fill).
    #[inline(always)]
    pub(super) fn fill_plain(
        &self,
        row: &mut Row,
        field: &BoundField,
        text: &[u8],
        delimiter: u8,
    ) -> Option<usize> {
        let column = match field.target {
            FieldTarget::Column(column) if self.has_plain_values(field) => Some(column),
            FieldTarget::Time if self.has_plain_seconds(field) => None,
            _ => return None,
        };
        let (number, len) = fast_float2::parse_partial::<f64, _>(text).ok()?;
        if text.get(len).is_some_and(|&byte| byte != delimiter) || !number.is_finite() {
            return None;
        }
        match column {
            Some(column) => row.set(column, Some(field.factor.apply(number))),
            None => row.time = Some(Time::from_seconds(number)),
        }
        Some(len)
    }

    /// Returns whether a cell of `field` that parses as a float needs nothing but the conversion of its unit.
    #[inline(always)]
    fn has_plain_values(&self, field: &BoundField) -> bool {
        self.has_plain_numbers && !field.is_variance
    }

    /// Returns whether a cell of `field` that parses as a float is a time in seconds.
    #[inline(always)]
    fn has_plain_seconds(&self, field: &BoundField) -> bool {
        self.has_plain_numbers && self.counts.are_seconds && matches!(field.factor, UnitConversion::One)
    }

    /// Parses `text`, the non-empty cell of the field at `index`, into `row`. A part of the time goes into
    /// `time_parts` instead, for [`set_time_from_parts`](Self::set_time_from_parts).
    #[inline(always)]
    pub(crate) fn fill(
        &mut self,
        row: &mut Row,
        binding: &mut ColumnBinding,
        index: usize,
        text: &[u8],
        time_parts: &mut Option<Box<TimeCells>>,
    ) -> Result<(), CellError> {
        let field = &mut binding.fields[index];
        match field.target {
            FieldTarget::Column(column) => {
                row.set(column, self.parse_value(text, &binding.origin.columns[column], field)?);
            }
            FieldTarget::Time => row.time = Some(self.parse_time(text, field)?),
            FieldTarget::Label(column) => row.set_label(column, &parse_label(text)?),
            FieldTarget::Stream => binding.set_stream(row, &parse_label(text)?),
            FieldTarget::Hemisphere(column) => match (binding.origin.columns[column].name(), text) {
                ("lat", b"N") | ("lon", b"E") => {}
                ("lat", b"S") | ("lon", b"W") => {
                    row.set(column, row.get(column).map(|degrees| -degrees.abs()))
                }
                (name, _) => {
                    return Err(CellError::Invalid(format!("{} is no hemisphere of {name}", quoted(text))));
                }
            },
            FieldTarget::TimePart(part) => {
                time_parts.get_or_insert_default().set(part, normalize_cell(text), index)
            }
            FieldTarget::Ignored => {}
        }
        Ok(())
    }

    /// Sets the row's time from the parts that [`fill`](Self::fill) has collected, if there are any.
    #[inline]
    pub(crate) fn set_time_from_parts(
        &mut self,
        row: &mut Row,
        binding: &ColumnBinding,
        time_parts: Option<Box<TimeCells>>,
    ) -> Result<(), CellError> {
        let Some(parts) = time_parts else { return Ok(()) };
        row.time = Some(self.combine_time_parts(&parts, binding)?);
        Ok(())
    }

    /// Parses a value, and converts it to the column's unit. The result is `None` for a missing value.
    #[inline]
    fn parse_value(
        &mut self,
        text: &[u8],
        column: &Column,
        field: &mut BoundField,
    ) -> Result<Option<f64>, CellError> {
        match fast_float2::parse(text) {
            Ok(value) if self.has_plain_values(field) => Ok(Some(field.factor.apply(value))),
            _ => (self.parse_general_value(&normalize_cell(text), column, field))
                .map_err(|error| error.in_field(&field.title)),
        }
    }

    /// Parses a value in any accepted form: a number in the table's convention, a missing value, a spreadsheet's
    /// error, sexagesimal degrees, or a number with a unit.
    #[inline(never)]
    fn parse_general_value(
        &mut self,
        text: &str,
        column: &Column,
        field: &mut BoundField,
    ) -> Result<Option<f64>, CellError> {
        if self.missing_values.iter().any(|missing| missing.eq_ignore_ascii_case(text)) {
            return Ok(None);
        }
        if let Some(negative) = bracketed_as_negative(text) {
            let value = self.parse_general_value(&negative, column, field).map_err(|error| match error {
                CellError::Invalid(cause) => {
                    CellError::Invalid(cause.replacen(&quoted(&negative), &quoted(text), 1))
                }
                ambiguous => ambiguous,
            })?;
            if !std::mem::replace(&mut self.has_reported_brackets, true) {
                self.notices.push(format!("reading numbers in brackets, such as {text}, as negative"));
            }
            return Ok(value);
        }
        // The second parser accepts `NaN` and `inf`, which are refused later, without the rest of their row.
        if let Some(number) = self.parse_number(text).or_else(|| fast_float2::parse(text).ok().map(Ok)) {
            return self.convert(text, number?, field.factor, field);
        }
        if is_missing(text) {
            return Ok(None);
        }
        if text.starts_with('#') && text.ends_with(['!', '?', '#']) {
            // A spreadsheet's error, such as #DIV/0!, spoils only its own value.
            return Ok(Some(f64::NAN));
        }
        if column.degrees
            && (text.contains(['°', 'º']) || !column.units.is_empty())
            && let Some(degrees) = parse_degrees(text)
        {
            check_hemisphere(text, column.name())?;
            return Ok(Some(degrees));
        }
        self.parse_value_with_unit(text, column, field)
    }

    /// Parses a number that is followed by its unit, such as `12.5 mm`.
    fn parse_value_with_unit(
        &mut self,
        text: &str,
        column: &Column,
        field: &mut BoundField,
    ) -> Result<Option<f64>, CellError> {
        let not_a_number = || CellError::Invalid(format!("{} is not a number", quoted(text)));
        let unit_start =
            text.find(|c: char| c.is_alphabetic() || "°%".contains(c)).ok_or_else(not_a_number)?;
        let (number, unit) = text.split_at(unit_start);
        let value = self.parse_number(number.trim()).ok_or_else(not_a_number)?;
        let measure = MeasurementUnit::named(unit);
        let is_unit = measure.is_some()
            || unit.starts_with(['°', '%'])
            || field.unconverted_unit.as_deref() == Some(unit);
        let factor = if column.units.is_empty() && is_unit {
            // The model has no unit to convert to, so all cells of the field must have the same one.
            if field.unconverted_unit.is_none() && !field.has_unit {
                self.notices.push(format!("reading {} as it stands, in {unit}", quoted(&field.title)));
            }
            let usual = field.unconverted_unit.get_or_insert_with(|| unit.into());
            if usual != unit {
                let cause = format!("{} is not in {}, as the others are", quoted(text), quoted(usual));
                return Err(CellError::Invalid(cause));
            }
            field.factor
        } else {
            let measure =
                if field.is_variance { measure.and_then(MeasurementUnit::square_root) } else { measure };
            measure.and_then(|measure| measure.factor_to(&column.units)).ok_or_else(not_a_number)?
        };
        self.convert(text, value?, factor, field)
    }

    /// Converts the `number` that `text` holds to the column's unit. The result is `None` if it is no value.
    fn convert(
        &mut self,
        text: &str,
        number: f64,
        factor: UnitConversion,
        field: &BoundField,
    ) -> Result<Option<f64>, CellError> {
        if self.stands_for_missing(number) {
            Ok(None)
        } else if self.logger_marks.is_some() && toa5::is_mark(number) {
            self.marked_titles.push(field.title.clone());
            Ok(None)
        } else if !field.is_variance {
            Ok(Some(factor.apply(number)))
        } else if number < 0.0 {
            Err(CellError::Invalid(format!("{} is negative, which a variance cannot be", quoted(text))))
        } else {
            Ok(Some(factor.apply(number.sqrt())))
        }
    }

    /// Returns whether the user has declared that this number stands for a missing value.
    fn stands_for_missing(&self, value: f64) -> bool {
        self.missing_values.iter().any(|missing| missing.replace(',', ".").parse() == Ok(value))
    }

    /// Parses a bare number in the table's convention, and learns from it. It returns `None` for any other text.
    fn parse_number(&mut self, text: &str) -> Option<Result<f64, CellError>> {
        let number = self.numbers.parse(text);
        self.has_plain_numbers = self.numbers.has_only_decimal_points()
            && self.numbers.contradiction().is_none()
            && self.missing_values.is_empty()
            && self.logger_marks.is_none();
        number
    }
}

/// Refuses a latitude that is east or west, and a longitude that is north or south.
fn check_hemisphere(text: &str, column_name: &str) -> Result<(), CellError> {
    let wrong_letters = match column_name {
        "lat" => ['E', 'W'],
        "lon" => ['N', 'S'],
        _ => return Ok(()),
    };
    if text.contains(wrong_letters) {
        let cause =
            format!("{} is in no hemisphere of {column_name}; are the columns swapped?", quoted(text));
        return Err(CellError::Invalid(cause));
    }
    Ok(())
}
