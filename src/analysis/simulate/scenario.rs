//! The description of a log to simulate, and the choice of the columns that its rows have.

use super::{Fault, Simulator};
use crate::analysis::pseudorange_column;
use crate::base::error::{Error, quoted, unknown_name_message};
use crate::base::time::Time;
use crate::model::{ColumnRole, Row};
use crate::setup::Setup;

/// The times, inputs and faults of a simulated log.
#[derive(Debug, Clone)]
#[must_use]
pub struct Scenario {
    pub(super) start: Time,
    /// The seconds between two epochs.
    pub(super) step: f64,
    /// The seconds between two epochs with observations, for a model with a high-rate control input.
    pub(super) fix_step: f64,
    /// The columns that the user has given, by name.
    columns: Vec<(String, SimulatedColumn)>,
    pub(super) faults: Vec<Fault>,
}

/// The cells that the epochs of a simulated log take in turn, in one column.
#[derive(Debug, Clone)]
pub(super) enum SimulatedColumn {
    Numbers(Vec<f64>),
    Labels(Vec<String>),
}

impl SimulatedColumn {
    /// Writes the cell of the epoch with this number into `row`, in the column with the index `column`.
    pub(super) fn write(&self, epoch: u64, row: &mut Row, column: usize) {
        let position = |length: usize| (epoch % length as u64) as usize;
        match self {
            Self::Numbers(numbers) => row.set(column, Some(numbers[position(numbers.len())])),
            Self::Labels(labels) => row.set_label(column, &labels[position(labels.len())]),
        }
    }
}

impl Scenario {
    /// Creates a scenario with an epoch every `step` seconds from `start`.
    pub fn new(start: Time, step: f64) -> Self {
        Self { start, step, fix_step: 1.0, columns: Vec::new(), faults: Vec::new() }
    }

    /// Gives the values of a known input or a control input. The epochs take them in turn, and start again
    /// after the last.
    ///
    /// For an observed column, the first value is only a first guess for the simulated ones. Naming an observed
    /// column also selects it: the log then has only the named observations, apart from the fixes of an
    /// inertial model.
    pub fn column(mut self, name: &str, values: impl IntoIterator<Item = f64>) -> Self {
        self.columns.push((name.into(), SimulatedColumn::Numbers(values.into_iter().collect())));
        self
    }

    /// Gives the text of a column of labels, such as the beacon that each row observes. The epochs take the
    /// labels in turn, and start again after the last. A [`Fault`] can name the observations of one label
    /// as records do, such as `range[B1]`.
    pub fn labels(mut self, name: &str, labels: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.columns
            .push((name.into(), SimulatedColumn::Labels(labels.into_iter().map(Into::into).collect())));
        self
    }

    /// Sets the seconds between observations, for a model with a high-rate control input. The default is 1.
    ///
    /// Each epoch of such a model is one row of the control input. The built-in inertial model simulates a
    /// platform that waits for 10 s and then drives through bends, with a stop every two minutes.
    pub fn fix_step(mut self, seconds: f64) -> Self {
        self.fix_step = seconds;
        self
    }

    /// Plants a fault in the log.
    pub fn fault(mut self, fault: Fault) -> Self {
        self.faults.push(fault);
        self
    }

    /// Checks the scenario against the model of `setup`, and creates its simulator.
    pub fn simulate(&self, setup: &Setup) -> Result<Simulator, Error> {
        Simulator::new(setup, self)
    }

    /// Returns the cells of each of the model's columns, or `None` for a column that the log does not have.
    pub(super) fn columns(&self, setup: &Setup) -> Result<Vec<Option<SimulatedColumn>>, Error> {
        let (columns, example) = (setup.columns(), setup.schema().example_cells());
        let mut simulated = self.given_columns(setup)?;
        if pseudorange_column(columns).is_some_and(|range| simulated[range].is_some()) {
            return Err(Error::input("pseudoranges cannot be simulated, as there are no orbits".into()));
        }
        // A model with a high-rate control input drifts without its usual observations, so it always gets them.
        let has_selected_observations = !setup.has_control_input()
            && columns.iter().zip(&simulated).any(|(column, cells)| column.is_observed() && cells.is_some());
        // The first guess is not zero, because a standard deviation may be in proportion to the value.
        let all_observed = (0..columns.len()).filter(|&j| columns[j].is_observed()).map(|j| (j, 1.0));
        let defaults = if example.is_empty() { all_observed.collect() } else { example.to_vec() };
        for (j, value) in defaults {
            if !(has_selected_observations && columns[j].is_observed()) {
                simulated[j].get_or_insert_with(|| SimulatedColumn::Numbers(vec![value]));
            }
        }
        for (column, cells) in columns.iter().zip(&mut simulated).filter(|(_, cells)| cells.is_none()) {
            *cells = column.start.map(|start| SimulatedColumn::Numbers(vec![start]));
        }
        let present = columns.iter().zip(&simulated).filter(|(_, cells)| cells.is_some());
        let needed = present.flat_map(|(column, _)| column.needs.iter().chain(&column.named_by)).copied();
        let held = (0..columns.len()).filter(|&j| columns[j].is_held);
        match needed.chain(held).find(|&j| simulated[j].is_none()) {
            Some(j) => Err(Error::input(format!(
                "the model needs values for the column {}",
                quoted(columns[j].name())
            ))),
            None => Ok(simulated),
        }
    }

    /// Checks the columns that the user has given, and arranges them by the model's column index.
    fn given_columns(&self, setup: &Setup) -> Result<Vec<Option<SimulatedColumn>>, Error> {
        let mut given = vec![None; setup.columns().len()];
        for (name, cells) in &self.columns {
            let j = match cells {
                SimulatedColumn::Numbers(values) => {
                    if values.is_empty() || !values.iter().all(|value| value.is_finite()) {
                        return Err(Error::input(format!("column {} needs finite values", quoted(name))));
                    }
                    setup.column_named(name)?
                }
                SimulatedColumn::Labels(labels) => {
                    if labels.is_empty() {
                        return Err(Error::input(format!(
                            "column {} needs at least one label",
                            quoted(name)
                        )));
                    }
                    label_column_named(setup, name)?
                }
            };
            given[j] = Some(cells.clone());
        }
        Ok(given)
    }
}

fn label_column_named(setup: &Setup, name: &str) -> Result<usize, Error> {
    let label_columns =
        || setup.columns().iter().enumerate().filter(|(_, column)| column.role == ColumnRole::Label);
    match label_columns().find(|(_, column)| column.name() == name) {
        Some((j, _)) => Ok(j),
        None => Err(Error::input(unknown_name_message(
            "column of labels",
            name,
            label_columns().map(|(_, it)| it.name()),
        ))),
    }
}
