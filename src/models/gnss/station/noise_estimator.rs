//! Estimates the noise of one axis of a station from its earlier values.
//!
//! The station model passes in each residual (the fix minus the modelled signal), and gets back the standard
//! deviations of the white noise and of the two Gauss-Markov components for the next epoch. A value is used
//! only after it has been tested, so it never affects its own test.
//!
//! The method is a robust recursive variogram: half the mean square of the differences of residuals that are
//! 1, 4 and 16 samples apart. These three points determine the three variances. Each difference is clipped, so
//! that an outlier or a slip (a lasting jump) has little effect. Variances are relative to the *stated* ones,
//! which are the variances that the fixes have before this estimator scales them.
//!
//! Seismic waves in high-rate data are detected separately, and raise the white noise while they last.

use serde::{Deserialize, Serialize};

use super::{CORRELATED_COMPONENTS, StationSettings};
use crate::models::receiver::scatter::{Memory, inflated, update_clipped_mean};

/// The lags at which the variogram is estimated, in samples.
const LAGS: [usize; 3] = [1, 4, 16];
/// The number of residuals that the longest lag needs.
const HISTORY_LENGTH: usize = LAGS[2] + 1;
/// The number of recent differences whose median detects shaking. It is odd, and below [`HISTORY_LENGTH`].
const SHAKING_WINDOW: usize = 7;
/// The median of the square of a standard normal variable.
const CHI_SQUARE_MEDIAN: f64 = 0.454_936;

/// The thresholds of the noise estimator. All are positive. They were chosen by experiment on
/// series of real stations.
struct NoiseEstimatorOptions {
    /// The memory of the variogram at lag 1. The typical stated standard deviation has the same longest memory.
    scale_memory: Memory,
    /// The memory of the variogram at the longer lags.
    correlation_memory: Memory,
    /// The initial variogram at lag 1: until data say otherwise, stated variances are this many times too small.
    initial_variance_factor: f64,
    /// The largest number of samples for which the variance is [`inflated`]. An average with a finite memory never
    /// becomes exact.
    max_effective_samples: f64,
    /// The least variance of each of the three components, as a fraction (below 1) of the variogram at lag 1.
    min_component_fraction: f64,
    /// Shaking starts when the variance of recent differences exceeds this multiple of the variogram at lag 1.
    shaking_start_ratio: f64,
    /// Shaking continues while that variance exceeds this multiple, which is below `shaking_start_ratio`.
    shaking_continue_ratio: f64,
    /// The factor from that variance to the white noise during shaking. Seismic waves are smooth, so they
    /// move the antenna further than the difference of neighbouring samples shows.
    shaking_variance_factor: f64,
    /// The factor (below 1) by which the variance of shaking decays in each sample.
    shaking_decay: f64,
}

const OPTIONS: NoiseEstimatorOptions = NoiseEstimatorOptions::DEFAULT;

impl NoiseEstimatorOptions {
    const DEFAULT: Self = Self {
        scale_memory: Memory { prior_samples: 0.5, max_samples: 100.0 },
        correlation_memory: Memory { prior_samples: 10.0, max_samples: 400.0 },
        initial_variance_factor: 9.0,
        max_effective_samples: 150.0,
        min_component_fraction: 0.2,
        shaking_start_ratio: 25.0,
        shaking_continue_ratio: 6.0,
        shaking_variance_factor: 4.0,
        shaking_decay: 0.9,
    };
}

/// The running noise estimate of one axis.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(crate) struct NoiseEstimator {
    /// The number of residuals so far.
    pub samples: u64,
    /// The variogram at lag 1, relative to the stated variance.
    pub variogram: f64,
    /// The variogram at lags 4 and 16, relative to that at lag 1.
    pub variogram_ratios: [f64; 2],
    /// The variance of seismic shaking, relative to the stated variance.
    pub shaking_variance: f64,
    /// The running geometric mean of the stated standard deviations, in metres.
    pub typical_sd: f64,
    /// Whether the newest residual has yet to enter the variogram.
    pub has_pending_sample: bool,
    /// The latest residuals in metres, newest first.
    pub residuals: [f64; HISTORY_LENGTH],
    /// The stated variance of each of `residuals`, in m².
    pub variances: [f64; HISTORY_LENGTH],
}

/// The noise model of one axis for one epoch.
pub(super) struct AxisNoise {
    /// The factor from the stated standard deviation of a fix to that of its white noise.
    pub white_scale: f64,
    /// The standard deviations of the short and the long Gauss-Markov component, in metres.
    pub correlated_sds: [f64; 2],
}

/// Returns, for each lag, the variogram 1 − exp(−lag/τ) of each Gauss-Markov component at unit variance.
fn unit_variograms(settings: &StationSettings) -> [[f64; 2]; 3] {
    LAGS.map(|lag| {
        CORRELATED_COMPONENTS
            .map(|component| -(-(lag as f64) / (component.time_factor * settings.correlation_steps)).exp_m1())
    })
}

/// Returns the variances of the Gauss-Markov components that the model file sets, relative to the white noise.
fn configured_variances(settings: &StationSettings) -> [f64; 2] {
    CORRELATED_COMPONENTS.map(|component| component.variance_share * settings.correlated.powi(2))
}

