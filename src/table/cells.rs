//! The cells of one table, as numbers, names and times.

use std::borrow::Cow;

use super::binding::Field;
use super::date::{Dates, compact};
use super::matching::{CLOCK, DATE, PARTS, YEAR};
use super::number::{Marks, is_missing};
use super::{Binding, Dialect, LONGEST_NAME, Target};
use crate::equation::measure::{Factor, Measure};
use crate::equation::{Column, Row, Scale, Time, parse_degrees};
use crate::error::quoted;
use crate::text::{decode, unguarded};

/// Seconds. Three thousand years, and so likelier a count of smaller units.
const HUGE: f64 = 1e11;
/// 1970-01-01 in a spreadsheet's count of days.
const SERIAL_1970: i64 = 25_569;

/// Why a cell has no value.
#[derive(Debug, Clone, PartialEq)]
pub(crate) enum Flaw {
    Bad(String),
    /// It has two readings. A later cell may show which is meant.
    Undecided(String),
}

impl Flaw {
    fn within(self, title: &str) -> Self {
        let located = |cause| format!("column {}: {cause}", quoted(title));
        match self {
            Self::Bad(cause) => Self::Bad(located(cause)),
            Self::Undecided(cause) => Self::Undecided(located(cause)),
        }
    }

    pub(crate) fn cause(&self) -> &str {
        let (Self::Bad(cause) | Self::Undecided(cause)) = self;
        cause
    }
}

/// The cells that make a time together, in the order of [`PARTS`], and the place of the last.
#[derive(Debug, Default)]
pub(crate) struct Parts {
    cells: [String; PARTS.len()],
    last: usize,
}

#[derive(Debug)]
pub(crate) struct Cells {
    marks: Marks,
    dates: Dates,
    missing: Vec<String>,
    /// Whether a number that a program could have written needs no second look.
    is_plain: bool,
    /// Whether the time has been seen to count seconds.
    counts_seconds: bool,
    /// Whether it looks like a spreadsheet's count of days.
    counts_days: bool,
    /// Something that the user should know, until it is taken.
    pub remark: Option<String>,
}

pub(crate) fn label(text: &[u8]) -> Result<Cow<'_, str>, Flaw> {
    if text.len() > LONGEST_NAME {
        return Err(Flaw::Bad(format!("the name {} is longer than {LONGEST_NAME} bytes", quoted(text))));
    }
    Ok(match decode(text) {
        Cow::Borrowed(text) => unguarded(text).into(),
        Cow::Owned(text) => unguarded(&text).to_owned().into(),
    })
}

/// With the signs and digits that a keyboard has.
fn tidy(text: &[u8]) -> String {
    let plain = |c: char| match c {
        '−' => '-',
        '\0' | '\u{A0}' | '\u{2009}' | '\u{202F}' => ' ',
        '！'..='～' => char::from((u32::from(c) - 0xFEE0) as u8),
        c => c,
    };
    decode(text).chars().map(plain).collect::<String>().trim().into()
}

impl Cells {
    pub(crate) fn new(dialect: &Dialect, delimiter: Option<u8>) -> Self {
        let (marks, dates) = (Marks::new(delimiter, dialect.mark), Dates::new(dialect.order));
        Self {
            marks,
            dates,
            missing: dialect.missing.clone(),
            is_plain: false,
            counts_seconds: false,
            counts_days: false,
            remark: None,
        }
    }

    /// Why the cells that have been read are in doubt, if they are.
    #[inline]
    pub(super) fn contradiction(&self) -> Option<String> {
        if self.is_plain { None } else { self.marks.contradiction() }
    }

    /// Puts the field at `place` into the row, or if it is one of several that make the time, into `parts`.
    #[inline(always)]
    pub(crate) fn fill(
        &mut self,
        row: &mut Row,
        binding: &mut Binding,
        place: usize,
        text: &[u8],
        parts: &mut Option<Box<Parts>>,
    ) -> Result<(), Flaw> {
        let field = &mut binding.fields[place];
        match field.target {
            Target::Column(j) => row.set(j, self.number(text, &binding.origin.columns[j], field)?),
            Target::Time => row.time = Some(self.time(text, field)?),
            Target::Label(j) => row.set_label(j, &label(text)?),
            Target::Stream => binding.name_stream(row, &label(text)?),
            Target::Part(k) => {
                let parts = parts.get_or_insert_default();
                (parts.cells[k], parts.last) = (tidy(text), place);
            }
            Target::Ignored => {}
        }
        Ok(())
    }

