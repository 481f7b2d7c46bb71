//! The slip search: lasting jumps of parameters and biases of sensors are detected, identified, estimated and
//! corrected.

use seqadj::{Cause, Estimator, EventKind, Fault, Scenario, Setup, Status};

use crate::support::{Run, assert_near, at, formula, indicator, outlier, scenario, simulated, slip, table};

const LEVEL: &str = "x = { dynamics = 'random-walk', noise = 0.01 }";
const MOVING: &str = "x = { dynamics = 'constant-velocity', noise = 0.01 }";

/// Returns a formula model. Each equation begins with its observation, which is one letter and has an sd of
/// 1.
fn model(equations: &[&str], parameters: &str) -> Setup {
    let observed: String = equations.iter().map(|text| format!("observed.{}.sd = 1\n", &text[..1])).collect();
    formula(&format!("equations = {equations:?}\n{observed}[parameters]\n{parameters}"))
}

/// The reference is a second model that has the slip as its parameter `s`, which the column `u` switches on.
#[test]
fn a_slip_equals_the_adjustment_with_it_as_a_parameter() {
    let cases = [
        ("x", ["a = x + s * u", "b = 2 * (x + s * u)", "c = x_rate"], [3.0, 40.0]),
        ("b", ["a = x", "b = 2 * x + s * u", "c = x_rate"], [4.0, 90.0]),
    ];
    for (id, equations, size) in cases.iter().flat_map(|case| case.2.map(|size| (case.0, case.1, size))) {
        let setup = model(&["a = x", "b = 2 * x", "c = x_rate"], MOVING);
        let rows = simulated(&setup, &scenario([slip(id, size, 60.0)]), 90, 2);
        let run = Run::of_rows(&setup, rows.clone());
        assert_eq!(run.changes(), [format!("{} of {id} from 60", if id == "x" { "jump" } else { "bias" })]);

        let event = run.events_of(EventKind::Slip)[0];
        let found = event.time.unwrap().seconds() as usize;
        let explicit = model(&equations, &format!("{MOVING}\ns = {{}}")).with_adaptation(false);
        let with_switch = |(k, row): (usize, &seqadj::Row)| {
            let values = ["a", "b", "c"].map(|name| (name, row.value(name).unwrap()));
            explicit.row(at(k as f64), values.into_iter().chain([("u", indicator(k >= 60))])).unwrap()
        };
        let other = Run::of_rows(&explicit, rows[..=found].iter().enumerate().map(with_switch));
        let [s, x] = ["s", "x"].map(|name| other.last().value(name).unwrap());
        let sd = other.last().sd("s").unwrap();
        assert_near(event.size[0].1, s, 1e-9);
        assert_near(event.sd[0].1, sd, 1e-9);
        assert_near(event.statistic, (s / sd).powi(2), 1e-6);
        assert_near(run.records[found].value("x"), if id == "x" { x + s } else { x }, 1e-9);
        assert_eq!(run.records[found].status(), Status::Adapted);
    }
}

#[test]
fn a_minimal_detectable_slip_is_found_with_the_stated_power() {
    let setup = model(&["y = x"], "x = {}");
    let quiet = Run::with_faults(&setup.clone().with_tests(1e-9, 0.8).unwrap(), 100, []);
    let mds = quiet.last().window().unwrap().detectable[0].mds.unwrap();
    let (mut found, mut critical) = (0, 0.0);
    for seed in 0..400 {
        let mut estimator = Estimator::new(&setup);
        for row in simulated(&setup, &scenario([slip("x", mds, 80.0)]), 100, seed) {
            let events = estimator.update(&[row]).unwrap().events();
            critical = events
                .iter()
                .find(|event| event.kind == EventKind::Slip)
                .map_or(critical, |event| event.critical.unwrap());
        }
        found += estimator.summary().slips.min(1);
    }
    // The test compares the means of 80 and of 20 values. 0.8416 is the 80 % quantile of the normal
    // distribution.
    assert_near(mds, (critical.sqrt() + 0.8416) * f64::sqrt(1.0 / 80.0 + 1.0 / 20.0), 1e-4);
    assert!((300..360).contains(&found), "{found} of 400");
}

#[test]
fn false_slips_come_at_nearly_their_stated_rate() {
    for (equations, parameters) in [(&["y = x"][..], LEVEL), (&["a = x", "b = x", "c = x_rate"], MOVING)] {
        let setup = model(equations, parameters).with_slip_alpha(2e-3).unwrap();
        let mut estimator = Estimator::new(&setup);
        for row in simulated(&setup, &scenario([]), 50_000, 3) {
            estimator.update(&[row]).unwrap();
        }
        assert!((15..=100).contains(&estimator.summary().slips), "{:?}", estimator.summary());
    }
}

