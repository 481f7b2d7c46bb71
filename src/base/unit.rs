//! The angle units and angle ranges that a model file can name. Models compute in radians, and convert with
//! these types on input and output.

use std::f64::consts::TAU;

use serde::{Deserialize, Deserializer, de};

use crate::base::angle::wrap_signed;
use crate::base::error::{near_name, quoted, quoted_list};
use crate::base::measure::{MeasurementUnit, UnitConversion};

/// A unit of angle. A full turn is 400 gon.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub(crate) enum AngleUnit {
    Rad,
    #[default]
    Deg,
    Gon,
    Mgon,
    Arcsec,
}

/// Reads the key `unit` of a formula model.
impl<'de> Deserialize<'de> for AngleUnit {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        let name = String::deserialize(from)?;
        Self::parse(&name).map_err(|cause| match Self::meant_by(&name) {
            _ if name.strip_suffix("/s").is_some_and(is_angle_unit) => de::Error::custom(format!(
                "an angular rate is always per second, so write only its angle unit, as in unit = {}",
                quoted(name.trim_end_matches("/s"))
            )),
            None if !is_angle_unit(&name) => de::Error::custom(format!(
                "`unit` is only for angles, and {cause}. To label a parameter or a derived value, write unit_name = {}; other columns need no unit",
                quoted(&name)
            )),
            _ => de::Error::custom(cause),
        })
    }
}

/// Returns the conversion from the unit `name`, as the title of a column may spell it, to the angle unit `target`.
fn conversion(name: &str, target: AngleUnit) -> Option<UnitConversion> {
    MeasurementUnit::named(name)?.factor_to(&[MeasurementUnit::named(target.name())?])
}

fn is_angle_unit(name: &str) -> bool {
    conversion(name, AngleUnit::Rad).is_some()
}

impl AngleUnit {
    const ALL: [Self; 5] = [Self::Rad, Self::Deg, Self::Gon, Self::Mgon, Self::Arcsec];

    /// Parses the name that the unit has in a model file, such as `deg`.
    pub(crate) fn named(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|unit| unit.name() == name)
    }

    /// Does what [`named`](Self::named) does, with a message for any other name.
    pub(crate) fn parse(name: &str) -> Result<Self, String> {
        Self::named(name).ok_or_else(|| {
            let hint = Self::meant_by(name).map(|unit| format!("; write {} instead", quoted(unit.name())));
            let units = quoted_list(Self::ALL.map(Self::name));
            format!("{} is not one of the angle units {units}{}", quoted(name), hint.unwrap_or_default())
        })
    }

    /// Returns the unit that `name` is another name or a misspelling of. A different unit, such as `mrad` or
    /// `deg/s`, is never taken for a misspelling, because the suggestion would change the numbers' meaning.
    fn meant_by(name: &str) -> Option<Self> {
        if MeasurementUnit::named(name).is_some() {
            return Self::ALL.into_iter().find(|&unit| conversion(name, unit) == Some(UnitConversion::One));
        }
        match &*name.to_lowercase() {
            "grad" | "grads" | "gradian" | "gradians" => Some(Self::Gon),
            other if other.contains('/') => None,
            other => Self::named(near_name(other, Self::ALL.map(Self::name))?),
        }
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
