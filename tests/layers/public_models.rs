//! Compiles the built-in models as a crate of their own, against the public `seqadj::model`.
//!
//! If a built-in model uses anything of the model interface that a user's model cannot, this target does not build.

#![allow(dead_code, unused_imports, reason = "only the compilation matters")]

/// The foundations, from their sources. The types that the model interface takes come from the library.
#[path = "../../src/base"]
mod base {
    pub(crate) mod angle;
    pub(crate) mod columns;
    pub(crate) mod disjoint_sets;
    pub(crate) mod duration;
    pub(crate) mod error;
    pub(crate) mod geodesy;
    pub(crate) mod measure;
    pub(crate) mod sparse;
    pub(crate) mod text;
    pub(crate) mod unit;

    pub(crate) mod time {
        pub(crate) use seqadj::Time;
    }
}

#[path = "../../src/math"]
mod math {
    pub(crate) mod ode;
}

mod model {
    pub(crate) use seqadj::model::*;
}

#[path = "../../src/models/mod.rs"]
mod models;
