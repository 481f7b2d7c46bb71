//! The implementations of [`Cpu`] for x86-64 processors, through the safe wrappers of `pulp`. [`V3`] stands for
//! AVX2 with FMA, and [`V4`] for AVX-512.

use std::arch::x86_64::{__m256d, _CMP_GT_OQ, _CMP_NEQ_UQ};

use pulp::cast;
use pulp::x86::{V3, V4};

use super::{Cpu, LANES, Lanes, WideLanes};

/// Calls `work` with AVX2 and FMA enabled.
///
/// This wrapper exists for its bound, which makes the compiler infer the closure as `FnOnce` only. An `Fn` or
/// `FnMut` closure would be called through a shim that is not inlined, and so would lose those instructions.
#[inline(always)]
pub(crate) fn with_avx2<R>(cpu: V3, work: impl FnOnce() -> R) -> R {
    cpu.vectorize(work)
}

/// Calls `work` with AVX-512 enabled, in the same way as [`with_avx2`].
#[inline(always)]
pub(crate) fn with_avx512<R>(cpu: V4, work: impl FnOnce() -> R) -> R {
    cpu.vectorize(work)
}

/// Defines the operations on four lanes, which both instruction sets share.
macro_rules! four_lane_operations {
    () => {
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
            cast(self.avx._mm256_and_pd(self.avx._mm256_cmp_pd::<_CMP_GT_OQ>(cast(a), cast(b)), cast(value)))
        }

        #[inline(always)]
        fn select_above(self, a: Lanes, b: Lanes, value: Lanes, otherwise: Lanes) -> Lanes {
            let is_above = self.avx._mm256_cmp_pd::<_CMP_GT_OQ>(cast(a), cast(b));
            cast(self.avx._mm256_blendv_pd(cast(otherwise), cast(value), is_above))
        }

        #[inline(always)]
        fn or(self, a: Lanes, b: Lanes) -> Lanes {
            cast(self.avx._mm256_or_pd(cast(a), cast(b)))
        }

        #[inline(always)]
        fn nonzero_lanes(self, a: Lanes) -> u32 {
            let is_nonzero = self.avx._mm256_cmp_pd::<_CMP_NEQ_UQ>(cast(a), cast(Lanes::ZERO));
            self.avx._mm256_movemask_pd(is_nonzero) as u32
        }

        #[inline(always)]
        fn accumulate(self, sum: &mut Lanes, terms: Lanes) -> Lanes {
            let (avx, terms, zero) = (self.avx, cast(terms), self.avx._mm256_setzero_pd());
            let pairs = avx._mm256_add_pd(terms, avx._mm256_permute_pd::<0b0101>(terms));
            let other_pairs = avx._mm256_permute2f128_pd::<0x01>(pairs, pairs);
            // With the terms t₀ to t₃, these vectors are [0, t₀, 0, t₂] and [0, 0, t₀ + t₁, t₀ + t₁].
            let neighbours = avx._mm256_unpacklo_pd(zero, terms);
            let first_pair = avx._mm256_blend_pd::<0b1100>(zero, other_pairs);
            let before = self.add(self.add(*sum, cast(neighbours)), cast(first_pair));
            *sum = self.add(*sum, cast(avx._mm256_add_pd(pairs, other_pairs)));
            before
        }

        #[inline(always)]
        fn transpose(self, rows: [Lanes; LANES]) -> [Lanes; LANES] {
            let (avx, [a, b, c, d]) = (self.avx, cast::<_, [__m256d; LANES]>(rows));
            let (even_ab, odd_ab) = (avx._mm256_unpacklo_pd(a, b), avx._mm256_unpackhi_pd(a, b));
            let (even_cd, odd_cd) = (avx._mm256_unpacklo_pd(c, d), avx._mm256_unpackhi_pd(c, d));
            cast([
                avx._mm256_permute2f128_pd::<0x20>(even_ab, even_cd),
                avx._mm256_permute2f128_pd::<0x20>(odd_ab, odd_cd),
                avx._mm256_permute2f128_pd::<0x31>(even_ab, even_cd),
                avx._mm256_permute2f128_pd::<0x31>(odd_ab, odd_cd),
            ])
        }
    };
}

impl Cpu for V3 {
    four_lane_operations!();
}

impl Cpu for V4 {
    four_lane_operations!();

    #[inline(always)]
    fn has_wide_registers(self) -> bool {
        true
    }

    #[inline(always)]
    fn wide_splat(self, x: f64) -> WideLanes {
        cast(self.splat_f64x8(x))
    }

    #[inline(always)]
    fn wide_mul(self, a: WideLanes, b: WideLanes) -> WideLanes {
        cast(self.avx512f._mm512_mul_pd(cast(a), cast(b)))
    }

    #[inline(always)]
    fn wide_add_scaled(self, sum: WideLanes, factor: f64, a: WideLanes) -> WideLanes {
        cast(self.mul_add_f64x8(self.splat_f64x8(factor), cast(a), cast(sum)))
    }

    #[inline(always)]
    fn wide_sub_scaled(self, sum: WideLanes, factor: f64, a: WideLanes) -> WideLanes {
        cast(self.negate_mul_add_f64x8(self.splat_f64x8(factor), cast(a), cast(sum)))
    }
}
