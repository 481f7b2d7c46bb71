//! The epochs of the window, kept so that they can be run again.

use std::collections::VecDeque;

use crate::estimator::entry::Entry;
use crate::estimator::epoch::Epoch;
use crate::estimator::sensors::Sensors;
use crate::estimator::track::{Snapshot, Track};
use crate::model::{Drive, Part, Row};
use crate::persist::codec::stored;
use crate::setup::Setup;

/// Rejected values make a slip only if they come from so many epochs.
pub(super) const FEWEST: usize = 3;

#[derive(Debug, Default)]
pub(super) struct History {
    /// The oldest first. Boxed, as they are large and are passed round.
    pub epochs: VecDeque<Box<Kept>>,
    /// The major ones among them, with one of which they begin. Ages and the window count only those.
    pub majors: usize,
    /// Those that have left the window, for their allocations.
    #[allow(clippy::vec_box, reason = "they go back into `epochs`")]
    spare: Vec<Box<Kept>>,
}
stored!(History { epochs, majors } except { spare });

#[derive(Debug, Default)]
pub(super) struct Kept {
    /// The estimate before the epoch, if that is a major one.
    pub before: Snapshot,
    pub entry: Entry,
    pub rows: Vec<Row>,
    /// Whether all its values are used, untested.
    pub is_acquitted: bool,
    dt: Option<f64>,
    drive: Drive,
    is_minor: bool,
    sensors: Sensors,
    pub outcome: Outcome,
    /// In a network: the parameters that its values see, and those that rejected ones do.
    pub observed: Vec<usize>,
    pub contradicted: Vec<usize>,
}
stored! {
    Kept { before, entry, rows, is_acquitted, dt, drive, is_minor, sensors, outcome, observed, contradicted
    }
}

/// How well a track fitted an epoch.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Outcome {
    /// The overall test of what was observed and used.
    pub statistic: f64,
    pub dof: usize,
    /// That statistic, with each fault that was left out at its critical value.
    pub cost: f64,
    pub left_out: usize,
}
stored!(Outcome { statistic, dof, cost, left_out });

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
        let assumed = track.update.assumed(epoch);
        Self {
            statistic: whitened.statistic - assumed.0,
            dof: whitened.dof - assumed.1,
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
            drive: like.drive.map(|_| &self.drive),
            carried: None,
            is_minor: self.is_minor,
            sensors: &self.sensors,
            decided: self.is_acquitted.then_some(&[]),
            ..*like
        }
    }
}

impl History {
    /// Runs the track through an epoch, and keeps that.
    pub(super) fn run(&mut self, epoch: &Epoch<'_>, entry: &Entry, track: &mut Track) {
        if epoch.is_minor && self.epochs.is_empty() {
            return track.run(epoch, entry);
        }
        let mut kept = self.spare.pop().unwrap_or_default();
        kept.is_minor = epoch.is_minor;
        if !epoch.is_minor {
            kept.before.take(track);
            self.majors += 1;
        }
        if let Some(drive) = epoch.drive {
            kept.drive.increments.clone_from(&drive.increments);
            kept.drive.lately = drive.lately;
        }
        kept.rows.clear();
        kept.rows.reserve_exact(epoch.rows.len());
        kept.rows.extend_from_slice(epoch.rows);
        kept.sensors.copy_from(epoch.sensors);
        kept.is_acquitted = epoch.decided.is_some();
        track.run(epoch, entry);
        (kept.entry, kept.dt, kept.outcome) = (entry.clone(), epoch.dt, Outcome::of(track, epoch));
        if epoch.setup.kind.survey.is_some() {
            let seen_by = |i: usize| {
                track.update.arrived.get(i).1.iter().filter(|term| term.1 != 0.0).map(|term| term.0)
            };
            kept.observed = track.update.arrived.observations().flat_map(seen_by).collect();
            kept.contradicted = track.rejected().flat_map(seen_by).collect();
        }
        self.epochs.push_back(kept);
        while self.majors > epoch.setup.window || self.epochs[0].is_minor {
            self.majors -= usize::from(!self.epochs[0].is_minor);
            self.spare.extend(self.epochs.pop_front());
        }
    }

    /// Empties it.
    pub(super) fn take(&mut self) -> VecDeque<Box<Kept>> {
        self.majors = 0;
        std::mem::take(&mut self.epochs)
    }

    /// The place of the epoch of this age.
    pub(super) fn place(&self, age: usize) -> usize {
        if age >= self.majors || self.majors == self.epochs.len() {
            return self.majors.saturating_sub(age);
        }
        let majors = (0..self.epochs.len()).rev().filter(|&at| !self.epochs[at].is_minor);
        majors.take(age).last().unwrap_or(self.epochs.len())
    }

    /// Whether a slip of this age has been observed in enough epochs, or can wait no longer.
    pub(super) fn has_lasted(&self, age: usize, setup: &Setup) -> bool {
        age == setup.window
            || self.latest(age).filter(|kept| !kept.is_minor && kept.outcome.is_tested()).count()
                >= setup.lasting()
    }

    /// Whether the window has enough epochs that would show a slip in this part.
    pub(super) fn would_show(&self, part: Part) -> bool {
        let shows = |kept: &Kept| match part {
            Part::Jump(_) => kept.outcome.is_tested(),
            Part::Bias(column) => kept.rows.iter().any(|row| row.get(column).is_some()),
        };
        self.epochs.iter().filter(|kept| shows(kept)).nth(FEWEST - 1).is_some()
    }

    /// The epochs from that of this age on.
    pub(super) fn latest(&self, age: usize) -> impl Iterator<Item = &Kept> {
        self.epochs.range(self.place(age)..).map(|kept| &**kept)
    }
}
