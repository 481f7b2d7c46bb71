//! The recursive estimator of one stream: predict, test, adapt, update. No I/O, no clock, no threads.

mod anchor;
mod entry;
mod epoch;
mod fit;
mod opening;
mod recovery;
mod release;
mod screen;
mod sensors;
mod summary;
mod testing;
mod track;
mod update;
mod verify;

use std::fmt;
use std::sync::Arc;

use crate::equation::{Model, Quantity, Report, Row, Term, Time};
use crate::error::Error;
use crate::model::Setup;
use crate::record::{Estimate, Event, EventKind, Record, Status};
use entry::Entry;
use epoch::Epoch;
pub use fit::Diagnosis;
use fit::Fit;
use recovery::Recovery;
use sensors::Sensors;
pub use summary::Summary;
use track::Track;
pub use verify::{Comparison, Verification};

/// Estimates one stream, an epoch at a time.
///
/// It takes epochs in order. For rows that may be late, repeated or of several streams, put an
/// [`Engine`](crate::Engine) in front.
pub struct Estimator {
    setup: Setup,
    /// Chosen at the first epoch.
    model: Option<Arc<dyn Model>>,
    track: Track,
    recovery: Recovery,
    sensors: Sensors,
    report: Report,
    record: Record,
    counts: Summary,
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
            recovery: Recovery::default(),
            sensors: Sensors::new(setup.columns()),
            report: Report::default(),
            record: Record::empty(),
            counts: Summary::default(),
            fits: vec![None; setup.columns().len()],
        }
    }

    /// Takes the next epoch: rows with one time, which is not before the last.
    ///
    /// An error leaves the estimator as it was. A faulty value is no error, but an event in the record.
    pub fn update(&mut self, rows: &[Row]) -> Result<&Record, Error> {
        let refuse = |cause: String| Err(Error::Input(cause));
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
        let dt = self.model.is_some().then_some(dt);
        let model = &**self.model.get_or_insert_with(|| self.setup.model_for(rows));
        self.sensors.note(rows);
        let epoch = Epoch {
            setup: &self.setup,
            model,
            rows,
            dt,
            sensors: &self.sensors,
            linear: model.is_linear(),
            held: None,
        };
        self.recovery.prepare(&self.track);
        self.track.run(&epoch, &Entry::Follow);
        if self.setup.adapt {
            self.recovery.judge(&epoch, &mut self.track);
        }

        let estimate = self.track.filter.pending(!epoch.linear).map(|pending| {
            let mut estimate = self.track.state.clone();
            model.correct(&mut estimate, &pending);
            estimate
        });
        self.report.clear();
        model.report(estimate.as_ref().unwrap_or(&self.track.state), &mut self.report);
        if let Some(anchor) = &self.track.anchor {
            anchor::hold_report(&mut self.report, anchor, model, &self.track.filter);
        }

        self.count();
        self.write_estimates();
        let record = &mut self.record;
        record.time = time;
        record.stream.clone_from(&rows[0].stream);
        std::mem::swap(&mut record.tests, &mut self.track.tests);
        record.events.clear();
        record.events.append(earlier);
        record.events.append(&mut self.track.events);
        record.status = match &record.tests.observations[..] {
            _ if !self.track.filter.is_determined() => Status::Undetermined,
            _ if record.events.iter().any(|event| event.kind == EventKind::Reset) => Status::Reset,
            [] => Status::Predicted,
            observations if observations.iter().any(|observation| observation.rejected) => Status::Adapted,
            _ => Status::Ok,
        };
        record
    }

    fn write_estimates(&mut self) {
        let (filter, estimates) = (&self.track.filter, &mut self.record.estimates);
        for (k, (quantity, gradient)) in self.report.iter(filter.len()).enumerate() {
            if k == estimates.len() {
                estimates.push(Estimate {
                    name: quantity.name.clone(),
                    sd_name: quantity.sd_name.clone(),
                    value: None,
                    sd: None,
                });
            }
            // A slope of zero at a start value does not make the quantity known.
            let is_open = |&(i, slope): &Term| slope == 0.0 && !filter.determines(i);
            let gradient =
                gradient.filter(|gradient| !(filter.is_starting() && gradient.iter().any(is_open)));
            let sd = gradient
                .and_then(|gradient| filter.variance(gradient))
                .map(f64::sqrt)
                .filter(|sd| sd.is_finite());
            (estimates[k].value, estimates[k].sd) = (sd.map(|_| quantity.value), sd);
        }
    }

    fn count(&mut self) {
        let counts = &mut self.counts;
        counts.epochs += 1;
        let (observations, update) = (&self.track.tests.observations, &self.track.update);
        counts.observations += observations.len() as u64;
        counts.rejected += observations.iter().filter(|observation| observation.rejected).count() as u64;
        // A value that was used is judged after adaptation, when another's fault no longer shows in it.
        let used = (0..update.used.len()).filter(|&i| update.used[i]);
        let used = used.map(|i| (update.arrived.get(i).0.column, update.whitened.w(i)));
        let rejected = observations.iter().filter(|observation| observation.rejected);
        for (column, w) in used.chain(rejected.map(|observation| (observation.cell.1, observation.w))) {
            if let Some(w) = w {
                self.fits[column].get_or_insert_with(|| Box::new(Fit::new())).add(w);
            }
        }
        for event in &self.track.events {
            *match event.kind {
                EventKind::Outlier => &mut counts.outliers,
                EventKind::Reset => &mut counts.resets,
                _ => &mut counts.refused,
            } += 1;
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
        Summary {
            sum_of_squares: self.track.sum_of_squares,
            redundancy: self.track.redundancy,
            diagnoses: fits.filter_map(|(fit, column)| fit.as_ref()?.diagnose(&column.id)).collect(),
            ..self.counts.clone()
        }
    }
}

impl fmt::Debug for Estimator {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Estimator").field("record", &self.record()).finish_non_exhaustive()
    }
}