#[test]
fn a_large_step_is_one_slip_within_five_epochs_whatever_its_size() {
    for (parameters, size) in
        [LEVEL, MOVING, "x = {}"].into_iter().flat_map(|p| [8.0, -100.0, 1e7].map(|size| (p, size)))
    {
        let run = Run::with_faults(&model(&["y = x"], parameters), 140, [slip("x", size, 100.0)]);
        assert_eq!(run.changes(), ["jump of x from 100"], "{parameters} {size}");
        let event = run.events_of(EventKind::Slip)[0];
        assert_eq!(event.time, Some(at(104.0)));
        assert_near(event.size[0].1, size, 4.0 * event.sd[0].1);
        assert_eq!(Vec::from_iter(event.alternatives.iter().map(|name| &**name)), ["bias of y"]);
    }
}

#[test]
fn outliers_or_short_bursts_are_not_slips() {
    let setup = model(&["y = x"], LEVEL);
    let lone = (5..100).step_by(3).map(|time| outlier("y", 30.0, time.into()));
    let burst = (120..124).map(|time| outlier("y", 8.0, time.into()));
    assert_eq!(Run::with_faults(&setup, 200, lone.chain(burst)).changes(), [""; 0]);
}

#[test]
fn a_blunder_at_a_start_or_a_declared_step_is_a_reset() {
    let setup = model(&["y = x"], LEVEL).with_step(at(50.0), None).unwrap();
    let run = Run::with_faults(&setup, 100, [outlier("y", 50.0, 0.0), outlier("y", -50.0, 51.0)]);
    assert_eq!(run.changes(), ["reset of x from 1", "reset of x from 52"]);
    assert_near(run.last().value("x"), 0.0, 0.5);
}

#[test]
fn epochs_without_a_value_do_not_prolong_a_burst() {
    let row = |k: u32| match k {
        50..53 => format!("{k},5{}", k % 2),
        53..56 => format!("{k},"),
        _ => format!("{k},{}", k % 2),
    };
    assert_eq!(
        Run::verified(&model(&["y = x"], LEVEL), table("time,y", (0..80).map(row))).changes(),
        [""; 0]
    );
}

#[test]
fn a_sensor_too_slow_for_the_window_has_no_minimal_detectable_slip() {
    let row = |k: u32| format!("{k},{},{}", k % 2, if k.is_multiple_of(12) { "0.5" } else { "" });
    let run = Run::verified(&model(&["f = x", "s = x"], LEVEL), table("time,f,s", (0..80).map(row)));
    let detectable = run.last().window().unwrap().detectable.iter();
    assert_eq!(
        Vec::from_iter(detectable.map(|slip| (&*slip.id, slip.mds.is_some()))),
        [("x", true), ("f", true), ("s", false)]
    );
}

#[test]
fn an_outlier_or_a_second_step_does_not_hide_a_slip() {
    let setup = model(&["y = x"], LEVEL);
    let run = |other| Run::with_faults(&setup, 140, [slip("x", 50.0, 100.0), other]).changes();
    assert_eq!(run(outlier("y", -300.0, 102.0)), ["jump of x from 100"]);
    assert_eq!(run(slip("x", -20.0, 108.0)), ["jump of x from 100", "jump of x from 108"]);
    // Half of the step shows in the epoch in which it happens.
    assert_eq!(run(outlier("y", -25.0, 100.0)), ["jump of x from 101"]);
}

#[test]
fn a_bias_stays_as_a_parameter_until_it_ends() {
    let run = Run::with_faults(
        &model(&["a = x", "b = x"], LEVEL),
        300,
        [slip("b", 20.0, 100.0), slip("b", -20.0, 200.0)],
    );
    assert_eq!(run.changes(), ["bias of b from 100", "bias of b from 200"]);
    assert!(run.events_of(EventKind::Slip).iter().all(|event| event.alternatives.is_empty()));
    assert_eq!(run.records[99].biases(), []);
    assert_near(run.records[199].biases()[0].value, 20.0, 0.5);
    assert_near(run.last().biases()[0].value, 0.0, 0.5);
    for record in &run.records[20..] {
        assert_near(record.value("x"), 0.0, 0.7);
    }
}

