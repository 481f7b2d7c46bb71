//! The filter's covariance matrix in the factored form P = U D Uᵀ, with U unit upper triangular and D diagonal.
//! The factors keep P symmetric and positive semidefinite where the plain Kalman update would lose that to
//! rounding.
//!
//! The time update is in `transition` (Φ) and `noise` (Q), and the measurement update is in `observe`. The last two
//! share the kernel in `rotations`. `small` replaces `noise` in small models, and `panels` describes how U is
//! stored.

mod noise;
mod observe;
mod panels;
mod rotations;
mod small;
#[cfg(test)]
mod tests;
mod transition;

use bytemuck::cast_slice;

use crate::base::buffer::resized;
use crate::base::sparse::Term;
use crate::math::simd::{Cpu, LANES, Lanes, WideLanes, all_finite, vectorised};
use crate::model::Motion;
pub(super) use observe::BatchInnovations;
pub(super) use panels::{PanelMatrix, add_block_product};

/// The factors U and D. They are padded with parameters of zero variance.
#[derive(Debug, Default)]
pub(super) struct UdFactors {
    /// The number of parameters, without padding.
    len: usize,
    u: PanelMatrix,
    /// The diagonal of D, with one entry for each block of four columns of U.
    d: Vec<Lanes>,
}

/// Scratch buffers for the kernels.
#[derive(Debug, Default)]
pub(super) struct UdWorkspace {
    transition: transition::TransitionWorkspace,
    directions: noise::NoiseDirections,
    rotations: rotations::RotationWorkspace,
}

impl UdFactors {
    /// Creates the factors of a diagonal covariance matrix.
    pub(super) fn diagonal(variances: &[f64]) -> Self {
        Self::from_fn(variances, |_, _| 0.0)
    }

    /// Creates factors from the diagonal `d`, and a function that gives entry (i, j) of U for i < j.
    pub(super) fn from_fn(d: &[f64], above: impl Fn(usize, usize) -> f64) -> Self {
        let len = d.len();
        let entry = |i: usize, j: usize| if i < j && j < len { above(i, j) } else { f64::from(i == j) };
        let padded = |d: &[f64]| Lanes(std::array::from_fn(|lane| d.get(lane).copied().unwrap_or(0.0)));
        Self { len, u: PanelMatrix::from_fn(len, len, entry), d: d.chunks(LANES).map(padded).collect() }
    }

    #[inline(always)]
    pub(super) fn copy_from(&mut self, other: &Self) {
        self.len = other.len;
        self.u.copy_from(&other.u);
        resized(&mut self.d, other.d.len()).copy_from_slice(&other.d);
    }

    /// Adds a parameter with zero variance.
    pub(super) fn grow(&mut self) {
        if self.len.is_multiple_of(LANES) {
            let above = |i: usize, j: usize| if j < self.len { self.entry(i, j) } else { 0.0 };
            *self = Self::from_fn(&[self.d(), &[0.0]].concat(), above);
        } else {
            self.len += 1;
        }
    }

    #[inline(always)]
    pub(super) fn len(&self) -> usize {
        self.len
    }

    #[inline(always)]
    pub(super) fn is_finite(&self, cpu: impl Cpu) -> bool {
        all_finite(cpu, &self.d)
    }

    pub(super) fn d(&self) -> &[f64] {
        &cast_slice(&self.d)[..self.len]
    }

    /// Returns entry (i, j) of U.
    #[inline(always)]
    pub(super) fn entry(&self, i: usize, j: usize) -> f64 {
        self.u.entry(i, j)
    }

    /// Returns aᵀ P b, or aᵀ P a without a `b`.
    #[inline(always)]
    fn quadratic_form(&self, cpu: impl Cpu, a: &[Term], b: Option<&[Term]>) -> f64 {
        // U is zero below its diagonal, so the sum starts at the block of the first parameter in `a`.
        let first = a.iter().fold(self.len, |first, term| first.min(term.0)) / LANES;
        let mut sums = Lanes::ZERO;
        for (block, &d) in self.d.iter().enumerate().skip(first) {
            let of_a = self.u.project(cpu, a, block);
            let of_b = if let Some(b) = b { self.u.project(cpu, b, block) } else { of_a };
            sums = cpu.add_product(sums, cpu.mul(of_a, of_b), d);
        }
        (sums.0[0] + sums.0[2]) + (sums.0[1] + sums.0[3])
    }

    /// Returns aᵀ P b.
    pub(super) fn covariance(&self, a: &[Term], b: &[Term]) -> f64 {
        vectorised!(|cpu| self.quadratic_form(cpu, a, Some(b)))
    }

    /// Returns hᵀ P h.
    pub(super) fn variance(&self, h: &[Term]) -> f64 {
        vectorised!(|cpu| self.quadratic_form(cpu, h, None))
    }

    /// Writes the square roots of the diagonal of P to `sds`.
    #[inline]
    pub(super) fn sds(&self, sds: &mut Vec<Lanes>) {
        let sds = resized(sds, 2 * self.u.panels()).as_chunks_mut::<2>().0;
        vectorised!(|cpu| for (p, sds) in sds.iter_mut().enumerate() {
            // Two sums halve the chain of dependent additions.
            let mut sums = [WideLanes::ZERO; 2];
            for (block, d) in self.u.panel(p)[2 * p..].iter().zip(&self.d[2 * p..]) {
                for j in 0..LANES {
                    sums[j % 2] = cpu.wide_add_scaled(sums[j % 2], d.0[j], cpu.wide_mul(block[j], block[j]));
                }
            }
            let [upper, lower] = *cpu.wide_add_scaled(sums[0], 1.0, sums[1]).halves();
            *sds = [cpu.sqrt(upper), cpu.sqrt(lower)];
        });
    }

    /// Performs the time update P ← Φ P Φᵀ + Q. Returns false if `motion` does not [fit](Motion::fits) or the
    /// numbers overflowed. The factors are then of no further use.
    pub(super) fn advance(&mut self, motion: &Motion, workspace: &mut UdWorkspace) -> bool {
        vectorised!(|cpu| self.advance_on(cpu, motion, workspace))
    }

    /// Performs [`advance`](Self::advance) with the instruction set of `cpu`.
    #[inline(always)]
    fn advance_on(&mut self, cpu: impl Cpu, motion: &Motion, workspace: &mut UdWorkspace) -> bool {
        let UdWorkspace { transition, directions, rotations, .. } = workspace;
        if !self.transform(cpu, &motion.rising_transitions(), transition) {
            return false;
        }
        let remainder = &transition.non_triangular_columns;
        for noises in &[remainder, motion.noise_rows()][usize::from(remainder.len() == 0)..] {
            let is_usable = if self.len <= small::MAX_SMALL_PARAMETERS {
                self.add_noise_to_small_model(cpu, noises)
            } else {
                self.add_noise(cpu, noises, directions, rotations)
            };
            if !is_usable {
                return false;
            }
        }
        self.is_finite(cpu)
    }
}
