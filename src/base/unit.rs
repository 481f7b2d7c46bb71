//! Units of angle, and the range in which an angle is shown.

use std::f64::consts::TAU;

use serde::Deserialize;
use serde::de::IntoDeserializer;
use serde::de::value::{Error, StrDeserializer};

use crate::base::angle::wrap_signed;

#[derive(Debug, Clone, Copy, Default, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum AngleUnit {
    Rad,
    #[default]
    Deg,
    Gon,
    Mgon,
    Arcsec,
}

impl AngleUnit {
    pub(crate) fn named(name: &str) -> Option<Self> {
        Self::deserialize::<StrDeserializer<'_, Error>>(name.into_deserializer()).ok()
    }

    pub(crate) fn name(self) -> &'static str {
        ["rad", "deg", "gon", "mgon", "arcsec"][self as usize]
    }

    /// The radians in one.
    pub(crate) fn radians(self) -> f64 {
        TAU / self.turn()
    }

    /// A full turn.
    pub(crate) fn turn(self) -> f64 {
        match self {
            Self::Rad => TAU,
            Self::Deg => 360.0,
            Self::Gon => 400.0,
            Self::Mgon => 400_000.0,
            Self::Arcsec => 1_296_000.0,
        }
    }
}

/// What formulas see for one of `unit`: radians, or the plain number.
pub(crate) fn radians(unit: Option<AngleUnit>) -> f64 {
    unit.map_or(1.0, AngleUnit::radians)
}

#[derive(Debug, Clone, Copy, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum AngleRange {
    /// From zero to a full turn.
    Positive,
    /// Half a turn either way.
    Signed,
    /// Whole turns are kept.
    Unbounded,
}

impl AngleRange {
    pub(crate) fn wrap(self, angle: f64, turn: f64) -> f64 {
        match self {
            // A tiny negative angle rounds up to a full turn, which the second step removes.
            Self::Positive => angle.rem_euclid(turn) % turn,
            Self::Signed => wrap_signed(angle, turn),
            Self::Unbounded => angle,
        }
    }
}
