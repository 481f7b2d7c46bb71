//! Adds the process noise in a model of at most eight parameters, where each column of U is one SIMD vector.
//!
//! This is the same update as in [`noise`](super::noise), but the directions are added one at a time, straight from
//! their sparse form. At this size, arranging them in blocks would cost more than the arithmetic.

use bytemuck::cast_slice_mut;

use super::UdFactors;
use crate::base::sparse::SparseRows;
use crate::math::simd::{Cpu, WIDE_LANES, WideLanes};
use crate::model::Motion;

impl UdFactors {
    /// Does the work of [`add_noise`](Self::add_noise) if U has one panel.
    #[inline(always)]
    pub(super) fn add_noise_to_one_panel(&mut self, cpu: impl Cpu, noises: &SparseRows<f64>) -> bool {
        let u = &mut self.u.blocks_mut().as_flattened_mut()[..self.len];
        let d = &mut cast_slice_mut::<_, f64>(&mut self.d)[..self.len];
        for (&variance, terms) in noises.iter() {
            let (mut weight, mut direction, mut last) = (variance, WideLanes::ZERO, 0);
            for &(i, coefficient) in terms {
                direction = cpu.wide_add_scaled(direction, coefficient, WideLanes::unit(i));
                last = last.max(i);
            }
            if last >= d.len() || !(0.0..Motion::MAX_VARIANCE).contains(&variance) {
                return false;
            }
            for j in (0..last + 1).rev() {
                let (entry, unit) = (direction.0[j % WIDE_LANES], WideLanes::unit(j));
                let added = weight * (entry * entry);
                direction = cpu.wide_sub_scaled(direction, entry, unit);
                if added == 0.0 {
                    continue;
                }
                let (old_d, new_d) = (d[j], d[j] + added);
                let (kept, taken) = (old_d / new_d, weight * entry / new_d);
                // Neither vector has an entry on or below the diagonal now, so the unit triangle stays exact.
                let column = cpu.wide_sub_scaled(u[j], 1.0, unit);
                u[j] = cpu.wide_add_scaled(cpu.wide_add_scaled(unit, taken, direction), kept, column);
                direction = cpu.wide_sub_scaled(direction, entry, column);
                (d[j], weight) = (new_d, weight * kept);
                let &[upper, lower] = direction.halves();
                if cpu.is_zero(cpu.or(upper, lower)) {
                    break;
                }
            }
        }
        true
    }
}
