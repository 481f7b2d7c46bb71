//! Compares each kernel with the dense formula, at sizes on both sides of the boundaries of panels and batches.
//! Every second case uses the baseline instruction set.

use nalgebra::{DMatrix, DVector};
use rand::rngs::Xoshiro256PlusPlus as Rng;
use rand::{RngExt, SeedableRng};

use super::*;
use crate::math::simd::Baseline;

fn cases() -> impl Iterator<Item = (usize, Rng)> {
    (1..=18).flat_map(|n| (0..12).map(move |seed| (n, Rng::seed_from_u64(100 * seed + n as u64))))
}

/// Returns random factors, with some zeros in both U and D.
fn random_factors(n: usize, rng: &mut Rng) -> UdFactors {
    let mut draw = |low: f64| if rng.random_bool(0.8) { rng.random_range(low..1.0) } else { 0.0 };
    let (u, d) = (DMatrix::from_fn(n, n, |_, _| draw(-1.0)), Vec::from_iter((0..n).map(|_| draw(0.1))));
    UdFactors::from_fn(&d, |i, j| u[(i, j)])
}

/// Returns a random sparse row, which may be empty or name a parameter twice.
fn random_terms(among: std::ops::Range<usize>, rng: &mut Rng) -> Vec<Term> {
    (0..rng.random_range(0..5))
        .map(|_| (rng.random_range(among.clone()), rng.random_range(-1.0..1.0)))
        .collect()
}

fn dense(n: usize, terms: &[Term]) -> DVector<f64> {
    DVector::from_fn(n, |i, _| terms.iter().filter(|term| term.0 == i).map(|term| term.1).sum())
}

/// Returns U D Uᵀ, after checking that U is unit upper triangular.
fn product(factors: &UdFactors) -> DMatrix<f64> {
    let n = factors.len();
    let u = DMatrix::from_fn(factors.panels() * LANES, n, |i, j| factors.entry(i, j));
    assert_eq!(u.lower_triangle(), DMatrix::identity(u.nrows(), n));
    u.rows(0, n) * DMatrix::from_diagonal(&factors.d().to_vec().into()) * u.rows(0, n).transpose()
}

fn assert_near(found: DMatrix<f64>, expected: &DMatrix<f64>) {
    assert!((&found - expected).amax() <= 1e-12 * expected.amax().max(1.0), "{found} {expected}");
}

#[test]
fn the_time_update_gives_phi_p_phi_plus_q() {
    let mut workspace = UdWorkspace::default();
    for (case, (n, mut rng)) in cases().enumerate() {
        let (mut factors, mut motion) = (random_factors(n, &mut rng), Motion::default());
        let (mut phi, mut q) = (DMatrix::identity(n, n), DMatrix::zeros(n, n));
        // The rows of Φ come in any order, and some are set twice.
        for _ in 0..rng.random_range(0..=n) {
            let i = rng.random_range(0..n);
            let row = match case % 3 {
                0 if i + 1 < n => [random_terms(i + 1..n, &mut rng), vec![(i, 1.0)]].concat(),
                0 | 1 => [random_terms(i..n, &mut rng), vec![(i, 5.0)]].concat(),
                _ => random_terms(0..n, &mut rng),
            };
            motion.transition(i, &row);
            phi.set_row(i, &dense(n, &row).transpose());
        }
        for _ in 0..rng.random_range(0..10) {
            let size = [1e-3, 1.0][case / 2 % 2];
            let (variance, direction) = (size * rng.random_range(0.1..2.0), random_terms(0..n, &mut rng));
            motion.noise(variance, &direction);
            q.ger(variance, &dense(n, &direction), &dense(n, &direction), 1.0);
        }
        let expected = &phi * product(&factors) * phi.transpose() + q;
        assert!(match case % 2 {
            0 => factors.advance(&motion, &mut workspace),
            _ => factors.advance_on(Baseline, &motion, &mut workspace),
        });
        assert_near(product(&factors), &expected);
    }
}

/// After process noise of 10³⁰ times its variance, the last parameter says almost nothing about the others.
/// With U all ones, the entries of its column must become d/d′ = 10⁻³⁰.
#[test]
fn huge_process_noise_keeps_small_entries_accurate() {
    let (mut factors, mut motion) = (UdFactors::from_fn(&[1.0; 16], |_, _| 1.0), Motion::default());
    motion.noise(1e30, &[(15, 1.0)]);
    assert!(factors.advance(&motion, &mut UdWorkspace::default()));
    assert!((0..15).all(|i| (factors.entry(i, 15) * 1e30 - 1.0).abs() < 1e-14));
}

#[test]
fn the_measurement_update_gives_the_plain_gains_and_covariance() {
    let (mut workspace, mut gains) = (UdWorkspace::default(), [Lanes::ZERO; 60]);
    for (case, (n, mut rng)) in cases().enumerate() {
        let mut factors = random_factors(n, &mut rng);
        let rows = Vec::from_iter((0..rng.random_range(0..11)).map(|_| random_terms(0..n, &mut rng)));
        let stated = Vec::from_iter(rows.iter().map(|_| rng.random_range(0.1..2.0)));
        let (mut p, mut variances) = (product(&factors), stated.clone());
        match case % 2 {
            0 => vectorised!(|cpu| factors.observe(
                cpu,
                |k| &rows[k],
                &mut variances,
                &mut gains,
                &mut workspace
            )),
            _ => factors.observe(Baseline, |k| &rows[k], &mut variances, &mut gains, &mut workspace),
        }
        for (k, h) in rows.iter().map(|row| dense(n, row)).enumerate() {
            let s = stated[k] + h.dot(&(&p * &h));
            let (gain, found) = (&p * &h / s, &cast_slice(&gains[k * factors.panels()..])[..n]);
            assert!((variances[k] / s - 1.0).abs() < 1e-12);
            assert!((DVector::from_column_slice(found) - &gain).amax() < 1e-12);
            p.ger(-s, &gain, &gain, 1.0);
        }
        assert_near(product(&factors), &p);
    }
}

#[test]
fn variances_are_those_of_the_product() {
    for (n, mut rng) in cases() {
        let (mut factors, mut sds) = (random_factors(n, &mut rng), Vec::new());
        let (p, a, b) = (product(&factors), random_terms(0..n, &mut rng), random_terms(0..n, &mut rng));
        let plain = |a: &[Term], b: &[Term]| dense(n, a).dot(&(&p * dense(n, b)));
        assert!((factors.covariance(&a, &b) - plain(&a, &b)).abs() < 1e-12);
        assert!((factors.variance(&a) - plain(&a, &a)).abs() < 1e-12);
        factors.sds(&mut sds);
        assert!((0..n).all(|i| (cast_slice::<_, f64>(&sds)[i] - p[(i, i)].sqrt()).abs() < 1e-12));
        factors.grow();
        assert_near(product(&factors), &p.clone().resize(n + 1, n + 1, 0.0));
    }
}
