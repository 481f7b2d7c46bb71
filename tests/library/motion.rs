//! Equations of motion in model files: `derivative` and `next`.

use nalgebra::{Matrix2, Vector2, matrix, vector};
use seqadj::{Designer, Estimator, EventKind, Record, Scenario, Setup};

use crate::support::{Random, Run, assert_near, at, formula, scenario, simulated, table};

/// Returns the prediction `seconds` after a first epoch in which `cells` are set.
fn predicted(setup: &Setup, cells: &[(&str, f64)], seconds: f64) -> Record {
    let mut estimator = Estimator::new(setup);
    estimator.update(&[setup.row(at(0.0), cells.iter().copied()).unwrap()]).unwrap();
    estimator.predict(at(seconds)).unwrap()
}

/// Replays commands at every step of 0.1 s and heights at every third, and compares each record with the textbook's
/// filter for x ← F x + B u and the process noise Q.
#[track_caller]
fn assert_follows_textbook(setup: &Setup, f: Matrix2<f64>, b: Vector2<f64>, q: Matrix2<f64>) {
    let (mut random, mut x, mut p) = (Random::new(1), vector![0.0, 0.0], Matrix2::identity());
    let (mut rows, mut expected) = (Vec::new(), Vec::new());
    for step in 0..200 {
        let (command, height) = (random.normal(), x[0] + 0.5 * random.normal());
        if step % 3 == 0 {
            let gain = p.column(0) / (p[(0, 0)] + 0.25);
            (x, p) = (x + gain * (height - x[0]), p - gain * p.row(0));
        }
        rows.push(format!(
            "{},{command},{}",
            f64::from(step) / 10.0,
            if step % 3 == 0 { height.to_string() } else { String::new() }
        ));
        expected.push((x, p));
        (x, p) = (f * x + b * command, f * p * f.transpose() + q);
    }
    let run = Run::verified(&setup.clone().with_adaptation(false), table("time,u,alt", rows));
    assert_eq!(run.records.len(), expected.len());
    for (record, (x, p)) in run.records.iter().zip(expected) {
        for (index, name) in ["h", "v"].into_iter().enumerate() {
            assert_near(record.value(name), x[index], 1e-10);
            assert_near(record.sd(name), p[(index, index)].sqrt(), 1e-10);
        }
    }
}

#[test]
fn linear_derivatives_with_a_noisy_input_give_the_textbook_filter() {
    let setup = formula(
        "equations = ['alt = h']\ninputs.u.sd = 0.2\nobserved.alt.sd = 0.5
         parameters = { h = { sd = 1, derivative = 'v' }, v = { sd = 1, derivative = 'u', noise = 0.3 } }",
    );
    let (b, white) = (vector![0.005, 0.1], matrix![0.001 / 3.0, 0.005; 0.005, 0.1]);
    assert_follows_textbook(&setup, matrix![1.0, 0.1; 0.0, 1.0], b, 0.09 * white + 0.04 * b * b.transpose());
}

#[test]
fn next_formulas_give_the_textbook_filter() {
    let setup = formula(
        "sample_time = '100 ms'\nequations = ['alt = h']\ninputs.u = {}\nobserved.alt.sd = 0.5
         parameters.h = { sd = 1, next = '0.9 * h + 0.2 * v', step_noise = 0.1 }
         parameters.v = { sd = 1, next = '-0.3 * h + 0.8 * v + 2 * u', step_noise = 0.2 }",
    );
    assert_follows_textbook(
        &setup,
        matrix![0.9, 0.2; -0.3, 0.8],
        vector![0.0, 2.0],
        matrix![0.01, 0.0; 0.0, 0.04],
    );
}

