//! Arithmetic on four numbers at once, with instructions that are chosen at run time.
//!
//! Each lane is IEEE arithmetic in the order written. So all processors that fuse a multiplication with
//! an addition give the same bits, and those that do not agree among themselves.

mod baseline;
#[cfg(target_arch = "x86_64")]
mod x86;

use bytemuck::{Pod, Zeroable};

use crate::persist::codec::{Reader, Stored, Writer};
pub(crate) use baseline::Baseline;
#[cfg(target_arch = "x86_64")]
pub(crate) use x86::run_on;

pub(crate) const LANES: usize = 4;

#[derive(Debug, Clone, Copy, Default, PartialEq, Pod, Zeroable)]
#[repr(C, align(32))]
pub(crate) struct Lanes(pub [f64; LANES]);

impl Lanes {
    pub(crate) const ZERO: Self = Self([0.0; LANES]);
    pub(crate) const ONE: Self = Self([1.0; LANES]);

    /// One in the lane of entry `i` of a long vector, and zero in the others.
    #[inline(always)]
    pub(crate) fn unit(i: usize) -> Self {
        const UNITS: &[Lanes; LANES] = &[
            Lanes([1.0, 0.0, 0.0, 0.0]),
            Lanes([0.0, 1.0, 0.0, 0.0]),
            Lanes([0.0, 0.0, 1.0, 0.0]),
            Lanes([0.0, 0.0, 0.0, 1.0]),
        ];
        UNITS[i % LANES]
    }
}

/// Zero times a number is zero, unless that is infinite or no number.
#[inline(always)]
pub(crate) fn all_finite(cpu: impl Cpu, row: &[Lanes]) -> bool {
    let mut sum = Lanes::ZERO;
    for &lanes in row {
        sum = cpu.add_scaled(sum, 0.0, lanes);
    }
    cpu.is_zero(sum)
}

impl Stored for Lanes {
    fn save(&self, out: &mut Writer) {
        out.put(&self.0);
    }

    fn load(from: &mut Reader<'_>) -> Option<Self> {
        from.take().map(Self)
    }
}

/// A set of instructions.
pub(crate) trait Cpu: Copy {
    fn splat(self, x: f64) -> Lanes;

    fn add(self, a: Lanes, b: Lanes) -> Lanes;

    fn mul(self, a: Lanes, b: Lanes) -> Lanes;

    fn div(self, a: Lanes, b: Lanes) -> Lanes;

    fn sqrt(self, a: Lanes) -> Lanes;

    /// sum + a·b
    fn add_product(self, sum: Lanes, a: Lanes, b: Lanes) -> Lanes;

    /// sum − a·b
    fn sub_product(self, sum: Lanes, a: Lanes, b: Lanes) -> Lanes;

    /// `value` in the lanes where a > b, and zero in the others.
    fn where_above(self, a: Lanes, b: Lanes, value: Lanes) -> Lanes;

    fn is_zero(self, a: Lanes) -> bool;

    #[inline(always)]
    fn scale(self, factor: f64, a: Lanes) -> Lanes {
        self.mul(self.splat(factor), a)
    }

    /// sum + factor·a
    #[inline(always)]
    fn add_scaled(self, sum: Lanes, factor: f64, a: Lanes) -> Lanes {
        self.add_product(sum, self.splat(factor), a)
    }

    /// The same along a row.
    #[inline(always)]
    fn add_row(self, sums: &mut [Lanes], factor: f64, row: &[Lanes]) {
        for (sum, &entry) in sums.iter_mut().zip(row) {
            *sum = self.add_scaled(*sum, factor, entry);
        }
    }
}

/// `vectorised!(|cpu| work)` runs the work with the best [`Cpu`] at hand. Its instructions reach only as far as
/// code is inlined, so all that takes a `cpu` is `#[inline(always)]`, and loops with `for`.
macro_rules! vectorised {
    (|$cpu:ident| $work:expr) => {{
        #[cfg(target_arch = "x86_64")]
        let result = match pulp::x86::V3::try_new() {
            Some($cpu) => $crate::math::simd::run_on(
                $cpu,
                #[inline(always)]
                || $work,
            ),
            None => $crate::math::simd::Baseline.run(|$cpu| $work),
        };
        #[cfg(not(target_arch = "x86_64"))]
        let result = $crate::math::simd::Baseline.run(|$cpu| $work);
        result
    }};
}
pub(crate) use vectorised;

#[cfg(test)]
mod tests {
    use super::*;

    /// These numbers give exact results, be they fused or not.
    fn results(cpu: impl Cpu) -> ([[f64; LANES]; 7], [bool; 2]) {
        let (a, b) = (Lanes([1.0, 4.0, 9.0, 0.0]), Lanes([2.0, -8.0, 0.5, 1.0]));
        let sums = [cpu.add(a, b), cpu.add_scaled(a, 3.0, b), cpu.sub_product(b, a, b)];
        let [p, q, r] = sums.map(|sum| sum.0);
        let zeros = [Lanes([0.0, -0.0, 0.0, 0.0]), Lanes::unit(7)].map(|lanes| cpu.is_zero(lanes));
        ([p, q, r, cpu.mul(a, b).0, cpu.div(a, b).0, cpu.sqrt(a).0, cpu.where_above(a, b, b).0], zeros)
    }

    #[test]
    fn every_set_of_instructions_computes_the_same() {
        let expected = [
            [3.0, -4.0, 9.5, 1.0],
            [7.0, -20.0, 10.5, 3.0],
            [0.0, 24.0, -4.0, 1.0],
            [2.0, -32.0, 4.5, 0.0],
            [0.5, -0.5, 18.0, 0.0],
            [1.0, 2.0, 3.0, 0.0],
            [0.0, -8.0, 0.5, 0.0],
        ];
        assert_eq!(results(Baseline), (expected, [true, false]));
        assert_eq!(vectorised!(|cpu| results(cpu)), (expected, [true, false]));
    }
}
