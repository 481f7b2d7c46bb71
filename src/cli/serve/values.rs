//! Parsers for the values of the daemon's settings. Each value has the same syntax in a flag and in the
//! settings file, because deserialising goes through `FromStr`.

use std::fmt::Display;
use std::net::{Ipv4Addr, SocketAddr};
use std::str::FromStr;
use std::time::Duration;

use serde::de::Error;
use serde::{Deserialize, Deserializer};
use tracing::level_filters::LevelFilter;

use crate::base::duration::{parse_duration, split_duration};

/// A duration: seconds, or a number with a unit.
#[derive(Debug, Clone, Copy)]
pub struct DurationArg(pub Duration);

/// How long history is kept. It must be positive and have a unit, because days mistaken for seconds, or 0
/// meant as "for ever", would delete the history.
#[derive(Debug, Clone, Copy)]
pub struct RetentionArg(pub Duration);

/// A size in bytes, typed with the unit MB, GB or TB.
#[derive(Debug, Clone, Copy)]
pub struct ByteSizeArg(pub u64);

/// A rate in Hz.
#[derive(Debug, Clone, Copy)]
pub struct RateArg(pub f64);

/// A socket address. A port alone means that port on 127.0.0.1.
#[derive(Debug, Clone, Copy)]
pub struct AddressArg(pub SocketAddr);

/// The lowest level that is logged.
#[derive(Debug, Clone, Copy)]
pub struct LogLevelArg(pub LevelFilter);

/// Parses a non-negative number with a unit suffix, and multiplies it by that unit's factor in `units`.
fn parse_quantity(text: &str, units: &[(&str, f64)]) -> Option<f64> {
    let number = text.trim().trim_end_matches(char::is_alphabetic);
    let (_, factor) = units.iter().find(|unit| unit.0.eq_ignore_ascii_case(&text.trim()[number.len()..]))?;
    Some(number.trim().parse::<f64>().ok()? * factor).filter(|value| *value >= 0.0)
}

impl FromStr for DurationArg {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let duration = Duration::try_from_secs_f64(parse_duration(text)?);
        duration.map(Self).map_err(|_| "expected a duration of 0 or more, and below 1e19 seconds".into())
    }
}

impl FromStr for RetentionArg {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let duration = text
            .parse()
            .ok()
            .filter(|DurationArg(duration)| !duration.is_zero() && !split_duration(text).1.is_empty());
        duration
            .map(|duration| Self(duration.0))
            .ok_or("expected a time above 0 with its unit (s, min, h, d, w or y), such as 30d")
    }
}

impl FromStr for ByteSizeArg {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let bytes =
            parse_quantity(text, &[("MB", 1e6), ("GB", 1e9), ("TB", 1e12)]).filter(|bytes| *bytes >= 1e6);
        bytes.map(|bytes| Self(bytes as u64)).ok_or("expected a number with MB, GB or TB, and 1 MB at least")
    }
}

impl FromStr for RateArg {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        crate::cli::flag_values::parse_rate(text).map(Self)
    }
}

impl FromStr for AddressArg {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let text = text.trim().trim_start_matches("http://").trim_end_matches('/');
        let local =
            text.trim_start_matches("localhost:").parse().map(|port: u16| (Ipv4Addr::LOCALHOST, port).into());
        local
            .or(text.parse())
            .map(Self)
            .map_err(|_| "expected a port, or an IP address and a port, such as 127.0.0.1:9100")
    }
}

impl FromStr for LogLevelArg {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let is_known = ["error", "warn", "info", "debug"].contains(&text);
        text.parse().ok().filter(|_| is_known).map(Self).ok_or("expected error, warn, info or debug")
    }
}

/// Parses a TOML string or number as if it had been typed in a flag. Any other TOML type is replaced by its
/// name, which then fails with the parser's own message.
fn deserialize_from_str<'de, D: Deserializer<'de>, T: FromStr<Err: Display>>(from: D) -> Result<T, D::Error> {
    let text = match toml::Value::deserialize(from)? {
        toml::Value::String(text) => text,
        toml::Value::Integer(number) => number.to_string(),
        toml::Value::Float(number) => number.to_string(),
        other => other.type_str().into(),
    };
    text.parse().map_err(D::Error::custom)
}

macro_rules! impl_deserialize_from_str {
    ($($value:ty),*) => {$(
        impl<'de> Deserialize<'de> for $value {
            fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
                deserialize_from_str(from)
            }
        }
    )*};
}
impl_deserialize_from_str!(DurationArg, RetentionArg, ByteSizeArg, RateArg, AddressArg, LogLevelArg);
