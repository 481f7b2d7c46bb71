//! From a state and its filter to the estimates of a record.

use std::sync::Arc;

use super::anchor::hold_report;
use super::state::State;
use crate::equation::{Model, Report, Term};
use crate::filter::Filter;
use crate::lanes::Lanes;
use crate::record::{Estimate, Record};

/// `state` must hold the whole estimate. `report` is left with the quantities' gradients.
pub(super) fn write(
    model: &dyn Model,
    (state, filter): (&State, &Filter),
    anchor: Option<&State>,
    (report, room): (&mut Report, &mut Vec<Lanes>),
    record: &mut Record,
) {
    report.clear();
    model.report(&state.own, report);
    anchor.inspect(|anchor| hold_report(report, anchor, model, filter));
    let sds = filter.sds(room);
    let sd_of = |gradient: &[Term]| {
        let sd = match (gradient, sds) {
            (&[(i, slope)], Some(sds)) => Some(slope.abs() * sds[i]),
            _ => filter.variance(gradient).map(f64::sqrt),
        };
        sd.filter(|sd| sd.is_finite())
    };
    let (layout, estimates) = (model.layout(), &mut record.estimates);
    for (k, (quantity, gradient)) in report.iter(layout.unknowns().len()).enumerate() {
        if k == estimates.len() {
            let (name, sd_name) = (quantity.name.clone(), quantity.sd_name.clone());
            estimates.push(Estimate { name, sd_name, value: None, sd: None });
        }
        // A slope of zero at a start value does not make the quantity known.
        let is_open = |&(i, slope): &Term| slope == 0.0 && !filter.determines(i);
        let sd = gradient
            .filter(|gradient| !(filter.is_starting() && gradient.iter().any(is_open)))
            .and_then(sd_of);
        (estimates[k].value, estimates[k].sd) = (sd.map(|_| quantity.value), sd);
    }
    record.biases.clear();
    let mut add = |name: Arc<str>, value: f64, sd: Option<f64>| {
        record.biases.push(Estimate { sd_name: name.clone(), name, value: sd.map(|_| value), sd });
    };
    report.biases().for_each(|(name, value, gradient)| add(name.into(), value, sd_of(gradient)));
    for (i, column, value) in state.biases(layout.unknowns().len()) {
        add(layout.columns()[column].id.clone(), value, sd_of(&[(i, 1.0)]));
    }
}

/// Gives the record the values of a state that has been driven on. Its sds stay.
pub(super) fn carry(values: &[f64], record: &mut Record) {
    for (estimate, &value) in record.estimates.iter_mut().zip(values) {
        estimate.value = estimate.sd.map(|_| value).filter(|value| value.is_finite());
    }
}
