//! The columns of a network's rows, and the sights that a row holds.

use smallvec::SmallVec;

use crate::base::error::{hint, quoted};
use crate::base::unit::AngleUnit;
use crate::model::{Column, ColumnRole, Row};
use crate::models::survey::{AXES, Sight, Survey, Type};

const TYPE: usize = 0;
/// `from`, `to` and `back`.
const ENDS: usize = 1;
pub(super) const SET: usize = 4;
pub(super) const VALUE: usize = 5;
const SD: usize = 6;
const HEIGHTS: usize = 7;
const LENGTH: usize = 9;
/// A baseline's three components, their sds, and the covariances of [`PAIRS`].
const COMPONENTS: usize = 10;
const SDS: usize = 13;
const COVARIANCES: usize = 16;
const PAIRS: [(usize, usize); 3] = [(0, 1), (1, 2), (0, 2)];
const FACE: usize = 19;
const FOCAL_LENGTH: usize = 20;
/// One for each of [`Type::ALL`].
pub(super) const TYPED: usize = 21;

pub(super) fn all(unit: AngleUnit) -> Vec<Column> {
    let observed = |name: &str| Column::observed(name).unit("m").needs(TYPE).needs(ENDS);
    let length = |name: &str| Column::exact(name).unit("m");
    let mut columns =
        Vec::from(["type", "from", "to", "back", "set"].map(|name| Column::new(name, ColumnRole::Label)));
    columns.extend([observed("value"), length("sd")].map(|column| column.angular(unit)));
    columns.extend(["instrument_height", "target_height", "length"].map(length));
    columns.extend(AXES.map(|axis| observed(&format!("d_{axis}"))));
    columns.extend(AXES.map(|axis| length(&format!("sd_{axis}"))));
    columns
        .extend(["cov_north_east", "cov_north_up", "cov_east_up"].map(|name| Column::exact(name).unit("m2")));
    columns.extend(["face", "focal_length"].map(Column::exact));
    columns.extend(Type::ALL.map(|of| match of {
        Type::Baseline(axis) => {
            Column::new(&format!("baseline {}", AXES[usize::from(axis)]), ColumnRole::Typed).group("baseline")
        }
        of => Column::new(of.name(), ColumnRole::Typed),
    }));
    columns.push(Column::of_constraints());
    columns
}

/// What a row says. Its sights do not know their points yet.
pub(super) struct Read<'a> {
    /// Of `from`, `to` and `back`. Those that it does not have repeat the first.
    pub ids: [&'a str; 3],
    pub sights: SmallVec<[Sight; 1]>,
    pub covariances: Vec<(usize, usize, f64)>,
}

fn type_named(name: &str) -> Result<Type, String> {
    Type::named(name)
        .ok_or_else(|| format!("there is no type {}{}", quoted(name), hint(name, Type::ALL.map(Type::name))))
}

pub(super) fn ids(row: &Row) -> [&str; 3] {
    std::array::from_fn(|k| row.label(ENDS + k).unwrap_or_default())
}

/// The row's type, the ids of its points, and for each the first place that has this id.
fn ends(row: &Row) -> Result<(Type, [&str; 3], [usize; 3]), String> {
    let of = type_named(row.label(TYPE).ok_or("its type is empty")?)?;
    let mut ids = ids(row);
    if let Some(k) = (0..of.points()).find(|&k| ids[k].is_empty()) {
        return Err(format!(
            "this {} needs a point in the column {}",
            of.name(),
            quoted(row.columns()[ENDS + k].name())
        ));
    }
    (of.points()..3).for_each(|k| ids[k] = ids[0]);
    Ok((of, ids, ids.map(|id| ids.iter().position(|&other| other == id).unwrap_or(0))))
}

/// A sight of the row, still without its value and sd.
fn bare(row: &Row, of: Type, points: &[usize], survey: &Survey) -> Result<Sight, String> {
    let length = match of {
        Type::Image(_) => Some(
            row.get(FOCAL_LENGTH)
                .or(survey.focal_length)
                .ok_or("an image needs a focal_length, in the model's [camera] or in a column")?,
        ),
        _ => row.get(LENGTH),
    };
    let heights = [0, 1].map(|k| row.get(HEIGHTS + k).unwrap_or(0.0));
    Ok(Sight { heights, length, ..Sight::new(of, points, 1.0) })
}

