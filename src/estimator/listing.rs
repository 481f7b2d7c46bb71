//! An epoch's observations as its record lists them: each with its residual, test and reliability.

use std::sync::Arc;

use super::epoch::Epoch;
use super::update::Update;
use crate::model::ColumnRole;
use crate::quality::Reliability;
use crate::record::Observation;
use crate::solver::filter::Filter;

/// From the first solve of the `usable` equations. It writes over the list of an earlier epoch, whose names mostly stay.
pub(super) fn write(
    epoch: &Epoch<'_>,
    prior: &Filter,
    (update, usable): (&Update, &[bool]),
    list: &mut Vec<Observation>,
) {
    let (columns, method, has_own_names) =
        (epoch.setup.columns(), &*epoch.setup.method, epoch.has_own_names());
    // That of the input, with the assumptions last.
    let order = |(row, column): (usize, usize)| {
        let place = epoch.rows[row].origin.places[column].map_or(0, |place| 1 + place as u64);
        u64::from(columns[column].role == ColumnRole::Assumed) << 63 | (row as u64) << 32 | place
    };
    let (predicted, has_variances) = (prior.residuals(), update.has_variances());
    let (mut count, mut last, mut is_sorted) = (0, 0, true);
    for ((i, observation), &is_usable) in
        update.arrived.observations().zip(update.arrived.stated()).zip(usable)
    {
        if !is_usable {
            continue;
        }
        let (cell, column) = ((observation.row, observation.column), &columns[observation.column]);
        is_sorted &= std::mem::replace(&mut last, order(cell)) <= last;
        if count == list.len() {
            list.push(Observation::called(&column.id));
        }
        let listed = &mut list[count];
        if has_own_names || column.named_by.is_some() || !Arc::ptr_eq(&listed.id, &column.id) {
            listed.id = epoch.name(observation, false);
        }
        let [score, information, weight, variance] = update.whitened.sums(i);
        (listed.residual, listed.sd) = if has_variances && variance > 0.0 {
            Some((observation.residual, variance.sqrt()))
        } else if update.arrived.has_nuisance_terms(i) {
            // Only its mates can predict a value that shares a local unknown with them.
            (information > 0.0).then(|| (score / information, information.sqrt().recip()))
        } else {
            predicted(observation, update.arrived.get(i).1)
        }
        .unzip();
        (listed.w, listed.mdb, listed.bnr) = match Reliability::new(score, information, weight, method) {
            Some(Reliability { w, mdb, bnr }) => (Some(w), Some(mdb), Some(bnr)),
            None => (None, None, None),
        };
        (listed.rejected, listed.cell, count) = (false, cell, count + 1);
    }
    list.truncate(count);
    if !is_sorted {
        list.sort_by_key(|observation| order(observation.cell));
    }
}
