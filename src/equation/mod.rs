//! The vocabulary in which a model speaks to the solvers. It knows none of them.

mod angle;
mod calendar;
pub(crate) mod clock_time;
mod column;
mod constraint;
mod driven;
mod extension;
pub(crate) mod fix;
mod layout;
pub(crate) mod measure;
mod model;
mod motion;
mod observations;
mod parameter;
pub(crate) mod range;
mod report;
mod row;
mod sparse;
mod step;
mod time;
pub(crate) mod unit;
mod weighting;
mod whitened;

pub(crate) use angle::{parse_degrees, wrap_signed};
pub(crate) use calendar::{GPS_DAY, NANOS_PER_DAY, NANOS_PER_SECOND, Scale, day_number};
pub use column::Column;
pub(crate) use column::Role;
pub(crate) use constraint::Constraint;
pub(crate) use driven::{
    Attitude, CARRIED, Drive, Driven, Guess, IMU_NAMES, Increment, Intake, Lately, Manoeuvre, Rank, Remark,
    Sds,
};
pub(crate) use extension::{Extension, OfObservations};
pub use layout::Layout;
pub(crate) use layout::{MAX_COLUMNS, MAX_PARAMETERS, Part, SUFFIXES};
pub use model::Model;
pub use motion::{Dynamics, Motion};
pub use observations::Equations;
pub(crate) use observations::{LARGEST, Observation, is_usable_sd};
pub use parameter::Parameter;
pub(crate) use report::Quantity;
pub use report::Report;
pub(crate) use row::Origin;
pub use row::Row;
pub use sparse::Term;
pub(crate) use sparse::{Gradient, SparseRows, dot};
pub(crate) use step::Step;
pub use time::Time;
pub(crate) use weighting::Weighting;
pub(crate) use whitened::Whitened;
