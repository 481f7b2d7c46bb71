//! Restores the streams after a restart, or when a worker takes over a partition.
//!
//! Each stream is loaded from its last checkpoint, and the input that was stored after the checkpoint is
//! replayed. Estimation is deterministic, so this reproduces the state at the last commit bit for bit. The
//! replay outputs nothing, because its results are already stored.

use std::collections::HashMap;

use super::monitors::MonitorSet;
use super::store::RecoverySource;
use crate::base::error::{Error, quoted, quoted_list};

/// A stream whose checkpoint has been read, and whose later entries are to be replayed.
struct RecoveringStream {
    /// The stream's index in the [`MonitorSet`].
    index: usize,
    /// The id of the last entry that the checkpoint includes.
    covers: u64,
    /// Whether the checkpoint was made with a different model.
    is_changed: bool,
}

/// Adds every stream of `store` to `monitors`, without writing to the store.
///
/// It fails if a stored stream matches no profile. It also fails if a stream's model has changed, unless
/// `restart` is true; such a stream then starts again with a fresh estimator.
pub(super) fn recover(
    monitors: &mut MonitorSet,
    store: &impl RecoverySource,
    restart: bool,
) -> Result<(), Error> {
    let mut streams = HashMap::new();
    let mut changed = Vec::new();
    let mut without_profile = Vec::new();
    store.for_each_checkpoint(|checkpoint| {
        let index = monitors.all.len();
        let name = &checkpoint.header.name;
        let Ok(monitor) = monitors.add(checkpoint.header.clone()) else {
            without_profile.push(name.to_string());
            return Ok(());
        };
        let is_changed = match monitor.restore(checkpoint) {
            Ok(()) => false,
            Err(Error::ModelChanged(_)) => true,
            Err(error) => return Err(store.corruption_error(format!("stream {}", quoted(&**name)), &error)),
        };
        if is_changed {
            changed.push(name.to_string());
        }
        streams
            .insert(checkpoint.header.id, RecoveringStream { index, covers: checkpoint.covers, is_changed });
        Ok(())
    })?;
    if !without_profile.is_empty() {
        return Err(Error::model(format!(
            "{store}: no model is set for the stored streams {}. Give them their model again; a stream that is no longer wanted can then be removed with DELETE /streams/NAME",
            quoted_list(without_profile)
        )));
    }
    if !changed.is_empty() && !restart {
        return Err(Error::ModelChanged(format!(
            "{store}: the model or its test settings have changed since the streams {} were stored; nothing was touched",
            quoted_list(changed)
        ).into()));
    }
    let wanted = |stream: u64, id: u64| streams.get(&stream).is_some_and(|stream| id > stream.covers);
    store.for_each_uncovered_entry(wanted, |entry| {
        let RecoveringStream { index, is_changed, .. } = streams[&entry.stream];
        let monitor = &mut monitors.all[index];
        let columns = if is_changed {
            let (stored_columns, _) = store.model(entry.model)?;
            stored_columns
        } else {
            monitor.profile.setup.shared_columns().clone()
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
