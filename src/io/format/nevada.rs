//! The daily series of the Nevada Geodetic Laboratory: tenv, and tenv3, which splits each coordinate into whole and fraction.

use crate::base::calendar::CalendarScale;
use crate::base::clock_time::digits;
use crate::base::error::quoted;
use crate::base::time::Time;
use crate::io::table::{ColumnBinding, Context, label};
use crate::model::fix::{COVARIANCE, Fix, LOCAL, SD, VELOCITY};
use crate::record::Input;

/// The modified Julian day of 1970-01-01.
const MJD_1970: i64 = 40_587;
/// Site, date, decimal year, modified Julian day, GPS week and its day.
const STAMP: usize = 6;

#[derive(Debug)]
pub(super) struct Nevada {
    binding: ColumnBinding,
    /// The fields of each row. One that is cut short must not pass for another layout.
    width: usize,
}

/// The place of the first coordinate, and the fields of each. Before it may come the reference meridian.
fn layout(width: usize) -> Option<(usize, usize)> {
    match width {
        16 => Some((STAMP, 1)),
        17 => Some((STAMP + 1, 1)),
        20 | 23 => Some((STAMP + 1, 2)),
        _ => None,
    }
}

/// Such as 06APR01.
fn is_date(text: &str) -> bool {
    text.len() == 7
        && text.bytes().enumerate().all(|(k, byte)| {
            if (2..5).contains(&k) { byte.is_ascii_alphabetic() } else { byte.is_ascii_digit() }
        })
}

impl Nevada {
    /// A reader, if `line` is such a row, or the header of tenv3.
    pub(super) fn open(context: &Context, line: &str) -> Option<Result<Self, String>> {
        let fields = Vec::from_iter(line.split_whitespace());
        layout(fields.len())?;
        (fields[1].eq_ignore_ascii_case("YYMMMDD")
            || (is_date(fields[1]) && digits::<u32>(fields[3]).is_some()))
        .then(|| {
            let binding = ColumnBinding::of_fixes(context, |column| (LOCAL..VELOCITY).contains(&column))?;
            Ok(Self { binding, width: fields.len() })
        })
    }

    pub(super) fn read(&mut self, context: &Context, line: &str, number: u64, out: &mut Vec<Input>) {
        let fields = Vec::from_iter(line.split_whitespace());
        if fields.get(1).is_some_and(|date| date.eq_ignore_ascii_case("YYMMMDD")) {
            self.width = layout(fields.len()).map_or(self.width, |_| fields.len());
        } else if !line.trim_start().starts_with(['#', '%']) {
            out.push(
                self.row(context, &fields, number).unwrap_or_else(|cause| context.bad_row(number, &cause)),
            );
        }
    }

    fn row(&mut self, context: &Context, fields: &[&str], number: u64) -> Result<Input, String> {
        let (first, parts) = (layout(fields.len()).filter(|_| fields.len() == self.width))
            .ok_or_else(|| format!("it has {} fields, but the series has {}", fields.len(), self.width))?;
        let day = digits::<u32>(fields[3]).map(|mjd| i64::from(mjd) - MJD_1970);
        let time = day.and_then(|day| Time::from_day(day, 0, false, CalendarScale::UTC));
        let time = time.ok_or_else(|| format!("{} is no modified Julian day", quoted(fields[3])))?;
        let parse = |text: &&str| text.parse().map_err(|_| format!("{} is not a number", quoted(text)));
        let numbers = fields[first..].iter().map(parse).collect::<Result<Vec<f64>, _>>()?;
        let mut fix = Fix::default();
        (0..3).for_each(|k| fix[LOCAL + k] = Some(numbers[k * parts..][..parts].iter().sum()));
        // After the antenna's height come the sds of east, north and up, and their correlations.
        let [east, north, up, east_north, east_up, north_up] =
            std::array::from_fn(|k| numbers[3 * parts + 1 + k]);
        fix[SD..COVARIANCE].copy_from_slice(&[north, east, up].map(Some));
        fix[COVARIANCE..VELOCITY].copy_from_slice(
            &[east_north * east * north, north_up * north * up, east_up * east * up].map(Some),
        );
        let mut row = self.binding.row_of_fix(time, &fix, number);
        if context.stream.is_none() {
            self.binding
                .name_stream(&mut row, &label(fields[0].as_bytes()).map_err(|flaw| flaw.cause().to_owned())?);
        }
        Ok(Input::Row(row))
    }
}
