//! The part of an estimator that exists from the first epoch on: the filter with its detectors and monitors.

use super::arbiter::{Arbiter, Decisions};
use super::branch::{Branch, FilterState};
use super::context::{EpochContext, RunSettings};
use super::detectors::Detectors;
use super::detectors::slips::SlipDetector;
use super::monitors::protection::ProtectionLevels;
use super::monitors::sensors::SensorMonitor;
use super::monitors::stuck::StuckSensors;
use super::predictor::{OutputPredictor, set_predicted_values};
use super::publish::Solution;
use super::scheduler::EpochScheduler;
use super::timeline::Timeline;
use super::{EstimatorConfig, declared};
use crate::base::sparse::Term;
use crate::model::{Advice, Epoch, Outputs, Row, SlipTarget};
use crate::record::{EstimatorFault, Event, EventKind, Record};

/// The filter of a stream that has begun.
#[derive(Debug, Clone)]
pub(crate) struct RunningFilter {
    pub timeline: Timeline,
    pub detectors: Detectors,
    pub sensors: SensorMonitor,
    pub stuck: StuckSensors,
    /// The monitor of the protection levels, or `None` if the model does not ask for them.
    pub protection: Option<ProtectionLevels>,
    /// The targets of the declared steps that fell in the latest epoch.
    pub declared: Vec<SlipTarget>,
    /// The lasting problems that the model has named.
    pub advice: Advice,
    /// The model's outputs at the latest estimate, with their gradients.
    pub outputs: Outputs,
    pub is_linear: bool,
    predictor: OutputPredictor,
    /// What the arbiter decided at the latest time stamp.
    pub(super) decisions: Decisions,
    /// The events of the arbiter's corrections, until they go into the record.
    correction_events: Vec<Event>,
}

impl RunningFilter {
    /// Initialises the model from the rows of the first epoch, which is still to be run.
    pub(super) fn start(config: &EstimatorConfig, rows: &[Row]) -> Self {
        Self::at(config, FilterState::initial(config.system.initialize(&Epoch::new(rows, 0.0))))
    }

    /// Creates a filter at `state`, whose detectors and monitors have seen nothing.
    pub(crate) fn at(config: &EstimatorConfig, state: FilterState) -> Self {
        let columns = &config.columns.all;
        let slips = || Box::new(SlipDetector::new(state.nominal.variables.table(), columns.len()));
        Self {
            detectors: Detectors { slips: config.adapts_to_slips().then(slips), ..Detectors::default() },
            sensors: SensorMonitor::default(),
            stuck: StuckSensors::default(),
            protection: config.system.has_protection_levels(&state.nominal).then(ProtectionLevels::default),
            declared: Vec::new(),
            advice: Advice::default(),
            outputs: Outputs::default(),
            is_linear: config.system.is_linear(&state.nominal),
            predictor: OutputPredictor::default(),
            decisions: Decisions::default(),
            correction_events: Vec::new(),
            timeline: Timeline { branch: Branch::at(state), ..Timeline::default() },
        }
    }

    /// Recomputes what a checkpoint leaves out, after the public fields have been set from one: the window's
    /// snapshots and slip tests (with this number of `onsets`), the outputs, and the output predictor. Returns a
    /// record with the estimates of the last epoch.
    pub(crate) fn recompute(
        &mut self,
        config: &EstimatorConfig,
        scheduler: Option<&EpochScheduler>,
        onsets: usize,
    ) -> Record {
        let settings = self.settings(config);
        if let Some(slips) = &mut self.detectors.slips {
            slips.restore(settings, &mut self.timeline, onsets);
        }
        let mut record = Record::empty();
        self.publish(config, &mut record);
        if let (Some(input), Some(control)) =
            (scheduler.and_then(EpochScheduler::pending_input), config.system.control())
        {
            for position in 0..input.len() {
                self.predictor.integrate(control, input, position);
            }
        }
        record
    }

    /// Returns the state before the oldest epoch of the window, or `None` if the window is empty.
    pub(crate) fn state_before_window(&self, config: &EstimatorConfig) -> Option<FilterState> {
        self.timeline.log.state_before_oldest(self.settings(config))
    }

