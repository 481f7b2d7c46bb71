//! Survey networks in a local Cartesian frame: points, sights, approximate coordinates and the datum.
//! It knows neither files nor solvers.

mod accuracy;
mod approximate;
mod datum;
mod geometry;
mod net;
mod sight;
mod survey;

pub(crate) use accuracy::{Accuracy, Budget};
pub(crate) use approximate::{Approximations, Found};
pub(crate) use datum::Datum;
pub(crate) use geometry::middle_angle;
pub(crate) use net::{Net, Unknown};
pub(crate) use sight::{AXES, EAST, NORTH, Sight, Type, UP};
pub(crate) use survey::{Point, Status, Survey};
