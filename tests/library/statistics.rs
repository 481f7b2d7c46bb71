//! The statistical tests and the reliability measures, against closed forms and against their stated error
//! rates.

use nalgebra::{DMatrix, DVector};
use seqadj::{Estimator, EventKind, Record, Setup, Status, Time};

use crate::support::{Random, Run, assert_near, formula, table, walk};

/// The noncentrality parameter for alpha 0.001 and power 0.8, from tables of the noncentral χ² distribution.
const LAMBDA: f64 = 17.0746;

const THREE_SENSORS: &str = "
equations = ['a = x', 'b = x + 2 * y', 'c = y']
parameters.x = { dynamics = 'random-walk', noise = 0.3, sd = 2 }
parameters.y = { start = 1, sd = 0.5 }
observed.a = { sd = 0.2, group = 'ab', correlation = { b = 0.6 } }
observed.b = { sd = 0.5, group = 'ab' }
observed.c = { sd = 0.1 }
";

/// Updates an estimator of `THREE_SENSORS` with the values of `a`, `b` and `c`.
fn update<'a>(estimator: &'a mut Estimator, setup: &Setup, time: f64, values: &[f64]) -> &'a Record {
    let row = setup.row(Time::from_seconds(time), ["a", "b", "c"].into_iter().zip(values.iter().copied()));
    estimator.update(&[row.unwrap()]).unwrap()
}

#[test]
fn every_number_of_a_record_matches_the_textbook_filter() {
    let setup = formula(THREE_SENSORS);
    let mut estimator = Estimator::new(&setup);
    let h = DMatrix::from_row_slice(3, 2, &[1.0, 0.0, 1.0, 2.0, 0.0, 1.0]);
    let r = DMatrix::from_row_slice(3, 3, &[0.04, 0.06, 0.0, 0.06, 0.25, 0.0, 0.0, 0.0, 0.01]);
    let weight = r.clone().try_inverse().unwrap();
    let mut p = DMatrix::from_row_slice(2, 2, &[4.0, 0.0, 0.0, 0.25]);
    let mut x = DVector::from_row_slice(&[0.0, 1.0]);
    let mut before = 0.0;
    for (time, y) in [(0.0, [0.5, 2.9, 1.1]), (0.1, [0.7, 2.8, 1.2]), (60.0, [-1.0, 1.0, 1.1])] {
        p[(0, 0)] += 0.09 * (time - std::mem::replace(&mut before, time));
        let v = DVector::from_row_slice(&y) - &h * &x;
        let s: DMatrix<f64> = &r + &h * &p * h.transpose();
        let inverse = s.clone().try_inverse().unwrap();
        let scores = &inverse * &v;
        let gain = &p * h.transpose() * &inverse;
        (x, p) = (&x + &gain * &v, &p - &gain * &h * &p);

        let record = update(&mut estimator, &setup, time, &y);
        assert_near(record.overall_test().statistic, v.dot(&scores), 1e-9);
        assert_near(record.overall_test().critical, 12.6335, 1e-4);
        for (i, observation) in record.observations().iter().enumerate() {
            let n = inverse[(i, i)];
            assert_near(observation.residual, v[i], 1e-9);
            assert_near(observation.sd, s[(i, i)].sqrt(), 1e-9);
            assert_near(observation.w, scores[i] / n.sqrt(), 1e-9);
            assert_near(observation.mdb, (LAMBDA / n).sqrt(), 1e-4);
            assert_near(observation.bnr, (LAMBDA * (weight[(i, i)] / n - 1.0)).sqrt(), 1e-3);
        }
        let of_group = inverse.view((0, 0), (2, 2)).try_inverse().unwrap() * scores.rows(0, 2);
        assert_near(record.groups()[0].test.statistic, of_group.dot(&scores.rows(0, 2)), 1e-9);
        assert_near(record.groups()[0].test.critical, 11.7300, 1e-4);
        for (i, name) in ["x", "y"].into_iter().enumerate() {
            assert_near(record.value(name), x[i], 1e-9);
            assert_near(record.sd(name), p[(i, i)].sqrt(), 1e-9);
        }
        assert_near(estimator.covariance("x", "y"), p[(0, 1)], 1e-9);
    }
}

/// Returns a generator of readings that follow the model `THREE_SENSORS` at 1 Hz.
fn readings(seed: u64) -> impl FnMut() -> [f64; 3] {
    let mut random = Random::new(seed);
    let mut x = 2.0 * random.normal();
    let y = 1.0 + 0.5 * random.normal();
    move || {
        let [step, a, b, c] = [(); 4].map(|()| random.normal());
        let values = [x + 0.2 * a, x + 2.0 * y + 0.5 * (0.6 * a + 0.8 * b), y + 0.1 * c];
        x += 0.3 * step;
        values
    }
}

/// Asserts that a count is within four binomial sds of the expected probability.
#[track_caller]
fn assert_rate(hits: u32, trials: u32, expected: f64) {
    let sd = (expected * (1.0 - expected) / f64::from(trials)).sqrt();
    assert_near(f64::from(hits) / f64::from(trials), expected, 4.0 * sd);
}

#[test]
fn false_alarms_come_at_the_rate_alpha() {
    const EPOCHS: u32 = 50_000;
    // Two-sided quantiles of the normal distribution.
    for (alpha, quantile) in [(0.001, 3.290_527), (0.05, 1.959_964)] {
        let setup = formula(THREE_SENSORS).with_tests(alpha, 0.8).unwrap().with_adaptation(false);
        let mut estimator = Estimator::new(&setup);
        let mut next = readings(1);
        let mut alarms = [0; 3];
        for epoch in 0..EPOCHS {
            let record = update(&mut estimator, &setup, epoch.into(), &next());
            for (count, observation) in alarms.iter_mut().zip(record.observations()) {
                *count += u32::from(observation.w.unwrap().abs() > quantile);
            }
        }
        for count in alarms {
            assert_rate(count, EPOCHS, alpha);
        }
        assert_near(estimator.summary().variance_factor(), 1.0, 0.015);
        assert_eq!(estimator.summary().diagnoses, []);
    }
}

