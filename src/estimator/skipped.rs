//! Time stamps at which every value was refused.
//!
//! Such a time stamp is *skipped*: the filter, the detectors and the monitors never see it, and the next epoch
//! reaches back to the one before it. So all other records are exactly those of a log without the refused rows.
//! A skipped time stamp still gets a record, which is predicted on a copy of the filter.

use super::context::EpochContext;
use super::step::Transition;
use super::{Estimator, EstimatorConfig, RunningFilter, publish};
use crate::base::time::Time;
use crate::model::Row;
use crate::record::Record;

/// The steps through skipped time stamps and the difference of the two times are the same interval if they agree to
/// within this many seconds. Rounding stays below that, and a jump of the clock lies above it.
const MAX_ROUNDING_SECONDS: f64 = 1e-4;

/// The time stamps that have been skipped since the last epoch.
#[derive(Debug, Clone)]
pub(crate) struct SkippedStamps {
    /// The seconds from the last epoch to the latest skipped time stamp.
    pub seconds: f64,
    /// The record of the latest skipped time stamp.
    pub record: Record,
    /// The copy of the filter from which that record comes.
    pub filter: RunningFilter,
}

impl Estimator {
    /// Returns the seconds from the last epoch to `time`, which comes `dt` seconds after the latest time stamp.
    #[inline]
    pub(super) fn seconds_since_epoch(&self, time: Time, dt: f64) -> f64 {
        let Some(skipped) = &self.skipped else { return dt };
        if self.running.is_none() {
            return 0.0;
        }
        // The difference of the times has the same bits as in a log without the skipped time stamps.
        let sum = skipped.seconds + dt;
        let is_same_interval =
            |seconds: &f64| *seconds >= 0.0 && (seconds - sum).abs() <= MAX_ROUNDING_SECONDS;
        time.since(self.record.time).filter(is_same_interval).unwrap_or(sum)
    }

    /// Notes a skipped time stamp `seconds` after the last epoch, and predicts its record, which has no events yet.
    /// `row` has the stream and the columns of the input, and no measurements.
    pub(crate) fn skip(&mut self, row: Row, time: Time, seconds: f64) -> &mut SkippedStamps {
        let (filter, record) = self.look_ahead(row, time, seconds, false);
        self.skipped.insert(Box::new(SkippedStamps { seconds, record, filter }))
    }

    /// Runs a copy of the filter through an epoch that has only `row`, `seconds` after the last epoch. Returns the
    /// copy and its record. The copy's journal is complete only `with_journal`.
    pub(super) fn look_ahead(
        &self,
        row: Row,
        time: Time,
        seconds: f64,
        with_journal: bool,
    ) -> (RunningFilter, Record) {
        let (config, rows) = (&self.config, [row]);
        let mut record = Record { time, stream: rows[0].stream.clone(), ..Record::empty() };
        let mut ahead = match &self.running {
            Some(running) => running.copy_of_estimate(config, with_journal),
            None => RunningFilter::start(config, &rows),
        };
        let mut scheduler = self.scheduler.clone();
        if let (Some(scheduler), Some(control)) = (&mut scheduler, config.system.control()) {
            scheduler.force_epoch();
            scheduler.push(control, &rows, seconds);
            record.is_between_samples = control.is_between_samples(&scheduler.preprocessor);
        }
        let (sensors, dt) = (ahead.sensors.clone(), self.running.as_ref().map(|_| seconds));
        let stamp = EpochContext::new(ahead.settings(config), &rows, dt, &sensors);
        let epoch = scheduler.as_ref().map_or(stamp, |scheduler| scheduler.complete(stamp));
        ahead.timeline.branch.step(&epoch, &Transition::Continue);
        ahead.publish(config, &mut record);
        record.protection =
            ahead.protection.as_mut().map(|it| it.update(&epoch, &ahead.timeline.branch, &ahead.outputs));
        record.window = (config.window > 0).then(|| self.record.window.clone().unwrap_or_default());
        let is_filter_determined = ahead.timeline.branch.state.filter.is_determined();
        record.set_status(publish::is_determined(&*config.system, is_filter_determined, &record), false);
        (ahead, record)
    }

    /// Returns the filter of the latest record with its whole journal, if the latest time stamp was skipped.
    pub(crate) fn filter_at_skipped_stamp(&self) -> Option<RunningFilter> {
        let SkippedStamps { seconds, record, filter } = self.skipped.as_deref()?;
        if self.running.is_none() {
            return Some(filter.clone());
        }
        let row = self.config.system.schema().row(record.time);
        Some(self.look_ahead(row, record.time, *seconds, true).0)
    }
}

impl RunningFilter {
    /// Returns a filter with this one's estimate and protection levels, whose detectors have seen nothing.
    fn copy_of_estimate(&self, config: &EstimatorConfig, with_journal: bool) -> Self {
        let mut copy = Self::at(config, self.timeline.branch.state.clone());
        copy.sensors.clone_from(&self.sensors);
        copy.protection.clone_from(&self.protection);
        if with_journal {
            copy.timeline.branch.journal.clone_from(&self.timeline.branch.journal);
        }
        copy
    }
}
