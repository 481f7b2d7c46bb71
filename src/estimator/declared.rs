//! Applies the steps that the user has declared, such as a change of equipment on a known date.

use super::context::EpochContext;
use super::step::Transition;
use crate::model::{SlipTarget, VariableTable};

/// Returns the transition with the declared steps of this epoch. `current` holds the targets of the steps that
/// fell in the previous epoch, and is given those that fall in this one.
///
/// A step applies in two consecutive epochs, because a daily value from the day of an event may show the state
/// before it, after it, or a mixture of both.
pub(super) fn transition(
    epoch: &EpochContext<'_>,
    table: &VariableTable,
    current: &mut Vec<SlipTarget>,
) -> Transition {
    let steps = &epoch.config().steps;
    if steps.is_empty() && current.is_empty() {
        return Transition::Continue;
    }
    let interval = epoch.rows[0].time.zip(epoch.dt);
    let due = steps.iter().filter(|step| interval.is_some_and(|(now, dt)| now.has_reached(step.time, dt)));
    // The model may not have added a variable yet, and then nothing is known of it that could be released.
    let exists =
        |target: &&SlipTarget| matches!(target, SlipTarget::Bias(_)) || target.jump_index(table).is_some();
    let previous =
        std::mem::replace(current, due.flat_map(|step| &step.targets).filter(exists).cloned().collect());
    let targets = previous.iter().chain(&*current);
    targets.fold(Transition::Continue, |transition, target| {
        transition.with_slip(std::slice::from_ref(target), false)
    })
}
