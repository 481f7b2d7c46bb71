//! The first half of the time update, which applies the transition matrix to the UD factors: U ← Φ U.
//!
//! Φ is sparse and usually upper triangular, so only the panels in which it differs from the identity are
//! computed, and no new triangularisation is needed.

use bytemuck::cast_slice_mut;

use super::{UdFactors, UdWorkspace};
use crate::base::sparse::SparseRows;
use crate::math::simd::{Cpu, LANES, Lanes};

/// A diagonal entry of Φ of at most this magnitude is treated as singular, because dividing by it could
/// overflow.
const MIN_DIAGONAL: f64 = 1e-30;

impl UdFactors {
    /// Replaces P by Φ P Φᵀ, except for a remainder that the caller must add.
    ///
    /// Where Φ is upper triangular and invertible, Φ U is so too, and its diagonal is moved into D. The leading
    /// columns for which that fails are removed from U and stored in `workspace.non_triangular_columns`; the
    /// caller adds them back in the same way as process noise. The rows of `phi` must be in ascending order.
    #[inline(always)]
    pub(super) fn transform(&mut self, cpu: impl Cpu, phi: &SparseRows<usize>, workspace: &mut UdWorkspace) {
        let (panels, UdWorkspace { combiner, changed_blocks, non_triangular_columns, .. }) =
            (self.panels(), workspace);
        let (u, mut phi) = (&mut self.u[..], phi.iter().peekable());
        changed_blocks.clear();
        non_triangular_columns.clear();
        // Only the first `changed_rows` rows may change. The first `non_triangular` columns leave the triangle.
        let (mut changed_rows, mut non_triangular, mut is_scaled) = (0, 0, false);
        while let Some(p) = phi.peek().map(|row| row.0 / LANES) {
            let (mut diagonal, mut first) = (Lanes::ONE, p * LANES);
            combiner.clear();
            while let Some((&i, row)) = phi.next_if(|row| row.0 / LANES == p) {
                let (mut diagonal_entry, mut lowest) = (0.0, i);
                for &(l, factor) in row {
                    if l == i {
                        diagonal_entry += factor;
                    } else {
                        combiner.add(cpu, i, (l, factor));
                        lowest = lowest.min(l);
                    }
                }
                if diagonal_entry != 1.0 {
                    diagonal.0[i % LANES] = diagonal_entry;
                    is_scaled = true;
                }
                if lowest < i || diagonal_entry.abs() <= MIN_DIAGONAL {
                    non_triangular = i + 1;
                    first = first.min(lowest);
                }
                changed_rows = i + 1;
            }
            for block_index in first / LANES..panels {
                let mut block = combiner.block(cpu, u, panels, block_index);
                for (sum, &u) in block.iter_mut().zip(&u[p * panels + block_index]) {
                    *sum = cpu.add_product(*sum, u, diagonal);
                }
                changed_blocks.push((p * panels + block_index, block));
            }
        }
        for (block_index, block) in &*changed_blocks {
            u[*block_index] = *block;
        }
        let (u, d, stride) = (u.as_flattened_mut(), cast_slice_mut::<_, f64>(&mut self.d), panels * LANES);
        for j in 0..non_triangular {
            let column = (0..non_triangular).map(|i| u[i / LANES * stride + j].0[i % LANES]);
            non_triangular_columns.push_nonzero(std::mem::take(&mut d[j]), column);
            (0..non_triangular.div_ceil(LANES)).for_each(|p| u[p * stride + j] = Lanes::ZERO);
            u[j / LANES * stride + j] = Lanes::unit(j);
        }
        if !is_scaled {
            return;
        }
        // Restore the unit diagonal of U by moving each column's scale into D.
        for j in non_triangular..changed_rows {
            let diagonal_entry = u[j / LANES * stride + j].0[j % LANES];
            if diagonal_entry != 1.0 {
                d[j] *= diagonal_entry * diagonal_entry;
                for p in 0..=j / LANES {
                    u[p * stride + j] = cpu.div(u[p * stride + j], cpu.splat(diagonal_entry));
                }
            }
        }
    }
}
