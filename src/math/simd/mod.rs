//! SIMD arithmetic on four or eight `f64` at once, with the instruction set chosen at run time.
//!
//! The kernels of the filter and the slip detector are generic over [`Cpu`], and are entered through
//! [`vectorised!`]. The vector types have the same widths on every processor, and each lane is IEEE arithmetic in
//! the order written. So all processors with fused multiply-add give the same bits, and those without it agree with
//! each other.

mod baseline;
#[cfg(target_arch = "x86_64")]
mod x86;

use bytemuck::{Pod, Zeroable};

pub(crate) use baseline::Baseline;
#[cfg(target_arch = "x86_64")]
pub(crate) use x86::{with_avx2, with_avx512};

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

/// The number of `f64` in a wide SIMD vector.
pub(crate) const WIDE_LANES: usize = 2 * LANES;

/// One cache line of numbers. AVX-512 holds it in one register, and other instruction sets in two or more.
#[derive(Debug, Clone, Copy, Default, PartialEq, Pod, Zeroable)]
#[repr(C, align(64))]
pub(crate) struct WideLanes(pub [f64; WIDE_LANES]);

impl WideLanes {
    pub(crate) const ZERO: Self = Self([0.0; WIDE_LANES]);

    /// Returns the vector in which lane `i % WIDE_LANES` is one, and the other lanes are zero.
    #[inline(always)]
    pub(crate) fn unit(i: usize) -> Self {
        static UNITS: [WideLanes; WIDE_LANES] = {
            let (mut units, mut lane) = ([WideLanes::ZERO; WIDE_LANES], 0);
            while lane < WIDE_LANES {
                units[lane].0[lane] = 1.0;
                lane += 1;
            }
            units
        };
        UNITS[i % WIDE_LANES]
    }

    /// Returns the first four and the last four lanes.
    #[inline(always)]
    pub(crate) fn halves(&self) -> &[Lanes; 2] {
        bytemuck::must_cast_ref(self)
    }

    #[inline(always)]
    pub(crate) fn halves_mut(&mut self) -> &mut [Lanes; 2] {
        bytemuck::must_cast_mut(self)
    }

    #[inline(always)]
    pub(crate) fn from_halves(halves: [Lanes; 2]) -> Self {
        bytemuck::must_cast(halves)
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
/// Operations work lane by lane unless their comments say otherwise.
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

    /// Returns `value` in the lanes where a > b, and `otherwise` in the others.
    fn select_above(self, a: Lanes, b: Lanes, value: Lanes, otherwise: Lanes) -> Lanes;

    /// Returns the bitwise OR, which is zero only in the lanes where both vectors are zero.
    fn or(self, a: Lanes, b: Lanes) -> Lanes;

    /// Returns a number in which bit i is set unless lane i is zero, of either sign.
    fn nonzero_lanes(self, a: Lanes) -> u32;

    /// Returns in each lane `sum` plus the `terms` of all earlier lanes (an exclusive prefix sum). It then adds all
    /// four terms to every lane of `sum`.
    fn accumulate(self, sum: &mut Lanes, terms: Lanes) -> Lanes;

    /// Returns the transpose of a 4 × 4 matrix.
    fn transpose(self, rows: [Lanes; LANES]) -> [Lanes; LANES];

    /// Returns whether all lanes are zero, of either sign.
    #[inline(always)]
    fn is_zero(self, a: Lanes) -> bool {
        self.nonzero_lanes(a) == 0
    }

    /// Returns a number in which bit i is set if lane i of any of the `rows` is not zero.
    #[inline(always)]
    fn nonzero_in_any(self, [a, b, c, d]: [Lanes; LANES]) -> u32 {
        self.nonzero_lanes(self.or(self.or(a, b), self.or(c, d)))
    }

    /// Returns whether a register holds a whole wide vector. This may decide the order of work, but never a result.
    #[inline(always)]
    fn has_wide_registers(self) -> bool {
        false
    }

    /// Returns a wide vector with `x` in every lane.
    #[inline(always)]
    fn wide_splat(self, x: f64) -> WideLanes {
        WideLanes::from_halves([self.splat(x); 2])
    }

    #[inline(always)]
    fn wide_mul(self, a: WideLanes, b: WideLanes) -> WideLanes {
        let (a, b) = (a.halves(), b.halves());
        WideLanes::from_halves([self.mul(a[0], b[0]), self.mul(a[1], b[1])])
    }

    /// Returns sum + factor·a, fused if the processor can.
    #[inline(always)]
    fn wide_add_scaled(self, sum: WideLanes, factor: f64, a: WideLanes) -> WideLanes {
        let (sum, a) = (sum.halves(), a.halves());
        WideLanes::from_halves([self.add_scaled(sum[0], factor, a[0]), self.add_scaled(sum[1], factor, a[1])])
    }

    /// Returns sum − factor·a, fused if the processor can.
    #[inline(always)]
    fn wide_sub_scaled(self, sum: WideLanes, factor: f64, a: WideLanes) -> WideLanes {
        let (sum, factor, a) = (sum.halves(), self.splat(factor), a.halves());
        WideLanes::from_halves([
            self.sub_product(sum[0], factor, a[0]),
            self.sub_product(sum[1], factor, a[1]),
        ])
    }

    /// Returns factor·a.
    #[inline(always)]
    fn wide_scale(self, factor: f64, a: WideLanes) -> WideLanes {
        self.wide_mul(self.wide_splat(factor), a)
    }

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
        let result = if let Some($cpu) = pulp::x86::V4::try_new() {
            $crate::math::simd::with_avx512(
                $cpu,
                #[inline(always)]
                || $work,
            )
        } else if let Some($cpu) = pulp::x86::V3::try_new() {
            $crate::math::simd::with_avx2(
                $cpu,
                #[inline(always)]
                || $work,
            )
        } else {
            $crate::math::simd::Baseline.run(|$cpu| $work)
        };
        #[cfg(not(target_arch = "x86_64"))]
        let result = $crate::math::simd::Baseline.run(|$cpu| $work);
        result
    }};
}
pub(crate) use vectorised;

