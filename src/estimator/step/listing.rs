//! Lists an epoch's observations for its record, each with its residual, w-test and reliability.

use std::sync::Arc;

use super::MeasurementUpdate;
use crate::estimator::context::EpochContext;
use crate::model::ColumnRole;
use crate::quality::Reliability;
use crate::record::Observation;
use crate::solver::filter::Filter;

/// Lists the `usable` observations from the epoch's first solution, in the order of the input.
///
/// `list` holds an earlier epoch's observations. Their names mostly stay the same, and are then not copied. `order` is
/// scratch space.
pub(super) fn list_observations(
    epoch: &EpochContext<'_>,
    prior: &Filter,
    update: &MeasurementUpdate,
    usable: &[bool],
    order: &mut Vec<(u64, usize)>,
    list: &mut Vec<Observation>,
) {
    let (columns, method) = (epoch.columns(), &*epoch.config().method);
    // Observations are sorted by row and then by their position in the input, with pseudo-observations last.
    let sort_key = |(row, column): (usize, usize)| {
        let position = epoch.rows[row].origin.places[column].map_or(0, |position| 1 + position as u64);
        u64::from(columns[column].role == ColumnRole::PseudoObservation) << 63 | (row as u64) << 32 | position
    };
    let equations = update.prefit.observations().zip(update.prefit.headers()).zip(usable);
    order.clear();
    for ((index, equation), _) in equations.filter(|(_, is_usable)| **is_usable) {
        order.push((sort_key(equation.cell()), index));
    }
    order.sort_unstable();
    list.truncate(order.len());
    let predicted_residual = prior.residuals();
    for (position, &(_, index)) in order.iter().enumerate() {
        let (equation, gradient) = update.prefit.get(index);
        let column = &columns[equation.column];
        if position == list.len() {
            list.push(Observation::new(&column.id));
        }
        let listed = &mut list[position];
        let has_own_name = column.role == ColumnRole::ObservationType || column.named_by.is_some();
        if has_own_name || !Arc::ptr_eq(&listed.id, &column.id) {
            listed.id = epoch.observation_name(equation);
        }
        let [score, information, weight, variance] = update.whitened.sums(index);
        let residual_and_sd = if !update.has_iterated && variance > 0.0 {
            Some((equation.residual, variance.sqrt()))
        } else if update.prefit.has_nuisance_terms(index) {
            // Only the other values that share its nuisance parameter can predict such a value.
            (information > 0.0).then(|| (score / information, information.sqrt().recip()))
        } else {
            predicted_residual(equation, gradient)
        };
        (listed.residual, listed.sd) = residual_and_sd.unzip();
        (listed.w, listed.mdb, listed.bnr) = match Reliability::new(score, information, weight, method) {
            Some(Reliability { w, mdb, bnr }) => (Some(w), Some(mdb), Some(bnr)),
            None => (None, None, None),
        };
        listed.rejected = false;
        listed.cell = equation.cell();
    }
}
