//! The first half of the time update: U = Φ U.

use bytemuck::cast_slice_mut;

use super::{Factors, Work};
use crate::base::sparse::SparseRows;
use crate::math::simd::{Cpu, LANES, Lanes};

/// Below this, dividing a column by its entry of Φ's diagonal could overflow.
const SMALLEST_DIAGONAL: f64 = 1e-30;

impl Factors {
    /// Where Φ is upper triangular and invertible, Φ U is so again, and its diagonal moves into D. The
    /// leading columns that leave the triangle go to `work.tangled`, and are still to be added like noise.
    /// The rows of `phi` must rise.
    #[inline(always)]
    pub(super) fn transform(&mut self, cpu: impl Cpu, phi: &SparseRows<usize>, work: &mut Work) {
        let (panels, Work { combination, rows, tangled, .. }) = (self.panels(), work);
        let (u, mut phi) = (&mut self.u[..], phi.iter().peekable());
        rows.clear();
        tangled.clear();
        // The rows before `end` may change, and those before `count` leave the triangle.
        let (mut end, mut count, mut is_scaled) = (0, 0, false);
        while let Some(p) = phi.peek().map(|row| row.0 / LANES) {
            let (mut diagonal, mut first) = (Lanes::ONE, p * LANES);
            combination.clear();
            while let Some((&i, row)) = phi.next_if(|row| row.0 / LANES == p) {
                let (mut own, mut lowest) = (0.0, i);
                for &(l, factor) in row {
                    if l == i {
                        own += factor;
                    } else {
                        combination.add(cpu, i, (l, factor));
                        lowest = lowest.min(l);
                    }
                }
                if own != 1.0 {
                    (diagonal.0[i % LANES], is_scaled) = (own, true);
                }
                if lowest < i || own.abs() <= SMALLEST_DIAGONAL {
                    (count, first) = (i + 1, first.min(lowest));
                }
                end = i + 1;
            }
            for at in first / LANES..panels {
                let mut block = combination.block(cpu, (u, panels), at);
                for (sum, &u) in block.iter_mut().zip(&u[p * panels + at]) {
                    *sum = cpu.add_product(*sum, u, diagonal);
                }
                rows.push((p * panels + at, block));
            }
        }
        for (at, block) in &*rows {
            u[*at] = *block;
        }
        let (u, d, stride) = (u.as_flattened_mut(), cast_slice_mut::<_, f64>(&mut self.d), panels * LANES);
        for j in 0..count {
            let column = (0..count).map(|i| u[i / LANES * stride + j].0[i % LANES]);
            tangled.push_nonzero(std::mem::take(&mut d[j]), column);
            (0..count.div_ceil(LANES)).for_each(|p| u[p * stride + j] = Lanes::ZERO);
            u[j / LANES * stride + j] = Lanes::unit(j);
        }
        for j in count..if is_scaled { end } else { 0 } {
            let own = u[j / LANES * stride + j].0[j % LANES];
            if own != 1.0 {
                d[j] *= own * own;
                for p in 0..=j / LANES {
                    u[p * stride + j] = cpu.div(u[p * stride + j], cpu.splat(own));
                }
            }
        }
    }
}
