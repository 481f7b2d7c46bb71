//! The filter steps of the window as linear maps, so that a [screened](super::screen) bank can follow any slip from
//! any onset after the event.

use std::collections::VecDeque;
use std::sync::Arc;

use super::rejected::RejectedValues;
use super::search::FilterStep;
use super::step_matrices::StepMatrices;
use super::subsystems::Subsystems;
use crate::base::buffer::resized;
use crate::model::{Equation, Motion};

/// One step of the filter. See [`FilterStep`] for the fields that it shares with that.
#[derive(Debug, Clone, Default)]
pub(super) struct RecordedStep {
    /// The transition matrix Φ. The process noise is not kept.
    pub motion: Motion,
    pub matrices: StepMatrices,
    /// S⁻¹v, with an entry for each used equation.
    pub scores: Vec<f64>,
    pub rejected: Option<RejectedValues>,
    pub jump_indices: Arc<[Option<usize>]>,
    pub new_slot: Option<usize>,
    pub variables: usize,
}

/// The steps from the oldest tested onset on. They are shared, because a record may keep them to compute its minimal
/// detectable slips on request.
#[derive(Debug, Clone, Default)]
pub(super) struct StepHistory {
    steps: VecDeque<Arc<RecordedStep>>,
    onsets: usize,
    /// Steps that have been dropped. A new step reuses the allocations of one that is no longer shared.
    spare: VecDeque<Arc<RecordedStep>>,
    /// One subsystem of all targets and variables.
    whole: Subsystems,
}

impl StepHistory {
    /// Returns the steps, the oldest first.
    pub(super) fn steps(&mut self) -> &[Arc<RecordedStep>] {
        self.steps.make_contiguous()
    }

    /// Appends a step, and drops those before the oldest onset that is still tested.
    pub(super) fn push(&mut self, step: &FilterStep<'_>, bias_of: impl Fn(&Equation) -> Option<usize>) {
        self.onsets += usize::from(step.new_slot.is_some());
        let max_spare = self.steps.len();
        while let Some(oldest) =
            self.steps.front().filter(|it| self.onsets > step.onsets || it.new_slot.is_none())
        {
            self.onsets -= usize::from(oldest.new_slot.is_some());
            self.spare.extend(self.steps.pop_front());
        }
        self.spare.drain(..self.spare.len().saturating_sub(max_spare));
        let unshared = self.spare.iter().position(|it| Arc::strong_count(it) == 1);
        let mut shared = unshared.and_then(|position| self.spare.remove(position)).unwrap_or_default();

        let recorded = Arc::make_mut(&mut shared);
        recorded.variables = step.update.shift.len();
        if self.whole.targets() != step.jump_indices.len()
            || self.whole.of_variables().len() < recorded.variables
        {
            self.whole = Subsystems::whole(step.jump_indices.len(), recorded.variables);
        }
        recorded.motion.clear();
        for (variable, row) in step.motion.transitions() {
            recorded.motion.transition(variable, row);
        }
        recorded.matrices.read(step.motion, step.update, &self.whole, bias_of);
        let scores = resized(&mut recorded.scores, recorded.matrices.used.len());
        scores.fill(0.0);
        for ((residual, _), weights) in recorded.matrices.weights.iter() {
            for &(equation, weight) in weights {
                scores[equation] += weight * residual;
            }
        }
        recorded.rejected = step.rejected.cloned();
        recorded.jump_indices = step.jump_indices.clone();
        recorded.new_slot = step.new_slot;
        self.steps.push_back(shared);
    }
}
