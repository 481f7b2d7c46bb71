//! The search of a large bank: it bounds every statistic cheaply, and computes only those that may be near failing.
//!
//! The statistic of a hypothesis at an onset is aᵀN⁻¹a. The [`adjoint`](super::adjoint) recursion gives all scores a
//! for the cost of one signature for each onset. The information N only grows with time, so with the N₀ of any earlier
//! epoch, ‖a‖ = √(aᵀN₀⁻¹a) bounds the root of the statistic. A rejected value with the residual r and the signature
//! c adds at most |r|·‖c‖ to that bound. Where the bound comes near the critical value, a [`batch`](super::batch)
//! computes the statistic exactly, and its N becomes the new N₀.
//!
//! The bounds decide only what is computed. So a restored bank, whose bounds differ, finds the same candidates.

use std::sync::{Arc, OnceLock};

use super::adjoint::{AdjointScores, VALUES_PER_PASS};
use super::batch::{BatchRunner, HypothesisOnset};
use super::history::{RecordedStep, StepHistory};
use super::rejected::{RejectedValue, RejectedValues};
use super::search::{FilterStep, OnsetTest, SearchedTest};
use super::sums::GlrSums;
use crate::base::buffer::resized;
use crate::math::simd::{LANES, Lanes};
use crate::model::Equation;
use crate::quality::{ALTERNATIVE_MARGIN, MIN_INDEPENDENT_FRACTION};
use crate::record::{Window, WindowSource};

/// The allowance for rounding in the root of a statistic. Scores on which the forward and the backward recursion
/// differ by more are rounding error themselves, and have no bound.
const ROUNDING_ALLOWANCE: f64 = 1e-3;

/// A pivot of N₀ counts as at least this share of its diagonal entry. The exact statistic leaves out a target long
/// before its pivot is that small, so the bound still holds, and it stays finite for targets that cannot be separated.
const MIN_PIVOT_FRACTION: f64 = 1e-3 * MIN_INDEPENDENT_FRACTION;

/// The tests of a large bank.
#[derive(Debug, Clone)]
pub(super) struct ScreenedSearch {
    tests: Arc<[SearchedTest]>,
    history: StepHistory,
    bounds: Vec<TestBounds>,
    /// The tests that were near failing when the statistics were last needed, with their positions, sorted by those.
    near_failing: Vec<(usize, OnsetTest)>,
    /// What the latest record needs for its minimal detectable slips.
    deferred: Arc<DeferredWindow>,
    backward: AdjointScores,
    runner: BatchRunner,
    pairs: Vec<HypothesisOnset>,
    scratch: Vec<Lanes>,
}

/// What bounds the statistic of one hypothesis, for each slot of the ring of onsets.
#[derive(Debug, Clone)]
struct TestBounds {
    /// The number of targets.
    size: usize,
    /// N₀ = L D Lᵀ for each slot: for each target i in turn, Lᵢ₀ … Lᵢ,ᵢ₋₁ and then 1/Dᵢ.
    factors: Vec<f64>,
    /// For each slot, the most that rejected values add to ‖a‖.
    rejected_norms: Vec<f64>,
}

/// Returns the number of entries in the first `rows` rows of a triangular matrix.
const fn triangle(rows: usize) -> usize {
    rows * (rows + 1) / 2
}

impl TestBounds {
    /// Sets N₀ of a slot from the entries (i, j) of its lower triangle.
    fn factor(&mut self, slot: usize, information: impl Fn(usize, usize) -> f64) {
        let factors = &mut self.factors[slot * triangle(self.size)..][..triangle(self.size)];
        for i in 0..self.size {
            let (earlier, row) = factors.split_at_mut(triangle(i));
            for j in 0..i {
                row[j] = information(i, j) - (0..j).map(|k| row[k] * earlier[triangle(j) + k]).sum::<f64>();
            }
            let mut pivot = information(i, i);
            for j in 0..i {
                let factor = row[j] * earlier[triangle(j) + j];
                pivot -= factor * row[j];
                row[j] = factor;
            }
            row[i] = pivot.max(MIN_PIVOT_FRACTION * information(i, i)).max(f64::MIN_POSITIVE).recip();
        }
    }