#[test]
fn next_is_applied_once_for_each_sample_time_however_the_rows_are_stamped() {
    let setup = formula(
        "sample_time = 1\nequations = ['y = k']\nobserved.y.sd = 1
         parameters = { k = {}, count = { sd = 3, next = 'count + 1', step_noise = 2 } }",
    );
    let run = Run::verified(
        &setup,
        table("time,y", [0.0, 0.2, 0.98, 1.3, 2.04, 10.0].map(|time| format!("{time},0"))),
    );
    let counts = Vec::from_iter(run.records.iter().map(|record| record.value("count").unwrap()));
    assert_eq!(counts, [0.0, 0.0, 1.0, 1.0, 2.0, 10.0]);
    assert_near(run.last().sd("count"), 7.0, 1e-12);
}

#[test]
fn derivatives_reproduce_each_built_in_kind_of_dynamics() {
    let with = |parameters: &str| {
        formula(&format!("equations = ['y = x']\nobserved.y.sd = 1\n[parameters]\n{parameters}"))
    };
    for (built_in, written) in [
        ("x = { dynamics = 'random-walk', noise = 0.1 }", "x = { derivative = 0, noise = 0.1 }"),
        (
            "x = { dynamics = 'gauss-markov', sd = 2, tau = '0.5min' }",
            "x = { sd = 2, derivative = '-x / 30', noise = 0.5163977794943222 }",
        ),
        (
            "x = { dynamics = 'constant-acceleration', noise = 0.1 }",
            "x.derivative = 'v'\nv = { dynamics = 'constant-velocity', noise = 0.1 }",
        ),
    ] {
        let mut random = Random::new(2);
        let log =
            table("time,y", (0..60).map(|step| format!("{},{}", f64::from(step).powf(1.2), random.normal())));
        let [built_in, written] =
            [built_in, written].map(|parameters| Run::verified(&with(parameters), &log));
        for (expected, found) in built_in.smoothed().iter().zip(written.smoothed()) {
            assert_near(found.value("x"), expected.value("x").unwrap(), 1e-9);
            assert_near(found.sd("x"), expected.sd("x").unwrap(), 1e-9);
        }
    }
}

/// The integral of a stationary Gauss-Markov process has the variance 2σ²τ (t − τ + τ exp(−t/τ)).
#[test]
fn a_derivative_takes_in_the_noise_of_a_built_in_parameter_within_the_step() {
    let setup = formula(
        "equations = ['y = x']\nobserved.y.sd = 1e-9
         parameters = { x.derivative = 'v', v = { dynamics = 'gauss-markov', sd = 2, tau = 5 } }",
    );
    let record = predicted(&setup, &[("y", 0.0)], 12.0);
    assert_near(record.sd("x"), (40.0 * (7.0 + 5.0 * (-2.4_f64).exp())).sqrt(), 1e-12);
    assert_near(record.sd("v"), 2.0, 1e-12);
}

#[test]
fn a_lag_of_seconds_is_exact_over_an_hour_whether_it_is_known_or_estimated() {
    for lag in ["constants.lag = '2s'", "parameters.lag = { start = 2, sd = 0.5 }"] {
        let setup = formula(&format!(
            "equations = ['y = x']\ninputs.u = {{}}\nobserved.y.sd = 1\n{lag}
             parameters.x = {{ sd = 1, derivative = '(u - x) / lag', noise = 0.3 }}"
        ));
        let record = predicted(&setup, &[("u", 25.0)], 3600.0);
        assert_near(record.value("x"), 25.0, 1e-7);
        assert_near(record.sd("x"), 0.3, 1e-6);
    }
}

#[test]
fn a_coefficient_that_is_an_input_is_followed() {
    let setup = formula(
        "equations = ['y = x']\ninputs.k = {}\nobserved.y.sd = 1\nparameters.x = { start = 1, sd = 1, derivative = '-k * x' }",
    );
    let run = Run::verified(&setup, "time,k,y\n0,1,1\n1,2,\n2,1,\n3,0,\n");
    assert_near(run.last().value("x"), (-4.0_f64).exp(), 1e-15);
}

