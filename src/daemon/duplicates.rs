//! Detects rows that a sender transmits again, so that resending after a crash is harmless.
//!
//! A row is identified by its fingerprint, a hash of its content. A stream's monitor asks the detector before
//! it passes a row to the engine. The detector looks in the current segment (the rows since the last
//! checkpoint), and then in the stored segments, however old. To keep the normal case fast, it searches only
//! if the row's time is unexpected or the previous row was a duplicate.

use std::sync::Arc;

use super::store::{HistorySegment, MatchedSegment};
use crate::base::digest::Digest;
use crate::base::error::Error;
use crate::engine::TimePlacement;
use crate::model::Row;
use crate::persist::codec::stored;
use crate::record::Event;

/// The number of inputs (files or connections) per stream whose first row is remembered.
const MAX_TRACKED_INPUTS: usize = 8;

/// The duplicate detector of one stream.
#[derive(Debug, Default)]
pub(super) struct DuplicateDetector {
    /// The inputs that have recently sent rows, most recent first.
    inputs: Vec<TrackedInput>,
    /// Whether the previous row was a duplicate. If so, the next row is checked even if its time is as
    /// expected.
    is_resending: bool,
    /// The stored segment that held the previous duplicate, and probably holds the next one.
    last_match: Option<MatchedSegment>,
}
stored!(DuplicateDetector { inputs } except { is_resending, last_match });

/// An input, identified by its first row. When an input starts with the same row again (say, a file that is
/// read from its beginning), its old rows are duplicates even if the stored copies have expired.
#[derive(Debug)]
struct TrackedInput {
    source: Arc<str>,
    /// The fingerprint of the input's first row.
    first: u64,
    /// The line number of the input's latest row.
    line: u64,
    /// Whether the input has started over, and has not yet reached a row that is still stored or is new.
    is_replaying_expired: bool,
}
stored!(TrackedInput { source, first, line, is_replaying_expired });

/// Returns the fingerprint of an event about an input line, or `None` if the event names no line.
pub(super) fn event_fingerprint(event: &Event) -> Option<u64> {
    Some(Digest::NEW.word(event.line?).bytes(event.message.as_bytes()).0)
}

impl DuplicateDetector {
    /// Records which input a row came from, and moves that input to the front of `inputs`. An unknown source,
    /// or a line number that does not increase, marks the start of an input.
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

    /// Returns how many inputs are resending rows that have expired from the store. Duplicates are not
    /// stored, so recovery cannot replay a change of this number: the caller must request a checkpoint.
    pub(super) fn expired_replays(&self) -> usize {
        self.inputs.iter().filter(|input| input.is_replaying_expired).count()
    }

    /// Returns the name of the source that sent the latest row.
    pub(super) fn source(&self) -> Option<&str> {
        self.inputs.first().map(|input| &*input.source)
    }

    /// Returns whether the row that was just passed to [`track_input`](Self::track_input) is a duplicate.
    ///
    /// `placement` says how the row's time relates to the stream's epochs, and `open` is the current segment.
    /// `search` looks for the row in the stored segments, starting after the segment that it is given.
    pub(super) fn is_duplicate(
        &mut self,
        fingerprint: u64,
        placement: TimePlacement,
        open: &HistorySegment,
        search: impl FnOnce(Option<&MatchedSegment>) -> Result<Option<MatchedSegment>, Error>,
    ) -> Result<bool, Error> {
        let mut is_stored = false;
        if placement != TimePlacement::Expected || self.is_resending {
            is_stored = self.is_in_cached_segments(fingerprint, open);
            if !is_stored {
                self.last_match = search(self.last_match.as_ref())?;
                is_stored = self.last_match.is_some();
            }
        }
        let input = &mut self.inputs[0];
        // The expired part of a resent input ends at the first row that is still stored or is not old.
        input.is_replaying_expired &= !is_stored && placement == TimePlacement::Old;
        self.is_resending = is_stored || input.is_replaying_expired;
        Ok(self.is_resending)
    }

    /// Returns whether `event` reports a bad line that was already reported when the input was first sent.
    pub(super) fn is_duplicate_event(&self, event: &Event, open: &HistorySegment) -> bool {
        let is_expired =
            |input: &TrackedInput| input.is_replaying_expired && event.source.as_ref() == Some(&input.source);
        event_fingerprint(event).is_some_and(|fingerprint| {
            self.inputs.iter().any(is_expired)
                || self.is_resending && self.is_in_cached_segments(fingerprint, open)
        })
    }

    /// Returns whether a fingerprint is in the current segment or in that of the previous match.
    fn is_in_cached_segments(&self, fingerprint: u64, open: &HistorySegment) -> bool {
        self.last_match.as_ref().is_some_and(|last_match| last_match.fingerprints.contains(&fingerprint))
            || open.fingerprints.contains(&fingerprint)
    }
}
