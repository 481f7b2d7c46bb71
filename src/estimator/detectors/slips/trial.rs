//! The rerun behind a [confirmation](super::confirmation): a branch runs the window from an onset, with a slip as an
//! unknown.
//!
//! A candidate is often confirmed in several epochs in a row, while it waits or keeps failing. Its trial is then kept,
//! and runs only the new epochs. That gives the same bits as a new trial, so trials are not stored in checkpoints.

use super::bank::{GlrTest, SlipCandidate};
use crate::estimator::branch::Branch;
use crate::estimator::context::EpochContext;
use crate::estimator::log::EpochLog;
use crate::estimator::step::EpochFit;
use crate::model::SlipTarget;

/// One slip with one onset, as far as it has run.
#[derive(Debug, Clone)]
pub(super) struct Trial {
    /// What slips, the critical value of its test, and the age of the onset.
    targets: Vec<SlipTarget>,
    critical: f64,
    age: usize,
    /// The number of epochs that have been run, minor ones included.
    epochs: usize,
    pub branch: Branch,
    pub totals: TrialTotals,
}

/// The sums over the epochs of a trial.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct TrialTotals {
    pub cost: f64,
    pub cost_reduction: f64,
    /// The cost reduction, in which an epoch whose rejected values now fit counts only for a bounded amount.
    pub evidence: f64,
    pub rejected: usize,
}

impl TrialTotals {
    fn add(&mut self, without_slip: &EpochFit, with_slip: &EpochFit, max_rejected_evidence: f64) {
        let reduction = without_slip.cost - with_slip.cost;
        let has_taken_back = with_slip.rejected < without_slip.rejected
            && with_slip.cost < without_slip.cost + max_rejected_evidence;
        self.cost += with_slip.cost;
        self.cost_reduction += reduction;
        self.evidence += if has_taken_back { max_rejected_evidence } else { reduction };
        self.rejected += with_slip.rejected;
    }
}

/// The latest trials, the most recently used last. They are valid only while the logged epochs stay as they are.
#[derive(Debug, Clone, Default)]
pub(super) struct Trials(Vec<Trial>);

impl Trials {
    /// Returns the trial of a candidate, after running it up to the latest epoch. Returns `None` if the log does not
    /// have its onset.
    pub(super) fn run(
        &mut self,
        now: &EpochContext<'_>,
        log: &EpochLog,
        test: &GlrTest,
        SlipCandidate { age, .. }: SlipCandidate,
    ) -> Option<&Trial> {
        let epochs = log.since(age).count();
        // A kept trial must run at least one new epoch, because another trial may have taken its `StepOutcome`.
        let is_usable = |trial: &Trial| {
            (trial.age, trial.critical) == (age, test.critical)
                && trial.targets == test.hypothesis.targets
                && trial.epochs < epochs
        };
        let kept = self.0.iter().position(is_usable);
        let has_buffers = kept.is_some_and(|kept| kept + 1 == self.0.len());
        let mut trial = match kept {
            Some(kept) => self.0.remove(kept),
            None => {
                let branch = Branch::at(log.state_before(age, now.settings)?);
                let (targets, critical) = (test.hypothesis.targets.clone(), test.critical);
                Trial { targets, critical, age, epochs: 0, branch, totals: TrialTotals::default() }
            }
        };
        // The trials hand on one set of buffers, which are several times as large as a state. The last trial has them.
        if let Some(latest) = self.0.last_mut().filter(|_| !has_buffers) {
            std::mem::swap(&mut trial.branch.outcome, &mut latest.branch.outcome);
        }
        let mut fit = EpochFit::default();
        for logged in log.since(age).skip(trial.epochs) {
            let epoch = logged.context(now.settings.without_gains());
            let with_slip =
                (trial.epochs == 0).then(|| logged.transition.with_slip(&test.hypothesis.targets, true));
            let branch = &mut trial.branch;
            branch.step(&epoch, with_slip.as_ref().unwrap_or(&logged.transition));
            branch.outcome.write_fit(&epoch, branch.state.nominal.variables.table(), &mut fit);
            trial.totals.add(&logged.fit, &fit, test.max_rejected_evidence());
            trial.epochs += 1;
        }
        self.0.push(trial);
        self.0.last()
    }

    /// Drops all but this number of the most recently used trials.
    pub(super) fn keep_latest(&mut self, count: usize) {
        self.0.drain(..self.0.len().saturating_sub(count));
    }

    /// Takes in a new major epoch, after which this number of latest `onsets` are tested.
    #[inline]
    pub(super) fn grow_older(&mut self, onsets: usize) {
        if self.0.is_empty() {
            return;
        }
        self.0.retain_mut(|trial| {
            trial.age += 1;
            trial.age <= onsets
        });
        if self.0.is_empty() {
            *self = Self::default();
        }
    }
}
