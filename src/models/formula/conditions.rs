//! Linearises implicit equations f(x, y) = 0 in the parameters x and the observations y: condition
//! equations and the mixed (Gauss-Helmert) model.
//!
//! The solvers accept only observation equations, so this module converts the conditions of one row into that
//! form. It first finds the adjusted observations ŷ = y − e that satisfy the conditions at the given x with the
//! least eᵀR⁻¹e, where R is the covariance of y. Linearising at ŷ gives observation equations whose cost
//! depends on x alone. Each value has the residual e, and one nuisance parameter stands for each direction in
//! which ŷ can move while the conditions still hold.
//!
//! Notation: A = ∂f/∂x, B = ∂f/∂y, R = L Lᵀ, and z = L⁻¹e is the whitened residual.

use std::f64::consts::TAU;

use nalgebra::{DMatrix, DVector};

use super::tape::{KnownValues, Tape};
use crate::base::angle::wrap_signed;

/// The numerical tolerances of the search for the adjusted observations.
///
/// All are dimensionless, and all but `max_iterations` lie between 0 and 1. They are judgements about
/// rounding in double precision, and are not derived from theory.
struct ProjectionOptions {
    /// The search returns its current result after this many iterations. It must be at least 1.
    max_iterations: usize,
    /// The search has converged when the squared step of z is at most this multiple of max(|z|², 1).
    converged_step_squared: f64,
    /// A squared step of z that is below this value and has stopped shrinking is taken for rounding error.
    stalled_step_squared: f64,
    /// The step length is adapted only if the tangential step is below this multiple of the previous one.
    /// Nearer to 1, the secant formula would divide by almost zero.
    max_secant_ratio: f64,
    /// The smallest fraction of the tangential step that is taken.
    min_step_fraction: f64,
    /// A condition depends on the earlier ones if orthogonalisation leaves at most this fraction of its row
    /// of B L.
    rank_tolerance: f64,
    /// A dependent condition contradicts the others if it has a remaining misclosure above this multiple of
    /// its standard deviation.
    max_dependent_misclosure: f64,
    /// A dependent condition would constrain the parameters alone, which is refused, if more than this
    /// fraction of its row of A remains.
    max_dependent_gradient: f64,
}

impl ProjectionOptions {
    const DEFAULT: Self = Self {
        max_iterations: 60,
        converged_step_squared: 1e-22,
        stalled_step_squared: 1e-6,
        max_secant_ratio: 0.9,
        min_step_fraction: 1e-4,
        rank_tolerance: 1e-10,
        max_dependent_misclosure: 1e-3,
        max_dependent_gradient: 1e-6,
    };
}

/// One implicit equation f(x, y) = 0.
#[derive(Debug)]
pub(super) struct ConditionEquation {
    /// The left side minus the right side. Its variables are the parameters, then the observed columns.
    pub formula: Tape,
    /// The observed columns that occur in the formula, in ascending order.
    pub observed: Vec<usize>,
    /// Whether one side is a single observed angle. The misclosure is then taken modulo a full turn.
    pub is_angular: bool,
}

/// The conditions that apply to one row, with the covariance of the values in them.
pub(super) struct RowConditions<'a> {
    pub conditions: Vec<&'a ConditionEquation>,
    /// The row, and the held inputs.
    pub known: KnownValues<'a>,
    /// The observed columns that take part and have a usable value, in ascending order.
    pub columns: Vec<usize>,
    /// The parameters that occur in any condition of the model, in ascending order.
    pub parameters: &'a [usize],
    /// L, the lower Cholesky factor of the covariance of the values in `columns`.
    pub cholesky: DMatrix<f64>,
}

/// The observation equations that replace a row's conditions. Each field has one row for each entry of
/// [`RowConditions::columns`].
pub(super) struct LinearizedConditions {
    /// e, the observed minus the adjusted values.
    pub residuals: DVector<f64>,
    /// The derivatives of the adjusted values with respect to [`RowConditions::parameters`].
    pub jacobian: DMatrix<f64>,
    /// The derivatives of the adjusted values with respect to the nuisance parameters.
    pub nuisance_jacobian: DMatrix<f64>,
}

