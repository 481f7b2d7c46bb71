//! The journal: the linearised equations of every epoch, which smoothing and verification solve as a whole.
//!
//! The journal's entries grow with the stream, so they are kept only on request. Smoothing keeps those of one
//! [segment](super::segments) at a time.

use std::ops::Range;
use std::sync::Arc;

use super::context::EpochContext;
use super::scheduler::ControlInput;
use super::step::{Prediction, StepOutcome, Transition};
use crate::model::{Motion, NominalState};
use crate::solver::LinearizedStep;

/// One epoch of a [`Journal`].
#[derive(Debug, Clone)]
pub(crate) struct JournalEntry {
    pub step: LinearizedStep,
    /// The nominal state after the epoch's update.
    pub nominal: NominalState,
    /// The control samples between the previous epoch and this one.
    pub control: Option<Box<ControlInput>>,
    pub decision: EpochDecision,
}

/// What the tests and the model decided in one epoch. Noise tuning holds these decisions fixed.
#[derive(Debug, Clone, Default)]
pub(crate) struct EpochDecision {
    pub transition: Transition,
    /// For each equation, whether the tests accepted it.
    pub accepted: Box<[bool]>,
    pub mode: u8,
}

/// The linear least-squares problem of all epochs so far.
///
/// A journal counts its branch's epochs even if it keeps no entries, and notes how far back they were changed.
#[derive(Debug, Clone, Default)]
pub(crate) struct Journal {
    /// The entries of the latest epochs. Only a main branch that has kept them from its start has them all.
    pub entries: Vec<JournalEntry>,
    /// The number of epochs, with or without an entry.
    epochs: usize,
    /// The number of leading epochs that have not changed since the journal was forked, or since the last call of
    /// [`take_first_changed`](Self::take_first_changed).
    unchanged_epochs: usize,
}

/// Returns the number of rows and terms in `motion`, which its memory is proportional to.
pub(crate) fn motion_size(motion: &Motion) -> usize {
    let rows = motion.transitions().map(|(_, row)| row).chain(motion.noises().map(|(_, row)| row));
    rows.map(|row| row.len() + 1).sum()
}

impl Journal {
    pub(super) fn epochs(&self) -> usize {
        self.epochs
    }

    /// Counts an epoch that has just been committed, without keeping its entry.
    #[inline]
    pub(super) fn count_epoch(&mut self) {
        self.epochs += 1;
    }

    /// Appends the epoch that has just been committed.
    pub(super) fn push(
        &mut self,
        epoch: &EpochContext<'_>,
        transition: &Transition,
        prediction: Prediction,
        outcome: &StepOutcome,
        nominal: &NominalState,
    ) {
        let update = &outcome.update;
        let mut equations = update.solved_equations().only(&update.used);
        let mut shift = update.shift.clone();
        if let Some(moved) = prediction.moved {
            equations.refer_back(&moved);
            for (shift, moved) in shift.iter_mut().zip(moved) {
                *shift += moved;
            }
        }
        // Evenly spaced epochs mostly have the same motion, and then share one copy of it.
        let previous_motion = self.entries.last().map(|entry| &entry.step.motion);
        let motion = match previous_motion {
            Some(previous) if **previous == outcome.motion => previous.clone(),
            _ => Arc::new(outcome.motion.clone()),
        };
        self.count_epoch();
        self.entries.push(JournalEntry {
            step: LinearizedStep {
                motion,
                released: prediction.released.into(),
                equations,
                shift: shift.into(),
            },
            nominal: nominal.clone(),
            control: epoch.control.cloned().map(Box::new),
            decision: EpochDecision {
                transition: transition.clone(),
                accepted: outcome.accepted().into(),
                mode: outcome.mode,
            },
        });
    }

    /// Replaces the equations of the latest entries by those of `revised`. The decisions stay.
    pub(super) fn revise(&mut self, revised: Self) {
        self.unchanged_epochs = self.unchanged_epochs.min(self.epochs.saturating_sub(revised.epochs));
        for (entry, revised) in self.entries.iter_mut().rev().zip(revised.entries.into_iter().rev()) {
            entry.step = revised.step;
            entry.nominal = revised.nominal;
        }
    }

    /// Drops this many of the latest epochs.
    pub(super) fn drop_latest(&mut self, epochs: usize) {
        self.entries.truncate(self.entries.len().saturating_sub(epochs));
        self.epochs = self.epochs.saturating_sub(epochs);
        self.unchanged_epochs = self.unchanged_epochs.min(self.epochs);
    }

    /// Returns the journal of a branch that is forked here, with its own copy of the latest `copied` epochs.
    pub(super) fn fork(&self, copied: usize) -> Self {
        Self {
            entries: self.entries[self.entries.len().saturating_sub(copied)..].to_vec(),
            epochs: self.epochs,
            unchanged_epochs: self.epochs.saturating_sub(copied),
        }
    }

    /// Replaces the latest epochs by those of a [`fork`](Self::fork), which is left without entries.
    pub(super) fn adopt(&mut self, fork: &mut Self) {
        self.drop_latest(self.epochs.saturating_sub(fork.epochs - fork.entries.len()));
        self.entries.append(&mut fork.entries);
        self.epochs = fork.epochs;
        self.unchanged_epochs = self.unchanged_epochs.min(fork.unchanged_epochs);
    }

    /// Returns the index of the earliest epoch that has been added or changed since the last call.
    pub(super) fn take_first_changed(&mut self) -> usize {
        std::mem::replace(&mut self.unchanged_epochs, self.epochs)
    }

    /// Returns the journal with only the entries of these epochs, or `None` if it lacks one.
    pub(super) fn into_range(mut self, range: Range<usize>) -> Option<Self> {
        self.drop_latest(self.epochs.checked_sub(range.end)?);
        self.entries.drain(..self.entries.len().checked_sub(range.len())?);
        Some(self)
    }

    pub(crate) fn steps(&self) -> Vec<&LinearizedStep> {
        self.entries.iter().map(|entry| &entry.step).collect()
    }

    /// Returns the prior standard deviation at every index that any epoch has.
    ///
    /// An index that a later epoch adds has no prior if that epoch releases it. Otherwise the epoch's motion
    /// gives it a prior, and until then a placeholder stands there.
    pub(crate) fn priors(&self) -> Vec<Option<f64>> {
        let first = self.entries.first();
        let mut priors = first.map_or_else(Vec::new, |first| first.nominal.variables.table().priors());
        for JournalEntry { step, .. } in &self.entries {
            let added = priors.len()..step.shift.len();
            priors.extend(added.map(|index| (!step.released.contains(&index)).then_some(Motion::VACANT_SD)));
        }
        priors
    }
}