/// The row with the values that its points' coordinates give. Where there are none, it keeps its own.
/// A baseline has the components with a value, or else those with an sd, or else all.
pub(super) fn planned(row: &Row, survey: &Survey) -> Result<Row, String> {
    let ((of, ids, same), mut planned) = (ends(row)?, row.widened());
    let mut fill = |column: usize, of: Type| -> Result<(), String> {
        let sight = bare(row, of, &same, survey)?;
        sight.fault().map_or(Ok(()), Err)?;
        match survey.planned_value(&sight, |end| ids[end]) {
            Ok(value) => {
                [(column, Some(value)), (FACE, None)].into_iter().for_each(|(j, cell)| planned.set(j, cell))
            }
            Err(cause) => _ = row.get(column).ok_or(cause)?,
        }
        Ok(())
    };
    if let Type::Baseline(_) = of {
        let marks =
            [COMPONENTS, SDS].into_iter().find(|first| (0..3).any(|axis| row.get(first + axis).is_some()));
        let mut axes = (0..3).filter(|axis| marks.is_none_or(|first| row.get(first + axis).is_some()));
        axes.try_for_each(|axis| fill(COMPONENTS + axis, Type::Baseline(axis as u8)))?;
    } else {
        fill(VALUE, of)?;
    }
    Ok(planned)
}

/// `None` for a row that observes nothing.
pub(super) fn read<'a>(row: &'a Row, survey: &Survey) -> Result<Option<Read<'a>>, String> {
    let components = || (0..3).filter_map(|axis| Some((axis, row.get(COMPONENTS + axis)?)));
    if row.get(VALUE).is_none() && components().next().is_none() {
        return Ok(None);
    }
    let (of, ids, same) = ends(row)?;
    let sight = |of: Type, value: f64, sd: Option<f64>| {
        let sight = Sight { value, sd, ..bare(row, of, &same, survey)? };
        sight.fault().map_or(Ok(()), Err)?;
        if sd.is_none() && survey.accuracy.budgets[of.index()].is_none() {
            return Err(format!("it has no sd, and the model's [sd] has none for the type {}", of.name()));
        }
        let needs_length =
            survey.accuracy.budgets[of.index()].is_some_and(|it| it.per_metre + it.per_root_km > 0.0);
        let is_placed = |id: &&str| survey.points.get(*id).is_some_and(|point| point.given[0].is_some());
        if of == Type::HeightDifference
            && sd.or(sight.length).is_none()
            && needs_length
            && !ids.iter().all(is_placed)
        {
            return Err("its sd takes the line's `length`, or east and north of both points".into());
        }
        Ok(sight)
    };
    let mut read = Read { ids, sights: SmallVec::new(), covariances: Vec::new() };
    if !matches!(of, Type::Baseline(_)) {
        let half_turns = match row.get(FACE) {
            None | Some(1.0) => 0.0,
            Some(2.0) => f64::from(of == Type::Direction),
            Some(_) => return Err("its face must be 1 or 2".into()),
        };
        let value = row.get(VALUE).ok_or("its value is empty")? - half_turns * survey.unit.turn() / 2.0;
        let value = if half_turns > 0.0 { value.rem_euclid(survey.unit.turn()) } else { value };
        read.sights.push(sight(of, value, row.get(SD))?);
        return Ok(Some(read));
    }
    for (axis, value) in components() {
        read.sights.push(sight(Type::Baseline(axis as u8), value, row.get(SDS + axis).or(row.get(SD)))?);
    }
    let place = |axis: usize| components().position(|component| component.0 == axis);
    let covariance =
        |(k, &(i, j)): (usize, &(usize, usize))| Some((place(i)?, place(j)?, row.get(COVARIANCES + k)?));
    read.covariances.extend(PAIRS.iter().enumerate().filter_map(covariance));
    if read.sights.is_empty() {
        return Err("a baseline has its values in the columns d_east, d_north and d_up".into());
    }
    let mut correlations = nalgebra::Matrix3::identity();
    for &(i, j, covariance) in &read.covariances {
        let sds = read.sights[i].sd.zip(read.sights[j].sd).ok_or("covariances need their sds beside them")?;
        correlations[(j, i)] = covariance / (sds.0 * sds.1);
    }
    let is_definite = correlations.cholesky().is_some_and(|factor| factor.determinant() > 1e-10);
    is_definite
        .then_some(Some(read))
        .ok_or_else(|| "its sds and covariances are not positive definite".into())
}
