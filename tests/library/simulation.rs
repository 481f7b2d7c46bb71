//! The simulator. Its logs must have their model's noise, and faults where the scenario puts them.

use seqadj::{Fault, Scenario, Setup};

use crate::support::{Random, Run, assert_near, at, formula, outlier, scenario, simulated, slip, walk};

#[test]
fn the_noise_has_the_stated_covariances() {
    let setup = formula(
        "equations = ['a = x', 'b = x']
        parameters.x = { dynamics = 'constant-velocity', noise = 0.5 }
        observed = { a = { sd = 1, scale = 2, covariance.b = -0.6 }, b.sd = 3 }",
    );
    let mut simulator = Scenario::new(at(0.0), 4.0).simulate(&setup).unwrap();
    let mut random = Random::new(1);
    let (mut sums, mut rate) = ([0.0; 4], 0.0);
    for _ in 0..20_000 {
        let sample = simulator.next(|| random.normal()).unwrap();
        let [a, b] =
            ["a", "b"].map(|name| sample.row.as_ref().unwrap().value(name).unwrap() - sample.truth[0].1);
        let change = sample.truth[1].1 - std::mem::replace(&mut rate, sample.truth[1].1);
        for (sum, term) in sums.iter_mut().zip([a * a, b * b, a * b, change * change]) {
            *sum += term / 20_000.0;
        }
    }
    for (found, (stated, within)) in
        sums.into_iter().zip([(4.0, 0.15), (9.0, 0.3), (-1.2, 0.15), (1.0, 0.04)])
    {
        assert_near(found, stated, within);
    }
}

#[test]
fn faults_do_not_change_the_noise() {
    let faults = [
        outlier("y", 9.0, 1.5),
        slip("x", 100.0, 4.0),
        Fault::Bias { id: "y".into(), size: -30.0, time: at(5.0) },
        Fault::Gap { time: at(6.0), end: at(8.0) },
        Fault::Drift { id: "x".into(), rate: 0.5, time: at(7.0) },
    ];
    let plain = simulated(&walk(), &scenario([]), 10, 1);
    let faulty = simulated(&walk(), &scenario(faults), 10, 1);
    let added = [(0, 0.0), (1, 0.0), (2, 9.0), (3, 0.0), (4, 100.0), (5, 70.0), (8, 70.5), (9, 71.0)];
    assert_eq!(faulty.len(), added.len());
    for (row, (k, added)) in faulty.iter().zip(added) {
        assert_eq!(row.time(), plain[k].time());
        assert_near(row.value("y"), plain[k].value("y").unwrap() + added, 1e-6);
    }
}

#[test]
fn a_simulated_barometer_and_magnetometer_fit_their_model() {
    let setup = Setup::from_toml("kind = 'ins'\nfixes.correlated_share = 0").unwrap();
    let columns = [("baro_pressure", 1000.0), ("mx", 20.0), ("my", 0.0), ("mz", 40.0)];
    let start =
        Scenario::new(at(0.0), 0.02).column("lat", [52.0]).column("lon", [4.0]).column("height", [0.0]);
    let scenario = columns.into_iter().fold(start, |scenario, (name, value)| scenario.column(name, [value]));
    let summary = Run::of_rows(&setup, simulated(&setup, &scenario, 6000, 1)).summary();
    assert_eq!((summary.slips, summary.resets), (0, 0), "{summary}");
    assert_near(summary.variance_factor(), 1.0, 0.15);
}

#[test]
fn every_kind_of_model_fits_its_own_logs() {
    let global = scenario([]).column("lat", [-70.0]).column("lon", [179.999]).column("height", [0.0]);
    let beacons = formula(
        "equations = ['r = hypot(x - b, 50)', 'h = atan2(x - b, 50)']
        parameters.x = { start = 10, dynamics = 'random-walk', noise = 0.1 }
        observed = { r.sd = 0.1, h = { unit = 'gon', sd = 0.2 } }",
    );
    for (setup, scenario) in [
        (Setup::from_toml("kind = 'gnss'\nmotion = {}\nfixes.correlated_share = 0.8").unwrap(), global),
        (Setup::from_toml("kind = 'gnss'\nstation.learn = false").unwrap(), Scenario::new(at(0.0), 86_400.0)),
        (beacons, scenario([]).column("b", [0.0, 80.0])),
    ] {
        assert_near(
            Run::of_rows(&setup, simulated(&setup, &scenario, 500, 1)).summary().variance_factor(),
            1.0,
            0.13,
        );
    }
}

/// Returns the first four time stamps of a scenario.
fn times(scenario: Scenario) -> Vec<String> {
    simulated(&walk(), &scenario, 4, 1).iter().map(|row| row.time().unwrap().to_string()).collect()
}

#[test]
fn time_stamps_accumulate_no_rounding() {
    assert_eq!(times(Scenario::new(at(0.0), 0.1))[3], "0.3");
}

#[test]
fn daily_steps_stay_at_midnight_across_a_leap_second() {
    assert_eq!(times(Scenario::new("2016-12-30".parse().unwrap(), 86_400.0))[3], "2017-01-02T00:00:00Z");
}

#[test]
fn what_cannot_be_simulated_is_refused() {
    let line = formula("equations = ['y = x * u']\nparameters.x = {}\nobserved.y.sd = 1");
    for (setup, scenario, cause) in [
        (line, scenario([]), "needs values for the column \"u\""),
        (walk(), scenario([outlier("x", 1.0, 1.0)]), "no observation \"x\" (known: \"y\")"),
        (walk(), scenario([slip("x", f64::NAN, 1.0)]), "must be finite"),
        (walk(), scenario([Fault::Gap { time: at(2.0), end: at(1.0) }]), "must end after"),
        (
            walk(),
            Scenario::new("2020-01-01".parse().unwrap(), 1.0).fault(slip("x", 1.0, 1.0)),
            "cannot be placed",
        ),
        (walk(), Scenario::new(at(0.0), 0.0), "the step must be"),
    ] {
        let error = scenario.simulate(&setup).unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
}
