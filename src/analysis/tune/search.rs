//! Maximises the likelihood of a log over the noise settings, by Fisher scoring.
//!
//! The cost is −ln L = Σ ln σ + ρ(v/σ), summed over the innovations v with their standard deviations σ, where
//! ρ is a robust loss. Derivatives are taken with respect to the logarithms of the settings, but a step δ
//! multiplies the *square* of a setting by 1 + 2δ. The covariance is linear in these squares, as in variance
//! component estimation, so one step can cross orders of magnitude and leave a plateau of the cost.
//!
//! Each evaluation of the cost runs the filter over the whole log, and each step needs one for every setting. Those
//! are independent, so they run on all [`Threads`]. Where the model does not describe the log exactly, scoring
//! creeps towards the maximum in many small steps. So a step is extended for the settings that keep moving the
//! same way, which takes only a few evaluations.

use nalgebra::{DMatrix, DVector};

use super::Threads;
use crate::estimator::Innovation;

/// A setting counts as determined if the standard deviation of its logarithm is at most this.
pub(super) const MAX_DETERMINED_RELATIVE_SD: f64 = 0.5;

/// The thresholds of the search. All values are dimensionless, and are choices of this implementation.
struct ScoringOptions {
    /// The change of a setting's logarithm, just above 0, for its finite differences.
    difference_step: f64,
    /// The bound, above 1, on the relative change of a σ over that of a setting. A faster change means that an
    /// adaptive model has switched its mode, so the finite difference is no derivative.
    max_sensitivity: f64,
    /// The lower bound on δ, above −0.5. The default shrinks a setting tenfold.
    min_step: f64,
    /// The upper bound on δ, above 0. The default enlarges a setting about thirtyfold.
    max_step: f64,
    /// The gain in ln L, above 0, that is too small to pursue. The default is what an error of a tenth of a
    /// standard deviation costs.
    negligible_gain: f64,
    /// A search whose result is only provisional ends after a step that gains less than this in ln L. It must be at
    /// least `negligible_gain`. The default is small beside what new decisions change.
    provisional_gain: f64,
    /// The number of scoring steps, at least 1.
    max_iterations: usize,
    /// The number of times, at least 1, that the line search tries a step, halving it each time.
    max_halvings: i32,
    /// The number of times that the extension of a step is doubled.
    max_doublings: i32,
    /// The bound, above 1, on the factor by which an extension changes a setting.
    max_extension_factor: f64,
    /// What is added to the unit diagonal of the scaled information matrix, just above 0. It keeps settings
    /// that the data determine only in combination from diverging.
    ridge: f64,
    /// The multiples at which a poorly determined setting is tried, since it may lie on a plateau.
    probe_factors: [f64; 5],
    /// The gain in ln L, above 0, that such a probe must bring.
    min_probe_gain: f64,
}

impl ScoringOptions {
    const DEFAULT: Self = Self {
        difference_step: 1e-3,
        max_sensitivity: 10.0,
        min_step: -0.495,
        max_step: 500.0,
        negligible_gain: 0.005,
        provisional_gain: 1.0,
        max_iterations: 60,
        max_halvings: 12,
        max_doublings: 5,
        max_extension_factor: 3.0,
        ridge: 1e-7,
        probe_factors: [0.01, 0.1, 10.0, 100.0, 1000.0],
        min_probe_gain: 0.5,
    };
}

/// The likelihood of a log as a function of the noise settings.
pub(super) struct LikelihoodSearch<'a, F> {
    /// Runs the filter with some values of the settings, and returns its innovations, or `None` if the
    /// values are not valid.
    pub innovations: F,
    /// The size of an innovation, in standard deviations, up to which the loss ρ is quadratic. Beyond it the
    /// loss is logarithmic, so that no innovation has more influence than one of this size.
    pub clip_sds: f64,
    /// Whether a search that ends with a provisional result must also try to leave a plateau.
    pub always_probes: bool,
    /// The lowest value of each setting.
    pub floors: &'a [f64],
    /// The indices of the settings that the search does not change.
    pub held: Vec<usize>,
    pub threads: Threads,
}

