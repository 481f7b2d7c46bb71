//! The `[inputs]` and `[constants]` of model files, and standard deviations that are formulas.

use seqadj::{Adjuster, Estimator, EventKind, Scenario, Setup, Tuner};

use crate::support::{Random, Run, assert_near, at, formula, read, scenario, simulated, table};

/// Returns a model in which `y` observes the integral `x` of the input `u`, which has these keys.
fn integrator(input: &str) -> Setup {
    formula(&format!(
        "equations = ['y = x']\ninputs.u = {input}\nobserved.y.sd = 1\nparameters.x = {{ sd = 1e-9, derivative = 'u' }}"
    ))
}

#[test]
fn an_input_takes_effect_after_its_time_and_holds_until_the_next() {
    let run = Run::verified(&integrator("{}"), "time,u,y\n0,1,0\n2,5,2\n3,,7\n4,0,\n9,,12\n");
    for (record, expected) in run.records.iter().zip([0.0, 2.0, 7.0, 12.0, 12.0]) {
        assert_near(record.value("x"), expected, 1e-12);
    }
}

#[test]
fn the_error_of_a_held_value_counts_once_however_many_epochs_it_lasts() {
    let setup = formula(
        "equations = ['y = other']\ninputs.u.sd = 0.5\nobserved.y.sd = 1
         parameters = { other = {}, x = { sd = 1e-9, derivative = 'u' } }",
    );
    let run = Run::verified(&setup, "time,u,y\n0,1,0\n1,,0\n2,,0\n3,1,0\n5,,0\n7,,0\n");
    assert_near(run.last().sd("x"), 0.5 * 3.0_f64.hypot(4.0), 1e-9);
    assert_eq!(run.last().estimates().len(), 2);
}

#[test]
fn observations_before_the_first_value_are_refused_unless_the_input_has_a_start() {
    let log = "time,u,y\n0,,0\n1,,3\n2,1,6\n3,,7\n";
    let run = Run::verified(&integrator("{}"), log);
    let refusals = run.events_of(EventKind::BadInput);
    assert_eq!(refusals.len(), 2);
    assert!(
        refusals[0]
            .to_string()
            .starts_with("log:2: column \"y\": it needs the input \"u\", which has had no value")
    );
    assert_near(run.last().value("x"), 1.0, 1e-9);

    let run = Run::verified(&integrator("{ start = 3 }"), log);
    assert!(run.events.is_empty());
    assert_near(run.last().value("x"), 7.0, 1e-9);
}

#[test]
fn the_motion_waits_for_the_last_of_its_inputs() {
    let setup = formula(
        "equations = ['y = x']\ninputs = { a = {}, b = {} }\nobserved.y.sd = 1\nparameters.x = { sd = 1e-9, derivative = 'a * b' }",
    );
    let run = Run::verified(&setup, "time,a,b,y\n0,2,,\n5,,3,\n6,,,6\n");
    assert!(run.events.is_empty(), "{:?}", run.events);
    assert_near(run.last().value("x"), 6.0, 1e-9);
}

#[test]
fn an_unusable_input_is_refused_and_the_last_value_holds() {
    let run = Run::verified(&integrator("{}"), "time,u,y\n0,1,0\n1,1e300,1\n2,,2\n");
    assert_eq!(run.events_of(EventKind::BadInput).len(), 1);
    assert_near(run.last().value("x"), 2.0, 1e-9);
}

#[test]
fn a_stale_input_is_reported_once_and_again_when_it_returns() {
    let row = |time: u32| format!("{time},{},0", if (10..30).contains(&time) { "" } else { "0" });
    for (input, expected) in
        [("{}", &[15.0, 30.0][..]), ("{ max_age = '0.2 min' }", &[22.0, 30.0]), ("{ max_age = 0 }", &[])]
    {
        let run = Run::verified(&integrator(input), table("time,u,y", (0..40).map(row)));
        assert_eq!(Vec::from_iter(run.events.iter().map(|event| event.time.unwrap().seconds())), expected);
        for (event, kind) in run.events.iter().zip([EventKind::Silent, EventKind::Gap]) {
            assert_eq!((event.kind, event.id.as_deref()), (kind, Some("u")));
        }
    }
}

#[test]
fn an_input_that_never_leaves_its_start_is_reported() {
    let run =
        Run::verified(&integrator("{ start = 0 }"), table("time,y", (0..40).map(|time| format!("{time},0"))));
    assert_eq!(Vec::from_iter(run.events.iter().map(|event| event.kind)), [EventKind::Silent]);
    assert!(run.events[0].message.contains("its `start` is still in use"));
}

#[test]
fn a_fast_input_does_not_crowd_the_observations_out_of_the_slip_window() {
    let setup = formula(
        "equations = ['y = x']\ninputs.u = {}\nobserved.y.sd = 1\nparameters.x = { derivative = 'u', noise = 0.01 }",
    );
    let mut random = Random::new(1);
    let row = |step: u32| match step % 100 {
        0 => format!("{},0,{}", step / 100, 0.5 * random.normal() + if step >= 4000 { 3.0 } else { 0.0 }),
        _ => format!("{},0,", f64::from(step) / 100.0),
    };
    assert_eq!(Run::verified(&setup, table("time,u,y", (0..6000).map(row))).changes(), ["jump of x from 40"]);
}

