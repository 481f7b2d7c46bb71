//! Maximum likelihood by Fisher scoring.
//!
//! The cost is −ln L = Σ ln sd + ρ(v/sd) over the innovations. The unknowns are the logarithms of the
//! settings, but a step is taken in their squares. The covariance is linear in those, as in variance
//! component estimation, so a step can cross orders of magnitude and leave a plateau.

use nalgebra::{DMatrix, DVector};

use crate::estimator::Innovation;

/// The relative change of a setting for its derivatives.
const NUDGE: f64 = 1e-3;
/// No sd changes this much faster than a setting, but by a switch in a model that learns.
const STEEPEST: f64 = 10.0;
/// The bounds on δ in one step, where a setting's square changes by the factor 1 + 2δ.
const LOWEST: f64 = -0.495;
const HIGHEST: f64 = 500.0;
/// A gain in ln L that does not matter: a tenth of an sd would cost it.
const NEGLIGIBLE: f64 = 0.005;
const MAX_STEPS: usize = 60;
const MAX_HALVINGS: i32 = 12;
/// It keeps settings that the data determine only together from running away.
const RIDGE: f64 = 1e-7;
/// A setting with a larger sd of its logarithm may lie on a plateau, and is tried at these multiples.
pub(super) const VAGUE: f64 = 0.5;
const PROBES: [f64; 5] = [0.01, 0.1, 10.0, 100.0, 1000.0];

pub(super) struct Search<F> {
    /// The innovations under some values of the settings, if the model can be run with them.
    pub innovations: F,
    /// ρ is a square up to so many sds, and a logarithm beyond, so that no value has more say than one there.
    pub clip: f64,
}

pub(super) struct Optimum {
    pub values: Vec<f64>,
    /// The sd of each logarithm; `None` for a setting that has no effect on this log.
    pub sds: Vec<Option<f64>>,
    pub innovations: Vec<Innovation>,
    pub cost: f64,
    pub is_converged: bool,
}

struct Point {
    values: Vec<f64>,
    innovations: Vec<Innovation>,
    cost: f64,
}

impl<F: Fn(&[f64]) -> Option<Vec<Innovation>>> Search<F> {
    pub(super) fn maximise(&self, start: &[f64]) -> Option<Optimum> {
        let mut here = self.at(start.to_vec())?;
        for left in (0..MAX_STEPS).rev() {
            let (gradient, information) = self.slopes(&here);
            let sds = sds(&information);
            match self.descend(&here, &step(&gradient, &information)).or_else(|| self.probe(&here, &sds)) {
                Some(next) if left > 0 => here = next,
                next => {
                    let Point { values, innovations, cost } = here;
                    return Some(Optimum { values, sds, innovations, cost, is_converged: next.is_none() });
                }
            }
        }
        None
    }

    fn at(&self, values: Vec<f64>) -> Option<Point> {
        let (innovations, bound) = ((self.innovations)(&values)?, self.clip * self.clip);
        let cost = |innovation: &Innovation| {
            let square = (innovation.residual / innovation.sd).powi(2);
            innovation.sd.ln()
                + if square <= bound { square } else { bound * (1.0 + (square / bound).ln()) } / 2.0
        };
        let cost = innovations.iter().map(cost).sum::<f64>();
        cost.is_finite().then_some(Point { values, innovations, cost })
    }

    /// Costs compare only if they are of the same values.
    fn beside(&self, here: &Point, factor: impl Fn(usize) -> f64) -> Option<Point> {
        let values = here.values.iter().enumerate().map(|(k, value)| value * factor(k)).collect();
        self.at(values).filter(|there| there.innovations.len() == here.innovations.len())
    }

