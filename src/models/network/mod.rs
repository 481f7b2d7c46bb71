//! Survey networks in a local Cartesian frame: the model file `kind = "network"`.
//!
//! ```text
//! model file, points file ─→ Survey ─┐                 ┌─ BatchNetwork      all rows at once: adjust, design
//!                                    ├─→ NetworkModel ─┤
//! rows ─→ SurveyObservation ─────────┘                 └─ StreamingNetwork  one round of observations per epoch
//! ```
//!
//! A [`Survey`] holds what the user stated. The [`NetworkModel`] maps coordinates to variables and
//! linearises observations, for both kinds of estimation. [`ApproximateCoordinates`] supplies start
//! values, and [`FreeDatum`] the inner constraints of a network without enough fixed points.

mod accuracy;
mod approximate;
mod batch;
mod builder;
mod camera;
mod columns;
mod datum;
mod file;
mod geometry;
mod model;
mod observation;
mod sets;
mod shape;
mod streaming;
mod survey;

pub(crate) use accuracy::{ErrorBudget, InstrumentAccuracy};
pub(crate) use approximate::{ApproximateCoordinates, Placement};
pub(crate) use batch::{BatchNetwork, NetworkUnknown};
pub(crate) use builder::SurveyBuilder;
pub(crate) use columns::with_angle_unit;
pub(crate) use datum::FreeDatum;
pub(crate) use file::{PointsFile, read};
pub(crate) use geometry::{Real, circular_median};
pub(crate) use model::NetworkModel;
pub(crate) use observation::{
    ATTITUDE, AXES, COORDINATES, EAST, MAX_INPUT_MAGNITUDE, NORTH, OMEGA, ObservationType, Pose,
    SurveyObservation, UP, axis_group,
};
pub(crate) use shape::{ConstraintShape, ShapeOffset};
pub(crate) use streaming::{
    CoordinateRef, DatumTerm, NetworkConstraint, NetworkState, NetworkStructure, StreamingNetwork,
};
pub(crate) use survey::{CoordinateStatus, Survey, SurveyPoint, UserAxis};

/// A commented model file to start from.
pub(crate) const TEMPLATE: &str = include_str!("template.toml");
