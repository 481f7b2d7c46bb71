//! Decorrelates the observations of an epoch, so that a solver can process them one at a time.
//!
//! The covariance is factored as R = L D Lᵀ, block by block, and the equations are multiplied by L⁻¹. Row j of
//! the result is called independent observation j: it combines observation j with earlier ones, and has the
//! variance Dⱼ. Nuisance parameters are then eliminated from those rows. For condition equations with the
//! Jacobian B, that leaves the weight matrix Bᵀ(BRBᵀ)⁻¹B.

use std::ops::Range;

use super::nuisance::{NuisanceEliminator, WhitenedRow};
use crate::base::buffer::resized;
use crate::base::sparse::Term;
use crate::model::Equations;

/// A block of R is treated as singular if a conditional variance is below this fraction of the stated variance.
/// The value is a judgement, which leaves about four correct digits.
const MIN_CONDITIONAL_VARIANCE_RATIO: f64 = 1e-12;

/// The factors L⁻¹ and D of the covariance of the observations that are in use.
#[derive(Debug, Default)]
pub(crate) struct ObservationNoise {
    /// For each row of L⁻¹, the first column that is stored. It is empty if R is diagonal.
    starts: Vec<usize>,
    /// For each row of L⁻¹, the index in `inverse` at which it begins.
    offsets: Vec<usize>,
    /// The rows of L⁻¹, each from its first stored column to just before the diagonal, which is one.
    inverse: Vec<f64>,
    /// The diagonal of D. An entry is infinite if the observation is not used, or was used up by a nuisance
    /// parameter.
    variances: Vec<f64>,
}

/// Merges diagonal blocks until each of the `pairs` (i, j), with i < j, lies within one block. `starts` holds
/// the first index of each observation's block.
pub(crate) fn widen_blocks(starts: &mut [usize], pairs: impl Iterator<Item = (usize, usize)>) {
    for (i, j) in pairs {
        starts[j] = starts[j].min(i);
    }
    for j in (1..starts.len()).rev() {
        starts[j - 1] = starts[j - 1].min(starts[j]);
    }
    for j in 0..starts.len() {
        starts[j] = starts[starts[j]];
    }
}

impl ObservationNoise {
    /// Factors the covariance of all observations. Returns false if it is not positive definite.
    pub(crate) fn factor_all(&mut self, equations: &Equations) -> bool {
        self.factor(equations, &vec![true; equations.len()]).is_ok()
    }

    /// Factors the covariance of the observations that are marked in `used`. The error is the range of a block
    /// that is not positive definite.
    #[inline]
    pub(crate) fn factor(&mut self, equations: &Equations, used: &[bool]) -> Result<(), Range<usize>> {
        self.starts.clear();
        let variances = resized(&mut self.variances, equations.len());
        for ((variance, observation), &used) in variances.iter_mut().zip(equations.headers()).zip(used) {
            *variance = if used { observation.sd * observation.sd } else { f64::INFINITY };
        }
        let is_diagonal = equations.covariances().is_empty() && equations.nuisance_terms().is_empty();
        if is_diagonal { Ok(()) } else { self.factor_blocks(equations, used) }
    }

    /// Handles the general case of [`factor`](Self::factor), with covariances or nuisance parameters.
    fn factor_blocks(&mut self, equations: &Equations, used: &[bool]) -> Result<(), Range<usize>> {
        let m = equations.len();
        let covariances = || equations.covariances().iter().filter(|&&(i, j, _)| used[i] && used[j]);
        self.starts.extend(0..m);
        widen_blocks(&mut self.starts, covariances().map(|&(i, j, _)| (i, j)));
        self.offsets.clear();
        self.inverse.clear();
        for j in 0..m {
            self.offsets.push(self.inverse.len());
            self.inverse.resize(self.inverse.len() + j - self.starts[j], 0.0);
        }
        for &(i, j, covariance) in covariances() {
            self.inverse[self.offsets[j] + i - self.starts[j]] = covariance;
        }
        for j in (0..m).filter(|&j| used[j]) {
            if self.starts[j] < j && !self.decorrelate_row(j) {
                let start = self.starts[j];
                return Err(start..start + self.starts[start..].iter().take_while(|&&s| s == start).count());
            }
        }
        if !equations.nuisance_terms().is_empty() {
            self.eliminate_nuisance(equations);
        }
        Ok(())
    }

    /// Replaces the rows by combinations that are free of nuisance parameters. Row j still ends with
    /// observation j, so L⁻¹ stays lower triangular.
    fn eliminate_nuisance(&mut self, equations: &Equations) {
        let (nuisance_terms, mut eliminator) = (equations.nuisance_terms(), NuisanceEliminator::default());
        let mut reduced = Self::default();
        for j in 0..self.variances.len() {
            let mut row = WhitenedRow::default();
            let sd = self.variances[j].sqrt();
            for (i, factor) in self.combination(j).filter(|_| sd.is_finite()) {
                row.observations.push((i, factor / sd));
                let first = nuisance_terms.partition_point(|term| term.observation < i);
                for term in nuisance_terms[first..].iter().take_while(|term| term.observation == i) {
                    let coefficient = term.slope * factor / sd;
                    match row.nuisance.binary_search_by_key(&term.unknown, |entry| entry.0) {
                        Ok(at) => row.nuisance[at].1 += coefficient,
                        Err(at) => row.nuisance.insert(at, (term.unknown, coefficient)),
                    }
                }
            }
            reduced.push(j, &eliminator.insert(row).unwrap_or_default());
        }
        *self = reduced;
    }

