//! The quantities that a model derives from its state, and that go into each epoch's record.

use std::sync::Arc;

use super::VariableTable;
use crate::base::buffer::resized;
use crate::base::sparse::Term;

/// The local axis along which a position's standard deviation is given, in metres.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum PositionAxis {
    North,
    East,
    Up,
}

/// One reported quantity. Its methods describe it further after [`Outputs::add`].
#[derive(Debug, Clone)]
pub struct OutputQuantity {
    pub(crate) name: Arc<str>,
    /// The name of the standard deviation. A latitude has its standard deviation under `north`, in metres.
    pub(crate) sd_name: Arc<str>,
    pub(crate) value: f64,
    /// The change of the value that corresponds to one unit of its standard deviation.
    pub(crate) scale: f64,
    /// A full turn, if the value wraps around.
    pub(crate) period: Option<f64>,
    pub(crate) axis: Option<PositionAxis>,
    pub(crate) is_derived: bool,
    /// The derivatives with respect to the variables, as the model gave them.
    gradient: Vec<Term>,
}

impl OutputQuantity {
    /// Declares that the value wraps around after `period`, as an angle does.
    #[inline]
    pub fn period(&mut self, period: f64) -> &mut Self {
        self.period = Some(period);
        self
    }

    /// Gives the standard deviation a name and a unit of its own, which is then also the unit of the gradient.
    /// `scale` is the change of the value for one such unit, such as the degrees of latitude in a metre.
    #[inline]
    pub fn sd_as(&mut self, name: &str, scale: f64) -> &mut Self {
        if *self.sd_name != *name {
            self.sd_name = name.into();
        }
        self.scale = scale;
        self
    }

    /// Tags the quantity as one coordinate of the position. Protection levels are computed for these tags.
    #[inline]
    pub fn position(&mut self, axis: PositionAxis) -> &mut Self {
        self.axis = Some(axis);
        self
    }

    /// Marks the quantity as derived from the parameters, so that a batch adjustment lists it apart from them.
    #[inline]
    pub fn derived(&mut self) -> &mut Self {
        self.is_derived = true;
        self
    }

    /// Returns `gradient` if it and the value are finite, and it refers only to the first `variables` indices.
    pub(crate) fn usable<'a>(&self, gradient: &'a [Term], variables: usize) -> Option<&'a [Term]> {
        let fits = gradient.iter().all(|&(index, derivative)| index < variables && derivative.is_finite());
        (fits && self.value.is_finite()).then_some(gradient)
    }
}

/// A list of quantities with their gradients. Entries are kept when the list is cleared, so that an epoch
/// that reports the same names as the last allocates nothing.
#[derive(Debug, Clone, Default)]
struct QuantityList {
    quantities: Vec<OutputQuantity>,
    /// The number of quantities that have been added since the list was cleared.
    len: usize,
}

impl QuantityList {
    // Once this is inlined, the comparison with a constant name and the copy of a short gradient need no call.
    #[inline(always)]
    fn add(&mut self, name: &str, value: f64, gradient: &[Term]) -> &mut OutputQuantity {
        if self.quantities.get(self.len).is_none_or(|known| *known.name != *name) {
            self.rename_next(name.into());
        }
        self.fill_next(value, gradient)
    }

    #[inline(always)]
    fn fill_next(&mut self, value: f64, gradient: &[Term]) -> &mut OutputQuantity {
        let quantity = &mut self.quantities[self.len];
        self.len += 1;
        quantity.value = value;
        resized(&mut quantity.gradient, gradient.len()).copy_from_slice(gradient);
        quantity
    }

    /// Replaces the entries that are not in use by one fresh quantity.
    #[cold]
    fn rename_next(&mut self, name: Arc<str>) {
        self.quantities.truncate(self.len);
        self.quantities.push(OutputQuantity {
            sd_name: name.clone(),
            name,
            value: 0.0,
            scale: 1.0,
            period: None,
            axis: None,
            is_derived: false,
            gradient: Vec::new(),
        });
    }

    #[inline]
    fn iter(&self) -> impl ExactSizeIterator<Item = (&OutputQuantity, &[Term])> {
        self.quantities[..self.len].iter().map(|quantity| (quantity, &quantity.gradient[..]))
    }
}

