//! Knows a row that a sender repeats by the stored input, however far back that lies.

use std::sync::Arc;

use super::store::{HistorySegment, MatchedSegment};
use crate::base::error::Error;
use crate::engine::Placing;
use crate::model::Row;
use crate::persist::codec::{Digest, stored};
use crate::record::Event;

/// The inputs whose first rows are remembered.
const MAX_TRACKED_INPUTS: usize = 8;

#[derive(Debug, Default)]
pub(super) struct DuplicateDetector {
    /// The latest first.
    inputs: Vec<TrackedInput>,
    /// Whether the last row was a repeat. The next may then be one, whatever its time.
    is_resending: bool,
    /// The stored segment that had the last one.
    last_match: Option<MatchedSegment>,
}
stored!(DuplicateDetector { inputs } except { is_resending, last_match });

/// How an input began. One that begins the same way again, such as a file that is followed anew,
/// repeats itself even where the stored input has expired.
#[derive(Debug)]
struct TrackedInput {
    source: Arc<str>,
    first: u64,
    /// That of its latest row.
    line: u64,
    /// Whether it has begun again, and has not yet reached a row that is stored or new.
    is_replaying_expired: bool,
}
stored!(TrackedInput { source, first, line, is_replaying_expired });

/// That of a line that could not be read.
pub(super) fn event_fingerprint(event: &Event) -> Option<u64> {
    Some(Digest::NEW.word(event.line?).bytes(event.message.as_bytes()).0)
}

impl DuplicateDetector {
    /// Notes a row's place in its input, which is then the first of the `starts`.
    pub(super) fn track_input(&mut self, row: &Row, fingerprint: u64) {
        let source = &row.origin.name;
        match self.inputs.iter().position(|input| input.source == *source) {
            Some(index) if row.line > self.inputs[index].line => self.inputs[..=index].rotate_right(1),
            _ => {
                let is_replaying_expired =
                    row.time.is_some() && self.inputs.iter().any(|input| input.first == fingerprint);
                self.inputs.retain(|input| input.source != *source && input.first != fingerprint);
                self.inputs.truncate(MAX_TRACKED_INPUTS - 1);
                self.inputs.insert(
                    0,
                    TrackedInput {
                        source: source.clone(),
                        first: fingerprint,
                        line: 0,
                        is_replaying_expired,
                    },
                );
            }
        }
        self.inputs[0].line = row.line;
    }

    /// Repeats are not stored, so a change in this needs a checkpoint.
    pub(super) fn expired_replays(&self) -> usize {
        self.inputs.iter().filter(|input| input.is_replaying_expired).count()
    }

    pub(super) fn source(&self) -> Option<&str> {
        self.inputs.first().map(|input| &*input.source)
    }

    /// For the row that was last followed. `search` looks among the stored segments, and first after the one given.
    pub(super) fn is_duplicate(
        &mut self,
        (fingerprint, placing): (u64, Placing),
        open: &HistorySegment,
        search: impl FnOnce(Option<&MatchedSegment>) -> Result<Option<MatchedSegment>, Error>,
    ) -> Result<bool, Error> {
        let mut is_stored = false;
        if placing != Placing::Expected || self.is_resending {
            is_stored = self.is_in_cached_segments(fingerprint, open);
            if !is_stored {
                self.last_match = search(self.last_match.as_ref())?;
                is_stored = self.last_match.is_some();
            }
        }
        let input = &mut self.inputs[0];
        input.is_replaying_expired &= !is_stored && placing == Placing::Old;
        self.is_resending = is_stored || input.is_replaying_expired;
        Ok(self.is_resending)
    }

    /// Whether a bad line comes again among repeated rows.
    pub(super) fn is_duplicate_event(&self, event: &Event, open: &HistorySegment) -> bool {
        let is_expired =
            |input: &TrackedInput| input.is_replaying_expired && event.source.as_ref() == Some(&input.source);
        event_fingerprint(event).is_some_and(|fingerprint| {
            self.inputs.iter().any(is_expired)
                || self.is_resending && self.is_in_cached_segments(fingerprint, open)
        })
    }

    fn is_in_cached_segments(&self, fingerprint: u64, open: &HistorySegment) -> bool {
        self.last_match.as_ref().is_some_and(|last_match| last_match.fingerprints.contains(&fingerprint))
            || open.fingerprints.contains(&fingerprint)
    }
}
