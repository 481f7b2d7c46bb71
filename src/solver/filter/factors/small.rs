//! Adds the process noise in a small model, where each column of U is one or two SIMD vectors.
//!
//! This is the same update as in [`noise`](super::noise), but the directions are added one at a time, straight from
//! their sparse form. At this size, arranging them in blocks would cost more than the arithmetic.

use bytemuck::cast_slice_mut;

use super::UdFactors;
use crate::base::sparse::SparseRows;
use crate::math::simd::{Cpu, WIDE_LANES, WideLanes};
use crate::model::Motion;

/// The most parameters of a small model. The kernel allows up to 16. The value is a judgement: the kernel was measured to
/// be faster than the blocked one at 9 parameters.
pub(super) const MAX_SMALL_PARAMETERS: usize = 12;

/// The weights with which a column of U and a direction make the new column.
struct Rotation {
    kept: f64,
    taken: f64,
}

impl Rotation {
    /// Adds a direction's `entry` to the matching entry `d` of D, and lowers the `weight` of the direction to what is left
    /// of it. Returns `None` if nothing is added.
    #[inline(always)]
    fn new(entry: f64, d: &mut f64, weight: &mut f64) -> Option<Self> {
        let added = *weight * (entry * entry);
        if added == 0.0 {
            return None;
        }
        let new_d = *d + added;
        let (kept, taken) = (*d / new_d, *weight * entry / new_d);
        (*d, *weight) = (new_d, *weight * kept);
        Some(Self { kept, taken })
    }

    /// Rotates one panel of the `direction`, which no longer has its `entry`, into that panel of a `column`. `unit` is the
    /// column's part of the identity matrix.
    #[inline(always)]
    fn apply(
        &self,
        cpu: impl Cpu,
        entry: f64,
        unit: WideLanes,
        column: &mut WideLanes,
        direction: &mut WideLanes,
    ) {
        // Neither vector has an entry on or below the diagonal now, so the unit triangle stays exact.
        let above = cpu.wide_sub_scaled(*column, 1.0, unit);
        *column = cpu.wide_add_scaled(cpu.wide_add_scaled(unit, self.taken, *direction), self.kept, above);
        *direction = cpu.wide_sub_scaled(*direction, entry, above);
    }
}

impl UdFactors {
    /// Does the work of [`add_noise`](Self::add_noise) for at most [`MAX_SMALL_PARAMETERS`] parameters.
    #[inline(always)]
    pub(super) fn add_noise_to_small_model(&mut self, cpu: impl Cpu, noises: &SparseRows<f64>) -> bool {
        let (upper_panel, lower_panel) = self.u.two_panels_mut(0);
        let (upper_panel, lower_panel) =
            (&mut upper_panel.as_flattened_mut()[..self.len], lower_panel.as_flattened_mut());
        let d = &mut cast_slice_mut::<_, f64>(&mut self.d)[..self.len];
        for (&variance, terms) in noises.iter() {
            let (mut weight, mut upper, mut lower, mut last) =
                (variance, WideLanes::ZERO, WideLanes::ZERO, 0);
            for &(i, coefficient) in terms {
                if i < WIDE_LANES {
                    upper = cpu.wide_add_scaled(upper, coefficient, WideLanes::unit(i));
                } else {
                    lower = cpu.wide_add_scaled(lower, coefficient, WideLanes::unit(i));
                }
                last = last.max(i);
            }
            if last >= d.len() || !(0.0..Motion::MAX_VARIANCE).contains(&variance) {
                return false;
            }
            for j in (WIDE_LANES..last + 1).rev() {
                let (entry, unit) = (lower.0[j % WIDE_LANES], WideLanes::unit(j));
                lower = cpu.wide_sub_scaled(lower, entry, unit);
                if let Some(rotation) = Rotation::new(entry, &mut d[j], &mut weight) {
                    rotation.apply(cpu, entry, unit, &mut lower_panel[j], &mut lower);
                    rotation.apply(cpu, entry, WideLanes::ZERO, &mut upper_panel[j], &mut upper);
                }
            }
            for j in (0..WIDE_LANES.min(last + 1)).rev() {
                let (entry, unit) = (upper.0[j % WIDE_LANES], WideLanes::unit(j));
                if entry == 0.0 {
                    continue;
                }
                upper = cpu.wide_sub_scaled(upper, entry, unit);
                let Some(rotation) = Rotation::new(entry, &mut d[j], &mut weight) else { continue };
                rotation.apply(cpu, entry, unit, &mut upper_panel[j], &mut upper);
                let &[first, second] = upper.halves();
                if cpu.is_zero(cpu.or(first, second)) {
                    break;
                }
            }
        }
        true
    }
}
