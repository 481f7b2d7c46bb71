//! The recursive estimator of one stream. It does no I/O, and has no clock and no threads.
//!
//! Each epoch goes through five stages, in [`Estimator::advance`]:
//!
//! 1. **Prepare.** The values that the model refuses are removed, and the time stamp is [`skipped`] if nothing
//!    remains. The [`scheduler`] decides whether the rows are an epoch, and [`declared`] steps are looked up.
//! 2. **Step.** The main [`branch`] predicts, tests the observations and updates ([`step`]).
//! 3. **Propose.** The [`detectors`] read the step's outcome and the epoch [`log`], and propose corrections.
//! 4. **Decide.** The [`arbiter`] applies the proposals that its rules accept. It also drives stages 2 and 3.
//! 5. **Publish.** The estimates go into the record ([`publish`]), and the [`monitors`] check them.
//!
//! The estimator knows a model only as a [`DynSystem`](crate::model::DynSystem). Records and events are its
//! output, and no decision is made by reading them back.
//!
//! The submodules share these terms:
//!
//! - A *branch* is a filter with its state. The *main* branch is the published one, and others try out hypotheses.
//! - An epoch is *major* if the preprocessor marks it as a measurement, and *minor* if the filter runs for another
//!   reason, such as a covariance update. Without a control input, every epoch is major.
//! - The *window* is the log of the latest epochs, which can be run again. Its length counts major epochs.
//! - A *slip* is a lasting jump of variables or a lasting bias of a sensor. Its *onset* is the epoch in which it
//!   began. To *adapt* to it is to run the window again with the slip as an unknown.
//! - A *declared step* is a slip whose time the user has given. Otherwise, *step* means one predict-and-update
//!   cycle.
//! - To *release* a variable is to make its variance infinite (a covariance reset). A *reset* replaces the main
//!   branch by one that has released variables to fit values that kept being rejected. A *restart* begins afresh.
//! - An *alignment* is the search for a quantity that cannot be linearised while it is unknown.
//! - A *column* is a column of the input, and a *cell* is the (row, column) of one value within an epoch.
//! - A *sensor* is a group of columns, or a column in no group. A column is *stuck* while it repeats its values
//!   exactly, and *live* otherwise.

mod arbiter;
mod bias_columns;
pub(crate) mod branch;
mod config;
mod context;
mod declared;
pub(crate) mod detectors;
mod input_log;
pub(crate) mod journal;
mod limit;
pub(crate) mod log;
mod migrate;
pub(crate) mod monitors;
mod predictor;
mod publish;
mod query;
mod running;
pub(crate) mod scheduler;
mod segments;
mod skipped;
mod smooth;
pub(crate) mod step;
pub(crate) mod timeline;
mod tuning;

use std::fmt;

use crate::base::error::Error;
use crate::base::time::Time;
use crate::model::{InputNotice, Row, ScreenedRows};
use crate::record::{EstimatorFault, Event, EventKind, Record, Summary};
pub(crate) use config::{DeclaredStep, EstimatorConfig};
use input_log::{InputLog, StampInput, StampTiming};
pub use limit::Limit;
use monitors::limits::LimitMonitor;
use monitors::residuals::{self, ResidualHistogram};
pub use query::CovarianceMatrix;
pub(crate) use running::RunningFilter;
use scheduler::EpochScheduler;
use segments::Segments;
use skipped::SkippedStamps;
#[cfg(feature = "cli")]
pub(crate) use smooth::SmoothedRecords;
pub(crate) use tuning::{Innovation, TuningDecisions, TuningLog};