#[test]
fn a_change_of_rate_is_distinguished_from_a_biased_rate_sensor() {
    let setup = model(&["p = x", "v = x_rate"], MOVING);
    assert_eq!(
        Run::with_faults(&setup, 140, [slip("x_rate", 6.0, 100.0)]).changes(),
        ["jump of x_rate from 100"]
    );
    assert_eq!(Run::with_faults(&setup, 140, [slip("v", 6.0, 100.0)]).changes(), ["bias of v from 100"]);
}

#[test]
fn a_change_that_no_single_slip_explains_is_reset_without_delay() {
    let run = Run::with_faults(
        &model(&["y = x"], MOVING),
        140,
        [slip("x", 100.0, 100.0), slip("x_rate", 5.0, 100.0)],
    );
    assert_eq!(run.changes(), ["reset of y from 100"]);
    assert_eq!(run.records[104].status(), Status::Reset);
}

#[test]
fn good_values_rejected_by_chance_are_reinstated_without_an_alarm() {
    let setup = model(&["y = x"], "x = { dynamics = 'constant-velocity', noise = 1 }");
    // A turn that the motion's noise can just explain, but which the prediction falls ever further behind.
    let row = |k: u32| format!("{k},{}", 7.2 * f64::from(k.saturating_sub(50)) + f64::from(k % 2) / 10.0);
    let log = table("time,y", (0..70).map(row));
    assert_eq!(Run::verified(&setup.clone().with_window(0).unwrap(), &log).changes(), ["reset of y from 51"]);
    let run = Run::verified(&setup, &log);
    assert_eq!(run.changes(), [""; 0]);
    assert_near(run.records[55].value("x"), 36.0, 0.5);
}

#[test]
fn a_cause_that_fits_as_well_is_listed_as_an_alternative() {
    // With so much motion, either of two sensors may be the one that is off.
    let run = Run::with_faults(
        &model(&["a = x", "b = x"], "x = { dynamics = 'random-walk', noise = 100 }"),
        140,
        [slip("b", 20.0, 100.0)],
    );
    let [event] = run.events_of(EventKind::Slip)[..] else { panic!("{:?}", run.changes()) };
    let mut causes = [format!("bias of {}", event.id.as_ref().unwrap()), event.alternatives.join("")];
    causes.sort();
    assert_eq!(causes, ["bias of a", "bias of b"]);
}

#[test]
fn the_bias_of_one_sensor_is_preferred_to_a_jump_of_all_parameters() {
    let setup = model(&["a = p + z", "b = q + z", "c = r + z", "d = z"], "p = {}\nq = {}\nr = {}\nz = {}");
    let run = Run::with_faults(&setup, 140, [slip("d", 8.0, 100.0)]);
    assert_eq!(run.changes(), ["bias of d from 100"]);
    assert_eq!(run.events_of(EventKind::Slip)[0].alternatives.join(""), "jump of p+q+r+z");
}

#[test]
fn identifying_the_cause_waits_for_a_slow_sensor() {
    let setup = model(&["f = x", "s = x"], LEVEL);
    for (onset, (id, cause)) in (50..60).flat_map(|onset| [(onset, ("x", "jump")), (onset, ("f", "bias"))]) {
        let rows = simulated(&setup, &scenario([slip(id, 100.0, onset.into())]), 100, 1).into_iter().zip(0..);
        let thinned = rows.map(|(row, k): (_, u32)| {
            let names = &["f", "s"][..=usize::from(k.is_multiple_of(10))];
            setup.row(at(k.into()), names.iter().map(|&name| (name, row.value(name).unwrap()))).unwrap()
        });
        assert_eq!(Run::of_rows(&setup, thinned).changes(), [format!("{cause} of {id} from {onset}")]);
    }
}

#[test]
fn slips_are_found_in_a_nonlinear_model() {
    let ranges = ["a = hypot(x, y)", "b = hypot(x - 1e4, y)", "c = hypot(x, y - 1e4)"];
    let ranges = model(&ranges, "x.start = 4000\ny.start = 3000");
    let run = Run::with_faults(&ranges, 140, [slip("x", 3000.0, 100.0), slip("y", -2000.0, 100.0)]);
    assert_eq!(run.changes(), ["jump of x+y from 100"]);
    assert_near(run.events_of(EventKind::Slip)[0].size[1].1, -2000.0, 2.0);
    assert_eq!(Run::with_faults(&ranges, 140, [slip("b", 30.0, 100.0)]).changes(), ["bias of b from 100"]);
}

#[test]
fn slips_are_found_in_a_free_network() {
    let levelling = model(&["a = q - p", "b = r - q", "c = p - r"], "p = {}\nq = {}\nr = {}");
    let run = Run::with_faults(&levelling, 140, [slip("q", 10.0, 100.0)]);
    assert_eq!(run.changes(), ["jump of q from 100"]);
    assert_near(run.events_of(EventKind::Slip)[0].size[0].1, 10.0, 1.0);
}

