//! The frozen layout of a version-1 checkpoint: plain structs whose fields are encoded in the order of their
//! declaration. Nothing in this folder may be reordered, retyped or removed.
//!
//! A checkpoint begins with a [`HeaderV1`]. An [`EstimatorV1`], an [`EngineV1`] or a [`StreamV1`] follows.
//! Parameters and columns are referred to by index throughout.

/// Declares structs, and gives each the positional encoding of its fields in the order of their declaration.
macro_rules! frozen {
    ($($(#[$meta:meta])* struct $name:ident { $($(#[$doc:meta])* $field:ident: $type:ty,)* })*) => {$(
        $(#[$meta])*
        #[derive(Debug, Clone)]
        pub(in crate::persist) struct $name {
            $($(#[$doc])* pub $field: $type,)*
        }
        $crate::persist::codec::stored!($name { $($field),* });
    )*};
}

mod detectors;
mod estimator;
mod filter;
mod imu;
mod layout;
mod stream;

pub(in crate::persist) use detectors::*;
pub(in crate::persist) use estimator::*;
pub(in crate::persist) use filter::*;
pub(in crate::persist) use imu::*;
pub(in crate::persist) use layout::*;
pub(in crate::persist) use stream::*;

use crate::persist::codec::stored;

/// One entry of a sparse row: the index of a parameter, and its coefficient.
pub(in crate::persist) type TermV1 = (usize, f64);

/// What a checkpoint is of.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(in crate::persist) enum ContentsV1 {
    Estimator,
    Engine,
    /// One stream of the daemon.
    Stream,
}
stored!(enum ContentsV1 { 0: Estimator, 1: Engine, 2: Stream });

frozen! {
    /// The beginning of every checkpoint.
    struct HeaderV1 {
        contents: ContentsV1,
        /// A hash of the model and of all its settings.
        fingerprint: u64,
    }
}

/// The optional sections of an estimator. The bytes do not mark them, so the reader derives them from the setup.
#[derive(Debug, Clone, Copy)]
pub(in crate::persist) struct SectionsV1 {
    /// Whether the model is inertial, so that an [`ImuSchedulerV1`] is present.
    pub has_imu: bool,
    /// Whether adaptation is off and the window is not empty, so that a shadow estimator is present.
    pub has_shadow: bool,
}
