//! Sensors that are told apart by a label, biases that grow, and the revision of an earlier slip.

use seqadj::{Cause, Event, EventKind, Fault, Row, Scenario, Setup};

use crate::support::{Random, Run, assert_near, at, formula, scenario, simulated, slip, table};

fn drift(id: &str, rate: f64, seconds: f64) -> Fault {
    Fault::Drift { id: id.into(), rate, time: at(seconds) }
}

/// Returns a level `x` that hardly moves, with the sensor `a` and with a sensor `b` of this standard deviation.
fn two_sensors(sd_b: f64) -> Setup {
    formula(&format!(
        "equations = ['a = x', 'b = x']\nobserved = {{ a.sd = 1, b.sd = {sd_b:?} }}
         parameters.x = {{ dynamics = 'random-walk', noise = 0.01 }}"
    ))
}

pub fn radars() -> Setup {
    Setup::from_toml(include_str!("../../examples/data/radars.toml")).unwrap()
}

/// Returns the true position of the target of [`detections`].
fn target(seconds: f64) -> (f64, f64) {
    (1500.0 + 20.0 * seconds, 5500.0 - 4.0 * seconds)
}

/// Returns the detections of two radars, of which B's bearing drifts from 180 s on. At that time they look at the target
/// at right angles, so B's bearing measures the same as A's range, and only the later geometry tells them apart.
pub fn detections(seed: u64) -> Vec<Row> {
    let (setup, mut random) = (radars(), Random::new(seed));
    let row = |step: u32| {
        let (seconds, is_b) = (f64::from(step) * 1.25, step % 2 == 1);
        let (sx, (x, y)) = (if is_b { 9500.0 } else { 0.0 }, target(seconds));
        let bias = if is_b { 0.012 * (seconds - 180.0).max(0.0) } else { 0.0 };
        let range = (x - sx).hypot(y) + 9.0 * random.normal();
        let bearing = (x - sx).atan2(y).to_degrees() + 0.2 * random.normal() + bias;
        format!("{seconds},{},{sx},0,{range},{bearing}", if is_b { "B" } else { "A" })
    };
    crate::support::read(&setup, table("time,radar,sx,sy,range,bearing", (0..340).map(row))).0
}

fn last_slip(run: &Run) -> &Event {
    run.events_of(EventKind::Slip).pop().expect("there should be a slip")
}

#[test]
fn a_drift_of_any_speed_ends_with_its_rate_as_a_parameter() {
    for rate in [0.005, 0.05, 0.5, 5.0, 500.0] {
        let epochs = if rate < 0.01 { 1200 } else { 300 };
        let run = Run::with_faults(&two_sensors(1.0), epochs, [drift("a", rate, 100.0)]);
        let slip = last_slip(&run);
        assert_eq!((slip.id.as_deref(), slip.cause), (Some("a"), Some(Cause::Bias)), "{:?}", run.changes());
        assert_near(slip.rate[0].1, rate, 4.0 * slip.sd_rate[0].1);
        assert!(run.changes().len() <= if rate < 1.0 { 3 } else { 1 }, "{:?}", run.changes());
        let [learnt_rate, bias] = run.last().biases() else { panic!("{:?}", run.last().biases()) };
        assert_eq!((&*learnt_rate.name, &*bias.name), ("a_rate", "a"));
        assert_near(learnt_rate.value, rate, 4.0 * learnt_rate.sd.unwrap());
        assert_near(bias.value, rate * (epochs - 101) as f64, 4.0 * bias.sd.unwrap());
    }
}

#[test]
fn the_rate_is_learnt_again_when_a_drift_stops() {
    let setup = formula(
        "equations = ['a = x', 'b = x', 'c = x']\nobserved = { a.sd = 1, b.sd = 1, c.sd = 1 }\nparameters.x = { dynamics = 'random-walk', noise = 0.1 }",
    );
    for seed in 0..3 {
        let faults = [drift("b", 0.05, 100.0), drift("b", -0.05, 400.0)];
        let run = Run::of_rows(&setup, simulated(&setup, &scenario(faults), 900, seed));
        assert!(run.changes().len() <= 5, "{:?}", run.changes());
        let [rate, bias] = run.last().biases() else { panic!("{:?}", run.changes()) };
        assert_near(rate.value, 0.0, 4.0 * rate.sd.unwrap());
        assert_near(bias.value, 15.0, 4.0 * bias.sd.unwrap());
    }
}

#[test]
fn a_constant_bias_gets_no_rate_and_no_second_event() {
    for seed in 0..10 {
        let setup = two_sensors(1.0);
        let run = Run::of_rows(&setup, simulated(&setup, &scenario([slip("a", 4.0, 50.0)]), 400, seed));
        assert_eq!(run.changes().len(), 1);
        assert!(last_slip(&run).rate.is_empty());
    }
}

