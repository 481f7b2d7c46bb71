//! Turns a state and its filter into the estimates of a record. This is the last stage of an epoch.

use std::sync::Arc;

use super::EstimatorConfig;
use super::step::apply_first_estimates_to_outputs;
use crate::base::sparse::Term;
use crate::math::simd::Lanes;
use crate::model::{DynSystem, NominalState, OutputQuantity, Outputs, RATE_SUFFIXES};
use crate::record::{Estimate, MAX_ESTIMATES_WITH_COVARIANCES, Record};
use crate::solver::filter::Filter;

/// An estimate of the whole state with its precision.
pub(super) struct Solution<'a> {
    pub system: &'a dyn DynSystem,
    /// The state, including any correction that the filter still holds.
    pub state: &'a NominalState,
    pub filter: &'a Filter,
    pub first_estimate: Option<&'a NominalState>,
}

impl Solution<'_> {
    /// Replaces `outputs` by the model's outputs at this state.
    pub(super) fn compute_outputs(&self, outputs: &mut Outputs) {
        self.system.outputs(self.state, outputs);
        if let Some(first_estimate) = self.first_estimate {
            apply_first_estimates_to_outputs(self.system, first_estimate, self.filter, outputs);
        }
    }

    /// Computes the `outputs`, and writes their values and standard deviations into `record`, with their
    /// covariances if `config` asks for them.
    pub(super) fn publish(
        &self,
        config: &EstimatorConfig,
        outputs: &mut Outputs,
        sd_buffer: &mut Vec<Lanes>,
        record: &mut Record,
    ) {
        self.compute_outputs(outputs);
        let variables = self.state.variables.len();
        let sds = self.filter.sds(sd_buffer).and_then(|sds| sds.get(..variables)).unwrap_or_default();
        if !has_names_of(outputs, &record.estimates) {
            name_estimates(outputs, &mut record.estimates);
        }
        for ((quantity, gradient), estimate) in outputs.iter().zip(&mut record.estimates) {
            (estimate.value, estimate.sd) = match *gradient {
                [(index, slope)] if index < sds.len() => {
                    let sd = slope.abs() * sds[index];
                    let is_finite = sd <= f64::MAX && quantity.value.abs() <= f64::MAX;
                    if is_finite { (Some(quantity.value), Some(sd)) } else { (None, None) }
                }
                _ => self.propagated_sd(quantity, gradient).map(|sd| (quantity.value, sd)).unzip(),
            };
        }
        if config.covariances {
            self.publish_covariances(outputs, record);
        }
        record.biases.clear();
        let mut add_bias = |name: Arc<str>, value: f64, sd: Option<f64>| {
            record.biases.push(Estimate { sd_name: name.clone(), name, value: sd.map(|_| value), sd });
        };
        for (quantity, gradient) in outputs.sensor_errors() {
            let sd = quantity.usable(gradient, variables).and_then(|gradient| self.sd(gradient));
            add_bias(quantity.name.clone(), quantity.value, sd);
        }
        let (table, values) = (self.state.variables.table(), self.state.variables.values());
        for (index, key) in table.rates() {
            let drifting = table.find(key);
            if let Some((_, channel)) = table.biases().find(|&(bias, _)| Some(bias) == drifting) {
                let name = format!("{}{}", channel.id(&config.columns.all), RATE_SUFFIXES[1]);
                add_bias(name.into(), values[index], self.sd(&[(index, 1.0)]));
            }
        }
        for (index, channel) in table.biases() {
            add_bias(channel.id(&config.columns.all), values[index], self.sd(&[(index, 1.0)]));
        }
        config.bias_columns.assign(table, &config.columns.all, record);
    }

    /// Writes the covariances of the record's estimates, which must be those of `outputs`.
    #[inline(never)]
    fn publish_covariances(&self, outputs: &Outputs, Record { estimates, covariances, .. }: &mut Record) {
        if estimates.len() > MAX_ESTIMATES_WITH_COVARIANCES {
            *covariances = None;
            return;
        }
        // An estimate has a standard deviation only if its gradient is usable and the data determine it.
        let gradient = |position: usize| Some(estimates[position].sd.and(outputs.get(position))?.1);
        covariances.get_or_insert_default().fill(estimates.len(), |first, second| {
            self.filter.covariance(gradient(first)?, gradient(second)?).filter(|it| it.is_finite())
        });
    }

    /// Returns the standard deviation of a quantity with any gradient, if the data determine it.
    #[inline(never)]
    fn propagated_sd(&self, quantity: &OutputQuantity, gradient: &[Term]) -> Option<f64> {
        let gradient = quantity.usable(gradient, self.state.variables.len())?;
        if self.is_hidden(gradient) { None } else { self.sd(gradient) }
    }

    fn sd(&self, gradient: &[Term]) -> Option<f64> {
        self.filter.variance(gradient).map(f64::sqrt).filter(|sd| sd.is_finite())
    }

    /// Returns whether a quantity depends on an undetermined variable with a derivative that happens to be zero
    /// at the variable's start value. That does not make the quantity known.
    fn is_hidden(&self, gradient: &[Term]) -> bool {
        self.filter.has_diffuse_part()
            && gradient.iter().any(|&(index, slope)| slope == 0.0 && !self.filter.determines(index))
    }
}

/// Returns whether `estimates` has one entry for each output, with its name.
fn has_names_of(outputs: &Outputs, estimates: &[Estimate]) -> bool {
    outputs.iter().len() == estimates.len()
        && outputs.iter().zip(estimates).all(|((quantity, _), it)| Arc::ptr_eq(&quantity.name, &it.name))
}

/// Gives `estimates` one entry for each output, with its names.
#[cold]
fn name_estimates(outputs: &Outputs, estimates: &mut Vec<Estimate>) {
    estimates.clear();
    estimates.extend(outputs.iter().map(|(quantity, _)| Estimate {
        name: quantity.name.clone(),
        sd_name: quantity.sd_name.clone(),
        value: None,
        sd: None,
    }));
}

/// Returns whether a record counts as determined, given whether its filter is. A model with an alignment reports
/// NaN for what it cannot linearise yet, whatever its filter holds.
pub(super) fn is_determined(system: &dyn DynSystem, is_filter_determined: bool, record: &Record) -> bool {
    is_filter_determined
        && (system.alignment().is_none() || record.estimates.iter().all(|it| it.sd.is_some()))
}
