//! A Kalman filter and least-squares engine that tests every epoch for outliers and lasting changes.
//!
//! A [`Setup`] holds a model, which comes from a file, from a preset or from your own Rust code. An [`Estimator`]
//! takes one epoch of [`Row`]s at a time. For each it returns a [`Record`]: the state with its precision, the
//! results of the tests, and any [`Event`]s.
//!
//! ```
//! use seqadj::{Estimator, Setup, Status, Time};
//!
//! let setup = Setup::from_toml(
//!     r#"
//!     kind = "formula"
//!     equations = ["gauge = level"]
//!     parameters.level = { dynamics = "random-walk", noise = 0.01 }
//!     observed.gauge = { sd = 0.02 }
//!     "#,
//! )?;
//! let mut estimator = Estimator::new(&setup);
//! for (second, gauge) in [(0.0, 4.01), (1.0, 3.99), (2.0, 4.75)] {
//!     estimator.update(&[setup.row(Time::from_seconds(second), [("gauge", gauge)])?])?;
//! }
//! let record = estimator.record().unwrap();
//! assert_eq!(record.status(), Status::Adapted);
//! assert!((record.value("level").unwrap() - 4.0).abs() < 0.01);
//! # Ok::<(), seqadj::Error>(())
//! ```
//!
//! | Module | Use it to | Feature |
//! |---|---|---|
//! | [`estimation`] | Run the filter on one stream or on many, save it, and change its model | |
//! | [`record`] | Read the results | |
//! | [`model`] | Write a model in Rust | |
//! | [`io`] | Turn bytes into rows and records into text, or add an input format | |
//! | [`analysis`] | Adjust, design, tune, simulate and verify on a whole log | |
//! | `pipeline` | Read files, sockets and serial ports on tokio | `pipeline` |
//! | `report` | Write results as HTML pages | `report` |
//! | `daemon` | Embed the monitoring service, with storage, alarms and HTTP | `daemon`, `nats` |
//!
//! All features but `nats` are on by default, and so is `cli`, which builds the `seqadj` program. Without features,
//! the only I/O is the reading of model files. The most used names are also exported from the crate's root.

pub mod analysis;
mod base;
#[cfg(feature = "cli")]
mod cli;
#[cfg(feature = "daemon")]
pub mod daemon;
mod engine;
mod estimator;
pub mod io;
mod math;
pub mod model;
mod models;
mod persist;
#[cfg(feature = "pipeline")]
pub mod pipeline;
mod quality;
pub mod record;
mod render;
#[cfg(feature = "report")]
pub mod report;
mod setup;
mod solver;

/// The recursive estimation of streams.
///
/// A [`Setup`] combines a model with the settings of its tests and its [`Limit`]s. An [`Estimator`] runs it on one
/// stream whose epochs come in order. An [`Engine`] sorts rows that are late, repeated or of several streams, and
/// runs one estimator for each stream. Both can be saved and restored, and neither does any I/O.
pub mod estimation {
    pub use crate::engine::{Engine, Output};
    pub use crate::estimator::{CovarianceMatrix, Estimator, Limit};
    pub use crate::setup::Setup;
}

#[doc(no_inline)]
pub use analysis::{
    Addition, AdjustedGroup, AdjustedObservation, AdjustedValue, Adjuster, Adjustment, Comparison, Design,
    DesignVerdict, Designer, Ellipse, Fault, Gain, PlannedGroup, PlannedObservation, Precision, Proposal,
    ProposalKind, Sample, Scenario, SettingOutcome, Simulator, SteadyState, Trend, TunableNoise,
    TunedSetting, Tuner, Tuning, VarianceComponent, Verdict, Verification, Weakness, Whiteness,
};
pub use base::error::{Error, Reason};
pub use base::time::Time;
#[cfg(feature = "cli")]
#[doc(hidden)]
pub use cli::run_program;
#[cfg(feature = "daemon")]
#[doc(no_inline)]
pub use daemon::{Alarm, AlarmKind, Archive, Daemon, DaemonBuilder, Excerpt, Outlet, Profile, StreamState};
#[cfg(feature = "nats")]
#[doc(no_inline)]
pub use daemon::{Broker, Publisher};
#[doc(no_inline)]
pub use estimation::{Engine, Estimator, Limit, Output, Setup};
#[doc(no_inline)]
pub use io::{
    Cadence, DateOrder, DecimalMark, Decoder, Dialect, FieldMap, FormatMatch, FormatReader, InputFormat,
    RowBuilder, RowSink, RowTable, StateTable, TimeScale,
};
#[doc(no_inline)]
pub use model::{
    Column, Dynamics, Equations, Layout, Model, Motion, Outputs as Report, Parameter, Row, Term,
};
#[cfg(feature = "pipeline")]
#[doc(no_inline)]
pub use pipeline::{Feed, FeedBuilder, ParallelEngine, Source};
#[doc(no_inline)]
pub use record::{
    Cause, Detectable, Diagnosis, Estimate, Event, EventKind, Grade, GroupTest, Input, Observation,
    Protection, Record, Status, Summary, Test, Window,
};
#[cfg(feature = "report")]
#[doc(no_inline)]
pub use report::ReplayPage;

#[cfg(doctest)]
#[doc = include_str!("../README.md")]
struct Readme;
