//! The library through its public API. It needs no feature.

mod alarms;
mod beacons;
mod formats;
mod formula;
mod gnss;
mod hostile;
mod inertial;
mod inertial_faults;
mod journey;
mod nonlinear;
mod ordering;
mod properties;
mod random_model;
mod ranges;
mod receivers;
mod recovery;
mod simulation;
mod slips;
mod smoothing;
mod station;
mod statistics;
mod support;
mod time_scales;
mod tuning;
