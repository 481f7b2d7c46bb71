//! Remembers hashes of the rows that were used, so that the sequencer can tell a retransmitted row from a
//! late row, and from a row that follows a jump of the sender's clock.

use std::collections::VecDeque;

/// A bounded memory of the rows of a stream's closed epochs.
#[derive(Debug, Default)]
pub(crate) struct DuplicateFilter {
    /// The low 32 bits of each row's hash, the oldest first.
    pub hashes: VecDeque<u32>,
    /// The index in `hashes` of the last duplicate. The search begins there, as duplicates arrive in order.
    pub search_start: usize,
    /// The hash of the stream's very first row.
    pub first_hash: Option<u64>,
    /// Whether old entries have been dropped from `hashes`.
    pub has_evicted: bool,
    /// Whether the sender has begun again from its first row, which lies further back than `hashes` reaches.
    /// Every old row then counts as a duplicate, until a new row arrives.
    pub is_resending: bool,
}

impl DuplicateFilter {
    /// Remembers a row that was used. At most `capacity` rows are remembered.
    pub(super) fn insert(&mut self, hash: u64, capacity: usize) {
        while self.hashes.len() >= capacity.max(1) {
            self.hashes.pop_front();
            self.has_evicted = true;
        }
        self.hashes.push_back(hash as u32);
        self.first_hash.get_or_insert(hash);
    }

    /// Records that a new row has arrived, which ends a retransmission.
    pub(super) fn end_resending(&mut self) {
        self.is_resending = false;
    }

    /// Whether a row with an old time has been used before.
    pub(super) fn is_duplicate(&mut self, hash: u64) -> bool {
        self.is_resending |= self.has_evicted && self.first_hash == Some(hash);
        if self.is_resending {
            return true;
        }
        let start = self.search_start.min(self.hashes.len());
        let found =
            (start..self.hashes.len()).chain(0..start).find(|&index| self.hashes[index] == hash as u32);
        if let Some(index) = found {
            self.search_start = index;
        }
        found.is_some()
    }
}
