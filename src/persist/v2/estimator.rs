//! A whole estimator in a version-2 checkpoint.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::branch::{BranchV2, ControlInputV2};
use super::detectors::{AlignmentDetectorV2, LoadedWindow, ResetDetectorV2, SlipDetectorV2};
use super::monitors::{
    LimitMonitorV2, ProtectionLevelsV2, ResidualHistogramV2, SensorMonitorV2, StuckSensorsV2,
};
use super::values::{BytesV2, RecordV2, is_default};
use super::variables::SlipTargetV2;
use super::{Checked, Inconsistency, Loader, Saver, count, require};
use crate::estimator::detectors::Detectors;
use crate::estimator::scheduler::EpochScheduler;
use crate::estimator::{Estimator, EstimatorConfig, RunningFilter};
use crate::model::StepKind;
use crate::record::Summary;

/// The estimator of one stream. Both fields are `None` before the first time stamp.
#[derive(Debug, Serialize, Deserialize)]
pub(in crate::persist) struct EstimatorV2 {
    pub main: Option<Box<EstimatorStateV2>>,
    /// If the setup only reports faults, the state of the second estimator that adapts to them.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub shadow: Option<Box<EstimatorStateV2>>,
}

/// The state of an estimator that has had at least one time stamp.
#[derive(Debug, Serialize, Deserialize)]
pub(in crate::persist) struct EstimatorStateV2 {
    /// The branch whose estimate is published.
    pub branch: BranchV2,
    /// Present if the model has a high-rate control input.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub scheduler: Option<EpochSchedulerV2>,
    /// Present if the estimator adapts to slips.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub slips: Option<SlipDetectorV2>,
    pub resets: ResetDetectorV2,
    /// Present if the model has an alignment.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub alignment: Option<AlignmentDetectorV2>,
    /// The targets of the declared steps that fell in the latest epoch.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub declared_steps: Vec<SlipTargetV2>,
    pub sensors: SensorMonitorV2,
    #[serde(default, skip_serializing_if = "is_default")]
    pub stuck: StuckSensorsV2,
    /// The subjects of the lasting problems that have been reported.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub advice: Vec<Arc<str>>,
    /// Present if the model has protection levels.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub protection: Option<ProtectionLevelsV2>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub limits: Vec<LimitMonitorV2>,
    pub histograms: Vec<ResidualHistogramV2>,
    pub counts: EstimatorCountsV2,
    pub last_record: RecordV2,
    /// The summary's count of unused readings.
    #[serde(default, skip_serializing_if = "is_default")]
    pub unused_readings: u64,
    /// The columns in which a value has been refused for a wrong setting, and reported.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub misconfigured_columns: Vec<usize>,
    /// Present if every value was refused at the latest time stamp.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub skipped: Option<Box<SkippedStampsV2>>,
}

/// The time stamps that have been skipped because all their values were refused.
#[derive(Debug, Serialize, Deserialize)]
pub(in crate::persist) struct SkippedStampsV2 {
    /// The seconds from the last epoch to the latest skipped time stamp, or `None` before the first epoch. Of the
    /// estimator's other fields, only the counts have a meaning then.
    seconds: Option<f64>,
    record: RecordV2,
}

/// The handling of a high-rate control input. The fields follow [`EpochScheduler`].
#[derive(Debug, Serialize, Deserialize)]
pub(in crate::persist) struct EpochSchedulerV2 {
    /// The model's preprocessor, as MessagePack with field names.
    pub preprocessor: BytesV2,
    /// The samples that have come since the last epoch, unless the latest time stamp was an epoch.
    pub pending_input: Option<ControlInputV2>,
    pub stamps_since_major: u32,
}

/// The estimator's counters. The fields are those of [`Summary`].
#[derive(Debug, Serialize, Deserialize)]
pub(in crate::persist) struct EstimatorCountsV2 {
    pub epochs: u64,
    pub observations: u64,
    pub rejected: u64,
    pub outliers: u64,
    pub slips: u64,
    pub drifts: u64,
    pub limits: u64,
    pub resets: u64,
    pub refused: u64,
    pub stale: u64,
    pub gaps: u64,
}

