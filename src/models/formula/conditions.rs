//! Equations f(x, y) = 0 with the observations inside: condition equations and the mixed model.
//!
//! They are linearised at the adjusted observations ŷ = y − e that meet them at the given x with the
//! least eᵀR⁻¹e. That makes them observation equations whose cost depends on x alone: each value has the
//! residual e, and a local unknown stands for each way in which ŷ can move and still meet them.

use nalgebra::{DMatrix, DVector};

use super::tape::Tape;
use crate::base::angle::wrap_signed;
use crate::model::Row;

const MAX_STEPS: usize = 60;
/// The square of a step, in sds, at which ŷ stands; and that below which one that does not shrink is rounding.
const SMALL: f64 = 1e-22;
const STALLED: f64 = 1e-6;
/// What is left of a condition that the others imply, against its own size.
const IMPLIED: f64 = 1e-10;

/// One side less the other. The observed columns follow the parameters among its variables.
#[derive(Debug)]
pub(super) struct Condition {
    pub formula: Tape,
    pub observed: Vec<usize>,
    /// Whether one side is a lone angle, so that whole turns are no misclosure.
    pub wraps: bool,
}

/// One row's conditions.
pub(super) struct System<'a> {
    pub conditions: Vec<&'a Condition>,
    pub row: &'a Row,
    /// The filled columns and the parameters that take part, both in rising order.
    pub columns: Vec<usize>,
    pub parameters: &'a [usize],
    /// The lower root of the values' covariance.
    pub root: DMatrix<f64>,
}

/// Each has a row for each of the system's columns.
pub(super) struct Linearised {
    pub residuals: DVector<f64>,
    pub gradients: DMatrix<f64>,
    pub locals: DMatrix<f64>,
}

impl System<'_> {
    /// `variables` has the parameters, and then room for the observed columns from `first` on.
    /// `None` if the conditions have no value or slope there, or contradict each other.
    pub(super) fn linearise(&self, variables: &mut [f64], first: usize) -> Option<Linearised> {
        let m = self.columns.len();
        // z = L⁻¹e
        let (mut z, mut last_slide) = (DVector::zeros(m), DVector::zeros(m));
        let (mut share, mut last_size) = (1.0, f64::INFINITY);
        let is_linear = self.conditions.iter().all(|condition| condition.formula.is_linear());
        for left in (0..MAX_STEPS).rev() {
            let slopes = self.slopes(variables, first, &(&self.root * &z))?;
            let (rows, kept) = self.orthonormal(&slopes, &z)?;
            let normals = rows.columns(0, m);
            let next = normals.tr_mul(&rows.column(m));
            let size = (&next - &z).norm_squared();
            let small = SMALL * next.norm_squared().max(1.0);
            if is_linear || left == 0 || size <= small || (last_size..=STALLED).contains(&size) {
                let gradients = -(&self.root * normals.tr_mul(&rows.columns_range(m + 1..)));
                let locals = self.tangents(slopes.select_rows(&kept).columns(0, m).into_owned());
                return Some(Linearised { residuals: &self.root * next, gradients, locals });
            }
            // The slide along the surface overshoots where that is curved, so a secant sets its length.
            let slide = normals.tr_mul(&(normals * &z)) - &z;
            let ratio = slide.dot(&last_slide) / last_slide.norm_squared();
            if ratio < 0.9 {
                share = f64::clamp(share / (1.0 - ratio), 1e-4, 1.0);
            }
            (z, last_size) = (next - (1.0 - share) * &slide, size);
            last_slide = slide;
        }
        None
    }

    /// The rows [B | f | A] at ŷ = y − e.
    fn slopes(&self, variables: &mut [f64], first: usize, errors: &DVector<f64>) -> Option<DMatrix<f64>> {
        let m = self.columns.len();
        for (&column, error) in self.columns.iter().zip(errors) {
            variables[first + column] = self.row.get(column)? - error;
        }
        let mut rows = DMatrix::zeros(self.conditions.len(), m + 1 + self.parameters.len());
        for (k, condition) in self.conditions.iter().enumerate() {
            let (value, gradient) = condition.formula.evaluate(variables, Some(self.row));
            rows[(k, m)] = if condition.wraps { wrap_signed(value, std::f64::consts::TAU) } else { value };
            for (i, slope) in gradient {
                let place = match i.checked_sub(first) {
                    Some(column) => self.columns.binary_search(&column).ok()?,
                    None => m + 1 + self.parameters.binary_search(&i).ok()?,
                };
                rows[(k, place)] = slope;
            }
        }
        rows.iter().all(|entry| entry.is_finite()).then_some(rows)
    }

    /// Combines the rows [B L | f + B e | A] so that their first parts are orthonormal. Conditions that
    /// follow from the others drop out; it also returns those that stay.
    fn orthonormal(&self, slopes: &DMatrix<f64>, z: &DVector<f64>) -> Option<(DMatrix<f64>, Vec<usize>)> {
        let m = self.columns.len();
        let (mut rows, whitened) = (slopes.clone(), slopes.columns(0, m) * &self.root);
        rows.column_mut(m).gemv(1.0, &whitened, z, 1.0);
        rows.columns_mut(0, m).copy_from(&whitened);
        let mut kept = Vec::new();
        for k in 0..rows.nrows() {
            let mut row = rows.row(k).into_owned();
            let sizes = (row.columns(0, m).norm(), row.columns_range(m + 1..).norm());
            for &other in kept.iter().chain(&kept) {
                let shared = row.columns(0, m).dot(&rows.row(other).columns(0, m));
                row -= shared * rows.row(other);
            }
            let length = row.columns(0, m).norm();
            if length > IMPLIED * sizes.0 {
                rows.set_row(k, &(row / length));
                kept.push(k);
            } else if row[m].abs() > 1e-3 * sizes.0 || row.columns_range(m + 1..).norm() > 1e-6 * sizes.1 {
                return None;
            }
        }
        Some((rows.select_rows(&kept), kept))
    }

    /// Columns that span B's null space. Gauss-Jordan keeps the zeros of values that a condition determines.
    fn tangents(&self, mut b: DMatrix<f64>) -> DMatrix<f64> {
        let sds = Vec::from_iter(self.root.row_iter().map(|row| row.norm()));
        b.column_iter_mut().zip(&sds).for_each(|(mut column, sd)| column *= *sd);
        let mut basic = Vec::new();
        for k in 0..b.nrows() {
            let pivot = b.row(k).iamax_full().1;
            let row = b.row(k) / b[(k, pivot)];
            for other in 0..b.nrows() {
                let left = if other == k { row.clone() } else { b.row(other) - b[(other, pivot)] * &row };
                b.set_row(other, &left);
            }
            basic.push(pivot);
        }
        let free = Vec::from_iter((0..sds.len()).filter(|j| !basic.contains(j)));
        DMatrix::from_fn(sds.len(), free.len(), |i, k| {
            let of_basic = basic.iter().position(|&pivot| pivot == i).map(|row| -b[(row, free[k])]);
            sds[i] * of_basic.unwrap_or(f64::from(i == free[k]))
        })
    }
}
