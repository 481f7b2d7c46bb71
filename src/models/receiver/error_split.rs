//! Learns how the stated variance of a fix divides into white noise and an error that lasts.
//!
//! `fix_errors` keeps one [`ErrorSplit`] for the horizontal axes and one for the height. The white part shows in the
//! scatter between neighbouring fixes. The lasting part cannot be seen in so short a time, so it is taken to be all that
//! the receiver states beyond the white part. All variances here are relative to the stated one.

use serde::{Deserialize, Serialize};

use super::scatter::{Memory, inflated, update_clipped_mean};
use crate::model::Residuals;
use crate::models::noise_factor::NoiseFactor;

/// The thresholds of the split. All are positive.
struct SplitOptions {
    /// The memory of the scatter. The longest makes it good to about 7 %, and follows a change within minutes.
    memory: Memory,
    /// Until this many differences have been seen, the correlated share is at least `initial_share`, and the white
    /// noise is taken to be all of the stated variance. Both parts are then on the safe side.
    initial_samples: f64,
    initial_share: f64,
    /// Errors count as correlated once the scatter is this many of its own standard deviations below the stated
    /// variance, and as white again when it is within half as many.
    significance_sds: f64,
    /// The least scatter that is estimated, and the least that is guessed after a change of the receiver's mode.
    min_scatter: f64,
    min_guessed_scatter: f64,
    /// A change of the stated variance by more than this factor, above 1, is a change of the receiver's mode, such as
    /// from a fixed to a float RTK solution.
    mode_change_factor: f64,
    /// The least share of an innovation that is taken to stay in the residual; see [`ErrorSplit::observe`]. A filter that
    /// follows its fixes more closely hardly averages them, so the split matters little.
    min_residual_share: f64,
}

const OPTIONS: SplitOptions = SplitOptions {
    memory: Memory { prior_samples: 0.5, max_samples: 400.0 },
    initial_samples: 6.0,
    initial_share: 0.5,
    significance_sds: 3.0,
    min_scatter: 0.02,
    min_guessed_scatter: 0.1,
    mode_change_factor: 9.0,
    min_residual_share: 0.25,
};

/// The least white noise with which fixes are weighted, unless the model file states the split. A receiver's smoothing
/// hides errors that last for a few seconds from the scatter, and this floor stands for them.
pub(super) const MIN_WHITE_SHARE: f64 = 0.25;

/// The variance of a mean of n squared second differences of white noise is this/n, relative to the squared mean. The
/// value is 2 (1 + 2 (2/3)² + 2 (1/6)²), from the correlations of neighbouring differences.
const MEAN_SQUARE_VARIANCE: f64 = 35.0 / 9.0;

/// What has been learnt about the errors of the horizontal axes, or of the height.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(crate) struct ErrorSplit {
    /// The estimated variance of the white noise, and the number of differences behind it.
    scatter: f64,
    samples: f64,
    /// The means of a fix's innovation times its residual after the update, and of its squared innovation.
    mean_product: f64,
    mean_square: f64,
    /// Whether the scatter is significantly below the stated variance.
    is_correlated: bool,
    /// The stated variance at the last change of the receiver's mode, in m².
    mode_variance: f64,
    /// The factor by which the correlated error changes faster than its correlation time says.
    pub(super) speed: NoiseFactor,
    /// The factor, at least 1, by which the correlated variance has been seen to exceed what the receiver states.
    pub(super) excess: f64,
}

impl Default for ErrorSplit {
    fn default() -> Self {
        Self {
            scatter: 1.0,
            samples: 0.0,
            mean_product: 0.0,
            mean_square: 0.0,
            is_correlated: false,
            mode_variance: 0.0,
            speed: NoiseFactor::default(),
            excess: 1.0,
        }
    }
}

impl ErrorSplit {
    /// Takes in the stated `variance` of a new fix, in m². After a change of mode, the white noise keeps its size in
    /// metres as a first guess, and is learnt again.
    #[inline]
    pub(super) fn follow_mode(&mut self, variance: f64) {
        let factor = OPTIONS.mode_change_factor;
        if variance > factor * self.mode_variance || self.mode_variance > factor * variance {
            let known = (self.samples > 0.0).then(|| (self.scatter * self.mode_variance / variance).min(1.0));
            let samples = self.samples.min(OPTIONS.initial_samples);
            *self =
                Self { scatter: known.unwrap_or(1.0), samples, mode_variance: variance, ..Self::default() };
            self.scatter = self.scatter.max(OPTIONS.min_guessed_scatter);
            self.decide();
        }
    }

    /// Takes in a second `difference` of the errors, and the `residuals` of the latest fix in it. `stated_variance` is
    /// that of the fix, in m².
    ///
    /// The differences are taken against the predicted motion, which carries some of the fixes' noise. If the share ρ of
    /// each innovation stays in the residual, a difference has the variance 2 (1 + ρ + ρ²)/ρ times that of the white
    /// noise. That is the usual 6 where the motion is known, with ρ = 1.
    #[inline]
    pub(super) fn observe(&mut self, difference: f64, residuals: Residuals, stated_variance: f64) {
        self.samples += 1.0;
        let length = OPTIONS.memory.length(self.samples);
        let (weight, innovation) = (length.recip(), residuals.before / stated_variance);
        self.mean_product += (innovation * residuals.after - self.mean_product) * weight;
        self.mean_square += (innovation * residuals.before - self.mean_square) * weight;
        let share = match self.mean_square > 0.0 {
            true => (self.mean_product / self.mean_square).clamp(OPTIONS.min_residual_share, 1.0),
            false => 1.0,
        };
        let square =
            difference * difference * share / (2.0 * (1.0 + share + share * share) * stated_variance);
        update_clipped_mean(&mut self.scatter, square, length);
        // A much smaller value would be slow to rise again, because each difference is clipped.
        self.scatter = self.scatter.max(OPTIONS.min_scatter);
        self.decide();
    }

    #[inline]
    fn decide(&mut self) {
        // A running mean of the length n is as precise as a plain mean of about 1.5 n values.
        let effective_samples = 1.5 * OPTIONS.memory.length(self.samples);
        let sds = if self.is_correlated { OPTIONS.significance_sds / 2.0 } else { OPTIONS.significance_sds };
        let deficit = self.scatter.recip() - 1.0;
        self.is_correlated =
            deficit > 0.0 && deficit * deficit * effective_samples > sds * sds * MEAN_SQUARE_VARIANCE;
    }

    /// Returns the variance of the white noise with which fixes are weighted.
    #[inline]
    pub(super) fn white_share(&self) -> f64 {
        match self.is_correlated {
            true => inflated(self.scatter, self.samples).clamp(MIN_WHITE_SHARE, 1.0),
            false => 1.0,
        }
    }

    /// Returns the variance of the correlated error.
    #[inline]
    pub(super) fn correlated_share(&self) -> f64 {
        let learnt = if self.is_correlated { (1.0 - self.scatter) * self.excess } else { 0.0 };
        if self.samples <= OPTIONS.initial_samples { learnt.max(OPTIONS.initial_share) } else { learnt }
    }

    /// Returns the estimated variance of the white noise, or `None` if the errors count as white.
    pub(super) fn scatter(&self) -> Option<f64> {
        self.is_correlated.then_some(self.scatter)
    }
}