impl EstimatorCountsV2 {
    fn save(counts: &Summary) -> Self {
        let &Summary {
            epochs,
            observations,
            rejected,
            outliers,
            slips,
            drifts,
            limits,
            resets,
            refused,
            stale,
            gaps,
            ..
        } = counts;
        Self { epochs, observations, rejected, outliers, slips, drifts, limits, resets, refused, stale, gaps }
    }

    fn load(self) -> Checked<Summary> {
        Ok(Summary {
            epochs: count(self.epochs)?,
            observations: count(self.observations)?,
            rejected: count(self.rejected)?,
            outliers: count(self.outliers)?,
            slips: count(self.slips)?,
            drifts: count(self.drifts)?,
            limits: count(self.limits)?,
            resets: count(self.resets)?,
            refused: count(self.refused)?,
            stale: count(self.stale)?,
            gaps: count(self.gaps)?,
            ..Summary::default()
        })
    }
}

impl Saver<'_> {
    pub(in crate::persist) fn estimator(&mut self, estimator: &Estimator) -> EstimatorV2 {
        EstimatorV2 {
            main: self.estimator_state(estimator),
            shadow: estimator.shadow.as_deref().and_then(|shadow| self.estimator_state(shadow)),
        }
    }

    fn estimator_state(&mut self, estimator: &Estimator) -> Option<Box<EstimatorStateV2>> {
        let skipped = estimator.skipped.as_deref();
        let running = estimator.running.as_deref().or(skipped.map(|skipped| &skipped.filter))?;
        let RunningFilter { timeline, detectors, sensors, protection, declared, .. } = running;
        let before_window = running.state_before_window(&estimator.config);
        let skipped = skipped.map(|skipped| {
            let seconds = estimator.running.as_ref().map(|_| skipped.seconds);
            Box::new(SkippedStampsV2 { seconds, record: RecordV2::save(&skipped.record) })
        });
        let Detectors { slips, reset, alignment } = detectors;
        let histograms = estimator.histograms.iter().enumerate();
        let histograms =
            histograms.filter_map(|(column, it)| Some(ResidualHistogramV2::save(column, it.as_deref()?)));
        Some(Box::new(EstimatorStateV2 {
            branch: self.branch(&timeline.branch),
            scheduler: estimator.scheduler.as_deref().map(|scheduler| EpochSchedulerV2 {
                preprocessor: BytesV2(scheduler.preprocessor.encode()),
                pending_input: scheduler.pending_input().map(ControlInputV2::save),
                stamps_since_major: scheduler.stamps_since_major,
            }),
            slips: slips
                .as_deref()
                .map(|slips| self.slip_detector(slips, &timeline.log, before_window.as_ref())),
            resets: self.reset_detector(reset),
            alignment: estimator.config.system.alignment().map(|_| self.alignment_detector(alignment)),
            declared_steps: SlipTargetV2::save_all(declared),
            sensors: SensorMonitorV2::save(sensors),
            stuck: StuckSensorsV2::save(&running.stuck),
            advice: running.advice.known.clone(),
            skipped,
            unused_readings: estimator.counts.unused,
            misconfigured_columns: estimator.misconfigured_columns.clone(),
            protection: protection.as_ref().map(ProtectionLevelsV2::save),
            limits: estimator.limits.iter().map(LimitMonitorV2::save).collect(),
            histograms: histograms.collect(),
            counts: EstimatorCountsV2::save(&estimator.counts),
            last_record: RecordV2::save(&estimator.record),
        }))
    }
}

