//! The slip detector. A *slip* is a lasting change that no single epoch shows for what it is: a jump of some
//! variables, or a bias of a sensor.
//!
//! The [`catalog`] lists what may slip. The [`bank`] runs Willsky and Jones's generalised likelihood ratio (GLR)
//! test for each of these hypotheses and for each onset in the window, and names candidates. A candidate is
//! [confirmed](confirmation) by running the window again with the slip as an unknown, and [`choice`] picks among
//! those that hold. The arbiter adapts to a slip by the same rerun, so the estimate stays an ordinary
//! least-squares solution that the batch solver can verify.
//!
//! A bias may also be confirmed as a [`ramp`], and the [`rivals`] revise a choice that later data contradict.
//!
//! The bank's arithmetic begins at [`search`], and a confirmation's rerun is a [`trial`].

mod adjoint;
mod bank;
mod batch;
mod catalog;
mod choice;
mod confirmation;
mod drift;
mod history;
mod matched_filters;
mod persistent_motion;
mod ramp;
mod rejected;
mod rivals;
mod screen;
mod search;
mod signatures;
mod step_matrices;
mod subsystems;
mod sums;
mod trial;

use std::sync::Arc;

use crate::estimator::branch::FilterState;
use crate::estimator::context::{EpochContext, RunSettings};
use crate::estimator::log::EpochLog;
use crate::estimator::step::Transition;
use crate::estimator::timeline::Timeline;
use crate::model::{SlipTarget, VariableTable};
use crate::record::{Cause, EstimatorFault, Event, LazyWindow, SlipReport};
pub(crate) use bank::GlrBank;
use bank::GlrTest;
use catalog::{CatalogChange, SlipHypothesis};
pub(crate) use catalog::{HypothesisCatalog, LabelledChannel, Resemblance};
use confirmation::Confirmation;
pub(crate) use drift::DriftMonitor;
use rivals::RunnerUp;
pub(crate) use rivals::{Finding, Rival, Rivals};
pub(crate) use search::MIN_SCREENED_TARGETS;

/// Rejected values make a slip only if they come from at least this many epochs.
pub(in crate::estimator) const MIN_EVIDENCE_EPOCHS: usize = 3;

/// What the slip detector makes of the window.
#[derive(Debug)]
pub(in crate::estimator) enum SlipProposal {
    /// Nothing points to a slip.
    None,
    /// A slip is likely, but is too weak, too young or too ambiguous to adapt to yet.
    Wait,
    /// The values of the epochs up to this age are sound. When a prediction is off by chance, all values that
    /// follow can be rejected against it, and otherwise only a reset would end that.
    Reinstate {
        age: usize,
    },
    Adapt(Box<ConfirmedSlip>),
}

/// A slip that its confirmation upheld.
#[derive(Debug)]
pub(in crate::estimator) struct ConfirmedSlip {
    test: GlrTest,
    confirmation: Confirmation,
    /// Other hypotheses that explain the window about as well.
    alternatives: Vec<SlipHypothesis>,
    /// All other candidates that were confirmed, however they fit.
    runners_up: Vec<RunnerUp>,
}

impl ConfirmedSlip {
    /// Returns the age of the epoch in which the slip began.
    pub fn age(&self) -> usize {
        self.confirmation.candidate.age
    }

    pub fn targets(&self) -> &[SlipTarget] {
        &self.test.hypothesis.targets
    }
}

/// Searches the window of one stream for slips, and tests it as a whole for drift.
#[derive(Debug, Clone)]
pub(crate) struct SlipDetector {
    pub catalog: HypothesisCatalog,
    /// The likelihood ratio tests. The bank is a function of the catalog, the epoch log and its number of onsets,
    /// so it is not stored.
    pub bank: GlrBank,
    pub drift: DriftMonitor,
    pub rivals: Rivals,
    /// The epochs that a confirmed slip has waited for its cause to become clear.
    pub waited_epochs: u32,
    /// The major epochs since the start or the last declared step, that epoch included.
    pub epochs_since_start: usize,
}

impl SlipDetector {
    /// Creates a detector for a stream with these variables and this number of columns.
    pub(crate) fn new(table: &Arc<VariableTable>, columns: usize) -> Self {
        Self {
            catalog: HypothesisCatalog::new(table, columns),
            bank: GlrBank::default(),
            drift: DriftMonitor::default(),
            rivals: Rivals::default(),
            waited_epochs: 0,
            epochs_since_start: 0,
        }
    }

    /// Takes in the epoch that the timeline has just run with this `transition`.
    pub(in crate::estimator) fn observe(
        &mut self,
        epoch: &EpochContext<'_>,
        transition: &Transition,
        timeline: &Timeline,
    ) {
        self.epochs_since_start = match transition {
            Transition::Continue => self.epochs_since_start.saturating_add(usize::from(epoch.is_major)),
            _ => 1,
        };
        let change = self.catalog.observe(epoch, &timeline.branch);
        if !self.apply_catalog_change(change, epoch.settings, &timeline.log) {
            self.bank.follow(epoch, timeline);
        }
    }

    /// Gives the bank the catalog's hypotheses. Returns whether the bank was rebuilt over the whole `log`.
    #[inline]
    fn apply_catalog_change(
        &mut self,
        change: CatalogChange,
        settings: RunSettings<'_>,
        log: &EpochLog,
    ) -> bool {
        change != CatalogChange::None && self.renew_hypotheses(change, settings, log)
    }

    #[cold]
    fn renew_hypotheses(&mut self, change: CatalogChange, settings: RunSettings<'_>, log: &EpochLog) -> bool {
        if !self.bank.set_hypotheses(self.catalog.list(settings.config), settings) {
            return false;
        }
        // Variables and labels may come and go at any time, and a slip that began before must not be lost. What
        // is known of the sensors changes only a few times in a stream, and the tests then begin anew.
        if change == CatalogChange::Structure {
            self.replay(settings, log, log.major_epochs());
        }
        change == CatalogChange::Structure
    }

