//! The main branch (the published filter) together with the log of its window of recent epochs, so that its recent
//! past can be changed and run again.

use super::branch::Branch;
use super::context::{EpochContext, RunSettings};
use super::log::EpochLog;
use super::step::Transition;

/// The estimate that is published, and the epochs that led to it.
#[derive(Debug, Clone, Default)]
pub(crate) struct Timeline {
    pub branch: Branch,
    /// The epochs of the slip window. The oldest is major, and the state before each major epoch can be recovered.
    /// The log reaches back only over epochs that a rerun would repeat exactly.
    pub log: EpochLog,
}

impl Timeline {
    /// Runs the branch through one epoch, and logs the epoch if the estimator searches for slips.
    pub(super) fn step(&mut self, epoch: &EpochContext<'_>, transition: &Transition) {
        let Self { branch, log } = self;
        if matches!(transition, Transition::Align(_) | Transition::Restart) {
            log.clear();
        }
        if !epoch.config().adapts_to_slips() || (log.is_empty() && !epoch.is_major) {
            return branch.step(epoch, transition);
        }
        let was_relinearizing = branch.is_relinearizing();
        let had_startup = branch.startup.is_some();
        let logged = log.push_with_state(epoch, transition, &branch.state);
        branch.step(epoch, transition);
        branch.outcome.write_fit(epoch, branch.state.nominal.variables.table(), &mut logged.fit);
        // A snapshot does not hold the relinearisation of a start, so no state is recovered across one.
        if had_startup || branch.startup.is_some() {
            log.request_snapshot();
        }
        if epoch.dt.is_none() || was_relinearizing || branch.is_relinearizing() || branch.outcome.has_diverged
        {
            log.clear();
        } else {
            log.keep_latest(epoch.config().window);
        }
    }

    /// Runs the window again as its log now says. `after_each` is called after every epoch.
    ///
    /// The outcome keeps the tests of the latest epoch as it arrived, because that is what its record shows.
    pub(super) fn rerun(
        &mut self,
        settings: RunSettings<'_>,
        after_each: impl FnMut(&EpochContext<'_>, &Self),
    ) {
        let log = std::mem::take(&mut self.log);
        let Some(before) = log.state_before_oldest(settings) else { return };
        let first_tests = self.branch.outcome.take_tests();
        self.branch.rewind(before, log.len());
        self.run_through(&log, settings, after_each);
        self.branch.outcome.restore_tests(first_tests);
    }

    /// Runs a new timeline through the epochs of `log`, from the state before the oldest.
    pub(super) fn replay(
        log: &EpochLog,
        settings: RunSettings<'_>,
        after_each: impl FnMut(&EpochContext<'_>, &Self),
    ) -> Self {
        let mut replayed = Self::default();
        if let Some(before) = log.state_before_oldest(settings) {
            replayed.branch.state = before;
            replayed.run_through(log, settings, after_each);
        }
        replayed
    }

    fn run_through(
        &mut self,
        log: &EpochLog,
        settings: RunSettings<'_>,
        mut after_each: impl FnMut(&EpochContext<'_>, &Self),
    ) {
        for logged in log.iter() {
            let epoch = logged.context(settings);
            self.step(&epoch, &logged.transition);
            after_each(&epoch, self);
        }
    }
}
