//! A points file: id, east, north, up, fixed, a camera's attitude, and the sds of weighted points.

use std::io::BufReader;
use std::sync::Arc;

use crate::base::error::{Error, Reason, listed, quoted};
use crate::base::unit::AngleUnit;
use crate::io::format::Decoder;
use crate::io::table::{ColumnBinding, Dialect, is_missing, normalize_name};
use crate::model::{Column, ColumnRole, Row};
use crate::models::network::{
    COORDINATES, CoordinateStatus, OMEGA, ObservationType, Survey, SurveyObservation, SurveyPoint,
};
use crate::record::Input;

#[rustfmt::skip]
const NAMES: [&str; 14] = [
    "id", "east", "north", "up", "omega", "phi", "kappa",
    "fixed", "sd_east", "sd_north", "sd_up", "sd_omega", "sd_phi", "sd_kappa",
];
const FIXED: usize = 7;

/// Titles that may mean these columns, or others. Passing over one would lose it without a word.
const UNCLEAR: [(usize, &[&str]); 3] = [
    (1, &["x", "y", "e", "n"]),
    (4, &["roll", "pitch", "yaw"]),
    (FIXED + 1, &["sd", "sdx", "sdy", "stdev", "sigma"]),
];
const SETTLE: &str = "\nFor a points file the model says so, as in points = { file = \"points.csv\", columns = [\"east=y\", \"north=x\"], decimal = \"comma\" }";

fn columns(unit: AngleUnit) -> Arc<[Column]> {
    let column = |(k, name): (usize, &&str)| match k % FIXED {
        0 => Column::new(name, ColumnRole::Label),
        axis if axis > OMEGA => Column::exact(name).angular(unit),
        _ => Column::exact(name).unit("m"),
    };
    NAMES.iter().enumerate().map(column).collect()
}

fn vet(header: &ColumnBinding) -> Result<(), String> {
    let has = |k: usize| header.origin.places[k].is_some();
    let is_unclear =
        |title: &&str| UNCLEAR.iter().any(|(k, keys)| !has(*k) && keys.contains(&&*normalize_name(title)));
    if !has(0) {
        Err(format!("it has {}, but no column \"id\"", listed(header.titles())))
    } else if let Some(title) = header.unread_titles().find(is_unclear) {
        Err(format!("the column {} would not be read; the names are {}", quoted(title), listed(NAMES)))
    } else if has(1) != has(2) || (!has(1) && !has(3) && header.unread_titles().next().is_some()) {
        let titles = listed(header.titles());
        Err(format!("it has {titles}, but coordinates are called east, north and up"))
    } else {
        header.warnings.first().cloned().map_or(Ok(()), Err)
    }
}

pub(super) fn read(
    name: &str,
    file: std::fs::File,
    dialect: Dialect,
    survey: &mut Survey,
) -> Result<(), Error> {
    let decoder = Decoder::for_list(name, columns(survey.unit), vet).with_dialect(dialect);
    let invalid = |line: u64, cause: &str| Error::Model(Reason::at(name, line, cause));
    let source = survey.sources.len() as u32;
    survey.sources.push(name.into());
    let take = |input: Input| match input {
        Input::Row(row) => add(&row, source, survey).map_err(|cause| invalid(row.line, &cause)),
        Input::Event(event) => {
            Err(invalid(event.line.unwrap_or(0), event.message.trim_end_matches("; row skipped")))
        }
        _ => Ok(()),
    };
    decoder.read_to_end(BufReader::new(file), take).map_err(|error| match error {
        Error::Columns(reason) | Error::Ambiguous(reason) => Error::Model(reason.followed_by(SETTLE)),
        Error::Input(reason) if reason.line().is_none() => Error::Model(Reason::of(
            name,
            "a points file needs a header line, such as id,east,north,up,fixed",
        )),
        Error::Input(reason) => Error::Model(reason),
        error => error,
    })
}

fn add(row: &Row, source: u32, survey: &mut Survey) -> Result<(), String> {
    let (id, line) = (row.label(0).unwrap_or_default(), row.line.try_into().unwrap_or(0));
    if id.is_empty() {
        return Err("its id is empty".into());
    } else if survey.points.contains_key(id) {
        return Err(format!("point {} is listed twice", quoted(id)));
    }
    let number = |k: usize| match row.get(k) {
        Some(value) if value.is_nan() || value.abs() >= super::MAX_INPUT_MAGNITUDE => {
            Err(format!("column {}: {value:?} is no usable number", quoted(NAMES[k])))
        }
        value => Ok(value),
    };
    let letters = row.label(FIXED).unwrap_or_default().to_lowercase();
    let letters = if is_missing(&letters) || ["no", "free"].contains(&&*letters) { "" } else { &letters };
    if letters.contains(|c: char| !"enuopk ".contains(c)) {
        return Err(format!(
            "column \"fixed\": {} must be letters out of e, n and u, and for a camera o, p and k",
            quoted(letters)
        ));
    }
    let (mut point, mut weighted) = (SurveyPoint::default(), Vec::new());
    for (axis, name) in COORDINATES.into_iter().enumerate() {
        let (value, sd, is_fixed) =
            (number(1 + axis)?, number(FIXED + 1 + axis)?, letters.contains(&name[..1]));
        if value.is_none() && (is_fixed || sd.is_some()) {
            return Err(format!("point {} is fixed or weighted in {name}, which is empty", quoted(id)));
        }
        (point.given[axis], point.status[axis]) =
            (value, if is_fixed { CoordinateStatus::Fixed } else { CoordinateStatus::Free });
        if let Some(value) = value.filter(|_| sd.is_some() && !is_fixed) {
            let sight = SurveyObservation {
                sd,
                source,
                line,
                ..SurveyObservation::new(
                    ObservationType::Coordinate(axis as u8),
                    &[survey.points.len()],
                    value,
                )
            };
            sight.validate()?;
            weighted.push(sight);
        }
    }
    if point.given[0].is_some() != point.given[1].is_some() {
        return Err(format!("point {} needs both east and north, or neither", quoted(id)));
    }
    // A comment that happens to have no more fields than the header.
    if !id.starts_with('#') || point.given != [None; 6] {
        survey.constraints.append(&mut weighted);
        survey.points.insert(id.into(), point);
    }
    Ok(())
}
