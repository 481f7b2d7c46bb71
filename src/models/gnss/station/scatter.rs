//! Learns the noise of one axis from its earlier values alone.
//!
//! It follows three points of the variogram of what the model's signal leaves over: half the mean
//! square of the differences over 1, 4 and 16 steps. They give the white part and the two correlated
//! ones. Each difference is clipped, so an outlier or a slip hardly counts. All is in units of the
//! stated sds.

use super::{PARTS, Settings};

const LAGS: [usize; 3] = [1, 4, 16];
const KEPT_VALUES: usize = LAGS[2] + 1;
/// Differences count up to so many sds. That leaves a normal variance with the share `UNCLIPPED`.
const CLIP: f64 = 3.0;
const UNCLIPPED: f64 = 0.995;
/// The values that the scale remembers, and the correlation.
const SCALE_MEMORY: f64 = 100.0;
const CORRELATION_MEMORY: f64 = 400.0;
/// Until it is learnt, stated variances are taken to be this many times too small.
const FIRST_FACTOR: f64 = 9.0;
/// A variance from n values is widened by 1 + `DOUBT`/n, much as Student's t would.
const DOUBT: f64 = 12.0;
/// Values that repeat must not bring the variance to zero.
const SMALLEST_FACTOR: f64 = 1e-4;
/// The least that each of the three parts has, against the variogram at one step.
const SMALLEST_PART: f64 = 0.2;
/// The ground shakes when the median square of so many latest differences is `SHAKING` times
/// the usual, and goes on shaking while it is `STILL_SHAKING` times.
const RECENT: usize = 7;
const SHAKING: f64 = 25.0;
const STILL_SHAKING: f64 = 6.0;
/// Waves are smooth, so they stray further than one step shows. They die down by `CALMING` a step.
const WAVES: f64 = 4.0;
const CALMING: f64 = 0.9;
/// The median of a unit normal's square.
const MEDIAN_SQUARE: f64 = 0.454_936;

/// The entries that it takes in the state: its scalars, and the latest values with their variances.
pub(super) const SLOTS: usize = 7 + 2 * KEPT_VALUES;

pub(super) struct Scatter<'a> {
    count: &'a mut f64,
    /// The variogram at one step, and at the other lags against that.
    near: &'a mut f64,
    rises: [&'a mut f64; 2],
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
    /// The sds of the short and the long correlated part, in metres.
    pub correlated: [f64; 2],
}

/// For each lag, the variogram of each correlated part at unit variance.
fn variograms(settings: &Settings) -> [[f64; 2]; 3] {
    LAGS.map(|lag| PARTS.map(|(times, _)| -(-(lag as f64) / (times * settings.correlation_steps)).exp_m1()))
}

/// The variances of the correlated parts against the white one's, as the file states them.
fn stated(settings: &Settings) -> [f64; 2] {
    PARTS.map(|(_, share)| share * settings.correlated.powi(2))
}

impl<'a> Scatter<'a> {
    pub(super) fn in_slots(slots: &'a mut [f64; SLOTS]) -> Self {
        let [count, near, middle, far, shaking, usual_sd, is_new, latest @ ..] = slots;
        Self {
            count,
            near,
            rises: [middle, far],
            shaking,
            usual_sd,
            is_new,
            latest: latest.as_chunks_mut().0,
        }
    }

    pub(super) fn start(&mut self, settings: &Settings, sd: f64) {
        let parts = stated(settings);
        let [near, middle, far] = variograms(settings).map(|at| 1.0 + parts[0] * at[0] + parts[1] * at[1]);
        (*self.near, *self.usual_sd) = (FIRST_FACTOR, sd);
        (*self.rises[0], *self.rises[1]) = (middle / near, far / near);
    }

    /// Whether the axis has had enough values for its position to be trusted.
    pub(super) fn has_history(&self) -> bool {
        *self.count > RECENT as f64
    }

    /// Keeps a value, to be learnt from once it has been tested.
    pub(super) fn keep(&mut self, residual: f64, sd: f64) {
        self.latest.rotate_right(1);
        (self.latest[0], *self.is_new) = ([residual, sd * sd], 1.0);
        *self.count += 1.0;
        *self.usual_sd *= (sd / *self.usual_sd).powf(self.count.min(SCALE_MEMORY).recip());
    }

    pub(super) fn learn(&mut self) {
        if std::mem::take(self.is_new) == 0.0 || *self.count < 2.0 {
            return;
        }
        let square = |newer: usize, older: usize| {
            let ([a, a_variance], [b, b_variance]) = (self.latest[newer], self.latest[older]);
            (a - b).powi(2) / (a_variance + b_variance)
        };
        // The first values count for more, so that the first guess is soon forgotten.
        let follow = |mean: &mut f64, square: f64, values: f64| {
            *mean += (square.min(CLIP * CLIP * *mean) / UNCLIPPED - *mean) / values;
            *mean = mean.max(SMALLEST_FACTOR);
        };
        if self.has_history() {
            let mut squares: [f64; RECENT] = std::array::from_fn(|k| square(k, k + 1));
            squares.sort_by(f64::total_cmp);
            let recent = squares[RECENT / 2] / MEDIAN_SQUARE;
            let threshold = if *self.shaking > *self.near { STILL_SHAKING } else { SHAKING };
            let waves =
                if recent > threshold * *self.near { WAVES * recent.min(1.0 / f64::EPSILON) } else { 0.0 };
            *self.shaking = waves.max(*self.shaking * CALMING);
        }
        for (rise, &lag) in self.rises.iter_mut().zip(&LAGS[1..]) {
            if *self.count > lag as f64 && *self.shaking < *self.near {
                follow(rise, square(0, lag) / *self.near, (*self.count / 2.0 + 10.0).min(CORRELATION_MEMORY));
            }
        }
        follow(self.near, square(0, 1), (*self.count / 2.0 + 0.5).min(SCALE_MEMORY));
    }

    pub(super) fn noise(&self, settings: &Settings) -> Noise {
        if !settings.learn {
            return Noise {
                scale: 1.0,
                correlated: stated(settings).map(|variance| variance.sqrt() * *self.usual_sd),
            };
        }
        // At each lag, variogram = white + short · at[0] + long · at[1]. Differences of lags are free of white.
        let [near, middle, far] = variograms(settings);
        let (first, second) = ([0, 1].map(|k| middle[k] - near[k]), [0, 1].map(|k| far[k] - middle[k]));
        let (first_rise, second_rise) = (*self.rises[0] - 1.0, *self.rises[1] - *self.rises[0]);
        let bounded = |part: f64, most: f64| part.min(most).max(SMALLEST_PART);
        let long =
            (first[0] * second_rise - second[0] * first_rise) / (first[0] * second[1] - second[0] * first[1]);
        let long = bounded(long, 1.0 / near[1]);
        let short = bounded((first_rise - long * first[1]) / first[0], (1.0 - long * near[1]) / near[0]);
        let white = bounded(1.0 - short * near[0] - long * near[1], 1.0);
        let unit = *self.near * (1.0 + DOUBT / self.count.clamp(1.0, 1.5 * SCALE_MEMORY));
        Noise {
            scale: (unit * white).max(*self.shaking).sqrt(),
            correlated: [short, long].map(|part| (unit * part).sqrt() * *self.usual_sd),
        }
    }
}
