//! An epoch as the estimator's parts see it.

use super::anchor::Held;
use super::sensors::Sensors;
use crate::equation::{Column, Equations, Model, Row};
use crate::model::Setup;

#[derive(Clone, Copy)]
pub(super) struct Epoch<'a> {
    pub setup: &'a Setup,
    pub model: &'a dyn Model,
    pub rows: &'a [Row],
    /// Seconds since the last epoch; `None` for the first.
    pub dt: Option<f64>,
    pub sensors: &'a Sensors,
    /// Whether its update is made without iterating.
    pub linear: bool,
    pub held: Option<&'a Held>,
}

impl Epoch<'_> {
    pub(super) fn parameters(&self) -> usize {
        self.model.layout().unknowns().len()
    }

    pub(super) fn column(&self, index: usize) -> &Column {
        &self.setup.columns()[index]
    }

    /// Linearises at `state`. Returns false if the model gave indices that it has not declared.
    pub(super) fn evaluate(&self, state: &[f64], equations: &mut Equations) -> bool {
        equations.clear();
        for (index, row) in self.rows.iter().enumerate() {
            equations.row = index;
            self.model.observe(row, state, equations);
        }
        self.held.inspect(|held| held.apply(equations));
        equations.fits(self.parameters(), self.setup.columns().len())
    }
}
