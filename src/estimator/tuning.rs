//! Runs the start of a stream again and again under other noise settings, for noise tuning.
//!
//! The likelihood of the innovations is smooth in the noise only while the tests decide the same things. So one
//! full run makes the decisions, and the other runs hold them fixed.

use super::branch::Branch;
use super::context::{EpochContext, RunSettings};
use super::input_log::{InputLog, StampInput};
use super::journal::EpochDecision;
use super::monitors::sensors::SensorMonitor;
use super::scheduler::EpochScheduler;
use super::step::Transition;
use super::{Estimator, EstimatorConfig, RunningFilter, declared};
use crate::model::Row;
use crate::record::{Observation, Record, Summary};

/// The first time stamps of a stream's [`InputLog`], without those that were skipped.
#[derive(Debug, Clone, Copy)]
pub(crate) struct TuningLog<'a> {
    log: &'a InputLog,
    max_stamps: usize,
}

/// What the tests decided in each epoch of a [`TuningLog`]. By default, every value is used.
#[derive(Debug, Default)]
pub(crate) struct TuningDecisions(Vec<EpochDecision>);

/// The innovation of one value: the part of it that no earlier value predicts, with its standard deviation.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Innovation {
    pub column: usize,
    pub residual: f64,
    pub sd: f64,
}

impl TuningDecisions {
    /// Returns whether a hypothesis of the model's alignment was adopted in some epoch.
    pub(crate) fn include_alignment(&self) -> bool {
        self.0.iter().any(|decision| matches!(decision.transition, Transition::Align(Some(_))))
    }
}

impl Estimator {
    /// Returns the dotted names of the noise settings that this stream's data cannot determine, as far as the model knows.
    pub(crate) fn unobservable_noise(&self) -> Vec<String> {
        let state = self.running.as_ref().map(|running| &running.timeline.branch.state.nominal);
        state.map(|state| self.config.system.unobservable_noise(state)).unwrap_or_default()
    }

    /// Returns the input that was kept for noise tuning.
    pub(crate) fn tuning_log(&self) -> TuningLog<'_> {
        TuningLog { log: &self.input_log, max_stamps: self.config.logged_epochs }
    }
}

impl TuningLog<'_> {
    fn inputs(&self) -> impl Iterator<Item = StampInput<'_>> {
        self.log.since(0).filter(|input| !input.timing.is_skipped).take(self.max_stamps)
    }

    /// Runs a full estimator through the log, and returns its decisions and its summary.
    pub(crate) fn decide(&self, config: &EstimatorConfig) -> (TuningDecisions, Summary) {
        let mut estimator =
            Estimator::with_config(EstimatorConfig { journal: true, ..config.without_history() });
        for input in self.inputs() {
            estimator.repeat(StampInput { events: &[], ..input });
        }
        let summary = estimator.summary();
        let entries =
            estimator.running.into_iter().flat_map(|running| running.timeline.branch.journal.entries);
        (TuningDecisions(entries.map(|entry| entry.decision).collect()), summary)
    }

    /// Runs a full estimator through the log, and calls `visit` with each observation of its records, after the
    /// position of the observation's time stamp in the log.
    pub(crate) fn for_each_observation(
        &self,
        config: &EstimatorConfig,
        mut visit: impl FnMut(usize, &Observation),
    ) {
        let mut estimator = Estimator::with_config(config.without_history());
        for (position, input) in self.inputs().enumerate() {
            for observation in &estimator.repeat(StampInput { events: &[], ..input }).tests.observations {
                visit(position, observation);
            }
        }
    }

    /// Runs a full estimator through the log after `edit` has changed each row, and calls `visit` with each record. Both
    /// also get the seconds since the start of the log.
    pub(crate) fn run_edited(
        &self,
        config: &EstimatorConfig,
        edit: impl Fn(f64, &mut Row),
        mut visit: impl FnMut(f64, &Record),
    ) {
        let (mut estimator, mut elapsed) = (Estimator::with_config(config.without_history()), 0.0);
        for input in self.inputs() {
            elapsed += input.timing.seconds;
            let mut rows = input.rows.to_vec();
            rows.iter_mut().for_each(|row| edit(elapsed, row));
            visit(elapsed, estimator.repeat(StampInput { rows: &rows, events: &[], ..input }));
        }
    }

    /// Runs one branch through the log with the `decisions` held fixed, and appends its innovations.
    pub(crate) fn innovations(
        &self,
        config: &EstimatorConfig,
        decisions: &TuningDecisions,
        innovations: &mut Vec<Innovation>,
    ) {
        let Some(first) = self.inputs().next() else { return };
        let running = RunningFilter::start(config, first.rows);
        let settings = RunSettings { keeps_gains: false, ..running.settings(config) };
        let (mut branch, sensors) = (running.timeline.branch, SensorMonitor::default());
        let mut scheduler = config.system.control().map(|control| (EpochScheduler::new(control), control));
        let (mut decisions, mut declared_steps) = (decisions.0.iter(), Vec::new());
        for (position, StampInput { rows, timing, .. }) in self.inputs().enumerate() {
            if scheduler.as_mut().is_some_and(|(it, control)| !it.push(*control, rows, timing.seconds)) {
                continue;
            }
            let stamp = EpochContext::new(settings, rows, (position > 0).then_some(timing.seconds), &sensors);
            let epoch = scheduler.as_ref().map_or(stamp, |(scheduler, _)| scheduler.complete(stamp));
            let decision = match decisions.next() {
                Some(decision) => decision,
                None => {
                    let table = branch.state.nominal.variables.table();
                    &EpochDecision {
                        transition: declared::transition(&epoch, table, &mut declared_steps),
                        ..Default::default()
                    }
                }
            };
            let decided =
                EpochContext { selection: Some(&decision.accepted), mode: Some(decision.mode), ..epoch };
            branch.step(&decided, &decision.transition);
            // Until it is aligned, a model follows the observations whatever its noise settings are.
            if config.system.alignment().is_none() || branch.state.alignment_sd(&epoch).is_some() {
                append_innovations(&branch, innovations);
            }
        }
    }
}

fn append_innovations(branch: &Branch, innovations: &mut Vec<Innovation>) {
    // The whitening matrix is triangular, and each row ends with the inverse standard deviation of its own value.
    for (whitened, weights) in branch.outcome.update.whitened.rows() {
        if let Some(own) = weights.iter().rposition(|&weight| weight != 0.0) {
            let sd = weights[own].recip();
            innovations.push(Innovation {
                column: branch.outcome.equation(own).column,
                residual: whitened * sd,
                sd: sd.abs(),
            });
        }
    }
}