    /// Runs the log again beside the main branch, and lets the bank follow the latest `onsets` major epochs.
    /// Returns that run, whose log has the snapshots and fits.
    fn replay(&mut self, settings: RunSettings<'_>, log: &EpochLog, onsets: usize) -> Timeline {
        let mut to_skip = log.position_of(onsets);
        let bank = &mut self.bank;
        let follow = |epoch: &EpochContext<'_>, timeline: &Timeline| match to_skip.checked_sub(1) {
            Some(fewer) => to_skip = fewer,
            None => bank.follow(epoch, timeline),
        };
        Timeline::replay(log, settings, follow)
    }

    /// Recomputes what a checkpoint leaves out: the bank with its `onsets`, and the snapshots and fits of the
    /// log, of which only the oldest snapshot is needed.
    pub(in crate::estimator) fn restore(
        &mut self,
        settings: RunSettings<'_>,
        timeline: &mut Timeline,
        onsets: usize,
    ) {
        if self.catalog.is_in_use {
            self.bank.set_hypotheses(self.catalog.list(settings.config), settings);
        }
        let replayed = self.replay(settings, &timeline.log, onsets);
        // A model may now add variables that it did not have in the release which saved the checkpoint. The window must
        // end in the main branch's state, so the state with those variables takes over.
        let count = |timeline: &Timeline| timeline.branch.state.filter.len();
        if count(&replayed) > count(timeline) {
            timeline.branch.state = replayed.branch.state;
        }
        timeline.log = replayed.log;
    }

    /// Proposes what to do about the window. The arbiter calls this again after each adaptation.
    pub(in crate::estimator) fn propose(
        &mut self,
        epoch: &EpochContext<'_>,
        timeline: &Timeline,
    ) -> SlipProposal {
        match self.choose(epoch, timeline) {
            undecided @ (SlipProposal::None | SlipProposal::Wait) => self
                .find_persistent_motion(epoch, &timeline.log)
                .map_or(undecided, |slip| SlipProposal::Adapt(Box::new(slip))),
            proposal => proposal,
        }
    }

    /// Notes that no slip is suspected any longer.
    pub(in crate::estimator) fn stop_waiting(&mut self) {
        self.waited_epochs = 0;
    }

    /// Returns the number of major epochs from the start or the last declared step to an onset of this age.
    pub(in crate::estimator) fn epochs_before(&self, age: usize) -> Option<usize> {
        self.epochs_since_start.checked_sub(age)
    }

    /// Describes a slip for its event. `adapted` is the state after the window has been adapted to it.
    pub(in crate::estimator) fn report(
        &self,
        slip: ConfirmedSlip,
        epoch: &EpochContext<'_>,
        adapted: &FilterState,
    ) -> SlipReport {
        let ConfirmedSlip { test: GlrTest { hypothesis, .. }, confirmation, mut alternatives, .. } = slip;
        let [sizes, rates] = match ramp::is_ramp(&hypothesis.targets) {
            true => ramp::present_biases(&hypothesis.targets, adapted, epoch.columns()),
            false => [confirmation.sizes, Vec::new()],
        };
        // An alternative that is still a candidate is a second slip, and not another explanation of this one.
        alternatives.retain(|other| !self.bank.has_candidate(&other.targets));
        let mut alternatives = Vec::from_iter(alternatives.into_iter().map(|other| (other.cause, other.id)));
        alternatives.sort_by_key(|(cause, id)| (*cause == Cause::Jump, id.clone()));
        alternatives.dedup();
        let inseparable = hypothesis.inseparable_sensors.into_iter().map(|sensor| (Cause::Bias, sensor));
        SlipReport {
            id: hypothesis.id,
            cause: hypothesis.cause,
            onset: confirmation.onset,
            test: confirmation.test,
            sizes,
            rates,
            revised: Vec::new(),
            alternatives: inseparable.chain(alternatives).collect(),
        }
    }

    /// Returns the event for the first label that has got no bias hypothesis, if that happened in this epoch.
    pub(in crate::estimator) fn take_label_overflow(&mut self, epoch: &EpochContext<'_>) -> Option<Event> {
        let id = self.catalog.unreported_overflow.take()?.id(epoch.columns());
        Some(Event::fault(
            &epoch.rows[0],
            EstimatorFault::TooManyLabels { id: &id, limit: catalog::MAX_LABELLED_CHANNELS },
        ))
    }

    /// Ends an epoch after all corrections, and returns an event if the drift alarm changes.
    pub(in crate::estimator) fn finish(
        &mut self,
        epoch: &EpochContext<'_>,
        timeline: &Timeline,
        is_slip_suspected: bool,
    ) -> Option<Event> {
        let change = self.catalog.follow_table(timeline.branch.state.nominal.variables.table());
        self.apply_catalog_change(change, epoch.settings, &timeline.log);
        if timeline.log.is_empty() {
            self.bank.clear();
        }
        if !epoch.is_major {
            return None;
        }
        let is_raised = self.drift.update(epoch.config(), &timeline.log, is_slip_suspected)?;
        Some(Event::drift(&epoch.rows[0], self.drift.test, timeline.log.major_epochs(), is_raised))
    }

    /// Writes the window's figures for the record of a major epoch.
    pub(in crate::estimator) fn describe_window(&mut self, log: &EpochLog, lazy: &mut LazyWindow) {
        let window = lazy.overwrite();
        window.epochs = log.major_epochs();
        window.overall_test = self.drift.test;
        self.bank.write_detectable(log, lazy);
    }
}
