//! Points join the state in the round that first observes them. Constraints follow their points, and the
//! first round sets a free datum.

use std::sync::Arc;

use super::rounds::{Relation, Rounds};
use super::tables::PointMotion;
use super::{SurveyBuilder, columns};
use crate::model::{Constraint, Dynamics, Equations, Layout, MAX_PARAMETERS, Parameter, Row};
use crate::models::network::{
    ATTITUDE, ApproximateCoordinates, BatchNetwork, CoordinateStatus, EAST, NetworkUnknown, OMEGA,
    ObservationType, Placement, Pose, Survey, UP, axis_group,
};

/// So many parameters there is always room for. The default window was sized for the listed points.
const ROOM: usize = 900;
/// The prior sd of a fixed coordinate, in metres.
const FIXED_SD: f64 = 1e-7;

impl Rounds {
    fn empty(survey: Survey, motions: Arc<[PointMotion]>, most_parameters: usize) -> Self {
        let mut layout = Layout::new();
        columns::declare(survey.unit).into_iter().for_each(|column| _ = layout.column(column));
        let start =
            Vec::from_iter(survey.points.values().map(|point| point.given.map(Option::unwrap_or_default)));
        let (indices, relations, reported) = (vec![[None; 6]; start.len()], Vec::new(), Vec::new());
        Self {
            survey,
            motions,
            layout,
            model: super::NetworkModel { start: start.into(), variables: indices },
            relations,
            reported,
            is_catalogue: false,
            most_parameters,
        }
    }

    pub(super) fn of_all_points(survey: Survey, motions: Arc<[PointMotion]>) -> Self {
        let mut all = Self { is_catalogue: true, ..Self::empty(survey, motions, MAX_PARAMETERS) };
        for point in 0..all.model.start.len().min(MAX_PARAMETERS) {
            all.add(point, EAST..OMEGA, all.model.start[point]);
            if all.survey.points[point].given[OMEGA].is_some() {
                all.add(point, ATTITUDE, all.model.start[point]);
            }
        }
        all.reported = all.in_state().filter(|&coordinate| !all.is_fixed(coordinate)).collect();
        all
    }

    fn in_state(&self) -> impl Iterator<Item = (usize, usize)> {
        self.all_coordinates().filter(|&coordinate| self.knows(coordinate))
    }

    fn all_coordinates(&self) -> impl Iterator<Item = (usize, usize)> + use<> {
        (0..self.model.variables.len()).flat_map(|point| (0..ATTITUDE.end).map(move |axis| (point, axis)))
    }

    /// Adds those of a point's coordinates that it does not know yet, if there is room.
    fn add(&mut self, point: usize, axes: std::ops::Range<usize>, start: Pose) {
        let (dynamics, rate_sd) = self
            .motion_of((point, axes.start))
            .map_or((Dynamics::Constant, None), |it| (it.dynamics, it.rate_sd));
        if self.layout.unknowns().len() + axes.len() * dynamics.order() > self.most_parameters {
            return;
        }
        for axis in axes {
            if self.knows((point, axis)) {
                continue;
            }
            let name = self.survey.coordinate_name(point, axis);
            let group = [self.survey.id(point), if axis < OMEGA { "" } else { " attitude" }].concat();
            let parameter = Parameter::new(&name).start(start[axis]).group(&group);
            let is_fixed = self.is_fixed((point, axis));
            let index = self.layout.parameter(if is_fixed {
                parameter.of_reference()
            } else {
                parameter.dynamics(dynamics)
            });
            (self.model.variables[point][axis], self.model.start.to_mut()[point][axis]) =
                (Some(index), start[axis]);
            if is_fixed {
                self.relate(&name, Some(FIXED_SD), vec![(index, 1.0, start[axis])]);
            } else if rate_sd.is_some() {
                self.relate(&format!("{name}_rate"), rate_sd, vec![(index + 1, 1.0, 0.0)]);
            }
        }
    }

    fn relate(&mut self, name: &str, sd: Option<f64>, terms: Vec<(usize, f64, f64)>) {
        let parameters = terms.iter().map(|term| term.0).collect();
        self.layout.constraint(Constraint { holds_once: true, ..Constraint::new(name, sd, parameters) });
        self.relations.push(Relation::Linear(terms));
    }

