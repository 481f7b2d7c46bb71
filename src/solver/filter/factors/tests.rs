//! Compares each kernel with the dense formula, at sizes on both sides of the boundaries of panels and batches.
//! Each case runs on every instruction set that the processor has.

use nalgebra::{DMatrix, DVector};
use rand::rngs::Xoshiro256PlusPlus as Rng;
use rand::{RngExt, SeedableRng};

use super::*;
use crate::math::simd::{WIDE_LANES, on_every_cpu};

fn cases() -> impl Iterator<Item = (usize, Rng)> {
    (1..=18)
        .chain([24, 25, 33])
        .flat_map(|n| (0..12).map(move |seed| (n, Rng::seed_from_u64(100 * seed + n as u64))))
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
    let u = DMatrix::from_fn(factors.u.panels() * WIDE_LANES, n, |i, j| factors.entry(i, j));
    assert_eq!(u.lower_triangle(), DMatrix::identity(u.nrows(), n));
    u.rows(0, n) * DMatrix::from_diagonal(&factors.d().to_vec().into()) * u.rows(0, n).transpose()
}

fn copy_of(factors: &UdFactors) -> UdFactors {
    let mut copy = UdFactors::default();
    copy.copy_from(factors);
    copy
}

/// Asserts that all instruction sets with fused multiply-add, which follow the baseline, have the same result.
fn assert_same_bits<T: PartialEq + std::fmt::Debug>(results: &[T]) {
    assert!(results[1..].iter().all(|result| *result == results[1]), "{results:?}");
}

fn assert_near(found: DMatrix<f64>, expected: &DMatrix<f64>) {
    assert!((&found - expected).amax() <= 1e-12 * expected.amax().max(1.0), "{found} {expected}");
}

#[test]
fn the_time_update_gives_phi_p_phi_plus_q() {
    let mut workspace = UdWorkspace::default();
    for (case, (n, mut rng)) in cases().enumerate() {
        let (factors, mut motion) = (random_factors(n, &mut rng), Motion::default());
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
        // Some cases have more noises than one pass takes.
        for _ in 0..rng.random_range(0..if case % 5 == 0 { 150 } else { 10 }) {
            let size = [1e-3, 1.0][case / 2 % 2];
            let (variance, direction) = (size * rng.random_range(0.1..2.0), random_terms(0..n, &mut rng));
            motion.noise(variance, &direction);
            q.ger(variance, &dense(n, &direction), &dense(n, &direction), 1.0);
        }
        let expected = &phi * product(&factors) * phi.transpose() + q;
        let products = on_every_cpu!(|cpu| {
            let mut factors = copy_of(&factors);
            assert!(factors.advance_on(cpu, &motion, &mut workspace));
            product(&factors)
        });
        assert_same_bits(&products);
        products.into_iter().for_each(|found| assert_near(found, &expected));
    }
}

#[test]
fn a_motion_that_does_not_fit_is_refused() {
    let mut workspace = UdWorkspace::default();
    for n in [1, 6, 8, 9, 12, 13, 21] {
        let flaws: [&dyn Fn(&mut Motion); 10] = [
            &|motion| motion.transition(n, &[(0, 1.0)]),
            &|motion| motion.transition(0, &[(n, 1.0)]),
            &|motion| motion.transition(0, &[(usize::MAX, 1.0)]),
            &|motion| motion.transition(0, &[(0, 1.0), (n - 1, f64::NAN)]),
            &|motion| motion.noise(1.0, &[(n, 1.0)]),
            &|motion| motion.noise(1.0, &[(usize::MAX, 1.0)]),
            &|motion| motion.noise(1.0, &[(0, 1.0), (n - 1, f64::INFINITY)]),
            &|motion| motion.noise(1.0, &[(n - 1, f64::NAN)]),
            &|motion| motion.noise(-1e-9, &[(0, 1.0)]),
            &|motion| motion.noise(f64::INFINITY, &[]),
        ];
        for (case, add_flaw) in flaws.into_iter().enumerate() {
            let mut motion = Motion::default();
            add_flaw(&mut motion);
            assert!(!motion.fits(n));
            assert!(!UdFactors::diagonal(&vec![1.0; n]).advance(&motion, &mut workspace), "{n} {case}");
        }
    }
}

/// After process noise of 10³⁰ times its variance, the last parameter says almost nothing about the others.
/// With U all ones, the entries of its column must become d/d′ = 10⁻³⁰.
#[test]
fn huge_process_noise_keeps_small_entries_accurate() {
    for n in [6, 16] {
        let (mut factors, mut motion) = (UdFactors::from_fn(&vec![1.0; n], |_, _| 1.0), Motion::default());
        motion.noise(1e30, &[(n - 1, 1.0)]);
        assert!(factors.advance(&motion, &mut UdWorkspace::default()));
        assert!((0..n - 1).all(|i| (factors.entry(i, n - 1) * 1e30 - 1.0).abs() < 1e-14));
    }
}

/// Rounding must not make the constants of a model drift apart while noise is added to their neighbours.
#[test]
fn noise_leaves_the_columns_after_its_last_parameter_unchanged() {
    for (n, mut rng) in cases().filter(|case| case.0 > 2) {
        let (before, mut motion) = (random_factors(n, &mut rng), Motion::default());
        motion.noise(0.3, &[(n - 3, 1.0)]);
        let mut after = copy_of(&before);
        assert!(after.advance(&motion, &mut UdWorkspace::default()));
        assert_eq!(after.d()[n - 2..], before.d()[n - 2..]);
        assert!((n - 2..n).all(|j| (0..n).all(|i| after.entry(i, j) == before.entry(i, j))));
    }
}

#[test]
fn the_measurement_update_gives_the_plain_gains_and_covariance() {
    let mut workspace = UdWorkspace::default();
    for (n, mut rng) in cases() {
        let factors = random_factors(n, &mut rng);
        let rows: [Vec<Term>; LANES] = std::array::from_fn(|_| random_terms(0..n, &mut rng));
        let stated = Lanes(std::array::from_fn(|_| rng.random_range(0.1..2.0)));
        let results = on_every_cpu!(|cpu| {
            let (mut factors, mut gains) = (copy_of(&factors), PanelMatrix::default());
            gains.reshape(n, LANES);
            let h = rows.each_ref().map(|row| &row[..]);
            let batch = factors.observe(cpu, h, stated, (&mut gains, 0), &mut workspace);
            (
                product(&factors),
                DMatrix::from_fn(n, LANES, |i, k| gains.entry(i, k)),
                batch.variances,
                batch.factors,
            )
        });
        assert_same_bits(&results);
        for (found, gains, variances, lower) in results {
            let mut p = product(&factors);
            for (k, h) in rows.iter().map(|row| dense(n, row)).enumerate() {
                let s = stated.0[k] + h.dot(&(&p * &h));
                let gain = &p * &h / s;
                assert!((variances.0[k] / s - 1.0).abs() < 1e-12);
                assert!((gains.column(k) - &gain).amax() < 1e-12);
                assert!(
                    (k + 1..LANES).all(|l| (lower[k].0[l] - dense(n, &rows[l]).dot(&gain)).abs() < 1e-12)
                );
                p.ger(-s, &gain, &gain, 1.0);
            }
            assert_near(found, &p);
        }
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
