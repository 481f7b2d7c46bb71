//! The columns of a network's input, and the parsing of one row into observations.
//!
//! A row names a `type` and its points, and holds one `value`. A baseline row instead holds up to three
//! components with their covariances. Batch and streaming estimation both parse rows here.

use std::ops::Range;

use nalgebra::Matrix3;
use smallvec::{SmallVec, smallvec};

use super::{AXES, EAST, ObservationType, Survey, SurveyObservation};
use crate::base::error::{quoted, suggest_nearest};
use crate::base::unit::AngleUnit;
use crate::model::{Column, ColumnId, Row};
use crate::models::correlation::NOT_POSITIVE_DEFINITE;

// The indices of the columns that `declare` returns. Stored rows refer to them.
const TYPE: usize = 0;
/// The first of the columns `from`, `to` and `back`.
const FIRST_POINT: usize = 1;
pub(super) const SET: usize = 4;
pub(super) const VALUE: usize = 5;
const SD: usize = 6;
/// The first of the columns `instrument_height` and `target_height`.
const FIRST_HEIGHT: usize = 7;
const LENGTH: usize = 9;
/// The first of the three components of a baseline.
const FIRST_COMPONENT: usize = 10;
pub(super) const BASELINE_COMPONENTS: Range<usize> = FIRST_COMPONENT..FIRST_COMPONENT + 3;
/// The first of the three standard deviations of a baseline.
const FIRST_COMPONENT_SD: usize = 13;
/// The first of the three covariances of a baseline, in the order of [`COVARIANCE_AXES`].
const FIRST_COVARIANCE: usize = 16;
const FACE: usize = 19;
const FOCAL_LENGTH: usize = 20;
/// The first of the columns that stand for the types in [`ObservationType::ALL`]. No input fills them;
/// an equation names one of them so that results can be grouped by type.
pub(super) const FIRST_TYPE_COLUMN: usize = 21;

/// The pair of axes of each covariance column.
const COVARIANCE_AXES: [(usize, usize); 3] = [(0, 1), (1, 2), (0, 2)];
/// A baseline's correlation matrix counts as singular unless its determinant exceeds this.
const MIN_CORRELATION_DETERMINANT: f64 = 1e-10;

/// Declares that a column holds angles in `unit`. Degrees may be typed with minutes and seconds.
pub(crate) fn with_angle_unit(column: Column, unit: AngleUnit) -> Column {
    if unit == AngleUnit::Deg { column.degrees() } else { column.unit(unit.name()) }
}

/// Returns the columns of a network whose angles are in `unit`.
pub(super) fn declare(unit: AngleUnit) -> Vec<Column> {
    // Equations are filed under the type of their observation, so these columns never have a bias.
    let observed = |name: &str| {
        Column::observed(name).unit("m").needs(TYPE).needs(FIRST_POINT).without_bias_hypothesis()
    };
    let length = |name: &str| Column::exact(name).unit("m");
    let mut columns = Vec::from(["type", "from", "to", "back", "set"].map(Column::label));
    columns.extend([observed("value"), length("sd")].map(|column| with_angle_unit(column, unit)));
    columns.extend(["instrument_height", "target_height", "length"].map(length));
    columns.extend(AXES.map(|axis| observed(&format!("d_{axis}"))));
    columns.extend(AXES.map(|axis| length(&format!("sd_{axis}"))));
    columns
        .extend(["cov_north_east", "cov_north_up", "cov_east_up"].map(|name| Column::exact(name).unit("m2")));
    columns.extend(["face", "focal_length"].map(Column::exact));
    columns.extend(ObservationType::ALL.map(|kind| match kind {
        ObservationType::Baseline(axis) => {
            Column::observation_type(&format!("baseline {}", AXES[usize::from(axis)])).group("baseline")
        }
        kind => Column::observation_type(kind.name()),
    }));
    columns.push(Column::for_constraints());
    columns
}

/// The observations of one row.
pub(super) struct ParsedSurveyRow<'a> {
    /// The ids of `from`, `to` and `back`. Those that the type does not use repeat the first.
    pub ids: [&'a str; 3],
    /// The observations. Their `points` index `ids`; the caller replaces them by indices in its survey.
    pub observations: SmallVec<[SurveyObservation; 1]>,
    /// Covariances, each as two indices in `observations` and the value.
    pub covariances: Vec<(usize, usize, f64)>,
}

