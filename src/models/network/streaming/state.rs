//! What a network stream carries from round to round beside its variables: which points it knows, which
//! variable holds each coordinate, and what each constraint means.
//!
//! The state is stored in checkpoints, so the field names of the serialised types must not change. It
//! carries its own list of point ids, and every point index in it refers to that list. A stored state can
//! therefore be understood after the points file has changed.
//!
//! A *round* is one pass over a survey's observations, which the filter takes as one epoch.

use std::sync::Arc;

use indexmap::IndexSet;
use serde::{Deserialize, Serialize};

use crate::model::Variable;
use crate::models::network::columns::ParsedSurveyRow;
use crate::models::network::{COORDINATES, NetworkModel, Pose, Survey};

/// One coordinate of one point.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct CoordinateRef {
    /// The index in [`NetworkStructure::ids`].
    pub point: usize,
    /// The index in [`COORDINATES`].
    pub axis: usize,
}

impl From<(usize, usize)> for CoordinateRef {
    fn from((point, axis): (usize, usize)) -> Self {
        Self { point, axis }
    }
}

/// The term factor · (coordinate − origin) of an inner constraint.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) struct DatumTerm {
    pub coordinate: CoordinateRef,
    pub factor: f64,
    /// The reference value of the coordinate, in metres.
    pub origin: f64,
}

/// The meaning of one constraint of a stream.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum NetworkConstraint {
    /// A fixed coordinate equals its start value.
    Fixed(CoordinateRef),
    /// The rate of a coordinate starts at zero.
    RatePrior(CoordinateRef),
    /// The sum of the terms is zero. This is one inner constraint of a free datum.
    Datum(Vec<DatumTerm>),
    /// A constraint of the model file, or the prior of a weighted coordinate.
    Declared {
        /// The index in [`Survey::constraints`].
        number: usize,
        /// The name, value and standard deviation identify the constraint after the model has changed.
        name: String,
        value: f64,
        sd: Option<f64>,
        /// The coordinates that the constraint involves.
        coordinates: Vec<CoordinateRef>,
    },
}

impl NetworkConstraint {
    /// Describes the survey's constraint with this number.
    pub(crate) fn declared(survey: &Survey, number: usize) -> Option<Self> {
        let constraint = survey.constraints.get(number)?;
        Some(Self::Declared {
            number,
            name: survey.name(constraint),
            value: constraint.value,
            sd: constraint.sd,
            coordinates: constraint.coordinates().map(CoordinateRef::from).collect(),
        })
    }

    /// Returns the index in [`Survey::constraints`] of a declared constraint.
    pub(super) fn declared_number(&self) -> Option<usize> {
        match self {
            Self::Declared { number, .. } => Some(*number),
            _ => None,
        }
    }

    /// Returns the coordinates that the constraint involves.
    fn coordinates(&self) -> Vec<CoordinateRef> {
        match self {
            Self::Fixed(coordinate) | Self::RatePrior(coordinate) => vec![*coordinate],
            Self::Datum(terms) => terms.iter().map(|term| term.coordinate).collect(),
            Self::Declared { coordinates, .. } => coordinates.clone(),
        }
    }
}

/// The points, variables and constraints of a stream. It changes only in a round that brings new points.
#[derive(Debug, Clone)]
pub(crate) struct NetworkStructure {
    /// The ids of the listed points in the survey's order, followed by those that rounds have added.
    pub ids: IndexSet<Arc<str>>,
    /// The number of leading `ids` that are listed.
    pub listed_count: usize,
    /// For each point, the pose with which it joined, and the variable of each coordinate that has joined.
    pub model: NetworkModel<'static>,
    /// The constraints, by [`ConstraintId::index`](crate::model::ConstraintId::index).
    pub constraints: Vec<NetworkConstraint>,
    /// The coordinates in the output, in order. A listed point may be reported before it is observed.
    pub reported: Vec<CoordinateRef>,
    /// The name of the unit of attitudes.
    pub angle_unit: String,
}

impl NetworkStructure {
    /// Returns a structure without variables for the first `max_count` listed points.
    pub(super) fn of_listed_points(survey: &Survey, max_count: usize) -> Self {
        let points = || survey.points.iter().take(max_count);
        let start: Vec<Pose> =
            points().map(|(_, point)| point.given.map(Option::unwrap_or_default)).collect();
        Self {
            ids: points().map(|(id, _)| id.clone()).collect(),
            listed_count: start.len(),
            model: NetworkModel::new(start.into()),
            constraints: Vec::new(),
            reported: Vec::new(),
            angle_unit: survey.unit.name().into(),
        }
    }

    /// Returns the index of the point with this id, after adding the point if it is new.
    pub(super) fn find_or_add_point(&mut self, id: &str) -> usize {
        self.ids.get_index_of(id).unwrap_or_else(|| {
            self.model.start.to_mut().push(Pose::default());
            self.model.variables.push([None; 6]);
            self.ids.insert_full(id.into()).0
        })
    }

