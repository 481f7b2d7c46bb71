//! The user's settings for reading an input: column mappings, the date order, the decimal mark, missing values and
//! the geoid separation.

use std::str::FromStr;

use super::mapping::ColumnMapping;
use crate::base::error::Error;

/// The largest size of a geoid separation that is accepted. On Earth it lies between -107 m and 86 m.
const MAX_GEOID_SEPARATION_METRES: f64 = 150.0;

/// Settings for what an input does not show itself: the meaning of a table's columns, the convention that applies
/// where a date or a number is ambiguous, and the geoid separation of NMEA fixes.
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
    pub(super) mappings: Vec<ColumnMapping>,
    pub(super) date_order: Option<DateOrder>,
    pub(super) decimal_mark: Option<DecimalMark>,
    /// Texts and numbers that stand for a missing value.
    pub(super) missing_values: Vec<String>,
    /// The geoid separation for NMEA fixes that state none, in metres.
    pub(crate) geoid_separation: Option<f64>,
}

/// A title that two mappings give to different columns.
#[cfg(feature = "cli")]
#[derive(Debug, Clone, Copy)]
pub(crate) struct SharedTitle<'a> {
    pub title: &'a str,
    pub names: [&'a str; 2],
}

/// The order of the parts of a date such as 03/04/24. As text it is `dmy`, `mdy` or `ymd`.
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

/// The decimal separator. The other mark then separates thousands. As text it is `point` or `comma`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum DecimalMark {
    /// 1,234.5
    Point,
    /// 1.234,5
    Comma,
}

impl Dialect {
    /// Creates a dialect without settings, so that everything is inferred from the table.
    pub fn new() -> Self {
        Self::default()
    }

    /// Creates a dialect from the texts of command-line flags, or of the keys of a settings file.
    pub(crate) fn of_settings(
        columns: &[String],
        missing: &[String],
        dates: Option<&str>,
        decimal: Option<&str>,
    ) -> Result<Self, Error> {
        let mut dialect = Self::new();
        for mapping in columns {
            dialect = dialect.with_column(mapping)?;
        }
        for text in missing {
            dialect = dialect.with_missing(text);
        }
        dialect.date_order = dates.map(str::parse).transpose()?;
        dialect.decimal_mark = decimal.map(str::parse).transpose()?;
        Ok(dialect)
    }

    /// Maps a column to a field, as `NAME=TITLE`, `NAME=TITLE:UNIT` or `NAME:UNIT`; `NAME=` leaves it unread.
    ///
    /// The name is the model's, or `time` or `stream`. The unit is one such as `mm`, `deg/s` or `ms`, or a
    /// factor such as `1e-7`; for a time it may be `year`, `serial` (a spreadsheet's count of days), `mjd`, `jd`
    /// or `yyyymmdd`. A squared unit such as `m2`, or `variance`, marks a column of variances. Values are
    /// converted to the model's unit, or to metres, radians and seconds if the model has none.
    pub fn with_column(mut self, mapping: &str) -> Result<Self, Error> {
        self.mappings.push(ColumnMapping::parse(mapping)?);
        Ok(self)
    }

    /// Adds a mapping that takes precedence over the earlier ones of the same column. A title replaces their titles
    /// with the units of those, and a unit alone replaces their units.
    #[cfg(feature = "cli")]
    pub(crate) fn override_column(&mut self, mapping: &str) -> Result<(), Error> {
        let new = ColumnMapping::parse(mapping)?;
        if new.title.is_some() {
            self.mappings.retain(|old| old.column != new.column || old.title.is_none());
        } else {
            for old in self.mappings.iter_mut().filter(|old| old.column == new.column) {
                old.unit = new.unit;
            }
        }
        self.mappings.push(new);
        Ok(())
    }

    /// Returns the first title that is mapped to two different columns, if there is one.
    #[cfg(feature = "cli")]
    pub(crate) fn shared_title(&self) -> Option<SharedTitle<'_>> {
        self.mappings.iter().enumerate().find_map(|(position, first)| {
            let title = first.title.as_deref().filter(|title| !title.is_empty())?;
            let mut later = self.mappings[position + 1..].iter();
            let second = later.find(|it| it.title == first.title && it.column != first.column)?;
            Some(SharedTitle { title, names: [&first.column, &second.column] })
        })
    }

    /// Sets the order of dates that do not begin with a four-digit year.
    #[must_use]
    pub fn with_date_order(mut self, order: DateOrder) -> Self {
        self.date_order = Some(order);
        self
    }

    /// Sets how 1,234 and 1.234 are read if the table's other numbers do not show its decimal mark.
    #[must_use]
    pub fn with_decimal_mark(mut self, mark: DecimalMark) -> Self {
        self.decimal_mark = Some(mark);
        self
    }

    /// Adds a text or a number that stands for a missing value, such as `-9999`.
    #[must_use]
    pub fn with_missing(mut self, text: &str) -> Self {
        self.missing_values.push(text.trim().into());
        self
    }

    /// Sets the geoid separation for NMEA fixes that leave it empty: the height of the geoid above the WGS 84
    /// ellipsoid, in metres. It is added to their altitudes. A separation that a sentence states takes precedence.
    ///
    /// # Errors
    /// Returns [`Error::Input`] unless `metres` is between -150 and 150.
    pub fn with_geoid_separation(mut self, metres: f64) -> Result<Self, Error> {
        let limit = MAX_GEOID_SEPARATION_METRES;
        if !(-limit..=limit).contains(&metres) {
            return Err(Error::input(format!(
                "the geoid separation must be between -{limit} and {limit} metres, but is {metres}"
            )));
        }
        self.geoid_separation = Some(metres);
        Ok(self)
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