/// `on_every_cpu!(|cpu| work)` returns the results of `work` on each [`Cpu`] that the processor supports. The first
/// is that of [`Baseline`].
#[cfg(test)]
macro_rules! on_every_cpu {
    (|$cpu:ident| $work:expr) => {{
        let baseline = $crate::math::simd::Baseline.run(|$cpu| $work);
        #[cfg(target_arch = "x86_64")]
        let others = [
            pulp::x86::V3::try_new().map(|$cpu| $crate::math::simd::with_avx2($cpu, || $work)),
            pulp::x86::V4::try_new().map(|$cpu| $crate::math::simd::with_avx512($cpu, || $work)),
        ];
        #[cfg(not(target_arch = "x86_64"))]
        let others = [None];
        Vec::from_iter([baseline].into_iter().chain(others.into_iter().flatten()))
    }};
}
#[cfg(test)]
pub(crate) use on_every_cpu;

#[cfg(test)]
mod tests {
    use super::*;

    /// With these numbers all results are exact, with or without fused multiply-add.
    const A: Lanes = Lanes([1.0, 4.0, 9.0, 0.0]);
    const B: Lanes = Lanes([2.0, -8.0, 0.5, 1.0]);

    macro_rules! assert_on_every_cpu {
        (|$cpu:ident| $work:expr, $expected:expr) => {
            for found in on_every_cpu!(|$cpu| $work) {
                assert_eq!(found, $expected);
            }
        };
    }

    #[test]
    fn every_instruction_set_computes_lane_by_lane() {
        assert_on_every_cpu!(|cpu| cpu.add(A, B).0, [3.0, -4.0, 9.5, 1.0]);
        assert_on_every_cpu!(|cpu| cpu.add_scaled(A, 3.0, B).0, [7.0, -20.0, 10.5, 3.0]);
        assert_on_every_cpu!(|cpu| cpu.sub_product(B, A, B).0, [0.0, 24.0, -4.0, 1.0]);
        assert_on_every_cpu!(|cpu| cpu.mul(A, B).0, [2.0, -32.0, 4.5, 0.0]);
        assert_on_every_cpu!(|cpu| cpu.div(A, B).0, [0.5, -0.5, 18.0, 0.0]);
        assert_on_every_cpu!(|cpu| cpu.sqrt(A).0, [1.0, 2.0, 3.0, 0.0]);
        assert_on_every_cpu!(|cpu| cpu.where_above(A, B, B).0, [0.0, -8.0, 0.5, 0.0]);
        assert_on_every_cpu!(|cpu| cpu.select_above(A, B, B, A).0, [1.0, -8.0, 0.5, 0.0]);
    }

    #[test]
    fn every_instruction_set_computes_across_lanes() {
        assert_on_every_cpu!(|cpu| cpu.nonzero_lanes(Lanes([0.0, f64::NAN, -0.0, 1.0])), 0b1010);
        assert_on_every_cpu!(|cpu| cpu.nonzero_in_any([Lanes::unit(0), Lanes([-0.0; LANES]), A, A]), 0b0111);
        assert_on_every_cpu!(
            |cpu| {
                let mut sum = Lanes::ONE;
                (cpu.accumulate(&mut sum, B).0, sum.0)
            },
            ([1.0, 3.0, -5.0, -4.5], [-3.5; LANES])
        );
        assert_on_every_cpu!(
            |cpu| cpu.transpose([A, B, Lanes::ZERO, Lanes::ONE]).map(|row| row.0),
            [[1.0, 2.0, 0.0, 1.0], [4.0, -8.0, 0.0, 1.0], [9.0, 0.5, 0.0, 1.0], [0.0, 1.0, 0.0, 1.0]]
        );
    }

    #[test]
    fn every_instruction_set_computes_with_wide_vectors() {
        let (wide, unit) = (WideLanes::from_halves([A, B]), WideLanes::unit(13));
        assert_on_every_cpu!(|cpu| cpu.wide_scale(2.0, wide).0, [2.0, 8.0, 18.0, 0.0, 4.0, -16.0, 1.0, 2.0]);
        assert_on_every_cpu!(
            |cpu| cpu.wide_add_scaled(wide, 3.0, unit).0,
            [1.0, 4.0, 9.0, 0.0, 2.0, -5.0, 0.5, 1.0]
        );
        assert_on_every_cpu!(|cpu| cpu.wide_sub_scaled(wide, 1.0, wide), WideLanes::ZERO);
    }
}
