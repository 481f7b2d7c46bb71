//! Brings the streams back: each from its checkpoint, and then through the input that was stored after it.

use std::collections::HashMap;

use super::monitors::MonitorSet;
use super::store::RecoverySource;
use crate::base::error::{Error, listed, quoted};

struct RecoveringStream {
    index: usize,
    /// The last entry that its checkpoint holds.
    covers: u64,
    is_changed: bool,
}

/// It writes nothing. A stream whose model has changed is refused, unless it may `start_afresh`.
pub(super) fn recover(
    monitors: &mut MonitorSet,
    store: &impl RecoverySource,
    restart: bool,
) -> Result<(), Error> {
    let (mut streams, mut changed, mut without_profile) = (HashMap::new(), Vec::new(), Vec::new());
    store.for_each_checkpoint(|checkpoint| {
        let (index, name) = (monitors.all.len(), &checkpoint.header.name);
        let Ok(monitor) = monitors.add(checkpoint.header.clone()) else {
            without_profile.push(name.to_string());
            return Ok(());
        };
        let is_changed = match monitor.restore(checkpoint) {
            Err(Error::ModelChanged(_)) => true,
            other => other
                .map(|()| false)
                .map_err(|error| store.corruption_error(format!("stream {}", quoted(&**name)), &error))?,
        };
        changed.extend(is_changed.then(|| name.to_string()));
        streams
            .insert(checkpoint.header.id, RecoveringStream { index, covers: checkpoint.covers, is_changed });
        Ok(())
    })?;
    if !without_profile.is_empty() {
        return Err(Error::model(format!(
            "{store}: no model is set for the stored streams {}. Give them their model again; a stream that is no longer wanted can then be removed with DELETE /streams/NAME",
            listed(without_profile)
        )));
    }
    if !changed.is_empty() && !restart {
        return Err(Error::ModelChanged(format!(
            "{store}: the model or its test settings have changed since the streams {} were stored; nothing was touched",
            listed(changed)
        ).into()));
    }
    let wanted = |stream: u64, id: u64| streams.get(&stream).is_some_and(|stream| id > stream.covers);
    store.for_each_uncovered_entry(wanted, |entry| {
        let RecoveringStream { index, is_changed, .. } = streams[&entry.stream];
        let monitor = &mut monitors.all[index];
        let columns = match is_changed {
            true => store.model(entry.model)?.0,
            false => monitor.profile.setup.shared_columns().clone(),
        };
        monitor.replay_entry(entry, store.steps(entry, columns)?, !is_changed);
        Ok(())
    })?;
    for RecoveringStream { index, is_changed, .. } in streams.into_values() {
        let monitor = &mut monitors.all[index];
        if is_changed {
            tracing::warn!("stream {} begins anew, as its model has changed", quoted(&*monitor.header.name));
            monitor.restart(&mut monitors.batch);
        }
        monitor.resume();
    }
    Ok(())
}
