//! What every processor of the target has: plain arithmetic, which the compiler may vectorise.

use super::{Cpu, LANES, Lanes};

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
