//! SIMD arithmetic on four `f64` at once, with the instruction set chosen at run time.
//!
//! The kernels of the filter and the slip detector are generic over [`Cpu`], and are entered through
//! [`vectorised!`]. The width is four lanes on every processor, and each lane is IEEE arithmetic in the order
//! written. So all processors with fused multiply-add give the same bits, and those without it agree with
//! each other.

mod baseline;
#[cfg(target_arch = "x86_64")]
mod x86;

use bytemuck::{Pod, Zeroable};

pub(crate) use baseline::Baseline;
#[cfg(target_arch = "x86_64")]
pub(crate) use x86::run_on;

/// The number of `f64` in a SIMD vector.
pub(crate) const LANES: usize = 4;

/// One SIMD vector. Longer vectors are slices of these, padded at the end.
#[derive(Debug, Clone, Copy, Default, PartialEq, Pod, Zeroable)]
#[repr(C, align(32))]
pub(crate) struct Lanes(pub [f64; LANES]);

impl Lanes {
    pub(crate) const ZERO: Self = Self([0.0; LANES]);
    pub(crate) const ONE: Self = Self([1.0; LANES]);

    /// Returns the SIMD vector that contains the 1 of the `i`th unit vector: lane `i % LANES` is one, and the
    /// other lanes are zero.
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

/// Returns whether every entry of `row` is finite.
#[inline(always)]
pub(crate) fn all_finite(cpu: impl Cpu, row: &[Lanes]) -> bool {
    // Zero times a finite number is zero, but zero times infinity or NaN is NaN. This needs no branches.
    let mut sum = Lanes::ZERO;
    for &lanes in row {
        sum = cpu.add_scaled(sum, 0.0, lanes);
    }
    cpu.is_zero(sum)
}

/// An instruction set. A value of an implementing type proves that the processor supports it.
///
/// All operations work lane by lane.
pub(crate) trait Cpu: Copy {
    /// Returns a vector with `x` in every lane.
    fn splat(self, x: f64) -> Lanes;

    fn add(self, a: Lanes, b: Lanes) -> Lanes;

    fn mul(self, a: Lanes, b: Lanes) -> Lanes;

    fn div(self, a: Lanes, b: Lanes) -> Lanes;

    fn sqrt(self, a: Lanes) -> Lanes;

    /// Returns sum + a·b, fused if the processor can.
    fn add_product(self, sum: Lanes, a: Lanes, b: Lanes) -> Lanes;

    /// Returns sum − a·b, fused if the processor can.
    fn sub_product(self, sum: Lanes, a: Lanes, b: Lanes) -> Lanes;

    /// Returns `value` in the lanes where a > b, and zero in the others.
    fn where_above(self, a: Lanes, b: Lanes, value: Lanes) -> Lanes;

    /// Returns whether all lanes are zero, of either sign.
    fn is_zero(self, a: Lanes) -> bool;

    /// Returns factor·a.
    #[inline(always)]
    fn scale(self, factor: f64, a: Lanes) -> Lanes {
        self.mul(self.splat(factor), a)
    }

    /// Returns sum + factor·a.
    #[inline(always)]
    fn add_scaled(self, sum: Lanes, factor: f64, a: Lanes) -> Lanes {
        self.add_product(sum, self.splat(factor), a)
    }

    /// Adds `factor` times `row` to `sums`.
    #[inline(always)]
    fn add_row(self, sums: &mut [Lanes], factor: f64, row: &[Lanes]) {
        for (sum, &entry) in sums.iter_mut().zip(row) {
            *sum = self.add_scaled(*sum, factor, entry);
        }
    }
}

/// `vectorised!(|cpu| work)` evaluates `work` with the best [`Cpu`] that the processor supports.
///
/// The wider instructions are enabled only in code that is inlined into `work`. So every function that takes
/// a `cpu` must be `#[inline(always)]`, and must loop with `for` and not through closures, which may not be
/// inlined.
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

    /// Applies each operation to numbers whose results are exact, with or without fused multiply-add.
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
