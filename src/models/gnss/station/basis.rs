//! The basis functions of a station's signal besides its trend: seasonal cycles and postseismic decays.
//!
//! The station model estimates one amplitude for each function and axis. The value of the function at an
//! epoch is the partial derivative of the fix with respect to that amplitude.

use std::f64::consts::TAU;

use serde::{Deserialize, Serialize};

use super::{DAY_SECONDS, StationSettings, UP, YEAR_SECONDS};
use crate::base::time::Time;
use crate::models::file::KnownStep;

/// The priors of the amplitudes that the model file does not set. All are positive, and were chosen by
/// experiment on series of real stations.
struct BasisOptions {
    /// Seasonal motion is this many times larger in height than horizontally.
    vertical_season_factor: f64,
    /// The random walk of a seasonal amplitude in one year, as a fraction of its prior standard deviation.
    season_drift_fraction: f64,
    /// The prior standard deviation of the amplitude of a decay, in metres.
    decay_sd_metres: f64,
}

impl BasisOptions {
    const DEFAULT: Self =
        Self { vertical_season_factor: 2.0, season_drift_fraction: 0.1, decay_sd_metres: 1.0 };
}

/// A known function of time whose amplitude is estimated.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum BasisFunction {
    /// cos 2π(`cycles_per_year` · t − `phase_turns`), with t in years since the first epoch. `horizontal_sd` is
    /// the prior standard deviation of its horizontal amplitudes, in metres.
    Season { cycles_per_year: f64, phase_turns: f64, horizontal_sd: f64 },
    /// ln(1 + t/`days`), with t in days since `start`, and zero before that.
    Decay { start: Time, days: f64 },
}

/// Identifies a basis function apart from its prior. The variables of the amplitudes are only numbered, so a
/// state keeps this to tell whether a changed model means the same by each number.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum BasisId {
    Season { cycles_per_year: f64, phase_turns: f64 },
    Decay { start_seconds: f64, days: f64 },
}

/// The value of one basis function at the current epoch.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(crate) struct BasisValue {
    pub function: BasisId,
    pub value: f64,
}

impl BasisFunction {
    /// Returns the functions of a model: a cosine and a sine for each seasonal cycle that is enabled, then one
    /// decay for each declared step that has one.
    pub(super) fn all(settings: &StationSettings, steps: &[KnownStep]) -> Vec<Self> {
        let mut functions = Vec::new();
        for (cycles_per_year, horizontal_sd) in [(1.0, settings.annual_sd), (2.0, settings.semiannual_sd)] {
            if horizontal_sd > 0.0 {
                functions.extend([0.0, 0.25].map(|phase_turns| Self::Season {
                    cycles_per_year,
                    phase_turns,
                    horizontal_sd,
                }));
            }
        }
        functions.extend(
            steps.iter().filter_map(|step| Some(Self::Decay { start: step.time, days: step.decay? })),
        );
        functions
    }

    pub(super) fn id(self) -> BasisId {
        match self {
            Self::Season { cycles_per_year, phase_turns, .. } => {
                BasisId::Season { cycles_per_year, phase_turns }
            }
            Self::Decay { start, days } => BasisId::Decay { start_seconds: start.seconds(), days },
        }
    }

    /// Returns the prior standard deviation of the amplitude on `axis`, in metres.
    pub(super) fn prior_sd(self, axis: usize) -> f64 {
        let options = &BasisOptions::DEFAULT;
        match self {
            Self::Season { horizontal_sd, .. } if axis == UP => {
                options.vertical_season_factor * horizontal_sd
            }
            Self::Season { horizontal_sd, .. } => horizontal_sd,
            Self::Decay { .. } => options.decay_sd_metres,
        }
    }

    /// Returns the variance that the amplitude on `axis` gains in `dt` seconds, in m².
    pub(super) fn process_variance(self, axis: usize, dt: f64) -> f64 {
        match self {
            Self::Season { .. } => {
                (BasisOptions::DEFAULT.season_drift_fraction * self.prior_sd(axis)).powi(2) * dt
                    / YEAR_SECONDS
            }
            Self::Decay { .. } => 0.0,
        }
    }

    /// Returns the value of the function at the epoch `time`, which is `elapsed_seconds` after the first epoch.
    pub(super) fn value(self, elapsed_seconds: f64, time: Option<Time>) -> f64 {
        match self {
            Self::Season { cycles_per_year, phase_turns, .. } => {
                (TAU * (cycles_per_year * elapsed_seconds / YEAR_SECONDS - phase_turns)).cos()
            }
            Self::Decay { start, days } => {
                let seconds = time.and_then(|time| time.since(start)).unwrap_or(0.0).max(0.0);
                (seconds / (days * DAY_SECONDS)).ln_1p()
            }
        }
    }
}