    /// Gives the row the time that its `parts` make.
    #[inline]
    pub(crate) fn join(
        &mut self,
        row: &mut Row,
        binding: &Binding,
        parts: Option<Box<Parts>>,
    ) -> Result<(), Flaw> {
        let Some(parts) = parts else { return Ok(()) };
        let clock = binding
            .fields
            .iter()
            .find(|field| field.target == Target::Part(CLOCK) && !parts.cells[CLOCK].is_empty());
        self.joined_time(&parts.cells, clock.unwrap_or(&binding.fields[parts.last]))
            .map(|time| row.time = Some(time))
    }

    #[inline]
    fn number(&mut self, text: &[u8], column: &Column, field: &mut Field) -> Result<Option<f64>, Flaw> {
        match fast_float2::parse(text) {
            Ok(value) if self.is_plain => Ok(Some(field.factor.apply(value))),
            _ => self.typed_number(&tidy(text), column, field).map_err(|flaw| flaw.within(&field.title)),
        }
    }

    /// Whether the dialect says that this number stands for none.
    fn is_no_value(&self, value: f64) -> bool {
        self.missing.iter().any(|missing| missing.replace(',', ".").parse() == Ok(value))
    }

    fn spelled(&mut self, text: &str) -> Option<Result<f64, Flaw>> {
        let number = self.marks.read(text);
        self.is_plain =
            self.marks.is_plain() && self.marks.contradiction().is_none() && self.missing.is_empty();
        number
    }

    #[inline(never)]
    fn typed_number(&mut self, text: &str, column: &Column, field: &mut Field) -> Result<Option<f64>, Flaw> {
        if self.missing.iter().any(|missing| missing.eq_ignore_ascii_case(text)) {
            return Ok(None);
        } else if let Some(number) = self.spelled(text).or_else(|| fast_float2::parse(text).ok().map(Ok)) {
            return Ok(Some(number?)
                .filter(|&value| !self.is_no_value(value))
                .map(|it| field.factor.apply(it)));
        } else if is_missing(text) {
            return Ok(None);
        } else if text.starts_with('#') && text.ends_with(['!', '?', '#']) {
            // A spreadsheet's #DIV/0! spoils only its own value.
            return Ok(Some(f64::NAN));
        } else if let Some(degrees) = parse_degrees(text)
            .filter(|_| column.degrees && (text.contains(['°', 'º']) || !column.units.is_empty()))
        {
            return Ok(Some(degrees));
        }
        let no_number = || Flaw::Bad(format!("{} is not a number", quoted(text)));
        let is_unit = |c: char| c.is_alphabetic() || "°%".contains(c);
        let (number, unit) = text.split_at(text.find(is_unit).ok_or_else(no_number)?);
        let measure = Measure::named(unit);
        let factor = match &column.units[..] {
            // The model has no unit for it, so all its cells must have one.
            [] if measure.is_some()
                || unit.starts_with(['°', '%'])
                || field.note.as_deref() == Some(unit) =>
            {
                let known = field.note.get_or_insert_with(|| unit.into());
                if known != unit {
                    return Err(Flaw::Bad(format!(
                        "{} is not in {}, as the others are",
                        quoted(text),
                        quoted(known)
                    )));
                }
                Some(field.factor)
            }
            units => measure.and_then(|measure| measure.factor_to(units)),
        };
        let factor = factor.ok_or_else(no_number)?;
        Ok(Some(factor.apply(self.spelled(number.trim()).ok_or_else(no_number)??)))
    }

    #[inline]
    fn time(&mut self, text: &[u8], field: &Field) -> Result<Time, Flaw> {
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

    fn joined_time(&mut self, parts: &[String; PARTS.len()], field: &Field) -> Result<Time, Flaw> {
        let [year, month, day, hour, minute, second] = std::array::from_fn(|k| &*parts[YEAR + k]);
        let date = if year.is_empty() { parts[DATE].clone() } else { format!("{year}-{month}-{day}") };
        let clock = match &*parts[CLOCK] {
            "" if hour.is_empty() => String::new(),
            "" => format!("{hour}:{minute:0>1}:{second:0>1}"),
            clock => clock.into(),
        };
        let is_of_day = clock.find(':').is_some_and(|colon| colon <= 2);
        let time = match (&*date, &*clock) {
            ("", "") => Err(Flaw::Bad("it is empty".into())),
            ("", _) if is_of_day => Err(Flaw::Bad("its date is empty".into())),
            (_, "") => self.typed_time(&date, field, true),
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
        let Some(count) = self.spelled(text) else {
            let iso = Time::parse_bytes(text.as_bytes()).map(Ok);
            return iso.or_else(|| self.dates.read(text)).ok_or_else(no_time)?;
        };
        let count = field.factor.apply(count?);
        if field.is_serial {
            // A spreadsheet keeps milliseconds.
            let seconds = (count * 86_400e3).round() / 1e3;
            return Time::after_day(-SERIAL_1970, seconds, Scale::UTC).ok_or_else(no_time);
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
            if self.counts_days || (is_date && count < 1e8) {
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