/// Estimates one stream, an epoch at a time.
///
/// The estimator takes epochs in order. For rows that may be late, repeated or of several streams, put an
/// [`Engine`](crate::Engine) in front of it. A clone goes on independently, with the same results.
///
/// ```
/// use seqadj::{Estimator, Setup, Time};
///
/// let setup = Setup::from_toml("kind = 'formula'\nequations = ['y = x']\nparameters.x = {}\nobserved.y.sd = 0.1")?;
/// let mut estimator = Estimator::new(&setup);
/// for (second, y) in [(0.0, 1.0), (1.0, 1.2)] {
///     estimator.update(&[setup.row(Time::from_seconds(second), [("y", y)])?])?;
/// }
/// assert!((estimator.record().unwrap().value("x").unwrap() - 1.1).abs() < 1e-12);
/// assert!((estimator.covariance("x", "x").unwrap() - 0.005).abs() < 1e-12);
/// # Ok::<(), seqadj::Error>(())
/// ```
#[derive(Clone)]
pub struct Estimator {
    pub(crate) config: EstimatorConfig,
    /// The scheduler, or `None` if the model has no high-rate control input.
    pub(crate) scheduler: Option<Box<EpochScheduler>>,
    /// The filter with its detectors, or `None` before the first epoch.
    pub(crate) running: Option<Box<RunningFilter>>,
    /// If faults are only reported, this second estimator does adapt to them, so that each slip is found once.
    pub(crate) shadow: Option<Box<Estimator>>,
    pub(crate) limits: Vec<LimitMonitor>,
    /// For each column that has been tested, the histogram of its residuals.
    pub(crate) histograms: Vec<Option<Box<ResidualHistogram>>>,
    /// The record of the latest time stamp that was not skipped.
    pub(crate) record: Record,
    /// This is present if every value was refused at the latest time stamp.
    pub(crate) skipped: Option<Box<SkippedStamps>>,
    pub(crate) counts: Summary,
    /// The columns in which a value has been refused for a wrong setting, and reported.
    pub(crate) misconfigured_columns: Vec<usize>,
    /// The input so far, as far as smoothing or noise tuning needs it.
    pub(crate) input_log: InputLog,
    /// The snapshots from which smoothing runs the stream again.
    pub(crate) segments: Segments,
}

impl Estimator {
    /// Creates an estimator that has seen nothing yet.
    pub(crate) fn with_config(config: EstimatorConfig) -> Self {
        let shadow = (!config.adapt && config.window > 0).then(|| {
            Box::new(Self::with_config(EstimatorConfig {
                adapt: true,
                covariances: false,
                ..config.without_history()
            }))
        });
        Self {
            scheduler: config.system.control().map(|control| Box::new(EpochScheduler::new(control))),
            running: None,
            shadow,
            limits: Vec::new(),
            histograms: vec![None; config.columns.all.len()],
            record: Record::empty(),
            skipped: None,
            counts: Summary::default(),
            misconfigured_columns: Vec::new(),
            input_log: InputLog::default(),
            segments: Segments::default(),
            config,
        }
    }

    /// Takes the next epoch: rows that have one time, which is not before that of the last epoch.
    ///
    /// An error leaves the estimator as it was. A faulty value is no error, but an event in the record.
    pub fn update(&mut self, rows: &[Row]) -> Result<&Record, Error> {
        let refuse = |cause: &str| Err(Error::input(cause.into()));
        let Some(first) = rows.first() else { return refuse("an epoch needs at least one row") };
        if rows.iter().any(|row| row.time != first.time) {
            return refuse("the rows of an epoch must have one time");
        }
        if !rows.iter().all(|row| self.config.can_read(row)) {
            return refuse("a row was made for another model");
        }
        let Some(time) = first.time else {
            let time = Time::from_seconds(self.record().map_or(0.0, |last| last.time.seconds() + 1.0));
            let mut timed = rows.to_vec();
            for row in &mut timed {
                row.time = Some(time);
            }
            return self.update(&timed);
        };
        let dt = self.seconds_until(time)?;
        Ok(self.advance(rows, time, dt, &mut Vec::new()))
    }

    /// Returns the seconds from the last epoch to `time`, or an error if `time` does not follow that epoch.
    fn seconds_until(&self, time: Time) -> Result<f64, Error> {
        let Some(last) = self.record() else { return Ok(0.0) };
        let dt = time.since(last.time).filter(|&dt| dt >= 0.0);
        dt.ok_or_else(|| Error::input(format!("time {time} does not follow {}", last.time)))
    }

