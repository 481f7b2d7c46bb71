//! Measures the noise and the vibration in the IMU's own samples, so that the filter need not rely on a data sheet.
//!
//! The fourth difference of the samples removes all motion that is slow against the sampling rate. What remains lies
//! near half that rate: the sensor's white noise, and vibration that sampling has aliased. Both have about the same
//! density at the low frequencies that matter to the navigation, where they cannot be told from motion.

use serde::{Deserialize, Serialize};

use super::ImuVectors;

/// The variance of the fourth difference of white noise of unit variance: 1² + 4² + 6² + 4² + 1².
const FOURTH_DIFFERENCE_GAIN: f64 = 70.0;

/// The time over which the noise is averaged. It is short, because vibration changes with an engine's speed.
const AVERAGING_SECONDS: f64 = 0.5;

/// The noise in an IMU's latest samples.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub(crate) struct MeasuredNoise {
    /// The power spectral density of white noise on each axis, in rad²/s and m²/s³.
    pub white_density: ImuVectors,
    /// The mean square of the vibration on all accelerometers together, in (m/s²)².
    pub vibration: f64,
}

/// The filters that produce a [`MeasuredNoise`].
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(crate) struct NoiseMeter {
    /// The last sample, followed by its first, second and third difference.
    differences: [ImuVectors; 4],
    /// The number of those that are known.
    known: usize,
    pub noise: MeasuredNoise,
}

impl NoiseMeter {
    /// Forgets the last samples after a gap.
    pub(super) fn restart(&mut self) {
        self.known = 0;
    }

    /// Takes in a sample that covers `step` seconds. `vibration` is its squared distance from the recent mean force.
    #[inline]
    pub(super) fn observe(&mut self, sample: &ImuVectors, vibration: f64, step: f64) {
        let mut difference = *sample;
        for last in &mut self.differences {
            difference = difference - std::mem::replace(last, difference);
        }
        if self.known < self.differences.len() {
            self.known += 1;
            return;
        }
        let weight = step / (AVERAGING_SECONDS + step);
        let MeasuredNoise { white_density, vibration: mean_vibration } = &mut self.noise;
        *white_density += (difference.squared() * (step / FOURTH_DIFFERENCE_GAIN) - *white_density) * weight;
        *mean_vibration += (vibration - *mean_vibration) * weight;
    }
}
