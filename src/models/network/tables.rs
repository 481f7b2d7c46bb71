//! The tables of a network's model file.

use std::path::Path;

use indexmap::IndexMap;
use serde::Deserialize;
use toml::{Spanned, Value};

use super::budget::budget;
use super::constraints::ConstraintTable;
use super::points;
use crate::base::error::{Error, no_such};
use crate::base::text::matches;
use crate::base::unit::AngleUnit;
use crate::io::table::Dialect;
use crate::model::{Dynamics, Parameter, is_usable_sd};
use crate::models::network::{ObservationType, Survey};
use crate::setup::file::{File, explain};
use crate::setup::numbers::DynamicsName;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct NetworkFile {
    points: Option<Spanned<Value>>,
    #[serde(default)]
    angles: AngleUnit,
    datum: Option<Spanned<Value>>,
    #[serde(default)]
    constraints: Vec<Spanned<ConstraintTable>>,
    #[serde(default)]
    sd: IndexMap<Spanned<String>, Value>,
    #[serde(default)]
    motion: Vec<Spanned<MotionTable>>,
    camera: Option<CameraTable>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a file's name, or a table with `file`")]
struct PointsTable {
    file: String,
    #[serde(default)]
    columns: Vec<String>,
    decimal: Option<String>,
    #[serde(default)]
    missing: Vec<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table with `focal_length`")]
struct CameraTable {
    focal_length: Spanned<f64>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table with `points`, `dynamics` and `noise`")]
struct MotionTable {
    points: Option<Vec<Value>>,
    dynamics: DynamicsName,
    noise: Option<f64>,
    rate_sd: Option<f64>,
}

/// How some points move.
#[derive(Debug)]
pub(super) struct PointMotion {
    patterns: Vec<String>,
    pub dynamics: Dynamics,
    pub rate_sd: Option<f64>,
}

impl PointMotion {
    pub(super) fn holds_for(&self, id: &str) -> bool {
        self.patterns.iter().any(|pattern| matches(pattern, id))
    }
}

pub(super) fn ids(values: &[Value]) -> Result<Vec<String>, String> {
    let id = |value: &Value| {
        value.as_str().map(|id| id.trim().into()).or(value.as_integer().map(|id| id.to_string()))
    };
    values.iter().map(id).collect::<Option<_>>().ok_or_else(|| "a point's id is a text in quotes".into())
}

pub(super) fn read(file: &File) -> Result<(Survey, Vec<PointMotion>), Error> {
    let tables: NetworkFile = file.parse()?;
    let mut survey = Survey::new(tables.angles);
    if let Some(points) = &tables.points {
        let (name, dialect) =
            points_file(points.get_ref()).map_err(|cause| file.error(points.span(), cause))?;
        let path = Path::new(&file.name).with_file_name("").join(name);
        let opened = std::fs::File::open(&path)
            .map_err(|error| file.error(points.span(), Error::io(path.display(), error)))?;
        points::read(&path.display().to_string(), opened, dialect, &mut survey)?;
    }
    if let Some(datum) = &tables.datum {
        set_datum(datum.get_ref(), &mut survey).map_err(|cause| file.error(datum.span(), cause))?;
    }
    for (name, value) in &tables.sd {
        set_sd(name.get_ref(), value, &mut survey).map_err(|cause| file.error(name.span(), cause))?;
    }
    let twins = [
        (ObservationType::SlopeDistance, ObservationType::Distance),
        (ObservationType::Image(0), ObservationType::Image(1)),
    ];
    for (of, like) in twins.into_iter().flat_map(|(a, b)| [(a, b), (b, a)]) {
        let budgets = &mut survey.accuracy.budgets;
        budgets[of.index()] = budgets[of.index()].or(budgets[like.index()]);
    }
    survey.weighted = survey.constraints.len();
    for table in &tables.constraints {
        let sights = table.get_ref().sights(&mut survey, file.is_plan);
        survey.constraints.extend(sights.map_err(|cause| file.error(table.span(), cause))?);
    }
    if let Some(CameraTable { focal_length }) = &tables.camera {
        if !is_usable_sd(*focal_length.get_ref()) {
            return Err(file.error(focal_length.span(), "focal_length must be a positive number"));
        }
        survey.focal_length = Some(*focal_length.get_ref());
    }
    let motion = |table: &Spanned<MotionTable>| {
        table.get_ref().motion(&survey).map_err(|cause| file.error(table.span(), cause))
    };
    let motions = tables.motion.iter().map(motion).collect::<Result<_, _>>()?;
    Ok((survey, motions))
}

fn points_file(value: &Value) -> Result<(String, Dialect), Error> {
    if let Some(name) = value.as_str() {
        return Ok((name.into(), Dialect::new()));
    }
    let table = PointsTable::deserialize(value.clone()).map_err(|error| Error::model(explain(&error)))?;
    Ok((table.file, Dialect::of_settings(&table.columns, &table.missing, None, table.decimal.as_deref())?))
}

fn set_datum(datum: &Value, survey: &mut Survey) -> Result<(), String> {
    let patterns = match (datum.as_str(), datum.as_array()) {
        (Some("fixed"), _) => return Ok(()),
        (Some("free"), _) => {
            survey.unlisted.include_in_datum();
            vec!["*".into()]
        }
        (_, Some(chosen)) => ids(chosen)?,
        _ => return Err("datum is \"fixed\", \"free\", or a list of the points that carry a free one".into()),
    };
    for pattern in &patterns {
        let chosen = survey.points.iter_mut().filter(|(id, _)| matches(pattern, id));
        let marked = chosen.map(|(_, point)| point.include_in_datum());
        if marked.count() == 0 && datum.is_array() {
            return Err(no_such("point", pattern, survey.points.keys().map(|id| &**id)));
        }
    }
    Ok(())
}

fn set_sd(name: &str, value: &Value, survey: &mut Survey) -> Result<(), String> {
    let (unit, accuracy) = (survey.unit, &mut survey.accuracy);
    match name {
        "centring" => accuracy.centring_sd = budget(value, None)?.constant,
        "instrument_height" => accuracy.height_sd = budget(value, None)?.constant,
        _ => {
            let known = ObservationType::ALL
                .map(ObservationType::name)
                .into_iter()
                .chain(["centring", "instrument_height"]);
            let of = ObservationType::named(name).ok_or_else(|| no_such("sd", name, known))?;
            let budget = budget(value, of.is_angle().then_some(unit))?;
            if budget.constant + budget.per_metre + budget.per_root_km == 0.0 {
                return Err("an sd must be a positive number".into());
            }
            ObservationType::ALL
                .iter()
                .filter(|other| other.name() == of.name())
                .for_each(|of| accuracy.budgets[of.index()] = Some(budget));
        }
    }
    Ok(())
}

impl MotionTable {
    fn motion(&self, survey: &Survey) -> Result<PointMotion, String> {
        if matches!(self.dynamics, DynamicsName::GaussMarkov) {
            return Err(
                "a point's dynamics are constant, random-walk, constant-velocity or constant-acceleration"
                    .into(),
            );
        }
        let dynamics = self.dynamics.with(self.noise, None, None)?;
        self.rate_sd
            .into_iter()
            .fold(Parameter::new("").dynamics(dynamics), Parameter::rate_sd)
            .fault()
            .map_or(Ok(()), Err)?;
        let patterns = self.points.as_deref().map_or(Ok(vec!["*".into()]), ids)?;
        // A point need not be listed, so only a slip of the letter case can be told.
        let ids = || survey.points.keys().map(|id| &**id);
        for pattern in patterns.iter().filter(|pattern| !ids().any(|id| matches(pattern, id))) {
            if ids().any(|id| matches(&pattern.to_lowercase(), &id.to_lowercase())) {
                return Err(no_such("point", pattern, ids()));
            }
        }
        Ok(PointMotion { patterns, dynamics, rate_sd: self.rate_sd })
    }
}