    /// Returns the variable of a coordinate that has joined. Its rates, if any, have the next indices.
    pub(super) fn variable(&self, coordinate: CoordinateRef) -> Option<Variable> {
        self.model.variables[coordinate.point][coordinate.axis].map(Variable::at)
    }

    /// Returns the value with which a coordinate joined.
    pub(super) fn start(&self, coordinate: CoordinateRef) -> f64 {
        self.model.start[coordinate.point][coordinate.axis]
    }

    /// Returns the key of a coordinate's variable, such as `G.east`.
    pub(super) fn key(&self, coordinate: CoordinateRef) -> String {
        [&self.ids[coordinate.point], ".", COORDINATES[coordinate.axis]].concat()
    }

    /// Returns every coordinate of every point, whether it has joined or not.
    pub(super) fn all_coordinates(&self) -> impl Iterator<Item = CoordinateRef> + use<> {
        (0..self.ids.len())
            .flat_map(|point| (0..COORDINATES.len()).map(move |axis| CoordinateRef { point, axis }))
    }

    /// Returns the coordinates that have a variable.
    pub(super) fn estimated(&self) -> impl Iterator<Item = CoordinateRef> {
        self.all_coordinates().filter(|&coordinate| self.variable(coordinate).is_some())
    }

    /// Sets the point indices in the observations of a row. The error is the id of a point that is unknown,
    /// or that lacks a variable which the row needs.
    pub(super) fn resolve_points<'a>(&self, row: &mut ParsedSurveyRow<'a>) -> Result<(), &'a str> {
        let mut points = [0; 3];
        for (point, id) in points.iter_mut().zip(row.ids) {
            *point = self.ids.get_index_of(id).ok_or(id)?;
        }
        for observation in &mut row.observations {
            observation.points = [points[0], points[1], points[2], points[0]];
            for (end, &point) in observation.points().iter().enumerate() {
                if observation.kind.axes(end).any(|axis| self.model.variables[point][axis].is_none()) {
                    return Err(row.ids[end]);
                }
            }
        }
        Ok(())
    }

    /// Returns whether all lists agree in length, and every coordinate that is named exists.
    pub(crate) fn is_well_formed(&self) -> bool {
        let point_count = self.ids.len();
        let exists = |it: &CoordinateRef| it.point < point_count && it.axis < COORDINATES.len();
        self.model.start.len() == point_count
            && self.model.variables.len() == point_count
            && self.listed_count <= point_count
            && self.reported.iter().all(exists)
            && self.constraints.iter().all(|constraint| constraint.coordinates().iter().all(exists))
    }
}

/// The [`System::State`](crate::model::System::State) of a network. Clones share the structure.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(into = "StoredNetwork", try_from = "StoredNetwork")]
pub(crate) struct NetworkState(Arc<NetworkStructure>);

impl NetworkState {
    /// Wraps a structure, which must be [well formed](NetworkStructure::is_well_formed).
    pub(crate) fn new(structure: NetworkStructure) -> Self {
        Self(Arc::new(structure))
    }

    pub(super) fn structure(&self) -> &NetworkStructure {
        &self.0
    }
}

/// A [`NetworkStructure`] as a checkpoint holds it.
#[derive(Serialize, Deserialize)]
struct StoredNetwork {
    points: Vec<StoredNetworkPoint>,
    listed_count: usize,
    constraints: Vec<NetworkConstraint>,
    reported: Vec<CoordinateRef>,
    angle_unit: String,
}

#[derive(Serialize, Deserialize)]
struct StoredNetworkPoint {
    id: Arc<str>,
    start: Pose,
    variables: [Option<usize>; 6],
}

impl From<NetworkState> for StoredNetwork {
    fn from(state: NetworkState) -> Self {
        let NetworkStructure { ids, listed_count, model, constraints, reported, angle_unit } =
            Arc::unwrap_or_clone(state.0);
        let point = |(point, id)| StoredNetworkPoint {
            id,
            start: model.start[point],
            variables: model.variables[point],
        };
        Self {
            points: ids.into_iter().enumerate().map(point).collect(),
            listed_count,
            constraints,
            reported,
            angle_unit,
        }
    }
}

impl TryFrom<StoredNetwork> for NetworkState {
    type Error = &'static str;

    fn try_from(stored: StoredNetwork) -> Result<Self, Self::Error> {
        let StoredNetwork { points, listed_count, constraints, reported, angle_unit } = stored;
        let model = NetworkModel {
            start: points.iter().map(|point| point.start).collect(),
            variables: points.iter().map(|point| point.variables).collect(),
        };
        let ids = points.into_iter().map(|point| point.id).collect();
        let structure = NetworkStructure { ids, listed_count, model, constraints, reported, angle_unit };
        if structure.is_well_formed() {
            Ok(Self::new(structure))
        } else {
            Err("the network names a point twice, or one that it does not have")
        }
    }
}
