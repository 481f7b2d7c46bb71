//! The diffuse part of the filter: the error A δ, where δ has no prior and is known only from the data.
//!
//! A very large prior variance would lose digits, so the filter is augmented instead, in the manner of de Jong's
//! diffuse Kalman filter. The UD filter runs as if δ were zero, the matrix A follows the effect that δ has on its
//! error, and each innovation becomes an equation for δ in an [`InformationTriangle`]. The filter has a diffuse
//! part at the start, and again after each covariance reset.
//!
//! A *direction* is a combination of the entries of δ, or its image under A. It is *determined* once the triangle
//! has a pivot for it. A *transfer* adds the covariance of the determined directions to the UD factors and removes
//! them from δ. A *parameter* is one entry of the filter's state.

use smallvec::SmallVec;

use super::factors::UdFactors;
use super::triangle::{InformationTriangle, ROUNDING_TOLERANCE};
use crate::base::sparse::{Term, dot};
use crate::model::{Equations, Motion};

/// The thresholds of the diffuse start. They are judgements about rounding in double precision.
struct DiffuseOptions {
    /// A component of an undetermined direction is rounding error if it is below this fraction of the terms that
    /// cancel in it. It exceeds [`ROUNDING_TOLERANCE`], because A accumulates error from epoch to epoch.
    null_space_tolerance: f64,
    /// The largest condition number (at least 1) at which the information is transferred to the covariance
    /// factors. They lose digits in proportion to it.
    max_transfer_condition: f64,
    /// A transfer is considered at every multiple of this many updates since the last gain in rank. The wait
    /// lets the first estimates, which may be far off, settle.
    transfer_check_updates: u32,
    /// The estimate is moved into the caller's state at every multiple of this many updates, because the
    /// rounding error of the triangle grows with the estimate that it holds.
    recentering_updates: u32,
}

impl DiffuseOptions {
    const DEFAULT: Self = Self {
        null_space_tolerance: 1e-11,
        max_transfer_condition: 1e3,
        transfer_check_updates: 8,
        recentering_updates: 128,
    };
}

const OPTIONS: DiffuseOptions = DiffuseOptions::DEFAULT;

/// A vector with one entry for each diffuse quantity. A covariance reset usually brings only a few, which need no
/// allocation.
type DiffuseVector = SmallVec<[f64; 6]>;

/// The matrix A and the information on δ. The state is empty once every direction has been determined and
/// transferred.
#[derive(Debug, Default)]
pub(super) struct DiffuseState {
    /// The columns of A: the effect of each entry of δ on the parameters.
    pub directions: Vec<Vec<f64>>,
    /// For each entry of A, the largest term that has gone into it, which is the scale of its rounding error.
    pub magnitudes: Vec<Vec<f64>>,
    /// What the observations so far say about δ.
    pub information: InformationTriangle,
    /// The number of measurement updates since a new direction was last determined.
    pub updates_since_rank_gain: u32,
}

impl DiffuseState {
    /// Creates a state in which nothing is known along any of the `directions`.
    pub(super) fn new(directions: Vec<Vec<f64>>) -> Self {
        let magnitudes = directions.iter().map(|column| column.iter().map(|a| a.abs()).collect()).collect();
        Self {
            information: InformationTriangle::new(directions.len()),
            directions,
            magnitudes,
            updates_since_rank_gain: 0,
        }
    }

