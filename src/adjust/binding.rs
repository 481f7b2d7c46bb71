//! Fixed constraints C x = d, held exactly.
//!
//! They are among the rows too, with an ordinary weight, so N is regular even where they give the datum.
//! With L⁻¹Cᵀ = U T for an orthonormal U, and V = L⁻ᵀU, the solution x̃ of the rows becomes
//! x̃ + V T⁻ᵀ(d − C x̃), and its covariance N⁻¹ − V Vᵀ.

use nalgebra::{DMatrix, DVector};

use super::linear::Linearised;
use crate::equation::{Term, dot};
use crate::sparse::Factor;

/// What is left of a constraint, against its own size, when those before it imply it.
const IMPLIED: f64 = 1e-9;

pub(super) struct Binding {
    /// The equations of the constraints that are held, and of those that the others imply.
    pub held: Vec<usize>,
    pub implied: Vec<usize>,
    /// V, column by column.
    pub spreads: Vec<Vec<f64>>,
    triangle: DMatrix<f64>,
}

impl Binding {
    pub(super) fn new(linear: &Linearised, factor: &Factor) -> Self {
        let fixed = Vec::from_iter(linear.equations.fixed().filter_map(|i| Some((i, linear.row_of(i)?))));
        let (mut held, mut implied, mut basis) = (Vec::new(), Vec::new(), Vec::<DVector<f64>>::new());
        let mut triangle = DMatrix::zeros(fixed.len(), fixed.len());
        for (i, row) in fixed {
            let mut root = DVector::from_vec(factor.forward(linear.rows.get(row).1.iter().copied()));
            let (size, k) = (root.norm(), held.len());
            triangle.column_mut(k).fill(0.0);
            for (j, known) in basis.iter().enumerate().chain(basis.iter().enumerate()) {
                let shared = root.dot(known);
                root.axpy(-shared, known, 1.0);
                triangle[(j, k)] += shared;
            }
            triangle[(k, k)] = root.norm();
            if triangle[(k, k)] > IMPLIED * size {
                basis.push(root.normalize());
                held.push(i);
            } else {
                implied.push(i);
            }
        }
        let spreads = basis.into_iter().map(|root| factor.back(root.data.into())).collect();
        Self { triangle: triangle.resize(held.len(), held.len(), 0.0), held, implied, spreads }
    }

    /// T⁻ᵀm for the misclosure of each constraint's equation. Its length is the way back to the
    /// constraints, in sds.
    pub(super) fn way_back(&self, linear: &Linearised, misclosure: impl Fn(usize) -> f64) -> DVector<f64> {
        let whitened = self.held.iter().map(|&i| misclosure(i) / linear.equations.get(i).0.sd);
        self.triangle.tr_solve_upper_triangular_unchecked(&DVector::from_iterator(self.held.len(), whitened))
    }

    /// Adds V · way.
    pub(super) fn follow(&self, way: &DVector<f64>, step: &mut [f64]) {
        for (spread, share) in self.spreads.iter().zip(way) {
            step.iter_mut().zip(spread).for_each(|(x, v)| *x += share * v);
        }
    }

    /// The solution, and Lagrange's multiplier for the row of each constraint that is held.
    pub(super) fn solve(&self, linear: &Linearised, factor: &Factor) -> (Vec<f64>, DVector<f64>) {
        let mut step = factor.solution();
        let way = self.way_back(linear, |i| linear.residual_after(i, &step));
        self.follow(&way, &mut step);
        (step, self.triangle.solve_upper_triangular_unchecked(&way))
    }

    /// Vᵀh
    pub(super) fn along(&self, h: &[Term]) -> DVector<f64> {
        DVector::from_iterator(self.spreads.len(), self.spreads.iter().map(|spread| dot(h, spread)))
    }
}
