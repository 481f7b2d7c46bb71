//! Reads fixes that a table gives in another form: as Earth-fixed coordinates, or with a speed and a course.
//!
//! The navigation models know only latitude, longitude, height and a velocity north, east and down. So the
//! header of such a table is matched against the model's columns plus those of the other forms
//! ([`with_other_forms`]), which gives them aliases, units and mappings like any column. The decoder then
//! turns each row into the model's own columns ([`FixConverter`]).

use std::ops::{Range, RangeInclusive};
use std::sync::Arc;

use nalgebra::{Matrix3, Vector3};

use super::matching::HeaderMatches;
use super::names::FieldTitle;
use super::{FieldTarget, InputContext};
use crate::base::columns::fix::{GLOBAL, LOCAL, PAIRS, SD, VELOCITY, VELOCITY_SD};
use crate::base::columns::range;
use crate::base::geodesy::LocalHorizon;
use crate::base::time::Time;
use crate::model::{Column, ColumnRole, Row, RowSource, has_fix_columns};
use crate::record::Input;

/// The columns of the other forms, which follow the model's. The constants below are positions in this list.
#[rustfmt::skip]
const NAMES: [&str; 15] = [
    "ecef_x", "ecef_y", "ecef_z", "sd_ecef_x", "sd_ecef_y", "sd_ecef_z",
    "ecef_vx", "ecef_vy", "ecef_vz", "sd_ecef_vx", "sd_ecef_vy", "sd_ecef_vz",
    "speed", "course", "sd_speed",
];
const ECEF_POSITION: usize = 0;
const ECEF_VELOCITY: usize = 6;
const SPEED: usize = 12;
const COURSE: usize = 13;
const SPEED_SD: usize = 14;

/// A position nearer to the Earth's centre than this is not Earth-fixed. The poles are 6357 km from it.
const MIN_RADIUS_METRES: f64 = 6.2e6;
/// The speeds are compared with the positions once they add up to this distance.
const SPEED_CHECK_METRES: f64 = 200.0;
/// They are compared over steps in this range of seconds. Over a shorter step, the noise of the positions
/// lengthens the way. Over a longer one, the straight line may be much shorter than the way.
const SPEED_CHECK_STEP_SECONDS: RangeInclusive<f64> = 0.95..=5.0;
/// Speeds that are this many times too large are in another unit. The nearest is knots, at 1.94.
const MAX_SPEED_RATIO: f64 = 1.6;

/// Returns the column at this position of [`NAMES`], for a model with `count` columns.
fn other_column(position: usize, count: usize) -> Column {
    let name = NAMES[position];
    let mut column = match position {
        SPEED => Column::observed(name).unit("m/s"),
        COURSE => Column::exact(name).degrees(),
        0..3 => (count..count + 3).fold(Column::observed(name).unit("m"), Column::needs),
        3..ECEF_VELOCITY => Column::exact(name).unit("m"),
        _ => Column::exact(name).unit("m/s"),
    };
    column.is_other_form = true;
    column
}

/// Keeps a column in its place, but under a name that no title matches.
fn hide(column: &mut Column) {
    let is_other_form = column.is_other_form;
    *column = Column::new(column.name(), ColumnRole::PseudoObservation);
    column.is_other_form = is_other_form;
}

