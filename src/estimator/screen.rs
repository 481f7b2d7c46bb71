//! Refuses values that no arithmetic can use, before they reach the filter.

use super::epoch::Epoch;
use super::state::State;
use super::update::Update;
use crate::model::Equations;
use crate::record::{Event, EventKind};

/// Evaluates the epoch at `state`, and marks its usable equations as used.
///
/// Returns the equations whose row is sound, but which the model cannot compute at this state.
pub(super) fn screen(
    epoch: &Epoch<'_>,
    state: &State,
    update: &mut Update,
    events: &mut Vec<Event>,
) -> Vec<usize> {
    let Update { arrived, used, noise, .. } = update;
    if !epoch.evaluate(state, arrived) {
        arrived.clear();
        let cause = "the model gave an index that its layout does not declare; epoch skipped";
        events.push(Event::about(&epoch.rows[0], EventKind::BadInput, cause));
    }
    let mut refuse = |row: usize, column: usize, reason: &str| {
        let (row, column) = (&epoch.rows[row], epoch.column(column));
        let message = column.refusal(reason);
        events.push(Event { id: Some(column.id.clone()), ..Event::about(row, EventKind::BadInput, message) });
    };
    for refusal in arrived.refusals() {
        refuse(refusal.row, refusal.column, &refusal.reason);
    }

    let (indefinite, mut stranded) = (noise.screen(arrived, used), Vec::new());
    // A constraint that cannot be computed yet stays due.
    for i in arrived.observations().filter(|&i| !used[i]) {
        let observation = arrived.get(i).0;
        let flaw = arrived.flaw(i, &epoch.rows[observation.row], indefinite.contains(&i));
        stranded.extend(flaw.is_none().then_some(i));
        refuse(observation.row, observation.column, flaw.as_deref().unwrap_or(Equations::UNEVALUABLE));
    }
    stranded
}
