//! Enforces the fixed constraints C x = d of a batch adjustment exactly, by Lagrange multipliers.
//!
//! The constraints are also among the least-squares rows, with an ordinary weight, so that the normal
//! matrix N = L Lᵀ is regular even where only they define the datum. Factor L⁻¹Cᵀ = U T, with U orthonormal
//! and T upper triangular, and let V = L⁻ᵀU. The solution x̃ of the rows then becomes
//! x̃ + V T⁻ᵀ(d − C x̃), and its covariance becomes N⁻¹ − V Vᵀ.

use nalgebra::{DMatrix, DVector};

use super::whitening::WhitenedSystem;
use crate::base::sparse::{Term, dot};
use crate::math::sparse::SparseFactor;

/// A constraint is implied by those before it if less than this fraction of its norm is orthogonal to them.
const MIN_INDEPENDENT_FRACTION: f64 = 1e-9;

/// The factors T and V of the fixed constraints, at one linearisation.
pub(crate) struct ExactConstraints {
    /// The equation index of each constraint that is enforced.
    pub enforced: Vec<usize>,
    /// The equation index of each constraint that is a linear combination of earlier ones.
    pub implied: Vec<usize>,
    /// For each implied constraint, the column that it would have had in T, without the diagonal entry.
    implied_columns: Vec<DVector<f64>>,
    /// The columns of V: the directions in which the unknowns move to meet the constraints.
    pub directions: Vec<Vec<f64>>,
    /// The matrix T.
    triangle: DMatrix<f64>,
}

/// A constraint that is a linear combination of others, or nearly so.
pub(crate) struct DependentConstraint {
    pub equation: usize,
    /// The equation indices of the constraints that it follows from.
    pub depends_on: Vec<usize>,
}

impl ExactConstraints {
    /// Factors the constraints by Gram-Schmidt orthogonalisation.
    pub(super) fn new(linear: &WhitenedSystem, factor: &SparseFactor) -> Self {
        let fixed = Vec::from_iter(linear.equations.fixed().filter_map(|i| Some((i, linear.row_of(i)?))));
        let mut enforced = Vec::new();
        let mut implied = Vec::new();
        let mut implied_columns = Vec::new();
        let mut basis = Vec::<DVector<f64>>::new();
        let mut triangle = DMatrix::zeros(fixed.len(), fixed.len());
        for (i, row) in fixed {
            let mut column = DVector::from_vec(factor.solve_lower(linear.rows.get(row).1.iter().copied()));
            let (norm, k) = (column.norm(), enforced.len());
            triangle.column_mut(k).fill(0.0);
            // The second pass removes what rounding left after the first.
            for (j, unit) in basis.iter().enumerate().chain(basis.iter().enumerate()) {
                let projection = column.dot(unit);
                column.axpy(-projection, unit, 1.0);
                triangle[(j, k)] += projection;
            }
            triangle[(k, k)] = column.norm();
            if triangle[(k, k)] > MIN_INDEPENDENT_FRACTION * norm {
                basis.push(column.normalize());
                enforced.push(i);
            } else {
                implied.push(i);
                implied_columns.push(triangle.column(k).rows(0, k).into_owned());
            }
        }
        let directions = basis.into_iter().map(|unit| factor.solve_upper(unit.data.into())).collect();
        let triangle = triangle.resize(enforced.len(), enforced.len(), 0.0);
        Self { enforced, implied, implied_columns, directions, triangle }
    }

    /// Finds the first implied constraint. If there is none, finds the first constraint `i` of which less
    /// than the fraction `tolerance(i)` is orthogonal to those before it.
    pub(crate) fn first_dependent(&self, tolerance: impl Fn(usize) -> f64) -> Option<DependentConstraint> {
        let column = |k: usize| self.triangle.column(k);
        let (equation, projections) = match self.implied.first() {
            Some(&equation) => (equation, self.implied_columns[0].clone()),
            None => {
                let is_nearly_implied =
                    |&k: &usize| column(k)[k] < tolerance(self.enforced[k]) * column(k).norm();
                let k = (0..self.enforced.len()).find(is_nearly_implied)?;
                (self.enforced[k], column(k).rows(0, k).into_owned())
            }
        };
        let earlier = projections.len();
        let coefficients =
            self.triangle.view((0, 0), (earlier, earlier)).solve_upper_triangular_unchecked(&projections);
        let min_contribution = tolerance(equation).max(1e-6) * projections.norm();
        let contributes = |&k: &usize| (coefficients[k] * column(k).norm()).abs() > min_contribution;
        let depends_on = (0..earlier).filter(contributes).map(|k| self.enforced[k]).collect();
        Some(DependentConstraint { equation, depends_on })
    }

    /// Returns T⁻ᵀm, where `misclosure` gives m by equation index. Passed to [`Self::apply`], the result
    /// removes the misclosures. Its norm is the length of that correction in standard deviations.
    pub(super) fn correction(
        &self,
        linear: &WhitenedSystem,
        misclosure: impl Fn(usize) -> f64,
    ) -> DVector<f64> {
        let whitened = self.enforced.iter().map(|&i| misclosure(i) / linear.equations.get(i).0.sd);
        self.triangle
            .tr_solve_upper_triangular_unchecked(&DVector::from_iterator(self.enforced.len(), whitened))
    }

    /// Adds V times `correction` to `step`.
    pub(super) fn apply(&self, correction: &DVector<f64>, step: &mut [f64]) {
        for (direction, amount) in self.directions.iter().zip(correction) {
            step.iter_mut().zip(direction).for_each(|(x, v)| *x += amount * v);
        }
    }

    /// Returns the constrained least-squares step, and the Lagrange multiplier of each enforced constraint.
    pub(super) fn solve(&self, linear: &WhitenedSystem, factor: &SparseFactor) -> (Vec<f64>, DVector<f64>) {
        let mut step = factor.solution();
        let correction = self.correction(linear, |i| linear.residual_after(i, &step));
        self.apply(&correction, &mut step);
        (step, self.triangle.solve_upper_triangular_unchecked(&correction))
    }

    /// Returns Vᵀh for a sparse vector h over the unknowns.
    pub(super) fn project(&self, h: &[Term]) -> DVector<f64> {
        DVector::from_iterator(self.directions.len(), self.directions.iter().map(|v| dot(h, v)))
    }
}
