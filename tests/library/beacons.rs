//! Positioning from one range an epoch, to four beacons in turn. The model is nonlinear, and no single epoch
//! determines the position.

use std::f64::consts::TAU;

use seqadj::Setup;

use crate::support::{Random, Run, assert_near, formula, indicator, table};

const BEACONS: [(f64, f64); 4] = [(0.0, 0.0), (100.0, 0.0), (-10.0, 90.0), (120.0, 110.0)];
const MOVING: &str = ", dynamics = 'constant-velocity', noise = 0.01";

/// Returns the model, with a start value for `y`. `dynamics` holds further keys of both parameters, each
/// after a comma.
fn model(start_y: f64, dynamics: &str) -> Setup {
    formula(&format!(
        "equations = ['d = hypot(x - bx, y - by)']
        parameters = {{ x = {{ start = 50 {dynamics} }}, y = {{ start = {start_y} {dynamics} }} }}
        observed.d.sd = 0.01"
    ))
}

/// Returns a log at 1 Hz. `truth` gives each epoch's true x and y, and the fault in its range.
fn log(epochs: usize, truth: impl Fn(usize) -> (f64, f64, f64)) -> String {
    let mut random = Random::new(9);
    let row = |time: usize| {
        let (x, y, fault) = truth(time);
        let (bx, by) = BEACONS[time % 4];
        format!("{time},{bx},{by},{}", (x - bx).hypot(y - by) + fault + random.between(-0.015, 0.015))
    };
    table("time,bx,by,d", (0..epochs).map(row))
}

#[track_caller]
fn assert_ends_at(run: &Run, x: f64, y: f64) {
    assert_near(run.last().value("x"), x, 0.05);
    assert_near(run.last().value("y"), y, 0.05);
}

#[test]
fn a_rough_start_does_not_affect_the_final_estimate() {
    let log = log(16, |_| (20.0, 70.0, 0.0));
    let [rough, exact] = [10.0, 70.0].map(|start| Run::verified(&model(start, ""), &log));
    assert_eq!(rough.events, []);
    assert_ends_at(&rough, 20.0, 70.0);
    assert_near(rough.last().value("x"), exact.last().value("x").unwrap(), 1e-6);
}

#[test]
fn an_epoch_that_completes_the_start_is_tested_at_its_solution() {
    for fault in [0.0, 1.0] {
        let log = log(8, |t| (20.0, 70.0, fault * indicator(t == 6)));
        let log = (2..8).fold(log, |log, time| log.replace(&format!("\n{time},"), "\n1,"));
        let run = Run::verified(&model(40.0, ""), log);
        assert_eq!((run.records.len(), run.summary().rejected), (2, fault as u64));
        assert_ends_at(&run, 20.0, 70.0);
    }
}

#[test]
fn a_moving_target_is_found() {
    let log = log(61, |t| (20.0 + 0.3 * t as f64, 70.0, 0.0));
    let run = Run::verified(&model(40.0, &format!("{MOVING}, rate_sd = 1")), &log);
    assert_eq!(run.events, []);
    assert_ends_at(&run, 38.0, 70.0);
    // With no bound on the speed the first four ranges fit a second track too, and that takes a reset.
    assert_ends_at(&Run::verified(&model(40.0, MOVING), &log), 38.0, 70.0);
}

#[test]
fn it_recovers_from_a_start_on_the_wrong_side_of_two_beacons() {
    assert_ends_at(&Run::verified(&model(-40.0, ""), log(30, |_| (20.0, 70.0, 0.0))), 20.0, 70.0);
}

#[test]
fn a_jump_that_leaves_one_range_unchanged_is_followed() {
    let on_a_circle = |turns: f64| (70.0 * (TAU * turns).cos(), 70.0 * (TAU * turns).sin(), 0.0);
    // The early jump comes while the first epochs are still being linearised again.
    for (onset, dynamics) in [(6, ""), (60, ""), (60, MOVING)] {
        let log = log(onset + 30, |t| on_a_circle(if t < onset { 0.15 } else { 0.125 }));
        let run = Run::verified(&model(40.0, dynamics), log);
        assert_eq!(run.summary().resets + run.summary().slips, 1);
        assert_ends_at(&run, 2450_f64.sqrt(), 2450_f64.sqrt());
    }
}

#[test]
fn a_faulty_beacon_is_not_mistaken_for_a_jump() {
    let run =
        Run::verified(&model(40.0, ""), log(200, |t| (20.0, 70.0, 5.0 * indicator(t > 20 && t % 4 == 1))));
    assert_eq!((run.summary().resets, run.summary().rejected), (0, 45));
    assert_ends_at(&run, 20.0, 70.0);
}