/// Returns the text of the columns `from`, `to` and `back`.
pub(super) fn point_ids(row: &Row) -> [&str; 3] {
    std::array::from_fn(|k| row.text(ColumnId::at(FIRST_POINT + k)).unwrap_or_default())
}

/// A row whose type and point ids have been checked.
struct SurveyRowParser<'a, 's> {
    row: &'a Row,
    survey: &'s Survey,
    kind: ObservationType,
    /// The ids of `from`, `to` and `back`. Those that the type does not use repeat the first.
    ids: [&'a str; 3],
}

impl<'a, 's> SurveyRowParser<'a, 's> {
    fn new(row: &'a Row, survey: &'s Survey) -> Result<Self, String> {
        let name = row.text(ColumnId::at(TYPE)).ok_or("its type is empty")?;
        let kind = ObservationType::named(name).ok_or_else(|| {
            let known = ObservationType::ALL.map(ObservationType::name);
            format!("there is no type {}{}", quoted(name), suggest_nearest(name, known))
        })?;
        let mut ids = point_ids(row);
        if let Some(end) = (0..kind.point_count()).find(|&end| ids[end].is_empty()) {
            let column = quoted(row.columns()[FIRST_POINT + end].name());
            return Err(format!("this {} needs a point in the column {column}", kind.name()));
        }
        let from = ids[0];
        ids[kind.point_count()..].fill(from);
        Ok(Self { row, survey, kind, ids })
    }

    /// Returns a valid observation of the row's points, with the row's heights and length.
    fn observation(
        &self,
        kind: ObservationType,
        value: f64,
        sd: Option<f64>,
    ) -> Result<SurveyObservation, String> {
        let Self { row, survey, ids, .. } = self;
        let length = match kind {
            ObservationType::Image(_) => Some(
                row.get(FOCAL_LENGTH)
                    .or(survey.focal_length)
                    .ok_or("an image needs a focal_length, in the model's [camera] or in a column")?,
            ),
            _ => row.get(LENGTH),
        };
        let heights = [0, 1].map(|k| row.get(FIRST_HEIGHT + k).unwrap_or(0.0));
        // Equal ids get equal indices, so that validation notices a point that is named twice.
        let points = ids.map(|id| ids.iter().position(|&other| other == id).unwrap_or(0));
        let observation =
            SurveyObservation { sd, heights, length, ..SurveyObservation::new(kind, &points, value) };
        observation.validate()?;
        Ok(observation)
    }

    /// Checks that an observation states a standard deviation, or that the survey can compute one.
    fn check_sd(&self, observation: &SurveyObservation) -> Result<(), String> {
        let kind = observation.kind;
        if observation.sd.is_some() {
            return Ok(());
        }
        let Some(budget) = self.survey.accuracy.budgets[kind.index()] else {
            return Err(format!("it has no sd, and the model's [sd] has none for the type {}", kind.name()));
        };
        let needs_length =
            kind == ObservationType::HeightDifference && budget.per_metre + budget.per_root_km > 0.0;
        let has_position =
            |id: &&str| self.survey.points.get(*id).is_some_and(|point| point.given[EAST].is_some());
        if needs_length && observation.length.is_none() && !self.ids.iter().all(has_position) {
            return Err("its sd takes the line's `length`, or east and north of both points".into());
        }
        Ok(())
    }

    /// Parses a row of any type but a baseline. A direction of the second face is reduced to the first.
    fn single_value(self) -> Result<ParsedSurveyRow<'a>, String> {
        let is_second_face = match self.row.get(FACE) {
            None | Some(1.0) => false,
            Some(2.0) => true,
            Some(_) => return Err("its face must be 1 or 2".into()),
        };
        let mut value = self.row.get(VALUE).ok_or("its value is empty")?;
        if is_second_face && self.kind == ObservationType::Direction {
            let turn = self.survey.unit.turn();
            value = (value - turn / 2.0).rem_euclid(turn);
        }
        let observation = self.observation(self.kind, value, self.row.get(SD))?;
        self.check_sd(&observation)?;
        Ok(ParsedSurveyRow { ids: self.ids, observations: smallvec![observation], covariances: Vec::new() })
    }