#[test]
fn a_lone_sensor_is_rejected_at_the_rate_alpha() {
    let setup = walk().with_tests(0.01, 0.8).unwrap();
    let mut random = Random::new(2);
    let mut x = 0.0;
    let mut estimator = Estimator::new(&setup);
    for _ in 0..50_000 {
        x += 0.1 * random.normal();
        let time = Time::from_seconds(estimator.record().map_or(0.0, |last| last.time().seconds() + 1.0));
        estimator.update(&[setup.row(time, [("y", x + random.normal())]).unwrap()]).unwrap();
    }
    assert_rate(estimator.summary().rejected as u32, 50_000, 0.01);
    assert_eq!(estimator.summary().resets, 0);
}

#[test]
fn a_bias_of_one_mdb_is_found_with_the_stated_power() {
    const TRIALS: u32 = 3000;
    for (power, faulty) in [(0.8, 0), (0.5, 1), (0.95, 2)] {
        let setup = formula(THREE_SENSORS).with_tests(0.001, power).unwrap();
        let last = |seed: u32, bias: f64| {
            let mut estimator = Estimator::new(&setup);
            let mut next = readings(seed.into());
            for epoch in 0..4 {
                let mut values = next();
                values[faulty] += if epoch == 3 { bias } else { 0.0 };
                update(&mut estimator, &setup, epoch.into(), &values);
            }
            estimator.record().unwrap().clone()
        };
        let mdb = last(0, 0.0).observations()[faulty].mdb.unwrap();
        let (mut by_w, mut overall) = (0, 0);
        for record in (0..TRIALS).map(|seed| last(seed, mdb)) {
            by_w += u32::from(record.observations()[faulty].w.unwrap().abs() > 3.290_527);
            overall += u32::from(record.overall_test().failed());
        }
        // The B-method gives both tests the same power.
        assert_rate(by_w, TRIALS, power);
        assert_rate(overall, TRIALS, power);
    }
}

const MEAN: &str = "
equations = ['a = x', 'b = x', 'c = x', 'd = x', 'e = x']
parameters.x = {}
observed = { a.sd = 1, b.sd = 1, c.sd = 1, d.sd = 1, e.sd = 1 }
";

#[test]
fn two_faults_in_a_first_epoch_are_both_estimated() {
    let run = Run::verified(&formula(MEAN), "a,b,c,d,e\n10,50,10,-20,10");
    assert_eq!((run.last().status(), run.last().overall_test().dof), (Status::Adapted, 4));
    assert_near(run.last().value("x"), 10.0, 1e-12);
    assert_near(run.last().sd("x"), 3f64.sqrt().recip(), 1e-12);
    assert_eq!(run.events.len(), 2);
    for (event, (id, size)) in run.events.iter().zip([("b", 40.0), ("d", -30.0)]) {
        assert_eq!((event.kind, event.id.as_deref()), (EventKind::Outlier, Some(id)));
        assert_near(event.size[0].1, size, 1e-9);
        assert_near(event.sd[0].1, (1.0 + 1.0 / 3.0_f64).sqrt(), 1e-9);
    }
}

#[test]
fn faults_that_cannot_be_told_apart_are_both_named() {
    let run = Run::verified(&formula(MEAN), "a,b\n10,50");
    let mut named = [run.events[0].id.as_deref().unwrap(), &run.events[0].alternatives[0]];
    named.sort_unstable();
    assert_eq!(named, ["a", "b"]);
}

#[test]
fn without_adaptation_a_reported_fault_is_still_used() {
    let run = Run::verified(&formula(MEAN).with_adaptation(false), "a,b,c,d,e\n10,60,10,10,10");
    assert_near(run.last().value("x"), 20.0, 1e-12);
    assert_eq!((run.events.len(), run.summary().rejected), (1, 0));
}

#[test]
fn a_vague_prior_and_a_precise_observation_keep_their_digits() {
    let setup = formula("equations = ['y = x']\nparameters.x.sd = 1e9\nobserved.y.sd = 0.001");
    let run = Run::verified(&setup, "y\n5.001\n5.000\n4.999\n5.002");
    assert_near(run.last().value("x"), 5.0005, 1e-12);
    assert_near(run.last().sd("x"), 0.0005, 1e-17);
}

#[test]
fn noise_that_is_stated_wrongly_is_diagnosed() {
    let setup = formula("equations = ['y = x']\nparameters.x = {}\nobserved.y.sd = 1").with_adaptation(false);
    let diagnosis = |sd: f64, memory: f64| {
        let (mut random, mut error) = (Random::new(3), 0.0);
        let rows = (0..3000).map(|_| {
            error = memory * error + (1.0 - memory * memory).sqrt() * sd * random.normal();
            error.to_string()
        });
        Run::verified(&setup, table("y", rows)).summary().diagnoses.remove(0)
    };
    assert_near(diagnosis(10.0, 0.0).scale, 10.0, 1.0);
    assert!(diagnosis(10.0, 0.0).to_string().contains("sd is too small"));
    assert_near(diagnosis(0.1, 0.0).scale, 0.1, 0.01);
    assert_near(diagnosis(1.0, 0.8).correlation, 0.8, 0.08);
}
