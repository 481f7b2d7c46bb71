//! RTKLIB solution files. The last `%` line names the time scale and the layout.

use nalgebra::{Matrix3, Vector3};

use crate::base::calendar::{CalendarScale, GPS_DAY, NANOS_PER_DAY, day_number};
use crate::base::clock_time::{ClockTime, digits, nanos};
use crate::base::error::quoted;
use crate::base::geodesy::Horizon;
use crate::base::time::Time;
use crate::io::table::{ColumnBinding, Context};
use crate::model::fix::{Fix, GLOBAL, LOCAL, PAIRS, SD, VELOCITY, VELOCITY_SD};
use crate::record::Input;

/// After the position: Q, ns, three sds and three signed roots, age and ratio.
const TAIL: usize = 10;

#[derive(Debug, Clone, Copy, PartialEq)]
enum Layout {
    Degrees,
    Sexagesimal,
    EarthFixed,
    Baseline,
}

#[derive(Debug)]
pub(super) struct Pos {
    layout: Layout,
    scale: CalendarScale,
    binding: ColumnBinding,
}

fn fields(line: &str) -> Vec<&str> {
    line.split(|c: char| c.is_whitespace() || ",;|".contains(c)).filter(|field| !field.is_empty()).collect()
}

impl Pos {
    /// A reader, if `line` is the header of the columns.
    pub(super) fn from_header(context: &Context, line: &str) -> Option<Result<Self, String>> {
        let names = fields(line.strip_prefix('%')?);
        let scale = match *names.first()? {
            "GPST" => CalendarScale::Gps,
            "UTC" => CalendarScale::UTC,
            "JST" => CalendarScale::Civil(9 * 3600),
            _ => return None,
        };
        let layout = match *names.get(1)? {
            "latitude(deg)" => Layout::Degrees,
            name if name.starts_with("latitude(d") => Layout::Sexagesimal,
            name if name.starts_with("x-ecef") => Layout::EarthFixed,
            name if name.starts_with("e-baseline") => Layout::Baseline,
            _ => return None,
        };
        Some(Self::open(context, layout, scale, line.contains("(m/s)")))
    }

    /// A reader, if `line` is a solution with no header, as RTKLIB sends it to a socket.
    pub(super) fn from_row(context: &Context, line: &str) -> Option<Result<Self, String>> {
        let fields = fields(line);
        let numbers = numbers(fields.get(2..)?).ok()?;
        time(fields[0], fields[1], CalendarScale::Gps)?;
        let layout = match numbers[..] {
            _ if ![3 + TAIL, 3 + TAIL + 9].contains(&numbers.len()) => return None,
            _ if digits::<u8>(fields[5]).is_none_or(|quality| quality > 7) => return None,
            [x, y, z, ..] if Vector3::new(x, y, z).norm() > 6e6 => Layout::EarthFixed,
            // Degrees have nine decimals, and a baseline's metres four.
            _ if fields[2].split_once('.')?.1.len() > 6 => Layout::Degrees,
            _ => Layout::Baseline,
        };
        Some(Self::open(context, layout, CalendarScale::Gps, numbers.len() > 3 + TAIL))
    }

    fn open(
        context: &Context,
        layout: Layout,
        scale: CalendarScale,
        velocities: bool,
    ) -> Result<Self, String> {
        let has = |column: usize| match column {
            GLOBAL..LOCAL => layout != Layout::Baseline,
            LOCAL..SD => layout == Layout::Baseline,
            SD..VELOCITY => true,
            _ => velocities,
        };
        Ok(Self { layout, scale, binding: ColumnBinding::of_fixes(context, has)? })
    }

