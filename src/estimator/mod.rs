//! The recursive estimator of one stream: predict, test, adapt, update. No I/O, no clock, no threads.

mod alignment;
mod anchor;
mod checkpoint;
mod entry;
mod epoch;
mod estimates;
mod fit;
mod limits;
mod listing;
mod log;
mod long;
mod opening;
mod pace;
mod passing;
mod protection;
mod recovery;
mod release;
mod screen;
mod sensors;
mod slips;
mod smooth;
mod state;
mod summary;
mod testing;
mod track;
mod update;
mod verify;

use std::fmt;
use std::sync::Arc;

use crate::base::error::Error;
use crate::base::sparse::Term;
use crate::base::time::Time;
use crate::model::{Column, Model, Part, Quantity, Rank, Report, Row};
use crate::record::{Event, EventKind, Record};
use crate::setup::{Setup, Variant};
use alignment::Alignment;
use entry::Entry;
use epoch::Epoch;
pub use fit::Diagnosis;
use fit::Fit;
use limits::Watch;
pub(crate) use log::{Decisions, Innovation, Log};
use pace::Pace;
use passing::Carried;
use protection::Guard;
use recovery::Recovery;
use sensors::Sensors;
use slips::{Search, Verdict};
pub use summary::Summary;
use track::Track;
pub use verify::{Comparison, Verification};

/// Estimates one stream, an epoch at a time.
///
/// It takes epochs in order. For rows that may be late, repeated or of several streams, put an
/// [`Engine`](crate::Engine) in front.
///
/// ```
/// use seqadj::{Estimator, Setup, Time};
///
/// let setup = Setup::preset("static")?;
/// let mut estimator = Estimator::new(&setup);
/// for (second, east) in [(0.0, 1.0), (1.0, 1.2)] {
///     estimator.update(&[setup.row(Time::from_seconds(second), [("east", east), ("sd_east", 0.1)])?])?;
/// }
/// assert!((estimator.record().unwrap().value("east").unwrap() - 1.1).abs() < 1e-12);
/// assert!((estimator.covariance("east", "east").unwrap() - 0.005).abs() < 1e-12);
/// # Ok::<(), seqadj::Error>(())
/// ```
pub struct Estimator {
    setup: Setup,
    /// Chosen at the first epoch.
    model: Option<Arc<dyn Model>>,
    track: Track,
    /// `None` unless the model is driven.
    pace: Option<Box<Pace>>,
    carried: Carried,
    alignment: Alignment,
    /// `None` without protection levels.
    guard: Option<Guard>,
    recovery: Recovery,
    /// `None` without a window.
    search: Option<Box<Search>>,
    /// Where nothing may be adapted, an estimator beside this one does adapt, to find each slip once.
    shadow: Option<Box<Estimator>>,
    watches: Vec<Watch>,
    /// The steps that were declared for the last epoch.
    declared: Vec<Part>,
    sensors: Sensors,
    report: Report,
    record: Record,
    counts: Summary,
    pub(crate) log: Log,
    /// For each column that has been tested.
    fits: Vec<Option<Box<Fit>>>,
}

impl Estimator {
    /// An estimator that has seen nothing yet.
    pub fn new(setup: &Setup) -> Self {
        Self {
            setup: setup.clone(),
            model: None,
            track: Track::default(),
            pace: Pace::new(setup).map(Box::new),
            carried: Carried::default(),
            alignment: Alignment::default(),
            guard: None,
            recovery: Recovery::default(),
            search: None,
            shadow: (!setup.adapt && setup.window > 0).then(|| {
                let setup = setup.clone().with_adaptation(true).with_journal(false);
                Box::new(Self::new(&setup))
            }),
            watches: Vec::new(),
            declared: Vec::new(),
            sensors: Sensors::new(setup.columns()),
            report: Report::default(),
            record: Record::empty(),
            counts: Summary::default(),
            log: Log::default(),
            fits: vec![None; setup.columns().len()],
        }
    }

    /// Takes the next epoch: rows with one time, which is not before the last.
    ///
    /// An error leaves the estimator as it was. A faulty value is no error, but an event in the record.
    pub fn update(&mut self, rows: &[Row]) -> Result<&Record, Error> {
        let refuse = |cause: String| Err(Error::input(cause));
        let Some(first) = rows.first() else { return refuse("an epoch needs at least one row".into()) };
        if rows.iter().any(|row| row.time != first.time) {
            return refuse("the rows of an epoch must have one time".into());
        }
        if !rows.iter().all(|row| self.setup.can_read(row)) {
            return refuse("a row was made for another model".into());
        }
        let Some(time) = first.time else {
            let next = self.record().map_or(0.0, |last| last.time.seconds() + 1.0);
            let mut timed = rows.to_vec();
            timed.iter_mut().for_each(|row| row.time = Some(Time::from_seconds(next)));
            return self.update(&timed);
        };
        match self.record().map_or(Some(0.0), |last| time.since(last.time)) {
            Some(dt) if dt >= 0.0 => Ok(self.advance(rows, time, dt, &mut Vec::new())),
            _ => refuse(format!("time {time} does not follow {}", self.record.time)),
        }
    }

