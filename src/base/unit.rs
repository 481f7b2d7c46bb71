//! The angle units and angle ranges that a model file can name. Models compute in radians, and convert with
//! these types on input and output.

use std::f64::consts::TAU;

use serde::Deserialize;
use serde::de::IntoDeserializer;
use serde::de::value::{Error, StrDeserializer};

use crate::base::angle::wrap_signed;

/// A unit of angle. A full turn is 400 gon.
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
    /// Parses the name that the unit has in a model file, such as `deg`.
    pub(crate) fn named(name: &str) -> Option<Self> {
        Self::deserialize::<StrDeserializer<'_, Error>>(name.into_deserializer()).ok()
    }

    /// Returns the name that the unit has in a model file.
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Rad => "rad",
            Self::Deg => "deg",
            Self::Gon => "gon",
            Self::Mgon => "mgon",
            Self::Arcsec => "arcsec",
        }
    }

    /// Returns the size of the unit in radians.
    pub(crate) fn radians(self) -> f64 {
        TAU / self.turn()
    }

    /// Returns a full turn in this unit.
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

/// Returns the factor that converts a value in `unit` to radians, or 1 for a value that is not an angle.
pub(crate) fn radians_per_unit(unit: Option<AngleUnit>) -> f64 {
    unit.map_or(1.0, AngleUnit::radians)
}

/// The interval into which an angle is wrapped for output.
#[derive(Debug, Clone, Copy, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum AngleRange {
    /// The angle lies between zero and a full turn, which is excluded.
    Positive,
    /// The angle lies within half a turn either side of zero.
    Signed,
    /// The angle is not wrapped, so it keeps its whole turns.
    Unbounded,
}

impl AngleRange {
    /// Wraps `angle` into this range. `turn` is a full turn in the unit of `angle`.
    pub(crate) fn wrap(self, angle: f64, turn: f64) -> f64 {
        match self {
            // A tiny negative angle rounds up to a full turn, which `% turn` maps to zero.
            Self::Positive => angle.rem_euclid(turn) % turn,
            Self::Signed => wrap_signed(angle, turn),
            Self::Unbounded => angle,
        }
    }
}