    /// `None` if the rows bring nothing that can be added.
    pub(super) fn with_points_of(&self, rows: &[Row], state: &[f64]) -> Option<Self> {
        let lacks_a_point = |row: &Row| self.read(row).is_err() && columns::parse(row, &self.survey).is_ok();
        let mut grown = match self.is_catalogue {
            true => {
                Self::empty(self.survey.clone(), self.motions.clone(), self.layout.unknowns().len().max(ROOM))
            }
            false => rows.iter().any(lacks_a_point).then(|| self.clone())?,
        };
        let (before, mut collector) =
            (grown.layout.unknowns().len(), SurveyBuilder::new(self.survey.clone()));
        rows.iter().for_each(|row| _ = collector.add(row));
        let mut round = collector.survey;
        for (point, axis) in grown.in_state() {
            round.points[point].given[axis] = Some(grown.place(state, point)[axis]);
        }
        let ApproximateCoordinates { poses: coordinates, placements: found } =
            ApproximateCoordinates::new(&round, &Vec::from_iter(round.all_observations()));
        let is_first_and_free = before == 0 && round.has_free_datum();
        // A guess will do only where no two given points could contradict it.
        let mut given = round
            .observations
            .iter()
            .flat_map(|sight| sight.points())
            .filter(|&&point| round.points[point].given[EAST].is_some());
        let may_guess =
            is_first_and_free && given.next().is_none_or(|first| given.all(|other| other == first));
        let is_located = |point: usize| {
            found[point] == Placement::Determined || (found[point] == Placement::Guessed && may_guess)
        };
        let is_usable = |k: &usize| {
            round.observation(*k).coordinates().all(|(point, axis)| axis >= UP || is_located(point))
        };
        let usable = Vec::from_iter((0..round.observations.len()).filter(is_usable));

        let mut needed = Vec::from_iter(
            usable
                .iter()
                .flat_map(|&k| round.observation(k).coordinates())
                .filter(|&(_, axis)| axis == axis_group(axis).start),
        );
        needed.sort_unstable();
        needed.dedup();
        for &(point, axis) in &needed {
            if grown.has_room() || point < self.survey.points.len() {
                let own = grown.survey.find_or_add_point(round.id(point));
                grown.model.start.to_mut().resize(grown.survey.points.len(), Pose::default());
                grown.model.variables.resize(grown.model.start.len(), [None; 6]);
                grown.add(own, axis_group(axis), coordinates[point]);
            }
        }
        if grown.layout.unknowns().len() == before {
            return self.is_catalogue.then_some(grown);
        }
        grown.add_constraints();
        if is_first_and_free {
            grown.set_datum(&round, &coordinates, usable);
        }
        grown.report_new(before);
        Some(grown)
    }

    /// Those of the survey whose coordinates are now all known.
    fn add_constraints(&mut self) {
        for (k, sight) in self.survey.constraints.iter().enumerate() {
            let parameters = Vec::from_iter(
                sight.coordinates().filter_map(|(point, axis)| self.model.variables[point][axis]),
            );
            let number = |k: usize| {
                self.relations
                    .iter()
                    .position(|relation| matches!(relation, Relation::Sight(known) if *known == k))
            };
            let binds = sight.coordinates().any(|coordinate| !self.is_fixed(coordinate));
            if number(k).is_none() && binds && sight.coordinates().all(|coordinate| self.knows(coordinate)) {
                let place = |point: usize| self.model.start[point];
                let in_shape = self.survey.covariances_in_shape(k, place);
                self.layout.constraint(Constraint {
                    // A weighted point is a prior.
                    holds_once: matches!(sight.kind, ObservationType::Coordinate(_)),
                    covariances: in_shape
                        .filter_map(|(l, covariance)| Some((number(l)?, covariance)))
                        .collect(),
                    ..Constraint::new(&self.survey.name(sight), self.survey.sd(k, place), parameters)
                });
                self.relations.push(Relation::Sight(k));
            }
        }
    }

    /// Inner constraints for the defect of the first `round`. Points that stand still carry them, if there are any.
    fn set_datum(&mut self, round: &Survey, start: &[Pose], mut sights: Vec<usize>) {
        let stated = self
            .relations
            .iter()
            .filter_map(|relation| if let Relation::Sight(k) = relation { Some(k) } else { None });
        sights.extend(stated.map(|k| round.observations.len() + k));
        let hold = |round: &Survey| {
            let (net, mut equations) =
                (BatchNetwork::new(round, start, sights.clone()), Equations::default());
            let state = net.start_state();
            net.evaluate(&state, &mut equations);
            (net.datum(&state, &equations, &equations.screen().0), net.unknowns)
        };
        let mut still = round.clone();
        for (_, point) in
            still.points.iter_mut().filter(|(id, _)| self.motions.iter().any(|motion| motion.holds_for(id)))
        {
            point.status = point.status.map(|status| {
                if status == CoordinateStatus::Datum { CoordinateStatus::Free } else { status }
            });
        }
        let (datum, unknowns) = Some(hold(&still))
            .filter(|(datum, _)| datum.remaining_defect == 0)
            .unwrap_or_else(|| hold(round));
        for motion in &datum.motions {
            let term = |(i, factor): (usize, f64)| {
                let NetworkUnknown::Coordinate { point, axis } = unknowns[i] else { return None };
                Some((
                    self.model.variables[self.survey.points.get_index_of(round.id(point))?][axis]?,
                    factor,
                    datum.origins[i]?,
                ))
            };
            self.relate("datum", None, datum.constraint(motion).filter_map(term).collect());
        }
    }

    /// With the first coordinate along an axis, those of all listed points are reported, so that the
    /// columns of the state table stay as they are.
    fn report_new(&mut self, before: usize) {
        let has_axis = [0, 1, 2].map(|axis| self.in_state().any(|known| known.1 == axis));
        let is_listed = before == 0 && self.survey.points.len() <= self.most_parameters;
        for (point, axis) in self.all_coordinates() {
            let (coordinate, is_awaited) = ((point, axis), is_listed && has_axis.get(axis) == Some(&true));
            if (is_awaited || self.knows(coordinate))
                && !self.is_fixed(coordinate)
                && !self.reported.contains(&coordinate)
            {
                self.reported.push(coordinate);
            }
        }
    }
}
