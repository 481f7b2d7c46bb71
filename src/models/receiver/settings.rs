//! The tables `[fixes]` and `[ranges]` of a model file, and the checked settings that they give.
//!
//! The `gnss` and `ins` models embed these tables in their own files. The keys are documented in
//! `docs/models.md`.

use serde::Deserialize;
use toml::Spanned;

use crate::base::columns::range;
use crate::base::error::Error;
use crate::model::{NoisePurpose, Row};
use crate::models::file::numbers::{Number, Seconds, SettingsReader};

/// The correlation time of a fix's error unless the file states one. Multipath at a moving or low antenna, and the
/// smoothing within receivers, last for tens of seconds to some minutes. A shorter time is learnt if the data show it.
const DEFAULT_CORRELATION_SECONDS: f64 = 100.0;
/// The correlated share of a fix's variance in simulations and designs, unless the file states one. It is the largest
/// share at which a filter that learns the split still weights the fixes by their true white noise.
const SIMULATED_CORRELATED_SHARE: f64 = 1.0 - super::error_split::MIN_WHITE_SHARE;

/// The table `[fixes]`, as it is written in the file.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table of settings for the fixes")]
pub(in crate::models) struct FixesTable {
    horizontal_sd: Number,
    vertical_sd: Number,
    velocity_sd: Number,
    position_scale: Number,
    velocity_scale: Number,
    use_velocity: Option<bool>,
    ignore_zero_sds: bool,
    pub correlated_share: Number,
    pub correlation_time: Option<Spanned<Seconds>>,
}

/// The table `[ranges]`, as it is written in the file.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table of settings for the pseudoranges")]
pub(in crate::models) struct RangesTable {
    sd: Number,
    scale: Number,
    clock_noise: Number,
    drift_noise: Number,
    one_sided: Option<bool>,
}

/// Gives the standard deviation of each axis of a position (in metres) or a velocity (in m/s).
#[derive(Debug, Clone, Copy)]
pub(in crate::models) struct FixWeighting {
    /// The standard deviation of a value whose row states none.
    pub default_sd: [f64; 3],
    /// The factor on a standard deviation that a row states.
    pub scale: [f64; 3],
    /// Whether a fix whose standard deviations are all zero gets the default ones. Otherwise it is refused.
    pub ignores_zero_sds: bool,
}

/// The errors of position fixes: their total size, and how much of them lasts from one fix to the next.
#[derive(Debug, Clone, Copy)]
pub(in crate::models) struct FixErrorSettings {
    pub weighting: FixWeighting,
    /// The share of a fix's variance that is correlated in time, from 0 to below 1, or `None` if it is learnt.
    pub correlated_share: Option<f64>,
    pub correlation_seconds: f64,
}

impl FixErrorSettings {
    /// Returns these settings with a stated share in the place of a learnt one.
    pub(in crate::models) fn stated(self, purpose: NoisePurpose) -> Self {
        let correlated_share = match purpose {
            NoisePurpose::Simulation => self.correlated_share.or(Some(SIMULATED_CORRELATED_SHARE)),
            NoisePurpose::Adjustment => Some(0.0),
            // The share is no setting that the tuner could find in its place.
            _ => self.correlated_share,
        };
        Self { correlated_share, ..self }
    }
}

/// The weighting of pseudoranges, and the noise of the receiver's clock.
#[derive(Debug, Clone, Copy)]
pub(in crate::models) struct RangeSettings {
    /// The standard deviation of a range whose row states none, in metres.
    pub default_sd: f64,
    /// The factor on a standard deviation that a row states.
    pub scale: f64,
    /// The random walk of the clock, in m/√s.
    pub clock_noise: f64,
    /// The random walk of the clock's drift, in m/s/√s.
    pub drift_noise: f64,
    /// Whether ranges that are too long are suspected first, because a reflection only lengthens a range.
    pub one_sided: bool,
}

impl FixWeighting {
    /// Returns the standard deviation of one axis. The row states its own from the column `first_sd` on.
    pub(in crate::models) fn sd(&self, row: &Row, first_sd: usize, axis: usize) -> f64 {
        row.get(first_sd + axis).map_or(self.default_sd[axis], |sd| sd * self.scale[axis])
    }

