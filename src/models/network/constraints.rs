//! The `constraints` of a network's model file.

use nalgebra::Vector3;
use serde::Deserialize;
use toml::Value;

use super::tables::ids;
use crate::base::angle::parse_degrees;
use crate::base::error::{hint, quoted};
use crate::base::unit::AngleUnit;
use crate::models::network::{ConstraintShape, ObservationType, Survey, SurveyObservation, UP};
use crate::setup::numbers::number_in;

/// The offsets of a stochastic shape are one dense block.
const MAX_IN_A_SHAPE: usize = 500;

#[derive(Deserialize)]
#[serde(
    deny_unknown_fields,
    expecting = "a table such as { type = \"distance\", points = [\"A\", \"B\"], value = 12.5 }"
)]
pub(super) struct ConstraintTable {
    #[serde(rename = "type")]
    kind: String,
    points: Vec<Value>,
    value: Option<Value>,
    sd: Option<Value>,
}

fn number(value: &Value, unit: Option<AngleUnit>) -> Result<f64, String> {
    match value.as_str().and_then(parse_degrees).filter(|_| unit == Some(AngleUnit::Deg)) {
        Some(degrees) => Ok(degrees),
        None => number_in(value, unit)?
            .ok_or_else(|| format!("{} is not a number", quoted(value.as_str().unwrap_or_default()))),
    }
}

impl ConstraintTable {
    /// In a plan, one without a value gets that of its points' coordinates.
    pub(super) fn sights(
        &self,
        survey: &mut Survey,
        is_plan: bool,
    ) -> Result<Vec<SurveyObservation>, String> {
        let points = Vec::from_iter(ids(&self.points)?.iter().map(|id| survey.find_or_add_point(id)));
        let mut sights = match (ConstraintShape::named(&self.kind), ObservationType::named(&self.kind)) {
            (Some(shape), _) => self.of_shape(shape, &points, survey)?,
            (_, Some(of)) => vec![self.of_type(of, &points, survey, is_plan)?],
            _ => {
                let known = ObservationType::ALL
                    .map(ObservationType::name)
                    .into_iter()
                    .chain(ConstraintShape::ALL.map(ConstraintShape::name));
                return Err(format!("there is no type {}{}", quoted(&self.kind), hint(&self.kind, known)));
            }
        };
        for sight in &mut sights {
            let unit = sight.kind.is_angle().then_some(survey.unit);
            sight.sd = self.sd.as_ref().map(|sd| number(sd, unit)).transpose()?;
            sight.set = survey.constraints.len();
            sight.validate()?;
        }
        Ok(sights)
    }

    fn of_type(
        &self,
        of: ObservationType,
        points: &[usize],
        survey: &Survey,
        is_plan: bool,
    ) -> Result<SurveyObservation, String> {
        if matches!(of, ObservationType::Direction | ObservationType::Baseline(_) | ObservationType::Image(_))
        {
            return Err(format!("the type {} cannot be a constraint", of.name()));
        } else if points.len() != of.point_count() {
            return Err(format!("the type {} takes {} points", of.name(), of.point_count()));
        }
        let sight = SurveyObservation::new(of, points, 1.0);
        sight.validate()?;
        let value = match &self.value {
            Some(value) => number(value, of.is_angle().then_some(survey.unit))?,
            None if is_plan => survey.planned_value(&sight, |point| survey.id(point))?,
            None => return Err("a constraint needs its `value`, unless it is for `design`".into()),
        };
        Ok(SurveyObservation { value, ..sight })
    }

    fn of_shape(
        &self,
        shape: ConstraintShape,
        points: &[usize],
        survey: &Survey,
    ) -> Result<Vec<SurveyObservation>, String> {
        let name = shape.name();
        if self.value.is_some() {
            return Err(format!("the type {name} takes no `value`"));
        } else if !(shape.base_point_count() + 1..=MAX_IN_A_SHAPE).contains(&points.len()) {
            return Err(format!(
                "the type {name} takes from {} to {MAX_IN_A_SHAPE} points",
                shape.base_point_count() + 1
            ));
        } else if let Some(k) = (1..points.len()).find(|&k| points[..k].contains(&points[k])) {
            return Err(format!("it names point {} twice", quoted(survey.id(points[k]))));
        }
        let place = |point: usize| {
            let given = survey.points[point].given;
            Some(Vector3::new(
                given[0]?,
                given[1]?,
                given[UP].or((shape == ConstraintShape::LineInPlan).then_some(0.0))?,
            ))
        };
        let spans = if shape == ConstraintShape::Plane {
            "on one line, and so span no plane"
        } else {
            "in one place, and so span no line"
        };
        shape.constraints(points, place).ok_or_else(|| format!("its points lie {spans}"))
    }
}
