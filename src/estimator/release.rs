//! Guesses at which parameters have jumped, when observations keep being rejected.

use std::collections::BTreeSet;

use super::entry::Entry;
use super::epoch::Epoch;
use super::track::Track;

/// The guess for this `attempt` at explaining the `rejected` equations. Narrow guesses come first:
/// what moves anyway; then constants too; then one column at a time, in case another is truly faulty.
pub(super) fn guess(epoch: &Epoch<'_>, track: &Track, rejected: &[usize], attempt: usize) -> Entry {
    if track.failed && !attempt.is_multiple_of(2) {
        return Entry::Restart;
    }
    let column = |i: usize| epoch.column(track.update.arrived.get(i).0.column).name();
    // By name, so that the order of the observations does not matter.
    let columns: BTreeSet<&str> = rejected.iter().map(|&i| column(i)).collect();
    let stage = if track.failed { attempt / 2 } else { attempt } % (3 + columns.len());
    let only = stage.checked_sub(3).and_then(|k| columns.iter().nth(k));
    let suspects = rejected.iter().filter(|&&i| only.is_none_or(|&only| only == column(i)));
    let terms = suspects.flat_map(|&i| track.update.arrived.get(i).1);
    let unknowns = epoch.model.layout().unknowns();
    let touched: BTreeSet<usize> = terms
        .filter(|term| term.1 != 0.0 && unknowns.get(term.0).is_some_and(|unknown| !unknown.is_reference))
        .map(|term| term.0)
        .collect();

    let motion = &track.motion;
    let noisy = motion.noises().flat_map(|(_, direction)| direction.iter().map(|term| term.0));
    let moving: BTreeSet<usize> = noisy.chain(motion.transitions().map(|(i, _)| i)).collect();
    let lasting = || {
        touched.iter().copied().filter(|&i| !unknowns[i].steady && (stage == 2 || !unknowns[i].keeps_prior))
    };
    let mut chosen: BTreeSet<usize> = lasting().filter(|i| stage == 2 || moving.contains(i)).collect();
    if chosen.is_empty() {
        chosen = lasting().collect();
    }
    if chosen.is_empty() {
        chosen = touched.clone();
    }
    // A wrong rate is the usual reason for a wrong value.
    let rows = motion.transitions().filter(|(i, _)| chosen.contains(i));
    let drivers = rows.flat_map(|(i, row)| row.iter().map(|term| term.0).filter(move |&j| j != i));
    let may_be_wrong =
        |&j: &usize| unknowns[j].stationary || !(unknowns[j].steady || unknowns[j].keeps_prior);
    let rates: Vec<usize> = drivers.filter(may_be_wrong).collect();
    chosen.extend(&rates);
    Entry::Release { parameters: chosen.into_iter().collect(), rates }
}
