//! The tables `[fixes]` and `[ranges]` of a model file.

use serde::Deserialize;

use crate::base::error::Error;
use crate::model::Row;
use crate::setup::numbers::{Number, Reader};

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table of settings for the fixes")]
pub(in crate::models) struct FixesTable {
    horizontal_sd: Number,
    vertical_sd: Number,
    velocity_sd: Number,
    position_scale: Number,
    velocity_scale: Number,
    use_velocity: Option<bool>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table of settings for the pseudoranges")]
pub(in crate::models) struct RangesTable {
    sd: Number,
    scale: Number,
    clock_noise: Number,
    drift_noise: Number,
    one_sided: Option<bool>,
}

/// How the sds of three values, a position or a velocity, are found.
#[derive(Debug, Clone, Copy)]
pub(in crate::models) struct Weighting {
    /// For a value that states no sd.
    pub assumed: [f64; 3],
    /// Multiplies a stated sd.
    pub scale: [f64; 3],
}

#[derive(Debug, Clone, Copy)]
pub(in crate::models) struct RangeSettings {
    /// For a range that states no sd, and the factor on a stated one.
    pub assumed: f64,
    pub scale: f64,
    /// The random walk of the clock in m/√s, and that of its drift in m/s/√s.
    pub clock_noise: f64,
    pub drift_noise: f64,
    pub one_sided: bool,
}

impl Weighting {
    /// That of value `k`, whose stated sds begin at the column `sds`.
    pub(in crate::models) fn sd(&self, row: &Row, sds: usize, k: usize) -> f64 {
        row.get(sds + k).map_or(self.assumed[k], |sd| sd * self.scale[k])
    }
}

impl Reader<'_> {
    pub(in crate::models) fn position(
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

    /// `None` if velocities are not used.
    pub(in crate::models) fn velocity(
        &mut self,
        fixes: &FixesTable,
        is_known: bool,
    ) -> Result<Option<Weighting>, Error> {
        let (sd, scale) =
            (self.positive(&fixes.velocity_sd, 0.5)?, self.positive(&fixes.velocity_scale, 1.0)?);
        Ok((fixes.use_velocity != Some(false) && is_known).then(|| {
            self.note("fixes", &[("velocity_sd", sd), ("velocity_scale", scale)]);
            Weighting { assumed: [sd; 3], scale: [scale; 3] }
        }))
    }

    pub(in crate::models) fn ranges(&mut self, table: &RangesTable) -> Result<RangeSettings, Error> {
        let (assumed, scale) = (self.positive(&table.sd, 3.0)?, self.positive(&table.scale, 1.0)?);
        // Those of a temperature-compensated crystal.
        let clock_noise = self.positive_or_zero(&table.clock_noise, 0.3)?;
        let drift_noise = self.positive_or_zero(&table.drift_noise, 0.2)?;
        self.note(
            "ranges",
            &[("sd", assumed), ("scale", scale), ("clock_noise", clock_noise), ("drift_noise", drift_noise)],
        );
        Ok(RangeSettings {
            assumed,
            scale,
            clock_noise,
            drift_noise,
            one_sided: table.one_sided != Some(false),
        })
    }
}
