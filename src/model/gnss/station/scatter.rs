//! Learns the noise of one axis from its earlier values alone.
//!
//! It follows two points of the variogram of what the model's signal leaves over: half the mean
//! square of the differences over one step, and over `LAG` steps. Each difference is clipped, so an
//! outlier or a slip hardly counts. All is in units of the stated sds.

use super::{LONG_SHARE, LONG_TIMES, Settings};

const LAG: usize = 8;
/// Differences count up to so many sds. That leaves a normal variance with the share `KEPT`.
const CLIP: f64 = 3.0;
const KEPT: f64 = 0.995;
/// The values that the scale remembers, and the correlation.
const SCALE_MEMORY: f64 = 100.0;
const CORRELATION_MEMORY: f64 = 400.0;
/// Until it is learnt, stated variances are taken to be this many times too small.
const FIRST_FACTOR: f64 = 9.0;
/// A variance from n values is widened by 1 + `DOUBT`/n, much as Student's t would.
const DOUBT: f64 = 12.0;
/// Values that repeat must not bring the variance to zero.
const SMALLEST_FACTOR: f64 = 1e-4;
/// The ground shakes when the median of the latest differences is this many times the usual.
const SHAKING: f64 = 9.0;
/// Waves are smooth, so they stray further than one step shows. They die down by `CALMING` a step.
const WAVES: f64 = 4.0;
const CALMING: f64 = 0.97;
/// The median of a unit normal's square.
const MEDIAN_SQUARE: f64 = 0.454_936;

/// The entries that it takes in the state: its scalars, and the latest values with their variances.
pub(super) const SLOTS: usize = 6 + 2 * (LAG + 1);

pub(super) struct Scatter<'a> {
    count: &'a mut f64,
    /// The variogram at one step, and its ratio from there to `LAG` steps.
    near: &'a mut f64,
    rise: &'a mut f64,
    shaking: &'a mut f64,
    /// The usual stated sd.
    usual_sd: &'a mut f64,
    /// Whether the newest value is still to be learnt from.
    is_new: &'a mut f64,
    /// The newest first.
    latest: &'a mut [[f64; 2]],
}

/// The noise of an axis.
pub(super) struct Noise {
    /// Multiplies a stated sd.
    pub scale: f64,
    /// The sd of the short correlated part, in metres.
    pub correlated: f64,
}

/// The variogram of correlated noise whose short part has unit variance.
fn variogram(settings: &Settings, steps: f64) -> f64 {
    let share = |times: f64| -(-steps / (times * settings.correlation_steps)).exp_m1();
    share(1.0) + LONG_SHARE * share(LONG_TIMES)
}

impl<'a> Scatter<'a> {
    pub(super) fn in_slots(slots: &'a mut [f64; SLOTS]) -> Self {
        let [count, near, rise, shaking, usual_sd, is_new, latest @ ..] = slots;
        Self { count, near, rise, shaking, usual_sd, is_new, latest: latest.as_chunks_mut().0 }
    }

    pub(super) fn start(&mut self, settings: &Settings, sd: f64) {
        let [near, far] =
            [1.0, LAG as f64].map(|steps| 1.0 + settings.correlated.powi(2) * variogram(settings, steps));
        (*self.near, *self.rise, *self.usual_sd) = (FIRST_FACTOR, far / near, sd);
    }

    /// Whether it had a value before the newest.
    pub(super) fn has_history(&self) -> bool {
        *self.count > 1.0
    }

    /// Keeps a value, to be learnt from once it has been tested.
    pub(super) fn keep(&mut self, residual: f64, sd: f64) {
        self.latest.rotate_right(1);
        (self.latest[0], *self.is_new) = ([residual, sd * sd], 1.0);
        *self.count += 1.0;
        let pull = (sd / *self.usual_sd).ln() / self.count.min(SCALE_MEMORY);
        *self.usual_sd *= pull.exp();
    }

    pub(super) fn learn(&mut self) {
        if std::mem::take(self.is_new) == 0.0 || !self.has_history() {
            return;
        }
        let square = |newer: usize, older: usize| {
            let ([a, a_variance], [b, b_variance]) = (self.latest[newer], self.latest[older]);
            (a - b).powi(2) / (a_variance + b_variance)
        };
        let clipped = |square: f64, usual: f64| square.min(CLIP * CLIP * usual) / KEPT;
        if *self.count > LAG as f64 {
            let mut squares: [f64; LAG - 1] = std::array::from_fn(|k| square(k, k + 1));
            squares.sort_by(f64::total_cmp);
            let recent = squares[squares.len() / 2] / MEDIAN_SQUARE;
            *self.shaking =
                (*self.shaking * CALMING).max(f64::from(recent > SHAKING * *self.near) * WAVES * recent);
            if *self.shaking < *self.near {
                let rise = clipped(square(0, LAG) / *self.near, *self.rise);
                *self.rise += (rise - *self.rise) / (*self.count / 2.0 + 10.0).min(CORRELATION_MEMORY);
            }
        }
        let near = clipped(square(0, 1), *self.near);
        *self.near += (near - *self.near) / (*self.count / 2.0 + 0.5).min(SCALE_MEMORY);
        *self.near = self.near.max(SMALLEST_FACTOR);
    }

    pub(super) fn noise(&self, settings: &Settings) -> Noise {
        if !settings.learn {
            return Noise { scale: 1.0, correlated: settings.correlated * *self.usual_sd };
        }
        // near = white + correlated · variogram(1), and likewise at LAG steps. Neither part is taken
        // to be all of it, and no receiver's noise is quite white.
        let [at_one, at_lag] = [1.0, LAG as f64].map(|steps| variogram(settings, steps));
        let share = ((*self.rise - 1.0) / (at_lag / at_one - 1.0).max(f64::EPSILON)).clamp(0.1, 0.8);
        let near = *self.near * (1.0 + DOUBT / self.count.max(1.0));
        Noise {
            scale: (near * (1.0 - share)).max(*self.shaking).sqrt(),
            correlated: (near * share / at_one).sqrt() * *self.usual_sd,
        }
    }
}
