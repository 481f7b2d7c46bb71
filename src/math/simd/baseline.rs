//! The portable implementation of [`Cpu`]: scalar arithmetic, which the compiler may vectorise.

use super::{Cpu, LANES, Lanes};

/// The instructions that every processor of the compilation target has.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Baseline;

impl Baseline {
    /// Calls `work` with this instruction set. On x86-64 this is the rare fallback, so it is kept out of
    /// line.
    #[cfg_attr(target_arch = "x86_64", inline(never))]
    pub(crate) fn run<R>(self, work: impl FnOnce(Self) -> R) -> R {
        work(self)
    }

    #[inline(always)]
    fn from_fn(lane: impl Fn(usize) -> f64) -> Lanes {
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
        Self::from_fn(|i| a.0[i] + b.0[i])
    }

    #[inline(always)]
    fn mul(self, a: Lanes, b: Lanes) -> Lanes {
        Self::from_fn(|i| a.0[i] * b.0[i])
    }

    #[inline(always)]
    fn div(self, a: Lanes, b: Lanes) -> Lanes {
        Self::from_fn(|i| a.0[i] / b.0[i])
    }

    #[inline(always)]
    fn sqrt(self, a: Lanes) -> Lanes {
        Self::from_fn(|i| a.0[i].sqrt())
    }

    #[inline(always)]
    fn add_product(self, sum: Lanes, a: Lanes, b: Lanes) -> Lanes {
        // Without a fused multiply-add instruction, `mul_add` is a slow library call.
        const HAS_FMA: bool = cfg!(any(target_arch = "aarch64", target_feature = "fma"));
        Self::from_fn(|i| if HAS_FMA { a.0[i].mul_add(b.0[i], sum.0[i]) } else { sum.0[i] + a.0[i] * b.0[i] })
    }

    #[inline(always)]
    fn sub_product(self, sum: Lanes, a: Lanes, b: Lanes) -> Lanes {
        self.add_product(sum, Self::from_fn(|i| -a.0[i]), b)
    }

    #[inline(always)]
    fn where_above(self, a: Lanes, b: Lanes, value: Lanes) -> Lanes {
        Self::from_fn(|i| if a.0[i] > b.0[i] { value.0[i] } else { 0.0 })
    }

    #[inline(always)]
    fn is_zero(self, a: Lanes) -> bool {
        a == Lanes::ZERO
    }
}