    /// Returns √(xᵀN₀⁻¹x) for the vector x in each lane. `entry` gives the entry of each target.
    #[inline]
    fn norms(&self, slot: usize, entry: impl Fn(usize) -> Lanes, scratch: &mut [Lanes]) -> [f64; LANES] {
        let (factors, mut squares) = (&self.factors[slot * triangle(self.size)..], [0.0; LANES]);
        for i in 0..self.size {
            let (row, mut reduced) = (&factors[triangle(i)..][..=i], entry(i).0);
            for (factor, earlier) in row[..i].iter().zip(&*scratch) {
                reduced = std::array::from_fn(|lane| reduced[lane] - factor * earlier.0[lane]);
            }
            squares = std::array::from_fn(|lane| squares[lane] + reduced[lane] * reduced[lane] * row[i]);
            scratch[i] = Lanes(reduced);
        }
        squares.map(f64::sqrt)
    }

    /// Allows for a rejected `value` on which the slip's signature has this norm, unless the value cannot fit the slip.
    fn allow_for(
        &mut self,
        slot: usize,
        score: f64,
        signature: f64,
        value: &RejectedValue,
        all: &RejectedValues,
    ) {
        // The slip explains at most ‖c‖·‖a‖ of the residual, and the variance of what is left is at most 1 + ‖c‖².
        let residual = value.residual.abs();
        let miss = residual - signature * (score + self.rejected_norms[slot] + ROUNDING_ALLOWANCE);
        let max_miss = (all.max_unexplained(residual * residual) * (1.0 + signature * signature)).sqrt();
        let cannot_fit = miss > max_miss + ROUNDING_ALLOWANCE;
        if !cannot_fit {
            self.rejected_norms[slot] += residual * signature;
        }
    }

    /// Takes N₀ from exact `sums`, in which the pair has the slot `lane`. `scores` gives the backward pass's score of
    /// each target, which lacks the rejected values.
    fn renew(
        &mut self,
        slot: usize,
        sums: &GlrSums,
        lane: usize,
        scores: impl Fn(usize) -> f64,
        scratch: &mut [Lanes],
    ) {
        self.factor(slot, |i, j| sums.sum(i, j, lane));
        let difference = |i: usize| Lanes([sums.sum(i, i + 1, lane) - scores(i); LANES]);
        let norm = self.norms(slot, difference, scratch)[0];
        let is_explained = norm < ROUNDING_ALLOWANCE || sums.has_counted_rejected(lane);
        self.rejected_norms[slot] = if is_explained { norm } else { f64::INFINITY };
    }
}

impl ScreenedSearch {
    pub(super) fn new(targets: usize, tests: Vec<SearchedTest>, slots: usize) -> Self {
        let bounds = tests.iter().map(|test| TestBounds {
            size: test.targets.len(),
            factors: vec![0.0; slots * triangle(test.targets.len())],
            rejected_norms: vec![0.0; slots],
        });
        Self {
            bounds: bounds.collect(),
            tests: tests.into(),
            history: StepHistory::default(),
            near_failing: Vec::new(),
            deferred: Arc::default(),
            backward: AdjointScores::new(targets, slots),
            runner: BatchRunner::default(),
            pairs: Vec::new(),
            scratch: Vec::new(),
        }
    }

    /// Follows one step. `bias_of` gives the bias target that acts on an equation.
    #[inline(never)]
    pub(super) fn follow(&mut self, step: &FilterStep<'_>, bias_of: impl Fn(&Equation) -> Option<usize>) {
        self.history.push(step, bias_of);
        if let Some(slot) = step.new_slot {
            for bounds in &mut self.bounds {
                bounds.factor(slot, |_, _| 0.0);
                bounds.rejected_norms[slot] = 0.0;
            }
        }
        if step.is_evaluated() {
            self.find_suspect_pairs(step.rejected);
            self.test_suspect_pairs();
        }
    }

