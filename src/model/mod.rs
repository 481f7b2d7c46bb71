//! Models, their files, and the settings of their tests. A model does not know which solver runs.

mod file;
mod fingerprint;
mod formula;
mod gnss;
mod ins;
mod kind;
mod limit;
mod network;
mod numbers;
mod receiver;
mod setup;
mod units;

#[cfg(feature = "cli")]
pub(crate) use file::read_toml;
pub(crate) use file::{File, read};
pub(crate) use fingerprint::Contents;
pub(crate) use kind::{NoiseSetting, Variant};
pub use limit::Limit;
pub(crate) use network::Collector;
pub use setup::Setup;