/// What a search has learnt about the cost, and hands on to the next search of a similar cost.
#[derive(Default)]
pub(super) struct SearchMemory {
    /// The change of each setting's logarithm in the latest scoring step, before it was extended.
    last_step: Vec<f64>,
    /// The indices of the settings that had no effect at all on the latest innovations.
    inert_settings: Vec<usize>,
}

/// How far a search has come. The fields are those of [`LikelihoodOptimum`].
#[derive(Clone, Copy)]
pub(super) struct SearchProgress<'a> {
    pub values: &'a [f64],
    pub sds: &'a [Option<f64>],
    pub gain: f64,
}

/// The point at which the search ended.
pub(super) struct LikelihoodOptimum {
    pub values: Vec<f64>,
    /// The standard deviation of each value's logarithm; `None` for a setting that is held or has no effect.
    pub sds: Vec<Option<f64>>,
    /// The Fisher information of the values' logarithms, from which `sds` come.
    pub information: DMatrix<f64>,
    /// The gain in ln L since the start of the search.
    pub gain: f64,
    pub innovations: Vec<Innovation>,
    /// The cost −ln L.
    pub cost: f64,
    /// Whether no further step would gain anything. A provisional result has not converged.
    pub is_converged: bool,
}

impl LikelihoodOptimum {
    pub(super) fn progress(&self) -> SearchProgress<'_> {
        SearchProgress { values: &self.values, sds: &self.sds, gain: self.gain }
    }
}

/// Values of the settings, with the innovations and the cost that they give.
struct EvaluatedSettings {
    values: Vec<f64>,
    innovations: Vec<Innovation>,
    cost: f64,
}

/// The derivatives with respect to the logarithm of one setting.
#[derive(Clone)]
struct SettingSlopes {
    /// The derivative of the cost.
    cost: f64,
    /// The setting's column of a matrix J with two rows for each innovation, such that the information is JᵀJ.
    jacobian: DVector<f64>,
}

impl SettingSlopes {
    fn is_zero(&self) -> bool {
        self.jacobian.iter().all(|&slope| slope == 0.0)
    }
}

/// A step of Fisher scoring.
struct ScoringStep {
    /// The step δ of each setting, within its bounds.
    delta: DVector<f64>,
    /// The gain in ln L that the step predicts to first order, without the upper bound on δ.
    predicted_gain: f64,
}

