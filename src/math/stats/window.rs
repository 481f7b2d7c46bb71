//! Critical values for the alarms, which share one false-alarm rate.

use std::collections::HashMap;
use std::f64::consts::TAU;
use std::ops::RangeInclusive;
use std::sync::{Mutex, PoisonError};

use super::chi_square::{critical, ln_tail, noncentrality};

/// The count of independent onsets is an approximation, and this leaves room for its error.
const MARGIN: f64 = 2.0;

#[derive(Debug)]
pub(crate) struct WindowLevels {
    /// False alarms for each epoch.
    pub alpha: f64,
    /// The value that a unit normal exceeds as often, for limits.
    pub one_sided: f64,
    /// What has been computed, for all the streams of a setup.
    overall: Memo<usize, f64>,
    slips: Memo<SlipTests, (f64, f64)>,
}

type Memo<K, V> = Mutex<HashMap<K, V>>;

/// One among the tests for a slip that an epoch makes.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(crate) struct SlipTests {
    pub hypotheses: usize,
    /// The epochs that a slip may have lasted.
    pub ages: RangeInclusive<usize>,
    pub dof: usize,
}

impl WindowLevels {
    pub(crate) fn new(alpha: f64) -> Self {
        let one_sided = critical((2.0 * alpha).min(0.5), 1).sqrt();
        Self { alpha, one_sided, overall: Memo::default(), slips: Memo::default() }
    }

    /// The same rate, for another power.
    pub(crate) fn afresh(&self) -> Self {
        Self::new(self.alpha)
    }

    /// The critical value of the overall test.
    pub(crate) fn overall(&self, dof: usize) -> f64 {
        let mut known = self.overall.lock().unwrap_or_else(PoisonError::into_inner);
        *known.entry(dof).or_insert_with(|| critical(self.alpha, dof))
    }

    /// The critical value of a test for a slip, and the noncentrality at which it has this power.
    /// The hypotheses share alpha evenly.
    pub(crate) fn slip(&self, tests: SlipTests, power: f64) -> (f64, f64) {
        let mut known = self.slips.lock().unwrap_or_else(PoisonError::into_inner);
        *known.entry(tests).or_insert_with_key(|SlipTests { hypotheses, ages, dof }| {
            let alpha = self.alpha / *hypotheses as f64;
            let critical = critical(alpha / independent_onsets(alpha, ages), *dof);
            (critical, noncentrality(critical, *dof, power))
        })
    }
}

/// What the tests at all these ages count for. Tests of neighbouring onsets, and of neighbouring
/// epochs, share most of their values, and fail together.
///
/// For a step in a level and the threshold b, the test at age m begins a new alarm in the share
/// (x²ν(x)/2)² of its failures, with x = b/√m and Siegmund's correction ν for overshoot. The youngest has no
/// epoch before it, and takes that factor once. Bonferroni's bound is never exceeded.
fn independent_onsets(alpha: f64, ages: &RangeInclusive<usize>) -> f64 {
    let bonferroni = ages.clone().count().max(1) as f64;
    let threshold = critical(alpha / bonferroni, 1);
    let share = |age: usize| {
        // With h = x/2: ν ≈ (Φ(h) − ½)/h / (h Φ(h) + φ(h)).
        let h = (threshold / age as f64).sqrt() / 2.0;
        let (above_half, density) = (-ln_tail(h * h, 1).exp_m1() / 2.0, (-h * h / 2.0).exp() / TAU.sqrt());
        let factor = 2.0 * h * above_half / (h * (0.5 + above_half) + density);
        if age == *ages.start() { factor } else { factor * factor }
    };
    (MARGIN * ages.clone().map(share).sum::<f64>()).clamp(1.0, bonferroni)
}
