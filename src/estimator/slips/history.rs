//! The epochs of the window, kept so that they can be run again.

use std::collections::VecDeque;

use crate::equation::{Part, Row};
use crate::estimator::entry::Entry;
use crate::estimator::epoch::Epoch;
use crate::estimator::sensors::Sensors;
use crate::estimator::track::{Snapshot, Track};
use crate::model::Setup;

/// Rejected values make a slip only if they come from so many epochs.
pub(super) const FEWEST: usize = 3;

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
    pub before: Snapshot,
    pub entry: Entry,
    pub rows: Vec<Row>,
    /// Whether all its values are used, untested.
    pub is_acquitted: bool,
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
    fn is_tested(&self) -> bool {
        self.dof + self.left_out > 0
    }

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
        Epoch {
            rows: &self.rows,
            dt: self.dt,
            sensors: &self.sensors,
            decided: self.is_acquitted.then_some(&[]),
            ..*like
        }
    }
}

impl History {
    /// Runs the track through an epoch, and keeps that.
    pub(super) fn run(&mut self, epoch: &Epoch<'_>, entry: &Entry, track: &mut Track) {
        let mut kept = self.spare.take().unwrap_or_default();
        kept.before.take(track);
        kept.rows.clear();
        kept.rows.reserve_exact(epoch.rows.len());
        kept.rows.extend_from_slice(epoch.rows);
        kept.sensors.copy_from(epoch.sensors);
        kept.is_acquitted = epoch.decided.is_some();
        track.run(epoch, entry);
        (kept.entry, kept.dt, kept.outcome) = (entry.clone(), epoch.dt, Outcome::of(track, epoch));
        if self.epochs.len() >= epoch.setup.window {
            self.spare = self.epochs.pop_front();
        }
        self.epochs.push_back(kept);
    }

    /// Whether a slip of this age has been observed in enough epochs, or can wait no longer.
    pub(super) fn has_lasted(&self, age: usize, setup: &Setup) -> bool {
        age == setup.window
            || self.latest(age).filter(|kept| kept.outcome.is_tested()).count() >= setup.lasting()
    }

    /// Whether the window has enough epochs that would show a slip in this part.
    pub(super) fn would_show(&self, part: Part) -> bool {
        let shows = |kept: &&Kept| match part {
            Part::Jump(_) => kept.outcome.is_tested(),
            Part::Bias(column) => kept.rows.iter().any(|row| row.get(column).is_some()),
        };
        self.latest(usize::MAX).filter(shows).nth(FEWEST - 1).is_some()
    }

    /// The latest `age` epochs.
    pub(super) fn latest(&self, age: usize) -> impl Iterator<Item = &Kept> {
        self.epochs.iter().skip(self.epochs.len().saturating_sub(age)).map(|kept| &**kept)
    }
}
