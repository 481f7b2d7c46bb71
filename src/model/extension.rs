//! What the built-in models say beyond [`Model`]: constraints, rounds, and parameters that come later.

use std::sync::Arc;

use crate::base::sparse::Gradient;
use crate::model::{Equations, Model, Row};
use crate::persist::codec::{Reader, Writer};

/// A quantity that is computed from adjusted observations, and so is no part of the state.
#[derive(Debug)]
pub struct OfObservations {
    pub(crate) name: String,
    pub(crate) value: f64,
    /// To the parameters, and to the observed columns.
    pub(crate) gradients: (Gradient, Gradient),
}

/// The crate does not export it, so no other model can implement it.
pub trait Extension {
    /// For one of the layout's constraints: its value less the computed one, and the gradient of that.
    fn misclosure(&self, constraint: usize, state: &[f64]) -> (f64, Gradient);

    /// Adds the equations of an epoch whose rows depend on each other. Returns false if they do not.
    fn observe_together(&self, _rows: &[Row], _state: &[f64], _equations: &mut Equations) -> bool {
        false
    }

    /// Whether [`name`](Self::name) ever gives one. If not, records keep their names from epoch to epoch.
    fn has_names(&self) -> bool {
        false
    }

    /// The name of the observation in a row's column, or without a column that of the row's group.
    fn name(&self, _row: &Row, _column: Option<usize>) -> Option<Arc<str>> {
        None
    }

    /// The model with more parameters after its own, if `rows` bring some. `state` may be empty.
    fn grown(&self, _rows: &[Row], _state: &[f64]) -> Option<Arc<dyn Model>> {
        None
    }

    /// Writes what a [`grown`](Self::grown) model has gained.
    fn save_growth(&self, _out: &mut Writer) {}

    /// The model as it was when it wrote that.
    fn regrown(&self, _from: &mut Reader<'_>) -> Option<Arc<dyn Model>> {
        None
    }

    /// Whether any state is possible, and gives the value of every observation.
    fn is_explicit(&self) -> bool {
        false
    }

    /// Whether the values of this column stand in conditions, and so have no equation of their own.
    fn is_conditioned(&self, _column: usize) -> bool {
        false
    }

    /// How many of the last reported quantities are derived ones.
    fn derived(&self) -> usize {
        0
    }

    /// `adjusted` has the adjusted values of the only row by column, or else no numbers.
    fn of_observations(&self, _state: &[f64], _adjusted: &[f64]) -> Vec<OfObservations> {
        Vec::new()
    }
}

impl Equations {
    /// Replaces them with those of `rows`, at `state`.
    pub(crate) fn gather(&mut self, model: &dyn Model, rows: &[Row], state: &[f64]) {
        self.clear();
        if !model.extension().is_some_and(|extension| extension.observe_together(rows, state, self)) {
            for (index, row) in rows.iter().enumerate() {
                self.row = index;
                model.observe(row, state, self);
            }
        }
        self.row = 0;
    }
}
