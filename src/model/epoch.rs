//! What the estimator shows a model of the current epoch: its rows, and the precision of the estimate.

use std::fmt;

use super::{Row, Variable};
use crate::base::time::Time;

/// The rows that have one time stamp, as a [`System`](super::System) sees them.
#[derive(Debug, Clone, Copy)]
pub struct Epoch<'a> {
    rows: &'a [Row],
    dt: f64,
    mode: u8,
}

impl<'a> Epoch<'a> {
    /// Creates an epoch that comes `dt` seconds after the previous one.
    pub fn new(rows: &'a [Row], dt: f64) -> Self {
        Self { rows, dt, mode: 0 }
    }

    /// Returns this epoch in another [`mode`](Self::mode).
    #[must_use]
    pub fn in_mode(self, mode: u8) -> Self {
        Self { mode, ..self }
    }

    /// Returns the epoch's rows, in the order in which they arrived.
    pub fn rows(&self) -> &'a [Row] {
        self.rows
    }

    /// Returns the seconds since the previous epoch, or zero in the first epoch.
    pub fn dt(&self) -> f64 {
        self.dt
    }

    /// Returns the time stamp of the first row.
    pub fn time(&self) -> Option<Time> {
        self.rows.first().and_then(Row::time)
    }

    /// Returns the mode that [`System::select_mode`](super::System::select_mode) chose for this epoch.
    pub fn mode(&self) -> u8 {
        self.mode
    }
}

/// The standard deviations of the variables, computed when they are asked for.
#[derive(Clone, Copy)]
pub struct Precision<'a>(&'a dyn Fn(usize) -> Option<f64>);

impl<'a> Precision<'a> {
    /// Wraps a function that gives the standard deviation for a [`Variable::index`].
    pub fn new(sd: &'a dyn Fn(usize) -> Option<f64>) -> Self {
        Self(sd)
    }

    /// Returns the standard deviation of a variable, or `None` while the data do not determine it.
    pub fn sd(&self, variable: Variable) -> Option<f64> {
        (self.0)(variable.index())
    }
}

impl fmt::Debug for Precision<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Precision").finish_non_exhaustive()
    }
}
