//! Parses a model file with `kind = "network"` into a [`StreamingNetwork`].
//!
//! The file names a points file, and states the angle unit, the datum, constraints, the instrument accuracy
//! (`[sd]`), the camera, and how points move (`[[motion]]`). `template.toml` shows every key.

mod budget;
mod constraints;

use std::ops::Range;
use std::path::{Path, PathBuf};

use indexmap::IndexMap;
use serde::Deserialize;
use toml::{Spanned, Value};

use super::streaming::PointMotion;
use super::{ObservationType, StreamingNetwork, Survey};
use crate::base::error::{Error, unknown_name_message};
use crate::base::text::matches_pattern;
use crate::base::unit::AngleUnit;
use crate::model::{Parameter, is_usable_sd};
use crate::models::file::numbers::DynamicsName;
use crate::models::file::{ModelFile, explain};
use budget::parse_budget;
use constraints::NetworkConstraintTable;

/// The keys of a network's model file.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct NetworkFile {
    /// The name of the points file, or a [`PointsTable`].
    points: Option<Spanned<Value>>,
    angles: Option<Spanned<String>>,
    /// `"fixed"`, `"free"`, or a list of patterns for the datum points.
    datum: Option<Spanned<Value>>,
    #[serde(default)]
    constraints: Vec<Spanned<NetworkConstraintTable>>,
    #[serde(default)]
    sd: IndexMap<Spanned<String>, Value>,
    #[serde(default)]
    motion: Vec<Spanned<PointMotionTable>>,
    camera: Option<CameraTable>,
}

/// The long form of the key `points`: the name of the points file, and how to read it.
#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a file's name, or a table with `file`")]
pub(crate) struct PointsTable {
    file: String,
    /// Renamings of columns, such as `east=y`.
    #[serde(default)]
    pub columns: Vec<String>,
    /// The name of the decimal mark.
    pub decimal: Option<String>,
    /// Further texts that stand for an empty cell.
    #[serde(default)]
    pub missing: Vec<String>,
}

