//! The preprocessor's output for one time stamp, which the estimator logs and the strapdown integrates.

use nalgebra::Vector3;
use serde::{Deserialize, Serialize};

use super::{AidSelection, ImuStatistics, ImuVectors, MeasuredNoise};

/// What the IMU sensed from one time stamp of the stream to the next, in the axes forward, right and down.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
#[serde(from = "PackedIncrement", into = "PackedIncrement")]
pub(crate) struct ImuIncrement {
    /// The length of the interval, in seconds.
    pub dt: f64,
    /// The rotation vector in rad and the integral of the specific force in m/s, with the biases still in
    /// them. It is `None` in a gap, and while the IMU is not trusted.
    pub delta: Option<ImuVectors>,
    /// The variance that vibration, clipping or a gap adds to each element of `delta`.
    pub extra_variance: ImuVectors,
    /// The averages of the recent samples. Only the last increment of an epoch has them.
    pub statistics: Option<ImuStatistics>,
    /// What else the preprocessor has found. Only the last increment of an epoch has it.
    pub findings: Option<InputFindings>,
}

/// What the preprocessor tells the model at each epoch, beside the averages of the samples.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct InputFindings {
    pub noise: MeasuredNoise,
    pub aids: AidSelection,
    /// The first mean rate in rad/s that was too large for the platform, if there has been one.
    pub excessive_rate: Option<f64>,
}

/// The stored form of an [`ImuIncrement`]: its fields in order, with the gyros' vector first in each pair.
/// It has no field names, because a checkpoint holds hundreds of increments.
#[derive(Serialize, Deserialize)]
struct PackedIncrement(
    f64,
    Option<[Vector3<f64>; 2]>,
    [Vector3<f64>; 2],
    Option<ImuStatistics>,
    #[serde(default)] Option<InputFindings>,
);

impl From<ImuIncrement> for PackedIncrement {
    fn from(increment: ImuIncrement) -> Self {
        let pack = |vectors: ImuVectors| [vectors.gyro, vectors.accel];
        Self(
            increment.dt,
            increment.delta.map(pack),
            pack(increment.extra_variance),
            increment.statistics,
            increment.findings,
        )
    }
}

impl From<PackedIncrement> for ImuIncrement {
    fn from(PackedIncrement(dt, delta, extra_variance, statistics, findings): PackedIncrement) -> Self {
        let unpack = |[gyro, accel]: [Vector3<f64>; 2]| ImuVectors { gyro, accel };
        Self { dt, delta: delta.map(unpack), extra_variance: unpack(extra_variance), statistics, findings }
    }
}
