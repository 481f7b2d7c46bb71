//! The exact discretisation of linear equations of motion, ẋ = A x + b + w, by scaling and squaring.
//!
//! Over a step of h seconds, with the spectral density W of the white noise w:
//!
//! ```text
//! Φ = exp(A h)      Ψ = ∫ exp(A s) ds      Q = ∫ exp(A s) W exp(A s)ᵀ ds      x(h) = x + Ψ (A x + b)
//! ```
//!
//! The step is halved until the Taylor series of all three converge quickly, and is then doubled again:
//!
//! ```text
//! Φ(2h) = Φ²        Ψ(2h) = Ψ + Φ Ψ        Q(2h) = Q + Φ Q Φᵀ
//! ```
//!
//! Van Loan's method, which is the usual one for Q, needs exp(−A h). That overflows in a stiff system.

use nalgebra::DMatrix;

use super::{ErrorPropagation, add_product, multiply};

/// The series are summed for a step in which the Frobenius norm of A h is at most this.
const MAX_SERIES_NORM: f64 = 0.5;

/// The most terms of a series. At [`MAX_SERIES_NORM`], the next term of Q is below 1/25!, or 10⁻²⁵.
const MAX_TERMS: u32 = 24;

/// Computes Φ, Ψ and Q for a system of a fixed size.
#[derive(Debug, Clone)]
pub(crate) struct LinearSolver {
    /// Φ and Q of the latest step.
    pub step: ErrorPropagation,
    /// Ψ of the latest step, which turns the rates at its start into the change of the variables.
    pub integral: DMatrix<f64>,
    /// Φ − I. It is doubled in place of Φ, so that a slow decay beside a fast one is not lost to rounding.
    change: DMatrix<f64>,
    /// The latest terms of the series of Φ and of Q.
    term: DMatrix<f64>,
    noise_term: DMatrix<f64>,
}

impl LinearSolver {
    /// Creates a solver for this number of variables.
    pub(crate) fn new(size: usize) -> Self {
        let zeros = || DMatrix::zeros(size, size);
        let step = ErrorPropagation::new(size);
        Self { step, integral: zeros(), change: zeros(), term: zeros(), noise_term: zeros() }
    }

    /// Discretises the system with the matrix A, `jacobian`, over `seconds`. `densities` has the spectral density of
    /// the noise of each leading variable. If the numbers overflow, the results are not finite.
    pub(crate) fn solve(&mut self, jacobian: &DMatrix<f64>, densities: &[f64], seconds: f64) {
        let norm = jacobian.norm();
        if !(norm * seconds).is_finite() {
            return self.step.transition.fill(f64::NAN);
        }
        let (mut short_step, mut doublings) = (seconds, 0);
        while norm * short_step > MAX_SERIES_NORM {
            (short_step, doublings) = (short_step / 2.0, doublings + 1);
        }
        self.sum_series(jacobian, densities, short_step);
        self.set_transition();
        for _ in 0..doublings {
            self.double();
            self.set_transition();
        }
    }

    fn sum_series(&mut self, jacobian: &DMatrix<f64>, densities: &[f64], seconds: f64) {
        let Self { step: ErrorPropagation { noise, product, .. }, integral, change, term, noise_term } = self;
        term.fill_with_identity();
        change.fill(0.0);
        integral.fill(0.0);
        integral.fill_diagonal(seconds);
        noise_term.fill(0.0);
        noise_term.set_partial_diagonal(densities.iter().map(|density| density * seconds));
        noise.copy_from(noise_term);
        for order in 1..=MAX_TERMS {
            let (factor, integral_factor) = (seconds / f64::from(order), seconds / f64::from(order + 1));
            multiply(product, jacobian, term);
            term.zip_apply(product, |term, product| *term = factor * product);
            *change += &*term;
            integral.zip_apply(term, |sum, term| *sum += integral_factor * term);

            // The derivative of exp(A s) N exp(A s)ᵀ at s = 0 is A N + N Aᵀ.
            multiply(product, jacobian, noise_term);
            product.transpose_to(noise_term);
            noise_term.zip_apply(product, |term, product| *term = integral_factor * (*term + product));
            *noise += &*noise_term;
            if is_negligible(term, change) && is_negligible(noise_term, noise) {
                return;
            }
        }
    }

    fn set_transition(&mut self) {
        self.step.transition.fill_with_identity();
        self.step.transition += &self.change;
    }

    /// Turns the results for a step into those for a step that is twice as long, except for Φ itself.
    fn double(&mut self) {
        let ErrorPropagation { transition, noise, product } = &mut self.step;
        multiply(product, transition, noise);
        add_product(noise, product, |k, j| transition[(j, k)]);
        multiply(product, &self.change, &self.integral);
        self.integral.zip_apply(product, |integral, product| *integral = 2.0 * *integral + product);
        multiply(product, &self.change, &self.change);
        self.change.zip_apply(product, |change, product| *change = 2.0 * *change + product);
    }
}

/// Returns whether each entry of `term` is lost in the rounding of its entry of `sum`. The entries have different
/// units, so a norm would not do.
fn is_negligible(term: &DMatrix<f64>, sum: &DMatrix<f64>) -> bool {
    term.iter().zip(sum).all(|(term, sum)| term.abs() <= f64::EPSILON * sum.abs())
}
