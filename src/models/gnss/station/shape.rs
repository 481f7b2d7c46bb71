//! The functions of time in a station's signal. Each has its amplitude as a parameter.

use std::f64::consts::TAU;

use super::{DAY, YEAR};
use crate::base::time::Time;
use crate::model::Row;
use crate::setup::file::KnownStep;

/// Seasons are this many times larger in height.
const VERTICAL: f64 = 2.0;
/// The seasonal terms change by this share of their prior in a year.
const SEASONS_CHANGE: f64 = 0.1;
/// The prior of a decay's amplitude, in metres.
const DECAY_SD: f64 = 1.0;

#[derive(Debug, Clone, Copy)]
pub(super) enum Shape {
    /// Cycles a year, the phase in turns, and the prior sd.
    Season { cycles: f64, phase: f64, sd: f64 },
    /// ln(1 + t/days), from a time on.
    Decay { time: Time, days: f64 },
}

impl Shape {
    /// `seasons` holds the priors of the annual and the half-annual terms.
    pub(super) fn all(seasons: [f64; 2], steps: &[KnownStep]) -> Vec<Self> {
        let seasons = seasons.into_iter().zip([1.0, 2.0]).filter(|&(sd, _)| sd > 0.0);
        let seasons =
            seasons.flat_map(|(sd, cycles)| [0.0, 0.25].map(|phase| Self::Season { cycles, phase, sd }));
        seasons
            .chain(steps.iter().filter_map(|step| Some(Self::Decay { time: step.time, days: step.decay? })))
            .collect()
    }

    /// The variance that its amplitude gains in `dt` seconds.
    pub(super) fn change(self, axis: usize, dt: f64) -> f64 {
        match self {
            Self::Season { .. } => (SEASONS_CHANGE * self.prior(axis)).powi(2) * dt / YEAR,
            Self::Decay { .. } => 0.0,
        }
    }

    pub(super) fn prior(self, axis: usize) -> f64 {
        match self {
            Self::Season { sd, .. } if axis == 2 => VERTICAL * sd,
            Self::Season { sd, .. } => sd,
            Self::Decay { .. } => DECAY_SD,
        }
    }

    /// `elapsed` is the seconds since the first epoch.
    pub(super) fn at(self, elapsed: f64, row: Option<&Row>) -> f64 {
        match self {
            Self::Season { cycles, phase, .. } => (TAU * (cycles * elapsed / YEAR - phase)).cos(),
            Self::Decay { time, days } => {
                let since = row.and_then(|row| row.time()?.since(time));
                (since.unwrap_or(0.0).max(0.0) / (days * DAY)).ln_1p()
            }
        }
    }
}
