//! The epochs of the window, kept so that they can be run again.

use std::collections::VecDeque;

use crate::equation::Row;
use crate::estimator::entry::Entry;
use crate::estimator::epoch::Epoch;
use crate::estimator::sensors::Sensors;
use crate::estimator::track::Track;

#[derive(Debug, Default)]
pub(super) struct History {
    /// The oldest first. Boxed, as they are large and are passed round.
    pub epochs: VecDeque<Box<Kept>>,
    /// One that has left the window, for its allocations.
    spare: Option<Box<Kept>>,
}

#[derive(Debug, Default)]
pub(super) struct Kept {
    /// The estimate before the epoch.
    pub before: Track,
    pub entry: Entry,
    pub rows: Vec<Row>,
    dt: Option<f64>,
    sensors: Sensors,
    pub outcome: Outcome,
}

/// How well a track fitted an epoch.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Outcome {
    /// The overall test of what was used.
    pub statistic: f64,
    pub dof: usize,
    /// That statistic, with each fault that was left out at its critical value.
    pub cost: f64,
    pub left_out: usize,
}

impl Outcome {
    pub(super) fn of(track: &Track, epoch: &Epoch<'_>) -> Self {
        let (whitened, left_out) = (&track.update.whitened, track.rejected().count());
        let penalty = if track.failed {
            left_out as f64 * epoch.setup.method.critical(1)
        } else {
            track.testing.penalty
        };
        Self {
            statistic: whitened.statistic,
            dof: whitened.dof,
            cost: whitened.statistic + penalty,
            left_out,
        }
    }
}

impl Kept {
    /// This epoch, with the model and settings of another.
    pub(super) fn epoch<'a>(&'a self, like: &Epoch<'a>) -> Epoch<'a> {
        Epoch { rows: &self.rows, dt: self.dt, sensors: &self.sensors, ..*like }
    }
}

impl History {
    /// Runs the track through an epoch, and keeps that.
    pub(super) fn run(&mut self, epoch: &Epoch<'_>, entry: &Entry, track: &mut Track) {
        let mut kept = self.spare.take().unwrap_or_default();
        kept.before.copy_estimate(track);
        epoch.rows.clone_into(&mut kept.rows);
        kept.sensors.copy_from(epoch.sensors);
        track.run(epoch, entry);
        (kept.entry, kept.dt, kept.outcome) = (entry.clone(), epoch.dt, Outcome::of(track, epoch));
        if self.epochs.len() >= epoch.setup.window {
            self.spare = self.epochs.pop_front();
        }
        self.epochs.push_back(kept);
    }

    /// The latest `age` epochs.
    pub(super) fn latest(&self, age: usize) -> impl Iterator<Item = &Kept> {
        self.epochs.iter().skip(self.epochs.len().saturating_sub(age)).map(|kept| &**kept)
    }
}
