//! Maximises the likelihood of a log over the noise settings, by Fisher scoring.
//!
//! The cost is −ln L = Σ ln σ + ρ(v/σ), summed over the innovations v with their standard deviations σ, where
//! ρ is a robust loss. Derivatives are taken with respect to the logarithms of the settings, but a step δ
//! multiplies the *square* of a setting by 1 + 2δ. The covariance is linear in these squares, as in variance
//! component estimation, so one step can cross orders of magnitude and leave a plateau of the cost.

use nalgebra::{DMatrix, DVector};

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
    /// The number of scoring steps, at least 1.
    max_iterations: usize,
    /// The number of times, at least 1, that the line search tries a step, halving it each time.
    max_halvings: i32,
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
        max_iterations: 60,
        max_halvings: 12,
        ridge: 1e-7,
        probe_factors: [0.01, 0.1, 10.0, 100.0, 1000.0],
        min_probe_gain: 0.5,
    };
}

/// The likelihood of a log as a function of the noise settings.
pub(super) struct LikelihoodSearch<F> {
    /// Runs the filter with some values of the settings, and returns its innovations, or `None` if the
    /// values are not valid.
    pub innovations: F,
    /// The size of an innovation, in standard deviations, up to which the loss ρ is quadratic. Beyond it the
    /// loss is logarithmic, so that no innovation has more influence than one of this size.
    pub clip_sds: f64,
}

/// The point at which the search ended.
pub(super) struct LikelihoodOptimum {
    pub values: Vec<f64>,
    /// The standard deviation of each value's logarithm; `None` for a setting that has no effect on this log.
    pub sds: Vec<Option<f64>>,
    pub innovations: Vec<Innovation>,
    /// The cost −ln L.
    pub cost: f64,
    pub is_converged: bool,
}

/// Values of the settings, with the innovations and the cost that they give.
struct EvaluatedSettings {
    values: Vec<f64>,
    innovations: Vec<Innovation>,
    cost: f64,
}

/// A step of Fisher scoring.
struct ScoringStep {
    /// The step δ of each setting, within its bounds.
    delta: DVector<f64>,
    /// The gain in ln L that the step predicts to first order, without the upper bound on δ.
    predicted_gain: f64,
}

impl<F: Fn(&[f64]) -> Option<Vec<Innovation>>> LikelihoodSearch<F> {
    /// Searches from the values `start`. Returns `None` if the cost is not finite there.
    pub(super) fn maximise(&self, start: &[f64]) -> Option<LikelihoodOptimum> {
        let mut here = self.evaluate(start.to_vec())?;
        let mut iteration = 0;
        loop {
            iteration += 1;
            let (gradient, information) = self.derivatives(&here);
            let sds = standard_deviations(&information);
            let step = scoring_step(&gradient, &information);
            match self.line_search(&here, &step).or_else(|| self.probe(&here, &sds)) {
                Some(next) if iteration < ScoringOptions::DEFAULT.max_iterations => here = next,
                next => {
                    let EvaluatedSettings { values, innovations, cost } = here;
                    let is_converged = next.is_none();
                    return Some(LikelihoodOptimum { values, sds, innovations, cost, is_converged });
                }
            }
        }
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

    /// Evaluates the settings of `here`, with setting `k` multiplied by `factor(k)`. Returns `None` if that
    /// changes the number of innovations, because the two costs could then not be compared.
    fn evaluate_scaled(
        &self,
        here: &EvaluatedSettings,
        factor: impl Fn(usize) -> f64,
    ) -> Option<EvaluatedSettings> {
        let values = here.values.iter().enumerate().map(|(k, value)| value * factor(k)).collect();
        self.evaluate(values).filter(|there| there.innovations.len() == here.innovations.len())
    }

    /// Returns the gradient of the cost, and the Fisher information Σ ∂v ∂vᵀ/σ² + 2 ∂ln σ ∂ln σᵀ, by finite
    /// differences. A setting for which no smooth difference can be found gets zeros.
    fn derivatives(&self, here: &EvaluatedSettings) -> (DVector<f64>, DMatrix<f64>) {
        let ScoringOptions { difference_step, max_sensitivity, .. } = ScoringOptions::DEFAULT;
        let mut gradient = DVector::zeros(here.values.len());
        // The information is JᵀJ, where J has two rows for each innovation.
        let mut jacobian = DMatrix::zeros(2 * here.innovations.len(), here.values.len());
        for k in 0..here.values.len() {
            let perturbed = |step: f64| {
                let there = self.evaluate_scaled(here, |i| if i == k { step.exp() } else { 1.0 })?;
                let mut pairs = here.innovations.iter().zip(&there.innovations);
                let is_smooth = pairs.all(|(a, b)| (b.sd / a.sd - 1.0).abs() <= max_sensitivity * step.abs());
                is_smooth.then_some((there, step))
            };
            let steps = [difference_step, -difference_step, difference_step / 100.0];
            let Some((there, step)) = steps.into_iter().find_map(perturbed) else { continue };
            for (i, (before, after)) in here.innovations.iter().zip(&there.innovations).enumerate() {
                let normalised = before.residual / before.sd;
                let weight = (self.clip_sds / normalised).powi(2).min(1.0);
                let d_residual = (after.residual - before.residual) / before.sd / step;
                let d_log_sd = (after.sd / before.sd).ln() / step;
                gradient[k] += d_log_sd + weight * normalised * (d_residual - normalised * d_log_sd);
                jacobian[(2 * i, k)] = weight.sqrt() * d_residual;
                jacobian[(2 * i + 1, k)] = std::f64::consts::SQRT_2 * d_log_sd;
            }
        }
        (gradient, jacobian.tr_mul(&jacobian))
    }

    /// Halves the step until it lowers the cost, or until its predicted gain is negligible.
    fn line_search(&self, here: &EvaluatedSettings, step: &ScoringStep) -> Option<EvaluatedSettings> {
        let options = ScoringOptions::DEFAULT;
        // A setting that is far too small gains little at first, so any gain is accepted for it.
        let min_gain = if step.delta.max() >= options.max_step { 0.0 } else { options.negligible_gain };
        (0..options.max_halvings)
            .map(|halvings| 0.5_f64.powi(halvings))
            .take_while(|fraction| fraction * step.predicted_gain > options.negligible_gain)
            .filter_map(|fraction| {
                self.evaluate_scaled(here, |k| (1.0 + 2.0 * fraction * step.delta[k]).sqrt())
            })
            .find(|there| there.cost < here.cost - min_gain)
    }

    /// Tries each poorly determined setting at very different values, and returns the best clear improvement.
    fn probe(&self, here: &EvaluatedSettings, sds: &[Option<f64>]) -> Option<EvaluatedSettings> {
        let options = ScoringOptions::DEFAULT;
        (0..sds.len())
            .filter(|&k| sds[k].is_some_and(|sd| sd > MAX_DETERMINED_RELATIVE_SD))
            .flat_map(|k| options.probe_factors.map(|factor| (k, factor)))
            .filter_map(|(k, factor)| self.evaluate_scaled(here, |i| if i == k { factor } else { 1.0 }))
            .filter(|there| there.cost < here.cost - options.min_probe_gain)
            .min_by(|a, b| a.cost.total_cmp(&b.cost))
    }
}

/// Inverts the information matrix over the settings that are free. The other rows and columns are zero.
fn inverse(information: &DMatrix<f64>, is_free: impl Fn(usize) -> bool) -> DMatrix<f64> {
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
fn standard_deviations(information: &DMatrix<f64>) -> Vec<Option<f64>> {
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
