//! What a model declares once: its parameters and the columns that it reads.

use std::sync::Arc;

use super::{Dynamics, Motion};

/// The most parameters that a model may have, rates included. The filter's factors are dense.
const MAX_PARAMETERS: usize = 2000;

/// An unknown. Unless told otherwise it is constant, and nothing is known of it.
#[derive(Debug, Clone)]
pub struct Parameter {
    name: String,
    start: f64,
    /// Prior sds of the value, its rate and its acceleration.
    sds: [Option<f64>; 3],
    dynamics: Dynamics,
}

impl Parameter {
    /// A constant without a prior.
    pub fn new(name: impl Into<String>) -> Self {
        Self { name: name.into(), start: 0.0, sds: [None; 3], dynamics: Dynamics::Constant }
    }

    /// Where the first linearisation is made. With [`sd`](Self::sd) it is a prior.
    #[must_use]
    pub fn start(mut self, start: f64) -> Self {
        self.start = start;
        self
    }

    /// The prior sd at the first epoch.
    #[must_use]
    pub fn sd(mut self, sd: f64) -> Self {
        self.sds[0] = Some(sd);
        self
    }

    /// A prior of zero, with this sd, on the rate.
    #[must_use]
    pub fn rate_sd(mut self, sd: f64) -> Self {
        self.sds[1] = Some(sd);
        self
    }

    /// A prior of zero, with this sd, on the acceleration.
    #[must_use]
    pub fn accel_sd(mut self, sd: f64) -> Self {
        self.sds[2] = Some(sd);
        self
    }

    /// How it moves between epochs.
    #[must_use]
    pub fn dynamics(mut self, dynamics: Dynamics) -> Self {
        self.dynamics = dynamics;
        self
    }

    /// What is wrong with the settings, if anything.
    pub(crate) fn fault(&self) -> Option<&'static str> {
        let order = self.dynamics.order();
        if !self.start.is_finite() {
            Some("start must be a finite number")
        } else if !self.sds.iter().flatten().all(|&sd| super::observations::is_usable_sd(sd)) {
            Some("an sd must be a positive number")
        } else if self.sds[order..].iter().any(Option::is_some) {
            Some("its dynamics have no such rate or acceleration to take a prior")
        } else {
            self.dynamics.fault()
        }
    }
}

/// A column of the input.
#[derive(Debug, Clone, PartialEq)]
pub struct Column {
    name: Arc<str>,
    pub(crate) id: Arc<str>,
    pub(crate) group: Option<Arc<str>>,
    pub(crate) observed: bool,
    pub(crate) degrees: bool,
    pub(crate) needs: Vec<usize>,
}

impl Column {
    /// A column of observed values. Each is tested, and may be rejected.
    pub fn observed(name: &str) -> Self {
        Self { observed: true, ..Self::exact(name) }
    }

    /// A column of exact numbers, such as an sd or a beacon's coordinate.
    pub fn exact(name: &str) -> Self {
        let name: Arc<str> = name.into();
        Self { id: name.clone(), name, group: None, observed: false, degrees: false, needs: Vec::new() }
    }

    /// The name of its observations in records and events, if not the column's own.
    #[must_use]
    pub fn id(mut self, id: &str) -> Self {
        self.id = id.into();
        self
    }

    /// The observations of one group in one row are also tested, and may be rejected, as a whole.
    #[must_use]
    pub fn group(mut self, group: &str) -> Self {
        self.group = Some(group.into());
        self
    }

    /// Its cells are degrees, which may be typed as `89°59'58.3"`.
    #[must_use]
    pub fn degrees(mut self) -> Self {
        self.degrees = true;
        self
    }

    /// A table that has this column is refused unless it also has `other`.
    #[must_use]
    pub fn needs(mut self, other: usize) -> Self {
        self.needs.push(other);
        self
    }

    /// Its name in the input.
    pub fn name(&self) -> &str {
        &self.name
    }
}

/// One entry of the state: a parameter, or its rate or acceleration.
#[derive(Debug, Clone)]
pub(crate) struct Unknown {
    pub name: Arc<str>,
    pub start: f64,
    pub prior_sd: Option<f64>,
    /// Its prior holds at all times, and not only at the first epoch.
    pub stationary: bool,
}

/// A model's parameters and columns.
#[derive(Debug, Clone, Default)]
pub struct Layout {
    /// Each parameter with its index in the state.
    parameters: Vec<(usize, Parameter)>,
    unknowns: Vec<Unknown>,
    columns: Vec<Column>,
}

impl Layout {
    /// An empty layout.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a parameter, and returns its index in the state. Where its dynamics have them,
    /// `NAME_rate` and `NAME_accel` follow at the next indices.
    pub fn parameter(&mut self, parameter: Parameter) -> usize {
        let index = self.unknowns.len();
        let mut sds = parameter.sds;
        if let Dynamics::GaussMarkov { sd, .. } = parameter.dynamics {
            sds[0].get_or_insert(sd);
        }
        for (k, suffix) in ["", "_rate", "_accel"].into_iter().enumerate().take(parameter.dynamics.order()) {
            let start = if k == 0 { parameter.start } else { 0.0 };
            let name = format!("{}{suffix}", parameter.name).into();
            let stationary = matches!(parameter.dynamics, Dynamics::GaussMarkov { .. });
            self.unknowns.push(Unknown { name, start, prior_sd: sds[k], stationary });
        }
        self.parameters.push((index, parameter));
        index
    }

    /// Adds a column, and returns its index in a [`Row`](crate::Row).
    pub fn column(&mut self, column: Column) -> usize {
        self.columns.push(column);
        self.columns.len() - 1
    }

    /// The state that the parameters' start values make.
    pub fn start(&self) -> Vec<f64> {
        self.unknowns.iter().map(|unknown| unknown.start).collect()
    }

    /// Moves `state` on by `dt` seconds under the parameters' dynamics, and says so in `motion`.
    pub fn advance(&self, state: &mut [f64], dt: f64, motion: &mut Motion) {
        for (index, parameter) in &self.parameters {
            parameter.dynamics.advance(*index, state, dt, motion);
        }
    }

    pub(crate) fn unknowns(&self) -> &[Unknown] {
        &self.unknowns
    }

    pub(crate) fn priors(&self) -> Vec<Option<f64>> {
        self.unknowns.iter().map(|unknown| unknown.prior_sd).collect()
    }

    pub(crate) fn columns(&self) -> &[Column] {
        &self.columns
    }

    /// What makes the layout unusable, if anything.
    pub(crate) fn fault(&self) -> Option<String> {
        let twice = |mut names: Vec<&str>| {
            names.sort_unstable();
            names
                .windows(2)
                .find(|pair| pair[0] == pair[1])
                .map(|pair| format!("{:?} is declared twice", pair[0]))
        };
        if !(1..=MAX_PARAMETERS).contains(&self.unknowns.len()) {
            return Some(format!("a model needs from 1 to {MAX_PARAMETERS} parameters, rates included"));
        }
        if self.columns.iter().flat_map(|column| &column.needs).any(|&other| other >= self.columns.len()) {
            return Some("a column needs another that is not declared".into());
        }
        let faulty = |(_, parameter): &(usize, Parameter)| {
            Some(format!("parameter {:?}: {}", parameter.name, parameter.fault()?))
        };
        (self.parameters.iter().find_map(faulty))
            .or_else(|| twice(self.unknowns.iter().map(|unknown| &*unknown.name).collect()))
            .or_else(|| twice(self.columns.iter().map(Column::name).collect()))
    }
}