    /// The update itself, `dt` seconds on. The record begins with the `earlier` events.
    pub(crate) fn advance(&mut self, rows: &[Row], time: Time, dt: f64, earlier: &mut Vec<Event>) -> &Record {
        let is_first = self.model.is_none();
        self.log.keep(self.setup.logged, rows, time, dt);
        let is_epoch = self.pace.as_mut().is_none_or(|pace| pace.take(rows, dt) != Rank::Passing);
        let verdict = if is_epoch { self.estimate(rows, (!is_first).then_some(dt)) } else { self.pass() };
        self.pass_on_remarks(rows);
        if let Some(shadow) = &mut self.shadow {
            let Record { events, window, .. } = shadow.advance(rows, time, dt, &mut Vec::new());
            let found =
                events.iter().filter(|event| matches!(event.kind, EventKind::Slip | EventKind::Drift));
            self.track.events.extend(found.cloned());
            self.record.window.clone_from(window);
        }
        if is_first {
            self.begin_watching(&rows[0], time);
        }
        for watch in self.watches.iter_mut().filter(|_| is_epoch) {
            let mut estimates = self.report.iter(self.track.filter.len()).zip(&self.record.estimates);
            let Some(((quantity, gradient), estimate)) = estimates.nth(watch.place) else { continue };
            if gradient
                .is_some_and(|terms| terms.iter().any(|term| self.declared.contains(&Part::Jump(term.0))))
            {
                watch.pass_over_step();
            }
            watch.judge((quantity, estimate), self.setup.levels.one_sided, &rows[0], &mut self.track.events);
        }

        let tests = &mut self.record.tests;
        if is_epoch {
            self.fit();
            std::mem::swap(&mut self.record.tests, &mut self.track.tests);
        } else {
            tests.overall = Default::default();
            tests.observations.clear();
            tests.groups.clear();
        }
        let record = &mut self.record;
        self.counts.count(&record.tests.observations, &self.track.events);
        record.time = time;
        record.stream.clone_from(&rows[0].stream);
        record.events.clear();
        record.events.append(earlier);
        record.events.append(&mut self.track.events);
        record.set_status(
            is_determined(&self.setup, self.track.filter.is_determined(), record),
            verdict == Verdict::TakenUp,
        );
        record
    }

    /// Runs the track through the epoch, and writes the record's estimates and window.
    fn estimate(&mut self, rows: &[Row], dt: Option<f64>) -> Verdict {
        let Self { setup, track, recovery, .. } = self;
        let model = self.model.get_or_insert_with(|| {
            let Variant { model, is_protected, .. } = setup.kind.variant_for(rows);
            self.guard = is_protected.then(Guard::default);
            self.search = (setup.adapt && setup.window > 0).then(|| Box::new(Search::new(model.layout())));
            model.clone()
        });
        if let Some(grown) = model.extension().and_then(|extension| extension.grown(rows, &track.state.own)) {
            self.search.iter_mut().for_each(|search| search.grow(grown.layout()));
            *model = grown;
        }
        let model = &**model;
        self.sensors.note(rows);
        let lately = self.pace.as_ref().map(|pace| pace.drive.lately);
        self.sensors.is_moving = lately.is_some_and(|lately| lately.sensing > 0.0 && lately.quiet == 0.0);
        let mut epoch = Epoch::new((setup, model), rows, dt, &self.sensors);
        if let Some(pace) = &self.pace {
            epoch = Epoch { carried: Some(&self.carried), ..pace.lead_to(epoch) };
        }
        epoch.keeps_gains |= self.guard.is_some();
        let mut entry = Entry::declared(&epoch, &mut self.declared);
        self.alignment.prepare(&epoch, &mut entry, track);
        recovery.prepare(track);
        let verdict = match &mut self.search {
            Some(search) => search.run(&epoch, &entry, track),
            None => {
                track.run(&epoch, &entry);
                Verdict::Quiet
            }
        };
        let is_revised = matches!(verdict, Verdict::TakenUp | Verdict::Acquitted);
        if is_revised || entry != Entry::Follow {
            recovery.clear();
        } else if setup.adapt {
            recovery.judge(&epoch, track, verdict == Verdict::Suspected);
        }
        if epoch.drive.is_some() && self.alignment.judge(&epoch, &entry, track, is_revised) {
            recovery.clear();
        }
        if let Some(search) = &mut self.search {
            search.finish(&epoch, verdict, track, self.record.window.get_or_insert_default());
        }

        let estimate = track.filter.pending(!epoch.linear).map(|pending| {
            let mut estimate = track.state.clone();
            estimate.correct(model, &pending);
            estimate
        });
        let solution = (estimate.as_ref().unwrap_or(&track.state), &track.filter);
        let room = (&mut self.report, &mut track.sds);
        estimates::write(model, solution, track.anchor.as_ref(), room, &mut self.record);
        self.record.protection = self.guard.as_mut().map(|guard| guard.follow(&epoch, track, &self.report));
        if self.pace.is_some() {
            self.carried.begin(solution.0);
            for observation in track.tests.observations.iter().filter(|observation| observation.rejected) {
                let (row, column) = observation.cell;
                track.events.extend(self.sensors.blame(setup, &rows[row], column));
            }
        }
        verdict
    }

