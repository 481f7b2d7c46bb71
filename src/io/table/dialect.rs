//! What a user says about a table that it does not show itself.

use std::str::FromStr;

use crate::base::error::{Error, quoted};
use crate::base::measure::{Factor, Measure};

/// What a table does not show itself: the meaning of its columns, and the spelling that is meant where there could be two.
///
/// ```
/// use seqadj::{DateOrder, Decoder, Dialect, Input, Setup};
///
/// let dialect = Dialect::new().with_column("east=Rechts:mm")?.with_date_order(DateOrder::DayFirst);
/// let mut decoder = Decoder::new("pier.csv", &Setup::preset("station")?).with_dialect(dialect);
/// let mut inputs = Vec::new();
/// decoder.push(b"Date;Rechts\n03/04/2024;12,5\n", &mut inputs)?;
/// let Some(Input::Row(row)) = inputs.last() else { panic!() };
/// assert_eq!((row.time(), row.value("east")), (Some("2024-04-03".parse()?), Some(0.0125)));
/// # Ok::<(), seqadj::Error>(())
/// ```
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Dialect {
    pub(super) mappings: Vec<Mapping>,
    pub(super) order: Option<DateOrder>,
    pub(super) mark: Option<DecimalMark>,
    pub(super) missing: Vec<String>,
}

/// The order of a date such as 03/04/24. As text it is `dmy`, `mdy` or `ymd`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum DateOrder {
    /// Day, month, year.
    DayFirst,
    /// Month, day, year.
    MonthFirst,
    /// Year, month, day.
    YearFirst,
}

/// The mark before the decimals. The other one then marks thousands. As text it is `point` or `comma`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum DecimalMark {
    /// 1,234.5
    Point,
    /// 1.234,5
    Comma,
}

#[derive(Debug, Clone, PartialEq)]
pub(super) struct Mapping {
    pub column: String,
    /// `None` to find it as usual, and empty not to read it.
    pub title: Option<String>,
    pub unit: Option<Stated>,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Stated {
    Unit(Measure),
    Factor(Factor),
    /// A spreadsheet's count of days.
    Serial,
}

impl Dialect {
    /// It leaves all to the table.
    pub fn new() -> Self {
        Self::default()
    }

    /// From flags, or from the keys of a file.
    pub(crate) fn of_settings(
        columns: &[String],
        missing: &[String],
        dates: Option<&str>,
        decimal: Option<&str>,
    ) -> Result<Self, Error> {
        let dialect = columns.iter().try_fold(Self::new(), |dialect, it| dialect.with_column(it))?;
        let dialect = missing.iter().fold(dialect, |dialect, it| dialect.with_missing(it));
        Ok(Self {
            order: dates.map(str::parse).transpose()?,
            mark: decimal.map(str::parse).transpose()?,
            ..dialect
        })
    }

    /// Says where a column is, as `NAME=TITLE`, `NAME=TITLE:UNIT` or `NAME:UNIT`; `NAME=` leaves it unread.
    ///
    /// The name is the model's, or `time` or `stream`. The unit is one such as `mm`, `deg/s` or `ms`, or a
    /// factor such as `1e-7`; for a time it may be `serial`, a spreadsheet's count of days. Values are
    /// converted to the model's unit, or if it has none to metres, radians and seconds.
    pub fn with_column(mut self, mapping: &str) -> Result<Self, Error> {
        let refuse = |cause: &str| Error::input(format!("column {}: {cause}", quoted(mapping)));
        let (names, unit) = mapping.rsplit_once(':').unwrap_or((mapping, ""));
        let (column, title) =
            names.split_once('=').map_or((names, None), |(name, title)| (name, Some(title)));
        let factor = unit.trim().parse().ok().filter(|factor: &f64| factor.is_normal());
        let unit = match unit.trim() {
            "" => None,
            "serial" => Some(Stated::Serial),
            name => Some(
                (factor.map(Factor::new).map(Stated::Factor).or(Measure::named(name).map(Stated::Unit)))
                    .ok_or_else(|| refuse("its unit is not known; give one such as mm, deg/s, ms or serial, or a factor, and end a title that has a colon with one more"))?,
            ),
        };
        let column = column.trim().to_owned();
        if column.is_empty() || (title.is_none() && unit.is_none()) {
            return Err(refuse("expected NAME=TITLE, NAME=TITLE:UNIT or NAME:UNIT, such as east=dE:mm"));
        }
        self.mappings.push(Mapping { column, title: title.map(|title| title.trim().into()), unit });
        Ok(self)
    }

    /// The order of dates that do not begin with four digits.
    #[must_use]
    pub fn with_date_order(mut self, order: DateOrder) -> Self {
        self.order = Some(order);
        self
    }

    /// How 1,234 and 1.234 are read where the table's other numbers do not show it.
    #[must_use]
    pub fn with_decimal_mark(mut self, mark: DecimalMark) -> Self {
        self.mark = Some(mark);
        self
    }

    /// Adds a text or number that stands for no value, such as `-9999`.
    #[must_use]
    pub fn with_missing(mut self, text: &str) -> Self {
        self.missing.push(text.trim().into());
        self
    }
}

impl FromStr for DateOrder {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        match &*text.to_ascii_lowercase() {
            "dmy" => Ok(Self::DayFirst),
            "mdy" => Ok(Self::MonthFirst),
            "ymd" => Ok(Self::YearFirst),
            _ => Err(Error::input("the order of dates is dmy, mdy or ymd".into())),
        }
    }
}

impl FromStr for DecimalMark {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        match &*text.to_ascii_lowercase() {
            "point" | "." => Ok(Self::Point),
            "comma" | "," => Ok(Self::Comma),
            _ => Err(Error::input("the decimal mark is point or comma".into())),
        }
    }
}
