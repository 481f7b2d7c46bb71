//! The tests for a variance factor that is unknown, and so is estimated from the same residuals.

use statrs::function::beta::beta_reg;

use super::chi_square::{self, root_of_rising};

/// With more degrees of freedom than this, the estimate is as good as the truth.
const MANY: usize = 200_000;

/// The value that F(`dof`, `rest`) exceeds with probability `alpha`.
pub(crate) fn critical(alpha: f64, dof: usize, rest: usize) -> f64 {
    if rest > MANY {
        return chi_square::critical(alpha, dof) / dof as f64;
    }
    let (dof, rest) = (dof as f64, rest as f64);
    root_of_rising(|x| alpha - beta_reg(rest / 2.0, dof / 2.0, rest / (rest + dof * x)))
}

/// F for a fault that explains `statistic` of the sum of `squares`, against the variance of the rest.
pub(crate) fn statistic((statistic, dof): (f64, usize), (squares, redundancy): (f64, usize)) -> Option<f64> {
    let rest = redundancy.checked_sub(dof).filter(|&rest| rest > 0 && dof > 0 && squares > 0.0)?;
    Some(statistic / dof as f64 / ((squares - statistic).max(f64::EPSILON * squares) / rest as f64))
}

/// Pope's τ for Student's `t`, which has one degree of freedom less than the `redundancy`.
pub(crate) fn tau(t: f64, redundancy: usize) -> f64 {
    let r = redundancy as f64;
    t * (r / (r - 1.0 + t * t)).sqrt()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The usual printed tables of F, and of t as the root of F with one degree.
    #[test]
    fn critical_values_match_printed_tables() {
        for (alpha, dof, rest, printed) in
            [(0.05, 3, 10, 3.708), (0.01, 5, 20, 4.103), (0.05, 10, 120, 1.910)]
        {
            assert!((critical(alpha, dof, rest) - printed).abs() < 1e-3, "{dof} {rest}");
        }
        for (rest, printed) in [(1, 636.619), (4, 8.610), (30, 3.646), (MANY, 3.291), (MANY + 1, 3.291)] {
            assert!((critical(0.001, 1, rest).sqrt() - printed).abs() < 1e-3, "{rest}");
        }
    }
}
