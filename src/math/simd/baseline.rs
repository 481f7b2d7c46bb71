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
    fn select_above(self, a: Lanes, b: Lanes, value: Lanes, otherwise: Lanes) -> Lanes {
        Self::from_fn(|i| if a.0[i] > b.0[i] { value.0[i] } else { otherwise.0[i] })
    }

    #[inline(always)]
    fn or(self, a: Lanes, b: Lanes) -> Lanes {
        Self::from_fn(|i| f64::from_bits(a.0[i].to_bits() | b.0[i].to_bits()))
    }

    #[inline(always)]
    fn nonzero_lanes(self, a: Lanes) -> u32 {
        (0..LANES).map(|i| u32::from(a.0[i] != 0.0) << i).sum()
    }

    /// Adds in the order that the x86 instructions need, so that the bits agree.
    #[inline(always)]
    fn accumulate(self, sum: &mut Lanes, Lanes([first, second, third, fourth]): Lanes) -> Lanes {
        let pair = first + second;
        let before = self.add(self.add(*sum, Lanes([0.0, first, 0.0, third])), Lanes([0.0, 0.0, pair, pair]));
        *sum = self.add(*sum, self.splat(pair + (third + fourth)));
        before
    }

    #[inline(always)]
    fn transpose(self, rows: [Lanes; LANES]) -> [Lanes; LANES] {
        std::array::from_fn(|column| Self::from_fn(|row| rows[row].0[column]))
    }
}
