//! Correlated observations, made independent: R = L D Lᵀ, and the equations are multiplied by L⁻¹.
//! Local unknowns are then eliminated, which for conditions B leaves the weight Bᵀ(BRBᵀ)⁻¹B.

use std::ops::Range;

use super::locals::{Combination, Elimination};
use crate::base::sparse::Term;
use crate::model::Equations;

/// A block is singular if a conditional variance is below this share of the stated one.
const SINGULAR: f64 = 1e-12;

/// The factored covariance of the observations in use.
#[derive(Debug, Default)]
pub(crate) struct ObservationNoise {
    /// For each observation, the first of its block. It is empty if R is diagonal.
    starts: Vec<usize>,
    /// Where its row begins in `inverse`.
    offsets: Vec<usize>,
    /// The rows of L⁻¹, each from the block's start to just before the diagonal.
    inverse: Vec<f64>,
    /// D; infinite for an observation that is not used, or is spent on a local unknown.
    variances: Vec<f64>,
}

/// `starts` has the first of each observation's block. They grow until each pair, the lower first, lies within one.
pub(crate) fn widen_blocks(starts: &mut [usize], pairs: impl Iterator<Item = (usize, usize)>) {
    pairs.for_each(|(i, j)| starts[j] = starts[j].min(i));
    (1..starts.len()).rev().for_each(|j| starts[j - 1] = starts[j - 1].min(starts[j]));
    (0..starts.len()).for_each(|j| starts[j] = starts[starts[j]]);
}

impl ObservationNoise {
    /// With every observation in use. Returns false if the covariances are not positive definite.
    pub(crate) fn factor_all(&mut self, equations: &Equations) -> bool {
        self.factor(equations, &vec![true; equations.len()]).is_ok()
    }

    /// Fails with the observations of a block that is not positive definite.
    #[inline]
    pub(crate) fn factor(&mut self, equations: &Equations, used: &[bool]) -> Result<(), Range<usize>> {
        self.starts.clear();
        self.variances.clear();
        for (observation, &used) in equations.stated().zip(used) {
            self.variances.push(if used { observation.sd * observation.sd } else { f64::INFINITY });
        }
        let is_diagonal = equations.covariances().is_empty() && equations.nuisance_terms().is_empty();
        if is_diagonal { Ok(()) } else { self.factor_blocks(equations, used) }
    }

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
            if self.starts[j] < j && !self.condition(j) {
                let start = self.starts[j];
                return Err(start..start + self.starts[start..].iter().take_while(|&&s| s == start).count());
            }
        }
        if !equations.nuisance_terms().is_empty() {
            self.eliminate(equations);
        }
        Ok(())
    }

    /// Each row still ends with its own observation, so the shape of L⁻¹ stays.
    fn eliminate(&mut self, equations: &Equations) {
        let (locals, mut elimination) = (equations.nuisance_terms(), Elimination::default());
        let mut left = Self::default();
        for j in 0..self.variances.len() {
            let mut row = Combination::default();
            let root = self.variances[j].sqrt();
            for (i, factor) in self.combination(j).filter(|_| root.is_finite()) {
                row.observations.push((i, factor / root));
                let first = locals.partition_point(|local| local.observation < i);
                for local in locals[first..].iter().take_while(|local| local.observation == i) {
                    let slope = local.slope * factor / root;
                    match row.locals.binary_search_by_key(&local.unknown, |term| term.0) {
                        Ok(at) => row.locals[at].1 += slope,
                        Err(at) => row.locals.insert(at, (local.unknown, slope)),
                    }
                }
            }
            left.push(j, &elimination.insert(row).unwrap_or_default());
        }
        *self = left;
    }

    /// Adds row `j` from its whitened `factors`, of which the last is its own.
    fn push(&mut self, j: usize, factors: &[Term]) {
        let (start, own) =
            (factors.first().map_or(j, |term| term.0), factors.last().map_or(0.0, |term| term.1));
        let offset = self.inverse.len();
        self.inverse.resize(offset + j - start, 0.0);
        for &(i, factor) in factors.iter().filter(|term| term.0 < j) {
            self.inverse[offset + i - start] = factor / own;
        }
        self.starts.push(start);
        self.offsets.push(offset);
        self.variances.push((own * own).recip());
    }

    pub(crate) fn variance(&self, j: usize) -> f64 {
        self.variances[j]
    }

    /// That of observation `i` in independent observation `j`, which is not before it.
    pub(crate) fn factor_of(&self, j: usize, i: usize) -> f64 {
        let (start, row) = self.row(j);
        row.get(i.wrapping_sub(start)).copied().unwrap_or(f64::from(i == j))
    }

    /// Where row `j` of L⁻¹ begins, and its entries before the diagonal.
    #[inline(always)]
    fn row(&self, j: usize) -> (usize, &[f64]) {
        self.starts.get(j).map_or((j, &[]), |&start| (start, &self.inverse[self.offsets[j]..][..j - start]))
    }

    #[inline(always)]
    pub(super) fn is_diagonal(&self) -> bool {
        self.starts.is_empty()
    }

    /// Whether observation `j` ends an independent one.
    pub(crate) fn has_row(&self, j: usize) -> bool {
        self.variances[j].is_finite()
    }

    /// Turns row `j` of R into row `j` of L⁻¹, and its variance into the conditional one.
    fn condition(&mut self, j: usize) -> bool {
        let (start, stated) = (self.starts[j], self.variances[j]);
        let (done, rest) = self.inverse.split_at_mut(self.offsets[j]);
        let row = &mut rest[..j - start];
        let earlier = |k: usize| &done[self.offsets[start + k]..][..k];
        // Falling, so that the covariances to the left are still unchanged: Lⱼₖ = (L⁻¹ r)ₖ / dₖ.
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
        self.variances[j] > SINGULAR * stated
    }

    /// The observations, with their factors, that make up independent observation `j`.
    pub(crate) fn combination(&self, j: usize) -> impl Iterator<Item = (usize, f64)> {
        self.mates(j).chain([(j, 1.0)])
    }

    /// The same without `j` itself.
    #[inline(always)]
    pub(super) fn mates(&self, j: usize) -> impl Iterator<Item = (usize, f64)> {
        let (start, row) = self.row(j);
        (start..j).zip(row.iter().copied()).filter(|&(_, factor)| factor != 0.0)
    }

    /// Each independent observation in use, with its variance.
    pub(crate) fn independent(&self) -> impl Iterator<Item = (usize, f64)> {
        self.variances.iter().copied().enumerate().filter(|(_, variance)| variance.is_finite())
    }

    /// Errors with this covariance, from unit normals: e = L √D z.
    pub(crate) fn draw(&self, mut normal: impl FnMut() -> f64) -> Vec<f64> {
        let mut errors = vec![0.0; self.variances.len()];
        for (j, variance) in self.independent() {
            errors[j] = variance.sqrt() * normal()
                - self.combination(j).map(|(i, factor)| factor * errors[i]).sum::<f64>();
        }
        errors
    }

    /// eᵀ R⁻¹ e
    pub(crate) fn sum_of_squares(&self, e: impl Fn(usize) -> f64) -> f64 {
        let combined = |j| self.mates(j).fold(0.0, |sum, (i, factor)| sum + factor * e(i)) + e(j);
        self.independent().map(|(j, variance)| combined(j).powi(2) / variance).sum()
    }
}
