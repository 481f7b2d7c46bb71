//! A covariance matrix as P = U D Uᵀ, with U unit upper triangular and D diagonal.

use crate::equation::{Motion, Term, dot};
use crate::stored::stored;

/// Below this, dividing a column by its entry of Φ's diagonal could overflow.
const SMALLEST_DIAGONAL: f64 = 1e-30;

#[derive(Debug, Default)]
pub(super) struct Factors {
    /// U in full, column by column.
    u: Vec<f64>,
    d: Vec<f64>,
}
stored!(Factors { u, d });

impl Factors {
    pub(super) fn diagonal(variances: Vec<f64>) -> Self {
        let n = variances.len();
        Self { u: (0..n * n).map(|at| f64::from(at % (n + 1) == 0)).collect(), d: variances }
    }

    pub(super) fn copy_from(&mut self, other: &Self) {
        self.u.clone_from(&other.u);
        self.d.clone_from(&other.d);
    }

    /// Adds a parameter that is exactly zero.
    pub(super) fn grow(&mut self) {
        let n = self.len();
        let columns = self.u.chunks_exact(n.max(1)).flat_map(|column| column.iter().copied().chain([0.0]));
        self.u = columns.chain((0..=n).map(|i| f64::from(i == n))).collect();
        self.d.push(0.0);
    }

    pub(super) fn len(&self) -> usize {
        self.d.len()
    }

    pub(super) fn is_finite(&self) -> bool {
        self.d.iter().all(|d| d.is_finite())
    }

    fn columns(&self) -> impl Iterator<Item = (&[f64], f64)> {
        self.u.chunks_exact(self.len().max(1)).zip(self.d.iter().copied())
    }

    /// aᵀ P b
    pub(super) fn covariance(&self, a: &[Term], b: &[Term]) -> f64 {
        self.columns().map(|(column, d)| dot(a, column) * d * dot(b, column)).sum()
    }

    /// hᵀ P h
    pub(super) fn variance(&self, h: &[Term]) -> f64 {
        match *h {
            [(i, c)] => {
                let n = self.len();
                c * c * (i..n).map(|j| self.u[j * n + i].powi(2) * self.d[j]).sum::<f64>()
            }
            _ => {
                let first = h.iter().map(|term| term.0).min().unwrap_or(0);
                self.columns().skip(first).map(|(column, d)| dot(h, column).powi(2) * d).sum()
            }
        }
    }

    /// Bierman's update for one observation with row `h`: P −= P h hᵀ P / s.
    /// Returns s = `variance` + hᵀ P h, and leaves the gain P h / s in `gain`.
    pub(super) fn observe(&mut self, h: &[Term], variance: f64, gain: &mut [f64]) -> f64 {
        gain.fill(0.0);
        let mut s = variance;
        let n = self.len();
        // U is zero below its diagonal, so the columns before h's first entry take no part.
        for j in h.iter().map(|term| term.0).min().unwrap_or(n)..n {
            let (column, d) = (&mut self.u[j * n..][..n], &mut self.d[j]);
            let f = dot(h, column);
            if f == 0.0 {
                continue;
            }
            let (v, pull) = (*d * f, -f / s);
            let grown = s + f * v;
            *d *= s / grown;
            s = grown;
            for (u, g) in column[..j].iter_mut().zip(gain.iter_mut()) {
                (*u, *g) = (*u + pull * *g, *g + v * *u);
            }
            gain[j] = v;
        }
        gain.iter_mut().for_each(|g| *g /= s);
        s
    }

    /// Agee and Turner's update P += weight · a aᵀ. It uses `a` up, and leaves it zero.
    pub(super) fn add(&mut self, mut weight: f64, a: &mut [f64]) {
        let n = self.len();
        for j in (0..a.len()).rev() {
            let s = std::mem::take(&mut a[j]);
            if s == 0.0 || weight == 0.0 {
                continue;
            }
            let grown = self.d[j] + weight * s * s;
            let (kept, taken) =
                if grown > 0.0 { (self.d[j] / grown, weight * s / grown) } else { (1.0, 0.0) };
            self.d[j] = grown;
            weight *= kept;
            // This weighted mean is stable also where d grows by many orders.
            for (u, a) in self.u[j * n..j * n + j].iter_mut().zip(a.iter_mut()) {
                (*u, *a) = (kept * *u + taken * *a, *a - s * *u);
            }
        }
    }

    /// P = Φ P Φᵀ + Q. `scratch` has one entry for each parameter.
    pub(super) fn predict(&mut self, motion: &Motion, scratch: &mut [f64]) {
        let tangled = tangled(motion, self.len());
        if tangled > 0 {
            self.transform_tangled(motion, tangled, scratch);
        }
        self.transform_in_place(motion, tangled);
        scratch.fill(0.0);
        for (variance, direction) in motion.noises() {
            let mut end = 0;
            for &(i, coefficient) in direction {
                scratch[i] += coefficient;
                end = end.max(i + 1);
            }
            self.add(variance, &mut scratch[..end]);
        }
    }

    /// From the row `first` on, Φ U is upper triangular again; its diagonal moves into D.
    fn transform_in_place(&mut self, motion: &Motion, first: usize) {
        let n = self.len();
        for (i, row) in motion.transitions().filter(|&(i, _)| i >= first) {
            for j in i..n {
                let column = &mut self.u[j * n..][..n];
                column[i] = dot(row, column);
            }
            let diagonal = self.u[i * n + i];
            if diagonal != 1.0 {
                self.d[i] *= diagonal * diagonal;
                self.u[i * n..=i * n + i].iter_mut().for_each(|u| *u /= diagonal);
            }
        }
    }

    /// The first `count` rows of any Φ. Their own block of Φ P Φᵀ = Σ dⱼ (Φ uⱼ)(Φ uⱼ)ᵀ is added up from zero.
    fn transform_tangled(&mut self, motion: &Motion, count: usize, old: &mut [f64]) {
        let (n, mut block) = (self.len(), Self::diagonal(vec![0.0; count]));
        for (j, column) in self.u.chunks_exact_mut(n).enumerate() {
            // A parameter that no row names, and that is correlated with none before it, changes nothing.
            if j >= count && column[..j].iter().all(|&u| u == 0.0) && !motion.names(j) {
                continue;
            }
            old.copy_from_slice(column);
            motion.transitions().filter(|&(i, _)| i < count).for_each(|(i, row)| column[i] = dot(row, old));
            if j < count {
                block.add(self.d[j], &mut column[..count]);
            }
        }
        for (column, new) in self.u.chunks_exact_mut(n).zip(block.u.chunks_exact(count)) {
            column[..count].copy_from_slice(new);
        }
        self.d[..count].copy_from_slice(&block.d);
    }
}

/// The number of leading rows of Φ that leave the triangle. After them it must be upper triangular and
/// invertible, with its rows given in rising order.
fn tangled(motion: &Motion, parameters: usize) -> usize {
    let (mut next, mut count) = (0, 0);
    for (i, row) in motion.transitions() {
        if i < std::mem::replace(&mut next, i + 1) {
            return parameters;
        }
        let diagonal: f64 = row.iter().filter(|term| term.0 == i).map(|term| term.1).sum();
        if diagonal.abs() <= SMALLEST_DIAGONAL || row.iter().any(|term| term.0 < i) {
            count = i + 1;
        }
    }
    count
}
