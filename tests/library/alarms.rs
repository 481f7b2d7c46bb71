//! Alarms on limits and on the overall test over the window. Each must be raised once and cleared once.

use seqadj::{EventKind, Fault, Limit, Setup};

use crate::support::{Random, Run, assert_near, at, formula, slip, table};

const GAUGE: &str = "equations = ['y = x']
parameters.x = { start = 50, dynamics = 'constant-velocity', noise = 0.001 }
observed.y.sd = 1\n";

/// Returns the changes of rate that make `x` rise by 0.05 a second from time 200 to 400, and fall back from
/// 600 to 800.
fn rise_and_fall() -> [Fault; 4] {
    [(0.05, 200.0), (-0.05, 400.0), (-0.05, 600.0), (0.05, 800.0)]
        .map(|(size, time)| slip("x_rate", size, time))
}

/// Returns, for each event of this kind, whether it raises the alarm (true) or clears it (false).
fn alarms(run: &Run, kind: EventKind) -> Vec<bool> {
    run.events_of(kind).iter().map(|event| event.raised.unwrap()).collect()
}

#[test]
fn a_limit_alarm_does_not_chatter_when_the_estimate_hovers_at_the_bound() {
    // A filter that follows the noise crosses the bound itself again and again.
    let setup = formula(
        "equations = ['y = x']\nparameters.x = { dynamics = 'random-walk', noise = 0.5 }\nobserved.y.sd = 1\nlimits.x.max = 5",
    );
    let mut random = Random::new(1);
    let row = |k: i32| format!("{k},{}", 10.0 - f64::from((k - 500).abs()) / 50.0 + random.normal());
    let run = Run::verified(&setup, table("time,y", (0..1000).map(row)));
    let above = |k: usize| run.records[k].value("x").unwrap() > 5.0;
    assert!((1..1000).filter(|&k| above(k) != above(k - 1)).count() > 10);
    assert_eq!(alarms(&run, EventKind::Limit), [true, false]);

    // 4.2649 is the one-sided quantile of the normal distribution for a probability of 0.00001.
    let is_beyond =
        |record: &&seqadj::Record| record.value("x").unwrap() - 5.0 > 4.2649 * record.sd("x").unwrap();
    assert_eq!(
        run.events_of(EventKind::Limit)[0].time,
        run.records.iter().find(is_beyond).map(|record| record.time())
    );
    assert_eq!(run.summary().limits, 1);
}

#[test]
fn limits_on_displacements_or_rates_follow_a_ramp() {
    for (limit, raised, cleared) in [
        ("x.displacement = 5", 300.0..380.0, 700.0..780.0),
        ("x_rate.max = 0.02", 200.0..400.0, 400.0..620.0),
        ("x_rate.min = -0.02", 600.0..800.0, 800.0..1100.0),
    ] {
        let truth = formula(&GAUGE.replace("0.001", "0"));
        let rows = crate::support::simulated(&truth, &crate::support::scenario(rise_and_fall()), 1100, 1);
        let run = Run::of_rows(&formula(&format!("{GAUGE}limits.{limit}")), rows);
        assert_eq!(alarms(&run, EventKind::Limit), [true, false], "{limit}");
        let times: Vec<f64> =
            run.events_of(EventKind::Limit).iter().map(|event| event.time.unwrap().seconds()).collect();
        assert!(raised.contains(&times[0]), "{limit}: {times:?}");
        assert!(cleared.contains(&times[1]), "{limit}: {times:?}");
    }
}

#[test]
fn a_displacement_leaves_out_a_declared_step() {
    let setup = formula(
        "equations = ['y = x']\nparameters.x = {}\nobserved.y.sd = 1\nlimits.x.displacement = 15\nsteps = [{ time = 200 }]",
    );
    let run = Run::with_faults(
        &setup,
        400,
        [slip("x", 10.0, 100.0), slip("x", 500.0, 200.0), slip("x", 10.0, 300.0)],
    );
    assert_eq!(alarms(&run, EventKind::Limit), [true]);
    assert_eq!(run.events_of(EventKind::Limit)[0].time, Some(at(304.0)));
    assert_near(run.events_of(EventKind::Limit)[0].size[0].1, 20.0, 1.5);
}

