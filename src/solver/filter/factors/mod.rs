//! A covariance matrix as P = U D Uᵀ, with U unit upper triangular and D diagonal.
//!
//! U lies in panels of four rows, so that one instruction takes a column of a panel. Both updates pass a
//! vector along the columns, and each row goes its own way in that. So four vectors stay in registers
//! while they sweep two panels together, and U is read and written once for all four.

mod combination;
mod noise;
mod observe;
#[cfg(test)]
mod tests;
mod transition;

use bytemuck::cast_slice;

use crate::base::buffer::resized;
use crate::base::sparse::{SparseRows, Term};
use crate::math::simd::{Cpu, LANES, Lanes, all_finite, vectorised};
use crate::model::Motion;
use crate::persist::codec::{Reader, Stored, Writer};

/// The vectors that sweep U together.
pub(super) const BATCH: usize = LANES;

/// Four columns of a panel.
type Block = [Lanes; LANES];

/// Parameters that are exactly zero fill up the last panel.
#[derive(Debug, Default)]
pub(super) struct Factors {
    len: usize,
    /// Panel p has the rows from 4p on, and all columns.
    u: Vec<Block>,
    d: Vec<Lanes>,
}

/// Room for the kernels.
#[derive(Debug, Default)]
pub(super) struct Work {
    combination: combination::Combination,
    /// The blocks of Φ U that differ from U, each with its place.
    rows: Vec<(usize, Block)>,
    /// A batch of noise directions, panel by panel. They are left zero.
    vectors: Vec<[Lanes; BATCH]>,
    /// The columns of Φ U that leave the triangle, each with its entry of D.
    tangled: SparseRows<f64>,
    mixes: Vec<noise::Mix>,
    pulls: Vec<observe::Pull>,
}

impl Work {
    #[inline(always)]
    fn fit(&mut self, panels: usize) {
        if self.vectors.len() != panels {
            self.combination.fit(panels * LANES);
            resized(&mut self.vectors, panels);
            resized(&mut self.mixes, panels * LANES);
            resized(&mut self.pulls, panels * LANES);
        }
    }
}

impl Factors {
    pub(super) fn diagonal(variances: &[f64]) -> Self {
        Self::from_fn(variances, |_, _| 0.0)
    }

    /// `above` gives the entries of U above its diagonal.
    fn from_fn(d: &[f64], above: impl Fn(usize, usize) -> f64) -> Self {
        use std::array::from_fn;
        let (len, panels) = (d.len(), d.len().div_ceil(LANES));
        let entry = |i: usize, j: usize| if i < j && j < len { above(i, j) } else { f64::from(i == j) };
        let block = |i: usize, j: usize| from_fn(|column| Lanes(from_fn(|row| entry(i + row, j + column))));
        let variances = |p: usize| Lanes(from_fn(|lane| d.get(p * LANES + lane).copied().unwrap_or(0.0)));
        Self {
            len,
            u: (0..panels * panels).map(|at| block(at / panels * LANES, at % panels * LANES)).collect(),
            d: (0..panels).map(variances).collect(),
        }
    }

    #[inline]
    pub(super) fn copy_from(&mut self, other: &Self) {
        self.len = other.len;
        resized(&mut self.u, other.u.len()).copy_from_slice(&other.u);
        resized(&mut self.d, other.d.len()).copy_from_slice(&other.d);
    }

    /// Adds a parameter that is exactly zero.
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
    pub(super) fn panels(&self) -> usize {
        self.d.len()
    }

    #[inline(always)]
    pub(super) fn is_finite(&self, cpu: impl Cpu) -> bool {
        all_finite(cpu, &self.d)
    }

    fn d(&self) -> &[f64] {
        &cast_slice(&self.d)[..self.len]
    }

    #[inline(always)]
    fn entry(&self, i: usize, j: usize) -> f64 {
        self.u[i / LANES * self.panels() + j / LANES][j % LANES].0[i % LANES]
    }

    /// Four entries of hᵀU.
    #[inline(always)]
    fn project(&self, h: &[Term], at: usize) -> [f64; LANES] {
        h.iter().fold([0.0; LANES], |sums, &(i, coefficient)| {
            let block = &self.u[i / LANES * self.panels() + at];
            std::array::from_fn(|j| sums[j] + coefficient * block[j].0[i % LANES])
        })
    }

    /// Σ dⱼ·termⱼ. U is zero below its diagonal, so the sum begins with the first block that `h` sees.
    #[inline(always)]
    fn weigh(&self, h: &[Term], terms: impl Fn(usize) -> [f64; LANES]) -> f64 {
        let first = h.iter().fold(self.len, |first, term| first.min(term.0)) / LANES;
        let sums = (first..self.panels()).fold([0.0; LANES], |sums, at| {
            let terms = terms(at);
            std::array::from_fn(|j| sums[j] + terms[j] * self.d[at].0[j])
        });
        (sums[0] + sums[2]) + (sums[1] + sums[3])
    }

    /// aᵀ P b
    pub(super) fn covariance(&self, a: &[Term], b: &[Term]) -> f64 {
        self.weigh(a, |at| {
            let (a, b) = (self.project(a, at), self.project(b, at));
            std::array::from_fn(|j| a[j] * b[j])
        })
    }

    /// hᵀ P h
    pub(super) fn variance(&self, h: &[Term]) -> f64 {
        self.weigh(h, |at| self.project(h, at).map(|f| f * f))
    }

    /// The roots of the diagonal of P.
    #[inline]
    pub(super) fn sds(&self, sds: &mut Vec<Lanes>) {
        let (panels, sds) = (self.panels(), resized(sds, self.panels()));
        vectorised!(|cpu| for (p, sds) in sds.iter_mut().enumerate() {
            let mut sums = Lanes::ZERO;
            for at in p..panels {
                for (&u, d) in self.u[p * panels + at].iter().zip(self.d[at].0) {
                    sums = cpu.add_scaled(sums, d, cpu.mul(u, u));
                }
            }
            *sds = cpu.sqrt(sums);
        });
    }

    /// P = Φ P Φᵀ + Q. Returns false if the numbers overflowed.
    pub(super) fn advance(&mut self, motion: &Motion, work: &mut Work) -> bool {
        vectorised!(|cpu| self.advance_on(cpu, motion, work))
    }

    #[inline(always)]
    fn advance_on(&mut self, cpu: impl Cpu, motion: &Motion, work: &mut Work) -> bool {
        work.fit(self.panels());
        self.transform(cpu, &motion.rising_transitions(), work);
        for noises in [&work.tangled, motion.noise_rows()] {
            self.add(cpu, noises, &mut work.vectors, &mut work.mixes);
        }
        self.is_finite(cpu)
    }
}

/// U in full, column by column, and then D.
impl Stored for Factors {
    fn save(&self, out: &mut Writer) {
        out.put(&(self.len * self.len));
        (0..self.len).for_each(|j| (0..self.len).for_each(|i| out.put(&self.entry(i, j))));
        out.put_all(self.d().iter());
    }

    fn load(from: &mut Reader<'_>) -> Option<Self> {
        let (u, d): (Vec<f64>, Vec<f64>) = from.take()?;
        let n = d.len();
        (n.checked_mul(n) == Some(u.len())).then(|| Self::from_fn(&d, |i, j| u[j * n + i]))
    }
}