    #[inline]
    pub(super) fn copy_from(&mut self, other: &Self) {
        if other.is_empty() {
            // A diffuse part seldom comes back, so its buffers are not kept.
            if !self.is_empty() {
                *self = Self::default();
            }
        } else {
            self.directions.clone_from(&other.directions);
            self.magnitudes.clone_from(&other.magnitudes);
            self.information.copy_from(&other.information);
            self.updates_since_rank_gain = other.updates_since_rank_gain;
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.directions.is_empty()
    }

    /// Adds a parameter that does not depend on δ.
    pub(super) fn grow(&mut self) {
        self.directions.iter_mut().chain(&mut self.magnitudes).for_each(|column| column.push(0.0));
    }

    /// Prepares for `equations` of unit weight that carry more rounding error than observations do. It
    /// multiplies the rounding scale of A by `factor`, and gives each equation the rounding scale of all of
    /// them together.
    pub(super) fn inflate_rounding(&mut self, factor: f64, equations: &Equations) {
        self.magnitudes.iter_mut().flatten().for_each(|magnitude| *magnitude *= factor);
        for (_, gradient) in equations.iter() {
            self.information.add_magnitudes(&self.project(gradient).1);
        }
    }

    /// Performs the time update A ← Φ A.
    pub(super) fn predict(&mut self, motion: &Motion, parameters: usize) {
        let old = &mut vec![0.0; parameters];
        for (column, magnitudes) in self.directions.iter_mut().zip(&mut self.magnitudes) {
            old.copy_from_slice(column);
            for (i, row) in motion.transitions() {
                column[i] = dot(row, old);
                magnitudes[i] = row
                    .iter()
                    .fold(magnitudes[i], |magnitude, &(j, phi)| fast_max(magnitude, (phi * old[j]).abs()));
            }
        }
    }

    /// Prepares for a measurement update whose equations have `width` right sides: first the residual, and then the
    /// effect of a unit fault in each observation.
    #[inline]
    pub(super) fn begin_update(&mut self, width: usize) {
        if !self.is_empty() {
            self.information.resize_right_sides(width);
            self.updates_since_rank_gain = self.updates_since_rank_gain.saturating_add(1);
        }
    }

    /// Returns hᵀA, and the magnitude of the terms in each of its entries.
    fn project(&self, h: &[Term]) -> (DiffuseVector, DiffuseVector) {
        let scale =
            |magnitudes: &Vec<f64>| h.iter().map(|&(i, coefficient)| coefficient.abs() * magnitudes[i]).sum();
        (
            self.directions.iter().map(|column| dot(h, column)).collect(),
            self.magnitudes.iter().map(scale).collect(),
        )
    }

    /// Processes one scalar observation with the Jacobian row `h`. `gain` and `sd` are the Kalman gain and the
    /// innovation's standard deviation for a known δ, and `right_side` is already divided by `sd`.
    ///
    /// Returns true if the observation determined a new direction, and so has no redundancy. Otherwise
    /// `right_side` is left holding its residual.
    pub(super) fn observe(&mut self, h: &[Term], gain: &[f64], sd: f64, right_side: &mut [f64]) -> bool {
        let (mut row, mut term_magnitudes) = self.project(h);
        // Remove pure rounding error, which the gain would spread to entries of A that are exactly zero.
        row.iter_mut()
            .zip(&term_magnitudes)
            .for_each(|(g, scale)| *g *= f64::from(g.abs() > ROUNDING_TOLERANCE * scale));
        for ((column, magnitudes), &g) in self.directions.iter_mut().zip(&mut self.magnitudes).zip(&row) {
            for ((a, magnitude), k) in column.iter_mut().zip(magnitudes).zip(gain) {
                *a -= k * g;
                *magnitude = fast_max(fast_max(*magnitude, (k * g).abs()), a.abs());
            }
        }
        row.iter_mut().chain(&mut term_magnitudes).for_each(|entry| *entry /= sd);
        let has_gained_rank = self.information.insert(&mut row, &term_magnitudes, right_side);
        if has_gained_rank {
            self.updates_since_rank_gain = 0;
        }
        has_gained_rank
    }

    /// Returns a vector y with var(hᵀA δ) = y·y, or `None` if hᵀA δ is not determined.
    pub(super) fn covariance_root(&self, h: &[Term]) -> Option<DiffuseVector> {
        let mut t: DiffuseVector = self.directions.iter().map(|column| dot(h, column)).collect();
        self.information.substitute_forward(&mut t);
        if self.information.free_columns().next().is_none() {
            return Some(t);
        }
        let term_magnitudes = self.project(h).1;
        let root: DiffuseVector = self.information.pivots().map(|i| t[i]).collect();
        let sd = root.iter().map(|y| y * y).sum::<f64>().sqrt();
        let is_rounding = |j: usize| {
            let direction = self.information.inverse_column(j);
            let terms: f64 = direction.iter().zip(&term_magnitudes).map(|(x, scale)| x.abs() * scale).sum();
            t[j].abs()
                <= OPTIONS.null_space_tolerance * terms
                    + ROUNDING_TOLERANCE * sd * self.information.magnitude_along(&direction)
        };
        self.information.free_columns().all(|j| t[j] == 0.0 || is_rounding(j)).then_some(root)
    }

    /// Adds A δ̂ to `sum`. Where δ is undetermined, `minimum_norm` selects the smallest δ̂ that fits the data.
    pub(super) fn add_estimate(&self, minimum_norm: bool, sum: &mut [f64]) {
        if !self.is_empty() {
            let delta = if minimum_norm {
                self.information.minimum_norm_solution()
            } else {
                self.information.solution(0)
            };
            add_combination(&self.directions, &delta, sum);
        }
    }

    /// Adds to `sum` the effect on A δ̂ of a unit fault in one observation of the last update.
    pub(super) fn add_gain(&self, observation: usize, sum: &mut [f64]) {
        add_combination(&self.directions, &self.information.solution(1 + observation), sum);
    }

    /// Sets δ̂ to zero. The caller must have moved A δ̂ into its state.
    pub(super) fn recenter(&mut self) {
        self.information.clear_right_sides();
    }

    /// Returns whether it is time for the periodic move of the estimate into the caller's state.
    pub(super) fn is_recentering_due(&self) -> bool {
        self.updates_since_rank_gain > 0
            && self.updates_since_rank_gain.is_multiple_of(OPTIONS.recentering_updates)
    }

    /// Returns whether the covariance factors can take over the determined directions without losing accuracy.
    pub(super) fn is_ready_to_transfer(&self) -> bool {
        // The condition number costs a matrix inverse, so it is not computed in every update.
        self.updates_since_rank_gain > 0
            && self.updates_since_rank_gain.is_multiple_of(OPTIONS.transfer_check_updates)
            && self.information.pivots().next().is_some()
            && self.information.is_decoupled()
            && self.information.condition() <= OPTIONS.max_transfer_condition
    }

    /// Adds the covariance of the determined directions to `factors`. The undetermined directions stay diffuse, and
    /// the `released` directions, along which a covariance reset makes the variance infinite, join them. The caller
    /// must have moved A δ̂ into its state.
    pub(super) fn transfer_to(&mut self, factors: &mut UdFactors, released: Vec<Vec<f64>>) {
        let n = factors.len();
        let combination = |columns: &[Vec<f64>], weights: &[f64]| {
            let mut sum = vec![0.0; n];
            add_combination(columns, weights, &mut sum);
            sum
        };
        let (mut variances, mut roots) = (vec![0.0; n], Motion::default());
        for j in self.information.pivots() {
            let root = combination(&self.directions, &self.information.inverse_column(j));
            variances.iter_mut().zip(&root).for_each(|(variance, y)| *variance += y * y);
            roots.noise(1.0, &Vec::from_iter(root.into_iter().enumerate().filter(|term| term.1 != 0.0)));
        }
        factors.advance(&roots, &mut Default::default());
        let mut next = Self::new(released);
        for j in self.information.free_columns() {
            let null = self.information.inverse_column(j);
            let mut direction = combination(&self.directions, &null);
            let mut magnitudes =
                combination(&self.magnitudes, &null.iter().map(|x| x.abs()).collect::<Vec<_>>());
            let scale = self.information.magnitude_along(&null);
            // Remove rounding error by the rule of `covariance_root`. Other entries keep their rounding scale.
            for ((a, magnitude), variance) in direction.iter_mut().zip(&mut magnitudes).zip(&variances) {
                // Rounding in the triangle lets determined directions leak into an undetermined one, in proportion
                // to the standard deviation that they give the parameter.
                let leak = variance.sqrt() * scale;
                let is_rounding =
                    a.abs() <= OPTIONS.null_space_tolerance * *magnitude + ROUNDING_TOLERANCE * leak;
                (*a, *magnitude) = if is_rounding { (0.0, 0.0) } else { (*a, *magnitude + leak) };
            }
            next.add_direction(direction, magnitudes);
        }
        next.information = InformationTriangle::new(next.directions.len());
        *self = next;
    }

    /// Adds a column to A unless the others span it, so that repeated resets cannot make A grow without bound.
    fn add_direction(&mut self, mut direction: Vec<f64>, mut magnitudes: Vec<f64>) {
        for (known, known_magnitudes) in self.directions.iter().zip(&self.magnitudes) {
            let significance = |i: usize| known[i].abs() / known_magnitudes[i];
            let nonzero = (0..known.len()).filter(|&i| known[i] != 0.0);
            let Some(pivot) = nonzero.max_by(|&i, &j| significance(i).total_cmp(&significance(j))) else {
                continue;
            };
            let factor = direction[pivot] / known[pivot];
            let factor_magnitude =
                (magnitudes[pivot] + factor.abs() * known_magnitudes[pivot]) / known[pivot].abs();
            for i in (0..known.len()).filter(|&i| known[i] != 0.0 && factor != 0.0) {
                let reduced = direction[i] - factor * known[i];
                let magnitude =
                    magnitudes[i] + factor.abs() * known_magnitudes[i] + factor_magnitude * known[i].abs();
                (direction[i], magnitudes[i]) = if reduced.abs() <= OPTIONS.null_space_tolerance * magnitude {
                    (0.0, 0.0)
                } else {
                    (reduced, magnitude)
                };
            }
        }
        if direction.iter().any(|&a| a != 0.0) {
            self.directions.push(direction);
            self.magnitudes.push(magnitudes);
        }
    }
}

/// Returns the larger number in one instruction. Unlike `f64::max`, it requires that `magnitude` is not NaN.
fn fast_max(magnitude: f64, other: f64) -> f64 {
    if other > magnitude { other } else { magnitude }
}

/// Returns column `i` of the identity matrix of size `n`.
pub(super) fn unit_vector(n: usize, i: usize) -> Vec<f64> {
    (0..n).map(|j| f64::from(i == j)).collect()
}

/// Adds to `sum` the linear combination of `columns` with these `weights`.
fn add_combination(columns: &[Vec<f64>], weights: &[f64], sum: &mut [f64]) {
    for (column, weight) in columns.iter().zip(weights) {
        sum.iter_mut().zip(column).for_each(|(sum, a)| *sum += a * weight);
    }
}
