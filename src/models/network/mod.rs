//! `kind = "network"`: points, and rows of survey observations.

mod budget;
mod columns;
mod constraints;
mod growth;
mod points;
mod rounds;
mod sets;
mod tables;

use std::sync::Arc;

use crate::base::error::Error;
use crate::model::Row;
use crate::models::survey::{Survey, Type};
use crate::setup::file::File;
use crate::setup::kind::Kind;
use rounds::Rounds;
use sets::Sets;

pub(crate) fn read(file: &File) -> Result<Kind, Error> {
    let (survey, motions) = tables::read(file)?;
    Ok(Kind {
        units: crate::setup::units::Units::OfNetwork(survey.unit.name()),
        survey: Some(Arc::new(survey.clone())),
        ..Kind::of(Rounds::of_all_points(survey, motions.into()))
    })
}

/// Adds the sights of rows to a survey.
pub(crate) struct Collector {
    pub survey: Survey,
    sets: Sets,
}

impl Collector {
    pub(crate) fn new(survey: Survey) -> Self {
        Self { survey, sets: Sets::default() }
    }

    /// Adds the row of a plan. Returns it with the values that the points' coordinates give.
    pub(crate) fn add_planned(&mut self, row: &Row) -> Result<Row, String> {
        let row = columns::planned(row, &self.survey)?;
        self.add(&row).map(|()| row)
    }

    /// A row that cannot be used adds no sight.
    pub(crate) fn add(&mut self, row: &Row) -> Result<(), String> {
        let survey = &mut self.survey;
        let Some(read) = columns::read(row, survey)? else { return Ok(()) };
        let direction = read.sights.first().filter(|sight| sight.of == Type::Direction);
        let set = direction.map(|sight| self.sets.join(row, sight.value, survey.unit)).transpose()?;
        let points = [0, 1, 2, 0].map(|end| survey.point(read.ids[end]));
        let known = survey.sources.iter().rposition(|source| *source == row.origin.name);
        let source = known.unwrap_or(survey.sources.len());
        survey.sources.extend(known.is_none().then(|| row.origin.name.clone()));
        let first = survey.sights.len();
        survey
            .covariances
            .extend(read.covariances.iter().map(|&(i, j, covariance)| (first + i, first + j, covariance)));
        for mut sight in read.sights {
            (sight.points, sight.source, sight.line) =
                (points, source as u32, row.line.try_into().unwrap_or(0));
            if let Some(set) = set {
                sight.set = set;
                survey.sets.resize(survey.sets.len().max(set + 1), points[0]);
            }
            survey.sights.push(sight);
        }
        Ok(())
    }
}
