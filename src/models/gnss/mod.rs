//! `kind = "gnss"`: one antenna, from global or local fixes, or from pseudoranges.

mod antenna;
mod settings;
mod station;

use std::sync::Arc;

use crate::base::error::Error;
use crate::model::Row;
use crate::model::fix::{LOCAL, SD};
use crate::model::range::RANGE;
use crate::models::receiver::fixes;
use crate::setup::file::{File, KnownStep};
use crate::setup::kind::{Kind, Variant};
use antenna::{Antenna, Form};
use settings::Settings;
use station::Station;

pub(crate) fn preset(name: &str) -> Option<&'static str> {
    match name {
        "vehicle" => Some(include_str!("vehicle.toml")),
        "static" => Some(include_str!("static.toml")),
        "station" => Some(include_str!("station.toml")),
        _ => None,
    }
}

/// Also returns whether it is a station, whose steps may have a decay.
pub(crate) fn read(file: &File, steps: &[KnownStep]) -> Result<(Kind, bool), Error> {
    let (settings, noise) = Settings::read(file)?;
    let variant = |form: Form| match settings {
        Settings::Antenna(settings) => {
            Variant { is_protected: form != Form::Local, ..Variant::of(Antenna::new(settings, form)) }
        }
        Settings::Station(settings) => Variant {
            model: Arc::new(Station::new(settings, steps, form != Form::Local)),
            stated: Arc::new(Station::new(settings.to_simulate(), steps, form != Form::Local)),
            is_protected: false,
        },
    };
    let (position, is_station) = match settings {
        Settings::Antenna(settings) => (settings.position, false),
        Settings::Station(settings) => (settings.position, true),
    };
    let sample = (0..3)
        .flat_map(|k| [(LOCAL + k, 0.0), (SD + k, position.default_sd[k] / position.scale[k])])
        .collect();
    let choose = |rows: &[Row]| {
        // A row that is made in code has no line, and has all columns.
        let has_ranges =
            rows.iter().any(|row| row.get(RANGE).is_some() || (row.has_column(RANGE) && row.line > 0));
        if has_ranges { 2 } else { usize::from(fixes::has_global_fixes(rows)) }
    };
    let variants = [Form::Local, Form::Global, Form::Ranges].map(variant).into();
    Ok((
        Kind {
            variants,
            choose,
            sample,
            noise,
            driven: None,
            survey: None,
            units: crate::setup::units::Units::OfNavigation,
        },
        is_station,
    ))
}