    /// Parses a baseline, of which any component may be missing.
    fn baseline(self) -> Result<ParsedSurveyRow<'a>, String> {
        let row = self.row;
        let mut observations = SmallVec::<[SurveyObservation; 1]>::new();
        let mut index_of_axis = [None; 3];
        for (axis, index) in index_of_axis.iter_mut().enumerate() {
            let Some(value) = row.get(FIRST_COMPONENT + axis) else { continue };
            let sd = row.get(FIRST_COMPONENT_SD + axis).or(row.get(SD));
            let component = self.observation(ObservationType::Baseline(axis as u8), value, sd)?;
            self.check_sd(&component)?;
            *index = Some(observations.len());
            observations.push(component);
        }
        if observations.is_empty() {
            return Err("a baseline has its values in the columns d_east, d_north and d_up".into());
        }
        let covariance = |(k, (first, second)): (usize, (usize, usize))| {
            Some((index_of_axis[first]?, index_of_axis[second]?, row.get(FIRST_COVARIANCE + k)?))
        };
        let covariances = Vec::from_iter(COVARIANCE_AXES.into_iter().enumerate().filter_map(covariance));

        // The Cholesky factorisation reads only the lower triangle.
        let mut correlations = Matrix3::identity();
        for &(i, j, covariance) in &covariances {
            let (sd_i, sd_j) =
                observations[i].sd.zip(observations[j].sd).ok_or("covariances need their sds beside them")?;
            correlations[(j, i)] = covariance / (sd_i * sd_j);
        }
        let is_definite =
            correlations.cholesky().is_some_and(|factor| factor.determinant() > MIN_CORRELATION_DETERMINANT);
        if !is_definite {
            return Err(NOT_POSITIVE_DEFINITE.into());
        }
        Ok(ParsedSurveyRow { ids: self.ids, observations, covariances })
    }
}

/// Parses a row. The result is `None` for a row without any value, and the error is the reason for the user.
pub(super) fn parse<'a>(row: &'a Row, survey: &Survey) -> Result<Option<ParsedSurveyRow<'a>>, String> {
    if row.get(VALUE).is_none() && (0..3).all(|axis| row.get(FIRST_COMPONENT + axis).is_none()) {
        return Ok(None);
    }
    let parser = SurveyRowParser::new(row, survey)?;
    match parser.kind {
        ObservationType::Baseline(_) => parser.baseline().map(Some),
        _ => parser.single_value().map(Some),
    }
}

/// Returns a copy of a plan's row with the values that the coordinates of its points imply. Where those
/// imply none, the row's own value is kept.
///
/// A baseline gets the components that have a value; if none has, those that have a standard deviation;
/// and otherwise all three.
pub(super) fn with_planned_values(row: &Row, survey: &Survey) -> Result<Row, String> {
    let parser = SurveyRowParser::new(row, survey)?;
    let mut planned = row.clone();
    let mut fill = |column: usize, kind: ObservationType| -> Result<(), String> {
        // The placeholder value passes validation, and stands for the first face of a zenith angle.
        let observation = parser.observation(kind, 1.0, None)?;
        match survey.planned_value(&observation, |end| parser.ids[end]) {
            Ok(value) => {
                planned.set_number(ColumnId::at(column), Some(value));
                planned.set_number(ColumnId::at(FACE), None);
            }
            Err(reason) if row.get(column).is_none() => return Err(reason),
            Err(_) => {}
        }
        Ok(())
    };
    if let ObservationType::Baseline(_) = parser.kind {
        let has_any = |first: &usize| (0..3).any(|axis| row.get(first + axis).is_some());
        let selector = [FIRST_COMPONENT, FIRST_COMPONENT_SD].into_iter().find(has_any);
        for axis in (0..3).filter(|axis| selector.is_none_or(|first| row.get(first + axis).is_some())) {
            fill(FIRST_COMPONENT + axis, ObservationType::Baseline(axis as u8))?;
        }
    } else {
        fill(VALUE, parser.kind)?;
    }
    Ok(planned)
}
