//! Redundancy numbers in words.

use serde::Serialize;

/// How well an observation is checked, by its redundancy number.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Grade {
    /// Below 0.01.
    Unchecked,
    /// Below 0.1.
    Weak,
    /// Below 0.3.
    Fair,
    /// From 0.3 on.
    Good,
}

impl Grade {
    pub(crate) const ALL: [Self; 4] = [Self::Unchecked, Self::Weak, Self::Fair, Self::Good];
    /// Where each but the first begins.
    pub(crate) const BOUNDS: [f64; 3] = [0.01, 0.1, 0.3];

    pub(crate) fn of(redundancy: f64) -> Self {
        Self::ALL[Self::BOUNDS.partition_point(|&bound| bound <= redundancy)]
    }

    pub(crate) fn name(self) -> &'static str {
        ["unchecked", "weak", "fair", "good"][self as usize]
    }
}