    /// The gradient of the cost, and Fisher's information Σ ∂v ∂vᵀ/sd² + 2 ∂ln sd ∂ln sdᵀ.
    fn slopes(&self, here: &Point) -> (DVector<f64>, DMatrix<f64>) {
        let (count, weight) = (here.innovations.len(), |e: f64| (self.clip / e).powi(2).min(1.0));
        let mut gradient = DVector::zeros(here.values.len());
        let mut roots = DMatrix::zeros(2 * count, here.values.len());
        for k in 0..here.values.len() {
            let nudged = |nudge: f64| {
                let there = self.beside(here, |i| if i == k { nudge.exp() } else { 1.0 })?;
                let mut pairs = here.innovations.iter().zip(&there.innovations);
                pairs
                    .all(|(a, b)| (b.sd / a.sd - 1.0).abs() <= STEEPEST * nudge.abs())
                    .then_some((there, nudge))
            };
            let Some((there, nudge)) = [NUDGE, -NUDGE, NUDGE / 100.0].into_iter().find_map(nudged) else {
                continue;
            };
            for (i, (a, b)) in here.innovations.iter().zip(&there.innovations).enumerate() {
                let (e, residual, log) =
                    (a.residual / a.sd, (b.residual - a.residual) / a.sd / nudge, (b.sd / a.sd).ln() / nudge);
                gradient[k] += log + weight(e) * e * (residual - e * log);
                (roots[(2 * i, k)], roots[(2 * i + 1, k)]) =
                    (weight(e).sqrt() * residual, std::f64::consts::SQRT_2 * log);
            }
        }
        (gradient, roots.tr_mul(&roots))
    }

    fn descend(&self, here: &Point, (step, gain): &(DVector<f64>, f64)) -> Option<Point> {
        let shares = (0..MAX_HALVINGS).map(|k| 0.5_f64.powi(k)).take_while(|share| share * gain > NEGLIGIBLE);
        let mut tries =
            shares.filter_map(|share| self.beside(here, |k| (1.0 + 2.0 * share * step[k]).sqrt()));
        // A setting far too small gains little at first.
        let least = if step.max() >= HIGHEST { 0.0 } else { NEGLIGIBLE };
        tries.find(|there| there.cost < here.cost - least)
    }

    fn probe(&self, here: &Point, sds: &[Option<f64>]) -> Option<Point> {
        let vague = (0..sds.len()).filter(|&k| sds[k].is_some_and(|sd| sd > VAGUE));
        let probes = vague.flat_map(|k| PROBES.map(|factor| (k, factor)));
        let tries = probes.filter_map(|(k, factor)| self.beside(here, |i| if i == k { factor } else { 1.0 }));
        tries.filter(|there| there.cost < here.cost - 0.5).min_by(|a, b| a.cost.total_cmp(&b.cost))
    }
}

/// The inverse of the information on the `free` settings, with zeros for the others.
fn inverse(information: &DMatrix<f64>, free: impl Fn(usize) -> bool) -> DMatrix<f64> {
    let size = information.nrows();
    let unit = DVector::from_fn(size, |k, _| {
        if free(k) && information[(k, k)] > 0.0 { information[(k, k)].sqrt().recip() } else { 0.0 }
    });
    let scaled = |matrix: &DMatrix<f64>| matrix.map_with_location(|i, j, entry| entry * unit[i] * unit[j]);
    let correlation = scaled(information) + DMatrix::identity(size, size) * RIDGE;
    correlation.cholesky().map_or_else(|| DMatrix::zeros(size, size), |factor| scaled(&factor.inverse()))
}

fn sds(information: &DMatrix<f64>) -> Vec<Option<f64>> {
    inverse(information, |_| true)
        .diagonal()
        .iter()
        .map(|&variance| (variance > 0.0).then(|| variance.sqrt()))
        .collect()
}

/// The scoring step δ within its bounds, and the gain that it promises without the upper one.
fn step(gradient: &DVector<f64>, information: &DMatrix<f64>) -> (DVector<f64>, f64) {
    let (mut bound, mut free) = (DVector::zeros(gradient.len()), vec![true; gradient.len()]);
    loop {
        let step = &bound - inverse(information, |k| free[k]) * (gradient + information * &bound);
        let (lowest, least) = step.argmin();
        if least >= LOWEST || least.is_nan() || !free[lowest] {
            let gain = -gradient.dot(&step);
            return (step.map(|change| change.min(HIGHEST)), gain);
        }
        // It heads for zero. It stays once the rest of that way gains nothing.
        (bound[lowest], free[lowest]) =
            (if gradient[lowest].abs() > NEGLIGIBLE { LOWEST } else { 0.0 }, false);
    }
}