    pub(super) fn settings<'a>(&self, config: &'a EstimatorConfig) -> RunSettings<'a> {
        RunSettings {
            config,
            is_linear: self.is_linear,
            keeps_gains: config.adapts_to_slips() || self.protection.is_some(),
        }
    }

    /// Runs one epoch, and writes its estimates, window figures, protection levels and events into `record`.
    /// `dt` is the time since the previous time stamp, or `None` in the first epoch.
    pub(super) fn run_epoch(
        &mut self,
        config: &EstimatorConfig,
        scheduler: Option<&EpochScheduler>,
        rows: &[Row],
        dt: Option<f64>,
        record: &mut Record,
    ) {
        let controlled = scheduler.zip(config.system.control());
        self.sensors.observe(rows);
        self.sensors.input_senses_motion =
            controlled.is_some_and(|(it, control)| control.senses_motion(&it.preprocessor));
        let stamp = EpochContext::new(self.settings(config), rows, dt, &self.sensors);
        let epoch = scheduler.map_or(stamp, |scheduler| scheduler.complete(stamp));
        let table = self.timeline.branch.state.nominal.variables.table();
        let declared = declared::transition(&epoch, table, &mut self.declared);

        let arbiter =
            Arbiter::new(&epoch, &mut self.timeline, &mut self.detectors, &mut self.correction_events);
        self.decisions = arbiter.run(declared, self.predictor.integrated());

        record.events.append(&mut self.timeline.branch.outcome.events);
        record.events.append(&mut self.correction_events);
        config.system.advise(&self.timeline.branch.state.nominal, &mut self.advice);
        for (subject, message) in self.advice.finish_epoch() {
            record.events.push(Event::for_epoch(&rows[0], EventKind::BadInput, subject, message));
        }
        if let Some(slips) = &mut self.detectors.slips {
            let window = record.window.get_or_insert_default();
            if epoch.is_major {
                slips.describe_window(&self.timeline.log, window);
            }
        }
        let predictor = controlled.map(|_| &mut self.predictor);
        publish(config, self.is_linear, &mut self.timeline.branch, predictor, &mut self.outputs, record);
        record.protection =
            self.protection.as_mut().map(|it| it.update(&epoch, &self.timeline.branch, &self.outputs));
        let conflict = self.stuck.observe(&epoch, &self.timeline.branch.outcome);
        if self.sensors.input_senses_motion {
            self.exclude_frozen_sensors(config, rows, record);
        }
        if let Some(conflict) = conflict.filter(|conflict| !self.sensors.is_excluded(conflict.stuck)) {
            self.sensors.exclude_sensor(config, conflict.stuck);
            let fault =
                EstimatorFault::StuckSensor { sensor: &conflict.stuck_name, live: &conflict.live_name };
            record.events.push(Event::fault(&rows[0], fault));
        }
    }

    /// Writes the estimates of the main branch into `record`, and starts the output predictor from them.
    pub(super) fn publish(&mut self, config: &EstimatorConfig, record: &mut Record) {
        let predictor = config.system.control().map(|_| &mut self.predictor);
        publish(config, self.is_linear, &mut self.timeline.branch, predictor, &mut self.outputs, record);
    }

    /// Moves the record's estimates on to a time stamp that is no epoch.
    pub(super) fn pass_between_epochs(
        &mut self,
        config: &EstimatorConfig,
        scheduler: &EpochScheduler,
        record: &mut Record,
    ) {
        self.decisions = Decisions::default();
        record.tests.clear();
        let Some(control) = config.system.control() else { return };
        self.predictor.integrate(control, &scheduler.input, scheduler.input.len() - 1);
        let is_determined =
            |position: usize| record.estimates.get(position).is_some_and(|it| it.sd.is_some());
        let values = self.predictor.outputs(control, &is_determined);
        set_predicted_values(values, record);
        // Verification compares the outputs of the latest record.
        if config.journal {
            for (position, estimate) in record.estimates.iter().enumerate().take(values.len()) {
                self.outputs.set_value(position, estimate.value.unwrap_or(f64::NAN));
            }
        }
    }

    fn exclude_frozen_sensors(&mut self, config: &EstimatorConfig, rows: &[Row], record: &mut Record) {
        for observation in self.timeline.branch.outcome.tests.observations.iter().filter(|it| it.rejected) {
            let (row, column) = (&rows[observation.cell.0], observation.cell.1);
            if self.sensors.exclude_if_frozen(config, row, column) {
                let sensor = &row.sensor_name(column);
                record.events.push(Event::fault(
                    row,
                    EstimatorFault::StuckSensor { sensor, live: "the motion sensor" },
                ));
            }
        }
    }

    /// Returns whether a declared step of the latest epoch acts on a variable in this gradient.
    pub(super) fn has_declared_step_in(&self, gradient: &[Term]) -> bool {
        let table = self.timeline.branch.state.nominal.variables.table();
        let mut stepped = self.declared.iter().filter_map(|target| target.jump_index(table));
        stepped.any(|index| gradient.iter().any(|term| term.0 == index))
    }

    pub(super) fn free_workspace(&mut self) {
        let outcome = &mut *self.timeline.branch.outcome;
        outcome.tests = std::mem::take(outcome).tests;
        if let Some(slips) = &mut self.detectors.slips {
            slips.bank.swap_workspace(&mut Default::default());
        }
    }

    pub(super) fn swap_workspace(&mut self, other: &mut Self) {
        let (own, others) = (&mut self.timeline.branch.outcome, &mut other.timeline.branch.outcome);
        std::mem::swap(own, others);
        // The listed observations go into the stream's record, so they keep that stream's names.
        std::mem::swap(&mut own.tests, &mut others.tests);
        if let (Some(own), Some(other)) = (&mut self.detectors.slips, &mut other.detectors.slips) {
            own.bank.swap_workspace(&mut other.bank);
        }
    }
}

fn publish(
    config: &EstimatorConfig,
    is_linear: bool,
    branch: &mut Branch,
    predictor: Option<&mut OutputPredictor>,
    outputs: &mut Outputs,
    record: &mut Record,
) {
    let (system, state) = (&*config.system, &branch.state);
    let corrected = state.corrected(system, is_linear);
    let estimate = corrected.as_ref().unwrap_or(&state.nominal);
    let solution = Solution {
        system,
        state: estimate,
        filter: &state.filter,
        first_estimate: state.first_estimate.as_ref(),
    };
    solution.publish(config, outputs, &mut branch.outcome.sds.0, record);
    if let Some(predictor) = predictor {
        predictor.begin(estimate, corrected.is_none());
    }
}