/// The points file that a model file names.
pub(crate) struct PointsFile {
    /// The path, resolved against the folder of the model file.
    pub path: PathBuf,
    pub format: PointsTable,
    /// The bytes of the model file that name the points file, for error messages.
    pub span: Range<usize>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table with `focal_length`")]
struct CameraTable {
    /// The focal length in metres.
    focal_length: Spanned<f64>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table with `points`, `dynamics` and `noise`")]
struct PointMotionTable {
    /// Patterns for point ids. Without them, the motion applies to all points.
    points: Option<Vec<Value>>,
    dynamics: DynamicsName,
    noise: Option<f64>,
    rate_sd: Option<f64>,
}

/// Builds the model that `file` describes. If it names a points file, `read_points` is called to add that
/// file's points to the survey, because a model does no input or output of its own.
pub(crate) fn read(
    file: &ModelFile,
    read_points: impl FnOnce(&ModelFile, &PointsFile, &mut Survey) -> Result<(), Error>,
) -> Result<StreamingNetwork, Error> {
    let tables: NetworkFile = file.parse()?;
    let angle_unit = match &tables.angles {
        Some(name) => AngleUnit::parse(name.get_ref()).map_err(|cause| file.error(name.span(), cause))?,
        None => AngleUnit::default(),
    };
    let mut survey = Survey::new(angle_unit);
    if let Some(points) = &tables.points {
        read_points(file, &locate_points_file(file, points)?, &mut survey)?;
    }
    if let Some(datum) = &tables.datum {
        set_datum(datum.get_ref(), &mut survey).map_err(|cause| file.error(datum.span(), cause))?;
    }
    for (name, value) in &tables.sd {
        set_sd(name.get_ref(), value, &mut survey).map_err(|cause| file.error(name.span(), cause))?;
    }
    share_budgets(&mut survey, ObservationType::SlopeDistance, ObservationType::Distance);
    share_budgets(&mut survey, ObservationType::Image(0), ObservationType::Image(1));

    survey.weighted = survey.constraints.len();
    for table in &tables.constraints {
        let constraints = table.get_ref().to_constraints(&mut survey, file.is_plan);
        survey.constraints.extend(constraints.map_err(|cause| file.error(table.span(), cause))?);
    }
    if let Some(CameraTable { focal_length }) = &tables.camera {
        if !is_usable_sd(*focal_length.get_ref()) {
            return Err(file.error(focal_length.span(), "focal_length must be a positive number"));
        }
        survey.focal_length = Some(*focal_length.get_ref());
    }
    let mut motions = Vec::new();
    for table in &tables.motion {
        motions.push(table.get_ref().to_motion(&survey).map_err(|cause| file.error(table.span(), cause))?);
    }
    Ok(StreamingNetwork::new(survey, motions))
}

/// Parses a list of point ids. An id may be written as a whole number.
fn parse_ids(values: &[Value]) -> Result<Vec<String>, String> {
    let id = |value: &Value| match value {
        Value::String(id) => Ok(id.trim().into()),
        Value::Integer(id) => Ok(id.to_string()),
        _ => Err("a point's id is a text in quotes".into()),
    };
    values.iter().map(id).collect()
}

/// Parses the value of the key `points`.
fn locate_points_file(file: &ModelFile, points: &Spanned<Value>) -> Result<PointsFile, Error> {
    let format = match points.get_ref() {
        Value::String(name) => PointsTable { file: name.clone(), ..PointsTable::default() },
        table => PointsTable::deserialize(table.clone())
            .map_err(|error| file.error(points.span(), Error::model(explain(&error))))?,
    };
    let path = Path::new(&file.name).with_file_name("").join(&format.file);
    Ok(PointsFile { path, format, span: points.span() })
}

/// Applies the key `datum`, by marking the points that take part in a free datum.
fn set_datum(datum: &Value, survey: &mut Survey) -> Result<(), String> {
    match datum {
        Value::String(name) if name == "fixed" => {}
        Value::String(name) if name == "free" => {
            for point in survey.points.values_mut().chain([&mut survey.unlisted]) {
                point.include_in_datum();
            }
        }
        Value::Array(patterns) => {
            for pattern in parse_ids(patterns)? {
                if !survey.points.keys().any(|id| matches_pattern(&pattern, id)) {
                    return Err(unknown_name_message(
                        "point",
                        &pattern,
                        survey.points.keys().map(|id| &**id),
                    ));
                }
                for (_, point) in survey.points.iter_mut().filter(|(id, _)| matches_pattern(&pattern, id)) {
                    point.include_in_datum();
                }
            }
        }
        _ => return Err("datum is \"fixed\", \"free\", or a list of the points that carry a free one".into()),
    }
    Ok(())
}

/// Applies one entry of the table `[sd]`.
fn set_sd(name: &str, value: &Value, survey: &mut Survey) -> Result<(), String> {
    let accuracy = &mut survey.accuracy;
    match name {
        "centring" => accuracy.centring_sd = parse_budget(value, None)?.constant,
        "instrument_height" => accuracy.height_sd = parse_budget(value, None)?.constant,
        _ => {
            let known = ObservationType::ALL
                .map(ObservationType::name)
                .into_iter()
                .chain(["centring", "instrument_height"]);
            let kind = ObservationType::named(name).ok_or_else(|| unknown_name_message("sd", name, known))?;
            let budget = parse_budget(value, kind.is_angle().then_some(survey.unit))?;
            if budget.constant + budget.per_metre + budget.per_root_km == 0.0 {
                return Err("an sd must be a positive number".into());
            }
            // The three components of a baseline have one name.
            for same in ObservationType::ALL.into_iter().filter(|other| other.name() == kind.name()) {
                accuracy.budgets[same.index()] = Some(budget);
            }
        }
    }
    Ok(())
}

/// Gives each of two related types the error budget of the other, if it has none of its own.
fn share_budgets(survey: &mut Survey, first: ObservationType, second: ObservationType) {
    let budgets = &mut survey.accuracy.budgets;
    let (first, second) = (first.index(), second.index());
    budgets[first] = budgets[first].or(budgets[second]);
    budgets[second] = budgets[second].or(budgets[first]);
}

impl PointMotionTable {
    fn to_motion(&self, survey: &Survey) -> Result<PointMotion, String> {
        if matches!(self.dynamics, DynamicsName::GaussMarkov) {
            return Err(
                "a point's dynamics are constant, random-walk, constant-velocity or constant-acceleration"
                    .into(),
            );
        }
        let dynamics = self.dynamics.with(self.noise, None, None)?;
        let parameter = Parameter::new("").dynamics(dynamics);
        match self.rate_sd {
            Some(sd) => parameter.rate_sd(sd).validate()?,
            None => parameter.validate()?,
        }
        let patterns = match &self.points {
            Some(patterns) => parse_ids(patterns)?,
            None => vec!["*".into()],
        };
        // A pattern may be meant for points that are not listed, so only a wrong letter case is refused.
        let ids = || survey.points.keys().map(|id| &**id);
        for pattern in patterns.iter().filter(|pattern| !ids().any(|id| matches_pattern(pattern, id))) {
            if ids().any(|id| matches_pattern(&pattern.to_lowercase(), &id.to_lowercase())) {
                return Err(unknown_name_message("point", pattern, ids()));
            }
        }
        Ok(PointMotion { patterns, dynamics, rate_sd: self.rate_sd })
    }
}
