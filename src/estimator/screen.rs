//! Refuses values that no arithmetic can use, before they reach the filter.

use super::epoch::Epoch;
use super::state::State;
use super::update::Update;
use crate::equation::{LARGEST, is_usable_sd};
use crate::error::quoted;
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
        let message = format!("column {}: {reason}; value refused", quoted(column.name()));
        events.push(Event { id: Some(column.id.clone()), ..Event::about(row, EventKind::BadInput, message) });
    };
    for refusal in arrived.refusals() {
        refuse(refusal.row, refusal.column, &refusal.reason);
    }

    used.clear();
    used.extend((0..arrived.len()).map(|i| arrived.is_usable(i)));
    let mut stranded = Vec::new();
    for i in (0..used.len()).filter(|&i| !used[i]) {
        let observation = arrived.get(i).0;
        let inputs = std::iter::once(&observation.column).chain(&epoch.column(observation.column).needs);
        let mut values =
            inputs.filter_map(|&column| Some((column, epoch.rows[observation.row].get(column)?)));
        let reason = match values.find(|(_, value)| value.is_nan() || value.abs() > LARGEST) {
            _ if !is_usable_sd(observation.sd) => {
                format!("its sd is {:?}, and must be positive, from 1e-60 to 1e60", observation.sd)
            }
            Some((column, value)) if column == observation.column => format!("{value:?} is no usable number"),
            Some((column, value)) => {
                format!("it needs {}, which is {value:?}", quoted(epoch.column(column).name()))
            }
            None => {
                stranded.push(i);
                "its equation has no finite value or slope at the current estimate (try another `start`)"
                    .into()
            }
        };
        refuse(observation.row, observation.column, &reason);
    }

    while !arrived.covariances().is_empty()
        && let Err(block) = noise.factor(arrived, used)
    {
        for i in block {
            if std::mem::take(&mut used[i]) {
                let observation = arrived.get(i).0;
                refuse(
                    observation.row,
                    observation.column,
                    "its sds and covariances are not positive definite",
                );
            }
        }
    }
    stranded
}