impl Loader<'_> {
    pub(in crate::persist) fn estimator(&self, stored: EstimatorV2) -> Checked<Estimator> {
        let mut estimator = Estimator::with_config(self.setup.config.clone());
        if let Some(mut main) = stored.main {
            let (skipped, unused) = (main.skipped.take(), count(main.unused_readings)?);
            estimator.misconfigured_columns = std::mem::take(&mut main.misconfigured_columns);
            if skipped.as_ref().is_some_and(|skipped| skipped.seconds.is_none()) {
                estimator.counts = main.counts.load()?;
            } else {
                self.estimator_state(*main, &mut estimator)?;
            }
            estimator.counts.unused = unused;
            if let Some(skipped) = skipped {
                let (seconds, record) = (skipped.seconds.unwrap_or(0.0), skipped.record.load()?);
                require(seconds.is_finite() && seconds >= 0.0, "skipped time stamps")?;
                let skipped = estimator.skip(self.schema().row(record.time), record.time, seconds);
                let recomputed = std::mem::replace(&mut skipped.record, record);
                skipped.record.restore_unstored(recomputed);
            }
        }
        let needs_shadow = estimator.shadow.is_some() && estimator.running.is_some();
        require(stored.shadow.is_some() == needs_shadow, "estimator")?;
        if let (Some(stored), Some(shadow)) = (stored.shadow, &mut estimator.shadow) {
            self.estimator_state(*stored, shadow)?;
        }
        Ok(estimator)
    }

    /// Fills in an estimator that has seen nothing yet.
    fn estimator_state(&self, stored: EstimatorStateV2, estimator: &mut Estimator) -> Checked<()> {
        let config: &EstimatorConfig = &estimator.config;
        require(stored.scheduler.is_some() == estimator.scheduler.is_some(), "control samples")?;
        estimator.scheduler = stored.scheduler.map(|it| self.scheduler(it).map(Box::new)).transpose()?;
        estimator.limits = LimitMonitorV2::load_all(stored.limits, &config.limits)?;
        for histogram in stored.histograms {
            histogram.load_into(&mut estimator.histograms)?;
        }
        estimator.counts = stored.counts.load()?;
        estimator.record = stored.last_record.load()?;

        let branch = self.branch(stored.branch)?;
        let variables = branch.state.filter.len();
        let mut running = RunningFilter::at(config, branch.state);
        running.timeline.branch.startup = branch.startup;
        running.declared = SlipTargetV2::load_all(stored.declared_steps, self.schema())?;
        running.sensors = stored.sensors.load(self.schema())?;
        running.stuck = stored.stuck.load(self.schema())?;
        running.advice.known = stored.advice;
        require(stored.protection.is_some() == running.protection.is_some(), "protection levels")?;
        running.protection = stored.protection.map(|protection| protection.load(variables)).transpose()?;
        running.detectors.reset = self.reset_detector(stored.resets)?;
        if let Some(alignment) = stored.alignment {
            running.detectors.alignment = self.alignment_detector(alignment)?;
        }
        let window = match (stored.slips, &mut running.detectors.slips) {
            (Some(stored), Some(detector)) => self.slip_detector(stored, detector)?,
            (None, None) => LoadedWindow::default(),
            _ => return Err(Inconsistency("slip window")),
        };
        running.timeline.log = window.log;
        let recomputed = running.recompute(config, estimator.scheduler.as_deref(), window.onsets);
        estimator.record.restore_unstored(recomputed);
        estimator.running = Some(Box::new(running));
        Ok(())
    }

    fn scheduler(&self, stored: EpochSchedulerV2) -> Checked<EpochScheduler> {
        let damaged = Inconsistency("preprocessor");
        let control = self.system().control().ok_or(damaged)?;
        let mut scheduler = EpochScheduler {
            preprocessor: control.decode_preprocessor(&stored.preprocessor.0).ok_or(damaged)?,
            stamps_since_major: stored.stamps_since_major,
            ..EpochScheduler::new(control)
        };
        if let Some(pending) = stored.pending_input {
            scheduler.input = self.control_input(pending)?;
            scheduler.kind = StepKind::Propagate;
        }
        Ok(scheduler)
    }
}
