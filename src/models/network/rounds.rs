//! A network as a model for the recursion, where an epoch is a round.
//!
//! The state has the coordinates that rounds have observed so far. Fixed ones are among them, with a
//! prior that holds them, so that a slip can be found in them too. Each set's orientation is a local
//! unknown, and so is gone when its round ends.

use std::sync::Arc;

use smallvec::SmallVec;

use super::columns::{self, FIRST_TYPE_COLUMN, VALUE};
use super::sets::DirectionSets;
use super::tables::PointMotion;
use crate::base::error::quoted;
use crate::base::sparse::Gradient;
use crate::model::{Equations, Extension, Layout, Model, Report, Row, SUFFIXES};
use crate::models::network::{
    CoordinateStatus, OMEGA, ObservationType, Pose, Survey, SurveyObservation, circular_median,
};
use crate::persist::codec::{Reader, Writer, stored};

#[derive(Debug, Clone)]
pub(super) struct Rounds {
    /// It has no sights.
    pub survey: Survey,
    pub motions: Arc<[PointMotion]>,
    pub layout: Layout,
    /// For each point: where it began, and the place of each coordinate in the state.
    pub model: super::NetworkModel<'static>,
    /// For each of the layout's constraints.
    pub relations: Vec<Relation>,
    /// Each a point and an axis. Listed points are reported before they are observed.
    pub reported: Vec<(usize, usize)>,
    /// Whether it has every listed point, to check a model file's names against. No round runs on that.
    pub is_catalogue: bool,
    pub most_parameters: usize,
}

#[derive(Debug, Clone)]
pub(super) enum Relation {
    /// One of the survey's constraints.
    Sight(usize),
    /// Σ factor · (x − origin) = 0, over parameters with their factors and origins.
    Linear(Vec<(usize, f64, f64)>),
}
stored!(enum Relation { 0: Sight(it), 1: Linear(it) });

impl Rounds {
    pub(super) fn place(&self, state: &[f64], point: usize) -> Pose {
        let current = |axis: usize| self.model.variables[point][axis].and_then(|i| state.get(i).copied());
        std::array::from_fn(|axis| current(axis).unwrap_or(self.model.start[point][axis]))
    }

    /// Whether the coordinate is in the state.
    pub(super) fn knows(&self, (point, axis): (usize, usize)) -> bool {
        self.model.variables[point][axis].is_some()
    }

    pub(super) fn is_fixed(&self, (point, axis): (usize, usize)) -> bool {
        self.survey.points[point].status[axis] == CoordinateStatus::Fixed
    }

    /// Whether one more point fits, with three axes and all their rates.
    pub(super) fn has_room(&self) -> bool {
        self.layout.unknowns().len() + 3 * SUFFIXES.len() <= self.most_parameters
    }

    /// An attitude has none.
    pub(super) fn motion_of(&self, (point, axis): (usize, usize)) -> Option<&PointMotion> {
        self.motions.iter().find(|motion| axis < OMEGA && motion.holds_for(self.survey.id(point)))
    }

    /// What a row says, if the model knows all the coordinates that it needs.
    pub(super) fn read<'a>(&self, row: &'a Row) -> Result<Option<columns::ParsedSurveyRow<'a>>, String> {
        let Some(mut read) = columns::parse(row, &self.survey)? else { return Ok(None) };
        let unknown = |id: &str| {
            let (id, count) = (quoted(id), self.layout.unknowns().len());
            if self.has_room() {
                format!("point {id} cannot be located from this round; give its approximate coordinates")
            } else {
                format!("there is no room for point {id} among {count} parameters")
            }
        };
        for sight in &mut read.observations {
            for (point, id) in sight.points.iter_mut().zip(read.ids.into_iter().cycle()) {
                *point = self.survey.points.get_index_of(id).ok_or_else(|| unknown(id))?;
            }
            if let Some((point, _)) = sight.coordinates().find(|&coordinate| !self.knows(coordinate)) {
                return Err(unknown(self.survey.id(point)));
            }
        }
        Ok(Some(read))
    }

    fn linearise(&self, sight: &SurveyObservation, state: &[f64], orientation: f64) -> (f64, Gradient) {
        let equation = self.model.linearize(&self.survey, sight, state, orientation);
        (equation.residual, equation.gradient)
    }
}

impl Model for Rounds {
    fn layout(&self) -> &Layout {
        &self.layout
    }

    fn observe(&self, row: &Row, state: &[f64], equations: &mut Equations) {
        self.observe_together(std::slice::from_ref(row), state, equations);
    }

    fn report(&self, state: &[f64], report: &mut Report) {
        for &(point, axis) in &self.reported {
            let order = self.motion_of((point, axis)).map_or(1, |motion| motion.dynamics.order());
            for (k, suffix) in SUFFIXES.into_iter().enumerate().take(order) {
                let name = self.survey.coordinate_name(point, axis) + suffix;
                match self.model.variables[point][axis].map(|i| i + k).filter(|&i| i < state.len()) {
                    Some(i) => report.quantity(&name, state[i], &[(i, 1.0)]),
                    None => report.quantity(&name, f64::NAN, &[]),
                }
            }
        }
    }

