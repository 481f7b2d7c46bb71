//! The tables of a GNSS model's file.

use serde::Deserialize;
use serde::de::IgnoredAny;
use toml::Spanned;

use crate::equation::{Dynamics, is_usable_sd};
use crate::error::Error;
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
    #[serde(default)]
    motion: MotionTable,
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
    pub scale: f64,
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Settings {
    pub horizontal: Dynamics,
    pub vertical: Dynamics,
    pub position: Weighting,
    /// `None` if velocities are not used.
    pub velocity: Option<Weighting>,
}

impl Settings {
    pub(super) fn read(file: &File<'_>) -> Result<Self, Error> {
        let GnssFile { motion, fixes, .. } = file.parse()?;
        let positive = |number: Number, default: f64| match number {
            Some(number) if !is_usable_sd(*number.get_ref()) => {
                Err(file.error(number.span(), "expected a positive number"))
            }
            number => Ok(number.map_or(default, Spanned::into_inner)),
        };
        let dynamics = |stated: Number, default: f64| {
            let noise = match (&stated, motion.dynamics) {
                (Some(noise), DynamicsName::Constant) => {
                    return Err(file.error(noise.span(), "a constant takes no noise"));
                }
                (Some(noise), _) if *noise.get_ref() == 0.0 => 0.0,
                _ => positive(stated, default)?,
            };
            Ok(match motion.dynamics {
                DynamicsName::Constant => Dynamics::Constant,
                DynamicsName::RandomWalk => Dynamics::RandomWalk { noise },
                DynamicsName::ConstantVelocity => Dynamics::ConstantVelocity { noise },
                DynamicsName::ConstantAcceleration => Dynamics::ConstantAcceleration { noise },
            })
        };
        let horizontal = dynamics(motion.horizontal_noise, 1.5)?;
        let horizontal_sd = positive(fixes.horizontal_sd, 3.0)?;
        let velocity = Weighting {
            assumed: [positive(fixes.velocity_sd, 0.5)?; 3],
            scale: positive(fixes.velocity_scale, 1.0)?,
        };
        Ok(Self {
            horizontal,
            vertical: dynamics(motion.vertical_noise, 0.5)?,
            position: Weighting {
                assumed: [horizontal_sd, horizontal_sd, positive(fixes.vertical_sd, 6.0)?],
                scale: positive(fixes.position_scale, 1.0)?,
            },
            velocity: (fixes.use_velocity != Some(false) && horizontal.order() > 1).then_some(velocity),
        })
    }
}
