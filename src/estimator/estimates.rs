//! From a state and its filter to the estimates of a record.

use super::anchor::hold_report;
use super::state::State;
use crate::equation::{Model, Report, Term};
use crate::filter::Filter;
use crate::record::{Estimate, Record};

/// `state` must hold the whole estimate. `report` is left with the quantities' gradients.
pub(super) fn write(
    model: &dyn Model,
    (state, filter): (&State, &Filter),
    anchor: Option<&State>,
    report: &mut Report,
    record: &mut Record,
) {
    report.clear();
    model.report(&state.own, report);
    anchor.inspect(|anchor| hold_report(report, anchor, model, filter));
    let sd_of = |gradient: &[Term]| filter.variance(gradient).map(f64::sqrt).filter(|sd| sd.is_finite());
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
    for (i, column, value) in state.biases(layout.unknowns().len()) {
        let (name, sd) = (&layout.columns()[column].id, sd_of(&[(i, 1.0)]));
        record.biases.push(Estimate {
            name: name.clone(),
            sd_name: name.clone(),
            value: sd.map(|_| value),
            sd,
        });
    }
}
