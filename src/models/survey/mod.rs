//! Survey networks in a local Cartesian frame: points, sights, approximate coordinates and the datum.
//! It knows neither files nor solvers.

mod accuracy;
mod approximate;
mod camera;
mod datum;
mod geometry;
mod net;
mod shape;
mod sight;
mod survey;

pub(crate) use accuracy::{Accuracy, Budget};
pub(crate) use approximate::{Approximations, Found};
pub(crate) use datum::Datum;
pub(crate) use geometry::{Real, middle_angle};
pub(crate) use net::{Net, Unknown};
pub(crate) use shape::{Offset, Shape};
pub(crate) use sight::{ATTITUDE, AXES, COORDINATES, EAST, NORTH, OMEGA, Pose, Sight, Type, UP, part_of};
pub(crate) use survey::{Point, Status, Survey};
