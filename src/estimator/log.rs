//! The epoch log: past epochs with all that is needed to run them again.
//!
//! One type serves the slip window, the relinearisation of a start, and noise tuning. The *age* of an epoch
//! is the number of major epochs from it to the latest, with both counted, so the latest has age 1.
//!
//! An epoch is *minor* if the preprocessor of a control input did not mark it as a measurement, and *major*
//! otherwise.
//!
//! The slip window has a *snapshot* of the filter's state only before every few epochs. The state before any other
//! epoch is found by running on from the last snapshot. So the log also keeps the *lead-in*: the epochs that have
//! left the window since the last snapshot did.

use std::collections::VecDeque;

use super::branch::{Branch, FilterState};
use super::context::{EpochContext, RunSettings};
use super::monitors::sensors::SensorMonitor;
use super::scheduler::ControlInput;
use super::step::{EpochFit, Transition};
use crate::model::Row;

/// The most major epochs from one snapshot to the next. Snapshots take most of a window's memory, and a longer
/// interval costs a rerun more steps to reach its first epoch. The value is a judgement, and changes no result.
const SNAPSHOT_INTERVAL_EPOCHS: usize = 5;

/// Which of a logged epoch's values are used when it is run again.
#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) enum Selection {
    /// The outlier tests decide again.
    #[default]
    Tested,
    /// All values are used untested, because later epochs showed the rejected ones to be sound.
    Reinstated,
    /// The values in these cells (row, column) are used. The list is sorted.
    Cells(Vec<(usize, usize)>),
}

/// The inputs of one past epoch, and the decisions that were made about it.
#[derive(Debug, Clone, Default)]
pub(crate) struct LoggedEpoch {
    pub rows: Vec<Row>,
    /// The seconds since the previous epoch, or `None` for the first epoch of the stream.
    pub dt: Option<f64>,
    pub control: Option<ControlInput>,
    pub is_major: bool,
    /// What the sensors had done up to this epoch.
    pub sensors: SensorMonitor,
    pub transition: Transition,
    pub selection: Selection,
    /// The snapshot of the state before the epoch, if one was taken.
    pub before: Option<Box<FilterState>>,
    /// How well the main branch fitted the epoch.
    pub fit: EpochFit,
}

impl LoggedEpoch {
    /// Returns the context for running this epoch again.
    pub(super) fn context<'a>(&'a self, settings: RunSettings<'a>) -> EpochContext<'a> {
        EpochContext {
            control: self.control.as_ref(),
            is_major: self.is_major,
            selection: (self.selection == Selection::Reinstated).then_some(&[]),
            ..EpochContext::new(settings, &self.rows, self.dt, &self.sensors)
        }
    }
}

/// A sequence of logged epochs, the oldest first.
#[derive(Debug, Clone, Default)]
pub(crate) struct EpochLog {
    /// The logged epochs. They are boxed because they are large and move between this list and `spare`.
    epochs: VecDeque<Box<LoggedEpoch>>,
    major_epochs: usize,
    /// Epochs that have been dropped, whose allocations the next ones reuse.
    #[allow(clippy::vec_box, reason = "the boxes go back into `epochs`")]
    spare: Vec<Box<LoggedEpoch>>,
    /// The epochs from the last snapshot before `epochs` on, unless the oldest of `epochs` has a snapshot.
    #[allow(clippy::vec_box, reason = "the boxes come from `epochs`")]
    lead_in: Vec<Box<LoggedEpoch>>,
    /// A snapshot that has been dropped, whose allocations the next one reuses.
    spare_snapshot: Option<Box<FilterState>>,
    /// The number of major epochs that may still be logged without a snapshot.
    epochs_until_snapshot: usize,
}

impl FromIterator<LoggedEpoch> for EpochLog {
    fn from_iter<I: IntoIterator<Item = LoggedEpoch>>(epochs: I) -> Self {
        let mut log = Self::default();
        for epoch in epochs {
            log.append(epoch);
        }
        log
    }
}

impl EpochLog {
    /// Returns the number of epochs, minor ones included.
    pub(crate) fn len(&self) -> usize {
        self.epochs.len()
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.epochs.is_empty()
    }

    pub(crate) fn major_epochs(&self) -> usize {
        self.major_epochs
    }

    pub(crate) fn iter(&self) -> impl DoubleEndedIterator<Item = &LoggedEpoch> + ExactSizeIterator {
        self.epochs.iter().map(|epoch| &**epoch)
    }

    /// Returns the epochs from the one of this age to the latest.
    pub(super) fn since(&self, age: usize) -> impl Iterator<Item = &LoggedEpoch> {
        self.epochs.range(self.position_of(age)..).map(|epoch| &**epoch)
    }

    pub(super) fn since_mut(&mut self, age: usize) -> impl Iterator<Item = &mut LoggedEpoch> {
        let first = self.position_of(age);
        self.epochs.range_mut(first..).map(|epoch| &mut **epoch)
    }

    /// Returns the position in the log of the epoch of this age.
    pub(super) fn position_of(&self, age: usize) -> usize {
        if age >= self.major_epochs || self.major_epochs == self.epochs.len() {
            return self.major_epochs.saturating_sub(age);
        }
        let majors = (0..self.epochs.len()).rev().filter(|&position| self.epochs[position].is_major);
        majors.take(age).last().unwrap_or(self.epochs.len())
    }

