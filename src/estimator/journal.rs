//! The journal: the linearised equations of every epoch, which smoothing and verification solve as a whole.
//!
//! The journal grows with the stream, so it is kept only on request.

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
#[derive(Debug, Clone, Default)]
pub(crate) struct Journal {
    pub entries: Vec<JournalEntry>,
}

impl Journal {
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
        for (entry, revised) in self.entries.iter_mut().rev().zip(revised.entries.into_iter().rev()) {
            entry.step = revised.step;
            entry.nominal = revised.nominal;
        }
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
