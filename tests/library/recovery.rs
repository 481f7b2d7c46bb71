//! Resets after persistent rejection, with the slip search turned off. The filter must never lock itself out
//! of its data, and one faulty sensor must never lead it astray.

use seqadj::{EventKind, Setup, Status};

use crate::support::{self, Random, Run, assert_near, indicator, table};

/// Parses a formula model, and turns its slip search off.
fn formula(body: &str) -> Setup {
    support::formula(body).with_window(0).unwrap()
}

/// Returns the random-walk model without a slip search.
fn walk() -> Setup {
    support::walk().with_window(0).unwrap()
}

/// Returns a log at 1 Hz in which each column is `signal` plus unit noise. The noise is clipped at 2.5, so
/// that it raises no false alarms.
fn log<const N: usize>(header: &str, epochs: u32, mut signal: impl FnMut(f64) -> [f64; N]) -> String {
    let mut random = Random::new(4);
    let row = |time: u32| {
        let cells = signal(time.into()).map(|value| (value + random.normal().clamp(-2.5, 2.5)).to_string());
        format!("{time},{}", cells.join(","))
    };
    table(header, (0..epochs).map(row))
}

/// Returns 0 before `onset` and 1 from then on.
fn step(time: f64, onset: f64) -> f64 {
    indicator(time >= onset)
}

/// Returns a model in which each named sensor observes `x` with an sd of 1.
fn sensors(names: &[&str], dynamics: &str) -> Setup {
    let equations: Vec<_> = names.iter().map(|name| format!("{name} = x")).collect();
    let observed: String = names.iter().map(|name| format!("observed.{name}.sd = 1\n")).collect();
    formula(&format!("equations = {equations:?}\nparameters.x = {{ {dynamics} }}\n{observed}"))
}

const MOVING: &str = "dynamics = 'constant-velocity', noise = 0.02";

#[test]
fn a_lasting_jump_is_followed_within_five_epochs_with_one_event() {
    let others =
        ["dynamics = 'random-walk', noise = 0.1", "dynamics = 'constant-acceleration', noise = 0.001"];
    for dynamics in ["", MOVING, others[0], others[1]] {
        let run = Run::verified(&sensors(&["y"], dynamics), log("time,y", 120, |t| [100.0 * step(t, 60.0)]));
        let resets = run.events_of(EventKind::Reset);
        assert_eq!(resets.len(), 1, "{dynamics}");
        assert_eq!(resets[0].onset.unwrap().seconds(), 60.0);
        assert_near(resets[0].size[0].1, 100.0, 6.0);
        assert_eq!(run.records[64].status(), Status::Reset, "{dynamics}");
        for record in &run.records[64..] {
            assert_near(record.value("x"), 100.0, 3.0);
        }
    }
}

#[test]
fn the_estimate_returns_when_a_jump_ends() {
    let run = Run::verified(&walk(), log("time,y", 120, |t| [100.0 * (step(t, 40.0) - step(t, 70.0))]));
    assert_eq!(run.summary().resets, 2);
    assert_near(run.last().value("x"), 0.0, 1.5);
}

#[test]
fn a_short_burst_is_only_rejected() {
    let run = Run::verified(&walk(), log("time,y", 80, |t| [100.0 * (step(t, 40.0) - step(t, 44.0))]));
    assert_eq!((run.summary().resets, run.summary().rejected), (0, 4));
    for record in &run.records {
        assert_near(record.value("x"), 0.0, 3.0);
    }
}

#[test]
fn it_recovers_from_a_blunder_in_the_first_epoch() {
    for dynamics in ["", MOVING] {
        let run =
            Run::verified(&sensors(&["y"], dynamics), log("time,y", 30, |t| [1e4 * indicator(t == 0.0)]));
        assert_near(run.records[8].value("x"), 0.0, 3.0);
    }
}

#[test]
fn a_blunder_in_a_first_angle_leaves_no_rate_of_whole_turns() {
    let setup = formula(
        "equations = ['compass = h']
        parameters.h = { unit = 'deg', dynamics = 'constant-velocity', noise = 0.01 }
        observed.compass = { unit = 'deg', sd = 1 }",
    );
    let run =
        Run::verified(&setup, log("time,compass", 30, |t| [50.0 - 20.0 * t + 190.0 * indicator(t == 0.0)]));
    assert_near(run.last().value("h_rate"), -20.0, 0.2);
}

