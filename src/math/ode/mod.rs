//! Solves equations of motion, ẋ = f(t, x) + w, over one step of a filter. w is white noise.
//!
//! Besides the new state, a filter needs the step's transition matrix Φ and the covariance Q of its process noise.
//! [`LinearSolver`] gives them exactly if f is linear with constant coefficients, and [`NonlinearSolver`] gives them
//! for any f. Both are stable for stiff systems, and neither allocates memory after it has been created.

mod collocation;
mod linear;
mod nonlinear;
#[cfg(test)]
mod tests;

use nalgebra::DMatrix;

pub(crate) use linear::LinearSolver;
pub(crate) use nonlinear::NonlinearSolver;

/// A variable whose noise is explained by that of others, except for this share of its variance, gets no noise of
/// its own. The value is a few hundred times the rounding error of the share.
const MIN_INDEPENDENT_SHARE: f64 = 1e-13;

/// The right side f(t, x) of the equations of motion, with its Jacobian.
///
/// The arguments are the seconds since the start of the step, the variables, the rates to fill in, and the Jacobian
/// to fill in, which is zero on entry. Only the leading variables have rates, and the others are constants.
pub(crate) trait VectorField: Fn(f64, &[f64], &mut [f64], &mut DMatrix<f64>) {}

impl<F: Fn(f64, &[f64], &mut [f64], &mut DMatrix<f64>)> VectorField for F {}

/// What a step does to the error of a state: the error becomes Φ·error plus noise with the covariance Q.
#[derive(Debug, Clone)]
pub(crate) struct ErrorPropagation {
    /// The transition matrix Φ.
    pub transition: DMatrix<f64>,
    /// The covariance Q of the process noise.
    pub noise: DMatrix<f64>,
    product: DMatrix<f64>,
}

impl ErrorPropagation {
    /// Creates the step of zero length for this number of variables.
    pub(crate) fn new(size: usize) -> Self {
        let zeros = DMatrix::zeros(size, size);
        Self { transition: DMatrix::identity(size, size), noise: zeros.clone(), product: zeros }
    }

    /// Goes back to the step of zero length.
    pub(crate) fn reset(&mut self) {
        self.transition.fill_with_identity();
        self.noise.fill(0.0);
    }

    /// Extends the step by a later one, which has this `transition` matrix and this covariance of its `noise`.
    pub(crate) fn append(&mut self, transition: &DMatrix<f64>, noise: &DMatrix<f64>) {
        multiply(&mut self.product, transition, &self.transition);
        std::mem::swap(&mut self.product, &mut self.transition);
        self.append_noise(transition, noise);
    }

    /// Does what [`append`](Self::append) does, for Q alone.
    fn append_noise(&mut self, transition: &DMatrix<f64>, noise: &DMatrix<f64>) {
        multiply(&mut self.product, transition, &self.noise);
        self.noise.copy_from(noise);
        add_product(&mut self.noise, &self.product, |k, j| transition[(j, k)]);
    }

    /// Divides Q into independent noises, Q = Σ variance · direction · directionᵀ, and calls `visit` with each
    /// variance and direction. Q is used up.
    ///
    /// This is Cholesky's method with pivoting. Each pivot is the variable with the largest share of its own variance
    /// left, so the result does not depend on units, and a singular Q does no harm.
    pub(crate) fn take_independent_noises(&mut self, mut visit: impl FnMut(f64, &[f64])) {
        let (remaining, size) = (&mut self.noise, self.transition.nrows());
        let original = &mut self.product;
        original.copy_from(remaining);
        loop {
            let shares = (0..size).map(|i| (i, remaining[(i, i)] / original[(i, i)]));
            let independent = shares.filter(|&(_, share)| share > MIN_INDEPENDENT_SHARE);
            let Some((pivot, _)) = independent.max_by(|a, b| a.1.total_cmp(&b.1)) else { return };
            let variance = remaining[(pivot, pivot)];
            remaining.column_mut(pivot).unscale_mut(variance);
            visit(variance, &remaining.as_slice()[pivot * size..][..size]);
            for j in (0..size).filter(|&j| j != pivot) {
                let factor = variance * remaining[(j, pivot)];
                for i in 0..size {
                    remaining[(i, j)] -= factor * remaining[(i, pivot)];
                }
            }
            remaining.fill_row(pivot, 0.0);
            remaining.fill_column(pivot, 0.0);
        }
    }

    /// Returns whether all entries of Φ and Q are finite.
    pub(crate) fn is_finite(&self) -> bool {
        self.transition.iter().chain(&self.noise).all(|entry| entry.is_finite())
    }
}

/// Sets `product` to `left` times `right`. All three are square and of one size.
///
/// nalgebra's product allocates memory for all but the smallest matrices, and does not skip zeros.
fn multiply(product: &mut DMatrix<f64>, left: &DMatrix<f64>, right: &DMatrix<f64>) {
    product.fill(0.0);
    add_product(product, left, |k, j| right[(k, j)]);
}

/// Adds to `sum` the product of `left` and the matrix whose entries `right` gives by row and column.
fn add_product(sum: &mut DMatrix<f64>, left: &DMatrix<f64>, right: impl Fn(usize, usize) -> f64) {
    let size = left.nrows();
    for (j, sum_column) in sum.as_mut_slice().chunks_exact_mut(size).enumerate() {
        for (k, left_column) in left.as_slice().chunks_exact(size).enumerate() {
            let factor = right(k, j);
            if factor != 0.0 {
                sum_column.iter_mut().zip(left_column).for_each(|(sum, entry)| *sum += factor * entry);
            }
        }
    }
}