    /// Lists the pairs whose bounds are near failing, after allowing for the latest step's `rejected` values.
    fn find_suspect_pairs(&mut self, rejected: Option<&RejectedValues>) {
        let Self { tests, history, bounds, backward, pairs, scratch, .. } = self;
        let scratch = resized(scratch, bounds.iter().map(|it| it.size).max().unwrap_or(0));
        let (steps, mut remaining) = (history.steps(), rejected.map_or(&[][..], |it| &it.values));
        pairs.clear();
        loop {
            let values;
            (values, remaining) = remaining.split_at(remaining.len().min(VALUES_PER_PASS));
            backward.run(steps, values);
            for (position, (test, bounds)) in tests.iter().zip(&mut *bounds).enumerate() {
                let max_norm = (test.critical - ALTERNATIVE_MARGIN).max(0.0).sqrt() - ROUNDING_ALLOWANCE;
                for (step, slot) in steps.iter().enumerate().filter_map(|(k, it)| Some((k, it.new_slot?))) {
                    let scores = backward.at(slot);
                    let [score, signatures @ ..] = bounds.norms(slot, |i| scores[test.targets[i]], scratch);
                    for ((value, signature), all) in
                        values.iter().zip(signatures).zip(rejected.into_iter().cycle())
                    {
                        bounds.allow_for(slot, score, signature, value, all);
                    }
                    let passes = score + bounds.rejected_norms[slot] <= max_norm;
                    if !passes && remaining.is_empty() {
                        pairs.push(HypothesisOnset { test: position, step });
                    }
                }
            }
            if remaining.is_empty() {
                return;
            }
        }
    }

    /// Computes the statistics of the listed pairs, and renews their bounds.
    fn test_suspect_pairs(&mut self) {
        let Self { tests, history, bounds, near_failing, backward, runner, pairs, scratch, .. } = self;
        let steps = history.steps();
        near_failing.clear();
        runner.run(steps, tests, pairs, |pair, sums, lane| {
            let (test, Some(slot)) = (&tests[pair.test], steps[pair.step].new_slot) else { return };
            bounds[pair.test].renew(slot, sums, lane, |i| backward.at(slot)[test.targets[i]].0[0], scratch);
            let outcome = sums.test_at(lane);
            if outcome.evidence > test.critical - ALTERNATIVE_MARGIN {
                near_failing.push((pair.test, OnsetTest { slot, ..outcome }));
            }
        });
        near_failing.sort_unstable_by_key(|(test, outcome)| (*test, outcome.slot));
    }

    pub(super) fn is_quiet(&self) -> bool {
        !self.near_failing.iter().any(|(test, outcome)| outcome.evidence > self.tests[*test].critical)
    }

    pub(super) fn near_failing(&self, test: usize) -> Vec<OnsetTest> {
        let from_test = &self.near_failing[self.near_failing.partition_point(|it| it.0 < test)..];
        from_test.iter().take_while(|it| it.0 == test).map(|it| it.1).collect()
    }

    /// Returns the number of pairs whose statistics the latest step has computed.
    #[cfg(test)]
    pub(super) fn tested_pairs(&self) -> usize {
        self.pairs.len()
    }

    /// Returns what computes the minimal detectable slips of the present window on request. They need the exact
    /// recursion for every hypothesis, and no decision needs them. The last result should have been dropped, so that
    /// its memory can be reused.
    pub(super) fn defer_detectable(&mut self) -> Arc<dyn WindowSource> {
        let deferred = Arc::make_mut(&mut self.deferred);
        deferred.tests = self.tests.clone();
        self.history.steps().clone_into(&mut deferred.steps);
        deferred.complete = OnceLock::new();
        self.deferred.clone()
    }
}

/// A window whose minimal detectable slips are computed when it is first read.
#[derive(Debug, Clone, Default)]
struct DeferredWindow {
    tests: Arc<[SearchedTest]>,
    steps: Vec<Arc<RecordedStep>>,
    complete: OnceLock<Window>,
}

impl WindowSource for DeferredWindow {
    fn complete(&self, draft: &Window) -> &Window {
        self.complete.get_or_init(|| {
            let mut window = draft.clone();
            // A target's figure is that of the first test which has it.
            let mut first_tests = vec![usize::MAX; window.detectable.len()];
            for (position, test) in self.tests.iter().enumerate().rev() {
                test.targets.iter().for_each(|&target| first_tests[target] = position);
            }
            let mut pairs =
                Vec::from_iter((0..self.tests.len()).map(|test| HypothesisOnset { test, step: 0 }));
            BatchRunner::default().run(&self.steps, &self.tests, &mut pairs, |pair, sums, lane| {
                let test = &self.tests[pair.test];
                for (i, &target) in
                    test.targets.iter().enumerate().filter(|it| first_tests[*it.1] == pair.test)
                {
                    let listed = &mut window.detectable[target];
                    listed.mds = listed.mds.and(test.minimal_detectable(sums.sum(i, i, lane)));
                }
            });
            window
        })
    }
}