    /// Takes rows that come `dt` seconds after the last. The record's events begin with `earlier_events`.
    pub(crate) fn advance(
        &mut self,
        rows: &[Row],
        time: Time,
        dt: f64,
        earlier_events: &mut Vec<Event>,
    ) -> &Record {
        let state = self.running.as_ref().map(|running| &running.timeline.branch.state.nominal);
        let screened = ScreenedRows::new(&*self.config.system, state, rows);
        self.counts.unused = self.counts.unused.saturating_add(screened.unused_readings as u64);
        self.counts.refused = self.counts.refused.saturating_add(screened.refusals.len() as u64);
        for refusal in &screened.refusals {
            if refusal.is_of_setting {
                if self.misconfigured_columns.contains(&refusal.column) {
                    continue;
                }
                self.misconfigured_columns.push(refusal.column);
            }
            earlier_events.push(Event::refused_value(&rows[refusal.row], refusal.column, &refusal.reason));
        }
        let (remaining, seconds) = (screened.rows(rows), self.seconds_since_epoch(time, dt));
        let timing = StampTiming { time, dt, seconds, is_skipped: remaining.is_empty() };
        if timing.is_skipped {
            let row = rows[0].without_measurements();
            self.log_input(StampInput { rows: std::slice::from_ref(&row), events: earlier_events, timing });
            self.counts.add_epoch(&[], &[]);
            let record = &mut self.skip(row, time, seconds).record;
            record.events.append(earlier_events);
            return record;
        }
        self.skipped = None;
        self.log_input(StampInput { rows: remaining, events: earlier_events, timing });
        self.run(remaining, time, seconds, earlier_events);
        if self.config.smoothing {
            self.extend_segments(self.input_log.len());
        }
        if screened.has_changed() {
            for observation in &mut self.record.tests.observations {
                observation.cell.0 = screened.original_index(observation.cell.0);
            }
        }
        &self.record
    }

    /// Takes rows that have passed the screening, and that come `dt` seconds after the last such rows.
    fn run(&mut self, rows: &[Row], time: Time, dt: f64, earlier_events: &mut Vec<Event>) -> &Record {
        let Self { config, scheduler, running, record, .. } = self;
        record.time = time;
        record.stream.clone_from(&rows[0].stream);
        record.events.clear();
        record.events.append(earlier_events);
        let first_own_event = record.events.len();

        let is_first = running.is_none();
        let running = running.get_or_insert_with(|| Box::new(RunningFilter::start(config, rows)));
        let controlled = scheduler.as_deref_mut().zip(config.system.control());
        let is_epoch = controlled.is_none_or(|(scheduler, control)| scheduler.push(control, rows, dt));
        match scheduler.as_deref().filter(|_| !is_epoch) {
            Some(scheduler) => running.pass_between_epochs(config, scheduler, record),
            None => {
                running.run_epoch(config, scheduler.as_deref(), rows, (!is_first).then_some(dt), record);
                let outcome = &mut *running.timeline.branch.outcome;
                residuals::add_step(&mut self.histograms, outcome);
                std::mem::swap(&mut record.tests, &mut outcome.tests);
            }
        }
        let has_adapted = running.decisions.adaptations > 0;
        let is_filter_determined = running.timeline.branch.state.filter.is_determined();

        self.report_input_notices(rows);
        self.run_shadow(rows, time, dt);
        if is_first {
            self.start_limit_monitors(&rows[0]);
            self.check_declared_times(&rows[0], time);
        }
        if is_epoch && !self.limits.is_empty() {
            self.check_limits(&rows[0]);
        }
        let record = &mut self.record;
        self.counts.add_epoch(&record.tests.observations, &record.events[first_own_event..]);
        record.set_status(
            publish::is_determined(&*self.config.system, is_filter_determined, record),
            has_adapted,
        );
        record
    }

    /// Turns what the model's preprocessor found in the latest rows into events and counts.
    fn report_input_notices(&mut self, rows: &[Row]) {
        let (Some(scheduler), Some(control)) = (&mut self.scheduler, self.config.system.control()) else {
            return;
        };
        self.record.is_between_samples = control.is_between_samples(&scheduler.preprocessor);
        for notice in scheduler.notices.0.drain(..) {
            match notice {
                InputNotice::BadRow { row, message } => {
                    let row = rows.get(row).unwrap_or(&rows[0]);
                    self.record.events.push(Event::for_row(row, EventKind::BadInput, message));
                }
                InputNotice::Gap { sensor, message } => {
                    self.record.events.push(Event::for_epoch(
                        &rows[0],
                        EventKind::Gap,
                        sensor.into(),
                        message,
                    ));
                }
                InputNotice::Silent { sensor, message } => {
                    self.record.events.push(Event::for_epoch(
                        &rows[0],
                        EventKind::Silent,
                        sensor.into(),
                        message,
                    ));
                }
                InputNotice::RepeatedValues => self.counts.stale = self.counts.stale.saturating_add(1),
                InputNotice::UnusedRow => self.counts.unused = self.counts.unused.saturating_add(1),
            }
        }
    }

