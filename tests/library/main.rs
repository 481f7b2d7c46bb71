//! The library through its public API. It needs no feature.

mod beacons;
mod formats;
mod formula;
mod gnss;
mod hostile;
mod nonlinear;
mod ordering;
mod properties;
mod random_model;
mod receivers;
mod recovery;
mod statistics;
mod support;