impl NoiseEstimator {
    /// Starts from the correlation that `settings` give. `sd` is the stated standard deviation of the first fix.
    pub(super) fn new(settings: &StationSettings, sd: f64) -> Self {
        let [short, long] = configured_variances(settings);
        let [lag_1, lag_4, lag_16] =
            unit_variograms(settings).map(|unit| 1.0 + short * unit[0] + long * unit[1]);
        Self {
            samples: 0,
            variogram: OPTIONS.initial_variance_factor,
            variogram_ratios: [lag_4 / lag_1, lag_16 / lag_1],
            shaking_variance: 0.0,
            typical_sd: sd,
            has_pending_sample: false,
            residuals: [0.0; HISTORY_LENGTH],
            variances: [0.0; HISTORY_LENGTH],
        }
    }

    /// Returns whether the axis has had enough values to detect shaking, and for its position to be trusted.
    pub(super) fn has_history(&self) -> bool {
        self.samples > SHAKING_WINDOW as u64
    }

    /// Stores a residual and its stated standard deviation, both in metres. The residual enters the variogram
    /// at the next call of [`update`](Self::update).
    pub(super) fn push(&mut self, residual: f64, sd: f64) {
        self.residuals.copy_within(..HISTORY_LENGTH - 1, 1);
        self.variances.copy_within(..HISTORY_LENGTH - 1, 1);
        self.residuals[0] = residual;
        self.variances[0] = sd * sd;
        self.has_pending_sample = true;
        self.samples = self.samples.saturating_add(1);
        let weight = (self.samples as f64).min(OPTIONS.scale_memory.max_samples).recip();
        self.typical_sd *= (sd / self.typical_sd).powf(weight);
    }

    /// Updates the variogram with the newest residual, if there is one that has not been used.
    pub(super) fn update(&mut self) {
        if !std::mem::take(&mut self.has_pending_sample) || self.samples < 2 {
            return;
        }
        if self.has_history() {
            self.update_shaking();
        }
        let samples = self.samples as f64;
        for (k, &lag) in LAGS[1..].iter().enumerate() {
            if self.samples > lag as u64 && self.shaking_variance < self.variogram {
                let ratio = self.squared_difference(0, lag) / self.variogram;
                let memory = OPTIONS.correlation_memory.length(samples);
                update_clipped_mean(&mut self.variogram_ratios[k], ratio, memory);
            }
        }
        let square = self.squared_difference(0, 1);
        let memory = OPTIONS.scale_memory.length(samples);
        update_clipped_mean(&mut self.variogram, square, memory);
    }

    /// Returns the squared difference of two stored residuals, divided by its stated variance.
    fn squared_difference(&self, newer: usize, older: usize) -> f64 {
        (self.residuals[newer] - self.residuals[older]).powi(2)
            / (self.variances[newer] + self.variances[older])
    }

    /// Detects shaking from the median of the recent squared differences, which one outlier or slip cannot raise.
    fn update_shaking(&mut self) {
        let mut squares: [f64; SHAKING_WINDOW] = std::array::from_fn(|k| self.squared_difference(k, k + 1));
        squares.sort_by(f64::total_cmp);
        let recent_variance = squares[SHAKING_WINDOW / 2] / CHI_SQUARE_MEDIAN;
        let is_shaking = self.shaking_variance > self.variogram;
        let ratio = if is_shaking { OPTIONS.shaking_continue_ratio } else { OPTIONS.shaking_start_ratio };
        let detected = if recent_variance > ratio * self.variogram {
            // The bound keeps absurd input from making the variance infinite, which would never decay.
            OPTIONS.shaking_variance_factor * recent_variance.min(1.0 / f64::EPSILON)
        } else {
            0.0
        };
        self.shaking_variance = detected.max(self.shaking_variance * OPTIONS.shaking_decay);
    }

    /// Returns the current noise model: the estimated one, or the configured one if `settings.learn` is off.
    pub(super) fn noise(&self, settings: &StationSettings) -> AxisNoise {
        if !settings.learn {
            let correlated_sds =
                configured_variances(settings).map(|variance| variance.sqrt() * self.typical_sd);
            return AxisNoise { white_scale: 1.0, correlated_sds };
        }
        // At each lag, variogram = white + short · unit[0] + long · unit[1]. The white part cancels in the
        // differences between lags, which leaves two equations for `short` and `long`. All three variances
        // are relative to the variogram at lag 1.
        let [lag_1, lag_4, lag_16] = unit_variograms(settings);
        let first = [0, 1].map(|k| lag_4[k] - lag_1[k]);
        let second = [0, 1].map(|k| lag_16[k] - lag_4[k]);
        let first_rise = self.variogram_ratios[0] - 1.0;
        let second_rise = self.variogram_ratios[1] - self.variogram_ratios[0];
        let bounded = |variance: f64, max: f64| variance.min(max).max(OPTIONS.min_component_fraction);
        let long =
            (first[0] * second_rise - second[0] * first_rise) / (first[0] * second[1] - second[0] * first[1]);
        let long = bounded(long, 1.0 / lag_1[1]);
        let short = bounded((first_rise - long * first[1]) / first[0], (1.0 - long * lag_1[1]) / lag_1[0]);
        let white = bounded(1.0 - short * lag_1[0] - long * lag_1[1], 1.0);

        let inflated = inflated(self.variogram, (self.samples as f64).min(OPTIONS.max_effective_samples));
        AxisNoise {
            white_scale: (inflated * white).max(self.shaking_variance).sqrt(),
            correlated_sds: [short, long].map(|variance| (inflated * variance).sqrt() * self.typical_sd),
        }
    }
}