/// The period for an amplitude of 90° is 4 K(1/√2) √(L/g), and K(1/√2) is 1.854074677301372 (Abramowitz and Stegun,
/// table 17.1).
#[test]
fn a_pendulum_in_degrees_has_the_period_of_the_elliptic_integral() {
    let setup = formula(
        "equations = ['y = angle']\nobserved.y = { sd = 1, unit = 'deg' }
         parameters.angle = { start = 90, sd = 1, unit = 'deg', range = 'signed', derivative = 'rate' }
         parameters.rate = { sd = 0.01, derivative = '-sin(angle)' }",
    );
    let record = predicted(&setup, &[("y", 90.0)], 5.0 * 1.854_074_677_301_372);
    assert_near(record.value("angle"), 0.0, 1e-6);
    assert_near(record.value("rate"), -(2.0_f64.sqrt()), 1e-8);
}

#[test]
fn a_derivative_may_depend_on_the_time() {
    let setup = formula(
        "equations = ['y = x']\nobserved.y.sd = 1\nparameters.x.derivative = 'cos(time) + if(time > 3, 1, 0)'",
    );
    assert_near(predicted(&setup, &[("y", 0.0)], 5.0).value("x"), 5.0_f64.sin() + 2.0, 1e-6);
}

#[test]
fn a_fast_forcing_is_followed_with_unix_times() {
    let setup = formula(
        "equations = ['y = x']\nobserved.y.sd = 1\nparameters.x = { sd = 1e-6, derivative = '100 * pi * cos(100 * pi * (time - 1767225600))' }",
    );
    let run = Run::verified(&setup, table("time,y", (0..=205).map(|step| format!("1767225600.{step:03},0"))));
    assert!(run.events.is_empty(), "{:?}", run.events);
    assert_near(run.last().value("x"), 1.0, 1e-3);
}

#[test]
fn a_heading_turns_the_short_way_to_its_command() {
    let setup = formula(
        "equations = ['y = heading']\ninputs.course.unit = 'deg'\nobserved.y = { sd = 1, unit = 'deg' }
         parameters.heading = { unit = 'deg', derivative = 'wrap(course - heading) / 10' }",
    );
    let record = predicted(&setup, &[("course", 340.0), ("y", 350.0)], 10.0);
    assert_near(record.value("heading"), 340.0 + 10.0 * (-1.0_f64).exp(), 1e-6);
}

#[test]
fn integrators_are_determined_afresh_after_a_long_gap_as_built_in_ones_are() {
    let with = |parameters: &str| {
        formula(&format!("equations = ['y = x']\nobserved.y.sd = 0.01\n[parameters]\n{parameters}"))
    };
    let times = (0..20).chain(30_000_000..30_000_020);
    let log = table("time,y", times.map(|time| format!("{time},{}", f64::from(time).sin())));
    let built_in = Run::verified(&with("x = { dynamics = 'constant-acceleration', noise = 1 }"), &log);
    let written = Run::verified(
        &with("x.derivative = 'v'\nv.derivative = 'a'\na = { derivative = 0, noise = 1 }"),
        &log,
    );
    assert_near(written.last().value("v"), built_in.last().value("x_rate").unwrap(), 1e-9);
}

#[test]
fn a_coefficient_of_the_motion_keeps_its_prior_at_a_restart() {
    let setup = formula(
        "equations = ['y = x']\nobserved.y.sd = 1\nparameters = { x = { start = 1, derivative = 'k * x^2' }, k = { start = 1, sd = 0.1 } }",
    );
    let run = Run::verified(&setup, "time,y\n0,1\n5,1\n");
    assert_eq!(run.events_of(EventKind::Reset).len(), 1);
    assert_near(run.last().sd("k"), 0.1, 1e-12);
}