#[test]
fn a_sudden_change_of_rate_is_followed() {
    let run = Run::verified(&sensors(&["y"], MOVING), log("time,y", 100, |t| [20.0 * (t - 50.0).max(0.0)]));
    assert_eq!(run.summary().resets, 1);
    assert_near(run.last().value("x_rate"), 20.0, 0.2);
}

#[test]
fn a_faulty_sensor_that_others_contradict_stays_rejected() {
    let log = log("time,a,b,c", 200, |t| [0.0, 100.0 * step(t, 20.0), 0.0]);
    let run = Run::verified(&sensors(&["a", "b", "c"], MOVING), log);
    assert_eq!(run.summary().resets, 0);
    assert!(run.records[20..].iter().all(|record| record.observations()[1].rejected));
    assert!(
        run.summary().diagnoses.iter().all(|diagnosis| diagnosis.scale.is_none() || &*diagnosis.id == "b")
    );
    assert_near(run.last().value("x"), 0.0, 1.5);
}

#[test]
fn a_reset_to_a_fast_sensor_waits_for_a_slow_one() {
    let setup = sensors(&["fast", "slow"], "dynamics = 'random-walk', noise = 0.1");
    for (onset, is_real) in (50..60).flat_map(|onset| [(onset, false), (onset, true)]) {
        let row = |time: u32| {
            let jump = 100.0 * indicator(time >= onset) + f64::from(time % 7) / 10.0;
            let slow = time
                .is_multiple_of(10)
                .then(|| (if is_real { jump } else { f64::from(time) / 1e3 }).to_string());
            format!("{time},{jump},{}", slow.unwrap_or_default())
        };
        let run = Run::verified(&setup, table("time,fast,slow", (0..150).map(row)));
        assert_eq!(run.summary().resets, u64::from(is_real));
        assert_near(run.records[onset as usize + 10].value("x"), 100.0 * indicator(is_real), 1.0);
    }
}

#[test]
fn a_faulty_rate_that_the_positions_contradict_stays_rejected() {
    let setup = formula(&format!(
        "equations = ['laser = x', 'wheel = x_rate']
        parameters.x = {{ {MOVING} }}
        observed = {{ laser.sd = 1, wheel.sd = 1 }}"
    ));
    let run = Run::verified(&setup, log("time,laser,wheel", 200, |t| [0.0, 20.0 * step(t, 50.0)]));
    assert_eq!((run.summary().resets, run.summary().rejected), (0, 150));
}

#[test]
fn a_live_sensor_is_followed_instead_of_a_stuck_one() {
    let mut random = Random::new(5);
    let row = |time: i32| {
        let x = 3.0 * f64::from((time - 40).max(0));
        let frozen = if time < 30 { random.normal() } else { 0.25 };
        format!("{time},{frozen},{}", x + random.normal())
    };
    let log = table("time,frozen,live", (0..150).map(row));
    let setup = sensors(&["frozen", "live"], MOVING);
    let searched = Run::verified(&setup.clone().with_window(20).unwrap(), &log);
    assert_near(searched.last().value("x"), 327.0, 2.0);
    assert_eq!(searched.last().biases(), []);
    let run = Run::verified(&setup, log);
    assert!(run.events_of(EventKind::Reset).iter().all(|reset| reset.id.as_deref() == Some("live")));
    assert!(run.records[55..].iter().all(|record| record.observations()[0].rejected));
    assert_near(run.last().value("x"), 327.0, 2.0);
}

#[test]
fn repeated_values_alone_raise_no_event() {
    let run = Run::verified(&walk(), table("time,y", (0..50).map(|time| format!("{time},7"))));
    assert_eq!(run.events, []);
}

#[test]
fn values_far_noisier_than_stated_are_still_followed() {
    let mut random = Random::new(6);
    let run =
        Run::verified(&walk(), log("time,y", 400, |t| [100.0 * random.normal() + 1e5 * step(t, 200.0)]));
    assert_near(run.records[240].value("x"), 1e5, 400.0);
    assert!(run.summary().diagnoses[0].scale.unwrap() > 30.0);
}

#[test]
fn a_reset_of_one_parameter_keeps_the_precision_of_the_others() {
    let setup = formula(
        "equations = ['a = x', 'b = y']\nparameters = { x = {}, y = {} }\nobserved = { a.sd = 1, b.sd = 1 }",
    );
    let run = Run::verified(&setup, log("time,a,b", 100, |t| [100.0 * step(t, 50.0), 0.0]));
    assert_eq!(run.summary().resets, 1);
    assert_near(run.last().sd("y"), 0.1, 1e-9);
}
