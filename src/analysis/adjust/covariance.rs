//! The covariance of the adjusted unknowns, entry by entry.
//!
//! N⁻¹ has the datum of the pins. Fixed constraints take V Vᵀ off it, which leaves Q. Inner constraints
//! DᵀG = I then make it S Q Sᵀ, with S = I − G Dᵀ. That changes nothing that is observed.

use nalgebra::{DMatrix, DVector};

use super::gauss_newton::LinearSolution;
use crate::base::sparse::{Term, dot};
use crate::math::sparse::Inverse;

/// An unknown's variance over that with all others known tells the digits that entries of N⁻¹ lose in
/// a sum. Beyond this they are not used: for a small problem, and for a large one.
const MAX_INFLATION: [f64; 2] = [1e4, 1e10];
/// A share of an undetermined direction below this is rounding.
const NEGLIGIBLE: f64 = 1e-8;

pub(crate) struct ParameterCovariance {
    pub solution: LinearSolution,
    /// `None` where each product is made by substitution.
    inverse: Option<Inverse>,
    /// The rounding in a redundancy number.
    pub blur: f64,
    /// For each inner constraint: G and Q D. Then DᵀQ D.
    motions: Vec<(Vec<f64>, Vec<f64>)>,
    of_datum: DMatrix<f64>,
    /// A mix of all directions that are not determined, if there are any.
    pub open: Option<Vec<f64>>,
}

impl ParameterCovariance {
    pub(crate) fn new(solution: LinearSolution) -> Self {
        let LinearSolution { factor, datum, sizes, .. } = &solution;
        let inverse = Inverse::new(factor);
        let inflations =
            sizes.iter().enumerate().filter_map(|(j, size)| Some(inverse.entry(j, j)? * size * size));
        let inflation = inflations.fold(1.0, f64::max);
        let inverse = (inflation <= MAX_INFLATION[usize::from(!factor.is_small())]).then_some(inverse);
        let blur = 100.0 * f64::EPSILON * if inverse.is_some() { inflation } else { inflation.sqrt() };

        let constraints =
            Vec::from_iter(datum.motions.iter().map(|motion| Vec::from_iter(datum.constraint(motion))));
        let spread = |(motion, constraint): (&Vec<Term>, &Vec<Term>)| {
            let mut dense = vec![0.0; factor.len()];
            motion.iter().for_each(|&(i, g)| dense[i] = g);
            (dense, solution.times(constraint))
        };
        let motions = Vec::from_iter(datum.motions.iter().zip(&constraints).map(spread));
        let of_datum =
            DMatrix::from_fn(motions.len(), motions.len(), |i, j| dot(&constraints[i], &motions[j].1));
        Self { open: solution.undetermined_direction(), solution, inverse, blur, motions, of_datum }
    }

    /// Whether the normal equations have lost too many digits, so that the rows must be rotated.
    pub(crate) fn needs_rotation(&self) -> bool {
        self.inverse.is_none() && !self.solution.factor.is_rotated
    }

    /// aᵀN⁻¹b
    pub(crate) fn product(&self, a: &[Term], b: &[Term]) -> f64 {
        let selected = self.inverse.as_ref().and_then(|inverse| {
            if std::ptr::eq(a, b) {
                return inverse.variance(a);
            }
            let pairs = a.iter().flat_map(|x| b.iter().map(move |y| (x, y)));
            pairs.map(|(&(i, x), &(j, y))| Some(x * y * inverse.entry(i, j)?)).sum()
        });
        selected.unwrap_or_else(|| self.solution.factor.products(&[a, b])[(0, 1)])
    }

    /// The same for all pairs, if the selected entries suffice.
    pub(crate) fn selected_products(&self, hs: &[&[Term]]) -> Option<DMatrix<f64>> {
        let inverse = self.inverse.as_ref()?;
        let mut unknowns = Vec::from_iter(hs.iter().copied().flatten().map(|term| term.0));
        unknowns.sort_unstable();
        unknowns.dedup();
        let entries = unknowns.iter().flat_map(|&i| unknowns.iter().map(move |&j| inverse.entry(i, j)));
        let among = DMatrix::from_vec(unknowns.len(), unknowns.len(), entries.collect::<Option<_>>()?);
        let mut dense = DMatrix::zeros(unknowns.len(), hs.len());
        for (k, h) in hs.iter().enumerate() {
            h.iter().for_each(|&(j, x)| dense[(unknowns.partition_point(|&known| known < j), k)] += x);
        }
        Some(dense.transpose() * (among * dense))
    }

    /// hᵢᵀQ hⱼ for all pairs, in the datum of the pins.
    pub(crate) fn products(&self, hs: &[&[Term]]) -> DMatrix<f64> {
        let LinearSolution { factor, binding, .. } = &self.solution;
        let held = DMatrix::from_fn(binding.spreads.len(), hs.len(), |k, i| dot(hs[i], &binding.spreads[k]));
        self.selected_products(hs).unwrap_or_else(|| factor.products(hs)) - held.tr_mul(&held)
    }

    /// That of aᵀx and bᵀx.
    pub(crate) fn between(&self, a: &[Term], b: &[Term]) -> f64 {
        let whole = self.product(a, b);
        let mut sum =
            whole - self.solution.binding.spreads.iter().map(|v| dot(a, v) * dot(b, v)).sum::<f64>();
        if !self.motions.is_empty() {
            let moved = |h: &[Term]| {
                DVector::from_iterator(self.motions.len(), self.motions.iter().map(|(g, _)| dot(h, g)))
            };
            sum -=
                self.motions.iter().map(|(g, y)| dot(a, g) * dot(b, y) + dot(a, y) * dot(b, g)).sum::<f64>();
            sum += moved(a).dot(&(&self.of_datum * moved(b)));
        }
        // What constraints hold exactly is left with rounding alone.
        sum * f64::from(sum.abs() > 1e-13 * whole.abs())
    }

    /// That of hᵀx, if it is determined.
    pub(crate) fn variance(&self, h: &[Term]) -> Option<f64> {
        let is_determined = self.open.as_ref().is_none_or(|open| {
            // A slope of zero at a start value does not make a quantity known.
            let terms: f64 = h.iter().map(|&(i, slope)| (slope * open[i]).abs()).sum();
            dot(h, open).abs() <= NEGLIGIBLE * terms
                && h.iter().all(|&(i, slope)| slope != 0.0 || open[i] == 0.0)
        });
        is_determined
            .then(|| self.between(h, h))
            .filter(|variance| variance.is_finite())
            .map(|variance| variance.max(0.0))
    }
}

impl LinearSolution {
    /// Q h, in the datum of the pins.
    pub(crate) fn times(&self, h: &[Term]) -> Vec<f64> {
        let mut spread = self.factor.back(self.factor.forward(h.iter().copied()));
        self.binding.follow(&-self.binding.along(h), &mut spread);
        spread
    }
    /// A mix of all directions that are not determined, without its rounding.
    pub(crate) fn undetermined_direction(&self) -> Option<Vec<f64>> {
        self.factor.dead.first()?;
        let mut open = self.factor.null_direction();
        let largest = open.iter().zip(&self.sizes).map(|(x, size)| x.abs() * size).fold(0.0, f64::max);
        for (x, &size) in open.iter_mut().zip(&self.sizes).filter(|(_, size)| **size > 0.0) {
            *x *= f64::from(x.abs() * size > NEGLIGIBLE * largest);
        }
        Some(open)
    }
}
