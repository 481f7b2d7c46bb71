//! The implementation of [`Cpu`] for x86-64 processors with AVX2 and FMA, through the safe wrappers of
//! `pulp`.

use pulp::cast;
use pulp::x86::V3;

use super::{Cpu, Lanes};

/// Calls `work` with AVX2 and FMA enabled.
///
/// This wrapper exists for its bound, which makes the compiler infer the closure as `FnOnce` only. An `Fn` or
/// `FnMut` closure would be called through a shim that is not inlined, and so would lose those instructions.
#[inline(always)]
pub(crate) fn run_on<R>(cpu: V3, work: impl FnOnce() -> R) -> R {
    cpu.vectorize(work)
}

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