    pub(super) fn content(&self) -> &'static str {
        match self.layout {
            Layout::Degrees | Layout::Sexagesimal => "latitude, longitude and height",
            Layout::EarthFixed => "Earth-fixed coordinates",
            Layout::Baseline => "a baseline in metres east, north and up",
        }
    }

    pub(super) fn read(&mut self, context: &Context, line: &str, number: u64, out: &mut Vec<Input>) {
        let outcome = match Self::from_header(context, line) {
            Some(again) => again.map(|again| *self = again),
            None if line.trim_start().starts_with(['%', '#']) => Ok(()),
            None => self.fix(line).map(|fix| {
                out.extend(fix.map(|(time, fix)| Input::Row(self.binding.row_of_fix(time, &fix, number))))
            }),
        };
        out.extend(outcome.err().map(|cause| context.bad_row(number, &cause)));
    }

    /// `None` for an epoch without a solution.
    fn fix(&self, line: &str) -> Result<Option<(Time, Fix)>, String> {
        let fields = fields(line);
        let width = if self.layout == Layout::Sexagesimal { 7 } else { 3 };
        if fields.len() < 2 + width + TAIL {
            return Err(format!(
                "it has {} fields, but a solution has at least {}",
                fields.len(),
                2 + width + TAIL
            ));
        }
        let time = time(fields[0], fields[1], self.scale).ok_or_else(|| {
            format!("{} is no date and time, nor week and seconds", quoted(fields[..2].join(" ")))
        })?;
        let numbers = numbers(&fields[2..])?;
        let (position, tail) = numbers.split_at(width);
        if tail[0] == 0.0 {
            return Ok(None);
        }
        // The sign of "-0 30 00" is in its degrees.
        let angle = |parts: &[f64]| (parts[0].abs() + parts[1] / 60.0 + parts[2] / 3600.0).copysign(parts[0]);
        let first = Vector3::from_column_slice(&position[..3]);
        // The turn takes the file's axes into north, east, up.
        let (column, values, turn) = match self.layout {
            Layout::Degrees => (GLOBAL, first, Matrix3::identity()),
            Layout::Sexagesimal => (
                GLOBAL,
                Vector3::new(angle(position), angle(&position[3..]), position[6]),
                Matrix3::identity(),
            ),
            Layout::Baseline => (LOCAL, first, Matrix3::new(0.0, 1.0, 0.0, 1.0, 0.0, 0.0, 0.0, 0.0, 1.0)),
            Layout::EarthFixed => {
                let (horizon, height) = Horizon::of_point(first);
                let (lat, lon) = horizon.degrees();
                (GLOBAL, Vector3::new(lat, lon, height), horizon.rotation())
            }
        };
        let mut fix = Fix::default();
        (0..3).for_each(|k| fix[column + k] = Some(values[k]));
        put_precision(&tail[2..8], &turn, &mut fix[SD..]);
        if let Some(motion) = tail.get(TAIL..TAIL + 9) {
            let turn = Matrix3::from_diagonal(&Vector3::new(1.0, 1.0, -1.0)) * turn;
            // Zero sds mean that the velocity was not estimated.
            if put_precision(&motion[3..], &turn, &mut fix[VELOCITY_SD..]) {
                let velocity = turn * Vector3::from_column_slice(&motion[..3]);
                (0..3).for_each(|k| fix[VELOCITY + k] = Some(velocity[k]));
            }
        }
        Ok(Some((time, fix)))
    }
}

/// From three sds and the signed roots of the covariances 0-1, 1-2, 2-0. Returns false if none is stated.
fn put_precision(roots: &[f64], turn: &Matrix3<f64>, cells: &mut [Option<f64>]) -> bool {
    if roots[..3].iter().all(|&sd| sd == 0.0) {
        return false;
    }
    let [a, b, c, ab, bc, ca] = [0, 1, 2, 3, 4, 5].map(|k| roots[k] * roots[k].abs());
    let covariance = turn * Matrix3::new(a, ab, ca, ab, b, bc, ca, bc, c) * turn.transpose();
    for (k, (i, j)) in PAIRS.into_iter().enumerate() {
        (cells[k], cells[3 + k]) = (Some(covariance[(k, k)].sqrt()), Some(covariance[(i, j)]));
    }
    true
}

fn numbers(fields: &[&str]) -> Result<Vec<f64>, String> {
    fields.iter().map(|text| text.parse().map_err(|_| format!("{} is not a number", quoted(text)))).collect()
}

/// `2005/04/02 00:00:00.000`, or a week and its seconds.
fn time(first: &str, second: &str, scale: CalendarScale) -> Option<Time> {
    if let Some(week) = digits::<u16>(first) {
        let nanos = nanos(second).filter(|&nanos| nanos <= 7 * NANOS_PER_DAY)?;
        return Time::from_day(GPS_DAY + 7 * i64::from(week), nanos, false, scale);
    }
    let (mut date, mut clock) = (first.splitn(3, '/'), second.splitn(3, ':'));
    let day = day_number(digits(date.next()?)?, digits(date.next()?)?, digits(date.next()?)?)?;
    ClockTime::new(clock.next()?, clock.next()?, clock.next()?)?.on(day, scale)
}
