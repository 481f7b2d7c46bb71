//! Seeded properties, on random linear models.

use rand::seq::SliceRandom;
use seqadj::{Record, Status};

use crate::random_model::{Form, Problem};
use crate::support::Random;

/// The last ones have a reset in a model that its data never determine, where rounding must not
/// pass for information, or a reset whose choice of parameters could follow the order of the columns.
fn seeds() -> impl Iterator<Item = u64> {
    (0..400).chain([751, 863, 1366, 1431, 2043, 4634, 4915, 5067])
}

#[test]
fn the_recursion_equals_the_batch_solution() {
    let mut statuses = Vec::new();
    for seed in seeds() {
        let problem = Problem::new(&mut Random::new(seed));
        let (records, estimator) = problem.solve(&problem.plain_form());
        let verification = estimator.verify().unwrap();
        assert!(verification.passed, "seed {seed}\n{verification}");
        statuses.extend(records.iter().map(Record::status));
    }
    for status in [Status::Undetermined, Status::Reset, Status::Adapted, Status::Predicted, Status::Ok] {
        assert!(statuses.contains(&status), "no case had an epoch that is {status}");
    }
}

/// What differs between two records, with each number in units of its sd.
fn difference(plain: &Record, other: &Record, form: &Form) -> Option<String> {
    let apart = |a: Option<f64>, b: Option<f64>, unit: f64, scale: Option<f64>| match (a, b) {
        (Some(a), Some(b)) => (a - b / unit).abs() > 1e-5 * scale.unwrap_or(a.abs().max(1.0)),
        _ => a != b,
    };
    let number = |name: &str| usize::from(name.as_bytes()[1] - b'0');
    let (test, other_test) = (plain.overall_test(), other.overall_test());
    if plain.status() != other.status()
        || test.dof != other_test.dof
        || apart(test.statistic, other_test.statistic, 1.0, None)
    {
        return Some(format!("{} {test:?} against {} {other_test:?}", plain.status(), other.status()));
    }
    for a in plain.observations() {
        let b = other.observations().iter().find(|b| b.id == a.id).unwrap();
        let unit = form.sensor_units[number(&a.id)];
        if a.rejected != b.rejected || apart(a.w, b.w, 1.0, None) || apart(a.mdb, b.mdb, unit, a.mdb) {
            return Some(format!("{a:?} against {b:?}"));
        }
    }
    plain.estimates().iter().zip(other.estimates()).find_map(|(a, b)| {
        let unit = form.parameter_units[number(&a.name)];
        (apart(a.value, b.value, unit, a.sd) || apart(a.sd, b.sd, unit, a.sd))
            .then(|| format!("{a:?} against {b:?}"))
    })
}

fn assert_no_effect(change: impl Fn(&mut Form, &mut Random)) {
    for seed in seeds() {
        let mut random = Random::new(seed);
        let problem = Problem::new(&mut random);
        let mut form = problem.plain_form();
        let (plain, _) = problem.solve(&form);
        change(&mut form, &mut random);
        for (plain, other) in plain.iter().zip(problem.solve(&form).0) {
            assert_eq!(difference(plain, &other, &form), None, "seed {seed}, time {}", plain.time());
        }
    }
}

#[test]
fn the_order_of_observations_changes_nothing() {
    assert_no_effect(|form, random| form.order.shuffle(&mut random.0));
}

#[test]
fn units_change_nothing() {
    assert_no_effect(|form, random| {
        for unit in form.parameter_units.iter_mut().chain(&mut form.sensor_units) {
            *unit = 10f64.powf(random.between(-9.0, 9.0));
        }
    });
}
