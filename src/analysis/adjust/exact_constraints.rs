//! Fixed constraints C x = d, held exactly.
//!
//! They are among the rows too, with an ordinary weight, so N is regular even where they give the datum.
//! With L⁻¹Cᵀ = U T for an orthonormal U, and V = L⁻ᵀU, the solution x̃ of the rows becomes
//! x̃ + V T⁻ᵀ(d − C x̃), and its covariance N⁻¹ − V Vᵀ.

use nalgebra::{DMatrix, DVector};

use super::whitening::WhitenedSystem;
use crate::base::sparse::{Term, dot};
use crate::math::sparse::Factor;

/// What is left of a constraint, against its own size, when those before it imply it.
const IMPLIED: f64 = 1e-9;

pub(crate) struct ExactConstraints {
    /// The equations of the constraints that are held, and of those that the others imply.
    pub held: Vec<usize>,
    pub implied: Vec<usize>,
    /// The columns of T for those that are implied.
    shares: Vec<DVector<f64>>,
    /// V, column by column.
    pub spreads: Vec<Vec<f64>>,
    triangle: DMatrix<f64>,
}

impl ExactConstraints {
    pub(super) fn new(linear: &WhitenedSystem, factor: &Factor) -> Self {
        let fixed = Vec::from_iter(linear.equations.fixed().filter_map(|i| Some((i, linear.row_of(i)?))));
        let (mut held, mut implied, mut basis) = (Vec::new(), Vec::new(), Vec::<DVector<f64>>::new());
        let (mut triangle, mut shares) = (DMatrix::zeros(fixed.len(), fixed.len()), Vec::new());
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
                shares.push(triangle.column(k).rows(0, k).into_owned());
            }
        }
        let spreads = basis.into_iter().map(|root| factor.back(root.data.into())).collect();
        Self { triangle: triangle.resize(held.len(), held.len(), 0.0), held, implied, shares, spreads }
    }

    /// The first constraint that is implied, or else the first of which less than its `tolerance` is left by
    /// those before it. Then those that it follows from.
    pub(crate) fn first_dependent(&self, tolerance: impl Fn(usize) -> f64) -> Option<(usize, Vec<usize>)> {
        let column = |k: usize| self.triangle.column(k);
        let nearly =
            (0..self.held.len()).find(|&k| column(k)[k] < tolerance(self.held[k]) * column(k).norm());
        let implied = self.implied.first().copied().zip(self.shares.first().cloned());
        let (i, shares) = implied.or(nearly.map(|k| (self.held[k], column(k).rows(0, k).into_owned())))?;
        let factors = self
            .triangle
            .view((0, 0), (shares.len(), shares.len()))
            .solve_upper_triangular_unchecked(&shares);
        let takes_part =
            |&k: &usize| (factors[k] * column(k).norm()).abs() > tolerance(i).max(1e-6) * shares.norm();
        Some((i, (0..shares.len()).filter(takes_part).map(|k| self.held[k]).collect()))
    }

    /// T⁻ᵀm for the misclosure of each constraint's equation. Its length is the way back to the
    /// constraints, in sds.
    pub(super) fn way_back(
        &self,
        linear: &WhitenedSystem,
        misclosure: impl Fn(usize) -> f64,
    ) -> DVector<f64> {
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
    pub(super) fn solve(&self, linear: &WhitenedSystem, factor: &Factor) -> (Vec<f64>, DVector<f64>) {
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
