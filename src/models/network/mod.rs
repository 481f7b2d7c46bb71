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
mod budget;
mod builder;
mod camera;
mod columns;
mod constraints;
mod datum;
mod geometry;
mod growth;
mod model;
mod observation;
mod points;
mod rounds;
mod sets;
mod shape;
mod survey;
mod tables;

use std::sync::Arc;

pub(crate) use accuracy::{ErrorBudget, InstrumentAccuracy};
pub(crate) use approximate::{ApproximateCoordinates, Placement};
pub(crate) use batch::{BatchNetwork, NetworkUnknown};
pub(crate) use builder::SurveyBuilder;
pub(crate) use datum::FreeDatum;
pub(crate) use geometry::{Real, circular_median};
pub(crate) use model::NetworkModel;
pub(crate) use observation::{
    ATTITUDE, AXES, COORDINATES, EAST, MAX_INPUT_MAGNITUDE, NORTH, OMEGA, ObservationType, Pose,
    SurveyObservation, UP, axis_group,
};
pub(crate) use shape::{ConstraintShape, ShapeOffset};
pub(crate) use survey::{CoordinateStatus, Survey, SurveyPoint, UserAxis};

use crate::base::error::Error;
use crate::setup::file::File;
use crate::setup::kind::Kind;
use rounds::Rounds;

/// Builds the model that a network's model file describes.
pub(crate) fn read(file: &File) -> Result<Kind, Error> {
    let (survey, motions) = tables::read(file)?;
    Ok(Kind {
        units: crate::setup::units::Units::OfNetwork(survey.unit.name()),
        survey: Some(Arc::new(survey.clone())),
        ..Kind::of(Rounds::of_all_points(survey, motions.into()))
    })
}
