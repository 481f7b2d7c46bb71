//! The operators and functions of formulas, with their derivatives.

use crate::base::angle::wrap_signed;

/// An operator or function with one argument.
#[derive(Debug, Clone, Copy)]
pub(super) enum UnaryOp {
    Negate,
    Sin,
    Cos,
    Tan,
    Asin,
    Acos,
    Atan,
    Sinh,
    Cosh,
    Tanh,
    Sqrt,
    Exp,
    Ln,
    Log10,
    Abs,
    /// Wraps an angle in radians to within half a turn of zero.
    Wrap,
}

/// An operator or function with two arguments.
#[derive(Debug, Clone, Copy)]
pub(super) enum BinaryOp {
    Add,
    Subtract,
    Multiply,
    Divide,
    Power,
    Atan2,
    Hypot,
    Min,
    Max,
    /// A comparison gives 1 if it holds, and 0 if it does not.
    Less,
    LessOrEqual,
    Equal,
    NotEqual,
}

impl UnaryOp {
    pub(super) fn value(self, x: f64) -> f64 {
        match self {
            Self::Negate => -x,
            Self::Sin => x.sin(),
            Self::Cos => x.cos(),
            Self::Tan => x.tan(),
            Self::Asin => x.asin(),
            Self::Acos => x.acos(),
            Self::Atan => x.atan(),
            Self::Sinh => x.sinh(),
            Self::Cosh => x.cosh(),
            Self::Tanh => x.tanh(),
            Self::Sqrt => x.sqrt(),
            Self::Exp => x.exp(),
            Self::Ln => x.ln(),
            Self::Log10 => x.log10(),
            Self::Abs => x.abs(),
            Self::Wrap => wrap_signed(x, std::f64::consts::TAU),
        }
    }

    /// Returns the derivative at `x`. `y` is the value of the function there, which several derivatives reuse.
    pub(super) fn derivative(self, x: f64, y: f64) -> f64 {
        match self {
            Self::Negate => -1.0,
            Self::Sin => x.cos(),
            Self::Cos => -x.sin(),
            Self::Tan => 1.0 + y * y,
            Self::Asin => 1.0 / (1.0 - x * x).sqrt(),
            Self::Acos => -1.0 / (1.0 - x * x).sqrt(),
            Self::Atan => 1.0 / (1.0 + x * x),
            Self::Sinh => x.cosh(),
            Self::Cosh => x.sinh(),
            Self::Tanh => 1.0 - y * y,
            Self::Sqrt => 0.5 / y,
            Self::Exp => y,
            Self::Ln => 1.0 / x,
            Self::Log10 => std::f64::consts::LOG10_E / x,
            Self::Abs => x.signum(),
            Self::Wrap => 1.0,
        }
    }
}

impl BinaryOp {
    pub(super) fn value(self, a: f64, b: f64) -> f64 {
        match self {
            Self::Add => a + b,
            Self::Subtract => a - b,
            Self::Multiply => a * b,
            Self::Divide => a / b,
            Self::Power if b == 2.0 => a * a,
            Self::Power => a.powf(b),
            Self::Atan2 => a.atan2(b),
            Self::Hypot => a.hypot(b),
            // The remaining operators would hide an operand that has no value.
            _ if a.is_nan() || b.is_nan() => f64::NAN,
            Self::Min => a.min(b),
            Self::Max => a.max(b),
            Self::Less => f64::from(a < b),
            Self::LessOrEqual => f64::from(a <= b),
            Self::Equal => f64::from(a == b),
            Self::NotEqual => f64::from(a != b),
        }
    }

    /// Returns the partial derivatives with respect to `a` and `b`. `y` is the value of the function there.
    pub(super) fn partial_derivatives(self, a: f64, b: f64, y: f64) -> (f64, f64) {
        match self {
            Self::Add => (1.0, 1.0),
            Self::Subtract => (1.0, -1.0),
            Self::Multiply => (b, a),
            Self::Divide => (1.0 / b, -y / b),
            // The limits at a = 0 are zero, where the plain formulas give 0 · ∞.
            Self::Power => {
                let by_base = if b == 0.0 { 0.0 } else { b * a.powf(b - 1.0) };
                let by_exponent = if y == 0.0 { 0.0 } else { y * a.ln() };
                (by_base, by_exponent)
            }
            Self::Atan2 => (b / (a * a + b * b), -a / (a * a + b * b)),
            Self::Hypot => (a / y, b / y),
            Self::Min | Self::Max => (f64::from(y == a), f64::from(y != a)),
            Self::Less | Self::LessOrEqual | Self::Equal | Self::NotEqual => (0.0, 0.0),
        }
    }
}
