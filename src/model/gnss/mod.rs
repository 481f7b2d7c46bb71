//! `kind = "gnss"`: one antenna, from global or local fixes.

mod antenna;
mod fixes;
mod frame;
mod settings;
mod station;

use std::sync::Arc;

use super::file::{File, KnownStep};
use super::kind::{Kind, Variant};
use crate::equation::fix::{LOCAL, SD};
use crate::error::Error;
use antenna::Antenna;
use settings::Settings;
use station::Station;

pub(super) fn preset(name: &str) -> Option<&'static str> {
    match name {
        "vehicle" => Some(include_str!("vehicle.toml")),
        "static" => Some(include_str!("static.toml")),
        "station" => Some(include_str!("station.toml")),
        _ => None,
    }
}

/// Also returns whether it is a station, whose steps may have a decay.
pub(super) fn read(file: &File, steps: &[KnownStep]) -> Result<(Kind, bool), Error> {
    let (settings, noise) = Settings::read(file)?;
    let variant = |global: bool| match settings {
        Settings::Antenna(settings) => Variant::of(Antenna::new(settings, global)),
        Settings::Station(settings) => Variant {
            model: Arc::new(Station::new(settings, steps, global)),
            stated: Arc::new(Station::new(settings.to_simulate(), steps, global)),
        },
    };
    let (position, is_station) = match settings {
        Settings::Antenna(settings) => (settings.position, false),
        Settings::Station(settings) => (settings.position, true),
    };
    let sample =
        (0..3).flat_map(|k| [(LOCAL + k, 0.0), (SD + k, position.assumed[k] / position.scale[k])]).collect();
    let choose = |rows: &[_]| usize::from(fixes::are_global(rows));
    Ok((Kind { variants: [false, true].map(variant).into(), choose, sample, noise }, is_station))
}
