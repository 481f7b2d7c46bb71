//! The vocabulary in which a model speaks to the solvers. It knows none of them.

mod column;
mod constraint;
mod driven;
mod extension;
pub(crate) mod fix;
mod layout;
mod model;
mod motion;
mod observations;
mod parameter;
pub(crate) mod range;
mod report;
mod row;
mod weighting;

pub use column::Column;
pub(crate) use column::ColumnRole;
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
pub(crate) use observations::{Equation, MAX_MAGNITUDE, is_usable_sd};
pub use parameter::Parameter;
pub(crate) use report::Quantity;
pub use report::Report;
pub use row::Row;
pub(crate) use row::RowSource;
pub(crate) use weighting::WeightOverrides;