    fn extension(&self) -> Option<&dyn Extension> {
        Some(self)
    }
}

impl Extension for Rounds {
    fn misclosure(&self, constraint: usize, state: &[f64]) -> (f64, Gradient) {
        match &self.relations[constraint] {
            Relation::Sight(k) => self.linearise(&self.survey.constraints[*k], state, 0.0),
            Relation::Linear(terms) => (
                terms.iter().map(|&(i, factor, origin)| factor * (origin - state[i])).sum(),
                terms.iter().map(|&(i, factor, _)| (i, factor)).collect(),
            ),
        }
    }

    fn observe_together(&self, rows: &[Row], state: &[f64], equations: &mut Equations) -> bool {
        let (mut sets, mut offsets, turn) =
            (DirectionSets::default(), Vec::<Vec<f64>>::new(), self.survey.unit.turn());
        let mut read = |row: &Row| -> Result<Option<(SmallVec<[SurveyObservation; 1]>, _)>, String> {
            let Some(mut read) = self.read(row)? else { return Ok(None) };
            for sight in read.observations.iter_mut().filter(|sight| sight.kind == ObservationType::Direction)
            {
                sight.set = sets.assign(row, sight.value, self.survey.unit)?;
                offsets.resize(offsets.len().max(sight.set + 1), Vec::new());
                offsets[sight.set].push(-self.linearise(sight, state, 0.0).0);
            }
            Ok(Some((read.observations, read.covariances)))
        };
        let all = Vec::from_iter(rows.iter().map(&mut read));
        // Each set is turned to its middle direction, so that no residual lies near the wrap.
        let orientations = Vec::from_iter(offsets.iter_mut().map(|offsets| circular_median(offsets, turn)));
        for (row, read) in all.into_iter().enumerate() {
            equations.row = row;
            let (sights, covariances) =
                read.map_err(|cause| equations.refuse(VALUE, cause)).ok().flatten().unwrap_or_default();
            let first = equations.len();
            for sight in &sights {
                let set = (sight.kind == ObservationType::Direction).then_some(sight.set);
                if set.is_some_and(|set| offsets[set].len() == 1) {
                    equations.refuse(
                        VALUE,
                        "its set has no other direction; the rows of a round must have one time",
                    );
                    continue;
                }
                let (residual, gradient) =
                    self.linearise(sight, state, set.map_or(0.0, |set| orientations[set]));
                let sd = self.survey.accuracy.sd(sight, self.survey.unit, |point| self.model.start[point]);
                equations.observe(
                    FIRST_TYPE_COLUMN + sight.kind.index(),
                    residual,
                    sd.unwrap_or(f64::NAN),
                    &gradient,
                );
                set.into_iter().for_each(|set| equations.local(set, -1.0));
            }
            covariances
                .into_iter()
                .for_each(|(i, j, covariance)| equations.covariance(first + i, first + j, covariance));
        }
        true
    }

    fn has_names(&self) -> bool {
        true
    }

    fn name(&self, row: &Row, column: Option<usize>) -> Option<Arc<str>> {
        let ids = columns::point_ids(row);
        Some(match column {
            Some(column) => self
                .survey
                .name_from_ids(*ObservationType::ALL.get(column.checked_sub(FIRST_TYPE_COLUMN)?)?, ids)
                .into(),
            None => format!("baseline {}-{}", ids[0], ids[1]).into(),
        })
    }

    fn grown(&self, rows: &[Row], state: &[f64]) -> Option<Arc<dyn Model>> {
        Some(Arc::new(self.with_points_of(rows, state)?))
    }

    fn save_growth(&self, out: &mut Writer) {
        let Self {
            survey,
            layout,
            model: super::NetworkModel { start, variables },
            relations,
            reported,
            most_parameters,
            motions: _,
            is_catalogue: _,
        } = self;
        out.put(&Vec::from_iter(survey.points.clone()));
        out.put(layout);
        out.put(&start.to_vec());
        out.put(variables);
        out.put(relations);
        out.put(reported);
        out.put(most_parameters);
    }

    fn regrown(&self, from: &mut Reader<'_>) -> Option<Arc<dyn Model>> {
        let survey = Survey { points: from.take::<Vec<_>>()?.into_iter().collect(), ..self.survey.clone() };
        let ((layout, start, variables), (relations, reported, most_parameters)) = from.take()?;
        let start = std::borrow::Cow::<[Pose]>::Owned(start);
        let (motions, is_catalogue) = (self.motions.clone(), false);
        Some(Arc::new(Self {
            survey,
            motions,
            layout,
            model: super::NetworkModel { start, variables },
            relations,
            reported,
            is_catalogue,
            most_parameters,
        }))
    }
}
