//! The robust running mean of squared differences from which white noise is told from time-correlated noise.
//!
//! The difference of two neighbouring fixes contains their white noise, and almost nothing of an error that lasts. The
//! station model (`gnss::station`) and the model of an ordinary receiver's errors (`fix_errors`) both learn their noise
//! from such differences, relative to the variances that the fixes state.

/// Differences are clipped at this many standard deviations, so that an outlier or a jump has little effect.
const CLIP_SDS: f64 = 3.0;
/// The variance of a standard normal variable that is clipped at [`CLIP_SDS`]. Dividing by it removes the bias of
/// clipping.
const CLIPPED_VARIANCE: f64 = 0.995;
/// The lower bound of a mean square. Repeated values must not drive a variance to zero.
const MIN_MEAN_SQUARE: f64 = 1e-4;
/// A variance from n samples is multiplied by 1 + this/n, much as Student's t would widen it. The value was chosen by
/// experiment on series of real stations.
const INFLATION_SAMPLES: f64 = 12.0;

/// How far back a running mean reaches, in samples.
#[derive(Debug, Clone, Copy)]
pub(in crate::models) struct Memory {
    /// The weight of the initial value.
    pub prior_samples: f64,
    /// The longest averaging length.
    pub max_samples: f64,
}

impl Memory {
    /// Returns the averaging length after this many `samples`. Averaging over only half of the samples so far makes
    /// the initial value fade quickly.
    pub(in crate::models) fn length(self, samples: f64) -> f64 {
        (samples / 2.0 + self.prior_samples).min(self.max_samples)
    }
}

/// Moves `mean` towards a clipped `square`, as an average over about `length` values.
#[inline]
pub(in crate::models) fn update_clipped_mean(mean: &mut f64, square: f64, length: f64) {
    let clipped = square.min(CLIP_SDS * CLIP_SDS * *mean);
    *mean += (clipped / CLIPPED_VARIANCE - *mean) / length;
    *mean = mean.max(MIN_MEAN_SQUARE);
}

/// Widens a `variance` for the uncertainty that it has after so few `samples`.
pub(in crate::models) fn inflated(variance: f64, samples: f64) -> f64 {
    variance * (1.0 + INFLATION_SAMPLES / samples.max(1.0))
}
