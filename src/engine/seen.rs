//! The rows that were used, by which a repeat is told from a late row or from a clock that jumped.

use std::collections::VecDeque;

use crate::persist::codec::stored;

#[derive(Debug, Default)]
pub(super) struct Seen {
    fingerprints: VecDeque<u32>,
    /// Where the next repeat is likely to be, as they come in their old order.
    hint: usize,
    first: Option<u64>,
    has_forgotten: bool,
    /// The sender has begun again from its first row, which may lie further back than the memory.
    resending: bool,
}
stored!(Seen { fingerprints, first, has_forgotten, resending } except { hint });

impl Seen {
    /// It keeps the latest `most`.
    pub(super) fn add(&mut self, fingerprint: u64, most: usize) {
        while self.fingerprints.len() >= most {
            self.fingerprints.pop_front();
            self.has_forgotten = true;
        }
        self.fingerprints.push_back(fingerprint as u32);
        self.first.get_or_insert(fingerprint);
    }

    /// Notes that a row with new content has come.
    pub(super) fn caught_up(&mut self) {
        self.resending = false;
    }

    /// Whether a row with an old time is a repeat.
    pub(super) fn is_repeat(&mut self, fingerprint: u64) -> bool {
        self.resending |= self.has_forgotten && self.first == Some(fingerprint);
        if self.resending {
            return true;
        }
        let hint = self.hint.min(self.fingerprints.len());
        let mut places = (hint..self.fingerprints.len()).chain(0..hint);
        let found = places.find(|&place| self.fingerprints[place] == fingerprint as u32);
        self.hint = found.unwrap_or(self.hint);
        found.is_some()
    }
}