#[test]
fn equations_use_the_held_value_in_a_replay_and_in_an_adjustment() {
    let setup = formula(
        "equations = ['y = a * exp(b * t)']\ninputs.t = {}\nobserved.y.sd = 0.01\nparameters = { a.start = 1, b.start = 0.1 }",
    );
    let observation = |step: u32| format!("{}.5,,{}", step, 2.0 * (0.3 * f64::from(step % 4)).exp());
    let log =
        table("time,t,y", (0..40).flat_map(|step| [format!("{step},{},", step % 4), observation(step)]));
    assert_near(Run::verified(&setup, &log).last().value("b"), 0.3, 1e-5);

    let mut adjuster = Adjuster::new(&setup);
    let (inputs, observations): (Vec<_>, Vec<_>) =
        read(&setup, &log).0.into_iter().partition(|row| row.value("t").is_some());
    observations.into_iter().chain(inputs).for_each(|row| adjuster.push(row).unwrap());
    let adjustment = adjuster.solve().unwrap();
    assert_near(adjustment.parameters[1].1.value, 0.3, 1e-9);
}

#[test]
fn a_changed_model_keeps_the_held_values_by_name() {
    let with = |inputs: &str, derivative: &str| {
        formula(&format!(
            "equations = ['y = x']\ninputs = {inputs}\nobserved.y.sd = 1\nparameters.x = {{ sd = 1, derivative = '{derivative}' }}"
        ))
    };
    let (old, new) = (with("{ u = {} }", "u"), with("{ extra.start = 10, u = {} }", "u + extra"));
    let mut estimator = Estimator::new(&old);
    estimator.update(&[old.row(at(0.0), [("u", 2.0)]).unwrap()]).unwrap();
    assert_near(estimator.migrate(&new).unwrap().predict(at(1.0)).unwrap().value("x"), 12.0, 1e-12);
}

#[test]
fn tuning_finds_the_sd_of_an_input() {
    let text = |sd: f64| {
        format!(
            "kind = 'formula'\nequations = ['y = x']\ninputs.u.sd = {sd:?}\nobserved.y.sd = 1.0\nparameters.x.derivative = 'u'"
        )
    };
    let rows = simulated(
        &Setup::from_toml(&text(2.0)).unwrap(),
        &scenario([]).column("u", [1.0, -1.0, 0.5]),
        2000,
        1,
    );
    let tuning = Tuner::new(&Setup::from_toml(&text(0.3)).unwrap()).unwrap().tune_rows(&rows).unwrap();
    let setting = tuning.settings.iter().find(|setting| setting.name == "inputs.u.sd").unwrap();
    assert_near(setting.value, 2.0, 0.2);
}

#[test]
fn constants_may_be_durations_angles_and_formulas() {
    let setup = formula(
        "equations = ['y = x']\nobserved.y.sd = 'sd'\nparameters.x = {}\nconstraints = ['x = sd']
         constants = { day = '1d', tilt = '30 deg', sd = 'day / 43200 * sin(tilt)' }
         derived.z = 'max(x, 0) * day'",
    );
    let run = Run::verified(&setup, "time,y\n0,1\n");
    assert_near(run.last().value("z"), 86_400.0, 1e-4);
}

#[test]
fn an_sd_is_a_formula_unless_it_can_be_the_title_of_a_column() {
    for (sd, title, expected) in [
        ("1 + y / 100", "unused", 3.0),
        ("y/100", "unused", 2.0),
        ("sqrt(variance)", "variance", 2.0),
        ("if(quality == 4, 0.02, 5)", "quality", 0.02),
        ("y / snr", "snr", 50.0),
        ("sd-y", "sd-y", 4.0),
        ("sd of y", "sd of y", 4.0),
    ] {
        let setup = formula(&format!("equations = ['y = x']\nparameters.x = {{}}\nobserved.y.sd = '{sd}'"));
        assert_near(
            Run::verified(&setup, format!("time,y,{title}\n0,200,4\n")).last().sd("x"),
            expected,
            1e-12,
        );
    }
    let error = Setup::from_toml(
        "kind = 'formula'\nequations = ['y = x']\nparameters.x = {}\nobserved.y.sd = '1 + x'",
    )
    .unwrap_err();
    assert!(error.to_string().contains("cannot depend on the parameter"), "{error}");
}

#[test]
fn a_value_whose_sd_formula_is_not_positive_is_refused() {
    let setup = formula("equations = ['y = x']\nparameters.x = {}\nobserved.y.sd = '0.1 * y'");
    assert_eq!(Run::verified(&setup, "time,y\n0,5\n1,-5\n").events_of(EventKind::BadInput).len(), 1);
}

#[test]
fn a_simulated_error_has_the_sd_of_its_own_value() {
    let setup = formula("equations = ['y = x * gain']\nparameters.x.start = 100\nobserved.y.sd = '0.01 * y'");
    let mut simulator = Scenario::new(at(0.0), 1.0).column("gain", [1.0, 50.0]).simulate(&setup).unwrap();
    for truth in [100.0, 5000.0, 100.0] {
        assert_near(simulator.next(|| 1.0).unwrap().row.unwrap().value("y"), truth / 0.99, 1e-4);
    }
}
