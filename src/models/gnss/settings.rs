//! The tables of a GNSS model's file.

use serde::Deserialize;
use toml::Spanned;

use super::{antenna, station};
use crate::base::error::Error;
use crate::model::Dynamics;
use crate::models::receiver::settings::{FixesTable, RangeSettings, RangesTable};
use crate::setup::NoiseSetting;
use crate::setup::file::File;
use crate::setup::numbers::{Number, Reader};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct GnssFile {
    motion: Option<MotionTable>,
    station: Option<Spanned<StationTable>>,
    #[serde(default)]
    fixes: FixesTable,
    ranges: Option<Spanned<RangesTable>>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table of settings for the motion")]
struct MotionTable {
    dynamics: DynamicsName,
    horizontal_noise: Number,
    vertical_noise: Number,
}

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

#[derive(Clone, Copy, Default, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum DynamicsName {
    Constant,
    RandomWalk,
    #[default]
    ConstantVelocity,
    ConstantAcceleration,
}

#[derive(Debug, Clone, Copy)]
pub(super) enum Settings {
    Antenna(antenna::Settings),
    Station(station::Settings),
}

impl Settings {
    pub(super) fn read(file: &File) -> Result<(Self, Vec<NoiseSetting>), Error> {
        let GnssFile { motion, station, fixes, ranges, .. } = file.parse()?;
        let mut reader = Reader { file, noise: Vec::new() };
        let settings = match (motion, station) {
            (Some(_), Some(station)) => {
                return Err(file.error(station.span(), "a model has [motion] or [station], and not both"));
            }
            (None, Some(station)) => match ranges {
                Some(ranges) => return Err(file.error(ranges.span(), "a [station] takes no pseudoranges")),
                None => Self::Station(reader.station(station.into_inner(), &fixes)?),
            },
            (motion, None) => {
                let ranges = reader.ranges(&ranges.map(Spanned::into_inner).unwrap_or_default())?;
                Self::Antenna(reader.antenna(&motion.unwrap_or_default(), &fixes, ranges)?)
            }
        };
        Ok((settings, reader.noise))
    }
}

impl Reader<'_> {
    fn antenna(
        &mut self,
        motion: &MotionTable,
        fixes: &FixesTable,
        ranges: RangeSettings,
    ) -> Result<antenna::Settings, Error> {
        let mut dynamics = |key: &str, stated: &Number, default: f64| {
            let noise = match (stated, motion.dynamics) {
                (Some(noise), DynamicsName::Constant) => {
                    return Err(self.file.error(noise.span(), "a constant takes no noise"));
                }
                (None, DynamicsName::Constant) => 0.0,
                _ => self.positive_or_zero(stated, default)?,
            };
            self.note("motion", &[(key, noise)]);
            Ok(match motion.dynamics {
                DynamicsName::Constant => Dynamics::Constant,
                DynamicsName::RandomWalk => Dynamics::RandomWalk { noise },
                DynamicsName::ConstantVelocity => Dynamics::ConstantVelocity { noise },
                DynamicsName::ConstantAcceleration => Dynamics::ConstantAcceleration { noise },
            })
        };
        let horizontal = dynamics("horizontal_noise", &motion.horizontal_noise, 1.5)?;
        let vertical = dynamics("vertical_noise", &motion.vertical_noise, 0.5)?;
        let position = self.position(fixes, [3.0, 6.0], false)?;
        let velocity = self.velocity(fixes, horizontal.order() > 1)?;
        Ok(antenna::Settings { horizontal, vertical, position, velocity, ranges })
    }

    fn station(&mut self, table: StationTable, fixes: &FixesTable) -> Result<station::Settings, Error> {
        let learn = table.learn != Some(false);
        let settings = station::Settings {
            trend_sd: self.positive(&table.trend_sd, 1.0)?,
            trend_noise: self.positive_or_zero(&table.trend_noise, 0.001)?,
            seasons: [
                self.positive_or_zero(&table.annual_sd, 0.003)?,
                self.positive_or_zero(&table.semiannual_sd, 0.001)?,
            ],
            learn,
            correlated: self.positive(&table.correlated, 1.0)?,
            correlation_steps: self.positive(&table.correlation_steps, 3.0)?,
            wander: self.positive_or_zero(&table.wander, 0.05)?,
            creep: self.positive_or_zero(&table.creep, 0.1)?,
            position: self.position(fixes, [0.003, 0.009], learn)?,
        };
        let station::Settings { trend_noise, correlated, correlation_steps, wander, .. } = settings;
        self.note(
            "station",
            &[("trend_noise", trend_noise), ("correlation_steps", correlation_steps), ("wander", wander)],
        );
        if !learn {
            self.note("station", &[("correlated", correlated)]);
        }
        Ok(settings)
    }
}