/// The quantities that a model reports in one epoch.
///
/// The state table takes its columns from the first epoch, so a model should report the same quantities in
/// the same order for as long as their variables exist. A value of NaN is reported as undetermined.
#[derive(Debug, Clone, Default)]
pub struct Outputs {
    estimates: QuantityList,
    sensor_errors: QuantityList,
}

impl Outputs {
    /// Adds a quantity. Its standard deviation is propagated through `gradient`, which holds its derivatives
    /// with respect to the variables.
    #[inline]
    pub fn quantity(&mut self, name: &str, value: f64, gradient: &[Term]) {
        self.add(name, value, gradient);
    }

    /// Adds a quantity as [`quantity`](Self::quantity) does, and returns it for further description.
    #[inline(always)]
    pub fn add(&mut self, name: &str, value: f64, gradient: &[Term]) -> &mut OutputQuantity {
        self.estimates.add(name, value, gradient)
    }

    /// Adds an estimated error of a sensor, such as a clock offset or a delay. Records list it among their
    /// biases, and it is not a column of the state table.
    pub fn sensor_error(&mut self, name: &str, value: f64, gradient: &[Term]) {
        self.sensor_errors.add(name, value, gradient);
    }

    /// Returns the name and the value of each quantity.
    pub fn values(&self) -> impl Iterator<Item = (&str, f64)> {
        self.iter().map(|(quantity, _)| (&*quantity.name, quantity.value))
    }

    /// Adds each of the model's variables under its key. `values` holds them by index.
    pub(super) fn variables(&mut self, table: &VariableTable, values: &[f64]) {
        let list = &mut self.estimates;
        let mut variables =
            table.of_model().filter_map(|(index, info)| Some((index, &info.key, *values.get(index)?)));
        // The entries that the last epoch has left are usually right, and the address of a key shows that quickly.
        let mut reused = 0;
        let mut unknown = None;
        for known in &mut list.quantities[list.len..] {
            let Some(variable @ (index, key, value)) = variables.next() else { break };
            let ([term], true) = (&mut known.gradient[..], Arc::ptr_eq(&known.name, key)) else {
                unknown = Some(variable);
                break;
            };
            (known.value, *term) = (value, (index, 1.0));
            reused += 1;
        }
        list.len += reused;
        for (index, key, value) in unknown.into_iter().chain(variables) {
            list.rename_next(key.clone());
            list.fill_next(value, &[(index, 1.0)]);
        }
    }

    #[inline]
    pub(crate) fn clear(&mut self) {
        (self.estimates.len, self.sensor_errors.len) = (0, 0);
    }

    /// Returns each quantity with its gradient as the model gave it.
    #[inline]
    pub(crate) fn iter(&self) -> impl ExactSizeIterator<Item = (&OutputQuantity, &[Term])> {
        self.estimates.iter()
    }

    /// Returns the quantity at this position with its gradient.
    pub(crate) fn get(&self, position: usize) -> Option<(&OutputQuantity, &[Term])> {
        let quantity = self.estimates.quantities[..self.estimates.len].get(position)?;
        Some((quantity, &quantity.gradient))
    }

    /// Returns each quantity, with its gradient if that is [usable](OutputQuantity::usable).
    pub(crate) fn checked(
        &self,
        variables: usize,
    ) -> impl Iterator<Item = (&OutputQuantity, Option<&[Term]>)> {
        self.iter().map(move |(quantity, gradient)| (quantity, quantity.usable(gradient, variables)))
    }

    pub(crate) fn sensor_errors(&self) -> impl Iterator<Item = (&OutputQuantity, &[Term])> {
        self.sensor_errors.iter()
    }

    pub(crate) fn gradients_mut(&mut self) -> impl Iterator<Item = &mut [Term]> {
        self.estimates.quantities[..self.estimates.len].iter_mut().map(|quantity| &mut quantity.gradient[..])
    }

    pub(crate) fn set_value(&mut self, position: usize, value: f64) {
        self.estimates.quantities[position].value = value;
    }
}

/// A quantity that a batch adjustment computes from adjusted observations, and that is no part of the state.
#[derive(Debug, Clone)]
pub struct ObservationFunction {
    /// The name under which the quantity is listed.
    pub name: String,
    /// The value at the adjusted variables and observations.
    pub value: f64,
    /// The derivatives with respect to the variables.
    pub by_variables: Vec<Term>,
    /// The derivatives with respect to the observed columns, by column index.
    pub by_columns: Vec<Term>,
}