impl<F: Fn(&[f64]) -> Option<Vec<Innovation>> + Sync> LikelihoodSearch<'_, F> {
    /// Searches from the values `start`. Returns `None` if the cost is not finite there.
    ///
    /// `is_provisional` says whether the caller would use a result only to start another search, so that it need
    /// not be precise.
    pub(super) fn maximise(
        &self,
        start: &[f64],
        memory: &mut SearchMemory,
        is_provisional: impl Fn(SearchProgress<'_>) -> bool,
    ) -> Option<LikelihoodOptimum> {
        let options = ScoringOptions::DEFAULT;
        let mut here = self.evaluate(start.to_vec())?;
        let (start_cost, mut iteration) = (here.cost, 0);
        loop {
            iteration += 1;
            let (gradient, information) = self.derivatives(&here, &mut memory.inert_settings);
            let sds = standard_deviations(&information);
            let stepped = self.line_search(&here, &scoring_step(&gradient, &information));
            let is_stuck = stepped.is_none();
            let mut has_slowed = false;
            if let Some(stepped) = stepped {
                let next = self.extend(&here, stepped, &mut memory.last_step);
                let progress =
                    SearchProgress { values: &next.values, sds: &sds, gain: start_cost - next.cost };
                has_slowed = here.cost - next.cost < options.provisional_gain && is_provisional(progress);
                here = next;
            }
            let probed =
                if is_stuck || (has_slowed && self.always_probes) { self.probe(&here, &sds) } else { None };
            let has_ended = (is_stuck || has_slowed) && probed.is_none();
            here = probed.unwrap_or(here);
            if has_ended || iteration == options.max_iterations {
                let EvaluatedSettings { values, innovations, cost } = here;
                let (gain, is_converged) = (start_cost - cost, has_ended && is_stuck);
                return Some(LikelihoodOptimum {
                    values,
                    sds,
                    information,
                    gain,
                    innovations,
                    cost,
                    is_converged,
                });
            }
        }
    }

    /// Returns the cost at `values`, or infinity if they are not valid.
    pub(super) fn cost(&self, values: &[f64]) -> f64 {
        self.evaluate(values.to_vec()).map_or(f64::INFINITY, |there| there.cost)
    }

    fn evaluate(&self, values: Vec<f64>) -> Option<EvaluatedSettings> {
        let innovations = (self.innovations)(&values)?;
        let bound = self.clip_sds * self.clip_sds;
        let cost_of = |innovation: &Innovation| {
            let square = (innovation.residual / innovation.sd).powi(2);
            let loss = if square <= bound { square } else { bound * (1.0 + (square / bound).ln()) };
            innovation.sd.ln() + loss / 2.0
        };
        let cost = innovations.iter().map(cost_of).sum::<f64>();
        cost.is_finite().then_some(EvaluatedSettings { values, innovations, cost })
    }

    /// Evaluates the settings of `here`, with setting `k` multiplied by `factor(k)` but not below its floor.
    /// Returns `None` if that changes the number of innovations, because the two costs could then not be compared.
    fn evaluate_scaled(
        &self,
        here: &EvaluatedSettings,
        factor: impl Fn(usize) -> f64,
    ) -> Option<EvaluatedSettings> {
        let values = here
            .values
            .iter()
            .enumerate()
            .map(|(k, value)| (value * factor(k)).max(self.floors[k]))
            .collect();
        self.evaluate(values).filter(|there| there.innovations.len() == here.innovations.len())
    }

    /// Returns the gradient of the cost, and the Fisher information Σ ∂v ∂vᵀ/σ² + 2 ∂ln σ ∂ln σᵀ, by finite
    /// differences. A setting for which no smooth difference can be found gets zeros.
    ///
    /// A model may have many settings for sensors that the log lacks. So those that were `inert` at the last point
    /// are changed all at once, and singly only if that has an effect.
    fn derivatives(&self, here: &EvaluatedSettings, inert: &mut Vec<usize>) -> (DVector<f64>, DMatrix<f64>) {
        let count = here.values.len();
        let (active, mut slopes) = (
            Vec::from_iter((0..count).filter(|k| !inert.contains(k) && !self.held.contains(k))),
            vec![None; count],
        );
        let groups = Vec::from_iter(active.chunks(1).chain([&inert[..]]).filter(|group| !group.is_empty()));
        let mut found = self.threads.map(&groups, |group| self.slopes(here, group));
        let have_woken = found.drain(active.len()..).any(|joint| joint.is_none_or(|it| !it.is_zero()));
        let woken = if have_woken { std::mem::take(inert) } else { Vec::new() };
        found.extend(self.threads.map(&woken, |&k| self.slopes(here, &[k])));
        for (k, found) in active.into_iter().chain(woken).zip(found) {
            match found {
                Some(found) if found.is_zero() => inert.push(k),
                found => slopes[k] = found,
            }
        }
        let gradient = DVector::from_fn(count, |k, _| slopes[k].as_ref().map_or(0.0, |it| it.cost));
        let information = DMatrix::from_fn(count, count, |i, j| match (&slopes[i], &slopes[j]) {
            (Some(a), Some(b)) => a.jacobian.dot(&b.jacobian),
            _ => 0.0,
        });
        (gradient, information)
    }

    /// Returns the derivatives for a common change of these `settings`, or `None` if no smooth difference can be
    /// found.
    fn slopes(&self, here: &EvaluatedSettings, settings: &[usize]) -> Option<SettingSlopes> {
        let ScoringOptions { difference_step, max_sensitivity, .. } = ScoringOptions::DEFAULT;
        let perturbed = |step: f64| {
            let there =
                self.evaluate_scaled(here, |k| if settings.contains(&k) { step.exp() } else { 1.0 })?;
            let mut pairs = here.innovations.iter().zip(&there.innovations);
            let is_smooth = pairs.all(|(a, b)| (b.sd / a.sd - 1.0).abs() <= max_sensitivity * step.abs());
            is_smooth.then_some((there, step))
        };
        let steps = [difference_step, -difference_step, difference_step / 100.0];
        let (there, step) = steps.into_iter().find_map(perturbed)?;
        let mut slopes = SettingSlopes { cost: 0.0, jacobian: DVector::zeros(2 * here.innovations.len()) };
        for (i, (before, after)) in here.innovations.iter().zip(&there.innovations).enumerate() {
            let normalised = before.residual / before.sd;
            let weight = (self.clip_sds / normalised).powi(2).min(1.0);
            let d_residual = (after.residual - before.residual) / before.sd / step;
            let d_log_sd = (after.sd / before.sd).ln() / step;
            slopes.cost += d_log_sd + weight * normalised * (d_residual - normalised * d_log_sd);
            slopes.jacobian[2 * i] = weight.sqrt() * d_residual;
            slopes.jacobian[2 * i + 1] = std::f64::consts::SQRT_2 * d_log_sd;
        }
        Some(slopes)
    }

    /// Halves the step until it lowers the cost, or until its predicted gain is negligible.
    fn line_search(&self, here: &EvaluatedSettings, step: &ScoringStep) -> Option<EvaluatedSettings> {
        let options = ScoringOptions::DEFAULT;
        // A setting that is far too small gains little at first, so any gain is accepted for it.
        let min_gain = if step.delta.max() >= options.max_step { 0.0 } else { options.negligible_gain };
        let fractions = (0..options.max_halvings).map(|halvings| 0.5_f64.powi(halvings));
        let fractions = Vec::from_iter(
            fractions.take_while(|fraction| fraction * step.predicted_gain > options.negligible_gain),
        );
        let evaluate =
            |fraction: &f64| self.evaluate_scaled(here, |k| (1.0 + 2.0 * fraction * step.delta[k]).sqrt());
        self.threads
            .map_lazily(&fractions, evaluate)
            .flatten()
            .find(|there| there.cost < here.cost - min_gain)
    }

    /// Goes on from `stepped`, which a scoring step has reached from `start`, for as long as that lowers the cost.
    ///
    /// Each setting is extrapolated only as far as its step repeats the `last_step` in sign and size. One that has
    /// turned back or slowed down is near its best value already.
    fn extend(
        &self,
        start: &EvaluatedSettings,
        stepped: EvaluatedSettings,
        last_step: &mut Vec<f64>,
    ) -> EvaluatedSettings {
        let options = ScoringOptions::DEFAULT;
        let step =
            Vec::from_iter(stepped.values.iter().zip(&start.values).map(|(to, from)| (to / from).ln()));
        let pace = |k: usize| {
            last_step.get(k).filter(|last| **last != 0.0).map_or(0.0, |last| (step[k] / last).clamp(0.0, 1.0))
        };
        let direction = Vec::from_iter((0..step.len()).map(|k| step[k] * pace(k).powi(2)));
        *last_step = step;
        if direction.iter().all(|&change| change == 0.0) {
            return stepped;
        }
        let bound = options.max_extension_factor.ln();
        let mut best: Option<EvaluatedSettings> = None;
        let lengths = Vec::from_iter((0..=options.max_doublings).map(|doublings| 2.0_f64.powi(doublings)));
        let evaluate = |length: &f64| {
            self.evaluate_scaled(&stepped, |k| (length * direction[k]).clamp(-bound, bound).exp())
        };
        for there in self.threads.map_lazily(&lengths, evaluate) {
            let cost_to_beat = best.as_ref().unwrap_or(&stepped).cost - options.negligible_gain;
            match there {
                Some(there) if there.cost < cost_to_beat => best = Some(there),
                _ => break,
            }
        }
        best.unwrap_or(stepped)
    }

    /// Tries each poorly determined setting at very different values, and returns the best clear improvement.
    fn probe(&self, here: &EvaluatedSettings, sds: &[Option<f64>]) -> Option<EvaluatedSettings> {
        let options = ScoringOptions::DEFAULT;
        let poor = (0..sds.len()).filter(|&k| sds[k].is_some_and(|sd| sd > MAX_DETERMINED_RELATIVE_SD));
        let probes = Vec::from_iter(poor.flat_map(|k| options.probe_factors.map(|factor| (k, factor))));
        let evaluate =
            |&(k, factor): &(usize, f64)| self.evaluate_scaled(here, |i| if i == k { factor } else { 1.0 });
        // Only the costs are kept, because the innovations of all probes would take much memory.
        let costs =
            self.threads.map(&probes, |probe| evaluate(probe).map_or(f64::INFINITY, |there| there.cost));
        let (best, cost) = probes.iter().zip(costs).min_by(|a, b| a.1.total_cmp(&b.1))?;
        if cost < here.cost - options.min_probe_gain { evaluate(best) } else { None }
    }
}

