//! The quantities that a model derives from its state.

use std::sync::Arc;

use crate::base::sparse::{SparseRows, Term};
use crate::persist::codec::stored;

/// One column of the state table, with its sd.
#[derive(Debug, Clone)]
pub(crate) struct Quantity {
    pub name: Arc<str>,
    /// A latitude has its sd under `north`, in metres.
    pub sd_name: Arc<str>,
    pub value: f64,
    /// The change of the value for one unit of its sd.
    pub scale: f64,
    /// A full turn, for a value that wraps.
    pub period: Option<f64>,
}
stored!(Quantity { name, sd_name, value, scale, period });

impl Quantity {
    /// Its gradient, if that and its value can be computed for so many parameters.
    pub(crate) fn usable<'a>(&self, gradient: &'a [Term], parameters: usize) -> Option<&'a [Term]> {
        let fits = gradient.iter().all(|&(i, coefficient)| i < parameters && coefficient.is_finite());
        (fits && self.value.is_finite()).then_some(gradient)
    }
}

/// The quantities that go out with each epoch. A model gives the same ones, in the same order, every time.
#[derive(Debug, Default)]
pub struct Report {
    /// Kept from epoch to epoch, so that names are made only once.
    quantities: Vec<Quantity>,
    gradients: SparseRows<()>,
    /// Errors of sensors that only some logs have: each with its name, value and gradient.
    biases: SparseRows<(&'static str, f64)>,
}
stored!(Report { quantities, gradients } except { biases });

impl Report {
    /// Adds a quantity. Its sd is propagated along `gradient`, its derivatives to the parameters.
    #[inline]
    pub fn quantity(&mut self, name: &str, value: f64, gradient: &[Term]) {
        self.push(name, name, value, gradient);
    }

    #[inline]
    pub(crate) fn push(&mut self, name: &str, sd_name: &str, value: f64, gradient: &[Term]) -> &mut Quantity {
        let index = self.gradients.len();
        self.gradients.push((), gradient);
        if index == self.quantities.len() {
            self.name(name, sd_name);
        }
        self.quantities[index].value = value;
        &mut self.quantities[index]
    }

    #[cold]
    fn name(&mut self, name: &str, sd_name: &str) {
        let (name, sd_name) = (name.into(), sd_name.into());
        self.quantities.push(Quantity { name, sd_name, value: 0.0, scale: 1.0, period: None });
    }

    pub(crate) fn gradients_mut(&mut self) -> impl Iterator<Item = &mut [Term]> {
        self.gradients.terms_mut()
    }

    pub(crate) fn clear(&mut self) {
        self.gradients.clear();
        self.biases.clear();
    }

    pub(crate) fn bias(&mut self, name: &'static str, value: f64, gradient: &[Term]) {
        self.biases.push((name, value), gradient);
    }

    pub(crate) fn biases(&self) -> impl Iterator<Item = (&'static str, f64, &[Term])> {
        self.biases.iter().map(|(&(name, value), gradient)| (name, value, gradient))
    }

    pub(crate) fn set_value(&mut self, place: usize, value: f64) {
        self.quantities[place].value = value;
    }

    /// Each quantity with its gradient as it was given.
    #[inline]
    pub(crate) fn given(&self) -> impl ExactSizeIterator<Item = (&Quantity, &[Term])> {
        self.quantities
            .iter()
            .zip(self.gradients.iter())
            .map(|(quantity, ((), gradient))| (quantity, gradient))
    }

    /// Each quantity with its gradient, if the two can be computed for so many parameters.
    pub(crate) fn iter(&self, parameters: usize) -> impl Iterator<Item = (&Quantity, Option<&[Term]>)> {
        self.given().map(move |(quantity, gradient)| (quantity, quantity.usable(gradient, parameters)))
    }
}
