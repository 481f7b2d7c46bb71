//! Fingerprints that are the same on every machine and in every release. They guard against mishaps, not forgery.

#[derive(Debug, Clone, Copy)]
pub(crate) struct Digest(pub u64);

impl Digest {
    pub(crate) const NEW: Self = Self(0x243F_6A88_85A3_08D3);

    pub(crate) fn word(self, word: u64) -> Self {
        let product = u128::from(self.0 ^ word) * 0x9E37_79B9_7F4A_7C15;
        Self((product >> 64) as u64 ^ product as u64)
    }

    pub(crate) fn bytes(self, bytes: &[u8]) -> Self {
        bytes.iter().fold(self, |digest, &byte| digest.word(byte.into()))
    }
}
