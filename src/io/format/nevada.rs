//! Parses the daily GNSS position series of the Nevada Geodetic Laboratory into local fixes.
//!
//! There are two formats, `tenv` and `tenv3`, both separated by blanks. A row has the site and the date, the
//! coordinates east, north and up, the antenna height, three standard deviations and three correlations.
//! `tenv3` splits each coordinate into an integer and a fractional part.

use crate::base::calendar::CalendarScale;
use crate::base::clock_time::parse_digits;
use crate::base::columns::fix::{COVARIANCE, Fix, LOCAL, SD, VELOCITY};
use crate::base::error::quoted;
use crate::base::time::Time;
use crate::io::table::{ColumnBinding, InputContext, parse_label};
use crate::model::Row;
use crate::record::Input;

/// The modified Julian day of 1970-01-01.
const MJD_OF_1970: i64 = 40_587;
/// The number of leading fields: site, date, decimal year, modified Julian day, GPS week and day of the week.
const LEADING_FIELDS: usize = 6;
const SITE_FIELD: usize = 0;
const DATE_FIELD: usize = 1;
const MJD_FIELD: usize = 3;
/// The title of the date in the header of `tenv3`.
const DATE_TITLE: &str = "YYMMMDD";

/// The parser of one series.
#[derive(Debug)]
pub(super) struct NevadaReader {
    binding: ColumnBinding,
    /// The number of fields that every row must have. A truncated row must not pass for a shorter layout.
    field_count: usize,
}

/// Where a row has its coordinates.
struct NevadaLayout {
    /// The index of the first coordinate's first field. The reference meridian may come before it.
    first_coordinate: usize,
    fields_per_coordinate: usize,
}

impl NevadaLayout {
    fn with_field_count(count: usize) -> Option<Self> {
        match count {
            16 => Some(Self { first_coordinate: LEADING_FIELDS, fields_per_coordinate: 1 }),
            17 => Some(Self { first_coordinate: LEADING_FIELDS + 1, fields_per_coordinate: 1 }),
            20 | 23 => Some(Self { first_coordinate: LEADING_FIELDS + 1, fields_per_coordinate: 2 }),
            _ => None,
        }
    }
}

/// Returns whether `text` has the form of `06APR01`.
fn is_date(text: &str) -> bool {
    text.len() == 7
        && text.bytes().enumerate().all(|(index, byte)| {
            if (2..5).contains(&index) { byte.is_ascii_alphabetic() } else { byte.is_ascii_digit() }
        })
}

fn is_header(fields: &[&str]) -> bool {
    fields.get(DATE_FIELD).is_some_and(|title| title.eq_ignore_ascii_case(DATE_TITLE))
}

impl NevadaReader {
    /// Returns a reader if `line` is a row or a header of such a series. The error says why the model cannot use it.
    pub(super) fn from_line(context: &InputContext, line: &str) -> Option<Result<Self, String>> {
        let fields: Vec<&str> = line.split_whitespace().collect();
        NevadaLayout::with_field_count(fields.len())?;
        let is_row = is_date(fields[DATE_FIELD]) && parse_digits::<u32>(fields[MJD_FIELD]).is_some();
        if !is_row && !is_header(&fields) {
            return None;
        }
        let binding = ColumnBinding::of_fixes(context, |column| (LOCAL..VELOCITY).contains(&column));
        Some(binding.map(|binding| Self { binding, field_count: fields.len() }))
    }

    /// Reads line `number`, which yields a row or an event unless it is a header or a comment.
    pub(super) fn read(&mut self, context: &InputContext, line: &str, number: u64, out: &mut Vec<Input>) {
        let fields: Vec<&str> = line.split_whitespace().collect();
        if is_header(&fields) {
            if NevadaLayout::with_field_count(fields.len()).is_some() {
                self.field_count = fields.len();
            }
        } else if !line.trim_start().starts_with(['#', '%']) {
            out.push(match self.parse_row(context, &fields, number) {
                Ok(row) => Input::Row(row),
                Err(cause) => context.bad_row(number, &cause),
            });
        }
    }

    fn parse_row(&mut self, context: &InputContext, fields: &[&str], number: u64) -> Result<Row, String> {
        let NevadaLayout { first_coordinate, fields_per_coordinate } =
            NevadaLayout::with_field_count(fields.len())
                .filter(|_| fields.len() == self.field_count)
                .ok_or_else(|| {
                    format!("it has {} fields, but the series has {}", fields.len(), self.field_count)
                })?;
        let time = parse_digits::<u32>(fields[MJD_FIELD])
            .and_then(|mjd| Time::from_day(i64::from(mjd) - MJD_OF_1970, 0, false, CalendarScale::UTC))
            .ok_or_else(|| format!("{} is no modified Julian day", quoted(fields[MJD_FIELD])))?;
        let parse = |text: &&str| text.parse().map_err(|_| format!("{} is not a number", quoted(text)));
        let numbers = fields[first_coordinate..].iter().map(parse).collect::<Result<Vec<f64>, _>>()?;

        let mut fix = Fix::default();
        for (axis, parts) in numbers.chunks(fields_per_coordinate).take(3).enumerate() {
            fix[LOCAL + axis] = Some(parts.iter().sum());
        }
        // The antenna height follows the coordinates. After it come the sds, and then their correlations.
        let [east, north, up, east_north, east_up, north_up] =
            std::array::from_fn(|index| numbers[3 * fields_per_coordinate + 1 + index]);
        fix[SD..COVARIANCE].copy_from_slice(&[north, east, up].map(Some));
        let covariances = [east_north * east * north, north_up * north * up, east_up * east * up];
        fix[COVARIANCE..VELOCITY].copy_from_slice(&covariances.map(Some));

        let mut row = self.binding.row_of_fix(time, &fix, number);
        if context.stream.is_none() {
            let site =
                parse_label(fields[SITE_FIELD].as_bytes()).map_err(|error| error.cause().to_owned())?;
            self.binding.set_stream(&mut row, &site);
        }
        Ok(row)
    }
}