/// Torricelli's tank is empty after 2 √h₀ / k seconds, where its derivative has no slope.
#[test]
fn a_tank_runs_empty_and_stays_so() {
    let setup = formula(
        "equations = ['y = h']\nobserved.y.sd = 0.1\nparameters.h = { start = 4, derivative = '-0.5 * sqrt(max(h, 0))' }",
    );
    assert_near(predicted(&setup, &[("y", 4.0)], 4.0).value("h"), 1.0, 1e-7);
    assert_near(predicted(&setup, &[("y", 4.0)], 20.0).value("h"), 0.0, 1e-6);
}

#[test]
fn equations_that_cannot_be_integrated_cause_a_reset_that_keeps_the_inputs() {
    for derivative in ["u * x^2", "1000 * u * x"] {
        let setup = formula(&format!(
            "equations = ['y = x']\ninputs.u = {{}}\nobserved.y.sd = 1\nparameters.x = {{ start = 1, derivative = '{derivative}' }}"
        ));
        let run = Run::verified(&setup, "time,u,y\n0,1,1\n5,,0\n5.001,,0\n");
        assert_eq!(Vec::from_iter(run.events.iter().map(|event| event.kind)), [EventKind::Reset]);
        assert_near(run.last().value("x"), 0.0, 1e-9);
    }
}

/// The errors of the estimated lag are compared with its standard deviation, over logs that the simulator draws.
#[test]
fn the_lag_of_the_example_bearing_is_estimated_with_an_honest_sd() {
    let setup = Setup::from_toml(include_str!("../../examples/data/bearing.toml")).unwrap();
    let air = (0..24).map(|hour| 10.0 + 5.0 * (f64::from(hour) * std::f64::consts::TAU / 24.0).sin());
    let scenario = Scenario::new(at(0.0), 3600.0).column("air", air);
    let mut squares = 0.0;
    for seed in 0..20 {
        let (mut simulator, mut random) = (scenario.simulate(&setup).unwrap(), Random::new(seed));
        let samples = Vec::from_iter((0..200).map(|_| simulator.next(|| random.normal()).unwrap()));
        let run = Run::of_rows(&setup, samples.iter().filter_map(|sample| sample.row.clone()));
        let truth = samples[0].truth.iter().find(|(name, _)| &**name == "lag").unwrap().1;
        assert!(run.last().sd("lag").unwrap() < 0.2);
        squares += ((run.last().value("lag").unwrap() - truth) / run.last().sd("lag").unwrap()).powi(2);
    }
    // These are the 0.1 % points of χ² with 20 degrees of freedom.
    assert!((5.9..45.3).contains(&squares), "{squares}");
}

#[test]
fn a_nonlinear_motion_starts_without_priors() {
    let model = |prior: &str| {
        formula(&format!(
            "equations = ['y = angle']\nobserved.y.sd = 0.01
             parameters.angle = {{ start = 1, {prior} derivative = 'rate' }}
             parameters.rate = {{ {prior} derivative = '-4 * sin(angle)', noise = 0.01 }}"
        ))
    };
    let rows = simulated(&model("sd = 0.5,"), &Scenario::new(at(0.0), 0.25), 100, 1);
    let [vague, free] = ["sd = 10,", ""].map(|prior| Run::of_rows(&model(prior), rows.clone()));
    assert_eq!(free.changes(), [""; 0]);
    assert_near(free.last().value("rate"), vague.last().value("rate").unwrap(), 1e-4);
}

/// The steady variance after an update solves P = (φ² P + Q) R / (φ² P + Q + R).
#[test]
fn a_design_finds_the_steady_state_of_a_lag() {
    let setup = formula(
        "equations = ['y = x']\ninputs.u = {}\nobserved.y.sd = 1\nparameters.x = { derivative = 'u - x', noise = 2 }",
    );
    let design = Designer::new(&setup).solve().unwrap();
    let (decay, mut variance) = ((-2.0_f64).exp(), 1.0);
    for _ in 0..100 {
        variance = 1.0 / (1.0 + 1.0 / (decay * variance + 2.0 * (1.0 - decay)));
    }
    assert_near(design.parameters[0].1.sd, variance.sqrt(), 1e-9);
    assert!(design.warnings[0].contains("input \"u\""), "{:?}", design.warnings);
}

