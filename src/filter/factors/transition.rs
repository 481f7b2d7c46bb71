//! The first half of the time update: U = Φ U.

use super::{Factors, Work};
use crate::equation::Motion;
use crate::lanes::{Cpu, LANES, Lanes};

/// Below this, dividing a column by its entry of Φ's diagonal could overflow.
const SMALLEST_DIAGONAL: f64 = 1e-30;

impl Factors {
    /// Where Φ is upper triangular and invertible, Φ U is so again, and its diagonal moves into D. The
    /// leading columns that leave the triangle go to `work.tangled`, and are still to be added like noise.
    #[inline(always)]
    pub(super) fn transform(&mut self, cpu: impl Cpu, motion: &Motion, work: &mut Work) {
        let (n, Work { rows, diagonal, tangled, .. }) = (self.len(), work);
        diagonal.clear();
        tangled.clear();
        // The rows before `end` may change, and those before `count` leave the triangle.
        let (mut end, mut count, mut is_scaled) = (0, 0, false);
        for (i, row) in motion.transitions() {
            let (sums, mut own) = (&mut rows[i / LANES * n..][..n], 0.0);
            if i < end {
                // Of a row that is given twice, the last counts.
                sums.iter_mut().for_each(|sum| sum.0[i % LANES] = 0.0);
            }
            for &(l, phi) in row {
                if l == i {
                    own += phi;
                } else {
                    self.add_row(cpu, l, cpu.scale(phi, Lanes::unit(i)), sums);
                    count = count.max(if l < i { i + 1 } else { 0 });
                }
            }
            count = count.max(if own.abs() <= SMALLEST_DIAGONAL { i + 1 } else { 0 });
            (end, is_scaled) = (end.max(i + 1), is_scaled || own != 1.0);
            if is_scaled {
                diagonal.resize(self.panels(), Lanes::ONE);
                diagonal[i / LANES].0[i % LANES] = own;
            }
        }
        for panel in 0..end.div_ceil(LANES) {
            let own = diagonal.get(panel).copied().unwrap_or(Lanes::ONE);
            let columns = panel * n + if panel * LANES < count { 0 } else { panel * LANES }..(panel + 1) * n;
            for (u, sum) in self.u[columns.clone()].iter_mut().zip(&mut rows[columns]) {
                *u = cpu.add_product(std::mem::take(sum), *u, own);
            }
        }
        for j in 0..count {
            let column = (0..count).map(|i| (i, self.entry(i, j)));
            tangled.push_all(self.d[j], column.filter(|term| term.1 != 0.0));
            (0..count.div_ceil(LANES)).for_each(|panel| self.u[panel * n + j] = Lanes::ZERO);
            (self.u[j / LANES * n + j], self.d[j]) = (Lanes::unit(j), 0.0);
        }
        for j in (count..end).take_while(|_| is_scaled) {
            let own = self.entry(j, j);
            if own != 1.0 {
                self.d[j] *= own * own;
                for panel in 0..=j / LANES {
                    let column = &mut self.u[panel * n + j];
                    *column = cpu.div(*column, cpu.splat(own));
                }
            }
        }
    }
}
