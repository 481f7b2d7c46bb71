//! From a state and its filter to the estimates of a record.

use std::sync::Arc;

use super::anchor::hold_report;
use super::state::State;
use crate::base::sparse::Term;
use crate::math::simd::Lanes;
use crate::model::{Model, Report};
use crate::record::{Estimate, Record};
use crate::solver::filter::Filter;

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
    let (layout, estimates, given) = (model.layout(), &mut record.estimates, report.given());
    let parameters = layout.unknowns().len();
    if estimates.len() < given.len() {
        let new = report.given().skip(estimates.len());
        estimates.extend(new.map(|(quantity, _)| Estimate {
            name: quantity.name.clone(),
            sd_name: quantity.sd_name.clone(),
            value: None,
            sd: None,
        }));
    }
    let sds = filter.sds(room).and_then(|sds| sds.get(..parameters)).unwrap_or_default();
    let sd_of = |gradient: &[Term]| filter.variance(gradient).map(f64::sqrt).filter(|sd| sd.is_finite());
    for ((quantity, gradient), estimate) in given.zip(estimates) {
        let sd = match *gradient {
            [(i, slope)] if i < sds.len() => {
                Some(slope.abs() * sds[i]).filter(|sd| *sd <= f64::MAX && quantity.value.is_finite())
            }
            _ => quantity.usable(gradient, parameters).filter(|it| !is_open(it, filter)).and_then(sd_of),
        };
        (estimate.value, estimate.sd) = (sd.map(|_| quantity.value), sd);
    }
    record.biases.clear();
    let mut add = |name: Arc<str>, value: f64, sd: Option<f64>| {
        record.biases.push(Estimate { sd_name: name.clone(), name, value: sd.map(|_| value), sd });
    };
    report.biases().for_each(|(name, value, gradient)| add(name.into(), value, sd_of(gradient)));
    for (i, column, value) in state.biases(parameters) {
        add(layout.columns()[column].id.clone(), value, sd_of(&[(i, 1.0)]));
    }
}

/// A slope of zero at a start value does not make a quantity known.
fn is_open(gradient: &[Term], filter: &Filter) -> bool {
    filter.is_starting() && gradient.iter().any(|&(i, slope)| slope == 0.0 && !filter.determines(i))
}

/// Gives the record the values of a state that has been driven on. Its sds stay.
pub(super) fn carry(values: &[f64], record: &mut Record) {
    for (estimate, &value) in record.estimates.iter_mut().zip(values) {
        estimate.value = estimate.sd.map(|_| value).filter(|value| value.is_finite());
    }
}
