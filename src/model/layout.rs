//! What a model declares once: its parameters and the columns that it reads.

use std::sync::Arc;

use crate::base::error::no_such;
use crate::model::{Column, ColumnRole, Constraint, Dynamics, Motion, Parameter};
use crate::persist::codec::{Reader, Stored, Writer, stored};

/// The most parameters that a model may have, rates included. The filter's factors are dense.
pub(crate) const MAX_PARAMETERS: usize = 2000;
/// The most columns of a model or a table.
pub(crate) const MAX_COLUMNS: usize = 4096;
/// What follows a parameter's name: for itself, and for its rates.
pub(crate) const SUFFIXES: [&str; 3] = ["", "_rate", "_accel"];

/// One dimension of a slip.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Part {
    /// The parameter with this index jumps.
    Jump(usize),
    /// The values in this column take on a lasting bias.
    Bias(usize),
}
stored!(enum Part { 0: Jump(it), 1: Bias(it) });

/// One entry of the state: a parameter, or its rate or acceleration.
#[derive(Debug, Clone)]
pub(crate) struct Unknown {
    pub name: Arc<str>,
    pub start: f64,
    pub prior_sd: Option<f64>,
    /// Its prior holds at all times, and not only at the first epoch.
    pub stationary: bool,
    /// Its prior holds after a restart.
    pub keeps_prior: bool,
    pub drives_nothing: bool,
    pub is_reference: bool,
    /// It never jumps. A stationary parameter would forget a jump, and so counts as steady.
    pub steady: bool,
    pub is_rate: bool,
    /// The group with which it slips. The rates of a group form one of their own.
    pub group: Option<Arc<str>>,
}
stored! {
    Unknown { name, start, prior_sd, stationary, keeps_prior, drives_nothing, is_reference, steady, is_rate,
    group }
}

/// A model's parameters and columns.
#[derive(Debug, Clone, Default)]
pub struct Layout {
    /// Each parameter with its index in the state.
    parameters: Vec<(usize, Parameter)>,
    unknowns: Vec<Unknown>,
    columns: Vec<Column>,
    constraints: Vec<Constraint>,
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
        for (k, suffix) in SUFFIXES.into_iter().enumerate().take(parameter.dynamics.order()) {
            let start = if k == 0 { parameter.start } else { 0.0 };
            let name = format!("{}{suffix}", parameter.name).into();
            let stationary = matches!(parameter.dynamics, Dynamics::GaussMarkov { .. });
            self.unknowns.push(Unknown {
                name,
                start,
                prior_sd: sds[k],
                stationary,
                keeps_prior: stationary || parameter.keeps_prior,
                drives_nothing: parameter.drives_nothing,
                is_reference: parameter.is_reference,
                steady: stationary || k >= parameter.steady_from,
                is_rate: k > 0,
                group: parameter.group.as_ref().map(|group| format!("{group}{suffix}").into()),
            });
        }
        self.parameters.push((index, parameter));
        index
    }

    /// Adds a column, and returns its index in a [`Row`](crate::Row).
    pub fn column(&mut self, column: Column) -> usize {
        self.columns.push(column);
        self.columns.len() - 1
    }

    /// The model must also have the [`Column::of_constraints`].
    pub(crate) fn constraint(&mut self, constraint: Constraint) {
        self.constraints.push(constraint);
    }

    pub(crate) fn constraints(&self) -> &[Constraint] {
        &self.constraints
    }

    pub(crate) fn column_of_constraints(&self) -> usize {
        self.columns.iter().rposition(|column| column.role == ColumnRole::Constraint).unwrap_or(0)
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

    /// A model's state with an entry for each parameter, even if the model has left some out.
    pub(crate) fn padded(&self, mut state: Vec<f64>) -> Vec<f64> {
        state.resize(state.len().max(self.unknowns.len()), 0.0);
        state
    }

    pub(crate) fn unknowns(&self) -> &[Unknown] {
        &self.unknowns
    }

    /// What a name stands for: a parameter or a group of them, or else a sensor.
    pub(crate) fn parts_named(&self, name: &str) -> Result<Vec<Part>, String> {
        let unknowns = self.unknowns.iter().enumerate();
        let named =
            unknowns.filter(|(_, unknown)| &*unknown.name == name || unknown.group.as_deref() == Some(name));
        let jumps: Vec<Part> = named.map(|(i, _)| Part::Jump(i)).collect();
        let columns = self.columns.iter().enumerate().filter(|(_, column)| column.is_called(name));
        let parts = if jumps.is_empty() { columns.map(|(j, _)| Part::Bias(j)).collect() } else { jumps };
        if !parts.is_empty() {
            return Ok(parts);
        }
        let parameters = self.unknowns.iter().flat_map(|unknown| unknown.group.iter().chain([&unknown.name]));
        let sensors = self
            .columns
            .iter()
            .filter(|column| column.is_observed())
            .flat_map(|column| [&column.id, column.sensor()]);
        Err(no_such("parameter or sensor", name, parameters.chain(sensors).map(|name| &**name)))
    }

    pub(crate) fn name_of(&self, part: Part) -> &Arc<str> {
        match part {
            Part::Jump(i) => &self.unknowns[i].name,
            Part::Bias(column) => &self.columns[column].id,
        }
    }

    /// The parameters that may jump, rates and references apart.
    pub(crate) fn jumping(&self) -> impl Iterator<Item = usize> {
        let may_jump = |unknown: &Unknown| !(unknown.steady || unknown.is_rate || unknown.is_reference);
        (0..self.unknowns.len()).filter(move |&i| may_jump(&self.unknowns[i]))
    }

    pub(crate) fn has_dynamics(&self) -> bool {
        self.parameters.iter().any(|(_, parameter)| parameter.dynamics != Dynamics::Constant)
    }

    /// Whether dynamics act on one of the constraint's parameters, so that every epoch states it anew.
    pub(crate) fn restates(&self, constraint: &Constraint) -> bool {
        let moves = |&i: &usize| {
            let owner = self.parameters.partition_point(|(first, _)| *first <= i) - 1;
            self.parameters[owner].1.dynamics != Dynamics::Constant
        };
        !constraint.holds_once && constraint.parameters.iter().any(moves)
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
        if self.unknowns.len() > MAX_PARAMETERS {
            return Some(format!("a model can have at most {MAX_PARAMETERS} parameters, rates included"));
        }
        if self.columns.len() > MAX_COLUMNS {
            return Some(format!("a model can have at most {MAX_COLUMNS} columns"));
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

/// The columns are those that the reader was given.
impl Stored for Layout {
    fn save(&self, out: &mut Writer) {
        out.put(&self.parameters);
        out.put(&self.unknowns);
        out.put(&self.constraints);
    }

    fn load(from: &mut Reader<'_>) -> Option<Self> {
        let (parameters, unknowns, constraints) = from.take()?;
        Some(Self { parameters, unknowns, constraints, columns: from.context::<Arc<[Column]>>()?.to_vec() })
    }
}
