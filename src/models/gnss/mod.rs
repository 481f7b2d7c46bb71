//! The model kind `gnss`: one antenna, observed by position fixes or by pseudoranges.
//!
//! A model file selects one of two models. With a `[motion]` table, or by default, it is an [`AntennaSystem`]
//! with simple kinematics, for vehicles and short static sessions. With a `[station]` table it is a
//! [`StationSystem`], for a monument that is observed over years. Both read the standard columns of a receiver,
//! and learn from the first epoch of each stream which of those the stream has.

pub(crate) mod antenna;
mod screening;
mod settings;
pub(crate) mod station;
#[cfg(test)]
mod tests;

use serde::{Deserialize, Serialize};

use crate::base::columns::fix::{LOCAL, SD};
use crate::base::columns::range::RANGE;
use crate::base::error::Error;
use crate::model::{ColumnId, Row, Schema, fix_columns, pseudorange_columns};
use crate::models::file::{KnownStep, ModelFile, NoiseSetting};
use crate::models::receiver::fixes::{has_global_fixes, report_local_position};
use crate::models::receiver::settings::FixWeighting;
use antenna::AntennaSystem;
use settings::GnssSettings;
use station::StationSystem;

/// The names of the position's outputs in a stream of local fixes.
const LOCAL_POSITION_NAMES: [&str; 3] = ["east", "north", "up"];
/// The names of the position's outputs in any other stream. Its standard deviations have the local names.
const GLOBAL_POSITION_NAMES: [&str; 3] = ["lat", "lon", "height"];

/// The model that a file with `kind = "gnss"` describes.
#[derive(Debug)]
pub(crate) enum GnssModel {
    Antenna(AntennaSystem),
    Station(StationSystem),
}

/// Returns the text of the built-in model file called `name`, if there is one.
pub(crate) fn preset(name: &str) -> Option<&'static str> {
    match name {
        "vehicle" => Some(include_str!("vehicle.toml")),
        "static" => Some(include_str!("static.toml")),
        "station" => Some(include_str!("station.toml")),
        _ => None,
    }
}

/// Builds the model that `file` describes, and lists the settings that can be tuned. `steps` are the file's
/// declared steps, which a station needs for the motion that follows them.
pub(crate) fn read(file: &ModelFile, steps: &[KnownStep]) -> Result<(GnssModel, Vec<NoiseSetting>), Error> {
    let (settings, noise) = GnssSettings::read(file)?;
    let model = match settings {
        GnssSettings::Antenna(settings) => GnssModel::Antenna(AntennaSystem::new(settings)),
        GnssSettings::Station(settings) => GnssModel::Station(StationSystem::new(settings, steps)),
    };
    Ok((model, noise))
}

/// The kind of observations in a stream. The first epoch decides it for the life of the stream.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum GnssInput {
    /// Fixes as east, north and up in metres.
    LocalFixes,
    /// Fixes as latitude, longitude and height.
    GlobalFixes,
    /// Pseudoranges, with or without global fixes.
    Pseudoranges,
}

impl GnssInput {
    /// Decides the kind of a stream from the rows of its first epoch.
    fn detect(rows: &[Row]) -> Self {
        // An empty `range` column counts only in a file, because a row that is made in code has every column.
        let has_range =
            |row: &Row| row.get(RANGE).is_some() || (row.has_column(RANGE) && row.line().is_some());
        if rows.iter().any(has_range) {
            Self::Pseudoranges
        } else if has_global_fixes(rows) {
            Self::GlobalFixes
        } else {
            Self::LocalFixes
        }
    }

    /// Returns whether positions refer to the Earth's ellipsoid, as opposed to a local frame.
    fn is_global(self) -> bool {
        self != Self::LocalFixes
    }
}

/// Declares the columns of fixes and pseudoranges, and an example row: a local fix whose standard deviations
/// are the defaults of `position`. With `one_sided_ranges`, faults are expected to lengthen a range.
fn declare_columns(schema: &mut Schema, position: &FixWeighting, one_sided_ranges: bool) {
    for column in fix_columns().chain(pseudorange_columns(one_sided_ranges)) {
        schema.add_column(column);
    }
    for axis in 0..3 {
        schema.add_example_cell(ColumnId::at(LOCAL + axis), 0.0);
        schema.add_example_cell(ColumnId::at(SD + axis), position.default_sd[axis] / position.scale[axis]);
    }
}
