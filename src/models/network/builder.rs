//! Collects the observations of rows into a [`Survey`].
//!
//! `adjust` and `design` collect all rows of their input in this way. The streaming model collects the
//! rows of one round when it needs approximate coordinates for new points.
//!
//! A *round* is one pass over a survey's observations, which the filter takes as one epoch.

use super::sets::DirectionSets;
use super::{ObservationType, Survey, columns};
use crate::model::Row;

/// A survey to which rows are being added.
pub(crate) struct SurveyBuilder {
    pub survey: Survey,
    sets: DirectionSets,
}

impl SurveyBuilder {
    /// Starts from a survey that has no observations yet.
    pub(crate) fn new(survey: Survey) -> Self {
        Self { survey, sets: DirectionSets::default() }
    }

    /// Adds a row of a plan, whose values follow from the coordinates of its points. Returns the row
    /// with those values filled in.
    pub(crate) fn add_planned(&mut self, row: &Row) -> Result<Row, String> {
        let planned = columns::with_planned_values(row, &self.survey)?;
        self.add(&planned)?;
        Ok(planned)
    }

    /// Adds the observations of a row, and any points that are new. If the row cannot be used, the
    /// survey stays unchanged and the error is the reason for the user.
    pub(crate) fn add(&mut self, row: &Row) -> Result<(), String> {
        let survey = &mut self.survey;
        let Some(parsed) = columns::parse(row, survey)? else { return Ok(()) };
        let direction = parsed.observations.first().filter(|it| it.kind == ObservationType::Direction);
        let set =
            direction.map(|direction| self.sets.assign(row, direction.value, survey.unit)).transpose()?;
        let points = [0, 1, 2, 0].map(|end| survey.find_or_add_point(parsed.ids[end]));
        let source = survey.sources.iter().rposition(|source| source == row.source()).unwrap_or_else(|| {
            survey.sources.push(row.source().clone());
            survey.sources.len() - 1
        });
        let first = survey.observations.len();
        for (i, j, covariance) in parsed.covariances {
            survey.covariances.push((first + i, first + j, covariance));
        }
        for mut observation in parsed.observations {
            observation.points = points;
            observation.source = source as u32;
            observation.line = row.line().and_then(|line| line.try_into().ok()).unwrap_or(0);
            if let Some(set) = set {
                observation.set = set;
                survey.sets.resize(survey.sets.len().max(set + 1), points[0]);
            }
            survey.observations.push(observation);
        }
        Ok(())
    }
}
