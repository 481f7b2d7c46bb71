//! Brings the streams back: each from its checkpoint, and then through the input that was stored after it.

use std::collections::HashMap;

use super::monitors::Monitors;
use super::store::Past;
use crate::base::error::{Error, listed, quoted};

struct Recovering {
    place: usize,
    /// The last entry that its checkpoint holds.
    covers: u64,
    is_changed: bool,
}

/// It writes nothing. A stream whose model has changed is refused, unless it may `start_afresh`.
pub(super) fn recover(monitors: &mut Monitors, store: &impl Past, start_afresh: bool) -> Result<(), Error> {
    let (mut streams, mut changed, mut homeless) = (HashMap::new(), Vec::new(), Vec::new());
    store.each_checkpoint(|checkpoint| {
        let (place, name) = (monitors.all.len(), &checkpoint.tally.name);
        let Ok(monitor) = monitors.add(checkpoint.tally.clone()) else {
            homeless.push(name.to_string());
            return Ok(());
        };
        let is_changed = match monitor.restore(checkpoint) {
            Err(Error::ModelChanged(_)) => true,
            other => other
                .map(|()| false)
                .map_err(|error| store.damage(format!("stream {}", quoted(&**name)), &error))?,
        };
        changed.extend(is_changed.then(|| name.to_string()));
        streams.insert(checkpoint.tally.id, Recovering { place, covers: checkpoint.covers, is_changed });
        Ok(())
    })?;
    if !homeless.is_empty() {
        return Err(Error::model(format!(
            "{store}: no model is set for the stored streams {}. Give them their model again; a stream that is no longer wanted can then be removed with DELETE /streams/NAME",
            listed(homeless)
        )));
    }
    if !changed.is_empty() && !start_afresh {
        return Err(Error::ModelChanged(format!(
            "{store}: the model or its test settings have changed since the streams {} were stored; nothing was touched",
            listed(changed)
        ).into()));
    }
    let wanted = |stream: u64, id: u64| streams.get(&stream).is_some_and(|stream| id > stream.covers);
    store.each_unsaved_entry(wanted, |entry| {
        let Recovering { place, is_changed, .. } = streams[&entry.stream];
        let monitor = &mut monitors.all[place];
        let columns = match is_changed {
            true => store.model(entry.model)?.0,
            false => monitor.profile.setup.shared_columns().clone(),
        };
        monitor.redo(entry, store.steps(entry, columns)?, !is_changed);
        Ok(())
    })?;
    for Recovering { place, is_changed, .. } in streams.into_values() {
        let monitor = &mut monitors.all[place];
        if is_changed {
            tracing::warn!("stream {} begins anew, as its model has changed", quoted(&*monitor.tally.name));
            monitor.start_afresh(&mut monitors.batch);
        }
        monitor.resume();
    }
    Ok(())
}