    /// Appends row `j` from the sorted `factors` of a unit-weight combination, the last of which belongs to
    /// observation `j`. Empty `factors` give an unused row.
    fn push(&mut self, j: usize, factors: &[Term]) {
        let (start, diagonal) =
            (factors.first().map_or(j, |term| term.0), factors.last().map_or(0.0, |term| term.1));
        let offset = self.inverse.len();
        self.inverse.resize(offset + j - start, 0.0);
        for &(i, factor) in factors.iter().filter(|term| term.0 < j) {
            self.inverse[offset + i - start] = factor / diagonal;
        }
        self.starts.push(start);
        self.offsets.push(offset);
        self.variances.push((diagonal * diagonal).recip());
    }

    /// Returns the variance of independent observation `j`, which is infinite if there is no such row.
    pub(crate) fn variance(&self, j: usize) -> f64 {
        self.variances[j]
    }

    /// Returns entry (j, i) of L⁻¹: the factor of observation `i` in independent observation `j`, for i ≤ j.
    pub(crate) fn factor_of(&self, j: usize, i: usize) -> f64 {
        let (start, row) = self.row(j);
        row.get(i.wrapping_sub(start)).copied().unwrap_or(f64::from(i == j))
    }

    /// Returns the first stored column of row `j` of L⁻¹, and the entries from there to just before the
    /// diagonal.
    #[inline(always)]
    fn row(&self, j: usize) -> (usize, &[f64]) {
        self.starts.get(j).map_or((j, &[]), |&start| (start, &self.inverse[self.offsets[j]..][..j - start]))
    }

    #[inline(always)]
    pub(super) fn is_diagonal(&self) -> bool {
        self.starts.is_empty()
    }

    /// Returns whether independent observation `j` exists.
    pub(crate) fn has_row(&self, j: usize) -> bool {
        self.variances[j].is_finite()
    }

    /// Turns row `j` of R into row `j` of L⁻¹, and its variance into the variance conditional on the earlier
    /// observations. Returns false if the block is singular.
    fn decorrelate_row(&mut self, j: usize) -> bool {
        let (start, stated) = (self.starts[j], self.variances[j]);
        let (done, rest) = self.inverse.split_at_mut(self.offsets[j]);
        let row = &mut rest[..j - start];
        let earlier = |k: usize| &done[self.offsets[start + k]..][..k];
        // The loop descends, so that the covariances to the left are still unchanged: Lⱼₖ = (L⁻¹ r)ₖ / dₖ.
        for k in (0..row.len()).rev() {
            let covariance = row[k] + earlier(k).iter().zip(&*row).map(|(t, r)| t * r).sum::<f64>();
            row[k] = covariance / self.variances[start + k];
            self.variances[j] -= row[k] * covariance;
        }
        // Row j of L⁻¹ is eⱼ − Σ Lⱼₖ · (row k of L⁻¹).
        for k in 0..row.len() {
            let l = row[k];
            row[k] = -l;
            row.iter_mut().zip(earlier(k)).for_each(|(entry, t)| *entry -= l * t);
        }
        self.variances[j] > MIN_CONDITIONAL_VARIANCE_RATIO * stated
    }

    /// Returns the observations that make up independent observation `j`, each with its factor.
    pub(crate) fn combination(&self, j: usize) -> impl Iterator<Item = (usize, f64)> {
        self.earlier_terms(j).chain([(j, 1.0)])
    }

    /// Returns the terms of [`combination`](Self::combination) other than observation `j` itself.
    #[inline(always)]
    pub(super) fn earlier_terms(&self, j: usize) -> impl Iterator<Item = (usize, f64)> {
        let (start, row) = self.row(j);
        (start..j).zip(row.iter().copied()).filter(|&(_, factor)| factor != 0.0)
    }

    /// Returns the index and the variance of each independent observation.
    pub(crate) fn independent(&self) -> impl Iterator<Item = (usize, f64)> {
        self.variances.iter().copied().enumerate().filter(|&(_, variance)| variance < f64::INFINITY)
    }

    /// Draws errors with the covariance R as e = L √D z, where `normal` supplies the standard normal z.
    pub(crate) fn draw(&self, mut normal: impl FnMut() -> f64) -> Vec<f64> {
        let mut errors = vec![0.0; self.variances.len()];
        for (j, variance) in self.independent() {
            errors[j] = variance.sqrt() * normal()
                - self.combination(j).map(|(i, factor)| factor * errors[i]).sum::<f64>();
        }
        errors
    }

    /// Returns eᵀ R⁻¹ e, where `e` gives the error of each observation.
    pub(crate) fn sum_of_squares(&self, e: impl Fn(usize) -> f64) -> f64 {
        let combined = |j| self.earlier_terms(j).fold(0.0, |sum, (i, factor)| sum + factor * e(i)) + e(j);
        self.independent().map(|(j, variance)| combined(j).powi(2) / variance).sum()
    }
}
