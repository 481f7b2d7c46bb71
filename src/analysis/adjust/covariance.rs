//! The covariance of the adjusted unknowns, evaluated entry by entry and never formed as a dense matrix.
//!
//! The starting point is N⁻¹, the inverse of the normal matrix. In a free network it is in a provisional
//! datum, in which a few unknowns are pinned. Fixed constraints subtract V Vᵀ (see `exact_constraints`), which
//! leaves Q. An S-transformation then moves Q to the datum of the inner constraints: S Q Sᵀ, with S = I − G Dᵀ.
//! The columns of G are the motions that no observation sees, and those of D the inner constraints, scaled so
//! that DᵀG = I. The transformation changes the variance of no observed quantity.

use nalgebra::{DMatrix, DVector};

use super::gauss_newton::LinearSolution;
use crate::base::sparse::{Term, dot};
use crate::math::sparse::SelectedInverse;

/// The variance inflation factor up to which a small problem uses the selected inverse.
///
/// An unknown's inflation factor is its variance over its variance with all other unknowns known. It measures
/// the cancellation in sums of entries of N⁻¹. Beyond the bound, products are computed by substitution.
const MAX_INFLATION_SMALL: f64 = 1e4;
/// The variance inflation factor up to which a large problem, where substitution is slow, uses the selected inverse.
const MAX_INFLATION_LARGE: f64 = 1e10;
/// A component of an undetermined direction is rounding error if its relative size is at most this.
const MAX_NULL_SPACE_ROUNDING: f64 = 1e-8;

/// A linear solution, with what is needed to compute covariances of functions of its unknowns.
pub(crate) struct ParameterCovariance {
    pub solution: LinearSolution,
    /// The entries of N⁻¹ within the pattern of the factor. `None` if they would be too inaccurate.
    selected_inverse: Option<SelectedInverse>,
    /// An estimate of the rounding error in a redundancy number.
    pub redundancy_rounding: f64,
    inner_constraints: Vec<InnerConstraint>,
    /// The matrix DᵀQ D.
    datum_covariance: DMatrix<f64>,
    /// A generic direction in the null space, if the equations leave any unknown undetermined.
    undetermined: Option<Vec<f64>>,
}

/// One inner constraint d of a free network, as two dense vectors over the unknowns.
struct InnerConstraint {
    /// The column of G: the motion of the network that the constraint prevents.
    motion: Vec<f64>,
    /// The product Q d.
    covariance: Vec<f64>,
}

impl ParameterCovariance {
    pub(crate) fn new(solution: LinearSolution) -> Self {
        let LinearSolution { factor, datum, column_norms, .. } = &solution;
        let inverse = SelectedInverse::new(factor);
        let inflations =
            column_norms.iter().enumerate().filter_map(|(j, norm)| Some(inverse.entry(j, j)? * norm * norm));
        let inflation = inflations.fold(1.0, f64::max);
        let max_inflation = if factor.is_small() { MAX_INFLATION_SMALL } else { MAX_INFLATION_LARGE };
        let selected_inverse = (inflation <= max_inflation).then_some(inverse);
        let amplification = if selected_inverse.is_some() { inflation } else { inflation.sqrt() };

        let datum_columns =
            Vec::from_iter(datum.motions.iter().map(|motion| Vec::from_iter(datum.constraint(motion))));
        let mut inner_constraints = Vec::new();
        for (sparse_motion, column) in datum.motions.iter().zip(&datum_columns) {
            let mut motion = vec![0.0; factor.len()];
            for &(i, g) in sparse_motion {
                motion[i] = g;
            }
            inner_constraints.push(InnerConstraint { motion, covariance: solution.covariance_times(column) });
        }
        let defect = inner_constraints.len();
        let datum_covariance =
            DMatrix::from_fn(defect, defect, |i, j| dot(&datum_columns[i], &inner_constraints[j].covariance));
        Self {
            undetermined: solution.undetermined_direction(),
            solution,
            selected_inverse,
            redundancy_rounding: 100.0 * f64::EPSILON * amplification,
            inner_constraints,
            datum_covariance,
        }
    }

    /// Whether the normal equations have lost too many digits, so that the problem must be factored by QR.
    pub(crate) fn needs_qr(&self) -> bool {
        self.selected_inverse.is_none() && !self.solution.factor.is_from_givens
    }

    /// Returns aᵀN⁻¹b, which ignores the fixed constraints and the inner datum.
    pub(crate) fn inverse_product(&self, a: &[Term], b: &[Term]) -> f64 {
        let selected = self.selected_inverse.as_ref().and_then(|inverse| {
            if std::ptr::eq(a, b) {
                return inverse.variance(a);
            }
            let pairs = a.iter().flat_map(|x| b.iter().map(move |y| (x, y)));
            pairs.map(|(&(i, x), &(j, y))| Some(x * y * inverse.entry(i, j)?)).sum()
        });
        selected.unwrap_or_else(|| self.solution.factor.products(&[a, b])[(0, 1)])
    }

