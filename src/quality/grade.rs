//! Classifies redundancy numbers into four grades, for the results of an adjustment or a design study.

use serde::Serialize;

/// How well the other observations check an observation, judged by its redundancy number.
///
/// The redundancy number lies between 0 and 1. It is the fraction of a fault in the observation that shows in
/// the observation's own residual.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Grade {
    /// The redundancy number is below 0.01.
    Unchecked,
    /// The redundancy number is at least 0.01 and below 0.1.
    Weak,
    /// The redundancy number is at least 0.1 and below 0.3.
    Fair,
    /// The redundancy number is at least 0.3.
    Good,
}

impl Grade {
    /// All grades, from the worst to the best.
    pub(crate) const ALL: [Self; 4] = [Self::Unchecked, Self::Weak, Self::Fair, Self::Good];
    /// The redundancy numbers at which `Weak`, `Fair` and `Good` begin.
    pub(crate) const BOUNDS: [f64; 3] = [0.01, 0.1, 0.3];

    /// Returns the grade of a redundancy number.
    pub(crate) fn of(redundancy: f64) -> Self {
        Self::ALL[Self::BOUNDS.partition_point(|&bound| bound <= redundancy)]
    }

    /// Returns the name that the grade has in the output.
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Unchecked => "unchecked",
            Self::Weak => "weak",
            Self::Fair => "fair",
            Self::Good => "good",
        }
    }
}