impl RowConditions<'_> {
    /// Finds the adjusted observations, and linearises the conditions there.
    ///
    /// `variables` holds the parameters, followed from the index `first_observed` by one scratch entry for
    /// each observed column of the model. Returns `None` if a condition has no finite value or derivative, or
    /// if the conditions contradict each other.
    pub(super) fn linearize(
        &self,
        variables: &mut [f64],
        first_observed: usize,
    ) -> Option<LinearizedConditions> {
        let options = &ProjectionOptions::DEFAULT;
        let m = self.columns.len();
        let is_linear = self.conditions.iter().all(|condition| condition.formula.is_linear());
        let mut z = DVector::zeros(m);
        let mut previous_tangential = DVector::zeros(m);
        let mut previous_step_squared = f64::INFINITY;
        let mut step_fraction = 1.0;
        for iteration in 1..=options.max_iterations {
            let evaluated = self.evaluate(variables, first_observed, &(&self.cholesky * &z))?;
            let (rows, independent) = self.orthonormalize(&evaluated, &z)?;
            // The shortest z that satisfies the linearised conditions.
            let normals = rows.columns(0, m);
            let next = normals.tr_mul(&rows.column(m));

            let step_squared = (&next - &z).norm_squared();
            let has_converged = step_squared <= options.converged_step_squared * next.norm_squared().max(1.0);
            let has_stalled = (previous_step_squared..=options.stalled_step_squared).contains(&step_squared);
            if is_linear || has_converged || has_stalled || iteration == options.max_iterations {
                let b = evaluated.select_rows(&independent).columns(0, m).into_owned();
                return Some(LinearizedConditions {
                    residuals: &self.cholesky * next,
                    jacobian: -(&self.cholesky * normals.tr_mul(&rows.columns_range(m + 1..))),
                    nuisance_jacobian: self.null_space(b),
                });
            }

            // The part of the step that is tangential to the surface f = 0 overshoots where that surface is
            // curved, so the secant method sets its length.
            let tangential = normals.tr_mul(&(normals * &z)) - &z;
            let ratio = tangential.dot(&previous_tangential) / previous_tangential.norm_squared();
            if ratio < options.max_secant_ratio {
                step_fraction = f64::clamp(step_fraction / (1.0 - ratio), options.min_step_fraction, 1.0);
            }
            z = next - (1.0 - step_fraction) * &tangential;
            previous_step_squared = step_squared;
            previous_tangential = tangential;
        }
        None
    }

    /// Returns the matrix [B | f | A] at ŷ = y − `residuals`, with one row for each condition, or `None` if
    /// an entry is not finite.
    fn evaluate(
        &self,
        variables: &mut [f64],
        first_observed: usize,
        residuals: &DVector<f64>,
    ) -> Option<DMatrix<f64>> {
        let m = self.columns.len();
        for (&column, residual) in self.columns.iter().zip(residuals) {
            variables[first_observed + column] = self.known.cell(column)? - residual;
        }
        let mut rows = DMatrix::zeros(self.conditions.len(), m + 1 + self.parameters.len());
        for (k, condition) in self.conditions.iter().enumerate() {
            let (value, gradient) = condition.formula.evaluate(variables, self.known);
            rows[(k, m)] = if condition.is_angular { wrap_signed(value, TAU) } else { value };
            for (variable, derivative) in gradient {
                let j = match variable.checked_sub(first_observed) {
                    Some(column) => self.columns.binary_search(&column).ok()?,
                    None => m + 1 + self.parameters.binary_search(&variable).ok()?,
                };
                rows[(k, j)] = derivative;
            }
        }
        rows.iter().all(|entry| entry.is_finite()).then_some(rows)
    }

    /// Whitens `evaluated`, which is [B | f | A], to [B L | f + B e | A], and combines its rows by
    /// Gram-Schmidt so that the rows of the first block are orthonormal.
    ///
    /// Conditions that follow from earlier ones are removed. Returns the remaining rows and the indices of
    /// their conditions, or `None` if a removed condition is inconsistent with the others.
    fn orthonormalize(
        &self,
        evaluated: &DMatrix<f64>,
        z: &DVector<f64>,
    ) -> Option<(DMatrix<f64>, Vec<usize>)> {
        let options = &ProjectionOptions::DEFAULT;
        let m = self.columns.len();
        let whitened = evaluated.columns(0, m) * &self.cholesky;
        let mut rows = evaluated.clone();
        rows.column_mut(m).gemv(1.0, &whitened, z, 1.0);
        rows.columns_mut(0, m).copy_from(&whitened);
        let mut independent = Vec::new();
        for k in 0..rows.nrows() {
            let mut row = rows.row(k).into_owned();
            let misclosure_sd = row.columns(0, m).norm();
            let gradient_norm = row.columns_range(m + 1..).norm();
            // The second pass removes the rounding error of the first.
            for &other in independent.iter().chain(&independent) {
                let projection = row.columns(0, m).dot(&rows.row(other).columns(0, m));
                row -= projection * rows.row(other);
            }
            let length = row.columns(0, m).norm();
            if length > options.rank_tolerance * misclosure_sd {
                rows.set_row(k, &(row / length));
                independent.push(k);
            } else if row[m].abs() > options.max_dependent_misclosure * misclosure_sd
                || row.columns_range(m + 1..).norm() > options.max_dependent_gradient * gradient_norm
            {
                return None;
            }
        }
        Some((rows.select_rows(&independent), independent))
    }

    /// Returns a matrix whose columns span the null space of `b`, which must have full row rank.
    ///
    /// It uses Gauss-Jordan elimination, which leaves exact zeros in the row of a value that the conditions
    /// determine. The columns of `b` are first scaled by the standard deviations, so that the choice of
    /// pivots does not depend on units.
    fn null_space(&self, mut b: DMatrix<f64>) -> DMatrix<f64> {
        let sds = Vec::from_iter(self.cholesky.row_iter().map(|row| row.norm()));
        for (mut column, sd) in b.column_iter_mut().zip(&sds) {
            column *= *sd;
        }
        let mut pivots = Vec::new();
        for k in 0..b.nrows() {
            let pivot = b.row(k).iamax_full().1;
            let row = b.row(k) / b[(k, pivot)];
            for other in 0..b.nrows() {
                let reduced = if other == k { row.clone() } else { b.row(other) - b[(other, pivot)] * &row };
                b.set_row(other, &reduced);
            }
            pivots.push(pivot);
        }
        let free = Vec::from_iter((0..sds.len()).filter(|j| !pivots.contains(j)));
        DMatrix::from_fn(sds.len(), free.len(), |i, k| {
            let entry = match pivots.iter().position(|&pivot| pivot == i) {
                Some(row) => -b[(row, free[k])],
                None if i == free[k] => 1.0,
                None => 0.0,
            };
            sds[i] * entry
        })
    }
}
