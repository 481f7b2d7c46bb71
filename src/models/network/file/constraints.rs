//! Parses the `constraints` of a network's model file.
//!
//! An entry either prescribes the value of an observation type, such as a distance, or holds points on a line or
//! plane. With an `sd` the constraint is stochastic, and otherwise it holds exactly.

use nalgebra::Vector3;
use serde::Deserialize;
use toml::Value;

use super::parse_ids;
use crate::base::angle::parse_degrees;
use crate::base::error::{quoted, suggest_nearest};
use crate::base::unit::AngleUnit;
use crate::models::file::numbers::number_in;
use crate::models::network::{ConstraintShape, ObservationType, Survey, SurveyObservation};

/// The most points on one line or plane. The offsets of a stochastic shape have a dense covariance matrix,
/// whose factorisation grows with the cube of this number.
const MAX_POINTS_PER_SHAPE: usize = 500;

/// One entry of `constraints`.
#[derive(Deserialize)]
#[serde(
    deny_unknown_fields,
    expecting = "a table such as { type = \"distance\", points = [\"A\", \"B\"], value = 12.5 }"
)]
pub(super) struct NetworkConstraintTable {
    #[serde(rename = "type")]
    kind: String,
    points: Vec<Value>,
    value: Option<Value>,
    sd: Option<Value>,
}

/// Parses an angle in `angle_unit`, or a length if that is `None`. Degrees may have minutes and seconds.
fn parse_number(value: &Value, angle_unit: Option<AngleUnit>) -> Result<f64, String> {
    if angle_unit == Some(AngleUnit::Deg)
        && let Some(degrees) = value.as_str().and_then(parse_degrees)
    {
        return Ok(degrees);
    }
    number_in(value, angle_unit)?
        .ok_or_else(|| format!("{} is not a number", quoted(value.as_str().unwrap_or_default())))
}

impl NetworkConstraintTable {
    /// Returns the constraints that the entry stands for, and adds its points to the survey if they are new.
    /// In a plan, an entry without a value gets the value that the coordinates of its points imply.
    pub(super) fn to_constraints(
        &self,
        survey: &mut Survey,
        is_plan: bool,
    ) -> Result<Vec<SurveyObservation>, String> {
        let points = Vec::from_iter(parse_ids(&self.points)?.iter().map(|id| survey.find_or_add_point(id)));
        let mut constraints = if let Some(shape) = ConstraintShape::named(&self.kind) {
            self.shape_constraints(shape, &points, survey)?
        } else if let Some(kind) = ObservationType::named(&self.kind) {
            vec![self.value_constraint(kind, &points, survey, is_plan)?]
        } else {
            let types = ObservationType::ALL.map(ObservationType::name);
            let known = types.into_iter().chain(ConstraintShape::ALL.map(ConstraintShape::name));
            return Err(format!(
                "there is no type {}{}",
                quoted(&self.kind),
                suggest_nearest(&self.kind, known)
            ));
        };
        for constraint in &mut constraints {
            let angle_unit = constraint.kind.is_angle().then_some(survey.unit);
            constraint.sd = self.sd.as_ref().map(|sd| parse_number(sd, angle_unit)).transpose()?;
            // The index that the entry's first constraint will have identifies the entry.
            constraint.set = survey.constraints.len();
            constraint.validate()?;
        }
        Ok(constraints)
    }

    fn value_constraint(
        &self,
        kind: ObservationType,
        points: &[usize],
        survey: &Survey,
        is_plan: bool,
    ) -> Result<SurveyObservation, String> {
        if matches!(
            kind,
            ObservationType::Direction | ObservationType::Baseline(_) | ObservationType::Image(_)
        ) {
            return Err(format!("the type {} cannot be a constraint", kind.name()));
        }
        if points.len() != kind.point_count() {
            return Err(format!("the type {} takes {} points", kind.name(), kind.point_count()));
        }
        // The points are validated first, with a placeholder for the value.
        let constraint = SurveyObservation::new(kind, points, 1.0);
        constraint.validate()?;
        let value = match &self.value {
            Some(value) => parse_number(value, kind.is_angle().then_some(survey.unit))?,
            None if is_plan => survey.planned_value(&constraint, |point| survey.id(point))?,
            None => return Err("a constraint needs its `value`, unless it is for `design`".into()),
        };
        Ok(SurveyObservation { value, ..constraint })
    }

    fn shape_constraints(
        &self,
        shape: ConstraintShape,
        points: &[usize],
        survey: &Survey,
    ) -> Result<Vec<SurveyObservation>, String> {
        let (name, min_points) = (shape.name(), shape.base_point_count() + 1);
        if self.value.is_some() {
            return Err(format!("the type {name} takes no `value`"));
        }
        if !(min_points..=MAX_POINTS_PER_SHAPE).contains(&points.len()) {
            return Err(format!("the type {name} takes from {min_points} to {MAX_POINTS_PER_SHAPE} points"));
        }
        if let Some(k) = (1..points.len()).find(|&k| points[..k].contains(&points[k])) {
            return Err(format!("it names point {} twice", quoted(survey.id(points[k]))));
        }
        let position = |point: usize| {
            let [east, north, up, ..] = survey.points[point].given;
            let up = if shape == ConstraintShape::LineInPlan { 0.0 } else { up? };
            Some(Vector3::new(east?, north?, up))
        };
        shape.constraints(points, position).ok_or_else(|| match shape {
            ConstraintShape::Plane => "its points lie on one line, and so span no plane".into(),
            _ => "its points lie in one place, and so span no line".into(),
        })
    }
}