    /// Returns the state before the epoch of this age, or `None` if the log has no snapshot that leads to it.
    pub(super) fn state_before(&self, age: usize, settings: RunSettings<'_>) -> Option<FilterState> {
        let position = self.position_of(age);
        let earlier = || self.lead_in.iter().chain(self.epochs.range(..position));
        if let Some(snapshot) = &self.epochs.get(position)?.before {
            return Some(FilterState::clone(snapshot));
        }
        let (skipped, snapshot) =
            earlier().enumerate().filter_map(|(k, it)| Some((k, it.before.as_deref()?))).last()?;
        let mut branch = Branch::at(snapshot.clone());
        for logged in earlier().skip(skipped) {
            branch.step(&logged.context(settings.without_gains()), &logged.transition);
        }
        Some(branch.state)
    }

    /// Returns the state before the oldest epoch, or `None` if the log is empty.
    pub(super) fn state_before_oldest(&self, settings: RunSettings<'_>) -> Option<FilterState> {
        self.state_before(self.major_epochs, settings)
    }

    /// Makes the next major epoch get a snapshot.
    pub(super) fn request_snapshot(&mut self) {
        self.epochs_until_snapshot = 0;
    }

    /// Does what [`push`](Self::push) does, and keeps a snapshot of the state `before` the epoch if one is due.
    pub(super) fn push_with_state(
        &mut self,
        epoch: &EpochContext<'_>,
        transition: &Transition,
        before: &FilterState,
    ) -> &mut LoggedEpoch {
        let mut snapshot = None;
        if epoch.is_major {
            if self.epochs_until_snapshot == 0 {
                snapshot = self.spare_snapshot.take();
                FilterState::clone_from(snapshot.get_or_insert_default(), before);
                self.epochs_until_snapshot = SNAPSHOT_INTERVAL_EPOCHS;
            }
            self.epochs_until_snapshot -= 1;
        }
        let logged = self.push(epoch, transition);
        logged.before = snapshot;
        logged
    }

    /// Appends the inputs of an epoch, and returns the entry so that the caller can complete it. The entry's `fit`
    /// may be left over from a dropped epoch.
    pub(super) fn push(&mut self, epoch: &EpochContext<'_>, transition: &Transition) -> &mut LoggedEpoch {
        let mut logged = self.spare.pop().unwrap_or_default();
        logged.rows.reserve_exact(epoch.rows.len().saturating_sub(logged.rows.len()));
        epoch.rows.clone_into(&mut logged.rows);
        logged.dt = epoch.dt;
        match (&mut logged.control, epoch.control) {
            (Some(own), Some(input)) => own.clone_from(input),
            (own, input) => *own = input.cloned(),
        }
        logged.is_major = epoch.is_major;
        logged.sensors.clone_from(epoch.sensors);
        if !matches!((&logged.transition, transition), (Transition::Continue, Transition::Continue)) {
            logged.transition = transition.clone();
        }
        logged.selection = if epoch.selection.is_some() { Selection::Reinstated } else { Selection::Tested };
        self.major_epochs += usize::from(epoch.is_major);
        let position = self.epochs.len();
        self.epochs.push_back(logged);
        &mut self.epochs[position]
    }

    pub(super) fn append(&mut self, epoch: LoggedEpoch) {
        self.major_epochs += usize::from(epoch.is_major);
        self.epochs.push_back(Box::new(epoch));
    }

    /// Drops the latest epoch.
    pub(super) fn pop(&mut self) {
        if let Some(latest) = self.epochs.pop_back() {
            self.major_epochs -= usize::from(latest.is_major);
        }
    }

    /// Drops old epochs until at most `major_epochs` major ones are left and the oldest is major.
    pub(super) fn keep_latest(&mut self, major_epochs: usize) {
        while self.epochs.front().is_some_and(|oldest| self.major_epochs > major_epochs || !oldest.is_major) {
            self.major_epochs -= usize::from(self.epochs[0].is_major);
            self.lead_in.extend(self.epochs.pop_front());
            if self.epochs.front().is_none_or(|oldest| oldest.before.is_some()) {
                while let Some(mut dropped) = self.lead_in.pop() {
                    if let Some(snapshot) = dropped.before.take() {
                        self.spare_snapshot = Some(snapshot);
                    }
                    self.spare.push(dropped);
                }
            }
        }
    }

    pub(super) fn clear(&mut self) {
        self.epochs.clear();
        self.lead_in.clear();
        self.major_epochs = 0;
        self.request_snapshot();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Builds a log from a pattern in which `M` is a major epoch and `m` a minor one.
    fn log_of(pattern: &str) -> EpochLog {
        pattern.chars().map(|kind| LoggedEpoch { is_major: kind == 'M', ..LoggedEpoch::default() }).collect()
    }

    #[test]
    fn ages_count_only_major_epochs() {
        let log = log_of("MmmMMm");
        assert_eq!([1, 2, 3, 9].map(|age| log.position_of(age)), [4, 3, 0, 0]);
        assert_eq!(log.since(1).count(), 2);
    }

    #[test]
    fn a_shortened_log_begins_with_a_major_epoch() {
        let mut log = log_of("MmmMMm");
        log.keep_latest(2);
        assert_eq!((log.len(), log.major_epochs()), (3, 2));
    }
}
