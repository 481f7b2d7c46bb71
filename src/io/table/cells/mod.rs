//! The cells of one table, as numbers, names and times.

mod date;
mod number;
mod stamp;

use std::borrow::Cow;

use super::binding::Field;
use super::matching::{CLOCK, PARTS};
use super::{ColumnBinding, DateOrder, Dialect, MAX_NAME_BYTES, Target};
use crate::base::angle::parse_degrees;
use crate::base::error::quoted;
use crate::base::measure::Measure;
use crate::base::text::{decode, unguarded};
use crate::model::{Column, Row};
use date::Dates;
use number::Marks;
pub(crate) use number::is_missing;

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
    if text.len() > MAX_NAME_BYTES {
        return Err(Flaw::Bad(format!("the name {} is longer than {MAX_NAME_BYTES} bytes", quoted(text))));
    }
    Ok(match decode(text) {
        Cow::Borrowed(text) => unguarded(text).into(),
        Cow::Owned(text) => unguarded(&text).to_owned().into(),
    })
}

/// Whether it begins as a number or a date does.
pub(super) fn is_value(text: &str) -> bool {
    text.trim_start_matches(['-', '+', '.', '−']).starts_with(char::is_numeric)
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

    pub(super) fn expect(&mut self, order: DateOrder) {
        self.dates = Dates::new(Some(order));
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
        binding: &mut ColumnBinding,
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
            Target::Side(j) => match (binding.origin.columns[j].name(), text) {
                ("lat", b"N") | ("lon", b"E") => {}
                ("lat", b"S") | ("lon", b"W") => row.set(j, row.get(j).map(|degrees| -degrees.abs())),
                (name, _) => return Err(Flaw::Bad(format!("{} is no hemisphere of {name}", quoted(text)))),
            },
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
        binding: &ColumnBinding,
        parts: Option<Box<Parts>>,
    ) -> Result<(), Flaw> {
        let Some(parts) = parts else { return Ok(()) };
        let clock = binding.fields.iter().find(|field| field.target == Target::Part(CLOCK));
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
            let others = match column.name() {
                "lat" => &['E', 'W'][..],
                "lon" => &['N', 'S'],
                _ => &[],
            };
            let cause = || {
                Flaw::Bad(format!(
                    "{} is in no hemisphere of {}; are the columns swapped?",
                    quoted(text),
                    column.name()
                ))
            };
            return if text.contains(others) { Err(cause()) } else { Ok(Some(degrees)) };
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
                if field.note.is_none() && !field.has_unit {
                    self.remark = Some(format!("reading {} as it stands, in {unit}", quoted(&field.title)));
                }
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
        let value = self.spelled(number.trim()).ok_or_else(no_number)??;
        Ok((!self.is_no_value(value)).then(|| factor.apply(value)))
    }
}
