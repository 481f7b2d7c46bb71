//! The satellite systems (GPS, Galileo and so on), and which of them a stream has observed.
//!
//! Each system keeps its own time, so the pseudorange model needs a clock term for each one that occurs.
//! A system is identified by its index into [`SYSTEM_NAMES`].

use serde::{Deserialize, Serialize};

/// The number of satellite systems that are supported.
pub(crate) const SYSTEM_COUNT: usize = 7;

/// The names that each system may have in an input, with its RINEX letter first.
/// The order is part of the stored form of [`ObservedSystems`].
const SYSTEM_NAMES: [&[&str]; SYSTEM_COUNT] = [
    &["G", "GPS"],
    &["R", "GLO", "GLONASS"],
    &["E", "GAL", "Galileo"],
    &["C", "B", "BDS", "BeiDou"],
    &["J", "QZS", "QZSS"],
    &["I", "IRNSS", "NavIC"],
    &["S", "SBS", "SBAS"],
];

/// Returns the index of the system that is called `name`, in any letter case.
pub(super) fn system_named(name: &str) -> Option<usize> {
    SYSTEM_NAMES.iter().position(|names| names.iter().any(|known| known.eq_ignore_ascii_case(name)))
}

/// Says how a satellite system enters the receiver's clock model.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum ClockRole {
    /// No pseudorange of the system has arrived yet.
    #[default]
    Unobserved,
    /// The system was observed first, and the receiver's clock is estimated against its time.
    Reference,
    /// The system has an inter-system offset, which is added to the receiver's clock.
    Offset,
}

/// The clock role of every satellite system. A model that takes pseudoranges keeps this in its state.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct ObservedSystems {
    /// The roles in the order G, R, E, C, J, I, S.
    pub roles: [ClockRole; SYSTEM_COUNT],
}

impl ObservedSystems {
    /// Returns whether any system has been observed, so that the receiver's clock has a value.
    pub(super) fn has_reference(&self) -> bool {
        self.roles.contains(&ClockRole::Reference)
    }
}
