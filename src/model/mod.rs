//! Models, their files, and the settings of their tests. A model does not know which solver runs.

mod file;
mod formula;
mod gnss;
mod setup;

pub use setup::Setup;
