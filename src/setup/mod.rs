//! Reads model files, and combines a model with the settings of its tests in a [`Setup`].

mod decoder;
pub(crate) mod file;
mod fingerprint;
pub(crate) mod gama;
pub(crate) mod kind;
mod limit;
pub(crate) mod numbers;
#[allow(clippy::module_inception)]
mod setup;
pub(crate) mod units;

#[cfg(feature = "cli")]
pub(crate) use file::read_toml;
pub(crate) use file::{File, read};
pub(crate) use fingerprint::Contents;
pub(crate) use kind::{NoiseSetting, Variant};
pub use limit::Limit;
pub use setup::Setup;
