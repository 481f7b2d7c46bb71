//! The tables of a GNSS model's file.

use serde::Deserialize;
use serde::de::IgnoredAny;
use toml::Spanned;

use super::{antenna, station};
use crate::equation::{Dynamics, Row, is_usable_sd};
use crate::error::Error;
use crate::model::NoiseSetting;
use crate::model::file::File;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct GnssFile {
    #[serde(rename = "version")]
    _version: Option<IgnoredAny>,
    #[serde(rename = "kind")]
    _kind: IgnoredAny,
    #[serde(rename = "test")]
    _test: Option<IgnoredAny>,
    #[serde(rename = "limits")]
    _limits: Option<IgnoredAny>,
    #[serde(rename = "steps")]
    _steps: Option<IgnoredAny>,
    motion: Option<MotionTable>,
    station: Option<Spanned<StationTable>>,
    #[serde(default)]
    fixes: FixesTable,
}

type Number = Option<Spanned<f64>>;

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table of settings for the motion")]
struct MotionTable {
    dynamics: DynamicsName,
    horizontal_noise: Number,
    vertical_noise: Number,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table of settings for the fixes")]
struct FixesTable {
    horizontal_sd: Number,
    vertical_sd: Number,
    velocity_sd: Number,
    position_scale: Number,
    velocity_scale: Number,
    use_velocity: Option<bool>,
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

/// How the sds of three values, a position or a velocity, are found.
#[derive(Debug, Clone, Copy)]
pub(super) struct Weighting {
    /// For a value that states no sd.
    pub assumed: [f64; 3],
    /// Multiplies a stated sd.
    pub scale: [f64; 3],
}

#[derive(Debug, Clone, Copy)]
pub(super) enum Settings {
    Antenna(antenna::Settings),
    Station(station::Settings),
}

/// Checks the numbers of a file, and notes those that describe noise.
struct Reader<'a> {
    file: &'a File,
    noise: Vec<NoiseSetting>,
}

impl Weighting {
    /// That of value `k`, whose stated sds begin at the column `sds`.
    pub(super) fn sd(&self, row: &Row, sds: usize, k: usize) -> f64 {
        row.get(sds + k).map_or(self.assumed[k], |sd| sd * self.scale[k])
    }
}

impl Settings {
    pub(super) fn read(file: &File) -> Result<(Self, Vec<NoiseSetting>), Error> {
        let GnssFile { motion, station, fixes, .. } = file.parse()?;
        let mut reader = Reader { file, noise: Vec::new() };
        let settings = match (motion, station) {
            (Some(_), Some(station)) => {
                return Err(file.error(station.span(), "a model has [motion] or [station], and not both"));
            }
            (None, Some(station)) => Self::Station(reader.station(station.into_inner(), &fixes)?),
            (motion, None) => Self::Antenna(reader.antenna(&motion.unwrap_or_default(), &fixes)?),
        };
        Ok((settings, reader.noise))
    }
}

impl Reader<'_> {
    fn positive(&self, number: &Number, default: f64) -> Result<f64, Error> {
        match number {
            Some(number) if !is_usable_sd(*number.get_ref()) => {
                Err(self.file.error(number.span(), "expected a positive number"))
            }
            number => Ok(number.as_ref().map_or(default, |number| *number.get_ref())),
        }
    }

    fn positive_or_zero(&self, number: &Number, default: f64) -> Result<f64, Error> {
        let is_zero = number.as_ref().is_some_and(|number| *number.get_ref() == 0.0);
        if is_zero { Ok(0.0) } else { self.positive(number, default) }
    }

    fn note(&mut self, table: &str, settings: &[(&str, f64)]) {
        self.noise.extend(settings.iter().filter_map(|&(key, value)| NoiseSetting::at(&[table, key], value)));
    }

    fn position(
        &mut self,
        fixes: &FixesTable,
        defaults: [f64; 2],
        is_learnt: bool,
    ) -> Result<Weighting, Error> {
        let horizontal = self.positive(&fixes.horizontal_sd, defaults[0])?;
        let vertical = self.positive(&fixes.vertical_sd, defaults[1])?;
        let scale = self.positive(&fixes.position_scale, 1.0)?;
        if !is_learnt {
            self.note(
                "fixes",
                &[("horizontal_sd", horizontal), ("vertical_sd", vertical), ("position_scale", scale)],
            );
        }
        Ok(Weighting { assumed: [horizontal, horizontal, vertical], scale: [scale; 3] })
    }

    fn antenna(&mut self, motion: &MotionTable, fixes: &FixesTable) -> Result<antenna::Settings, Error> {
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
        let (sd, scale) =
            (self.positive(&fixes.velocity_sd, 0.5)?, self.positive(&fixes.velocity_scale, 1.0)?);
        let velocity = (fixes.use_velocity != Some(false) && horizontal.order() > 1).then(|| {
            self.note("fixes", &[("velocity_sd", sd), ("velocity_scale", scale)]);
            Weighting { assumed: [sd; 3], scale: [scale; 3] }
        });
        Ok(antenna::Settings { horizontal, vertical, position, velocity })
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