#[test]
fn a_jump_of_global_fixes_is_reported_in_the_local_axes() {
    // On a circle round the pole, the filter's own axes turn far from north and east.
    let setup = Setup::preset("vehicle").unwrap();
    let fix = |k: i32| {
        let lat = 89.99 - indicator(k >= 200) * 0.001;
        setup.row(at(k.into()), [("lat", lat), ("lon", 0.4 * f64::from(k)), ("height", 0.0)]).unwrap()
    };
    let run = Run::of_rows(&setup, (0..230).map(fix));
    assert_eq!(run.changes(), ["jump of position from 200"]);
    let size = &run.events_of(EventKind::Slip)[0].size;
    assert_eq!(Vec::from_iter(size.iter().map(|size| &*size.0)), ["north", "east", "up"]);
    assert_near(size[0].1, -111.7, 4.0);
    assert_near(size[1].1, 0.0, 10.0);
}

#[test]
fn without_adaptation_a_slip_is_reported_but_not_corrected() {
    let setup = model(&["y = x"], "x = {}").with_adaptation(false);
    let run = Run::with_faults(&setup, 200, [slip("x", 30.0, 100.0)]);
    assert_eq!(run.changes(), ["jump of x from 100"]);
    assert_near(run.last().value("x"), 15.0, 0.3);
    assert_eq!(run.summary().rejected, 0);
}

#[test]
fn the_window_does_not_change_the_estimates_of_a_log_without_slips() {
    let setup = model(&["a = x", "b = x_rate"], MOVING);
    let [with, without] = [20, 0].map(|epochs| {
        Run::with_faults(&setup.clone().with_window(epochs).unwrap(), 500, [outlier("a", 9.0, 70.0)])
    });
    assert!(with.records.iter().zip(&without.records).all(|(a, b)| a.estimates() == b.estimates()));
    assert_eq!((with.last().window().unwrap().epochs, without.last().window()), (20, None));
}

#[test]
fn a_group_of_parameters_slips_as_one() {
    let setup =
        model(&["a = x + z", "b = y"], "x.group = 'point'\ny.group = 'point'\nz = { sd = 1, steady = true }");
    let run = Run::with_faults(&setup, 140, [slip("x", 10.0, 100.0), slip("y", 10.0, 100.0)]);
    assert_eq!(run.changes(), ["jump of point from 100"]);
}

#[test]
fn a_steady_parameter_has_no_slip_hypothesis() {
    let setup =
        model(&["a = x + z", "b = y"], "x.group = 'point'\ny.group = 'point'\nz = { sd = 1, steady = true }");
    let run = Run::with_faults(&setup, 140, [slip("x", 10.0, 100.0), slip("y", 10.0, 100.0)]);
    let detectable = &run.last().window().unwrap().detectable;
    assert!(detectable.iter().all(|slip| &*slip.id != "z"));
    assert!(detectable.iter().all(|slip| slip.cause == Cause::Jump));
}

#[test]
fn a_declared_step_is_followed_at_once_without_an_event() {
    // The step may show in the declared epoch, or in the next.
    for (id, faulty, time) in [(None, "x", 99.5), (None, "x", 99.0), (Some("b"), "b", 100.0)] {
        let setup = model(&["a = x", "b = x"], LEVEL).with_step(at(time), id).unwrap();
        let run = Run::with_faults(&setup, 140, [slip(faulty, 50.0, 100.0)]);
        assert_eq!(run.events, []);
        assert_near(run.records[100].value("x"), if id.is_none() { 50.0 } else { 0.0 }, 3.0);
    }
}

#[test]
fn a_step_in_seconds_is_reported_as_unusable_among_calendar_times() {
    let calendar = Scenario::new("2020-01-01".parse().unwrap(), 1.0);
    let setup = model(&["y = x"], LEVEL).with_step(at(5.0), None).unwrap();
    assert!(
        Run::of_rows(&setup, simulated(&setup, &calendar, 9, 1)).events[0]
            .message
            .contains("cannot be placed")
    );
}

#[test]
fn a_slow_drift_is_found() {
    let drift = Fault::Drift { id: "x".into(), rate: 0.02, time: at(100.0) };
    let run = Run::with_faults(&model(&["y = x"], "x = {}"), 200, [drift]);
    assert!(run.summary().slips > 0, "{:?}", run.summary());
    assert!(run.summary().rejected <= 2, "{:?}", run.summary());
}
