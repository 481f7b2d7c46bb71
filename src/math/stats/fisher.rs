//! Fisher's F-test and Pope's τ-test.
//!
//! The batch adjustment uses them in place of χ² and w-tests when the variance factor is unknown, and so is
//! estimated from the same residuals that are tested.

use statrs::function::beta::beta_reg;

use super::chi_square::{self, root_of_increasing};

/// With more degrees of freedom than this in the denominator, F is replaced by its limit χ²/dof.
const MAX_EXACT_DOF: usize = 200_000;

/// Returns the value that F(`dof`, `denominator_dof`) exceeds with probability `alpha`.
pub(crate) fn critical(alpha: f64, dof: usize, denominator_dof: usize) -> f64 {
    if denominator_dof > MAX_EXACT_DOF {
        return chi_square::critical(alpha, dof) / dof as f64;
    }
    let (dof, denominator_dof) = (dof as f64, denominator_dof as f64);
    root_of_increasing(|x| {
        alpha - beta_reg(denominator_dof / 2.0, dof / 2.0, denominator_dof / (denominator_dof + dof * x))
    })
}

/// A weighted sum of squared residuals, with its degrees of freedom.
#[derive(Debug, Clone, Copy)]
pub(crate) struct SumOfSquares {
    pub value: f64,
    pub dof: usize,
}

/// Returns the F statistic of a fault: the mean square that the fault `explained`, divided by the mean square
/// of what remains of the `total`. Returns `None` if either has no degrees of freedom, or if the total is
/// zero.
pub(crate) fn statistic(explained: SumOfSquares, total: SumOfSquares) -> Option<f64> {
    let is_defined = explained.dof > 0 && total.dof > explained.dof && total.value > 0.0;
    is_defined.then(|| {
        // The floor keeps F finite when the fault explains everything.
        let remaining = (total.value - explained.value).max(f64::EPSILON * total.value);
        explained.value / explained.dof as f64 / (remaining / (total.dof - explained.dof) as f64)
    })
}

/// Converts Student's `t`, which has `redundancy` − 1 degrees of freedom, to Pope's τ.
pub(crate) fn tau(t: f64, redundancy: usize) -> f64 {
    let r = redundancy as f64;
    t * (r / (r - 1.0 + t * t)).sqrt()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The expected values are from the usual printed tables of F and t. t² is F with one degree of freedom.
    #[test]
    fn critical_values_match_printed_tables() {
        for (alpha, dof, denominator_dof, printed) in
            [(0.05, 3, 10, 3.708), (0.01, 5, 20, 4.103), (0.05, 10, 120, 1.910)]
        {
            assert!(
                (critical(alpha, dof, denominator_dof) - printed).abs() < 1e-3,
                "{dof} {denominator_dof}"
            );
        }
        for (denominator_dof, printed) in
            [(1, 636.619), (4, 8.610), (30, 3.646), (MAX_EXACT_DOF, 3.291), (MAX_EXACT_DOF + 1, 3.291)]
        {
            assert!((critical(0.001, 1, denominator_dof).sqrt() - printed).abs() < 1e-3, "{denominator_dof}");
        }
    }
}
