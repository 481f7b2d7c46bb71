//! Learns a factor on a process noise that is stated too small, from the filter's corrections.
//!
//! If the noise is right, the corrections of a variable are independent from epoch to epoch, so the square of their
//! sum over a few seconds equals the sum of their variances on average. If the noise is too small, the filter lags
//! behind the truth, its corrections keep their sign, and that ratio grows. A cumulative sum (Page's CUSUM) turns the
//! excess into the logarithm of the factor. The factor rises within seconds and falls over minutes, because the
//! errors of real sensors come in bursts. It is never below 1.
//!
//! A rejected value causes no correction, so outliers do not raise the factor.

use serde::{Deserialize, Serialize};

use crate::model::Correction;

/// The settings of one [`NoiseFactor`]. All are positive.
pub(super) struct NoiseFactorOptions {
    /// The time over which corrections are summed.
    pub window_seconds: f64,
    /// A window is evidence if its chi-square exceeds its degrees of freedom by more than this. With a correct model and
    /// three variables, 7 % of the windows exceed 4, and 2 % exceed 6.8. The evidence that chance gives in a minute
    /// should be less than what fades in it, or the factor creeps up, so a shorter window needs a larger allowance.
    pub allowance: f64,
    /// The largest factor on the variance.
    pub max_factor: f64,
}

/// The constants of the cumulative sum, which all factors share. They are judgements, and all are positive.
struct CusumOptions {
    /// The evidence for each further unit of chi-square, and the most that one window can give.
    gain: f64,
    max_rise: f64,
    /// The time in which the evidence falls by 1, and so the factor by e.
    fall_seconds: f64,
    /// The evidence up to which the factor stays 1, so that chance seldom raises it.
    dead_band: f64,
}

const CUSUM: CusumOptions = CusumOptions { gain: 0.25, max_rise: 1.5, fall_seconds: 60.0, dead_band: 1.0 };

/// The running estimate of a factor on a variance.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub(crate) struct NoiseFactor {
    /// The sum of each variable's corrections in the open window, and the sum of their variances.
    sums: [f64; 3],
    variances: [f64; 3],
    /// The length of the open window.
    seconds: f64,
    /// The cumulative sum. Its excess over the dead band is the logarithm of the factor.
    evidence: f64,
    /// The factor minus 1.
    excess: f64,
}

impl NoiseFactor {
    /// Returns the factor on the variance.
    pub(super) fn get(&self) -> f64 {
        1.0 + self.excess
    }

    /// Adds the corrections of up to three variables in an epoch that comes `dt` seconds after the previous one.
    /// A correction that is `None` discards the open window.
    #[inline]
    pub(super) fn add(&mut self, corrections: impl IntoIterator<Item = Option<Correction>>, dt: f64) {
        self.seconds += dt;
        for (k, correction) in corrections.into_iter().enumerate() {
            let Some(correction) = correction else { return self.discard_window() };
            self.sums[k] += correction.value;
            self.variances[k] += correction.variance;
        }
    }

    /// Takes in a slip, which may be a burst of noise that the filter has failed to follow. One slip only uses up the dead
    /// band, so the factor rises if further evidence comes within a minute or so.
    pub(super) fn note_slip(&mut self, options: &NoiseFactorOptions) {
        self.set_evidence(self.evidence + CUSUM.dead_band, options);
    }

    #[inline]
    fn set_evidence(&mut self, evidence: f64, options: &NoiseFactorOptions) {
        self.evidence = evidence;
        if evidence > CUSUM.dead_band || self.excess > 0.0 {
            self.evidence = evidence.min(CUSUM.dead_band + options.max_factor.ln());
            self.excess = (self.evidence - CUSUM.dead_band).max(0.0).exp_m1();
        }
    }

    fn discard_window(&mut self) {
        *self = Self { evidence: self.evidence, excess: self.excess, ..Self::default() };
    }

    /// Updates the factor if the open window is long enough. The caller must call this only after an epoch with a fix,
    /// so that the factor does not fade while nothing tests it.
    #[inline]
    pub(super) fn close_window(&mut self, options: &NoiseFactorOptions) {
        if self.seconds < options.window_seconds {
            return;
        }
        let informed = || (0..3).filter(|&k| self.variances[k] > 0.0);
        let count = informed().count() as f64;
        let chi_square: f64 = informed().map(|k| self.sums[k] * self.sums[k] / self.variances[k]).sum();
        if count > 0.0 && chi_square.is_finite() {
            let rise = (CUSUM.gain * (chi_square - count - options.allowance)).clamp(0.0, CUSUM.max_rise);
            let fall = options.window_seconds / CUSUM.fall_seconds;
            self.set_evidence((self.evidence + rise - fall).max(0.0), options);
        }
        self.discard_window();
    }
}
