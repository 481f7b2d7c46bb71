//! Low-pass filters the IMU's samples, and detects when they are steady.
//!
//! The preprocessor feeds every sample to an [`ImuAverager`], and passes its [`ImuStatistics`] to the model
//! at each epoch. The model uses them for lever-arm and delay corrections, for stop detection, and for
//! levelling during alignment.

use nalgebra::Vector3;
use serde::{Deserialize, Serialize};

use super::{ImuScalars, ImuVectors};

/// The time constant of [`ImuStatistics::fast`], which is also its lag. It is just long enough to remove
/// vibration.
pub(in crate::models::ins) const FAST_LAG_SECONDS: f64 = 0.06;
/// The time constant of [`ImuStatistics::slow`], which is also its lag.
pub(in crate::models::ins) const SLOW_LAG_SECONDS: f64 = 0.2;
/// The time constant of [`ImuStatistics::mean`].
pub(in crate::models::ins) const MEAN_SECONDS: f64 = 1.0;

/// The number of block means that the steadiness test compares.
const BLOCK_COUNT: usize = 4;

/// The thresholds of the steadiness test. All are empirical.
struct SteadinessOptions {
    /// The length of a block in seconds. It must be long enough for vibration to cancel in a block's mean.
    block_seconds: f64,
    /// The scatter of the block means on a platform at rest, beyond white noise, in rad/s and m/s². The value must
    /// be positive.
    scatter_at_rest: ImuScalars,
    /// The multiple of the white noise's variance that is allowed in addition. The value must be at least 1.
    noise_margin: f64,
    /// Steadiness ends at once when the squared change of the specific force exceeds this multiple of the
    /// allowed variance. The value must exceed 1.
    start_margin: f64,
}

impl SteadinessOptions {
    const DEFAULT: Self = Self {
        block_seconds: 0.25,
        scatter_at_rest: ImuScalars { gyro: 0.008, accel: 0.06 },
        noise_margin: 3.0,
        start_margin: 16.0,
    };
}

const OPTIONS: SteadinessOptions = SteadinessOptions::DEFAULT;

/// Averages of the recent IMU samples, in rad/s and m/s², with the biases still in them.
///
/// The specific forces are rotated into the IMU's present axes. Everything is zero during a gap.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub(crate) struct ImuStatistics {
    /// The present rate and force without vibration.
    pub fast: ImuVectors,
    /// An average with a longer lag than `fast`. The difference between the two gives the trend.
    pub slow: ImuVectors,
    /// The mean over about a second.
    pub mean: ImuVectors,
    /// The time for which the IMU has given rows without a gap.
    pub continuous_seconds: f64,
    /// The time for which the samples have been steady, as they are at rest or in a smooth ride.
    pub steady_seconds: f64,
}

impl ImuStatistics {
    /// Returns whether the IMU is giving usable rows.
    pub(in crate::models::ins) fn is_available(&self) -> bool {
        self.continuous_seconds > 0.0
    }

    /// Returns whether the samples are steady.
    pub(in crate::models::ins) fn is_steady(&self) -> bool {
        self.steady_seconds > 0.0
    }
}

/// Returns the largest variance of the block means that counts as steady, in (rad/s)² and (m/s²)².
///
/// `white_density` is the power spectral density of each axis's white noise.
pub(in crate::models::ins) fn max_steady_variance(white_density: &ImuVectors) -> ImuScalars {
    let variance = |scatter: f64, density: Vector3<f64>| {
        scatter * scatter + OPTIONS.noise_margin * density.sum() / OPTIONS.block_seconds
    };
    ImuScalars {
        gyro: variance(OPTIONS.scatter_at_rest.gyro, white_density.gyro),
        accel: variance(OPTIONS.scatter_at_rest.accel, white_density.accel),
    }
}

/// The filters that produce [`ImuStatistics`].
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(crate) struct ImuAverager {
    pub averages: ImuStatistics,
    /// The means of the last complete blocks, newest first.
    pub blocks: [ImuVectors; BLOCK_COUNT],
    /// The integral of the samples in the incomplete block.
    pub open_block: ImuVectors,
    pub open_block_seconds: f64,
    /// The mean of the blocks, while they are steady.
    pub steady_mean: Option<ImuVectors>,
}

impl ImuAverager {
    /// Restarts the averages after a gap.
    pub(super) fn reset(&mut self) {
        *self = Self { blocks: self.blocks, ..Self::default() };
    }

    /// Takes in a sample that covers `step` seconds. `max_variance` comes from [`max_steady_variance`].
    #[inline]
    pub(super) fn observe(&mut self, sample: &ImuVectors, step: f64, max_variance: ImuScalars) {
        let ImuStatistics { fast, slow, mean, continuous_seconds, .. } = &mut self.averages;
        *continuous_seconds += step;
        let turn = sample.gyro * step;
        for (average, lag) in [(fast, FAST_LAG_SECONDS), (slow, SLOW_LAG_SECONDS), (mean, MEAN_SECONDS)] {
            // Rotate the averaged force into the present axes, to second order in the turn.
            let swing = turn.cross(&average.accel);
            average.accel += turn.cross(&swing) / 2.0 - swing;
            let weight = step / continuous_seconds.min(lag + step);
            *average += (*sample - *average) * weight;
        }

        self.open_block += *sample * step;
        self.open_block_seconds += step;
        if self.open_block_seconds >= OPTIONS.block_seconds {
            self.close_block(max_variance);
        }
        // A platform that starts to move must not count as steady until its block is complete.
        if let Some(mean) = &self.steady_mean
            && (self.averages.fast.accel - mean.accel).norm_squared()
                > OPTIONS.start_margin * max_variance.accel
        {
            self.steady_mean = None;
        }
        self.averages.steady_seconds =
            if self.steady_mean.is_some() { self.averages.steady_seconds + step } else { 0.0 };
    }

    /// Completes the open block, and tests whether the last blocks are steady.
    fn close_block(&mut self, max_variance: ImuScalars) {
        self.blocks.rotate_right(1);
        self.blocks[0] = std::mem::take(&mut self.open_block) / std::mem::take(&mut self.open_block_seconds);
        let count = BLOCK_COUNT as f64;
        let mean = self.blocks.iter().fold(ImuVectors::default(), |sum, &block| sum + block) / count;
        let deviations = self.blocks.map(|block| block - mean);
        let gyro_variance = deviations.iter().map(|one| one.gyro.norm_squared()).sum::<f64>() / count;
        let accel_variance = deviations.iter().map(|one| one.accel.norm_squared()).sum::<f64>() / count;
        let is_steady = gyro_variance <= max_variance.gyro && accel_variance <= max_variance.accel;
        self.steady_mean = is_steady.then_some(mean);
    }

    /// Returns the present statistics. While the samples are steady, the mean is that of the blocks.
    pub(super) fn statistics(&self) -> ImuStatistics {
        ImuStatistics { mean: self.steady_mean.unwrap_or(self.averages.mean), ..self.averages }
    }
}
