//! A monitored network goes on under a changed model file or points file.

use seqadj::{Error, Estimator, Record, Row, Setup, Status};

use crate::support::{assert_near, read, table};
use crate::survey::network;

const POINTS_HEADER: &str = "id,up,fixed,sd_up";

/// Returns the rows of one round that levels from A to each target. The true heights are A 10, B 12, C 15 and D 11.
fn round(setup: &Setup, time: usize, targets: &[&str]) -> Vec<Row> {
    let rises = [("B", 2.0), ("C", 5.0), ("D", 1.0)].into_iter().filter(|(id, _)| targets.contains(id));
    let rows = rises.map(|(id, rise)| format!("{time},height_difference,A,{id},{rise},0.002"));
    read(setup, table("time,type,from,to,value,sd", rows)).0
}

fn levelling(body: &str, points: &[&str]) -> Setup {
    network(body, &table(POINTS_HEADER, points.iter().map(|&line| line.into())))
}

/// Levels to B, C and D three times under `old`, and then to `targets` once under `new`.
fn migrated(old: &Setup, new: &Setup, targets: &[&str]) -> Result<Record, Error> {
    let mut estimator = Estimator::new(old);
    for time in 0..3 {
        estimator.update(&round(old, time, &["B", "C", "D"]))?;
    }
    let record = estimator.migrate(new)?.update(&round(new, 3, targets))?.clone();
    assert_eq!(record.status(), Status::Ok);
    Ok(record)
}

/// Returns the standard deviation of the mean of `count` height differences.
fn sd_of_mean(count: u8) -> f64 {
    0.002 / f64::from(count).sqrt()
}

#[test]
fn points_keep_their_estimates_when_the_list_is_reordered_and_extended() {
    let old = levelling("", &["A,10,u,", "B,12.1,,", "C,15.1,,"]);
    let new = levelling("", &["E,20,,", "C,14.9,,", "B,11.9,,", "A,10,u,"]);
    let record = migrated(&old, &new, &["B"]).unwrap();
    // D is in neither list: the rounds have added it.
    for (name, height, count) in [("B.up", 12.0, 4), ("C.up", 15.0, 3), ("D.up", 11.0, 3)] {
        assert_near(record.value(name), height, 1e-9);
        assert_near(record.sd(name), sd_of_mean(count), 1e-9);
    }
    assert_eq!(record.value("E.up"), None);
}

#[test]
fn a_point_that_leaves_the_list_is_dropped() {
    let old = levelling("", &["A,10,u,", "B,12,,", "C,15,,"]);
    let record = migrated(&old, &levelling("", &["A,10,u,", "B,12,,"]), &["B"]).unwrap();
    assert_eq!(record.value("C.up"), None);
    assert_near(record.sd("B.up"), sd_of_mean(4), 1e-9);
}

#[test]
fn the_prior_of_a_weighted_point_is_not_counted_twice() {
    let old = levelling("", &["A,10,,0.01", "B,12,,"]);
    let record = migrated(&old, &levelling("", &["B,12,,", "A,10,,0.01"]), &["B"]).unwrap();
    assert_near(record.sd("A.up"), 0.01, 1e-9);
    assert_near(record.sd("B.up"), sd_of_mean(4).hypot(0.01), 1e-9);
}

#[test]
fn a_point_that_becomes_fixed_is_held_at_its_given_height() {
    let old = levelling("", &["A,10,,0.01", "B,12,,"]);
    let record = migrated(&old, &levelling("", &["A,10,,0.01", "B,12.001,u,"]), &["B"]).unwrap();
    // The prior of A is combined with one height difference from the fixed B, which puts A at 10.001.
    let (prior_weight, observed_weight) = (1e4, 0.25e6);
    assert_near(
        record.value("A.up"),
        10.0 + 0.001 * observed_weight / (prior_weight + observed_weight),
        1e-8,
    );
}

#[test]
fn a_new_motion_applies_to_the_carried_estimate() {
    let points = ["A,10,u,", "B,12,,", "C,15,,"];
    let new = levelling("[[motion]]\npoints = ['C']\ndynamics = 'random-walk'\nnoise = 0.003", &points);
    let record = migrated(&levelling("", &points), &new, &["B"]).unwrap();
    assert_near(record.value("C.up"), 15.0, 1e-9);
    assert_near(record.sd("C.up"), sd_of_mean(3).hypot(0.003), 1e-9);
}

#[test]
fn a_free_datum_is_carried_over() {
    let old = levelling("datum = ['A']", &["A,10,,", "B,12.3,,"]);
    let record = migrated(&old, &levelling("datum = ['A']", &["B,12.3,,", "A,10,,"]), &["B"]).unwrap();
    assert_near(record.value("B.up"), 12.0, 1e-6);
    assert_near(record.sd("B.up"), sd_of_mean(4), 1e-6);
}

#[test]
fn estimates_in_a_free_datum_are_not_carried_into_a_fixed_one() {
    let old = levelling("datum = 'free'", &["A,10,,", "B,12,,"]);
    let outcome = migrated(&old, &levelling("", &["A,10,u,", "B,12,,"]), &["B"]);
    assert!(matches!(outcome, Err(Error::ModelChanged { .. })), "{outcome:?}");
}
