//! Converts a version-1 estimator to version 2.

use super::filter::{Upgrader, control_input, slip_targets};
use super::format::{
    EstimatorV1, HistogramV1, LimitMonitorV1, ModelChoiceV1, SensorV1, SensorsV1, StepKindV1,
};
use super::ins;
use crate::estimator::EstimatorConfig;
use crate::estimator::monitors::residuals::ResidualHistogram;
use crate::estimator::monitors::sensors::{SensorMonitor, SeriesActivity, SeriesId};
use crate::persist::v2::{
    BytesV2, Checked, EpochSchedulerV2, EstimatorCountsV2, EstimatorStateV2, EstimatorV2, LimitMonitorV2,
    ProtectionLevelsV2, RecordV2, ResidualHistogramV2, Saver, SensorMonitorV2,
};

/// Converts an estimator together with its shadow.
pub(super) fn upgrade(
    mut stored: EstimatorV1,
    config: &EstimatorConfig,
    saver: &mut Saver<'_>,
) -> Checked<EstimatorV2> {
    let shadow = match stored.shadow.take() {
        Some(shadow) => state(*shadow, config, saver)?,
        None => None,
    };
    Ok(EstimatorV2 { main: state(stored, config, saver)?, shadow })
}

fn state(
    stored: EstimatorV1,
    config: &EstimatorConfig,
    saver: &mut Saver<'_>,
) -> Checked<Option<Box<EstimatorStateV2>>> {
    if matches!(stored.model, ModelChoiceV1::Undecided) {
        return Ok(None);
    }
    let body = stored.body;
    let mut upgrader =
        Upgrader { system: &*config.system, model: &stored.model, sensors: &body.sensors, saver };
    let main = upgrader.nominal_state(&body.track.snapshot.state)?;
    let table = main.variables.table();
    let counts = body.counts;
    let histograms = body.histograms.iter().enumerate();
    Ok(Some(Box::new(EstimatorStateV2 {
        unused_readings: 0,
        misconfigured_columns: Vec::new(),
        skipped: None,
        advice: Vec::new(),
        stuck: Default::default(),
        branch: upgrader.branch(body.track)?,
        scheduler: stored.imu.map(|imu| EpochSchedulerV2 {
            preprocessor: BytesV2(ins::preprocessor(&imu.preprocessor).encode()),
            pending_input: (imu.last_step == StepKindV1::Passing).then(|| control_input(&imu.batch, false)),
            stamps_since_major: imu.steps_since_major,
        }),
        slips: body.slips.map(|slips| upgrader.slip_detector(slips, table)).transpose()?,
        resets: upgrader.reset_detector(body.resets)?,
        alignment: config
            .system
            .alignment()
            .map(|_| upgrader.alignment_detector(body.alignment))
            .transpose()?,
        declared_steps: slip_targets(&body.declared, table)?,
        sensors: sensors(&body.sensors),
        protection: body.protection.map(|it| ProtectionLevelsV2 { columns: it.columns, effects: it.effects }),
        limits: body.limits.into_iter().map(limit).collect(),
        histograms: histograms.filter_map(|(column, it)| Some(histogram(column, it.as_deref()?))).collect(),
        counts: EstimatorCountsV2 {
            epochs: counts.epochs,
            observations: counts.observations,
            rejected: counts.rejected,
            outliers: counts.outliers,
            slips: counts.slips,
            drifts: counts.drifts,
            limits: counts.limits,
            resets: counts.resets,
            refused: counts.refused,
            stale: counts.stale,
            gaps: counts.gaps,
        },
        last_record: RecordV2::save(&body.record),
    })))
}

pub(super) fn sensors(stored: &SensorsV1) -> SensorMonitorV2 {
    let activity = |sensor: &SensorV1| SeriesActivity {
        id: SeriesId { column: sensor.column, label: 0 },
        last_bits: sensor.last,
        repeats: sensor.repeats,
        usual_repeats: 0,
        idle_epochs: sensor.age,
        is_excluded: sensor.is_blamed,
    };
    let series = stored.columns.iter().map(activity).collect();
    SensorMonitorV2::save(&SensorMonitor { series, input_senses_motion: stored.is_moving })
}

fn limit(stored: LimitMonitorV1) -> LimitMonitorV2 {
    LimitMonitorV2 {
        name: stored.limit.name,
        baseline_epochs: stored.epochs,
        baseline: stored.baseline,
        has_baseline: stored.has_baseline,
        displacement: stored.moved,
        earlier_displacement: stored.carried,
        raised: stored.raised,
    }
}

fn histogram(column: usize, stored: &HistogramV1) -> ResidualHistogramV2 {
    let histogram = ResidualHistogram {
        counts: stored.counts,
        was_last_positive: stored.last_sign,
        sign_agreement: stored.agreement,
        total: stored.total,
    };
    ResidualHistogramV2::save(column, &histogram)
}
