//! Tests of the library through its public API. `embedding` and `parallel` need a feature; the others do not.
//!
//! The modules `support`, `journey`, `survey`, `plan`, `random_model` and `fuzz_targets` hold shared code and
//! no tests. Most replays go through `support::Run`, which also has the batch solver confirm the filter's
//! result.

mod adjustment;
mod alarms;
mod allocations;
mod api;
mod beacons;
mod bias_columns;
mod book;
mod checkpoints;
mod covariances;
mod csv_quoting;
mod custom_format;
mod design;
mod drifting_sensors;
mod embedding;
mod formats;
mod formula;
mod fuzz_targets;
mod fuzzed;
mod gama;
mod gnss;
mod golden;
mod hostile;
mod images;
mod inertial;
mod inertial_faults;
mod journey;
mod known_inputs;
mod layers;
mod limits;
mod long_gaps;
mod model_files;
mod motion;
mod network_migration;
mod networks;
mod nonlinear;
mod ordering;
#[cfg(feature = "pipeline")]
mod parallel;
mod plan;
mod properties;
mod random_model;
mod ranges;
mod receivers;
mod record_json;
mod recovery;
mod refusals;
mod robot;
mod rounds;
mod rust_models;
mod simulation;
mod slips;
mod smoothing;
mod station;
mod statistics;
mod steady;
mod support;
mod survey;
mod systems;
mod tables;
mod time_scales;
mod tuning;
