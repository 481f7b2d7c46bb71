//! Models, their files, and the settings of their tests. A model does not know which solver runs.

mod file;
mod formula;
mod gnss;
mod kind;
mod limit;
mod setup;

pub(crate) use file::{File, read};
pub(crate) use kind::NoiseSetting;
pub use limit::Limit;
pub use setup::Setup;
