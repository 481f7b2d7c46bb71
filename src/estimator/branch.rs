//! A branch is a filter with its nominal state. It can be copied, and the copy run under another hypothesis.
//!
//! The estimator has one main branch, whose estimate is published. Everything that asks "what if" runs another: the
//! confirmation of a slip, a candidate for a reset, a hypothesis of an alignment, the relinearisation of a start, a
//! prediction, and noise tuning. [`Branch::step`] is in the module [`step`](super::step).

use super::journal::Journal;
use super::step::{OneSidedMonitor, StartupRelinearization, StepOutcome};
use crate::model::{DynSystem, NominalState};
use crate::solver::filter::Filter;

/// A weighted sum of squared residuals with its degrees of freedom.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct ResidualSum {
    pub squares: f64,
    pub redundancy: u64,
}

impl ResidualSum {
    pub(super) fn add(&mut self, more: Self) {
        self.squares += more.squares;
        self.redundancy += more.redundancy;
    }
}

/// All that one epoch hands on to the next.
#[derive(Debug, Default)]
pub(crate) struct FilterState {
    pub nominal: NominalState,
    /// The distribution of the nominal state's error.
    pub filter: Filter,
    /// The state at which derivatives with respect to undetermined variables are taken, while there are any.
    /// See [`FirstEstimates`](super::step::FirstEstimates).
    pub first_estimate: Option<NominalState>,
    /// The sum over all epochs so far, after outliers were left out.
    pub residuals: ResidualSum,
    /// The part of that sum which pseudo-observations bring. Their standard deviations are cautious, so they
    /// say nothing about the noise.
    pub pseudo_residuals: ResidualSum,
    pub one_sided: OneSidedMonitor,
}

impl Clone for FilterState {
    fn clone(&self) -> Self {
        let mut copy = Self::default();
        copy.clone_from(self);
        copy
    }

    /// Reuses the allocations, because the window takes a snapshot every few epochs.
    fn clone_from(&mut self, other: &Self) {
        self.nominal.clone_from(&other.nominal);
        self.filter.copy_from(&other.filter);
        self.first_estimate.clone_from(&other.first_estimate);
        self.residuals = other.residuals;
        self.pseudo_residuals = other.pseudo_residuals;
        self.one_sided = other.one_sided;
    }
}

impl FilterState {
    /// Creates the state before the first epoch's observations, with the variables' priors.
    pub(crate) fn initial(nominal: NominalState) -> Self {
        Self { filter: Filter::new(&nominal.variables.table().priors()), nominal, ..Self::default() }
    }

    /// Returns the whole estimate if it differs from the nominal state. While variables without a prior are
    /// being determined, the filter holds a correction that the nominal state does not have yet.
    pub(super) fn corrected(&self, system: &dyn DynSystem, is_linear: bool) -> Option<NominalState> {
        let pending = self.filter.pending(!is_linear)?;
        let mut estimate = self.nominal.clone();
        system.retract(&mut estimate, &pending);
        Some(estimate)
    }
}

/// A filter with the outcome of its latest step.
#[derive(Debug, Default)]
pub(crate) struct Branch {
    pub state: FilterState,
    /// The first epochs of a nonlinear model after a start or a reset, while they may be solved again.
    pub startup: Option<Box<StartupRelinearization>>,
    /// Every epoch's equations, if the configuration asks for them.
    pub journal: Journal,
    /// The outcome of the latest step. No step reads that of the step before, so it is neither cloned nor stored.
    pub(super) outcome: Box<StepOutcome>,
}

impl Clone for Branch {
    fn clone(&self) -> Self {
        Self {
            state: self.state.clone(),
            startup: self.startup.clone(),
            journal: self.journal.clone(),
            outcome: Box::default(),
        }
    }
}

impl Branch {
    /// Creates a branch that goes on from `state`, with an empty journal.
    pub(crate) fn at(state: FilterState) -> Self {
        Self { state, ..Self::default() }
    }

    /// Makes this branch go on from where `parent` is, so that it can later [replace](Self::replace_by) it.
    pub(super) fn fork_from(&mut self, parent: &Self) {
        self.state.clone_from(&parent.state);
        self.startup = None;
        // The parent may still rewrite the journal entries of its start, so the fork needs its own copy of them.
        let revisable = parent.startup.as_ref().map_or(0, |startup| startup.len());
        self.journal = parent.journal.fork(revisable);
    }

    /// Changes places with a branch that was forked from this one. The journal stays whole, in this branch.
    pub(super) fn replace_by(&mut self, fork: &mut Self) {
        self.journal.adopt(&mut fork.journal);
        std::mem::swap(self, fork);
        std::mem::swap(&mut self.journal, &mut fork.journal);
    }

    /// Works like [`replace_by`](Self::replace_by), but keeps this branch's tests of the current epoch, so that the
    /// record shows the tests against the estimate that was published before.
    pub(super) fn replace_keeping_tests(&mut self, fork: &mut Self) {
        let first_tests = self.outcome.take_tests();
        self.replace_by(fork);
        self.outcome.restore_tests(first_tests);
    }

    /// Goes back to the state `before`, which the branch had this many `epochs` ago.
    pub(super) fn rewind(&mut self, before: FilterState, epochs: usize) {
        self.state = before;
        self.journal.drop_latest(epochs);
        self.startup = None;
    }

    /// Returns whether the latest epochs may still be solved again from a better linearisation point.
    pub(super) fn is_relinearizing(&self) -> bool {
        self.startup.as_ref().is_some_and(|startup| startup.has_guessed)
    }
}
