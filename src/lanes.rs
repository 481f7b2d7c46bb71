//! Arithmetic on four numbers at once, with instructions that are chosen at run time.
//!
//! Each lane is IEEE arithmetic in the order written. So all processors that fuse a multiplication with
//! an addition give the same bits, and those that do not agree among themselves.

use bytemuck::{Pod, Zeroable};

use crate::stored::{Reader, Stored, Writer};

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

/// Sets the length of a buffer whose old content does not matter, or is known.
#[inline(always)]
pub(crate) fn fit<T: Zeroable + Clone>(buffer: &mut Vec<T>, length: usize) -> &mut [T] {
    #[cold]
    fn resize<T: Zeroable + Clone>(buffer: &mut Vec<T>, length: usize) {
        buffer.resize(length, T::zeroed());
    }
    if buffer.len() != length {
        resize(buffer, length);
    }
    &mut buffer[..length]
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
            Some($cpu) => $crate::lanes::run_on(
                $cpu,
                #[inline(always)]
                || $work,
            ),
            None => $crate::lanes::Baseline.run(|$cpu| $work),
        };
        #[cfg(not(target_arch = "x86_64"))]
        let result = $crate::lanes::Baseline.run(|$cpu| $work);
        result
    }};
}
pub(crate) use vectorised;

/// Its bound makes the closure a mere `FnOnce`. Any other would be called through a shim that is not inlined.
#[cfg(target_arch = "x86_64")]
#[inline(always)]
pub(crate) fn run_on<R>(cpu: pulp::x86::V3, work: impl FnOnce() -> R) -> R {
    cpu.vectorize(work)
}

/// What every processor of the target has.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Baseline;

impl Baseline {
    #[cfg_attr(target_arch = "x86_64", inline(never))]
    pub(crate) fn run<R>(self, work: impl FnOnce(Self) -> R) -> R {
        work(self)
    }

    #[inline(always)]
    fn each(lane: impl Fn(usize) -> f64) -> Lanes {
        Lanes([lane(0), lane(1), lane(2), lane(3)])
    }
}

impl Cpu for Baseline {
    #[inline(always)]
    fn splat(self, x: f64) -> Lanes {
        Lanes([x; LANES])
    }

    #[inline(always)]
    fn add(self, a: Lanes, b: Lanes) -> Lanes {
        Self::each(|i| a.0[i] + b.0[i])
    }

    #[inline(always)]
    fn mul(self, a: Lanes, b: Lanes) -> Lanes {
        Self::each(|i| a.0[i] * b.0[i])
    }

    #[inline(always)]
    fn div(self, a: Lanes, b: Lanes) -> Lanes {
        Self::each(|i| a.0[i] / b.0[i])
    }

    #[inline(always)]
    fn sqrt(self, a: Lanes) -> Lanes {
        Self::each(|i| a.0[i].sqrt())
    }

    #[inline(always)]
    fn add_product(self, sum: Lanes, a: Lanes, b: Lanes) -> Lanes {
        // Without the instruction, `mul_add` is a slow call.
        const FUSES: bool = cfg!(any(target_arch = "aarch64", target_feature = "fma"));
        Self::each(|i| if FUSES { a.0[i].mul_add(b.0[i], sum.0[i]) } else { sum.0[i] + a.0[i] * b.0[i] })
    }

    #[inline(always)]
    fn sub_product(self, sum: Lanes, a: Lanes, b: Lanes) -> Lanes {
        self.add_product(sum, Self::each(|i| -a.0[i]), b)
    }

    #[inline(always)]
    fn where_above(self, a: Lanes, b: Lanes, value: Lanes) -> Lanes {
        Self::each(|i| if a.0[i] > b.0[i] { value.0[i] } else { 0.0 })
    }

    #[inline(always)]
    fn is_zero(self, a: Lanes) -> bool {
        a == Lanes::ZERO
    }
}

/// AVX2 and FMA.
#[cfg(target_arch = "x86_64")]
mod x86 {
    use pulp::cast;
    use pulp::x86::V3;

    use super::{Cpu, Lanes};

    impl Cpu for V3 {
        #[inline(always)]
        fn splat(self, x: f64) -> Lanes {
            cast(self.splat_f64x4(x))
        }

        #[inline(always)]
        fn add(self, a: Lanes, b: Lanes) -> Lanes {
            cast(self.add_f64x4(cast(a), cast(b)))
        }

        #[inline(always)]
        fn mul(self, a: Lanes, b: Lanes) -> Lanes {
            cast(self.mul_f64x4(cast(a), cast(b)))
        }

        #[inline(always)]
        fn div(self, a: Lanes, b: Lanes) -> Lanes {
            cast(self.div_f64x4(cast(a), cast(b)))
        }

        #[inline(always)]
        fn sqrt(self, a: Lanes) -> Lanes {
            cast(self.sqrt_f64x4(cast(a)))
        }

        #[inline(always)]
        fn add_product(self, sum: Lanes, a: Lanes, b: Lanes) -> Lanes {
            cast(self.mul_add_f64x4(cast(a), cast(b), cast(sum)))
        }

        #[inline(always)]
        fn sub_product(self, sum: Lanes, a: Lanes, b: Lanes) -> Lanes {
            cast(self.negate_mul_add_f64x4(cast(a), cast(b), cast(sum)))
        }

        #[inline(always)]
        fn where_above(self, a: Lanes, b: Lanes, value: Lanes) -> Lanes {
            cast(self.and_f64x4(cast(self.cmp_gt_f64x4(cast(a), cast(b))), cast(value)))
        }

        #[inline(always)]
        fn is_zero(self, a: Lanes) -> bool {
            self.avx._mm256_movemask_pd(cast(self.cmp_eq_f64x4(cast(a), cast(Lanes::ZERO)))) == 0b1111
        }
    }
}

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
