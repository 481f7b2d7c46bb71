//! Critical values for the tests that raise alarms over several epochs: slips, drift and limits.
//!
//! All of them derive from one false-alarm probability per epoch, the setting `slip_alpha`. A slip is a
//! lasting change that began at an unknown epoch, its onset, so each epoch tests many hypotheses at many
//! onsets. The probability is divided among those tests, with allowance for their correlation.

use std::collections::HashMap;
use std::f64::consts::TAU;
use std::ops::RangeInclusive;
use std::sync::{Mutex, PoisonError};

use super::chi_square::{critical, ln_tail, noncentrality};

/// The factor by which the effective number of independent onsets is increased, because that number is only
/// an approximation. The value is a judgement. It must be at least 1, and larger values give fewer false alarms.
const SAFETY_FACTOR: f64 = 2.0;

/// The critical values for one false-alarm probability. They are cached, and shared by all streams of a
/// setup.
#[derive(Debug)]
pub(crate) struct WindowCriticalValues {
    /// The probability of a false alarm in each epoch.
    pub alpha: f64,
    /// The value that a standard normal variable exceeds with probability `alpha`, for testing limits.
    pub one_sided: f64,
    /// The critical values of the overall χ² test over the window of recent epochs, by degrees of freedom.
    overall: SharedCache<usize, f64>,
    /// The critical value and the noncentrality parameter for each family of slip tests.
    slips: SharedCache<SlipTestFamily, (f64, f64)>,
}

type SharedCache<K, V> = Mutex<HashMap<K, V>>;

/// The family of tests that an epoch makes for one slip hypothesis: one test for each possible onset.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(crate) struct SlipTestFamily {
    /// The number of slip hypotheses among which the false-alarm probability is divided.
    pub hypotheses: usize,
    /// The numbers of epochs for which the slip may have lasted.
    pub ages: RangeInclusive<usize>,
    /// The degrees of freedom of the hypothesis.
    pub dof: usize,
}

impl WindowCriticalValues {
    pub(crate) fn new(alpha: f64) -> Self {
        // A one-sided test at alpha has the threshold of a two-sided test at 2·alpha. The cap of 0.5 treats any
        // alpha above 0.25 as 0.25, which keeps the threshold positive.
        let one_sided = critical((2.0 * alpha).min(0.5), 1).sqrt();
        Self { alpha, one_sided, overall: SharedCache::default(), slips: SharedCache::default() }
    }

    /// Returns levels with the same false-alarm probability and empty caches. The cached noncentrality
    /// parameters hold for one power only, so call this when the power changes.
    pub(crate) fn with_empty_caches(&self) -> Self {
        Self::new(self.alpha)
    }

    /// Returns the critical value of the overall test over the window.
    pub(crate) fn overall(&self, dof: usize) -> f64 {
        let mut cache = self.overall.lock().unwrap_or_else(PoisonError::into_inner);
        *cache.entry(dof).or_insert_with(|| critical(self.alpha, dof))
    }

    /// Returns the critical value of a slip test, and the noncentrality parameter at which the test has this
    /// `power`. The false-alarm probability is divided evenly among the hypotheses.
    pub(crate) fn slip(&self, tests: SlipTestFamily, power: f64) -> (f64, f64) {
        let mut cache = self.slips.lock().unwrap_or_else(PoisonError::into_inner);
        *cache.entry(tests).or_insert_with_key(|SlipTestFamily { hypotheses, ages, dof }| {
            let alpha = self.alpha / *hypotheses as f64;
            let critical = critical(alpha / independent_onsets(alpha, ages), *dof);
            (critical, noncentrality(critical, *dof, power))
        })
    }
}

/// Returns the effective number of independent tests among those at all `ages`.
///
/// Tests of neighbouring onsets, and tests in neighbouring epochs, share most of their data and tend to fail
/// together. For a step in a constant level and a threshold b, the fraction of the failures at age m that
/// begin a new alarm is (x²ν(x)/2)², where x = b/√m and ν is Siegmund's correction for overshoot. The
/// youngest test has no test in the epoch before it, so its fraction is not squared. The result is at most
/// the number of ages, which is Bonferroni's bound.
fn independent_onsets(alpha: f64, ages: &RangeInclusive<usize>) -> f64 {
    let bonferroni = ages.clone().count().max(1) as f64;
    let threshold = critical(alpha / bonferroni, 1);
    let new_alarm_fraction = |age: usize| {
        // With h = x/2: ν ≈ (Φ(h) − ½)/h / (h Φ(h) + φ(h)).
        let h = (threshold / age as f64).sqrt() / 2.0;
        let above_half = -ln_tail(h * h, 1).exp_m1() / 2.0;
        let density = (-h * h / 2.0).exp() / TAU.sqrt();
        let factor = 2.0 * h * above_half / (h * (0.5 + above_half) + density);
        if age == *ages.start() { factor } else { factor * factor }
    };
    (SAFETY_FACTOR * ages.clone().map(new_alarm_fraction).sum::<f64>()).clamp(1.0, bonferroni)
}
