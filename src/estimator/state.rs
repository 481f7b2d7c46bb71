//! A track's state: the model's own, and the parameters that slips have added.

use crate::model::Model;
use crate::persist::codec::stored;

#[derive(Debug, Clone, Default)]
pub(super) struct State {
    pub own: Vec<f64>,
    /// In the filter they follow the model's parameters.
    pub added: Vec<Added>,
    /// Whether a driven model takes its platform to stand still in this epoch.
    pub has_stopped: bool,
    /// For each of the model's constraints, whether the filter holds it. One beyond the list it does not.
    pub met: Vec<bool>,
}
stored!(State { own, added, has_stopped, met });

#[derive(Debug, Clone, Copy)]
pub(super) struct Added {
    /// The column whose bias it is. Without one it is a gauge, which holds the size of a slip.
    pub column: Option<usize>,
    pub value: f64,
}
stored!(Added { column, value });

impl State {
    pub(super) fn copy_from(&mut self, other: &Self) {
        self.own.clone_from(&other.own);
        self.added.clone_from(&other.added);
        self.has_stopped = other.has_stopped;
        self.met.clone_from(&other.met);
    }

    /// `correction` has an entry for each of the model's parameters, and then for each added one.
    pub(super) fn correct(&mut self, model: &dyn Model, correction: &[f64]) {
        let (own, added) = correction.split_at(correction.len() - self.added.len());
        model.correct(&mut self.own, own);
        self.added.iter_mut().zip(added).for_each(|(added, change)| added.value += change);
    }

    /// For the parameter with index `i` in the filter.
    pub(super) fn value_of(&self, model: &dyn Model, i: usize) -> f64 {
        i.checked_sub(model.layout().unknowns().len()).map_or_else(|| self.own[i], |k| self.added[k].value)
    }

    /// Likewise.
    pub(super) fn name_of(&self, model: &dyn Model, i: usize) -> String {
        let layout = model.layout();
        match self.biases(layout.unknowns().len()).find(|bias| bias.0 == i) {
            Some((_, column, _)) => format!("bias of {}", layout.columns()[column].id),
            None => layout.unknowns().get(i).map(|unknown| unknown.name.to_string()).unwrap_or_default(),
        }
    }

    /// Each bias as its index in the filter, its column and its value.
    pub(super) fn biases(&self, own_parameters: usize) -> impl Iterator<Item = (usize, usize, f64)> {
        self.added.iter().zip(own_parameters..).filter_map(|(added, i)| Some((i, added.column?, added.value)))
    }
}
