//! The TOML schema of a model file with `kind = "gnss"`, and its conversion to validated settings.
//!
//! The field names of the tables are the keys of the file. The defaults here equal the values in the presets
//! `vehicle` and `station`, whose comments explain them to users.

use serde::Deserialize;
use toml::Spanned;

use super::antenna::AntennaSettings;
use super::station::StationSettings;
use crate::base::error::Error;
use crate::model::Dynamics;
use crate::models::file::numbers::{Number, SettingsReader};
use crate::models::file::{ModelFile, NoiseSetting};
use crate::models::receiver::settings::{FixesTable, RangesTable};

/// The tables that are specific to a GNSS model.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct GnssFile {
    motion: Option<MotionTable>,
    station: Option<Spanned<StationTable>>,
    #[serde(default)]
    fixes: FixesTable,
    ranges: Option<Spanned<RangesTable>>,
}

/// The table `[motion]`. Each noise is in the unit of the highest derivative that is estimated, per √s.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table of settings for the motion")]
struct MotionTable {
    dynamics: KinematicModel,
    horizontal_noise: Number,
    vertical_noise: Number,
}

/// The table `[station]`. [`StationSettings`] describes its keys.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table of settings for a station")]
struct StationTable {
    trend_sd: Number,
    trend_noise: Number,
    annual_sd: Number,
    semiannual_sd: Number,
    learn: Option<bool>,
    correlated: Number,
    correlation_steps: Number,
    wander: Number,
    creep: Number,
}

/// The values of `dynamics` that an antenna accepts.
#[derive(Clone, Copy, Default, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum KinematicModel {
    Constant,
    RandomWalk,
    #[default]
    ConstantVelocity,
    ConstantAcceleration,
}

/// The validated settings of either GNSS model.
#[derive(Debug, Clone, Copy)]
pub(super) enum GnssSettings {
    Antenna(AntennaSettings),
    Station(StationSettings),
}

impl GnssSettings {
    /// Reads the settings from `file`, and lists those that tuning can estimate.
    pub(super) fn read(file: &ModelFile) -> Result<(Self, Vec<NoiseSetting>), Error> {
        let GnssFile { motion, station, fixes, ranges } = file.parse()?;
        let mut reader = SettingsReader { file, noise: Vec::new() };
        let settings = if let Some(station) = station {
            if motion.is_some() {
                return Err(file.error(station.span(), "a model has [motion] or [station], and not both"));
            }
            if let Some(ranges) = ranges {
                return Err(file.error(ranges.span(), "a [station] takes no pseudoranges"));
            }
            let correlation = fixes.correlated_share.as_ref().map(Spanned::span);
            if let Some(span) = correlation.or(fixes.correlation_time.as_ref().map(Spanned::span)) {
                let cause = "a station's correlated noise is set by `correlated` and `correlation_steps` in [station]";
                return Err(file.error(span, cause));
            }
            Self::Station(read_station(&mut reader, station.get_ref(), &fixes)?)
        } else {
            let ranges = ranges.map(Spanned::into_inner).unwrap_or_default();
            Self::Antenna(read_antenna(&mut reader, &motion.unwrap_or_default(), &fixes, &ranges)?)
        };
        Ok((settings, reader.noise))
    }
}

fn read_antenna(
    reader: &mut SettingsReader<'_>,
    motion: &MotionTable,
    fixes: &FixesTable,
    ranges: &RangesTable,
) -> Result<AntennaSettings, Error> {
    let ranges = reader.ranges(ranges)?;
    let mut read_dynamics = |key: &str, stated: &Number, default: f64| {
        let noise = match (stated, motion.dynamics) {
            (Some(noise), KinematicModel::Constant) => {
                return Err(reader.file.error(noise.span(), "a constant takes no noise"));
            }
            (None, KinematicModel::Constant) => 0.0,
            _ => reader.positive_or_zero(stated, default)?,
        };
        reader.register_noise("motion", &[(key, noise)]);
        Ok(match motion.dynamics {
            KinematicModel::Constant => Dynamics::Constant,
            KinematicModel::RandomWalk => Dynamics::RandomWalk { noise },
            KinematicModel::ConstantVelocity => Dynamics::ConstantVelocity { noise },
            KinematicModel::ConstantAcceleration => Dynamics::ConstantAcceleration { noise },
        })
    };
    let horizontal = read_dynamics("horizontal_noise", &motion.horizontal_noise, 1.5)?;
    let vertical = read_dynamics("vertical_noise", &motion.vertical_noise, 0.5)?;
    let position = reader.fix_errors(fixes)?;
    let velocity = reader.velocity(fixes, horizontal.order() > 1)?;
    Ok(AntennaSettings { horizontal, vertical, position, velocity, ranges })
}

fn read_station(
    reader: &mut SettingsReader<'_>,
    table: &StationTable,
    fixes: &FixesTable,
) -> Result<StationSettings, Error> {
    let learn = table.learn.unwrap_or(true);
    let settings = StationSettings {
        trend_sd: reader.positive(&table.trend_sd, 1.0)?,
        trend_noise: reader.positive_or_zero(&table.trend_noise, 0.001)?,
        annual_sd: reader.positive_or_zero(&table.annual_sd, 0.003)?,
        semiannual_sd: reader.positive_or_zero(&table.semiannual_sd, 0.001)?,
        learn,
        correlated: reader.positive(&table.correlated, 1.0)?,
        correlation_steps: reader.positive(&table.correlation_steps, 3.0)?,
        wander: reader.positive_or_zero(&table.wander, 0.05)?,
        creep: reader.positive_or_zero(&table.creep, 0.1)?,
        position: reader.position(fixes, [0.003, 0.009], learn)?,
    };
    let StationSettings { trend_noise, correlated, correlation_steps, wander, .. } = settings;
    reader.register_noise(
        "station",
        &[("trend_noise", trend_noise), ("correlation_steps", correlation_steps), ("wander", wander)],
    );
    // A station that learns its noise overrides `correlated`, so there would be nothing to tune.
    if !learn {
        reader.register_noise("station", &[("correlated", correlated)]);
    }
    Ok(settings)
}
