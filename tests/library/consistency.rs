//! Monte Carlo tests of the precision that `kind = "ins"` states, while it learns the errors of its fixes.
//!
//! The normalised estimation error squared (NEES) is eᵀP⁻¹e, for the true error e and the stated covariance P. If P is
//! right, the NEES of three components follows a chi-square distribution with three degrees of freedom.

use nalgebra::{Matrix3, Vector3};
use seqadj::{Engine, Input};
use statrs::distribution::{ChiSquared, ContinuousCDF};

use crate::fix_errors::FixErrorProcess;
use crate::journey::{Journey, ORIGIN, aircraft, imu_rows, ins, merged};
use crate::support::Random;

const RUNS: u32 = 50;
const SECONDS: u32 = 90;
/// The simulated IMU has the default white noise and constant biases, and no other errors.
const IMU_SETTINGS: &str =
    "imu = { gyro_scale_error = 0, accel_scale_error = 0, gyro_bias = 0.01, accel_bias = 1e-6 }";
const GROUPS: [[&str; 3]; 3] = [["north", "east", "up"], ["vn", "ve", "vd"], ["roll", "pitch", "yaw"]];
/// The metres in a degree of latitude and of longitude at the journey's origin.
const METRES_PER_DEGREE: [f64; 2] = [110_913.0, 93_028.0];

/// Flies one journey with fixes of an sd of 1 m. Returns the NEES of position, velocity and attitude at the last fix.
fn final_nees(correlated_share: f64, seed: u64) -> [f64; 3] {
    let mut random = Random::new(seed);
    let gyro_bias = Vector3::from_fn(|_, _| 0.2 * random.normal());
    let exact = Journey { gyro_bias, seed, fix_sd: 0.0, ..Journey::new(aircraft(), SECONDS) };
    let mut fixes = exact.fixes();
    let mut process = FixErrorProcess::new(correlated_share, 60.0, seed + 1000);
    for (_, fix) in &mut fixes {
        let [north, east, up] = process.next(0.5);
        *fix = [fix[0] + north / METRES_PER_DEGREE[0], fix[1] + east / METRES_PER_DEGREE[1], fix[2] + up];
    }
    let end = fixes.last().unwrap().0;
    let mut imu = exact.imu();
    imu.retain(|sample| sample.0 < end);

    let (journey, setup) = (Journey { fix_sd: 1.0, ..exact }, ins(IMU_SETTINGS));
    let mut engine = Engine::new(&setup);
    for row in merged([imu_rows(&setup, &imu), journey.fix_rows(&setup, &fixes)]) {
        engine.push(Input::Row(row), |_| {});
    }
    engine.finish(|_| {});
    let (_, estimator) = engine.estimators().next().unwrap();
    let values =
        |names: [&str; 3]| Vector3::from(names.map(|name| estimator.record().unwrap().value(name).unwrap()));

    let (place, angles) = (journey.path)(end);
    let velocity = ((journey.path)(end + 1e-3).0 - (journey.path)(end - 1e-3).0) / 2e-3;
    let scale = Vector3::new(METRES_PER_DEGREE[0], METRES_PER_DEGREE[1], 1.0);
    let position = (values(["lat", "lon", "height"]) - Vector3::from(ORIGIN)).component_mul(&scale);
    let errors = [
        position - Vector3::new(place.x, place.y, -place.z),
        values(GROUPS[1]) - velocity,
        (values(GROUPS[2]) - angles).map(|degrees| (degrees + 540.0).rem_euclid(360.0) - 180.0),
    ];
    std::array::from_fn(|k| {
        let covariance = Matrix3::from_fn(|i, j| estimator.covariance(GROUPS[k][i], GROUPS[k][j]).unwrap());
        errors[k].dot(&(covariance.try_inverse().unwrap() * errors[k]))
    })
}

/// Asserts that the filter is not overconfident at the 0.1 % level, and that its sds are at most 1.5 times too large.
/// The second bound is wider than chance alone demands, because what is learnt errs on the safe side.
fn assert_is_consistent(correlated_share: f64) {
    let degrees = 3.0 * f64::from(RUNS);
    let runs = Vec::from_iter((0..RUNS).map(|seed| final_nees(correlated_share, seed.into())));
    let means = [0, 1, 2].map(|k| runs.iter().map(|run| run[k]).sum::<f64>() / degrees);
    println!("NEES for each degree of freedom, of position, velocity and attitude: {means:.2?}");
    let allowed = 1.5_f64.powi(-2)..ChiSquared::new(degrees).unwrap().inverse_cdf(0.999) / degrees;
    assert!(means.iter().all(|mean| allowed.contains(mean)), "{means:?} is not within {allowed:?}");
}

#[test]
fn the_stated_covariances_hold_with_white_fixes() {
    assert_is_consistent(0.0);
}

#[test]
fn the_stated_covariances_hold_with_correlated_fixes() {
    assert_is_consistent(0.9);
}