#[test]
fn a_creeping_structure_is_not_taken_for_a_drifting_sensor() {
    for (rate, sd_b) in [(0.05, 1000.0), (0.3, 1.0), (3.0, 3.0), (3.0, 10.0), (3.0, 3000.0)] {
        for seed in 0..3 {
            let setup = two_sensors(sd_b);
            let run = Run::of_rows(&setup, simulated(&setup, &scenario([drift("x", rate, 50.0)]), 200, seed));
            assert!(
                run.events.iter().all(|event| event.rate.is_empty()),
                "{rate}, {seed}: {:?}",
                run.changes()
            );
        }
    }
}

#[test]
fn later_geometry_moves_the_blame_to_the_drifting_radar_and_says_so() {
    let mut revised_sensors = 0;
    for seed in 0..10 {
        let run = Run::of_rows(&radars(), detections(seed));
        let slip = last_slip(&run);
        assert_eq!(slip.id.as_deref(), Some("bearing[B]"), "{seed}: {:?}", run.changes());
        assert_eq!(run.last().biases()[1].name.as_ref(), "bearing[B]", "{seed}");
        for record in [run.last(), &run.smoothed()[250]] {
            let (x, y) = target(record.time().seconds());
            assert_near(record.value("x"), x, 4.0 * record.sd("x").unwrap());
            assert_near(record.value("y"), y, 4.0 * record.sd("y").unwrap());
        }
        if let Some(earlier) = slip.revises.iter().find(|earlier| earlier.ends_with("range[A]")) {
            assert!(slip.message.contains(&format!("replaces the earlier finding of a {earlier}")), "{slip}");
            revised_sensors += 1;
        }
    }
    assert!(revised_sensors > 0);
}

/// The revision comes some segments after the slip, so the smoother must run those again far enough.
#[test]
fn smoothing_uses_a_revision_that_comes_long_after_its_slip() {
    let setup = two_sensors(1.0);
    let faults = [slip("a", 4.0, 800.0), drift("a", 0.0015, 800.0)];
    let run = Run::with_faults(&setup, 2000, faults);
    let revision = last_slip(&run);
    assert!(revision.time.unwrap().seconds() > 1100.0 && !revision.revises.is_empty(), "{revision}");
    let bias = &run.smoothed()[900].biases()[1].clone();
    assert_near(bias.value, 4.15, 4.0 * bias.sd.unwrap());
    assert_eq!(run.smoothed()[900].biases().len(), run.last().biases().len());
}

#[test]
fn each_label_has_its_own_outliers_groups_and_declared_steps() {
    let setup = formula(
        "equations = ['e = x', 'n = y']\nparameters = { x = {}, y = {} }
         observed = { e = { sd = 1, sensor = 'unit', group = 'fix' }, n = { sd = 1, sensor = 'unit', group = 'fix' } }
         steps = [{ time = 60, id = 'n[late]' }]",
    );
    let row = |time: u32| match (time, time % 3) {
        (41, _) => format!("{time},late,30,0.1"),
        (60.., 2) => format!("{time},late,0.{time},9.{time}"),
        (30.., 2) => format!("{time},late,0.{time},0.{time}"),
        _ => format!("{time},early,0.{time},0.{time}"),
    };
    let run = Run::verified(&setup, table("time,unit,e,n", (10..90).map(row).chain(["90,,0,".into()])));
    let events = Vec::from_iter(run.events.iter().map(|event| (event.kind, event.id.as_deref().unwrap())));
    assert_eq!(events, [(EventKind::Outlier, "e[late]"), (EventKind::BadInput, "e")]);
    assert_eq!(run.records[25].groups()[0].id.as_ref(), "fix[late]");
    assert_near(run.last().biases()[0].value, 9.0, 0.5);
}

#[test]
fn labels_beyond_the_limit_are_used_and_reported_once() {
    let setup = formula(
        "equations = ['y = x']\nparameters.x = {}\nobserved.y = { sd = 1, sensor = 'id' }\ntest.window = 2",
    );
    let rows = (0..4).flat_map(|time| (0..300).map(move |label| format!("{time},s{label},0.{label}{time}")));
    let run = Run::verified(&setup, table("time,id,y", rows));
    assert_eq!(run.events.len(), 1);
    assert!(run.events[0].message.contains("y[s256]") && run.events[0].message.contains("256 labelled"));
    assert_eq!(run.summary().observations, 1200);
}

#[test]
fn a_simulation_plants_a_drift_in_one_label() {
    let setup =
        formula("equations = ['y = x']\nparameters.x = {}\nobserved.y = { sd = 1e-9, sensor = 'id' }");
    let scenario = Scenario::new(at(0.0), 1.0).labels("id", ["A", "B"]).fault(drift("y[B]", 2.0, 0.0));
    let values = simulated(&setup, &scenario, 4, 1).into_iter().map(|row| row.value("y").unwrap().round());
    assert_eq!(Vec::from_iter(values), [0.0, 2.0, 0.0, 6.0]);
}