    /// Returns this weighting with each axis's standard deviation multiplied by its factor.
    #[inline]
    pub(in crate::models) fn times(&self, factors: [f64; 3]) -> Self {
        let scaled = |values: [f64; 3]| std::array::from_fn(|axis| values[axis] * factors[axis]);
        Self { default_sd: scaled(self.default_sd), scale: scaled(self.scale), ..*self }
    }
}

impl RangeSettings {
    /// Returns the standard deviation of the pseudorange in `row`, in metres.
    pub(super) fn sd(&self, row: &Row) -> f64 {
        row.get(range::SD).map_or(self.default_sd, |sd| sd * self.scale)
    }
}

impl SettingsReader<'_> {
    /// Reads the weighting of positions. The defaults are standard deviations in metres.
    ///
    /// `is_learnt` says that the model estimates the noise itself, so the settings are not tunable.
    pub(in crate::models) fn position(
        &mut self,
        fixes: &FixesTable,
        [default_horizontal, default_vertical]: [f64; 2],
        is_learnt: bool,
    ) -> Result<FixWeighting, Error> {
        let horizontal = self.positive(&fixes.horizontal_sd, default_horizontal)?;
        let vertical = self.positive(&fixes.vertical_sd, default_vertical)?;
        let scale = self.positive(&fixes.position_scale, 1.0)?;
        if !is_learnt {
            self.register_noise(
                "fixes",
                &[("horizontal_sd", horizontal), ("vertical_sd", vertical), ("position_scale", scale)],
            );
        }
        Ok(FixWeighting {
            default_sd: [horizontal, horizontal, vertical],
            scale: [scale; 3],
            ignores_zero_sds: fixes.ignore_zero_sds,
        })
    }

    /// Reads the errors of the positions of a moving or static antenna.
    pub(in crate::models) fn fix_errors(&mut self, fixes: &FixesTable) -> Result<FixErrorSettings, Error> {
        let weighting = self.position(fixes, [3.0, 6.0], false)?;
        if let Some(share) = fixes.correlated_share.as_ref().filter(|it| !(0.0..1.0).contains(it.get_ref())) {
            let cause = "correlated_share must be from 0, for white errors, to below 1; leave it out to have it learnt";
            return Err(self.file.error(share.span(), cause));
        }
        let correlated_share = fixes.correlated_share.as_ref().map(|share| *share.get_ref());
        let time = fixes.correlation_time.as_ref().map(|time| Spanned::new(time.span(), time.get_ref().0));
        let correlation_seconds = self.positive(&time, DEFAULT_CORRELATION_SECONDS)?;
        if correlated_share != Some(0.0) {
            self.register_noise("fixes", &[("correlation_time", correlation_seconds)]);
        }
        Ok(FixErrorSettings { weighting, correlated_share, correlation_seconds })
    }

    /// Reads the weighting of velocities. Returns `None` if the file turns them off, or if the model has
    /// no velocity states.
    pub(in crate::models) fn velocity(
        &mut self,
        fixes: &FixesTable,
        has_velocity_states: bool,
    ) -> Result<Option<FixWeighting>, Error> {
        let sd = self.positive(&fixes.velocity_sd, 0.5)?;
        let scale = self.positive(&fixes.velocity_scale, 1.0)?;
        if fixes.use_velocity == Some(false) || !has_velocity_states {
            return Ok(None);
        }
        self.register_noise("fixes", &[("velocity_sd", sd), ("velocity_scale", scale)]);
        Ok(Some(FixWeighting {
            default_sd: [sd; 3],
            scale: [scale; 3],
            ignores_zero_sds: fixes.ignore_zero_sds,
        }))
    }

    /// Reads the table `[ranges]`.
    pub(in crate::models) fn ranges(&mut self, table: &RangesTable) -> Result<RangeSettings, Error> {
        let default_sd = self.positive(&table.sd, 3.0)?;
        let scale = self.positive(&table.scale, 1.0)?;
        // The defaults are those of a temperature-compensated crystal oscillator.
        let clock_noise = self.positive_or_zero(&table.clock_noise, 0.3)?;
        let drift_noise = self.positive_or_zero(&table.drift_noise, 0.2)?;
        self.register_noise(
            "ranges",
            &[
                ("sd", default_sd),
                ("scale", scale),
                ("clock_noise", clock_noise),
                ("drift_noise", drift_noise),
            ],
        );
        let one_sided = table.one_sided != Some(false);
        Ok(RangeSettings { default_sd, scale, clock_noise, drift_noise, one_sided })
    }
}
