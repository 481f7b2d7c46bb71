//! What is to be simulated.

use super::{Fault, Simulator};
use crate::base::error::{Error, quoted};
use crate::base::time::Time;
use crate::setup::Setup;

/// The times, inputs and faults of a simulated log.
#[derive(Debug, Clone)]
#[must_use]
pub struct Scenario {
    pub(super) start: Time,
    pub(super) step: f64,
    pub(super) fix_step: f64,
    values: Vec<(String, Vec<f64>)>,
    pub(super) faults: Vec<Fault>,
}

impl Scenario {
    /// An epoch every `step` seconds.
    pub fn new(start: Time, step: f64) -> Self {
        Self { start, step, fix_step: 1.0, values: Vec::new(), faults: Vec::new() }
    }

    /// The values of a column of exact numbers, which the epochs take in turn.
    ///
    /// An observed column is only seeded by them. Once one is named, the log has no others but an IMU's fixes.
    pub fn column(mut self, name: &str, values: impl IntoIterator<Item = f64>) -> Self {
        self.values.push((name.into(), values.into_iter().collect()));
        self
    }

    /// With an IMU, each epoch is one of its rows, and the other sensors join in every so many seconds.
    /// The default is 1. The platform waits 10 s, and then goes through bends, with a stop every two minutes.
    pub fn fix_step(mut self, seconds: f64) -> Self {
        self.fix_step = seconds;
        self
    }

    /// Plants a fault.
    pub fn fault(mut self, fault: Fault) -> Self {
        self.faults.push(fault);
        self
    }

    /// Checks it against a model, and gets ready to run.
    pub fn simulate(&self, setup: &Setup) -> Result<Simulator, Error> {
        Simulator::new(setup, self)
    }

    /// Each column of the log with its values.
    pub(super) fn cells(&self, setup: &Setup) -> Result<Vec<Option<Vec<f64>>>, Error> {
        let (columns, sample) = (setup.columns(), &setup.kind.sample);
        let mut cells = vec![None; columns.len()];
        for (name, values) in &self.values {
            if values.is_empty() || !values.iter().all(|value| value.is_finite()) {
                return Err(Error::input(format!("column {} needs finite values", quoted(name))));
            }
            cells[setup.column_named(name)?] = Some(values.clone());
        }
        if columns.iter().zip(&cells).any(|(column, cell)| column.named_by.is_some() && cell.is_some()) {
            return Err(Error::input("pseudoranges cannot be simulated, as there are no orbits".into()));
        }
        // An IMU cannot do without its fixes.
        let is_chosen = !setup.is_inertial()
            && columns.iter().zip(&cells).any(|(column, cell)| column.is_observed() && cell.is_some());
        let observed =
            (0..columns.len()).filter(|&j| columns[j].is_observed() && sample.is_empty()).map(|j| (j, 0.0));
        for (j, value) in
            sample.iter().copied().chain(observed).filter(|&(j, _)| !(is_chosen && columns[j].is_observed()))
        {
            cells[j].get_or_insert(vec![value]);
        }
        let mut needed = columns
            .iter()
            .zip(&cells)
            .filter(|(_, cell)| cell.is_some())
            .flat_map(|(column, _)| &column.needs);
        match needed.find(|&&j| cells[j].is_none()) {
            Some(&j) => Err(Error::input(format!(
                "the model needs values for the column {}",
                quoted(columns[j].name())
            ))),
            None => Ok(cells),
        }
    }
}
