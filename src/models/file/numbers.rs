//! Reads and validates the numeric settings of a model file. All built-in models use these helpers, so that
//! their settings accept the same forms and give the same errors.

use serde::{Deserialize, Deserializer, de};
use toml::{Spanned, Value};

use crate::base::duration::{SECONDS_PER_DAY, parse_duration_in};
use crate::base::error::Error;
use crate::base::unit::AngleUnit;
use crate::model::{Dynamics, is_usable_sd};
use crate::models::file::{ModelFile, NoiseSetting};

/// An optional number in a model file, with its position for error messages.
pub(crate) type Number = Option<Spanned<f64>>;

/// A duration in seconds. The file gives a number of seconds, or a text with a unit such as "6h". The range is
/// not checked.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Seconds(pub f64);

/// A duration in days. The file gives a number of days, or a text with a unit. The range is not checked.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Days(pub f64);

impl<'de> Deserialize<'de> for Seconds {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        duration_in(&Value::deserialize(from)?, 1.0).map(Self).map_err(de::Error::custom)
    }
}

impl<'de> Deserialize<'de> for Days {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        duration_in(&Value::deserialize(from)?, SECONDS_PER_DAY).map(Self).map_err(de::Error::custom)
    }
}

/// Reads a duration. A bare number and the result are in a unit that is `unit_seconds` long.
pub(crate) fn duration_in(value: &Value, unit_seconds: f64) -> Result<f64, String> {
    match value {
        Value::Float(number) => Ok(*number),
        Value::Integer(number) => Ok(*number as f64),
        Value::String(text) => parse_duration_in(text, unit_seconds),
        _ => Err("expected a duration: a number, or a text with a unit such as \"6h\"".into()),
    }
}

/// Validates the numbers of one model file, and collects those that tuning can estimate.
pub(crate) struct SettingsReader<'a> {
    pub file: &'a ModelFile,
    /// The noise settings that have been registered so far.
    pub noise: Vec<NoiseSetting>,
}

impl SettingsReader<'_> {
    /// Returns `number`, or `default` if the file omits it. Fails unless it is from 1e-60 to 1e60.
    pub(crate) fn positive(&self, number: &Number, default: f64) -> Result<f64, Error> {
        match number {
            Some(number) if !is_usable_sd(*number.get_ref()) => {
                Err(self.file.error(number.span(), "expected a positive number"))
            }
            number => Ok(number.as_ref().map_or(default, |number| *number.get_ref())),
        }
    }

    /// Returns `number` as [`positive`](Self::positive) does, but also accepts zero.
    pub(crate) fn positive_or_zero(&self, number: &Number, default: f64) -> Result<f64, Error> {
        let is_zero = number.as_ref().is_some_and(|number| *number.get_ref() == 0.0);
        if is_zero { Ok(0.0) } else { self.positive(number, default) }
    }

    /// Registers `settings`, each a key in `table` with its value, as noise that tuning can estimate. A setting
    /// of zero is turned off, and is not registered.
    pub(crate) fn register_noise(&mut self, table: &str, settings: &[(&str, f64)]) {
        self.noise.extend(settings.iter().filter_map(|&(key, value)| NoiseSetting::at(&[table, key], value)));
    }
}

/// The value of a `dynamics` key: a kind of [`Dynamics`] without its numbers.
#[derive(Debug, Clone, Copy, Default, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum DynamicsName {
    #[default]
    Constant,
    RandomWalk,
    ConstantVelocity,
    ConstantAcceleration,
    GaussMarkov,
}

/// Reads a number, or a text such as "1 arcsec", which is converted to `unit`.
///
/// Returns `Ok(None)` for a text that does not begin like a number; the caller may take it for a column's name.
pub(crate) fn number_in(value: &Value, unit: Option<AngleUnit>) -> Result<Option<f64>, &'static str> {
    match value {
        Value::Float(number) => Ok(Some(*number)),
        Value::Integer(number) => Ok(Some(*number as f64)),
        Value::String(text) if text.trim().starts_with(|c: char| c.is_ascii_digit() || ".+-".contains(c)) => {
            let text = text.trim();
            let (number, length) =
                fast_float2::parse_partial::<f64, _>(text).map_err(|_| "expected a number")?;
            match (text[length..].trim(), unit) {
                ("", _) => Ok(Some(number)),
                (name, unit) => {
                    let stated =
                        AngleUnit::named(name).ok_or("only an angle may have a unit here, and the units are rad, deg, gon, mgon and arcsec; write any other value as a plain number")?;
                    let unit = unit.ok_or("a number with a unit needs `unit` beside it")?;
                    Ok(Some(number * (unit.turn() / stated.turn())))
                }
            }
        }
        Value::String(_) => Ok(None),
        _ => Err("expected a number"),
    }
}

impl DynamicsName {
    /// Combines the name with the keys `noise`, `tau` and `sd`. Fails if a key that these dynamics need is
    /// missing, or if `noise` or `tau` is given and does not apply.
    pub(crate) fn with(
        self,
        noise: Option<f64>,
        tau: Option<f64>,
        sd: Option<f64>,
    ) -> Result<Dynamics, &'static str> {
        Ok(match (self, noise, tau) {
            (Self::Constant, None, None) => Dynamics::Constant,
            (Self::Constant, ..) => return Err("noise and tau need `dynamics`"),
            (Self::GaussMarkov, None, Some(tau)) => {
                Dynamics::GaussMarkov { sd: sd.ok_or("gauss-markov needs `sd`")?, tau }
            }
            (Self::GaussMarkov, ..) => {
                return Err("gauss-markov takes `sd` and `tau`, and no `noise`");
            }
            (_, _, Some(_)) => return Err("only gauss-markov takes `tau`"),
            (_, None, _) => return Err("its dynamics need `noise`, which may be 0"),
            (Self::RandomWalk, Some(noise), _) => Dynamics::RandomWalk { noise },
            (Self::ConstantVelocity, Some(noise), _) => Dynamics::ConstantVelocity { noise },
            (Self::ConstantAcceleration, Some(noise), _) => Dynamics::ConstantAcceleration { noise },
        })
    }
}
