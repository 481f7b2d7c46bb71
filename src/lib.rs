//! Streaming recursive estimation and sequential adjustment, with every epoch tested for outliers.
//!
//! A [`Setup`] holds a model, from a file, a preset or your own [`Model`]. An [`Estimator`] takes
//! one epoch of [`Row`]s at a time, and gives a [`Record`]: the state with its precision, the tests,
//! and any [`Event`]s.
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
//! Over a window of epochs it also finds slips, and it watches [`Limit`]s. A [`Tuner`] estimates the
//! noise from a log, and a [`Scenario`] simulates one.
//!
//! An [`Adjuster`] takes all rows at once, or a survey network of any size, and gives an [`Adjustment`].
//! A [`Designer`] takes a plan without values, and says in a [`Design`] which faults would go unnoticed.
//!
//! For raw input, a [`Decoder`] turns bytes into rows, if need be with a [`Dialect`], and an [`Engine`] sorts them into streams
//! and epochs. None of these does any I/O. The feature `pipeline` adds `Feed`, which reads files
//! and sockets on tokio, and `ParallelEngine`, for many streams; `daemon` adds `Daemon`, a service with storage, alarms and HTTP; `report` adds
//! results as HTML pages, and `cli` the program. All are on by default but `nats`, which adds
//! `Broker`, for gateways and workers on NATS JetStream.

mod analysis;
mod base;
#[cfg(feature = "cli")]
mod cli;
#[cfg(feature = "daemon")]
mod daemon;
mod engine;
mod estimator;
mod io;
mod math;
mod model;
mod models;
mod persist;
#[cfg(feature = "pipeline")]
mod pipeline;
mod quality;
mod record;
mod render;
#[cfg(feature = "report")]
mod report;
mod setup;
mod solver;

pub use analysis::adjust::{
    AdjustedGroup, AdjustedObservation, AdjustedValue, Adjuster, Adjustment, Ellipse, VarianceComponent,
    Verdict,
};
pub use analysis::design::{
    Addition, Design, DesignVerdict, Designer, Gain, PlannedGroup, PlannedObservation, Precision, Proposal,
    ProposalKind, SteadyState, Trend, Weakness,
};
pub use analysis::simulate::{Fault, Sample, Scenario, Simulator};
pub use analysis::tune::{TunedSetting, Tuner, Tuning, Whiteness};
pub use base::error::{Error, Reason};
pub use base::sparse::Term;
pub use base::time::Time;
#[cfg(feature = "cli")]
#[doc(hidden)]
pub use cli::run_program;
#[cfg(feature = "daemon")]
pub use daemon::{Alarm, AlarmKind, Archive, Daemon, DaemonBuilder, Excerpt, Outlet, Profile, StreamState};
#[cfg(feature = "nats")]
pub use daemon::{Broker, Publisher};
pub use engine::{Engine, Output};
pub use estimator::{Comparison, Diagnosis, Estimator, Summary, Verification};
pub use io::format::{
    Cadence, Decoder, FieldMap, FormatMatch, FormatReader, InputFormat, RowBuilder, RowSink, RowTable,
    StateTable, TimeScale,
};
pub use io::table::{DateOrder, DecimalMark, Dialect};
pub use model::{Column, Dynamics, Equations, Layout, Model, Motion, Parameter, Report, Row};
#[cfg(feature = "pipeline")]
pub use pipeline::{Feed, FeedBuilder, ParallelEngine, Source};
pub use quality::{Grade, Test};
pub use record::Input;
pub use record::{
    Cause, Detectable, Estimate, Event, EventKind, GroupTest, Observation, Protection, Record, Status, Window,
};
#[cfg(feature = "report")]
pub use report::ReplayPage;
pub use setup::{Limit, Setup};

#[cfg(doctest)]
#[doc = include_str!("../README.md")]
struct Readme;
