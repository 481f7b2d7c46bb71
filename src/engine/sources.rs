//! Tracks the latest time that each input of a stream has delivered.
//!
//! The sequencer takes a run of old time stamps for a clock that has jumped back. But an input that is only
//! delayed behind the other inputs sends such a run too. That input is recognised here, because its own time
//! stamps keep increasing.

use std::sync::Arc;

use crate::base::time::Time;

/// The number of inputs that are tracked. Each connection is an input, so the oldest must be forgotten.
pub(crate) const MAX_SOURCES: usize = 8;

/// The progress of a stream's most recent inputs.
#[derive(Debug, Default)]
pub(crate) struct SourceProgress {
    /// The name of each input with the latest time of its rows that arrived in time, the newest input first.
    pub latest: Vec<(Arc<str>, Time)>,
}

impl SourceProgress {
    fn index_of(&self, name: &Arc<str>) -> Option<usize> {
        self.latest.iter().position(|(known, _)| Arc::ptr_eq(known, name) || known == name)
    }

    /// Records a row from the input `name` that arrived in time.
    pub(super) fn record(&mut self, name: &Arc<str>, time: Time) {
        if let Some(index) = self.index_of(name) {
            let latest = &mut self.latest[index].1;
            if time.since(*latest).is_some_and(|lead| lead >= 0.0) {
                *latest = time;
            }
        } else {
            self.latest.insert(0, (name.clone(), time));
            self.latest.truncate(MAX_SOURCES);
        }
    }

    /// Whether `time` is later than every row that the input `name` has delivered in time.
    pub(super) fn is_progress(&self, name: &Arc<str>, time: Time) -> bool {
        self.index_of(name).is_some_and(|index| time.since(self.latest[index].1) > Some(0.0))
    }
}