    /// Runs the shadow estimator, and shows its slips, drift alarms and window in this estimator's record.
    fn run_shadow(&mut self, rows: &[Row], time: Time, dt: f64) {
        let Some(shadow) = &mut self.shadow else { return };
        let Record { events, window, .. } = shadow.run(rows, time, dt, &mut Vec::new());
        let of_window =
            events.iter().filter(|event| matches!(event.kind, EventKind::Slip | EventKind::Drift));
        self.record.events.extend(of_window.cloned());
        self.record.window.clone_from(window);
    }

    /// Starts a monitor for each limit. Streams of one model may have different outputs, so only the first epoch
    /// shows whether this stream has the estimate that a limit names.
    fn start_limit_monitors(&mut self, row: &Row) {
        for limit in self.config.limits.iter() {
            let monitor = LimitMonitor::new(limit.clone());
            if self.running.as_ref().is_some_and(|it| monitor.applies_to(&it.outputs)) {
                self.limits.push(monitor);
            } else {
                self.record
                    .events
                    .push(Event::fault(row, EstimatorFault::MissingEstimate { name: &limit.name }));
            }
        }
    }

    /// Reports declared steps whose times cannot be compared with the stream's, such as dates with plain seconds.
    fn check_declared_times(&mut self, row: &Row, time: Time) {
        for step in self.config.steps.iter().filter(|step| time.since(step.time).is_none()) {
            self.record
                .events
                .push(Event::fault(row, EstimatorFault::IncomparableStep { step: step.time, time }));
        }
    }

    fn check_limits(&mut self, row: &Row) {
        let Some(running) = &self.running else { return };
        let finding_slips =
            self.shadow.as_ref().and_then(|shadow| shadow.running.as_ref()).unwrap_or(running);
        let has_slipped = !finding_slips.decisions.slip_tests.is_empty();
        let mut events = std::mem::take(&mut self.record.events);
        let critical = self.config.levels.one_sided;
        for monitor in &mut self.limits {
            let report = |crossing| events.push(Event::limit(row, crossing));
            if let Some(id) = &monitor.limit.bias {
                monitor.check_bias(self.record.learnt_bias(id), critical, report);
                continue;
            }
            let at_last_position =
                running.outputs.get(monitor.position).filter(|(it, _)| monitor.watches(it));
            if at_last_position.is_none() {
                let Some(position) = running.outputs.iter().position(|(it, _)| monitor.watches(it)) else {
                    continue;
                };
                monitor.position = position;
            }
            let Some((quantity, gradient)) = running.outputs.get(monitor.position) else { continue };
            if quantity.value.is_finite() && running.has_declared_step_in(gradient) {
                monitor.pass_over_step();
            }
            let Some(sd) = self.record.estimates[monitor.position].sd else { continue };
            monitor.update_baseline(quantity.value, sd, has_slipped);
            monitor.check(quantity, sd, critical, report);
        }
        self.record.events = events;
    }

    /// Exchanges the working memory with that of the estimator that ran last. When many estimators take turns, they
    /// then all work in one set of buffers, which stays in the processor's cache.
    pub(crate) fn swap_workspace(&mut self, previous: &mut Self) {
        match (&mut self.running, &mut previous.running) {
            (Some(own), Some(previous)) => own.swap_workspace(previous),
            // This estimator will allocate buffers in its first epoch, and hand those on.
            (None, _) => previous.free_workspace(),
            (Some(_), None) => {}
        }
    }

    /// Frees the working memory, which the next epoch allocates again.
    pub(crate) fn free_workspace(&mut self) {
        if let Some(running) = &mut self.running {
            running.free_workspace();
        }
    }
}

impl fmt::Debug for Estimator {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Estimator").field("record", &self.record()).finish_non_exhaustive()
    }
}