    /// Returns hᵢᵀN⁻¹hⱼ for all pairs of `vectors`, if the selected inverse has every entry that this needs.
    pub(crate) fn selected_products(&self, vectors: &[&[Term]]) -> Option<DMatrix<f64>> {
        let inverse = self.selected_inverse.as_ref()?;
        let mut unknowns = Vec::from_iter(vectors.iter().copied().flatten().map(|term| term.0));
        unknowns.sort_unstable();
        unknowns.dedup();
        let entries = unknowns.iter().flat_map(|&i| unknowns.iter().map(move |&j| inverse.entry(i, j)));
        let submatrix = DMatrix::from_vec(unknowns.len(), unknowns.len(), entries.collect::<Option<_>>()?);
        let mut dense = DMatrix::zeros(unknowns.len(), vectors.len());
        for (k, vector) in vectors.iter().enumerate() {
            for &(j, x) in *vector {
                dense[(unknowns.partition_point(|&known| known < j), k)] += x;
            }
        }
        Some(dense.transpose() * (submatrix * dense))
    }

    /// Returns hᵢᵀQ hⱼ for all pairs of `vectors`, in the provisional datum of the pinned unknowns.
    pub(crate) fn products(&self, vectors: &[&[Term]]) -> DMatrix<f64> {
        let LinearSolution { factor, constraints, .. } = &self.solution;
        let directions = &constraints.directions;
        let projected =
            DMatrix::from_fn(directions.len(), vectors.len(), |k, i| dot(vectors[i], &directions[k]));
        self.selected_products(vectors).unwrap_or_else(|| factor.products(vectors))
            - projected.tr_mul(&projected)
    }

    /// Returns the covariance of the linear functions aᵀx and bᵀx of the unknowns, in the final datum.
    pub(crate) fn between(&self, a: &[Term], b: &[Term]) -> f64 {
        let unconstrained = self.inverse_product(a, b);
        let directions = &self.solution.constraints.directions;
        let mut covariance = unconstrained - directions.iter().map(|v| dot(a, v) * dot(b, v)).sum::<f64>();
        let inner = &self.inner_constraints;
        if !inner.is_empty() {
            let cross_term = |InnerConstraint { motion, covariance }: &InnerConstraint| {
                dot(a, motion) * dot(b, covariance) + dot(a, covariance) * dot(b, motion)
            };
            let along_motions =
                |h: &[Term]| DVector::from_iterator(inner.len(), inner.iter().map(|it| dot(h, &it.motion)));
            covariance -= inner.iter().map(cross_term).sum::<f64>();
            covariance += along_motions(a).dot(&(&self.datum_covariance * along_motions(b)));
        }
        // For a quantity that the constraints fix, only rounding error is left.
        let is_rounding = covariance.is_finite() && covariance.abs() <= 1e-13 * unconstrained.abs();
        if is_rounding { 0.0_f64.copysign(covariance) } else { covariance }
    }

    /// Returns the variance of hᵀx, or `None` if the equations do not determine that function.
    pub(crate) fn variance(&self, h: &[Term]) -> Option<f64> {
        let is_determined = self.undetermined.as_ref().is_none_or(|null| {
            let magnitude: f64 = h.iter().map(|&(i, partial)| (partial * null[i]).abs()).sum();
            // A derivative that happens to be zero at the start values does not make the function known.
            dot(h, null).abs() <= MAX_NULL_SPACE_ROUNDING * magnitude
                && h.iter().all(|&(i, partial)| partial != 0.0 || null[i] == 0.0)
        });
        is_determined
            .then(|| self.between(h, h))
            .filter(|variance| variance.is_finite())
            .map(|variance| variance.max(0.0))
    }
}

impl LinearSolution {
    /// Returns Q h, in the provisional datum of the pinned unknowns.
    pub(crate) fn covariance_times(&self, h: &[Term]) -> Vec<f64> {
        let mut product = self.factor.solve_upper(self.factor.solve_lower(h.iter().copied()));
        self.constraints.apply(&-self.constraints.project(h), &mut product);
        product
    }

    /// Returns a generic direction in the null space of the equations, or `None` if they have full rank.
    /// Its entries are zero for exactly those unknowns that are determined.
    pub(crate) fn undetermined_direction(&self) -> Option<Vec<f64>> {
        if self.factor.dependent_unknowns.is_empty() {
            return None;
        }
        let mut direction = self.factor.null_direction();
        let largest =
            direction.iter().zip(&self.column_norms).map(|(x, norm)| x.abs() * norm).fold(0.0, f64::max);
        for (x, &norm) in direction.iter_mut().zip(&self.column_norms) {
            if norm > 0.0 && x.abs() * norm <= MAX_NULL_SPACE_ROUNDING * largest {
                *x = 0.0;
            }
        }
        Some(direction)
    }
}
