//! A 64-bit hash that is the same on every machine and in every release.
//!
//! Its values are stored in checkpoints and in the daemon's database, so the function must never change.
//! It detects accidental differences, and gives no protection against forgery.

/// The running value of a multiply-and-fold hash.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Digest(pub u64);

impl Digest {
    /// The hash of no input: the first 64 bits of the fraction of π.
    pub(crate) const NEW: Self = Self(0x243F_6A88_85A3_08D3);

    /// Mixes in one word. The multiplier is 2⁶⁴ divided by the golden ratio.
    pub(crate) fn word(self, word: u64) -> Self {
        let product = u128::from(self.0 ^ word) * 0x9E37_79B9_7F4A_7C15;
        Self((product >> 64) as u64 ^ product as u64)
    }

    /// Mixes in each byte as a word of its own.
    pub(crate) fn bytes(self, bytes: &[u8]) -> Self {
        bytes.iter().fold(self, |digest, &byte| digest.word(byte.into()))
    }
}