/// Inverts the information matrix over the settings that are free. The other rows and columns are zero.
pub(super) fn inverse(information: &DMatrix<f64>, is_free: impl Fn(usize) -> bool) -> DMatrix<f64> {
    let size = information.nrows();
    let scales = DVector::from_fn(size, |k, _| {
        if is_free(k) && information[(k, k)] > 0.0 { information[(k, k)].sqrt().recip() } else { 0.0 }
    });
    let scaled =
        |matrix: &DMatrix<f64>| matrix.map_with_location(|i, j, entry| entry * scales[i] * scales[j]);
    let correlation = scaled(information) + DMatrix::identity(size, size) * ScoringOptions::DEFAULT.ridge;
    correlation.cholesky().map_or_else(|| DMatrix::zeros(size, size), |factor| scaled(&factor.inverse()))
}

/// Returns the standard deviation of each setting's logarithm, or `None` where there is no information.
pub(super) fn standard_deviations(information: &DMatrix<f64>) -> Vec<Option<f64>> {
    let variances = inverse(information, |_| true).diagonal();
    variances.iter().map(|&variance| (variance > 0.0).then(|| variance.sqrt())).collect()
}

/// Solves for the scoring step by an active-set method: each setting that would pass the lower bound is
/// fixed in turn, and the others are solved for again.
fn scoring_step(gradient: &DVector<f64>, information: &DMatrix<f64>) -> ScoringStep {
    let options = ScoringOptions::DEFAULT;
    let mut fixed_delta = DVector::zeros(gradient.len());
    let mut is_free = vec![true; gradient.len()];
    loop {
        let delta =
            &fixed_delta - inverse(information, |k| is_free[k]) * (gradient + information * &fixed_delta);
        let (k, lowest) = delta.argmin();
        if lowest >= options.min_step || lowest.is_nan() || !is_free[k] {
            let predicted_gain = -gradient.dot(&delta);
            return ScoringStep { delta: delta.map(|change| change.min(options.max_step)), predicted_gain };
        }
        // The setting is heading for zero. It stays where it is once going further would gain nothing.
        fixed_delta[k] = if gradient[k].abs() > options.negligible_gain { options.min_step } else { 0.0 };
        is_free[k] = false;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Searches over three settings, for two series of ±3 and ±0.5. The first setting is the sd of the first series,
    /// and the third has no effect. The second is the sd of the second series, but only once the first is below 10.
    fn search(threads: Threads) -> LikelihoodOptimum {
        let innovations = |values: &[f64]| {
            let second_sd = if values[0] < 10.0 { values[1] } else { 1.0 };
            let pair = [(3.0, values[0]), (-0.5, second_sd)];
            Some(pair.map(|(residual, sd)| Innovation { column: 0, residual, sd }).repeat(500))
        };
        let search = LikelihoodSearch {
            innovations,
            clip_sds: 4.0,
            always_probes: false,
            floors: &[0.0; 3],
            held: Vec::new(),
            threads,
        };
        search.maximise(&[5000.0, 1.0, 1.0], &mut SearchMemory::default(), |_| false).unwrap()
    }

    #[test]
    fn a_setting_that_gains_an_effect_during_the_search_is_estimated() {
        let optimum = search(Threads::CALLER);
        assert!(optimum.is_converged);
        assert!((optimum.values[0] - 3.0).abs() < 0.01 && (optimum.values[1] - 0.5).abs() < 0.002);
        assert_eq!((optimum.values[2], optimum.sds[2]), (1.0, None));
    }

    #[test]
    fn the_result_does_not_depend_on_the_threads() {
        let five = Threads {
            count: 5,
            run_on_each: |work| std::thread::scope(|scope| (0..5).for_each(|_| drop(scope.spawn(work)))),
        };
        let [alone, together] = [Threads::CALLER, five].map(search);
        assert_eq!((alone.values, alone.sds, alone.cost), (together.values, together.sds, together.cost));
    }
}