/// With x = exp(−k t) from an exact start, a reading at t has the slope −t exp(−k t) with respect to k.
#[test]
fn a_design_follows_a_nonlinear_motion() {
    let setup = formula(
        "equations = ['y = x']\nobserved.y.sd = 0.01
         parameters = { x = { start = 1, sd = 1e-9, derivative = '-k * x' }, k = { start = 0.1, sd = 1 } }",
    );
    let design = Designer::new(&setup).with_duration(64.0).unwrap().solve().unwrap();
    let information: f64 = (0..64).map(f64::from).map(|t| (t * (-0.1 * t).exp() / 0.01).powi(2)).sum();
    assert_near(design.parameters[1].1.sd, (1.0 + information).powf(-0.5), 1e-9);
}

#[test]
fn a_simulation_needs_the_values_of_an_input_without_a_start() {
    let with = |input: &str| {
        formula(&format!(
            "equations = ['y = x']\ninputs.u = {input}\nobserved.y.sd = 1e-9\nparameters.x.derivative = 'u'"
        ))
    };
    assert!(scenario([]).simulate(&with("{}")).unwrap_err().to_string().contains("\"u\""));
    assert_near(simulated(&with("{ start = 2 }"), &scenario([]), 4, 1)[3].value("y"), 6.0, 1e-7);
}

#[test]
fn each_mistake_in_the_motion_gets_its_own_message() {
    let chain = String::from_iter(
        (0..61).map(|k| format!("parameters.p{k}.derivative = 'sin(p{})'\n", (k + 1) % 61)),
    );
    for (keys, message) in [
        ("parameters.x.derivative = 'thrust'", "belongs in [inputs]"),
        ("parameters.x.derivative = 'y'", "move it to [inputs]"),
        ("parameters.x.derivative = 'x +'", ":4: \"x\": `derivative`: expected"),
        ("parameters.x.derivative = '-x / 0'", "is a divisor zero"),
        ("parameters.x.derivative = true", "a formula in quotes"),
        ("parameters.x = { derivative = 1, dynamics = 'random-walk' }", "only one of"),
        ("parameters.x = { derivative = 1, tau = 3 }", "into the formula"),
        ("parameters.x = { derivative = 1, noise = -1 }", "noise must be"),
        ("parameters.x = { derivative = 1, step_noise = 1 }", "needs `next`"),
        ("parameters.x.next = 'x'", "sample_time ="),
        ("sample_time = 1\nparameters.x = {}", "there is none"),
        ("sample_time = 0\nparameters.x.next = 'x'", "must be positive"),
        ("sample_time = 1\nparameters.x = { next = 'x', noise = 1 }", "takes `step_noise`"),
        ("sample_time = 1\nparameters = { x.next = 'v', v.derivative = 1 }", "continuous time"),
        ("sample_time = 1\nparameters = { x.derivative = 'v', v.next = 1 }", "discrete steps"),
        ("parameters.x = {}\ninputs.u = {}", "no formula uses it"),
        ("parameters.x.derivative = 'u'\ninputs.u.unit = 'deg/s'", "unit = \"deg\""),
        ("parameters.x = {}\ninputs.y = {}", "an input already has this name"),
        ("parameters.x = {}\nconstants.x = 1", "a constant already has this name"),
        ("parameters.x = {}\nconstants = { a = 'b', b = 1 }", "defined above this one"),
        ("parameters.x = {}\nconstants.a = '5 m'", "not a unit of time or of angle"),
        (&format!("parameters.x = {{}}\n{chain}"), "at most 60"),
    ] {
        let error =
            Setup::from_toml(&format!("kind = 'formula'\nequations = ['y = x']\nobserved.y.sd = 1\n{keys}"))
                .unwrap_err();
        assert!(error.to_string().contains(message), "{keys}: {error}");
    }
}
