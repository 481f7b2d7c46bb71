//! Properties that must hold for every linear model, checked with `proptest` on the problems of
//! `random_model.rs`. The generator has a fixed seed, so every run checks the same cases.

use std::cell::RefCell;
use std::collections::HashSet;

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::{RngAlgorithm, TestCaseResult, TestRng, TestRunner};
use rand::seq::SliceRandom;
use seqadj::{Record, Status};

use crate::random_model::{MAX_PARAMETERS, MAX_SENSORS, Presentation, Problem, problems};
use crate::support::Random;

/// The number of random problems for each property.
const CASES: u32 = 400;
/// The largest difference between two presentations of a problem, relative to a number's scale.
const TOLERANCE: f64 = 1e-5;
/// Units range over this many powers of ten, up and down.
const MAX_UNIT_EXPONENT: f64 = 9.0;

/// Seeds of [`Problem::draw`] that have exposed bugs. Each has either a reset in a model that the data never
/// determine, where rounding must not pass for information, or a reset whose choice of parameters could
/// depend on the order of the columns.
const REGRESSION_SEEDS: [u64; 8] = [751, 863, 1366, 1431, 2043, 4634, 4915, 5067];

/// Checks a property on values from a strategy, and panics with the smallest failing value.
fn check<S: Strategy>(strategy: S, property: impl Fn(S::Value) -> TestCaseResult) {
    let config = ProptestConfig { cases: CASES, failure_persistence: None, ..ProptestConfig::default() };
    let mut runner = TestRunner::new_with_rng(config, TestRng::deterministic_rng(RngAlgorithm::XorShift));
    if let Err(failure) = runner.run(&strategy, property) {
        panic!("{failure}");
    }
}

/// Checks a property on the regression problems. The property may go on drawing from the problem's generator.
fn check_regressions(property: impl Fn(&Problem, &mut Random) -> TestCaseResult) {
    for seed in REGRESSION_SEEDS {
        let mut random = Random::new(seed);
        if let Err(failure) = property(&Problem::draw(&mut random), &mut random) {
            panic!("seed {seed}: {failure}");
        }
    }
}

#[test]
fn the_recursion_equals_the_batch_solution() {
    let statuses = RefCell::new(HashSet::new());
    let is_verified = |problem: &Problem| {
        let (records, estimator) = problem.solve(&problem.plain_presentation());
        statuses.borrow_mut().extend(records.iter().map(Record::status));
        let verification = estimator.verify().unwrap();
        prop_assert!(verification.passed, "{verification}");
        Ok(())
    };
    check(problems(), |problem| is_verified(&problem));
    for status in [Status::Undetermined, Status::Reset, Status::Adapted, Status::Predicted, Status::Ok] {
        assert!(statuses.borrow().contains(&status), "no random problem had an epoch that is {status}");
    }
    check_regressions(|problem, _| is_verified(problem));
}

/// Whether `other`, which is in the given unit, agrees with `plain`. Without a `scale`, the number is
/// dimensionless, and its scale is its own size but at least 1.
fn agrees(plain: Option<f64>, other: Option<f64>, unit: f64, scale: Option<f64>) -> bool {
    match (plain, other) {
        (Some(plain), Some(other)) => {
            (plain - other / unit).abs() <= TOLERANCE * scale.unwrap_or(plain.abs().max(1.0))
        }
        _ => plain == other,
    }
}

/// Returns the index in a name such as `y3` or `p0_rate`.
fn index_in(name: &str) -> usize {
    name[1..2].parse().unwrap()
}

/// Checks that another presentation of a problem gives the same records as the plain one.
fn gives_the_same_records(problem: &Problem, presentation: &Presentation) -> TestCaseResult {
    let (plain_records, _) = problem.solve(&problem.plain_presentation());
    let (other_records, _) = problem.solve(presentation);
    for (plain, other) in plain_records.iter().zip(&other_records) {
        let time = plain.time();
        prop_assert_eq!(plain.status(), other.status(), "at {}", time);
        let [a, b] = [plain, other].map(Record::overall_test);
        prop_assert_eq!(a.dof, b.dof, "at {}", time);
        prop_assert!(agrees(a.statistic, b.statistic, 1.0, None), "at {time}: {a:?} against {b:?}");
        for a in plain.observations() {
            let b = other.observations().iter().find(|b| b.id == a.id).unwrap();
            let unit = presentation.sensor_units[index_in(&a.id)];
            prop_assert_eq!(a.rejected, b.rejected, "{} at {}", a.id, time);
            prop_assert!(agrees(a.w, b.w, 1.0, None), "w at {time}: {a:?} against {b:?}");
            prop_assert!(agrees(a.mdb, b.mdb, unit, a.mdb), "mdb at {time}: {a:?} against {b:?}");
        }
        for (a, b) in plain.estimates().iter().zip(other.estimates()) {
            let unit = presentation.parameter_units[index_in(&a.name)];
            prop_assert!(agrees(a.value, b.value, unit, a.sd), "value at {time}: {a:?} against {b:?}");
            prop_assert!(agrees(a.sd, b.sd, unit, a.sd), "sd at {time}: {a:?} against {b:?}");
        }
    }
    Ok(())
}

#[test]
fn the_order_of_observations_changes_nothing() {
    let with_orders = problems().prop_flat_map(|problem| {
        let orders = Just(problem.plain_presentation().sensor_order).prop_shuffle();
        (Just(problem), orders)
    });
    check(with_orders, |(problem, sensor_order)| {
        gives_the_same_records(&problem, &Presentation { sensor_order, ..problem.plain_presentation() })
    });
    check_regressions(|problem, random| {
        let mut presentation = problem.plain_presentation();
        presentation.sensor_order.shuffle(&mut random.0);
        gives_the_same_records(problem, &presentation)
    });
}

/// Returns a presentation whose units are ten to the given powers: first of the parameters, then of the
/// sensors.
fn with_units(problem: &Problem, exponents: impl IntoIterator<Item = f64>) -> Presentation {
    let mut presentation = problem.plain_presentation();
    let units = presentation.parameter_units.iter_mut().chain(&mut presentation.sensor_units);
    for (unit, exponent) in units.zip(exponents) {
        *unit = 10f64.powf(exponent);
    }
    presentation
}

#[test]
fn units_change_nothing() {
    let exponents = vec(-MAX_UNIT_EXPONENT..MAX_UNIT_EXPONENT, MAX_PARAMETERS + MAX_SENSORS);
    check((problems(), exponents), |(problem, exponents)| {
        gives_the_same_records(&problem, &with_units(&problem, exponents))
    });
    check_regressions(|problem, random| {
        let exponents = std::iter::repeat_with(|| random.between(-MAX_UNIT_EXPONENT, MAX_UNIT_EXPONENT));
        gives_the_same_records(problem, &with_units(problem, exponents))
    });
}
