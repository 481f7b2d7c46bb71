//! A whole estimator in version 1.

use std::sync::Arc;

use super::{
    AlignmentV1, ImuSchedulerV1, LimitV1, NetworkGrowthV1, ResetDetectorV1, SectionsV1, SensorsV1,
    SlipDetectorV1, SlipPartV1, StateV1, TermV1, TrackV1,
};
use crate::persist::codec::Reader;
use crate::record::Record;

/// The model that a stream runs, which its first epoch decides.
#[derive(Debug, Clone)]
pub(in crate::persist) enum ModelChoiceV1 {
    /// The stream has had no epoch.
    Undecided,
    /// The variant with this index. Only a GNSS model has more than one.
    Variant(usize),
    Network(Box<NetworkGrowthV1>),
}

/// The estimator of one stream.
#[derive(Debug, Clone)]
pub(in crate::persist) struct EstimatorV1 {
    pub model: ModelChoiceV1,
    pub imu: Option<ImuSchedulerV1>,
    /// The estimator that adapts, and so finds slips, beside one that may not adapt.
    pub shadow: Option<Box<EstimatorV1>>,
    pub body: EstimatorBodyV1,
}

impl EstimatorV1 {
    /// Decodes an estimator that has the given optional sections.
    pub(in crate::persist) fn load(from: &mut Reader<'_>, sections: SectionsV1) -> Option<Self> {
        let model = match from.take::<Option<Option<usize>>>()? {
            None => ModelChoiceV1::Undecided,
            Some(Some(index)) => ModelChoiceV1::Variant(index),
            Some(None) => ModelChoiceV1::Network(from.take()?),
        };
        let imu = if sections.has_imu { Some(from.take()?) } else { None };
        let shadow = if sections.has_shadow {
            Some(Box::new(Self::load(from, SectionsV1 { has_shadow: false, ..sections })?))
        } else {
            None
        };
        Some(Self { model, imu, shadow, body: from.take()? })
    }
}

frozen! {
    /// The part of an estimator that is present for every setup.
    struct EstimatorBodyV1 {
        track: TrackV1,
        /// For an inertial model, the estimate as propagated to the latest IMU row.
        predicted: StateV1,
        alignment: AlignmentV1,
        protection: Option<ProtectionV1>,
        resets: ResetDetectorV1,
        slips: Option<SlipDetectorV1>,
        limits: Vec<LimitMonitorV1>,
        /// The steps that were declared for the last epoch.
        declared: Vec<SlipPartV1>,
        sensors: SensorsV1,
        outputs: OutputsV1,
        /// The last record. It is blank before the first epoch.
        record: Record,
        counts: CountsV1,
        /// One entry for each column.
        histograms: Vec<Option<Box<HistogramV1>>>,
    }

    /// The undetected faults that protection levels account for.
    struct ProtectionV1 {
        /// The column of each fault.
        columns: Vec<usize>,
        /// The effect of each fault on all parameters, one fault after another.
        effects: Vec<f64>,
    }

    /// The state of the test of one limit.
    struct LimitMonitorV1 {
        limit: LimitV1,
        /// The index of its quantity among the estimates of a record.
        place: usize,
        /// The number of epochs in which the quantity was determined, until the baseline is fixed.
        epochs: u32,
        baseline: f64,
        has_baseline: bool,
        /// The latest displacement.
        moved: f64,
        /// The displacement before the last declared step.
        carried: f64,
        /// Whether an alarm is raised for the minimum, the maximum, and a displacement down and up.
        raised: [bool; 4],
    }

    /// The quantities that the model reported in the last epoch.
    struct OutputsV1 {
        quantities: Vec<QuantityV1>,
        /// For each quantity, the start and end of its Jacobian row in `terms`.
        ranges: Vec<(u32, u32)>,
        terms: Vec<TermV1>,
    }

    /// One reported quantity.
    struct QuantityV1 {
        name: Arc<str>,
        sd_name: Arc<str>,
        value: f64,
        /// The change of the value for one unit of its standard deviation.
        scale: f64,
        /// A full turn, for a value that wraps.
        period: Option<f64>,
    }

    /// The counters of a [`Summary`](crate::Summary), under the same names.
    struct CountsV1 {
        epochs: u64,
        observations: u64,
        rejected: u64,
        outliers: u64,
        slips: u64,
        drifts: u64,
        limits: u64,
        resets: u64,
        refused: u64,
        wild: u64,
        late: u64,
        repeated: u64,
        stale: u64,
        gaps: u64,
        sum_of_squares: f64,
        redundancy: u64,
    }

    /// The distribution of one column's w-statistics.
    struct HistogramV1 {
        /// Counts of |w| in quarters of an octave, from 2⁻¹² to 2¹².
        counts: [u32; 96],
        last_sign: bool,
        /// The number of neighbours of equal sign, minus that of neighbours of opposite sign.
        agreement: i64,
        total: u64,
    }
}
