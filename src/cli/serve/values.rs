//! Values that are typed the same way in a flag and in the settings file.

use std::fmt::Display;
use std::net::{Ipv4Addr, SocketAddr};
use std::str::FromStr;
use std::time::Duration;

use serde::de::Error;
use serde::{Deserialize, Deserializer};
use tracing::level_filters::LevelFilter;

#[derive(Debug, Clone, Copy)]
pub struct Span(pub Duration);

/// A time with its unit. Days that were taken for seconds, or 0 for "never", would delete the history.
#[derive(Debug, Clone, Copy)]
pub struct Age(pub Duration);

/// Bytes.
#[derive(Debug, Clone, Copy)]
pub struct Size(pub u64);

/// Hz.
#[derive(Debug, Clone, Copy)]
pub struct Rate(pub f64);

#[derive(Debug, Clone, Copy)]
pub struct Address(pub SocketAddr);

#[derive(Debug, Clone, Copy)]
pub struct Level(pub LevelFilter);

/// A number of 0 or more, times the factor of the unit that follows it.
fn quantity(text: &str, units: &[(&str, f64)]) -> Option<f64> {
    let number = text.trim().trim_end_matches(char::is_alphabetic);
    let (_, factor) = units.iter().find(|unit| unit.0.eq_ignore_ascii_case(&text.trim()[number.len()..]))?;
    Some(number.trim().parse::<f64>().ok()? * factor).filter(|value| *value >= 0.0)
}

impl FromStr for Span {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let units = [
            ("", 1.0),
            ("ms", 1e-3),
            ("s", 1.0),
            ("min", 60.0),
            ("h", 3600.0),
            ("d", 86_400.0),
            ("y", 31_557_600.0),
        ];
        let span = quantity(text, &units).and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
        span.map(Self).ok_or("expected seconds, 0 or more, or a number with ms, s, min, h, d or y")
    }
}

impl FromStr for Age {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let span = text
            .parse()
            .ok()
            .filter(|Span(span)| !span.is_zero() && text.trim().ends_with(char::is_alphabetic));
        span.map(|span| Self(span.0))
            .ok_or("expected a time above 0 with its unit (s, min, h, d or y), such as 30d")
    }
}

impl FromStr for Size {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let bytes = quantity(text, &[("MB", 1e6), ("GB", 1e9), ("TB", 1e12)]).filter(|bytes| *bytes >= 1e6);
        bytes.map(|bytes| Self(bytes as u64)).ok_or("expected a number with MB, GB or TB, and 1 MB at least")
    }
}

impl FromStr for Rate {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        crate::cli::args::rate(text).map(Self)
    }
}

impl FromStr for Address {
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

impl FromStr for Level {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let is_known = ["error", "warn", "info", "debug"].contains(&text);
        text.parse().ok().filter(|_| is_known).map(Self).ok_or("expected error, warn, info or debug")
    }
}

fn as_typed<'de, D: Deserializer<'de>, T: FromStr<Err: Display>>(from: D) -> Result<T, D::Error> {
    let text = match toml::Value::deserialize(from)? {
        toml::Value::String(text) => text,
        toml::Value::Integer(number) => number.to_string(),
        toml::Value::Float(number) => number.to_string(),
        other => other.type_str().into(),
    };
    text.parse().map_err(D::Error::custom)
}

macro_rules! deserialize_as_typed {
    ($($value:ty),*) => {$(
        impl<'de> Deserialize<'de> for $value {
            fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
                as_typed(from)
            }
        }
    )*};
}
deserialize_as_typed!(Span, Age, Size, Rate, Address, Level);