/// Returns the model's `columns` followed by those of the other forms, if a table with these `titles` needs
/// them.
pub(super) fn with_other_forms(
    context: &InputContext,
    columns: &[Column],
    titles: &[FieldTitle<'_>],
) -> Option<Arc<[Column]>> {
    if !has_fix_columns(columns) || columns.iter().any(|column| NAMES.contains(&column.name())) {
        return None;
    }
    let matched = |columns: &[Column]| {
        let header = HeaderMatches::new(context, columns, titles);
        let mut has = vec![false; columns.len()];
        for found in header.matches.iter().flatten() {
            if let FieldTarget::Column(column) = found.target {
                has[column] = true;
            }
        }
        has
    };
    let (count, has_own) = (columns.len(), matched(columns));
    let has_any = |first: usize| has_own[first..first + 3].contains(&true);
    let has_ranges = columns.get(range::RANGE).is_some_and(|column| column.name() == "range");
    let mut all =
        Vec::from_iter(columns.iter().cloned().chain((0..NAMES.len()).map(|k| other_column(k, count))));
    if has_any(GLOBAL) || has_any(LOCAL) || (has_ranges && has_own[range::RANGE]) {
        all[count..count + SPEED].iter_mut().for_each(hide);
    } else if has_ranges && !(0..count).any(|column| has_own[column] && columns[column].is_measured()) {
        // Without ranges, x, y and z are no satellite's position.
        all[range::SAT_POSITION..range::RANGE].iter_mut().for_each(hide);
    }
    let has = matched(&all);
    let is_ecef = has[count..count + 3] == [true; 3]
        && (context.columns.is_some() || titles_name_ecef(context, titles));
    let has_course = has[count + SPEED] && has[count + COURSE] && !has_any(VELOCITY);
    let is_mapped = context.dialect.mappings.iter().any(|mapping| NAMES.contains(&&*mapping.column));
    if !is_ecef && !is_mapped {
        all[count..count + SPEED].iter_mut().for_each(hide);
    }
    if !has_course && !is_mapped {
        all[count + SPEED..].iter_mut().for_each(hide);
    }
    (is_ecef || has_course || is_mapped).then(|| all.into())
}

/// Returns whether a title or a mapping says "ECEF". Without a model, a plain x, y and z may be anything.
pub(super) fn titles_name_ecef(context: &InputContext, titles: &[FieldTitle<'_>]) -> bool {
    let mapped = context.dialect.mappings.iter().map(|mapping| &*mapping.column);
    titles.iter().map(|title| title.text).chain(mapped).any(|name| name.to_ascii_lowercase().contains("ecef"))
}

/// Turns the rows of one input from the other forms into the model's columns.
#[derive(Debug, Default)]
pub(crate) struct FixConverter {
    /// The source of the latest row that was converted, and the source of the result.
    sources: Option<(Arc<RowSource>, Arc<RowSource>)>,
    speed_check: SpeedCheck,
}

/// Compares the speeds with the distance between the positions, because a title such as `speed` names no
/// unit.
#[derive(Debug, Default)]
struct SpeedCheck {
    /// The time and the position at the start of the current step, in metres.
    last: Option<(Time, Vector3<f64>)>,
    metres_by_speed: f64,
    metres_by_position: f64,
    /// Whether the speeds have proved to be in another unit than m/s.
    has_failed: bool,
}

impl SpeedCheck {
    /// Takes in a converted row and its `speed`. Returns a warning if that has just proved to be in another
    /// unit.
    fn observe(&mut self, row: &Row, speed: f64) -> Option<String> {
        if self.metres_by_speed >= SPEED_CHECK_METRES {
            return None;
        }
        let global = || Some(LocalHorizon::from_degrees(row.get(GLOBAL)?, row.get(GLOBAL + 1)?).ecef_at(0.0));
        let position = global().or_else(|| Some(Vector3::new(row.get(LOCAL)?, row.get(LOCAL + 1)?, 0.0)))?;
        let time = row.time?;
        let (last_time, last_position) = *self.last.get_or_insert((time, position));
        let dt = time.since(last_time);
        if dt.is_some_and(|dt| (0.0..*SPEED_CHECK_STEP_SECONDS.start()).contains(&dt)) {
            return None;
        }
        self.last = Some((time, position));
        // At rest, a speed is only noise.
        let dt = dt.filter(|dt| SPEED_CHECK_STEP_SECONDS.contains(dt) && speed > 1.0)?;
        self.metres_by_speed += speed * dt;
        self.metres_by_position += (position - last_position).norm();
        let ratio = self.metres_by_speed / self.metres_by_position;
        self.has_failed =
            self.metres_by_speed >= SPEED_CHECK_METRES && (MAX_SPEED_RATIO..10.0).contains(&ratio);
        self.has_failed.then(|| {
            format!(
                "its speeds are {ratio:.1} times those between its positions, so they are not in m/s and are no longer used; give their unit, as in --column speed:km/h, speed:mph or speed:knots"
            )
        })
    }
}

/// Returns the three values from the column `first` on, if the row has them all.
fn triple(row: &Row, first: usize) -> Option<Vector3<f64>> {
    Some(Vector3::new(row.get(first)?, row.get(first + 1)?, row.get(first + 2)?))
}

/// Returns the source that the converted rows of `from` have. The model has `count` columns.
fn converted_source(context: &InputContext, from: &RowSource, count: usize) -> Arc<RowSource> {
    let mut places = from.places[..count].to_vec();
    let place = |position: usize| from.places[count + position];
    let mut derive = |columns: Range<usize>, place: Option<usize>| {
        places[columns].iter_mut().for_each(|own| *own = own.or(place));
    };
    derive(GLOBAL..GLOBAL + 3, place(ECEF_POSITION));
    derive(SD..VELOCITY, place(ECEF_POSITION + 3));
    derive(VELOCITY..VELOCITY_SD, place(ECEF_VELOCITY));
    derive(VELOCITY_SD..VELOCITY_SD + 6, place(ECEF_VELOCITY + 3));
    derive(VELOCITY..VELOCITY + 2, place(SPEED).and(place(COURSE)));
    derive(VELOCITY_SD..VELOCITY_SD + 2, place(SPEED_SD));
    let columns = context.columns.clone().unwrap_or_else(|| from.columns[..count].into());
    RowSource::with_id(from.id, from.name.clone(), columns, places)
}

/// Writes the standard deviations and covariances of independent errors `sds` after a `rotation`, from
/// `first_sd` on.
fn set_covariance(row: &mut Row, first_sd: usize, rotation: &Matrix3<f64>, sds: Vector3<f64>) {
    let covariance = rotation * Matrix3::from_diagonal(&sds.component_mul(&sds)) * rotation.transpose();
    for (k, pair) in PAIRS.into_iter().enumerate() {
        row.set(first_sd + k, Some(covariance[(k, k)].sqrt()));
        row.set(first_sd + 3 + k, Some(covariance[pair]));
    }
}

impl FixConverter {
    /// Converts those of the `inputs` from `first` on that are rows in another form.
    #[inline]
    pub(crate) fn convert_all(&mut self, context: &InputContext, inputs: &mut Vec<Input>, first: usize) {
        let mut warning = None;
        for input in &mut inputs[first..] {
            if let Input::Row(row) = input
                && row.columns().last().is_some_and(|column| column.is_other_form)
            {
                *input = match self.convert(context, row, &mut warning) {
                    Ok(converted) => Input::Row(converted),
                    Err(cause) => context.bad_row(row.line, cause),
                };
            }
        }
        inputs.extend(warning.map(|warning| context.notice(&warning)));
    }

    fn convert(
        &mut self,
        context: &InputContext,
        from: &Row,
        warning: &mut Option<String>,
    ) -> Result<Row, &'static str> {
        let count = from.columns().len() - NAMES.len();
        self.sources.take_if(|(known, _)| !Arc::ptr_eq(known, &from.origin));
        let (_, source) = self
            .sources
            .get_or_insert_with(|| (from.origin.clone(), converted_source(context, &from.origin, count)));
        let mut row = Row::empty(source, from.line);
        (row.time, row.stream) = (from.time, from.stream.clone());
        for column in from.filled_columns().filter(|&column| column < count) {
            match from.columns()[column].role {
                ColumnRole::Label => row.set_label(column, from.label(column).unwrap_or_default()),
                _ => row.set(column, from.get(column)),
            }
        }
        if let Some(point) = triple(from, count + ECEF_POSITION) {
            if !(MIN_RADIUS_METRES..f64::MAX).contains(&point.norm()) {
                return Err(
                    "x, y and z are not Earth-fixed coordinates in metres; map local ones as in --column east=x --column north=y --column up=z, or give the unit of each as in --column ecef_x:km",
                );
            }
            let (horizon, height) = LocalHorizon::from_ecef(point);
            let (lat, lon) = horizon.lat_lon_degrees();
            for (k, value) in [lat, lon, height].into_iter().enumerate() {
                row.set(GLOBAL + k, Some(value));
            }
            if let Some(sds) = triple(from, count + ECEF_POSITION + 3) {
                set_covariance(&mut row, SD, &horizon.rotation(), sds);
            }
            let to_ned = Matrix3::from_diagonal(&Vector3::new(1.0, 1.0, -1.0)) * horizon.rotation();
            if let Some(velocity) = triple(from, count + ECEF_VELOCITY) {
                (0..3).for_each(|k| row.set(VELOCITY + k, Some((to_ned * velocity)[k])));
            }
            if let Some(sds) = triple(from, count + ECEF_VELOCITY + 3) {
                set_covariance(&mut row, VELOCITY_SD, &to_ned, sds);
            }
        }
        if let Some(speed) = from.get(count + SPEED).filter(|_| from.has_column(count + COURSE)) {
            *warning = self.speed_check.observe(&row, speed).or(warning.take());
            // A receiver gives no course at rest. Apple's loggers write -1 for a value that they do not have.
            let course =
                from.get(count + COURSE).filter(|&course| course != -1.0).or((speed == 0.0).then_some(0.0));
            if let Some(course) =
                course.filter(|_| speed >= 0.0 && !self.speed_check.has_failed && row.get(VELOCITY).is_none())
            {
                let (sin, cos) = course.to_radians().sin_cos();
                for (k, part) in [cos, sin].into_iter().enumerate() {
                    row.set(VELOCITY + k, Some(speed * part));
                    from.get(count + SPEED_SD).into_iter().for_each(|sd| row.set(VELOCITY_SD + k, Some(sd)));
                }
            }
        }
        Ok(row)
    }
}
