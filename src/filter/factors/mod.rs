//! A covariance matrix as P = U D Uᵀ, with U unit upper triangular and D diagonal.
//!
//! U lies in panels of four rows, so that one instruction takes a column of a panel. Both updates pass a
//! vector along the columns, and each row goes its own way in that. So four vectors stay in registers
//! while they sweep a panel together, and U is read and written once for all four.

mod noise;
mod observe;
#[cfg(test)]
mod tests;
mod transition;

use crate::equation::{Motion, SparseRows, Term};
use crate::lanes::{Cpu, LANES, Lanes, fit, vectorised};
use crate::stored::{Reader, Stored, Writer};

/// The vectors that sweep U together.
pub(super) const BATCH: usize = LANES;

#[derive(Debug, Default)]
pub(super) struct Factors {
    /// Panel p has the rows from 4p on, and an entry for every column. Rows beyond the last are zero.
    u: Vec<Lanes>,
    d: Vec<f64>,
}

/// Room for the kernels.
#[derive(Debug, Default)]
pub(super) struct Work {
    /// Combinations of the rows of U, in panels like it. They are left zero, like the `vectors`.
    rows: Vec<Lanes>,
    /// A batch of noise directions, panel by panel.
    vectors: Vec<[Lanes; BATCH]>,
    diagonal: Vec<Lanes>,
    /// The columns of Φ U that leave the triangle, each with its entry of D.
    tangled: SparseRows<f64>,
    mixes: Vec<noise::Mix>,
    pulls: Vec<observe::Pull>,
}

impl Work {
    #[inline(always)]
    fn fit(&mut self, factors: &Factors) {
        if self.mixes.len() != factors.len() {
            fit(&mut self.rows, factors.u.len());
            fit(&mut self.vectors, factors.panels());
            fit(&mut self.mixes, factors.len());
            fit(&mut self.pulls, factors.len());
        }
    }
}

impl Factors {
    pub(super) fn diagonal(variances: Vec<f64>) -> Self {
        Self::from_fn(variances, |i, j| f64::from(i == j))
    }

    fn from_fn(d: Vec<f64>, entry: impl Fn(usize, usize) -> f64) -> Self {
        let n = d.len();
        let lanes = |at: usize| {
            let (first, j) = (at / n * LANES, at % n);
            Lanes(std::array::from_fn(|lane| if first + lane <= j { entry(first + lane, j) } else { 0.0 }))
        };
        Self { u: (0..n.div_ceil(LANES) * n).map(lanes).collect(), d }
    }

    #[inline]
    pub(super) fn copy_from(&mut self, other: &Self) {
        self.u.clone_from(&other.u);
        self.d.clone_from(&other.d);
    }

    /// Adds a parameter that is exactly zero.
    pub(super) fn grow(&mut self) {
        let (n, d) = (self.len(), [&self.d[..], &[0.0]].concat());
        *self = Self::from_fn(d, |i, j| if j < n { self.entry(i, j) } else { f64::from(i == n) });
    }

    #[inline(always)]
    pub(super) fn len(&self) -> usize {
        self.d.len()
    }

    #[inline(always)]
    pub(super) fn panels(&self) -> usize {
        self.len().div_ceil(LANES)
    }

    #[inline(always)]
    pub(super) fn is_finite(&self) -> bool {
        self.d.iter().all(|d| d.is_finite())
    }

    #[inline(always)]
    fn entry(&self, i: usize, j: usize) -> f64 {
        self.u[i / LANES * self.len() + j].0[i % LANES]
    }

    /// Adds row `i` of U to four rows at once, each with its own factor.
    #[inline(always)]
    fn add_row(&self, cpu: impl Cpu, i: usize, factors: Lanes, sums: &mut [Lanes]) {
        let n = self.len();
        for (sum, column) in sums[i..n].iter_mut().zip(&self.u[i / LANES * n..][i..n]) {
            *sum = cpu.add_scaled(*sum, column.0[i % LANES], factors);
        }
    }

    /// Entry `j` of hᵀU.
    #[inline(always)]
    fn project(&self, h: &[Term], j: usize) -> f64 {
        h.iter().fold(0.0, |sum, &(i, coefficient)| sum + coefficient * self.entry(i, j))
    }

    /// The columns from the first that `h` sees on, as U is zero below its diagonal.
    fn columns_of(&self, h: &[Term]) -> impl Iterator<Item = (usize, f64)> {
        self.d.iter().copied().enumerate().skip(h.iter().map(|term| term.0).min().unwrap_or(usize::MAX))
    }

    /// aᵀ P b
    pub(super) fn covariance(&self, a: &[Term], b: &[Term]) -> f64 {
        self.columns_of(a).fold(0.0, |sum, (j, d)| sum + self.project(a, j) * d * self.project(b, j))
    }

    /// hᵀ P h
    pub(super) fn variance(&self, h: &[Term]) -> f64 {
        match *h {
            [(i, c)] => {
                let row = self.u[i / LANES * self.len()..][i..self.len()].iter().map(|u| u.0[i % LANES]);
                c * c * row.zip(&self.d[i..]).fold(0.0, |sum, (u, d)| sum + u * u * d)
            }
            _ => self.columns_of(h).fold(0.0, |sum, (j, d)| sum + self.project(h, j).powi(2) * d),
        }
    }

    /// The roots of the diagonal of P.
    #[inline]
    pub(super) fn sds(&self, sds: &mut Vec<Lanes>) {
        let (n, sds) = (self.len(), fit(sds, self.panels()));
        vectorised!(|cpu| for (p, sds) in sds.iter_mut().enumerate() {
            let mut sums = Lanes::ZERO;
            for (&u, &d) in self.u[p * n..][p * LANES..n].iter().zip(&self.d[p * LANES..]) {
                sums = cpu.add_scaled(sums, d, cpu.mul(u, u));
            }
            *sds = cpu.sqrt(sums);
        });
    }

    /// P = Φ P Φᵀ + Q
    pub(super) fn advance(&mut self, motion: &Motion, work: &mut Work) {
        vectorised!(|cpu| self.advance_on(cpu, motion, work));
    }

    #[inline(always)]
    fn advance_on(&mut self, cpu: impl Cpu, motion: &Motion, work: &mut Work) {
        work.fit(self);
        self.transform(cpu, motion, work);
        let tangled = work.tangled.iter().map(|(&weight, column)| (weight, column));
        self.add(cpu, tangled.chain(motion.noises()), &mut work.vectors, &mut work.mixes);
    }
}

/// U in full, column by column, and then D.
impl Stored for Factors {
    fn save(&self, out: &mut Writer) {
        let n = self.len();
        out.put(&(n * n));
        (0..n).for_each(|j| (0..n).for_each(|i| out.put(&self.entry(i, j))));
        out.put(&self.d);
    }

    fn load(from: &mut Reader<'_>) -> Option<Self> {
        let (u, d): (Vec<f64>, Vec<f64>) = from.take()?;
        let n = d.len();
        (n.checked_mul(n) == Some(u.len())).then(|| Self::from_fn(d, |i, j| u[j * n + i]))
    }
}