#[test]
fn a_heading_is_within_its_bounds_on_either_side_of_north() {
    let setup = formula(
        "equations = ['c = h']
        parameters.h = { unit = 'deg', range = 'positive', dynamics = 'random-walk', noise = 0.1 }
        observed.c = { unit = 'deg', sd = 0.2 }
        limits.h = { min = -5, max = 5 }",
    );
    let row = |k: u32| {
        format!("{k},{}", if k >= 100 { 350.0 } else { 0.0 } + [-0.2, -0.1, 0.2, 0.1][k as usize % 4])
    };
    let run = Run::verified(&setup, table("time,c", (0..120).map(row)));
    assert_eq!(alarms(&run, EventKind::Limit), [true]);
    assert_near(run.events_of(EventKind::Limit)[0].size[0].1, -10.0, 0.5);
}

#[test]
fn a_displacement_of_global_fixes_is_in_metres_across_the_date_line() {
    let setup = Setup::preset("static").unwrap().with_limit(Limit::on("east").displacement(50.0)).unwrap();
    let fix = |k: i32| {
        setup.row(at(k.into()), [("lat", 0.0), ("lon", if k < 30 { 179.9995 } else { -179.9995 })]).unwrap()
    };
    let run = Run::of_rows(&setup, (0..50).map(fix));
    assert_eq!(alarms(&run, EventKind::Limit), [true]);
    assert_near(run.events_of(EventKind::Limit)[0].size[0].1, 111.32, 0.01);
}

#[test]
fn an_invalid_limit_or_step_is_refused_with_its_line() {
    for (text, cause) in [
        ("limits.xrate.max = 1", "has no estimate \"xrate\"; the nearest is \"x_rate\""),
        ("limits.x = {}", "it needs `min`, `max` or `displacement`"),
        ("limits.x = { min = 2, max = 1 }", "`min` must lie below `max`"),
        ("limits.x.displacement = -1", "must be positive"),
        ("limits.x.maximum = 1", "the nearest is \"max\""),
        ("steps = [{ time = 'soon' }]", "neither seconds nor"),
        ("steps = [{ time = 5, id = 'z' }]", "no parameter or sensor \"z\""),
        ("steps = [{ time = 5, decay = 3 }]", "only a model with a [station]"),
        ("test.window = 1000000", "at most 10000 epochs"),
        ("[steps]\ntime = 5", "two brackets"),
        ("test.window = 1", "shows no slip"),
        ("test.slip_alpha = 0", "slip_alpha must lie above 0"),
    ] {
        let error = Setup::from_toml(&format!("kind = 'formula'\n{GAUGE}{text}")).unwrap_err().to_string();
        assert!(error.starts_with("model:5: "), "{error}");
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn a_limit_on_an_estimate_that_the_log_does_not_give_is_reported() {
    let setup = Setup::preset("static").unwrap().with_limit(Limit::on("lat").max(50.0)).unwrap();
    assert!(Run::verified(&setup, "time,east\n0,1").events[0].message.contains("its limit is not watched"));
}

#[test]
fn excess_noise_raises_the_drift_alarm_alone() {
    let setup = formula("equations = ['y = x']\nparameters.x = {}\nobserved.y.sd = 1");
    let swing = |k: i32| (if (100..200).contains(&k) { 2.5 } else { 0.9 }) * f64::from(k % 2 * 2 - 1);
    let run = Run::verified(&setup, table("time,y", (0..300).map(|k| format!("{k},{}", swing(k)))));
    assert_eq!(alarms(&run, EventKind::Drift), [true, false]);
    assert_eq!(run.events.len(), 2);

    let test = run.records[150].window().unwrap().overall_test;
    let sum = run.records[131..=150].iter().map(|record| record.overall_test().statistic.unwrap()).sum();
    assert_near(test.statistic, sum, 1e-9);
    // χ² with 20 degrees exceeds x with the probability e^(−x/2) Σ (x/2)ᵏ/k!, for k below 10.
    let half = test.critical.unwrap() / 2.0;
    let tail = (-half).exp() * (1..10).rev().fold(1.0, |sum, k| 1.0 + sum * half / f64::from(k));
    assert_near(tail, 1e-5, 1e-12);
}
