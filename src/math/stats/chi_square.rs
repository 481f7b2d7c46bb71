//! Tail probabilities and quantiles of the central and the noncentral χ² distribution.
//!
//! They are computed here because statrs has no noncentral χ², and its quantile is inaccurate far in the
//! tail.

use statrs::function::gamma::{gamma_ur, ln_gamma};

/// Returns P(χ² > x).
fn tail(x: f64, dof: f64) -> f64 {
    match x / 2.0 {
        f64::INFINITY => 0.0,
        half if half > 0.0 => gamma_ur(dof / 2.0, half),
        _ => 1.0,
    }
}

/// Returns ln P(χ² > x). It remains accurate where the probability itself would underflow.
pub(crate) fn ln_tail(x: f64, dof: usize) -> f64 {
    let p = tail(x, dof as f64);
    if p > 1e-280 {
        return p.ln();
    }
    // Γ(a, z) ≈ z^a e^−z / (z + 1 − a), the first term of its continued fraction.
    let (a, z) = (dof as f64 / 2.0, x.min(f64::MAX) / 2.0);
    a * z.ln() - z - (z + 1.0 - a).ln() - ln_gamma(a)
}

/// Returns the value that χ² exceeds with probability `alpha`.
pub(crate) fn critical(alpha: f64, dof: usize) -> f64 {
    root_of_increasing(|x| alpha.ln() - ln_tail(x, dof))
}

/// Returns P(χ² > x) for the noncentrality parameter `lambda`, as a Poisson mixture of central tails.
pub(crate) fn noncentral_tail(x: f64, dof: usize, lambda: f64) -> f64 {
    let mean = (lambda / 2.0).max(f64::MIN_POSITIVE);
    // The Poisson weights are negligible beyond ten standard deviations above their mean.
    let terms = (mean + 10.0 * mean.sqrt() + 30.0) as usize;
    // Two more degrees of freedom add z^a e^−z / Γ(a + 1) to a central tail, with a = dof/2 and z = x/2.
    let a = dof as f64 / 2.0;
    let ln_z = (x / 2.0).ln();
    let ln_mean = mean.ln();
    let mut central_tail = tail(x, dof as f64);
    let mut ln_increment = a * ln_z - x / 2.0 - ln_gamma(a + 1.0);
    let mut ln_weight = -mean;
    let mut sum = 0.0;
    for j in (1..=terms).map(|j| j as f64) {
        sum += ln_weight.exp() * central_tail;
        central_tail += ln_increment.exp();
        ln_weight = ln_weight + ln_mean - j.ln();
        ln_increment = ln_increment + ln_z - (a + j).ln();
    }
    sum
}

/// Returns the noncentrality parameter at which χ² exceeds `x` with probability `power`.
pub(super) fn noncentrality(x: f64, dof: usize, power: f64) -> f64 {
    root_of_increasing(|lambda| noncentral_tail(x, dof, lambda) - power)
}

/// One end of an interval that contains a root.
#[derive(Clone, Copy)]
struct BracketEnd {
    x: f64,
    value: f64,
}

/// Finds the positive root of an increasing function to 14 digits, by the Illinois variant of false position.
///
/// Every fourth step is a bisection, which guarantees convergence however steep the function is.
pub(super) fn root_of_increasing(f: impl Fn(f64) -> f64) -> f64 {
    const MAX_STEPS: usize = 200;
    const MAX_ROOT: f64 = 1e12;
    const RELATIVE_TOLERANCE: f64 = 1e-14;

    let evaluate = |x: f64| BracketEnd { x, value: f(x) };
    let mut low = evaluate(0.0);
    let mut high = evaluate(1.0);
    while high.value < 0.0 && high.x < MAX_ROOT {
        low = high;
        high = evaluate(2.0 * high.x);
    }

    let mut last_moved_high = None;
    for step in 0..MAX_STEPS {
        if high.x - low.x <= RELATIVE_TOLERANCE * high.x || high.value == 0.0 {
            break;
        }
        let secant = low.x + (high.x - low.x) * (low.value / (low.value - high.value));
        let use_secant = step % 4 < 3 && low.x < secant && secant < high.x;
        let next = evaluate(if use_secant { secant } else { 0.5 * (low.x + high.x) });

        let moves_high = next.value >= 0.0;
        let (moved, kept) = if moves_high { (&mut high, &mut low) } else { (&mut low, &mut high) };
        *moved = next;
        // The Illinois rule halves the value of an end that is kept twice in a row.
        if last_moved_high == Some(moves_high) {
            kept.value /= 2.0;
        }
        last_moved_high = Some(moves_high);
    }
    high.x
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The expected values are from Sneeuw, Krumm and Roth, Adjustment Theory (2022), table B.2, which has
    /// four digits.
    #[test]
    fn critical_values_match_the_published_table() {
        let table = [
            (1, 0.5, 0.455),
            (2, 0.995, 0.010),
            (3, 0.9, 0.584),
            (10, 0.975, 3.247),
            (13, 0.1, 19.81),
            (15, 0.05, 25.00),
            (20, 0.01, 37.57),
            (30, 0.001, 59.70),
            (40, 0.005, 66.77),
            (70, 0.025, 95.02),
        ];
        for (dof, alpha, printed) in table {
            let half_a_digit = if printed < 10.0 { 0.0005 } else { 0.005 };
            assert!((critical(alpha, dof) - printed).abs() <= half_a_digit, "{dof} {alpha}");
        }
    }

    /// The expected powers, for one degree of freedom, are from Sneeuw, Krumm and Roth, Adjustment Theory
    /// (2022), table B.3.
    #[test]
    fn power_matches_the_published_table() {
        let table = [
            (1.0, [0.264, 0.058, 0.011]),
            (5.0, [0.723, 0.367, 0.146]),
            (10.0, [0.935, 0.721, 0.449]),
            (17.0, [0.993, 0.939, 0.797]),
            (20.75, [0.998, 0.976, 0.897]),
        ];
        for (lambda, powers) in table {
            for (alpha, printed) in [0.1, 0.01, 0.001].into_iter().zip(powers) {
                assert!((noncentral_tail(critical(alpha, 1), 1, lambda) - printed).abs() <= 0.0005);
            }
        }
    }

    #[test]
    fn roots_are_found_however_steep_or_flat_the_function_is() {
        let root = std::f64::consts::E * 100.0;
        let shapes: [fn(f64) -> f64; 4] = [|x| x, |x| x.powi(9), |x| 1.0 - (-x).exp(), f64::signum];
        for shape in shapes {
            assert!((root_of_increasing(|x| shape(x - root)) / root - 1.0).abs() < 1e-13);
        }
    }

    /// With one degree of freedom, the statistic is the square of a normal variable with mean √λ, here 37.
    #[test]
    fn a_large_noncentrality_follows_the_normal_tail() {
        for sds in [0.0, 1.0, 3.0] {
            let found = noncentral_tail((37.0_f64 + sds).powi(2), 1, 37.0 * 37.0);
            assert!((found - tail(sds * sds, 1.0) / 2.0).abs() < 1e-10, "{sds}");
        }
    }

    #[test]
    fn two_degrees_have_a_closed_form_far_into_the_tail() {
        for x in [0.1, 30.0, 1200.0, 1400.0, 1e6, 1e200] {
            assert!((ln_tail(x, 2) / (-x / 2.0) - 1.0).abs() < 1e-12, "{x}");
        }
        assert!((critical(1e-12, 2) + 2.0 * 1e-12_f64.ln()).abs() < 1e-10);
    }
}