    /// What could not be checked before the first row was known.
    fn begin_watching(&mut self, row: &Row, time: Time) {
        for limit in self.setup.limits.iter() {
            match Watch::new(limit, &self.record.estimates, row) {
                Ok(watch) => self.watches.push(watch),
                Err(event) => self.track.events.push(*event),
            }
        }
        for (step, _) in self.setup.steps.iter().filter(|step| time.since(step.0).is_none()) {
            let cause = format!(
                "the step declared for {step} cannot be placed among times like {time}; it is ignored"
            );
            self.track.events.push(Event::about(row, EventKind::BadInput, cause));
        }
    }

    fn fit(&mut self) {
        let (observations, update) = (&self.track.tests.observations, &self.track.update);
        // A value that was used is judged after adaptation, when another's fault no longer shows in it.
        let mut add = |column: usize, w: Option<f64>| {
            if let Some(w) = w {
                self.fits[column].get_or_insert_with(|| Box::new(Fit::new())).add(w);
            }
        };
        for (i, (observation, &used)) in update.arrived.stated().zip(&update.used).enumerate() {
            if used && !self.track.testing.faint.contains(&i) {
                add(observation.column, update.whitened.w(i));
            }
        }
        observations.iter().filter(|it| it.rejected).for_each(|rejected| add(rejected.cell.1, rejected.w));
    }

    /// Of many estimators that take turns, each had best work in the scratch space that the last has left in the cache.
    pub(crate) fn swap_scratch(&mut self, other: &mut Self) {
        std::mem::swap(&mut self.track.motion, &mut other.track.motion);
        std::mem::swap(&mut self.track.update, &mut other.track.update);
        std::mem::swap(&mut self.track.testing, &mut other.track.testing);
        if let (Some(own), Some(other)) = (&mut self.search, &mut other.search) {
            own.swap_scratch(other);
        }
    }

    /// The record of the last epoch.
    pub fn record(&self) -> Option<&Record> {
        self.model.as_ref().map(|_| &self.record)
    }

    /// The covariance of two estimates, in the units of their sds, if both are determined.
    pub fn covariance(&self, first: &str, second: &str) -> Option<f64> {
        let gradient = |name: &str| {
            let (_, gradient) = self
                .quantities()
                .find(|(quantity, _)| &*quantity.name == name || &*quantity.sd_name == name)?;
            gradient
        };
        self.track.filter.covariance(gradient(first)?, gradient(second)?)
    }

    /// Each reported quantity, with its gradient if it is determined.
    fn quantities(&self) -> impl Iterator<Item = (&Quantity, Option<&[Term]>)> {
        (self.report.iter(self.track.filter.len()).zip(&self.record.estimates))
            .map(|((quantity, gradient), estimate)| (quantity, gradient.filter(|_| estimate.sd.is_some())))
    }

    /// The counts so far, the variance factor, and what the residuals say of the stated noise.
    pub fn summary(&self) -> Summary {
        let fits = self.fits.iter().zip(self.setup.columns());
        // An assumption is meant to be cautious, so it is named only if it fails.
        let diagnose = |(fit, column): (&Option<Box<Fit>>, &Column)| {
            fit.as_ref()?.diagnose(&column.id).filter(|found| column.is_observed() || found.scale > Some(1.0))
        };
        Summary { diagnoses: fits.filter_map(diagnose).collect(), ..self.counts() }
    }

    /// The summary without its diagnoses, which is quick to give.
    pub(crate) fn counts(&self) -> Summary {
        Summary {
            sum_of_squares: (self.track.sums.squares - self.track.assumed.squares).max(0.0),
            redundancy: self.track.sums.redundancy - self.track.assumed.redundancy,
            ..self.counts.clone()
        }
    }
}

/// A driven model leaves out what it has no linearisation point for, whatever its filter holds.
fn is_determined(setup: &Setup, in_filter: bool, record: &Record) -> bool {
    in_filter && (!setup.is_inertial() || record.estimates.iter().all(|estimate| estimate.sd.is_some()))
}

impl fmt::Debug for Estimator {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Estimator").field("record", &self.record()).finish_non_exhaustive()
    }
}
